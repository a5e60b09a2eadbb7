"""The slopes of the long-run averages: `sensitivity` when it is given no t1.

The work is that of `long_run`, which runs each point beside copies with shifted parameters, on the
same noise, and refines them until the finite differences have the precision that was asked for.
Here we only give that result the variables of a sensitivity.
"""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from .._execution.grid import Grid, GridLike, parse_grid
from .._execution.run import Run
from .._model.model import Model
from .._persistence.long_run_community import ANSWERED
from .._slopes.difference_steps import StepRule
from .averaging import VARIABLES, Averaging
from .window_sensitivity import SLOPE_VARIABLES

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_DEFAULT_RTOL = 0.02  # looser than that of `long_run`, since a difference is noisier than a mean


def _flags(result: "Dataset") -> "DataArray":
    """Give each slope "ok" if its average has a number, or else the outcome that says why not."""
    outcome = result["outcome"]
    gradient = result["gradient"]
    flags = outcome.where(~outcome.isin(ANSWERED), "ok")
    return flags.broadcast_like(gradient).transpose(*gradient.dims)


def _parameter_values(run: Run, grid: Grid, names: list[str]) -> "DataArray":
    """Return the value of each of these parameters at each point, over (..., parameter)."""
    import xarray

    run_at_points = run.with_changes(grid.broadcast_axes())
    columns = [np.broadcast_to(run_at_points.value(name), grid.shape) for name in names]
    return xarray.DataArray(np.stack(columns, axis=-1), dims=(*grid.dims, "parameter"))


def _elasticities(result: "Dataset", theta: "DataArray") -> dict[str, "DataArray"]:
    """Return θ G / V and its errors by name, where V is the average and G its slope in θ."""
    gradient = result["gradient"]
    value = result["value"].where(result["value"] != 0)  # An average of 0 has no elasticity.
    variables = {"elasticity": theta * gradient / value}
    for suffix in ("_se", "_error"):
        # The errors of G and of V are added, which bounds that of G / V however they correlate.
        from_gradient = result[f"gradient{suffix}"]
        from_value = abs(gradient / value) * result[f"value{suffix}"]
        variables[f"elasticity{suffix}"] = abs(theta / value) * (from_gradient + from_value)
    return variables


def long_run_sensitivity(
    model: Model,
    names: list[str],
    step_rule: StepRule,
    *,
    grid: GridLike | None,
    rtol: float | None,
    elasticity: bool,
    out: str | os.PathLike[str] | None,
    **long_run_arguments: Any,
) -> "Dataset":
    """Return the slopes in the parameters `names`, from finite differences by `step_rule`.

    The keyword arguments are the user's, as `sensitivity` describes them. `long_run_arguments` are
    those that mean just what they do in `long_run`.
    """
    points = Grid({}) if grid is None else parse_grid(model, grid, (*SLOPE_VARIABLES, *VARIABLES))
    rtol = _DEFAULT_RTOL if rtol is None else rtol
    averaging = Averaging.of(model, points, names, step_rule, rtol=rtol, **long_run_arguments)

    def as_sensitivity(result: "Dataset") -> "Dataset":
        result["flag"] = _flags(result)
        if elasticity:
            theta = _parameter_values(averaging.goal.run, points, names)
            result = result.assign(_elasticities(result, theta))
        methods = ["differences"] * len(names)
        return result.assign_coords(parameter=names, method=("parameter", methods))

    options = {"wrt": names, **step_rule.record(), "elasticity": elasticity}
    return averaging.conduct("sensitivity", options, as_sensitivity, out)
