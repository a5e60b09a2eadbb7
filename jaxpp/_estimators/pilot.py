"""A pilot: a few paths from starts far apart, which show whether the residents have settled."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings, run_together
from .._solver.outcome import Status
from .cases import SEGMENTS, Case, PathSummary
from .diagnostics import converged_quantities, trend
from .end_states import EndStates, classify_ends, monitored_series
from .slow_modes import drift_time, other_wells
from .starts import NEAR
from .step_choice import StepChoice

FIRST_PILOT_PATH = 2**30
"""The number of a pilot's first path. No estimate uses a path from there on."""
# The e-folds between the halves of a window that count as a drift, in a model without noise.
_LEAST_DRIFT = 3e-5
# A diagnostic needs so many paths of one fate.
_FEWEST_PATHS = 4
# The first and the last quarter of the window.
_EARLY = slice(SEGMENTS // 4)
_LATE = slice(-SEGMENTS // 4, None)
# A state holds on a path if it falls by less than the first of these, in e-folds, and keeps the
# second above its floor.
_SLIGHT_FALL = 1.0
_CLEAR_OF_THE_FLOOR = 3.0
# Without noise, paths whose mean log densities differ by more than this are at other attractors.
_SAME_LEVEL = 0.01
# The rates are read for slow drifts at the ends of so many paths.
_PATHS_ON_THE_HOST = 3


@dataclass(frozen=True)
class Pilot:
    """The paths of one pilot that end in a way in which some path from u0 does.

    Attributes:
        case, clocks: what was run.
        stretch, times: the run's duration over that of the first, and its clock.
        seen, ends: the course of those paths, and how each state ends on each.
        near: for each of them, whether it started beside u0.
        others: how the states end on the remaining paths.
    """

    case: Case
    step_choice: StepChoice
    horizon_multiple: float
    times: TimeSettings
    seen: PathSummary
    ends: EndStates
    near: np.ndarray
    others: EndStates

    @staticmethod
    def run(
        case: Case, step_choice: StepChoice, horizon_multiple: float, whole: bool
    ) -> AdaptiveAlgorithm["Pilot | None"]:
        """Run it until its step suits the states that it reaches. None if the paths from u0 fail.

        If `whole`, the paths that lose a resident do not count.
        """
        while True:
            times = step_choice.pilot_times(horizon_multiple)
            seen = yield from _courses(case, step_choice, times)
            from_u0 = seen.take(slice(NEAR))
            if (from_u0.status == Status.INVALID).any():
                return None
            if step_choice.learn(case, from_u0, times):
                break
            while horizon_multiple > 1 and not step_choice.affords(horizon_multiple):
                horizon_multiple /= 2
        if np.count_nonzero(from_u0.status == 0) < 2:
            return None

        near = (np.arange(PATHS_PER_GROUP) < NEAR)[seen.status == 0]
        seen = seen.take(seen.status == 0)
        ends = classify_ends(case, seen)
        counts = np.isin(ends.fates, ends.fates[near])
        keeps_all = ~ends.lost[:, case.is_resident].any(axis=1)
        if whole and (keeps_all & near).any():
            counts &= keeps_all
        return Pilot(
            case=case,
            step_choice=step_choice,
            horizon_multiple=horizon_multiple,
            times=times,
            seen=seen.take(counts),
            ends=ends.take(counts),
            near=near[counts],
            others=ends.take(~counts),
        )

    @property
    def spans_slow_times(self) -> bool:
        return self.horizon_multiple >= self.step_choice.least_horizon_multiple

    @property
    def always_lost(self) -> np.ndarray:
        """For each state, whether every path has lost it."""
        return self.ends.lost.all(axis=0)

    @property
    def _staying(self) -> np.ndarray:
        """For each state, whether it is a resident that matters, and is in range on every path."""
        strays = (self.ends.lost | self.ends.escaped).any(axis=0)
        return self.case.is_resident & ~strays & np.logical_not(self.case.ignored)

    def keeps_more_elsewhere(self) -> bool:
        """Whether far starts hold on to a state that every path from u0 loses."""
        height = self.others.log_densities
        fall = height[:, _EARLY].mean(axis=1) - height[:, _LATE].mean(axis=1)
        is_clear = height.min(axis=1) > self.case.floor + _CLEAR_OF_THE_FLOOR
        holders = ((fall < _SLIGHT_FALL) & is_clear).sum(axis=0)
        return bool(np.any(self.always_lost & (holders > 1)))

    def ends_elsewhere(self) -> bool:
        """Once the paths from u0 have settled: whether some of the others lose more, or escape.

        Without noise they may also keep the same states, at other levels.
        """
        if (self.others.lost | self.others.escaped)[:, self._staying].any():
            return True
        if self.step_choice.is_noisy:
            return False
        height = self.ends.log_densities[..., self._staying]
        levels = height.mean(axis=1)
        gaps = abs(levels - np.median(levels[self.near], axis=0))
        return bool(np.any(gaps > _SAME_LEVEL + 2 * height.std(axis=1).max(axis=0)))

    @cached_property
    def unsettled(self) -> np.ndarray:
        """For each state, and last for the invader's growth, whether it is still seen to change.

        The paths of each fate have to agree on one law, from the window's start to its end.
        """
        series = monitored_series(self.case, self.seen, self.ends, self.step_choice.fastest_rate)
        changing = np.zeros(series.shape[2], bool)
        if not self.step_choice.is_noisy:
            # Without noise no path leaves its attractor, so the one that u0 leads to is the answer.
            # Starts that stay apart then prove nothing, but the least steady drift shows.
            series = series - series.mean(axis=1, keepdims=True)
            drifts = trend(self.ends.log_densities[self.near], least=_LEAST_DRIFT) != 0
            changing[:-1] = drifts & self._staying

        fates = self.ends.fates
        alike = [series[fates == fate] for fate in np.unique(fates)]
        tested = [paths for paths in alike if len(paths) >= _FEWEST_PATHS]
        if not tested:
            return np.ones_like(changing)
        return changing | ~np.all([converged_quantities(paths) for paths in tested], axis=0)

    def hidden_drift_time(self) -> float:
        """The time that residents need which move too slowly to show it here; 0 if none does.

        With noise the paths from far starts have to agree, which no slow state would let them.
        """
        step_choice = self.step_choice
        if step_choice.is_noisy:
            return 0.0
        run = step_choice.run
        window = self.times.h * self.times.window_steps
        period = step_choice.timescales.period or window
        # The drift alone does not tell where a state with impulses is going.
        is_disturbed = run.structure.any_per_state(
            x.disturbs for _, x in run.structure.profiles(run.values)
        )
        ends = self.seen.log_final[self.near][:_PATHS_ON_THE_HOST].astype(float)
        is_absent = self.case.is_invader | self.ends.lost.any(axis=0)
        ends = np.where(is_absent, -np.inf, np.minimum(ends, self.case.ceiling))
        states = self._staying & ~is_disturbed & np.isfinite(ends).all(axis=0)
        return min(drift_time(run, period, logs, states, window) for logs in ends)

    def late_heights(self) -> np.ndarray:
        """The heights of the paths from u0 late in the window, (paths, segments, states)."""
        return np.clip(
            self.ends.log_densities[self.near, _LATE], self.case.floor, self.case.ceiling
        )

    def _lowest_and_highest(self) -> tuple[np.ndarray, np.ndarray]:
        """For each state, the series of the quarters of the paths that begin lowest and highest."""
        height = np.minimum(self.ends.log_densities, self.case.ceiling)
        order = np.argsort(height[:, 0], axis=0)[:, None]
        height = np.take_along_axis(height, order, axis=0)
        quarter = max(2, len(height) // 4)
        return height[:quarter], height[-quarter:]

    @property
    def _may_drift(self) -> np.ndarray:
        return ~(self.case.is_invader | self.case.ignored | self.always_lost)

    def falling(self) -> np.ndarray:
        """For each state, whether it is lost on some paths, or even its lowest ones fall."""
        lowest, _ = self._lowest_and_highest()
        return self._may_drift & ((trend(lowest) < 0) | self.ends.lost.any(axis=0))

    def rising(self) -> np.ndarray:
        """For each state, whether even its highest paths rise."""
        _, highest = self._lowest_and_highest()
        return self._may_drift & (trend(highest) > 0)


def _courses(
    case: Case, step_choice: StepChoice, times: TimeSettings
) -> AdaptiveAlgorithm[PathSummary]:
    """Run a pilot's paths. Some far ones start in each other well that the environment has."""
    wells = other_wells(step_choice.run, np.exp(case.scale) * case.is_resident)
    cases = [case, *(case._replace(changes={**case.changes, **well}) for well in wells)]
    requests = [
        each.request(times, PATHS_PER_GROUP, FIRST_PILOT_PATH, spread=True) for each in cases
    ]
    courses = yield from run_together(map(step_choice.simulate, requests))
    if not wells:
        return courses[0]

    paths = np.arange(PATHS_PER_GROUP)
    sources = np.where(paths < NEAR, 0, 1 + paths % len(wells))
    return jax.tree.map(lambda *fields: np.stack(fields)[sources, paths], *courses)
