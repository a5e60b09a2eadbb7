"""The growth of several species that are rare together, where their rates depend on their ratio.

Under a ratio-dependent response, such as x / (x + y), the rates per head have no limit as prey and
predator both vanish. Each may be able to invade alone, and yet the two may decline together. Their
total still has a growth rate, which may depend on the ratio at which they start. So we hold them
rare as one invader, within which the ratio moves freely, and start paths from ratios far apart.
"""

import math

import numpy as np

from .._estimators.cases import SEGMENTS, Case
from .._estimators.goal import Goal
from .._estimators.groups import Groups
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.stationarity import run_pilots
from .._estimators.step_choice import StepChoice
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm
from .coexistence import ANY_RATE, Interval

# Each species starts with up to e to this power times more, or less, than its typical fraction.
_LOG_SPREAD = 8.0
# The standard errors that make a path's sign sure. They rest on few segments, and paths are many.
_SURE_SIGN = 5.0
# One path may be sure to decline by a fluke, but two point to ratios from which all species do.
_FEWEST_DECLINING = 2
# The runs that are tried while the sign is in doubt, as multiples of the shortest that will do.
_LENGTHENINGS = (1, 4, 16)
# In the first quarter of a run the ratio may still be on its way from where it started.
_LATE = slice(SEGMENTS // 4, None)


def _starting_ratios(case: Case, groups: Groups) -> np.ndarray:
    """Return each path's start, as (paths, states) offsets to the rare states' log densities.

    They form a Latin hypercube over the species. The commonest rare state has the offset 0 on each
    path, so that the total stays rare. The residents have the offset 0 too.
    """
    evenly_spaced = np.linspace(-_LOG_SPREAD, _LOG_SPREAD, PATHS_PER_GROUP)
    in_order = np.tile(evenly_spaced, (len(groups), 1))
    by_species = np.random.default_rng(0).permuted(in_order, axis=1).T
    membership = np.array([groups.mask([species]) for species in range(len(groups))])
    logs = np.where(case.is_invader, case.scale + by_species @ membership, -np.inf)
    return np.where(case.is_invader, logs - logs.max(axis=1, keepdims=True), 0)


def _range_of_worst_rate(segment_rates: np.ndarray) -> Interval:
    """Bound the growth rate of the paths that do worst, from rates of shape (paths, segments)."""
    means = segment_rates.mean(axis=1)
    margins = _SURE_SIGN * segment_rates.std(axis=1, ddof=1) / math.sqrt(segment_rates.shape[1])
    is_declining = means + margins < 0
    some_decline = is_declining.sum() >= _FEWEST_DECLINING
    if some_decline:
        means = means[is_declining]

    margin = _SURE_SIGN * means.std(ddof=1) / math.sqrt(len(means))
    low = means.mean() - margin
    high = means.mean() + margin
    if some_decline:
        # Each of these paths is sure to decline, however much they differ among themselves.
        high = min(high, means.max())
    return Interval(float(low), float(high))


def _shortest_horizon_multiple(
    step_choice: StepChoice, case: Case
) -> AdaptiveAlgorithm[float | None]:
    """Return the multiple of the first run that the residents need to settle; None if none will."""
    least = step_choice.least_horizon_multiple
    if not case.is_resident.any():
        return least

    residents_alone = case._replace(is_invader=np.zeros_like(case.is_invader))
    pilots = yield from run_pilots(
        StepChoice(step_choice.goal, residents_alone), residents_alone, removes_lost=False
    )
    if not pilots.is_stationary:
        return None
    first = step_choice.first_times
    multiple = pilots.times.h * pilots.times.steps / (first.h * first.steps)
    power_of_two = 2.0 ** math.floor(math.log2(max(multiple, 1)))
    return max(least, power_of_two)


def joint_growth_rate(goal: Goal, case: Case) -> AdaptiveAlgorithm[Interval]:
    """Bound the growth rate of the total of the states that the case holds rare.

    If that rate depends on their ratio at the start, the bounds are for the ratios that do worst.
    They are infinite if paths fail, or if the residents do not settle.
    """
    step_choice = StepChoice(goal, case)
    shortest = yield from _shortest_horizon_multiple(step_choice, case)
    if shortest is None:
        return ANY_RATE

    case = case._replace(offsets=_starting_ratios(case, goal.groups))
    interval = ANY_RATE
    for lengthening in _LENGTHENINGS:
        horizon_multiple = lengthening * shortest
        if interval.sign or not step_choice.affords(horizon_multiple):
            break
        times = step_choice.pilot_times(horizon_multiple)
        request = case.request(times, PATHS_PER_GROUP, FIRST_PILOT_PATH, spread=True)
        summary = yield from step_choice.simulate(request)
        if summary.status.any():
            return ANY_RATE
        segment_rates = summary.segment_means.growth / summary.segment_means.time
        interval = _range_of_worst_rate(segment_rates[:, _LATE].astype(float))
    return interval
