"""Run an adaptive algorithm at every point of a grid of parameters, side by side.

An adaptive algorithm is a generator that yields the simulations it needs. Running many together
lets their simulations share the calls of one compiled program.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._checks import warn
from .._estimators.goal import Goal
from .._execution.adaptive import AdaptiveAlgorithm, run_together
from .._execution.grid import Grid
from .._execution.grid_run import GridRun
from .._execution.run import Inputs, Run
from .._execution.scheduler import Scheduler

Point = dict[str, Any]
"""A point of a grid: the value there of each parameter that the grid varies."""
_Answer = TypeVar("_Answer")

# The points whose algorithms are under way at one time, which bounds the memory.
_POINTS_AT_A_TIME = 512
# With fewer points than this, too few requests are alike to fill batches that share their noise.
_MANY_POINTS = 24


class BatchShape(NamedTuple):
    """How the simulations of many points are packed into one call of the compiled program."""

    groups: int  # of paths, each of which may be at another point
    shares_noise: bool  # whether the groups use common random numbers, which are then drawn once
    is_large_grid: bool = False  # whether an accelerator should take its largest batches


def batch_shape_for(grid: Grid) -> BatchShape:
    """Choose the batches for the simulations of a grid."""
    if grid.size < _MANY_POINTS:
        return BatchShape(groups=2, shares_noise=False)
    # On a CPU, the few points that need long pilots would leave most of a larger batch idle.
    return BatchShape(groups=8, shares_noise=True, is_large_grid=True)


def goal_for_grid(goal: Goal, run: Run, grid: Grid) -> Goal:
    """Return the goal with a scheduler that simulates this run at the points of the grid."""
    return goal.with_scheduler(run, *batch_shape_for(grid))


def adaptive_grid_run(
    goal: Goal, grid: Grid, t1: float | None, burn_in: float | None, paths: int
) -> GridRun:
    """Return the run over the grid, whose record will hold the goal's first settings."""
    run = goal.run
    return GridRun(
        run=run.batched_over(list(grid.axes)),
        grid=grid,
        paths=paths,
        t1=t1 or run.time_grid.h * run.time_grid.steps,
        burn_in=burn_in,
        executor=goal.executor,
    )


def _with_own_account(
    algorithm: AdaptiveAlgorithm[_Answer], scheduler: Scheduler
) -> AdaptiveAlgorithm[_Answer]:
    """Run one point's algorithm. Whenever it has control, the scheduler holds what it has spent.

    That is how `Goal.affords` can let each point spend its own part of the budget.
    """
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
        spent += sum(request.path_steps for request in requests)
        results = yield requests


def at_every_point(
    grid: Grid,
    algorithm_at: Callable[[Point], AdaptiveAlgorithm[_Answer]],
    goal: Goal | None = None,
    points_at_a_time: int = _POINTS_AT_A_TIME,
    fallback: _Answer | None = None,
) -> AdaptiveAlgorithm[list[_Answer]]:
    """Run an algorithm at every point of a grid, and return the answers in the grid's flat order.

    Args:
        grid: The points.
        algorithm_at: Makes the algorithm for one point.
        goal: If it is given, each point gets an equal part of its budget.
        points_at_a_time: How many points are under way together.
        fallback: The answer for a point whose algorithm raises an error, which then becomes a
            warning. The error is raised if there is no fallback, or if no point has an answer.
    """
    columns = grid.points()
    failures: list[tuple[Point, Exception]] = []

    def answer_at(index: int) -> AdaptiveAlgorithm[_Answer]:
        point = {name: values[index] for name, values in columns.items()}
        try:
            algorithm = algorithm_at(point)
            if goal is not None:
                algorithm = _with_own_account(algorithm, goal.scheduler)
            return (yield from algorithm)
        except (ArithmeticError, LookupError, ValueError) as error:
            failures.append((point, error))
            if fallback is None or len(failures) == grid.size:
                raise
            return fallback

    answers: list[_Answer] = []
    for first in range(0, grid.size, points_at_a_time):
        indices = range(first, min(first + points_at_a_time, grid.size))
        if goal is not None:
            goal.spending.released_fraction = indices.stop / grid.size
        answers += yield from run_together(map(answer_at, indices))

    if failures:
        point, error = failures[0]
        where = ", ".join(f"{name}={value:g}" for name, value in point.items())
        warn(f"{len(failures)} of {grid.size} points have no result. At {where}: {error}")
    return answers


def with_point_inputs(grid_run: GridRun, by_point: Inputs, shared: dict[str, Any]) -> GridRun:
    """Return the grid's run with further inputs.

    Args:
        grid_run: The run over the grid.
        by_point: The inputs that have a row for each point.
        shared: The changes to the run that hold at all points.
    """
    columns = {name: np.array(rows) for name, rows in by_point.changes().items()}
    if not grid_run.grid.axes:
        # A grid with no axes is a single point, and is run with no vmap.
        shared = shared | {name: rows[0] for name, rows in columns.items()}
        columns = {}
    return dataclasses.replace(
        grid_run, run=grid_run.run.with_changes(shared), inputs={**grid_run.inputs, **columns}
    )
