"""`simulate`, and the gradient of a function of it."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._execution import shortening
from .._execution.ensembles import map_paths, paths_per_batch, require_memory, with_save_capacity
from .._execution.moments import Moments
from .._execution.preflight import StepDemands, inspect_run, needs_compensation, preflight
from .._execution.run import Run
from .._solver.outcome import Outcome, Status
from .._solver.step_error import TOLERATED_STEP_ERROR
from .failures import warn_of_failures
from .rounding import warn_of_rounding


def _trimmed(saves: int, outcome: Outcome) -> Outcome:
    if outcome.us is None or outcome.log_us is None:
        return outcome
    us, log_us, shown = jax.tree.map(
        lambda x: x[:, :saves], (outcome.us, outcome.log_us, outcome.shown)
    )
    return outcome._replace(us=us, log_us=log_us, shown=shown)


class Solved(NamedTuple):
    outcome: Outcome
    substeps: int  # into which each step was divided
    saved: np.ndarray  # the numbers of the saved steps, counted before that division


def _require_memory_for(run: Run, paths: int, saves: int, save_every: int | None) -> None:
    # Densities and their logs, the working copies in a tile, and the copy to the device.
    lanes = max(paths, paths_per_batch(run.with_outputs(save_capacity=saves), paths))
    needed = lanes * len(run.model.states) * jnp.result_type(float).itemsize * (6 * saves + 12)
    if saves:
        what = f"Saving {saves:,} points of {paths:,} paths (save_every={save_every})"
        require_memory(needed, what, "Raise save_every or lower paths.")
    require_memory(needed, f"paths={paths:,}", "Lower paths, or use sweep, which keeps only means.")


def _outcomes(run: Run, paths: int, saves: int, save_every: int) -> Outcome:
    """Those of a run whose plan is complete but for its saved points and its rounding."""
    if shortening.may_shorten(run):
        run = run.with_outputs(step_errors=True).with_method(
            compensated=needs_compensation(run, {})
        )
    if saves:
        interval = np.int32(min(save_every, int(run.time_grid.steps)))
        run = run.replace(time_grid=dataclasses.replace(run.time_grid, save_every=interval))
        run = with_save_capacity(run, paths, saves)
    return map_paths(Run.outcomes, run, paths, partial(_trimmed, saves))


def _voided_if_coarse(run: Run, outcome: Outcome) -> Outcome:
    """Where the step cannot be shortened, one that is far too coarse gives NaN and a status."""
    assert outcome.step_error is not None
    is_sound = outcome.status == Status.OK
    step_error = jnp.where(is_sound, outcome.step_error, 0).sum()
    is_coarse = step_error > TOLERATED_STEP_ERROR * is_sound.sum()
    is_coarse |= shortening.misses_switches(run)

    def voided(x: Array) -> Array:
        # A product, not a choice, so that the gradients are NaN as well.
        is_float = jnp.issubdtype(x.dtype, jnp.floating)
        return x * jnp.where(is_coarse, jnp.nan, 1.0) if is_float else x

    status = jnp.where(is_coarse & is_sound, jnp.int32(Status.NUMERICAL), outcome.status)
    return jax.tree.map(voided, outcome)._replace(status=status)


def _at_a_sound_step(
    asked: Run, paces: StepDemands, paths: int, outcomes: Callable[[Run, int], Outcome]
) -> tuple[Outcome, int]:
    """Run with as many substeps as the paths need, and return their number too.

    `outcomes` takes a run with a shortened step, and the number of its substeps.
    """
    refusal = ValueError(f"With dt={float(asked.time_grid.h):g}, {shortening.UNRESOLVED_MESSAGE}")
    substeps = shortening.first_substeps(asked, paces, paths).item()
    if not substeps:
        raise refusal
    # A shorter step allows longer spans. Later rounds keep this plan, and so its program.
    run = asked if substeps == 1 else inspect_run(asked.finer(substeps), {})[0]
    if not asked.plan.checked:
        return _voided_if_coarse(run, outcomes(run, substeps)), substeps

    while True:
        outcome = outcomes(run, substeps)
        on_host = jax.device_get(outcome._replace(us=None, log_us=None, shown=None))
        errors = Moments.of(shortening.step_errors(on_host)[None])
        if not shortening.is_too_coarse(errors, paths):
            return outcome, substeps
        if not shortening.can_refine(asked, paths, substeps):
            if shortening.spoils_sound_paths(errors):
                raise refusal
            return outcome, substeps  # the paths that still blow up are flagged
        substeps *= shortening.REFINEMENT
        run = run.finer(shortening.REFINEMENT)


def run_ensemble(run: Run, paths: int, save_every: int | None = None) -> Solved:
    """The outcomes of a run that has not yet had its preflight."""
    steps = int(run.time_grid.steps)
    saves = 0 if save_every is None else -(-steps // save_every) + 1
    interval = save_every or 0
    _require_memory_for(run, paths, saves, save_every)

    def outcomes(shortened: Run, substeps: int) -> Outcome:
        return _outcomes(shortened, paths, saves, interval * substeps)

    if shortening.may_shorten(run):
        outcome, substeps = _at_a_sound_step(*inspect_run(run, {}), paths, outcomes)
    else:
        run = preflight(run)
        substeps = 1
        outcome = outcomes(run, substeps)
        warn_of_rounding(run, outcome)
    warn_of_failures(run.structure, outcome.status, outcome.cause)
    return Solved(outcome, substeps, saved=np.minimum(np.arange(saves) * interval, steps))
