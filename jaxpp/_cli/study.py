"""Call the study that an experiment describes, and say how large it is."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp

from .._solver.time_grid import count_steps
from .._studies.rerun import STUDIES_BY_KIND
from .experiment import Experiment, located

if TYPE_CHECKING:
    from xarray import Dataset

MOST_PATH_STEPS = 10**13

_FEWEST_STEPS = 16  # that any chosen dt will take, which bounds the work until it is chosen
_SAVED_POINTS = 400  # of each path of a simulation, by default; enough for a plot
_DEFAULT_SLOPES = 6  # a sigma and a gamma for each of three states
_BYTES_PER_ESTIMATE = 160  # five moments in float64, of up to four outputs


def steps_of(experiment: Experiment) -> int:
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
    """Refuse work that only a slip of the keyboard would ask for."""
    if path_steps(experiment) > MOST_PATH_STEPS:
        raise experiment.document.error(
            f"{size_in_words(experiment)}; the limit is {MOST_PATH_STEPS:.0e}. "
            "Lower paths, t1 or the grid's counts."
        )


def _arguments(experiment: Experiment) -> dict[str, Any]:
    arguments = experiment.run | experiment.options
    if experiment.kind == "simulate":
        arguments.setdefault("save_every", max(1, steps_of(experiment) // _SAVED_POINTS))
    if experiment.grid.axes:
        arguments["grid"] = experiment.grid.axes
    return arguments


def result_bytes(experiment: Experiment) -> int:
    """Estimate the size of the result's arrays."""
    states = len(experiment.model.states)
    if experiment.kind == "simulate":
        # The start and the end are always saved, and each point as a density and as its log.
        saved_points = steps_of(experiment) // _arguments(experiment)["save_every"] + 2
        numbers = 2 * experiment.run["paths"] * states * saved_points
        return numbers * jnp.result_type(float).itemsize

    estimates = experiment.grid.size * (states + 2)
    if "wrt" in experiment.options:
        estimates *= 1 + len(experiment.options["wrt"])
    elif experiment.kind == "sensitivity":
        estimates *= 1 + _DEFAULT_SLOPES
    return estimates * _BYTES_PER_ESTIMATE


def call_study(experiment: Experiment, **changes: Any) -> "Dataset":
    """Run the experiment, with any of its arguments overridden by `changes`."""
    # The slopes of a long run come from `sensitivity`.
    kind = "sensitivity" if "wrt" in experiment.options else experiment.kind
    with located(experiment.document, "options", "run", "grid"):
        return STUDIES_BY_KIND[kind](experiment.model, **_arguments(experiment) | changes)
