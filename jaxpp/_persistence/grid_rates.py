"""Invasion rates over a grid."""

import dataclasses
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from .._estimators.cases import Case
from .._estimators.diagnostics import paths_keep_own_means
from .._estimators.error_budget import merged_budget
from .._estimators.first_run import burn_in_and_window, fastest_rate_at_start
from .._estimators.goal import Goal
from .._estimators.groups import Groups
from .._estimators.starts import whole_community
from .._estimators.stationarity import PilotReport, run_pilots
from .._estimators.step_choice import StepChoice, rate_rounding
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings, run_together
from .._execution.grid_run import GridRun
from .._execution.moments import Moments
from .._execution.run import Inputs
from .._random.keys import BLOCK
from . import rate_estimator
from .adaptive_rate import fit_weights
from .grid_points import at_every_point, rows_for, with_point_inputs
from .invasion import Invasion

_SPARE_WORK = 2e9  # path-steps that a batch may spend on waiting for its residents


class PilotFindings(NamedTuple):
    """What the pilots found, each of shape (..., invasions). See `PilotReport`."""

    is_stationary: np.ndarray
    lowest_rate: np.ndarray
    highest_rate: np.ndarray
    mixes_slowly: np.ndarray
    has_several_attractors: np.ndarray
    corrected: np.ndarray  # control variates are in use


def _pilots(grid_run: GridRun, times: TimeSettings, corrects: bool) -> Goal:
    """The goal of a batch's pilots, which keep to its step and its horizon."""
    run, grid = grid_run.run, grid_run.grid
    # Few of many points are so near a resident's threshold that they need the longest pilots.
    spare = max(_SPARE_WORK, 4 * grid.size * grid_run.paths * times.steps)
    longest = spare / (grid.size * PATHS_PER_GROUP * times.steps)
    goal = Goal(
        run,
        Groups.of(run.model),
        times,
        grid_run.paths,
        controls=corrects,
        fastest_rate=fastest_rate_at_start(run, grid),
        max_horizon_multiple=longest,
        executor=grid_run.executor,
    )
    return goal.with_scheduler(run.with_compilation(shares_waiting_times=True), *rows_for(grid))


class _Piloted(NamedTuple):
    """One invasion at one point."""

    settled: PilotReport
    weights: np.ndarray
    period: float


def _shared_clock(
    first: TimeSettings, found: Sequence[Sequence[_Piloted]]
) -> tuple[TimeSettings, np.ndarray]:
    """The steps that all points share; and each one's step, which fits its period into them."""
    own = [x.settled.times for point in found for x in point]
    window = max(x.window_steps for x in own)
    periods = np.array([point[0].period for point in found])
    steps = np.full(len(found), first.h)
    if (repeats := periods > 0).any():
        window = 2 * BLOCK * -(-window // (2 * BLOCK))
        cycles = np.floor(window / 2 * first.h / periods[repeats] + 1e-6)
        steps[repeats] = 2 * cycles * periods[repeats] / window
    pairs = zip(found, steps, strict=True)
    burn = max(
        x.settled.times.burn_steps * x.settled.times.h / h for point, h in pairs for x in point
    )
    return TimeSettings(first.h, BLOCK * int(np.ceil(burn / BLOCK - 1e-6)), window), steps


def run_rate_pilots(
    grid_run: GridRun, invasions: Sequence[Invasion], corrects: bool
) -> tuple[GridRun, PilotFindings]:
    """Run pilots at every point, and give the batch their residents, weights and clock.

    All points share the head start that the slowest needs, as far as the batch can afford it.
    """
    first = burn_in_and_window(grid_run.run, invasions[0].default_burn_in)
    goal, community = _pilots(grid_run, first, corrects), whole_community(grid_run.run)
    most_burn = first.burn_steps + max(
        _SPARE_WORK / (grid_run.grid.size * grid_run.paths), 2 * BLOCK
    )

    def one(case: Case) -> AdaptiveAlgorithm[_Piloted]:
        step_choice = StepChoice(goal, case)
        settled = yield from run_pilots(step_choice, case)
        if settled.times.burn_steps * settled.times.h > most_burn * first.h:
            settled = settled._replace(times=step_choice.estimate_times(first), is_stationary=False)
        weights = (yield from fit_weights(step_choice, settled)) if corrects else np.zeros(1)
        return _Piloted(settled, weights, step_choice.timescales.period)

    def each(changes: dict[str, Any]) -> AdaptiveAlgorithm[list[_Piloted]]:
        return run_together(one(x.case(community._replace(changes=changes))) for x in invasions)

    found = goal.solve(at_every_point(grid_run.grid, each))

    def gathered(pick: Callable[[_Piloted], Any]) -> np.ndarray:
        return np.array([list(map(pick, point)) for point in found])

    rows = gathered(lambda x: x.settled.case.totals.shape[1]).max()

    def totals(x: _Piloted) -> np.ndarray:
        own = x.settled.case.totals
        return np.pad(own, [(0, 0), (0, rows - own.shape[1]), (0, 0)])

    times, steps = _shared_clock(first, found)
    columns = Inputs(
        is_resident=gathered(lambda x: x.settled.case.is_resident),
        scale=gathered(lambda x: x.settled.case.scale),
        totals=gathered(totals) if rows else None,
        weights=gathered(lambda x: x.weights) if corrects else None,
        h=steps if np.ptp(steps) else None,
    )
    if steps.min() < first.h:  # a shorter step needs more room for a delay's past
        grid_run = dataclasses.replace(
            grid_run,
            run=grid_run.run.with_method(
                history_capacity=2 * grid_run.run.plan.method.history_capacity
            ),
        )
    picks = [attrgetter(f"settled.{name}") for name in PilotFindings._fields[:-1]]
    fields = [*map(gathered, picks), gathered(lambda x: x.weights.any())]
    doubts = PilotFindings(*(x.reshape(*grid_run.grid.shape, -1) for x in fields))
    return with_point_inputs(
        grid_run, columns, times._replace(h=steps[0]).inputs().changes()
    ), doubts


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
    has_several_attractors = doubts.has_several_attractors
    stray = np.zeros(rate.mean.shape)
    with np.errstate(all="ignore"):
        if change is not None:
            rate_spread = rate.se * np.sqrt(rate.samples)
            change_spread = change.se * np.sqrt(change.samples)
            paths_differ = paths_keep_own_means(rate_spread, change_spread, rate.mean, rate.samples)
            paths_differ &= ~doubts.mixes_slowly & (change.se > 0)
            has_several_attractors = has_several_attractors | paths_differ
            # At the window's middle, the running sum is off its chord by a quarter of the change.
            stray = change.mean / 4
        errors = rate_estimator.rate_budget(
            rate.mean,
            merged_budget(rate),
            stray,
            rate_estimator.Residents(doubts.is_stationary, doubts.lowest_rate, doubts.highest_rate),
            rounding=rate_rounding(TimeSettings(h, 0, 0)),
            controlled=doubts.corrected,
        )
        se = errors.reported_se(doubts.is_stationary)
    return (
        np.where(has_several_attractors, np.nan, rate.mean),
        np.where(has_several_attractors, np.nan, se),
        doubts.is_stationary & ~has_several_attractors,
    )
