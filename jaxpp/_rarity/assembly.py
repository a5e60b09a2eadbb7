"""Find the communities that can stand, from the empty one up, and every rate against each."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._forcings.general import General
from .._running.preflight import rates_at
from .._running.run import Run
from .._running.trials import ROW, Procedure, Times, together
from .cases import Case, Course
from .clocks import USUAL_STRETCH, Clocks
from .coexistence import Community, Trap, traps
from .diagnostics import heights, trend
from .goal import Goal
from .groups import Groups
from .precision import Reading, measure
from .settling import PILOT
from .starts import can_hold_totals, with_totals

MOST_SPECIES = 8
_MOST_REACHED = 16
_WANDER = 4.0  # the most e-folds that a resident's mean log may move while it holds


def started(run: Run, groups: Groups) -> np.ndarray:
    """For each group of states, whether it is present at the start."""
    return groups.any(np.array(run.u0) > 0)


def typical_starts(run: Run, groups: Groups, whole: Case) -> dict[str, np.float64]:
    """Changes to the run that give each species which u0 lacks a typical density."""
    lacking = np.flatnonzero(groups.mask(np.flatnonzero(~started(run, groups))))
    return {f"u0_{run.form.states[i]}": np.exp(whole.scale[i]) for i in lacking}


class Ensemble(NamedTuple):
    """Paths from u0 with no invader. Its series have an entry for each group of states."""

    seen: Course  # of all the paths
    heights: np.ndarray  # (paths, segments, groups), of those that did not fail
    levels: np.ndarray  # likewise, the mean logarithms
    clocks: Clocks
    times: Times
    stretch: float
    first: int  # the number of its first path

    @property
    def spans_slow_times(self) -> bool:
        return self.stretch >= self.clocks.needed

    def longer(self, most: float = USUAL_STRETCH) -> float | None:
        """The stretch of the next run, if there is to be one."""
        stretch = 4 * self.stretch
        if not self.spans_slow_times and self.clocks.affords(self.clocks.needed):
            return self.clocks.needed
        fits = self.clocks.affords(stretch) and stretch <= most * self.clocks.needed
        return stretch if fits else None


@dataclass
class Assembly:
    """Builds up the communities of one model, from the empty one to that of all species.

    `readings` holds the invasion rate of each absent species against each community that stands,
    and `bounds` the intervals of those rates. Species are the places of `Groups`.
    """

    goal: Goal
    whole: Case
    readings: dict[Community, dict[int, Reading]] = field(default_factory=dict)
    bounds: dict[Community, np.ndarray] = field(default_factory=dict)
    ensembles: dict[Community, Ensemble] = field(default_factory=dict)
    unsure: set[Community] = field(default_factory=set)  # that may stand, but were not seen to

    @property
    def everyone(self) -> Community:
        return frozenset(range(len(self.goal.groups)))

    @property
    def exhaustive(self) -> bool:
        return len(self.everyone) <= MOST_SPECIES

    @cached_property
    def floor(self) -> np.ndarray:
        """For each group, the log total under which it may be lost."""
        return self.goal.groups.totals(self.whole.floor)

    @cached_property
    def ceiling(self) -> np.ndarray:
        """For each group, the log total above which it has escaped."""
        return self.goal.groups.totals(self.whole.ceiling)

    def case(self, community: Community, invader: int | None = None) -> Case:
        mask = self.goal.groups.mask
        held = mask([] if invader is None else [invader])
        # A state with additive noise is never absent, and from 0 it would be taken below.
        return self.whole._replace(kept=mask(community) | (self.additive & ~held), held=held)

    @cached_property
    def additive(self) -> np.ndarray:
        """For each state, whether its noise goes on when all densities are 0."""
        form = self.goal.run.form
        return form.flagged([form.forcing(General).additive()])

    @cached_property
    def unfed_additive(self) -> Community:
        """The species with such noise and with no inflow, of which "persists" cannot be said."""
        groups, fed = self.goal.groups, np.array(self.goal.run.form.rates.fed)
        return frozenset(np.flatnonzero(groups.any(self.additive) & ~groups.any(fed)).tolist())

    def holding(self, ensemble: Ensemble, community: Community) -> np.ndarray:
        """For each path, whether all the members stayed at one level late in the window."""
        members = sorted(community)
        late = ensemble.heights[:, 4:, members]
        return np.all(
            (late.min(axis=1) > self.floor[members]) & (np.ptp(late, axis=1) < _WANDER), 1
        )

    def _holds(self, ensemble: Ensemble, community: Community) -> bool:
        """Whether some paths keep just this community, with no sign of losing it."""
        members, holders = sorted(community), self.holding(ensemble, community)
        there = ensemble.heights[:, -1] > self.floor
        holders &= there.sum(axis=1) == len(members)
        if holders.sum() < max(2, 0.8 * there[:, members].all(axis=1).sum()):
            return False
        return not np.any(trend(ensemble.heights[holders][..., members]) < 0)

    def limits_itself(self, ensemble: Ensemble, i: int) -> bool:
        """Whether the group would shrink far above its scale, with the others as they were seen."""
        members, case = self.goal.groups.mask([i]), self.whole
        logs = np.clip(ensemble.seen.log_final[:ROW].astype(float), case.floor, case.ceiling)
        logs = logs + members * (self.ceiling[i] - self.goal.groups.totals(logs)[:, i : i + 1])
        duration = ensemble.clocks.scales.period or ensemble.times.h * ensemble.times.steps
        u, t = np.exp(logs).T, np.linspace(0, duration, len(logs))
        growth, inflow, _ = rates_at(ensemble.clocks.run, u, t).swapaxes(0, 1)
        return bool(np.all((u * growth + inflow)[:, members].sum(axis=1) < 0))

    @cached_property
    def fragile(self) -> Community:
        """The species that have a state which noise can take to 0."""
        run = self.goal.run.changed(self.whole.changes)
        empties = run.form.flagged(found.empties for _, found in run.form.profiles(run.values))
        return frozenset(np.flatnonzero(self.goal.groups.any(empties)).tolist())

    def is_doomed(self, i: int) -> bool:
        """Whether noise ends it for good once it is low, whoever else is there."""
        rates = [found[i].value for found in self.readings.values() if i in found]
        return i in self.fragile and all(rate == -np.inf for rate in rates)

    def follow(
        self, community: Community, stretch: float = 1, paths: int = ROW, first: int = PILOT
    ) -> Procedure[Ensemble]:
        """Run the community from the start, with no invader, unless that was done for as long."""
        old = self.ensembles.get(community)
        if old and old.stretch >= stretch:
            return old
        case, totals = with_totals(self.goal.run, self.case(community)), self.goal.groups.totals
        paths, first = (len(old.seen.status), old.first) if old else (paths, first)
        clocks = old.clocks if old else Clocks(self.goal, case)
        while True:
            times = clocks.at(stretch)
            seen = yield from clocks.courses(case.trial(times, paths, first, exact=True))
            if clocks.learn(case, seen, times):
                break
            while stretch > 1 and not clocks.affords(stretch):
                stretch /= 2
        sound = seen.take(seen.status == 0)
        series = totals(heights(case, sound)), totals(sound.tally.level)
        self.ensembles[community] = Ensemble(seen, *series, clocks, times, stretch, first)
        return self.ensembles[community]

    def _stands_by_itself(self, community: Community, found: list[Trap]) -> Procedure[bool]:
        """Whether it lasts although its boundary can trap it, as under an Allee effect."""
        ensemble = yield from self.follow(community)
        if any(trap.is_cycle and not trap.attracts for trap in found):
            self.unsure.add(community)
        # A species that fades slowly passes for one that holds, until it has had time to fall.
        slowest = [
            -self.bounds[x][1, sorted(community - x)].max()
            for x in (trap.communities[0] for trap in found if not trap.is_cycle)
        ]
        rate = min(slowest, default=self.goal.pace / 100)
        while rate > 0 and self._holds(ensemble, community):
            if ensemble.spans_slow_times and rate * ensemble.times.h * ensemble.times.steps >= 20:
                self.unsure.discard(community)
                return True
            if not (stretch := ensemble.longer()):
                break
            ensemble = yield from self.follow(community, stretch)
        return False

    def _measure(self, community: Community, whole: bool) -> Procedure[None]:
        """Measure and keep the invasion rate of each species that the community lacks."""
        absent = sorted(self.everyone - community)
        cases = (self.case(community, i) for i in absent)
        found = yield from together(measure(self.goal, case, False, whole) for case in cases)
        self.readings[community] = dict(zip(absent, found, strict=True))
        self.bounds[community] = np.zeros((2, len(self.everyone)))
        for i, reading in zip(absent, found, strict=True):
            self.bounds[community][:, i] = reading.interval(self.goal.z or 3)

    def _is_possible(self, community: Community) -> bool:
        """Whether it can hold the conserved totals: a closed population cannot lose all states."""
        return can_hold_totals(self.goal.run, with_totals(self.goal.run, self.case(community)))

    def _consider(self, community: Community) -> Procedure[None]:
        """Measure the community if it can stand. All smaller ones must have been considered."""
        if not self._is_possible(community):
            return
        found = traps(self.bounds, community)
        # However well it seems to hold, its noise will at last take such a member that low.
        for trap in (x.species for x in found if not x.is_cycle):
            if any(self.bounds[trap][1, i] == -np.inf for i in (community - trap) & self.fragile):
                return
        if not found or (yield from self._stands_by_itself(community, found)):
            yield from self._measure(community, whole=bool(found))

    def build(self) -> Procedure[None]:
        if not self.exhaustive:
            return (yield from self._build_from_start())
        for size in range(len(self.everyone) + 1):
            subsets = map(frozenset, itertools.combinations(sorted(self.everyone), size))
            yield from together(map(self._consider, subsets))

    def _build_from_start(self) -> Procedure[None]:
        """Measure only the empty community, and those in which paths from u0 are seen to hold."""
        stretch: float | None = 1
        while stretch:
            ensemble = yield from self.follow(self.everyone, stretch)
            there = ensemble.heights[:, -1] > self.floor
            ends = [frozenset(np.flatnonzero(x).tolist()) for x in there]
            commonest = sorted(set(ends), key=lambda x: (-ends.count(x), sorted(x)))[:_MOST_REACHED]
            held = [x for x in commonest if x and self._holds(ensemble, x)]
            arrived = sum(x in held or not x for x in ends) > 0.9 * len(ends)
            stretch = None if arrived and ensemble.spans_slow_times else ensemble.longer(16)
        communities = [x for x in (frozenset[int](), *held) if self._is_possible(x)]
        yield from together(self._measure(x, bool(x)) for x in communities)

    def traps(self, scope: Community) -> list[Trap]:
        return traps(self.bounds, scope)

    def escapes(self) -> list[int]:
        """The species that grow without bound in some community."""
        readings = (x for found in self.readings.values() for x in found.values())
        flags = [self.goal.groups.any(x.settled.escaped) for x in readings]
        flags += [
            np.array((x.levels[:, -1] > self.ceiling).any(axis=0)) for x in self.ensembles.values()
        ]
        return np.flatnonzero(np.any(flags, axis=0)).tolist()
