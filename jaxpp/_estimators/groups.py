"""The sets of states that a long-run study makes rare, or removes, as one.

Usually a group is one species, with all of its stages. But typed equations do not say which states
are stages of one species, and each counts as a species of its own. Juveniles and adults feed each
other, so that neither can be rare alone. Such states are found from the equations, and joined.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._checks import choice, is_traced
from .._model.model import Model, structure_of, values_of
from .._tracing.conservation import conserved_totals, rare_together

# This stands for a parameter that is 0, traced or an array, so that its term is not missed. Any
# number would do that is unlikely to cancel against another, as 1 or 0.5 might.
_GENERIC_VALUE = 0.37


def _states_rare_together(model: Model) -> list[tuple[int, ...]]:
    """Partition the states into the sets that can only be rare together, in the model's order."""
    structure = structure_of(model)
    values = {}
    for name, value in values_of(model).items():
        is_unusable = is_traced(value) or np.ndim(value) > 0 or value == 0
        values[name] = np.float64(_GENERIC_VALUE if is_unusable else value)
    first_regime = structure.variants(values)[0]

    count = len(model.species)
    totals = conserved_totals(structure.functions, [first_regime], np.ones(count))
    joined = [tuple(states) for states in rare_together(structure.functions, first_regime, totals)]
    in_some_set = set[int]().union(*joined)
    alone = [(state,) for state in range(count) if state not in in_some_set]
    return sorted(joined + alone)


@dataclass(frozen=True)
class Groups:
    """A model's states, in groups. A group is known by its place in `names` and `states`.

    Attributes:
        names: The species in each group.
        states: The indices of each group's states.
        species: All species, in the model's own order.
    """

    names: tuple[tuple[str, ...], ...]
    states: tuple[tuple[int, ...], ...]
    species: tuple[str, ...]

    @staticmethod
    def of(model: Model) -> "Groups":
        """Find a model's groups. Species that the user has named are never joined."""
        structure = structure_of(model)
        species = tuple(model.species)
        if not structure.has_default_species:
            one_each = tuple((name,) for name in species)
            return Groups(one_each, tuple(structure.members.values()), species)

        # Each state is a species here, so a state's index is its species' too.
        partition = _states_rare_together(model)
        names = []
        for states in partition:
            names.append(tuple(species[state] for state in states))
        return Groups(tuple(names), tuple(partition), species)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def joined(self) -> tuple[tuple[str, ...], ...]:
        """The groups that hold more than one of the model's species."""
        return tuple(names for names in self.names if len(names) > 1)

    def place(self, species: str, argument: str = "species") -> int:
        """Return the place of the group that holds this species. An error names `argument`."""
        choice(argument, species, self.species)
        return next(place for place, names in enumerate(self.names) if species in names)

    def label(self, place: int) -> str:
        """Return a group's name for a message, such as "young + adult"."""
        return " + ".join(self.names[place])

    def members(self, places: Iterable[int]) -> tuple[str, ...]:
        """Return the species in these groups, in the model's order."""
        names = set[str]().union(*(self.names[place] for place in places))
        return tuple(name for name in self.species if name in names)

    def mask(self, places: Iterable[int]) -> np.ndarray:
        """Return for each state whether it belongs to one of these groups."""
        is_member = np.zeros(sum(map(len, self.states)), bool)
        for place in places:
            is_member[list(self.states[place])] = True
        return is_member

    def any(self, flags: np.ndarray) -> np.ndarray:
        """Reduce flags, (..., states), to whether each group has one set, (..., groups)."""
        by_group = [flags[..., list(states)].any(axis=-1) for states in self.states]
        return np.stack(by_group, axis=-1)

    def totals(self, logs: np.ndarray) -> np.ndarray:
        """Turn log densities, (..., states), into the logs of the groups' totals, (..., groups)."""
        with np.errstate(invalid="ignore"):
            by_group = [
                np.logaddexp.reduce(logs[..., list(states)], axis=-1) for states in self.states
            ]
        return np.stack(by_group, axis=-1)


def describe_joined(joined: Iterable[tuple[str, ...]]) -> str:
    """Return a sentence for a result about the species that were joined; empty if none were."""
    listed = "; ".join(" + ".join(names) for names in joined)
    if not listed:
        return ""
    return f"Taken as one species, since they can only be rare together: {listed}."
