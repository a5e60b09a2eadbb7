"""Run pilots for ever longer, until paths from starts far apart show the same long-run law."""

import math
from typing import NamedTuple

import numpy as np

from .._engine.plan import Status
from .._running.run import Numbers
from .._running.trials import ROW, Procedure, Times
from .cases import Case, Course
from .clocks import USUAL_STRETCH, Clocks
from .diagnostics import Standing, agree, lasting, remembers, standing, trend, watched
from .starts import NEAR, with_totals

PILOT = 2**30
"""The number of a pilot's first path. No estimate uses a path from there on."""
_LEAST_DRIFT = 3e-5  # e-folds between the halves of a window, in a model without noise
_FEWEST_PATHS = 4  # of one fate, for a diagnostic


class Settled(NamedTuple):
    """What the pilots have found out about a case."""

    case: Case  # without the residents that cannot last, and with the others' scale
    times: Times  # on which to measure
    reached: Numbers  # whether the residents reached their long-run law
    # The invader's rate on the last pilot. If they did not, these span all that it may become.
    low: Numbers
    high: Numbers
    lasting: Numbers  # for each state: its logarithm has a long-run law on every path
    escaped: Numbers  # for each state: some path has let it escape
    pace: float  # the fastest rate where the residents are
    slow: bool = False  # paths may differ throughout a short run, although they share one law
    several: bool = False  # paths from u0 keep rates of their own, as at several attractors
    gone: Numbers = False  # for each state: every path has lost it
    elsewhere: bool = False  # some paths from far starts end otherwise than those from u0
    pilot: tuple[Course, Times] | None = None  # the last one and its clock, if it has saved points


class _Pilot(NamedTuple):
    """The paths of one pilot that end in a way in which some path from u0 does."""

    case: Case
    seen: Course
    found: Standing
    stretch: float
    times: Times
    near: np.ndarray  # for each of them, whether it started beside u0
    others: Standing  # of the paths that end otherwise

    @staticmethod
    def of(case: Case, seen: Course, stretch: float, times: Times, whole: bool) -> "_Pilot":
        """Sort a pilot's paths by their fates. If `whole`, those that lose a resident drop out."""
        near, seen = (np.arange(ROW) < NEAR)[seen.status == 0], seen.take(seen.status == 0)
        found = standing(case, seen)
        counts = np.isin(found.fates, found.fates[near])
        holds = ~found.lost[:, case.kept].any(axis=1)
        if whole and (holds & near).any():
            counts &= holds
        found, others = (Standing(*(x[which] for x in found)) for which in (counts, ~counts))
        return _Pilot(case, seen.take(counts), found, stretch, times, near[counts], others)

    def keeps_more_elsewhere(self) -> bool:
        """Whether far starts hold on to a state that every path from u0 loses."""
        height = self.others.heights
        first, last = height[:, :4].mean(axis=1), height[:, -4:].mean(axis=1)
        holds = (last > first - 1) & (height.min(axis=1) > self.case.floor + 3)
        return bool(np.any(self.found.lost.all(axis=0) & (holds.sum(axis=0) > 1)))

    def ends_elsewhere(self, clocks: Clocks) -> bool:
        """Once the paths from u0 have settled: whether some of the others lose more, or escape.

        Without noise they may also keep the same states, at other levels.
        """
        found, others = self.found, self.others
        there = self.case.kept & ~found.lost.any(axis=0) & ~found.escaped.any(axis=0)
        if (others.lost | others.escaped)[:, there].any():
            return True
        height = found.heights[..., there]
        gaps = abs(height.mean(axis=1) - np.median(height[self.near].mean(axis=1), axis=0))
        return not clocks.is_noisy and bool(
            np.any(gaps > 0.01 + 2 * height.std(axis=1).max(axis=0))
        )

    def has_settled(self, clocks: Clocks) -> bool:
        """Whether the paths of each fate agree on one law, from the window's start to its end."""
        series, fates = watched(self.case, self.seen, self.found, clocks.pace), self.found.fates
        if not clocks.is_noisy:
            # Without noise no path leaves its attractor, so the one that u0 leads to is the answer.
            # Starts that stay apart then prove nothing, but the least steady drift shows.
            series = series - series.mean(axis=1, keepdims=True)
            there = self.case.kept & ~self.found.lost.any(axis=0) & ~self.found.escaped.any(axis=0)
            if trend(self.found.heights[self.near][..., there], least=_LEAST_DRIFT).any():
                return False
        alike = [series[fates == k] for k in np.unique(fates)]
        tested = [x for x in alike if len(x) >= _FEWEST_PATHS]
        return bool(tested) and all(map(agree, tested))

    def ends(self) -> np.ndarray:
        """The heights at which the paths from u0 end, (paths, states)."""
        late = self.found.heights[self.near, -4:]
        return np.clip(late, self.case.floor, self.case.ceiling).mean(axis=1)

    def drifts(self) -> tuple[np.ndarray, np.ndarray]:
        """For each state, whether even its lowest paths fall, and whether its highest rise."""
        case, quarter = self.case, max(2, len(self.near) // 4)
        height = np.minimum(self.found.heights, case.ceiling)
        order = np.argsort(height[:, 0], axis=0)[:, None]
        height = np.take_along_axis(height, order, axis=0)
        watch = ~case.held & ~self.found.lost.all(axis=0)
        falling = (trend(height[:quarter]) < 0) | self.found.lost.any(axis=0)
        return watch & falling, watch & (trend(height[-quarter:]) > 0)

    def summary(self, clocks: Clocks, reached: bool, low: float, high: float) -> Settled:
        """Gather what the pilot has shown. `Settled` explains the last three arguments."""
        case, found = self.case, self.found
        logs = np.clip(np.nan_to_num(self.seen.log_final), case.floor, case.ceiling)
        late = np.clip(found.heights[:, -4:], case.floor, case.ceiling)
        logs = np.concatenate([logs[:, None], late], axis=1)[self.near].reshape(-1, len(case.kept))
        scale = np.logaddexp.reduce(logs.astype(float), axis=0) - math.log(len(logs))
        escaped = found.escaped.any(axis=0)
        times = clocks.for_estimate(self.times)
        slow = clocks.is_noisy and self.stretch > 1
        case = case._replace(scale=np.where(case.held, case.scale, scale))
        growth = self.seen.tally.growth[self.near]
        early, late = (x.sum(axis=1) for x in np.split(growth, 2, axis=1))
        whole = early + late
        several = remembers(whole.std(), 2 * (late - early).std(), whole.mean(), len(whole))
        elsewhere = self.keeps_more_elsewhere() or (reached and self.ends_elsewhere(clocks))
        gone = found.lost.all(axis=0)
        found_out = lasting(case, found), escaped, clocks.pace, slow, bool(several), gone, elsewhere
        pilot = None if self.seen.points is None else (self.seen, self.times)
        return Settled(case, times, reached, low, high, *found_out, pilot)


def _run_pilot(case: Case, clocks: Clocks, stretch: float, whole: bool) -> Procedure[_Pilot | None]:
    """Run it until its step suits the states that it reaches. None if the paths from u0 fail."""
    while True:
        times = clocks.at(stretch)
        seen = yield from clocks.courses(case.trial(times, ROW, PILOT, spread=True))
        near = seen.take(slice(NEAR))
        if (near.status == Status.INVALID).any():
            return None
        if clocks.learn(case, near, times):
            usable = np.count_nonzero(near.status == 0) > 1
            return _Pilot.of(case, seen, stretch, times, whole) if usable else None
        while stretch > 1 and not clocks.affords(stretch):
            stretch /= 2


def _range_of_rates(pilot: _Pilot, clocks: Clocks) -> Procedure[tuple[float, float]]:
    """The least and the most that an invader's rate may become, as its residents move on."""
    falling, rising = pilot.drifts()
    if rising.any() or not pilot.case.held.any():
        return -math.inf, math.inf
    tally = pilot.seen.tally
    half = tally.time.shape[1] // 2
    rates = tally.growth[:, half:].sum(axis=1) / tally.time[:, half:].sum(axis=1)
    if falling.any():
        without = pilot.case._replace(kept=pilot.case.kept & ~falling)
        end = yield from clocks.courses(without.trial(pilot.times, ROW, PILOT))
        rates = np.r_[rates, np.where(end.status == 0, end.rate, np.nan)]
    return (-math.inf, math.inf) if np.isnan(rates).any() else (rates.min(), rates.max())


def _next_stretch(clocks: Clocks, stretch: float) -> float | None:
    """The stretch of the next pilot; None if none can be afforded that spans the slow times."""
    if stretch < clocks.needed:
        return clocks.needed if clocks.affords(clocks.needed) else None
    return next((stretch * k for k in (4, 2) if clocks.affords(stretch * k)), None)


def settle(
    clocks: Clocks, case: Case, removes: bool = True, whole: bool = False, most: float = math.inf
) -> Procedure[Settled]:
    """Find how long the case's residents need.

    If it `removes`, residents that every path loses are taken out, which spares later runs the
    wait for their fall. If `whole`, only the paths that keep every resident count. From the
    stretch `most` on, it gives up where a state is seen to fall or to rise.
    """
    goal, stretch = clocks.goal, 1.0
    case, patience = with_totals(goal.run, case), min(goal.patience, USUAL_STRETCH)
    before: tuple[Case, float, np.ndarray] | None = None  # a removal, with the ends seen then
    elsewhere = False
    while pilot := (yield from _run_pilot(case, clocks, stretch, whole)):
        gone = case.kept & pilot.found.lost.all(axis=0)
        stretch, spans = pilot.stretch, pilot.stretch >= clocks.needed
        settled = spans and pilot.has_settled(clocks)
        if settled and before:
            # A species that fades may first have tipped the others into another state.
            ends = pilot.ends()
            margin = 0.1 + 6 * ends.std(axis=0) / len(ends) ** 0.5
            if np.any(case.kept & (abs(ends.mean(axis=0) - before[2]) > margin)):
                (case, stretch, _), before, removes = before, None, False
                continue
        if removes and spans and gone.any() and stretch > 1 and not pilot.drifts()[1].any():
            elsewhere = elsewhere or pilot.keeps_more_elsewhere()
            before = before or (case, stretch, pilot.ends().mean(axis=0))
            case, stretch = with_totals(goal.run, case._replace(kept=case.kept & ~gone)), 1.0
            continue
        if settled:
            rate = float(pilot.seen.rate[pilot.near].mean())
            found = pilot.summary(clocks, True, rate, rate)
            return found._replace(elsewhere=found.elsewhere or elsewhere)
        gives_up = spans and stretch >= most and np.any(pilot.drifts())
        longer = None if gives_up else _next_stretch(clocks, stretch)
        if not spans and not longer:
            return pilot.summary(clocks, False, -math.inf, math.inf)._replace(
                slow=True, several=False
            )
        if spans and (not longer or (goal.only_signs and stretch >= patience)):
            low, high = yield from _range_of_rates(pilot, clocks)
            if not longer or low > 0 or high < 0:
                found = pilot.summary(clocks, False, low, high)._replace(slow=False)
                # More time buys only a better guess, which a sign does not need.
                brief = goal.only_signs or "t1" not in goal.free
                times = clocks.for_estimate(clocks.at(clocks.needed))
                return found._replace(times=times) if brief else found
        stretch = longer or stretch
    # The estimate's own run will fail too, and report how.
    nobody, times = np.zeros_like(case.kept), clocks.for_estimate(clocks.at(1))
    return Settled(case, times, True, math.nan, math.nan, nobody, nobody, clocks.pace)
