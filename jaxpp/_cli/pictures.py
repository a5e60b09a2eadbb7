"""Choose and draw the picture that `jaxpp run` writes for each kind of experiment."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxpp as pp

from .output import Output

if TYPE_CHECKING:
    from xarray import Dataset

Panel = Callable[..., object]
"""One of `pp.plot`'s functions with its choices made. It still takes the result and `ax=`."""

_MOST_COLUMNS = 3
# These sizes are in inches.
_SIZE_OF_A_LONE_PANEL = (9, 5.2)
_PANEL_WIDTH = 4.7
_PANEL_HEIGHT = 3.7

# Paths that end with a log density beyond this, either way, get a logarithmic axis. They then fan
# out so widely that one sample path would not show their range.
_LARGEST_LINEAR_LOG = 15
_SAMPLES_ON_A_LOG_AXIS = 8


def draw(output: Output, stem: str, result: "Dataset", axes: list[str], title: str) -> None:
    """Add the picture of a result to the output.

    Args:
        output: The command's output.
        stem: The name of the picture's file, without a suffix.
        result: The result of the experiment.
        axes: The names of the parameters that its grid varies; none if it has no grid.
        title: The text above the picture.
    """
    panels = _panels(result, axes)
    columns = min(len(panels), _MOST_COLUMNS)
    rows = math.ceil(len(panels) / columns)
    size = (_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows)
    if len(panels) == 1:
        size = _SIZE_OF_A_LONE_PANEL

    with output.figure(stem, size, title) as figure:
        for place, panel in enumerate(panels, start=1):
            panel(result, ax=figure.add_subplot(rows, columns, place))


def _panels(result: "Dataset", axes: list[str]) -> list[Panel]:
    match result.attrs["kind"]:
        case "phase_diagram":
            return [pp.plot.phase_diagram]
        case "sweep":
            names = ("time_average", "extinct_fraction", "invasion_rate")
            return _grid_panels(result, axes, [name for name in names if name in result])
        case "long_run" if axes:
            return _grid_panels(result, axes, ["value" if "value" in result else "time_average"])
        case "long_run":
            return [pp.plot.averages]
        case "extinction_risk":
            return [partial(pp.plot.extinction_risk, **_middle_of(result, axes[1:]))]
        case "extinction_time":
            return [partial(pp.plot.extinction_time, **_middle_of(result, axes[1:]))]
        case "sensitivity" if axes:
            return _grid_panels(result, axes, ["gradient"])
        case "sensitivity":
            return _tornado_panels(result)
        case _:
            return _path_panels(result)


def _middle_of(result: "Dataset", axes: list[str]) -> dict[str, Any]:
    """Return the middle value of each of these axes."""
    return {axis: float(result[axis][result.sizes[axis] // 2]) for axis in axes}


def _selections(result: "Dataset", dims: Sequence[str]) -> list[dict[str, str]]:
    """List every way to pick one label on each of these dimensions, such as {"state": "x"}."""
    labels = [map(str, result[dim].values) for dim in dims]
    return [dict(zip(dims, picked, strict=True)) for picked in itertools.product(*labels)]


def _grid_panels(result: "Dataset", axes: list[str], variables: list[str]) -> list[Panel]:
    """Draw each variable as maps over two axes of the grid, or as lines over one.

    Axes of one value, and any after the second, are fixed at their middle value.
    """
    varied_axes = [axis for axis in axes if result.sizes.get(axis, 0) > 1]
    shown_axes = varied_axes[:2] or axes[:1]
    fixed_values = {
        axis: float(result[axis][result.sizes[axis] // 2])
        for axis in axes
        if axis not in shown_axes and axis in result.dims
    }
    is_map = len(shown_axes) == 2
    plot: Panel = pp.plot.sweep_map if is_map else pp.plot.sweep_lines

    panels: list[Panel] = []
    for variable in variables:
        # A variable also has dimensions such as the state. A map shows one state, so each needs a
        # panel. A plot of lines can show the first such dimension as its lines.
        other_dims = [str(dim) for dim in result[variable].dims if dim not in (*axes, "point")]
        dims_across_panels = other_dims if is_map else other_dims[1:]
        for selection in _selections(result, dims_across_panels):
            panels.append(partial(plot, variable=variable, **fixed_values, **selection))
    return panels


def _tornado_panels(result: "Dataset") -> list[Panel]:
    """Draw the slopes as bars, with a panel for each state or species that has a value."""
    dims = [str(dim) for dim in result["value"].dims]
    plot: Panel = pp.plot.tornado
    return [partial(plot, **selection) for selection in _selections(result, dims)]


def _path_panels(result: "Dataset") -> list[Panel]:
    """Draw the paths of a simulation, with a panel for each state."""
    is_sound = result["status"].values == pp.Status.OK
    final_logs = result["log_final"].values[is_sound]
    has_overflowed = bool(np.isinf(result["us"]).any())
    log = has_overflowed or bool(np.any(abs(final_logs) > _LARGEST_LINEAR_LOG))
    samples = _SAMPLES_ON_A_LOG_AXIS if log else 1
    return [
        partial(pp.plot.paths, states=str(state), log=log, samples=samples)
        for state in result["state"].values
    ]
