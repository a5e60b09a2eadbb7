"""The argument `budget=` of a call whose settings are all fixed, so that it has nothing to save."""

from .._checks import positive_number


def require_within_budget(budget: object, points: int, paths: int, steps: int) -> None:
    """Raise a ValueError if so many paths and steps at each point are beyond the user's budget."""
    if budget is None:
        return
    limit = positive_number("budget", budget)
    work = points * paths * steps
    if work > limit:
        at_points = f" at each of {points:,} points" if points > 1 else ""
        raise ValueError(
            f"{paths:,} paths of {steps:,} time steps{at_points} make {work:.3g} steps in all, "
            f"which is beyond the budget of {limit:.3g}. Lower paths or t1, or raise dt or budget."
        )
