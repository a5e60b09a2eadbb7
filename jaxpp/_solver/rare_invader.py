"""Hold an invader rare: its density moves freely, but the rates always see it at one tiny size.

The invader is any set of states. `held` says, for each column, which of its entries belong to it.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from .._terms.forcing import Values
from .._tracing import wide
from .._tracing.wide import MAX_EXPONENT, Wide
from .arithmetic import FreeExponents, State

RARE_EXPONENT = -400
"""The exponent of that size: far below any unit, yet so near that fractional powers keep digits."""
LOG_OF_ZERO = -1e8
"""Stands for the logarithm of 0."""
# Binary digits that growth cannot gain in one sound step, while an inflow gains more.
_LIFT = 240
_NOTHING = -3 * MAX_EXPONENT


def _entries(held: Sequence[Array]) -> tuple[int, ...]:
    """The axis along which a column holds states, if it holds several."""
    return (-1,) * held[0].ndim


def top(state: State, held: Sequence[Array]) -> Array:
    """The exponent of the largest of the invader's states; RARE if there is none."""
    pairs = zip(state, held, strict=True)
    exponents = [jnp.where(flag & ~x.zero, x.exponent, _NOTHING) for x, flag in pairs]
    largest = reduce(jnp.maximum, exponents).max(axis=_entries(held))
    return jnp.where(largest > _NOTHING, largest, RARE_EXPONENT)


def added(columns: Sequence[Array], held: Sequence[Array]) -> Array:
    """The sum of the entries that are the invader's. The columns may have a row for each step."""
    pairs = zip(columns, held, strict=True)
    return reduce(jnp.add, (jnp.where(flag, x, 0) for x, flag in pairs)).sum(axis=_entries(held))


def total(state: State, held: Sequence[Array]) -> Wide:
    """The sum of the invader's states."""
    exponent = top(state, held)
    mantissa = added([x.at(exponent) for x in state], held)
    return Wide(mantissa, exponent, mantissa == 0)


def sizes(state: State, held: Sequence[Array], scales: State) -> list[Wide]:
    """Each state over its scale; or, if it belongs to the invader, over that one's total."""
    whole, ratios = total(state, held), []
    whole = whole._replace(mantissa=jnp.where(whole.zero, 1, whole.mantissa))
    for x, flag, scale in zip(state, held, scales, strict=True):
        unit = wide.where(flag, whole, scale)
        ratios.append(Wide(x.mantissa / unit.mantissa, x.exponent - unit.exponent, x.zero))
    return ratios


def log_ratio(last: Wide, first: Wide) -> Array:
    """The change in the log of its total. The exponents cancel as integers, however large."""
    ratio = last.mantissa / jnp.where(first.zero, 1, first.mantissa)
    return Wide(ratio, last.exponent - first.exponent, False).log()


def offsets(state: State, held: Sequence[Array]) -> list[Array]:
    """For each column, how far its exponent lies above the one that the rates are to see."""
    above = top(state, held) - RARE_EXPONENT
    return [jnp.where(flag, above, 0) for flag in held]


def shifted(state: State, by: Sequence[Array | int], sign: int = 1) -> State:
    return [x._replace(exponent=x.exponent + sign * k) for x, k in zip(state, by, strict=True)]


def was_lifted(state: State, held: Sequence[Array]) -> Array:
    """Whether stocking, or an inflow from others, has taken the invader far above that size."""
    return top(state, held) - RARE_EXPONENT > _LIFT


def has_limit(
    numbers: FreeExponents,
    p: Values,
    held: Sequence[Array],
    variances: Callable[[State], list[Array]] | None,
) -> Array:
    """Whether the invader's rates per head would stay the same if it were rarer still."""

    def per_head(depth: Array) -> Array:
        state = shifted(numbers.first, [flag * depth for flag in held])
        growth, inflow = numbers.wide_drift(state, jnp.zeros(()), p)
        rows = [growth, [f.at(x.exponent) for f, x in zip(inflow, state, strict=True)]]
        rows += [variances(state)] if variances else []
        return jnp.where(jnp.stack(held), jnp.array(rows), 0)

    near, far = abs(jax.vmap(per_head)(jnp.int32([0, RARE_EXPONENT])))
    return ~jnp.any((far > 1.001 * near + 1e-6 * near.max()) | (far > 1e30))
