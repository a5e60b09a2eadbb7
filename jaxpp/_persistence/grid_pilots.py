"""Run a sweep's pilots under a progress bar of their own.

Pilots are short trial runs at each point, from which the sweep takes its settings. They can take
longer than the sweep itself, which cannot begin until all of them have ended.
"""

from collections.abc import Callable
from typing import TypeVar

from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm
from .._execution.grid import Grid
from .._execution.progress import Progress
from .._execution.scheduler import Scheduler
from .grid_points import Point, at_every_point

_Answer = TypeVar("_Answer")


def run_grid_pilots(
    scheduler: Scheduler,
    grid: Grid,
    pilots_at: Callable[[Point], AdaptiveAlgorithm[_Answer]],
    progress: bool | None,
) -> list[_Answer]:
    """Run the pilots at every point, and return their findings in the grid's flat order."""
    all_paths = grid.size * PATHS_PER_GROUP
    with Progress("pilot runs", all_paths, is_budget=False, show_bar=progress) as counter:

        def counted(point: Point) -> AdaptiveAlgorithm[_Answer]:
            answer = yield from pilots_at(point)
            counter.advance(PATHS_PER_GROUP)
            return answer

        return scheduler.solve(at_every_point(grid, counted), study_name="pilot runs")
