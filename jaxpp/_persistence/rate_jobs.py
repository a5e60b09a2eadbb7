"""Invasion rates over a grid."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._estimators.cases import CaseJob, start_from_case
from .._estimators.goal import with_random_time_offsets
from .._execution.run import Inputs, Run
from . import rate_estimator
from .invasion import Invasion


def nan_if_failed(status: Array, values: Array) -> Array:
    """NaN, in value and derivative, on the rows of failed paths."""
    return values * jnp.where(status == 0, 1.0, jnp.nan).reshape(-1, *[1] * (values.ndim - 1))


def map_invasions(invasions: Sequence[Invasion], run: Run, job: Callable[[Run], Any]) -> Any:
    """`job` on each invasion, from one compiled copy, stacked on the last axis."""
    time_grid, inputs = run.time_grid, run.inputs
    if inputs.window_steps is not None:  # pilots have chosen the clock
        time_grid = inputs.time_grid(time_grid.blocks)
        start = Inputs(stationary=True, offsets=np.zeros((1, len(run.u0))))
        run = with_random_time_offsets(run).with_changes(start.changes())
    else:
        by_default = invasions[0].default_burn_in
        time_grid = time_grid.with_burn_in(
            time_grid.steps // 5 if by_default else time_grid.burn_steps
        )
    # These inputs have a row for each invasion.
    held = np.array([x.is_invader for x in invasions])
    rows = Inputs(
        is_resident=np.array([x.is_resident for x in invasions]), is_invader=held, scale=0.0 * held
    ).changes()
    piloted = {
        name: getattr(inputs, name) for name in ("is_resident", "scale", "totals", "weights")
    }
    rows |= Inputs(**piloted).changes()

    def one(row: dict[str, Any]) -> Any:
        return job(run.with_changes(row).replace(time_grid=time_grid))

    if len(invasions) == 1:
        return jax.tree.map(lambda x: x[..., None], one({k: x[0] for k, x in rows.items()}))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lax.map(one, rows))


def plain_invasion_rates(run: Run, indices: Array) -> Array:
    """Each path's rate, in a run that `for_each` has made; NaN on failed paths."""
    rare = start_from_case(run).with_outputs(
        highest_moment=0, first_passages=False, growth_rate=True
    )
    outcome = rare.outcomes(indices)
    assert outcome.growth_rate is not None
    return nan_if_failed(outcome.status, outcome.growth_rate)


def rates_and_changes(run: Run, indices: Array) -> tuple[Array, Array]:
    """Each path's rate with any control variates, and its change between the window's halves."""
    weights = run.inputs.weights
    seen = CaseJob(weights is not None, segments=2)(run, indices)
    each, parts = rate_estimator.path_rates(seen, weights, jnp)
    change = -4 * rate_estimator.distances_from_chord(parts, seen.segment_means.time, jnp)[:, 0]
    return nan_if_failed(seen.status, each), nan_if_failed(seen.status, change)


def controlled_invasion_rates(run: Run, indices: Array) -> Array:
    """Each path's rate, with control variates if pilots have fitted any."""
    if run.inputs.weights is None:
        return plain_invasion_rates(run, indices)
    return rates_and_changes(run, indices)[0]
