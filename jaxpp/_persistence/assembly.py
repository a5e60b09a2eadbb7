"""Find the communities that can stand, from the empty one up, and every rate against each.

A community whose boundary repels stands by coexistence theory. One whose boundary can trap it, as
under an Allee effect, stands only if paths are seen to keep it, and lasts only if noise cannot push
it into that trap.
"""

import enum
import itertools
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._estimators.cases import Case
from .._estimators.diagnostics import trend
from .._estimators.goal import Goal
from .._estimators.groups import Groups
from .._estimators.influence import upstream
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.starts import can_hold_totals, with_conserved_totals
from .._estimators.step_choice import StepChoice
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, run_together
from .._execution.run import Run
from .._terms.general import GeneralTerms
from .adaptive_rate import Reading, measure
from .coexistence import Community, Trap, traps
from .ensemble import Ensemble
from .hypotheses import Hypotheses
from .joint_invasion import joint_rate
from .noise_reach import Reach, noise_reach

MOST_SPECIES = 8
"""Up to this many species, every set of them is examined."""
# With more species, only so many of the communities that paths reach are examined. The paths run
# until this fraction of them has arrived, or up to that stretch.
_MOST_REACHED = 16
_ARRIVED = 0.9
_LONGEST_SEARCH = 16
# A community holds if this fraction of the paths that still have it show no sign of losing it.
_HOLDING = 0.8
# A species that fades slowly passes for one that holds, until it has had time to fall this many
# e-folds at the rate with which it fails to invade.
_TIME_TO_FADE = 20.0
# Where the boundary has a cycle, that rate is taken as this fraction of the model's fastest one.
_FADING_ON_A_CYCLE = 0.01
# So many paths must lose a community after they have held it, to show that noise ends it.
_LATE_LOSSES = 2


class Hold(enum.Enum):
    """How a community holds, where its boundary can trap it."""

    FOR_GOOD = enum.auto()
    FOR_A_TIME = enum.auto()
    """Noise must in the end push it into the trap."""
    UNKNOWN = enum.auto()


def members_of(mask: np.ndarray) -> Community:
    """The set of the species whose entries in the mask are True."""
    return frozenset(np.flatnonzero(mask).tolist())


def started(run: Run, groups: Groups) -> Community:
    """The species that are present at the start."""
    return members_of(groups.any(np.array(run.u0) > 0))


def typical_starts(run: Run, groups: Groups, whole: Case) -> dict[str, np.float64]:
    """Changes to the run that give each species which u0 lacks a typical density."""
    lacking = np.flatnonzero(~groups.mask(started(run, groups)))
    return {f"u0_{run.structure.states[i]}": np.exp(whole.scale[i]) for i in lacking}


@dataclass
class Assembly:
    """Builds up the communities of one model, from the empty one to that of all species.

    Species are the places of `Groups`.

    Attributes:
        goal: what may be spent, and how sure a sign has to be.
        whole: the case in which every species is resident.
        readings: for each community that stands, the invasion rate of each absent species. It is
            None where the rate is infinite because the residents grow without bound.
        bounds: for each such community, (2, species): an interval for each of those rates.
        joint_bounds: for residents, and species whose rates depend on their ratio while they are
            all rare, an interval for the growth rate of those species' total.
        holds: how each community holds that stands although its boundary can trap it.
        unbounded: for each community that stands, its species that grow without bound there.
        unsure: the communities that may stand, but were not seen to.
        ensembles: the longest run so far of each community that was followed.
    """

    goal: Goal
    whole: Case
    readings: dict[Community, dict[int, Reading | None]] = field(default_factory=dict)
    bounds: dict[Community, np.ndarray] = field(default_factory=dict)
    joint_bounds: dict[tuple[Community, Community], tuple[float, float]] = field(
        default_factory=dict
    )
    holds: dict[Community, Hold] = field(default_factory=dict)
    unbounded: dict[Community, Community] = field(default_factory=dict)
    unsure: set[Community] = field(default_factory=set)
    ensembles: dict[Community, Ensemble] = field(default_factory=dict)
    _ratio_dependence: dict[Community, np.ndarray] = field(default_factory=dict)

    # What is known before any path is run.

    @property
    def everyone(self) -> Community:
        return frozenset(range(len(self.goal.groups)))

    @property
    def exhaustive(self) -> bool:
        return len(self.everyone) <= MOST_SPECIES

    @cached_property
    def run(self) -> Run:
        """The run at this assembly's parameters."""
        return self.goal.run.with_changes(self.whole.changes)

    @cached_property
    def hypotheses(self) -> Hypotheses:
        goal = self.goal
        period = StepChoice(goal, self.whole).timescales.period or goal.times.h * goal.times.steps
        return Hypotheses(self.run, goal.groups, self.whole, goal.fastest_rate, period)

    @cached_property
    def _additive(self) -> np.ndarray:
        """For each state, whether its noise goes on when all densities are 0."""
        structure = self.run.structure
        return structure.any_per_state([structure.forcing(GeneralTerms).additive()])

    @cached_property
    def unfed_additive(self) -> Community:
        """The species with such noise and with no inflow, of which "persists" cannot be said."""
        groups = self.goal.groups
        is_fed = groups.any(np.array(self.run.structure.rates.has_inflow))
        return members_of(groups.any(self._additive) & ~is_fed)

    @cached_property
    def fragile(self) -> Community:
        """The species that have a state which noise can take to exactly 0."""
        structure = self.run.structure
        empties = structure.any_per_state(
            profile.empties for _, profile in structure.profiles(self.run.values)
        )
        return members_of(self.goal.groups.any(empties))

    @cached_property
    def with_allee_threshold(self) -> Community:
        """The species that on their own decline when they are rare, but grow when they are not."""
        return frozenset(filter(self.hypotheses.has_allee_threshold, self.everyone))

    @cached_property
    def _in_a_total(self) -> Community:
        """The species that share a total which the equations conserve."""
        weights = with_conserved_totals(self.goal.run, self.whole).totals[0]
        return members_of(self.goal.groups.any(weights.any(axis=0)))

    def influences(self, species: Community) -> Community:
        """These species, and all that can affect them.

        A conserved total cannot be left out of a community, so those who share one are included.
        """
        groups = self.goal.groups
        included = species | self._in_a_total
        while True:
            wider = members_of(groups.any(upstream(self.run.structure, groups.mask(included))))
            if wider == included:
                return included
            included = wider

    def case(self, community: Community, invaders: Community = frozenset()) -> Case:
        """The case with these residents, in which those species are held rare."""
        held = self.goal.groups.mask(invaders)
        # A state with additive noise is never absent, and from 0 it would be taken below.
        kept = self.goal.groups.mask(community) | (self._additive & ~held)
        return self.whole._replace(is_resident=kept, is_invader=held)

    def _is_possible(self, community: Community) -> bool:
        """Whether it can hold the conserved totals: a closed population cannot lose all states."""
        return can_hold_totals(
            self.goal.run, with_conserved_totals(self.goal.run, self.case(community))
        )

    # Where paths can end.

    def tied_by_ratio(self, residents: Community, scope: Community) -> Community:
        """The species of the scope whose invasion rates prove nothing against these residents.

        They are those whose rates depend on their ratio while they are rare. If some other species
        can invade, the residents do not last whatever those do, and the set is empty.
        """
        if residents not in self._ratio_dependence:
            self._ratio_dependence[residents] = self.hypotheses.ratio_dependence(residents)
        in_scope = np.isin(sorted(self.everyone), sorted(scope))
        depends = self._ratio_dependence[residents] & np.outer(in_scope, in_scope)

        has_limit = in_scope & ~depends.any(axis=1)
        if np.any(has_limit & (self.bounds[residents][0] > 0)):
            return frozenset()
        tied = members_of(depends.any(axis=0) | depends.any(axis=1))
        # A species that the others take to exactly 0 has no ratio to them.
        return frozenset() if tied & self.emptied(scope) else tied

    def emptied(self, scope: Community) -> Community:
        """The species that reach 0 in a finite time once they are rare among all of the scope."""
        groups = self.goal.groups
        drained = (
            members_of(groups.any(np.array(self.run.structure.rates.losses_reach_zero))) & scope
        )
        logs = self.hypotheses.typical(scope)
        return frozenset(i for i in drained if self.hypotheses.is_emptied(logs, i))

    def bounds_within(self, scope: Community) -> dict[Community, np.ndarray]:
        """The rates that decide the fate of these species, against each community that lasts.

        They are the invasion rates, but for the places where rates per head have no limit.
        """
        bounds = {
            community: rates.copy()
            for community, rates in self.bounds.items()
            if community <= scope and self.holds.get(community) is not Hold.FOR_A_TIME
        }
        for community, rates in bounds.items():
            tied = self.tied_by_ratio(community, scope)
            if (community, tied) in self.joint_bounds:
                rates[:, sorted(tied)] = np.c_[list(self.joint_bounds[community, tied])]

        # A species at exactly 0 cannot return, however well it would do once the others have gone.
        for species in self.emptied(scope):
            for end in self.ends(scope - {species}):
                for community in end.communities:
                    bounds[community][:, species] = -np.inf
        return bounds

    def traps(self, scope: Community) -> list[Trap]:
        """The places on the boundary of this set of species that can trap paths."""
        return traps(self.bounds_within(scope), scope)

    def ends(self, scope: Community) -> list[Trap]:
        """Where paths that start with these species can end."""
        lasts = scope in self.readings and self.holds.get(scope) is not Hold.FOR_A_TIME
        interior = [Trap((scope,), attracts=True)] if lasts else []
        return [*self.traps(scope), *interior]

    # Simulation.

    def follow(
        self,
        community: Community,
        horizon_multiple: float = 1,
        paths: int = PATHS_PER_GROUP,
        first: int = FIRST_PILOT_PATH,
    ) -> AdaptiveAlgorithm[Ensemble]:
        """Run the community from the start, unless that was done for as long.

        A longer run has the same paths as the first one had.
        """
        earlier = self.ensembles.get(community)
        if earlier is None:
            case = with_conserved_totals(self.goal.run, self.case(community))
            ensemble = yield from Ensemble.run(
                case, StepChoice(self.goal, case), horizon_multiple, paths, first
            )
        elif earlier.horizon_multiple < horizon_multiple:
            paths = len(earlier.seen.status)
            ensemble = yield from Ensemble.run(
                earlier.case, earlier.step_choice, horizon_multiple, paths, earlier.first
            )
        else:
            ensemble = earlier
        self.ensembles[community] = ensemble
        return ensemble

    def _holders(self, ensemble: Ensemble, community: Community) -> np.ndarray:
        """For each path, whether it keeps this community, and has no other species that matters."""
        others = self.influences(community) - community if self.exhaustive else None
        outsiders = sorted(self.everyone - community if others is None else others)
        return ensemble.keeps(sorted(community)) & ~ensemble.is_present[:, outsiders].any(axis=1)

    def _seems_to_hold(self, ensemble: Ensemble, community: Community) -> bool:
        """Whether some paths keep this community, with no sign of losing it."""
        members = sorted(community)
        holders = self._holders(ensemble, community)
        survivors = ensemble.is_present[:, members].all(axis=1)
        if holders.sum() < max(2, _HOLDING * survivors.sum()):
            return False
        return not np.any(trend(ensemble.heights[holders][..., members]) < 0)

    def _hold(self, ensemble: Ensemble, community: Community, boundary: list[Trap]) -> Hold:
        """Tell whether noise must in the end push a community that holds into one of its traps."""
        attracting = [trap for trap in boundary if trap.attracts]
        holders = self._holders(ensemble, community)
        logs = np.median(ensemble.final_logs(holders), axis=0, keepdims=True)
        # For each trap, the species that have to fall. On a cycle any may be the one.
        at_risk = [community if trap.is_cycle else community - trap.species for trap in attracting]
        reach = {i: noise_reach(self.hypotheses, logs, i) for i in set[int]().union(*at_risk)}

        trapping = {place for trap in attracting for place in trap.communities}
        for falling in at_risk:
            pushed = frozenset(i for i in falling if reach[i] is Reach.YES)
            # While noise holds some down, the rest go where they would go without those.
            choices = [pushed, *(frozenset([i]) for i in pushed)] if pushed else []
            for held_down in choices:
                ends = self.ends(community - held_down)
                if ends and all(trapping.issuperset(end.communities) for end in ends):
                    return Hold.FOR_A_TIME

        for species in (i for i in reach if reach[i] is not Reach.NO):
            lost_late = ensemble.was_steady(species) & ~ensemble.is_present[:, species]
            if lost_late.sum() >= _LATE_LOSSES:
                return Hold.FOR_A_TIME
        is_safe = all(any(reach[i] is Reach.NO for i in falling) for falling in at_risk)
        return Hold.FOR_GOOD if is_safe else Hold.UNKNOWN

    def _slowest_fading(self, community: Community, boundary: list[Trap]) -> float:
        """The least rate at which paths near one of the traps are sure to be drawn in."""
        bounds = self.bounds_within(community)
        rates = [
            -bounds[trap.species][1, sorted(community - trap.species)].max()
            for trap in boundary
            if not trap.is_cycle
        ]
        return min(rates, default=_FADING_ON_A_CYCLE * self.goal.fastest_rate)

    def _test_by_paths(
        self, community: Community, boundary: list[Trap]
    ) -> AdaptiveAlgorithm[Hold | None]:
        """How the community holds although its boundary can trap it; None if it does not."""
        ensemble = yield from self.follow(community)
        if any(trap.is_cycle and not trap.attracts for trap in boundary):
            self.unsure.add(community)

        fading = self._slowest_fading(community, boundary)
        while fading > 0 and self._seems_to_hold(ensemble, community):
            hold = self._hold(ensemble, community, boundary)
            if hold is Hold.FOR_A_TIME and community & self.fragile:
                return None  # and no rate is measured against residents that noise is ending
            horizon_multiple = ensemble.next_stretch()
            had_time = ensemble.spans_slow_times and fading * ensemble.duration >= _TIME_TO_FADE
            # A longer run may show the losses that settle what is unknown.
            if had_time and (hold is not Hold.UNKNOWN or horizon_multiple is None):
                self.unsure.discard(community)
                return hold
            if horizon_multiple is None:
                return None if hold is Hold.FOR_A_TIME else Hold.UNKNOWN
            ensemble = yield from self.follow(community, horizon_multiple)
        return None

    def _unbounded_members(self, community: Community) -> AdaptiveAlgorithm[Community]:
        """The species of a community that are seen to grow without bound there."""
        typical = self.hypotheses.typical(community)
        unlimited = [i for i in community if not self.hypotheses.is_limited(typical, i)]
        if not unlimited:
            return frozenset()
        ensemble = yield from self.follow(community)
        return frozenset(i for i in unlimited if ensemble.slope_above_ceiling(i).sign > 0)

    def _interval(
        self, reading: Reading, residents: Community, species: int
    ) -> tuple[float, float]:
        """The range that holds a species' invasion rate."""
        interval = reading.interval(self.goal.z or 3)
        structure = self.run.structure
        general = structure.forcing(GeneralTerms)
        # Jumps at varying rates are in the mean rates, which show any arrivals among them.
        may_be_stocked = structure.declared("events") or (general.clocks and not general.varying)
        if not np.isinf(reading.value) or (may_be_stocked and reading.value > 0):
            return interval

        # The species cannot be held rare, so that its paths tell nothing. Its rates give the sign.
        logs = np.where(self.goal.groups.mask(residents), reading.settled.case.scale, -np.inf)
        sign = self.hypotheses.sign_at_zero(logs[None], species, species in self.fragile)
        return (sign * np.inf, sign * np.inf) if sign else (-np.inf, np.inf)

    def _measure(self, community: Community, whole: bool) -> AdaptiveAlgorithm[None]:
        """Measure and keep the invasion rate of each species that the community lacks.

        If `whole`, only the paths that keep every resident count.
        """
        unbounded = yield from self._unbounded_members(community)
        readings: dict[int, Reading | None] = dict.fromkeys(sorted(self.everyone - community))
        bounds = np.zeros((2, len(self.everyone)))

        to_measure = []
        for species in readings:
            infinite_rate = None
            if unbounded:
                logs = self.ensembles[community].final_logs()
                infinite_rate = self.hypotheses.rate_against_unbounded(logs, unbounded, species)
            if infinite_rate is None:
                to_measure.append(species)
            else:
                bounds[:, species] = infinite_rate

        cases = [self.case(community, frozenset([species])) for species in to_measure]
        measured = yield from run_together(measure(self.goal, case, False, whole) for case in cases)
        for species, reading in zip(to_measure, measured, strict=True):
            readings[species] = reading
            bounds[:, species] = self._interval(reading, community, species)

        self.readings[community] = readings
        self.bounds[community] = bounds
        self.unbounded[community] = unbounded

    def _measure_joint_rates(self, scope: Community) -> AdaptiveAlgorithm[None]:
        """Measure the rates that `bounds_within` needs where species are tied by their ratio."""
        for residents in [x for x in self.bounds if x < scope]:
            tied = self.tied_by_ratio(residents, scope)
            if tied and (residents, tied) not in self.joint_bounds:
                case = with_conserved_totals(self.goal.run, self.case(residents, tied))
                self.joint_bounds[residents, tied] = yield from joint_rate(self.goal, case)

    def _consider(self, community: Community) -> AdaptiveAlgorithm[None]:
        """Measure the community if it can stand. All smaller ones must have been considered."""
        if not self._is_possible(community):
            return
        yield from self._measure_joint_rates(community)
        boundary = self.traps(community)
        if boundary:
            hold = yield from self._test_by_paths(community, boundary)
            if hold is None:
                return
            self.holds[community] = hold
        yield from self._measure(community, whole=bool(boundary))

    def build(self) -> AdaptiveAlgorithm[None]:
        """Find the communities that stand, and measure the rates against them."""
        if not self.exhaustive:
            yield from self._build_from_start()
            return
        for size in range(len(self.everyone) + 1):
            subsets = map(frozenset, itertools.combinations(sorted(self.everyone), size))
            yield from run_together(map(self._consider, subsets))

    def _build_from_start(self) -> AdaptiveAlgorithm[None]:
        """Measure only the empty community, and those in which paths from u0 are seen to hold."""
        ensemble = yield from self.follow(self.everyone)
        while True:
            counts = Counter(map(members_of, ensemble.is_present))
            commonest = sorted(counts, key=lambda x: (-counts[x], sorted(x)))[:_MOST_REACHED]
            held = [x for x in commonest if x and self._seems_to_hold(ensemble, x)]
            arrived = sum(counts[x] for x in (frozenset[int](), *held))
            horizon_multiple = ensemble.next_stretch(_LONGEST_SEARCH)
            if not horizon_multiple or (
                ensemble.spans_slow_times and arrived > _ARRIVED * ensemble.paths
            ):
                break
            ensemble = yield from self.follow(self.everyone, horizon_multiple)

        communities = [x for x in (frozenset[int](), *held) if self._is_possible(x)]
        yield from run_together(self._measure(x, whole=bool(x)) for x in communities)
        yield from self._measure_joint_rates(self.everyone)
