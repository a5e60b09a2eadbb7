"""Turn the paths of a stationary model into each path's long-run averages, with little noise.

For each output, which is a state or an entry of the user's expression, the estimator takes the
first of these that is available and helps:

1. The mean of f − LV over the saved points, where f is the output and LV is a control variate of
   mean 0 that is made from the model's generator.
2. The time average of f, less the martingale control variates that the solver has summed.
3. The plain time average.

All weights are fitted on a pilot run, whose paths no estimate uses, and so they add no bias.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._estimators import control_variates
from .._estimators.cases import SEGMENTS, PathSummary
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.stationarity import PilotReport
from .._estimators.step_choice import StepChoice, rescaled
from .._execution import machine
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings
from .._execution.reductions import Reducer
from .._model.expression import Expression
from .._terms.forcing import Values
from .control_fit import ControlFitter, FitProblem
from .generator import generator_terms
from .generator_control import GeneratorControl
from .model_functions import Outputs
from .point_summaries import PointReduction
from .saved_points import LOG_RANGE, Window

Shift = Mapping[str, float]
"""New values for some parameters. It is empty for the model as it is."""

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
        self._fitter: ControlFitter | None = None
        self._fitted_step = 0.0  # the time step of the fitter's pilot
        self._unshifted_weights = np.zeros(0)
        self._controls_by_shift: dict[tuple[tuple[str, float], ...], GeneratorControl | None] = {}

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

    def _outputs_on_host(self, log_densities: np.ndarray) -> np.ndarray:
        """Evaluate what is averaged, (outputs, points), at log densities, (states, points)."""
        densities = np.exp(np.minimum(log_densities, LOG_RANGE))
        densities[~self._is_resident] = 0
        if self.expression:
            return self.expression.on_host(densities, self._values({}))
        return densities

    def nearest_changes(self) -> np.ndarray:
        """For each output that is flat about the usual densities, find its nearest change.

        An indicator such as (x < 0.05) is flat, and its nearest change has the size 1. The size is
        0 for an output that is not flat, and for one that no density can change, such as the yield
        of a stock that has died out.
        """
        centre = self.report.case.scale[:, None]
        directions = np.random.default_rng(0).normal(size=(len(centre), _PROBE_DIRECTIONS))
        with np.errstate(all="ignore"):
            usual = self._outputs_on_host(centre)
            changes = [
                abs(self._outputs_on_host(centre + distance * directions) - usual)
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
        if Window.of(times).segments < SEGMENTS:
            return
        # Without noise, the points of a closed population differ in their totals by rounding alone.
        # No LV can follow a change in a conserved total, so a fit to those would have wild weights.
        _, constant_totals = self.report.case.totals
        if constant_totals.any() and not self.step_choice.is_noisy:
            return
        controlled_variance = self._take_fit_on(pilot, times)
        plain_variance = pilot.segment_means.area.var(axis=(0, 1))
        self.uses_generator = controlled_variance < _REQUIRED_VARIANCE_FRACTION * plain_variance

    def _take_fit_on(self, pilot: PathSummary, times: TimeSettings) -> np.ndarray:
        """Fit the generator's control on a pilot, and use it from now on unless the fit has failed.

        Returns:
            The variance that it leaves on unseen paths, (outputs,). It is inf after a failure.
        """
        assert self.step_choice.job is not None
        self._fitted_step = times.h
        reducer = Reducer(self.step_choice.job, self.step_choice.run, machine.default_device())
        fitter = ControlFitter(reducer, self._is_resident, pilot.points, Window.of(times))
        with np.errstate(all="ignore"):
            fit, variance = fitter.first_fit(self._problem({}))
        if not fit.is_finite:
            return np.full(len(self.uses_generator), np.inf)
        self._fitter = fitter
        self._controls_by_shift = {(): fit.control}
        self._unshifted_weights = fit.control.weights
        return variance

    def refit_for(self, h: float) -> AdaptiveAlgorithm[None]:
        """Fit the generator's control anew if the time step is now shorter than its pilot's was.

        The old control holds the longer step's bias, and would pass it on to the finer runs. Those
        also reach peaks that its pilot never saw.
        """
        if not self.uses_generator.any() or h >= self._fitted_step:
            return
        times = rescaled(self.report.times, self.report.times.h / h)._replace(h=h)
        if Window.of(times).segments < SEGMENTS:  # The user's own window is too short for a fit.
            return
        request = self.report.case.request(times, PATHS_PER_GROUP, FIRST_PILOT_PATH)
        pilot = yield from self.step_choice.simulate(request)
        # Paths that fail here will fail in the estimate too, which reports them.
        if not pilot.status.any():
            self._take_fit_on(pilot, times)

    def _problem(self, shift: Shift) -> FitProblem:
        values = self._values(shift)
        outputs = Outputs.of(self.expression, self._is_resident, values)
        return FitProblem(values, outputs, len(self.uses_generator))

    def _shifted_control(self, shift: Shift) -> GeneratorControl | None:
        """Fit the control anew, on the same points, so that a slope gains as an average does.

        There is none if the shift lets a jump take a density to 0.
        """
        if generator_terms(self.step_choice.run.structure, self._values(shift)) is None:
            return None
        assert self._fitter is not None
        with np.errstate(all="ignore"):
            fit = self._fitter.fit(self._problem(shift))
        if fit.is_finite:
            return fit.control
        # Any weights keep the control's mean at 0, so the unshifted ones serve.
        return fit.control._replace(weights=self._unshifted_weights)

    def _generator_control(self, shift: Shift) -> GeneratorControl | None:
        key = tuple(shift.items())
        if key not in self._controls_by_shift:
            self._controls_by_shift[key] = self._shifted_control(shift)
        return self._controls_by_shift[key]

    def reduction(self, times: TimeSettings, shift: Shift, with_magnitudes: bool) -> PointReduction:
        """Say what to make of the saved points of paths that run with these times and this shift.

        Args:
            times: The step, the burn-in and the window.
            shift: The parameters that differ from the case's own.
            with_magnitudes: Whether the sizes of the outputs are wanted, to judge their tails.
        """
        control = self._generator_control(shift) if self.uses_generator.any() else None
        outputs = None
        if with_magnitudes:
            outputs = Outputs.of(self.expression, self._is_resident, self._values(shift))
        return PointReduction(Window.of(times), control, outputs)

    def parts(self, summary: PathSummary) -> SegmentParts:
        """Read the averages off paths whose points have had a `reduction`."""
        plain = summary.segment_means.area.astype(float)
        if self._martingale_weights is not None:
            noise = control_variates.corrections(summary.segment_means, self._martingale_weights)
            return SegmentParts(plain - noise, plain)
        controlled = summary.points.controlled
        if controlled is not None:
            return SegmentParts(np.where(self.uses_generator, controlled, plain), plain)
        return SegmentParts(plain, plain)
