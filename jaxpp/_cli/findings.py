"""What `jaxpp analyze` finds, and the wording that its printout and its report have in common."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jaxpp as pp

from .._papers.paper import Row
from .._persistence.fates import CYCLES_TO_EXTINCTION, UNBOUNDED
from .._text import plus_minus

if TYPE_CHECKING:
    from xarray import Dataset

# These complete the sentence "Each ± is ...".
TOTAL_ERROR = (
    "a 95% bound on the total error, which covers random sampling and the biases from the time "
    "step and from the finite length of the run"
)
STANDARD_ERROR = (
    "one standard error, which covers random sampling but not the biases from the time step and "
    "from the finite length of the run"
)


@dataclass(frozen=True)
class Findings:
    """The results of an analysis.

    Attributes:
        model: The model that was analysed.
        verdicts: Whether each species persists.
        solution: A plain simulation, whose time averages the papers' bounds are compared with.
        run: The keyword arguments of `pp.simulate` that gave `solution`.
        averages: The long-run average of each state, as `value`. If slopes were taken, they are in
            `gradient`.
        long_run_settings: The user's settings that the long-run studies take too, such as the seed.
        conditions: For a built-in model, the conditions and bounds of its paper.
    """

    model: pp.Model
    verdicts: pp.Verdicts
    solution: pp.Solution
    run: dict[str, Any]
    averages: "Dataset"
    long_run_settings: dict[str, Any]
    conditions: Sequence[Row]


def outcome_in_words(outcome: str) -> str:
    """Word the outcome of a long run for the row of one state.

    If any species grows without bound, or cycles towards extinction, then no state has an average,
    and every state gets that outcome. It must not read as the fate of this very state.
    """
    if outcome in (UNBOUNDED, CYCLES_TO_EXTINCTION):
        return f"some species {outcome}"
    return outcome


def estimate_in_words(value: float, error: float) -> str:
    """Write a value with its error, or "none" where the study could give no number."""
    return "none" if math.isnan(value) else plus_minus(value, error)
