"""How a model prints itself: as plain text, and as LaTeX in a notebook."""

import re

import jax
import numpy as np

from .._checks import is_traced
from .._terms.forcing import Values, name_of
from .structure import ModelStructure

_PARAMETERS_PER_ROW = 6
# LaTeX gives a meaning to most signs, so a remark keeps only letters, digits, commas and spaces.
_UNSAFE_IN_LATEX = re.compile(r"[^\w, ]|_")


def as_text(class_name: str, structure: ModelStructure, values: Values) -> str:
    """Print the species, any equations, the parameters, and what the forcings add."""
    species = "; ".join(f"{name}: {', '.join(states)}" for name, states in structure.species)
    assignments = [
        f"{name}={value:.6g}" if _is_number(value) else f"{name}=<{np.shape(value)}>"
        for name, value in displayed_parameters(structure, values).items()
    ]
    lines = [f"{class_name}({species})", *structure.equations(), *_in_rows(assignments, "  ")]
    if features := structure.features(values):
        lines.append(f"with {', '.join(features)}")
    return "\n  ".join(lines)


def as_latex(structure: ModelStructure, values: Values) -> str | None:
    """Print the equations above their parameters. Return None if the model has no equations."""
    if structure.source is None:
        return None
    assignments = [
        structure.source.latex_assignment(name, float(f"{value:.6g}"))
        for name, value in displayed_parameters(structure, values).items()
        if _is_number(value)
    ]
    lines = structure.equations(latex=True)
    lines += [f"&{row}" for row in _in_rows(assignments, r",\quad ")]
    if features := structure.features(values):
        remark = _UNSAFE_IN_LATEX.sub(" ", ", ".join(features))
        lines.append(rf"&\text{{with {remark}}}")
    return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"


def displayed_parameters(structure: ModelStructure, values: Values) -> Values:
    """Return the parameters that are worth showing: those that have an effect on the model."""
    owners = ["model", *map(name_of, structure.active)]
    displayed = {}
    for name, parameter in structure.table.items():
        if parameter.owner not in owners or name in structure.hidden or name.startswith("_"):
            continue
        # Every model has sigma1, sigma2 and so on, but equations with no noise never mention them.
        is_unmentioned = structure.source and name not in structure.source.parameter_names
        if not (is_unmentioned and _is_number(values[name]) and values[name] == 0):
            displayed[name] = values[name]
    return displayed


def _is_number(value: object) -> bool:
    """Test for one concrete number, as opposed to an array or a value that JAX is tracing."""
    if not isinstance(value, float | np.ndarray | jax.Array):
        return False
    return not is_traced(value) and np.ndim(value) == 0


def _in_rows(entries: list[str], separator: str) -> list[str]:
    firsts = range(0, len(entries), _PARAMETERS_PER_ROW)
    return [separator.join(entries[first : first + _PARAMETERS_PER_ROW]) for first in firsts]
