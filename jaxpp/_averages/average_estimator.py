"""Turn the paths of a stationary model into each path's long-run averages, with little noise.

For each output, which is a state or an entry of the user's expression, the estimator takes the
first of these that is available and helps:

1. The mean of f − LV over the saved points, where f is the output and LV is a control variate of
   mean 0 that is made from the model's generator.
2. The time average of f, less the martingale control variates that the solver has summed.
3. The plain time average.

All weights are fitted on a pilot run, whose paths no estimate uses, and so they add no bias.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._estimators import control_variates
from .._estimators.cases import SEGMENTS, PathSummary
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.stationarity import PilotReport
from .._estimators.step_choice import StepChoice
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings
from .._model.expression import Expression
from .._terms.forcing import Values
from .generator import Basis, Generator, generator_terms
from .generator_control import GeneratorControl, fit_control, least_squares
from .saved_points import LOG_RANGE, segment_sums, window_points

Shift = Mapping[str, float]
"""New values for some parameters. It is empty for the model as it is."""

# V is fitted on at most so many of the pilot's points, which is over 100 for each of its weights.
_MAX_FITTED_POINTS = 2**14
# The generator's control is used only if it cuts the variance to under this fraction.
_REQUIRED_VARIANCE_FRACTION = 0.5

# To find where a flat output changes, it is probed in so many random directions, at these
# distances in the log densities. An output that changes within the first distance is not flat.
_PROBE_DIRECTIONS = 2048
_PROBE_DISTANCES = (1e-6, 0.01, 0.1, 0.25, 0.5, 1, 2, 4, 8, 16, 64)


class SegmentParts(NamedTuple):
    """Each time segment's part of each path's averages, (paths, segments, outputs).

    A path's average is the sum of its parts.
    """

    controlled: np.ndarray  # with the control variates, where there are any
    plain: np.ndarray


class AverageEstimator:
    """Reads the averages of one stationary case, at its own parameters or at others near them.

    Attributes:
        step_choice: Runs the case's simulations.
        report: What the pilots have found out about the case.
        expression: What is averaged; None for the states themselves.
        uses_generator: For each output, whether it takes the generator's control.
    """

    def __init__(
        self, step_choice: StepChoice, report: PilotReport, expression: Expression | None
    ) -> None:
        self.step_choice = step_choice
        self.report = report
        self.expression = expression
        self._is_resident = report.case.is_resident
        outputs = len(expression.labels) if expression else len(self._is_resident)
        self.uses_generator = np.zeros(outputs, bool)

        # These are set by `fit_controls`.
        self._martingale_weights: np.ndarray | None = None
        self._fitted_points: np.ndarray = np.zeros(0)  # from the pilot, (states, points)
        self._gauss_nodes = 0  # for the law of the jump sizes
        self._controls_by_shift: dict[tuple[tuple[str, float], ...], GeneratorControl] = {}

    @property
    def generator_serves_all(self) -> bool:
        """Whether every output takes the generator's control, but for states that are absent."""
        is_served = self.uses_generator
        if not self.expression:
            is_served = is_served | ~self._is_resident
        return bool(self.uses_generator.any() and is_served.all())

    def _values(self, shift: Shift) -> Values:
        run = self.step_choice.run.with_changes(shift)
        # A model with a generator has a single regime.
        return run.structure.variants(run.values)[0]

    def outputs_at(self, log_densities: np.ndarray, shift: Shift) -> np.ndarray:
        """Evaluate what is averaged, (outputs, ...), at log densities, (states, ...)."""
        flat = log_densities.reshape(len(log_densities), -1)
        outputs = np.exp(np.minimum(flat, LOG_RANGE))
        outputs[~self._is_resident] = 0
        if self.expression:
            outputs = self.expression.on_host(outputs, self._values(shift))
        return outputs.reshape(len(outputs), *log_densities.shape[1:])

    def nearest_changes(self) -> np.ndarray:
        """For each output that is flat about the usual densities, find its nearest change.

        An indicator such as (x < 0.05) is flat, and its nearest change has the size 1. The size is
        0 for an output that is not flat, and for one that no density can change, such as the yield
        of a stock that has died out.
        """
        centre = self.report.case.scale[:, None]
        directions = np.random.default_rng(0).normal(size=(len(centre), _PROBE_DIRECTIONS))
        with np.errstate(all="ignore"):
            usual = self.outputs_at(centre, {})
            changes = [
                abs(self.outputs_at(centre + distance * directions, {}) - usual)
                for distance in _PROBE_DISTANCES
            ]
        largest = np.nan_to_num(changes, posinf=0).max(axis=-1)  # (distances, outputs)
        nearest = (largest > 0).argmax(axis=0)
        return np.where(nearest > 0, largest[nearest, np.arange(len(usual))], 0)

    def fit_controls(self) -> AdaptiveAlgorithm[None]:
        """Fit the control variates on a pilot."""
        step_choice = self.step_choice
        report = self.report
        if not step_choice.goal.controls or not self._is_resident.any():
            return

        if step_choice.job and step_choice.job.controls:
            # These controls depend on the residents' scale, which only the last pilot has found.
            # So they need a pilot of their own.
            request = report.case.request(report.times, PATHS_PER_GROUP, FIRST_PILOT_PATH)
            pilot = yield from step_choice.simulate(request)
            self._martingale_weights = control_variates.fit(
                pilot.segment_means, pilot.segment_means.area, True, self._is_resident
            )
        elif report.pilot and generator_terms(step_choice.run.structure, self._values({})):
            self._fit_generator_control(*report.pilot)

    def _fit_generator_control(self, pilot: PathSummary, times: TimeSettings) -> None:
        """Fit the generator's control, and decide by cross-validation which outputs take it."""
        even_number = len(pilot.status) // 2 * 2
        pilot = pilot.take(slice(even_number))
        points = window_points(pilot, times)
        stride = math.ceil(points[0].size / _MAX_FITTED_POINTS)
        points = points[..., ::stride]
        states, paths, points_per_path = points.shape

        sample = points.reshape(states, -1)
        basis = Basis.around(self._is_resident, sample)
        generator = Generator(self.step_choice.run.structure, self._values({}), basis)
        targets = self.outputs_at(sample, {})
        if not np.isfinite(targets).all():
            return
        with np.errstate(all="ignore"):
            fit = fit_control(generator, sample, targets)
        if not np.isfinite(fit.terms).all():
            return
        self._fitted_points = sample
        self._gauss_nodes = fit.nodes
        self._controls_by_shift[()] = fit.control

        # Each half of the paths is corrected with the weights that the other half gives.
        terms_a, terms_b = np.hsplit(fit.terms, 2)
        targets_a, targets_b = np.hsplit(targets, 2)
        residuals_a = targets_a - least_squares(terms_b, targets_b) @ terms_a
        residuals_b = targets_b - least_squares(terms_a, targets_a) @ terms_b
        residuals = np.hstack([residuals_a, residuals_b]).reshape(-1, paths, points_per_path)
        controlled_variance = (segment_sums(residuals) / points_per_path).var(axis=(0, 1))
        plain_variance = pilot.segment_means.area.var(axis=(0, 1))
        self.uses_generator = controlled_variance < _REQUIRED_VARIANCE_FRACTION * plain_variance

    def _generator_control(self, shift: Shift) -> GeneratorControl:
        """Return the control at these parameters.

        It is fitted anew for each shift, on the same points, so that a slope gains as much from it
        as an average does.
        """
        key = tuple(shift.items())
        if key not in self._controls_by_shift:
            basis = self._controls_by_shift[()].generator.basis
            generator = Generator(self.step_choice.run.structure, self._values(shift), basis)
            targets = self.outputs_at(self._fitted_points, shift)
            fit = fit_control(generator, self._fitted_points, targets, self._gauss_nodes)
            self._controls_by_shift[key] = fit.control
        return self._controls_by_shift[key]

    def _parts_with_generator(self, points: np.ndarray, shift: Shift) -> np.ndarray:
        """Return each segment's part of the means of f − LV, from (states, paths, points)."""
        states, paths, points_per_path = points.shape
        segments = min(SEGMENTS, points_per_path)
        by_segment = points.reshape(states, paths * segments, -1)
        output_sums = self.outputs_at(by_segment, shift).sum(axis=2)
        sums = output_sums - self._generator_control(shift).sums(by_segment)
        return segment_sums(sums.reshape(-1, paths, segments)) / points_per_path

    def parts(self, summary: PathSummary, times: TimeSettings, shift: Shift) -> SegmentParts:
        """Read the averages off paths that ran with these times and this shift."""
        plain = summary.segment_means.area.astype(float)
        if self._martingale_weights is not None:
            noise = control_variates.corrections(summary.segment_means, self._martingale_weights)
            return SegmentParts(plain - noise, plain)
        if self.uses_generator.any():
            controlled = self._parts_with_generator(window_points(summary, times), shift)
            return SegmentParts(np.where(self.uses_generator, controlled, plain), plain)
        return SegmentParts(plain, plain)
