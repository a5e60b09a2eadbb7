"""Find how long the residents need to reach their stationary law, by running ever longer pilots.

A pilot is a few paths from starts far apart; the near ones start beside u0. After each pilot, one
of these things happens:

- If its paths agree, and it spans the model's slow times, the residents are stationary. But if
  the equations show other stable levels, it is first repeated with some starts at those.
- If every path has lost some resident, and all that affects it has settled, then that one is
  removed, and we start again with short pilots.
- Otherwise the next pilot is longer. If none can be afforded, the report says that the residents
  are not stationary, and bounds what the invader's rate may yet become.

A pilot's length is given as its horizon multiple: its duration over that of the study's first run.
The model's slow times are those of its slowest season, regime or event. A path has lost a state
that is dying out on it, and has let a state escape if that ends above its ceiling.

The functions that return an `AdaptiveAlgorithm` are generators: they yield requests for simulations
and are sent the results, so they are called with `yield from`.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings, in_phase
from .._execution.fastest_rates import fastest_rates_at
from .._execution.run import Numbers
from .cases import Case, PathSummary
from .diagnostics import paths_keep_own_means
from .end_states import stationary_logs
from .influence import upstream
from .pilot import FIRST_PILOT_PATH, Pilot, run_pilot
from .starts import step_can_follow, with_conserved_totals, with_far_starts
from .step_choice import USUAL_HORIZON_MULTIPLE, StepChoice

# A slow drift has died away after so many of its own time scales.
_RELAXATION_TIMES = 16
# Each pilot is so many times as long as the last: by the first factor that can be afforded.
_LENGTHENINGS = (4, 2)
# Removing a lost resident has changed where the others end if one of their log densities moves by
# more than this, plus so many standard errors.
_SAME_END = 0.1
_SAME_END_ERRORS = 6.0
# The scheme holds a rest point while the step is under this multiple of the fastest time scale.
_LONGEST_STABLE_STEP = 2.0


class ReusablePaths(NamedTuple):
    """A pilot's paths that can stand for paths from u0, with their run's case and times."""

    summary: PathSummary
    case: Case
    times: TimeSettings


class PilotReport(NamedTuple):
    """What the pilots have found out about a case.

    `Numbers` is a number, a bool or an array. One bool in the place of a mask holds for all states.

    Attributes:
        case: The case without the residents that were removed, and with the others' typical scale.
        times: The step, burn-in and window with which to make the estimate.
        is_stationary: Whether the residents reached their stationary law. It is also true if the
            pilot failed, since the estimate's own paths are left to report that.
        lowest_rate, highest_rate: If they did, both are the invader's rate on the last pilot. If
            not, they span all that the rate may become. They are NaN if the pilot failed.
        has_stationary_log: For each state, whether its log has a stationary law on every path.
        escaped: For each state, whether some path has let it escape.
        fastest_rate: The model's fastest rate at the densities that the residents reach.
        mixes_slowly: Whether paths may differ throughout a short run, although they share one law.
            Their differences are then no evidence of several attractors.
        has_several_attractors: Whether paths from u0 keep invasion rates of their own.
        always_lost: For each state, whether every path has lost it.
        far_starts_differ: Whether some paths from far starts end otherwise than those from u0.
        pilot: The last pilot's paths and its times, if it has saved points.
        still_changing: For each state, whether it may be why the residents are not stationary.
        reusable: Paths of a pilot that can serve as an estimate's own. It is None if there are
            none, or if the goal does not reuse pilots.
    """

    case: Case
    times: TimeSettings
    is_stationary: Numbers
    lowest_rate: Numbers
    highest_rate: Numbers
    has_stationary_log: Numbers
    escaped: Numbers
    fastest_rate: float
    mixes_slowly: bool = False
    has_several_attractors: bool = False
    always_lost: Numbers = False
    far_starts_differ: bool = False
    pilot: tuple[PathSummary, TimeSettings] | None = None
    still_changing: Numbers = True
    reusable: ReusablePaths | None = None


class _RateRange(NamedTuple):
    """The least and the most that an invader's rate may become."""

    lowest: float
    highest: float


_ANY_RATE = _RateRange(-math.inf, math.inf)


class _Removal(NamedTuple):
    """How things stood before lost residents were removed, so that the removal can be undone."""

    case: Case
    horizon_multiple: float
    final_logs: np.ndarray  # the mean log densities at which the near paths ended, (states,)

    def changed_the_end(self, pilot: Pilot) -> bool:
        """Tell whether the other residents end elsewhere in this later pilot.

        A species that fades may first tip the others over to another attractor. They then end
        elsewhere if it was never there.
        """
        final_logs = pilot.late_log_densities().mean(axis=1)  # (near paths, states)
        se = final_logs.std(axis=0) / math.sqrt(len(final_logs))
        change = abs(final_logs.mean(axis=0) - self.final_logs)
        matters = pilot.case.is_resident & np.logical_not(pilot.case.ignored)
        return bool(np.any(matters & (change > _SAME_END + _SAME_END_ERRORS * se)))


def _typical_logs(pilot: Pilot) -> np.ndarray:
    """Return the log of each state's mean density, late on the near paths."""
    case = pilot.case
    final = np.nan_to_num(pilot.summary.log_final[pilot.is_near])
    final = np.clip(final, case.floor, case.ceiling)  # Both limits are log densities.
    logs = np.concatenate([final[:, None], pilot.late_log_densities()], axis=1)
    logs = logs.reshape(-1, len(case.floor)).astype(float)
    return np.logaddexp.reduce(logs, axis=0) - math.log(len(logs))


def _has_several_attractors(pilot: Pilot) -> bool:
    """Test whether the invader's rate differs for good between the near paths."""
    first_half, second_half = np.split(pilot.summary.segment_means.growth[pilot.is_near], 2, axis=1)
    early = first_half.sum(axis=1)
    late = second_half.sum(axis=1)
    total = early + late
    # On the scale of the total, each half's own rate is twice its growth.
    change_spread = 2 * (late - early).std()
    return bool(paths_keep_own_means(total.std(), change_spread, total.mean(), len(total)))


def _report(pilot: Pilot, is_stationary: bool, rates: _RateRange) -> PilotReport:
    """Gather what a pilot has shown."""
    step_choice = pilot.step_choice
    case = pilot.case
    case = case._replace(scale=np.where(case.is_invader, case.scale, _typical_logs(pilot)))
    # Far starts may keep a state that the near ones lose. Other differences between them count only
    # once the near paths are stationary.
    far_starts_differ = pilot.far_starts_keep_more() or (
        is_stationary and pilot.far_starts_end_otherwise()
    )
    return PilotReport(
        case=case,
        times=step_choice.estimate_times(pilot.times),
        is_stationary=is_stationary,
        lowest_rate=rates.lowest,
        highest_rate=rates.highest,
        has_stationary_log=stationary_logs(case, pilot.ends),
        escaped=pilot.ends.escaped.any(axis=0),
        fastest_rate=step_choice.fastest_rate,
        # Noisy paths that needed more than the first, short pilot may stay apart in a short run.
        mixes_slowly=step_choice.is_noisy and pilot.horizon_multiple > 1,
        has_several_attractors=_has_several_attractors(pilot),
        always_lost=pilot.always_lost,
        far_starts_differ=far_starts_differ,
        pilot=None if pilot.summary.points is None else (pilot.summary, pilot.times),
        # The last entry is for the invader's growth rate, which is no state.
        still_changing=pilot.still_changing[:-1],
    )


def _with_reusable_paths(pilot: Pilot, report: PilotReport) -> PilotReport:
    """Add the pilot's paths to its report, unless anything hints at an attractor that they miss."""
    goal = pilot.step_choice.goal
    if not (goal.reuses_pilots and goal.only_signs):
        return report
    all_paths_count = len(pilot.is_near) == PATHS_PER_GROUP
    if not all_paths_count or report.far_starts_differ or report.has_several_attractors:
        return report

    # The far paths can stand for paths from u0 only if they have been seen to agree with those.
    # That is not tested without noise, or between paths with different fates.
    has_one_fate = not pilot.ends.fates.any()
    far_paths_agree = report.is_stationary and pilot.step_choice.is_noisy and has_one_fate
    summary = pilot.summary if far_paths_agree else pilot.summary.take(pilot.is_near)
    return report._replace(reusable=ReusablePaths(summary, pilot.case, pilot.times))


def _report_out_of_reach(pilot: Pilot) -> PilotReport:
    """Report that no run which can be afforded spans the model's slowest changes."""
    report = _report(pilot, False, _ANY_RATE)
    # Paths that differ in so short a run are no evidence of several attractors.
    return report._replace(mixes_slowly=True, has_several_attractors=False, still_changing=True)


def _report_still_changing(pilot: Pilot, shortest_pilot: Pilot, rates: _RateRange) -> PilotReport:
    """Report that the residents are still changing, and get no more time.

    Args:
        pilot: The last pilot.
        shortest_pilot: The first with the same residents that spanned the model's slow times.
        rates: All that the invader's rate may yet become.
    """
    step_choice = pilot.step_choice
    goal = step_choice.goal
    report = _report(pilot, False, rates)._replace(mixes_slowly=False)
    # If the sign is in doubt whatever the estimate, a long run for it would buy nothing.
    is_in_vain = goal.only_signs and rates.lowest <= 0 <= rates.highest
    # With a fixed t1 the estimate keeps the user's window, and takes only the burn-in from here.
    user_fixed_t1 = "t1" not in goal.free
    if is_in_vain or user_fixed_t1:
        shortest = step_choice.pilot_times(step_choice.least_horizon_multiple)
        return report._replace(times=step_choice.estimate_times(shortest))
    # The range of rates makes up most of the error, however long the estimate's own run is.
    return _with_reusable_paths(shortest_pilot, report)


def _report_failure(case: Case, step_choice: StepChoice) -> PilotReport:
    """Report that the pilot's paths failed. The estimate's own will fail too, and will say how."""
    no_state = np.zeros_like(case.is_resident)
    return PilotReport(
        case=case,
        times=step_choice.estimate_times(step_choice.pilot_times(1)),
        is_stationary=True,
        lowest_rate=math.nan,
        highest_rate=math.nan,
        has_stationary_log=no_state,
        escaped=no_state,
        fastest_rate=step_choice.fastest_rate,
    )


def _range_of_rates(pilot: Pilot) -> AdaptiveAlgorithm[_RateRange]:
    """Bound what an invader's rate may become, as its residents move on.

    The range spans the rates on all paths in the second half of the window, and those that it would
    have if the residents that are falling were gone. A resident that rises could go anywhere.
    """
    case = pilot.case
    if pilot.rising().any() or not case.is_invader.any():
        return _ANY_RATE
    segments = pilot.summary.segment_means
    second_half = slice(segments.time.shape[1] // 2, None)
    rates = segments.growth[:, second_half].sum(axis=1) / segments.time[:, second_half].sum(axis=1)

    is_falling = pilot.falling()
    if is_falling.any():
        remaining = case._replace(is_resident=case.is_resident & ~is_falling)
        request = remaining.request(pilot.times, PATHS_PER_GROUP, FIRST_PILOT_PATH)
        summary = yield from pilot.step_choice.simulate(request)
        is_sound = summary.status == 0
        rates = np.append(rates, np.where(is_sound, summary.rate, np.nan))
    if np.isnan(rates).any():
        return _ANY_RATE
    return _RateRange(rates.min(), rates.max())


def _next_horizon_multiple(pilot: Pilot, drift_time: float) -> float | None:
    """Choose the length of the next pilot; None if none can be afforded that is long enough.

    Its window has to span the model's slow times, and the time that a slow drift needs.

    Args:
        pilot: The last pilot.
        drift_time: The time scale of a drift that was too slow to show in it; 0 if there is none.
    """
    step_choice = pilot.step_choice
    if not pilot.spans_slow_times:
        choices = [step_choice.least_horizon_multiple]
    elif drift_time:
        shortfall = _RELAXATION_TIMES * drift_time / (pilot.times.h * pilot.times.window_steps)
        choices = [pilot.horizon_multiple * 2.0 ** math.ceil(math.log2(shortfall))]
    else:
        choices = [factor * pilot.horizon_multiple for factor in _LENGTHENINGS]
    return next(filter(step_choice.affords, choices), None)


def _ignoring_bystanders(step_choice: StepChoice, case: Case) -> Case:
    """Mark the states that cannot affect the invader, so that its rate does not wait for them."""
    if not case.is_invader.any():
        return case
    return case._replace(ignored=~upstream(step_choice.run.structure, case.is_invader))


def _residents_to_remove(pilot: Pilot) -> np.ndarray:
    """Return the mask of the residents that every path has lost, if it is safe to remove them.

    It is not safe in the first, short pilot, or while another resident is still rising. In both, a
    state may be low only because what it lives on has not yet arrived. Nor is it safe while
    something that affects them is still changing, since what harms them may be on its way out.
    """
    is_lost = pilot.case.is_resident & pilot.always_lost
    is_long_enough = pilot.spans_slow_times and pilot.horizon_multiple > 1
    if not (is_long_enough and is_lost.any()) or pilot.rising().any():
        return np.zeros_like(is_lost)
    # The invader is held too rare to affect anything.
    other_residents = pilot.case.is_resident & ~is_lost
    affects_them = upstream(pilot.step_choice.run.structure, is_lost) & other_residents
    may_come_back = np.any(pilot.still_changing[:-1] & affects_them)
    return is_lost & ~may_come_back


def _step_follows(pilot: Pilot, starts: np.ndarray) -> np.ndarray:
    """Tell for each of these log densities, (starts, states), whether the pilot's step would do."""
    if not len(starts):
        return np.zeros(0, bool)
    run = pilot.step_choice.run
    h = pilot.times.h
    densities = np.exp(starts).T
    # In a well nothing moves fast, but a step that is too long would throw the paths out of it.
    none_passive = np.zeros(len(densities), bool)
    rates, _ = fastest_rates_at(run, densities, np.zeros(len(starts)), none_passive)
    is_stable = rates * h <= _LONGEST_STABLE_STEP
    return is_stable & step_can_follow(run, densities, np.exp(_typical_logs(pilot)), h)


@in_phase("finding the stationary law")
def run_pilots(
    step_choice: StepChoice,
    case: Case,
    removes_lost: bool = True,
    intact_only: bool = False,
    give_up_at: float = math.inf,
) -> AdaptiveAlgorithm[PilotReport]:
    """Find how long the case's residents need to reach their stationary law.

    Args:
        step_choice: The case's time steps and horizons.
        case: Who is resident, and who invades.
        removes_lost: Whether to remove the residents that every path loses. That spares later runs
            the wait for their fall.
        intact_only: Whether to count only the paths that keep every resident.
        give_up_at: The horizon multiple at which to stop, once the slow times are spanned and
            the pilot has more steps than the first.
    """
    goal = step_choice.goal
    case = _ignoring_bystanders(step_choice, with_conserved_totals(goal.run, case))
    # From this horizon multiple on, a study that wants only signs may stop once the sign is sure.
    patience = min(goal.patience, USUAL_HORIZON_MULTIPLE)
    horizon_multiple = 1.0
    removal: _Removal | None = None
    far_starts_kept_more = False
    shortest_pilot: Pilot | None = None
    wells_were_sought = False

    while True:
        pilot = yield from run_pilot(case, step_choice, horizon_multiple, intact_only)
        if pilot is None:
            return _report_failure(case, step_choice)
        pilot = dataclasses.replace(pilot, far_starts_kept_removed=far_starts_kept_more)
        if not (shortest_pilot and shortest_pilot.case is case and shortest_pilot.spans_slow_times):
            shortest_pilot = pilot
        seems_stationary = pilot.spans_slow_times and not pilot.still_changing.any()

        # Undo a removal that has changed the outcome, and wait for the residents to fall instead.
        if seems_stationary and removal and removal.changed_the_end(pilot):
            case = removal.case
            horizon_multiple = removal.horizon_multiple
            removal = None
            removes_lost = False
            continue

        # Remove lost residents, and start again with a short pilot.
        is_removed = _residents_to_remove(pilot) & removes_lost
        if is_removed.any():
            far_starts_kept_more = pilot.far_starts_keep_more()
            if removal is None:
                final_logs = pilot.late_log_densities().mean(axis=(0, 1))
                removal = _Removal(case, pilot.horizon_multiple, final_logs)
            case = case._replace(is_resident=case.is_resident & ~is_removed)
            case = with_conserved_totals(goal.run, case)
            horizon_multiple = 1.0
            continue

        # Paths may agree only because none of them has started near another stable level.
        if seems_stationary and not wells_were_sought:
            wells_were_sought = True
            wells, is_rest_point = pilot.other_wells()
            is_followed = _step_follows(pilot, wells)
            if step_choice.is_noisy and np.any(is_rest_point & ~is_followed):
                return _report_out_of_reach(pilot)
            if is_followed.any():
                case = with_far_starts(step_choice.run, case, wells[is_followed])
                horizon_multiple = pilot.horizon_multiple
                continue

        # Accept paths that agree, unless the equations show a drift too slow to be seen.
        drift_time = pilot.hidden_drift_time() if seems_stationary else 0.0
        if seems_stationary and not drift_time:
            rate = float(pilot.summary.rate[pilot.is_near].mean())
            return _with_reusable_paths(pilot, _report(pilot, True, _RateRange(rate, rate)))

        # Lengthen the pilot, if that can be afforded.
        # A pilot that has grown only by taking longer steps has cost nothing more.
        is_dearer = pilot.times.steps > step_choice.pilot_times(1).steps
        gives_up = pilot.spans_slow_times and pilot.horizon_multiple >= give_up_at and is_dearer
        longer = None if gives_up else _next_horizon_multiple(pilot, drift_time)
        misses_slow_changes = bool(drift_time) or not pilot.spans_slow_times
        if longer is None:
            if misses_slow_changes:
                return _report_out_of_reach(pilot)
            rates = yield from _range_of_rates(pilot)
            return _report_still_changing(pilot, shortest_pilot, rates)

        # A sign need not wait any longer, if it is the same wherever the residents are going.
        if goal.only_signs and pilot.horizon_multiple >= patience and not misses_slow_changes:
            rates = yield from _range_of_rates(pilot)
            if rates.lowest > 0 or rates.highest < 0:
                return _report_still_changing(pilot, shortest_pilot, rates)
        horizon_multiple = longer
