"""The sets of states that the long-run studies hold rare, or take out, as one."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._checks import choice, is_traced
from .._model.model import Model, structure_of, values_of
from .._tracing.conservation import conserved_totals, rare_together

_GENERIC = 0.37  # stands for a parameter that is 0 or traced, so that its term is not missed


@dataclass(frozen=True)
class Groups:
    """A group is one of the model's species, or several that can only be rare together.

    Only the states of typed equations are ever joined, and only if `species` was not given.
    """

    names: tuple[tuple[str, ...], ...]  # the species in each group
    states: tuple[tuple[int, ...], ...]  # the places of each group's states
    species: tuple[str, ...]  # in the model's own order

    @staticmethod
    def of(model: Model) -> "Groups":
        """Find the groups from the structure of the model's equations."""
        structure, species = structure_of(model), tuple(model.species)
        if not structure.has_default_species:
            return Groups(tuple((x,) for x in species), tuple(structure.members.values()), species)
        values = {
            name: np.float64(_GENERIC if is_traced(x) or np.ndim(x) or not x else x)
            for name, x in values_of(model).items()
        }
        first = structure.variants(values)[0]
        totals = conserved_totals(structure.functions, [first], np.ones(len(species)))
        joined = rare_together(structure.functions, first, totals)
        alone = [[i] for i in range(len(species)) if not any(i in x for x in joined)]
        states = tuple(map(tuple, sorted(joined + alone)))
        return Groups(tuple(tuple(species[i] for i in x) for x in states), states, species)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def joined(self) -> tuple[tuple[str, ...], ...]:
        """The groups that hold more than one of the model's species."""
        return tuple(names for names in self.names if len(names) > 1)

    def place(self, species: str, argument: str = "species") -> int:
        """The place of the group that holds this species. `argument` is named if none does."""
        choice(argument, species, self.species)
        return next(k for k, names in enumerate(self.names) if species in names)

    def label(self, place: int) -> str:
        return " + ".join(self.names[place])

    def members(self, places: Iterable[int]) -> tuple[str, ...]:
        """The species in these groups, in the model's order."""
        names = {name for k in places for name in self.names[k]}
        return tuple(name for name in self.species if name in names)

    def mask(self, places: Iterable[int]) -> np.ndarray:
        """For each state, whether it belongs to one of these groups."""
        states = [i for k in places for i in self.states[k]]
        return np.isin(range(sum(map(len, self.states))), states)

    def any(self, flags: np.ndarray) -> np.ndarray:
        """For each group, whether the flag of one of its states, on the last axis, is set."""
        return np.stack([flags[..., list(x)].any(axis=-1) for x in self.states], axis=-1)

    def totals(self, logs: np.ndarray) -> np.ndarray:
        """From the logarithms of the states, on the last axis, to those of the groups' totals."""
        with np.errstate(invalid="ignore"):
            parts = [np.logaddexp.reduce(logs[..., list(x)], axis=-1) for x in self.states]
        return np.stack(parts, axis=-1)


def describe_joined(joined: Iterable[tuple[str, ...]]) -> str:
    """A sentence for a result, on the species that were joined; empty if none were."""
    listed = "; ".join(" + ".join(names) for names in joined)
    return listed and f"Taken as one species, since they can only be rare together: {listed}."
