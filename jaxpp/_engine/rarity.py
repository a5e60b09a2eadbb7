"""Hold a species rare: its density moves freely, but the rates always see it at one tiny size."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._forcings.forcing import Values
from .._model.columns import Columns
from .arithmetic import Moving, State

RARE = -400
"""The exponent of that size: far below any unit, yet so near that fractional powers keep digits."""
_LIFT = 100


def offsets(columns: Columns, state: State, held: Sequence[Any]) -> list[Any]:
    """For each column, how far its exponent lies above the one that the rates are to see."""
    pairs = zip(columns.tops(state), held, strict=True)
    return columns.spread([jnp.where(is_held, top - RARE, 0) for top, is_held in pairs])


def shifted(state: State, by: Sequence[Any], sign: int = 1) -> State:
    return [x._replace(exponent=x.exponent + sign * k) for x, k in zip(state, by, strict=True)]


def was_lifted(columns: Columns, state: State, held: Sequence[Any]) -> list[Array]:
    """Whether stocking, or an inflow from others, has taken a held species far above that size."""
    return [x > _LIFT for x in offsets(columns, state, held)]


def has_limit(
    numbers: Moving, p: Values, flags: Sequence[Any], variances: Callable[[State], Any] | None
) -> Array:
    """Whether the flagged columns' rates per head would stay the same if they were rarer still."""

    def per_head(depth: Array) -> Array:
        state = shifted(numbers.first, [flag * depth for flag in flags])
        growth, inflow = numbers.wide_drift(state, jnp.zeros(()), p)
        rows = [growth, [f.at(x.exponent) for f, x in zip(inflow, state, strict=True)]]
        rows += [variances(state)] if variances else []
        return jnp.where(jnp.stack(flags), jnp.array(rows), 0)

    near, far = abs(jax.vmap(per_head)(jnp.int32([0, RARE])))
    return ~jnp.any((far > 1.001 * near + 1e-6 * near.max()) | (far > 1e30))
