"""Tell the user which paths have failed, and why.

A path fails if a density turns negative or blows up. It is then marked by its `Status`, and never
clipped or mended.
"""

import numpy as np
from numpy.typing import ArrayLike

from .._checks import is_traced, warn
from .._model.negative_densities import negative_counts, negative_terms
from .._model.structure import ModelStructure
from .._solver.outcome import Status

_GENERAL_ADVICE = (
    "Take a smaller dt, and use the default scheme, which keeps densities positive. White noise on "
    "an inflow, however, can take a density below 0 at any dt."
)


def describe_failures(status: ArrayLike) -> str:
    """Count the failed paths by `Status`, as in "3 NEGATIVE, 1 NUMERICAL"; "" if there are none."""
    counts = np.bincount(np.asarray(status).ravel(), minlength=len(Status))
    failures = [kind for kind in Status if kind != Status.OK and counts[kind] > 0]
    return ", ".join(f"{counts[kind]} {kind.name}" for kind in failures)


def _terms_at_fault(
    structure: ModelStructure, is_negative: np.ndarray, causes: ArrayLike | None
) -> str | None:
    """Say which terms took densities below 0, or return None if the model has no such term."""
    if causes is not None:
        return negative_counts(structure, np.asarray(causes)[is_negative])

    suspects = negative_terms(structure)
    if not suspects:
        return None
    if structure.declared("crossings"):
        # Terms with numbers of their own can take a density below 0, but none was recorded.
        return suspects
    # The model has no numbered term, so every path has the cause 0.
    return negative_counts(structure, np.zeros(is_negative.sum(), int))


def warn_of_failures(
    structure: ModelStructure,
    status: ArrayLike,
    causes: ArrayLike | None = None,
    consequence: str = "Their status says so, and means over the paths leave them out.",
) -> None:
    """Warn if any path has failed. Under jit, vmap or grad nothing can be seen, so it is silent.

    Args:
        structure: That of the model.
        status: Each path's `Status`, (paths,).
        causes: For each path, the number of the term that took a density below 0, if the run has
            recorded it, (paths,). The terms count from 1, and 0 stands for any other cause.
        consequence: A sentence that says what the failures do to the caller's result.
    """
    if is_traced(status):
        return
    failures = describe_failures(status)
    if not failures:
        return

    is_negative = np.asarray(status) == Status.NEGATIVE
    terms = _terms_at_fault(structure, is_negative, causes) if is_negative.any() else None
    advice = _GENERAL_ADVICE
    if terms is not None:
        advice = (
            f"{terms} If a smaller dt does not help, then the equations themselves lead to "
            "negative densities."
        )
    warn(f"Of {len(is_negative)} paths, some failed: {failures}. {consequence} {advice}")
