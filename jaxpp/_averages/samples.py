"""Run the paths from which long-run averages and their slopes are estimated.

A slope is a finite difference between copies of the model with shifted parameters, which all run
on the same noise. Arrays of "estimates" have the averages in their first row, and then one row of
slopes for each parameter.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._estimators.cases import Case, PathSummary
from .._estimators.end_states import classify_ends, segment_log_densities
from .._estimators.step_choice import StepChoice
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings, run_together
from .average_estimator import AverageEstimator, window_points

CHUNK = 2 * PATHS_PER_GROUP
"""The paths that are read at a time."""
_CHUNKS_AT_A_TIME = 4  # for averages alone; with slopes, one chunk fills the tiles
_PATHS_WITH_SIZES = 4 * CHUNK  # enough to judge a tail; more would only take memory

Shift = Mapping[str, float]
"""New values for some parameters."""


class Stencil(NamedTuple):
    """A slope in one parameter, as a weighted sum of differences from the unshifted averages."""

    shifts: Sequence[Shift]
    weights: np.ndarray  # one for each shift
    lower_weights: np.ndarray  # those of an estimate of lower order
    centre: float  # the parameter's own value
    step: float
    size: float  # a typical size of the parameter, which is not 0

    def of_lower_order(self) -> "Stencil":
        """Return the estimate of lower order by itself, which needs fewer shifts."""
        is_used = self.lower_weights != 0
        shifts = [shift for shift, used in zip(self.shifts, is_used, strict=True) if used]
        weights = self.lower_weights[is_used]
        return self._replace(shifts=shifts, weights=weights, lower_weights=weights)


class Sample(NamedTuple):
    """What some paths gave. An average is the sum of its parts over the segments of the window.

    Attributes:
        best: The parts with any control variates, (paths, segments, estimates, outputs).
        bends: The slopes' parts less those of lower order, in the same shape.
        plain: The averages' parts with no control variates, (paths, segments, outputs).
        failed: For each path, whether it failed at any shift.
        strayed: For each path, whether it lost a resident or let one escape, unshifted.
        sizes: The absolute value of what is averaged, on the first paths, (paths, points, outputs).
        displacement: How far each stencil moves the log of any resident's mean density,
            (paths, parameters). It is inf if a shift makes a path fail or stray.
    """

    best: np.ndarray
    bends: np.ndarray
    plain: np.ndarray
    failed: np.ndarray
    strayed: np.ndarray
    sizes: np.ndarray
    displacement: np.ndarray


class Sampler:
    """Runs a case and its shifted copies on the same noise, and keeps what they gave."""

    def __init__(self, gauge: AverageEstimator, stencils: Sequence[Stencil]) -> None:
        self.gauge = gauge
        self.step_choice = gauge.step_choice
        self.stencils = stencils
        self.shifts = [{}, *(shift for stencil in stencils for shift in stencil.shifts)]
        # Every trial names the same parameters, so that any two can share a tile.
        names = [name for stencil in stencils for name in stencil.shifts[0]]
        self._unshifted = {name: self.step_choice.run.value(name) for name in names}
        self._period_ratios = [self._period_ratio(shift) for shift in self.shifts]
        self._chunks: dict[tuple[TimeSettings, int, int], Sample] = {}

    @cached_property
    def of_lower_order(self) -> "Sampler":
        """The sampler with cheaper stencils, which does for the runs that find the step's bias."""
        if not self.stencils:
            return self
        return Sampler(self.gauge, [stencil.of_lower_order() for stencil in self.stencils])

    def _case(self, shift: Shift) -> Case:
        case = self.gauge.settled.case
        return case._replace(changes={**case.changes, **self._unshifted, **shift})

    def _period_ratio(self, shift: Shift) -> float:
        """Return the factor on the step that keeps the window whole periods under this shift."""
        period = self.step_choice.timescales.period
        if not shift or not period:
            return 1.0
        ratio = StepChoice(self.step_choice.goal, self._case(shift)).timescales.period / period
        # A large ratio means that several periods have found another common multiple.
        return ratio if 1e-6 < abs(ratio - 1) < 0.5 else 1.0

    def _strayed(self, course: PathSummary) -> np.ndarray:
        """For each path, whether it has lost a resident or let one escape."""
        case = self.gauge.settled.case
        ends = classify_ends(case, course)
        return (ends.lost | ends.escaped)[:, case.is_resident].any(axis=1)

    def _displacement(self, unshifted: PathSummary, shifted: PathSummary) -> float:
        """Return the largest change that a shift makes in the log of a resident's mean density."""
        settled = self.gauge.settled
        was_sound = (unshifted.status == 0) & ~self._strayed(unshifted)
        is_sound = (shifted.status == 0) & ~self._strayed(shifted)
        if np.any(was_sound & ~is_sound):
            return np.inf
        if not was_sound.any():
            return 0.0

        before, after = (
            np.logaddexp.reduce(segment_log_densities(settled.case, course).astype(float), axis=1)
            for course in (unshifted, shifted)
        )
        changes = (after - before)[was_sound][
            :, settled.case.is_resident & settled.has_stationary_log
        ]
        # The median is not swayed by the rare peaks that may hold most of a mean.
        return float(np.fmax.reduce(abs(np.median(changes, axis=0)), initial=0))

    def _run_chunk(self, times: TimeSettings, first: int, paths: int) -> AdaptiveAlgorithm[None]:
        """Run the paths from the number `first` on at every shift, and keep their `Sample`."""
        step_choice = [times._replace(h=times.h * ratio) for ratio in self._period_ratios]
        courses = yield from run_together(
            self.step_choice.simulate(self._case(shift).request(time_grid, paths, first))
            for shift, time_grid in zip(self.shifts, step_choice, strict=True)
        )
        with np.errstate(all="ignore"):
            parts = list(map(self.gauge.parts, courses, step_choice, self.shifts))
            unshifted = parts[0].best
            best = [unshifted]
            bends = [np.zeros_like(unshifted)]
            displacements = []
            start = 1
            for stencil in self.stencils:
                places = range(start, start + len(stencil.shifts))
                start = places.stop
                changes = np.array([parts[k].best - unshifted for k in places])
                best.append(np.tensordot(stencil.weights, changes, 1))
                bends.append(np.tensordot(stencil.weights - stencil.lower_weights, changes, 1))
                displacements.append(
                    max(self._displacement(courses[0], courses[k]) for k in places)
                )

            sizes = abs(self.gauge.quantity(window_points(courses[0], times), {}))
            if first >= _PATHS_WITH_SIZES:
                sizes = sizes[:, :0].copy()
            self._chunks[times, first, paths] = Sample(
                best=np.stack(best, axis=2),
                bends=np.stack(bends, axis=2),
                plain=parts[0].plain,
                failed=np.any([course.status != 0 for course in courses], axis=0),
                strayed=self._strayed(courses[0]),
                sizes=np.moveaxis(sizes, 0, -1),
                displacement=np.tile(displacements, (paths, 1)),
            )

    def at(self, times: TimeSettings, paths: int) -> AdaptiveAlgorithm[Sample]:
        """Return the sample of so many paths on this clock, and run only those that are new."""
        keys = [(times, first, min(CHUNK, paths - first)) for first in range(0, paths, CHUNK)]
        missing = [key for key in keys if key not in self._chunks]
        count = 1 if self.stencils else _CHUNKS_AT_A_TIME
        for k in range(0, len(missing), count):
            yield from run_together(self._run_chunk(*key) for key in missing[k : k + count])
        fields = zip(*(self._chunks[key] for key in keys), strict=True)
        return Sample(*map(np.concatenate, fields))
