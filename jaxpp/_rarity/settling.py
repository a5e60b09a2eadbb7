"""Let the residents reach their long-run state, and take out those that cannot last.

Pilots run for ever longer, until no resident's mean log density has a trend.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._engine.clock import Clock
from .._model.form import Form
from .._random.keys import BLOCK
from .._running.run import Run
from .._running.trials import ROW, Procedure, Times
from . import controls
from .cases import SEGMENTS, Case, Course, Follow

PILOT = 2**30  # the number of a pilot's first path
LEVELS = 3  # each is four times as long as the last
_MOST_STEPS = 2**22


class Trends(NamedTuple):
    """For each species; False for those that are not resident."""

    falling: Any
    rising: Any
    gone: Any  # lost on every path, and not coming back

    @property
    def drifting(self) -> Any:
        return self.falling | self.rising


def trend(levels: Any, xp: Any = np) -> Any:
    """+1, -1 or 0 for each species, from its (paths, segments, species) mean logs.

    A cycle that all paths share has no spread between them, so the series' own roughness counts.
    """
    half, series = levels.shape[1] // 2, levels.mean(axis=0)
    change = levels[:, half:].mean(axis=1) - levels[:, :half].mean(axis=1)
    rough = 0.3 * xp.median(abs(xp.diff(series, 2, axis=0)), axis=0)
    margin = 3 * xp.hypot(change.std(axis=0) / max(len(change) - 1, 1) ** 0.5, rough)
    mean = change.mean(axis=0)
    return xp.where(abs(mean) > margin + 3e-4 + 1e-5 * abs(series[-1]), xp.sign(mean), 0)


def trends(case: Case, seen: Course, xp: Any = np) -> Trends:
    levels = xp.minimum(seen.tally.level, case.ceiling)
    within = trend(xp.maximum(levels, case.floor), xp)
    rising = (within > 0) | (trend(levels, xp) > 0)
    late = seen.tally.rise[:, SEGMENTS // 2 :].sum(axis=(0, 1))
    gone = (levels[:, -1] < case.floor).all(axis=0) & (late <= 0)
    return Trends(case.kept & (within < 0), case.kept & rising, case.kept & gone)


def remembers(spread: Any, change: Any, mean: Any, paths: Any) -> Any:
    """Whether paths differ for good, from the spread of their rates and of the change in each.

    If they forget their past, the change between two halves has twice the spread of the whole.
    """
    return (4 * spread**2 > (10 + 400 / paths) * change**2) & (spread > 0.05 * abs(mean))


def lengthened(times: Times, level: Any, xp: Any = np) -> Times:
    window = xp.maximum(times.window, SEGMENTS * BLOCK)
    burn = xp.where(level > 0, xp.maximum(times.burn, window // 4) * 4**level, times.burn)
    lengths = burn // BLOCK * BLOCK, window * 4**level
    return Times(times.h, *(map(int, lengths) if xp is np else lengths))


def can_lengthen(times: Times, level: int, levels: int = LEVELS) -> bool:
    return level < levels and lengthened(times, level + 1).steps <= max(
        _MOST_STEPS, 4 * times.steps
    )


class Settled(NamedTuple):
    case: Case  # without those that cannot last, and with the residents' scale
    burn: int  # the steps that they need; the given burn-in if they never settle
    reached: Any
    other: Any  # the invader's rate at the far end of their trend; inf if that is unknown
    several: Any  # the paths do not share one attractor
    lasting: Any  # (species,), those that no path has lost, and that have not escaped
    escaped: Any  # (species,), on some path


def _summary(form: Form, case: Case, seen: Course, xp: Any = np) -> tuple[Case, Any, Any, Any]:
    """The case with its residents' scale, and the last three fields of `Settled`."""
    counts = np.array(list(map(len, form.members.values())))
    logs = xp.clip(xp.nan_to_num(seen.log_final), *(xp.repeat(x, counts) for x in case[3:5]))
    top = logs.max(axis=0)
    scale = top + xp.log(xp.exp(logs - top).mean(axis=0))
    rise, level = xp.where(case.held, seen.tally.rise, 0).sum(axis=-1), seen.tally.level
    whole, late = rise.sum(axis=1), rise[:, SEGMENTS // 2 :].sum(axis=1)
    several = remembers(whole.std(), (4 * late - 2 * whole).std(), whole.mean(), len(whole))
    escaped = case.kept & (level > case.ceiling).any(axis=(0, 1))
    lasting = case.kept & ~escaped & (level[:, -1] > case.floor - 8).all(axis=0)
    return case._replace(scale=scale), several, lasting | case.held, escaped


def settle(
    form: Form, case: Case, times: Times, levels: int = LEVELS, removes: bool = True
) -> Procedure[Settled]:
    level, undo = 0, None
    while True:
        (seen,) = yield [case.trial(lengthened(times, level), ROW, PILOT)]
        found = trends(case, seen)
        ends = np.clip(seen.tally.level[:, -4:], case.floor, case.ceiling).mean(axis=1)
        if not found.drifting.any():
            # A species that fades may first have tipped the others into another state.
            margin = 0.1 + 6 * ends.std(axis=0) / ROW**0.5
            if undo and np.any(case.kept & (abs(ends.mean(axis=0) - undo[2]) > margin)):
                (case, level), undo, removes = undo[:2], None, False
                continue
            typical, *rest = _summary(form, case, seen)
            return Settled(typical, lengthened(times, level).burn, True, seen.rate.mean(), *rest)
        if removes and found.gone.any() and not found.rising.any():
            undo = undo or (case, level, np.where(found.drifting, np.nan, ends.mean(axis=0)))
            case, level = case._replace(kept=case.kept & ~found.gone), 0
        elif can_lengthen(times, level, levels):
            level += 1
        else:
            break
    typical, *rest = _summary(form, case, seen)
    if found.rising.any():
        return Settled(typical, times.burn, False, np.inf, *rest)
    without = case._replace(kept=case.kept & ~found.falling)
    (end,) = yield [without.trial(lengthened(times, 0), ROW, PILOT)]
    return Settled(typical, times.burn, False, end.rate.mean(), *rest)


def weights_from(form: Form, settled: Settled, seen: Course, xp: Any = np) -> Any:
    rise = xp.where(settled.case.held, seen.tally.rise, 0).sum(axis=-1, keepdims=True)
    logs = xp.repeat(settled.lasting, np.array(list(map(len, form.members.values()))))
    return controls.fit(seen.tally, rise, settled.reached, logs, xp)


def fit_weights(form: Form, settled: Settled, times: Times) -> Procedure[np.ndarray]:
    """Of the control variates for the invader's rate."""
    times = lengthened(times._replace(burn=max(times.burn, settled.burn)), 0)
    (seen,) = yield [settled.case.trial(times, ROW, PILOT)]
    return weights_from(form, settled, seen)


def settle_traced(run: Run, case: Case, times: Times, job: Follow) -> tuple[Settled, Any]:
    """`settle` and `fit_weights` as one loop. A trace's burn-in is fixed, so it cannot grow."""
    run, form = lax.stop_gradient(run), run.form

    def pilot(case: Case, level: Any) -> Course:
        h, burn, window = lengthened(times, level, jnp)
        clock = Clock(h, jnp.int32(burn + window), jnp.int32(burn), 0.0, None)
        inputs = case.trial(times, ROW).changes
        return job(run.changed(inputs).replace(clock=clock), PILOT + jnp.arange(ROW, dtype="i4"))

    def turn(carry: Any) -> Any:
        stage, level, old, _ = carry
        seen = pilot(old.case, jnp.where(stage == 0, level, 0))
        found = trends(old.case, seen, jnp)
        drifting = found.drifting.any()
        removes = drifting & found.gone.any() & ~found.rising.any()
        ends = ~drifting | (~removes & (level == LEVELS))
        typical, *rest = _summary(form, old.case, seen, jnp)
        case = old.case._replace(kept=old.case.kept & ~(found.gone & removes))
        case = case._replace(scale=jnp.where(ends, typical.scale, case.scale))
        other = jnp.where(drifting, jnp.inf, seen.rate.mean())
        new = Settled(case, times.burn, ~drifting & (level == 0), other, *rest)
        new = jax.tree.map(lambda a, b: jnp.where(stage == 0, a, b), new, old)
        level = jnp.where(removes, 0, level + 1)
        return stage + ((stage > 0) | ends), level, new, seen

    case = jax.tree.map(lambda x: jnp.asarray(x, bool if x.dtype == bool else float), case)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(pilot, case, 0))
    first = Settled(case, times.burn, False, 0.0, False, case.kept, case.kept)
    stages = 1 + job.controls
    *_, settled, seen = lax.while_loop(lambda c: c[0] < stages, turn, (0, 0, first, blank))
    with jax.default_matmul_precision("highest"):
        return settled, weights_from(form, settled, seen, jnp) if job.controls else None
