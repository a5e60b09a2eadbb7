"""Run a job over a grid: on every core, device and process, with finished chunks kept on disk."""

import threading
import warnings
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._checks import flag, is_traced, number, whole
from .._model.model import Model
from . import files, remote
from .chunks import ChunkRunner, Planner, machine, tile_changes
from .compiling import is_interactive, while_compiling
from .grid import Grid, check_points, with_room_for
from .layout import Layout
from .moments import Moments, Table, merge
from .preflight import preflight
from .record import Settings, describe_model, describe_run
from .run import Run, build_run
from .store import Store
from .tiles import Job

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass(frozen=True)
class Batch:
    """A run, the grid of points that varies it, the paths at each, and the run's record."""

    run: Run
    grid: Grid
    paths: int
    record: Settings
    inputs: Mapping[str, np.ndarray] = field(default_factory=dict)  # the job's, for each point
    executor: Any = None

    @staticmethod
    def of(
        model: Model,
        grid: Grid,
        *,
        paths: Any,
        burn_in: Any,
        executor: Any = None,
        **arguments: Any,
    ) -> "Batch":
        """Check a study's arguments, which are those of `build_run`, and every grid point."""
        paths = whole("paths", paths)
        model = with_room_for(model, grid.axes)
        run = build_run(model, burn_in=0.0 if burn_in is None else burn_in, **arguments)
        if not is_traced(run):
            check_points(run, grid)
            run = preflight(run, grid.points()).batched_over(list(grid.axes))
        if not run.plan.checked:
            raise ValueError(
                "This call runs on the host and cannot be traced. Under jit, vmap or grad, "
                "use simulate or invasion_rate."
            )
        return Batch(
            run,
            grid,
            paths,
            describe_run(run, arguments["t1"], burn_in, paths),
            {},
            remote.checked(executor),
        )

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
            None if memory is None else number("memory", memory),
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

    def __init__(self, batch: Batch, job: Job, layout: Layout, store: Store | None) -> None:
        self.layout, self.store, self.points = (
            layout,
            store,
            {**batch.grid.points(), **batch.inputs},
        )
        self.runner = ChunkRunner(job, batch.run, layout)
        self.stop, self.compute = self.runner.stop, self.runner.compute
        self.threads: int | Callable[[], int] = machine.threads_for(self.runner.devices)
        if batch.executor is not None:
            workers = remote.Remote(batch.executor, ChunkRunner, job, batch.run, layout)
            self.compute = partial(workers, self.stop, "compute")  # type: ignore[assignment]
            self.threads = partial(remote.in_flight, batch.executor)

    def _fetch(self, index: int) -> Table:
        table = self.store.read(index) if self.store else None
        if table is None:
            table = self.compute(index, tile_changes(self.layout, self.points, index))
            if self.store:
                self.store.write(index, table)
        return table

    def _claim_and_fetch(self, index: int, wait: bool = True) -> Table | None:
        assert self.store is not None
        with self.store.claim(index, wait) as mine:
            return self._fetch(index) if mine else None

    def _all(self, work: Callable[[int], Table | None]) -> Generator[Table | None, None, None]:
        return machine.in_threads(work, range(self.layout.chunks), self.threads, self.stop)

    def in_order(self, bar: Any) -> Generator[Table | None, None, None]:
        """Yield each chunk's moments in a fixed order, whoever finishes first."""

        def count(index: int, table: Table | None) -> Table | None:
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


def measure(
    batch: Batch,
    job: Job,
    layout: Layout,
    store: Store | None = None,
    progress: bool | None = False,
) -> Table:
    """The moments of each of the job's outputs, with the grid's shape on the leading axes."""
    whole_grid: Table = {}
    row = None
    bar = progress_bar(layout.points * layout.paths, progress)
    with bar, closing(_Chunks(batch, job, layout, store).in_order(bar)) as tables:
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
    return {
        name: Moments(*(x.reshape((*batch.grid.shape, *x.shape[1:])) for x in moments))
        for name, moments in whole_grid.items()
    }


Measure = Callable[[Batch], Table]


def _load_xarray() -> None:
    """A process's first dataset takes most of a second, for what it imports."""
    import xarray

    xarray.Dataset({"x": ("y", np.zeros(1))})


def conduct(
    batch: Batch,
    job: Job,
    settings: Settings,
    study: Callable[[Measure], "Dataset"],
    *,
    width: int = 1,
    out: Any = None,
    progress: bool | None = None,
    memory: float | None = None,
) -> "Dataset":
    """Make and stamp a result; with `out`, resume it if it was begun, and save it.

    `study` makes the dataset. It receives the function that runs `job` over a batch, so that it can
    run pilots first. It is not called for a finished file. `width` is as in `Batch.layout`.
    """
    progress = None if progress is None else flag("progress", progress)
    while_compiling(_load_xarray)

    def result(layout: Layout, store: Store | None) -> "Dataset":
        measured = partial(measure, job=job, layout=layout, store=store, progress=progress)
        found = study(measured).assign_coords(batch.grid.coords)
        return found.assign_attrs(files.stamp(settings) | found.attrs)

    if out is None:
        if jax.process_count() > 1:
            raise ValueError(
                "Processes share their chunks through files. Give out= a path that all can reach."
            )
        return result(batch.layout(job, width, memory), None)
    store = Store(files.as_path("out", out), settings, jax.process_index())
    finished = None
    try:
        if (finished := store.finished()) is None:
            layout = store.enter(batch.layout(job, width, memory))
            # Another process may have finished, and cleared the folder, in the meantime.
            if (finished := store.finished()) is None:
                computed = result(layout, store)
                store.finish(computed)
                finished = computed
        return finished
    finally:
        store.leave(done=finished is not None)
