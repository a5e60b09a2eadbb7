"""Measure one invasion rate with a given step, horizon and number of paths.

Pilot runs have already found how long the residents need to settle. What is left is to fit the
control variates, to run the paths, and to tell an ordinary rate from the cases that have none.
Each function here is an adaptive algorithm: a generator that yields the simulations it needs.
"""

import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from .._estimators import control_variates
from .._estimators.cases import SEGMENTS, PathSummary
from .._estimators.end_states import classify_ends
from .._estimators.error_budget import ErrorBudget
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.refinement import Setting
from .._estimators.stationarity import PilotReport
from .._estimators.step_choice import StepChoice, rate_rounding, rescaled
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings
from .._random.keys import BLOCK
from .._solver.outcome import Status
from .attractors import rates_by_attractor
from .measured_rate import MeasuredRate
from .rate_estimator import PathRates, Residents, budget_from_paths, path_rates

# Paths are run this many at a time, which bounds the memory that their control variates take.
_PATHS_AT_A_TIME = 4096
# The relative error of giving the result in float32.
_RESULT_ROUNDING = 1e-7

_Paths = TypeVar("_Paths")

_NO_ERROR = ErrorBudget(se=0.0)
_UNKNOWN_ERROR = ErrorBudget(se=math.nan, horizon_bias=math.nan)


def _joined(parts: Sequence[_Paths]) -> _Paths:
    """Join the results for several sets of paths, which are on the first axis of every array."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _fits_on(summary: PathSummary, pilots: PilotReport) -> control_variates.Fits:
    """Fit the weights of the control variates to the invader's growth on these paths."""
    growth = summary.segment_means.growth[..., None]
    return control_variates.fit_by_halves(
        summary.segment_means, growth, pilots.is_stationary, pilots.has_stationary_log
    )


def _cross_fitted_rates(summary: PathSummary, fits: control_variates.Fits) -> PathRates:
    """Estimate the rate on each half of the fitted paths, with the weights from the other half."""
    first_half, second_half = control_variates.halves(len(summary.status))
    first = path_rates(summary.take(first_half), fits.from_second_half)
    second = path_rates(summary.take(second_half), fits.from_first_half)
    return _joined([first, second])


def fit_weights(step_choice: StepChoice, pilots: PilotReport) -> AdaptiveAlgorithm[np.ndarray]:
    """Fit the weights of the control variates on a pilot run.

    No estimate uses the pilot's paths, so the weights cannot bias it.
    """
    # Each segment needs at least one block of steps.
    window_steps = max(pilots.times.window_steps, SEGMENTS * BLOCK)
    times = pilots.times._replace(window_steps=window_steps)
    request = pilots.case.request(times, PATHS_PER_GROUP, FIRST_PILOT_PATH)
    summary = yield from step_choice.simulate(request)
    return _fits_on(summary, pilots).from_all


def _in_float64(array: np.ndarray) -> np.ndarray:
    return array.astype(float) if array.dtype.kind == "f" else array


def _slimmed(summary: PathSummary, paths: PathRates) -> tuple[PathSummary, PathRates]:
    """Drop the bulky terms of the control variates, and the empty segments of a short run."""
    is_used = summary.segment_means.time[0] > 0
    segments = summary.segment_means._replace(martingale_increments=None, bounded=None, logs=None)
    segments = jax.tree.map(lambda array: array[:, is_used], segments)
    return (
        summary._replace(segment_means=segments),
        PathRates(paths.rates, paths.parts[:, is_used], segments.time),
    )


class RateSampler:
    """Measures one invasion rate at any setting, and remembers what it has measured.

    Args:
        step_choice: Runs the simulations of this invader and these residents.
        pilots: What the pilot runs found out about the residents.
        intact_paths_only: Count only the paths that keep every resident.
    """

    def __init__(
        self, step_choice: StepChoice, pilots: PilotReport, *, intact_paths_only: bool = False
    ) -> None:
        self.goal = step_choice.goal
        self.step_choice = step_choice
        self.pilots = pilots
        self._intact_paths_only = intact_paths_only
        self._weights: dict[tuple[float | None, bool], np.ndarray] = {}
        self._rates: dict[Setting, MeasuredRate] = {}

    def measure(self, setting: Setting) -> AdaptiveAlgorithm[MeasuredRate]:
        """Return the rate at this setting, with all its errors but the step's bias."""
        if setting not in self._rates:
            self._rates[setting] = yield from self._measure_anew(setting)
        return self._rates[setting]

    def rough(self) -> "RoughSampler":
        """Return a sampler of the same rate that starts from the pilots' `reusable` paths."""
        return RoughSampler(
            self.step_choice, self.pilots, intact_paths_only=self._intact_paths_only
        )

    def reuse_weights(self, rate: MeasuredRate) -> None:
        """Take the weights of the control variates from a rate at nearly the same parameters."""
        if rate.weights is not None:
            self._weights[self._weights_key(rate.times)] = rate.weights

    def _weights_key(self, times: TimeSettings) -> tuple[float | None, bool]:
        """Return what the weights depend on: the step, and the precision.

        A step that the user gave is varied only to find its bias, and one fit serves all those
        runs.
        """
        step = times.h if "dt" in self.goal.free else None
        return step, times.use_float64

    def _weights_for(self, times: TimeSettings) -> AdaptiveAlgorithm[np.ndarray | None]:
        """Return the weights of the control variates for this step; None if there are none."""
        key = self._weights_key(times)
        pilots_failed = math.isnan(self.pilots.lowest_rate)
        if self.goal.controls and key not in self._weights and not pilots_failed:
            # The fit has the estimate's step, but lasts only as long as the pilots did.
            brief = rescaled(self.pilots.times, self.pilots.times.h / times.h)
            times = times._replace(burn_steps=brief.burn_steps, window_steps=brief.window_steps)
            pilots = self.pilots._replace(times=times)
            self._weights[key] = yield from fit_weights(self.step_choice, pilots)
        return self._weights.get(key)

    def _simulate(
        self, setting: Setting, weights: np.ndarray | None
    ) -> AdaptiveAlgorithm[tuple[PathSummary, PathRates]]:
        """Run the paths, and estimate the rate on each."""
        chunks = []
        for first_path in range(0, setting.paths, _PATHS_AT_A_TIME):
            count = min(setting.paths - first_path, _PATHS_AT_A_TIME)
            request = self.pilots.case.request(setting.times, count, first_path)
            summary = yield from self.step_choice.simulate(request)
            summary = jax.tree.map(_in_float64, summary)
            chunks.append(_slimmed(summary, path_rates(summary, weights)))
        return chunks[0] if len(chunks) == 1 else _joined(chunks)

    def _infinite_rate(self, summary: PathSummary) -> float:
        """Return -inf or +inf for an invader that cannot be held rare, as most of its paths go."""
        structure = self.goal.run.structure
        reaches_zero = np.logical_or(
            structure.rates.losses_reach_zero, structure.noise_reaches_zero
        )
        invader_reaches_zero = np.any(self.pilots.case.is_invader & reaches_zero)
        # On a path where the invader has reached 0, the slope of its logarithm is NaN.
        falls = (summary.rate < 0) | (np.isnan(summary.rate) & invader_reaches_zero)
        return -math.inf if falls.mean() > 0.5 else math.inf

    def _errors(self, paths: PathRates, rate: MeasuredRate) -> ErrorBudget:
        """Gather the errors of the mean over these paths, all but the step's bias."""
        pilots = self.pilots
        with np.errstate(invalid="ignore"):
            errors = budget_from_paths(
                paths,
                Residents(pilots.is_stationary, pilots.lowest_rate, pilots.highest_rate),
                period=self.step_choice.timescales.period,
                rounding=rate_rounding(rate.times),
                is_controlled=rate.weights is not None and bool(rate.weights.any()),
            )
        # A total error is a bound, so it gets twice the usual rounding of the densities. The terms
        # of the growth rate round as well, and the pilots have found how large they are.
        of_densities = 2 * errors.rounding
        of_terms = rate_rounding(rate.times, pilots.fastest_rate)
        of_result = _RESULT_ROUNDING * abs(rate.value)
        return errors._replace(rounding=of_densities + of_terms + of_result)

    def _measure_anew(self, setting: Setting) -> AdaptiveAlgorithm[MeasuredRate]:
        weights = yield from self._weights_for(setting.times)
        summary, paths = yield from self._simulate(setting, weights)
        return self._rate_on_paths(summary, paths, setting.times, weights)

    def _rate_on_paths(
        self,
        summary: PathSummary,
        paths: PathRates,
        times: TimeSettings,
        weights: np.ndarray | None,
    ) -> MeasuredRate:
        """Return the mean of these paths' rates with its errors, or else why there is none."""
        unknown = MeasuredRate(
            value=math.nan,
            errors=_UNKNOWN_ERROR,
            status=summary.status,
            attractors=(),
            times=times,
            pilots=self.pilots,
            weights=weights,
        )

        # The solver marks a path as invalid if the invader's rate per head has no limit at 0.
        if np.any(summary.status == Status.INVALID):
            return unknown._replace(value=self._infinite_rate(summary), errors=_NO_ERROR)
        if summary.status.any():
            return unknown

        if self._intact_paths_only:
            case = self.pilots.case
            is_intact = ~classify_ends(case, summary).lost[:, case.is_resident].any(axis=1)
            summary = summary.take(is_intact)
            paths = jax.tree.map(lambda array: array[is_intact], paths)
        if len(paths.rates) < 2:  # too few for a standard error
            return unknown

        rates = np.asarray(paths.rates)
        attractors = rates_by_attractor(self.goal.groups, self.pilots, summary, rates)
        if attractors:
            return unknown._replace(attractors=attractors)
        rate = unknown._replace(value=float(rates.mean()))
        return rate._replace(errors=self._errors(paths, rate))


class RoughSampler(RateSampler):
    """Reads a rate off a pilot's own paths, and fits no control variates but on those.

    The control variates are cross-fitted: each half of the pilot is corrected with the weights that
    the other half gives. Runs with other steps take the weights from the whole pilot.

    Attributes:
        pilot_rate: The rate on the pilot's paths, with all its errors but the step's bias.
    """

    def __init__(
        self, step_choice: StepChoice, pilots: PilotReport, *, intact_paths_only: bool = False
    ) -> None:
        assert pilots.reusable is not None
        summary, case, times = pilots.reusable
        # The controls are functions of each density over the case's scale. So the weights suit
        # only the case that the pilot ran, and not the one with the scale that the pilot found.
        pilots = pilots._replace(case=case, times=times, reusable=None)
        super().__init__(step_choice, pilots, intact_paths_only=intact_paths_only)

        summary = jax.tree.map(_in_float64, summary)
        self._pilot_weights: np.ndarray | None = None
        if self.goal.controls:
            fits = _fits_on(summary, pilots)
            self._pilot_weights = fits.from_all
            paths = _cross_fitted_rates(summary, fits)
        else:
            paths = path_rates(summary, weights=None)
        summary, paths = _slimmed(summary, paths)
        self.pilot_rate = self._rate_on_paths(summary, paths, times, self._pilot_weights)

    def _measure_anew(self, setting: Setting) -> AdaptiveAlgorithm[MeasuredRate]:
        # Only half of the pilot may have served, but a whole group of paths costs no more.
        setting = setting._replace(paths=PATHS_PER_GROUP)
        summary, paths = yield from self._simulate(setting, self._pilot_weights)
        return self._rate_on_paths(summary, paths, setting.times, self._pilot_weights)
