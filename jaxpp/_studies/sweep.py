"""`sweep`: ensemble means over a grid of parameters."""

import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from jax import Array

from .._checks import flag
from .._execution.grid import parse_grid
from .._execution.grid_run import GridRun, run_or_resume
from .._execution.preflight import warn_of_coarse_step
from .._execution.run import EXTINCTION_THRESHOLD
from .._model.model import Model
from .._persistence.estimator_names import estimator_name
from .._persistence.invasion import Invasion
from .sweep_job import SweepJob
from .sweep_results import (
    SWEEP_VARIABLES,
    GridLike,
    measure_sweep,
    named_species,
    warn_of_unreliable_means,
)

if TYPE_CHECKING:
    from xarray import Dataset


def sweep(
    model: Model,
    grid: GridLike,
    *,
    u0: Any,
    t1: float,
    dt: float,
    paths: int = 256,
    burn_in: float | None = None,
    seed: int | None = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
    invasion: bool | str | Sequence[str] = False,
    second_moment: bool = False,
    step_bias: bool = False,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    memory: float | None = None,
    control_variates: bool | None = None,
    executor: Any = None,
) -> "Dataset":
    """Means over paths, with standard errors, at every point of a grid, all on the same noise.

    Args:
        model: a `Model`.
        grid: a dict of axes, whose product is taken, or a list of dicts, one for each point.
            The names are those of `model.parameters`, `sigma1_sq` and its like, and `u0_<state>`.
        u0, t1, dt, paths, seed, key, scheme, sampler, extinction_threshold: as in `simulate`.
        burn_in: by default 0 for the averages, and a fifth of t1 for invasion rates.
        invasion: also find the invasion rate of all species (True), or of those named.
        second_moment: also average u².
        step_bias: also estimate the bias due to dt, by halving it on shared noise. It takes about
            four times as long.
        control_variates: by default for invasion rates only; True for time averages as well, and
            False for plain means.
        out: a netCDF file. Finished chunks are kept beside it, and the same call resumes from them.
        progress: show a bar; by default in terminals and notebooks.
        memory: bytes for the working arrays on each device; by default half of what is free.
        executor: a Dask `Client` or a `concurrent.futures.Executor`, whose workers do the work.

    Returns:
        `time_average` (..., state), `extinct_fraction` (..., species) and what else was asked for,
        each with its `_se`, and `failed_paths`, which the averages leave out. The extinct fraction
        has the 95% limits `_lower` and `_upper`, and its `extinction_threshold`. If the step was
        shortened at any point, `dt_used` holds each point's, and the attribute `dt` the least.
        Invasion rates come with `residents_settled`; where that is False their error is widened, or
        they are NaN because the residents end in several states.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> ds = pp.sweep(model, {"sigma1": [0.2, 0.6]}, u0=(1, 1, 1), t1=50.0, dt=0.25, paths=32)
    >>> ds.time_average.dims
    ('sigma1', 'state')
    """
    # The batch says where to run, and the job `means` says what to measure on each path.
    grid_run = GridRun.of(
        model, parse_grid(model, grid, SWEEP_VARIABLES), u0=u0, t1=t1, dt=dt, paths=paths,
        burn_in=burn_in, seed=seed, key=key, scheme=scheme, sampler=sampler,
        extinction_threshold=extinction_threshold, executor=executor, finite_window=True,
    ).resuming(out)  # fmt: skip
    rated = named_species(model, "invasion", invasion)
    if (
        rated and grid_run.step_demands is not None
    ):  # the invasion rates keep the step that was given
        warn_of_coarse_step(grid_run.run, grid_run.step_demands)
    means = SweepJob(
        second_moment=flag("second_moment", second_moment),
        invasions=tuple(Invasion.of(model, species, burn_in=burn_in) for species in rated),
        step_bias=flag("step_bias", step_bias),
    )
    options = {
        "invasion": rated,
        "second_moment": means.second_moment,
        "step_bias": means.step_bias,
    }
    # The method says which means get control variates, and so whether pilots must run first.
    method = estimator_name(control_variates, out, bool(rated))
    settings = grid_run.settings("sweep", options | ({"estimator": method} if method else {}))
    # `conduct` reads or resumes the file `out`, and calls the study for what is left to do.
    study = partial(measure_sweep, grid_run, means, method)
    result = run_or_resume(
        grid_run, means, settings, study, out=out, progress=progress, memory=memory
    )
    warn_of_unreliable_means(result, model)
    return result
