"""Run an ensemble of paths at one set of parameters, and keep the results of every path.

This is the work behind `simulate`. The default scheme treats the user's dt as an upper limit: if
that step is far too coarse for the model, each step is divided into *substeps*. Some of that need
is known beforehand, from the rates at the start. The rest shows in the paths' estimates of their
own local errors, and the ensemble is then run again with more substeps.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._execution import shortening
from .._execution.ensembles import map_paths, paths_per_batch, require_memory, with_save_capacity
from .._execution.moments import Moments
from .._execution.preflight import inspect_run, needs_compensation, preflight
from .._execution.run import Run
from .._solver.forward_mode import with_forward_derivatives
from .._solver.outcome import Outcome, Status
from .._solver.step_error import TOLERATED_STEP_ERROR
from .failures import warn_of_failures
from .rounding import warn_of_rounding

# The floats that each state of each path takes in memory. A saved point has a density and its
# logarithm, each held three times: in the working arrays, in the result, and in the result's copy
# on the device. The second number is an allowance for all that a path keeps besides.
_FLOATS_PER_SAVED_POINT = 6
_OTHER_FLOATS = 12


class Ensemble(NamedTuple):
    """The results of an ensemble of paths."""

    outcome: Outcome  # with the paths on the first axis of each array
    substeps: int  # into how many parts each of the user's steps was divided
    saved_steps: np.ndarray  # for each saved point, how many of the user's steps precede it


class _Saving(NamedTuple):
    """Which points of each path to keep."""

    points: int  # how many, the start and the end among them; 0 for none
    interval: int  # the steps from one to the next
    fractions_of_run: np.ndarray | None = None  # their times over t1, in the place of an interval

    def finer(self, substeps: int) -> "_Saving":
        """Return the same points, counted on a time grid with each step divided."""
        return self._replace(interval=self.interval * substeps)


def with_step_checks(run: Run) -> Run:
    """Make a run whose step may be shortened record its local errors, and guard against rounding.

    The shorter the step, the more of a slow state's change float32 can round away. So this is
    decided anew for each step size.
    """
    if not shortening.may_shorten(run):
        return run
    run = run.with_method(compensated=needs_compensation(run, points={}))
    return run.with_outputs(step_errors=True)


def step_error_moments(outcome: Outcome) -> Moments:
    """Summarise the paths' local errors on the host, as for a sweep over one parameter point."""
    without_saved_points = jax.device_get(outcome._replace(us=None, log_us=None, shown=None))
    return Moments.of(shortening.step_errors(without_saved_points)[None])


def _require_memory(run: Run, paths: int, saving: _Saving) -> None:
    """Refuse an ensemble whose results would not fit in memory, before any of it is run."""
    # A batch of paths has a fixed size, which may exceed the number that was asked for.
    batch_paths = paths_per_batch(run.with_outputs(save_capacity=saving.points), paths)
    floats_per_state = _FLOATS_PER_SAVED_POINT * saving.points + _OTHER_FLOATS
    floats = max(paths, batch_paths) * len(run.model.states) * floats_per_state
    needed_bytes = floats * jnp.result_type(float).itemsize

    if saving.fractions_of_run is not None:
        what = f"Saving {paths:,} paths at {saving.points:,} times"
        advice = "Put fewer times in save_at, or lower paths."
    elif saving.points:
        what = f"Saving {saving.points:,} points of {paths:,} paths (save_every={saving.interval})"
        advice = "Raise save_every or lower paths."
    else:
        what = f"paths={paths:,}"
        advice = "Lower paths, or use sweep, which keeps only means."
    require_memory(needed_bytes, what, advice)


def _first_points(count: int, outcome: Outcome) -> Outcome:
    """Cut the saved points down to `count`. A program may have capacity for more, to be reused."""
    if outcome.us is None or outcome.log_us is None:
        return outcome
    saved = (outcome.us, outcome.log_us, outcome.shown)
    us, log_us, shown = jax.tree.map(lambda series: series[:, :count], saved)
    return outcome._replace(us=us, log_us=log_us, shown=shown)


def _run_once(run: Run, paths: int, saving: _Saving) -> Outcome:
    """Run all the paths with the step that the run has."""
    run = with_step_checks(run)
    if saving.fractions_of_run is not None:
        run = with_save_capacity(run, paths, saving.points)
        slots = run.plan.outputs.save_capacity
        run = run.replace(time_grid=run.time_grid.saving_at(saving.fractions_of_run, slots))
    elif saving.points:
        interval = np.int32(min(saving.interval, int(run.time_grid.steps)))
        run = run.replace(time_grid=dataclasses.replace(run.time_grid, save_every=interval))
        run = with_save_capacity(run, paths, saving.points)

    simulate = partial(map_paths, Run.outcomes, run, paths, partial(_first_points, saving.points))
    if run.plan.method.compensated and not run.plan.checked:
        # The user may differentiate this run, and reverse mode would round its slow changes away.
        return with_forward_derivatives(simulate)
    return simulate()


def _nan_if_too_coarse(run: Run, outcome: Outcome) -> Outcome:
    """Turn the results into NaN, with the status `NUMERICAL`, if the step was far too coarse."""
    assert outcome.step_error is not None
    is_sound = outcome.status == Status.OK
    total_error = jnp.where(is_sound, outcome.step_error, 0).sum()
    is_too_coarse = total_error > TOLERATED_STEP_ERROR * is_sound.sum()
    is_too_coarse |= shortening.misses_changes(run)

    def spoil(result: Array) -> Array:
        if not jnp.issubdtype(result.dtype, jnp.floating):
            return result
        # Multiplying by NaN makes the derivatives NaN too, where selecting it would make them 0.
        return result * jnp.where(is_too_coarse, jnp.nan, 1.0)

    status = jnp.where(is_too_coarse & is_sound, jnp.int32(Status.NUMERICAL), outcome.status)
    return jax.tree.map(spoil, outcome)._replace(status=status)


def _step_too_coarse_error(run: Run) -> ValueError:
    return ValueError(f"With dt={float(run.time_grid.h):g}, {shortening.UNRESOLVED_MESSAGE}")


def _run_with_substeps(requested: Run, paths: int, saving: _Saving) -> tuple[Outcome, int]:
    """Run with as many substeps as the paths need. Return the outcome, and that number."""
    requested, step_demands = inspect_run(requested, points={})
    substeps = shortening.first_substeps(requested, step_demands, paths).item()
    if substeps == 0:  # More are needed than can be afforded.
        raise _step_too_coarse_error(requested)

    run = requested
    if substeps > 1:
        # With a shorter step, more steps may pass before the densities' mantissas and exponents
        # are renormalised, so the run is inspected again. Later rounds keep these choices, and so
        # can use the same compiled program.
        run, _ = inspect_run(requested.finer(substeps), points={})

    outcome = _run_once(run, paths, saving.finer(substeps))
    if not requested.plan.checked:
        # Under jit, vmap or grad we cannot look at the errors and then decide to run again.
        return _nan_if_too_coarse(run, outcome), substeps

    errors = step_error_moments(outcome)
    while shortening.is_too_coarse(errors, paths):
        if not shortening.can_refine(requested, paths, substeps):
            if shortening.spoils_sound_paths(errors):
                raise _step_too_coarse_error(requested)
            # Only the paths that blow up are at fault, as they may at any step. They are flagged.
            break
        substeps *= shortening.REFINEMENT
        run = run.finer(shortening.REFINEMENT)
        outcome = _run_once(run, paths, saving.finer(substeps))
        errors = step_error_moments(outcome)
    return outcome, substeps


def run_ensemble(
    run: Run, paths: int, save_every: int | None = None, save_at: np.ndarray | None = None
) -> Ensemble:
    """Check a run, simulate its paths, and warn of any that fail.

    Args:
        run: The model, the start, the time grid and the seed, as `build_run` makes them.
        paths: How many paths to simulate.
        save_every: If given, keep the start, the point after every so many steps, and the end.
        save_at: If given, keep the points at these times instead, as rising fractions of t1.
    """
    steps = int(run.time_grid.steps)
    if save_at is not None:
        saving = _Saving(points=len(save_at), interval=0, fractions_of_run=save_at)
    elif save_every is not None:
        points_before_end = len(range(0, steps, save_every))
        saving = _Saving(points=points_before_end + 1, interval=save_every)
    else:
        saving = _Saving(points=0, interval=0)
    _require_memory(run, paths, saving)

    if shortening.may_shorten(run):
        outcome, substeps = _run_with_substeps(run, paths, saving)
    else:
        # The explicit schemes keep the step that was given. So does a run that repeats a stored
        # result from revision 1 of the solver's rules, under which no step is shortened.
        run = preflight(run)
        outcome = _run_once(run, paths, saving)
        substeps = 1
        warn_of_rounding(run, outcome)
    warn_of_failures(run.structure, outcome.status, outcome.cause)

    if save_at is not None:
        return Ensemble(outcome, substeps, saved_steps=save_at * steps)
    saved_steps = np.minimum(np.arange(saving.points) * saving.interval, steps)
    return Ensemble(outcome, substeps, saved_steps)
