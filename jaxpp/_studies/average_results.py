"""Gather long-run averages and their slopes into a dataset, and warn of what it lacks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._averages.adaptive_averages import Averages
from .._averages.outcomes import HEAVY
from .._checks import warn
from .._estimators.goal import Goal
from .._execution.grid import Grid
from .._execution.run import Run
from .._model.expression import Expression
from .._model.negative_densities import negative_terms
from .._persistence.fates import CYCLES_TO_EXTINCTION, DEPENDS_ON_CHANCE, UNBOUNDED
from .._persistence.long_run_community import DEPENDS_ON_START, FAILED, SETTLED_FROM_U0, UNSETTLED

if TYPE_CHECKING:
    from xarray import Dataset

ADVICE = {
    DEPENDS_ON_START: "give u0 to get the averages from one start",
    DEPENDS_ON_CHANCE: "paths from one start end in different ways; see verdict",
    UNBOUNDED: "see verdict",
    CYCLES_TO_EXTINCTION: "see verdict",
    HEAVY: "rare peaks hold so much of the mean that it has no error bar; try its logarithm",
    UNSETTLED: "no run that could be afforded has settled; raise budget or t1, or see verdict",
    FAILED: "paths failed, or the model is undefined there; try a smaller dt",
}
"""What to tell the user, for each outcome that gives no number."""


def averages_dataset(
    by_point: Sequence[Averages], grid: Grid, run: Run, expression: Expression | None
) -> "Dataset":
    """Return the averages as `value`, and their slopes as `gradient` if there are any.

    Args:
        by_point: The averages at each point of the grid.
        grid: The points.
        run: The study's first run.
        expression: What was averaged; None for the states.
    """
    import xarray

    output_dim = "output" if expression else "state"
    average_dims = (*grid.dims, output_dim)
    slope_dims = (*grid.dims, "parameter", output_dim)
    has_slopes = len(by_point[0].steps) > 0

    def over_grid(entries: Sequence[ArrayLike], dtype: type | None = None) -> np.ndarray:
        array: np.ndarray = np.array(entries, dtype)
        return array.reshape((*grid.shape, *array.shape[1:]))

    # In each of these arrays, the first row of a point is the average and the others are slopes.
    estimates = {
        "": over_grid([point.value for point in by_point]),
        "_se": over_grid([point.se for point in by_point]),
        "_error": over_grid([point.error for point in by_point]),
    }
    is_met = over_grid([(point.error <= point.target) & ~point.no_events for point in by_point])

    variables: dict[str, Any] = {}
    for suffix, array in estimates.items():
        variables[f"value{suffix}"] = (average_dims, array[..., 0, :])
        if has_slopes:
            variables[f"gradient{suffix}"] = (slope_dims, array[..., 1:, :])
    outcomes = over_grid([point.outcomes.astype(str) for point in by_point])
    variables["outcome"] = (average_dims, outcomes)
    if has_slopes:
        variables["within_rtol"] = (slope_dims, is_met[..., 1:, :])
    else:
        variables["within_rtol"] = (average_dims, is_met[..., 0, :])

    t1 = over_grid([point.times.h * point.times.steps for point in by_point], float)
    dt = over_grid([point.times.h for point in by_point], float)
    paths = over_grid([point.paths for point in by_point], np.int32)
    failed = over_grid([point.failed for point in by_point], np.int32)
    variables["t1_used"] = (grid.dims, t1)
    variables["dt_used"] = (grid.dims, dt)
    variables["paths_used"] = (grid.dims, paths)
    variables["failed_paths"] = (grid.dims, failed)
    if has_slopes:
        steps = over_grid([point.steps for point in by_point])
        variables["step_used"] = ((*grid.dims, "parameter"), steps)

    attributes = {
        "of": (expression.text or "function") if expression else "time_average",
        "window": "long run",
        "t1": t1.max().item(),
        "dt": dt.min().item(),
        "paths": paths.max().item(),
        "u0": np.array(run.u0, float),
    }
    no_events = sum(int(point.no_events.sum()) for point in by_point)
    if no_events:
        attributes["no_events"] = no_events

    labels = expression.labels if expression else run.structure.states
    result = xarray.Dataset(variables, {output_dim: list(labels)}, attributes)
    if expression and expression.is_number:
        return result.squeeze(output_dim, drop=True)
    return result


def _warn_of_missing_numbers(result: "Dataset", goal: Goal) -> None:
    outcomes = result["outcome"]
    for outcome, advice in ADVICE.items():
        count = int((outcomes == outcome).sum())
        if not count:
            continue
        subject = "The average has"
        if outcomes.size > 1:
            subject = f"{count} of {outcomes.size} averages have"
        message = f"{subject} the outcome {outcome!r}, and so no number: {advice}. See .outcome."
        if outcome == FAILED:
            message = f"{message} {negative_terms(goal.run.structure)}".rstrip()
        warn(message)


def _how_to_meet_rtol(goal: Goal) -> str:
    if goal.spending.ran_out:
        return f"The budget of {goal.budget:.2g} path-steps ran out; raise budget."
    fixed_by_user = sorted({"t1", "dt", "paths"} - goal.free)
    if fixed_by_user:
        return f"Leave out {' and '.join(fixed_by_user)}, or improve them."
    return "Raise rtol."


def warn_of_shortfalls(result: "Dataset", goal: Goal, rtol: float) -> None:
    """Warn of the averages that have no number, depend on the start, or have missed `rtol`."""
    _warn_of_missing_numbers(result, goal)
    outcomes = result["outcome"]
    if (outcomes == SETTLED_FROM_U0).any():
        warn("Some averages hold from u0 alone, and other starts end otherwise. See .outcome.")

    no_events = result.attrs.get("no_events", 0)
    if no_events:
        warn(
            "No path met the event that changes the average, so its error is an upper bound on "
            "what such events add. Lower rtol to search for longer."
        )

    # An average without a number, or without events, has had its own warning already.
    is_unmet = ~result["within_rtol"] & ~outcomes.isin(list(ADVICE))
    unmet_for_want_of_events = no_events * result.sizes.get("parameter", 1)
    if int(is_unmet.sum()) > unmet_for_want_of_events:
        warn(f"Some errors are above rtol={rtol:g}; see .within_rtol. {_how_to_meet_rtol(goal)}")
