"""Call the study that an experiment file describes, and say how large it is.

Work is counted in path-steps: the points of the grid × the paths at each × the steps of each path.
"""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp

from .._io.result_files import ENCODING_COPIES
from .._solver.time_grid import count_steps
from .._studies.rerun import STUDIES_BY_KIND
from .experiment import Experiment
from .mistakes import errors_located
from .schema import EXTINCTION_KINDS, EXTINCTION_RUN_KEYS

if TYPE_CHECKING:
    from xarray import Dataset

MOST_PATH_STEPS = 10**13
"""More work than this is taken for a typing mistake, such as a 0 too many."""

_FEWEST_STEPS = 16  # that any chosen dt will take, which bounds the work until it is chosen
_SAVED_POINTS = 400  # of each path of a simulation, by default; enough for a plot
_DEFAULT_SLOPES = 6  # a sigma and a gamma for each of three states
_OTHER_ESTIMATES = 2  # at each point of a grid, besides one for each state
_BYTES_PER_ESTIMATE = 160  # five moments in float64, of up to four outputs


def call_study(experiment: Experiment, **changes: Any) -> "Dataset":
    """Run the experiment, with any of its arguments overridden by `changes`."""
    # The slopes of a long run come from `sensitivity`.
    is_long_run_slope = experiment.kind == "long_run" and "wrt" in experiment.options
    kind = "sensitivity" if is_long_run_slope else experiment.kind
    arguments = _arguments(experiment) | changes
    with errors_located(experiment.document, "options", "run", "grid"):
        return STUDIES_BY_KIND[kind](experiment.model, **arguments)


def _arguments(experiment: Experiment) -> dict[str, Any]:
    """Return the study's keyword arguments."""
    run = experiment.run
    if experiment.kind in EXTINCTION_KINDS:
        run = {key: value for key, value in run.items() if key in EXTINCTION_RUN_KEYS}
    arguments = run | experiment.options
    if experiment.kind == "simulate" and "save_at" not in arguments:
        arguments.setdefault("save_every", max(1, steps_of(experiment) // _SAVED_POINTS))
    if experiment.grid.axes:
        arguments["grid"] = experiment.grid.axes
    return arguments


def steps_of(experiment: Experiment) -> int:
    """Return the steps of one path; if dt is still to be chosen, the fewest that it may take."""
    run = experiment.run
    return count_steps(run["t1"], run["dt"]) if "dt" in run else _FEWEST_STEPS


def path_steps(experiment: Experiment) -> int:
    return experiment.grid.size * experiment.run["paths"] * steps_of(experiment)


def size_in_words(experiment: Experiment) -> str:
    return (
        f"{experiment.grid.size:,} points x {experiment.run['paths']:,} paths x "
        f"{steps_of(experiment):,} steps = {path_steps(experiment):.2g} path-steps"
    )


def refuse_absurd(experiment: Experiment) -> None:
    """Refuse an experiment of more than `MOST_PATH_STEPS`."""
    if path_steps(experiment) > MOST_PATH_STEPS:
        raise experiment.document.error(
            f"This experiment would take {size_in_words(experiment)}; the limit is "
            f"{MOST_PATH_STEPS:.0e}. Lower paths or t1, or give the grid fewer points."
        )


def bytes_to_write(experiment: Experiment) -> float:
    """Estimate the memory of the result, with the copies that are made to write it as netCDF."""
    return (1 + ENCODING_COPIES) * _result_bytes(experiment)


def _result_bytes(experiment: Experiment) -> int:
    states = len(experiment.model.states)
    if experiment.kind == "simulate":
        arguments = _arguments(experiment)
        if "save_at" in arguments:
            saved_points = len(arguments["save_at"])
        else:  # The start and the end are always saved.
            saved_points = steps_of(experiment) // arguments["save_every"] + 2
        densities = experiment.run["paths"] * states * saved_points
        # Each density is kept with its logarithm.
        return 2 * densities * jnp.result_type(float).itemsize

    slopes = 0
    if "wrt" in experiment.options:
        slopes = len(experiment.options["wrt"])
    elif experiment.kind == "sensitivity":
        slopes = _DEFAULT_SLOPES
    estimates = experiment.grid.size * (states + _OTHER_ESTIMATES) * (1 + slopes)
    return estimates * _BYTES_PER_ESTIMATE
