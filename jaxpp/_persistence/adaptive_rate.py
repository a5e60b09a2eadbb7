"""Measure one case's invasion rate on the host, and refine it until its error is small enough."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._estimators import control_variates
from .._estimators.cases import SEGMENTS, Case, PathSummary
from .._estimators.end_states import classify_ends
from .._estimators.error_budget import ErrorBudget, sampling_budget, step_bias
from .._estimators.goal import Goal
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.refinement import Setting, next_setting
from .._estimators.stationarity import PilotReport, run_pilots
from .._estimators.step_choice import StepChoice, rate_rounding, rescaled
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings, run_together
from .._execution.moments import mean_and_se
from .._random.keys import BLOCK
from .._solver.outcome import Status
from . import attractors, rate_estimator
from .estimate import Attractor, Estimate

_AT_A_TIME = 4096  # paths, which bounds the memory that their control variates take
_RETRIES = 4  # at a quarter of the step each time, if paths fail
_RESULT_ROUNDING = 1e-7  # relative, since the result may be given in float32
# A step resolves the model if it is at most this part of the fastest time scale.
_RESOLVING_STEP = 0.25
# The step's bias may be this part of a rate that is shown, although only its sign was asked for.
_SHOWN_BIAS = 0.05

_EXACT = ErrorBudget(se=0.0)
_UNKNOWN = ErrorBudget(se=math.nan, horizon_bias=math.nan)


class Reading(NamedTuple):
    """One ensemble's rate, and all that is needed to repeat it."""

    value: float  # ±inf for a species that cannot be held rare
    errors: ErrorBudget
    status: np.ndarray  # of each path
    attractors: tuple[Attractor, ...]
    times: TimeSettings
    settled: PilotReport
    weights: np.ndarray | None  # of the control variates

    @property
    def setting(self) -> Setting:
        return Setting(self.times, len(self.status))

    @property
    def se(self) -> float:
        return float(self.errors.small_sample_se())

    @property
    def step(self) -> float:
        """The bound on the step's bias; NaN if it has not been estimated."""
        return float(self.errors.step_bias)

    @property
    def step_se(self) -> float:
        return float(self.errors.step_bias_se)

    @property
    def horizon(self) -> float:
        return float(self.errors.horizon_bias)

    @property
    def error(self) -> float:
        """The 95% bound with all biases. It is NaN until that of the step has been estimated."""
        return float(self.errors.total())

    def interval(self, z: float) -> tuple[float, float]:
        """The range that holds the rate, at each attractor, with z standard errors to spare.

        It allows for the step's bias if that has been estimated.
        """
        if math.isinf(self.value):
            return self.value, self.value
        settled = self.settled
        step = 0.0 if math.isnan(self.step) else self.step
        errors = self.errors._replace(step_bias=step, unsettled_bias=0.0)

        # Unsettled residents may move the rate one way only, so we take the hull of the ranges.
        ranges = [(x.value, z * x.se) for x in self.attractors]
        if not ranges:
            ranges = [(self.value, float(errors.total(z)))]
            if not settled.is_stationary:
                margin = float(errors._replace(horizon_bias=0.0).total(z))
                ranges += [(settled.lowest_rate, margin), (settled.highest_rate, margin)]
        centres, margins = np.array(ranges, float).T
        with np.errstate(invalid="ignore"):
            low = float(np.min(centres - margins))
            high = float(np.max(centres + margins))
        if math.isnan(low + high) or settled.lowest_rate == -math.inf:
            return -math.inf, math.inf
        return low, high

    def sign(self, z: float) -> int:
        """+1 or -1 if the whole interval lies on that side of 0; else 0."""
        low, high = self.interval(z)
        return (low > 0) - (high < 0)

    def estimate(
        self, wrap: Callable[[Any], Any] = np.asarray, group: tuple[str, ...] = ()
    ) -> Estimate:
        """Turn it into the public result, whose arrays pass through `wrap`."""
        return Estimate(
            value=wrap(self.value),
            se=wrap(self.errors.reported_se(self.settled.is_stationary)),
            failed=wrap(np.count_nonzero(self.status)),
            error=self.error,
            step_bias=self.step,
            horizon_bias=float(self.errors.horizon_bias + self.errors.unsettled_bias),
            settled=bool(self.settled.is_stationary),
            attractors=self.attractors,
            t1=float(self.times.h * self.times.steps),
            dt=float(self.times.h),
            paths=len(self.status),
            group=group,
        )


def _by_attractor(
    goal: Goal, settled: PilotReport, seen: PathSummary, each: np.ndarray
) -> tuple[Attractor, ...]:
    """The rate at each attractor that the paths are at; empty if it is the same at all."""
    case, count = settled.case, len(each)
    if not case.is_resident.any() or count < 4 or seen.segment_means.time.shape[1] < 4:
        return ()
    ends = classify_ends(case, seen)
    if settled.mixes_slowly:  # only a loss, or an escape, sets paths apart for good
        sets = sorted((np.flatnonzero(ends.fates == k) for k in set(ends.fates)), key=len)[::-1]
    else:
        sets = attractors.groups(
            np.clip(ends.log_densities, case.floor, case.ceiling)[..., case.is_resident]
        )
    found = list[Attractor]()
    for paths in sets:
        present = case.is_resident & (np.median(ends.log_densities[paths, -1], axis=0) > case.floor)
        names = goal.groups.members(np.flatnonzero(goal.groups.any(present)))
        chance = len(paths) / count
        value, se = map(float, mean_and_se(each[paths]))
        se = se if len(paths) > 1 else found[0].se * (found[0].chance * count) ** 0.5
        chance_se = math.sqrt(chance * (1 - chance) / (count - 1))
        found.append(Attractor(names, chance, chance_se, value, se))
    first = found[0]
    apart = [abs(x.value - first.value) - 4 * math.hypot(x.se, first.se) for x in found]
    return tuple(found) if max(apart) > 1e-3 * abs(first.value) else ()


def fit_weights(step_choice: StepChoice, settled: PilotReport) -> AdaptiveAlgorithm[np.ndarray]:
    """Fit the weights of the control variates on a pilot, with the residents' own scale."""
    times = settled.times._replace(window_steps=max(settled.times.window_steps, SEGMENTS * BLOCK))
    seen = yield from step_choice.simulate(
        settled.case.request(times, PATHS_PER_GROUP, FIRST_PILOT_PATH)
    )
    return control_variates.fit(
        seen.segment_means,
        seen.segment_means.growth[..., None],
        settled.is_stationary,
        settled.has_stationary_log,
    )


class RateEstimator:
    """Reads one settled case at any setting. It fits the control variates on pilots.

    If `whole`, only the paths that keep every resident count.
    """

    def __init__(self, step_choice: StepChoice, settled: PilotReport, whole: bool = False) -> None:
        self.goal, self.step_choice, self.settled, self.whole = (
            step_choice.goal,
            step_choice,
            settled,
            whole,
        )
        self.weights: dict[tuple[float, bool], np.ndarray] = {}
        self.readings: dict[tuple[TimeSettings, int], Reading] = {}

    def _weights(self, times: TimeSettings) -> AdaptiveAlgorithm[np.ndarray | None]:
        """The weights of the control variates for this clock's step; None if there are none."""
        # A step that was given is refined only to see its bias, for which its own weights serve.
        settled, key = self.settled, (times.h * ("dt" in self.goal.free), times.use_float64)
        if self.goal.controls and key not in self.weights and not math.isnan(settled.lowest_rate):
            short = rescaled(settled.times, settled.times.h / times.h)
            times = times._replace(burn_steps=short.burn_steps, window_steps=short.window_steps)
            self.weights[key] = yield from fit_weights(
                self.step_choice, settled._replace(times=times)
            )
        return self.weights.get(key)

    def _courses(
        self, times: TimeSettings, paths: int, weights: np.ndarray | None
    ) -> AdaptiveAlgorithm[tuple[PathSummary, np.ndarray, np.ndarray]]:
        """Run the paths. Return their courses less the bulky controls, their rates, and parts."""
        pieces = []
        for first in range(0, paths, _AT_A_TIME):
            request = self.settled.case.request(times, min(paths - first, _AT_A_TIME), first)
            seen = yield from self.step_choice.simulate(request)
            seen = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, seen)
            used = seen.segment_means.time[0] > 0  # a short run leaves some segments empty
            each, parts = rate_estimator.path_rates(seen, weights)
            segment_means = seen.segment_means._replace(
                martingale_increments=None, bounded=None, logs=None
            )
            segment_means = jax.tree.map(lambda x, used=used: x[:, used], segment_means)
            pieces.append((seen._replace(segment_means=segment_means), each, parts[:, used]))
        return jax.tree.map(lambda *x: np.concatenate(x), *pieces)

    def _errors(
        self, path_rates: np.ndarray, parts: np.ndarray, time: np.ndarray, reading: Reading
    ) -> ErrorBudget:
        """Gather a reading's errors, all but the step's bias.

        Args:
            path_rates: Each path's rate, (paths,).
            parts: Each segment's part of those, (paths, segments).
            time: The length of each segment.
            reading: The mean rate, with its clock and its weights.
        """
        settled = self.settled
        after_whole_periods = rate_estimator.at_whole_periods(
            time, self.step_choice.timescales.period
        )
        stray = abs(
            rate_estimator.distances_from_chord(parts, time).mean(axis=0) * after_whole_periods
        ).max()
        errors = rate_estimator.rate_budget(
            reading.value,
            sampling_budget(path_rates),
            stray,
            rate_estimator.Residents(
                settled.is_stationary, settled.lowest_rate, settled.highest_rate
            ),
            rounding=rate_rounding(reading.times),
            controlled=reading.weights is not None and reading.weights.any(),
        )
        # The host knows the size of the rate's terms, which round as well as the densities.
        of_terms = rate_rounding(reading.times, settled.fastest_rate)
        of_result = _RESULT_ROUNDING * abs(reading.value)
        return errors._replace(rounding=2 * errors.rounding + of_terms + of_result)

    def _read(self, times: TimeSettings, paths: int) -> AdaptiveAlgorithm[Reading]:
        """Run the paths, and take their mean rate with its errors."""
        case = self.settled.case
        weights = yield from self._weights(times)
        seen, path_rates, parts = yield from self._courses(times, paths, weights)
        status = seen.status
        blank = Reading(math.nan, _UNKNOWN, status, (), times, self.settled, weights)

        if (status == Status.INVALID).any():
            # The invader's rate per head has no limit at 0, so only its direction can be told.
            structure = self.goal.run.structure
            can_reach_zero = np.any(
                case.is_invader
                & np.logical_or(structure.rates.losses_reach_zero, structure.noise_reaches_zero)
            )
            falls = np.mean((seen.rate < 0) | (np.isnan(seen.rate) & can_reach_zero)) > 0.5
            return blank._replace(value=-math.inf if falls else math.inf, errors=_EXACT)
        if status.any():
            return blank

        if self.whole:
            keeps_all = ~classify_ends(case, seen).lost[:, case.is_resident].any(axis=1)
            seen = seen.take(keeps_all)
            path_rates = path_rates[keeps_all]
            parts = parts[keeps_all]
        if len(path_rates) < 2:
            return blank
        if several := _by_attractor(self.goal, self.settled, seen, path_rates):
            return blank._replace(attractors=several)

        reading = blank._replace(value=float(path_rates.mean()))
        with np.errstate(invalid="ignore"):
            errors = self._errors(path_rates, parts, seen.segment_means.time[0], reading)
        return reading._replace(errors=errors)

    def at(self, times: TimeSettings, paths: int) -> AdaptiveAlgorithm[Reading]:
        if (times, paths) not in self.readings:
            self.readings[times, paths] = yield from self._read(times, paths)
        return self.readings[times, paths]

    def with_step_bias(self, reading: Reading) -> AdaptiveAlgorithm[Reading]:
        """Add the bias of the reading's step, from two more runs.

        Coarser runs cost a ninth of finer ones, but tell nothing about a step that is too long
        already. So they serve for a step that we chose, and to find a sign with one like it.
        """
        goal = self.goal
        times, paths = reading.setting
        resolves = times.h * self.settled.fastest_rate <= _RESOLVING_STEP
        coarser_will_do = "dt" in goal.free or (goal.only_signs and resolves)
        for refinement in (0.5, 2) if coarser_will_do else (2,):
            second, third = yield from run_together(
                self.at(rescaled(times, refinement**power), paths) for power in (1, 2)
            )
            bias, gain = step_bias(reading.value, second.value, third.value, refinement, goal.order)
            errors = reading.errors._replace(
                step_bias=float(bias), step_bias_se=float(gain) * math.hypot(reading.se, second.se)
            )
            reading = reading._replace(errors=errors)
            # A given step cannot be refined, so there the tighter bound of finer runs may decide.
            if "dt" in goal.free or reading.sign(goal.z or 0):
                break
        return reading


def _first_reading(meter: RateEstimator) -> AdaptiveAlgorithm[Reading]:
    """Read the rate on the pilots' clock, or with a shorter step if paths fail on that one."""
    goal = meter.goal
    reading = yield from meter.at(meter.step_choice.with_numerics(meter.settled.times), goal.paths)
    if "dt" not in goal.free:
        return reading
    for _ in range(_RETRIES):
        finer = Setting(rescaled(reading.times, 4), goal.paths)
        has_failures = np.isin(reading.status, (Status.NUMERICAL, Status.NEGATIVE)).any()
        if not has_failures or not goal.affords(2 * finer.work):
            break
        reading = yield from meter.at(*finer)
    return reading


def _is_good_for_a_sign(goal: Goal, reading: Reading) -> bool:
    """Whether the sign is sure; and, if the rate will be shown too, whether it is roughly right."""
    if not (goal.only_signs and goal.z and reading.sign(goal.z)):
        return False
    is_shown = goal.points == 1
    is_biased = reading.step > max(_SHOWN_BIAS * abs(reading.value), 2 * reading.step_se)
    return not (is_shown and is_biased and "dt" in goal.free)


def refine(meter: RateEstimator, tolerance: float | None) -> AdaptiveAlgorithm[Reading]:
    """Read until the error is within the tolerance, the sign is sure, or nothing more can help.

    With no tolerance it reads once, and does not estimate the step's bias.
    """
    goal = meter.goal
    meter.step_choice.tolerance = tolerance
    reading = yield from _first_reading(meter)
    while tolerance and math.isfinite(reading.value + reading.errors.unsettled_bias):
        reading = yield from meter.with_step_bias(reading)
        if reading.error <= tolerance or _is_good_for_a_sign(goal, reading):
            break
        target = max(tolerance, abs(reading.value) / 2) if goal.only_signs else tolerance
        setting = next_setting(goal, reading.setting, reading.errors, target)
        # The runs that find the step's bias about double the work.
        if not setting or not goal.affords(2 * setting.work):
            break
        reading = yield from meter.at(meter.step_choice.with_numerics(setting.times), setting.paths)
    return reading


def measure(
    goal: Goal, case: Case, removes: bool = True, whole: bool = False
) -> AdaptiveAlgorithm[Reading]:
    """Settle the case, and refine its rate to the goal. The options are those of `settle`."""
    step_choice = StepChoice(goal, case)
    settled = yield from run_pilots(step_choice, case, removes, whole)
    return (
        yield from refine(
            RateEstimator(step_choice, settled, whole), goal.tolerance_at(settled.fastest_rate)
        )
    )
