"""`jaxpp run`: from an experiment file to netCDF, CSV and a picture."""

import dataclasses
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._io import checkpoints
from .._io.result_files import ENCODING_COPIES
from .dry_run import describe_work
from .experiment import Experiment, located, read_experiment
from .memory import require_address_space
from .missing_dt import with_dt
from .output import OutputFiles, checked_format, open_output
from .pictures import draw
from .study import call_study, path_steps, refuse_absurd, result_bytes
from .tidy import tidy_csv

if TYPE_CHECKING:
    from xarray import Dataset


def _dask_client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask. In the clone, run pip install ".[dask]".'
        ) from None
    try:
        return Client(address, set_as_default=False)
    except OSError as error:
        raise OSError(f"--scheduler {address} does not answer. Check it: {error}") from error


def _prepared(experiment: Experiment, unfinished: Path | None = None) -> Experiment:
    """Give the experiment a step if it lacks one, and show its model as it was understood.

    Args:
        experiment: As it was read.
        unfinished: The place of an interrupted run, whose step goes before a new choice. Another
            machine or release may choose another, and the run could then never be resumed.
    """
    stored = None if "dt" in experiment.run else checkpoints.stored_settings(unfinished)
    if stored:
        dt = stored["run"]["dt"]
        print(f"No dt was given: keeping dt = {dt:g} from the unfinished run.", end=" ")
        print("--overwrite would choose it anew.")
        experiment = dataclasses.replace(experiment, run=experiment.run | {"dt": dt})
    with located(experiment.document, "run"):
        experiment = with_dt(experiment)
    refuse_absurd(experiment)
    if experiment.model.equations:  # so that a misreading shows before the wait
        print(f"{experiment.model!r}\n", flush=True)
    return experiment


def _resume_or_start(
    experiment: Experiment, unfinished: Path, overwrite: bool, executor: Any
) -> "Dataset":
    """Run a study that keeps its progress at `unfinished`, and goes on from what is there."""
    try:
        return call_study(experiment, out=unfinished, executor=executor)
    except checkpoints.OtherRunError as error:
        if not overwrite:
            raise FileExistsError(
                f"{unfinished.parent} holds an unfinished run of {experiment.document.path.name} "
                f"with other settings: {error.differences}. It was kept. Restore those to resume "
                "it, choose another --out, or add --overwrite to start anew."
            ) from None
        print(f"Discarding an unfinished run with other settings: {error.differences}.")
    checkpoints.discard(unfinished)
    return call_study(experiment, out=unfinished, executor=executor)


def _planned_output(names: list[str], folder: Path | None, overwrite: bool) -> str:
    """Say what the run would do with its files, for a dry run."""
    plan = f"The run would write {', '.join(names)}"
    if folder is None:
        return f"{plan}."
    existing = ", ".join(name for name in names if (folder / name).exists())
    if overwrite:
        return f"{plan} to {folder}, and replace {existing or 'no file'}."
    if existing:
        return f"{plan} to {folder}, but needs --overwrite to replace {existing}."
    return f"{plan} to {folder}."


def _work_done(experiment: Experiment, result: "Dataset", scheduler: str | None) -> str:
    if experiment.kind == "long_run":
        work = f"long run to t1 = {result.attrs['t1']:g}"
    else:
        work = f"{experiment.kind} of {path_steps(experiment):.2g} path-steps"
    place = scheduler or result.attrs["device"]
    return f"Ran a {work} with dt = {result.attrs['dt']:g} on {place}."


def run(
    path: Path,
    folder: Path | None,
    *,
    dry_run: bool,
    overwrite: bool,
    scheduler: str | None,
    picture_format: str,
) -> None:
    experiment = read_experiment(path)
    refuse_absurd(experiment)
    if scheduler is not None and dry_run:
        raise ValueError("--dry-run times this machine alone. Leave out --scheduler with it.")
    if scheduler is not None and experiment.kind == "simulate":
        raise ValueError("--scheduler is for running any kind of experiment but simulate.")

    netcdf_name = f"{path.stem}.nc"
    csv_name = f"{path.stem}.csv"
    files = OutputFiles("run", always=[netcdf_name, csv_name], pictures=[path.stem])
    if dry_run:
        names = files.names(checked_format(picture_format))
        print(describe_work(_prepared(experiment)))
        print(_planned_output(names, folder, overwrite))
        return
    if folder is None:
        raise ValueError("Give --out DIR for the results, or --dry-run.")

    # Under this name a killed run is found again, and an earlier result stays whole until the end.
    unfinished = folder / f"{path.stem}.unfinished.nc"
    with open_output(folder, files, overwrite, picture_format) as output:
        experiment = _prepared(experiment, None if overwrite else unfinished)
        require_address_space(
            f"Computing and writing {folder / netcdf_name}",
            (1 + ENCODING_COPIES) * result_bytes(experiment),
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

        # A simulation keeps no progress, so what it finds there is an earlier experiment's.
        if overwrite or experiment.kind != "simulate":
            checkpoints.discard(unfinished)
    print(_work_done(experiment, result, scheduler))
    print(output.summary())
