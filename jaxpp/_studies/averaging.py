"""Set up and run a study of long-run averages, at one set of parameters or over a grid.

`long_run`, the long-run form of `sensitivity`, and `stationary_density` all start here. This module
checks their arguments, gives each point of a grid its own start and its own finite differences, and
stores the result. The estimation itself is in `_averages`.
"""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._averages.adaptive_averages import Averages, Differences, long_run_averages, unanswered
from .._averages.generator import generator_terms
from .._averages.samples import PATHS_PER_CHUNK, Stencil
from .._checks import positive_number
from .._equations.averages import expression_of
from .._estimators.cases import CaseJob
from .._estimators.first_run import PLACEHOLDER_TIME, RATE_TOLERANCE, build_goal
from .._estimators.goal import DEFAULT_BUDGET, Goal
from .._estimators.starts import default_start, whole_community
from .._execution import remote
from .._execution.adaptive import MOST_SAVED_POINTS, AdaptiveAlgorithm
from .._execution.grid import Grid, with_parameters_enabled
from .._execution.grid_run import GridRun
from .._execution.run import Run, build_run
from .._execution.sampled_rates import is_defined
from .._io.resuming import run_or_resume
from .._model.expression import Expression
from .._model.model import Model, stated_start, structure_of
from .._persistence.grid_points import at_every_point
from .._persistence.long_run_community import FAILED
from .._slopes.difference_steps import (
    StepRule,
    choose_stencil,
    difference_step,
    parameter_sizes,
    size_at_unit_scale,
)
from .average_results import averages_dataset, warn_of_shortfalls
from .sweep_job import SweepJob

if TYPE_CHECKING:
    from xarray import Dataset

VARIABLES = (
    "time_average",
    "time_average_error",
    "value_error",
    "gradient",
    "gradient_error",
    "elasticity",
    "outcome",
    "within_rtol",
    "t1_used",
    "dt_used",
    "paths_used",
    "failed_paths",
    "step_used",
)
"""The names in a result, which no axis of its grid may have."""

_USUAL_STEPS = StepRule(relative_step=None, from_model=True)
# The default budget grows by so many path-steps for each point's averages, and for each slope.
_BUDGET_PER_ESTIMATE = 2e7
# The saved points of all that is run at a time may take so many bytes.
_MEMORY = 3e8
_BYTES_PER_NUMBER = 4
# A slope needs so many shifted copies of the model. Without slopes, as many chunks run at once.
_SHIFTS_PER_SLOPE = 4
# A grid of at least so many points runs so many groups of paths in one compiled call.
_GROUPS_FOR_A_GRID = 8


def _stencil(run: Run, name: str, size: float, user_step: float | None, fraction: float) -> Stencil:
    """Return the finite difference in a parameter of this size, at a fraction of its usual step."""
    centre = float(run.value(name))
    step = fraction * float(difference_step(run, name, size, user_step, xp=np))
    offsets, weights, lower_weights = choose_stencil(run, name, step, keeps_sign=True, xp=np)
    is_shifted = offsets != 0
    values = centre + offsets[is_shifted] * step

    # A variance is changed through its root, which is what a grid or another slope names too.
    root = run.structure.variables[name].square_of
    if root:
        shifts = [{root: np.sqrt(value)} for value in values]
    else:
        shifts = [{name: value} for value in values]
    return Stencil(
        shifts=shifts,
        weights=weights[is_shifted] / step,
        lower_weights=lower_weights[is_shifted] / step,
        centre=centre,
        step=step,
        size=size,
    )


def _with_own_starts(model: Model, grid: Grid, start: np.ndarray) -> Grid:
    """Add to each point the default start that it would have by itself, if any is not `start`."""
    model = with_parameters_enabled(model, grid.axes)
    run = build_run(model, u0=start, t1=PLACEHOLDER_TIME, dt=PLACEHOLDER_TIME)
    points = grid.points()
    starts = np.empty((grid.size, len(start)))
    with np.errstate(all="ignore"):
        for k in range(grid.size):
            at_point = run.with_changes({name: values[k] for name, values in points.items()})
            starts[k] = default_start(at_point.model, None, natural=True)
    if np.all(starts == start):
        return grid

    # A state's start is one of the run's variables, which a grid can set like a parameter.
    for variable in run.structure.variables.values():
        if variable.state is not None:
            points[variable.name] = starts[:, variable.state]
    return Grid(points, listed=True)


def _start_is_given(model: Model, grid: Grid, u0: Any) -> bool:
    """Tell whether the user has chosen the start: by u0, in the equations, or on a grid's axis."""
    variables = structure_of(with_parameters_enabled(model, grid.axes)).variables
    is_on_an_axis = any(variables[name].state is not None for name in grid.axes)
    return u0 is not None or stated_start(model) is not None or is_on_an_axis


@dataclasses.dataclass(frozen=True)
class Averaging:
    """A checked call for long-run averages, and perhaps for their slopes.

    Attributes:
        goal: The first run, the settings that may be chosen, and the budget.
        grid: The user's points.
        grid_with_starts: The same points as they are run, which may differ in their u0 too.
        expression: What is averaged; None for the states.
        names: The parameters in which slopes are wanted.
        steps: How to choose the steps of the finite differences.
        rtol: The relative error to reach.
        has_start: Whether the user has chosen the start.
        user_t1, user_burn_in: Those arguments as they were given, for the record of the run.
        settings: The other arguments that identify a stored result.
    """

    goal: Goal
    grid: Grid
    grid_with_starts: Grid
    expression: Expression | None
    names: Sequence[str]
    steps: StepRule
    rtol: float
    has_start: bool
    user_t1: float | None
    user_burn_in: float | None
    settings: dict[str, Any]

    @staticmethod
    def of(
        model: Model,
        grid: Grid,
        names: Sequence[str] = (),
        steps: StepRule = _USUAL_STEPS,
        *,
        average: str | Callable[..., Any] | None,
        rtol: float,
        u0: Any,
        t1: float | None,
        burn_in: float | None,
        budget: float | None,
        executor: Executor | None,
        **goal_options: Any,
    ) -> "Averaging":
        """Check the arguments of `long_run`. Those not named here go on to `build_goal`."""
        expression = None if average is None else expression_of(model, average)
        rtol = positive_number("rtol", rtol)
        if rtol >= 1:
            raise ValueError(
                f"rtol is a fraction, and must be under 1, but got {rtol:g}. For 2% write 0.02."
            )

        has_start = _start_is_given(model, grid, u0)
        start = default_start(model, u0, natural=True)
        grid_with_starts = grid
        if grid.axes and not has_start:
            grid_with_starts = _with_own_starts(model, grid, start)

        default_budget = DEFAULT_BUDGET + _BUDGET_PER_ESTIMATE * grid.size * (1 + len(names))
        _, goal = build_goal(
            model,
            grid_with_starts,
            u0=start,
            t1=t1,
            burn_in=burn_in,
            tolerance=rtol,
            budget=default_budget if budget is None else budget,
            **goal_options,
        )
        # The goal's tolerance is for the invasion rates that tell which species persist. They need
        # their usual precision, whatever the averages need.
        goal = dataclasses.replace(
            goal,
            tolerance=RATE_TOLERANCE * goal.fastest_rate,
            executor=remote.check_executor(executor),
        )

        chosen_by_us = goal.free | {"u0"} if u0 is None else goal.free
        settings = {
            "average": expression.record() if expression else None,
            "rtol": rtol,
            "budget": None if budget is None else goal.budget,
            "control_variates": goal.controls,
            "chosen": sorted(chosen_by_us),
        }
        return Averaging(
            goal=goal,
            grid=grid,
            grid_with_starts=grid_with_starts,
            expression=expression,
            names=names,
            steps=steps,
            rtol=rtol,
            has_start=has_start,
            user_t1=t1,
            user_burn_in=burn_in,
            settings=settings,
        )

    def _differences(self, run: Run) -> Differences:
        """Say how to take the slopes at one point, whose parameters the run holds."""
        if not self.names:
            return Differences(stencils=(), step_is_given=False)
        if self.steps.from_model:
            (sizes,) = parameter_sizes(run, Grid({}), self.names)
        else:
            sizes = [size_at_unit_scale(run, name, xp=np) or 1.0 for name in self.names]
        stencils = [
            partial(_stencil, run, name, float(size), self.steps.relative_step)
            for name, size in zip(self.names, sizes, strict=True)
        ]
        return Differences(stencils, step_is_given=self.steps.relative_step is not None)

    def _job(self) -> CaseJob:
        """Say what each simulation records.

        The generator's control variate needs only saved points. The solver sums its own, costlier
        controls only for a model that has no generator.
        """
        run = self.goal.run
        first_regime = run.structure.variants(run.values)[0]
        has_generator = generator_terms(run.structure, first_regime) is not None
        return CaseJob(
            controls=self.goal.controls and not has_generator,
            averages=True,
            expression=self.expression,
            points=True,
        )

    def _scheduled_goal(self, run: Run) -> Goal:
        """Choose how many groups of paths share one compiled call, and its random numbers."""
        if self.grid_with_starts.size >= _GROUPS_FOR_A_GRID:
            return self.goal.with_scheduler(run, _GROUPS_FOR_A_GRID, shared=True)
        # Shifted copies could draw their noise once, too. But the program for that takes longer to
        # compile than a study of slopes takes to run, while this one is `long_run`'s own.
        return self.goal.with_scheduler(run)

    def _points_at_a_time(self) -> int:
        """Return how many points of the grid fit in memory, with a chunk of paths for each copy."""
        copies = max(1 + _SHIFTS_PER_SLOPE * len(self.names), _SHIFTS_PER_SLOPE)
        numbers = MOST_SAVED_POINTS * len(self.goal.run.u0) * PATHS_PER_CHUNK * copies
        return max(1, int(_MEMORY / (_BYTES_PER_NUMBER * numbers)))

    def solve(self, study_name: str) -> list[Averages]:
        """Find the averages at each point of the grid. The progress bar shows `study_name`."""
        grid = self.grid_with_starts
        job = self._job()
        run = self.goal.run.batched_over([*grid.axes, *self.names])
        goal = self._scheduled_goal(run)
        outputs = len(self.expression.labels if self.expression else run.structure.states)
        failure = unanswered(np.full(outputs, FAILED), len(self.names), goal.times)

        def at_point(changes: dict[str, Any]) -> AdaptiveAlgorithm[Averages]:
            as_grid = {name: np.array([value]) for name, value in changes.items()}
            if changes and not is_defined(run, as_grid)[0]:
                return failure
            # A grid may span orders of magnitude, so each point has its own scales.
            run_at_point = run.with_changes(changes)
            case = whole_community(run_at_point)._replace(changes=changes)
            differences = self._differences(run_at_point)
            algorithm = long_run_averages(goal, case, job, self.rtol, self.has_start, differences)
            return (yield from algorithm)

        at_a_time = self._points_at_a_time()
        algorithm = at_every_point(grid, at_point, goal, at_a_time, fallback=failure)
        return goal.solve(algorithm, study_name)

    def conduct(
        self,
        kind: str,
        options: Mapping[str, Any],
        finish: Callable[["Dataset"], "Dataset"],
        out: str | os.PathLike[str] | None,
    ) -> "Dataset":
        """Compute the result, or read it from `out`, and warn of what it lacks.

        Args:
            kind: The name of the public call, which a stored result records.
            options: That call's own settings, which it records too.
            finish: Gives the dataset of averages that call's own form.
            out: The file in which the result is kept, if any.
        """
        goal = self.goal
        time_grid = goal.run.time_grid
        t1 = self.user_t1 or time_grid.h * time_grid.steps
        grid_run = GridRun(
            goal.run, self.grid, goal.paths, t1, self.user_burn_in, executor=goal.executor
        )

        # This study runs its own simulations, so it ignores the sweep that it is offered.
        def study(_: object) -> "Dataset":
            return finish(averages_dataset(self.solve(kind), self.grid, goal.run, self.expression))

        result = run_or_resume(
            grid_run,
            SweepJob(averages=True, invasions=()),
            study,
            kind=kind,
            options={**self.settings, **options},
            out=out,
        )
        warn_of_shortfalls(result, goal, self.rtol)
        return result
