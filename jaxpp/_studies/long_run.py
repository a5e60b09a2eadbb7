"""`long_run`: persistence in the mean, with a total error."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jax import Array

from .._execution.grid import Grid, parse_grid
from .._model.model import Model
from .averaging import VARIABLES, Averaging
from .sweep_results import GridLike

if TYPE_CHECKING:
    from xarray import Dataset


def long_run(
    model: Model,
    grid: GridLike | None = None,
    *,
    average: str | Callable[..., Any] | None = None,
    rtol: float = 1e-3,
    u0: Any = None,
    t1: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    burn_in: float | None = None,
    seed: int | None = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    control_variates: bool = True,
    budget: float | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> "Dataset":
    """The long-run time averages, lim (1/t) ∫ u ds, each with a 95% bound that holds its biases.

    Args:
        model: a `Model`.
        grid: as in `sweep`, to map the averages.
        average: what to average in the place of the states. Text, such as "h x", is read like
            typed equations. A JAX function of (u, p) returns a number, a vector or a dict.
        rtol: the error to reach, relative to each average.
        u0: (states,), the start. It is needed only where the averages depend on it.
        t1, dt, paths, burn_in: as in `invasion_rate`. Those left out are chosen to meet `rtol`.
        seed, key, scheme, sampler: as in `simulate`.
        control_variates: False for plain means.
        budget: the path-steps that may be spent; by default 4e9, and 2e7 more for each point.
        out: a netCDF file for the result. If it holds this one already, it is read.
        progress, executor: as in `sweep`.

    Returns:
        `time_average` with its `_se` and `_error`, over (..., state); or for `average`, `value`
        with the same. `outcome` is "settled", "settled from u0" or "dies out" where there is a
        number, and else says why it is NaN. `within_rtol` says whether `rtol` was met, and
        `t1_used`, `dt_used` and `paths_used` give the settings.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(1 − h − x) dt + 0.4 x dB", {"h": 0.46})
    >>> round(pp.long_run(model, average="h x").value.item(), 4)
    0.2116
    """
    points = Grid({}) if grid is None else parse_grid(model, grid, VARIABLES)
    averaging = Averaging.of(
        model, points, average=average, rtol=rtol, u0=u0, t1=t1, dt=dt, paths=paths,
        burn_in=burn_in, seed=seed, key=key, scheme=scheme, sampler=sampler,
        control_variates=control_variates, budget=budget, progress=progress, executor=executor,
    )  # fmt: skip
    suffixes = ("", "_se", "_error") if average is None else ()
    names = {f"value{suffix}": f"time_average{suffix}" for suffix in suffixes}
    return averaging.conduct("long_run", {}, lambda result: result.rename(names), out)
