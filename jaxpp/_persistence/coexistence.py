"""Coexistence theory: from invasion rates to the places that can trap paths. No simulation is here.

Write r_i(S) for the invasion rate of species i against the community S. It is 0 for the members of
S. The *boundary* of a set of species is made of the communities that lack at least one of them.
The species coexist if the boundary repels paths, and so we look for the parts that may not.

- The invasion graph has an edge from S to T if r_i(S) > 0 for each i that joins, and r_i(T) < 0 for
  each i that leaves. If the graph has no cycle, the species coexist exactly when each community on
  the boundary can be invaded (Hofbauer and Schreiber, 2022, "Permanence via invasion graphs",
  arXiv 2204.03773).
- On a cycle, such as that of rock, paper and scissors, each community can be invaded and yet paths
  may spiral out towards the boundary. Hofbauer's criterion says that the cycle repels if there are
  weights p_i > 0 with Σ_i p_i r_i(S) > 0 for every S on it (for stochastic models see arXiv
  2004.00535). With the opposite inequality, it attracts.

The rates are only known to within intervals, so a trap is whatever is not *known* to repel.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

Community = frozenset[int]
"""A set of species, each given by its index."""
NOBODY: Community = frozenset()

# A cycle needs at least three communities, as in rock, paper and scissors.
_SHORTEST_CYCLE = 3
# The linear program takes neither infinite rates nor strict inequalities. So an infinite rate
# counts as this multiple of the largest finite one, and a positive weight is at least the least
# weight.
_INFINITE_RATE = 1e4
_LEAST_WEIGHT = 1e-6


class Interval(NamedTuple):
    """A range that holds a rate."""

    low: float
    high: float

    @property
    def sign(self) -> int:
        """+1 or -1 if the whole range lies on that side of 0, and else 0."""
        if self.low > 0:
            return 1
        if self.high < 0:
            return -1
        return 0


ANY_RATE = Interval(-np.inf, np.inf)


class RateBounds(NamedTuple):
    """Bounds on each species' invasion rate against one community. Both are 0 for its members."""

    low: np.ndarray  # (species,)
    high: np.ndarray  # (species,)

    def of(self, species: int) -> Interval:
        """Return the range of one species' rate."""
        return Interval(self.low[species], self.high[species])

    def replaced(self, species: Community, interval: Interval) -> "RateBounds":
        """Return the bounds with this range for each of these species."""
        is_replaced = np.isin(np.arange(len(self.low)), sorted(species))
        return RateBounds(
            low=np.where(is_replaced, interval.low, self.low),
            high=np.where(is_replaced, interval.high, self.high),
        )


class Trap(NamedTuple):
    """A place where paths may end: a community that nothing is known to invade, or a cycle.

    Attributes:
        communities: The one community, or all those of the cycle.
        attracts: True if it is known to attract, and False if the rates leave that open.
    """

    communities: tuple[Community, ...]
    attracts: bool

    @property
    def species(self) -> Community:
        """The species that are in any of its communities."""
        return NOBODY.union(*self.communities)

    @property
    def is_cycle(self) -> bool:
        return len(self.communities) > 1


def invasion_edges(
    bounds: Mapping[Community, RateBounds], communities: Sequence[Community]
) -> np.ndarray:
    """Return the invasion graph, with every edge that the bounds do not rule out.

    Entry (j, k) of the result says whether community j may lead to community k.
    """
    low = np.array([bounds[community].low for community in communities])
    high = np.array([bounds[community].high for community in communities])
    is_member = np.zeros(low.shape, bool)
    for row, community in enumerate(communities):
        is_member[row, sorted(community)] = True

    # These four have the axes (source, target, species).
    joins = ~is_member[:, None] & is_member[None, :]
    leaves = is_member[:, None] & ~is_member[None, :]
    cannot_invade_source = (high <= 0)[:, None]
    can_invade_target = (low >= 0)[None, :]

    is_ruled_out = ((joins & cannot_invade_source) | (leaves & can_invade_target)).any(axis=-1)
    return ~is_ruled_out & ~np.eye(len(communities), dtype=bool)


def meets_hofbauer_criterion(rates: np.ndarray) -> bool:
    """Tell whether some positive weights give every row of rates a positive weighted sum.

    This is a linear program: maximise the margin m, over weights p with Σ p = 1 and rates · p ≥ m.

    Args:
        rates: (communities, species).
    """
    from scipy.optimize import linprog

    community_count, species_count = rates.shape
    largest_finite = np.max(abs(rates), where=np.isfinite(rates), initial=0) or 1
    rates = np.clip(rates / largest_finite, -_INFINITE_RATE, _INFINITE_RATE)

    # The unknowns are the weights, and last the margin. SciPy minimises, so the cost is −m.
    solution = linprog(
        c=np.append(np.zeros(species_count), -1),
        A_ub=np.column_stack([-rates, np.ones(community_count)]),
        b_ub=np.zeros(community_count),
        A_eq=[np.append(np.ones(species_count), 0)],
        b_eq=[1],
        bounds=[(_LEAST_WEIGHT, 1)] * species_count + [(None, None)],
    )
    if not solution.success:
        return False
    weights = solution.x[:species_count]
    return bool(np.all(rates @ weights > 0))


def _cycle_traps(
    bounds: Mapping[Community, RateBounds],
    invadable: list[Community],
    uninvaded: list[Community],
    scope: Community,
) -> list[Trap]:
    """Find the cycles among the invadable communities that are not known to repel."""
    from scipy.sparse.csgraph import connected_components

    communities = [*invadable, *uninvaded]
    leads_to = invasion_edges(bounds, communities)
    among_invadable = leads_to[: len(invadable), : len(invadable)]
    # We take each strongly connected component of several communities as one cycle.
    _, components = connected_components(among_invadable, connection="strong")

    traps = []
    for component in np.flatnonzero(np.bincount(components) > 1):
        rows = np.flatnonzero(components == component)
        cycle = tuple(invadable[row] for row in rows)
        low = np.array([bounds[community].low[sorted(scope)] for community in cycle])
        high = np.array([bounds[community].high[sorted(scope)] for community in cycle])
        if meets_hofbauer_criterion(low):
            continue

        # An edge to a part of the same community is no way out, since nothing invades along it.
        has_exit = False
        for row, column in np.argwhere(leads_to):
            source = communities[row]
            target = communities[column]
            if source in cycle and target not in cycle and not target < source:
                has_exit = True
        traps.append(Trap(cycle, attracts=not has_exit and meets_hofbauer_criterion(-high)))
    return traps


def boundary_traps(bounds: Mapping[Community, RateBounds], scope: Community) -> list[Trap]:
    """Find the traps on the boundary of a set of species. The species coexist if there is none.

    Args:
        bounds: The invasion rates against each community that lasts.
        scope: The set of species. No others are let in.
    """
    traps = []
    invadable = []
    for community, rates in bounds.items():
        if not community < scope:
            continue
        absent = sorted(scope - community)
        if np.any(rates.low[absent] > 0):
            invadable.append(community)
        else:
            traps.append(Trap((community,), attracts=bool(np.all(rates.high[absent] < 0))))

    if len(invadable) >= _SHORTEST_CYCLE:
        uninvaded = [trap.species for trap in traps]
        traps += _cycle_traps(bounds, invadable, uninvaded, scope)
    return traps
