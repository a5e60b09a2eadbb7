"""Invasion rates in a sweep, where all the points of a grid run in one compiled program.

That program cannot adapt to what it sees. So before it runs, pilots at each point find the
residents that last, the time that they need to settle, and the weights of the control variates.
After it has run, the moments of the paths' rates are turned into means and standard errors.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
from .grid_pilots import run_grid_pilots
from .grid_points import Point, goal_for_grid, with_point_inputs
from .invasion import Invasion
from .rate_estimator import Residents, bend_from_change, rate_budget
from .rate_sampler import fit_weights

# The path-steps that a sweep may add to its burn-in, while it waits for residents to settle.
_SPARE_WORK = 2e9
# However large the sweep is, its burn-in may grow by this many steps.
_LEAST_EXTRA_BURN_IN = 2 * BLOCK
# The pilots may take the spare work, or this multiple of the sweep's own work if that is more. The
# limit supposes that every point needs the longest pilot, but only the few near a threshold do.
_PILOT_WORK_MULTIPLE = 4
# A count that should be a whole number may be off by this much through rounding.
_COUNT_ROUNDING = 1e-6


class PilotFindings(NamedTuple):
    """What the pilots found. Each array has the shape (*grid, invasions).

    Attributes:
        is_stationary: Whether the residents reach their stationary law within the burn-in.
        lowest_rate: If they do not, the least that the invader's rate may yet become.
        highest_rate: Likewise the most.
        mixes_slowly: Whether paths may differ throughout a run, although they share one law.
        has_several_attractors: Whether the pilots' paths kept rates of their own.
        is_controlled: Whether control variates are in use.
    """

    is_stationary: np.ndarray
    lowest_rate: np.ndarray
    highest_rate: np.ndarray
    mixes_slowly: np.ndarray
    has_several_attractors: np.ndarray
    is_controlled: np.ndarray


class GridRates(NamedTuple):
    """A sweep's invasion rates. Each array has the shape (*grid, invasions)."""

    mean: np.ndarray
    se: np.ndarray
    residents_settled: np.ndarray


class _Preparation(NamedTuple):
    """What the pilots found for one invasion at one point."""

    pilots: PilotReport
    weights: np.ndarray  # of the control variates
    period: float  # of the model's season; 0 if it has none


# For each point of the grid, in flat order, the preparation of each invasion.
_Preparations = Sequence[Sequence[_Preparation]]


def _table(preparations: _Preparations, pick: Callable[[_Preparation], ArrayLike]) -> np.ndarray:
    """Gather one value from every preparation, into an array of shape (points, invasions, ...)."""
    return np.array([list(map(pick, at_point)) for at_point in preparations])


def _pilot_goal(grid_run: GridRun, times: TimeSettings, controls: bool) -> Goal:
    """Return the goal of the pilots, which keep to the sweep's step."""
    run = grid_run.run
    grid = grid_run.grid
    sweep_work = grid.size * grid_run.paths * times.steps
    first_pilots_work = grid.size * PATHS_PER_GROUP * times.steps
    allowed_work = max(_SPARE_WORK, _PILOT_WORK_MULTIPLE * sweep_work)
    goal = Goal(
        run=run,
        groups=Groups.of(run.model),
        times=times,
        paths=grid_run.paths,
        controls=controls,
        fastest_rate=fastest_rate_at_start(run, grid),
        max_horizon_multiple=allowed_work / first_pilots_work,
        budget=math.inf,  # The horizon's limit takes its place.
        executor=grid_run.executor,
    )
    return goal_for_grid(goal, run, grid)


def _prepare(goal: Goal, case: Case, most_burn_steps: float) -> AdaptiveAlgorithm[_Preparation]:
    """Run the pilots of one invasion at one point."""
    step_choice = StepChoice(goal, case)
    pilots = yield from run_pilots(step_choice, case)
    if pilots.times.burn_steps * pilots.times.h > most_burn_steps * goal.times.h:
        # The sweep cannot wait so long. It keeps the user's burn-in, and reports these as
        # unsettled.
        times = step_choice.estimate_times(goal.times)
        pilots = pilots._replace(times=times, is_stationary=False)

    weights = np.zeros(1)
    if goal.controls:
        weights = yield from fit_weights(step_choice, pilots)
    return _Preparation(pilots, weights, step_choice.timescales.period)


def _common_times(dt: float, preparations: _Preparations) -> tuple[TimeSettings, np.ndarray]:
    """Choose the numbers of steps, which all points have to share, and each point's own step.

    The burn-in and the window are the longest that any point needs. At a point with a season, the
    user's step `dt` is shortened a little, so that each half of the window spans whole periods.
    """
    window_steps = int(_table(preparations, lambda one: one.pilots.times.window_steps).max())
    periods = _table(preparations, lambda one: one.period)[:, 0]  # the same for all invasions
    steps = np.full(len(preparations), dt)
    is_seasonal = periods > 0
    if is_seasonal.any():
        # Each half of the window has to be whole blocks of steps too.
        window_steps = 2 * BLOCK * math.ceil(window_steps / (2 * BLOCK))
        periods = periods[is_seasonal]
        periods_in_half = np.floor(window_steps / 2 * dt / periods + _COUNT_ROUNDING)
        steps[is_seasonal] = 2 * periods_in_half * periods / window_steps

    burn_ins = _table(preparations, lambda one: one.pilots.times.burn_steps * one.pilots.times.h)
    longest_burn_steps = (burn_ins / steps[:, None]).max()
    burn_steps = BLOCK * math.ceil(longest_burn_steps / BLOCK - _COUNT_ROUNDING)
    return TimeSettings(steps[0], burn_steps, window_steps), steps


def _conserved_totals(preparations: _Preparations) -> np.ndarray | None:
    """Stack the weights of the conserved totals, padded with zeros; None if no point has any."""
    # Each case holds them as (2, totals, states), and the number of totals may differ.
    most = _table(preparations, lambda one: one.pilots.case.totals.shape[1]).max()
    if not most:
        return None

    def padded(preparation: _Preparation) -> np.ndarray:
        totals = preparation.pilots.case.totals
        return np.pad(totals, [(0, 0), (0, most - totals.shape[1]), (0, 0)])

    return _table(preparations, padded)


def _findings(preparations: _Preparations, grid_shape: tuple[int, ...]) -> PilotFindings:
    def over_grid(pick: Callable[[_Preparation], ArrayLike]) -> np.ndarray:
        return _table(preparations, pick).reshape(*grid_shape, -1)

    return PilotFindings(
        is_stationary=over_grid(lambda one: one.pilots.is_stationary),
        lowest_rate=over_grid(lambda one: one.pilots.lowest_rate),
        highest_rate=over_grid(lambda one: one.pilots.highest_rate),
        mixes_slowly=over_grid(lambda one: one.pilots.mixes_slowly),
        has_several_attractors=over_grid(lambda one: one.pilots.has_several_attractors),
        is_controlled=over_grid(lambda one: one.weights.any()),
    )


def run_rate_pilots(
    grid_run: GridRun, invasions: Sequence[Invasion], corrects: bool, progress: bool | None = False
) -> tuple[GridRun, PilotFindings]:
    """Run pilots for each invasion at every point of a sweep.

    Args:
        grid_run: The sweep, with the user's step and horizon.
        invasions: The invaders, each with its residents.
        corrects: Whether to fit control variates.
        progress: The user's `progress=`.

    Returns:
        The sweep with each point's residents, weights and step among its inputs; and what
        `summarise_rates` needs to know of the pilots.
    """
    grid = grid_run.grid
    user_times = burn_in_and_window(grid_run.run, invasions[0].default_burn_in)
    goal = _pilot_goal(grid_run, user_times, corrects)
    whole = whole_community(grid_run.run)
    extra_burn_steps = max(_SPARE_WORK / (grid.size * grid_run.paths), _LEAST_EXTRA_BURN_IN)
    most_burn_steps = user_times.burn_steps + extra_burn_steps

    def prepare_at(point: Point) -> AdaptiveAlgorithm[list[_Preparation]]:
        cases = [invasion.case(whole._replace(changes=point)) for invasion in invasions]
        return run_together(_prepare(goal, case, most_burn_steps) for case in cases)

    preparations = run_grid_pilots(goal.scheduler, grid, prepare_at, progress)

    times, steps = _common_times(user_times.h, preparations)
    if steps.min() < user_times.h:
        # With a shorter step, a delay reaches back over more steps.
        capacity = 2 * grid_run.run.plan.method.history_capacity
        run = grid_run.run.with_method(history_capacity=capacity)
        grid_run = dataclasses.replace(grid_run, run=run)

    by_point = Inputs(
        is_resident=_table(preparations, lambda one: one.pilots.case.is_resident),
        scale=_table(preparations, lambda one: one.pilots.case.scale),
        totals=_conserved_totals(preparations),
        weights=_table(preparations, lambda one: one.weights) if corrects else None,
        h=steps if np.ptp(steps) else None,
    )
    grid_run = with_point_inputs(grid_run, by_point, shared=times.inputs().changes())
    return grid_run, _findings(preparations, grid.shape)


def _paths_keep_own_rates(rate: Moments, change: Moments) -> np.ndarray:
    """Tell where the paths' rates differ for good, as they do at different attractors."""
    rate_spread = rate.se * np.sqrt(rate.samples)
    change_spread = change.se * np.sqrt(change.samples)
    paths_differ = paths_keep_own_means(rate_spread, change_spread, rate.mean, rate.samples)
    return paths_differ & (change.se > 0)


def summarise_rates(
    rate: Moments, change: Moments | None, findings: PilotFindings, h: float
) -> GridRates:
    """Turn a sweep's moments into invasion rates. They are NaN where there are several attractors.

    Args:
        rate: The moments of the paths' rates.
        change: Those of each rate's change between the halves of the window, if they were kept.
        findings: What the pilots found.
        h: The time step.
    """
    has_several_attractors = findings.has_several_attractors
    bend = np.zeros(rate.mean.shape)
    # Points at which paths failed have NaN moments, which pass through.
    with np.errstate(all="ignore"):
        if change is not None:
            differ_for_good = _paths_keep_own_rates(rate, change) & ~findings.mixes_slowly
            has_several_attractors = has_several_attractors | differ_for_good
            bend = bend_from_change(change.mean)
        errors = rate_budget(
            rate.mean,
            merged_budget(rate),
            bend,
            Residents(findings.is_stationary, findings.lowest_rate, findings.highest_rate),
            rounding=rate_rounding(TimeSettings(h, burn_steps=0, window_steps=0)),
            is_controlled=findings.is_controlled,
        )
        se = errors.reported_se(findings.is_stationary)
    return GridRates(
        mean=np.where(has_several_attractors, np.nan, rate.mean),
        se=np.where(has_several_attractors, np.nan, se),
        residents_settled=findings.is_stationary & ~has_several_attractors,
    )
