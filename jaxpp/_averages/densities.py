"""The stationary density of one or two states, as a histogram that is refined to a tolerance.

A bin's chance is the fraction of their time that stationary paths spend in it. Its standard error
comes from the spread between the paths. A run with twice the time step bounds the step's bias, and
the difference between the two halves of the window bounds the bias of the finite horizon.

Paths are seen only at their saved points. With seasons, or on a cycle without noise, those could
keep to a few phases, however many paths there were. So each group of paths then has a time step of
its own, which is drawn at random, and the standard error comes from the spread between the groups.
"""

from typing import NamedTuple

import numpy as np

from .._estimators.cases import SEGMENTS, Case, CaseJob
from .._estimators.end_states import classify_ends
from .._estimators.error_budget import ErrorBudget, sampling_budget, unseen_event_se
from .._estimators.goal import Goal
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.refinement import Setting, next_setting
from .._estimators.step_choice import StepChoice, epsilon, in_float64, rescaled, whole_blocks
from .._execution.adaptive import (
    MOST_SAVED_POINTS,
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
from .bins import Bins, Counting
from .saved_points import Window

_FIRST_PATHS = 8 * PATHS_PER_GROUP
_PILOT_PATHS = 2 * PATHS_PER_GROUP
# Beyond so many paths, the window is lengthened instead.
_MOST_PATHS = 2048
# By default the bins leave out this fraction of the pilot's points on each side.
_TAIL = 0.001
# If noise can empty a state, bins that would begin under this fraction of their end begin at 0.
_NEAR_ZERO = 0.1

# A group's own time step is shorter by up to this fraction. A burn-in spans at least 4 periods of a
# season, so the groups' windows then begin at all phases.
_STEP_VARIATION = 1 / 4
# So many such steps are drawn. The one is taken whose saved points fall most evenly over a season.
_CANDIDATE_STEPS = 32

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


def _has_phases(step_choice: StepChoice) -> bool:
    """Tell whether all paths may be at the same point of a cycle at the same time."""
    return step_choice.timescales.period > 0 or not step_choice.is_noisy


def _discrepancies(spacings: np.ndarray, points: int) -> np.ndarray:
    """For each spacing, in periods, measure how unevenly so many points fall over the period.

    The discrepancy is the largest error that any range of phases has in its fraction of the points.
    """
    phases = np.sort(np.outer(spacings, np.arange(points)) % 1, axis=1)
    return np.ptp(phases - np.arange(points) / points, axis=1)


def _group_times(step_choice: StepChoice, times: TimeSettings, first_path: int) -> TimeSettings:
    """Return the times of the group of paths that begins with this one."""
    if _has_phases(step_choice):
        # The burn-in lasts as long as it did, even at the shortest step.
        times = times._replace(burn_steps=whole_blocks(times.burn_steps / (1 - _STEP_VARIATION)))
        random = np.random.default_rng(first_path)
        steps = times.h * (1 - _STEP_VARIATION * random.random(_CANDIDATE_STEPS))
        best = 0
        period = step_choice.timescales.period
        if period:
            spacings = steps * times.save_every / period
            best = int(_discrepancies(spacings, Window.of(times).points // 2).argmin())
        times = times._replace(h=float(steps[best]))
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
        pilot_times = _group_times(step_choice, times, FIRST_PILOT_PATH)
        request = case.request(pilot_times, _PILOT_PATHS, FIRST_PILOT_PATH)
        pilot = yield from step_choice.simulate(request)
        points = np.nan_to_num(Window.of(pilot_times).on_host(pilot.points))[list(bins.states)]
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
        work = longer.steps * _FIRST_PATHS
        may_lengthen = lengthenings < _MOST_LENGTHENINGS and step_choice.goal.affords(work)
        if not (is_contracting.any() and may_lengthen):
            break
        times = longer
        lengthenings += 1

    # A law that is a point, or is still contracting towards one, gets bins about that point.
    about_rest = limits.mean(axis=1, keepdims=True) + _RANGE_AT_REST * np.array([-0.5, 0.5])
    is_point = (is_narrow & is_at_rest) | is_contracting
    limits = np.where(is_point[:, None], about_rest + _OFF_CENTRE, limits)
    limits = bins.coordinates(limits)
    if not bins.log:
        # A state that noise empties may often be near 0. The pilot does not show how near, since
        # its points have had the inflow of half a step, and later runs take shorter steps.
        run = step_choice.run
        low, high = limits.T
        can_be_emptied = run.structure.emptied_by_noise(run.values)[list(bins.states)]
        limits[can_be_emptied & (low < _NEAR_ZERO * high), 0] = 0
    return bins._replace(limits=limits), times


def _time_fractions(
    community: LongRunCommunity, bins: Bins, setting: Setting
) -> AdaptiveAlgorithm[np.ndarray | str]:
    """Run paths, and find the fraction of time that each half of each spends in each bin.

    Returns:
        The fractions, (samples, 2, bins + 1), of which the last is the time outside all bins. Or
        the outcome that says why there are none. A sample is a path, or the mean of a group of
        paths if the groups have time steps of their own.
    """
    step_choice = community.step_choice
    case = community.pilots.case
    requests = []
    for first in range(0, setting.paths, PATHS_PER_GROUP):
        times = _group_times(step_choice, setting.times, first)
        window = Window.of(times)  # It is the same for every group.
        request = case.request(times, PATHS_PER_GROUP, first)
        requests.append(request._replace(reduction=Counting(bins, window)))
    summaries = yield from run_together(map(step_choice.simulate, requests))

    pieces = []
    for summary in summaries:
        if summary.status.any():
            return FAILED
        ends = classify_ends(case, summary)
        if (ends.lost | ends.escaped)[:, case.is_resident].any():
            dips_recover = yield from community.dips_recover()
            if not dips_recover:
                return UNSETTLED
        fractions = summary.points / np.float32(window.points / 2)
        pieces.append(fractions.mean(axis=0)[None] if _has_phases(step_choice) else fractions)
    inside = np.concatenate(pieces)
    outside = np.maximum(1 - inside.sum(axis=2, keepdims=True), 0)
    return np.concatenate([inside, outside], axis=2)


def _beyond_noise(differences: np.ndarray) -> np.ndarray:
    """Return the mean of differences, (samples, bins), less one standard error.

    Taking off more would hide a bias as large as the estimate's own standard error. Taking off
    nothing would add much to the largest of many bins' errors, by chance alone.
    """
    return np.maximum(abs(differences.mean(axis=0)) - sampling_budget(differences).se, 0)


def _with_rare_visits(se: np.ndarray, chance: np.ndarray, least_points: int) -> np.ndarray:
    """Widen the standard errors of bins that paths have seldom or never visited.

    An empty bin is not known to have the chance 0. The fullest bin's noise tells how many
    independent points the paths are worth, and they are worth `least_points` in any case.
    """
    fullest = chance.argmax()
    independent_points: float = least_points
    if se[fullest] > 0:
        binomial_variance = chance[fullest] * (1 - chance[fullest])
        independent_points = max(independent_points, binomial_variance / se[fullest] ** 2)
    of_empty_bin = unseen_event_se(independent_points)
    return np.where(chance == 0, of_empty_bin, np.maximum(se, of_empty_bin / 2))


def _errors(
    fractions: np.ndarray, coarse: np.ndarray | str, setting: Setting, is_noisy: bool
) -> ErrorBudget:
    """Return each bin's errors, from `_time_fractions` at this setting and at twice its step."""
    samples = fractions.mean(axis=1, dtype=float)
    chance = samples.mean(axis=0)
    errors = sampling_budget(samples)
    if is_noisy:
        # Each time segment of each sample is worth one independent point.
        se = _with_rare_visits(errors.se, chance, len(samples) * SEGMENTS)
    else:
        # The groups may all have the same count by chance, though one more was nearly as likely.
        of_one_point = 1 / (len(samples) * Window.of(setting.times).points)
        se = np.maximum(errors.se, np.where((chance > 0) & (chance < 1), of_one_point, 0))
    errors = errors._replace(se=se)

    # The whole difference from a run with twice the step bounds a bias of order 1 or more.
    if isinstance(coarse, str):
        errors = errors._replace(step_bias=np.inf)
    else:
        gaps = (fractions - coarse).mean(axis=1)
        errors = errors._replace(
            step_bias=_beyond_noise(gaps), step_bias_se=sampling_budget(gaps).se
        )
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
    # The step's bias is judged against a run with twice the step, which must itself resolve the
    # model: beyond that, a bin's bias no longer grows. A shorter step also shows what a cycle has
    # outside the limits, if the pilot's step has drawn its turning points inwards.
    times = rescaled(times, 2)
    if bins.are_too_fine_for(epsilon(times)):
        times = in_float64(times)

    setting = Setting(times, _FIRST_PATHS)
    while True:
        coarser = setting._replace(times=rescaled(setting.times, 0.5))
        fractions, coarse = yield from run_together(
            [_time_fractions(community, bins, setting), _time_fractions(community, bins, coarser)]
        )
        if isinstance(fractions, str):
            return Histogram(fractions, bins, setting.times, setting.paths)
        chance = fractions.mean(axis=(0, 1), dtype=float)
        errors = _errors(fractions, coarse, setting, step_choice.is_noisy)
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
        worst_errors = errors.entry((worst,))
        # Without noise only more points help, and a window that is nearly full can get few more.
        is_full = Window.of(setting.times).points > MOST_SAVED_POINTS / 2
        has_most_points = is_full and setting.paths >= _MOST_PATHS
        if has_most_points and not step_choice.is_noisy and worst_errors.sampling_error() > target:
            return histogram
        better = next_setting(goal, setting, worst_errors, target, _MOST_PATHS)
        # The run with twice the step adds to the work, and we allow as much again for it.
        if not better or not goal.affords(2 * better.work):
            return histogram
        setting = better
