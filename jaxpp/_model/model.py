"""The one door through which every model, built in or a user's own, enters."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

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
from .._equations.building import Blueprint, from_equations
from .._equations.typed import Typed
from .._terms.delays import Delays, delay_names
from .._terms.general import GeneralTerms
from .._terms.kernels import Kernels
from .._text import Summary
from .._tracing.calling import Params, RateFunction, check_signature
from .._tracing.rates import Rates, RateSource, entry_names
from . import display, rules
from .options import configure, option_names, reconfigure
from .structure import ModelStructure, parse_species


def _array(name: Any, value: Any, states: Sequence[str]) -> Any:
    """A parameter's value, with any axis that is labelled by states in their order."""
    if not (isinstance(name, str) and name.isidentifier()) or name.startswith("_"):
        raise ValueError(f"params has the name {name!r}; use letters, digits and _.")
    for axis in (0, 1):
        if not isinstance(value, Mapping) and set(labels_of(value, axis) or ()) & set(states):
            value = in_state_order(name, value, states, axis)
    return real_array(name, value)


class Model(Summary, eqx.Module):
    """du_i = (u_i growth_i + inflow_i) dt + σ_i u_i noise_i dB_i + γ_i u_i dÑ, in Itô's sense.

    The functions are traced when the model is built, and it keeps what they computed then. A value
    per state may be a sequence, or a dict, Series or DataArray that is labelled by state.

    Args:
        growth: a pure JAX function of `(u, p)`, or of `(u, p, t)` for seasonal rates, that returns
            (states,) per-capita rates. `u[0]` is a state and `p.r` a parameter.
        inflow: likewise, >= 0; 0 by default.
        species: the names of each species' states, in the order of `u`.
        params: numbers, vectors or matrices by name. Entries are named `A1_2` and so on.
        noise: likewise, a factor on each σ_i; 1 by default.
        derived: a function of `p` that returns a dict of further entries of `p`, once per run.
        sigma, sigma_sq: (states,), the noise intensities or their squares.
        gamma: (states,) jump sizes, or a `LogNormal`, `Uniform`, `Beta` or `Discrete`.
        jump_rate: the rate λ of the Poisson clock; (states,) is allowed with separate clocks.
        compensated: True (the default) for dÑ = dN − λ dt, False for dN alone.
        clocks: "shared" (the default: one jump hits all states) or "separate".
        correlation: (states, states), of the B_i; it may be singular.
        regimes: a `Regimes`.
        impulses: an `Impulse` or a list of them.
        delays: names of parameters. A rate function with the keyword argument `past` finds the
            state vector at t − tau in `past.tau`.
        history: the states before t = 0: a function of t, or (states,); u0 by default.
        max_delay: for a delay that `jax.jit` or `jax.vmap` traces, the longest that it may be;
            by default 4,000 steps. A longer one gives the status INVALID.
        fluctuations: an `OrnsteinUhlenbeck` or a `WhiteNoise` for each of some parameters.
        demographic: (states,), the δ_i of a further noise √(δ_i u_i) dV_i.
        seasons: a `Seasons`, which states the period and the edges of rates that depend on t.
        diffusion: a function like `growth` that returns (states + signed lines, motions): the
            factors of further Brownian motions in each equation. A vector is one motion.
        jumps: a `Jump` or a list of them, for jumps of any size.
        marks: a law for each entry of `p` that those jumps draw anew, as {"J": Uniform(0, 1)}.
        signed: a `Signed` for each quantity that has an equation, but is no species.
        kernels: a `GammaKernel` or a `Window` for each distributed delay, by its name in `past`.
        options: those of any further forcing that has been registered.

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
        sigma: Any = None,
        sigma_sq: Any = None,
        gamma: Any = None,
        jump_rate: Any = None,
        compensated: bool | None = None,
        clocks: str | None = None,
        correlation: Any = None,
        regimes: Any = None,
        impulses: Any = None,
        delays: Sequence[str] | None = None,
        history: Any = None,
        max_delay: float | None = None,
        fluctuations: Mapping[str, Any] | None = None,
        demographic: Any = None,
        seasons: Any = None,
        diffusion: RateFunction | Sequence[RateFunction] | None = None,
        jumps: Any = None,
        marks: Mapping[str, Any] | None = None,
        signed: Mapping[str, Any] | None = None,
        kernels: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        functions = {"growth": growth, "inflow": inflow, "noise": noise}
        for name, function in functions.items():
            if function is not None or name == "growth":
                check_signature(name, function)
        if is_series(params) or is_data_frame(params):
            params = dict(params)  # type: ignore[arg-type]
        if not isinstance(params, Mapping | None):
            raise ValueError(f"params must be a dict such as {{'r': 0.6}}, but got {params!r}.")
        structure = ModelStructure(parse_species(species), ())
        arrays = {
            name: _array(name, value, structure.states) for name, value in (params or {}).items()
        }
        if "jump_rate" in arrays and jumps is None:
            raise ValueError("params has the name 'jump_rate', which is taken. Rename it.")
        options |= dict(
            sigma=sigma, sigma_sq=sigma_sq, gamma=gamma, jump_rate=jump_rate, clocks=clocks,
            compensated=compensated, correlation=correlation, regimes=regimes, impulses=impulses,
            delays=delays, history=history, max_delay=max_delay, fluctuations=fluctuations,
            demographic=demographic, seasons=seasons, diffusion=diffusion, jumps=jumps, marks=marks,
            signed=signed, kernels=kernels,
        )  # fmt: skip
        self._build(structure, arrays, options, functions | {"derived": derived}, Rates)

    @staticmethod
    def from_equations(
        equations: str,
        params: Mapping[str, Any] | None = None,
        species: Mapping[str, Sequence[str]] | None = None,
        **options: Any,
    ) -> "Model":
        """A model from its equations as a paper prints them: in LaTeX, Unicode or plain ASCII.

        Args:
            equations: a line `dx = (...) dt + ... dB1 + ... dÑ` or `dx/dt = ...` for each state,
                and any definitions such as `f(x) = a x/(1 + h x)`.
            params: a number for each parameter, under any spelling: σ₁, sigma_1 or sigma1. With
                jumps also `jump_rate`, or `jump_rate1` and so on for dN₁. An array serves indexed
                names, a law makes a jump's size random, and a JAX function serves r(t) or g(x).
            species: the names of each species' states; by default each state is a species.
            options: those of `Model` that the equations leave open, such as `regimes`,
                `impulses`, `fluctuations`, `history`, or a law for `gamma`. `signed` lists the
                lines that are no species, in the place of those that are taken as such.

        >>> import jaxpp as pp
        >>> model = pp.Model.from_equations("dx = x(r − x) dt + σ x dB", {"r": 1, "sigma": 0.5})
        >>> print(model.equations)
        dx = x*(r - x) dt + sigma*x dB
        """
        return model_from_blueprint(from_equations(equations, params, species, options))

    def _build(
        self,
        structure: ModelStructure,
        arrays: Mapping[str, Any],
        options: Mapping[str, Any],
        functions: Mapping[str, Any],
        trace: Callable[[RateSource], Rates],
        singles: Mapping[str, Any] | None = None,
    ) -> None:
        shapes = {name: x.shape for name, x in arrays.items() if x.shape}
        structure = dataclasses.replace(
            structure, shapes=tuple((k, x.shape) for k, x in arrays.items())
        )
        for name in options:
            if name not in option_names():
                raise unknown_name_error(
                    "argument", name, [*structure.user_parameters, *option_names()]
                )
        values = {name: x for name, x in arrays.items() if name not in shapes}
        for name, shape in shapes.items():
            values |= zip(entry_names(name, shape), arrays[name].ravel(), strict=True)
        for name in delay_names(options.get("delays")):
            if name not in arrays or name in shapes:
                raise unknown_name_error("parameter in delays", name, set(arrays) - set(shapes))
        given = {name: value for name, value in options.items() if value is not None}
        defaults = {"gamma": None} if "sigma_sq" in given else {"gamma": None, "sigma": None}
        structure, values = configure(structure, values, defaults | given, singles or {})
        rules.check(structure, values)
        object.__setattr__(self, "_values", values)
        object.__setattr__(self, "_structure", self._traced(structure, functions, trace).bound())
        rules.check(self._structure, values)

    def _traced(
        self,
        structure: ModelStructure,
        functions: Mapping[str, Any],
        trace: Callable[[RateSource], Rates],
    ) -> ModelStructure:
        shapes = dict(structure.shapes) | dict.fromkeys(self._readable(structure), ())
        shapes |= {f"_{name}": () for name in structure.forcing(Typed).borrowed}
        kernels = structure.forcing(Kernels).parameter_names
        delays = (*structure.forcing(Delays).names, *kernels)
        averaged = tuple((name, x.of) for name, x in kernels.items() if x.of)
        source = RateSource(
            functions, structure.species, shapes, structure.nonnegative, delays, (), averaged
        )
        return dataclasses.replace(structure, traced=trace(source))

    def _readable(self, structure: ModelStructure) -> list[str]:
        """What `p` holds besides the model's own parameters."""
        return list(structure.table)[len(structure.user_parameters) :]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        parameters = self.parameters
        if name not in parameters:
            raise AttributeError(str(unknown_name_error("parameter", name, parameters)))
        return parameters[name]

    @property
    def parameters(self) -> dict[str, Any]:
        """Every number of the model, by the name that `replace` and sweeps take."""
        names = [name for name in self._structure.table if name not in self._structure.hidden]
        return {name: self._values.get(name, np.float64(0)) for name in names}

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order of `u`."""
        return self._structure.states

    @property
    def species(self) -> dict[str, tuple[str, ...]]:
        """The names of each species' states."""
        return dict(self._structure.species)

    @property
    def signed(self) -> tuple[str, ...]:
        """The names of the signed lines, which have equations but are no states."""
        return tuple(line.name for line in self._structure.forcing(GeneralTerms).lines)

    @property
    def equations(self) -> str | None:
        """Of a model from `from_equations`, as they were understood; they read back the same."""
        return "\n".join(self._structure.forcing(Typed).lines()) or None

    def _vector(self, name: str) -> Any:
        if name in self._structure.user_parameters:
            return self._values[name]
        names, typed = (
            [f"{name}{i + 1}" for i in range(len(self.states))],
            self._structure.forcing(Typed),
        )
        tied = typed.variants(self._values)[0]
        entries = [tied[x] if x in typed.ties else getattr(self, x) for x in names]
        xp: Any = jnp if is_traced(entries) else np
        return xp.stack(xp.broadcast_arrays(*entries), axis=-1)

    @property
    def sigma(self) -> Any:
        """The noise intensities, (..., states); or the model's own parameter of this name."""
        return self._vector("sigma")

    @property
    def gamma(self) -> Any:
        """The fixed jump sizes, (..., states); or the model's own parameter of this name."""
        return self._vector("gamma")

    def replace(self, **changes: Any) -> Self:
        """A copy with other parameters or options.

        Args:
            changes: any name in `parameters`, `sigma1_sq` and its like, or any option of the
                constructor, which None removes. Values may be traced, or arrays (for closed
                forms). Where the model has its own `gamma` or `sigma`, a number sets that, and a
                value per state sets the option.

        >>> import jaxpp as pp
        >>> pp.preset("wu-yuan/fig3").model.replace(sigma1_sq=0.64).sigma.tolist()
        [0.8, 0.01, 0.01]
        """
        structure, values = reconfigure(
            self._structure, self._values, self._structure.with_canonical_names(changes)
        )
        rules.check(structure, values)
        return unchecked_copy(self, values, structure)

    def deterministic(self) -> Self:
        """A copy without any noise or jumps. Impulses, seasons and delays stay.

        >>> import jaxpp as pp
        >>> pp.preset("wu-yuan/fig3").model.deterministic().sigma.tolist()
        [0.0, 0.0, 0.0]
        """
        if any(forcing.traits.switches for forcing in self._structure.active):
            raise ValueError(
                "A model with regimes has no one deterministic limit. "
                "Drop them first, with replace(regimes=None)."
            )
        changes = dict[str, Any]()
        for forcing in self._structure.forcings:
            quiet = forcing.traits.deterministic_options
            changes |= {forcing.options[0]: None} if quiet is None else quiet
        return self.replace(**changes)

    def drift(self, u: Any, t: Any = 0.0) -> Array:
        """u · growth + inflow, of shape (states,), in a run's first regime, with a past like u.

        Args:
            u: (states,), the densities.
            t: the time.

        >>> import jaxpp as pp
        >>> round(float(pp.preset("wu-yuan/fig3").model.drift((1, 0, 0))[0]), 2)
        0.45
        """
        first = self._structure.variants(self._values)[0]
        return self._structure.rates.drift(jnp.stack(per_state("u", u, self.states)), first, t)

    def _summary(self) -> str:
        return display.text(type(self).__name__, self._structure, self._values)

    def _repr_html_(self) -> str | None:
        return None if self.equations else super()._repr_html_()

    def _repr_latex_(self) -> str | None:
        return display.latex(self._structure, self._values) if self.equations else None


def model_from_blueprint(parts: Blueprint) -> Model:
    """The model that typed equations describe."""
    model = object.__new__(Model)
    model._build(
        parts.structure, parts.arrays, parts.options, parts.functions, Rates, parts.singles
    )
    return model


def structure_of(model: Any) -> ModelStructure:
    """The rest of the package reads a model through this function and the next two."""
    if not isinstance(model, Model):
        hint = " Pass its .model." if hasattr(model, "model") else ""
        raise ValueError(f"model must be a jaxpp.Model, but got a {type(model).__name__}.{hint}")
    return model._structure


def default_start(model: Model) -> list[Any] | None:
    """The densities at t = 0, if the model's text gives them all, as in x(0) = 1."""
    return structure_of(model).forcing(Typed).start(model.states, model._values)


def values_of(model: Model) -> dict[str, Any]:
    return model._values


def unchecked_copy(
    like: Any, values: Mapping[str, Any], structure: ModelStructure | None = None
) -> Any:
    """A copy of a model with other parts, unchecked."""
    other = copy.copy(like)
    object.__setattr__(other, "_values", dict(values))
    object.__setattr__(other, "_structure", structure or like._structure)
    return other
