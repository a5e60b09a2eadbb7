"""Choose the time step, the horizon and the precision of each run of one case.

A case says which states are resident and which invade, at one set of parameters. A pilot is a trial
run of a case, from which the settings of the estimate are chosen. A study is one call by the user.

A run has a burn-in, and then a window that is divided into time segments. Its length is given as a
horizon multiple: its duration over that of the study's first run. The first choice of step comes
from the rates at the start. Each pilot then shows how fast the model is where its paths really go,
and the step is shortened to match, or is allowed to grow in longer runs.
"""

import math

import jax
import numpy as np

from .._execution.adaptive import (
    PATHS_PER_GROUP,
    AdaptiveAlgorithm,
    SimulationRequest,
    TimeSettings,
)
from .._execution.placement import involves_an_accelerator
from .._random.keys import BLOCK
from .._solver.schemes import SCHEMES
from .cases import SEGMENTS, Case, CaseJob, PathSummary
from .first_run import FIRST_STEPS
from .goal import Goal
from .speeds import Speeds, speeds_along_paths
from .timescales import in_whole_periods, steps_spanning, timescales

# How long a run may be.
USUAL_HORIZON_MULTIPLE = 64
"""A run may be this many times as long as the first, if it is not very long already."""
# A longer run has a longer burn-in too, and is rounded to whole periods. This leaves room for both.
_LENGTH_MARGIN = 1.3
# A run is very long from so many steps.
_MOST_STEPS = 2**22
# Even a very long first run may grow by this factor.
_LEAST_LENGTHENING = 4
# If the user has fixed t1, a pilot may take up to so many steps in order to span the slow times.
_MOST_STEPS_FOR_SLOW_TIMES = _MOST_STEPS / 4
# The last pilot, the estimate and its checks together cost about as much as so many paths.
_PATHS_TO_FINISH = 256
# The budget must have room for a longer pilot, and for the fewest paths of an estimate as long.
_PATHS_OF_PILOT_AND_ESTIMATE = 3 * PATHS_PER_GROUP

# How long a burn-in must be. In a lengthened run, it is at least the window divided by this.
_WINDOW_PER_BURN_IN = 4
# If the environment is random, the burn-in spans so many times `Timescales.segment`. That is the
# shortest segment whose mean can stand for the long run, given the period and the slowest time.
_SEGMENTS_OF_BURN_IN = 4

# How long a step may be. It is at most this fraction of the fastest time scale.
_STEP_FRACTION = 0.25
# In one step, a log density may move by this much.
_MOST_LOG_CHANGE = 8.0
# A pilot is repeated if its step was over twice the longest that its paths allow. The number is
# just over 2, so that a step of exactly twice that length passes.
_TOLERATED_EXCESS = 2.001
# If its paths failed, the step is divided by this.
_DIVISOR_AFTER_FAILURE = 4
# The step is halved at most so many times after one pilot.
_MOST_HALVINGS_AT_ONCE = 8
# Once it has been halved more than so many times in all, it is shortened no further.
_MOST_HALVINGS = 12
# A path whose log density is within this of its ceiling is on its way out of the range.
_NEAR_THE_CEILING = 8

# The solver holds a density as a mantissa and a power of 2, and renormalises the mantissa every few
# steps. In between, its log may move by this much without leaving the range of a float32.
_MOST_LOG_CHANGE_UNNORMALISED = 48.0
# If it may move by more, the solver renormalises every so many steps.
_SHORT_INTERVAL = 2
# Beyond so many steps, float32 loses the phase of a season, or a slow drift without noise.
_MOST_FLOAT32_STEPS = 2**17
# Rounding may take this fraction of the tolerance before we turn to float64.
_ROUNDING_FRACTION = 0.25
# A rate is a sum of terms, and gathers up to so many roundings of the largest.
_ROUNDINGS_IN_A_RATE = 16
# In float32, a GPU's division and exp may be off by 2 spacings, where a rounding is off by half of
# one. See the tables of errors in NVIDIA's CUDA C++ Programming Guide.
_ROUNDINGS_IN_AN_APPROXIMATE_OPERATION = 4


def _float64_is_default() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def in_float64(times: TimeSettings) -> TimeSettings:
    """Return the times of a run in float64.

    `use_float64` overrides JAX's setting. So it stays False if JAX computes in float64 already.
    """
    return times._replace(use_float64=not _float64_is_default())


def epsilon(times: TimeSettings) -> float:
    """Return the relative spacing of the floats in a run with these times."""
    is_float64 = times.use_float64 or _float64_is_default()
    return float(np.finfo(np.float64 if is_float64 else np.float32).eps)


def arithmetic_epsilon(times: TimeSettings) -> float:
    """Return `epsilon`, widened if the device's division and exp are only approximate."""
    is_float32 = not (times.use_float64 or _float64_is_default())
    if is_float32 and involves_an_accelerator():
        return _ROUNDINGS_IN_AN_APPROXIMATE_OPERATION * epsilon(times)
    return epsilon(times)


def rate_rounding(times: TimeSettings, fastest_rate: float = 0.0) -> float:
    """Bound what rounding may add to a growth rate, on every path alike.

    Each step rounds the densities, by up to half a spacing. The rate's own terms round too, and
    they may be as large as `fastest_rate`.
    """
    return arithmetic_epsilon(times) * (1 / (2 * times.h) + _ROUNDINGS_IN_A_RATE * fastest_rate)


def whole_blocks(steps: float) -> int:
    """Round a number of steps up to whole blocks, in which the solver draws its noise."""
    return BLOCK * math.ceil(steps / BLOCK)


def rescaled(times: TimeSettings, factor: float) -> TimeSettings:
    """Return the times of a run with `factor` times as many steps, over the same duration."""
    burn_steps = int(times.burn_steps * factor) // BLOCK * BLOCK
    window_steps = int(times.steps * factor) - burn_steps
    return times._replace(h=times.h / factor, burn_steps=burn_steps, window_steps=window_steps)


class StepChoice:
    """Chooses the times of one case's runs, and learns from their paths.

    Attributes:
        goal: Says which of t1 and dt may be chosen, and what may be spent.
        run: The model at the case's parameters.
        job: What the case's simulations record; None for the scheduler's own job.
        timescales: The periods and the waiting times that the model states.
        is_noisy: Whether any noise acts on the residents.
        first_times: The times of a run with the horizon multiple 1.
        fastest_rate: The model's fastest rate, where the paths were last seen.
        tolerance: The error that is wanted in a rate, which decides the precision. With None,
            runs keep JAX's precision.
    """

    def __init__(self, goal: Goal, case: Case, job: CaseJob | None = None) -> None:
        self.goal = goal
        self.run = goal.run.with_changes(case.changes)
        self.job = job
        structure = self.run.structure
        values = self.run.values
        self.timescales = timescales(structure, values, np.exp(case.scale), 1 / goal.fastest_rate)
        self.is_noisy = structure.is_noisy(values, case.is_resident)
        self.first_times = goal.times
        self.fastest_rate = goal.fastest_rate
        self.tolerance = goal.tolerance

        self._log_speed = 0.0  # the fastest change of a log density that was seen
        self._longest_step = goal.times.h  # that the rates are known to allow
        self._failed_step = math.inf  # the shortest that has proved too long
        self._needs_short_interval = False  # paths have failed for want of renormalising
        while "dt" in goal.free and self.first_times.h > self.timescales.longest_step:
            self._shorten_step(2)

    @property
    def least_horizon_multiple(self) -> float:
        """The least power of 2 at which a run spans the model's slow times. It may be inf."""
        first = self.first_times
        scales = self.timescales
        window = self._first_window_steps * first.h
        needed_window = max(window, SEGMENTS * scales.segment)
        if scales.onset > first.burn_steps * first.h:
            # The burn-in has to last until the rates have become periodic.
            needed_window = max(needed_window, _WINDOW_PER_BURN_IN * scales.onset)
        return 2.0 ** np.ceil(np.log2(needed_window / window))

    def pilot_times(self, horizon_multiple: float) -> TimeSettings:
        """Return a pilot's times. A longer run takes longer steps, as far as the rates allow."""
        first = self.first_times
        step_factor = 1.0
        if "dt" in self.goal.free:
            while (
                step_factor < horizon_multiple and 2 * step_factor * first.h <= self._longest_step
            ):
                step_factor *= 2
        h = first.h * step_factor
        step_count_factor = horizon_multiple / step_factor

        window_steps = int(self._first_window_steps * step_count_factor)
        burn_steps = first.burn_steps
        if horizon_multiple != 1:
            burn_steps = max(burn_steps * step_count_factor, window_steps / _WINDOW_PER_BURN_IN)
        if horizon_multiple < self.least_horizon_multiple:
            return self.with_numerics(TimeSettings(h, whole_blocks(burn_steps), window_steps))

        # This run is long enough to be fitted to the model's slow times.
        scales = self.timescales
        burn_steps = max(burn_steps, scales.onset / h)
        if scales.slowest > 0:  # The model has random events or an environment with a memory.
            burn_steps = max(burn_steps, _SEGMENTS_OF_BURN_IN * scales.segment / h)
        times = TimeSettings(h, whole_blocks(burn_steps), window_steps)
        return self.with_numerics(self._in_whole_periods(times, SEGMENTS))

    def estimate_times(self, pilot: TimeSettings) -> TimeSettings:
        """Return the times of the estimate that follows a pilot with these times.

        If the user has fixed t1, the estimate keeps that window and takes the pilot's burn-in.
        """
        if "t1" in self.goal.free:
            return pilot
        burn_steps = steps_spanning(pilot.burn_steps * pilot.h, self.first_times.h)
        times = self.first_times._replace(burn_steps=burn_steps)
        # Each half of the window is to span whole periods.
        return self.with_numerics(self._in_whole_periods(times, parts=2))

    def with_numerics(self, times: TimeSettings) -> TimeSettings:
        """Choose how often a run renormalises its densities, and whether it needs float64."""
        usual_interval = self.run.plan.method.renormalise_every
        log_change = times.h * self._log_speed * usual_interval
        may_overflow = self._needs_short_interval or log_change > _MOST_LOG_CHANGE_UNNORMALISED
        # The interval 0 stands for the run's usual one.
        interval = _SHORT_INTERVAL if may_overflow and usual_interval > _SHORT_INTERVAL else 0

        times = times._replace(renormalise_every=interval, use_float64=False)
        if not self.tolerance:
            return times
        # Rounding accumulates in the phase of a season, and in a drift that no noise stirs.
        errors_add_up = self.timescales.period > 0 or not self.is_noisy
        is_too_long = errors_add_up and times.steps > _MOST_FLOAT32_STEPS
        is_too_rough = rate_rounding(times, self.fastest_rate) > _ROUNDING_FRACTION * self.tolerance
        return in_float64(times) if is_too_long or is_too_rough else times

    def affords(self, horizon_multiple: float) -> bool:
        """Tell whether a pilot of this length, and the estimate after it, are within reach."""
        if not (math.isfinite(horizon_multiple) and self._is_usable_length(horizon_multiple)):
            return False
        if horizon_multiple <= 1:  # Without the first pilot there would be no answer at all.
            return True
        steps = self.pilot_times(horizon_multiple).steps
        # The points of a grid ask at the same time, and none knows what the others will take.
        if not self.goal.may_start(PATHS_PER_GROUP * steps):
            self.goal.spending.ran_out = True
            return False
        return self.goal.affords(_PATHS_OF_PILOT_AND_ESTIMATE * steps)

    def _is_usable_length(self, horizon_multiple: float) -> bool:
        """Tell whether a pilot of this length is usual, or else called for and not too long."""
        steps = self.pilot_times(horizon_multiple).steps
        first_steps = self.pilot_times(1).steps
        usual_limit = min(
            _LENGTH_MARGIN * USUAL_HORIZON_MULTIPLE * first_steps,
            max(_MOST_STEPS, _LEAST_LENGTHENING * first_steps),
        )
        if "t1" in self.goal.free:
            budget_limit = min(self.goal.budget_per_point / _PATHS_TO_FINISH, _MOST_STEPS)
            return steps <= max(usual_limit, budget_limit)

        # The user has fixed t1, and expects about that much work. A pilot may go beyond the usual
        # limit only to span the slow times.
        is_usual = horizon_multiple <= USUAL_HORIZON_MULTIPLE and steps <= usual_limit
        is_needed = (
            horizon_multiple <= self.least_horizon_multiple and steps <= _MOST_STEPS_FOR_SLOW_TIMES
        )
        return horizon_multiple <= self.goal.max_horizon_multiple and (is_usual or is_needed)

    def simulate(self, request: SimulationRequest) -> AdaptiveAlgorithm[PathSummary]:
        """Run a simulation. If paths fail, try once more and renormalise more often.

        A brief boom, which no reading of the rates has met, can overflow a mantissa between two
        renormalisations. With a splitting scheme, the `BatchRunner` has repeated such paths
        already. A path has failed if its status is not 0.
        """
        interval = self.with_numerics(request.times).renormalise_every
        times = request.times._replace(renormalise_every=interval)
        (summary,) = yield [request._replace(times=times, job=self.job)]

        method = self.run.plan.method
        can_be_shorter = not interval and method.renormalise_every > _SHORT_INTERVAL
        if summary.status.any() and can_be_shorter and not SCHEMES[method.scheme].splits:
            times = times._replace(renormalise_every=_SHORT_INTERVAL)
            (repeated,) = yield [request._replace(times=times, job=self.job)]
            if np.count_nonzero(repeated.status) < np.count_nonzero(summary.status):
                self._needs_short_interval = True
                return repeated
        return summary

    def learn(self, case: Case, summary: PathSummary, times: TimeSettings) -> bool:
        """Update the fastest rate and the step from paths that ran with these times.

        Returns:
            False if the run's step was too long, so that it should be repeated with a shorter one.
            Otherwise True, even if paths have failed but the step cannot usefully be shortened.
        """
        goal = self.goal
        if not goal.tolerance and "dt" not in goal.free:
            return True

        if summary.status.any():
            if self._jumps_overflow_any_step(times):
                return True
            suitable_step = times.h / _DIVISOR_AFTER_FAILURE
        else:
            speeds = self._speeds(case, summary, times)
            if speeds is None:
                return True
            self._log_speed = speeds.log_speed
            self.fastest_rate = max(speeds.to_resolve, speeds.log_speed) or goal.fastest_rate
            suitable_step = self._step_for(speeds)

        is_exhausted = self.first_times.h < goal.times.h / 2**_MOST_HALVINGS
        if "dt" not in goal.free or is_exhausted:
            return True
        was_too_long = times.h > _TOLERATED_EXCESS * suitable_step
        if was_too_long:
            self._failed_step = min(self._failed_step, times.h)
        self._longest_step = min(suitable_step, self._failed_step / 2)
        if was_too_long and self.first_times.h > suitable_step:
            halvings = math.ceil(math.log2(self.first_times.h / suitable_step))
            self._shorten_step(2 ** min(halvings, _MOST_HALVINGS_AT_ONCE))
        return not was_too_long

    @property
    def _first_window_steps(self) -> int:
        """The window of the shortest pilot, which needs a block of steps in every segment."""
        return max(self.first_times.window_steps, SEGMENTS * BLOCK)

    def _shorten_step(self, divisor: int) -> None:
        """Shorten the first run's step. A horizon that was merely our first guess shrinks too."""
        first = self.first_times
        if "t1" in self.goal.free and first.steps <= FIRST_STEPS:
            self.first_times = first._replace(h=first.h / divisor)
        else:
            self.first_times = rescaled(first, divisor)
        self._longest_step = min(self._longest_step, self.first_times.h)

    def _in_whole_periods(self, times: TimeSettings, parts: int) -> TimeSettings:
        # The bias of a step that we chose is found from runs with up to 4 times that step, and
        # those need whole blocks too.
        multiple = 4 * BLOCK if "dt" in self.goal.free else BLOCK
        return in_whole_periods(times, self.timescales.period, parts, multiple)

    def _jumps_overflow_any_step(self, times: TimeSettings) -> bool:
        """Tell whether failed paths are put down to jumps whose rate grows without bound.

        Such births overfill a step of any length, and each shorter step costs more. So we give up
        if paths still fail after the step has been shortened once.
        """
        # A failure divides the step by 4, which takes it below half of its first length.
        was_shortened = times.h < min(self.goal.times.h, self.timescales.longest_step) / 2
        return bool(was_shortened and self.run.structure.has_varying_jump_rates)

    def _speeds(self, case: Case, summary: PathSummary, times: TimeSettings) -> Speeds | None:
        """Measure the rates on the paths that stay bounded; None if there are no such paths.

        A path that grows without bound has no fastest rate, and no step would do for it.
        """
        # The mean log densities over the last segment, (paths, states).
        late_logs = summary.segment_means.level[:, -1]
        is_below_ceiling = late_logs < case.ceiling - _NEAR_THE_CEILING
        # A state on which the answer does not depend is ignored, and may grow as it likes.
        is_bounded = (is_below_ceiling | case.ignored).all(axis=1)
        if not is_bounded.any():
            return None
        # If nothing repeats in time, the whole run takes the place of a period.
        period = self.timescales.period or times.h * times.steps
        return speeds_along_paths(self.run, case, summary.take(is_bounded), period)

    def _step_for(self, speeds: Speeds) -> float:
        """Return the longest step that resolves these speeds, and the model's events and pulses."""
        # This keeps the limits finite in a model where nothing moves.
        tiny = 1e-300
        return min(
            _STEP_FRACTION / (speeds.to_resolve + tiny),
            _MOST_LOG_CHANGE / (speeds.log_speed + tiny),
            self.timescales.longest_step,
        )
