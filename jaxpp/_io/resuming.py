"""Run a study over a grid, and with `out=` store it, resume it, or read its finished result.

The study's settings are recorded in the result and in every checkpoint. What is on disk is used
only if its record is the same as that of the present call, and anything else there is left
untouched.

The work is cut into *chunks*, whose sizes a `Layout` gives. A checkpoint holds the finished chunks
until the whole result is stored. Whatever else the study simulates, such as its pilots, is kept in
the checkpoint's journal.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._checks import flag, warn
from .._execution import shortening
from .._execution.batches import Job
from .._execution.compiling import while_compiling
from .._execution.grid_moments import measure_grid, measure_grid_with_shortening
from .._execution.grid_run import GridRun, MeasureGrid
from .._execution.layout import Layout
from .._execution.moments import MomentTable
from .._execution.placement import recording_devices
from . import result_files
from .checkpoints import Checkpoint, stored_settings
from .out_file import OutFile
from .run_record import Settings, describe_study, revision_of

if TYPE_CHECKING:
    from xarray import Dataset


def _warm_up_xarray() -> None:
    """Make a first dataset, which takes most of a second because of what it imports."""
    import xarray

    xarray.Dataset({"x": ("y", np.zeros(1))})


def under_stored_rules(grid_run: GridRun, out: object) -> GridRun:
    """Return the work under jaxpp's first rules if the study at `out` was begun under them.

    Under those rules, which are revision 1, no step is shortened, and a default extinction
    threshold is 1e-6 in any units.
    """
    stored = stored_settings(out)
    if stored and revision_of(stored.get("run", {})) == 1:
        return grid_run.under_revision_1()
    return grid_run


def _with_steps_used(result: "Dataset", grid_run: GridRun, substeps: np.ndarray) -> "Dataset":
    """Add each point's step to the result, if any differs from the one that the user asked for.

    Args:
        result: The study's result.
        grid_run: The run and its grid.
        substeps: For each point, the number of equal parts into which the user's step was divided
            because it was too coarse. It is 0 for a point that could not be resolved.
    """
    unresolved_points = np.count_nonzero(substeps == 0)
    if unresolved_points:
        warn(f"{unresolved_points} points have no result, as {shortening.UNRESOLVED_MESSAGE}")
    if np.all(substeps == 1):
        return result

    h = float(grid_run.run.time_grid.h)
    steps = h / np.where(substeps > 0, substeps, np.nan)
    shortest_step = h / max(int(substeps.max()), 1)
    return result.assign(dt_used=(grid_run.grid.dims, steps)).assign_attrs(dt=shortest_step)


def run_or_resume(
    grid_run: GridRun,
    job: Job,
    study: Callable[[MeasureGrid], "Dataset"],
    *,
    kind: str,
    options: Settings,
    width: int = 1,
    out: object = None,
    progress: bool | None = None,
    memory: float | None = None,
) -> "Dataset":
    """Return a study's result, with the grid's coordinates and the record of how it was made.

    Args:
        grid_run: The run, the points and the number of paths.
        job: What to compute from each path.
        study: Makes the dataset. It receives the function that measures `job` over a grid. It may
            run pilots first, and measure a copy of `grid_run` that holds their findings. It is not
            called at all if `out` holds the finished result.
        kind: The name of the public call, such as "sweep".
        options: That call's arguments besides those of the run, for the record.
        width: The number of copies of the state that the job carries for each path.
        out: The result file, as a path or an `OutFile`; or None to store nothing.
        progress: The user's `progress=`.
        memory: The user's `memory=`, in bytes.
    """
    if progress is not None:
        progress = flag("progress", progress)
    while_compiling(_warm_up_xarray)

    grid_run = under_stored_rules(grid_run, out)
    follows_revision_1 = grid_run.run.plan.method.revision == 1
    settings = describe_study(kind, grid_run, options)
    if grid_run.step_demands is not None:
        # The step may be shortened, so each path must report how well its drift was resolved.
        job = shortening.WithStepErrors(job)

    @recording_devices()
    def compute(layout: Layout, checkpoint: Checkpoint | None) -> "Dataset":
        substeps = np.ones((), int)  # `measure` replaces this if it may shorten the steps.

        def measure(work: GridRun) -> MomentTable:
            nonlocal substeps
            if follows_revision_1:  # The study may have begun from its own copy of the work.
                work = work.under_revision_1()
            if work.step_demands is None:
                return measure_grid(work, job, layout, checkpoint, progress, kind)
            table, substeps = measure_grid_with_shortening(
                work, job, layout, checkpoint, progress, kind
            )
            return table

        result = study(measure).assign_coords(grid_run.grid.coords)
        result = result.assign_attrs(result_files.result_attributes(settings) | result.attrs)
        return _with_steps_used(result, grid_run, substeps)

    def choose_layout() -> Layout:
        return grid_run.layout(job, width, memory)

    if out is not None:
        checkpoint = Checkpoint(OutFile.of(out), settings, jax.process_index())
        return checkpoint.read_or_compute(
            lambda: compute(checkpoint.layout, checkpoint), choose_layout
        )
    if jax.process_count() > 1:
        raise ValueError(
            "Processes share their chunks through files. Give out= a path that all can reach."
        )
    return compute(choose_layout(), None)
