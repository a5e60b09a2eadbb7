"""The long-run density of one or two states, refined until each bin's error is small."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._estimators.cases import SEGMENTS, Case, CaseJob
from .._estimators.end_states import classify_ends
from .._estimators.error_budget import ErrorBudget, sampling_budget, unseen_event_se
from .._estimators.goal import Goal
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.refinement import Setting, next_setting
from .._estimators.step_choice import StepChoice, epsilon, rescaled
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings, run_together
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
from .average_estimator import window_points

_AT_A_TIME = 8 * PATHS_PER_GROUP  # paths, which bounds the memory of their saved points
_MOST_PATHS = 2048
_TAIL = 0.001  # the fraction of the pilot's points that the bins leave out on each side
_HIGHEST_LOG = 700.0  # of a float64
_ROUNDINGS_IN_A_BIN = 1000  # at the least, or rounding would move a visible part of its points

# These four are ranges of a log density, and so hold in any units. A law narrower than the first
# may be a mere remnant of the start, which the checks of settling cannot resolve.
_NARROW = 0.01
_AT_REST = 1e-10  # float64 cannot fill bins within less
_RANGE_AT_REST = 0.02  # of the bins about a state at rest
_OFF_CENTRE = 3e-4  # keeps such a state off the edge between the two middle bins
_MOST_LENGTHENINGS = 4  # of the pilot's burn-in, while a narrow law still contracts


class Bins(NamedTuple):
    """The even bins of a histogram over one or two states, or over their logarithms."""

    places: Sequence[int]  # of the states
    along: int  # how many there are along each
    log: bool
    limits: np.ndarray | None  # (states, 2); by default from a pilot

    def coordinates(self, logs: np.ndarray) -> np.ndarray:
        """Turn log densities into the histogram's coordinates."""
        return logs if self.log else np.exp(np.minimum(logs, _HIGHEST_LOG))

    def are_too_fine_for(self, times: TimeSettings) -> bool:
        """Whether the floats of this clock's program place a log density too roughly."""
        assert self.limits is not None
        widths = np.diff(self.limits)[:, 0] / self.along
        farthest = abs(self.limits).max(axis=1)
        log_widths = widths if self.log else widths / farthest
        log_sizes = farthest if self.log else abs(np.log(farthest))
        rounding = epsilon(times) * np.maximum(log_sizes, 1)
        return bool(np.any(log_widths < _ROUNDINGS_IN_A_BIN * rounding))

    def shares(self, logs: np.ndarray) -> np.ndarray:
        """Count the points of each half of each path in each bin, as fractions of that half.

        `logs` are all the log densities, (states, paths, points). The result is (paths, 2, bins).
        """
        assert self.limits is not None
        _, paths, points = logs.shape
        low, high = self.limits.T[..., None, None]
        coordinates = self.coordinates(logs[list(self.places)])
        places = np.floor((coordinates - low) / (high - low) * self.along)
        inside = ((places >= 0) & (places < self.along)).all(axis=0)

        path, half = np.broadcast_arrays(np.arange(paths)[:, None], np.arange(points) * 2 // points)
        shape = (paths, 2, *[self.along] * len(places))
        cells = np.ravel_multi_index([x[inside].astype(int) for x in (path, half, *places)], shape)
        counts = np.bincount(cells, minlength=math.prod(shape))
        return counts.reshape(paths, 2, -1) / (points / 2)


class Histogram(NamedTuple):
    """The chance of each bin, flat, and then that of lying outside them all."""

    outcome: str
    bins: Bins
    times: TimeSettings
    paths: int = 0
    chance: np.ndarray | None = None
    se: np.ndarray | None = None
    error: np.ndarray | None = None


def _in_float64(times: TimeSettings) -> TimeSettings:
    return times._replace(use_float64=jnp.result_type(float) != "f8")


def _through_all_phases(step_choice: StepChoice, times: TimeSettings) -> TimeSettings:
    """Lengthen the burn-in while the saved points would fall at only a few phases of a season."""
    while step_choice.timescales.period and math.gcd(times.save_every, times.window_steps) > 1:
        times = times._replace(burn_steps=times.burn_steps + 8 * BLOCK)
    chosen = step_choice.with_numerics(times)
    return chosen._replace(use_float64=chosen.use_float64 or times.use_float64)


def _usual_range(logs: np.ndarray) -> np.ndarray:
    """Return the (low, high) of each state that hold nearly all of its (paths, points)."""
    return np.quantile(logs, [_TAIL, 1 - _TAIL], axis=(1, 2)).T


def _fit_limits(
    step_choice: StepChoice, case: Case, bins: Bins, times: TimeSettings
) -> AdaptiveAlgorithm[tuple[Bins, TimeSettings]]:
    """Choose the bins' limits from a pilot, and a clock on which the start has been forgotten."""
    lengthenings = 0
    while True:
        time_grid = _through_all_phases(step_choice, times)
        seen = yield from step_choice.simulate(
            case.request(time_grid, 2 * PATHS_PER_GROUP, FIRST_PILOT_PATH)
        )
        logs = np.nan_to_num(window_points(seen, time_grid))[list(bins.places)]
        limits = _usual_range(logs)
        width = np.diff(limits)[:, 0]
        is_narrow = width < _NARROW
        if is_narrow.any() and epsilon(time_grid) > epsilon(_in_float64(time_grid)):
            times = _in_float64(times)
            continue

        late_width = np.diff(_usual_range(logs[..., logs.shape[2] // 2 :]))[:, 0]
        is_at_rest = late_width < _AT_REST
        is_contracting = is_narrow & ~is_at_rest & (late_width < 0.7 * width)
        longer = times._replace(
            burn_steps=times.burn_steps + (times.window_steps << lengthenings) // BLOCK * BLOCK
        )
        may_lengthen = lengthenings < _MOST_LENGTHENINGS and step_choice.goal.affords(
            longer.steps * _AT_A_TIME
        )
        if not (is_contracting.any() and may_lengthen):
            break
        times = longer
        lengthenings += 1

    about_rest = limits.mean(axis=1, keepdims=True) + _RANGE_AT_REST * np.array([-0.5, 0.5])
    is_point = (is_narrow & is_at_rest) | is_contracting
    limits = np.where(is_point[:, None], about_rest + _OFF_CENTRE, limits)
    return bins._replace(limits=bins.coordinates(limits)), times


def _shares(
    community: LongRunCommunity, bins: Bins, setting: Setting
) -> AdaptiveAlgorithm[np.ndarray | str]:
    """Run the paths for `Bins.shares`, with those outside as a last bin; or say why not."""
    step_choice = community.step_choice
    case = community.settled.case
    times = _through_all_phases(step_choice, setting.times)
    pieces = []
    for first in range(0, setting.paths, _AT_A_TIME):
        paths = min(_AT_A_TIME, setting.paths - first)
        seen = yield from step_choice.simulate(case.request(times, paths, first))
        if seen.status.any():
            return FAILED
        ends = classify_ends(case, seen)
        strayed = (ends.lost | ends.escaped)[:, case.is_resident].any()
        if strayed and not (yield from community.dips_recover()):
            return UNSETTLED
        pieces.append(bins.shares(window_points(seen, times)).astype("f4"))
    shares = np.concatenate(pieces)
    outside = np.maximum(1 - shares.sum(axis=2, keepdims=True), 0)
    return np.concatenate([shares, outside], axis=2)


def _beyond_noise(differences: np.ndarray) -> np.ndarray:
    """For each bin, the part of a mean difference that its noise cannot explain."""
    noise = sampling_budget(differences).sampling_error()
    return np.maximum(abs(differences.mean(axis=0)) - noise, 0)


def _errors(shares: np.ndarray, coarse: np.ndarray | str, is_noisy: bool) -> ErrorBudget:
    """Return each bin's errors, from the paths' `_shares` and those of a run at twice the step."""
    by_path = shares.mean(axis=1, dtype=float)
    errors = sampling_budget(by_path)

    if is_noisy:
        # An empty bin is not known to have the chance 0. The fullest bin's noise tells how many
        # independent points the paths are worth, and there is one in each segment at the least.
        chance = by_path.mean(axis=0)
        fullest = chance.argmax()
        requests = len(shares) * SEGMENTS
        if errors.se[fullest] > 0:
            requests = max(
                requests, chance[fullest] * (1 - chance[fullest]) / errors.se[fullest] ** 2
            )
        errors = errors._replace(se=np.maximum(errors.se, unseen_event_se(requests) / 2))
        errors = errors._replace(se=np.where(chance == 0, unseen_event_se(requests), errors.se))

    # The whole difference from a run with twice the step bounds a bias of order 1 or more.
    step_bias = np.inf if isinstance(coarse, str) else _beyond_noise((shares - coarse).mean(axis=1))
    horizon_bias = _beyond_noise((shares[:, 0] - shares[:, 1]) / 2)
    return errors._replace(step_bias=step_bias, horizon_bias=horizon_bias)


def stationary(
    goal: Goal, whole: Case, bins: Bins, rtol: float, has_start: bool
) -> AdaptiveAlgorithm[Histogram]:
    """Refine a histogram until each bin's error is within `rtol` of the fullest one's chance."""
    job = CaseJob(False, points=True)
    community = yield from find_long_run_community(goal, whole, job, has_start)
    outcome = community.outcome_of(bins.places)
    step_choice = community.step_choice
    case = community.settled.case
    times = community.settled.times
    if outcome not in (SETTLED, SETTLED_FROM_U0):
        return Histogram(outcome, bins, times)
    if not case.is_resident[list(bins.places)].all():
        return Histogram(DIES_OUT, bins, times)
    if bins.limits is None:
        bins, times = yield from _fit_limits(step_choice, case, bins, times)
    if bins.are_too_fine_for(times):
        times = _in_float64(times)

    setting = Setting(times, _AT_A_TIME)
    while True:
        coarser = setting._replace(times=rescaled(setting.times, 0.5))
        shares, coarse = yield from run_together(
            _shares(community, bins, x) for x in (setting, coarser)
        )
        if isinstance(shares, str):
            return Histogram(shares, bins, *setting)
        chance = shares.mean(axis=(0, 1), dtype=float)
        errors = _errors(shares, coarse, step_choice.is_noisy)
        total = errors.total()
        histogram = Histogram(outcome, bins, *setting, chance, errors.small_sample_se(), total)

        target = rtol * chance[:-1].max()
        worst = int(total[:-1].argmax())
        if total[worst] <= target or not target:
            return histogram
        better = next_setting(goal, setting, errors.entry((worst,)), target, _MOST_PATHS)
        if not better or not goal.affords(2 * better.work):
            return histogram
        setting = better
