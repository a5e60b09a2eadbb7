"""Lay the sorted values of a grid's parameters along the axes of a plot."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from .labels import symbol

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


def axis_scale(values: np.ndarray) -> Literal["linear", "log"]:
    """Return "log" for three or more values that have equal ratios and span a factor of 10."""
    if len(values) < 3 or values.min() <= 0 or values.max() < 10 * values.min():
        return "linear"
    log_steps = np.diff(np.log(values))
    return "log" if np.allclose(log_steps, log_steps[0], rtol=1e-3) else "linear"


def edges_around(centres: np.ndarray) -> np.ndarray:
    """Return the n + 1 edges of cells that meet halfway between n centres."""
    half_steps = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    first = centres[0] - half_steps[0]
    last = centres[-1] + half_steps[-1]
    return np.array([first, *(centres[:-1] + half_steps), last])


def cell_edges(values: np.ndarray) -> np.ndarray:
    """Return the edges of a heat map's cells around these values of a parameter."""
    if axis_scale(values) == "log":
        return np.exp(edges_around(np.log(values)))
    edges = edges_around(values)
    # A parameter that has no negative value in the grid, such as σ, may well have none at all.
    return np.maximum(edges, 0) if values.min() >= 0 else edges


def label_plane(ax: "Axes", result: "DataArray | Dataset", x: str, y: str) -> None:
    """Give the axes the symbols and the scales of the parameters `x` and `y`."""
    ax.set(xlabel=symbol(x), xscale=axis_scale(result[x].values))
    ax.set(ylabel=symbol(y), yscale=axis_scale(result[y].values))
