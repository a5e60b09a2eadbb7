"""Paths of a community from the user's start, and what they show of each species.

Nobody is held rare here. After a burn-in, each path is cut into equal time segments, of which only
means are kept. They give two series, both of shape (paths, segments, species): the log of a
species' mean density, which says whether it is there at all, and the mean of its log density,
which shows a steady rise or fall.

A species' *floor* is a log density far below its typical one, and its *ceiling* one far above.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._estimators.cases import SEGMENTS, Case, PathSummary
from .._estimators.diagnostics import (
    MAX_RHAT,
    rhat,
    trend,
    with_tie_breaking_noise,
)
from .._estimators.end_states import segment_log_densities
from .._estimators.groups import Groups
from .._estimators.step_choice import USUAL_HORIZON_MULTIPLE, StepChoice
from .._execution.adaptive import AdaptiveAlgorithm, TimeSettings, in_phase
from .._solver.rare_invader import LOG_OF_ZERO

# Each run is this many times as long as the one before, so that the earlier ones add only a third.
_LENGTHENING = 4
# The first quarter of the segments may still hold the approach to an attractor.
_LATE = slice(SEGMENTS // 4, None)
_FIRST_HALF = slice(SEGMENTS // 2)
_SECOND_HALF = slice(SEGMENTS // 2, None)
# A species still holds its level if its log density moves by less than this: a factor of about 55.
_STEADY_RANGE = 4.0
# A log density under this stands for exactly 0. That of a mere dip may be in the minus thousands.
_COUNTS_AS_ZERO = LOG_OF_ZERO / 2
# The standard errors that make a slope's sign sure. Several species are tested after each of
# several runs, so the usual 2 would raise false alarms.
_SURE_SLOPE = 4.0
# A mean of fewer changes than this has no usable standard error.
_FEWEST_CHANGES = 3
# The rate functions are read in NumPy at the ends of at most this many paths, which keeps it cheap.
_MOST_FINAL_STATES = 32


class Slope(NamedTuple):
    """A mean change of a log density in unit time, with its standard error."""

    value: float
    se: float

    @property
    def sign(self) -> int:
        """+1 or -1 where the sign is sure, and else 0."""
        return int(np.sign(self.value)) if abs(self.value) > _SURE_SLOPE * self.se else 0

    @property
    def highest(self) -> float:
        """The most that the true slope may be."""
        return self.value + _SURE_SLOPE * self.se


@dataclass(frozen=True)
class Ensemble:
    """One run of a community. All that is derived from it leaves out the paths that failed.

    Attributes:
        case: Who was there at the start.
        summary: The segment means and the end of every path.
        step_choice: Chooses the step and the length of this community's runs.
        times: The step, the burn-in and the window of this run.
        horizon_multiple: Its duration over that of the study's first run.
        first_path: The number of its first path, which picks the random numbers.
    """

    case: Case
    summary: PathSummary
    step_choice: StepChoice
    times: TimeSettings
    horizon_multiple: float
    first_path: int

    # The run.

    @property
    def paths(self) -> int:
        """The number of paths that did not fail."""
        return len(self.log_means)

    @property
    def duration(self) -> float:
        return float(self.times.h * self.times.steps)

    @property
    def failed_fraction(self) -> float:
        return float(np.mean(self.summary.status != 0))

    @property
    def spans_slow_times(self) -> bool:
        """Whether each segment spans the model's seasons, and the waits for its rare events."""
        return self.horizon_multiple >= self.step_choice.least_horizon_multiple

    def next_horizon_multiple(self, most: float = USUAL_HORIZON_MULTIPLE) -> float | None:
        """Return the horizon multiple for a longer run, or None if that would cost too much.

        No run is more than `most` times as long as the shortest that spans the slow times.
        """
        least = self.step_choice.least_horizon_multiple
        if not self.spans_slow_times and self.step_choice.affords(least):
            return least
        longer = _LENGTHENING * self.horizon_multiple
        if self.step_choice.affords(longer) and longer <= most * least:
            return longer
        return None

    # The series.

    @property
    def _groups(self) -> Groups:
        return self.step_choice.goal.groups

    @cached_property
    def _without_failures(self) -> PathSummary:
        return self.summary.take(self.summary.status == 0)

    @cached_property
    def log_means(self) -> np.ndarray:
        """The log of each species' mean density in each segment, (paths, segments, species)."""
        return self._groups.totals(segment_log_densities(self.case, self._without_failures))

    @cached_property
    def mean_logs(self) -> np.ndarray:
        """The mean of each species' log density in each segment, (paths, segments, species)."""
        return self._groups.totals(self._without_failures.segment_means.level)

    @cached_property
    def floor(self) -> np.ndarray:
        """For each species, the log density under which it may be lost."""
        return self._groups.totals(self.case.floor)

    @cached_property
    def ceiling(self) -> np.ndarray:
        """For each species, the log density above which it may be growing without bound."""
        return self._groups.totals(self.case.ceiling)

    # How the paths end.

    @property
    def is_present(self) -> np.ndarray:
        """Whether each species is above its floor in the last segment, (paths, species)."""
        return self.log_means[:, -1] > self.floor

    @property
    def has_escaped(self) -> np.ndarray:
        """Whether each species is above its ceiling in the last segment, (paths, species)."""
        return self.mean_logs[:, -1] > self.ceiling

    @property
    def was_ever_present(self) -> np.ndarray:
        """For each species, whether any path has had it, from u0 or through an inflow."""
        return np.asarray((self.log_means > _COUNTS_AS_ZERO).any(axis=(0, 1)))

    def final_logs(self, paths: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the last log densities of a few of these paths, (rows, states).

        They are for reading the rates at. So a state under its floor is given as absent, and one
        above its ceiling is given at the ceiling.
        """
        logs = self._without_failures.log_final[paths][:_MOST_FINAL_STATES].astype(float)
        return np.where(logs < self.case.floor, -np.inf, np.minimum(logs, self.case.ceiling))

    # Whether a species holds its level.

    def keeps(self, species: list[int]) -> np.ndarray:
        """For each path, tell whether none of these species has had a deep fall late in the run."""
        late = self.log_means[:, _LATE, species]
        fall_from_peak = np.maximum.accumulate(late, axis=1) - late
        return np.all((late > self.floor[species]) & (fall_from_peak < _STEADY_RANGE), axis=(1, 2))

    def is_steady(self, species: int, segments: slice = _LATE) -> np.ndarray:
        """For each path, tell whether the species stays at one level throughout these segments."""
        series = self.log_means[:, segments, species]
        is_in_range = (series > self.floor[species]) & (series < self.ceiling[species])
        return is_in_range.all(axis=1) & (np.ptp(series, axis=1) < _STEADY_RANGE)

    def was_steady(self, species: int) -> np.ndarray:
        """For each path, tell whether the species stayed at one level in the run's first half."""
        return self.is_steady(species, _FIRST_HALF)

    def has_settled(self, species: int) -> bool:
        """Tell whether the species' log density shows one distribution throughout the run."""
        # Paths on which different species have escaped may each have a distribution of their own.
        # So we look only at the paths with the commonest set of escaped species.
        _, patterns = np.unique(self.has_escaped, axis=0, return_inverse=True)
        patterns = patterns.ravel()
        is_commonest = patterns == np.bincount(patterns).argmax()
        series = self.mean_logs[is_commonest][..., [species]]
        if trend(series).item() != 0:
            return False
        # Without noise all the paths are the same, so there is nothing to compare. A cycle that is
        # out of step with the segments would only fail the test.
        if not self.step_choice.is_noisy:
            return True
        return bool(rhat(with_tie_breaking_noise(series)).item() <= MAX_RHAT)

    # Whether a species rises or falls.

    def is_rising(self, species: int) -> bool:
        """Tell whether the species still grows, on the paths where it ends within its range."""
        is_in_range = self.is_present[:, species] & ~self.has_escaped[:, species]
        if not is_in_range.any():
            return False
        return bool(trend(self.mean_logs[is_in_range][..., [species]]).item() > 0)

    def _slope_after(self, species: int, is_chosen: np.ndarray) -> Slope:
        """Return the mean slope of the log density after the chosen segments, (paths, segments).

        If segment k is chosen, the change from k + 1 to k + 2 counts. A change from k itself would
        be biased by regression to the mean, since k was chosen for its extreme value.
        """
        changes = np.diff(self.mean_logs[:, 1:, species], axis=1).astype(float)
        counts_in = is_chosen[:, :-2]
        count = counts_in.sum()
        if count < _FEWEST_CHANGES:
            return Slope(value=0.0, se=np.inf)

        mean_change = changes[counts_in].mean()
        residuals = np.where(counts_in, changes - mean_change, 0)
        # The changes on one path may be correlated. So we also take each path as one cluster, and
        # use the larger variance.
        sum_of_squares = max(np.sum(residuals**2), np.sum(residuals.sum(axis=1) ** 2))
        segment_length = self.times.h * self.times.window_steps / SEGMENTS
        return Slope(
            value=mean_change / segment_length,
            se=np.sqrt(sum_of_squares) / count / segment_length,
        )

    def slope_above_ceiling(self, species: int) -> Slope:
        """Return how fast the species grows once it is above its ceiling."""
        return self._slope_after(species, self.mean_logs[..., species] > self.ceiling[species])

    def fading_fraction(self, species: int) -> float:
        """Return the fraction of the paths that are losing the species.

        On those it is under its floor for the whole second half of the run. That could be one long
        dip, so it counts only at exactly 0, or if on average the species sinks further when it is
        that low. A species that recovers does not.
        """
        series = self.log_means[..., species]
        is_low = series < self.floor[species]
        is_zero = series < _COUNTS_AS_ZERO
        stays_low = is_low[:, _SECOND_HALF].all(axis=1)
        if self._slope_after(species, is_low & ~is_zero).sign < 0:
            return float(stays_low.mean())
        return float(np.mean(stays_low & is_zero[:, -1]))


@in_phase("following paths from the start")
def run_ensemble(
    case: Case, step_choice: StepChoice, horizon_multiple: float, paths: int, first_path: int
) -> AdaptiveAlgorithm[Ensemble]:
    """Run paths from u0, and repeat that until the step suits the densities which they reach.

    A shorter step may come with a shorter run, which could pass only because it ends before the
    time at which paths fail. So a run that is shorter than the last failed one is lengthened.
    """
    duration_with_failures = 0.0
    while True:
        times = step_choice.pilot_times(horizon_multiple)
        duration = times.h * times.steps
        request = case.request(times, paths, first_path, exact=True)
        summary = yield from step_choice.simulate(request)

        # If the step was too long, this call also shortens it for the next run.
        step_suits = step_choice.learn(case, summary, times)
        longer = _LENGTHENING * horizon_multiple
        if not step_suits:
            if summary.status.any():
                duration_with_failures = duration
            while horizon_multiple > 1 and not step_choice.affords(horizon_multiple):
                horizon_multiple /= 2
        elif duration < duration_with_failures and step_choice.affords(longer):
            horizon_multiple = longer
            duration_with_failures = 0.0
        else:
            return Ensemble(case, summary, step_choice, times, horizon_multiple, first_path)
