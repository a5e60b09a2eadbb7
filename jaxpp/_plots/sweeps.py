"""Plots of any variable over a grid of parameters: lines along one axis, or a map over two."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .grid_axes import axis_scale, cell_edges, label_plane
from .labels import quantity_label, symbol, with_note
from .selection import (
    average_variable,
    first_labels,
    half_width,
    require_grid_axes,
    select,
    varying_parameter,
)
from .style import (
    DARK_GREY,
    SEAMLESS_CELLS,
    add_colour_bar,
    add_legend,
    axes_or_new,
    draw_band,
    legend_entries,
    line_style,
    marker,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar
    from xarray import Dataset

# The variables whose sign is what the reader looks for.
_SIGNED = ("invasion_rate", "gradient", "elasticity")
# On a line of more points, the markers would run together.
_MOST_MARKERS = 24
# A map of more cells goes into a PDF or an SVG as an image, to keep the file small.
_MOST_VECTOR_CELLS = 20_000
# The characters in a line of a colour bar's label, which fit the height of a small figure.
_COLOUR_BAR_LABEL_WIDTH = 28


def sweep_lines(
    result: "Dataset",
    variable: str = "time_average",
    *,
    ax: "Axes | None" = None,
    **where: str | float,
) -> "Axes":
    """Draw a variable against one parameter: a line for each state or species, in its 95% band.

    Args:
        result: Any Dataset over a grid, such as a result of `sweep` or `long_run`.
        variable: The name of one of its variables. For a `long_run` of an expression, the default
            is the average of that expression.
        ax: The Matplotlib axes to draw on; new ones by default. If they hold lines already, the new
            ones get other styles.
        where: Fixes the other parameters at the nearest values of the grid, or picks a state or a
            species, as in `gamma1=0.3, state="z"`.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> ds = pp.sweep(model, {"sigma1": [0.2, 0.6]}, u0=(1, 1, 1), t1=50.0, dt=0.25, paths=32)
    >>> ax = pp.plot.sweep_lines(ds)
    """
    if variable == "time_average":
        variable = average_variable(result)
    # The note says what `where` has fixed, such as "γ₁ = 0.3".
    array, note = select(result, variable, where)
    (grid_dim,) = require_grid_axes(array, 1)
    errors = half_width(result, variable, where)
    # The two names differ if the grid is a list of points, whose dimension is no parameter.
    parameter = varying_parameter(array, grid_dim)
    order = np.argsort(array[parameter].values)
    x = array[parameter].values[order]

    ax = axes_or_new(ax)
    earlier_lines = len(legend_entries(ax))
    has_several_lines = array.size > len(x)
    # The note can be the legend's title only if it holds for every line on the axes.
    note_is_title = has_several_lines and not earlier_lines
    label_dims = [dim for dim in array.dims if dim != grid_dim]
    all_positions = np.ndindex(*(array.sizes[dim] for dim in label_dims))
    for index, position in enumerate(all_positions, start=earlier_lines):
        of_line = dict(zip(label_dims, position, strict=True))
        y = array.isel(of_line).values[order].astype(float)
        error = errors.isel(of_line).values[order].astype(float)

        label_parts = [symbol(array[dim].values[place]) for dim, place in of_line.items()]
        if note and not note_is_title:
            label_parts.append(note)
        label = ", ".join(label_parts) or quantity_label(result, variable)
        point = marker(index) if len(x) <= _MOST_MARKERS else ""
        ax.plot(x, y, **line_style(index), lw=1.2, marker=point, ms=3, label=label)
        with np.errstate(invalid="ignore"):  # An infinite average may have an infinite error.
            draw_band(ax, x, y - error, y + error, index)

    if variable in _SIGNED:
        ax.axhline(0, color=DARK_GREY, lw=0.6)
    ax.set(xlabel=symbol(parameter), xscale=axis_scale(x))
    ax.set_ylabel(quantity_label(result, variable), wrap=True)
    add_legend(ax, note if note_is_title else None)
    return ax


def _draw_zero_line(
    ax: "Axes", colour_bar: "Colorbar", x: np.ndarray, y: np.ndarray, values: np.ndarray
) -> None:
    """Draw the contour at 0 on a map and on its colour bar, with a white rim for dark cells."""
    from matplotlib.patheffects import withStroke

    rim = [withStroke(linewidth=2.5, foreground="white")]
    ax.contour(x, y, values, [0], colors="black", linewidths=1).set(path_effects=rim)
    colour_bar.ax.axhline(0, color="black", lw=1, path_effects=rim)


def sweep_map(
    result: "Dataset",
    variable: str = "time_average",
    *,
    ax: "Axes | None" = None,
    **where: str | float,
) -> "Axes":
    """Draw a variable over two parameters as a heat map.

    A quantity with a sign, such as an invasion rate, is red below 0 and blue above, with a line
    where it crosses.

    Args:
        result: Any Dataset over a grid, such as a result of `sweep` or `phase_diagram`.
        variable: The name of one of its variables, as in `sweep_lines`.
        ax: The Matplotlib axes to draw on; new ones by default.
        where: Fixes any further parameters, or picks a state or a species, as in `sweep_lines`. By
            default the map shows the first state or species.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> grid = {"sigma1": [0.2, 1.3], "d2": [0.01, 0.1]}
    >>> ax = pp.plot.sweep_map(pp.phase_diagram(model, grid, t1=200.0, dt=0.25), "invasion_rate")
    """
    from matplotlib.colors import CenteredNorm

    if variable == "time_average":
        variable = average_variable(result)
    # A map shows one state or species. Where the user has picked none, we take the first.
    as_picked = select(result, variable, where).array
    where |= first_labels(as_picked)
    array, note = select(result, variable, where)
    x_name, y_name = require_grid_axes(array, 2)
    array = array.sortby([x_name, y_name]).transpose(y_name, x_name)
    x = array[x_name].values
    y = array[y_name].values
    values = array.values

    options: dict[str, Any] = {"cmap": "viridis"}
    if variable in _SIGNED or (values < 0).any():
        options = {"cmap": "RdBu", "norm": CenteredNorm()}
    options |= {"rasterized": True} if values.size > _MOST_VECTOR_CELLS else SEAMLESS_CELLS
    ax = axes_or_new(ax)
    mesh = ax.pcolormesh(cell_edges(x), cell_edges(y), values, **options)

    label = with_note(quantity_label(result, variable), note)
    colour_bar = add_colour_bar(ax, mesh, textwrap.fill(label, _COLOUR_BAR_LABEL_WIDTH))
    changes_sign = (values < 0).any() and (values > 0).any()
    if changes_sign and min(values.shape) > 1:
        _draw_zero_line(ax, colour_bar, x, y, values)
    label_plane(ax, array, x_name, y_name)
    return ax
