"""Coexistence theory: from the invasion rates on the boundary to the places that can trap paths.

A community is a frozenset of species' places. For a graph with no cycle the criterion is that of
Hofbauer and Schreiber (arXiv 2204.03773): every community can be invaded. A cycle repels if some
positive weighted sum of the rates is positive all along it (see arXiv 2004.00535).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

Community = frozenset[int]
Bounds = Mapping[Community, np.ndarray]
"""For each community, (2, species): a lower and an upper bound on each rate; 0 for its members."""


class Trap(NamedTuple):
    """A community that nothing is known to invade, or a cycle that is not known to repel."""

    communities: tuple[Community, ...]
    attracts: bool  # it is known to

    @property
    def species(self) -> Community:
        return frozenset[int]().union(*self.communities)

    @property
    def is_cycle(self) -> bool:
        return len(self.communities) > 1


def _members(communities: list[Community], count: int) -> np.ndarray:
    return np.array([[i in x for i in range(count)] for x in communities], bool).reshape(-1, count)


def edges(bounds: Bounds, communities: list[Community]) -> np.ndarray:
    """Whether one may lead to another: all who join can invade, and none who leave can return."""
    low, high = np.moveaxis(np.array([bounds[x] for x in communities]), 1, 0)
    inside = _members(communities, low.shape[1])
    joins = ~inside[:, None] & inside[None]
    blocked = (joins & (high <= 0)[:, None]) | (joins.transpose(1, 0, 2) & (low >= 0)[None])
    return ~blocked.any(axis=-1) & ~np.eye(len(communities), dtype=bool)


def weights(rates: np.ndarray) -> np.ndarray | None:
    """Find positive weights that give each row of (communities, species) a positive sum."""
    from scipy.optimize import linprog

    rates = rates / (np.max(abs(rates), where=np.isfinite(rates), initial=0) or 1)
    rates, count = np.clip(rates, -1e4, 1e4), rates.shape[1]
    found = linprog(
        -np.eye(count + 1)[-1], np.c_[-rates, np.ones(len(rates))], np.zeros(len(rates)),
        [[1] * count + [0]], [1], [(1e-6, 1)] * count + [(None, None)],
    )  # fmt: skip
    return found.x[:-1] if found.success and np.all(rates @ found.x[:-1] > 0) else None


def traps(bounds: Bounds, scope: Community) -> list[Trap]:
    """Find the traps on the boundary of a set of species. They coexist if there is none."""
    from scipy.sparse.csgraph import connected_components

    found, invaded = [], []
    for community in (x for x in bounds if x < scope):
        low, high = bounds[community][:, sorted(scope - community)]
        if np.any(low > 0):
            invaded.append(community)
        else:
            found.append(Trap((community,), bool(np.all(high < 0))))
    if len(invaded) < 3:
        return found
    everything = [*invaded, *(trap.communities[0] for trap in found)]
    leads = edges(bounds, everything)
    labels = connected_components(leads[: len(invaded), : len(invaded)], connection="strong")[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        places = np.flatnonzero(labels == label)
        cycle = tuple(invaded[k] for k in places)
        low, high = np.moveaxis(np.array([bounds[x][:, sorted(scope)] for x in cycle]), 1, 0)
        if weights(low) is None:
            exits = [
                (a, everything[k])
                for j, a in zip(places, cycle, strict=True)
                for k in np.flatnonzero(leads[j])
            ]
            closed = all(b in cycle or b < a for a, b in exits)
            found.append(Trap(cycle, closed and weights(-high) is not None))
    return found
