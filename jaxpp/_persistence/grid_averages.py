"""Control variates for the time averages of a sweep: fit them on pilots, then subtract them.

A sweep's average is over a finite time, in which the paths need not be stationary. So the only
terms with a known mean of 0 are sums of martingale increments, and only those serve as controls.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._estimators import control_variates
from .._estimators.cases import CaseJob
from .._estimators.first_run import burn_in_and_window
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.starts import whole_community
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm
from .._execution.grid_run import GridRun
from .._execution.run import Inputs, Run
from .._execution.scheduler import Scheduler
from .._solver.outcome import Outcome
from .grid_pilots import run_grid_pilots
from .grid_points import Point, batch_shape_for, with_point_inputs

# The paths of the pilot on which the weights are fitted.
_FITTING_PATHS = 2 * PATHS_PER_GROUP


def run_average_pilots(grid_run: GridRun, progress: bool | None) -> GridRun:
    """Run pilots at every point, and return the grid's run with its control variates fitted."""
    run = grid_run.run
    whole = whole_community(run)
    times = burn_in_and_window(run, default_burn_in=False)

    def fit_at(point: Point) -> AdaptiveAlgorithm[tuple[np.ndarray, np.ndarray]]:
        # The controls are functions of each density over its typical size, which a first pilot
        # finds.
        case = whole._replace(changes=point)
        (summary,) = yield [case.request(times, PATHS_PER_GROUP, FIRST_PILOT_PATH, exact=True)]
        average = np.nan_to_num(summary.segment_means.area.sum(axis=1).mean(axis=0), posinf=0)
        is_present = average > 0
        case = case._replace(scale=np.log(np.where(is_present, average, 1)))

        (summary,) = yield [case.request(times, _FITTING_PATHS, FIRST_PILOT_PATH, exact=True)]
        segments = summary.segment_means
        is_stationary = False
        return case.scale, control_variates.fit(segments, segments.area, is_stationary, is_present)

    shape = batch_shape_for(grid_run.grid)
    scheduler = Scheduler(
        CaseJob(controls=True, averages=True),
        run,
        groups_per_batch=shape.groups,
        shares_noise=shape.shares_noise,
        executor=grid_run.executor,
        is_large_grid=shape.is_large_grid,
    )
    fits = run_grid_pilots(scheduler, grid_run.grid, fit_at, progress)
    log_scales, weights = zip(*fits, strict=True)
    by_point = Inputs(average_scale=log_scales, average_weights=weights)
    return with_point_inputs(grid_run, by_point, shared={})


def outcomes_with_controls(run: Run, indices: Array) -> Outcome:
    """Run the paths with these numbers, and take any control variates off their time averages."""
    weights = run.inputs.average_weights
    log_scale = run.inputs.average_scale
    if weights is None or log_scale is None:
        return run.outcomes(indices)

    no_invader = tuple(np.zeros(len(run.structure.states), bool))
    start = run.start._replace(is_invader=no_invader, log_scale=tuple(log_scale))
    run = run.replace(start=start).with_outputs(time_segments=1, control_variates=True)
    outcome = run.outcomes(indices)
    # The corrections are (paths, segments, states). The burn-in comes first, and the window last.
    noise_in_window = control_variates.corrections(outcome.segment_means, weights, jnp)[:, -1]
    return outcome._replace(time_average=outcome.time_average - noise_in_window)
