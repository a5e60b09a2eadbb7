"""Keep the changes of a slow state, which float32 would round away.

A step that changes a density by 1e-7 of itself is rounded to no change, or to a whole last digit,
and every step is rounded the same way. So, as in Kahan's summation, each state has a residual: the
part of its changes that the float has not taken yet, which is offered again in the next step. It is
relative to the density, and therefore stays valid when noise or a renormalisation scales that.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._terms.term import Kick
from .arithmetic import FreeExponents
from .schemes import Densities, Drift

# Above this relative change, rounding costs under 1e-5 of it, and the plain step is taken.
_SMALL_CHANGE = 2.0**-7


def _expm1(z: Array) -> Array:
    """exp(z) − 1, to float32's precision for a z under _SMALL_CHANGE."""
    return z + z * z * (1 / 2 + z / 6)


def drift_changes(numbers: FreeExponents, drift: Drift) -> list[Array]:
    """Each column's relative change in a drift step; 1 where it is not small."""
    changes = []
    for i, x in enumerate(drift.start):
        z = (drift.growth[i] + drift.growth_end[i]) * (drift.h / 2)
        change = _expm1(z)
        if drift.inflow[i] is not None:
            first = numbers.ratio(drift.inflow[i], x)
            last = numbers.ratio(drift.inflow_end[i], x)
            change += (drift.h / 2) * (1 - z * z / 12) * (first * (1 + change) + last)
        changes.append(jnp.where(abs(z) < _SMALL_CHANGE, change, 1))
    return changes


def kick_changes(kicks: Sequence[Kick], h: Array) -> list[Array]:
    """Each column's relative change in a noise step, as by the compensator of rare jumps."""
    changes = []
    for kick in kicks:
        z = jnp.zeros(()) if kick.log is None else kick.log
        if kick.loss is not None:
            z -= kick.loss * h
        is_small = abs(z) < _SMALL_CHANGE
        if kick.factor is not None:
            is_small &= kick.factor == 1
        changes.append(jnp.where(is_small, _expm1(z), 1))
    return changes


def compensated(
    numbers: FreeExponents,
    before: Densities,
    after: Densities,
    changes: Sequence[Array],
    residuals: Sequence[Array],
) -> tuple[Densities, list[Array]]:
    """Take the small changes of a step again, with their residuals.

    Args:
        numbers: The arithmetic of the densities.
        before, after: The state around the plain step.
        changes: Each column's relative change in that step, as it is before rounding.
        residuals: Each column's residual before the step.

    Returns:
        The state and the residuals after the step.
    """
    state, left_over = [], []
    for i, (x, plain) in enumerate(zip(before, after, strict=True)):
        is_small = (abs(changes[i]) < _SMALL_CHANGE) & ~numbers.is_zero(i, x)
        wanted = jnp.where(is_small, changes[i] + residuals[i], 0)
        new = numbers.plus(x, numbers.times(x, wanted))
        # The difference of two floats that are so close is exact.
        taken = numbers.ratio(numbers.plus(new, numbers.times(x, -1.0)), x)
        state.append(jax.tree.map(partial(jnp.where, is_small), numbers.tidy(new), plain))
        left_over.append(lax.stop_gradient(jnp.where(is_small, wanted - taken, 0)))
    return state, left_over
