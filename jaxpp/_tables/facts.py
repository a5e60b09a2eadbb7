"""Make one cell from all that a Dataset says about one number.

Beside an estimate `x`, a Dataset may hold its errors `x_se` and `x_error`, its limits `x_lower` and
`x_upper`, and an `outcome` or a `flag` that says why it has no number or needs care.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from .._persistence.fates import CYCLES_TO_EXTINCTION, UNBOUNDED
from . import cells
from .cells import Cell

# These may rest on invasion rates, and so on the residents having reached their long-run state.
_FROM_INVASIONS = ("invasion_rate", "value", "gradient")
_USUAL_OUTCOMES = ("settled", "estimated", "found", "ok", "")  # They need no remark.


def outcome_in_words(outcome: str) -> str:
    """Word the outcome of a long run for the row of one state.

    If any species grows without bound, or cycles towards extinction, then no state has an average,
    and every state gets that outcome. It must not read as the fate of this very state.
    """
    if outcome in (UNBOUNDED, CYCLES_TO_EXTINCTION):
        return f"some species {outcome}"
    return outcome


def companions(name: str) -> dict[str, list[str]]:
    """For each field of `Facts` about the estimate `name`, list the variables that may hold it."""
    first_word = name.split("_")[0]  # median_time and median_gradient share median_outcome
    is_slope = name.endswith(("gradient", "elasticity", "finite_difference"))
    return {
        "value": [name],
        "se": [f"{name}_se"],
        "error": [f"{name}_error"],
        "lower": [f"{name}_lower", f"{name}_lower_bound"],
        "upper": [f"{name}_upper", "upper_bound"] if name == "probability" else [f"{name}_upper"],
        "outcome": [f"{first_word}_outcome", "outcome"],
        "flag": ["flag"] if is_slope else [],
        "settled": ["residents_settled"] if name in _FROM_INVASIONS else ["settled"],
    }


class Facts(NamedTuple):
    """All that a result says about one number."""

    value: float
    se: float = math.nan
    error: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    outcome: str = ""
    flag: str = ""
    settled: bool = True

    def remark(self) -> str:
        """Say why there is no number, or why the number needs care. It is empty if all is well."""
        for outcome in (self.outcome, self.flag):
            if outcome not in _USUAL_OUTCOMES:
                return outcome_in_words(outcome)
        return "" if self.settled else "not settled"

    def cell(self) -> Cell:
        cell = cells.estimate(self.value, se=self.se, error=self.error)
        remark = self.remark()
        data = {**cell.data, "_outcome": remark or None}

        # If no path met an event, or every path did, a limit on its chance says more than a ±.
        is_open = math.isnan(self.value) or self.value in (0, 1)
        lower = self.lower if self.lower > 0 else math.nan
        upper = self.upper if self.upper < 1 else math.nan  # Only probabilities have this limit.
        if is_open and not (math.isnan(lower) and math.isnan(upper)):
            cell = cells.limits(lower, upper)
            data |= cell.data
            remark = "" if remark == "bounded" else remark
        elif remark and math.isnan(self.value):
            return replace(cells.words(remark), data=data)
        elif remark and self.value == 0 and self.error == 0:
            cell = cells.number(0)  # as for a species that dies out

        cell = replace(cell, data=data)
        return cell.followed_by(remark) if remark else cell
