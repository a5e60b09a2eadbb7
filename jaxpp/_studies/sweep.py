"""`sweep`: means over random paths, at every point of a grid of parameters."""

import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from jax import Array

from .._checks import flag
from .._execution.grid import GridLike, parse_grid
from .._execution.grid_run import GridRun
from .._execution.preflight import warn_of_coarse_step
from .._execution.run import EXTINCTION_THRESHOLD
from .._io.out_file import out_file
from .._io.resuming import run_or_resume, under_stored_rules
from .._model.model import Model
from .._persistence.estimator_names import estimator_name
from .._persistence.invasion import Invasion
from .sweep_job import SweepJob
from .sweep_results import (
    SWEEP_VARIABLES,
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
    budget: float | None = None,
    overwrite: bool = False,
) -> "Dataset":
    """Simulate many paths at every point of a grid of parameters, and return their means.

    Every point runs on the same noise, so that a difference between two points is far more precise
    than their standard errors suggest. Only means are kept, so the grid and the number of paths can
    be large. Times and densities are in the model's own units.

    Args:
        model: A `Model`. It gives the values of the parameters that the grid leaves out.
        grid: The points. A dict of axes, such as {"sigma1": [0.1, 0.2], "r": [1, 2]}, stands for
            every combination of their values. A list of dicts gives the points one by one. A name
            is one of `model.parameters`, a variance such as `sigma1_sq`, or a starting density such
            as `u0_x`.
        u0: The starting density of each state, as in `simulate`.
        t1: The time at which the paths end.
        dt: The largest time step. It is divided further at points where it is far too coarse.
        paths: How many paths to simulate at each point.
        burn_in: The time at which the averages begin. By default it is 0 for the time averages,
            and a fifth of t1 for invasion rates.
        seed, key, scheme, sampler, extinction_threshold: As in `simulate`.
        invasion: Also find invasion rates, which are the long-run growth rates of species while
            they are rare. Give True for all species, or a name, or a list of names.
        second_moment: Also find the time averages of u².
        step_bias: Also estimate the bias that is due to dt, by halving the step on the same noise.
            The sweep then takes about four times as long.
        out: The path of a netCDF file for the result. Finished parts are kept beside it, so that
            the same call resumes after an interruption. If the file is complete, it is just read.
        progress: Whether to show a progress bar; by default in terminals and notebooks.
        memory: The bytes that the working arrays may take on each device; by default half of what
            is free.
        control_variates: Whether to subtract from each path terms that have the mean 0 and cancel
            much of its noise. By default only the invasion rates get them. True gives them to the
            time averages as well, and False gives plain means throughout.
        executor: A Dask `Client` or a `concurrent.futures.Executor`, whose workers do the work.
        budget: The most work that you allow, in path-steps: points × paths × time steps. A larger
            sweep is refused before it starts. By default there is no limit.
        overwrite: Whether to replace what `out` holds. Otherwise a file from another call is
            refused, and kept. Unfinished work of the same call is resumed in either case.

    Returns:
        An xarray Dataset. Its first dimensions are the grid's axes, or `point` for a list of
        points. Each mean has a standard error, whose name ends in `_se` and which leaves out the
        bias of dt.

        - `time_average` (..., state): the mean over the paths of the density's average over
          [burn_in, t1]. Its error is inf if a few large paths hold much of it.
        - `extinct_fraction` (..., species): the fraction of the paths that have fallen under
          `extinction_threshold` (..., species) by t1. `extinct_fraction_lower` and
          `extinct_fraction_upper` are its one-sided 95% confidence limits.
        - `failed_paths` (...): how many paths turned negative or blew up. The averages leave them
          out.
        - `second_moment` (..., state), if asked for: like `time_average`, for u².
        - `invasion_rate` (..., species), if asked for, per unit of time. Its last dimension is
          `invader` if only some species were named.
        - `residents_settled`, with the invasion rates: whether the other species had reached their
          long-run behaviour. Where they had not, the rate's error is widened. If they can end in
          several states, the rate is NaN.
        - `time_average_bias` and `invasion_rate_bias`, with `step_bias`: how much too high each
          mean is because of dt.
        - `dt_used` (...), only if the step was shortened somewhere: the step at each point. The
          attribute `dt` is then the least of them.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> ds = pp.sweep(model, {"sigma1": [0.2, 0.6]}, u0=(1, 1, 1), t1=50.0, dt=0.25, paths=32)
    >>> ds.time_average.dims
    ('sigma1', 'state')
    """
    out = out_file(out, overwrite)
    # `grid_run` says what to simulate, and `job` says what to measure on each path.
    grid_run = GridRun.of(
        model,
        parse_grid(model, grid, SWEEP_VARIABLES),
        u0=u0,
        t1=t1,
        dt=dt,
        paths=paths,
        burn_in=burn_in,
        seed=seed,
        key=key,
        scheme=scheme,
        sampler=sampler,
        extinction_threshold=extinction_threshold,
        executor=executor,
        budget=budget,
        finite_window=True,
    )
    grid_run = under_stored_rules(grid_run, out)
    invaders = named_species(model, "invasion", invasion)
    if invaders and grid_run.step_demands is not None:
        # A step that is far too coarse is shortened for the averages, but not for invasion rates.
        warn_of_coarse_step(grid_run.run, grid_run.step_demands)
    job = SweepJob(
        second_moment=flag("second_moment", second_moment),
        invasions=tuple(Invasion.of(model, species, burn_in=burn_in) for species in invaders),
        step_bias=flag("step_bias", step_bias),
    )

    # The settings are stored with the result, so that it can be resumed or run again.
    options: dict[str, Any] = {
        "invasion": invaders,
        "second_moment": job.second_moment,
        "step_bias": job.step_bias,
    }
    estimator = estimator_name(control_variates, out, bool(invaders))
    if estimator:
        options["estimator"] = estimator

    # The study is called only if the file `out` does not hold the finished result already.
    study = partial(measure_sweep, grid_run, job, estimator, progress)
    result = run_or_resume(
        grid_run,
        job,
        study,
        kind="sweep",
        options=options,
        out=out,
        progress=progress,
        memory=memory,
    )
    warn_of_unreliable_means(result, model)
    return result
