"""`simulate`, and the gradient of a function of it."""

from typing import Any

import numpy as np

from .._checks import is_traced, warn
from .._model.negative_densities import negative_counts, negative_terms
from .._model.structure import ModelStructure
from .._solver.outcome import Status


def describe_failures(status: Any) -> str:
    """Such as "3 NEGATIVE, 1 NUMERICAL"; empty if every path is sound."""
    counts = np.bincount(np.asarray(status).ravel(), minlength=len(Status))
    return ", ".join(f"{counts[code]} {code.name}" for code in Status if code and counts[code])


def warn_of_failures(structure: ModelStructure, status: Any, causes: Any = None) -> None:
    """`causes` is each path's `Outcome.cause`, if that is known."""
    if is_traced(status) or not (failures := describe_failures(status)):
        return
    advice = (
        "Take a smaller dt, and the default scheme, which stays positive; but white noise on an "
        "inflow can take a density past 0 at any dt."
    )
    negative = np.asarray(status) == Status.NEGATIVE
    if negative.any() and ((terms := negative_terms(structure)) or causes is not None):
        if causes is not None or not structure.declared("crossings"):
            terms = negative_counts(
                structure, (0 * negative if causes is None else np.asarray(causes))[negative]
            )
        advice = (
            f"{terms} Averages leave such paths out. If a smaller dt does not help, the equations "
            "themselves leave the positive densities."
        )
    warn(f"Of {len(status)} paths, some failed: {failures}. They are flagged, not mended. {advice}")
