"""Plots of sensitivities: as bars at one set of parameters, or as arrows over a grid."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import choice
from .labels import in_words, literal, quantity_label, symbol, with_note
from .selection import Where, first_labels, half_width, has_variable, require_grid_axes, select
from .style import DARK_GREY, add_legend, axes_or_new, colour, marker

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

# Each call gets a copy of these options, so that Matplotlib cannot change them.
_ERROR_BARS: dict[str, Any] = {"capsize": 2, "lw": 0.8}
# The marks of the bounds are spread over this height within a bar, whose own height is 0.8.
_HEIGHT_OF_MARKS = 0.7


def _where_with_defaults(result: "Dataset", where: Where) -> Where:
    """Check that the result is a sensitivity, and add its first state or output to `where`."""
    has_variables = has_variable(result, "flag") and has_variable(result, "value")
    if not (has_variables and "method" in result.coords):
        raise ValueError("result must come from jaxpp.sensitivity.")
    return {**first_labels(result["value"]), **where}


def _smallest_first(slopes: np.ndarray) -> np.ndarray:
    """Return the order of the rows from the bottom up. A slope that is NaN counts as 0."""
    return np.argsort(np.nan_to_num(abs(slopes)))


def _finish_bars(ax: "Axes", row_labels: list[str], xlabel: str) -> None:
    ax.axvline(0, color=DARK_GREY, lw=0.8)
    ax.set_yticks(range(len(row_labels)), row_labels)
    # Bars would otherwise pin an end of the axis to 0, and cut off what is drawn there.
    ax.use_sticky_edges = False
    ax.autoscale()
    ax.set_xlabel(xlabel, wrap=True)
    ax.set_ylabel("parameter")


def tornado(
    result: "Dataset",
    variable: str = "gradient",
    *,
    ax: "Axes | None" = None,
    **where: str | float,
) -> "Axes":
    """Draw the sensitivity to each parameter as a bar with its 95% interval, the largest on top.

    A sensitivity whose `flag` is not "ok" is hatched, and its label gives the flag.

    Args:
        result: A result of `sensitivity`.
        variable: "gradient" for the slopes, or "elasticity" for the relative change that a relative
            change in the parameter makes.
        ax: The Matplotlib axes to draw on; new ones by default.
        where: Picks a state or a species, the first by default, and the point of a grid, as in
            `state="z", sigma1=0.3`.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> ax = pp.plot.tornado(pp.sensitivity(model, ["sigma1"], t1=20.0, dt=0.25, paths=256))
    """
    fixed = _where_with_defaults(result, where)
    variable = choice("variable", variable, ("gradient", "elasticity"))
    array, note = select(result, variable, fixed)  # The note names the selection, for the label.
    require_grid_axes(array, count=0)  # `where` must have fixed every axis of a grid.
    slopes = array.values
    errors = half_width(result, variable, fixed).values
    flags = select(result, "flag", fixed).array.values

    ax = axes_or_new(ax)
    row_labels = []
    for row, index in enumerate(_smallest_first(slopes)):
        is_flagged = flags[index] != "ok"
        name = symbol(array["parameter"].values[index])
        row_labels.append(with_note(name, flags[index]) if is_flagged else name)
        if np.isfinite(slopes[index]):
            ax.barh(
                row,
                slopes[index],
                xerr=errors[index],
                error_kw=dict(_ERROR_BARS),
                color=colour(1) if slopes[index] < 0 else colour(0),
                hatch="//" if is_flagged else None,
            )
    quantity = with_note(quantity_label(result, "value"), note)
    kind = "slope" if variable == "gradient" else variable
    _finish_bars(ax, row_labels, f"{kind} of {quantity},\nwith 95% intervals")
    return ax


def bound_slopes(
    result: "Dataset", state: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the simulated slopes of an average as bars, and the slopes of its bounds as marks.

    Args:
        result: A result of `bound_sensitivity`, with `simulated=True` or with `t1` and `dt`.
        state: The state whose average is shown; the first by default.
        ax: The Matplotlib axes to draw on; new ones by default.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> ax = pp.plot.bound_slopes(pp.bound_sensitivity(model, "sigma1", t1=20.0, dt=0.25))
    """
    if not has_variable(result, "simulated_gradient"):
        raise ValueError("result must come from jaxpp.bound_sensitivity, with simulated=True.")
    where = {"state": str(result["state"].values[0]) if state is None else state}
    order = _smallest_first(select(result, "simulated_gradient", where).array.values)
    result = result.isel(parameter=order)
    rows = np.arange(len(order))

    ax = axes_or_new(ax)
    ax.barh(
        rows,
        select(result, "simulated_gradient", where).array.values,
        xerr=half_width(result, "simulated_gradient", where).values,
        error_kw=dict(_ERROR_BARS),
        color="0.8",
        label=f"true: {result.attrs['simulated']}",  # It names the window of the average.
    )

    of_bounds = select(result, "gradient", where).array.dropna("bound", how="all")
    bounds = of_bounds["bound"].values
    for index, bound in enumerate(bounds):
        # Each bound has a height of its own within the bar, since many slopes are 0 alike.
        offset = _HEIGHT_OF_MARKS * ((index + 0.5) / len(bounds) - 0.5)
        ax.plot(
            of_bounds.sel(bound=bound).values,
            rows + offset,
            linestyle="",
            marker=marker(index),
            ms=4,
            color=colour(index),
            label=f"{in_words(bound)} bound",
        )
    row_labels = [symbol(name) for name in result["parameter"].values]
    _finish_bars(ax, row_labels, f"slope of the average of {literal(where['state'])}")
    add_legend(ax)
    return ax


def gradient_arrows(result: "Dataset", *, ax: "Axes | None" = None, **where: str | float) -> "Axes":
    """Draw an arrow at each point of a grid, in the direction in which an average rises fastest.

    Each parameter is measured in units of its range in the grid. The arrows then cross the contours
    of a `sweep_map` on the same axes squarely. A point whose gradient is flagged gets no arrow.

    Args:
        result: A result of `sensitivity` over a grid of two parameters, with both in `wrt`.
        ax: The Matplotlib axes to draw on; new ones by default.
        where: Picks a state or a species, as in `state="z"`; the first by default.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> grid = {"r": [0.5, 0.6], "a": [0.1, 0.2]}
    >>> ds = pp.sensitivity(model, list(grid), grid=grid, t1=5.0, dt=0.25, paths=64)
    >>> ax = pp.plot.gradient_arrows(ds)
    """
    fixed = _where_with_defaults(result, where)
    gradient = select(result, "gradient", fixed).array
    x_name, y_name = names = require_grid_axes(gradient, count=2)
    if not set(names) <= set(gradient["parameter"].values):
        raise ValueError(f"Arrows need the sensitivity to both axes: pass wrt={names}.")
    flags = select(result, "flag", fixed).array.sel(parameter=names)
    is_flagged = (flags != "ok").any("parameter").values

    def change_across_axis(name: str, values: np.ndarray, scale: str) -> np.ndarray:
        """Return what the slope in a parameter would add up to, over the length of its axis."""
        # On a log axis the slope is with respect to ln p, which is p times the slope in p.
        length = values * np.ptp(np.log(values)) if scale == "log" else np.ptp(values)
        return np.ma.array(gradient.sel(parameter=name).values * length, mask=is_flagged)

    ax = axes_or_new(ax)
    x, y = np.meshgrid(gradient[x_name].values, gradient[y_name].values, indexing="ij")
    along_x = change_across_axis(x_name, x, ax.get_xscale())
    along_y = change_across_axis(y_name, y, ax.get_yscale())
    ax.quiver(x, y, along_x, along_y, pivot="mid", color="white", edgecolor="black", linewidth=0.6)
    ax.set(xlabel=symbol(x_name), ylabel=symbol(y_name))
    return ax
