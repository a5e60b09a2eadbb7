"""A pilot: a few paths from starts far apart, which show whether the residents are stationary.

Half of the paths start beside u0, and are called near. The others start far above and far below it.
If all of them come to sample one law within the window, then the burn-in was long enough for the
start to be forgotten. The paths are first sorted by their fate, that is, by which states they lose
or let escape, since paths with different fates never come to agree.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings, run_together
from .._solver.outcome import Status
from .cases import SEGMENTS, Case, PathSummary
from .diagnostics import converged_quantities, trend
from .end_states import EndStates, classify_ends, monitored_series
from .slow_modes import slow_drift_time
from .starts import NEAR_PATHS
from .step_choice import StepChoice
from .wells import joint_wells, wells_of_environment, wells_of_residents

FIRST_PILOT_PATH = 2**30
"""The number of a pilot's first path. No estimate gets this far, so the two share no noise."""

# Without noise, a log density drifts if it changes by this much between the halves of the window.
_LEAST_DRIFT = 3e-5
# Without noise, paths whose mean log densities differ by more than this are at other attractors.
_SAME_LEVEL = 0.01
# The convergence tests need so many paths of one fate.
_FEWEST_PATHS = 4
# The first and the last quarter of the window's segments.
_EARLY = slice(SEGMENTS // 4)
_LATE = slice(-SEGMENTS // 4, None)
# A state holds out on a path if its log density falls by less than the first of these over the
# window, and always stays the second above its floor.
_SLIGHT_FALL = 1.0
_CLEAR_OF_THE_FLOOR = 3.0
# Slow drifts are sought at the ends of so many paths. Without noise, all near paths are alike.
_PATHS_FOR_SLOW_DRIFTS = 3


@dataclass(frozen=True)
class Pilot:
    """The paths of a pilot that count, which are those whose fate some near path shares.

    Attributes:
        case: What was run.
        step_choice: The case's time steps and horizons.
        horizon_multiple: The pilot's duration over that of the study's first run.
        times: Its step, burn-in and window.
        summary: What the paths that count gave.
        ends: How each state ends on each of them.
        is_near: For each of them, whether it started beside u0.
        other_ends: How the states end on the sound paths that do not count.
        far_starts_kept_removed: Whether, in an earlier pilot, far starts kept a resident that has
            since been removed.
    """

    case: Case
    step_choice: StepChoice
    horizon_multiple: float
    times: TimeSettings
    summary: PathSummary
    ends: EndStates
    is_near: np.ndarray
    other_ends: EndStates
    far_starts_kept_removed: bool = False

    @property
    def spans_slow_times(self) -> bool:
        """Whether it is long enough for the slowest season, regime or event of the model."""
        return self.horizon_multiple >= self.step_choice.least_horizon_multiple

    @property
    def always_lost(self) -> np.ndarray:
        """For each state, whether every path has lost it."""
        return self.ends.lost.all(axis=0)

    @property
    def _stays_in_range(self) -> np.ndarray:
        """For each state, whether it is a resident that matters, and is in range on every path."""
        ever_leaves = (self.ends.lost | self.ends.escaped).any(axis=0)
        return self.case.is_resident & ~ever_leaves & np.logical_not(self.case.ignored)

    def far_starts_keep_more(self) -> bool:
        """Tell whether two or more other paths keep a state that every near path loses."""
        if self.far_starts_kept_removed:
            return True
        logs = self.other_ends.log_densities
        fall = logs[:, _EARLY].mean(axis=1) - logs[:, _LATE].mean(axis=1)
        is_clear_of_floor = logs.min(axis=1) > self.case.floor + _CLEAR_OF_THE_FLOOR
        paths_that_keep_it = ((fall < _SLIGHT_FALL) & is_clear_of_floor).sum(axis=0)
        return bool(np.any(self.always_lost & (paths_that_keep_it > 1)))

    def far_starts_end_otherwise(self) -> bool:
        """Tell whether far starts lose a state that the near paths keep, or let it escape.

        Without noise they may also keep the same states, but at other densities. The answer holds
        only once the near paths are stationary.
        """
        states = self._stays_in_range
        if (self.other_ends.lost | self.other_ends.escaped)[:, states].any():
            return True
        if self.step_choice.is_noisy:
            return False
        logs = self.ends.log_densities[..., states]
        levels = logs.mean(axis=1)
        gaps = abs(levels - np.median(levels[self.is_near], axis=0))
        # On a cycle the segments' means vary, and the paths' levels may differ by as much.
        variation = 2 * logs.std(axis=1).max(axis=0)
        return bool(np.any(gaps > _SAME_LEVEL + variation))

    @cached_property
    def still_changing(self) -> np.ndarray:
        """For each state, and last for the invader's growth, whether it has yet to converge.

        The paths of each fate have to agree on one law, from the window's start to its end.
        """
        series = monitored_series(self.case, self.summary, self.ends, self.step_choice.fastest_rate)
        is_changing = np.zeros(series.shape[2], bool)
        if not self.step_choice.is_noisy:
            # Without noise no path leaves its attractor, so the one that u0 leads to is the answer.
            # Starts that stay apart then prove nothing, but the least steady drift shows.
            series = series - series.mean(axis=1, keepdims=True)
            drifts = trend(self.ends.log_densities[self.is_near], least=_LEAST_DRIFT) != 0
            is_changing[:-1] = drifts & self._stays_in_range

        fates = self.ends.fates
        labels, counts = np.unique(fates, return_counts=True)
        testable_fates = labels[counts >= _FEWEST_PATHS]
        if not len(testable_fates):
            return np.ones_like(is_changing)
        for fate in testable_fates:
            is_changing |= ~converged_quantities(series[fates == fate])
        return is_changing

    def hidden_drift_time(self) -> float:
        """Return the time needed by a resident that moves too slowly to show it; 0 if none does.

        With noise it is 0. The paths from far starts then have to agree, and a slow state would
        keep them apart.
        """
        step_choice = self.step_choice
        if step_choice.is_noisy:
            return 0.0
        run = step_choice.run
        window = self.times.h * self.times.window_steps
        period = step_choice.timescales.period or window

        final_logs = self.summary.log_final[self.is_near][:_PATHS_FOR_SLOW_DRIFTS].astype(float)
        is_absent = self.case.is_invader | self.ends.lost.any(axis=0)
        final_logs = np.where(is_absent, -np.inf, np.minimum(final_logs, self.case.ceiling))

        # The drift alone does not tell where a state with impulses is going.
        profiles = run.structure.profiles(run.values)
        is_disturbed = run.structure.any_per_state(profile.disturbs for _, profile in profiles)
        states = self._stays_in_range & ~is_disturbed & np.isfinite(final_logs).all(axis=0)
        return min(slow_drift_time(run, period, logs, states, window) for logs in final_logs)

    @property
    def _has_one_resident(self) -> bool:
        """Whether just one species matters and is in range."""
        return bool(self.step_choice.goal.groups.any(self._stays_in_range).sum() == 1)

    def other_wells(self) -> tuple[np.ndarray, np.ndarray]:
        """Find the residents' other stable levels.

        Returns:
            Their log densities, (wells, states). And for each, whether it is a true rest point,
            which a well of one resident need not be if there are others.
        """
        step_choice = self.step_choice
        is_absent = ~self.case.is_resident | self.always_lost
        logs = np.where(is_absent, -np.inf, np.median(self.late_log_densities(), axis=(0, 1)))
        groups = step_choice.goal.groups
        all_species = [groups.mask([species]) for species in range(len(groups))]
        species = [stages for stages in all_species if self._stays_in_range[stages].all()]
        period = step_choice.timescales.period or self.times.h * self.times.window_steps
        single = wells_of_residents(step_choice.run, self.case, logs, species, period)
        joint = joint_wells(step_choice.run, self.case, logs, species, period)
        single_is_rest_point = np.full(len(single), self._has_one_resident)
        joint_is_rest_point = np.full(len(joint), True)
        return np.vstack([single, joint]), np.append(single_is_rest_point, joint_is_rest_point)

    def late_log_densities(self) -> np.ndarray:
        """Return the near paths' log densities late in the window, (paths, segments, states)."""
        late = self.ends.log_densities[self.is_near, _LATE]
        return np.clip(late, self.case.floor, self.case.ceiling)

    def _lowest_and_highest(self) -> tuple[np.ndarray, np.ndarray]:
        """For each state, pick the quarters of the paths that begin the window lowest and highest.

        High paths fall and low ones rise in any model that is merely converging. So a state is on
        its way out only if even its lowest paths fall, or even its highest ones rise.
        """
        logs = np.minimum(self.ends.log_densities, self.case.ceiling)
        order = np.argsort(logs[:, 0], axis=0)[:, None]
        logs = np.take_along_axis(logs, order, axis=0)
        quarter = max(2, len(logs) // 4)
        return logs[:quarter], logs[-quarter:]

    @property
    def _may_drift(self) -> np.ndarray:
        return ~(self.case.is_invader | self.case.ignored | self.always_lost)

    def falling(self) -> np.ndarray:
        """Tell for each state whether it is lost on some paths, or even its lowest paths fall."""
        lowest, _ = self._lowest_and_highest()
        return self._may_drift & ((trend(lowest) < 0) | self.ends.lost.any(axis=0))

    def rising(self) -> np.ndarray:
        """Tell for each state whether even its highest paths rise."""
        _, highest = self._lowest_and_highest()
        return self._may_drift & (trend(highest) > 0)


def _simulate(
    case: Case, step_choice: StepChoice, times: TimeSettings
) -> AdaptiveAlgorithm[PathSummary]:
    """Run a pilot's paths. If the environment has other stable states, far paths start there."""
    period = step_choice.timescales.period or times.h * times.steps
    wells = wells_of_environment(step_choice.run, np.exp(case.scale) * case.is_resident, period)
    cases = [case] + [case._replace(changes={**case.changes, **well}) for well in wells]
    requests = [
        variant.request(times, PATHS_PER_GROUP, FIRST_PILOT_PATH, spread=True) for variant in cases
    ]
    summaries = yield from run_together(map(step_choice.simulate, requests))
    if not wells:
        return summaries[0]

    # The near paths come from the case itself, and the far ones from each well in turn.
    paths = np.arange(PATHS_PER_GROUP)
    sources = np.where(paths < NEAR_PATHS, 0, 1 + paths % len(wells))
    return jax.tree.map(lambda *fields: np.stack(fields)[sources, paths], *summaries)


def run_pilot(
    case: Case, step_choice: StepChoice, horizon_multiple: float, intact_only: bool
) -> AdaptiveAlgorithm[Pilot | None]:
    """Run a pilot, and repeat it until its time step suits the densities that it reaches.

    Args:
        case: Who is resident, and who invades.
        step_choice: The case's time steps and horizons. It learns from the pilot.
        horizon_multiple: The duration, over that of the first run. It is cut if a shorter step
            makes it too costly.
        intact_only: Whether to leave out the paths that lose a resident, unless all near ones do.

    Returns:
        The pilot; None if the near paths fail.
    """
    while True:
        times = step_choice.pilot_times(horizon_multiple)
        summary = yield from _simulate(case, step_choice, times)
        near_paths = summary.take(slice(NEAR_PATHS))
        if (near_paths.status == Status.INVALID).any():
            return None
        step_will_do = step_choice.learn(case, near_paths, times)
        if step_will_do:
            break
        while horizon_multiple > 1 and not step_choice.affords(horizon_multiple):
            horizon_multiple /= 2
    if np.count_nonzero(near_paths.status == 0) < 2:
        return None

    is_sound = summary.status == 0
    is_near = (np.arange(PATHS_PER_GROUP) < NEAR_PATHS)[is_sound]
    summary = summary.take(is_sound)
    ends = classify_ends(case, summary)

    fates = ends.fates
    counts = np.isin(fates, fates[is_near])
    is_intact = ~ends.lost[:, case.is_resident].any(axis=1)
    if intact_only and (is_intact & is_near).any():
        counts &= is_intact
    return Pilot(
        case=case,
        step_choice=step_choice,
        horizon_multiple=horizon_multiple,
        times=times,
        summary=summary.take(counts),
        ends=ends.take(counts),
        is_near=is_near[counts],
        other_ends=ends.take(~counts),
    )
