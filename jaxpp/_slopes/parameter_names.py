"""Turn the argument `wrt` into the names of the parameters in which slopes are wanted."""

import itertools

from .._checks import unknown_name_error
from .._model.model import Model, structure_of
from .._model.structure import ModelStructure
from .._terms.forcing import name_of


def _groups_of(structure: ModelStructure) -> dict[str, list[str]]:
    """Return the members of each group of parameters, such as "sigma", "gamma" and "u0"."""
    groups: dict[str, list[str]] = {}
    for variable in structure.variables.values():
        # The variance σ² stands for the same number as σ, which is the one that is listed.
        if variable.group and not variable.square_of:
            groups.setdefault(variable.group, []).append(variable.name)
    return groups


def _noise_parameters(structure: ModelStructure) -> list[str]:
    """Return the strength of each noise and the size of each jump that acts in the model."""
    # Typed equations may give these parameters names of their own, whose owner is then "model".
    active_owners = ["model", *map(name_of, structure.active)]
    grouped = itertools.chain.from_iterable(_groups_of(structure).values())
    return [name for name in grouped if structure.variables[name].owner in active_owners]


def expand_names(model: Model, wrt: object, variance: bool) -> list[str]:
    """Check the argument `wrt`, and return the names of the parameters that it stands for.

    Args:
        model: The model.
        wrt: A name or a list of names, each of a parameter or of a group such as "sigma". None
            stands for every strength of a noise and every size of a jump.
        variance: Whether to put each variance σ² in the place of its σ.
    """
    structure = structure_of(model)
    variables = structure.variables
    groups = _groups_of(structure)
    if wrt is None:
        wrt = _noise_parameters(structure)
    elif isinstance(wrt, str):
        wrt = [wrt]
    if not isinstance(wrt, list | tuple) or not wrt:
        raise ValueError(f"wrt must be a list of names, such as ['sigma1', 'r'], but got {wrt!r}.")

    names: list[str] = []
    for entry in map(structure.canonical_name, wrt):
        if entry in variables:
            names.append(entry)
        elif entry in groups:
            names.extend(groups[entry])
        else:
            raise unknown_name_error("parameter in wrt", entry, [*variables, *groups])

    if variance:
        if not any(variables[name].variance for name in names):
            raise ValueError(
                "variance=True takes the slope in σ² instead of in a noise intensity σ, but wrt "
                "names none. Add one to wrt, or leave out variance."
            )
        names = [variables[name].variance or name for name in names]
    return list(dict.fromkeys(names))  # without repeats, in order
