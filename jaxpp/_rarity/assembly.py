"""Find the communities that can stand, from the empty one up, and every rate against each."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._running.trials import ROW, Procedure, together
from .cases import Case, Course
from .coexistence import Community, Trap, traps
from .goal import Goal
from .precision import Reading, measure, rescaled
from .settling import PILOT, can_lengthen, lengthened, trend

MOST_SPECIES = 8
_MOST_REACHED = 16
_WANDER = 4.0  # the most e-folds that a resident's mean log may move while it holds


def case_of(whole: Case, community: Community, invader: int | None = None) -> Case:
    places = np.arange(len(whole.kept))
    return whole._replace(kept=np.isin(places, list(community)), held=places == invader)


def holding(whole: Case, seen: Course, community: Community) -> np.ndarray:
    """For each path, whether all the members stayed at one level late in the window."""
    members = sorted(community)
    levels = seen.tally.level[:, 4:, members]
    return ((levels.min(axis=1) > whole.floor[members]) & (np.ptp(levels, axis=1) < _WANDER)).all(
        axis=1
    )


def _holds(whole: Case, seen: Course, community: Community) -> bool:
    """Whether some paths keep the whole community, with no sign of losing it."""
    members, holders = sorted(community), holding(whole, seen, community)
    present = (seen.tally.level[:, -1] > whole.floor)[:, members].all(axis=1)
    if holders.sum() < max(2, 0.8 * present.sum()):
        return False
    return not np.any(trend(seen.tally.level[holders][..., members]) < 0)


class Ensemble(NamedTuple):
    seen: Course
    level: int
    paths: int
    first: int


@dataclass
class Assembly:
    goal: Goal
    whole: Case
    readings: dict[Community, dict[int, Reading]] = field(default_factory=dict)
    bounds: dict[Community, np.ndarray] = field(default_factory=dict)
    ensembles: dict[Community, Ensemble] = field(default_factory=dict)
    unsure: set[Community] = field(default_factory=set)  # that may stand, but were not seen to

    @property
    def everyone(self) -> Community:
        return frozenset(range(len(self.whole.kept)))

    @property
    def exhaustive(self) -> bool:
        return len(self.everyone) <= MOST_SPECIES

    @cached_property
    def fragile(self) -> Community:
        """The species that have a state which noise can take to 0."""
        form, changes = self.goal.form, self.whole.changes
        roots = {form.variables[name].square_of or name: x for name, x in changes.items()}
        variants = form.variants({**self.goal.values, **roots})
        return frozenset(
            k
            for k, members in enumerate(form.members.values())
            if any(
                x.empties(p, form.rates, i) for x in form.active for p in variants for i in members
            )
        )

    def is_doomed(self, i: int) -> bool:
        """Whether noise ends it for good once it is low, whoever else is there."""
        rates = [found[i].value for found in self.readings.values() if i in found]
        return i in self.fragile and all(rate == -np.inf for rate in rates)

    def follow(
        self, community: Community, level: int = 0, paths: int = ROW, first: int = PILOT
    ) -> Procedure[Course]:
        """Its species from the start, with no invader. A long enough ensemble serves again."""
        old = self.ensembles.get(community)
        if old and old.level >= level:
            return old.seen
        paths, first = old[2:] if old else (paths, first)
        times = lengthened(self.goal.times, level)
        for _ in range(1 + 3 * ("dt" in self.goal.free)):
            (seen,) = yield [case_of(self.whole, community).trial(times, paths, first)]
            if not seen.status.any():
                break
            times = rescaled(times, 4)
        self.ensembles[community] = Ensemble(seen, level, paths, first)
        return seen

    def _stands_by_itself(self, community: Community, found: list[Trap]) -> Procedure[bool]:
        """Although its boundary can trap it, as under an Allee effect."""
        seen = yield from self.follow(community)
        if any(trap.is_cycle and not trap.attracts for trap in found):
            self.unsure.add(community)
        # A species that fades slowly passes for one that holds, until it has had time to fall.
        slowest = [
            -self.bounds[x][1, sorted(community - x)].max()
            for x in (trap.communities[0] for trap in found if not trap.is_cycle)
        ]
        rate, level, times = min(slowest, default=self.goal.pace / 100), 0, self.goal.times
        while rate > 0 and _holds(self.whole, seen, community):
            if rate * times.h * lengthened(times, level).steps >= 20:
                self.unsure.discard(community)
                return True
            if not can_lengthen(times, level):
                break
            seen = yield from self.follow(community, level := level + 1)
        return False

    def _measure(self, community: Community, whole: bool) -> Procedure[None]:
        absent = sorted(self.everyone - community)
        cases = (case_of(self.whole, community, i) for i in absent)
        found = yield from together(measure(self.goal, case, False, whole) for case in cases)
        self.readings[community] = dict(zip(absent, found, strict=True))
        self.bounds[community] = np.zeros((2, len(self.everyone)))
        for i, reading in zip(absent, found, strict=True):
            self.bounds[community][:, i] = reading.interval(self.goal.z or 3)

    def _consider(self, community: Community) -> Procedure[None]:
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
        """Only the empty community, and those in which paths from the start are seen to hold."""
        for level in itertools.count():
            seen = yield from self.follow(self.everyone, level)
            ends = [
                frozenset(np.flatnonzero(x).tolist())
                for x in seen.tally.level[:, -1] > self.whole.floor
            ]
            commonest = sorted(set(ends), key=lambda x: (-ends.count(x), sorted(x)))[:_MOST_REACHED]
            held = [x for x in commonest if x and _holds(self.whole, seen, x)]
            if sum(x in held or not x for x in ends) > 0.9 * len(ends) or not can_lengthen(
                self.goal.times, level, 2
            ):
                break
        yield from together(self._measure(x, bool(x)) for x in (frozenset[int](), *held))

    def traps(self, scope: Community) -> list[Trap]:
        return traps(self.bounds, scope)

    def escapes(self) -> list[int]:
        """The species that grow without bound in some community."""
        readings = (x for found in self.readings.values() for x in found.values())
        flags = [x.settled.escaped & self.whole.kept for x in readings]
        for seen, *_ in self.ensembles.values():
            flags.append((seen.tally.level[:, -1] > self.whole.ceiling).any(axis=0))
        return np.flatnonzero(np.any(flags, axis=0)).tolist()
