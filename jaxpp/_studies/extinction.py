"""When species are lost: curves of risk, and mean times."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import real_array, warn
from .._execution.moments import mean_and_se
from .risks import estimate_risk, is_undecided
from .solution import Solution

if TYPE_CHECKING:
    from xarray import Dataset


def _passages(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Every path's passage times, (paths, species); and each species' count of undecided paths."""
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must come from simulate, but got a {type(solution).__name__}.")
    passages = np.asarray(solution.extinction_time, float)
    if len(passages) < 2:
        raise ValueError("An error needs two or more paths. Raise paths.")
    undecided = is_undecided(np.asarray(solution.status), passages).sum(axis=0)
    if undecided.any():
        counts = (f"{undecided[k]} of {solution.species[k]}" for k in np.flatnonzero(undecided))
        warn(
            f"Some paths failed before they had crossed the threshold ({', '.join(counts)}), so "
            "their fate is unknown. Where that matters, the result is NaN and only its limits hold."
        )
    return passages, undecided


def extinction_curve(solution: Solution, times: Any = None) -> "Dataset":
    """The chance of having fallen under the extinction threshold by each time.

    Args:
        solution: from `simulate`. A path that has crossed counts, even if it failed later.
        times: (times,); by default 201 from 0 to t1.

    Returns:
        `probability` (time, species), its `_se`, and its 95% limits `_lower` and `_upper`. Where no
        path has crossed, the upper limit is the result. The limits allow for any paths that failed
        before they had crossed; if those are many, the probability is NaN.

    >>> import jaxpp as pp
    >>> solution = pp.simulate(pp.preset("wu-yuan/fig2").model, (1, 1, 1), 100.0, 0.125, paths=8)
    >>> pp.extinction_curve(solution).probability.shape
    (201, 2)
    """
    import xarray

    passages, undecided = _passages(solution)
    times = (
        np.linspace(0, solution.t1, 201) if times is None else np.ravel(real_array("times", times))
    )
    if not np.all((times >= 0) & (times <= solution.t1)):
        raise ValueError(f"times must lie from 0 to t1={solution.t1:g}. For later ones, raise t1.")
    columns = np.sort(passages, axis=0).T
    crossed = [np.searchsorted(column, times * (1 + 1e-6), side="right") for column in columns]
    risk = estimate_risk(np.stack(crossed, axis=1), undecided, len(passages))
    data = {
        "probability": risk.probability,
        "probability_se": risk.se,
        "probability_lower": risk.lower,
        "probability_upper": risk.upper,
    }
    return xarray.Dataset(
        {name: (("time", "species"), x) for name, x in data.items()},
        {"time": times, "species": list(solution.species)},
    )


def _capped(passages: np.ndarray, t1: float, dt: float) -> np.ndarray:
    """A loss is seen at the end of a step, and on average lies in its middle."""
    return np.clip(passages - dt / 2, 0, t1)


def mean_extinction_time(solution: Solution) -> "Dataset":
    """For each species, the mean time until its total first falls under the threshold.

    Args:
        solution: from `simulate`. A path that has crossed counts, even if it failed later.

    Returns:
        `mean_time` and its `_se`, which are NaN unless every path was lost; `outlived`, the number
        that were not; and `lower_bound` and its `_se`, the mean with those counted as t1,
        and with any that failed before they had crossed counted as 0.

    >>> import jaxpp as pp
    >>> few = pp.Model(lambda u, p: [1 - u[0]], species={"prey": ["x"]}, demographic=[1.0])
    >>> found = pp.mean_extinction_time(pp.simulate(few, [1], 80.0, 0.05, paths=2000))
    >>> found.outlived.item(), 4 < found.mean_time.item() < 5
    (0, True)
    """
    import xarray

    passages, undecided = _passages(solution)
    passages = np.where(is_undecided(np.asarray(solution.status), passages), 0, passages)
    bound, se = mean_and_se(_capped(passages, solution.t1, solution.dt))
    outlived = np.isinf(passages).sum(axis=0)
    if (partly := (outlived > 0) & ((outlived < len(passages)) | outlived.all())).any():
        counts = (f"{outlived[k]} of {solution.species[k]}" for k in np.flatnonzero(partly))
        warn(
            f"Some paths outlived t1={solution.t1:g} ({', '.join(counts)}), so mean_time is NaN "
            "there and only lower_bound is known. Raise t1."
        )
    mean, mean_se = np.where(outlived + undecided > 0, np.nan, [bound, se])
    data = {"mean_time": mean, "mean_time_se": mean_se, "outlived": outlived}
    data |= {"lower_bound": bound, "lower_bound_se": se}
    return xarray.Dataset(
        {name: ("species", x) for name, x in data.items()},
        {"species": list(solution.species)},
        {"t1": solution.t1, "dt": solution.dt, "paths": len(passages)},
    )
