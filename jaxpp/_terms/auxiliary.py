"""Signed lines: quantities with an equation of their own that are no species, as a random rate.

The rates read a line's value from `p`. A run holds its coordinate z: that value, or its logarithm.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from .._tracing import host_rates
from .._tracing.rates import Rates
from .column_step import exprel
from .forcing import Values


@dataclass(frozen=True)
class Signed:
    """A line such as dr = α(m − r) dt + s dB, for the option `signed=`. The rates read it as `p.r`.

    Its noise and its jumps are further rows of `diffusion` and of each `Jump`, after the states'.

    Args:
        drift: a function of `(u, p)` or `(u, p, t)` that returns one number.
        start: its value at t = 0, named `r_start`. It may be left out if the line reads no state
            and no time, and its drift is linear and pulls it back. Each path then draws it from
            the line's long-run law.
        log: the equation is that of ln r.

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
    name: str
    log: bool
    started: bool  # from a given value

    def value(self, z: Any, xp: Any = jnp) -> Any:
        return xp.exp(z) if self.log else z

    def start(self, values: Values, xp: Any = jnp) -> Any:
        """Its given coordinate at t = 0; or 0."""
        if not self.started:
            return 0.0
        return (xp.log if self.log else xp.asarray)(values[f"{self.name}_start"])


def at(lines: Sequence[AuxiliaryVariable], z: Sequence[Array], p: Values) -> Values:
    """The parameters, with the lines at these coordinates."""
    return {**p, **{line.name: line.value(x) for line, x in zip(lines, z, strict=True)}}


def _drifts(drift: Rates, lines: Sequence[AuxiliaryVariable], z: np.ndarray, values: Values) -> Any:
    """At each row of z, (rows, lines), with all densities 1. The result is (..., rows, lines)."""
    given, n = {x: values[x] for x in drift.used_parameters if x in values}, len(drift.states)
    given |= {x: values[x] for x in drift.derivation_inputs if x in values}
    if is_traced((given, z)):
        rows = [drift.evaluate(jnp.ones(n), at(lines, row, given))[0] for row in z]
        return jnp.stack(rows)[:, -len(lines) :]
    given = {name: np.asarray(x, float)[..., None] for name, x in given.items()}
    given |= {line.name: line.value(x, np) for line, x in zip(lines, z.T, strict=True)}
    arrays = np.broadcast_arrays(*given.values())
    flat = {name: x.ravel() for name, x in zip(given, arrays, strict=True)}
    with np.errstate(all="ignore"):
        u = np.ones((n, arrays[0].size))
        found = host_rates.plain_rates(drift, u, 0.0, flat, host_rates.derived_values(drift, flat))
    return found[0, -len(lines) :].T.reshape(*arrays[0].shape, len(lines))


def with_a_law(
    drift: Rates,
    lines: Sequence[AuxiliaryVariable],
    columns: Sequence[Rates],
    excluded: Collection[int],
) -> tuple[int, ...]:
    """The places of the lines whose drift is linear, and that read nothing but such lines.

    Those that are `excluded` do not count as such.
    """
    if not drift.is_concrete:
        return ()
    random, count, n = np.random.default_rng(0), len(lines), len(drift.states)
    values = {name: random.uniform(0.3, 0.9) for name in drift.parameter_names}
    ends = random.uniform(-3, 3, (2, 16, count))
    first, last, middle = (_drifts(drift, lines, z, values) for z in (*ends, ends.mean(axis=0)))
    bend = abs(first + last - 2 * middle) - 1e-9 * (abs(first) + abs(last))
    found = set(np.flatnonzero((bend <= 0).all(axis=0)).tolist()) - set(excluded)
    for _ in lines:
        others = {line.name for j, line in enumerate(lines) if j not in found}
        for j, rates in ((j, rates) for j in set(found) for rates in (drift, *columns)):
            inputs = [*[None] * (n + 1), *rates.names, *[None] * len(rates.past)]
            reads = {
                inputs[i] for i in rates.delayed.reads(slice(n - count + j, n - count + j + 1))
            }
            found -= {j} if reads & {None, *others} else set()
    return tuple(sorted(found))


def rest_of(
    drift: Rates, lines: Sequence[AuxiliaryVariable], linear: Sequence[int], values: Values
) -> tuple[list[Any], Any]:
    """The coordinates at which the `linear` lines rest, and the slowest rate of return to there.

    Where that rate is not positive they have no rest, and the coordinates are 0.
    """
    corners = np.r_[np.zeros((1, len(lines))), np.eye(len(lines))[list(linear)]]
    found = _drifts(drift, lines, corners, values)[..., np.array(linear)]
    xp: Any = jnp if is_traced(found) else np
    push, slopes = found[..., 0, :], xp.nan_to_num((found[..., 1:, :] - found[..., :1, :]).mT)
    # Not every device has eigenvalues. The diagonal holds them unless two lines drive each other.
    rates = xp.diagonal(slopes, 0, -2, -1) if xp is jnp else np.linalg.eigvals(slopes).real
    decay = -rates.max(axis=-1)
    returns = (decay > 0)[..., None]
    slopes = xp.where(returns[..., None], slopes, xp.eye(len(linear)))
    rest = -xp.linalg.solve(slopes, xp.where(returns, push, 0)[..., None])[..., 0]
    return [rest[..., k] for k in range(len(linear))], decay


def own_speeds(drift: Rates, lines: Sequence[AuxiliaryVariable], values: Values) -> np.ndarray:
    """How fast each line's drift changes with it, about its value in `values`; (..., lines)."""
    z = np.array([np.median(np.log(values[x.name]) if x.log else values[x.name]) for x in lines])
    steps = 1e-3 * np.maximum(abs(z), 1e-3)
    found = _drifts(drift, lines, np.r_[[z], z + np.diag(steps)], values)
    return abs(np.diagonal(found[..., 1:, :] - found[..., :1, :], 0, -2, -1)) / steps


def advanced(
    z: Sequence[Array],
    drift: Callable[[list[Array]], Sequence[Array]],
    noise: Sequence[Any],
    h: Array,
) -> list[Array]:
    """The coordinates after their drift, and after the sum of each one's Brownian terms.

    Each line's pull on itself is taken as constant over the step, which is exact for an
    Ornstein–Uhlenbeck process.
    """
    found = []
    for j, own in enumerate(z):
        push, pull = jax.jvp(
            lambda x, j=j: drift([*z[:j], x, *z[j + 1 :]])[j], (own,), (jnp.ones_like(own),)
        )
        pull = jnp.where(jnp.isfinite(pull), pull * h, 0)
        found.append(own + push * h * exprel(pull) + noise[j] * jnp.sqrt(exprel(2 * pull)))
    return found
