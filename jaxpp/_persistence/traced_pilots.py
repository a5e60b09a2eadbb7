"""Pilot runs under `jax.jit`, `vmap` or `grad`: find the residents that last, and their densities.

An invasion rate is the growth rate of a rare invader among the *residents*, the states that are
present at their natural densities. A *pilot* is a trial run of a few paths, made before that rate
is estimated. It has a burn-in and then a window, which is cut into equal *segments*.

Python cannot branch on a traced result, so the search is one `lax.while_loop`, which runs one pilot
in each turn. A pilot of level k is 4^k times as long as the user's run. After each pilot:

- if its paths show one stationary law, the search stops;
- else if all of them have lost a resident, and no resident is rising, then the lost one is dropped
  and we start again at level 0;
- else the level rises, up to the highest.

If there are control variates, one last pilot follows, on which they are to be fitted.

A *block* is a run of `BLOCK` steps whose noise is drawn at once.
"""

import enum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._estimators.cases import SEGMENTS, Case, CaseJob, PathSummary
from .._estimators.diagnostics import has_converged, trend
from .._estimators.end_states import classify_ends, monitored_series, stationary_logs
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.timescales import in_whole_periods
from .._execution.adaptive import PATHS_PER_GROUP, TimeSettings
from .._execution.run import Run
from .._random.counts import largest_in_batch
from .._random.keys import BLOCK
from .._solver.time_grid import TimeGrid

# The longest pilot is 4³ = 64 times the user's run, as it is outside a trace.
_LENGTHENING = 4
_HIGHEST_LEVEL = 3
# A lengthened pilot's burn-in is at least its window over this, rounded down to whole blocks.
_WINDOW_OVER_BURN_IN = 4
# The model's fastest rate is not known under a trace. We suppose that the user's step is this
# fraction of the fastest time scale, as a step of our own choice would be.
_USUAL_STEP = 0.25
# A resident's typical density is its mean over this many of the last segments.
_LATE_SEGMENTS = SEGMENTS // 4


class _Stage(enum.IntEnum):
    """What the next pilot is for."""

    SEARCHING = 0
    FITTING = 1
    FINISHED = 2


class TracedPilots(NamedTuple):
    """The state of the loop over pilots, and in the end its result.

    Attributes:
        level: The level of the next pilot.
        stage: A `_Stage`.
        is_resident: For each state, whether it is still a resident.
        scale: The log of each state's typical density.
        is_stationary: Whether a pilot as short as the user's run has settled. If only a longer one
            has, the user's run is too short to count as stationary.
        rate: The invader's rate on the pilot that settled. If none did it is inf, which says that
            the rate may yet become anything.
        has_stationary_log: For each state, whether its logarithm has a stationary law.
        summary: The paths of the last pilot.
    """

    level: Array
    stage: Array
    is_resident: Array
    scale: Array
    is_stationary: Array
    rate: Array
    has_stationary_log: Array
    summary: PathSummary


def _run_pilot(
    run: Run, job: CaseJob, times: TimeSettings, case: Case, level: int | Array
) -> PathSummary:
    """Run the pilot of this level. `times` are those of level 0."""
    multiple = _LENGTHENING**level
    least_burn_steps = max(times.burn_steps, times.window_steps // _WINDOW_OVER_BURN_IN)
    lengthened_burn_steps = least_burn_steps // BLOCK * BLOCK * multiple
    burn_steps = jnp.int32(jnp.where(level > 0, lengthened_burn_steps, times.burn_steps))
    steps = burn_steps + jnp.int32(times.window_steps * multiple)

    # The case reaches the solver as changes to the run's inputs.
    run = run.with_changes(case.request(times, PATHS_PER_GROUP).changes)
    # The number of blocks is left open, since it is traced. The burn-in is a whole number of steps,
    # so no fraction of the next step belongs to it.
    time_grid = TimeGrid(times.h, steps, burn_steps, burn_fraction=0.0, blocks=None)
    run = run.replace(time_grid=time_grid)
    return job(run, FIRST_PILOT_PATH + jnp.arange(PATHS_PER_GROUP, dtype=jnp.int32))


def _after_search_pilot(
    state: TracedPilots, case: Case, summary: PathSummary, h: float, stage_after_search: _Stage
) -> TracedPilots:
    """Decide from one pilot whether to stop, to drop the lost residents, or to run for longer."""
    # These tests serve both NumPy and JAX, so they are told which to use.
    ends = classify_ends(case, summary, jnp)
    series = monitored_series(case, summary, ends, _USUAL_STEP / h, jnp)
    has_settled = has_converged(series, jnp)

    # The series are those of the states, and last that of the invader's growth. A trend is
    # the outcome of a test: +1 for a rise, -1 for a fall, and 0 if neither is clear.
    state_trends = trend(series, jnp)[:-1]
    is_lost = state.is_resident & ends.lost.all(axis=0)
    # A resident that is still rising may yet bring the lost ones back.
    some_rise = jnp.any(state.is_resident & (state_trends > 0))
    drops_lost = ~has_settled & is_lost.any() & ~some_rise
    stops = has_settled | (~drops_lost & (state.level == _HIGHEST_LEVEL))

    # Under its floor a state may count as lost, and above its ceiling it has escaped.
    late_logs = jnp.clip(ends.log_densities[:, -_LATE_SEGMENTS:], case.floor, case.ceiling)
    late_logs = late_logs.reshape(-1, len(is_lost))
    log_means = jax.nn.logsumexp(late_logs, axis=0) - np.log(len(late_logs))
    return TracedPilots(
        level=jnp.where(drops_lost, 0, state.level + 1),
        stage=jnp.int32(jnp.where(stops, int(stage_after_search), int(_Stage.SEARCHING))),
        is_resident=state.is_resident & ~(is_lost & drops_lost),
        scale=jnp.where(stops & ~case.is_invader, log_means, state.scale),
        is_stationary=has_settled & (state.level == 0),
        rate=jnp.where(has_settled, summary.rate.mean(), jnp.inf),
        has_stationary_log=stationary_logs(case, ends),
        summary=summary,
    )


def _select(condition: Array, if_true: TracedPilots, if_false: TracedPilots) -> TracedPilots:
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def _smallest_in_batch(values: Array) -> Array:
    """Return the minimum of the values, taken over every enclosing `vmap` too."""
    return -largest_in_batch(-values)


def run_traced_pilots(
    run: Run, job: CaseJob, case: Case, times: TimeSettings, period: float
) -> TracedPilots:
    """Run pilots that start near u0 until the residents settle, or until the longest has run.

    Args:
        run: The model, with its start and its key. No derivative passes through the pilots.
        job: Runs a case, and says whether there are control variates.
        case: The invader, and the residents at the start.
        times: The user's step, burn-in and window.
        period: That of the model's season; 0 if it has none, or if it is traced.
    """
    # Each segment needs at least one block of steps, and whole periods of any season.
    times = times._replace(window_steps=max(times.window_steps, SEGMENTS * BLOCK))
    times = in_whole_periods(times, period, SEGMENTS)
    run_pilot = partial(_run_pilot, lax.stop_gradient(run), job, times)
    stage_after_search = _Stage.FITTING if job.controls else _Stage.FINISHED

    def is_unfinished(state: TracedPilots) -> Array:
        return state.stage != _Stage.FINISHED

    def turn(state: TracedPilots) -> TracedPilots:
        # Under a vmap, points may want pilots of different levels. All of them run the shortest
        # that any unfinished point wants, so that they share one time grid and draw their noise
        # once.
        is_searching = state.stage == _Stage.SEARCHING
        wanted_level = jnp.where(is_searching, state.level, 0)
        level = _smallest_in_batch(jnp.where(is_unfinished(state), wanted_level, _HIGHEST_LEVEL))

        current = case._replace(is_resident=state.is_resident, scale=state.scale)
        summary = run_pilot(current, level)
        after_search = _after_search_pilot(state, current, summary, times.h, stage_after_search)
        after_fitting = state._replace(stage=jnp.int32(_Stage.FINISHED), summary=summary)
        advanced = _select(is_searching, after_search, after_fitting)
        # A point that wanted a longer pilot ignores this one, and waits.
        return _select(wanted_level == level, advanced, state)

    summary_shapes = jax.eval_shape(lambda: run_pilot(case, 0))
    initial = TracedPilots(
        level=jnp.int32(0),
        stage=jnp.int32(_Stage.SEARCHING),
        is_resident=jnp.asarray(case.is_resident),
        scale=jnp.asarray(case.scale, float),
        is_stationary=jnp.bool(False),
        rate=jnp.zeros(()),
        has_stationary_log=jnp.asarray(case.is_resident),
        summary=jax.tree.map(jnp.zeros_like, summary_shapes),
    )
    return lax.while_loop(is_unfinished, turn, initial)
