"""The one judge of each species' long-run fate, which every study of persistence asks.

Each species is judged among those that can affect it, in three steps.

1. Does it grow without bound? Invasion rates say nothing of that, so paths from the start decide.
2. The invasion graph says where paths can end. If the species fares alike at all those ends, that
   is its fate, however far a run has got. Otherwise the paths show which ends are reached.
3. A finding that it persists is held against the paths. They must not be losing it, and where the
   theory's hypothesis of bounded populations fails, they must be seen to settle.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._estimators.influence import influence
from .._estimators.step_choice import USUAL_HORIZON_MULTIPLE
from .._execution.adaptive import AdaptiveAlgorithm
from .._model.negative_densities import negative_terms
from .._solver.outcome import Status
from . import evidence
from .assembly import MOST_SPECIES, Assembly, Hold, members_of
from .coexistence import Community, Trap
from .ensemble import Ensemble
from .estimate import Estimate
from .fates import (
    CYCLES_TO_EXTINCTION,
    DEPENDS_ON_CHANCE,
    DIES_OUT,
    PERSISTS,
    UNBOUNDED,
    UNDECIDED,
    Fate,
)

# A fraction of the paths that is too small to change a fate: of failures, or of stragglers.
_FEW = 0.01
# The fraction of paths that must be losing a species to overrule its invasion rates. It is above
# that of the paths which happen to be in one long dip at the end of a run.
_CONTRADICTION = 0.02
# So many paths must escape after they have held a level, to show that noise sets them all free.
_LATE_ESCAPES = 2
# Paths whose swings widen need ever shorter steps, so they get only this stretch to settle.
_LONGEST_WAIT = 16
# The e-folds above the ceiling at which a running total is checked for anything that could stop it.
_FAR_ABOVE = (0.0, 50.0, 100.0)


class Judgement(NamedTuple):
    """Each species' fate, and whether other starts with the same species can end otherwise."""

    fates: list[Fate]
    has_several_ends: bool


def _undecided(reason: str, needs_longer_run: bool = False) -> Fate:
    return Fate(UNDECIDED, reason, needs_longer_run=needs_longer_run)


def ends_reached(
    assembly: Assembly, ends: Sequence[Trap], ensemble: Ensemble, scope: Community
) -> np.ndarray:
    """For each path the place of its end among `ends`, or -1 if it is still on its way."""
    if len(ends) == 1 and assembly.exhaustive:
        return np.zeros(ensemble.paths, int)
    reached = np.full(ensemble.paths, -1)
    # A species that is low now may be back in its season.
    if not ensemble.spans_slow_times:
        return reached

    # A path that fits several ends belongs to the smallest, so that one is assigned last.
    order = sorted(range(len(ends)), key=lambda k: (-len(ends[k].species), not ends[k].is_cycle))
    for place in order:
        end = ends[place]
        members = sorted(end.species)
        fits = ~ensemble.is_present[:, sorted(scope - end.species)].any(axis=1)
        if end.is_cycle:
            fits &= (ensemble.levels < ensemble.floor)[..., members].any(axis=(1, 2))
        elif any(other is not end and other.species <= end.species for other in ends):
            fits &= ensemble.keeps(members)
        reached[fits] = place
    return reached


@dataclass(frozen=True)
class _Hearing:
    """The case of one species, on one run of the paths from the start.

    Attributes:
        assembly: the communities and their invasion rates.
        ensemble: the paths.
        species: the place of the species.
        scope: the species that are present and can affect it, with itself.
    """

    assembly: Assembly
    ensemble: Ensemble
    species: int
    scope: Community

    @cached_property
    def ends(self) -> list[Trap]:
        return self.assembly.ends(self.scope)

    @cached_property
    def bounds(self) -> dict[Community, np.ndarray]:
        return self.assembly.bounds_within(self.scope)

    @cached_property
    def is_limited(self) -> bool:
        """Whether the rates would bring it down from far above its scale."""
        return self.assembly.hypotheses.is_limited(self.ensemble.final_logs(), self.species)

    def fate(self) -> Fate:
        if self.species in self.assembly.unfed_additive:
            return _undecided(
                "its noise is additive and nothing feeds it, so it has no invasion rate, and can "
                "pass 0."
            )
        if np.isnan(self.ensemble.levels[..., self.species]).any():
            return _undecided("it goes below 0, where persistence has no meaning.")
        if growth := self._exponential_growth() or self._escape():
            return growth

        fate = self._fate_at_the_ends()
        could_grow_on = fate.outcome == PERSISTS or fate.is_doomed
        if could_grow_on and not self.is_limited and self.ensemble.is_rising(self.species):
            return self._accumulation() or _undecided(
                f"it was still growing at t = {self.ensemble.duration:g}, and nothing is seen to "
                "limit it. Raise t1.",
                needs_longer_run=True,
            )
        if fate.outcome == PERSISTS:
            return self._objection() or fate
        return fate

    # Step 1: growth without bound.

    def _exponential_growth(self) -> Fate | None:
        """A species whose rates read no density grows at its invasion rate for ever."""
        assembly = self.assembly
        structure = assembly.run.structure
        states = assembly.goal.groups.mask([self.species])
        empty = frozenset[int]()
        if influence(structure)[states].any() or empty not in assembly.bounds:
            return None
        if not 0 < assembly.bounds[empty][0, self.species] < np.inf:
            return None
        rate = evidence.rate_in_words(evidence.invasion_estimate(assembly, empty, self.species))
        return Fate(
            UNBOUNDED, f"nothing limits it, and at any density it grows at the rate {rate}."
        )

    def _escape(self) -> Fate | None:
        """The fate of a species that goes on growing once it is far above its scale."""
        ensemble = self.ensemble
        escaped = ensemble.has_escaped[:, self.species]
        if not escaped.any() or ensemble.slope_above_ceiling(self.species).sign <= 0:
            return None
        if not ensemble.spans_slow_times:
            return _undecided(
                "it grows, but the run spans too few of the model's slowest changes. Raise t1.",
                needs_longer_run=True,
            )

        seen = (
            f"by t = {ensemble.duration:g}, {escaped.sum()} of {ensemble.paths} paths were a "
            "billion times above its scale, and there it keeps growing."
        )
        if escaped.mean() > 1 - _FEW:
            return Fate(UNBOUNDED, seen)

        can_be_lost = any(self._outcome_at(end) != PERSISTS for end in self.ends)
        lost = ~ensemble.is_present[:, self.species]
        if can_be_lost and lost.any():
            if any(self._outcome_at(end) == UNDECIDED for end in self.ends):
                return _undecided(f"{seen} Whether it recovers from low numbers is not known.")
            return Fate(DEPENDS_ON_CHANCE, f"{seen} Another {lost.sum()} had lost it.")

        steady = ensemble.is_steady(self.species)
        escaped_late = escaped & ensemble.was_steady(self.species)
        if steady.mean() <= _FEW or escaped_late.sum() >= _LATE_ESCAPES:
            return Fate(UNBOUNDED, f"{seen} The others are not lost, and follow in time.")
        return Fate(
            DEPENDS_ON_CHANCE,
            f"{seen} Another {steady.sum()} had held a steady level so far.",
            needs_longer_run=ensemble.is_rising(self.species),
        )

    def _accumulation(self) -> Fate | None:
        """A running total, which is fed and never falls, grows too slowly to be seen to escape."""
        assembly = self.assembly
        run = assembly.run
        states = assembly.goal.groups.mask([self.species])
        feeders = self.scope - {self.species}
        is_disturbed = run.structure.any_per_state(
            x.disturbs for _, x in run.structure.profiles(run.values)
        )
        feeds_back = any(self.species in assembly.influences(frozenset([i])) for i in feeders)
        if is_disturbed[states].any() or (feeds_back and assembly.exhaustive):
            return None

        # Only those who are there at every end go on feeding it.
        lasting = self.scope.intersection(*(x for end in self.ends for x in end.communities))
        logs = np.where(assembly.goal.groups.mask(lasting), self.ensemble.final_logs(), -np.inf)
        hypotheses = assembly.hypotheses
        present = np.median(self.ensemble.levels[:, -1, self.species])
        ceiling = hypotheses.ceiling(self.species)
        totals = np.append(np.linspace(present, ceiling, 64), ceiling + np.array(_FAR_ABOVE))
        rows = np.vstack([hypotheses.moved(logs, self.species, total) for total in totals])
        rates = hypotheses.per_head(rows)[..., self.species].reshape(-1, len(totals), len(logs))
        if np.all(rates >= 0) and np.all(rates.max(axis=(0, 2)) > 0):
            return Fate(UNBOUNDED, "it never falls, and goes on growing however large it is.")
        return None

    # Step 2: the ends of the invasion graph.

    def _outcome_at(self, end: Trap) -> str:
        """The outcome for the species on the paths that reach this end."""
        is_member = self.species in end.species
        if end.is_cycle:
            if not end.attracts:
                return UNDECIDED
            return CYCLES_TO_EXTINCTION if is_member else DIES_OUT
        if not is_member:
            return DIES_OUT if self.bounds[end.species][1, self.species] < 0 else UNDECIDED
        if self.assembly.holds.get(end.species) is Hold.UNKNOWN:
            survives_a_fall = all(
                self.species in x.species for x in self.assembly.ends(end.species)
            )
            return PERSISTS if survives_a_fall else UNDECIDED
        return PERSISTS

    def _fate_on_a_cycle(self, cycle: Trap) -> Fate:
        outcome = self._outcome_at(cycle)
        words = evidence.cycle_in_words(self.assembly, cycle)
        reasons = {
            UNDECIDED: f"the invasion rates do not tell whether {words} attracts or repels.",
            DIES_OUT: f"it cannot invade anywhere on {words}, which attracts.",
            CYCLES_TO_EXTINCTION: (
                f"{words} attracts: they take turns at ever deeper lows, until one is lost."
            ),
        }
        return Fate(outcome, reasons[outcome])

    def _fate_as_a_member(self, community: Community) -> Fate:
        assembly = self.assembly
        ensemble = self.ensemble
        if self._outcome_at(Trap((community,), attracts=True)) == UNDECIDED:
            return _undecided(
                f"paths from this start still held it at t = {ensemble.duration:g}, but it cannot "
                "recover from a deep fall, and whether one must come in the end is not known."
            )
        if not assembly.exhaustive:
            return self._fate_in_a_large_community(community)
        if any(self.species not in trap.species for trap in assembly.traps(community)):
            return Fate(
                PERSISTS,
                "it holds from this start. It could not recover from a deep fall, but there is no "
                "noise that can cause one.",
            )
        others = community - {self.species}
        company = f", and lives on with {evidence.listed(assembly, others)}" if others else ""
        return Fate(PERSISTS, f"it recovers whenever it is rare{company}.", recovers=True)

    def _fate_in_a_large_community(self, community: Community) -> Fate:
        """Without the whole graph, only paths show that it lasts, and they miss a distant loss."""
        assembly = self.assembly
        held = f"paths from this start held it up to t = {self.ensemble.duration:g}"
        if not self.ensemble.step_choice.is_noisy:
            return Fate(PERSISTS, f"{held}.")

        logs = assembly.hypotheses.typical(community)
        sign_at_zero = assembly.hypotheses.sign_at_zero
        fragile = {i for i in community & assembly.fragile if sign_at_zero(logs, i, True) < 0}
        if self.species in fragile:
            return Fate(DIES_OUT, evidence.NOISE_EMPTIES_IT, is_doomed=True)

        at_an_edge = fragile | assembly.emptied(community) | assembly.with_allee_threshold
        at_risk = at_an_edge & community & assembly.influences(frozenset([self.species]))
        if at_risk:
            return _undecided(
                f"{held}, but {evidence.listed(assembly, at_risk)} may not recover from a deep "
                f"fall, and with over {MOST_SPECIES} species what follows is not examined."
            )
        return Fate(PERSISTS, f"{held}.")

    def _is_behind_an_edge(self) -> bool:
        """Whether it dies out only because noise takes it too low to recover."""
        assembly = self.assembly
        if not self.ensemble.step_choice.is_noisy:
            return False
        if self.species in assembly.fragile:
            return True
        holds = assembly.holds.items()
        if any(x is Hold.FOR_A_TIME and self.species in held <= self.scope for held, x in holds):
            return True
        # Noise may be so loud that no path holds it for long, although it can grow on its own.
        return self.species in assembly.with_allee_threshold

    def _fate_at(self, end: Trap) -> Fate:
        """The species' fate on the paths that reach this end, with the reason."""
        if end.is_cycle:
            return self._fate_on_a_cycle(end)
        if self.species in end.species:
            return self._fate_as_a_member(end.species)

        arguments = (self.assembly, end.species, self.species, self.scope)
        if self._outcome_at(end) == UNDECIDED:
            return _undecided(evidence.why_unsure(*arguments))
        reason = evidence.why_it_cannot_invade(*arguments)
        return Fate(DIES_OUT, reason, is_doomed=self._is_behind_an_edge())

    def _fate_at_the_ends(self) -> Fate:
        """Judge the species from the possible ends, and from those that paths reach."""
        ends = self.ends
        if not ends:
            return _undecided("no community was found in which paths from this start can end.")
        reached = ends_reached(self.assembly, ends, self.ensemble, self.scope)
        counts = np.bincount(reached[reached >= 0], minlength=len(ends))
        commonest_first = [ends[k] for k in np.argsort(-counts, kind="stable")]
        visited = commonest_first[: np.count_nonzero(counts)]

        fares_alike = len({self._outcome_at(end) for end in ends}) == 1
        if fares_alike and self.assembly.exhaustive:
            return self._fate_at(commonest_first[0])

        outcomes = [self._outcome_at(end) for end in visited]
        if len(set(outcomes) - {UNDECIDED}) > 1:
            return Fate(DEPENDS_ON_CHANCE, evidence.chances_in_words(self.assembly, ends, reached))

        on_their_way = np.mean(reached < 0)
        if UNDECIDED in outcomes:
            fate = self._fate_at(visited[outcomes.index(UNDECIDED)])
            return fate._replace(needs_longer_run=bool(on_their_way > _FEW))
        if on_their_way > _FEW:
            return _undecided(
                f"{on_their_way:.0%} of the paths were still on their way at t = "
                f"{self.ensemble.duration:g}, and they can end in different ways. Raise t1.",
                needs_longer_run=True,
            )
        fate = self._fate_at(visited[0])
        if fares_alike:
            return fate
        reason = f"{fate.evidence} Other starts can end otherwise."
        return Fate(fate.outcome, reason)

    # Step 3: the paths from the interior.

    def _residents_need(self) -> float:
        """The longest time that any residents took to settle, against which its rate was measured.

        Until then it may well be falling, although it is going to return.
        """
        longest = 0.0
        for residents, readings in self.assembly.readings.items():
            reading = readings.get(self.species)
            if reading is not None and residents <= self.scope:
                times = reading.settled.times
                longest = max(longest, times.h * times.steps)
        return longest

    def _objection(self) -> Fate | None:
        """Why the species cannot be said to persist after all; None if it can."""
        assembly = self.assembly
        ensemble = self.ensemble
        fading = ensemble.fading_fraction(self.species)
        can_tell = ensemble.next_stretch() or ensemble.duration >= self._residents_need()
        if fading > _CONTRADICTION and can_tell:
            return _undecided(
                f"the invasion rates say that it persists, but {fading:.0%} of the paths from this "
                f"start were losing it at t = {ensemble.duration:g}. Raise t1.",
                needs_longer_run=True,
            )

        for community, growing in assembly.unbounded.items():
            if community < self.scope and growing and not ensemble.has_settled(self.species):
                return _undecided(
                    f"without {evidence.listed(assembly, self.scope - community)}, "
                    f"{evidence.listed(assembly, growing)} grows without bound, so invasion rates "
                    "do not prove persistence. Paths had not settled by t = "
                    f"{ensemble.duration:g}, and there may be no long-run distribution.",
                    needs_longer_run=ensemble.next_stretch(_LONGEST_WAIT) is not None,
                )

        escaped = ensemble.has_escaped[:, self.species].mean()
        if escaped > _FEW and not self.is_limited and not ensemble.has_settled(self.species):
            return _undecided(
                f"{escaped:.0%} of the paths were a billion times above its scale at t = "
                f"{ensemble.duration:g}, and it is not known whether they return. Raise t1.",
                needs_longer_run=True,
            )
        return None


def _why_paths_failed(assembly: Assembly, ensemble: Ensemble) -> str:
    terms = negative_terms(assembly.run.structure)
    if terms and np.any(ensemble.seen.status == Status.NEGATIVE):
        return f"some paths went below 0, where persistence has no meaning. {terms}"
    return "some paths failed. Take a smaller dt."


def _scope_of(assembly: Assembly, species: int, present: Community) -> Community:
    """The species among which one is judged. Only an exhaustive graph has the parts of a model."""
    if not assembly.exhaustive:
        return present
    return present & assembly.influences(frozenset([species]))


def judge(assembly: Assembly, start: Community, paths: int) -> AdaptiveAlgorithm[Judgement]:
    """Find each species' fate.

    Args:
        assembly: not yet built. Its own start has every species.
        start: the species that are present in u0.
        paths: how many to run from u0.
    """
    ensemble = yield from assembly.follow(start, paths=paths, first=0)
    yield from assembly.build()
    present = start | members_of(ensemble.was_ever_present)

    absent = Fate(DIES_OUT, "it is absent from u0, and nothing brings it in.")
    fates = dict.fromkeys(sorted(assembly.everyone), absent)
    open_cases = present
    horizon_multiple: float | None = 1
    while open_cases and horizon_multiple:
        ensemble = yield from assembly.follow(start, horizon_multiple)
        if ensemble.failed_fraction > _FEW:
            fates |= dict.fromkeys(open_cases, _undecided(_why_paths_failed(assembly, ensemble)))
            break
        for species in open_cases:
            scope = _scope_of(assembly, species, present)
            fates[species] = _Hearing(assembly, ensemble, species, scope).fate()
        open_cases = frozenset(i for i in open_cases if fates[i].needs_longer_run)
        horizon_multiple = ensemble.next_stretch(USUAL_HORIZON_MULTIPLE)
    return Judgement(list(fates.values()), len(assembly.ends(present)) > 1)


def own_rate(assembly: Assembly, species: int) -> AdaptiveAlgorithm[Estimate | None]:
    """A species' rate against the community in which the others end; None if there are several."""
    others = _scope_of(assembly, species, assembly.everyone) - {species}
    ends = assembly.ends(others)
    if len(ends) > 1:
        ensemble = yield from assembly.follow(others)
        if not ensemble.spans_slow_times and (horizon_multiple := ensemble.next_stretch()):
            ensemble = yield from assembly.follow(others, horizon_multiple)
        reached = ends_reached(assembly, ends, ensemble, others)
        ends = [ends[k] for k in np.unique(reached[reached >= 0])]
    if len(ends) != 1 or ends[0].is_cycle:
        return None
    return evidence.invasion_estimate(assembly, ends[0].species, species)
