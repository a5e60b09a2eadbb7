"""How a model prints itself as plain text. latex.py does the same in LaTeX."""

import jax
import numpy as np

from .._checks import is_traced
from .._terms.forcing import Values, name_of
from .structure import ModelStructure

_PARAMETERS_PER_ROW = 6


def as_text(class_name: str, structure: ModelStructure, values: Values) -> str:
    """Print the species, any equations, the parameters, and what the forcings add."""
    species = "; ".join(f"{name}: {', '.join(states)}" for name, states in structure.species)
    assignments = [
        f"{name}={value:.6g}" if is_number(value) else f"{name}=<{np.shape(value)}>"
        for name, value in displayed_parameters(structure, values).items()
    ]
    lines = [f"{class_name}({species})", *structure.equations()]
    lines += in_rows(assignments, "  ", _PARAMETERS_PER_ROW)
    if features := structure.features(values):
        lines.append(f"with {', '.join(features)}")
    return "\n  ".join(lines)


def displayed_parameters(structure: ModelStructure, values: Values) -> Values:
    """Return the parameters that are worth showing: those that have an effect on the model."""
    owners = ["model", *map(name_of, structure.active)]
    displayed = {}
    for name, parameter in structure.table.items():
        if parameter.owner not in owners or name in structure.hidden or name.startswith("_"):
            continue
        # Every model has sigma1, sigma2 and so on, but equations with no noise never mention them.
        is_unmentioned = structure.source and name not in structure.source.parameter_names
        if not (is_unmentioned and is_number(values[name]) and values[name] == 0):
            displayed[name] = values[name]
    return displayed


def is_number(value: object) -> bool:
    """Test for one concrete number, as opposed to an array or a value that JAX is tracing."""
    if not isinstance(value, float | np.ndarray | jax.Array):
        return False
    return not is_traced(value) and np.ndim(value) == 0


def in_rows(entries: list[str], separator: str, per_row: int) -> list[str]:
    """Join the entries into rows that hold at most `per_row` of them."""
    firsts = range(0, len(entries), per_row)
    return [separator.join(entries[first : first + per_row]) for first in firsts]
