"""The picture that goes with each kind of experiment."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxpp as pp

from .output import Output

if TYPE_CHECKING:
    from xarray import Dataset

Panel = Callable[..., Any]
"""A plot, which takes the result and `ax=`."""

_MOST_COLUMNS = 3
_SIZE_OF_A_LONE_PANEL = (9, 5.2)  # inches
_PANEL_WIDTH = 4.7
_PANEL_HEIGHT = 3.7

# Paths that end with a log density beyond this, either way, get a logarithmic axis. They then fan
# out so widely that one sample path would not show their range.
_LARGEST_LINEAR_LOG = 15
_SAMPLES_ON_A_LOG_AXIS = 8


def _grid_panels(result: "Dataset", axes: list[str], variables: list[str]) -> list[Panel]:
    """Draw each variable as maps over two axes of the grid, or as lines over one.

    Axes of one value, and any after the second, are held at their middle value.
    """
    varied = [axis for axis in axes if result.sizes.get(axis, 0) > 1]
    shown = varied[:2] or axes[:1]
    held = {
        axis: float(result[axis][result.sizes[axis] // 2])
        for axis in axes
        if axis not in shown and axis in result.dims
    }
    is_map = len(shown) == 2
    plot: Panel = pp.plot.sweep_map if is_map else pp.plot.sweep_lines

    panels: list[Panel] = []
    for variable in variables:
        # Such dimensions as the state. Lines can show the first of them within one panel.
        labelled = [str(dim) for dim in result[variable].dims if dim not in (*axes, "point")]
        split = labelled if is_map else labelled[1:]
        for index in np.ndindex(*(result.sizes[dim] for dim in split)):
            labels = {dim: str(result[dim].values[i]) for dim, i in zip(split, index, strict=True)}
            panels.append(partial(plot, variable=variable, **held, **labels))
    return panels


def _sensitivity_panels(result: "Dataset", axes: list[str]) -> list[Panel]:
    if axes:
        return _grid_panels(result, axes, ["gradient"])
    if not result["value"].dims:
        return [pp.plot.tornado]
    dim = str(result["value"].dims[-1])
    choices: list[dict[str, Any]] = [{dim: str(label)} for label in result[dim].values]
    return [partial(pp.plot.tornado, **choice) for choice in choices]


def _simulation_panels(result: "Dataset") -> list[Panel]:
    final_logs = result["log_final"].values[result["status"].values == 0]
    has_overflowed = bool(np.isinf(result["us"]).any())
    log = has_overflowed or bool(np.any(abs(final_logs) > _LARGEST_LINEAR_LOG))
    samples = _SAMPLES_ON_A_LOG_AXIS if log else 1
    return [
        partial(pp.plot.paths, states=str(state), log=log, samples=samples)
        for state in result["state"].values
    ]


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
        case "sensitivity":
            return _sensitivity_panels(result, axes)
        case _:
            return _simulation_panels(result)


def draw(output: Output, stem: str, result: "Dataset", axes: list[str], title: str) -> None:
    """Add the picture of a result, whose grid has these `axes`, to the output."""
    panels = _panels(result, axes)
    columns = min(len(panels), _MOST_COLUMNS)
    rows = math.ceil(len(panels) / columns)
    size = (_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows)
    with output.figure(stem, _SIZE_OF_A_LONE_PANEL if len(panels) == 1 else size, title) as figure:
        for place, plot in enumerate(panels, start=1):
            plot(result, ax=figure.add_subplot(rows, columns, place))
