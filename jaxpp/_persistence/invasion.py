"""Invasion rates over a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import choice
from .._estimators.cases import Case
from .._estimators.groups import Groups
from .._model.model import Model, structure_of
from .._model.published import Published


@dataclass(frozen=True)
class Invasion:
    """Which species is rare, and which states are resident at the start."""

    species: str
    group: tuple[str, ...]  # all that are held rare with it; empty if it is alone
    is_resident: tuple[bool, ...]
    is_invader: tuple[bool, ...]
    default_burn_in: bool

    @staticmethod
    def of(model: Model, species: Any, residents: Any = None, burn_in: Any = None) -> "Invasion":
        """By default the residents are all the others, less those known to need the invader."""
        groups = Groups.of(model)
        place = groups.place(species)
        others = [name for name in model.species if name not in groups.names[place]]
        if residents is None:
            # A stocked species may last without the one on which it depends.
            lost: Sequence[str] = ()
            if isinstance(model, Published) and not structure_of(model).declared("events"):
                lost = model._dependants.get(species, ())
            residents = [name for name in others if name not in lost]
        listed = [residents] if isinstance(residents, str) else residents
        places = [groups.place(choice("resident", name, others)) for name in listed]
        kept, held = (tuple(groups.mask(x).tolist()) for x in (places, [place]))
        group = groups.names[place] if len(groups.names[place]) > 1 else ()
        return Invasion(species, group, kept, held, burn_in is None)

    def case(self, community: Case) -> Case:
        return community._replace(
            is_resident=np.array(self.is_resident), is_invader=np.array(self.is_invader)
        )
