"""What is known of a model's communities: which can stand, and who can invade each of them.

A community *stands* if its species can live together once all others are left out. Its *boundary*
is made of the smaller communities in it, and a *trap* is a part of the boundary that may draw paths
in. With no trap, the community stands by coexistence theory. With one, as under an Allee effect, it
stands only if paths are seen to keep it, and then perhaps only until noise pushes it into the trap.

This file holds the record, and reads from it where paths can end. `assembly_search` fills it in.
"""

import enum
from dataclasses import dataclass, field

import numpy as np

from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.step_choice import StepChoice
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm
from .coexistence import NOBODY, Community, Interval, RateBounds, Trap, boundary_traps
from .community_model import CommunityModel, members_of
from .ensemble import Ensemble, run_ensemble
from .estimate import Estimate
from .measured_rate import MeasuredRate


class Durability(enum.Enum):
    """How long a community stands, if there is a trap on its boundary."""

    PERMANENT = enum.auto()
    """No noise can take it to the trap."""
    TRANSIENT = enum.auto()
    """Noise must in the end push it into the trap."""
    UNKNOWN = enum.auto()


def _fade_in_turn(tied: Community, depends: np.ndarray, cannot_invade: Community) -> bool:
    """Tell whether rare species all fade, although the growth of some depends on their ratios.

    One that cannot invade, and whose growth depends on no ratio, fades whatever the others do. One
    that depends only on such species may follow them down more slowly than its own rate says. But
    if it cannot invade without them, it cannot stay far above them, and so it fades too.

    Args:
        tied: The species.
        depends: Entry (i, j) says that the growth of i depends on its ratio to j.
        cannot_invade: The species whose invasion rates are surely negative.
    """
    remaining = tied
    while remaining:
        independent = members_of(np.count_nonzero(depends[:, sorted(remaining)], axis=1) == 0)
        fading = remaining & independent & cannot_invade
        if not fading:
            return False
        remaining -= fading
    return True


@dataclass
class Assembly:
    """The communities of one model at one set of parameters. It starts empty.

    Attributes:
        model: The species, and what the equations say of them.
        rates: For each community that stands, the invasion rate of each absent species. None marks
            a rate that is infinite because the residents grow without bound.
        bounds: For each such community, a range that holds each of those rates.
        unbounded: For each such community, its species that grow without bound there.
        durability: For each community that stands in spite of a trap, how long it does.
        joint_bounds: For (residents, rare species that are tied by their ratio), a range that holds
            the growth rate of those rare species' total.
        unsure: The communities that may stand, but were not seen to.
        ensembles: The longest run so far of each community that has been simulated from u0.
    """

    model: CommunityModel
    rates: dict[Community, dict[int, MeasuredRate | None]] = field(default_factory=dict)
    bounds: dict[Community, RateBounds] = field(default_factory=dict)
    unbounded: dict[Community, Community] = field(default_factory=dict)
    durability: dict[Community, Durability] = field(default_factory=dict)
    joint_bounds: dict[tuple[Community, Community], Interval] = field(default_factory=dict)
    unsure: set[Community] = field(default_factory=set)
    ensembles: dict[Community, Ensemble] = field(default_factory=dict)

    def is_transient(self, community: Community) -> bool:
        """Tell whether the community stands only until noise pushes it into a trap."""
        return self.durability.get(community) is Durability.TRANSIENT

    def tied_by_ratio(self, residents: Community, scope: Community) -> Community:
        """Return the species of `scope` whose invasion rates prove nothing against these residents.

        Their growth depends on their ratio while they are all rare, as under the response
        x / (x + y). So what counts is whether they can grow together.
        """
        # A species that noise takes to exactly 0, and that stays there, has no ratio to the others.
        cannot_invade = members_of(self.bounds[residents].high < 0)
        scope_with_ratios = scope - (self.model.emptied_by_noise & cannot_invade)
        in_scope = np.isin(sorted(self.model.everyone), sorted(scope_with_ratios))
        depends = self.model.ratio_dependence(residents) & np.outer(in_scope, in_scope)

        # If a species with a proper rate can invade, the residents do not last in any case.
        has_proper_rate = in_scope & ~depends.any(axis=1)
        if np.any(has_proper_rate & (self.bounds[residents].low > 0)):
            return NOBODY
        tied = members_of(depends.any(axis=0) | depends.any(axis=1))
        if _fade_in_turn(tied, depends, cannot_invade):
            return NOBODY
        # A species that the others take to exactly 0 has no ratio to them.
        if tied & self.model.emptied_by_losses(scope):
            return NOBODY
        return tied

    def decisive_bounds(self, scope: Community) -> dict[Community, RateBounds]:
        """Return the rates that decide the fate of these species, against each lasting community.

        They are the invasion rates, except in the two cases where rates per head have no limit at
        0.
        """
        bounds = {}
        for community, rates in self.bounds.items():
            if not community <= scope or self.is_transient(community):
                continue
            # Species that are tied by their ratio all get the growth rate of their total.
            tied = self.tied_by_ratio(community, scope)
            joint = self.joint_bounds.get((community, tied))
            bounds[community] = rates if joint is None else rates.replaced(tied, joint)

        # A species at exactly 0 cannot return, however well it would do where the others then end.
        never = Interval(-np.inf, -np.inf)
        for species in self.model.emptied_by_losses(scope):
            for end in self.ends(scope - {species}):
                for community in end.communities:
                    bounds[community] = bounds[community].replaced(frozenset([species]), never)
        return bounds

    def traps(self, scope: Community) -> list[Trap]:
        """Return the places on the boundary of this set of species that can trap paths."""
        return boundary_traps(self.decisive_bounds(scope), scope)

    def ends(self, scope: Community) -> list[Trap]:
        """Return where paths that start with these species can end: in a trap, or all together."""
        ends = self.traps(scope)
        if scope in self.rates and not self.is_transient(scope):
            ends.append(Trap((scope,), attracts=True))
        return ends

    def estimate(self, residents: Community, species: int) -> Estimate:
        """Return a species' invasion rate against these residents, as the user gets it."""
        names = self.model.groups.names[species]
        group = names if len(names) > 1 else ()
        rate = self.rates[residents][species]
        if rate is not None and not np.isinf(rate.value):
            return rate.estimate(group=group)

        # The rate is infinite, and its bounds agree if its sign is known.
        low, high = self.bounds[residents].of(species)
        value = low if low == high else np.nan
        return Estimate(
            value=np.asarray(value),  # type: ignore[arg-type]
            se=np.asarray(0.0),  # type: ignore[arg-type]
            failed=np.asarray(0),  # type: ignore[arg-type]
            group=group,
        )

    def follow(
        self,
        community: Community,
        horizon_multiple: float = 1,
        paths: int = PATHS_PER_GROUP,
        first_path: int = FIRST_PILOT_PATH,
    ) -> AdaptiveAlgorithm[Ensemble]:
        """Simulate a community from u0, unless that has been done for at least as long.

        Args:
            community: The species that are there at the start.
            horizon_multiple: The run's duration over that of the study's first run.
            paths: How many paths to run, if this is the community's first run.
            first_path: The number of the first of them. Later runs have the same paths again.
        """
        ensemble = self.ensembles.get(community)
        if ensemble is None:
            case = self.model.case_with_totals(community)
            step_choice = StepChoice(self.model.goal, case)
            ensemble = yield from run_ensemble(
                case, step_choice, horizon_multiple, paths, first_path
            )
        elif ensemble.horizon_multiple < horizon_multiple:
            ensemble = yield from run_ensemble(
                ensemble.case,
                ensemble.step_choice,
                horizon_multiple,
                paths=len(ensemble.summary.status),
                first_path=ensemble.first_path,
            )
        self.ensembles[community] = ensemble
        return ensemble
