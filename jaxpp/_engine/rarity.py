"""Hold a species rare: its density moves freely, but the rates always see it at one tiny size."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._forcings.forcing import Values
from .._rates import wide
from .._rates.rates import Rates
from .arithmetic import Moving, State

RARE = -400
"""The exponent of that size: far below any unit, yet so near that fractional powers keep digits."""
_LIFT = 100


def offsets(rates: Rates, state: State, held: Sequence[Any]) -> list[Any]:
    """For each state, how far its exponent lies above the one that the rates are to see."""
    found = []
    for members, is_held in zip(rates.members.values(), held, strict=True):
        found += [jnp.where(is_held, wide.top(*(state[i] for i in members)) - RARE, 0)] * len(
            members
        )
    return found


def shifted(state: State, by: Sequence[Any], sign: int = 1) -> State:
    return [x._replace(exponent=x.exponent + sign * k) for x, k in zip(state, by, strict=True)]


def was_lifted(rates: Rates, state: State, held: Sequence[Any]) -> Array:
    """Whether stocking, or an inflow from others, has taken a held species far above that size."""
    return jnp.max(jnp.stack(offsets(rates, state, held))) > _LIFT


def has_limit(
    numbers: Moving, p: Values, held: Sequence[Any], variances: Callable[[State], Any]
) -> Array:
    """Whether the held species' rates per head would stay the same if it were rarer still."""
    rates = numbers.rates
    flags = [flag for flag, m in zip(held, rates.members.values(), strict=True) for _ in m]

    def per_head(depth: Array) -> Array:
        state = shifted(numbers.first, [flag * depth for flag in flags])
        growth, inflow = numbers.wide_drift(state, jnp.zeros(()), p)
        rows = [growth, [f.at(x.exponent) for f, x in zip(inflow, state, strict=True)]]
        rows += [variances(state)] if any(rates.absorbed) else []
        return jnp.where(jnp.stack(flags), jnp.array(rows), 0)

    near, far = abs(jax.vmap(per_head)(jnp.int32([0, RARE])))
    return ~jnp.any((far > 1.001 * near + 1e-6 * near.max()) | (far > 1e30))
