"""Paths that start from u0 with no invader, and what they show of each species."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._estimators.cases import SEGMENTS, Case, PathSummary
from .._estimators.diagnostics import MAX_RHAT, rhat, trend, with_tie_breaking_noise
from .._estimators.end_states import segment_log_densities
from .._estimators.groups import Groups
from .._estimators.step_choice import USUAL_HORIZON_MULTIPLE, StepChoice
from .._execution.adaptive import AdaptiveAlgorithm, TimeSettings
from .._solver.rare_invader import LOG_OF_ZERO

# Each run is this many times as long as the one before.
_LENGTHENING = 4
# The first quarter of the window may still hold the approach to an attractor.
_LATE = slice(SEGMENTS // 4, None)
_SECOND_HALF = slice(SEGMENTS // 2, None)
# The e-folds by which a species may fall, or rise, while it still counts as holding its level.
_WANDER = 4.0
# A mean log density under this stands for exactly 0. A mere dip may be thousands of e-folds deep.
_ZERO = LOG_OF_ZERO / 2
# The standard errors that make a trend sure. Several species are tested after each of several runs.
_SURE = 4.0
# Only so many paths are used where the rates are read on the host.
_PATHS_ON_THE_HOST = 32


class Slope(NamedTuple):
    """A mean change of a log density in unit time, with its standard error."""

    value: float
    se: float

    @property
    def sign(self) -> int:
        """+1 or -1 where that is sure, and else 0."""
        return int(np.sign(self.value)) if abs(self.value) > _SURE * self.se else 0


@dataclass(frozen=True)
class Ensemble:
    """One run of a community. Its series have the shape (paths, segments, species).

    Attributes:
        case: who was there at the start.
        groups: the species.
        seen: the course of all the paths. The series leave out those that failed.
        clocks, times: the case's clocks, and the one of this run.
        stretch: its duration over that of the first run.
        first: the number of its first path.
    """

    case: Case
    groups: Groups
    seen: PathSummary
    step_choice: StepChoice
    times: TimeSettings
    horizon_multiple: float
    first: int

    @staticmethod
    def run(
        case: Case, step_choice: StepChoice, horizon_multiple: float, paths: int, first: int
    ) -> AdaptiveAlgorithm["Ensemble"]:
        """Run the paths, again and again until the step suits the states that they reach.

        A shorter step may come with a shorter run, which could pass only because it ends before
        paths fail. So the run is kept as long as the last one in which they did.
        """
        failed_within = 0.0
        while True:
            times = step_choice.pilot_times(horizon_multiple)
            duration = times.h * times.steps
            seen = yield from step_choice.simulate(case.request(times, paths, first, exact=True))
            if not step_choice.learn(case, seen, times):
                if seen.status.any():
                    failed_within = duration
                while horizon_multiple > 1 and not step_choice.affords(horizon_multiple):
                    horizon_multiple /= 2
            elif duration < failed_within and step_choice.affords(_LENGTHENING * horizon_multiple):
                horizon_multiple *= _LENGTHENING
                failed_within = 0.0
            else:
                return Ensemble(
                    case, step_choice.goal.groups, seen, step_choice, times, horizon_multiple, first
                )

    @cached_property
    def _sound(self) -> PathSummary:
        return self.seen.take(self.seen.status == 0)

    @cached_property
    def heights(self) -> np.ndarray:
        """The logarithm of each species' mean total in each segment."""
        return self.groups.totals(segment_log_densities(self.case, self._sound))

    @cached_property
    def levels(self) -> np.ndarray:
        """The mean of the logarithm of each species' total in each segment."""
        return self.groups.totals(self._sound.segment_means.level)

    @cached_property
    def floor(self) -> np.ndarray:
        """For each species, the log total under which it may be lost."""
        return self.groups.totals(self.case.floor)

    @cached_property
    def ceiling(self) -> np.ndarray:
        """For each species, the log total above which it may have escaped."""
        return self.groups.totals(self.case.ceiling)

    @property
    def paths(self) -> int:
        return len(self.heights)

    @property
    def duration(self) -> float:
        return float(self.times.h * self.times.steps)

    @property
    def failed_fraction(self) -> float:
        return float(np.mean(self.seen.status != 0))

    @property
    def spans_slow_times(self) -> bool:
        """Whether each segment spans the model's seasons, and the waits for its rare events."""
        return self.horizon_multiple >= self.step_choice.least_horizon_multiple

    def next_stretch(self, most: float = USUAL_HORIZON_MULTIPLE) -> float | None:
        """The stretch of a longer run; None if it costs too much.

        No run is more than `most` times as long as the shortest that spans the slow times.
        """
        needed = self.step_choice.least_horizon_multiple
        if not self.spans_slow_times and self.step_choice.affords(needed):
            return needed
        horizon_multiple = _LENGTHENING * self.horizon_multiple
        return (
            horizon_multiple
            if self.step_choice.affords(horizon_multiple) and horizon_multiple <= most * needed
            else None
        )

    @property
    def is_present(self) -> np.ndarray:
        """Whether each species ends above its floor, (paths, species)."""
        return self.heights[:, -1] > self.floor

    @property
    def has_escaped(self) -> np.ndarray:
        """Whether each species ends above its ceiling, (paths, species)."""
        return self.levels[:, -1] > self.ceiling

    @property
    def was_ever_present(self) -> np.ndarray:
        """For each species, whether any path has had it. One that is fed needs no start."""
        return np.asarray((self.heights > _ZERO).any(axis=(0, 1)))

    def final_logs(self, paths: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The last log densities of some of these paths, (rows, states), to read the rates at."""
        logs = self._sound.log_final[paths][:_PATHS_ON_THE_HOST].astype(float)
        return np.where(logs < self.case.floor, -np.inf, np.minimum(logs, self.case.ceiling))

    def keeps(self, species: list[int]) -> np.ndarray:
        """For each path, whether none of these species has had a deep fall late in the window."""
        late = self.heights[:, _LATE, species]
        fall = np.maximum.accumulate(late, axis=1) - late
        return np.all((late > self.floor[species]) & (fall < _WANDER), axis=(1, 2))

    def is_steady(self, species: int, segments: slice = _LATE) -> np.ndarray:
        """For each path, whether the species stays at one level throughout these segments."""
        series = self.heights[:, segments, species]
        is_inside = (series > self.floor[species]) & (series < self.ceiling[species])
        return is_inside.all(axis=1) & (np.ptp(series, axis=1) < _WANDER)

    def was_steady(self, species: int) -> np.ndarray:
        """For each path, whether the species stayed at one level in the window's first half."""
        return self.is_steady(species, slice(SEGMENTS // 2))

    def is_rising(self, species: int) -> bool:
        """Whether the species still grows, on the paths that have neither lost it nor let it go."""
        between = self.is_present[:, species] & ~self.has_escaped[:, species]
        return bool(between.any() and trend(self.levels[between][..., [species]])[0] > 0)

    def _slope_where(self, species: int, chosen: np.ndarray) -> Slope:
        """The mean slope of the log total after the segments that are `chosen`, (paths, segments).

        Each change is chosen by the segment before it. A choice by its own ends would bias it.
        """
        changes = np.diff(self.levels[:, 1:, species], axis=1).astype(float)
        chosen = chosen[:, :-2]
        count = chosen.sum()
        if count < 3:
            return Slope(0.0, np.inf)

        mean = changes[chosen].mean()
        residuals = np.where(chosen, changes - mean, 0)
        # The changes of one path may be correlated, so its residuals are also taken as one.
        squares = max(np.sum(residuals**2), np.sum(residuals.sum(axis=1) ** 2))
        segment = self.times.h * self.times.window_steps / SEGMENTS
        return Slope(mean / segment, np.sqrt(squares) / count / segment)

    def slope_above_ceiling(self, species: int) -> Slope:
        """How fast the species grows once it is far above its scale."""
        return self._slope_where(species, self.levels[..., species] > self.ceiling[species])

    def fading_fraction(self, species: int) -> float:
        """The fraction of paths on which it stays under its floor, and is not on its way back.

        Deep dips do not count, since over all dips together a species that recovers does not sink.
        """
        series = self.heights[..., species]
        floor = self.floor[species]
        stays_low = (series[:, _SECOND_HALF] < floor).all(axis=1)
        is_zero = series < _ZERO
        if self._slope_where(species, (series < floor) & ~is_zero).sign < 0:
            return float(stays_low.mean())
        return float(np.mean(stays_low & is_zero[:, -1]))

    def has_settled(self, species: int) -> bool:
        """Whether the species' log total shows one law throughout the window.

        Paths on which different species have escaped may show different laws.
        """
        kinds = np.unique(self.has_escaped, axis=0, return_inverse=True)[1].ravel()
        series = self.levels[kinds == np.bincount(kinds).argmax()][..., [species]]
        if trend(series)[0] != 0:
            return False
        # Without noise all the paths are one, and its cycle may beat against the segments.
        return not self.step_choice.is_noisy or bool(
            rhat(with_tie_breaking_noise(series))[0] <= MAX_RHAT
        )
