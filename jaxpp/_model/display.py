"""How a model prints itself."""

import re
from typing import Any

import jax
import numpy as np

from .._checks import is_traced
from .._equations.printing import Latex
from .._equations.typed import Typed
from .._terms.forcing import Values, name_of
from .structure import ModelStructure


def _is_number(value: Any) -> bool:
    return isinstance(value, float | np.ndarray | jax.Array) and not (
        is_traced(value) or np.ndim(value)
    )


def displayed_parameters(structure: ModelStructure, values: Values) -> dict[str, Any]:
    """Without the parameters of idle forcings, and the zeros that typed equations do not name."""
    owners, typed = ["model", *map(name_of, structure.active)], structure.forcing(Typed).recipe
    found = {
        k: values[k]
        for k, x in structure.table.items()
        if x.owner in owners and k not in structure.hidden and k[0] != "_"
    }
    return {
        name: x
        for name, x in found.items()
        if not typed or name in typed["params"] or not _is_number(x) or x != 0
    }


def _rows(entries: list[str], gap: str) -> list[str]:
    return [gap.join(entries[i : i + 6]) for i in range(0, len(entries), 6)]


def text(kind: str, structure: ModelStructure, values: Values) -> str:
    species = "; ".join(f"{name}: {', '.join(stages)}" for name, stages in structure.species)
    numbers = [
        f"{name}={value:.6g}" if _is_number(value) else f"{name}=<{np.shape(value)}>"
        for name, value in displayed_parameters(structure, values).items()
    ]
    notes = [f"with {', '.join(found)}" for found in [structure.features(values)] if found]
    lines = [*structure.forcing(Typed).lines(), *_rows(numbers, "  "), *notes]
    return "\n  ".join([f"{kind}({species})", *lines])


def latex(structure: ModelStructure, values: Values) -> str:
    show, numbers = (
        Latex({}),
        {k: x for k, x in displayed_parameters(structure, values).items() if _is_number(x)},
    )
    pairs = [f"{show.name(k)} = {show.number(float(f'{x:.6g}'))}" for k, x in numbers.items()]
    lines = [
        *structure.forcing(Typed).lines(latex=True),
        *(f"&{x}" for x in _rows(pairs, r",\quad ")),
    ]
    if notes := re.sub(r"[^\w, ]|_", " ", ", ".join(structure.features(values))):
        lines.append(rf"&\text{{with {notes}}}")
    return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"
