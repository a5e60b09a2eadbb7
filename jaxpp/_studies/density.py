"""`stationary_density`: the long-run law of one or two states, with no settings to choose."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._averages.bins import Bins
from .._averages.densities import Histogram, stationary_histogram
from .._checks import choice, flag, real_array, warn, whole_number
from .._estimators.starts import whole_community
from .._execution.grid import Grid
from .._execution.placement import records_devices
from .._io.stored_calls import stores_its_result
from .._model.model import Model, structure_of
from .._persistence.long_run_community import SETTLED_FROM_U0
from .average_results import ADVICE
from .averaging import Averaging

if TYPE_CHECKING:
    from xarray import Dataset

# The states become the result's dimensions, so they may not have these names.
_RESULT_NAMES = ("density", "density_se", "density_error", "outside", "outside_se", "outcome")
# The bins along each axis, for one state and for two. The most keep the paths' counts in memory.
_DEFAULT_BINS = {1: 40, 2: 24}
_MOST_BINS = {1: 4096, 2: 128}


def _state_indices(model: Model, states: str | Sequence[str] | None) -> list[int]:
    """Check the argument `states`, and return the indices of the one or two that it names."""
    names = states
    if states is None:
        names = model.states[:2]
    elif isinstance(states, str):
        names = [states]
    if not isinstance(names, list | tuple) or not 1 <= len(names) == len(set(names)) <= 2:
        raise ValueError(
            f"states must name one or two of {', '.join(model.states)}, but got {states!r}."
        )
    indices = [model.states.index(choice("state", name, model.states)) for name in names]
    for name in names:
        if name in _RESULT_NAMES:
            raise ValueError(f"{name!r} names a part of the result. Rename that state.")
    return indices


def _checked_limits(limits: ArrayLike | None, axes: int) -> np.ndarray | None:
    """Check the argument `limits`, and return it in the shape (axes, 2)."""
    if limits is None:
        return None
    ends = np.atleast_2d(real_array("limits", limits))
    if ends.shape != (axes, 2) or not np.isfinite(ends).all() or np.any(np.diff(ends) <= 0):
        raise ValueError(
            f"limits must be (low, high) for each of states, with low < high, but got {limits!r}."
        )
    return ends


def _dataset(names: Sequence[str], histogram: Histogram) -> "Dataset":
    """Turn the chances of the bins into a density over the states with these names."""
    import xarray

    bins = histogram.bins
    shape = (bins.per_axis,) * len(names)
    limits = np.full((len(names), 2), np.nan) if bins.limits is None else bins.limits
    widths = np.diff(limits)[:, 0] / bins.per_axis
    middles = limits[:, :1] + widths[:, None] * (np.arange(bins.per_axis) + 0.5)

    def density_and_outside(chances: np.ndarray | None) -> tuple[np.ndarray, float]:
        if chances is None:
            return np.full(shape, np.nan), np.nan
        chances = chances.astype(float)
        return chances[:-1].reshape(shape) / widths.prod(), chances[-1]

    density, outside = density_and_outside(histogram.chance)
    density_se, outside_se = density_and_outside(histogram.se)
    density_error, _ = density_and_outside(histogram.error)
    variables = {
        "density": (names, density),
        "density_se": (names, density_se),
        "density_error": (names, density_error),
        "outside": outside,
        "outside_se": outside_se,
        "outcome": histogram.outcome,
    }
    attributes = {
        "log": int(bins.log),
        "t1": histogram.times.h * histogram.times.steps,
        "dt": histogram.times.h,
        "paths": histogram.paths,
    }
    return xarray.Dataset(variables, dict(zip(names, middles, strict=True)), attributes)


def _warn_of_shortfalls(result: "Dataset", histogram: Histogram, rtol: float) -> None:
    if histogram.chance is None:
        advice = ADVICE.get(histogram.outcome, "a state that dies out has none")
        warn(f"The outcome is {histogram.outcome!r}, and so the density is NaN: {advice}.")
    elif result["density_error"].max() > rtol * result["density"].max():
        warn(f"Some errors are above rtol={rtol:g}. Raise budget or rtol, or take fewer bins.")
    if histogram.outcome == SETTLED_FROM_U0:
        warn("The density holds from u0 alone, and other starts end otherwise.")


@records_devices
@stores_its_result
def stationary_density(
    model: Model,
    states: str | Sequence[str] | None = None,
    *,
    bins: int | None = None,
    limits: ArrayLike | None = None,
    log: bool = False,
    rtol: float = 0.05,
    u0: Any = None,
    seed: int | None = None,
    budget: float | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> "Dataset":
    """Find the long-run probability density of one state, or the joint one of two, in equal bins.

    The time step, the length of the run and the number of paths are chosen to meet `rtol`. With
    seasons, the result is the density at a random time of the year.

    Args:
        model: A `Model`.
        states: The name of one state, or the names of two. The default is the model's first two.
        bins: The number of bins along each state. The default is 40 for one state, and 24 for two.
        limits: The range (low, high) of each state, in its own units. The default runs from its
            0.1% quantile to its 99.9% quantile.
        log: Whether to find the density of ln u, and not of u. `limits` are then of ln u too.
        rtol: The error to reach in each bin, as a fraction of the highest density.
        u0, seed, budget, progress, executor: As in `long_run`.
        out, overwrite: A file in which to keep the result, and whether to replace what it holds, as
            in `sweep`. The same call resumes after an interruption.

    Returns:
        A dataset over the states, whose coordinates are the middles of the bins. It holds
        `density`, its standard error `density_se`, and a 95% bound `density_error` that includes
        the biases. `outside` is the chance of lying beyond the limits. `outcome` is as in
        `long_run`, and says why the density is NaN if it is.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(1 − x) dt + 0.4 x dB")
    >>> law = pp.stationary_density(model, "x")
    >>> round(float((law.x * law.density).integrate("x")), 1)
    0.9
    """
    # This raises a clear error for anything that is no model.
    structure_of(model)
    indices = _state_indices(model, states)
    axes = len(indices)
    checked_limits = _checked_limits(limits, axes)
    if bins is None:
        bins = _DEFAULT_BINS[axes]
    histogram_bins = Bins(
        states=tuple(indices),
        per_axis=whole_number("bins", bins, 2, _MOST_BINS[axes]),
        log=flag("log", log),
        limits=checked_limits,
    )
    averaging = Averaging.of(
        model,
        Grid({}),
        average=None,
        rtol=rtol,
        u0=u0,
        t1=None,
        dt=None,
        paths=None,
        burn_in=None,
        seed=seed,
        control_variates=True,
        budget=budget,
        progress=progress,
        executor=executor,
    )

    run = averaging.goal.run
    # Each group of paths may have a time step of its own, and could then share no batch.
    goal = averaging.goal.with_scheduler(run, rows=1)
    algorithm = stationary_histogram(
        goal, whole_community(run), histogram_bins, averaging.rtol, averaging.has_start
    )
    histogram = goal.solve(algorithm, "stationary_density")
    result = _dataset([model.states[index] for index in indices], histogram)
    _warn_of_shortfalls(result, histogram, averaging.rtol)
    return result
