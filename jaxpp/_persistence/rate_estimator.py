"""The one estimator of an invasion rate: from a path's course to its rate, and on to the errors.

Single calls, sweeps and traces all use these functions, in NumPy or in JAX.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._estimators import control_variates
from .._estimators.cases import PathSummary
from .._estimators.error_budget import ErrorBudget, horizon_bias
from .._execution.run import Numbers


def path_rates(
    seen: PathSummary, weights: Numbers | None, xp: ModuleType = np
) -> tuple[Numbers, Numbers]:
    """Each path's rate, and each segment's part of it, less any control variates."""
    window = seen.segment_means.time.sum(axis=1, keepdims=True)
    parts = seen.segment_means.growth / window
    if weights is None:
        return seen.rate, parts
    noise = control_variates.corrections(seen.segment_means, weights, xp)[..., 0] / window
    return seen.rate - noise.sum(axis=1), parts - noise


def distances_from_chord(parts: Numbers, time: Numbers, xp: ModuleType = np) -> Numbers:
    """How far each path's sum of parts lies from a straight line, at the end of each segment."""
    share = time / time.sum(axis=-1, keepdims=True)
    return xp.cumsum(parts - parts.sum(axis=-1, keepdims=True) * share, axis=-1)


def at_whole_periods(time: Numbers, period: float, xp: ModuleType = np) -> Numbers:
    """For each segment, whether it ends after whole periods. Elsewhere a season causes strays."""
    cycles = xp.cumsum(time) / period if period else 0 * time
    return abs(cycles - xp.round(cycles)) < 1e-3 + 1e-6 * cycles


class Residents(NamedTuple):
    """What pilots have found out about the residents against which a rate is measured."""

    settled: Numbers  # whether they have reached their stationary law
    # If they have not, these two span all that the invader's rate may yet become.
    lowest_rate: Numbers
    highest_rate: Numbers


def rate_budget(
    rate: Numbers,
    sampling: ErrorBudget,
    stray: Numbers,
    residents: Residents,
    *,
    rounding: float,
    controlled: Numbers,
    xp: ModuleType = np,
) -> ErrorBudget:
    """Gather all the errors of an invasion rate but the step's bias, which takes further runs.

    Args:
        rate: The mean rate over the paths.
        sampling: The budget with the sampling error of that mean.
        stray: The largest mean of `strays`, over the segments that end after whole periods.
        residents: Whether they have settled, and what the rate may become if they have not.
        rounding: What the rounding of each step may add to the rate.
        controlled: Whether control variates were subtracted.
        xp: The array library.
    """
    # Control variates can remove so much noise that the spread of the paths is under the rounding.
    budget = sampling._replace(se=xp.hypot(sampling.se, rounding * controlled))
    horizon = horizon_bias(stray, budget.small_sample_se(xp), rounding, xp)

    way_to_go = xp.maximum(rate - residents.lowest_rate, residents.highest_rate - rate)
    unsettled = xp.where(residents.settled, 0, xp.fmax(way_to_go - horizon, 0))
    return budget._replace(horizon_bias=horizon, unsettled_bias=unsettled, rounding=rounding)
