"""The work of a study over a grid: one run, varied over many points, with some paths at each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._checks import is_traced, positive_number, whole_number
from .._model.model import Model
from . import machine, shortening
from .batches import Job
from .budget import require_within_budget
from .grid import Grid, check_points, with_parameters_enabled
from .layout import Layout, choose_layout
from .moments import MomentTable
from .placement import is_long_and_narrow, on_cpu_if
from .preflight import StepDemands, inspect_run, needs_compensation, warn_of_coarse_step
from .remote import AnyExecutor, ask_a_worker, check_executor
from .run import Inputs, Run, build_run
from .thresholds import DEFAULT_FRACTION, default_levels

_THRESHOLDS_KEY = Inputs.key_of("thresholds")


def _thresholds_by_point(run: Run, grid: Grid) -> np.ndarray:
    """Return the extinction thresholds, (points, species). A default follows its point's scales."""
    thresholds = np.tile(run.thresholds, (grid.size, 1))
    if not any(run.thresholds_are_default):
        return thresholds
    at_points = run.with_changes(grid.points())
    by_species = default_levels(run.structure, at_points.values, at_points.u0)
    defaults = np.stack(np.broadcast_arrays(*by_species), axis=-1)
    return np.where(run.thresholds_are_default, defaults, thresholds)


def _tracing_error() -> ValueError:
    return ValueError(
        "This call runs on the host and cannot be traced. Under jit, vmap or grad, "
        "use simulate or invasion_rate."
    )


def _layout_here(run: Run, points: int, paths: int, width: int, memory: float | None) -> Layout:
    """Lay a sweep out for the devices of this process, which may be an executor's worker."""
    return choose_layout(run, points, paths, width, machine.default_device(), memory)


@dataclass(frozen=True)
class GridRun:
    """A run, and the grid of points over which it is varied.

    Attributes:
        run: The run at the model's own parameters, after its preflight.
        grid: The points.
        paths: The number of paths at each point. All points use the same noise.
        t1: The horizon as the user gave it, for the result's record.
        burn_in: The burn-in likewise, or None if the user left it to the study.
        inputs: The job's `Inputs.changes()` that differ between points, each (points, ...).
        executor: The executor whose workers are to do the work, or None for this process.
        step_demands: What each point's step has to resolve. It is None if the points keep their
            step, and is set if each step is to be shortened where it needs that.
        suits_cpu: Whether the work should leave this process's accelerator for its CPU. This is
            decided once, so that every part of the work runs where its layout was meant to.
    """

    run: Run
    grid: Grid
    paths: int
    t1: float
    burn_in: float | None
    inputs: Mapping[str, np.ndarray] = field(default_factory=dict)
    executor: AnyExecutor | None = None
    step_demands: StepDemands | None = None
    suits_cpu: bool = False

    @staticmethod
    def of(
        model: Model,
        grid: Grid,
        *,
        paths: object,
        burn_in: float | None,
        executor: object = None,
        budget: object = None,
        finite_window: bool = False,
        **arguments: Any,
    ) -> "GridRun":
        """Check a study's arguments, at every point of its grid.

        Args:
            model: The user's model.
            grid: The points.
            paths: The user's `paths=`.
            burn_in: The user's `burn_in=`.
            executor: The user's `executor=`.
            budget: The user's `budget=`.
            finite_window: Whether the study is about the time up to t1, and not the long run. Each
                point is then run as `simulate` would run it, with its own default extinction
                thresholds, and with a shorter step if it needs one.
            **arguments: The other arguments of `build_run`.
        """
        path_count = whole_number("paths", paths)
        model = with_parameters_enabled(model, grid.axes)
        run = build_run(model, burn_in=0.0 if burn_in is None else burn_in, **arguments)
        if is_traced(run):
            raise _tracing_error()
        require_within_budget(budget, grid.size, path_count, int(run.time_grid.steps))
        check_points(run, grid)
        run, demands = inspect_run(run, grid.points())
        if not run.plan.checked:
            raise _tracing_error()

        shortens_steps = finite_window and shortening.may_shorten(run)
        if not shortens_steps:
            warn_of_coarse_step(run, demands)

        inputs = {}
        if finite_window and grid.axes:
            inputs = Inputs(thresholds=_thresholds_by_point(run, grid)).changes()
        suits_cpu = is_long_and_narrow(grid.size * path_count, int(run.time_grid.steps))
        return GridRun(
            run=run.batched_over(list(grid.axes)),
            grid=grid,
            paths=path_count,
            t1=arguments["t1"],
            burn_in=burn_in,
            inputs=inputs,
            executor=check_executor(executor),
            step_demands=demands if shortens_steps else None,
            suits_cpu=suits_cpu and executor is None,
        )

    @property
    def thresholds(self) -> np.ndarray:
        """The extinction thresholds, with the grid's shape and then an axis for the species."""
        thresholds = self.inputs.get(_THRESHOLDS_KEY, self.run.thresholds)
        by_point = np.broadcast_to(thresholds, (self.grid.size, len(self.run.thresholds)))
        return by_point.reshape(*self.grid.shape, -1).copy()

    def under_revision_1(self) -> "GridRun":
        """Return the same work under jaxpp's first rules, so that an old sweep can be finished.

        Under those rules no step is shortened, and a default threshold is 1e-6 in any units.
        """
        pairs = zip(self.run.thresholds, self.run.thresholds_are_default, strict=True)
        thresholds = [
            np.float64(DEFAULT_FRACTION) if is_default else level for level, is_default in pairs
        ]
        run = self.run.replace(
            thresholds=thresholds, thresholds_are_default=[np.False_ for _ in thresholds]
        )
        inputs = {name: values for name, values in self.inputs.items() if name != _THRESHOLDS_KEY}
        return replace(self, run=run.with_method(revision=1), inputs=inputs, step_demands=None)

    def select(self, positions: np.ndarray, substeps: int) -> "GridRun":
        """Return the work for some points of the flattened grid, with each step divided."""
        points = {name: values[positions] for name, values in self.grid.points().items()}
        inputs = {name: values[positions] for name, values in self.inputs.items()}
        run = self.run.finer(substeps)
        run = run.with_method(compensated=needs_compensation(run, points))
        return replace(self, run=run, grid=Grid(points, listed=True), inputs=inputs)

    def layout(self, job: Job, width: int, memory: float | None = None) -> Layout:
        """Cut the work into batches that suit the devices which will run them.

        Args:
            job: What is computed from each path.
            width: The number of copies of the state that the job carries for each path.
            memory: The user's `memory=`, in bytes.
        """
        if memory is not None:
            memory = positive_number("memory", memory)
        arguments = (self.run, self.grid.size, self.paths, width, memory)
        if self.executor is not None:
            return ask_a_worker(self.executor, _layout_here, *arguments)
        with on_cpu_if(self.suits_cpu):
            return _layout_here(*arguments)


MeasureGrid = Callable[[GridRun], MomentTable]
"""A function that simulates a grid's paths, and returns the moments of each output of a job."""
