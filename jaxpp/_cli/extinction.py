"""The risk of extinction and the time until it, as the commands find them and put them in words."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import jaxpp as pp

from .._checks import warnings_suppressed
from .._execution.run import UnrevisedStep
from .._risk.questions import BudgetTooSmallError
from .._text import plus_minus

if TYPE_CHECKING:
    from xarray import Dataset

# An analysis runs many studies, so these two are rougher than by default. The budget is in
# path-steps, for each species.
_RTOL = 0.15
_BUDGET = 3e8
_FIRST_DEFAULT_LEVEL = 1e-6
# Unless a file names the times, the risk is given by these fractions of t1.
_FRACTIONS_OF_T1 = (1 / 4, 1 / 2, 3 / 4, 1)


class Estimate(NamedTuple):
    """One risk or time. The fields are the columns of its CSV file.

    Attributes:
        watched: The species or the stage.
        level: The density under which it counts as extinct.
        quantity: "risk", "mean time" or "median time".
        by: The time by which a risk holds; NaN for the others.
        census: The time between the counts that a risk refers to; NaN if it is watched throughout.
        value, se, error: The estimate, its standard error, and the 95% bound on its whole error.
        bound: The highest that a risk may be, or the lowest that a time may be.
        outcome: As in `extinction_risk` and `extinction_time`.
    """

    watched: str
    level: float
    quantity: str
    by: float
    census: float
    value: float
    se: float
    error: float
    bound: float
    outcome: str

    def in_words(self) -> tuple[str, str, str]:
        """Say what the event is, what was estimated of it, and what was found."""
        event = f"{self.watched} under {self.level:g}"
        quantity = self.quantity
        if quantity == "risk":
            quantity += " ever" if self.by == math.inf else f" by t = {self.by:g}"
        if not math.isnan(self.census):
            quantity += f", at a census every {self.census:g}"

        if self.outcome == "estimated":
            return event, quantity, plus_minus(self.value, self.error)
        if self.outcome == "infinite":
            return event, quantity, "infinite"
        side = "at most" if self.quantity == "risk" else "at least"
        return event, quantity, f"{side} {self.bound:.2g} ({self.outcome})"


def _estimate(point: "Dataset", quantity: str, name: str, bound: str, outcome: str) -> Estimate:
    """Read one estimate. `name`, `bound` and `outcome` are the names of its variables."""
    census = json.loads(point.attrs["settings"])["options"].get("census")
    return Estimate(
        watched=point["watched"].item(),
        level=point["level"].item(),
        quantity=quantity,
        by=point["time"].item() if quantity == "risk" else math.nan,
        census=census or math.nan,
        value=point[name].item(),
        se=point[f"{name}_se"].item(),
        error=point[f"{name}_error"].item(),
        bound=point[bound].item(),
        outcome=point[outcome].item(),
    )


def estimates_in(result: "Dataset") -> Iterator[Estimate]:
    """List the estimates of `extinction_risk` or `extinction_time`, from a call with no grid."""
    for k in range(result.sizes["species"]):
        point = result.isel(species=k)
        if "probability" in result:
            for j in range(result.sizes["time"]):
                yield _estimate(point.isel(time=j), "risk", "probability", "upper_bound", "outcome")
        else:
            yield _estimate(point, "mean time", "mean_time", "mean_time_lower_bound", "outcome")
            yield _estimate(
                point, "median time", "median_time", "median_time_lower_bound", "median_outcome"
            )


def study_extinction(
    model: pp.Model, run: Mapping[str, Any], options: Mapping[str, Any]
) -> Sequence["Dataset"]:
    """Return the risk and the time at the user's levels, or nothing if they have given none.

    Args:
        model: The model.
        run: The arguments with which it is simulated, among which the levels may be.
        options: Any `by` and `census` for the risk.
    """
    levels = run.get("extinction_threshold")
    if isinstance(levels, Mapping):
        # A stored result has None for each level that was left to its default. One of the first
        # revision has that default itself.
        defaults = (None, _FIRST_DEFAULT_LEVEL) if isinstance(run["dt"], UnrevisedStep) else (None,)
        levels = {name: level for name, level in levels.items() if level not in defaults}
    if not levels:
        return []

    species = len(levels) if isinstance(levels, Mapping) else len(model.species)
    shared = {name: run[name] for name in ("u0", "seed", "key") if name in run}
    shared |= {"extinction_threshold": levels, "rtol": _RTOL, "budget": species * _BUDGET}
    times = {"by": run["t1"] * np.array(_FRACTIONS_OF_T1), **options}

    results = []
    for study, arguments in ((pp.extinction_risk, times), (pp.extinction_time, {})):
        try:
            with warnings_suppressed():  # The tables give each outcome and each error.
                results.append(study(model, **shared, **arguments))
        except BudgetTooSmallError:  # The rest of the analysis stands without it.
            print(
                f"The analysis leaves out {study.__name__}, which would take too long. Give "
                f'jaxpp run an experiment file with kind = "{study.__name__}" and a larger budget.'
            )
    return results
