"""The one estimator of an invasion rate, and its error budget.

The invasion rate is the Lyapunov exponent λ = lim ln N(t) / t of an invader's total N, while it is
too rare to affect the residents. After a burn-in, each path gives the estimate

    (ln N(t1) − ln N(burn-in) − control variates) / (t1 − burn-in),

and the rate is the mean over the paths. The control variates have mean 0, and only remove noise.

The window after the burn-in is cut into time segments. A segment's *part* is its term in that
quotient, so that a path's parts add up to its rate. If the residents have settled, the running sum
of the parts is a straight line but for noise. A bend in it shows a bias.

Single calls, sweeps and traced calls all use these functions. `xp` is `numpy` or `jax.numpy`.
"""

from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from .._estimators import control_variates
from .._estimators.cases import PathSummary
from .._estimators.error_budget import ErrorBudget, horizon_bias, sampling_budget

AnyArray = np.ndarray | Array
_Array = TypeVar("_Array", bound=AnyArray)

# A time counts as n whole periods if it is within this many periods of that, plus this many for
# each of the n. The second allows for float32 in the sum of the segments' lengths.
_PHASE_TOLERANCE = 1e-3
_PHASE_ROUNDING = 1e-6

_CHANGE_PER_BEND = 4
"""If the rate changes by c between the window's halves, the running sum is c / 4 off its chord."""


class PathRates(NamedTuple):
    """Each path's estimate of the rate, and how it came about."""

    rates: AnyArray  # (paths,)
    parts: AnyArray  # (paths, segments)
    segment_lengths: AnyArray  # (paths, segments), in units of time; the same on every path


class Residents(NamedTuple):
    """What pilot runs have found out about the residents against which a rate is measured."""

    is_stationary: bool | AnyArray  # whether they have reached their stationary law
    # If they have not, these two span all that the invader's rate may yet become.
    lowest_rate: float | AnyArray
    highest_rate: float | AnyArray


def path_rates(summary: PathSummary, weights: AnyArray | None, xp: ModuleType = np) -> PathRates:
    """Estimate the rate on each path, with these weights for the control variates, if any."""
    segments = summary.segment_means
    window = segments.time.sum(axis=1, keepdims=True)
    parts = segments.growth / window
    if weights is None:
        return PathRates(summary.rate, parts, segments.time)
    # The corrections have an axis for the quantities that are estimated, of which we have one.
    noise = control_variates.corrections(segments, weights, xp).squeeze(axis=-1) / window
    return PathRates(summary.rate - noise.sum(axis=1), parts - noise, segments.time)


def distances_from_chord(parts: _Array, lengths: AnyArray, xp: ModuleType = np) -> _Array:
    """Return how far the running sum of the parts is from a straight line, after each segment.

    The segments, and their `lengths` in time, lie along the last axis.
    """
    fraction_of_window = lengths / lengths.sum(axis=-1, keepdims=True)
    return xp.cumsum(parts - parts.sum(axis=-1, keepdims=True) * fraction_of_window, axis=-1)


def change_between_halves(paths: PathRates, xp: ModuleType = np) -> AnyArray:
    """Return each path's rate in the window's second half, less its rate in the first."""
    distances = distances_from_chord(paths.parts, paths.segment_lengths, xp)
    last_of_first_half = distances.shape[1] // 2 - 1
    return -_CHANGE_PER_BEND * distances[:, last_of_first_half]


def bend_from_change(change: np.ndarray) -> np.ndarray:
    """Return the bend at the window's middle that this change between its halves amounts to."""
    return change / _CHANGE_PER_BEND


def _largest_bend(paths: PathRates, period: float, xp: ModuleType) -> AnyArray:
    """Return the largest distance of the mean running sum from its chord.

    A season bends the sum within each period, so only the times after whole periods count.
    """
    distances = distances_from_chord(paths.parts, paths.segment_lengths, xp).mean(axis=0)
    if period:
        cycles = xp.cumsum(paths.segment_lengths[0]) / period
        is_whole = abs(cycles - xp.round(cycles)) < _PHASE_TOLERANCE + _PHASE_ROUNDING * cycles
        distances = xp.where(is_whole, distances, 0)
    return abs(distances).max()


def rate_budget(
    rate: AnyArray,
    sampling: ErrorBudget,
    bend: AnyArray,
    residents: Residents,
    *,
    rounding: float,
    is_controlled: bool | AnyArray,
    xp: ModuleType = np,
) -> ErrorBudget:
    """Gather all the errors of an invasion rate but the step's bias, which takes further runs.

    Args:
        rate: The mean rate over the paths.
        sampling: A budget that holds the sampling error of that mean.
        bend: How far the mean running sum of the parts is from its chord.
        residents: Whether they have settled, and what the rate may become if they have not.
        rounding: What the rounding of each step may add to the rate.
        is_controlled: Whether control variates were subtracted.
        xp: The array library.
    """
    # Control variates can remove so much noise that the spread of the paths is under the rounding.
    se = xp.hypot(sampling.se, xp.where(is_controlled, rounding, 0.0))
    budget = sampling._replace(se=se)
    horizon = horizon_bias(bend, budget.small_sample_se(xp), rounding, xp)

    # The horizon's bias already covers a part of the way that the rate has yet to go.
    way_to_go = xp.maximum(rate - residents.lowest_rate, residents.highest_rate - rate)
    unsettled = xp.where(residents.is_stationary, 0, xp.fmax(way_to_go - horizon, 0))
    return budget._replace(horizon_bias=horizon, unsettled_bias=unsettled, rounding=rounding)


def budget_from_paths(
    paths: PathRates,
    residents: Residents,
    *,
    period: float,
    rounding: float,
    is_controlled: bool | AnyArray,
    xp: ModuleType = np,
) -> ErrorBudget:
    """Return `rate_budget` for the mean over these paths. `period` is a season's, or else 0."""
    return rate_budget(
        paths.rates.mean(),
        sampling_budget(paths.rates, xp),
        _largest_bend(paths, period, xp),
        residents,
        rounding=rounding,
        is_controlled=is_controlled,
        xp=xp,
    )
