"""Long-run averages and their slopes at one set of parameters, refined to a relative tolerance."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._random.keys import BLOCK
from .._running.moments import mean_and_se
from .._running.trials import ROW, Procedure, Times, together
from . import rates
from .cases import Case, Follow
from .clocks import Clocks, epsilon, rescaled
from .diagnostics import standing
from .gauge import Gauge, Parts, window_points
from .goal import Goal
from .outcomes import ANSWERED, sample_outcomes
from .precision import MOST_PATHS, NORMAL, Errors, refined, step_bias, student_factor
from .presence import presence
from .samples import Sample

CHUNK = 2 * ROW
"""The paths that are read at a time."""
_CHUNKS_AT_A_TIME = 4  # for averages alone; their slopes fill the tiles with one
_SMALL = 0.05  # of a quantity's typical size: the tolerance is relative to no less
_MOST_HALVINGS = 4
_MOST_PATHS_WITH_GENERATOR = 4096
_LONG_WINDOW = 32 * 1024  # steps, from which the saved points lie far apart


class Stencil(NamedTuple):
    """A slope, as a weighted sum of differences from the case's own averages."""

    shifts: Sequence[Mapping[str, float]]  # changes to the parameters
    weights: np.ndarray
    rough: np.ndarray  # the weights of an estimate of lower order
    scale: float  # a typical size of the parameter

    def lower(self) -> "Stencil":
        """The estimate of lower order by itself, which needs half as many shifts."""
        shifts = [x for x, weight in zip(self.shifts, self.rough, strict=True) if weight]
        weights = self.rough[self.rough != 0]
        return Stencil(shifts, weights, weights, self.scale)


Stencils = Callable[[float], Sequence[Stencil]]
"""From a share of the usual steps, one stencil for each parameter."""


class Averages(NamedTuple):
    """The arrays have the shape (1 + parameters, outputs): the averages, and then their slopes."""

    outcomes: np.ndarray  # (outputs,)
    value: np.ndarray
    se: np.ndarray
    error: np.ndarray
    target: np.ndarray  # the error that was asked for
    times: Times
    paths: int
    failed: int = 0


class _Sampler:
    """Runs a case and its shifted copies on the same noise, and keeps what they gave."""

    def __init__(self, gauge: Gauge, stencils: Sequence[Stencil]) -> None:
        self.gauge, self.clocks, self.stencils = gauge, gauge.clocks, stencils
        self.chunks: dict[tuple[Times, int, int], Sample] = {}
        run = self.clocks.run
        # Every trial names the same parameters, so that any two can share a tile.
        self.centre = {name: run.value(name) for x in stencils for name in x.shifts[0]}
        self.shifts = [{}, *(shift for x in stencils for shift in x.shifts)]
        self.stretches = [self._stretch(shift) for shift in self.shifts]

    @cached_property
    def lower(self) -> "_Sampler":
        """The sampler with stencils of lower order, which does for the runs that find a bias."""
        return _Sampler(self.gauge, [x.lower() for x in self.stencils]) if self.stencils else self

    def _case(self, shift: Mapping[str, float]) -> Case:
        case = self.gauge.settled.case
        return case._replace(changes={**case.changes, **self.centre, **shift})

    def _stretch(self, shift: Mapping[str, float]) -> float:
        """The factor on the step that keeps a window whole periods, if the shift moves those."""
        if not (shift and (period := self.clocks.scales.period)):
            return 1.0
        ratio = Clocks(self.clocks.goal, self._case(shift)).scales.period / period
        return ratio if 1e-6 < abs(ratio - 1) < 0.5 else 1.0

    def _chunk(self, times: Times, first: int, paths: int) -> Procedure[None]:
        """Run these paths at every shift of the parameters, and keep their `Sample`."""
        gauge, case = self.gauge, self.gauge.settled.case
        clocks = [times._replace(h=times.h * x) for x in self.stretches]
        pairs = list(zip(self.shifts, clocks, strict=True))
        trials = (self._case(shift).trial(clock, paths, first) for shift, clock in pairs)
        courses = yield from together(map(self.clocks.courses, trials))
        with np.errstate(all="ignore"):
            centre, *others = (
                gauge.parts(seen, clock, shift)
                for seen, (shift, clock) in zip(courses, pairs, strict=True)
            )
            best, bends = self._differences(centre, others)
            ends = standing(case, courses[0])
            sizes = abs(gauge.quantity(window_points(courses[0], times), {}))
            sizes = sizes[:, : paths * (first < 4 * CHUNK)].copy()
        self.chunks[times, first, paths] = Sample(
            best,
            bends,
            centre.plain,
            np.any([seen.status != 0 for seen in courses], axis=0),
            (ends.lost | ends.escaped)[:, case.kept].any(axis=1),
            np.moveaxis(sizes, 0, -1),
        )

    def _differences(self, centre: Parts, others: Sequence[Parts]) -> tuple[np.ndarray, np.ndarray]:
        """Apply the stencils, to give the first two fields of a `Sample`."""
        rest, best, bends = iter(others), [centre.best], [np.zeros_like(centre.best)]
        for stencil in self.stencils:
            changes = np.array([next(rest).best - centre.best for _ in stencil.shifts])
            best.append(np.tensordot(stencil.weights, changes, 1))
            bends.append(np.tensordot(stencil.weights - stencil.rough, changes, 1))
        return np.stack(best, axis=2), np.stack(bends, axis=2)

    def at(self, times: Times, paths: int) -> Procedure[Sample]:
        """Return the sample of so many paths on this clock, and run only those that are new."""
        keys = [(times, first, min(CHUNK, paths - first)) for first in range(0, paths, CHUNK)]
        missing = [key for key in keys if key not in self.chunks]
        count = 1 if self.stencils else _CHUNKS_AT_A_TIME
        for k in range(0, len(missing), count):
            yield from together(self._chunk(*key) for key in missing[k : k + count])
        return Sample(*map(np.concatenate, zip(*(self.chunks[key] for key in keys), strict=True)))


def _rounding(times: Times) -> float:
    """What rounding may add to a plain average, relative to its size.

    Each step adds its own to the growth rates, and the densities relax within part of a segment.
    """
    return epsilon(times) * (8 + times.window / 64)


def _mean(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over paths of the sums over segments, and its standard error."""
    each = parts.sum(axis=1)
    mean, se = mean_and_se(each)
    return mean, se * student_factor(each)


def _truncation(slope: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """The error of a stencil, from its distance to one of lower order, beyond that one's noise."""
    bend, se = _mean(bends)
    bend = np.maximum(abs(bend) - 2 * se, 0)
    return bend * np.fmin(1, 3 * np.sqrt(bend / abs(slope)))


def _errors(sampler: _Sampler, times: Times, paths: int) -> Procedure[tuple[np.ndarray, Errors]]:
    """The estimates, and the parts of their errors as arrays."""
    goal, gauge = sampler.clocks.goal, sampler.gauge
    factor = 0.5 if "dt" in goal.free else 2
    first = yield from sampler.at(times, paths)
    second = yield from sampler.lower.at(rescaled(times, factor), paths)
    # The coarsest run's difference counts for a quarter, so it needs fewer paths.
    few = min(paths, max(CHUNK, paths // 4)) if factor < 1 else paths
    third = yield from sampler.lower.at(rescaled(times, factor**2), few)
    with np.errstate(all="ignore"):
        value, se = np.where(first.failed.any(), np.nan, _mean(first.best))
        (own, _), (near, near_se), (far, _) = (
            np.where(x.failed.any(), np.nan, _mean(x.best - x.bends))
            for x in (first, second, third)
        )
        step, gain = step_bias(own, near, far, factor, goal.order)
        # The generator's terms are in float64, and make up for the rounding of the paths.
        floor = first.sizes.mean(axis=(0, 1)) * np.where(gauge.helps, 1e-6, _rounding(times))
        floor = np.outer([1, *(abs(x.weights).sum() / 4 for x in sampler.stencils)], floor)
        parts = np.moveaxis(first.best.mean(axis=0), 0, -1)
        stray = abs(rates.strays(parts, np.ones(parts.shape[-1]))).max(axis=-1)
        horizon = rates.horizon_bias(stray, se, floor)
        truncation = _truncation(value, first.bends)
    return value, Errors(se, step, gain * np.hypot(se, near_se), horizon, floor, truncation)


def _disagrees(sample: Sample) -> np.ndarray:
    """For each output, whether its control is seen to have a mean, which it must not."""
    with np.errstate(all="ignore"):
        mean, se = _mean(sample.best[:, :, 0] - sample.plain)
        size = abs(sample.plain.sum(axis=1)).mean(axis=0)
        # The plain mean has the larger bias of the step, for which this leaves room.
        return ~(abs(mean) <= 5 * se + 0.1 * size) & np.isfinite(size)


def _program(clocks: Clocks, times: Times, rounds: bool) -> Times:
    """Put the clock in float64 if it `rounds` too much in float32, or if no noise hides that."""
    double = (rounds or not clocks.is_noisy) and jnp.result_type(float) != "f8"
    times = clocks.with_program(times)
    return times._replace(double=times.double or double)


def _yardsticks(value: np.ndarray, typical: np.ndarray, stencils: Sequence[Stencil]) -> np.ndarray:
    """What each error is relative to, since an estimate near 0 cannot be its own yardstick.

    Slopes are compared by the effect of a change of each parameter's own size. Where slopes are
    asked for, the averages come as they are.
    """
    if not stencils:
        return np.maximum(abs(value), _SMALL * typical)
    scales = np.array([[x.scale] for x in stencils])
    effects = abs(value[1:]) * scales
    # The largest elasticity of any average sets the level under which a slope counts as small.
    small = np.nanmax(np.r_[_SMALL, np.ravel(effects / typical) / 4])
    least = np.maximum(effects.max(axis=0) / 2, small * typical)
    return np.vstack([np.full_like(typical, np.inf), np.maximum(effects, least) / scales])


def _first_clock(gauge: Gauge) -> Times:
    """Start on the clock of the pilot that settled, or a quarter of it if the generator serves.

    That control takes away most of the start's bias, and gains from saved points that lie closer.
    """
    times, clocks = gauge.settled.times, gauge.clocks
    if not gauge.is_helped or "t1" not in clocks.goal.free or times.window < _LONG_WINDOW:
        return times
    burn = max(times.burn // 4, math.ceil(clocks.first.burn * clocks.first.h / times.h))
    return times._replace(burn=BLOCK * math.ceil(burn / BLOCK), window=times.window // 4)


def _judged(
    sampler: _Sampler, sample: Sample, outcomes: np.ndarray, times: Times, rtol: float
) -> Procedure[tuple[Averages, Errors]]:
    """The sample's estimates with their total errors, and the parts of those."""
    value, parts = yield from _errors(sampler, times, len(sample.failed))
    with np.errstate(all="ignore"):
        error = NORMAL * parts.se + parts.step + parts.horizon + parts.floor + parts.other
        target = rtol * _yardsticks(value, sample.sizes.mean(axis=(0, 1)), sampler.stencils)
    answered = np.isin(outcomes, ANSWERED)
    value, se, error = (np.where(answered, x, np.nan) for x in (value, parts.se, error))
    return Averages(outcomes, value, se, error, target, times, len(sample.failed)), parts


def _halves(stencils: Stencils) -> bool:
    """Whether the steps of the differences are free to shrink, which one that was given is not."""
    return any(x.shifts != y.shifts for x, y in zip(stencils(1), stencils(0.5), strict=True))


def _refine(gauge: Gauge, outcome: str, rtol: float, stencils: Stencils) -> Procedure[Averages]:
    """Lower the largest part of the worst error, until all are met or nothing more can help."""
    goal = gauge.clocks.goal
    sampler, halvings, retries = _Sampler(gauge, stencils(1)), 0, 2 * ("dt" in goal.free)
    times, paths, rounds = _first_clock(gauge), goal.paths, False
    while True:
        rounds |= not gauge.is_helped and _rounding(times._replace(double=False)) > rtol / 4
        times = _program(gauge.clocks, times, rounds)
        sample = yield from sampler.at(times, paths)
        finer_work = 4 * times.steps * paths * len(sampler.shifts)
        if sample.failed.any() and retries and goal.affords(finer_work):
            times, retries = rescaled(times, 4), retries - 1
            continue
        outcomes = sample_outcomes(gauge, sample, outcome)
        answered = np.isin(outcomes, ANSWERED)
        if not answered.any():
            return unanswered(outcomes, len(sampler.stencils), times, paths, sample.failed.sum())
        if (wrong := gauge.helps & answered & _disagrees(sample)).any():
            gauge.helps = gauge.helps & ~wrong
            sampler, times = _Sampler(gauge, sampler.stencils), gauge.settled.times
            continue
        found, parts = yield from _judged(sampler, sample, outcomes, times, rtol)
        with np.errstate(all="ignore"):
            excess = np.where(found.error > found.target, found.error / found.target, 0)
        if not excess.any():
            return found
        worst = np.unravel_index(np.argmax(excess), excess.shape)
        own = Errors(*(float(x[worst]) for x in parts))
        # A longer window has no more saved points, so it does little for the generator's control.
        most = _MOST_PATHS_WITH_GENERATOR if gauge.helps[worst[1]] else MOST_PATHS
        if own.floor > found.target[worst] / 4 and not (rounds or gauge.helps[worst[1]]):
            rounds = True  # a difference has magnified the rounding of its averages
        elif (
            own.other > 0.3 * found.error[worst] and halvings < _MOST_HALVINGS and _halves(stencils)
        ):
            halvings += 1
            sampler = _Sampler(gauge, stencils(0.5**halvings))
        elif setting := refined(goal, times, paths, own, found.target[worst], most):
            times, paths = setting
        else:
            return found
        if not goal.affords(2 * times.steps * paths * len(sampler.shifts)):
            return found


def unanswered(
    outcomes: np.ndarray, slopes: int, times: Times, paths: int = 0, failed: int = 0
) -> Averages:
    """Return a result with NaN for each average, and for so many slopes of each."""
    blank = np.full((1 + slopes, len(outcomes)), np.nan)
    return Averages(outcomes, blank, blank, blank, blank, times, paths, failed)


def long_run_averages(
    goal: Goal, whole: Case, job: Follow, rtol: float, has_start: bool, stencils: Stencils
) -> Procedure[Averages]:
    """Find the averages of the job's expression, or of the states, and a slope for each stencil."""
    outcome, settled, clocks = yield from presence(goal, whole, job, has_start)
    gauge = Gauge(clocks, settled, job.expression)
    if outcome not in ANSWERED:
        outcomes = np.full(len(gauge.helps), outcome, object)
        return unanswered(outcomes, len(stencils(1)), settled.times)
    yield from gauge.prepare()
    return (yield from _refine(gauge, outcome, rtol, stencils))
