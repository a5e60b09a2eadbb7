"""Auxiliary variables: quantities that have an equation of their own, but are no species.

An example is a growth rate that varies at random, dr = α (m − r) dt + s dB. Such a variable may be
negative, which is why users know it as `Signed`. The rates read its value from `p`. A run holds its
*coordinate* z, which is that value or, if the equation is for ln r, its logarithm.

auxiliary_law.py finds where such variables come to rest, and draws them from their stationary law.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._checks import flag, real_array
from .._tracing import calling
from .._tracing.calling import Params, Past, RateFunction
from .._tracing.rates import Rates
from .columns import trace_columns
from .forcing import ModelDraft, Values
from .numerics import exprel


@dataclass(frozen=True)
class Signed:
    """A variable that is no species and may be negative, for the option `signed=`.

    Use it for an environment that follows its own equation, such as a growth rate with
    dr = α (m − r) dt + s dB. The rates read it as `p.r`. Its noise and its jumps are further
    entries of `diffusion` and of each `Jump`'s size, after those of the states.

    Args:
        drift: A function of `(u, p)` or `(u, p, t)` that returns the variable's drift, one number.
        start: Its value at t = 0, which the model names `r_start`. You may leave it out if the
            equation reads no state and no time, and its drift is linear and pulls it back. Each
            path then draws its start from the variable's stationary law.
        log: If True, the drift, the noise and the jumps are those of ln r, and r stays positive.

    >>> import jaxpp as pp
    >>> rate = pp.Signed(lambda u, p: 0.5 * (0.3 - p.r))
    >>> model = pp.Model(lambda u, p: p.r - u, species={"s": ["x"]}, signed={"r": rate},
    ...                  diffusion=lambda u, p: [0, 0.6])
    >>> model.signed
    ('r',)
    """

    drift: Callable[..., Any]
    start: Any = None
    _: KW_ONLY
    log: bool = False


class AuxiliaryVariable(NamedTuple):
    """One variable's static description. Results store these fields, in this order.

    Its methods take `xp`, which is NumPy or `jax.numpy`.
    """

    name: str
    log: bool
    started: bool
    """Whether the user gave its value at t = 0."""

    def value(self, z: Any, xp: ModuleType = jnp) -> Any:
        """Its value at the coordinate z."""
        return xp.exp(z) if self.log else z

    def coordinate(self, value: Any, xp: ModuleType = jnp) -> Any:
        """Its coordinate at this value."""
        return xp.log(value) if self.log else xp.asarray(value)

    def start(self, values: Values, xp: ModuleType = jnp) -> Any:
        """The coordinate at t = 0 that the user gave, or 0 if they gave none."""
        return self.coordinate(values[f"{self.name}_start"], xp) if self.started else 0.0


def configure_auxiliaries(
    option: Any, draft: ModelDraft
) -> tuple[tuple[AuxiliaryVariable, ...], list[RateFunction]]:
    """Check the option `signed`, and write any starts to `draft.values`.

    Returns:
        The variables, and the function that gives each one's drift.
    """
    equations = {} if option is None else option
    if not isinstance(equations, Mapping) or not all(
        isinstance(equation, Signed) for equation in equations.values()
    ):
        raise ValueError(f"signed must map names to a Signed(drift), but got {option!r}.")
    variables = []
    for name, equation in equations.items():
        started = equation.start is not None
        variables.append(AuxiliaryVariable(name, flag("log", equation.log), started))
        calling.check_signature(f"The drift of {name}", equation.drift)
        if name in draft.states or not str(name).isidentifier():
            raise ValueError(
                f"signed has the name {name!r}, which is taken by a state or is no valid name in "
                "Python. Rename it."
            )
        if started:
            draft.values[f"{name}_start"] = real_array("start", equation.start)
    return tuple(variables), [equation.drift for equation in equations.values()]


@dataclass(frozen=True)
class _DriftColumn:
    """A column with 0 for each state, and then each variable's drift."""

    functions: Sequence[RateFunction]

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> list[Array | float]:
        drifts = [calling.call_rate_function(drift, u, p, t, past) for drift in self.functions]
        return [*[0.0] * len(u), *(jnp.asarray(drift).reshape(()) for drift in drifts)]


def trace_drifts(
    functions: Sequence[RateFunction], variables: Sequence[AuxiliaryVariable], model_rates: Rates
) -> Rates:
    """Trace the variables' drifts as one column."""
    names = [variable.name for variable in variables]
    (column,) = trace_columns(_DriftColumn(functions), "The drift of a Signed", model_rates, names)
    return column


def with_auxiliaries(
    p: Values, variables: Sequence[AuxiliaryVariable], z: Sequence[Array]
) -> Values:
    """The parameters, with each variable's value at its coordinate in z."""
    pairs = zip(variables, z, strict=True)
    return {**p, **{variable.name: variable.value(coordinate) for variable, coordinate in pairs}}


def exponential_step(
    z: Sequence[Array],
    drifts: Callable[[list[Array]], Sequence[Array]],
    noises: Sequence[Array | float],
    h: Array,
) -> list[Array]:
    """Take a step of dz = f(z) dt + g dB by local linearisation (the exponential Euler method).

    With a = h ∂f_j/∂z_j and φ(x) = (e^x − 1) / x, each coordinate becomes

        z_j + f_j h φ(a) + g dB √φ(2 a).

    That is exact for an Ornstein–Uhlenbeck process, and stable however fast it is.

    Args:
        z: The coordinates.
        drifts: f, as a function of all the coordinates.
        noises: For each coordinate, g dB summed over the Brownian motions.
        h: The step's length.
    """

    def drift_along_own_axis(j: int, coordinate: Array) -> Array:
        return drifts([*z[:j], coordinate, *z[j + 1 :]])[j]

    stepped = []
    for j, coordinate in enumerate(z):
        drift, slope = jax.jvp(
            partial(drift_along_own_axis, j), (coordinate,), (jnp.ones_like(coordinate),)
        )
        a = jnp.where(jnp.isfinite(slope), slope * h, 0)
        stepped.append(coordinate + drift * h * exprel(a) + noises[j] * jnp.sqrt(exprel(2 * a)))
    return stepped
