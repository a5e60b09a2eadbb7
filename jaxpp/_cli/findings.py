"""What `jaxpp analyze` finds, and the wording that its terminal and its report share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jaxpp as pp

from .._papers.paper import Row
from .._persistence.fates import CYCLES_TO_EXTINCTION, UNBOUNDED
from .._studies.verdict import Verdicts
from .._text import plus_minus

if TYPE_CHECKING:
    from xarray import Dataset

TOTAL_ERROR = "a 95% bound that holds the sampling error and the biases of the step and the horizon"
STANDARD_ERROR = "one standard error, which leaves out the biases of the step and the horizon"


@dataclass(frozen=True)
class Findings:
    """The results of an analysis.

    Attributes:
        run: The arguments of `solution`.
        long_run_settings: Those of the user's settings that the long-run studies take too.
        averages: The long-run averages as `value`, and their slopes as `gradient` if there are any.
        conditions: The conditions and bounds of the model's paper, if it has one.
    """

    model: pp.Model
    run: dict[str, Any]
    long_run_settings: dict[str, Any]
    verdicts: Verdicts
    solution: pp.Solution
    averages: "Dataset"
    conditions: Sequence[Row]


def outcome_in_words(outcome: str) -> str:
    """Word an outcome for one state's row. One species' fate can leave all without an average."""
    return f"some species {outcome}" if outcome in (UNBOUNDED, CYCLES_TO_EXTINCTION) else outcome


def estimate_in_words(value: float, error: float) -> str:
    return "none" if math.isnan(value) else plus_minus(value, error)
