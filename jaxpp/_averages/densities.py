"""The stationary density of one or two states, as a histogram that is refined to a tolerance.

A bin's chance is the fraction of their time that stationary paths spend in it. Its standard error
comes from the spread between the paths. A run with twice the time step bounds the step's bias, and
the difference between the two halves of the window bounds the bias of the finite horizon.
"""

import math
from typing import NamedTuple

import numpy as np

from .._estimators.cases import SEGMENTS, Case, CaseJob
from .._estimators.end_states import classify_ends
from .._estimators.error_budget import ErrorBudget, sampling_budget, unseen_event_se
from .._estimators.goal import Goal
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.refinement import Setting, next_setting
from .._estimators.step_choice import StepChoice, epsilon, in_float64, rescaled
from .._execution.adaptive import (
    PATHS_PER_GROUP,
    AdaptiveAlgorithm,
    TimeSettings,
    in_phase,
    run_together,
)
from .._persistence.fates import DIES_OUT
from .._persistence.long_run_community import (
    FAILED,
    SETTLED,
    SETTLED_FROM_U0,
    UNSETTLED,
    LongRunCommunity,
    find_long_run_community,
)
from .._random.keys import BLOCK
from .bins import Bins
from .saved_points import window_points

# So many paths are run at a time, which bounds the memory of their saved points.
_PATHS_AT_A_TIME = 8 * PATHS_PER_GROUP
_PILOT_PATHS = 2 * PATHS_PER_GROUP
# Beyond so many paths, the window is lengthened instead.
_MOST_PATHS = 2048
# By default the bins leave out this fraction of the pilot's points on each side.
_TAIL = 0.001
# The steps by which the burn-in grows while the saved points keep to a few phases of a season.
_PHASE_SEARCH_STEPS = 8 * BLOCK

# The next four are ranges of a log density, and so hold in any units.
# A law narrower than this may be a remnant of the start, too small for the tests of stationarity.
_NARROW = 0.01
# A law narrower than this is a state at rest, since float64 could not fill bins within it.
_AT_REST = 1e-10
# The bins about a state at rest span this range.
_RANGE_AT_REST = 0.02
# They are moved by this much, to keep the state off the edge between the two middle bins.
_OFF_CENTRE = 3e-4

# A narrow law still contracts if the window's second half spans under this fraction of the whole.
_CONTRACTION = 0.7
# While it does, the pilot's burn-in is lengthened, so many times at most.
_MOST_LENGTHENINGS = 4


class Histogram(NamedTuple):
    """A stationary law in bins. The arrays are None if the outcome gives no law.

    Attributes:
        outcome: "settled", or another outcome of a long-run average.
        bins: The bins.
        times: The step, burn-in and window of the last run.
        paths: Its number of paths.
        chance: The chance of each bin, flattened, and last that of lying outside them all.
        se: The standard errors of those chances.
        error: 95% bounds on their errors, with the biases.
    """

    outcome: str
    bins: Bins
    times: TimeSettings
    paths: int = 0
    chance: np.ndarray | None = None
    se: np.ndarray | None = None
    error: np.ndarray | None = None


def _through_all_phases(step_choice: StepChoice, times: TimeSettings) -> TimeSettings:
    """Adjust the times so that the saved points fall at all phases of a season.

    The window spans whole periods, so they do if the steps between saves are coprime to the
    window's. The saves are spread over the whole run, so a longer burn-in changes their spacing.
    """
    while step_choice.timescales.period and math.gcd(times.save_every, times.window_steps) > 1:
        times = times._replace(burn_steps=times.burn_steps + _PHASE_SEARCH_STEPS)
    chosen = step_choice.with_numerics(times)
    return chosen._replace(use_float64=chosen.use_float64 or times.use_float64)


def _usual_range(log_densities: np.ndarray) -> np.ndarray:
    """Return the ranges, (states, 2), that hold nearly all of (states, paths, points)."""
    return np.quantile(log_densities, [_TAIL, 1 - _TAIL], axis=(1, 2)).T


def _choose_limits(
    step_choice: StepChoice, case: Case, bins: Bins, times: TimeSettings
) -> AdaptiveAlgorithm[tuple[Bins, TimeSettings]]:
    """Choose the bins' limits from a pilot, and times by which the start has been forgotten."""
    lengthenings = 0
    while True:
        pilot_times = _through_all_phases(step_choice, times)
        request = case.request(pilot_times, _PILOT_PATHS, FIRST_PILOT_PATH)
        pilot = yield from step_choice.simulate(request)
        points = np.nan_to_num(window_points(pilot, pilot_times))[list(bins.states)]
        limits = _usual_range(points)
        width = np.diff(limits)[:, 0]
        is_narrow = width < _NARROW
        if is_narrow.any() and epsilon(pilot_times) > epsilon(in_float64(pilot_times)):
            times = in_float64(times)
            continue

        second_half = points[..., points.shape[2] // 2 :]
        late_width = np.diff(_usual_range(second_half))[:, 0]
        is_at_rest = late_width < _AT_REST
        is_contracting = is_narrow & ~is_at_rest & (late_width < _CONTRACTION * width)

        extra_steps = times.window_steps * 2**lengthenings // BLOCK * BLOCK
        longer = times._replace(burn_steps=times.burn_steps + extra_steps)
        work = longer.steps * _PATHS_AT_A_TIME
        may_lengthen = lengthenings < _MOST_LENGTHENINGS and step_choice.goal.affords(work)
        if not (is_contracting.any() and may_lengthen):
            break
        times = longer
        lengthenings += 1

    # A law that is a point, or is still contracting towards one, gets bins about that point.
    about_rest = limits.mean(axis=1, keepdims=True) + _RANGE_AT_REST * np.array([-0.5, 0.5])
    is_point = (is_narrow & is_at_rest) | is_contracting
    limits = np.where(is_point[:, None], about_rest + _OFF_CENTRE, limits)
    return bins._replace(limits=bins.coordinates(limits)), times


def _time_fractions(
    community: LongRunCommunity, bins: Bins, setting: Setting
) -> AdaptiveAlgorithm[np.ndarray | str]:
    """Run paths, and find the fraction of time that each half of each spends in each bin.

    Returns:
        The fractions, (paths, 2, bins + 1), of which the last is the time outside all bins. Or the
        outcome that says why there are none.
    """
    step_choice = community.step_choice
    case = community.pilots.case
    times = _through_all_phases(step_choice, setting.times)
    pieces = []
    for first in range(0, setting.paths, _PATHS_AT_A_TIME):
        paths = min(_PATHS_AT_A_TIME, setting.paths - first)
        summary = yield from step_choice.simulate(case.request(times, paths, first))
        if summary.status.any():
            return FAILED
        ends = classify_ends(case, summary)
        if (ends.lost | ends.escaped)[:, case.is_resident].any():
            dips_recover = yield from community.dips_recover()
            if not dips_recover:
                return UNSETTLED
        pieces.append(bins.time_fractions(window_points(summary, times)).astype(np.float32))
    inside = np.concatenate(pieces)
    outside = np.maximum(1 - inside.sum(axis=2, keepdims=True), 0)
    return np.concatenate([inside, outside], axis=2)


def _beyond_noise(differences: np.ndarray) -> np.ndarray:
    """Return the part of the mean of differences, (paths, bins), that noise cannot explain."""
    noise = sampling_budget(differences).sampling_error()
    return np.maximum(abs(differences.mean(axis=0)) - noise, 0)


def _with_rare_visits(se: np.ndarray, by_path: np.ndarray) -> np.ndarray:
    """Widen the standard errors of bins that paths have seldom or never visited.

    An empty bin is not known to have the chance 0. The fullest bin's noise tells how many
    independent points the paths are worth, and there is one in each time segment at the least.
    """
    chance = by_path.mean(axis=0)
    fullest = chance.argmax()
    independent_points = len(by_path) * SEGMENTS
    if se[fullest] > 0:
        binomial_variance = chance[fullest] * (1 - chance[fullest])
        independent_points = max(independent_points, binomial_variance / se[fullest] ** 2)
    of_empty_bin = unseen_event_se(independent_points)
    return np.where(chance == 0, of_empty_bin, np.maximum(se, of_empty_bin / 2))


def _errors(fractions: np.ndarray, coarse: np.ndarray | str, is_noisy: bool) -> ErrorBudget:
    """Return each bin's errors, from `_time_fractions` at the step and at twice the step."""
    by_path = fractions.mean(axis=1, dtype=float)
    errors = sampling_budget(by_path)
    if is_noisy:
        errors = errors._replace(se=_with_rare_visits(errors.se, by_path))

    # The whole difference from a run with twice the step bounds a bias of order 1 or more.
    if isinstance(coarse, str):
        errors = errors._replace(step_bias=np.inf)
    else:
        errors = errors._replace(step_bias=_beyond_noise((fractions - coarse).mean(axis=1)))
    # Each half of the window differs from the whole by half of the difference between the two.
    return errors._replace(horizon_bias=_beyond_noise((fractions[:, 0] - fractions[:, 1]) / 2))


@in_phase("measuring the density")
def stationary_histogram(
    goal: Goal, case: Case, bins: Bins, rtol: float, has_start: bool
) -> AdaptiveAlgorithm[Histogram]:
    """Refine a histogram until each bin's error is within `rtol` of the fullest bin's chance.

    Args:
        goal: The settings that may be chosen, and the budget.
        case: The model, with every state present.
        bins: The bins. If they have no limits, a pilot chooses those.
        rtol: The relative error to reach.
        has_start: Whether the user gave a start. A law that depends on it is then answered too.
    """
    job = CaseJob(controls=False, points=True)
    community = yield from find_long_run_community(goal, case, job, has_start)
    outcome = community.outcome_of(bins.states)
    step_choice = community.step_choice
    case = community.pilots.case
    times = community.pilots.times
    if outcome not in (SETTLED, SETTLED_FROM_U0):
        return Histogram(outcome, bins, times)
    if not case.is_resident[list(bins.states)].all():
        return Histogram(DIES_OUT, bins, times)
    if bins.limits is None:
        bins, times = yield from _choose_limits(step_choice, case, bins, times)
    if bins.are_too_fine_for(epsilon(times)):
        times = in_float64(times)

    setting = Setting(times, _PATHS_AT_A_TIME)
    while True:
        coarser = setting._replace(times=rescaled(setting.times, 0.5))
        fractions, coarse = yield from run_together(
            [_time_fractions(community, bins, setting), _time_fractions(community, bins, coarser)]
        )
        if isinstance(fractions, str):
            return Histogram(fractions, bins, setting.times, setting.paths)
        chance = fractions.mean(axis=(0, 1), dtype=float)
        errors = _errors(fractions, coarse, step_choice.is_noisy)
        error = errors.total()
        histogram = Histogram(
            outcome=outcome,
            bins=bins,
            times=setting.times,
            paths=setting.paths,
            chance=chance,
            se=errors.small_sample_se(),
            error=error,
        )

        # The last entry is the chance outside the bins, which has no target.
        target = rtol * chance[:-1].max()
        worst = int(error[:-1].argmax())
        if error[worst] <= target or not target:
            return histogram
        better = next_setting(goal, setting, errors.entry((worst,)), target, _MOST_PATHS)
        # The run with twice the step adds to the work, and we allow as much again for it.
        if not better or not goal.affords(2 * better.work):
            return histogram
        setting = better
