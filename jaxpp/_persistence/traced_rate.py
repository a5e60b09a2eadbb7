"""An invasion rate under jit, vmap or grad, where no run's length can depend on what was seen."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._estimators import control_variates
from .._estimators.cases import SEGMENTS, Case, CaseJob, PathSummary
from .._estimators.diagnostics import has_converged, paths_keep_own_means, trend
from .._estimators.end_states import classify_ends, monitored_series, stationary_logs
from .._estimators.error_budget import sampling_budget
from .._estimators.goal import Goal, with_random_time_offsets
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.starts import with_conserved_totals, with_plausible_numbers
from .._estimators.step_choice import rate_rounding
from .._estimators.timescales import Timescales, in_whole_periods, timescales
from .._execution.adaptive import PATHS_PER_GROUP, TimeSettings
from .._execution.ensembles import map_paths
from .._execution.run import Inputs, Run
from .._random.counts import largest_in_batch
from .._random.keys import BLOCK
from .._solver.time_grid import TimeGrid
from . import rate_estimator
from .estimate import Estimate
from .rate_jobs import nan_if_failed

_LEVELS = 3  # of pilots after the first, each four times as long as the last
# The stages of the loop over pilots. The second is left out if there are no control variates.
_SEARCHING = 0  # for the residents that last
_FITTING = 1  # one more pilot, in the residents' own scale, on which the controls are fitted
_FINISHED = 2


class _Search(NamedTuple):
    """The state of the loop over pilots."""

    level: Array  # the next pilot is 4**level times as long as the first
    stage: Array
    is_resident: Array  # for each state, whether it is still a resident
    scale: Array  # the log of each state's typical density
    is_stationary: Array  # whether a pilot as short as the user's run has settled
    rate: Array  # on the pilot that settled; inf if none did
    has_stationary_log: Array  # for each state, whether its logarithm has a stationary law
    seen: PathSummary  # on the last pilot


def _known_timescales(run: Run) -> Timescales:
    """The timescales that depend on no traced number. The others are taken for 0."""
    if not run.structure.rates.is_concrete:
        return Timescales(0.0, 0.0, 0.0, np.inf)
    u, unit = np.ones(len(run.structure.states)), float(run.time_grid.h)
    with jax.ensure_compile_time_eval():
        both = [
            timescales(run.structure, with_plausible_numbers(run.values, seed), u, unit)
            for seed in (0, 1)
        ]
    return Timescales(*(a if a == b else 0.0 for a, b in zip(*both, strict=True)))


def _search(run: Run, case: Case, times: TimeSettings, job: CaseJob, period: float) -> _Search:
    """Pilots from beside u0 lengthen until they settle. They take out those who do not last."""
    run = lax.stop_gradient(run)
    times = times._replace(window_steps=max(times.window_steps, SEGMENTS * BLOCK))
    times = in_whole_periods(times, period, SEGMENTS)
    everyone = FIRST_PILOT_PATH + jnp.arange(PATHS_PER_GROUP, dtype="i4")

    def pilot(now: Case, level: Any) -> PathSummary:
        longer = max(times.burn_steps, times.window_steps // 4) // BLOCK * BLOCK * 4**level
        burn = jnp.int32(jnp.where(level > 0, longer, times.burn_steps))
        time_grid = TimeGrid(
            times.h, burn + jnp.int32(times.window_steps * 4**level), burn, 0.0, None
        )
        return job(
            run.with_changes(now.request(times, PATHS_PER_GROUP).changes).replace(
                time_grid=time_grid
            ),
            everyone,
        )

    def after_pilot(old: _Search, residents: Case, seen: PathSummary) -> _Search:
        """Stop if the pilot has settled; else drop those whom all paths lose, or run for longer."""
        ends = classify_ends(residents, seen, jnp)
        # The fastest rate is not known under a trace, but the step is about a quarter of its time.
        series = monitored_series(residents, seen, ends, 1 / (4 * times.h), jnp)
        settled = has_converged(series, jnp)
        gone = old.is_resident & ends.lost.all(axis=0)
        # A resident that is still rising may yet bring the others back.
        some_rise = jnp.any(old.is_resident & (trend(series, jnp)[:-1] > 0))
        removes = ~settled & gone.any() & ~some_rise
        stops = settled | (~removes & (old.level == _LEVELS))

        late_logs = jnp.clip(ends.log_densities[:, -4:], case.floor, case.ceiling).reshape(
            -1, len(gone)
        )
        log_means = jax.nn.logsumexp(late_logs, axis=0) - np.log(len(late_logs))
        next_stage = _FITTING if job.controls else _FINISHED
        return _Search(
            level=jnp.where(removes, 0, old.level + 1),
            stage=jnp.int32(jnp.where(stops, next_stage, _SEARCHING)),
            is_resident=old.is_resident & ~(gone & removes),
            scale=jnp.where(stops & ~case.is_invader, log_means, old.scale),
            is_stationary=settled & (old.level == 0),
            rate=jnp.where(settled, seen.rate.mean(), jnp.inf),
            has_stationary_log=stationary_logs(residents, ends),
            seen=seen,
        )

    def turn(old: _Search) -> _Search:
        # Under a vmap the points with the shortest pilot go first, and the others wait. With one
        # clock for all of them, their noise is drawn only once.
        is_searching = old.stage == _SEARCHING
        wanted_level = jnp.where(is_searching, old.level, 0)
        level = -largest_in_batch(-jnp.where(old.stage == _FINISHED, _LEVELS, wanted_level))

        residents = case._replace(is_resident=old.is_resident, scale=old.scale)
        seen = pilot(residents, level)
        searched = after_pilot(old, residents, seen)
        fitted = old._replace(stage=jnp.int32(_FINISHED), seen=seen)
        new = jax.tree.map(partial(jnp.where, is_searching), searched, fitted)
        return jax.tree.map(partial(jnp.where, wanted_level == level), new, old)

    first = _Search(
        level=jnp.int32(0),
        stage=jnp.int32(_SEARCHING),
        is_resident=jnp.asarray(case.is_resident),
        scale=jnp.asarray(case.scale, float),
        is_stationary=jnp.bool(False),
        rate=jnp.zeros(()),
        has_stationary_log=jnp.asarray(case.is_resident),
        seen=jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: pilot(case, 0))),
    )
    return lax.while_loop(lambda search: search.stage != _FINISHED, turn, first)


@dataclass(frozen=True)
class _Rates:
    """The job for each path's status, its segments' times, its rate, and the rate's parts."""

    follow: CaseJob

    def __call__(self, run: Run, indices: Array) -> tuple[Array, ...]:
        seen = self.follow(run, indices)
        found = rate_estimator.path_rates(seen, run.inputs.weights, jnp)
        return seen.status, seen.segment_means.time, *found


def traced_estimate(goal: Goal, case: Case, group: tuple[str, ...]) -> Estimate:
    """Search for the residents, fit the controls, and measure the rate on the user's clock."""
    run, job, paths = with_random_time_offsets(goal.run), CaseJob(goal.controls), goal.paths
    case, scales = with_conserved_totals(run, case), _known_timescales(run)
    times = in_whole_periods(goal.times, scales.period, 2)
    run = run.with_method(
        history_capacity=run.plan.method.history_capacity * (2 if scales.period else 1)
    )
    found = _search(run, case, goal.times, job, scales.period)
    inputs = dict(
        case._replace(is_resident=found.is_resident, scale=found.scale)
        .request(times, paths)
        .changes
    )
    corrects: Any = False
    if goal.controls:
        growth = found.seen.segment_means.growth[..., None]
        with jax.default_matmul_precision("highest"):
            weights = control_variates.fit(
                found.seen.segment_means, growth, found.is_stationary, found.has_stationary_log, jnp
            )
        inputs |= Inputs(weights=weights).changes()
        corrects = weights.any()
    blocks = -(-times.steps // BLOCK)
    time_grid = TimeGrid(times.h, np.int32(times.steps), np.int32(times.burn_steps), 0.0, blocks)
    run = run.with_changes(inputs).replace(time_grid=time_grid)
    status, time, each, parts = map_paths(_Rates(job), run, paths)

    path_rates = nan_if_failed(status, each)
    rate = path_rates.mean()
    strays = rate_estimator.distances_from_chord(parts, time, jnp)
    after_whole_periods = rate_estimator.at_whole_periods(time[0], scales.period, jnp)

    # The user's clock cannot be lengthened here, so it may miss the model's slow changes. If only
    # a longer pilot settled, its rate says how far this one has yet to go.
    spans_slow_times = (
        scales.onset <= times.burn_steps * times.h
        and scales.slowest <= times.window_steps * times.h
    )
    settled = found.is_stationary & spans_slow_times
    eventual_rate = found.rate if spans_slow_times else jnp.inf
    errors = rate_estimator.rate_budget(
        rate,
        sampling_budget(path_rates, jnp),
        abs(strays.mean(axis=0) * after_whole_periods).max(),
        rate_estimator.Residents(settled, eventual_rate, eventual_rate),
        rounding=rate_rounding(times),
        controlled=corrects,
        xp=jnp,
    )

    # Paths at several attractors have no one rate. A factor of NaN marks the derivatives too.
    change_spread = 4 * strays[:, SEGMENTS // 2 - 1].std()
    paths_differ = paths_keep_own_means(path_rates.std(ddof=1), change_spread, rate, paths)
    has_several_attractors = found.is_resident.any() & (time[0, 0] > 0) & paths_differ
    validity = jnp.where(has_several_attractors, jnp.nan, 1)
    return Estimate(
        value=rate * validity,
        se=errors.reported_se(settled, jnp) * validity,
        failed=jnp.sum(status != 0),
        horizon_bias=errors.horizon_bias,
        settled=settled,
        t1=times.h * times.steps,
        dt=times.h,
        paths=paths,
        group=group,
    )
