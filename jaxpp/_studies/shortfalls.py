"""Errors and warnings for an invasion rate that does not exist, or that missed its tolerance."""

import numpy as np

from .._checks import warn
from .._estimators.goal import Goal
from .._persistence.measured_rate import MeasuredRate


def require_finite_rate(species: str, rate: MeasuredRate) -> None:
    """Raise an error if the species cannot be held rare, which makes its measured rate infinite."""
    if np.isinf(rate.value):
        raise ValueError(
            f"The species {species!r} cannot be held rare, so it has no invasion rate. That "
            "happens if it is stocked or fed by other species, or if its growth per head has no "
            "limit at 0, as under additive or demographic noise. Use verdict to find its fate. If "
            "it is a stage of a species, list it in species= together with the states that feed "
            "it. If it has demographic noise, set that to 0 to ask whether it can grow on average."
        )


def argument_for_more_time(goal: Goal) -> str:
    """Return the name of the argument that the user can raise to give residents more time."""
    return "budget" if "t1" in goal.free else "t1"


def warn_if_above_tolerance(goal: Goal, error: float, tolerance: float) -> None:
    """Warn if an error is above its tolerance, and say what stood in the way."""
    if not error > tolerance:
        return
    fixed_by_user = sorted({"t1", "dt", "paths"} - goal.free)
    if goal.spending.ran_out:
        advice = f"The budget of {goal.budget:.2g} path-steps ran out; raise budget."
    elif fixed_by_user:
        advice = f"Leave out {' and '.join(fixed_by_user)}, for jaxpp to choose finer settings."
    else:
        advice = "No setting can lower it further. Raise tolerance."
    warn(f"The error is {error:.2g}, above the tolerance of {tolerance:.2g}. {advice}")


def warn_if_budget_ran_out(goal: Goal) -> None:
    """Warn if some rate was not refined as far as it needed, for want of budget."""
    if goal.spending.ran_out:
        warn(
            f"The budget of {goal.budget:.2g} path-steps ran out before all the invasion rates "
            "were known well enough. Raise budget."
        )
