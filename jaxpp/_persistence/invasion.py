"""An invasion as the user names it: which species is rare, and which are resident."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._checks import choice
from .._estimators.cases import Case
from .._estimators.groups import Groups
from .._model.model import Model, structure_of
from .._model.published import Published


def _default_residents(model: Model, invader: str, others: list[str]) -> list[str]:
    """Return the other species, less those that a built-in model knows to need the invader."""
    # A species that impulses stock may last without the one on which it depends.
    if not isinstance(model, Published) or structure_of(model).declared("events"):
        return others
    dependants = model._dependants.get(invader, ())
    return [name for name in others if name not in dependants]


@dataclass(frozen=True)
class Invasion:
    """One invader and its residents. It holds no arrays, so that it can be part of a compiled job.

    Attributes:
        species: The invader's name.
        group: All the species that are held rare as one with it; empty if it is alone.
        is_resident: For each state, whether it is present at the start.
        is_invader: For each state, whether it is held rare.
        default_burn_in: Whether the user has left the burn-in to us.
    """

    species: str
    group: tuple[str, ...]
    is_resident: tuple[bool, ...]
    is_invader: tuple[bool, ...]
    default_burn_in: bool

    @staticmethod
    def of(
        model: Model,
        species: str,
        residents: str | Sequence[str] | None = None,
        burn_in: float | None = None,
    ) -> "Invasion":
        """Check the user's names, and build the invasion. By default all others are resident."""
        groups = Groups.of(model)
        invader = groups.place(species)
        group = groups.names[invader]
        others = [name for name in model.species if name not in group]
        if residents is None:
            residents = _default_residents(model, species, others)
        elif isinstance(residents, str):
            residents = [residents]
        resident_places = [groups.place(choice("resident", name, others)) for name in residents]
        return Invasion(
            species=species,
            group=group if len(group) > 1 else (),
            is_resident=tuple(groups.mask(resident_places).tolist()),
            is_invader=tuple(groups.mask([invader]).tolist()),
            default_burn_in=burn_in is None,
        )

    def case(self, whole: Case) -> Case:
        """Return this invasion's case, from the case in which every species is resident."""
        return whole._replace(
            is_resident=np.array(self.is_resident), is_invader=np.array(self.is_invader)
        )
