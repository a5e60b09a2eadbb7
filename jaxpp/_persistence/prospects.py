"""The places where paths can end, seen from one species: how it fares at each, and who gets there.

An *end* is a community that lasts and that nothing invades, or a cycle of invasions that may
attract.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .assembly import Assembly, Durability
from .coexistence import Community, RateBounds, Trap
from .community_model import CommunityModel
from .ensemble import Ensemble
from .fates import CYCLES_TO_EXTINCTION, DIES_OUT, PERSISTS, UNDECIDED, FateOutcome

NEGLIGIBLE_FRACTION = 0.01
"""So small a fraction of the paths does not change a fate, if they fail or lag behind the rest."""

_NO_END = -1


def _fits(end: Trap, ends: Sequence[Trap], ensemble: Ensemble, scope: Community) -> np.ndarray:
    """For each path, tell whether it may have reached this one of the ends."""
    members = sorted(end.species)
    others = sorted(scope - end.species)
    has_no_others: np.ndarray = np.logical_not(ensemble.is_present[:, others].any(axis=1))
    if end.is_cycle:
        # Near a cycle, the species take turns at being very rare.
        dips = (ensemble.mean_logs < ensemble.floor)[..., members].any(axis=(1, 2))
        return has_no_others & dips
    if any(other is not end and other.species <= end.species for other in ends):
        # A path that is only passing through, on its way to that other end, does not count.
        return has_no_others & ensemble.keeps(members)
    return has_no_others


def ends_reached(
    model: CommunityModel, ends: Sequence[Trap], ensemble: Ensemble, scope: Community
) -> list[tuple[Trap, int]]:
    """Return each end that paths have reached, with their number, the commonest first.

    The paths that are still on their way are not counted. Only the species of `scope` matter.
    """
    end_of_path = np.full(ensemble.paths, _NO_END)
    if len(ends) == 1 and model.is_exhaustive:
        end_of_path[:] = 0
    elif ensemble.spans_slow_times:  # or else a species that is low may be back in its season
        # A path that fits several ends belongs to the smallest, and to a community rather than to a
        # cycle of the same species. So we assign those last.
        def precedence(index: int) -> tuple[int, bool]:
            return -len(ends[index].species), not ends[index].is_cycle

        for index in sorted(range(len(ends)), key=precedence):
            end_of_path[_fits(ends[index], ends, ensemble, scope)] = index

    counts = np.bincount(end_of_path[end_of_path != _NO_END], minlength=len(ends)).tolist()
    visits = [(end, count) for end, count in zip(ends, counts, strict=True) if count]
    return sorted(visits, key=lambda visit: -visit[1])


@dataclass(frozen=True)
class Prospects:
    """All that is known of one species' future.

    Attributes:
        assembly: The communities, and the invasion rates against them.
        ensemble: The paths from the user's start.
        species: The index of the species.
        scope: The species that are present and can affect it, with itself.
    """

    assembly: Assembly
    ensemble: Ensemble
    species: int
    scope: Community

    @property
    def model(self) -> CommunityModel:
        return self.assembly.model

    @cached_property
    def ends(self) -> list[Trap]:
        """The places where paths with the species of the scope can end."""
        return self.assembly.ends(self.scope)

    @cached_property
    def _bounds(self) -> dict[Community, RateBounds]:
        return self.assembly.decisive_bounds(self.scope)

    @cached_property
    def is_limited(self) -> bool:
        """Whether its rates would bring it down from far above its typical density."""
        return self.model.hypotheses.is_limited(self.ensemble.final_logs(), self.species)

    def outcome_at(self, end: Trap) -> FateOutcome:
        """Return what becomes of the species on the paths that reach this end."""
        is_member = self.species in end.species
        if end.is_cycle:
            if not end.attracts:
                return UNDECIDED
            return CYCLES_TO_EXTINCTION if is_member else DIES_OUT
        if not is_member:
            cannot_invade = self._bounds[end.species].high[self.species] < 0
            return DIES_OUT if cannot_invade else UNDECIDED
        if self.assembly.durability.get(end.species) is Durability.UNKNOWN:
            # The community may collapse. That does no harm if the species is in all that can
            # remain.
            remains = self.assembly.ends(end.species)
            if not all(self.species in remnant.species for remnant in remains):
                return UNDECIDED
        return PERSISTS
