"""`phase_diagram`: who can invade, over a grid of two parameters.

There are two ways to get the rates. With `t1` and `dt` and no `tolerance`, the diagram is a sweep,
in which all points share their settings. Otherwise it is adaptive, and each point refines its own
until the signs are sure. Verdicts, if they are asked for, are always adaptive.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._checks import flag, positive_number, whole_number
from .._estimators.first_run import build_goal
from .._estimators.goal import DEFAULT_BUDGET
from .._estimators.starts import default_start
from .._execution import remote
from .._execution.grid import Grid, model_over, parse_grid
from .._execution.grid_run import GridRun, MeasureGrid
from .._io.out_file import out_file
from .._io.resuming import run_or_resume
from .._model.model import Model
from .._model.published import regions_of
from .._persistence.estimator_names import estimator_name
from .._persistence.grid_points import adaptive_grid_run
from .._persistence.invasion import Invasion
from .._persistence.measured_rate import SURE_SIGN
from .phase_points import ADAPTIVE_VARIABLES, fates_over_grid, refined_rates
from .shortfalls import warn_if_budget_ran_out
from .sweep_job import SweepJob
from .sweep_results import (
    SWEEP_VARIABLES,
    measure_sweep,
    warn_of_unreliable_means,
    with_invader_groups,
)

if TYPE_CHECKING:
    from xarray import Dataset

# No axis of the grid may have one of these names.
_VARIABLES = (*SWEEP_VARIABLES, *ADAPTIVE_VARIABLES, "published")
# The paths at each point, for a sweep's rates and for a verdict's ensemble.
_DEFAULT_PATHS = 128
# The default budget grows by this many path-steps for each rate, so that no grid starves its
# points.
_BUDGET_PER_RATE = 2e6


def _two_axes(model: Model, grid: Mapping[str, Any]) -> Grid:
    points = parse_grid(model, grid, _VARIABLES)
    if points.listed or len(points.shape) != 2 or min(points.shape) < 2:
        raise ValueError(
            "A phase diagram's grid is a dict of two axes, each of two or more values. For any "
            "other grid, use sweep with invasion=True."
        )
    return points


def _with_signs(result: "Dataset") -> "Dataset":
    """Add to a sweep the sign of each rate, or 0 where its standard error leaves that unsure."""
    rate = result["invasion_rate"]
    is_sure = abs(rate) > SURE_SIGN * result["invasion_rate_se"]
    signs = np.where(is_sure, np.sign(rate), 0).astype(np.int8)
    return result.assign(sign=rate.copy(data=signs))


def _with_claims(result: "Dataset", grid: Grid, claims: Mapping[str, ArrayLike]) -> "Dataset":
    """Add a mask of the points at which each of a paper's sufficient conditions holds."""
    if not claims:
        return result
    masks = [np.broadcast_to(mask, grid.shape) for mask in claims.values()]
    result["published"] = (*grid.dims, "claim"), np.stack(masks, axis=-1)
    return result.assign_coords(claim=list(claims))


def phase_diagram(
    model: Model,
    grid: Mapping[str, Any],
    *,
    t1: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    u0: ArrayLike | Sequence[float] | None = None,
    burn_in: float | None = None,
    kappa: float | None = None,
    step_bias: bool = False,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    memory: float | None = None,
    seed: int | Array | None = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    persistence: bool = False,
    tolerance: float | None = None,
    control_variates: bool | None = None,
    budget: float | None = None,
    executor: Executor | None = None,
    overwrite: bool = False,
) -> "Dataset":
    """Find which species can invade at each point of a grid of two parameters.

    If you leave out `t1` or `dt`, or give a `tolerance`, each rate is refined until its sign is
    sure, so that most of the work goes to the points near a boundary. Otherwise every point runs
    with your settings. `plot.phase_diagram` draws the result.

    Args:
        model: A `Model`.
        grid: A dict from two parameters' names, as in `sweep`, to two or more values of each.
        t1: The length of each path, in the model's unit of time.
        dt: The time step, in the same unit.
        paths: The number of paths at each point. With `t1` and `dt`, the default is 128.
        u0: The densities from which the residents start, as in `invasion_rate`.
        burn_in: The time at the start of each path that does not count, as in `invasion_rate`.
        kappa: For a model with published bounds that need a constant κ, its value. The result then
            also has the region in which those bounds hold.
        step_bias: With `t1` and `dt` and no `tolerance`, also estimate the step's bias, as in
            `sweep`.
        out: A file in which to keep the result, as in `sweep`.
        progress: Whether to show a progress bar, as in `sweep`.
        memory: The most memory to use, in bytes, as in `sweep`.
        seed: An integer that fixes the random numbers, as in `simulate`.
        key: A JAX random key, in the place of `seed`.
        scheme: The numerical scheme, as in `simulate`.
        sampler: The way in which jumps are drawn, as in `simulate`.
        persistence: Whether also to reach a `verdict` at each point.
        tolerance: The error, per unit of time, at which to give up on the sign of a rate near 0. If
            `t1` or `dt` is left out, the default is 1e-4 of the model's fastest rate.
        control_variates: False for plain means, as in `invasion_rate`.
        budget: The most work to spend on refining, in path-steps. The default is 4e9, and 2e6 more
            for each rate. If there is nothing to refine, it is as in `sweep`.
        executor: Workers on which to run the paths, as in `sweep`.
        overwrite: Whether to replace what `out` holds, as in `sweep`.

    Returns:
        An xarray Dataset over the two axes and `species`.

        - `invasion_rate` and `invasion_rate_se` are per unit of time.
        - `sign` is +1 or -1, or 0 if the rate is within three standard errors of 0.
        - `residents_settled` says whether the residents reached their long-run distribution.
        - If the rates are refined, `sign` also allows for the biases. `invasion_rate_error` is then
          a 95% bound, and `t1_used`, `dt_used` and `paths_used` are each rate's settings.
          They are 0 for a rate in an empty habitat that has a closed form.
        - With `persistence`, `fate` is each verdict's outcome. `persists` is +1 or -1, or 0 if the
          outcome depends on chance or is undecided.
        - For a model that a paper covers, `published` has the dimension `claim`, and says where
          each of the paper's sufficient conditions holds.

    >>> import jaxpp as pp
    >>> grid = {"sigma1": [0.2, 1.3], "d2": [0.01, 0.1]}
    >>> ds = pp.phase_diagram(pp.preset("wu-yuan/fig3").model, grid, t1=200.0, dt=0.25)
    >>> ds.sign.sel(species="predator").values.tolist()
    [[1, -1], [-1, -1]]
    """
    out = out_file(out, overwrite)
    points = _two_axes(model, grid)
    kappa = None if kappa is None else positive_number("kappa", kappa)
    persistence = flag("persistence", persistence)
    step_bias = flag("step_bias", step_bias)
    chooses_times = t1 is None or dt is None
    refines_rates = chooses_times or tolerance is not None
    if step_bias and refines_rates:
        raise ValueError(
            "With a tolerance, or with t1 or dt left out, the step's bias is already in "
            "invasion_rate_error. Leave out step_bias."
        )
    estimator = estimator_name(control_variates, out, has_rates=True)
    fixed_paths = _DEFAULT_PATHS if paths is None else whole_number("paths", paths, minimum=2)
    run_arguments: dict[str, Any] = {
        "u0": default_start(model, u0, natural=chooses_times),
        "t1": t1,
        "dt": dt,
        "burn_in": burn_in,
        "seed": seed,
        "key": key,
        "scheme": scheme,
        "sampler": sampler,
    }

    # The options are stored with the result, and have to match for an unfinished one to be resumed.
    options: dict[str, Any] = {"kappa": kappa, "step_bias": step_bias}
    if estimator:
        options["estimator"] = estimator

    goal = None
    if refines_rates or persistence:
        default_budget = DEFAULT_BUDGET + _BUDGET_PER_RATE * points.size * len(model.species)
        _, goal = build_goal(
            model,
            points,
            **run_arguments,
            paths=paths,
            tolerance=tolerance,
            z=SURE_SIGN,
            progress=progress,
            control_variates=estimator != "plain",
            budget=default_budget if budget is None else budget,
        )
        goal = dataclasses.replace(goal, executor=remote.check_executor(executor))
        goal = goal.reusing_pilots()
        first_paths = goal.paths if refines_rates else fixed_paths
        grid_run = adaptive_grid_run(goal, points, t1, burn_in, first_paths)
        options["persistence"] = persistence
        options["chosen"] = sorted(goal.free)
        options["tolerance"] = None if tolerance is None else goal.tolerance
        options["budget"] = None if budget is None else goal.budget
    else:
        grid_run = GridRun.of(
            model, points, paths=fixed_paths, budget=budget, executor=executor, **run_arguments
        )

    claims = regions_of(model_over(grid_run.run.model, points), kappa)
    invasions = tuple(Invasion.of(model, species, burn_in=burn_in) for species in model.species)
    job = SweepJob(averages=False, invasions=invasions, step_bias=step_bias)

    def study(measure_grid: MeasureGrid) -> "Dataset":
        if goal and refines_rates:
            result = refined_rates(grid_run.run, points, goal, invasions)
        else:
            result = _with_signs(measure_sweep(grid_run, job, estimator, progress, measure_grid))
        if goal and persistence:
            result = result.assign(fates_over_grid(grid_run.run, points, goal, fixed_paths))
        return _with_claims(with_invader_groups(result, invasions), points, claims)

    result = run_or_resume(
        grid_run,
        job,
        study,
        kind="phase_diagram",
        options=options,
        out=out,
        progress=progress,
        memory=memory,
    )
    warn_of_unreliable_means(result, model)
    if goal:
        warn_if_budget_ran_out(goal)
    return result
