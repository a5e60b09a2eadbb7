"""`jaxpp run --dry-run`: say how large an experiment is, and how much memory and time it needs."""

import math
import time
from typing import Any

import jaxpp as pp

from .._checks import warnings_suppressed
from .._execution import machine
from .._execution.layout import bytes_per_lane
from .._execution.run import build_run
from .._text import format_bytes, table
from .experiment import Experiment
from .schema import EXTINCTION_KINDS
from .study import (
    MOST_PATH_STEPS,
    bytes_to_write,
    call_study,
    path_steps,
    size_in_words,
    steps_of,
)

# The time is scaled up from a small copy of the experiment. The copy is large enough to keep a
# processor busy, yet takes about a second.
_COPY_STEPS = 1024
_COPY_POINTS = 128
_COPY_LANES = 16384  # points x paths
_FEWEST_COPY_PATHS = 64
_MOST_COPY_PATHS = 1024

_MINUTE = 60
_HOUR = 3600


def describe_work(experiment: Experiment) -> str:
    """Return the text that a dry run prints."""
    if experiment.kind in EXTINCTION_KINDS:
        return (
            f"Dry run of {experiment.kind} at {experiment.grid.size:,} points; nothing was "
            "written. Its time cannot be told in advance, since it goes on until the answers are "
            "precise enough or its budget is spent."
        )
    if experiment.kind == "long_run":
        return (
            f"Dry run of a long run at {experiment.grid.size:,} points; nothing was written. Its "
            "time cannot be told in advance, since it goes on until the averages are precise "
            "enough or its budget is spent."
        )
    memory = bytes_to_write(experiment) + _working_bytes(experiment)
    duration = _duration_in_words(_rough_seconds(experiment))
    rows = [
        ("size", f"{size_in_words(experiment)} (the limit is {MOST_PATH_STEPS:.0e})"),
        ("memory", f"up to {format_bytes(memory)} of arrays, besides JAX itself"),
        ("time", f"roughly {duration} on {pp.device_summary()}, judging by a short test run"),
    ]
    return f"Dry run of a {experiment.kind}; nothing was written.\n{table(rows)}"


def _working_bytes(experiment: Experiment) -> float:
    """Estimate the memory of all the paths that are being simulated at any one moment."""
    settings = {name: experiment.run[name] for name in ("u0", "t1", "dt")}
    devices = machine.devices()
    lanes = machine.preferred_lanes(devices[0]) * machine.threads_for(devices)
    return lanes * bytes_per_lane(build_run(experiment.model, **settings), 1)


def _small_copy(experiment: Experiment) -> tuple[dict[str, Any], int]:
    """Return the arguments that shrink the experiment, and the path-steps that it then takes."""
    steps = min(steps_of(experiment), _COPY_STEPS)
    dt = experiment.run["dt"]
    changes: dict[str, Any] = {"t1": steps * dt, "burn_in": 0.0}
    if "tolerance" in experiment.options:
        # A study with a tolerance repeats its work until it reaches it. We time its first pass.
        changes |= {"dt": dt, "tolerance": None, "budget": None}
    if experiment.kind != "simulate":
        changes["progress"] = False
    if "save_at" in experiment.options:
        # Each saved time takes work, so the copy gets its fair part of them.
        count = math.ceil(len(experiment.options["save_at"]) * steps / steps_of(experiment))
        changes["save_at"] = [changes["t1"] * (k + 1) / count for k in range(count)]

    points = 1
    paths = min(experiment.run["paths"], _MOST_COPY_PATHS)
    if axes := experiment.grid.axes:
        points_per_axis = max(2, round(_COPY_POINTS ** (1 / len(axes))))
        changes["grid"] = {name: values[:points_per_axis] for name, values in axes.items()}
        points = math.prod(len(values) for values in changes["grid"].values())
        paths = min(paths, max(_FEWEST_COPY_PATHS, _COPY_LANES // points))
    changes["paths"] = paths
    return changes, points * paths * steps


def _rough_seconds(experiment: Experiment) -> float:
    """Time a small copy of the experiment, and scale up all but the time of compiling."""
    changes, path_steps_of_copy = _small_copy(experiment)

    def seconds_of_copy() -> float:
        start = time.perf_counter()
        with warnings_suppressed():
            call_study(experiment, **changes)
        return time.perf_counter() - start

    with_compiling = seconds_of_copy()
    once_compiled = seconds_of_copy()
    compiling = with_compiling - once_compiled
    return compiling + once_compiled * path_steps(experiment) / path_steps_of_copy


def _duration_in_words(seconds: float) -> str:
    if seconds < 2 * _MINUTE:
        return f"{seconds:.0f} s"
    if seconds < 2 * _HOUR:
        return f"{seconds / _MINUTE:.0f} min"
    return f"{seconds / _HOUR:.1f} h"
