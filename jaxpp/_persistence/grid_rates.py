"""Invasion rates inside a batch: pilots on the host give each point its residents and weights."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import choice, flag, warn
from .._estimators import control_variates
from .._estimators.cases import Case, Follow, staged
from .._estimators.diagnostics import remembers
from .._estimators.error_budget import merged_budget
from .._estimators.goal import Goal, dithered, starting_pace, window_of
from .._estimators.groups import Groups
from .._estimators.starts import whole_community
from .._estimators.stationarity import PILOT, Settled, settle
from .._estimators.step_choice import StepChoice, rounding
from .._execution import machine
from .._execution.grid import Grid
from .._execution.grid_run import GridRun
from .._execution.moments import Moments
from .._execution.run import Inputs, Run
from .._execution.scheduler import ROW, AdaptiveAlgorithm, Scheduler, Times, together
from .._io.checkpoints import stored_settings
from .._model.model import Model, structure_of
from .._model.published import Published
from .._random.keys import BLOCK
from .._solver.plan import Outcome
from . import rate_estimator
from .adaptive_rate import fit_weights

WITHOUT_PILOTS = object()
"""For `control_variates`: no pilots at all, as in a result that records no estimator."""
_SPARE_WORK = 2e9  # path-steps that a batch may spend on waiting for its residents
_GROUP = 512


def estimator_name(control_variates: Any, out: Any, has_rates: bool) -> str | None:
    """The name for the record: "plain", "rates" or "all"; None for one that records none."""
    if control_variates is WITHOUT_PILOTS:
        return None
    if control_variates is not None and flag("control_variates", control_variates):
        return "all"
    stored = stored_settings(out) if has_rates else None
    if not has_rates or (stored and "estimator" not in stored.get("options", {})):
        return None
    return "rates" if control_variates is None else "plain"


def nan_if_failed(status: Array, values: Array) -> Array:
    """NaN, in value and derivative, on the rows of failed paths."""
    return values * jnp.where(status == 0, 1.0, jnp.nan).reshape(-1, *[1] * (values.ndim - 1))


@dataclass(frozen=True)
class Invasion:
    """Which species is rare, and which states are resident at the start."""

    species: str
    group: tuple[str, ...]  # all that are held rare with it; empty if it is alone
    kept: tuple[bool, ...]
    held: tuple[bool, ...]
    default_burn_in: bool

    @staticmethod
    def of(model: Model, species: Any, residents: Any = None, burn_in: Any = None) -> "Invasion":
        """By default the residents are all the others, less those known to need the invader."""
        groups = Groups.of(model)
        place = groups.place(species)
        others = [name for name in model.species if name not in groups.names[place]]
        if residents is None:
            # A stocked species may last without the one on which it depends.
            lost: Sequence[str] = ()
            if isinstance(model, Published) and not structure_of(model).declared("events"):
                lost = model._dependants.get(species, ())
            residents = [name for name in others if name not in lost]
        listed = [residents] if isinstance(residents, str) else residents
        places = [groups.place(choice("resident", name, others)) for name in listed]
        kept, held = (tuple(groups.mask(x).tolist()) for x in (places, [place]))
        group = groups.names[place] if len(groups.names[place]) > 1 else ()
        return Invasion(species, group, kept, held, burn_in is None)

    def case(self, community: Case) -> Case:
        return community._replace(kept=np.array(self.kept), held=np.array(self.held))


def map_invasions(invasions: Sequence[Invasion], run: Run, job: Callable[[Run], Any]) -> Any:
    """`job` on each invasion, from one compiled copy, stacked on the last axis."""
    time_grid, inputs = run.time_grid, run.inputs
    if inputs.window is not None:  # pilots have chosen the clock
        time_grid = inputs.time_grid(time_grid.blocks)
        start = Inputs(stationary=True, offsets=np.zeros((1, len(run.u0))))
        run = dithered(run).changed(start.changes())
    else:
        by_default = invasions[0].default_burn_in
        time_grid = time_grid.with_burn_in(
            time_grid.steps // 5 if by_default else time_grid.burn_steps
        )
    # These inputs have a row for each invasion.
    held = np.array([x.held for x in invasions])
    rows = Inputs(kept=np.array([x.kept for x in invasions]), held=held, scale=0.0 * held).changes()
    piloted = {name: getattr(inputs, name) for name in ("kept", "scale", "totals", "weights")}
    rows |= Inputs(**piloted).changes()

    def one(row: dict[str, Any]) -> Any:
        return job(run.changed(row).replace(time_grid=time_grid))

    if len(invasions) == 1:
        return jax.tree.map(lambda x: x[..., None], one({k: x[0] for k, x in rows.items()}))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lax.map(one, rows))


def plain_invasion_rates(run: Run, indices: Array) -> Array:
    """Each path's rate, in a run that `for_each` has made; NaN on failed paths."""
    rare = staged(run).planned(powers=0, passages=False, growth_rate=True)
    outcome = rare.outcomes(indices)
    assert outcome.growth_rate is not None
    return nan_if_failed(outcome.status, outcome.growth_rate)


def rates_and_changes(run: Run, indices: Array) -> tuple[Array, Array]:
    """Each path's rate with any control variates, and its change between the window's halves."""
    weights = run.inputs.weights
    seen = Follow(weights is not None, segments=2)(run, indices)
    each, parts = rate_estimator.path_rates(seen, weights, jnp)
    change = -4 * rate_estimator.distances_from_chord(parts, seen.segment_means.time, jnp)[:, 0]
    return nan_if_failed(seen.status, each), nan_if_failed(seen.status, change)


def controlled_invasion_rates(run: Run, indices: Array) -> Array:
    """Each path's rate, with control variates if pilots have fitted any."""
    if run.inputs.weights is None:
        return plain_invasion_rates(run, indices)
    return rates_and_changes(run, indices)[0]


class PilotFindings(NamedTuple):
    """What the pilots found, each of shape (..., invasions). See `Settled`."""

    reached: np.ndarray
    low: np.ndarray
    high: np.ndarray
    slow: np.ndarray
    several: np.ndarray
    corrected: np.ndarray  # control variates are in use


Each = Callable[[dict[str, Any]], AdaptiveAlgorithm[Any]]


def _on_own_account(
    algorithm: AdaptiveAlgorithm[Any], scheduler: Scheduler
) -> AdaptiveAlgorithm[Any]:
    """Run one point's procedure, and keep the bench told of what that point has spent."""
    spent = 0
    results: Any = None
    while True:
        scheduler.spent_on_point = spent
        try:
            requests = algorithm.send(results)
        except StopIteration as end:
            return end.value
        finally:
            scheduler.spent_on_point = math.inf
        spent += sum(request.paths * int(request.times.steps) for request in requests)
        results = yield requests


def at_every_point(
    grid: Grid, each: Each, goal: Goal | None = None, group: int = _GROUP, fallback: Any = None
) -> AdaptiveAlgorithm[list[Any]]:
    """Run a procedure at every point of a grid, and return its answers.

    Args:
        grid: The points.
        each: Makes the procedure from a point's changes to the parameters.
        goal: If it is given, each point gets its share of the budget.
        group: The points that are run at a time, which bounds the memory.
        fallback: The answer for a point whose procedure raises an error, which then becomes a
            warning. The error is raised if there is no fallback, or if no point has an answer.
    """
    points = grid.points()
    budget = goal.budget if goal else 0
    failures: list[tuple[dict[str, Any], Exception]] = []

    def at(place: int) -> AdaptiveAlgorithm[Any]:
        changes = {name: values[place] for name, values in points.items()}
        try:
            algorithm = each(changes)
            return (yield from _on_own_account(algorithm, goal.scheduler) if goal else algorithm)
        except (ArithmeticError, LookupError, ValueError) as error:
            failures.append((changes, error))
            if fallback is None or len(failures) == grid.size:
                raise
            return fallback

    answers: list[Any] = []
    for first in range(0, grid.size, group):
        places = range(first, min(first + group, grid.size))
        if goal:
            goal.budget = budget * places.stop / grid.size
            goal.points = places.stop
        answers += yield from together(map(at, places))

    if failures:
        changes, error = failures[0]
        point = ", ".join(f"{name}={value:g}" for name, value in changes.items())
        warn(f"{len(failures)} of {grid.size} points have no result. At {point}: {error}")
    return answers


def rows_for(grid: Grid) -> tuple[int, bool]:
    """The rows of a bench's tiles, and whether they share their paths."""
    if grid.size < 24:
        return 2, False
    # On a CPU the few points that need long pilots would leave most rows of a larger tile idle.
    return 32 if machine.is_accelerator(machine.devices()[0]) else 8, True


def _pilots(grid_run: GridRun, times: Times, corrects: bool) -> Goal:
    """The goal of a batch's pilots, which keep to its step and its horizon."""
    run, grid = grid_run.run, grid_run.grid
    # Few of many points are so near a resident's threshold that they need the longest pilots.
    spare = max(_SPARE_WORK, 4 * grid.size * grid_run.paths * times.steps)
    longest = spare / (grid.size * ROW * times.steps)
    goal = Goal(run, Groups.of(run.model), times, grid_run.paths, controls=corrects)
    goal.pace, goal.longest, goal.executor = starting_pace(run, grid), longest, grid_run.executor
    goal.equip(run.planned(shared_counts=True), *rows_for(grid))
    return goal


def with_point_inputs(grid_run: GridRun, by_point: Inputs, shared: dict[str, Any]) -> GridRun:
    """The batch with inputs that have a row for each point, and with others that all share."""
    columns = {name: np.array(rows) for name, rows in by_point.changes().items()}
    if not grid_run.grid.axes:
        shared, columns = shared | {name: x[0] for name, x in columns.items()}, {}
    return dataclasses.replace(
        grid_run, run=grid_run.run.changed(shared), inputs={**grid_run.inputs, **columns}
    )


class _Piloted(NamedTuple):
    """One invasion at one point."""

    settled: Settled
    weights: np.ndarray
    period: float


def _shared_clock(first: Times, found: Sequence[Sequence[_Piloted]]) -> tuple[Times, np.ndarray]:
    """The steps that all points share; and each one's step, which fits its period into them."""
    own = [x.settled.times for point in found for x in point]
    window = max(x.window for x in own)
    periods = np.array([point[0].period for point in found])
    steps = np.full(len(found), first.h)
    if (repeats := periods > 0).any():
        window = 2 * BLOCK * -(-window // (2 * BLOCK))
        cycles = np.floor(window / 2 * first.h / periods[repeats] + 1e-6)
        steps[repeats] = 2 * cycles * periods[repeats] / window
    pairs = zip(found, steps, strict=True)
    burn = max(x.settled.times.burn * x.settled.times.h / h for point, h in pairs for x in point)
    return Times(first.h, BLOCK * int(np.ceil(burn / BLOCK - 1e-6)), window), steps


def run_rate_pilots(
    grid_run: GridRun, invasions: Sequence[Invasion], corrects: bool
) -> tuple[GridRun, PilotFindings]:
    """Run pilots at every point, and give the batch their residents, weights and clock.

    All points share the head start that the slowest needs, as far as the batch can afford it.
    """
    first = window_of(grid_run.run, invasions[0].default_burn_in)
    goal, community = _pilots(grid_run, first, corrects), whole_community(grid_run.run)
    most_burn = first.burn + max(_SPARE_WORK / (grid_run.grid.size * grid_run.paths), 2 * BLOCK)

    def one(case: Case) -> AdaptiveAlgorithm[_Piloted]:
        step_choice = StepChoice(goal, case)
        settled = yield from settle(step_choice, case)
        if settled.times.burn * settled.times.h > most_burn * first.h:
            settled = settled._replace(times=step_choice.for_estimate(first), reached=False)
        weights = (yield from fit_weights(step_choice, settled)) if corrects else np.zeros(1)
        return _Piloted(settled, weights, step_choice.scales.period)

    def each(changes: dict[str, Any]) -> AdaptiveAlgorithm[list[_Piloted]]:
        return together(one(x.case(community._replace(changes=changes))) for x in invasions)

    found = goal.solve(at_every_point(grid_run.grid, each))

    def gathered(pick: Callable[[_Piloted], Any]) -> np.ndarray:
        return np.array([list(map(pick, point)) for point in found])

    rows = gathered(lambda x: x.settled.case.totals.shape[1]).max()

    def totals(x: _Piloted) -> np.ndarray:
        own = x.settled.case.totals
        return np.pad(own, [(0, 0), (0, rows - own.shape[1]), (0, 0)])

    times, steps = _shared_clock(first, found)
    columns = Inputs(
        kept=gathered(lambda x: x.settled.case.kept),
        scale=gathered(lambda x: x.settled.case.scale),
        totals=gathered(totals) if rows else None,
        weights=gathered(lambda x: x.weights) if corrects else None,
        h=steps if np.ptp(steps) else None,
    )
    if steps.min() < first.h:  # a shorter step needs more room for a delay's past
        grid_run = dataclasses.replace(
            grid_run,
            run=grid_run.run.planned(history_capacity=2 * grid_run.run.plan.history_capacity),
        )
    picks = [attrgetter(f"settled.{name}") for name in PilotFindings._fields[:-1]]
    fields = [*map(gathered, picks), gathered(lambda x: x.weights.any())]
    doubts = PilotFindings(*(x.reshape(*grid_run.grid.shape, -1) for x in fields))
    return with_point_inputs(
        grid_run, columns, times._replace(h=steps[0]).inputs().changes()
    ), doubts


def run_average_pilots(grid_run: GridRun) -> GridRun:
    """Run pilots at every point, and give the batch the weights for its time averages.

    Such an average is over a finite time, so only the shocks can serve as its controls.
    """
    run = grid_run.run
    community, times = whole_community(run), window_of(run, False)

    def each(changes: dict[str, Any]) -> AdaptiveAlgorithm[Any]:
        case = community._replace(changes=changes)
        (seen,) = yield [case.request(times, ROW, PILOT, exact=True)]
        average = np.nan_to_num(seen.segment_means.area.sum(axis=1).mean(axis=0), posinf=0)
        case = case._replace(scale=np.log(np.where(average > 0, average, 1)))
        (seen,) = yield [case.request(times, 2 * ROW, PILOT, exact=True)]
        return case.scale, control_variates.fit(
            seen.segment_means, seen.segment_means.area, False, average > 0
        )

    job, pilots = Follow(True, averages=True), run.planned(shared_counts=True)
    scheduler = Scheduler(job, pilots, *rows_for(grid_run.grid), grid_run.executor)
    scales, weights = zip(*scheduler.solve(at_every_point(grid_run.grid, each)), strict=True)
    return with_point_inputs(grid_run, Inputs(average_scale=scales, average_weights=weights), {})


def outcomes_with_controls(run: Run, indices: Array) -> Outcome:
    """The run's outcomes, with any control variates taken off the time averages."""
    if run.inputs.average_weights is None or run.inputs.average_scale is None:
        return run.outcomes(indices)
    held = tuple(np.zeros(len(run.structure.states), bool))
    start = run.start._replace(held=held, scale=tuple(run.inputs.average_scale))
    outcome = run.replace(start=start).planned(segments=1, controls=True).outcomes(indices)
    noise = control_variates.corrections(outcome.segment_means, run.inputs.average_weights, jnp)[
        :, 1
    ]
    return outcome._replace(time_average=outcome.time_average - noise)


def summarise_rates(
    rate: Moments, change: Moments | None, doubts: PilotFindings, h: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a batch's mean rates, their standard errors, and whether the residents settled.

    Args:
        rate: The moments of the paths' rates.
        change: Those of each rate's change between the halves of the window, if they were kept.
        doubts: What the pilots found.
        h: The time step.
    """
    has_several_attractors = doubts.several
    stray = np.zeros(rate.mean.shape)
    with np.errstate(all="ignore"):
        if change is not None:
            rate_spread = rate.se * np.sqrt(rate.samples)
            change_spread = change.se * np.sqrt(change.samples)
            paths_differ = remembers(rate_spread, change_spread, rate.mean, rate.samples)
            paths_differ &= ~doubts.slow & (change.se > 0)
            has_several_attractors = has_several_attractors | paths_differ
            # At the window's middle, the running sum is off its chord by a quarter of the change.
            stray = change.mean / 4
        errors = rate_estimator.rate_budget(
            rate.mean,
            merged_budget(rate),
            stray,
            rate_estimator.Residents(doubts.reached, doubts.low, doubts.high),
            rounding=rounding(Times(h, 0, 0)),
            controlled=doubts.corrected,
        )
        se = errors.reported_se(doubts.reached)
    return (
        np.where(has_several_attractors, np.nan, rate.mean),
        np.where(has_several_attractors, np.nan, se),
        doubts.reached & ~has_several_attractors,
    )
