"""The one estimator of an invasion rate: from a path's course to its rate, and on to the errors.

Single calls, sweeps and traces all use these functions, in NumPy or in JAX.
"""

from typing import Any

import numpy as np

from .._running.run import Numbers
from . import controls
from .cases import Course


def path_rates(seen: Course, weights: Numbers | None, xp: Any = np) -> tuple[Numbers, Numbers]:
    """Each path's rate, and each segment's part of it, less any control variates."""
    window = seen.tally.time.sum(axis=1, keepdims=True)
    parts = seen.tally.growth / window
    if weights is None:
        return seen.rate, parts
    noise = controls.corrections(seen.tally, weights, xp)[..., 0] / window
    return seen.rate - noise.sum(axis=1), parts - noise


def strays(parts: Numbers, time: Numbers, xp: Any = np) -> Numbers:
    """How far each path's sum of parts lies from a straight line, at the end of each segment."""
    share = time / time.sum(axis=-1, keepdims=True)
    return xp.cumsum(parts - parts.sum(axis=-1, keepdims=True) * share, axis=-1)


def at_whole_periods(time: Numbers, period: float, xp: Any = np) -> Numbers:
    """For each segment, whether it ends after whole periods. Elsewhere a season causes strays."""
    cycles = xp.cumsum(time) / period if period else 0 * time
    return abs(cycles - xp.round(cycles)) < 1e-3 + 1e-6 * cycles


def horizon_bias(stray: Numbers, se: Numbers, rounding: Numbers, xp: Any = np) -> Numbers:
    """Bound it by the largest mean stray, beyond what noise and rounding explain."""
    return xp.maximum(2 * abs(stray) - 1.5 * se - rounding, 0)


def doubt(
    value: Numbers, horizon: Numbers, reached: Numbers, low: Numbers, high: Numbers, xp: Any = np
) -> Numbers:
    """The horizon's bias; or, if the residents have not settled, how far the rate may yet move."""
    return xp.where(reached, horizon, xp.fmax(horizon, xp.maximum(value - low, high - value)))


def widened(se: Numbers, doubt: Numbers, reached: Numbers, xp: Any = np) -> Numbers:
    """The sampling error, unless the rate is seen to be on its way somewhere else."""
    return xp.hypot(se, xp.where(reached & (doubt <= 4 * se), 0, doubt))
