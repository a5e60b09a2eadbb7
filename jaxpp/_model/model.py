"""The class `Model`, and the few functions by which the rest of jaxpp looks inside one.

A model is a JAX pytree. Its leaves are the values of its parameters, one leaf for each number, and
all else is in a static `ModelStructure`. So `jax.grad` and `jax.vmap` act on the numbers, and a
model with other numbers needs no new compilation.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._checks import (
    in_state_order,
    is_data_frame,
    is_series,
    is_traced,
    labels_of,
    per_state,
    real_array,
    unknown_name_error,
)
from .._terms.delays import Delays, delay_names
from .._terms.forcing import Values
from .._terms.general import GeneralTerms
from .._terms.kernels import Kernels
from .._text import Summary
from .._tracing.calling import Params, RateFunction, check_signature
from .._tracing.rates import Rates, RateSource, entry_names
from . import display, latex, rules
from .options import Arguments, configure, option_names, reconfigure, without_noise
from .structure import ModelStructure, parse_species

if TYPE_CHECKING:
    from .._terms.auxiliary import Signed
    from .._terms.general import Jump
    from .._terms.impulses import Impulse
    from .._terms.kernels import GammaKernel, Window
    from .._terms.regimes import Regimes
    from .._terms.seasons import Seasons
    from .._terms.size_laws import JumpSizes

PerState = Any
"""One number for each state: a sequence, or a dict, Series or DataArray labelled by state."""


class Blueprint(NamedTuple):
    """All that a model is built from.

    Attributes:
        structure: Its species, with any ties and any source.
        params: The user's own parameters, as arrays of any shape.
        options: The options of the forcings, such as sigma and regimes. None means the default.
        functions: Its "growth", "inflow", "noise" and "derived". All but the first may be None.
        singles: Values for single parameters of the forcings, such as sigma1.
    """

    structure: ModelStructure
    params: Values
    options: Arguments
    functions: Mapping[str, Any]
    singles: Arguments = {}


class Model(Summary, eqx.Module):
    """A stochastic population model, written as Python functions.

    The density u_i of each state follows the Itô equation

        du_i = (u_i growth_i + inflow_i) dt + σ_i u_i noise_i dB_i + γ_i u_i dÑ,

    where the B_i are Brownian motions and Ñ is a compensated Poisson process. A species is one
    state, or several for its stages. To type the equations as a paper prints them instead, use
    `Model.from_equations`.

    Units are your own, as long as all rates share one unit of time. A value per state may be a
    sequence, or a dict, Series or DataArray that is labelled by state. A model never changes:
    `replace` gives a copy. Its functions are traced when it is built, so a later change to a
    global variable that they read has no effect.

    Args:
        growth: The growth rate per head of each state, in 1/time. It is a pure JAX function of
            `(u, p)`, or of `(u, p, t)` for seasonal rates, that returns one value per state.
            `u[0]` is the first state's density, and `p.r` is the parameter r.
        inflow: A function like `growth` for gains that go on when the state is 0, such as
            immigration or maturation from another stage, in density/time. It must be >= 0, and is
            0 by default.
        species: The names of each species' states, in the order of `u`, such as
            `{"prey": ["x"], "predator": ["y", "z"]}`.
        params: Numbers, vectors or matrices by name. The entries of a matrix A are named `A1_1`,
            `A1_2` and so on.
        noise: A function like `growth` that gives a factor on each σ_i; 1 by default.
        derived: A function of `p` that returns a dict of further entries of `p`. It is computed
            once for each run.
        sigma: The intensity σ_i of each state's environmental noise, in 1/√time; 0 by default.
        sigma_sq: The squares σ_i², in 1/time, in place of `sigma`.
        gamma: The relative size γ_i > −1 of each state's jump: −0.3 removes 30%. For random sizes
            give a `LogNormal`, `Uniform`, `Beta` or `Discrete`.
        jump_rate: The mean number λ of jumps per unit of time. With separate clocks it may be one
            number per state.
        compensated: True (the default) for dÑ = dN − λ dt, so that jumps leave the mean growth
            unchanged. False for dN alone.
        clocks: "shared" (the default) if each jump hits all states at once, or "separate" if each
            state has its own Poisson process.
        correlation: The correlation matrix of the B_i, (states, states). It may be singular.
        regimes: A `Regimes`, for parameters that switch at random between sets of values.
        impulses: An `Impulse` or a list of them, for harvests or releases at fixed times.
        delays: The names of the parameters that are delays, in units of time. A rate function with
            the keyword argument `past` finds the densities at t − tau in `past.tau`.
        history: The densities before t = 0, as a function of t or one value per state. By default
            they equal the start u0.
        max_delay: The longest that a delay may be while `jax.jit` or `jax.vmap` traces it; by
            default 4,000 steps. A longer delay gives the status INVALID.
        fluctuations: For each parameter that varies at random, an `OrnsteinUhlenbeck` or a
            `WhiteNoise`.
        demographic: The δ_i of a further noise √(δ_i u_i) dV_i for each state, in density/time.
        seasons: A `Seasons`, which states the period of rates that depend on t, and the times at
            which they change abruptly.
        diffusion: A function like `growth` for noise of any form. It returns the factor of each
            further Brownian motion in each equation, (states + auxiliary variables, motions). A
            vector stands for one motion.
        jumps: A `Jump` or a list of them, for jumps of any size and at any rate.
        marks: A law for each entry of `p` that those jumps draw anew, such as
            `{"J": Uniform(0, 1)}`.
        signed: A `Signed` for each auxiliary variable: a quantity, such as a temperature, that has
            an equation but is no species, and may be negative.
        kernels: A `GammaKernel` or a `Window` for each distributed delay, under the name by which
            the rates read it in `past`.
        options: The options of any further forcing that has been registered.

    >>> import jaxpp as pp
    >>> logistic = pp.Model(lambda u, p: [p.r - u[0]], species={"prey": ["x"]},
    ...                     params={"r": 1.0}, sigma=[0.5])
    >>> float(logistic.replace(sigma1=0.8).sigma1)
    0.8
    """

    _values: dict[str, Any]
    _structure: ModelStructure = eqx.field(static=True)

    def __init__(
        self,
        growth: RateFunction,
        inflow: RateFunction | None = None,
        *,
        species: Mapping[str, Sequence[str]],
        params: Mapping[str, Any] | None = None,
        noise: RateFunction | None = None,
        derived: Callable[[Params], Mapping[str, Any]] | None = None,
        sigma: PerState = None,
        sigma_sq: PerState = None,
        gamma: "PerState | JumpSizes" = None,
        jump_rate: float | PerState = None,
        compensated: bool | None = None,
        clocks: str | None = None,
        correlation: Any = None,
        regimes: "Regimes | None" = None,
        impulses: "Impulse | Sequence[Impulse] | None" = None,
        delays: Sequence[str] | None = None,
        history: Callable[[Array], Any] | PerState = None,
        max_delay: float | None = None,
        fluctuations: Mapping[str, Any] | None = None,
        demographic: PerState = None,
        seasons: "Seasons | None" = None,
        diffusion: RateFunction | Sequence[RateFunction] | None = None,
        jumps: "Jump | Sequence[Jump] | None" = None,
        marks: "Mapping[str, JumpSizes] | None" = None,
        signed: "Mapping[str, Signed] | None" = None,
        kernels: "Mapping[str, GammaKernel | Window] | None" = None,
        **options: Any,
    ) -> None:
        check_signature("growth", growth)
        if inflow is not None:
            check_signature("inflow", inflow)
        if noise is not None:
            check_signature("noise", noise)

        params = params_as_dict(params)
        structure = ModelStructure(parse_species(species))
        arrays = {
            name: _parameter_array(name, value, structure.states) for name, value in params.items()
        }
        # General jumps may read a jump_rate of the user's own. Otherwise it is the option's name.
        if "jump_rate" in arrays and jumps is None:
            raise ValueError("params has the name 'jump_rate', which is taken. Rename it.")

        options |= {
            "sigma": sigma,
            "sigma_sq": sigma_sq,
            "gamma": gamma,
            "jump_rate": jump_rate,
            "clocks": clocks,
            "compensated": compensated,
            "correlation": correlation,
            "regimes": regimes,
            "impulses": impulses,
            "delays": delays,
            "history": history,
            "max_delay": max_delay,
            "fluctuations": fluctuations,
            "demographic": demographic,
            "seasons": seasons,
            "diffusion": diffusion,
            "jumps": jumps,
            "marks": marks,
            "signed": signed,
            "kernels": kernels,
        }
        functions = {"growth": growth, "inflow": inflow, "noise": noise, "derived": derived}
        self._build(Blueprint(structure, arrays, options, functions), Rates)

    @staticmethod
    def from_equations(
        equations: str,
        params: Mapping[str, Any] | None = None,
        species: Mapping[str, Sequence[str]] | None = None,
        **options: Any,
    ) -> "Model":
        """Build a model from its equations as a paper prints them: LaTeX, Unicode or plain ASCII.

        Noise is read in Itô's sense. Text that could mean two things is refused, with advice on
        how to write each. Print the model's `equations` to see what was understood.

        Args:
            equations: A line `dx = (...) dt + ... dB1 + ... dÑ` or `dx/dt = ...` for each state,
                and any definitions such as `f(x) = a x/(1 + h x)`.
            params: A number for each parameter, under any spelling: σ₁, sigma_1 or sigma1. Jumps
                also need their rate per unit of time: `jump_rate`, or `jump_rate1` for dN₁ and so
                on. Give an array for indexed names such as a_ij, a law such as `Uniform` for a
                random jump size, and a JAX function for r(t) or g(x). If any are missing, the
                error lists them all.
            species: The names of each species' states. By default each state is a species.
            options: Those options of `Model` that the equations leave open, such as `regimes`,
                `impulses`, `fluctuations`, `history`, or a law for `gamma`. Here `signed` lists
                the equations that are auxiliary variables and not species. By default those are
                the ones that can go below 0 and that no species affects.

        Returns:
            An ordinary `Model`. Results store its equations, and can be rerun from them.

        >>> import jaxpp as pp
        >>> model = pp.Model.from_equations("dx = x(r − x) dt + σ x dB", {"r": 1, "sigma": 0.5})
        >>> print(model.equations)
        dx = x*(r - x) dt + sigma*x dB
        """
        # The reader of text builds on this module. This convenience is the one call the other way.
        from .._equations.building import model_from_equations

        return model_from_equations(equations, params, species, options)

    def _build(self, blueprint: Blueprint, trace: Callable[[RateSource], Rates]) -> None:
        """Fill in a new model: apply its options, check its numbers and trace its functions."""
        shapes = tuple((name, array.shape) for name, array in blueprint.params.items())
        structure = dataclasses.replace(blueprint.structure, shapes=shapes)
        _check_option_names(structure, blueprint.options)

        # Every model has sigma1, gamma1 and so on. The option None writes them as 0.
        options: dict[str, Any] = {"gamma": None}
        if blueprint.options.get("sigma_sq") is None:
            options["sigma"] = None
        options |= {name: value for name, value in blueprint.options.items() if value is not None}
        values = _single_numbers(blueprint.params)
        structure, values = configure(structure, values, options, blueprint.singles)

        # The first check reports a bad number before tracing can stumble on it. The second covers
        # the conditions that the forcings know only once they have seen the rates.
        rules.check(structure, values)
        structure = self._traced(structure, blueprint.functions, trace).bound()
        rules.check(structure, values)
        _set_parts(self, values, structure)

    def _traced(
        self,
        structure: ModelStructure,
        functions: Mapping[str, Any],
        trace: Callable[[RateSource], Rates],
    ) -> ModelStructure:
        """Return the structure with these functions traced as its rates."""
        ties = structure.ties
        scalars = [*self._readable(structure), *map(ties.name_in_run, ties.borrowed)]
        kernels = structure.forcing(Kernels).definitions
        source = RateSource(
            functions=functions,
            species=structure.species,
            shapes=dict(structure.shapes) | dict.fromkeys(scalars, ()),
            positive=structure.nonnegative,
            delays=(*structure.forcing(Delays).names, *kernels),
            averaged=tuple((name, kernel.of) for name, kernel in kernels.items() if kernel.of),
        )
        return dataclasses.replace(structure, traced=trace(source))

    def _readable(self, structure: ModelStructure) -> list[str]:
        """List the forcings' parameters that the functions may read in `p`."""
        return list(structure.table)[len(structure.user_parameters) :]

    def __getattr__(self, name: str) -> Any:
        """Give each parameter as an attribute, such as `model.r`."""
        if name.startswith("_"):
            raise AttributeError(name)
        parameters = self.parameters
        if name not in parameters:
            raise AttributeError(str(unknown_name_error("parameter", name, parameters)))
        return parameters[name]

    @property
    def parameters(self) -> dict[str, Any]:
        """Every number of the model, under the name that `replace` and sweeps take."""
        names = [name for name in self._structure.table if name not in self._structure.hidden]
        return {name: self._values.get(name, np.float64(0)) for name in names}

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order of `u`."""
        return self._structure.states

    @property
    def species(self) -> dict[str, tuple[str, ...]]:
        """For each species, the names of its states."""
        return dict(self._structure.species)

    @property
    def signed(self) -> tuple[str, ...]:
        """The names of the auxiliary variables, which have equations but are not densities."""
        return tuple(
            variable.name for variable in self._structure.forcing(GeneralTerms).auxiliaries
        )

    @property
    def equations(self) -> str | None:
        """The equations as they were understood, or None for a model of Python functions.

        Given to `from_equations` again, this text yields the same model.
        """
        return "\n".join(self._structure.equations()) or None

    @property
    def sigma(self) -> Any:
        """The noise intensities, (..., states). If `params` has a sigma, it is that instead."""
        return self._per_state("sigma")

    @property
    def gamma(self) -> Any:
        """The fixed jump sizes, (..., states). If `params` has a gamma, it is that instead."""
        return self._per_state("gamma")

    def _per_state(self, stem: str) -> Any:
        """Stack the parameters stem1, stem2 and so on, on the last axis."""
        if stem in self._structure.user_parameters:
            return self._values[stem]
        ties = self._structure.ties
        with_ties = ties.applied_to(self._values)
        names = [f"{stem}{i + 1}" for i in range(len(self.states))]
        entries = [with_ties[name] if name in ties.names else getattr(self, name) for name in names]
        xp: Any = jnp if is_traced(entries) else np
        return xp.stack(xp.broadcast_arrays(*entries), axis=-1)

    def replace(self, **changes: Any) -> Self:
        """Return a copy of the model with other parameters or options.

        Args:
            changes: New values, by name. A name may be any in `parameters`, a variance such as
                `sigma1_sq`, or an option of `Model`; None removes an option. Values may be traced
                by JAX, or be arrays for the closed forms of a published model. If `params` has
                its own `gamma` or `sigma`, one number sets that parameter, and a value per state
                sets the option.

        >>> import jaxpp as pp
        >>> pp.preset("wu-yuan/fig3").model.replace(sigma1_sq=0.64).sigma.tolist()
        [0.8, 0.01, 0.01]
        """
        changes = self._structure.with_canonical_names(changes)
        structure, values = reconfigure(self._structure, self._values, changes)
        rules.check(structure, values)
        return unchecked_copy(self, values, structure)

    def deterministic(self) -> Self:
        """Return a copy of the model with no noise or jumps. Impulses, seasons and delays stay.

        >>> import jaxpp as pp
        >>> pp.preset("wu-yuan/fig3").model.deterministic().sigma.tolist()
        [0.0, 0.0, 0.0]
        """
        if any(forcing.traits.switches for forcing in self._structure.active):
            raise ValueError(
                "A model with regimes has no one deterministic limit. "
                "Drop them first, with replace(regimes=None)."
            )
        options: dict[str, Any] = {}
        for forcing in self._structure.forcings:
            if forcing.traits.deterministic_options is None:
                options[forcing.options[0]] = None  # its first option removes the whole forcing
            else:
                options |= forcing.traits.deterministic_options
        structure, values = without_noise(self._structure, self._values, options)
        rules.check(structure, values)
        return unchecked_copy(self, values, structure)

    def drift(self, u: PerState, t: ArrayLike = 0.0) -> Array:
        """Evaluate the deterministic part of the equations, u · growth + inflow.

        A model with regimes is taken in the regime in which a run starts. A model with delays is
        taken to have been at `u` for all of the past.

        Args:
            u: The density of each state.
            t: The time, which matters only for seasonal rates.

        Returns:
            The rate of change of each state in density/time, of shape (states,).

        >>> import jaxpp as pp
        >>> round(float(pp.preset("wu-yuan/fig3").model.drift((1, 0, 0))[0]), 2)
        0.45
        """
        first_variant = self._structure.variants(self._values)[0]
        densities = jnp.stack(per_state("u", u, self.states))
        return self._structure.rates.drift(densities, first_variant, t)

    def _summary(self) -> str:
        return display.as_text(type(self).__name__, self._structure, self._values)

    def _repr_html_(self) -> str | None:
        # A notebook prefers HTML to LaTeX, so a model with equations offers none.
        return None if self._latex_equations() else super()._repr_html_()

    def _repr_latex_(self) -> str | None:
        if not self._latex_equations():
            return None
        return f"$${latex.as_aligned(self._latex_equations(), self._structure, self._values)}$$"

    def _latex_equations(self) -> list[str]:
        """Return a line of LaTeX for each equation. A model of Python functions has none."""
        return self._structure.equations(latex=True)

    def to_latex(self) -> str:
        r"""Return the model as a LaTeX display for a paper, which needs the package amsmath.

        It has the equations, the law of each random jump size, and the parameters. Further options,
        such as regimes, are named in words. A model of Python functions has no equations to show.

        >>> import jaxpp as pp
        >>> model = pp.preset("wu-yuan/fig4").model.replace(gamma=pp.Uniform(-0.5, 0))
        >>> r"\gamma_{1} &\sim \mathrm{Uniform}(-0.5,\ 0)" in model.to_latex()
        True
        """
        aligned = latex.as_aligned(self._latex_equations(), self._structure, self._values)
        return f"\\[\n{aligned}\n\\]\n"


_AnyModel = TypeVar("_AnyModel", bound=Model)


def model_from_blueprint(blueprint: Blueprint) -> Model:
    """Build a model from parts that a front end has prepared."""
    model = object.__new__(Model)
    model._build(blueprint, Rates)
    return model


def structure_of(model: object) -> ModelStructure:
    """Return a model's structure. This also checks the argument `model` of every public call."""
    if not isinstance(model, Model):
        hint = " Pass its .model." if hasattr(model, "model") else ""
        raise ValueError(f"model must be a jaxpp.Model, but got a {type(model).__name__}.{hint}")
    return model._structure


def values_of(model: Model) -> dict[str, Any]:
    """Return the model's own dict of values, with the hidden ones. It must not be changed."""
    return model._values


def stated_start(model: Model) -> list[Any] | None:
    """Return the densities at t = 0 if the model's equations give them all, as in x(0) = 1."""
    source = structure_of(model).source
    return source.start(model.states, model._values) if source else None


def unchecked_copy(
    model: _AnyModel, values: Values, structure: ModelStructure | None = None
) -> _AnyModel:
    """Copy a model with other values, and maybe another structure, without checking them."""
    other = copy.copy(model)
    _set_parts(other, dict(values), structure or model._structure)
    return other


def params_as_dict(params: Any) -> dict[str, Any]:
    """Check the argument `params`, which may also be None, a Series or a DataFrame."""
    if params is None:
        return {}
    if not (isinstance(params, Mapping) or is_series(params) or is_data_frame(params)):
        raise ValueError(f"params must be a dict such as {{'r': 0.6}}, but got {params!r}.")
    return dict(params)


def _set_parts(model: Model, values: dict[str, Any], structure: ModelStructure) -> None:
    # An Equinox module refuses plain assignment outside its constructor.
    object.__setattr__(model, "_values", values)
    object.__setattr__(model, "_structure", structure)


def _parameter_array(name: object, value: Any, states: Sequence[str]) -> Any:
    """Check one entry of `params`, and put any axis that is labelled by states in their order."""
    if not (isinstance(name, str) and name.isidentifier()) or name.startswith("_"):
        raise ValueError(f"params has the name {name!r}; use letters, digits and _.")
    if not isinstance(value, Mapping):
        for axis in (0, 1):
            if set(labels_of(value, axis) or ()) & set(states):
                value = in_state_order(name, value, states, axis)
    return real_array(name, value)


def _single_numbers(params: Values) -> dict[str, Any]:
    """Return the scalar parameters, followed by each entry of the arrays under its own name."""
    values = {name: array for name, array in params.items() if not array.shape}
    for name, array in params.items():
        if array.shape:
            values |= zip(entry_names(name, array.shape), array.ravel(), strict=True)
    return values


def _check_option_names(structure: ModelStructure, options: Arguments) -> None:
    """Refuse an unknown option, and a delay that is not one of the user's scalar parameters."""
    known = option_names()
    for name in options:
        if name not in known:
            raise unknown_name_error("argument", name, [*structure.user_parameters, *known])
    scalars = [name for name, shape in structure.shapes if not shape]
    for name in delay_names(options.get("delays")):
        if name not in scalars:
            raise unknown_name_error("parameter in delays", name, scalars)
