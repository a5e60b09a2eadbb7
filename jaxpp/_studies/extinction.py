"""When species are lost: curves, mean times, and the time scale of a certain extinction."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import numeric, warn
from .._running.ensembles import map_paths
from .._running.moments import mean_and_se
from .._running.run import Run
from .._text import plus_minus
from .solution import Solution

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_WORK = 10**8  # path-steps spent on a time scale


def _passages(solution: Solution) -> np.ndarray:
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must come from simulate, but got a {type(solution).__name__}.")
    passages = np.asarray(solution.extinction_time, float)[np.asarray(solution.status) == 0]
    if len(passages) < 2:
        raise ValueError("An error needs two or more sound paths. Raise paths.")
    if left_out := len(solution.status) - len(passages):
        warn(f"{left_out} failed paths are left out. Take a smaller dt.")
    return passages


def extinction_curve(solution: Solution, times: Any = None) -> "Dataset":
    """`probability` (time, species) of having fallen under the threshold by then, with its `_se`.

    Args:
        solution: from `simulate`. Its failed paths are left out, with a warning.
        times: (times,); by default 201 from 0 to t1.

    >>> import jaxpp as pp
    >>> solution = pp.simulate(pp.preset("wu-yuan/fig2").model, (1, 1, 1), 100.0, 0.125, paths=8)
    >>> pp.extinction_curve(solution).probability.shape
    (201, 2)
    """
    import xarray

    passages = np.sort(_passages(solution), axis=0)
    times = np.linspace(0, solution.t1, 201) if times is None else np.ravel(numeric("times", times))
    if not np.all((times >= 0) & (times <= solution.t1)):
        raise ValueError(f"times must lie from 0 to t1={solution.t1:g}. For later ones, raise t1.")
    counts = [np.searchsorted(column, times * (1 + 1e-6), side="right") for column in passages.T]
    probability, dims = np.stack(counts, axis=1) / len(passages), ("time", "species")
    se = np.sqrt(probability * (1 - probability) / (len(passages) - 1))
    data = {"probability": (dims, probability), "probability_se": (dims, se)}
    return xarray.Dataset(data, {"time": times, "species": list(solution.species)})


def _capped(passages: np.ndarray, t1: float, dt: float) -> np.ndarray:
    """A loss is seen at the end of a step, and on average lies in its middle."""
    return np.clip(passages - dt / 2, 0, t1)


def mean_extinction_time(solution: Solution) -> "Dataset":
    """For each species, the mean time until its total first falls under the threshold.

    Args:
        solution: from `simulate`. Its failed paths are left out, with a warning.

    Returns:
        `mean_time` and its `_se`, which are NaN unless every path was lost; `outlived`, the number
        that were not; and `lower_bound` and its `_se`, the mean with those counted as t1.

    >>> import jaxpp as pp
    >>> few = pp.Model(lambda u, p: [1 - u[0]], species={"prey": ["x"]}, demographic=[1.0])
    >>> found = pp.mean_extinction_time(pp.simulate(few, [1], 80.0, 0.05, paths=2000))
    >>> found.outlived.item(), 4 < found.mean_time.item() < 5
    (0, True)
    """
    import xarray

    passages = _passages(solution)
    bound, se = mean_and_se(_capped(passages, solution.t1, solution.dt))
    outlived = np.isinf(passages).sum(axis=0)
    if (partly := (outlived > 0) & ((outlived < len(passages)) | outlived.all())).any():
        counts = (f"{outlived[k]} of {solution.species[k]}" for k in np.flatnonzero(partly))
        warn(
            f"Some paths outlived t1={solution.t1:g} ({', '.join(counts)}), so mean_time is NaN "
            "there and only lower_bound is known. Raise t1."
        )
    mean, mean_se = np.where(outlived > 0, np.nan, [bound, se])
    data = {"mean_time": mean, "mean_time_se": mean_se, "outlived": outlived}
    data |= {"lower_bound": bound, "lower_bound_se": se}
    return xarray.Dataset(
        {name: ("species", x) for name, x in data.items()},
        {"species": list(solution.species)},
        {"t1": solution.t1, "dt": solution.dt, "paths": len(passages)},
    )


def _in_words(passages: np.ndarray, t1: float, dt: float) -> str:
    times, lost = _capped(passages, t1, dt), int(np.isfinite(passages).sum())
    if lost == len(times):
        return f"The mean time to it is {plus_minus(*mean_and_se(times))}."
    seen = f"By t={t1:g} it had ended {lost} of {len(times)} paths; at a steady risk"
    if not lost:  # by the rule of three
        return f"{seen}, its time scale is above {times.sum() / 3:.1g}."
    scale = times.sum() / lost
    return f"{seen}, its time scale is {plus_minus(scale, scale / lost**0.5)}."


def time_scales(run: Run, paths: int, species: Sequence[str], longer: bool) -> dict[str, str]:
    """In a sentence for each species. The run may be made `longer`, to see more losses."""
    places = [list(run.form.members).index(name) for name in species]
    run = run.replace(limits=[np.float64(1e-30)] * len(run.limits))
    while True:
        outcome, steps = map_paths(Run.outcomes, run, paths), int(run.clock.steps)
        passages = np.asarray(outcome.extinction_time, float)[np.asarray(outcome.status) == 0]
        enough = np.isfinite(passages[:, places]).mean(axis=0).min() > 0.1
        if enough or not longer or 16 * steps * paths > _MOST_WORK:
            break
        run = run.replace(clock=dataclasses.replace(run.clock, steps=np.int32(4 * steps)))
    h = float(run.clock.h)
    return {
        x: _in_words(passages[:, k], h * steps, h) for x, k in zip(species, places, strict=True)
    }
