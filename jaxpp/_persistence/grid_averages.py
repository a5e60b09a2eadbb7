"""Invasion rates over a grid."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._estimators import control_variates
from .._estimators.cases import CaseJob
from .._estimators.first_run import burn_in_and_window
from .._estimators.starts import whole_community
from .._estimators.stationarity import FIRST_PILOT_PATH
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, Scheduler
from .._execution.grid_run import GridRun
from .._execution.run import Inputs, Run
from .._solver.outcome import Outcome
from .grid_points import at_every_point, rows_for, with_point_inputs


def run_average_pilots(grid_run: GridRun) -> GridRun:
    """Run pilots at every point, and give the batch the weights for its time averages.

    Such an average is over a finite time, so only the shocks can serve as its controls.
    """
    run = grid_run.run
    community, times = whole_community(run), burn_in_and_window(run, False)

    def each(changes: dict[str, Any]) -> AdaptiveAlgorithm[Any]:
        case = community._replace(changes=changes)
        (seen,) = yield [case.request(times, PATHS_PER_GROUP, FIRST_PILOT_PATH, exact=True)]
        average = np.nan_to_num(seen.segment_means.area.sum(axis=1).mean(axis=0), posinf=0)
        case = case._replace(scale=np.log(np.where(average > 0, average, 1)))
        (seen,) = yield [case.request(times, 2 * PATHS_PER_GROUP, FIRST_PILOT_PATH, exact=True)]
        return case.scale, control_variates.fit(
            seen.segment_means, seen.segment_means.area, False, average > 0
        )

    job, pilots = CaseJob(True, averages=True), run.with_compilation(shares_waiting_times=True)
    scheduler = Scheduler(job, pilots, *rows_for(grid_run.grid), grid_run.executor)
    scales, weights = zip(*scheduler.solve(at_every_point(grid_run.grid, each)), strict=True)
    return with_point_inputs(grid_run, Inputs(average_scale=scales, average_weights=weights), {})


def outcomes_with_controls(run: Run, indices: Array) -> Outcome:
    """The run's outcomes, with any control variates taken off the time averages."""
    if run.inputs.average_weights is None or run.inputs.average_scale is None:
        return run.outcomes(indices)
    held = tuple(np.zeros(len(run.structure.states), bool))
    start = run.start._replace(is_invader=held, log_scale=tuple(run.inputs.average_scale))
    outcome = (
        run.replace(start=start)
        .with_outputs(time_segments=1, control_variates=True)
        .outcomes(indices)
    )
    noise = control_variates.corrections(outcome.segment_means, run.inputs.average_weights, jnp)[
        :, 1
    ]
    return outcome._replace(time_average=outcome.time_average - noise)
