"""Run a job at every point of a grid, and return the moments of its outputs over the paths.

The work is cut into numbered chunks, which threads compute on this process's devices or hand to an
executor. The chunks are merged in the order of their numbers, whichever finishes first. So the
result is the same to the last digit with any number of threads, and after any interruption.
"""

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, closing
from functools import partial
from operator import itemgetter
from typing import NamedTuple, Protocol

import jax
import numpy as np

from . import machine, shortening
from .batches import Job
from .chunks import ChunkRunner, points_of_chunk
from .grid import Grid
from .grid_run import GridRun
from .layout import Layout
from .moments import MomentTable, merge_tables
from .placement import on_cpu_if
from .progress import Progress
from .remote import RemoteObject, most_pending_tasks
from .replay import replayable
from .threads import Concurrency, map_in_threads

# From this many substeps on, the idle lanes of a batch cost more than compiling a smaller one.
_SUBSTEPS_THAT_REPAY_A_NEW_PROGRAM = 16


class ChunkStore(Protocol):
    """A place where finished chunks outlast this process, and where other processes see them."""

    def read(self, index: int) -> MomentTable | None:
        """Return a chunk's moments, or None if it has yet to be computed."""

    def write(self, index: int, table: MomentTable) -> None:
        """Keep a chunk's moments."""

    def claim(self, index: int, wait: bool) -> AbstractContextManager[bool]:
        """Keep other processes from a chunk within the block, and yield whether that succeeded."""


class _ChunkSource:
    """Supplies the chunks of one layout: from the store if they are there, or else computed."""

    def __init__(
        self,
        grid_run: GridRun,
        job: Job,
        layout: Layout,
        store: ChunkStore | None,
        first_chunk: int,
    ) -> None:
        self._layout = layout
        self._store = store
        self._first_chunk = first_chunk
        self._points = {**grid_run.grid.points(), **grid_run.inputs}

        runner = ChunkRunner(job, grid_run.run, layout)
        self._stop = runner.stop
        self._compute: Callable[..., MomentTable] = runner.compute
        self._concurrency: Concurrency = machine.threads_for(machine.devices())
        if grid_run.executor is not None:
            workers = RemoteObject(grid_run.executor, ChunkRunner, job, grid_run.run, layout)
            self._compute = partial(workers.call, "compute", stop=self._stop)
            self._concurrency = partial(most_pending_tasks, grid_run.executor)

        # A grid that has no store may be one step of a larger study, which has a journal.
        context = (grid_run.run, self._points, layout)
        self._compute_or_replay = replayable(self._compute_chunk, context)

    def in_order(self, progress: Progress) -> Generator[MomentTable | None, None, None]:
        """Yield the moments of every chunk, in the order of the chunks' numbers."""

        def counted(fetch: Callable[[int], MomentTable | None], index: int) -> MomentTable | None:
            table = fetch(index)
            points, paths = self._layout.chunk(index)
            progress.advance(len(points) * len(paths))
            return table

        if jax.process_count() == 1 or self._store is None:
            return self._map_over_chunks(partial(counted, self._fetch))

        # Several processes share the store. In a first pass each computes the chunks that no other
        # has claimed. In the second it waits for the rest, and redoes any whose process has died.
        fetch_if_free = partial(self._claim_and_fetch, wait=False)
        with closing(self._map_over_chunks(partial(counted, fetch_if_free))) as first_pass:
            for _ in first_pass:
                pass
        return self._map_over_chunks(partial(self._claim_and_fetch, wait=True))

    def _map_over_chunks(
        self, work: Callable[[int], MomentTable | None]
    ) -> Generator[MomentTable | None, None, None]:
        return map_in_threads(work, range(self._layout.chunks), self._concurrency, self._stop)

    def _compute_chunk(self, index: int) -> MomentTable:
        return self._compute(index, points_of_chunk(self._layout, self._points, index))

    def _fetch(self, index: int) -> MomentTable:
        if self._store is None:
            return self._compute_or_replay(index)
        stored_index = self._first_chunk + index
        table = self._store.read(stored_index)
        if table is None:
            table = self._compute_chunk(index)
            self._store.write(stored_index, table)
        return table

    def _claim_and_fetch(self, index: int, wait: bool) -> MomentTable | None:
        assert self._store is not None
        with self._store.claim(self._first_chunk + index, wait) as is_ours:
            return self._fetch(index) if is_ours else None


def _place_points(
    whole: MomentTable, point_count: int, positions: slice | np.ndarray, part: MomentTable
) -> None:
    """Copy the moments of some points into the table of all `point_count` points.

    An output that is new to the table starts with no samples at any point.
    """
    for name, moments in part.items():
        if name not in whole:
            whole[name] = moments.map(lambda field: np.zeros((point_count, *field.shape[1:])))
        for target, source in zip(whole[name], moments, strict=True):
            target[positions] = source


def _in_shape_of(grid: Grid, table: MomentTable) -> MomentTable:
    """Turn the first axis, of the flattened points, into the grid's own axes."""

    def unflatten(field: np.ndarray) -> np.ndarray:
        return field.reshape((*grid.shape, *field.shape[1:]))

    return {name: moments.map(unflatten) for name, moments in table.items()}


def _measure_points(
    grid_run: GridRun,
    job: Job,
    layout: Layout,
    store: ChunkStore | None,
    first_chunk: int,
    progress: Progress,
) -> MomentTable:
    """Compute or read all the chunks, and merge them into moments of shape (points, ...)."""
    table: MomentTable = {}
    unfinished_points = None  # The moments so far of the points whose chunks are now arriving.
    with on_cpu_if(grid_run.suits_cpu):
        source = _ChunkSource(grid_run, job, layout, store, first_chunk)
        with closing(source.in_order(progress)) as chunks:
            for index, chunk in enumerate(chunks):
                assert chunk is not None
                unfinished_points = merge_tables(unfinished_points, chunk)
                points, paths = layout.chunk(index)
                if paths.stop == layout.paths:
                    positions = slice(points.start, points.stop)
                    _place_points(table, layout.points, positions, unfinished_points)
                    unfinished_points = None
    return table


def measure_grid(
    grid_run: GridRun,
    job: Job,
    layout: Layout,
    store: ChunkStore | None = None,
    progress: bool | None = False,
    study_name: str = "",
) -> MomentTable:
    """Return the moments of each of the job's outputs, with the grid's shape on the first axes.

    Args:
        grid_run: The run, the points and the number of paths.
        job: What to compute from each path. It returns a dict of arrays, with NaN for a failed
            path.
        layout: How the work is cut into batches and chunks.
        store: Where chunks are kept as they finish, and are found by a later call.
        progress: The user's `progress=`.
        study_name: The label of the progress bar.
    """
    all_paths = layout.points * layout.paths
    with Progress(study_name, all_paths, is_budget=False, show_bar=progress) as counter:
        table = _measure_points(grid_run, job, layout, store, first_chunk=0, progress=counter)
    return _in_shape_of(grid_run.grid, table)


class ShortenedGrid(NamedTuple):
    """The moments over a grid whose points each had a step that suits them.

    Attributes:
        table: The moments of each output, with the grid's shape on the first axes.
        substeps: Into how many parts each point's step was divided, with the grid's shape. It is 0
            where no affordable step was short enough. Such a point has no samples.
    """

    table: MomentTable
    substeps: np.ndarray


def _layout_of_round(layout: Layout, points: int, substeps: int) -> Layout:
    """Adapt the whole grid's layout to some of its points."""
    layout = layout._replace(points=points)
    if substeps < _SUBSTEPS_THAT_REPAY_A_NEW_PROGRAM:
        return layout
    return layout._replace(
        batch_points=min(layout.batch_points, points),
        batch_paths=min(layout.batch_paths, layout.paths),
    )


def measure_grid_with_shortening(
    grid_run: GridRun,
    job: Job,
    layout: Layout,
    store: ChunkStore | None,
    progress: bool | None,
    study_name: str,
) -> ShortenedGrid:
    """Do as `measure_grid`, but divide each point's step into as many substeps as it needs.

    The job must return "step_error" among its outputs, as a `WithStepErrors` does.

    The work goes in rounds. Each round runs those of the waiting points that have the fewest
    substeps. A point whose paths show its step to be too coarse waits for a later round, with more
    substeps. The rounds depend only on the chunks' results, so a resumed call goes through the same
    ones, and the store can number the chunks of all rounds consecutively.
    """
    assert grid_run.step_demands is not None
    run = grid_run.run
    h = float(run.time_grid.h)
    substeps = shortening.first_substeps(run, grid_run.step_demands, grid_run.paths)
    if not substeps.any():
        raise ValueError(f"With dt={h:g}, {shortening.UNRESOLVED_MESSAGE}")

    table: MomentTable = {}
    is_waiting = substeps > 0
    first_chunk = 0
    while is_waiting.any():
        fewest = int(substeps[is_waiting].min())
        positions = np.flatnonzero(is_waiting & (substeps == fewest))
        round_paths = grid_run.paths * len(positions)
        round_layout = _layout_of_round(layout, len(positions), fewest)

        round_run = grid_run.select(positions, fewest)
        label = study_name if fewest == 1 else f"{study_name}, with dt shortened to {h / fewest:g}"
        with Progress(label, round_paths, is_budget=False, show_bar=progress) as counter:
            round_table = _measure_points(round_run, job, round_layout, store, first_chunk, counter)
        first_chunk += round_layout.chunks

        errors = round_table.pop("step_error")
        if shortening.can_refine(run, round_paths, fewest):
            is_rejected = shortening.is_too_coarse(errors, grid_run.paths)
            substeps[positions[is_rejected]] *= shortening.REFINEMENT
            is_waiting[positions] = is_rejected
        else:
            # No shorter step is affordable. Paths that blow up may then be a fact of the model, so
            # a point is given up only if the step is too coarse for its other paths as well.
            is_rejected = shortening.spoils_sound_paths(errors)
            substeps[positions[is_rejected]] = 0
            is_waiting[positions] = False

        keep_accepted = itemgetter(~is_rejected)
        accepted = {name: moments.map(keep_accepted) for name, moments in round_table.items()}
        _place_points(table, grid_run.grid.size, positions[~is_rejected], accepted)

    return ShortenedGrid(_in_shape_of(grid_run.grid, table), substeps.reshape(grid_run.grid.shape))
