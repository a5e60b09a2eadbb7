"""The picture that goes with each kind of experiment."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxpp as pp

from .output import Output

if TYPE_CHECKING:
    from xarray import Dataset

Panel = tuple[Any, dict[str, Any]]


def _grid_panels(result: "Dataset", axes: list[str], variables: list[str]) -> list[Panel]:
    """Axes of one value, and any after the second, are held at their middle value."""
    free = [axis for axis in axes if result.sizes.get(axis, 0) > 1][:2] or axes[:1]
    held = {
        a: float(result[a][result.sizes[a] // 2])
        for a in axes
        if a not in free and a in result.dims
    }
    panels: list[Panel] = []
    for variable in variables:
        labels = [str(dim) for dim in result[variable].dims if dim not in (*axes, "point")]
        split = labels if len(free) == 2 else labels[1:]
        for index in np.ndindex(*(result.sizes[dim] for dim in split)):
            where = {dim: str(result[dim].values[i]) for dim, i in zip(split, index, strict=True)}
            draw = pp.plot.sweep_map if len(free) == 2 else pp.plot.sweep_lines
            panels.append((draw, {"variable": variable, **held, **where}))
    return panels


def _panels(result: "Dataset", axes: list[str]) -> list[Panel]:
    kind = result.attrs["kind"]
    if kind == "phase_diagram":
        return [(pp.plot.phase_diagram, {})]
    if kind == "sweep":
        names = ("time_average", "extinct_fraction", "invasion_rate")
        return _grid_panels(result, axes, [name for name in names if name in result])
    if kind == "long_run":
        variable = "value" if "value" in result else "time_average"
        return _grid_panels(result, axes, [variable]) if axes else [(pp.plot.averages, {})]
    if kind == "sensitivity" and not axes and not result["value"].dims:
        return [(pp.plot.tornado, {})]
    if kind == "sensitivity" and axes:
        return _grid_panels(result, axes, ["gradient"])
    if kind == "sensitivity":
        last = str(result["value"].dims[-1])
        return [(pp.plot.tornado, {last: str(label)}) for label in result[last].values]
    logs = result["log_final"].values[result["status"].values == 0]
    wide = bool(np.any(abs(logs) > 15) or np.isinf(result["us"]).any())
    options = {"log": wide, "samples": 8 if wide else 1}
    return [(pp.plot.paths, {"states": str(state), **options}) for state in result["state"].values]


def draw(output: Output, stem: str, result: "Dataset", axes: list[str], title: str) -> None:
    panels = _panels(result, axes)
    columns = min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    size = (9, 5.2) if len(panels) == 1 else (4.7 * columns, 3.7 * rows)
    with output.figure(stem, size, title) as figure:
        for place, (plot, options) in enumerate(panels, 1):
            plot(result, ax=figure.add_subplot(rows, columns, place), **options)
