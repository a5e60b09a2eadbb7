"""Keep an invader infinitely rare, so that its growth rate when rare can be measured for ever.

The invader is any set of states, such as the stages of one species. Its densities grow or shrink
freely, but the model's rates always see them scaled to one tiny size. The invader thus never
affects the residents, and never limits itself. The scaling is by a power of two, and so is exact.

Throughout, `is_invader` has one boolean array for each column of the state, of that column's shape.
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
"""The rates see the invader's largest state at about 2**RARE_EXPONENT.

That is far below any unit of density, yet near enough for a fractional power to keep its digits.
"""
LOG_OF_ZERO = -1e8
"""A finite stand-in for the logarithm of 0, which can be summed and subtracted without a NaN."""

# Growth alone cannot raise an exponent by this much in one sound step. An inflow of ordinary size
# raises it by more, since it brings the invader all the way up from RARE_EXPONENT.
_LIFTING_BITS = 240
_BELOW_ANY_EXPONENT = -3 * MAX_EXPONENT

# A rate per head has no limit at 0 if it is larger, by more than these margins for rounding, once
# the invader is rarer still; or if it is practically infinite.
_RELATIVE_MARGIN = 1.001
_MARGIN_OF_LARGEST_RATE = 1e-6
_INFINITE_RATE = 1e30

Offsets = Sequence[Array | int]
"""For each column, by how much its true exponent exceeds the one that the rates see."""


def _state_axes(is_invader: Sequence[Array]) -> tuple[int, ...]:
    """Return the axis along which a column holds its states, or none if it holds only one."""
    return (-1,) if is_invader[0].ndim else ()


def largest_exponent(state: State, is_invader: Sequence[Array]) -> Array:
    """Return the exponent of the invader's largest state, or RARE_EXPONENT if all are 0."""
    exponents = [
        jnp.where(belongs & ~density.zero, density.exponent, _BELOW_ANY_EXPONENT)
        for density, belongs in zip(state, is_invader, strict=True)
    ]
    largest = reduce(jnp.maximum, exponents).max(axis=_state_axes(is_invader))
    return jnp.where(largest > _BELOW_ANY_EXPONENT, largest, RARE_EXPONENT)


def sum_over_invader(columns: Sequence[Array], is_invader: Sequence[Array]) -> Array:
    """Add up the entries of the columns that belong to the invader."""
    parts = [
        jnp.where(belongs, column, 0) for column, belongs in zip(columns, is_invader, strict=True)
    ]
    return reduce(jnp.add, parts).sum(axis=_state_axes(is_invader))


def total(state: State, is_invader: Sequence[Array]) -> Wide:
    """Return the invader's total density."""
    exponent = largest_exponent(state, is_invader)
    mantissa = sum_over_invader([density.at(exponent) for density in state], is_invader)
    return Wide(mantissa, exponent, mantissa == 0)


def relative_sizes(state: State, is_invader: Sequence[Array], scales: State) -> list[Wide]:
    """Divide each of the invader's states by its total, and each other state by its scale."""
    invader = total(state, is_invader)
    invader = invader._replace(mantissa=jnp.where(invader.zero, 1, invader.mantissa))
    sizes = []
    for density, belongs, scale in zip(state, is_invader, scales, strict=True):
        unit = wide.where(belongs, invader, scale)
        mantissa = density.mantissa / unit.mantissa
        sizes.append(Wide(mantissa, density.exponent - unit.exponent, density.zero))
    return sizes


def log_ratio(last: Wide, first: Wide) -> Array:
    """Return ln(last / first). The exponents cancel as integers, so no digits are lost to them."""
    ratio = last.mantissa / jnp.where(first.zero, 1, first.mantissa)
    return Wide(ratio, last.exponent - first.exponent, False).log()


def scale_to_rare(state: State, is_invader: Sequence[Array]) -> tuple[State, Offsets]:
    """Return the state as the rates are to see it, and the offsets that `scale_back` needs."""
    if not is_invader:
        return state, [0] * len(state)
    excess = largest_exponent(state, is_invader) - RARE_EXPONENT
    offsets = [jnp.where(belongs, excess, 0) for belongs in is_invader]
    return scale_back(state, [-offset for offset in offsets]), offsets


def scale_back(state: State, offsets: Offsets) -> State:
    """Add the offsets to the exponents."""
    return [
        density._replace(exponent=density.exponent + offset)
        for density, offset in zip(state, offsets, strict=True)
    ]


def was_lifted(state: State, is_invader: Sequence[Array]) -> Array:
    """Tell whether stocking, or an inflow from residents, has ended the invader's rarity."""
    return largest_exponent(state, is_invader) - RARE_EXPONENT > _LIFTING_BITS


def has_rate_when_rare(
    arithmetic: FreeExponents,
    p: Values,
    is_invader: Sequence[Array],
    variances: Callable[[State], list[Array]] | None,
) -> Array:
    """Tell whether the invader's rates per head stay bounded as it becomes rarer still.

    They do not under a fixed quota or a constant immigration, for example.

    Args:
        arithmetic: An arithmetic that begins at a state in which the invader is rare.
        p: The parameters.
        is_invader: Which states belong to the invader.
        variances: Gives each column's variance per head at a state, if that may be unbounded too.
    """

    def rates_per_head(offset: Array) -> Array:
        state = scale_back(arithmetic.initial, [jnp.where(x, offset, 0) for x in is_invader])
        growth, inflows = arithmetic.wide_drift(state, jnp.zeros(()), p)
        inflows_per_head = [
            inflow.at(density.exponent) for inflow, density in zip(inflows, state, strict=True)
        ]
        rows = [growth, inflows_per_head]
        if variances:
            rows.append(variances(state))
        return jnp.where(jnp.stack(is_invader), jnp.array(rows), 0)

    rare, rarer = abs(jax.vmap(rates_per_head)(jnp.int32([0, RARE_EXPONENT])))
    has_grown = rarer > _RELATIVE_MARGIN * rare + _MARGIN_OF_LARGEST_RATE * rare.max()
    return ~jnp.any(has_grown | (rarer > _INFINITE_RATE))
