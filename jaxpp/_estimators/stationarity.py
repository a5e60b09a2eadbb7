"""Run pilots for ever longer, until paths from starts far apart show the same long-run law."""

import math
from typing import NamedTuple

import numpy as np

from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings
from .._execution.run import Numbers
from .cases import Case, PathSummary
from .diagnostics import paths_keep_own_means
from .end_states import stationary_logs
from .influence import upstream
from .pilot import FIRST_PILOT_PATH, Pilot
from .starts import with_conserved_totals
from .step_choice import USUAL_HORIZON_MULTIPLE, StepChoice

_ANY_RATE = (-math.inf, math.inf)
# A slow drift has died away after so many of its own time scales.
_RELAXATIONS = 16
# Taking a lost resident out has changed where the others end if one of them moves by more than so
# many e-folds, and so many standard errors.
_SAME_END = 0.1
_SAME_END_ERRORS = 6.0


class PilotReport(NamedTuple):
    """What the pilots have found out about a case."""

    case: Case  # without the residents that cannot last, and with the others' scale
    times: TimeSettings  # on which to measure
    is_stationary: Numbers  # whether the residents reached their long-run law
    # The invader's rate on the last pilot. If they did not, these span all that it may become.
    lowest_rate: Numbers
    highest_rate: Numbers
    has_stationary_log: Numbers  # for each state: its logarithm has a long-run law on every path
    escaped: Numbers  # for each state: some path has let it escape
    fastest_rate: float  # the fastest rate where the residents are
    mixes_slowly: bool = (
        False  # paths may differ throughout a short run, although they share one law
    )
    has_several_attractors: bool = (
        False  # paths from u0 keep rates of their own, as at several attractors
    )
    always_lost: Numbers = False  # for each state: every path has lost it
    far_starts_differ: bool = False  # some paths from far starts end otherwise than those from u0
    pilot: tuple[PathSummary, TimeSettings] | None = (
        None  # the last one and its clock, if it has saved points
    )
    still_changing: Numbers = True  # for each state: it may be why the long-run law was not reached


class _Removal(NamedTuple):
    """How things stood before lost residents were taken out, so that it can be undone."""

    case: Case
    horizon_multiple: float
    levels: np.ndarray  # the mean log densities at which the paths from u0 ended

    def changed_the_end(self, pilot: Pilot) -> bool:
        """Whether the others now end elsewhere. A species that fades may first tip them over."""
        ends = pilot.late_heights().mean(axis=1)
        margin = _SAME_END + _SAME_END_ERRORS * ends.std(axis=0) / math.sqrt(len(ends))
        matters = pilot.case.is_resident & np.logical_not(pilot.case.ignored)
        return bool(np.any(matters & (abs(ends.mean(axis=0) - self.levels) > margin)))


def _typical_logs(pilot: Pilot) -> np.ndarray:
    """The logarithm of each state's mean density, late on the paths from u0."""
    case = pilot.case
    final = np.clip(np.nan_to_num(pilot.seen.log_final[pilot.near]), case.floor, case.ceiling)
    logs = np.concatenate([final[:, None], pilot.late_heights()], axis=1).reshape(
        -1, final.shape[1]
    )
    return np.logaddexp.reduce(logs.astype(float), axis=0) - math.log(len(logs))


def _keeps_rates_of_its_own(pilot: Pilot) -> bool:
    """Whether the invader's rate differs for good between the paths from u0."""
    halves = np.split(pilot.seen.segment_means.growth[pilot.near], 2, axis=1)
    early, late = (half.sum(axis=1) for half in halves)
    total = early + late
    return bool(
        paths_keep_own_means(total.std(), 2 * (late - early).std(), total.mean(), len(total))
    )


def _summary(pilot: Pilot, reached: bool, rates: tuple[float, float]) -> PilotReport:
    """Gather what a pilot has shown. `rates` are the `low` and `high` of the result."""
    case = pilot.case
    step_choice = pilot.step_choice
    case = case._replace(scale=np.where(case.is_invader, case.scale, _typical_logs(pilot)))
    return PilotReport(
        case=case,
        times=step_choice.estimate_times(pilot.times),
        is_stationary=reached,
        lowest_rate=rates[0],
        highest_rate=rates[1],
        has_stationary_log=stationary_logs(case, pilot.ends),
        escaped=pilot.ends.escaped.any(axis=0),
        fastest_rate=step_choice.fastest_rate,
        mixes_slowly=step_choice.is_noisy and pilot.horizon_multiple > 1,
        has_several_attractors=_keeps_rates_of_its_own(pilot),
        always_lost=pilot.always_lost,
        far_starts_differ=pilot.keeps_more_elsewhere() or (reached and pilot.ends_elsewhere()),
        pilot=None if pilot.seen.points is None else (pilot.seen, pilot.times),
        still_changing=pilot.unsettled[:-1],
    )


def _out_of_reach(pilot: Pilot) -> PilotReport:
    """The result where no affordable run spans the model's slowest changes."""
    return _summary(pilot, False, _ANY_RATE)._replace(
        mixes_slowly=True, has_several_attractors=False, still_changing=True
    )


def _unsettled(pilot: Pilot, rates: tuple[float, float]) -> PilotReport:
    """The result where the residents are still changing, and get no more time."""
    step_choice = pilot.step_choice
    settled = _summary(pilot, False, rates)._replace(mixes_slowly=False)
    # If the sign is in doubt whatever the estimate, a long run for it would buy nothing.
    is_in_vain = step_choice.goal.only_signs and rates[0] <= 0 <= rates[1]
    if is_in_vain or "t1" not in step_choice.goal.free:
        return settled._replace(
            times=step_choice.estimate_times(
                step_choice.pilot_times(step_choice.least_horizon_multiple)
            )
        )
    return settled


def _range_of_rates(pilot: Pilot) -> AdaptiveAlgorithm[tuple[float, float]]:
    """The least and the most that an invader's rate may become, as its residents move on."""
    case = pilot.case
    if pilot.rising().any() or not case.is_invader.any():
        return _ANY_RATE
    segment_means = pilot.seen.segment_means
    half = segment_means.time.shape[1] // 2
    rates = segment_means.growth[:, half:].sum(axis=1) / segment_means.time[:, half:].sum(axis=1)
    if (falling := pilot.falling()).any():
        without = case._replace(is_resident=case.is_resident & ~falling)
        end = yield from pilot.step_choice.simulate(
            without.request(pilot.times, PATHS_PER_GROUP, FIRST_PILOT_PATH)
        )
        rates = np.append(rates, np.where(end.status == 0, end.rate, np.nan))
    return _ANY_RATE if np.isnan(rates).any() else (rates.min(), rates.max())


def _next_stretch(pilot: Pilot, drift_time: float) -> float | None:
    """The stretch of the next pilot; None if none can be afforded that is long enough.

    Its window has to span the forcings' slow times, and the time that a slow drift needs.
    """
    step_choice = pilot.step_choice
    if not pilot.spans_slow_times:
        choices = [step_choice.least_horizon_multiple]
    elif drift_time:
        shortfall = _RELAXATIONS * drift_time / (pilot.times.h * pilot.times.window_steps)
        choices = [pilot.horizon_multiple * 2.0 ** math.ceil(math.log2(shortfall))]
    else:
        choices = [4 * pilot.horizon_multiple, 2 * pilot.horizon_multiple]
    return next(filter(step_choice.affords, choices), None)


def _ignoring_bystanders(step_choice: StepChoice, case: Case) -> Case:
    """An invader's rate does not wait for the states that cannot affect it."""
    if not case.is_invader.any():
        return case
    return case._replace(ignored=~upstream(step_choice.run.structure, case.is_invader))


def run_pilots(
    step_choice: StepChoice,
    case: Case,
    removes_lost: bool = True,
    intact_only: bool = False,
    give_up_at: float = math.inf,
) -> AdaptiveAlgorithm[PilotReport]:
    """Find how long the case's residents need to reach their long-run law.

    Args:
        clocks: those of the case.
        case: who is resident, and who invades.
        removes_lost: drop the residents that every path loses, sparing later runs the wait for
            their fall.
        intact_only: count only the paths that keep every resident.
        give_up_at: the stretch at which to give up, once the slow times are spanned.
    """
    goal = step_choice.goal
    case = _ignoring_bystanders(step_choice, with_conserved_totals(goal.run, case))
    patience = min(goal.patience, USUAL_HORIZON_MULTIPLE)
    horizon_multiple = 1.0
    removal: _Removal | None = None
    elsewhere = False

    while pilot := (yield from Pilot.run(case, step_choice, horizon_multiple, intact_only)):
        horizon_multiple = pilot.horizon_multiple
        seems_settled = pilot.spans_slow_times and not pilot.unsettled.any()

        if seems_settled and removal and removal.changed_the_end(pilot):
            case = removal.case
            horizon_multiple = removal.horizon_multiple
            removal = None
            removes_lost = False
            continue

        gone = case.is_resident & pilot.always_lost
        may_remove = removes_lost and pilot.spans_slow_times and horizon_multiple > 1
        if may_remove and gone.any() and not pilot.rising().any():
            elsewhere = elsewhere or pilot.keeps_more_elsewhere()
            removal = removal or _Removal(
                case, horizon_multiple, pilot.late_heights().mean(axis=(0, 1))
            )
            case = with_conserved_totals(
                goal.run, case._replace(is_resident=case.is_resident & ~gone)
            )
            horizon_multiple = 1.0
            continue

        drift_time = pilot.hidden_drift_time() if seems_settled else 0.0
        if seems_settled and not drift_time:
            rate = float(pilot.seen.rate[pilot.near].mean())
            settled = _summary(pilot, True, (rate, rate))
            return settled._replace(far_starts_differ=settled.far_starts_differ or elsewhere)

        gives_up = pilot.spans_slow_times and horizon_multiple >= give_up_at
        longer = None if gives_up else _next_stretch(pilot, drift_time)
        if longer is None and (drift_time or not pilot.spans_slow_times):
            return _out_of_reach(pilot)
        if longer is None:
            return _unsettled(pilot, (yield from _range_of_rates(pilot)))
        if (
            goal.only_signs
            and pilot.spans_slow_times
            and horizon_multiple >= patience
            and not drift_time
        ):
            low, high = yield from _range_of_rates(pilot)
            if low > 0 or high < 0:
                return _unsettled(pilot, (low, high))
        horizon_multiple = longer

    # The pilot has failed. The estimate's own run will fail too, and report how.
    nobody = np.zeros_like(case.is_resident)
    times = step_choice.estimate_times(step_choice.pilot_times(1))
    return PilotReport(
        case, times, True, math.nan, math.nan, nobody, nobody, step_choice.fastest_rate
    )
