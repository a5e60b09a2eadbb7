"""Choose a case's step and horizon, from its timescales and from where its paths were seen."""

import math

import jax.numpy as jnp
import numpy as np

from .._execution.adaptive import AdaptiveAlgorithm, SimulationRequest, TimeSettings
from .._execution.fastest_rates import fastest_rates_at
from .._random.keys import BLOCK
from .._solver.schemes import SCHEMES
from .._terms.general import GeneralTerms
from .cases import SEGMENTS, Case, CaseJob, PathSummary
from .end_states import segment_log_densities
from .first_run import FIRST_STEPS
from .goal import Goal
from .timescales import in_whole_periods, timescales

USUAL_HORIZON_MULTIPLE = 64
"""A run may always be this many times as long as the first, if it is not very long already."""
_MOST_STEPS = 2**22
_PATHS_TO_FINISH = 256  # the work of a last pilot, the estimate and its checks, in such paths
_SAMPLES = 16  # states at which the pace is taken
_LONG = 2**17  # steps beyond which float32 loses the phase of a season, or a slow drift
_STEP = 0.25  # of the fastest time scale
_SWING = 8.0  # e-folds that a log density may move in a step
_REACH = 48.0  # e-folds that it may move between two renormalisations
_SHORT_SPAN = 2
_ALMOST_EMPTY = 8.0  # e-folds above the floor, and so 4 under the scale


def epsilon(times: TimeSettings) -> float:
    """The relative spacing of the floats in which this clock's program runs."""
    return float(jnp.finfo("f8" if times.use_float64 else jnp.result_type(float)).eps)


def rate_rounding(times: TimeSettings, pace: float = 0.0) -> float:
    """What rounding may add to a rate, on every path alike.

    Each step rounds the densities, and a rate whose terms are as large as `pace` rounds too.
    """
    return epsilon(times) * (1 / (2 * times.h) + 16 * pace)


def rescaled(times: TimeSettings, factor: float) -> TimeSettings:
    """Return a clock with `factor` times the steps, over the same time."""
    burn = int(times.burn_steps * factor) // BLOCK * BLOCK
    return times._replace(
        h=times.h / factor, burn_steps=burn, window_steps=int(times.steps * factor) - burn
    )


class StepChoice:
    """The clocks of one case. A run's `stretch` is its duration over that of the first run."""

    def __init__(self, goal: Goal, case: Case, job: CaseJob | None = None) -> None:
        """The `job` runs the case's trials, if it is not the bench's own."""
        self.goal, self.run, self.job = goal, goal.run.with_changes(case.changes), job
        structure, values = self.run.structure, self.run.values
        self.timescales = timescales(structure, values, np.exp(case.scale), 1 / goal.fastest_rate)
        self.first_times, self.fastest_rate, self.log_speed = goal.times, goal.fastest_rate, 0.0
        self.tolerance = goal.tolerance
        self.swings = False  # paths have been seen to fail for want of renormalising
        self.allowed, self.tried = (
            self.first_times.h,
            math.inf,
        )  # steps: the longest, and one too long
        self.is_noisy = structure.is_noisy(values, case.is_resident)
        while "dt" in goal.free and self.first_times.h > self.timescales.longest_step:
            self._refine(2)

    def _refine(self, factor: int) -> None:
        first = self.first_times
        keeps_steps = "t1" in self.goal.free and first.steps <= FIRST_STEPS
        self.first_times = (
            first._replace(h=first.h / factor) if keeps_steps else rescaled(first, factor)
        )
        self.allowed = min(self.allowed, self.first_times.h)

    @property
    def least_horizon_multiple(self) -> float:
        """The least stretch, a power of 2, at which a segment spans the slow times; maybe inf."""
        first, scales = self.first_times, self.timescales
        window = max(first.window_steps, SEGMENTS * BLOCK) * first.h
        onset = 4 * scales.onset * (scales.onset > first.burn_steps * first.h)
        return 2.0 ** np.ceil(np.log2(max(SEGMENTS * scales.segment, onset, window) / window))

    def pilot_times(self, horizon_multiple: float) -> TimeSettings:
        """A pilot's clock. A longer run takes longer steps, as far as the rates allow."""
        first, scales = self.first_times, self.timescales
        growth = 1.0
        while (
            "dt" in self.goal.free
            and growth < horizon_multiple
            and 2 * growth * first.h <= self.allowed
        ):
            growth *= 2
        h, more = first.h * growth, horizon_multiple / growth
        window = int(max(first.window_steps, SEGMENTS * BLOCK) * more)
        burn = (
            first.burn_steps if horizon_multiple == 1 else max(first.burn_steps * more, window / 4)
        )
        if horizon_multiple >= self.least_horizon_multiple:
            burn = max(burn, scales.onset / h, 4 * scales.segment / h * (scales.slowest > 0))
        times = TimeSettings(h, BLOCK * math.ceil(burn / BLOCK), window)
        if horizon_multiple >= self.least_horizon_multiple:
            times = self._in_whole_periods(times, SEGMENTS)
        return self.with_numerics(times)

    def _in_whole_periods(self, times: TimeSettings, parts: int) -> TimeSettings:
        # The step's bias is found from runs with up to 4 times a step that was chosen.
        multiple = 4 * BLOCK if "dt" in self.goal.free else BLOCK
        return in_whole_periods(times, self.timescales.period, parts, multiple)

    def with_numerics(self, times: TimeSettings) -> TimeSettings:
        """Choose for the clock how often densities are renormalised, and whether in float64."""
        swings = (
            self.swings
            or times.h * self.log_speed * self.run.plan.method.renormalise_every > _REACH
        )
        swings &= self.run.plan.method.renormalise_every > _SHORT_SPAN
        drifts = times.steps > _LONG and (self.timescales.period > 0 or not self.is_noisy)
        rounds = (
            rate_rounding(times._replace(use_float64=False), self.fastest_rate)
            > (self.tolerance or 0) / 4
        )
        double = bool(self.tolerance) and (drifts or rounds) and jnp.result_type(float) != "f8"
        return times._replace(renormalise_every=_SHORT_SPAN * swings, use_float64=double)

    def simulate(self, request: SimulationRequest) -> AdaptiveAlgorithm[PathSummary]:
        """Run a trial. If paths fail, once more with the densities renormalised more often.

        A brief boom, which no sample of the pace has met, can take them out of range in between.
        Under the split scheme the tile has repeated such paths already.
        """
        times = request.times._replace(
            renormalise_every=self.with_numerics(request.times).renormalise_every
        )
        request = request._replace(times=times, job=self.job)
        (seen,) = yield [request]
        plan = self.run.plan
        may_help = (
            plan.method.renormalise_every > _SHORT_SPAN
            and not times.renormalise_every
            and not SCHEMES[plan.method.scheme].splits
        )
        if seen.status.any() and may_help:
            (again,) = yield [request._replace(times=times._replace(renormalise_every=_SHORT_SPAN))]
            if np.count_nonzero(again.status) < np.count_nonzero(seen.status):
                seen, self.swings = again, True
        return seen

    def estimate_times(self, pilot: TimeSettings) -> TimeSettings:
        """The clock on which to measure, once a pilot has run on this one."""
        if "t1" in self.goal.free:
            return pilot
        burn = BLOCK * math.ceil(pilot.burn_steps * pilot.h / self.first_times.h / BLOCK - 1e-9)
        return self.with_numerics(
            self._in_whole_periods(self.first_times._replace(burn_steps=burn), 2)
        )

    def affords(self, horizon_multiple: float) -> bool:
        """Whether a pilot of this stretch, and the estimate that would follow, are within reach."""
        if not math.isfinite(horizon_multiple):
            return False
        steps, first = self.pilot_times(horizon_multiple).steps, self.pilot_times(1).steps
        usual = min(1.3 * USUAL_HORIZON_MULTIPLE * first, max(_MOST_STEPS, 4 * first))
        if "t1" not in self.goal.free:
            spans_slow_times = (
                horizon_multiple <= self.least_horizon_multiple and steps <= _MOST_STEPS / 4
            )
            is_usual = horizon_multiple <= USUAL_HORIZON_MULTIPLE and steps <= usual
            return horizon_multiple <= self.goal.max_horizon_multiple and (
                is_usual or spans_slow_times
            )
        return steps <= max(usual, min(self.goal.budget_per_point / _PATHS_TO_FINISH, _MOST_STEPS))

    def _speeds(self, case: Case, seen: PathSummary, duration: float) -> tuple[float, float]:
        """The fastest rate to resolve, and the fastest change of a log density, along the paths."""
        height = segment_log_densities(case, seen)
        some = np.arange(_SAMPLES // 2)
        ends, means = seen.log_final[some % len(height)], height[some % len(height), -1 - some]
        shares = np.maximum(np.r_[means, means], -12)
        logs = np.where(case.is_invader, shares + case.floor - 9, np.r_[ends, means])
        # An invader of one state feeds back on nothing, and neither does one that is lost.
        passive = (case.is_invader & (case.is_invader.sum() == 1)) | (
            height[:, -1] < case.floor
        ).all(axis=0)
        absent = (height[:, -1] < case.floor - 1e4).all(axis=0)
        # A state that can reach 0 has rates per head without bound just before, which no step could
        # resolve. The schemes take it to 0 from there all the same.
        structure = self.run.structure
        can_reach_zero = (
            np.logical_or(structure.rates.losses_reach_zero, structure.noise_reaches_zero)
            & ~case.is_invader
        )
        absent = absent | (can_reach_zero & (logs < case.floor + _ALMOST_EMPTY))
        u = np.where(absent, 0, np.exp(np.clip(logs, case.floor - 24, case.ceiling))).astype(float)
        t = (self.timescales.period or duration) * (np.arange(_SAMPLES) * 0.618034 % 1)
        fastest, log = fastest_rates_at(self.run, u.T, t, passive)
        return float(np.quantile(fastest, 0.8)), float(log.max())

    def learn(self, case: Case, seen: PathSummary, times: TimeSettings) -> bool:
        """Take the pace from paths that ran on this clock. False if its step was too long."""
        goal, sound = self.goal, seen.take(seen.status == 0)
        failed = len(sound.status) < len(seen.status)
        if not goal.tolerance and "dt" not in goal.free:
            return True
        step = times.h / 4
        # Births without bound overfill a step of any length, and each shorter one costs more.
        was_shortened = times.h < min(goal.times.h, self.timescales.longest_step) / 2
        if failed and was_shortened and self.run.structure.forcing(GeneralTerms).varying:
            return True
        if not failed:
            # Paths that grow without bound have no pace, and no step would do for them.
            in_range = (sound.segment_means.level[:, -1] < case.ceiling - 8) | case.ignored
            bounded = sound.take(in_range.all(axis=1))
            if not len(bounded.status):
                return True
            fastest, self.log_speed = self._speeds(case, bounded, times.h * times.steps)
            self.fastest_rate = max(fastest, self.log_speed) or goal.fastest_rate
            limits = _STEP / (fastest + 1e-300), _SWING / (self.log_speed + 1e-300)
            step = min(*limits, self.timescales.longest_step)
        if "dt" not in goal.free or self.first_times.h < goal.times.h / 2**12:
            return True
        too_long = times.h > 2.001 * step
        self.tried = min(self.tried, times.h if too_long else math.inf)
        self.allowed = min(step, self.tried / 2)
        if too_long and self.first_times.h > step:
            self._refine(2 ** min(math.ceil(math.log2(self.first_times.h / step)), 8))
        return not too_long
