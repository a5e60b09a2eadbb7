"""`jaxpp run`: an experiment file to netCDF, CSV and a picture."""

import time
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxpp as pp

from .._checks import whole
from .._engine.clock import count_steps
from .._running import machine
from .._running.layout import bytes_per_lane
from .._running.run import build_run
from .._studies.rerun import CALLS
from .._text import size, table
from .experiment import Experiment, located, read_experiment, with_dt
from .output import Output
from .pictures import draw
from .tidy import tidy_csv

if TYPE_CHECKING:
    from xarray import Dataset

MOST_WORK = 10**13
"""Points x paths x steps."""


def _steps(experiment: Experiment) -> int:
    return count_steps(experiment.run["t1"], experiment.run["dt"]) if "dt" in experiment.run else 16


def _work(experiment: Experiment) -> int:
    return experiment.grid.size * experiment.run["paths"] * _steps(experiment)


def refuse_absurd(experiment: Experiment) -> None:
    if _work(experiment) > MOST_WORK:
        raise experiment.document.error(
            f"{experiment.grid.size:,} points x {experiment.run['paths']:,} paths x "
            f"{_steps(experiment):,} steps is {_work(experiment):.2g} path-steps; the limit is "
            f"{MOST_WORK:.0e}. Lower paths, t1 or the grid's counts."
        )


def _arguments(experiment: Experiment) -> dict[str, Any]:
    arguments = experiment.run | experiment.options
    if experiment.kind == "simulate":
        return {"save_every": max(1, _steps(experiment) // 400)} | arguments
    return arguments | ({"grid": experiment.grid.axes} if experiment.grid.axes else {})


def _call(experiment: Experiment, **changes: Any) -> "Dataset":
    kind = "sensitivity" if "wrt" in experiment.options else experiment.kind
    with located(experiment.document, "options", "run", "grid"):
        return CALLS[kind](experiment.model, **_arguments(experiment) | changes)


def _rough_seconds(experiment: Experiment) -> float:
    """Time a small copy of the experiment, once it is compiled, and scale up."""
    steps, dt = min(_steps(experiment), 1024), experiment.run["dt"]
    small: dict[str, Any] = {
        "t1": steps * dt,
        "burn_in": 0.0,
        "paths": min(experiment.run["paths"], 1024),
    }
    points = 1
    if "tolerance" in experiment.options:  # time its first pass; the budget bounds the rest
        small |= {"dt": dt, "tolerance": None, "budget": None}
    if experiment.kind != "simulate":
        small["progress"] = False
    if axes := experiment.grid.axes:
        most = max(2, round(128 ** (1 / len(axes))))
        small["grid"] = {name: values[:most] for name, values in axes.items()}
        points = int(np.prod([len(values) for values in small["grid"].values()]))
        small["paths"] = min(small["paths"], max(64, 16384 // points))
    marks = [time.perf_counter()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pp.JaxppWarning)
        for _ in range(2):
            _call(experiment, **small)
            marks.append(time.perf_counter())
    first, second = np.diff(marks)
    return float(first - second + second * _work(experiment) / (points * small["paths"] * steps))


def _dry_run(experiment: Experiment) -> str:
    if experiment.kind == "long_run":
        return (
            f"Dry run of a long run at {experiment.grid.size:,} points; nothing was written. It "
            "chooses its own work as it goes, up to its budget."
        )
    run, states = experiment.run, len(experiment.model.states)
    copies = 1 + len(experiment.options.get("wrt", [0] * 6)) * (experiment.kind == "sensitivity")
    result = experiment.grid.size * (states + 2) * copies * 160
    if experiment.kind == "simulate":
        saves = _steps(experiment) // whole("save_every", _arguments(experiment)["save_every"]) + 2
        result = run["paths"] * states * 24 * saves
    trial_run = build_run(experiment.model, u0=run["u0"], t1=run["t1"], dt=run["dt"])
    devices = machine.devices()
    working = (
        bytes_per_lane(trial_run, 1)
        * machine.preferred_lanes(devices[0])
        * machine.threads_for(devices)
    )
    seconds = _rough_seconds(experiment)
    duration = (
        f"{seconds:.0f} s"
        if seconds < 120
        else f"{seconds / 60:.0f} min"
        if seconds < 7200
        else f"{seconds / 3600:.1f} h"
    )
    shape = (
        f"{experiment.grid.size:,} points x {run['paths']:,} paths x {_steps(experiment):,} steps"
    )
    rows = [
        ("size", f"{shape} = {_work(experiment):.2g} path-steps (limit {MOST_WORK:.0e})"),
        ("memory", f"up to {size(result + working)} of arrays, besides JAX itself"),
        ("time", f"roughly {duration} on {pp.device_summary()}, scaled from a short trial"),
    ]
    return f"Dry run of a {experiment.kind}; nothing was written.\n{table(rows)}"


def _client(address: str | None) -> Any:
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


def run(
    path: Path,
    folder: Path | None,
    dry_run: bool,
    overwrite: bool,
    scheduler: str | None,
    pictures: str,
) -> None:
    experiment = read_experiment(path)
    refuse_absurd(experiment)
    if scheduler is not None and (dry_run or experiment.kind == "simulate"):
        raise ValueError("--scheduler is for running any kind of experiment but simulate.")
    names = [path.stem + suffix for suffix in (".nc", ".csv", ".png")]
    if folder is None and not dry_run:
        raise ValueError("Give --out DIR for the results, or --dry-run.")
    output = None if folder is None or dry_run else Output(folder, names, overwrite, pictures)
    with located(experiment.document, "run"):
        experiment = with_dt(experiment)
    refuse_absurd(experiment)
    if experiment.model.equations:  # so that a misreading shows before the wait
        print(f"{experiment.model!r}\n", flush=True)
    if output is None:
        print(_dry_run(experiment))
        return
    # Under this name a killed run is found again, and an earlier result stays whole until the end.
    unfinished = output.folder / f"{path.stem}.unfinished.nc"
    with _client(scheduler) as client:
        stored = {} if experiment.kind == "simulate" else {"out": unfinished, "executor": client}
        result = _call(experiment, **stored)
    title, axes = experiment.title or path.stem, list(experiment.grid.axes)
    output.dataset(names[0], result.assign_attrs(title=title, experiment=experiment.document.code))
    unfinished.unlink(missing_ok=True)
    output.write(names[1], tidy_csv(result, axes, title))
    draw(output, names[2], result, axes, title)
    work = f"{experiment.kind} of {_work(experiment):.2g} path-steps"
    if experiment.kind == "long_run":
        work = f"long run to t1 = {result.attrs['t1']:g}"
    print(
        f"Ran a {work} with dt = {result.attrs['dt']:g} on {scheduler or result.attrs['device']}."
    )
    print(output.report())
