"""`stationary_density`: the long-run law of one or two states, with no settings."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._averages.densities import Bins, Histogram, stationary
from .._checks import choice, flag, real_array, warn, whole_number
from .._estimators.starts import whole_community
from .._execution.grid import Grid
from .._model.model import Model, structure_of
from .._persistence.long_run_community import SETTLED_FROM_U0
from .averaging import ADVICE, Averaging

if TYPE_CHECKING:
    from xarray import Dataset

_TAKEN = ("density", "density_se", "density_error", "outside", "outside_se", "outcome")


def _bins(model: Model, states: Any, count: Any, limits: Any, log: Any) -> Bins:
    names = model.states[:2] if states is None else [states] if isinstance(states, str) else states
    if (
        not isinstance(names, list | tuple)
        or len(set(names)) != len(names)
        or len(names) not in (1, 2)
    ):
        raise ValueError(
            f"states must name one or two of {', '.join(model.states)}, but got {states!r}."
        )
    places = [model.states.index(choice("state", name, model.states)) for name in names]
    for name in (name for name in names if name in _TAKEN):
        raise ValueError(f"{name!r} names a part of the result. Rename that state.")
    ends = None if limits is None else np.atleast_2d(real_array("limits", limits))
    fits = ends is None or (
        ends.shape == (len(names), 2) and np.isfinite(ends).all() and np.all(np.diff(ends) > 0)
    )
    if not fits:
        raise ValueError(
            f"limits must be (low, high) for each of states, with low < high, but got {limits!r}."
        )
    usual = 40 if len(names) == 1 else 24
    count = whole_number(
        "bins", usual if count is None else count, 2, 4096 if len(names) == 1 else 128
    )
    return Bins(places, count, flag("log", log), ends)


def _dataset(names: Sequence[str], found: Histogram) -> "Dataset":
    import xarray

    count, limits = found.bins.along, found.bins.limits
    limits = np.full((len(names), 2), np.nan) if limits is None else limits
    widths, shape = np.diff(limits)[:, 0] / count, (count,) * len(names)
    blank = np.full(count ** len(names) + 1, np.nan)
    chance, se, error = (blank if x is None else x.astype(float) for x in found[-3:])
    data: dict[str, Any] = {
        f"density{suffix}": (names, x[:-1].reshape(shape) / widths.prod())
        for suffix, x in (("", chance), ("_se", se), ("_error", error))
    }
    data |= {"outside": chance[-1], "outside_se": se[-1], "outcome": found.outcome}
    middles = limits[:, :1] + widths[:, None] * (np.arange(count) + 0.5)
    times = found.times
    attrs = {
        "log": int(found.bins.log),
        "t1": times.h * times.steps,
        "dt": times.h,
        "paths": found.paths,
    }
    return xarray.Dataset(data, dict(zip(names, middles, strict=True)), attrs)


def stationary_density(
    model: Model,
    states: str | Sequence[str] | None = None,
    *,
    bins: int | None = None,
    limits: Any = None,
    log: bool = False,
    rtol: float = 0.05,
    u0: Any = None,
    seed: int | None = None,
    budget: float | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> "Dataset":
    """The long-run probability density of one state, or the joint one of two, in equal bins.

    With seasons it is the density at a random time of the year.

    Args:
        model: a `Model`.
        states: one name or two; by default the model's first two.
        bins: how many along each state; 40 for one state, and 24 for two.
        limits: (low, high) for each state; by default its 0.1% and 99.9% quantiles.
        log: of ln u rather than of u; `limits` are then of ln u.
        rtol: the error to reach in each bin, relative to the highest density.
        u0, seed, budget, progress, executor: as in `long_run`.

    Returns:
        `density`, its `_se`, and a 95% `_error` that holds its biases, over the states, whose
        coordinates are the bins' middles. `outside` is the chance beyond the limits. `outcome` is
        as in `long_run`, and says why the density is NaN if it is.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(1 − x) dt + 0.4 x dB")
    >>> found = pp.stationary_density(model, "x")
    >>> round(float((found.x * found.density).integrate("x")), 1)
    0.9
    """
    structure_of(model)
    cells = _bins(model, states, bins, limits, log)
    call = Averaging.of(
        model, Grid({}), average=None, rtol=rtol, u0=u0, t1=None, dt=None, paths=None, burn_in=None,
        seed=seed, control_variates=True, budget=budget, progress=progress, executor=executor,
    )  # fmt: skip
    goal, community = call.goal, whole_community(call.goal.run)
    goal = goal.with_scheduler(goal.run.with_compilation(shares_waiting_times=True))
    found = goal.solve(stationary(goal, community, cells, call.rtol, call.has_start))
    result = _dataset([model.states[i] for i in cells.places], found)
    if found.chance is None:
        advice = ADVICE.get(found.outcome, "a state that dies out has none")
        warn(f"The outcome is {found.outcome!r}, and so the density is NaN: {advice}.")
    elif result["density_error"].max() > call.rtol * result["density"].max():
        warn(f"Some errors are above rtol={rtol:g}. Raise budget or rtol, or take fewer bins.")
    if found.outcome == SETTLED_FROM_U0:
        warn("The density holds from u0 alone, and other starts end otherwise.")
    return result
