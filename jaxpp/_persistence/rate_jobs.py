"""The compiled part of a sweep's invasion rates: from a run at one point to each path's rate.

These functions are traced by JAX, under a vmap over the points of a grid. Whatever pilot runs have
chosen for the point, such as its residents or its control variates, arrives in `run.inputs`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._estimators.cases import CaseJob, start_from_case
from .._estimators.goal import with_random_time_offsets
from .._execution.run import Inputs, Run
from .invasion import Invasion
from .rate_estimator import change_between_halves, path_rates

# By default the burn-in is the run's length over this.
_RUN_OVER_BURN_IN = 5


def nan_if_failed(status: Array, values: Array) -> Array:
    """Return `values`, which has the paths on its first axis, with NaN for the paths that failed.

    We multiply by NaN, and do not select it, so that the derivatives are NaN too.
    """
    factors = jnp.where(status == 0, 1.0, jnp.nan)
    return values * jnp.expand_dims(factors, range(1, values.ndim))


def _with_window(run: Run, default_burn_in: bool) -> Run:
    """Return the run with the burn-in and the window over which a rate is to be measured."""
    time_grid = run.time_grid
    pilots_chose_them = run.inputs.window_steps is not None
    if not pilots_chose_them:
        default = time_grid.steps // _RUN_OVER_BURN_IN
        burn_steps = default if default_burn_in else time_grid.burn_steps
        return run.replace(time_grid=time_grid.with_burn_in(burn_steps))

    # The paths start as the pilots' did: beside u0, and with any regime drawn from its long-run
    # law.
    start = Inputs(stationary=True, offsets=np.zeros((1, len(run.u0))))
    run = with_random_time_offsets(run).with_changes(start.changes())
    return run.replace(time_grid=run.inputs.time_grid(time_grid.blocks))


def map_invasions(invasions: Sequence[Invasion], run: Run, job: Callable[[Run], Any]) -> Any:
    """Apply a job to the run of each invasion, and stack its results on a new last axis.

    The job is compiled only once. It may return any pytree of arrays.
    """
    # All of these inputs have a row for each invasion. The pilots' replace the defaults, if any
    # ran.
    is_invader = np.array([invasion.is_invader for invasion in invasions])
    defaults = Inputs(
        is_resident=np.array([invasion.is_resident for invasion in invasions]),
        is_invader=is_invader,
        scale=np.zeros(is_invader.shape),
    )
    from_pilots = Inputs(
        is_resident=run.inputs.is_resident,
        scale=run.inputs.scale,
        totals=run.inputs.totals,
        weights=run.inputs.weights,
    )
    rows = defaults.changes() | from_pilots.changes()
    run = _with_window(run, invasions[0].default_burn_in)

    def on_one_invasion(row: dict[str, Array]) -> Any:
        return job(run.with_changes(row))

    # A single invasion needs no loop, and the compiler then sees its masks as constants.
    if len(invasions) == 1:
        only_row = {name: values[0] for name, values in rows.items()}
        return jax.tree.map(lambda array: array[..., None], on_one_invasion(only_row))
    stacked = lax.map(on_one_invasion, rows)
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), stacked)


def plain_invasion_rates(run: Run, indices: Array) -> Array:
    """Return the rate, with no control variates, on the paths with these numbers; NaN if one fails.

    The run is that of one invasion, as `map_invasions` hands it to a job.
    """
    run = start_from_case(run).with_outputs(
        highest_moment=0, first_passages=False, growth_rate=True
    )
    outcome = run.outcomes(indices)
    assert outcome.growth_rate is not None
    return nan_if_failed(outcome.status, outcome.growth_rate)


def rates_and_changes(run: Run, indices: Array) -> tuple[Array, Array]:
    """Return each path's rate with any control variates, and its change between the two halves.

    A mean change shows a bias. A spread of rates that the changes lack shows several attractors.
    """
    weights = run.inputs.weights
    summary = CaseJob(controls=weights is not None, segments=2)(run, indices)
    paths = path_rates(summary, weights, jnp)
    changes = change_between_halves(paths, jnp)
    return (
        nan_if_failed(summary.status, jnp.asarray(paths.rates)),
        nan_if_failed(summary.status, jnp.asarray(changes)),
    )


def controlled_invasion_rates(run: Run, indices: Array) -> Array:
    """Return each path's rate, with control variates if pilots have fitted any."""
    if run.inputs.weights is None:
        return plain_invasion_rates(run, indices)
    rates, _ = rates_and_changes(run, indices)
    return rates
