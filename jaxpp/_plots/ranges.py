"""Plots of the studies over ranges of parameters: a maximum, and Sobol' indices."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import choice
from .._studies.maximize import Maximum
from .grids import LABEL_DIMS, select
from .style import axes, colour, legend, literal, symbol, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


def maximum(result: Maximum, parameter: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The average at each point that the search tried, against one parameter, and the best point.

    Args:
        result: from `maximize`.
        parameter: the first by default. The points may differ in the others too.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(1 − h − x) dt + 0.4 x dB", {"h": 0.1})
    >>> ax = pp.plot.maximum(pp.maximize(model, {"h": (0, 1)}, average="h x"))
    """
    if not isinstance(result, Maximum):
        raise ValueError("result must come from jaxpp.maximize.")
    name = (
        next(iter(result.point))
        if parameter is None
        else choice("parameter", parameter, result.point)
    )
    tried, ax = result.searched.sortby(name), axes(ax)
    style = "o-" if len(result.point) == 1 else "o"
    ax.errorbar(
        tried[name],
        tried["value"],
        tried["value_error"],
        fmt=style,
        ms=3,
        lw=0.8,
        color=colour(0),
        label="tried",
    )
    label = "best" + ", on a bound" * (name in result.on_bound)
    best = result.point[name], result.value, result.error, result.point_error[name]
    ax.errorbar(*best, fmt="*", ms=13, color=colour(1), label=label, zorder=3)
    ax.set(xlabel=symbol(name), ylabel=f"long-run average of {literal(result.of)}")
    legend(ax)
    return ax


def global_sensitivity(result: "Dataset", *, ax: "Axes | None" = None, **where: Any) -> "Axes":
    """Bars of Sobol' indices by size, with their 95% errors.

    Args:
        result: from `jaxpp.global_sensitivity`.
        where: picks a label, as in `state="z"`; the first by default.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(r − x) dt + σ x dB", {"r": 1, "sigma": 0.2})
    >>> found = pp.global_sensitivity(model, {"r": (1, 2), "sigma": (0, 0.5)})
    >>> ax = pp.plot.global_sensitivity(found)
    """
    if "total_order" not in getattr(result, "data_vars", ()):
        raise ValueError("result must come from jaxpp.global_sensitivity.")
    labels = [str(dim) for dim in result["mean"].dims if dim in LABEL_DIMS]
    where = {dim: str(result[dim].values[0]) for dim in labels} | where
    totals, notes = select(result, "total_order", where)
    order, ax = np.argsort(totals.values), axes(ax)
    kinds = {
        "total_order": ("with the others (total)", 0.2, ""),
        "first_order": ("alone (first order)", -0.2, "//"),
    }
    for k, (name, (label, shift, hatch)) in enumerate(kinds.items()):
        value, error = (select(result, x, where)[0].values[order] for x in (name, f"{name}_error"))
        look: dict[str, Any] = {
            "color": colour(k),
            "hatch": hatch,
            "edgecolor": "white",
            "capsize": 3,
        }
        ax.barh(np.arange(len(order)) + shift, value, 0.4, xerr=error, label=label, **look)
    rows = zip(*(result[x].values[order] for x in ("parameter", "low", "high")), strict=True)
    ax.set_yticks(range(len(order)), [f"{symbol(x)} from {a:g} to {b:g}" for x, a, b in rows])
    of = words(result.attrs["of"]) + (f" ({notes})" if notes else "")
    ax.set(xlabel=f"share of the variance of the long-run {of}")
    legend(ax)
    return ax
