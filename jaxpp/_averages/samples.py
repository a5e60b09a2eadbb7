"""Run the paths from which long-run averages and their slopes are estimated.

A slope is a finite difference between copies of the model with shifted parameters. All copies use
common random numbers, so that most of the noise cancels in the difference. On an axis called
"estimates", the first entry is the average itself, and then comes its slope in each parameter.

A difference of high order is one of low order plus a correction, which needs further copies. The
correction is small, and so is its noise. So in a large sample only some of the paths measure it,
which makes a two-level Monte Carlo estimate.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._estimators.cases import Case, PathSummary
from .._estimators.end_states import classify_ends, segment_log_densities
from .._estimators.refinement import Setting
from .._estimators.step_choice import StepChoice
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings, run_together
from .average_estimator import AverageEstimator, Shift
from .point_summaries import Magnitudes
from .saved_points import Window
from .tails import PATHS_FOR_TAILS, Tails

PATHS_PER_CHUNK = 2 * PATHS_PER_GROUP
"""Paths are run and kept in chunks of so many, so that a larger sample reuses the earlier ones."""

# Without slopes, so many chunks are run at once. With them, one chunk's shifts are work enough.
_CHUNKS_AT_A_TIME = 4
# One of every so many chunks measures the correction to the differences of lower order.
_CHUNKS_PER_CORRECTION = 4

# A shift has changed the model's period if it does so by a fraction between these two. A smaller
# change is rounding. A larger one means that several periods have another common multiple.
_LEAST_PERIOD_CHANGE = 1e-6
_MOST_PERIOD_CHANGE = 0.5


class Stencil(NamedTuple):
    """A finite difference in one parameter: slope = Σ weight × (shifted − unshifted average).

    Attributes:
        shifts: The shifted values of the parameter.
        weights: One for each shift, in units of 1 / parameter.
        lower_weights: Those of a difference of lower order, which shows the truncation error.
        centre: The parameter's own value.
        step: The spacing of the shifts.
        size: A typical size of the parameter, which is not 0.
    """

    shifts: Sequence[Shift]
    weights: np.ndarray
    lower_weights: np.ndarray
    centre: float
    step: float
    size: float

    def of_lower_order(self) -> "Stencil":
        """Return the difference of lower order by itself, which needs fewer shifts."""
        is_used = self.lower_weights != 0
        shifts = [shift for shift, used in zip(self.shifts, is_used, strict=True) if used]
        weights = self.lower_weights[is_used]
        return self._replace(shifts=shifts, weights=weights, lower_weights=weights)


class Sample(NamedTuple):
    """What some paths gave. A path's estimate is the sum of its parts over the time segments.

    Attributes:
        parts: The parts with any control variates, (paths, segments, estimates, outputs).
        higher_order: The slopes' parts less those of the lower order, in the same shape.
        corrections: The same summed over the segments, as each path that measured it has found it,
            (paths, estimates, outputs).
        plain: The averages' parts with no control variates, (paths, segments, outputs).
        failed: For each path, whether it failed at any shift.
        strayed: For each path, whether a resident was lost or escaped, without a shift.
        magnitudes: The outputs' mean absolute values on the first paths, (paths, outputs).
        largest_logs: The logs of the largest of those values at saved points, (points, outputs).
        points_for_tails: For each of those paths, how many saved points it had.
        displacement: The most that each stencil moves the log of a resident's mean density,
            (paths, parameters). It is inf if a shift makes a path fail or stray.
    """

    parts: np.ndarray
    higher_order: np.ndarray
    corrections: np.ndarray
    plain: np.ndarray
    failed: np.ndarray
    strayed: np.ndarray
    magnitudes: np.ndarray
    largest_logs: np.ndarray
    points_for_tails: np.ndarray
    displacement: np.ndarray

    def tails(self) -> Tails:
        """Estimate the outputs' tails, in a sample that was run with their magnitudes."""
        return Tails.of(self.largest_logs, int(self.points_for_tails.sum()))


def _with_correction_on_all_paths(sample: Sample, has_measured: np.ndarray) -> Sample:
    """Give every path the mean correction of the paths that have measured it, (paths,).

    Those paths keep their deviations from that mean, magnified by the ratio of all paths to them.
    The spread between all paths then shows the noise of the mean correction too.
    """
    with np.errstate(all="ignore"):
        measured = sample.higher_order[has_measured]
        mean = measured.mean(axis=0)
        higher_order = np.broadcast_to(mean, sample.parts.shape).copy()
        higher_order[has_measured] += (measured - mean) / has_measured.mean()
        parts = sample.parts + (higher_order - sample.higher_order)
    return sample._replace(parts=parts, higher_order=higher_order)


class _Chunk(NamedTuple):
    """Which paths to run, and how."""

    times: TimeSettings
    first_path: int
    paths: int


class Sampler:
    """Runs a case and its shifted copies on common random numbers, and keeps what they gave.

    Attributes:
        estimator: Reads the averages off the paths.
        stencils: One for each parameter in which a slope is wanted.
        shifts: The empty shift, and then those of each stencil in turn.
    """

    def __init__(self, estimator: AverageEstimator, stencils: Sequence[Stencil]) -> None:
        self.estimator = estimator
        self.step_choice = estimator.step_choice
        self.stencils = stencils
        self.shifts: list[Shift] = [{}]
        for stencil in stencils:
            self.shifts += stencil.shifts

        # Every request names all shifted parameters, so that any two can share a compiled call.
        names = set[str]().union(*self.shifts)
        self._unshifted = {name: self.step_choice.run.value(name) for name in sorted(names)}
        self._period_ratios = [self._period_ratio(shift) for shift in self.shifts]
        self._samples: dict[_Chunk, Sample] = {}

    @property
    def _has_correction(self) -> bool:
        return any(np.any(stencil.weights != stencil.lower_weights) for stencil in self.stencils)

    @cached_property
    def of_lower_order(self) -> "Sampler":
        """The sampler with cheaper stencils, which is good enough to find the time step's bias."""
        if not self._has_correction:
            return self
        return Sampler(self.estimator, [stencil.of_lower_order() for stencil in self.stencils])

    def sample(
        self, times: TimeSettings, paths: int, with_magnitudes: bool = False
    ) -> AdaptiveAlgorithm[Sample]:
        """Return the sample of so many paths with these times. Only new paths are run.

        The outputs' magnitudes cost time, and are measured only `with_magnitudes`. Ask for them
        the first time that these times are sampled.
        """
        chunks = [
            _Chunk(times, first, min(PATHS_PER_CHUNK, paths - first))
            for first in range(0, paths, PATHS_PER_CHUNK)
        ]
        samplers = [
            self.of_lower_order if number % _CHUNKS_PER_CORRECTION else self
            for number in range(len(chunks))
        ]
        pairs = list(zip(samplers, chunks, strict=True))
        missing = [(sampler, chunk) for sampler, chunk in pairs if chunk not in sampler._samples]
        at_a_time = 1 if self.stencils else _CHUNKS_AT_A_TIME
        for start in range(0, len(missing), at_a_time):
            yield from run_together(
                sampler._run_chunk(chunk, with_magnitudes)
                for sampler, chunk in missing[start : start + at_a_time]
            )

        fields = zip(*(sampler._samples[chunk] for sampler, chunk in pairs), strict=True)
        sample = Sample(*map(np.concatenate, fields))
        if not self._has_correction:
            return sample
        has_measured = np.concatenate([[sampler is self] * chunk.paths for sampler, chunk in pairs])
        return _with_correction_on_all_paths(sample, has_measured)

    def work(self, setting: Setting) -> int:
        """Return the most path-steps that a sample takes, with the cost of its control."""
        reduction = self.estimator.reduction(setting.times, {}, with_magnitudes=False)
        return (setting.work + setting.paths * reduction.steps) * len(self.shifts)

    def _case(self, shift: Shift) -> Case:
        case = self.estimator.report.case
        return case._replace(changes={**case.changes, **self._unshifted, **shift})

    def _period_ratio(self, shift: Shift) -> float:
        """Return the factor on the time step that keeps the window at whole periods."""
        period = self.step_choice.timescales.period
        if not shift or not period:
            return 1.0
        ratio = StepChoice(self.step_choice.goal, self._case(shift)).timescales.period / period
        return ratio if _LEAST_PERIOD_CHANGE < abs(ratio - 1) < _MOST_PERIOD_CHANGE else 1.0

    def _strayed(self, summary: PathSummary) -> np.ndarray:
        """For each path, tell whether it has lost a resident or let one escape."""
        case = self.estimator.report.case
        ends = classify_ends(case, summary)
        return (ends.lost | ends.escaped)[:, case.is_resident].any(axis=1)

    def _log_total_densities(self, summary: PathSummary) -> np.ndarray:
        """Return the log of each state's mean density, up to a constant, (paths, states)."""
        by_segment = segment_log_densities(self.estimator.report.case, summary)
        return np.logaddexp.reduce(by_segment.astype(float), axis=1)

    def _displacement(self, unshifted: PathSummary, shifted: PathSummary) -> float:
        """Return the largest change that a shift makes in the log of a resident's mean density."""
        report = self.estimator.report
        was_sound = (unshifted.status == 0) & ~self._strayed(unshifted)
        is_sound = (shifted.status == 0) & ~self._strayed(shifted)
        if np.any(was_sound & ~is_sound):
            return np.inf
        if not was_sound.any():
            return 0.0

        changes = self._log_total_densities(shifted) - self._log_total_densities(unshifted)
        changes = changes[was_sound][:, report.case.is_resident & report.has_stationary_log]
        # The median is not swayed by the rare peaks that may hold most of a mean.
        return float(np.fmax.reduce(abs(np.median(changes, axis=0)), initial=0))

    def _run_chunk(self, chunk: _Chunk, with_magnitudes: bool) -> AdaptiveAlgorithm[None]:
        """Run a chunk's paths at every shift, and keep their `Sample`."""
        requests = []
        for shift, ratio in zip(self.shifts, self._period_ratios, strict=True):
            times = chunk.times._replace(h=chunk.times.h * ratio)
            request = self._case(shift).request(times, chunk.paths, chunk.first_path)
            needs_magnitudes = with_magnitudes and not shift and chunk.first_path < PATHS_FOR_TAILS
            reduction = self.estimator.reduction(times, shift, needs_magnitudes)
            requests.append(request._replace(reduction=reduction))
        summaries = yield from run_together(map(self.step_choice.simulate, requests))
        with np.errstate(all="ignore"):
            self._samples[chunk] = self._sample_from(chunk, summaries)

    def _sample_from(self, chunk: _Chunk, summaries: Sequence[PathSummary]) -> Sample:
        """Take the averages and their differences, from a summary for each of `shifts`."""
        unshifted = summaries[0]
        by_shift = list(map(self.estimator.parts, summaries))
        averages = by_shift[0].controlled

        parts = [averages]
        higher_order = [np.zeros_like(averages)]
        displacements = []
        start = 1
        for stencil in self.stencils:
            copies = slice(start, start + len(stencil.shifts))
            start = copies.stop
            changes = np.array([shifted.controlled - averages for shifted in by_shift[copies]])
            parts.append(np.tensordot(stencil.weights, changes, 1))
            higher_order.append(np.tensordot(stencil.weights - stencil.lower_weights, changes, 1))
            displacements.append(
                max(self._displacement(unshifted, shifted) for shifted in summaries[copies])
            )

        of_no_paths = np.zeros((0, averages.shape[2]))
        magnitudes = unshifted.points.magnitudes or Magnitudes(of_no_paths, of_no_paths)
        corrections = np.stack(higher_order, axis=2).sum(axis=1)
        return Sample(
            parts=np.stack(parts, axis=2),
            higher_order=np.stack(higher_order, axis=2),
            corrections=corrections if self._has_correction else corrections[:0],
            plain=by_shift[0].plain,
            failed=np.any([summary.status != 0 for summary in summaries], axis=0),
            strayed=self._strayed(unshifted),
            magnitudes=magnitudes.means,
            largest_logs=magnitudes.largest_logs,
            points_for_tails=np.full(len(magnitudes.means), Window.of(chunk.times).points),
            displacement=np.tile(displacements, (chunk.paths, 1)),
        )
