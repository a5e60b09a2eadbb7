"""`jaxpp run --dry-run`: the size, memory and rough time of an experiment."""

import math
import time
from typing import Any

import jaxpp as pp

from .._checks import warnings_suppressed
from .._execution import machine
from .._execution.layout import bytes_per_lane
from .._execution.run import build_run
from .._io.result_files import ENCODING_COPIES
from .._text import format_bytes, table
from .experiment import Experiment
from .study import MOST_PATH_STEPS, call_study, path_steps, result_bytes, size_in_words, steps_of

# The copy that is timed is large enough to keep a processor busy, yet takes about a second.
_TRIAL_STEPS = 1024
_TRIAL_POINTS = 128
_TRIAL_LANES = 16384  # points x paths
_FEWEST_TRIAL_PATHS = 64
_MOST_TRIAL_PATHS = 1024


def _rough_seconds(experiment: Experiment) -> float:
    """Time a small copy of the experiment, and scale up all but the time of compiling."""
    steps = min(steps_of(experiment), _TRIAL_STEPS)
    dt = experiment.run["dt"]
    paths = min(experiment.run["paths"], _MOST_TRIAL_PATHS)
    changes: dict[str, Any] = {"t1": steps * dt, "burn_in": 0.0}
    if "tolerance" in experiment.options:
        # Only the first pass of a refined study is timed. Its budget bounds the rest.
        changes |= {"dt": dt, "tolerance": None, "budget": None}
    if experiment.kind != "simulate":
        changes["progress"] = False

    points = 1
    if axes := experiment.grid.axes:
        per_axis = max(2, round(_TRIAL_POINTS ** (1 / len(axes))))
        changes["grid"] = {name: values[:per_axis] for name, values in axes.items()}
        points = math.prod(len(values) for values in changes["grid"].values())
        paths = min(paths, max(_FEWEST_TRIAL_PATHS, _TRIAL_LANES // points))

    def seconds_of_trial() -> float:
        start = time.perf_counter()
        with warnings_suppressed():
            call_study(experiment, paths=paths, **changes)
        return time.perf_counter() - start

    with_compiling = seconds_of_trial()
    once_compiled = seconds_of_trial()
    scale = path_steps(experiment) / (points * paths * steps)
    return with_compiling - once_compiled + scale * once_compiled


def _duration(seconds: float) -> str:
    if seconds < 2 * 60:
        return f"{seconds:.0f} s"
    if seconds < 2 * 3600:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def _working_bytes(experiment: Experiment) -> float:
    settings = {name: experiment.run[name] for name in ("u0", "t1", "dt")}
    devices = machine.devices()
    lanes = machine.preferred_lanes(devices[0]) * machine.threads_for(devices)
    return lanes * bytes_per_lane(build_run(experiment.model, **settings), 1)


def describe_work(experiment: Experiment) -> str:
    if experiment.kind == "long_run":
        return (
            f"Dry run of a long run at {experiment.grid.size:,} points; nothing was written. It "
            "chooses its own work as it goes, up to its budget."
        )
    memory = (1 + ENCODING_COPIES) * result_bytes(experiment) + _working_bytes(experiment)
    duration = _duration(_rough_seconds(experiment))
    rows = [
        ("size", f"{size_in_words(experiment)} (limit {MOST_PATH_STEPS:.0e})"),
        ("memory", f"up to {format_bytes(memory)} of arrays, besides JAX itself"),
        ("time", f"roughly {duration} on {pp.device_summary()}, scaled from a short trial"),
    ]
    return f"Dry run of a {experiment.kind}; nothing was written.\n{table(rows)}"
