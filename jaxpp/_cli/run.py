"""`jaxpp run`: from an experiment file to its result as netCDF, a table as CSV, and a picture.

Every study but a plain simulation saves its progress in the output folder as it goes. If the
command is interrupted, the same command goes on from there.
"""

import dataclasses
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._io import checkpoints
from .dry_run import describe_work
from .experiment import Experiment, read_experiment
from .memory import require_address_space
from .missing_dt import with_dt
from .mistakes import errors_located
from .output import OutputFiles, checked_format, open_output
from .pictures import draw
from .printout import print_extinction
from .schema import EXTINCTION_KINDS
from .study import bytes_to_write, call_study, path_steps, refuse_absurd
from .tidy import tidy_csv

if TYPE_CHECKING:
    from xarray import Dataset


def run(
    path: Path,
    folder: Path | None,
    *,
    dry_run: bool,
    overwrite: bool,
    scheduler: str | None,
    picture_format: str,
) -> None:
    """Run the experiment file at `path`. The other arguments are the command's flags."""
    experiment = read_experiment(path)
    refuse_absurd(experiment)
    if scheduler is not None and dry_run:
        raise ValueError("--dry-run times this machine alone. Leave out --scheduler with it.")
    if scheduler is not None and experiment.kind == "simulate":
        raise ValueError(
            'An experiment of kind = "simulate" runs on this machine alone. Leave out --scheduler.'
        )

    netcdf_name = f"{path.stem}.nc"
    csv_name = f"{path.stem}.csv"
    files = OutputFiles("run", always=[netcdf_name, csv_name], pictures=[path.stem])
    if dry_run:
        names = files.names(checked_format(picture_format))
        print(describe_work(_ready_to_run(experiment)))
        print(_describe_planned_files(names, folder, overwrite))
        return
    if folder is None:
        raise ValueError("Give --out DIR for the results, or --dry-run.")

    # Progress is saved under a name of its own, so that an earlier result stays whole till the end.
    unfinished = folder / f"{path.stem}.unfinished.nc"
    with open_output(folder, files, overwrite, picture_format) as output:
        if not overwrite:
            experiment = _with_dt_of_unfinished_run(experiment, unfinished)
        experiment = _ready_to_run(experiment)
        require_address_space(
            f"Computing and writing {folder / netcdf_name}", bytes_to_write(experiment)
        )
        if experiment.kind == "simulate":
            result = call_study(experiment)
        else:
            with _dask_client(scheduler) as client:
                result = _resume_or_start(experiment, unfinished, overwrite, client)

        title = experiment.title or path.stem
        axes = list(experiment.grid.axes)
        result = result.assign_attrs(title=title, experiment=experiment.document.code)
        output.dataset(netcdf_name, result)
        output.write(csv_name, tidy_csv(result, axes, title))
        draw(output, path.stem, result, axes, title)
        output.publish()

        # A simulation saves no progress. So any that is there belongs to an earlier experiment of
        # the same name, and only --overwrite may remove it.
        if overwrite or experiment.kind != "simulate":
            checkpoints.discard(unfinished)
    if experiment.kind in EXTINCTION_KINDS and not experiment.grid.axes:
        print_extinction([result])
    print(_describe_work_done(experiment, result, scheduler))
    print(output.summary())


def _with_dt_of_unfinished_run(experiment: Experiment, unfinished: Path) -> Experiment:
    """If the file gives no dt, keep the one that an interrupted run of it chose.

    Another machine or release might choose another step, and the run could then never be resumed.
    """
    if "dt" in experiment.run:
        return experiment
    stored = checkpoints.stored_settings(unfinished)
    if not stored:
        return experiment
    dt = stored["run"]["dt"]
    print(
        f"No dt was given, so jaxpp keeps dt = {dt:g} from the unfinished run. "
        "With --overwrite it would choose anew."
    )
    return dataclasses.replace(experiment, run=experiment.run | {"dt": dt})


def _ready_to_run(experiment: Experiment) -> Experiment:
    """Give the experiment a step if it lacks one, and show any equations as they were read."""
    with errors_located(experiment.document, "run"):
        experiment = with_dt(experiment)
    refuse_absurd(experiment)  # again, since the number of steps may only now be known
    if experiment.model.equations:  # so that a misreading shows before the wait
        print(f"{experiment.model!r}\n", flush=True)
    return experiment


def _dask_client(address: str | None) -> AbstractContextManager[Any]:
    """Connect to a Dask scheduler. Without an address, the context gives None."""
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask. In your clone of jaxpp, run pip install ".[dask]".'
        ) from None
    try:
        return Client(address, set_as_default=False)
    except OSError as error:
        raise OSError(
            f"--scheduler {address} does not answer ({error}). Check the address, and that the "
            "scheduler is running."
        ) from error


def _resume_or_start(
    experiment: Experiment, unfinished: Path, overwrite: bool, executor: Executor | None
) -> "Dataset":
    """Run a study that saves its progress at `unfinished`, and goes on from what is there."""
    try:
        return call_study(experiment, out=unfinished, executor=executor)
    except checkpoints.OtherRunError as error:
        if not overwrite:
            raise FileExistsError(
                f"{unfinished.parent} holds an unfinished run of {experiment.document.path.name} "
                f"with other settings: {error.differences}. It was kept. Restore those settings to "
                "resume it, choose another --out, or add --overwrite to start anew."
            ) from None
        print(f"Discarding an unfinished run with other settings: {error.differences}.")
    checkpoints.discard(unfinished)
    return call_study(experiment, out=unfinished, executor=executor)


def _describe_planned_files(names: list[str], folder: Path | None, overwrite: bool) -> str:
    """Say, for a dry run, which files the real run would write and which it would replace."""
    plan = f"The run would write {', '.join(names)}"
    if folder is None:
        return f"{plan}."
    existing = ", ".join(name for name in names if (folder / name).exists())
    if overwrite:
        return f"{plan} to {folder}, and replace {existing or 'no file'}."
    if existing:
        return f"{plan} to {folder}, but needs --overwrite to replace {existing}."
    return f"{plan} to {folder}."


def _describe_work_done(experiment: Experiment, result: "Dataset", scheduler: str | None) -> str:
    if experiment.kind == "long_run":
        work = f"up to t1 = {result.attrs['t1']:g}"
    elif experiment.kind in EXTINCTION_KINDS:
        work = f"at {experiment.grid.size:,} points"
    else:
        work = f"for {path_steps(experiment):.2g} path-steps (points x paths x steps)"
    place = scheduler or result.attrs["device"]
    return f"Ran {experiment.kind} {work}, with dt = {result.attrs['dt']:g}, on {place}."
