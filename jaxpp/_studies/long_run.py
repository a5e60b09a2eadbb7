"""`long_run`: the long-run time averages of a model, each with a bound on its whole error."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from jax import Array

from .._execution.grid import Grid, GridLike, parse_grid
from .._io.out_file import out_file
from .._model.model import Model
from .averaging import VARIABLES, Averaging

if TYPE_CHECKING:
    from xarray import Dataset

# The averages of the states have the same name here as in a sweep.
_NAMES_FOR_STATES = {
    "value": "time_average",
    "value_se": "time_average_se",
    "value_error": "time_average_error",
}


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
    executor: Executor | None = None,
    overwrite: bool = False,
) -> "Dataset":
    """Find the long-run time averages, lim (1/t) ∫ u ds, each with a 95% bound on its error.

    The bound covers the sampling noise, and the biases of the time step and of the finite run. The
    settings that you leave out are refined until it is within `rtol`.

    Args:
        model: A `Model`.
        grid: Values of parameters over which to map the averages, as in `sweep`.
        average: What to average in the place of the states. Text, such as "h x", is read like
            typed equations. A JAX function of (u, p) may return a number, a vector or a dict.
        rtol: The error to reach, as a fraction of each average.
        u0: The start, with one density for each state. It is needed only where the averages
            depend on it.
        t1, dt, burn_in: The length of each path, its time step, and the first part that is left
            out of the average, all in the model's unit of time.
        paths: The number of paths.
        seed, key, scheme, sampler: As in `simulate`.
        control_variates: Whether to subtract terms of mean 0 that lower the noise. False gives
            plain means.
        budget: The path-steps that may be spent. The default is 4e9, and 2e7 more for each point.
        out, overwrite: A file in which to keep the result, and whether to replace what it holds, as
            in `sweep`. The same call resumes after an interruption.
        progress, executor: As in `sweep`.

    Returns:
        A dataset over the grid and the states. It holds `time_average`, its standard error
        `time_average_se`, and the bound `time_average_error`. With `average`, they are called
        `value`, `value_se` and `value_error`. `outcome` is "settled", "settled from u0" or "dies
        out" where there is a number, and else says why the number is NaN. `within_rtol` says
        whether `rtol` was met, and `t1_used`, `dt_used` and `paths_used` give the settings.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(1 − h − x) dt + 0.4 x dB", {"h": 0.46})
    >>> round(pp.long_run(model, average="h x").value.item(), 4)
    0.2116
    """
    out = out_file(out, overwrite)
    points = Grid({}) if grid is None else parse_grid(model, grid, VARIABLES)
    averaging = Averaging.of(
        model,
        points,
        average=average,
        rtol=rtol,
        u0=u0,
        t1=t1,
        dt=dt,
        paths=paths,
        burn_in=burn_in,
        seed=seed,
        key=key,
        scheme=scheme,
        sampler=sampler,
        control_variates=control_variates,
        budget=budget,
        progress=progress,
        executor=executor,
    )
    new_names = _NAMES_FOR_STATES if average is None else {}
    return averaging.conduct("long_run", {}, lambda result: result.rename(new_names), out)
