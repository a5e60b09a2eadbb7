"""The growth of several species that are rare together, where their rates depend on their ratio.

Under a ratio-dependent response the rates per head have no limit as prey and predator both vanish.
Their total still has a growth rate, which may depend on the ratio at which they start. So they are
held rare as one invader, within which the ratio moves freely, from ratios far apart.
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

# Each species starts up to this many e-folds from its share of the total at the model's own scales.
_SPREAD = 8.0
# The standard errors that make a path's sign sure. They come from few segments, and paths are many.
_SURE = 5.0
# The runs that are tried while the sign is in doubt, as multiples of the shortest that will do.
_STRETCHES = (1, 4, 16)


def _starts(case: Case, groups: Groups) -> np.ndarray:
    """A Latin hypercube of the rare species' log shares, (paths, states); 0 for the residents."""
    evenly = np.tile(np.linspace(-_SPREAD, _SPREAD, PATHS_PER_GROUP), (len(groups), 1))
    by_species = np.random.default_rng(0).permuted(evenly, axis=1).T
    membership = np.array([groups.mask([species]) for species in range(len(groups))])
    logs = np.where(case.is_invader, case.scale + by_species @ membership, -np.inf)
    return np.where(case.is_invader, logs - logs.max(axis=1, keepdims=True), 0)


def _bounds(rates: np.ndarray) -> tuple[float, float]:
    """Bound the lowest long-run rate of any path, from its rates in segments, (paths, segments)."""
    means = rates.mean(axis=1)
    margins = _SURE * rates.std(axis=1, ddof=1) / math.sqrt(rates.shape[1])
    declining = means + margins < 0
    # One path may be sure by chance, but two point to ratios from which the species all decline.
    if declining.sum() >= 2:
        means = means[declining]
    margin = _SURE * means.std(ddof=1) / math.sqrt(len(means))
    if declining.sum() >= 2:
        return float(means.mean() - margin), float(min(means.mean() + margin, means.max()))
    return float(means.mean() - margin), float(means.mean() + margin)


def joint_rate(goal: Goal, case: Case) -> AdaptiveAlgorithm[tuple[float, float]]:
    """Bound the growth rate of the total of the states that the case holds rare.

    If that depends on their ratio at the start, the bounds are those of the ratios that do worst.
    They are infinite if paths fail, or if the residents do not settle.
    """
    unknown = (-math.inf, math.inf)
    step_choice = StepChoice(goal, case)
    first_stretch = step_choice.least_horizon_multiple
    if case.is_resident.any():
        residents = case._replace(is_invader=np.zeros_like(case.is_invader))
        settled = yield from run_pilots(StepChoice(goal, residents), residents, removes_lost=False)
        if not settled.is_stationary:
            return unknown
        wait = (
            settled.times.h
            * settled.times.steps
            / (step_choice.first_times.h * step_choice.first_times.steps)
        )
        first_stretch = max(first_stretch, 2.0 ** math.floor(math.log2(max(wait, 1))))

    case = case._replace(offsets=_starts(case, goal.groups))
    low, high = unknown
    for multiple in _STRETCHES:
        horizon_multiple = multiple * first_stretch
        if low > 0 or high < 0 or not step_choice.affords(horizon_multiple):
            break
        seen = yield from step_choice.simulate(
            case.request(
                step_choice.pilot_times(horizon_multiple),
                PATHS_PER_GROUP,
                FIRST_PILOT_PATH,
                spread=True,
            )
        )
        if seen.status.any():
            return unknown
        rates = seen.segment_means.growth / seen.segment_means.time
        low, high = _bounds(rates[:, SEGMENTS // 4 :].astype(float))
    return low, high
