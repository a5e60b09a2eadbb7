"""Invasion rates inside a batch: pilots on the host give each point its residents and weights."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import choice, flag
from .._engine.clock import Clock
from .._model.model import Model, form_of
from .._model.published import Published
from .._running.batch import Batch
from .._running.grid import Grid
from .._running.moments import Moments
from .._running.run import Run
from .._running.store import stored_settings
from .._running.trials import ROW, Bench, Procedure, together
from . import controls
from .cases import Case, Follow, mask, staged, whole_community
from .goal import Goal, window_of
from .precision import path_rates, rounding, widened
from .settling import LEVELS, PILOT, Settled, fit_weights, lengthened, remembers, settle

AS_FIRST_STORED = object()
"""For `control_variates`: no pilots at all, as in a result that records no estimator."""
_SPARE_WORK = 2e9  # path-steps that a batch may spend on waiting for its residents
_GROUP = 512


def estimator(control_variates: Any, out: Any, has_rates: bool) -> str | None:
    """The name for the record: "plain", "rates" or "all"; None for one that records none."""
    if control_variates is AS_FIRST_STORED:
        return None
    if control_variates is not None and flag("control_variates", control_variates):
        return "all"
    stored = stored_settings(out) if has_rates else None
    if not has_rates or (stored and "estimator" not in stored.get("options", {})):
        return None
    return "rates" if control_variates is None else "plain"


def unless_failed(status: Array, values: Array) -> Array:
    """NaN, in value and derivative, on the rows of failed paths."""
    return values * jnp.where(status == 0, 1.0, jnp.nan).reshape(-1, *[1] * (values.ndim - 1))


@dataclass(frozen=True)
class Invasion:
    """Which species is rare, and which are present at the start."""

    species: str
    residents: tuple[str, ...]
    default_burn_in: bool

    @staticmethod
    def of(model: Model, species: Any, residents: Any = None, burn_in: Any = None) -> "Invasion":
        species = choice("species", species, form_of(model).members)
        others = [name for name in model.species if name != species]
        if residents is None:
            # A stocked species may last without the one on which it depends.
            lost: Sequence[str] = ()
            if isinstance(model, Published) and not any(x.series for x in form_of(model).active):
                lost = model._dependants.get(species, ())
            residents = [name for name in others if name not in lost]
        listed = [residents] if isinstance(residents, str) else residents
        return Invasion(
            species, tuple(choice("resident", r, others) for r in listed), burn_in is None
        )

    def case(self, run: Run, community: Case | None = None) -> Case:
        kept, held = (mask(run.form, names) for names in (self.residents, [self.species]))
        return (community or whole_community(run))._replace(kept=kept, held=held)


def for_each(invasions: Sequence[Invasion], run: Run, job: Callable[[Run], Any]) -> Any:
    """`job` on each invasion, from one compiled copy, stacked on the last axis."""
    clock, lead = run.clock, run.inputs.get("_lead", 0)
    clock = clock.with_burn_in(
        clock.steps // 5 if invasions[0].default_burn_in else clock.burn_steps
    )
    clock = Clock(clock.h, clock.steps + lead, clock.burn_steps + lead, 0 * clock.h, clock.blocks)
    rows = {
        "_kept": np.array([mask(run.form, x.residents) for x in invasions]),
        "_held": np.array([mask(run.form, [x.species]) for x in invasions]),
        "_scale": np.zeros((len(invasions), len(run.form.states))),
    } | {name: run.inputs[name] for name in ("_kept", "_scale", "_weights") if name in run.inputs}

    def one(row: dict[str, Any]) -> Any:
        return job(run.changed(row).replace(clock=clock))

    if len(invasions) == 1:
        return jax.tree.map(lambda x: x[..., None], one({k: x[0] for k, x in rows.items()}))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lax.map(one, rows))


def plain_rates(run: Run, indices: Array) -> Array:
    """Of a run that `for_each` has made; NaN on failed paths."""
    held = run.inputs["_held"]
    rare = staged(run, run.inputs["_kept"], held, ())
    rare = rare.planned(powers=0, passages=False, growth_rate=True)
    outcome = rare.outcomes(indices)
    return unless_failed(outcome.status, jnp.where(held, outcome.growth_rate, 0).sum(axis=1))  # type: ignore[arg-type]


def rates_and_changes(run: Run, indices: Array) -> tuple[Array, Array]:
    """Likewise, with any control variates; and the change between the halves of the window."""
    weights = run.inputs.get("_weights")
    seen = Follow(weights is not None, segments=2)(run, indices)
    rates, parts = path_rates(run.inputs["_held"], seen, weights, jnp)
    time = seen.tally.time
    change = 4 * (parts[:, 1] - parts.sum(axis=1) * time[:, 1] / time.sum(axis=1))
    return unless_failed(seen.status, rates), unless_failed(seen.status, change)


def best_rates(run: Run, indices: Array) -> Array:
    return (
        rates_and_changes(run, indices)[0]
        if "_weights" in run.inputs
        else plain_rates(run, indices)
    )


class Doubts(NamedTuple):
    """Of shape (..., invasions); the fields are those of `Settled`."""

    reached: np.ndarray
    other: np.ndarray
    several: np.ndarray
    corrected: np.ndarray  # control variates are in use


Each = Callable[[dict[str, Any]], Procedure[Any]]


def at_every_point(grid: Grid, each: Each, goal: Goal | None = None) -> Procedure[list[Any]]:
    """A group of points at a time, which bounds the memory. Each gets its share of the budget."""
    points, answers, budget = grid.points(), list[Any](), goal.budget if goal else 0
    for first in range(0, grid.size, _GROUP):
        places = range(first, min(first + _GROUP, grid.size))
        if goal:
            goal.budget = budget * places.stop / grid.size
        answers += yield from together(
            each({name: x[k] for name, x in points.items()}) for k in places
        )
    return answers


def rows_for(grid: Grid) -> tuple[int, bool]:
    """The rows of a bench's tiles, and whether they share their paths."""
    return (32, True) if grid.size >= 24 else (4, False)


def _in_groups(batch: Batch, job: Follow, each: Each) -> list[Any]:
    bench = Bench(job, batch.run.planned(shared_counts=True), *rows_for(batch.grid), batch.executor)
    return bench.solve(at_every_point(batch.grid, each))


def _with_inputs(batch: Batch, columns: dict[str, Any], **shared: Any) -> Batch:
    columns = {name: np.array(rows) for name, rows in columns.items()}
    if not batch.grid.axes:
        shared, columns = shared | {name: x[0] for name, x in columns.items()}, {}
    return dataclasses.replace(
        batch, run=batch.run.changed(shared), inputs={**batch.inputs, **columns}
    )


def prepare_rates(
    batch: Batch, invasions: Sequence[Invasion], corrects: bool
) -> tuple[Batch, Doubts]:
    """All points share the head start that the slowest needs, as far as the batch can afford it."""
    run, size = batch.run, batch.grid.size
    community, times = whole_community(run), window_of(run, invasions[0].default_burn_in)
    # Few of many points are so near a resident's threshold that they need every level.
    spare = max(_SPARE_WORK, size * batch.paths * times.steps * 4)
    levels = sum(size * ROW * lengthened(times, k + 1).steps <= spare for k in range(LEVELS))

    def one(case: Case) -> Procedure[tuple[Settled, Any]]:
        settled = Settled(case, times.burn, True, np.nan, False, case.held, False)
        if case.kept.any():
            settled = yield from settle(run.form, case, times, levels)
        if (settled.burn - times.burn) * size * batch.paths > _SPARE_WORK:
            settled = settled._replace(burn=times.burn, reached=False)
        return settled, (
            yield from fit_weights(run.form, settled, times)
        ) if corrects else np.zeros(1)

    def each(changes: dict[str, Any]) -> Procedure[Any]:
        return together(one(x.case(run, community._replace(changes=changes))) for x in invasions)

    found = _in_groups(batch, Follow(corrects), each)

    def gathered(pick: Callable[[Settled, Any], Any]) -> np.ndarray:
        return np.array([[pick(*pair) for pair in point] for point in found])

    columns = {
        "_kept": gathered(lambda x, _: x.case.kept),
        "_scale": gathered(lambda x, _: x.case.scale),
    }
    columns |= {"_weights": gathered(lambda _, weights: weights)} if corrects else {}
    lead = np.int32(gathered(lambda x, _: x.burn).max() - times.burn)
    doubts = gathered(lambda x, weights: (x.reached, x.other, x.several, weights.any()))
    reached, other, several, corrected = np.moveaxis(
        doubts.reshape(*batch.grid.shape, -1, 4), -1, 0
    )
    return _with_inputs(batch, columns, _lead=lead), Doubts(
        reached > 0, other, several > 0, corrected > 0
    )


def prepare_averages(batch: Batch) -> Batch:
    """A time average is over a finite time, so only the shocks can serve as its controls."""
    run = batch.run
    community, times = whole_community(run), window_of(run, False)

    def each(changes: dict[str, Any]) -> Procedure[Any]:
        case = community._replace(changes=changes)
        (seen,) = yield [case.trial(times, ROW, PILOT)]
        average = np.nan_to_num(seen.tally.area.sum(axis=1).mean(axis=0), posinf=0)
        case = case._replace(scale=np.log(np.where(average > 0, average, 1)))
        (seen,) = yield [case.trial(times, 2 * ROW, PILOT)]
        return case.scale, controls.fit(seen.tally, seen.tally.area, False, average > 0)

    scales, weights = zip(*_in_groups(batch, Follow(True, averages=True), each), strict=True)
    return _with_inputs(batch, {"_average_scale": scales, "_average_weights": weights})


def with_averages(run: Run, indices: Array) -> Any:
    """The run's outcomes, with any control variates taken off the time averages."""
    if "_average_weights" not in run.inputs:
        return run.outcomes(indices)
    held = tuple(np.zeros(len(run.form.members), bool))
    start = run.start._replace(held=held, scale=tuple(run.inputs["_average_scale"]))
    outcome = run.replace(start=start).planned(segments=1, controls=True).outcomes(indices)
    noise = controls.corrections(outcome.tally, run.inputs["_average_weights"], jnp)[:, 1]
    return outcome._replace(time_average=outcome.time_average - noise)


def judged(rate: Moments, change: Moments | None, doubts: Doubts, h: float) -> tuple[Any, Any, Any]:
    """The mean rates, their errors, and whether the residents settled at one attractor."""
    value, se, several, horizon = rate.mean, rate.se, doubts.several, 0 * rate.mean
    with np.errstate(all="ignore"):
        se = np.hypot(se, rounding(h) * doubts.corrected)
        if change is not None:
            spreads = (x.se * np.sqrt(x.samples) for x in (rate, change))
            several = several | ((change.se > 0) & remembers(*spreads, value, rate.samples))  # type: ignore[call-arg]
            horizon = np.maximum(abs(change.mean) / 2 - rounding(h), 0)
            horizon = np.where(abs(change.mean) > 4 * np.nan_to_num(change.se), horizon, 0)
        se = widened(se, value, horizon, doubts.other, doubts.reached)
    return (
        np.where(several, np.nan, value),
        np.where(several, np.nan, se),
        doubts.reached & ~several,
    )
