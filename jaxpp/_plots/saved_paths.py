"""Read the saved paths of a simulation for a plot, and find the path without noise beside them."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._model.model import Model
from .._studies.simulate import simulate
from .._studies.solution import Solution
from .selection import has_variable

if TYPE_CHECKING:
    from xarray import Dataset

_POINTS_ON_A_SMOOTH_CURVE = 400


class SavedPaths(NamedTuple):
    """The paths of a simulation that did not fail."""

    times: np.ndarray  # (times,)
    values: np.ndarray  # (paths, times, states): the densities, or their logarithms to base 10
    states: list[str]


def are_uneven(times: np.ndarray) -> bool:
    """Tell whether the times are not those of `save_every`: from 0, and equal gaps but the last."""
    gaps = np.diff(times)[:-1]
    # The margin allows for times that were rounded to float32.
    return times[0] != 0 or not np.allclose(gaps, gaps[:1], rtol=0, atol=1e-6 * times[-1])


def as_dataset(solution: "Solution | Dataset") -> "Dataset":
    """Return a `Solution` as a Dataset. One that was loaded from a file is that already."""
    return solution.to_xarray() if isinstance(solution, Solution) else solution


def has_succeeded(dataset: "Dataset") -> np.ndarray:
    """Return a mask of the paths that did not fail. It is an error if there are none."""
    succeeded = dataset["status"].values == 0
    if not succeeded.any():
        raise ValueError("Every path of solution failed, so there is nothing to draw.")
    return succeeded


def saved_paths(solution: "Solution | Dataset", log: bool = False) -> SavedPaths:
    """Return the densities along the paths, or with `log` their logarithms to base 10."""
    dataset = as_dataset(solution)
    if not has_variable(dataset, "us"):
        raise ValueError("solution holds no saved paths. Pass save_every= or save_at= to simulate.")
    succeeded = has_succeeded(dataset)

    values = dataset["log_us"].values / np.log(10) if log else dataset["us"].values
    values = values[succeeded].astype(float)
    if not log and np.isinf(values).any():
        raise ValueError(
            "Some densities are beyond the range of a float. Use paths(..., log=True)."
        )
    return SavedPaths(dataset["time"].values, values, dataset["state"].values.tolist())


def path_without_noise(
    model: Model, solution: "Solution | Dataset", log: bool = False
) -> SavedPaths:
    """Simulate the model's one path without noise, with the solution's start, step and end."""
    times, log_densities, states = saved_paths(solution, log=True)
    if not isinstance(model, Model) or list(model.states) != states:
        raise ValueError("deterministic must be the Model from which solution came.")
    if times[0] != 0 or len(times) == 1:
        raise ValueError(
            "deterministic needs the start of the paths, and a later time. Put 0 first in save_at."
        )

    # The logarithms hold even a start that is beyond the range of float32.
    start = 10 ** log_densities[0, 0]
    dt = solution.dt  # A Dataset has it among its attributes, which can be read in this way too.
    gap = times[-1] / _POINTS_ON_A_SMOOTH_CURVE if are_uneven(times) else times[1]
    save_every = max(round(gap / dt), 1)
    path = simulate(model.deterministic(), start, times[-1], dt, save_every=save_every)
    return saved_paths(path, log)
