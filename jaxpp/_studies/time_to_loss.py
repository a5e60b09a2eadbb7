"""Say how long a species lasts, if a verdict has found that noise must in the end be its ruin."""

from typing import Any

from .._checks import warnings_suppressed
from .._model.model import Model
from .._risk.questions import BudgetTooSmallError
from .extinction_time import extinction_time

# A verdict needs only the scale of the time, and should not wait long for it.
_RTOL = 0.3
_MOST_PATH_STEPS = 2e8
_LOWEST_LEVEL = 1e-30  # that `extinction_time` takes


def _two_digits(time: float) -> str:
    """Return such as 0.047, 23,000 or 3.9e+06."""
    rounded = float(f"{time:.2g}")
    return f"{rounded:,g}"


def describe_time_to_loss(
    model: Model, species: str, level: float, budget: float | None, **options: Any
) -> str:
    """Say in a sentence how long a species takes to fall under a level.

    Args:
        model: The model.
        species: The name of the species.
        level: The total density under which it counts as lost.
        budget: The most path-steps that the user allows, if they have set a limit.
        options: Further arguments of `extinction_time`, such as u0 and the seed.
    """
    try:
        with warnings_suppressed():  # The sentence says what is not known.
            times = extinction_time(
                model,
                extinction_threshold={species: max(level, _LOWEST_LEVEL)},
                rtol=_RTOL,
                budget=min(budget or _MOST_PATH_STEPS, _MOST_PATH_STEPS),
                **options,
            )
    except BudgetTooSmallError:
        return "To learn how long that takes, use extinction_time with a larger budget."

    outcome = times["outcome"].item()
    if outcome == "estimated":
        mean = times["mean_time"].item()
        error = times["mean_time_error"].item()
        return (
            f"The mean time to its loss is about {_two_digits(mean)} ({_two_digits(mean - error)} "
            f"to {_two_digits(mean + error)} with 95% confidence)."
        )
    if outcome == "infinite":
        return "Yet some paths were seen to grow without bound, so the mean time is infinite."
    shortest = times["mean_time_lower_bound"].item()
    if shortest > 0:
        return f"The time scale is above {_two_digits(shortest)}, and may be far longer."
    return "How long that takes could not be measured here. Try extinction_time."
