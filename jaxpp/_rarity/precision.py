"""Measure one case's invasion rate, and refine whichever of its three errors is the largest."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._engine.plan import Status
from .._random.keys import BLOCK
from .._running.moments import mean_and_se
from .._running.run import Numbers
from .._running.trials import ROW, Procedure, Times, together
from . import attractors, controls, rates
from .cases import SEGMENTS, Case, Course
from .clocks import Clocks, rescaled, rounding
from .diagnostics import contributors, standing
from .estimate import Attractor, Estimate
from .goal import Goal
from .settling import PILOT, Settled, settle

NORMAL = 1.96
"""The standard errors that hold 95% of a normal law."""
MOST_PATHS = 512
"""The paths beyond which a longer window is the better buy."""
_AT_A_TIME = 4096
_RETRIES = 4


def student_factor(samples: np.ndarray) -> np.ndarray:
    """By how much to widen the standard error of their mean, since it is itself uncertain.

    It is Student's quantile over the normal one. The degrees of freedom follow from the samples'
    kurtosis, so that an error which rests on a few rare events is widened the most.
    """
    count = len(samples)
    freedom = np.clip(2 * count / np.maximum(count / contributors(samples) - 1, 2), 1, count - 1)
    # A series in 1 / freedom, within 2% from 2 degrees up.
    return 1 + 1.21 / freedom + 1.44 / freedom**2 + 1.8 / freedom**3


def step_bias(
    first: Numbers, second: Numbers, third: Numbers, factor: float, order: float
) -> tuple[np.ndarray, np.ndarray]:
    """The bias of `first`, from runs with `factor` and `factor`² times its steps; inf if unknown.

    It also returns the bias for each unit of difference between the first two runs.
    """
    ratio = 2**order
    with np.errstate(all="ignore"):
        near, far = np.abs(first - second), np.abs(second - third)
        if factor < 1:
            # At long steps the bias may not yet fall as fast as the order says. So the fall that
            # is seen counts where it is slower, and half as much again is added.
            seen = np.clip(np.where(np.isfinite(far / near), far / near, 0), 2.5, None)
            gain = 1.5 / (np.minimum(seen, ratio) - 1)
            bias = gain * np.where(np.isfinite(far), np.maximum(near, far / ratio), 2 * near)
        else:
            gain, bias = np.ones_like(near), np.abs(first - third) + far / (ratio - 1)
    return np.where(np.isnan(bias), np.inf, bias), gain


class Reading(NamedTuple):
    """One ensemble's rate, and all that is needed to repeat it."""

    value: float  # ±inf for a species that cannot be held rare
    se: float
    horizon: float
    status: np.ndarray
    attractors: tuple[Attractor, ...]
    times: Times
    settled: Settled
    weights: np.ndarray | None
    step: float = math.nan
    step_se: float = 0.0

    @property
    def doubt(self) -> float:
        """The horizon's bias, with the way that unsettled residents have yet to go."""
        settled = self.settled
        limits = settled.reached, settled.low, settled.high
        return float(rates.doubt(self.value, self.horizon, *limits))

    @property
    def floor(self) -> float:
        """The part of the error that is due to rounding, in the steps and in the result."""
        return rounding(self.times, self.settled.pace) + 1e-7 * abs(self.value)

    @property
    def errors(self) -> "Errors":
        floor = self.floor + NORMAL * rounding(self.times)
        parts = self.step, self.step_se, self.horizon, floor, self.doubt - self.horizon
        return Errors(self.se, *parts)

    def interval(self, z: float) -> tuple[float, float]:
        """The range that holds the rate, at each attractor, with z standard errors to spare."""
        if math.isinf(self.value):
            return self.value, self.value
        rest = z * self.se + np.nan_to_num(self.step, posinf=np.inf) + self.floor
        pairs = [(x.value, z * x.se) for x in self.attractors]
        pairs = pairs or [(self.value, rest + self.horizon)]
        if not self.settled.reached and not self.attractors:
            pairs += [(self.settled.low, rest), (self.settled.high, rest)]
        with np.errstate(invalid="ignore"):
            low, high = np.min([x - d for x, d in pairs]), np.max([x + d for x, d in pairs])
            unknown = np.isnan(low + high) or (self.settled.low == -math.inf)
        return (-math.inf, math.inf) if unknown else (float(low), float(high))

    def sign(self, z: float, spare: float = 0.0) -> int:
        """+1 or -1 if the whole interval lies further than `spare` from 0; else 0."""
        low, high = self.interval(z)
        return (low > spare) - (high < -spare)

    @property
    def error(self) -> float:
        """The 95% bound with both biases. It is NaN until that of the step has been estimated."""
        known = NORMAL * self.se + self.doubt + self.floor
        return known if math.isinf(known) else known + self.step

    def estimate(self, wrap: Any = np.asarray, group: tuple[str, ...] = ()) -> Estimate:
        """Turn it into the public result, whose arrays pass through `wrap`."""
        se = rates.widened(self.se, self.doubt, self.settled.reached)
        return Estimate(
            wrap(self.value), wrap(se), wrap(np.count_nonzero(self.status)), float(self.error),
            float(self.step), float(self.doubt), bool(self.settled.reached), self.attractors,
            float(self.times.h * self.times.steps), float(self.times.h), len(self.status), group,
        )  # fmt: skip


def _by_attractor(
    goal: Goal, settled: Settled, seen: Course, each: np.ndarray
) -> tuple[Attractor, ...]:
    """The rate at each attractor that the paths are at; empty if it is the same at all."""
    case, count = settled.case, len(each)
    if not case.kept.any() or count < 4 or seen.tally.time.shape[1] < 4:
        return ()
    ends = standing(case, seen)
    if settled.slow:  # only a loss, or an escape, sets paths apart for good
        sets = sorted((np.flatnonzero(ends.fates == k) for k in set(ends.fates)), key=len)[::-1]
    else:
        sets = attractors.groups(np.clip(ends.heights, case.floor, case.ceiling)[..., case.kept])
    found = list[Attractor]()
    for paths in sets:
        present = case.kept & (np.median(ends.heights[paths, -1], axis=0) > case.floor)
        names = goal.groups.members(np.flatnonzero(goal.groups.any(present)))
        chance = len(paths) / count
        value, se = map(float, mean_and_se(each[paths]))
        se = se if len(paths) > 1 else found[0].se * (found[0].chance * count) ** 0.5
        chance_se = math.sqrt(chance * (1 - chance) / (count - 1))
        found.append(Attractor(names, chance, chance_se, value, se))
    first = found[0]
    apart = [abs(x.value - first.value) - 4 * math.hypot(x.se, first.se) for x in found]
    return tuple(found) if max(apart) > 1e-3 * abs(first.value) else ()


def fit_weights(clocks: Clocks, settled: Settled) -> Procedure[np.ndarray]:
    """Fit the weights of the control variates on a pilot, with the residents' own scale."""
    times = settled.times._replace(window=max(settled.times.window, SEGMENTS * BLOCK))
    seen = yield from clocks.courses(settled.case.trial(times, ROW, PILOT))
    return controls.fit(seen.tally, seen.tally.growth[..., None], settled.reached, settled.lasting)


class Meter:
    """Reads one settled case at any setting. It fits the control variates on pilots.

    If `whole`, only the paths that keep every resident count.
    """

    def __init__(self, clocks: Clocks, settled: Settled, whole: bool = False) -> None:
        self.goal, self.clocks, self.settled, self.whole = clocks.goal, clocks, settled, whole
        self.weights: dict[tuple[float, bool], np.ndarray] = {}
        self.readings: dict[tuple[Times, int], Reading] = {}

    def _weights(self, times: Times) -> Procedure[np.ndarray | None]:
        """The weights of the control variates for this clock's step; None if there are none."""
        # A step that was given is refined only to see its bias, for which its own weights serve.
        settled, key = self.settled, (times.h * ("dt" in self.goal.free), times.double)
        if self.goal.controls and key not in self.weights and not math.isnan(settled.low):
            short = rescaled(settled.times, settled.times.h / times.h)
            times = times._replace(burn=short.burn, window=short.window)
            self.weights[key] = yield from fit_weights(self.clocks, settled._replace(times=times))
        return self.weights.get(key)

    def _courses(
        self, times: Times, paths: int, weights: np.ndarray | None
    ) -> Procedure[tuple[Course, np.ndarray, np.ndarray]]:
        """Run the paths. Return their courses less the bulky controls, their rates, and parts."""
        pieces = []
        for first in range(0, paths, _AT_A_TIME):
            trial = self.settled.case.trial(times, min(paths - first, _AT_A_TIME), first)
            seen = yield from self.clocks.courses(trial)
            seen = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, seen)
            used = seen.tally.time[0] > 0  # a short run leaves some segments empty
            each, parts = rates.path_rates(seen, weights)
            tally = seen.tally._replace(shocks=None, bounded=None, logs=None)
            tally = jax.tree.map(lambda x, used=used: x[:, used], tally)
            pieces.append((seen._replace(tally=tally), each, parts[:, used]))
        return jax.tree.map(lambda *x: np.concatenate(x), *pieces)

    def _read(self, times: Times, paths: int) -> Procedure[Reading]:
        """Run the paths, and take their mean rate with its standard error and horizon bias."""
        case, form = self.settled.case, self.goal.run.form
        weights = yield from self._weights(times)
        seen, each, parts = yield from self._courses(times, paths, weights)
        status, rest = seen.status, (times, self.settled, weights)
        if (status == Status.INVALID).any():
            sinks = np.any(case.held & np.logical_or(form.rates.drained, form.absorbed))
            falls = np.mean((seen.rate < 0) | (np.isnan(seen.rate) & sinks)) > 0.5
            return Reading(-math.inf if falls else math.inf, 0.0, 0.0, status, (), *rest)
        if self.whole and not status.any():
            holds = ~standing(case, seen).lost[:, case.kept].any(axis=1)
            seen, each, parts = seen.take(holds), each[holds], parts[holds]
        if status.any() or len(each) < 2:
            return Reading(math.nan, math.nan, math.nan, status, (), *rest)
        if found := _by_attractor(self.goal, self.settled, seen, each):
            return Reading(math.nan, math.nan, math.nan, status, found, *rest)
        value, se = map(float, mean_and_se(each))
        se *= float(student_factor(each))
        if weights is not None and weights.any():
            se = math.hypot(se, rounding(times))
        time = seen.tally.time[0]
        counts = rates.at_whole_periods(time, self.clocks.scales.period)
        stray = abs(rates.strays(parts, time).mean(axis=0) * counts).max()
        horizon = float(rates.horizon_bias(stray, se, rounding(times)))
        return Reading(value, se, horizon, status, (), *rest)

    def at(self, times: Times, paths: int) -> Procedure[Reading]:
        if (times, paths) not in self.readings:
            self.readings[times, paths] = yield from self._read(times, paths)
        return self.readings[times, paths]

    def with_step_bias(self, times: Times, paths: int) -> Procedure[Reading]:
        """Read the rate, and find the bias of its step from two more runs.

        Those are coarser than a step that was chosen, and finer than one that was given. One would
        not do, since terms of different orders can give two steps the same bias.
        """
        factor = 0.5 if "dt" in self.goal.free else 2
        clocks = times, rescaled(times, factor), rescaled(times, factor**2)
        found, second, third = yield from together(self.at(x, paths) for x in clocks)
        step, gain = step_bias(found.value, second.value, third.value, factor, self.goal.order)
        step_se = float(gain) * math.hypot(found.se, second.se)
        return found._replace(step=float(step), step_se=step_se)


class Errors(NamedTuple):
    """The parts of an estimate's error, which different settings lower."""

    se: Numbers
    step: Numbers
    step_se: Numbers
    horizon: Numbers
    floor: Numbers  # of rounding
    other: Numbers = 0.0  # that neither the clock nor the paths can lower


def refined(
    goal: Goal,
    times: Times,
    paths: int,
    errors: Errors,
    target: float,
    most_paths: int = MOST_PATHS,
) -> tuple[Times, int] | None:
    """The next clock and number of paths; None if no setting that is free can help."""
    step = 0 if errors.step <= 2 * errors.step_se else errors.step
    horizon = errors.horizon if errors.horizon > 2 * errors.se else 0
    floor = errors.floor
    # A bias that noise could explain counts as noise.
    noise = NORMAL * errors.se + floor
    noise += (0 if step else errors.step) + (0 if horizon else errors.horizon)
    fixed = floor + errors.other
    fixed += step * ("dt" not in goal.free) + horizon * ("t1" not in goal.free)
    options = {}
    if "dt" in goal.free and step > 2 * floor:
        options[step] = rescaled(times, 2), paths
    if "t1" in goal.free and horizon > floor:
        longer = times._replace(burn=max(2 * times.burn, 4 * BLOCK), window=2 * times.window)
        options[horizon] = longer, paths
    more = int(2 ** np.clip(np.ceil(2 * np.log2(noise / (0.6 * target) + 1e-9)), 1, 3))
    if noise > 2 * floor and "paths" in goal.free and (paths < most_paths or "t1" not in goal.free):
        options[noise] = times, paths * more
    elif noise > 2 * floor and "t1" in goal.free:
        options[noise] = times._replace(window=times.window * more), paths
    if not options or (fixed > target and max(options) < fixed):
        return None
    setting = options[max(options)]
    return setting if setting[0].steps <= 2**29 else None


def refine(meter: Meter, tolerance: float | None) -> Procedure[Reading]:
    """Read until the error is within the tolerance, the sign is sure, or nothing more can help."""
    goal, clocks = meter.goal, meter.clocks
    clocks.tolerance = tolerance
    found = yield from meter.at(clocks.with_program(meter.settled.times), goal.paths)
    for _ in range(_RETRIES * ("dt" in goal.free)):
        finer = rescaled(found.times, 4)
        failed = np.isin(found.status, (Status.NUMERICAL, Status.NEGATIVE)).any()
        if failed and goal.affords(2 * finer.steps * goal.paths):
            found = yield from meter.at(finer, goal.paths)
    z = goal.z if goal.only_signs else None
    while tolerance and math.isfinite(found.value) and math.isfinite(found.doubt):
        # No step that resolves the model moves a rate by a twentieth of its fastest one.
        if z and found.sign(z, 0.05 * clocks.pace):
            break
        found = yield from meter.with_step_bias(found.times, len(found.status))
        if found.error <= tolerance or (z and found.sign(z)):
            break
        target = max(tolerance, abs(found.value) / 2 if z else 0)
        setting = refined(goal, found.times, len(found.status), found.errors, target)
        if not setting or not goal.affords(2 * setting[0].steps * setting[1]):
            break
        found = yield from meter.at(clocks.with_program(setting[0]), setting[1])
    return found


def measure(
    goal: Goal, case: Case, removes: bool = True, whole: bool = False
) -> Procedure[Reading]:
    """Settle the case, and refine its rate to the goal. The options are those of `settle`."""
    clocks = Clocks(goal, case)
    settled = yield from settle(clocks, case, removes, whole)
    return (yield from refine(Meter(clocks, settled, whole), goal.tolerance_at(settled.pace)))
