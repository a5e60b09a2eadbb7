"""Measure one case's invasion rate, and refine whichever of its three errors is the largest."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.plan import Status
from .._random.keys import BLOCK
from .._running.moments import mean_and_se
from .._running.trials import Procedure, Times, together
from . import attractors, controls
from .cases import Case, Course
from .estimate import Attractor, Estimate
from .goal import Goal
from .settling import Settled, fit_weights, settle

_NORMAL = 1.96
_MOST_PATHS = 512  # beyond which a longer window is the better buy
_AT_A_TIME = 4096
_RETRIES = 4


def rounding(h: Any) -> Any:
    """What the rounding of each step may add to a rate, on every path alike."""
    return float(jnp.finfo(jnp.result_type(float)).eps) / (2 * h)


def widened(se: Any, value: Any, horizon: Any, other: Any, settled: Any, xp: Any = np) -> Any:
    """The sampling error, unless the rate is seen to be on its way somewhere else."""
    moving = horizon > 4 * se
    doubt = xp.where(settled, xp.where(moving, horizon, 0), xp.fmax(horizon, abs(value - other)))
    return xp.hypot(se, doubt)


def path_rates(held: Any, seen: Course, weights: Any, xp: Any = np) -> tuple[Any, Any]:
    """Each path's rate, and each segment's part of it."""
    parts = xp.where(held, seen.tally.rise, 0).sum(axis=-1)
    window = seen.tally.time.sum(axis=1, keepdims=True)
    if weights is None:
        return seen.rate, parts / window
    noise = controls.corrections(seen.tally, weights, xp)[..., 0] / window
    return seen.rate - noise.sum(axis=1), parts / window - noise


def horizon_bias(parts: Any, time: Any, se: Any, xp: Any = np) -> Any:
    """From how far the mean log density strays from a straight line, beyond what noise explains."""
    strays = xp.cumsum(parts.mean(axis=0) - parts.sum(axis=1).mean() * time / time.sum())
    return xp.maximum(2 * abs(strays).max() - 1.5 * se, 0)


class Reading(NamedTuple):
    """One ensemble's rate, and all that is needed to repeat it."""

    value: float  # ±inf for a species that cannot be held rare
    se: float
    horizon: float
    status: np.ndarray
    attractors: tuple[Attractor, ...]
    times: Times
    settled: Settled
    weights: Any
    step: float = math.nan
    step_se: float = 0.0

    @property
    def doubt(self) -> float:
        """The horizon's bias, with the way that unsettled residents have yet to go."""
        return self.horizon if self.settled.reached else abs(self.value - self.settled.other)

    def margin(self, z: float) -> float:
        return z * self.se + self.doubt + np.nan_to_num(self.step) + rounding(self.times.h)

    def interval(self, z: float) -> tuple[float, float]:
        """That holds the rate at each attractor."""
        if math.isinf(self.value):
            return self.value, self.value
        pairs = [(x.value, z * x.se) for x in self.attractors] or [(self.value, self.margin(z))]
        low, high = np.min([x - d for x, d in pairs]), np.max([x + d for x, d in pairs])
        return (-math.inf, math.inf) if np.isnan(low + high) else (float(low), float(high))

    @property
    def error(self) -> float:
        return self.margin(_NORMAL) + 0 * self.step

    def estimate(self, wrap: Any = np.asarray) -> Estimate:
        settled = self.settled
        se = widened(self.se, self.value, self.horizon, settled.other, settled.reached)
        return Estimate(
            wrap(self.value), wrap(se), wrap(np.count_nonzero(self.status)), float(self.error),
            float(self.step), float(self.doubt), bool(settled.reached), self.attractors,
            float(self.times.h * self.times.steps), float(self.times.h), len(self.status),
        )  # fmt: skip


def _by_attractor(goal: Goal, case: Case, levels: np.ndarray, rates: np.ndarray) -> Any:
    """Empty if the rate is the same at all of them."""
    if not case.kept.any() or len(rates) < 4:
        return ()
    found, count, names = list[Attractor](), len(rates), np.array(list(goal.form.members))
    for paths in attractors.groups(np.clip(levels, case.floor, case.ceiling)[..., case.kept]):
        present = case.kept & (np.median(levels[paths, -1], axis=0) > case.floor)
        chance = len(paths) / count
        chances = chance, math.sqrt(chance * (1 - chance) / (count - 1))
        value, se = map(float, mean_and_se(rates[paths]))
        se = se if len(paths) > 1 else found[0].se * (found[0].chance * count) ** 0.5
        found.append(Attractor(tuple(names[present].tolist()), *chances, value, se))
    first = found[0]
    apart = [abs(x.value - first.value) - 4 * math.hypot(x.se, first.se) for x in found]
    return tuple(found) if max(apart) > 1e-3 * abs(first.value) else ()


def read(
    goal: Goal, settled: Settled, weights: Any, times: Times, paths: int, whole: bool
) -> Procedure[Reading]:
    """If `whole`, only from the paths that have kept every resident."""
    case, pieces = settled.case, []
    for first in range(0, paths, _AT_A_TIME):
        (seen,) = yield [case.trial(times, min(paths - first, _AT_A_TIME), first)]
        seen = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, seen)
        time = seen.tally.time[0]
        pieces.append(
            (seen.status, seen.tally.level[:, time > 0], *path_rates(case.held, seen, weights))
        )
    status, levels, rates, parts = map(np.concatenate, zip(*pieces, strict=True))
    rest = times, settled, weights
    if (status == Status.INVALID).any():
        rates_of = goal.form.rates
        held = np.repeat(case.held, list(map(len, goal.form.members.values())))
        sinks = np.any(held & np.logical_or(rates_of.drained, goal.form.absorbed))
        falls = np.mean((seen.rate < 0) | (np.isnan(seen.rate) & sinks)) > 0.5
        return Reading(-math.inf if falls else math.inf, 0.0, 0.0, status, (), *rest)
    if whole:
        holds = (levels[:, -1] > case.floor)[:, case.kept].all(axis=1)
        levels, rates, parts = levels[holds], rates[holds], parts[holds]
    if status.any() or len(rates) < 2:
        return Reading(math.nan, math.nan, math.nan, status, (), *rest)
    if found := _by_attractor(goal, case, levels, rates) if levels.shape[1] > 1 else ():
        return Reading(math.nan, math.nan, math.nan, status, found, *rest)
    value, se = map(float, mean_and_se(rates))
    if weights is not None and weights.any():
        se = math.hypot(se, rounding(times.h))
    horizon = max(float(horizon_bias(parts, time, se)) - rounding(times.h), 0)
    return Reading(value, se, horizon, status, (), *rest)


def rescaled(times: Times, factor: float) -> Times:
    """With `factor` times the steps, over the same time."""
    burn = int(times.burn * factor) // BLOCK * BLOCK
    return Times(times.h / factor, burn, int(times.steps * factor) - burn)


class _Meter:
    """Reads one case at any setting. It fits the control variates once for each step."""

    def __init__(self, goal: Goal, settled: Settled, first: Times, whole: bool) -> None:
        self.goal, self.settled, self.first, self.whole = goal, settled, first, whole
        self.weights: dict[float, Any] = {}
        self.readings: dict[tuple[Times, int], Reading] = {}

    def at(self, times: Times, paths: int) -> Procedure[Reading]:
        goal = self.goal
        if goal.controls and times.h not in self.weights:
            short = rescaled(self.first, self.first.h / times.h)
            self.weights[times.h] = yield from fit_weights(
                goal.form, self.settled._replace(burn=0), short
            )
        if (times, paths) not in self.readings:
            arguments = self.settled, self.weights.get(times.h), times, paths, self.whole
            self.readings[times, paths] = yield from read(goal, *arguments)
        return self.readings[times, paths]

    def with_step_bias(self, times: Times, paths: int) -> Procedure[Reading]:
        """From two more runs: coarser than a step that was chosen, finer than one that was given.

        One would not do, since terms of different orders can give two steps the same bias.
        """
        factor, ratio = 0.5 if "dt" in self.goal.free else 2, 2**self.goal.order
        clocks = times, rescaled(times, factor), rescaled(times, factor**2)
        found, second, third = yield from together(self.at(x, paths) for x in clocks)
        near, far = abs(found.value - second.value), abs(second.value - third.value)
        if factor < 1:  # half as much again, for a step at which the order does not yet hold
            gain = 1.5 / (ratio - 1)
            step = gain * float(np.maximum(near, far / ratio))
        else:
            gain, step = 1, abs(found.value - third.value) + far / (ratio - 1)
        step = math.inf if math.isnan(step) else step
        return found._replace(step=step, step_se=gain * math.hypot(found.se, second.se))


def _refined(goal: Goal, found: Reading, target: float) -> tuple[Times, int] | None:
    """The next setting; None if no free one can help."""
    times, paths = found.times, len(found.status)
    step = 0 if found.step <= 2 * found.step_se else found.step
    horizon = found.horizon if found.horizon > 2 * found.se else 0
    floor = rounding(times.h) * (1 + _NORMAL)
    # A bias that noise could explain counts as noise.
    noise = _NORMAL * found.se + rounding(times.h)
    noise += (0 if step else found.step) + (0 if horizon else found.horizon)
    fixed = floor + (found.doubt - found.horizon)
    fixed += step * ("dt" not in goal.free) + horizon * ("t1" not in goal.free)
    options = {}
    if "dt" in goal.free and step > 2 * floor:
        options[step] = rescaled(times, 2), paths
    if "t1" in goal.free and horizon > floor:
        options[horizon] = Times(times.h, max(2 * times.burn, 4 * BLOCK), 2 * times.window), paths
    more = int(2 ** np.clip(np.ceil(2 * np.log2(noise / (0.6 * target) + 1e-9)), 1, 3))
    if (
        noise > 1.2 * floor
        and "paths" in goal.free
        and (paths < _MOST_PATHS or "t1" not in goal.free)
    ):
        options[noise] = times, paths * more
    elif noise > 1.2 * floor and "t1" in goal.free:
        options[noise] = times._replace(window=times.window * more), paths
    if not options or (fixed > target and max(options) < fixed):
        return None
    return options[max(options)]


def measure(
    goal: Goal, case: Case, removes: bool = True, whole: bool = False, tolerance: Any = None
) -> Procedure[Reading]:
    """`tolerance` takes the place of the goal's."""
    times, paths, tolerance = goal.times, goal.paths, tolerance or goal.tolerance
    for _ in range(1 + _RETRIES * ("dt" in goal.free)):
        settled = Settled(case, times.burn, True, math.nan, False, case.held, False)
        if case.kept.any():
            settled = yield from settle(goal.form, case, times, removes=removes)
        meter = _Meter(goal, settled, first := times._replace(burn=settled.burn), whole)
        found = yield from meter.at(first, paths)
        if not np.isin(found.status, (Status.NUMERICAL, Status.NEGATIVE)).any():
            break
        times = rescaled(times, 4)
    z = goal.z if goal.signs_suffice else None
    while tolerance and math.isfinite(found.value):
        # No step that resolves the model moves a rate by a twentieth of its fastest one.
        if z and abs(found.value) > found.margin(z) + 0.05 * goal.pace:
            break
        found = yield from meter.with_step_bias(found.times, len(found.status))
        if found.error <= tolerance or (z and abs(found.value) > found.margin(z)):
            break
        target = max(tolerance, abs(found.value) / 2 if z else 0)
        setting = _refined(goal, found, target)
        if (
            not setting
            or setting[0].steps > 2**29
            or not goal.affords(2 * setting[0].steps * setting[1])
        ):
            break
        found = yield from meter.at(*setting)
    return found
