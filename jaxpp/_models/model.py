"""The one door through which every model, built in or a user's own, enters."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced, numeric, per_state, unknown
from .._text import Summary
from . import rules
from .form import Form, Params, RateFunction, entry_name, takes_time
from .options import OPTION_NAMES, RESERVED, configure, parameter_names


def _species(given: Any) -> tuple[tuple[str, tuple[str, ...]], ...]:
    pairs = list(given.items()) if isinstance(given, Mapping) else []
    pairs = [(name, [stages] if isinstance(stages, str) else stages) for name, stages in pairs]
    listed = all(isinstance(stages, list | tuple) and stages for _, stages in pairs)
    states = [state for _, stages in pairs for state in stages] if listed else []
    named = all(isinstance(name, str) and name for name in [*states, *dict(pairs)])
    if not states or not named or len(set(states)) < len(states):
        raise ValueError(
            "species must map each species to its states, with no state named twice, such as "
            f"{{'prey': ['x'], 'predator': ['y', 'z']}}, but got {given!r}."
        )
    return tuple((name, tuple(stages)) for name, stages in pairs)


def _check_function(name: str, function: Any) -> None:
    try:
        inspect.signature(function).bind(*range(3 if takes_time(function) else 2))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a function {name}(u, p) or {name}(u, p, t), but got {function!r}."
        ) from None


def _check_indices(form: Form, which: str, u: Array, p: dict[str, Array]) -> None:
    """JAX clamps an index past the end of an array in silence; a tuple does not."""
    try:
        form.rate(which, tuple(u), p, u[0])  # type: ignore[arg-type]
    except IndexError:
        raise ValueError(
            f"{which} reads u[{len(u)}] or beyond, but the model has {len(u)} states, from u[0]."
        ) from None
    except (TypeError, AttributeError, ValueError):
        pass  # it needs u to be an array, or has a fault that the real call reports


class Model(Summary, eqx.Module):
    """du_i = (u_i growth_i + inflow_i) dt + σ_i u_i noise_i dB_i + γ_i u_i dÑ, in Itô's sense.

    `growth`, `inflow` and `noise` are pure JAX functions of `(u, p)`, or of `(u, p, t)` for
    seasonal rates. Each returns one entry per state, in the order of `species`; `u[0]` is a state
    and `p.r` a parameter. `inflow` is >= 0 and defaults to 0; `noise` defaults to 1.
    `derived(p)` returns a dict of further entries of `p`, computed once per run.

    The options, which the built-in models take too:

    - `sigma` or `sigma_sq`: one entry per state.
    - `gamma`: one jump size per state, or a `LogNormal`, `Uniform`, `Beta` or `Discrete`.
    - `jump_rate`: the rate λ of the Poisson clock.
    - `compensated`: True for dÑ = dN − λ dt, False for dN alone.
    - `clocks`: "shared" (one jump hits all states) or "separate" (a clock per state).
    - `correlation`: the correlation matrix of the B_i, which may be singular.
    - `regimes`: a `Regimes`.
    - `impulses`: an `Impulse` or a list of them.

    >>> import jaxpp as pp
    >>> logistic = pp.Model(lambda u, p: [p.r - u[0]], species={"prey": ["x"]},
    ...                     params={"r": 1.0}, sigma=[0.5])
    >>> float(logistic.replace(sigma1=0.8).sigma1)
    0.8
    """

    _values: dict[str, Any]
    _form: Form = eqx.field(static=True)
    # Species that cannot persist without the one that is named first.
    _dependants: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def __init__(
        self,
        growth: RateFunction,
        inflow: RateFunction | None = None,
        *,
        species: Mapping[str, Sequence[str]],
        params: Mapping[str, Any] | None = None,
        noise: RateFunction | None = None,
        derived: Callable[[Params], Mapping[str, Any]] | None = None,
        **options: Any,
    ) -> None:
        for name, function in {"growth": growth, "inflow": inflow, "noise": noise}.items():
            if function is not None or name == "growth":
                _check_function(name, function)
        if not isinstance(params, Mapping | None):
            raise ValueError(f"params must be a dict such as {{'r': 0.6}}, but got {params!r}.")
        arrays = {name: numeric(name, value) for name, value in (params or {}).items()}
        ecology = tuple((name, array.shape) for name, array in arrays.items())
        form = Form(growth, inflow, noise, derived, _species(species), ecology)
        names = form.ecological_names
        for name in (*arrays, *names):
            if not (isinstance(name, str) and name.isidentifier()) or name.startswith("_"):
                raise ValueError(f"params has the name {name!r}; use letters, digits and _.")
            if RESERVED.fullmatch(name) or name in OPTION_NAMES or names.count(name) > 1:
                raise ValueError(f"params has the name {name!r}, which is taken. Rename it.")
        values = {entry_name(n, i): a[i] for n, a in arrays.items() for i in np.ndindex(a.shape)}
        self._build(form, values, options)
        self._check_output_lengths()

    def _build(self, form: Form, values: dict[str, Any], options: Mapping[str, Any]) -> None:
        for name in options:
            if name not in OPTION_NAMES:
                raise unknown("argument", name, [*form.ecological_names, *OPTION_NAMES])
        given = {name: value for name, value in options.items() if value is not None}
        defaults = {"gamma": None} if "sigma_sq" in given else {"gamma": None, "sigma": None}
        self._form, self._values = configure(form, values, defaults | given)
        rules.check(self._form, self._values)

    def _check_output_lengths(self) -> None:
        form = self._form

        def rates(u: Array, values: dict[str, Array]) -> list[Array]:
            p = form.with_derived(values)
            for which in ("growth", "inflow", "noise"):
                _check_indices(form, which, u, p)
            return [form.rate(which, u, p, u[0]) for which in ("growth", "inflow", "noise")]

        try:
            jax.eval_shape(rates, np.ones(len(form.states)), dict.fromkeys(self._values, 1.0))
        except AttributeError as error:
            if str(error).startswith("Unknown parameter"):
                raise ValueError(f"{error} Add it to params.") from error
            raise
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise ValueError(
                "growth, inflow and noise must be pure JAX functions: use jax.numpy in place of "
                "numpy and math, and jnp.where in place of if."
            ) from error

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        parameters = self.parameters
        if name not in parameters:
            raise AttributeError(str(unknown("parameter", name, parameters)))
        return parameters[name]

    @property
    def parameters(self) -> dict[str, Any]:
        """Every number of the model, by the name that `replace` and sweeps take."""
        names = parameter_names(self._form, self._values)
        return {name: self._values.get(name, np.float64(0)) for name in names}

    @property
    def states(self) -> tuple[str, ...]:
        return self._form.states

    @property
    def species(self) -> dict[str, tuple[str, ...]]:
        return dict(self._form.species)

    def _vector(self, name: str) -> Any:
        entries = [getattr(self, f"{name}{i + 1}") for i in range(len(self.states))]
        xp: Any = jnp if is_traced(entries) else np
        return xp.stack(xp.broadcast_arrays(*entries), axis=-1)

    @property
    def sigma(self) -> Any:
        """Shape (..., states)."""
        return self._vector("sigma")

    @property
    def gamma(self) -> Any:
        """Shape (..., states), for fixed jump sizes."""
        return self._vector("gamma")

    def replace(self, **changes: Any) -> Self:
        """A copy with other parameters or options. Values may be traced, or arrays (for theorems).

        Takes any name in `parameters`, `sigma1_sq` and its like, and any option of the constructor.
        """
        form, values = configure(self._form, self._values, changes)
        rules.check(form, values)
        return self._with(values, form)

    def _with(self, values: Mapping[str, Any], form: Form | None = None) -> Self:
        """A copy with no checks."""
        other = copy.copy(self)
        object.__setattr__(other, "_values", dict(values))
        object.__setattr__(other, "_form", form or self._form)
        return other

    def deterministic(self) -> Self:
        """The model without Brownian noise and jumps. Impulses and seasons stay."""
        if self._form.regimes:
            raise ValueError(
                "A model with regimes has no one deterministic limit. "
                "Drop them first, with replace(regimes=None)."
            )
        quiet = dict.fromkeys(("sigma", "gamma", "jump_rate", "correlation"))
        return self.replace(**quiet, compensated=True, clocks="shared")

    def drift(self, u: Any, t: Any = 0.0) -> Array:
        """u · growth + inflow at one state, of shape (states,), in the first regime."""
        form = self._form
        values = form.with_derived(form.in_regime(self._values, form.first_regime))
        return form.drift(jnp.stack(per_state("u", u, self.states)), values, t)

    def _explain_derived(self, names: list[str]) -> str:
        return f"derived gave no finite value for {', '.join(names)}. Check it at these parameters."

    def _summary(self) -> str:
        form = self._form
        species = "; ".join(f"{name}: {', '.join(stages)}" for name, stages in form.species)
        shown = [
            f"{name}={value:.6g}" if _is_number(value) else f"{name}=<{np.shape(value)}>"
            for name, value in self.parameters.items()
            if form.jumps
            or not (name.startswith("gamma") or name == "jump_rate")
            or name in form.ecological_names
        ]
        notes = [] if form.compensated else ["uncompensated jumps"]
        notes += ["a clock per state"] if form.clocks == "separate" else []
        lines = ["  ".join(shown[i : i + 6]) for i in range(0, len(shown), 6)]
        return "\n  ".join([f"{type(self).__name__}({species})", *lines, *notes])


def _is_number(value: Any) -> bool:
    return isinstance(value, float | np.ndarray | jax.Array) and not (
        is_traced(value) or np.ndim(value)
    )


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        hint = " Pass its .model." if hasattr(model, "model") else ""
        raise ValueError(f"model must be a jaxpp.Model, but got a {type(model).__name__}.{hint}")
    return model
