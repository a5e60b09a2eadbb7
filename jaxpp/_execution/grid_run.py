"""Run a job over a grid: on every core, device and process, with finished chunks kept on disk."""

import threading
import warnings
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._checks import flag, is_traced, positive_number, warn, whole_number
from .._io import result_files
from .._io.checkpoints import Checkpoint, stored_settings
from .._io.run_record import Settings, describe_model, describe_run, revision_of
from .._model.model import Model
from . import remote, shortening
from .batches import Job
from .chunks import ChunkRunner, Planner, batch_changes, machine
from .compiling import is_interactive, while_compiling
from .grid import Grid, check_points, with_parameters_enabled
from .layout import Layout
from .moments import Moments, MomentTable, merge
from .preflight import StepDemands, inspect_run, needs_compensation, warn_of_coarse_step
from .run import Inputs, Run, build_run
from .thresholds import DEFAULT_FRACTION, default_levels

if TYPE_CHECKING:
    from xarray import Dataset

_LIMITS = "_limits"  # the name of `Inputs.limits` among a batch's inputs
_SUBSTEPS_OF_A_NEW_PROGRAM = 16  # with fewer, a tile's idle lanes cost less than compiling another


def _limits_by_point(run: Run, grid: Grid) -> np.ndarray:
    """The extinction thresholds, (points, species). A default one follows its point's scales."""
    limits = np.tile(run.thresholds, (grid.size, 1))
    if any(run.thresholds_are_default):
        at_points = run.with_changes(grid.points())
        defaults = default_levels(run.structure, at_points.values, at_points.u0)
        limits = np.where(
            run.thresholds_are_default, np.stack(np.broadcast_arrays(*defaults), -1), limits
        )
    return limits


@dataclass(frozen=True)
class GridRun:
    """A run, the grid of points that varies it, the paths at each, and the run's record."""

    run: Run
    grid: Grid
    paths: int
    record: Settings
    inputs: Mapping[str, np.ndarray] = field(default_factory=dict)  # the job's, for each point
    executor: Any = None
    step_demands: StepDemands | None = (
        None  # set if each point's step is to be shortened where it needs that
    )

    @staticmethod
    def of(
        model: Model,
        grid: Grid,
        *,
        paths: Any,
        burn_in: Any,
        executor: Any = None,
        finite_window: bool = False,
        **arguments: Any,
    ) -> "GridRun":
        """Check a study's arguments, which are those of `build_run`, and every grid point.

        Over a `finite_window` each point is run as `simulate` would run it, with its own default
        extinction thresholds and a shorter step if it needs one. Other studies keep their step.
        """
        paths = whole_number("paths", paths)
        model = with_parameters_enabled(model, grid.axes)
        run = build_run(model, burn_in=0.0 if burn_in is None else burn_in, **arguments)
        paces = None
        if not is_traced(run):
            check_points(run, grid)
            run, paces = inspect_run(run, grid.points())
        if paces is None or not run.plan.checked:
            raise ValueError(
                "This call runs on the host and cannot be traced. Under jit, vmap or grad, "
                "use simulate or invasion_rate."
            )
        shortens = finite_window and shortening.may_shorten(run)
        if not shortens:
            warn_of_coarse_step(run, paces)
        inputs = {}
        if finite_window and grid.axes:
            inputs = Inputs(thresholds=_limits_by_point(run, grid)).changes()
        return GridRun(
            run=run.batched_over(list(grid.axes)),
            grid=grid,
            paths=paths,
            record=describe_run(run, arguments["t1"], burn_in, paths),
            inputs=inputs,
            executor=remote.check_executor(executor),
            step_demands=paces if shortens else None,
        )

    def resuming(self, out: Any) -> "GridRun":
        """The batch under the rules of revision 1, if `out` holds a run that was begun so."""
        stored = stored_settings(out)
        if not stored or revision_of(stored.get("run", {})) > 1:
            return self
        pairs = zip(self.run.thresholds, self.run.thresholds_are_default, strict=True)
        limits = [np.float64(DEFAULT_FRACTION) if is_default else x for x, is_default in pairs]
        run = self.run.replace(thresholds=limits, thresholds_are_default=[np.False_] * len(limits))
        record = {name: x for name, x in self.record.items() if name != "revision"}
        record["extinction_threshold"] = dict(zip(run.model.species, limits, strict=True))
        inputs = {name: x for name, x in self.inputs.items() if name != _LIMITS}
        return replace(
            self, run=run.with_method(revision=1), record=record, inputs=inputs, step_demands=None
        )

    def at(self, places: np.ndarray, substeps: int) -> "GridRun":
        """A list of the points at these places of the flat grid, with a shorter step."""
        points = {name: x[places] for name, x in self.grid.points().items()}
        inputs = {name: x[places] for name, x in self.inputs.items()}
        run = self.run.finer(substeps)
        run = run.with_method(compensated=needs_compensation(run, points))
        return replace(self, run=run, grid=Grid(points, listed=True), inputs=inputs)

    @property
    def thresholds(self) -> np.ndarray:
        """The extinction thresholds, with the grid's shape and then the species."""
        shape = (self.grid.size, len(self.run.thresholds))
        limits = np.broadcast_to(self.inputs.get(_LIMITS, self.run.thresholds), shape)
        return limits.reshape(*self.grid.shape, -1).copy()

    def settings(self, kind: str, options: Settings) -> Settings:
        """Return all that a result stores, by which it is resumed or run again."""
        model, grid = describe_model(self.run.model), self.grid.describe()
        return {"kind": kind, "model": model, "grid": grid, "run": self.record, "options": options}

    def layout(self, job: Job, width: int, memory: float | None = None) -> Layout:
        """Cut the work into tiles, for a job that carries `width` copies of each path's state."""
        sizes = (
            self.grid.size,
            self.paths,
            width,
            None if memory is None else positive_number("memory", memory),
        )
        parts = job, self.run, {name: x[:1] for name, x in self.grid.points().items()}
        if self.executor is None:
            return Planner(*parts).layout(*sizes)
        return remote.Remote(self.executor, Planner, *parts)(threading.Event(), "layout", *sizes)


def progress_bar(total: float, progress: bool | None, **look: Any) -> Any:
    if progress is None:
        progress = is_interactive()
    if not progress:
        from tqdm import tqdm as silent

        return silent(disable=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets it falls back to text, and says so
        from tqdm.auto import tqdm

    return tqdm(total=total, unit="path", unit_scale=True, disable=jax.process_index() > 0, **look)


class _Chunks:
    """Computes chunks, or reads them if they are stored."""

    def __init__(
        self,
        grid_run: GridRun,
        job: Job,
        layout: Layout,
        store: Checkpoint | None,
        first_chunk: int,
    ) -> None:
        self.first_chunk = first_chunk
        self.layout, self.store, self.points = (
            layout,
            store,
            {**grid_run.grid.points(), **grid_run.inputs},
        )
        self.runner = ChunkRunner(job, grid_run.run, layout)
        self.stop, self.compute = self.runner.stop, self.runner.compute
        self.threads: int | Callable[[], int] = machine.threads_for(self.runner.devices)
        if grid_run.executor is not None:
            workers = remote.Remote(grid_run.executor, ChunkRunner, job, grid_run.run, layout)
            self.compute = partial(workers, self.stop, "compute")  # type: ignore[assignment]
            self.threads = partial(remote.in_flight, grid_run.executor)

    def _fetch(self, index: int) -> MomentTable:
        table = self.store.read(self.first_chunk + index) if self.store else None
        if table is None:
            table = self.compute(index, batch_changes(self.layout, self.points, index))
            if self.store:
                self.store.write(self.first_chunk + index, table)
        return table

    def _claim_and_fetch(self, index: int, wait: bool = True) -> MomentTable | None:
        assert self.store is not None
        with self.store.claim(self.first_chunk + index, wait) as mine:
            return self._fetch(index) if mine else None

    def _all(
        self, work: Callable[[int], MomentTable | None]
    ) -> Generator[MomentTable | None, None, None]:
        return machine.in_threads(work, range(self.layout.chunks), self.threads, self.stop)

    def in_order(self, bar: Any) -> Generator[MomentTable | None, None, None]:
        """Yield each chunk's moments in a fixed order, whoever finishes first."""

        def count(index: int, table: MomentTable | None) -> MomentTable | None:
            points, paths = self.layout.chunk(index)
            bar.update(len(points) * len(paths))
            return table

        if jax.process_count() == 1 or self.store is None:
            return self._all(lambda index: count(index, self._fetch(index)))
        # First take whatever no other process has claimed; then wait for the rest, and redo
        # those whose process has died.
        with closing(
            self._all(lambda i: count(i, self._claim_and_fetch(i, wait=False)))
        ) as unclaimed:
            for _ in unclaimed:
                pass
        return self._all(self._claim_and_fetch)


def measure_grid(
    grid_run: GridRun,
    job: Job,
    layout: Layout,
    store: Checkpoint | None = None,
    progress: bool | None = False,
    first_chunk: int = 0,
) -> MomentTable:
    """The moments of each of the job's outputs, with the grid's shape on the leading axes.

    The store numbers the chunks from `first_chunk`, so that it can hold several rounds of work.
    """
    whole_grid: MomentTable = {}
    row = None
    bar = progress_bar(layout.points * layout.paths, progress)
    with bar, closing(_Chunks(grid_run, job, layout, store, first_chunk).in_order(bar)) as tables:
        for index, table in enumerate(tables):
            assert table is not None
            row = merge(row, table)
            points, paths = layout.chunk(index)
            if paths.stop < layout.paths:
                continue
            for name, moments in row.items():
                if name not in whole_grid:
                    whole_grid[name] = Moments(
                        *np.empty((5, layout.points, *moments.total.shape[1:]))
                    )
                for target, source in zip(whole_grid[name], moments, strict=True):
                    target[points.start : points.stop] = source
            row = None
    return _in_shape_of(grid_run.grid, whole_grid)


def _in_shape_of(grid: Grid, table: MomentTable) -> MomentTable:
    return {
        name: Moments(*(x.reshape((*grid.shape, *x.shape[1:])) for x in moments))
        for name, moments in table.items()
    }


def _layout_of_round(layout: Layout, points: int, substeps: int) -> Layout:
    """The batch's layout for some of its points, with no idle lanes once those cost much."""
    layout = layout._replace(points=points)
    if substeps < _SUBSTEPS_OF_A_NEW_PROGRAM:
        return layout
    tile_paths = min(layout.tile_paths, layout.paths)
    return layout._replace(tile_points=min(layout.tile_points, points), tile_paths=tile_paths)


def _measure_shortening(
    grid_run: GridRun, job: Job, layout: Layout, store: Checkpoint | None, progress: bool | None
) -> tuple[MomentTable, np.ndarray]:
    """Measure each point with as many substeps as it needs, and return their numbers too.

    Each round takes the points that are waiting with the fewest substeps. The rounds follow from
    the chunks alone, so a resumed call takes the same ones. A point that no affordable step
    resolves is left with no samples, and with 0 for its substeps.
    """
    assert grid_run.step_demands is not None
    substeps = shortening.first_substeps(grid_run.run, grid_run.step_demands, grid_run.paths)
    if not substeps.any():
        raise ValueError(
            f"With dt={float(grid_run.run.time_grid.h):g}, {shortening.UNRESOLVED_MESSAGE}"
        )
    is_waiting = substeps > 0
    whole_grid: MomentTable = {}
    first_chunk = 0
    while is_waiting.any():
        fewest = int(substeps[is_waiting].min())
        places = np.flatnonzero(is_waiting & (substeps == fewest))
        own_layout = _layout_of_round(layout, len(places), fewest)
        table = measure_grid(
            grid_run.at(places, fewest), job, own_layout, store, progress, first_chunk
        )
        first_chunk += own_layout.chunks
        if not grid_run.grid.axes:
            table = {name: Moments(*(x[None] for x in moments)) for name, moments in table.items()}

        errors = table.pop("step_error")
        if shortening.can_refine(grid_run.run, grid_run.paths * len(places), fewest):
            is_rejected = shortening.is_too_coarse(errors, grid_run.paths)
            substeps[places[is_rejected]] *= shortening.REFINEMENT
            is_waiting[places] = is_rejected
        else:
            is_rejected = shortening.spoils_sound_paths(errors)
            substeps[places[is_rejected]] = 0
            is_waiting[places] = False

        for name, moments in table.items():
            shape = (len(moments), grid_run.grid.size, *moments.total.shape[1:])
            targets = whole_grid.setdefault(name, Moments(*np.zeros(shape)))
            for target, source in zip(targets, moments, strict=True):
                target[places[~is_rejected]] = source[~is_rejected]
    return _in_shape_of(grid_run.grid, whole_grid), substeps.reshape(grid_run.grid.shape)


def _with_steps(result: "Dataset", grid_run: GridRun, substeps: np.ndarray) -> "Dataset":
    """Report each point's step, if any differs from the one that was asked for."""
    h = float(grid_run.run.time_grid.h)
    if unresolved := np.count_nonzero(substeps == 0):
        warn(f"{unresolved} points have no result, as {shortening.UNRESOLVED_MESSAGE}")
    if np.all(substeps == 1):
        return result
    steps = h / np.where(substeps > 0, substeps, np.nan)
    result = result.assign(dt_used=(grid_run.grid.dims, steps))
    return result.assign_attrs(dt=h / max(int(substeps.max()), 1))


MeasureGrid = Callable[[GridRun], MomentTable]


def _load_xarray() -> None:
    """A process's first dataset takes most of a second, for what it imports."""
    import xarray

    xarray.Dataset({"x": ("y", np.zeros(1))})


def run_or_resume(
    grid_run: GridRun,
    job: Job,
    settings: Settings,
    study: Callable[[MeasureGrid], "Dataset"],
    *,
    width: int = 1,
    out: Any = None,
    progress: bool | None = None,
    memory: float | None = None,
) -> "Dataset":
    """Make and stamp a result; with `out`, resume it if it was begun, and save it.

    `study` makes the dataset. It receives the function that runs `job` over a batch, so that it can
    run pilots first. It is not called for a finished file. `width` is as in `GridRun.layout`.
    """
    progress = None if progress is None else flag("progress", progress)
    while_compiling(_load_xarray)

    resumed = grid_run.resuming(out)
    is_resumed = resumed is not grid_run
    if is_resumed:
        settings = settings | {"run": resumed.record}
    if resumed.step_demands is not None:
        job = shortening.WithStepErrors(job)

    def result(layout: Layout, store: Checkpoint | None) -> "Dataset":
        substeps = np.ones((), int)

        def measured(piloted: GridRun) -> MomentTable:
            nonlocal substeps
            piloted = piloted.resuming(out) if is_resumed else piloted
            if piloted.step_demands is None:
                return measure_grid(piloted, job, layout, store, progress)
            table, substeps = _measure_shortening(piloted, job, layout, store, progress)
            return table

        dataset = study(measured).assign_coords(grid_run.grid.coords)
        dataset = dataset.assign_attrs(result_files.result_attributes(settings) | dataset.attrs)
        return _with_steps(dataset, grid_run, substeps)

    if out is None:
        if jax.process_count() > 1:
            raise ValueError(
                "Processes share their chunks through files. Give out= a path that all can reach."
            )
        return result(grid_run.layout(job, width, memory), None)
    store = Checkpoint(result_files.as_path("out", out), settings, jax.process_index())
    finished = None
    try:
        if (finished := store.finished()) is None:
            layout = store.enter(grid_run.layout(job, width, memory))
            # Another process may have finished, and cleared the folder, in the meantime.
            if (finished := store.finished()) is None:
                computed = result(layout, store)
                store.finish(computed)
                finished = computed
        return finished
    finally:
        store.leave(done=finished is not None)
