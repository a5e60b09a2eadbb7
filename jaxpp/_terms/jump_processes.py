"""One description of a model's jumps, whichever option made them.

A jump process has events at a rate λ(u, t). At each event a random *mark* m is drawn, and the state
u becomes u + c(u, m). If the process is *compensated*, its mean effect λ E[c] is taken off the
drift, so that dÑ = dN − λ dt stands in the place of dN.

The option `gamma=` makes processes with c_i = γ_i(m) u_i, and `jumps=` makes them with any c. The
solver steps these two kinds in different ways, for speed. All other code reads them through
`JumpProcess`, which works in NumPy and in float64.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .forcing import Values

NEGLIGIBLE_PROBABILITY = 1e-14
"""A node of a quadrature rule with no more weight than this stands for a jump that never occurs."""

# `can_lower` tries at most this many nodes, which bounds its work. They include both end nodes.
_MOST_TRIED_MARKS = 64


class MarkRule(NamedTuple):
    """The law of a jump's marks as a quadrature rule. A jump of a fixed size has one node."""

    marks: Mapping[str, np.ndarray]
    """Each mark's value at the nodes, (nodes,), under its name in `p`."""
    probabilities: np.ndarray
    """(nodes,), with the sum 1."""


class JumpOutcomes(NamedTuple):
    """The jumps that a process can make from one state, with one for each node of its marks."""

    rates: np.ndarray
    """(nodes,), per unit of time."""
    changes: np.ndarray
    """(coordinates, nodes), as `JumpProcess.changes` gives them."""


@dataclass(frozen=True, kw_only=True)
class JumpProcess(ABC):
    """One Poisson process of a model: its rate, the law of its marks, and its effect."""

    rate_parameter: str | None
    """The name of the parameter that is its rate, or None if its rate is a function."""
    compensated: bool
    law_parameters: Sequence[Sequence[str]]
    """For each law from which its sizes are drawn, the names of that law's parameters."""
    is_proportional: bool
    """Whether it is known to multiply densities. Its law's parameters are then pure numbers."""
    is_in_mean_rates: bool
    """Whether it is simulated event by event, with its mean effect in the model's `mean_rates`."""
    has_independent_marks: bool
    """Whether it draws several independent marks, for which there is no `mark_rule`."""
    negative_terms: Mapping[int, str]
    """The states that it might take below 0, by index, each with its term in words."""

    @abstractmethod
    def rate(self, values: Values, densities: np.ndarray) -> float:
        """Its rate at these densities, (states,). A rate that reads t is averaged over time."""

    @abstractmethod
    def mark_rule(self, values: Values) -> MarkRule:
        """The law of its marks."""

    @abstractmethod
    def changes(self, values: Values, u: np.ndarray) -> np.ndarray:
        """What one event adds to each state. It is 0 at states where no event can happen.

        Args:
            values: The parameters and the marks, each a number or an array over the samples.
            u: The densities, (states, samples).

        Returns:
            (coordinates, samples). Any rows after the states' belong to the auxiliary variables.
        """

    def outcomes(self, values: Values, densities: np.ndarray) -> JumpOutcomes:
        """List the jumps that it can make from these densities, (states,)."""
        marks, probabilities = self.mark_rule(values)
        u = np.repeat(densities[:, None], len(probabilities), axis=1)
        return JumpOutcomes(
            rates=self.rate(values, densities) * probabilities,
            changes=self.changes({**values, **marks}, u),
        )

    def can_lower(self, values: Values, u: np.ndarray, state: int) -> bool:
        """Whether some mark is known to lower one state at every sample of u, (states, samples)."""
        never_fires = self.rate_parameter is not None and not values[self.rate_parameter] > 0
        if never_fires or self.has_independent_marks:
            return False
        marks, probabilities = self.mark_rule(values)
        possible = np.flatnonzero(probabilities > NEGLIGIBLE_PROBABILITY)
        spread = np.linspace(0, len(possible) - 1, _MOST_TRIED_MARKS).round().astype(int)
        for node in np.unique(possible[spread]):
            marked = {**values, **{name: nodes[node] for name, nodes in marks.items()}}
            if np.all(self.changes(marked, u)[state] < 0):
                return True
        return False
