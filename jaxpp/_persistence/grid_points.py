"""Invasion rates over a grid."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import warn
from .._estimators.goal import Goal
from .._execution import machine
from .._execution.adaptive import AdaptiveAlgorithm, Scheduler, run_together
from .._execution.grid import Grid
from .._execution.grid_run import GridRun
from .._execution.run import Inputs

_GROUP = 512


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
            goal.spending.released_fraction = places.stop / grid.size
        answers += yield from run_together(map(at, places))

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


def with_point_inputs(grid_run: GridRun, by_point: Inputs, shared: dict[str, Any]) -> GridRun:
    """The batch with inputs that have a row for each point, and with others that all share."""
    columns = {name: np.array(rows) for name, rows in by_point.changes().items()}
    if not grid_run.grid.axes:
        shared, columns = shared | {name: x[0] for name, x in columns.items()}, {}
    return dataclasses.replace(
        grid_run, run=grid_run.run.with_changes(shared), inputs={**grid_run.inputs, **columns}
    )
