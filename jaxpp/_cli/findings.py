"""What `jaxpp analyze` finds, and the wording that its printout and its report have in common."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jaxpp as pp

from .._papers.paper import Row
from .._text import plus_minus

if TYPE_CHECKING:
    from xarray import Dataset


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
        extinction: If the user gave a level, the results of `extinction_risk` and of
            `extinction_time`, as far as they could be afforded.
    """

    model: pp.Model
    verdicts: pp.Verdicts
    solution: pp.Solution
    run: dict[str, Any]
    averages: "Dataset"
    long_run_settings: dict[str, Any]
    conditions: Sequence[Row]
    extinction: Sequence["Dataset"]


def estimate_in_words(value: float, error: float) -> str:
    """Write a value with its error, or "none" where the study could give no number."""
    return "none" if math.isnan(value) else plus_minus(value, error)
