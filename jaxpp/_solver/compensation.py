"""Keep the changes of a slowly changing state, which float32 would round away.

A step that changes a density by 1e-7 of itself is rounded to no change, or to a whole last digit,
and every step is rounded the same way. So, as in Kahan's summation, each column has a residual: the
part of its changes that the float has not yet taken up, which is offered again in the next step.
The residual is relative to the density, and so stays valid when noise or a renormalisation scales
the density.

In exact arithmetic the residual and its derivative are both 0. In float32, the derivative that
forward mode finds for it is the rounding error of the density's derivative, which is thus carried
on in the same way. Reverse mode has no such property; see forward_mode.py.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from .._terms.term import Kick
from .arithmetic import Densities, DensityArithmetic
from .schemes import Drift

# Rounding costs a larger relative change under 1e-5 of itself, so the plain step serves for it.
_SMALL_CHANGE = 2.0**-7
_NOT_SMALL = 1  # stands for any relative change that is to be left to the plain step


def _expm1(z: Array) -> Array:
    """Return exp(z) − 1 by Taylor's series, to float32's precision if |z| < _SMALL_CHANGE."""
    return z + z * z * (1 / 2 + z / 6)


def drift_changes(arithmetic: DensityArithmetic, drift: Drift) -> list[Array]:
    """Return each column's relative change u′/u − 1 in a step of drift, where that is small.

    This is the corrector of `drift_step`, u′ = exp(z) (u + c f(u)) + c f(v), expanded in z so that
    no 1 is added and taken away again.
    """
    changes = []
    for i, density in enumerate(drift.start):
        z = (drift.growth[i] + drift.predicted_growth[i]) * (drift.h / 2)
        change = _expm1(z)
        if drift.inflow[i] is not None:
            first_inflow = arithmetic.ratio(drift.inflow[i], density)
            last_inflow = arithmetic.ratio(drift.predicted_inflow[i], density)
            c = (drift.h / 2) * (1 - z * z / 12)
            change += c * (first_inflow * (1 + change) + last_inflow)
        changes.append(jnp.where(abs(z) < _SMALL_CHANGE, change, _NOT_SMALL))
    return changes


def kick_changes(kicks: Sequence[Kick], h: Array) -> list[Array]:
    """Return each column's relative change in a step of noise, where that is small.

    It is small in step after step if, for example, the only noise is that of rare jumps: between
    them their compensator acts alone.
    """
    changes = []
    for kick in kicks:
        z = jnp.zeros(()) if kick.log is None else kick.log
        if kick.loss is not None:
            z -= kick.loss * h
        is_small = abs(z) < _SMALL_CHANGE
        if kick.factor is not None:
            is_small &= kick.factor == 1
        changes.append(jnp.where(is_small, _expm1(z), _NOT_SMALL))
    return changes


def compensated(
    arithmetic: DensityArithmetic,
    before: Densities,
    after: Densities,
    changes: Sequence[Array],
    residuals: Sequence[Array],
) -> tuple[Densities, list[Array]]:
    """Apply the small changes of a step again, this time with their residuals.

    Args:
        arithmetic: The arithmetic of the densities.
        before: The densities before the step.
        after: The densities after the plain step.
        changes: Each column's relative change in that step, as it is before rounding.
        residuals: Each column's residual before the step.

    Returns:
        The densities and the residuals after the step.
    """
    densities = []
    new_residuals = []
    for i, (start, plain_end) in enumerate(zip(before, after, strict=True)):
        is_small = (abs(changes[i]) < _SMALL_CHANGE) & ~arithmetic.is_zero(i, start)
        wanted_change = jnp.where(is_small, changes[i] + residuals[i], 0)
        end = arithmetic.plus(start, arithmetic.times(start, wanted_change))

        # The difference of two floats that are so close has no rounding error.
        difference = arithmetic.plus(end, arithmetic.times(start, -1.0))
        residual = wanted_change - arithmetic.ratio(difference, start)

        choose = partial(jnp.where, is_small)
        densities.append(jax.tree.map(choose, arithmetic.tidy(end), plain_end))
        new_residuals.append(jnp.where(is_small, residual, 0))
    return densities, new_residuals
