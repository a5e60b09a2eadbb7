"""Plots of the studies over ranges of parameters: the search for a maximum, and Sobol' indices."""

from typing import TYPE_CHECKING

import numpy as np

from .._checks import choice
from .._studies.maximize import Maximum
from .labels import in_words, literal, symbol, with_note
from .selection import first_labels, has_variable, select
from .style import add_legend, axes_or_new, colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

# The rows of two parameters are 1 apart, and each holds two bars.
_BAR_HEIGHT = 0.4


def maximum(result: Maximum, parameter: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the long-run average at each point that `maximize` tried, and mark the best point.

    Args:
        result: A result of `maximize`.
        parameter: The parameter on the horizontal axis; the first by default. If the search had
            several, the points differ in the others too, and no line joins them.
        ax: The Matplotlib axes to draw on; new ones by default.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(1 − h − x) dt + 0.4 x dB", {"h": 0.1})
    >>> ax = pp.plot.maximum(pp.maximize(model, {"h": (0, 1)}, average="h x"))
    """
    if not isinstance(result, Maximum):
        raise ValueError("result must come from jaxpp.maximize.")
    names = list(result.point)
    name = names[0] if parameter is None else choice("parameter", parameter, names)
    tried = result.searched.sortby(name)

    ax = axes_or_new(ax)
    ax.errorbar(
        tried[name],
        tried["value"],
        yerr=tried["value_error"],
        fmt="o-" if len(names) == 1 else "o",
        ms=3,
        lw=0.8,
        color=colour(0),
        label="tried",
    )
    ax.errorbar(
        result.point[name],
        result.value,
        xerr=result.point_error[name],
        yerr=result.error,
        fmt="*",
        ms=11,
        color=colour(1),
        label="best, on a bound" if name in result.on_bound else "best",
        zorder=3,
    )
    ax.set_xlabel(symbol(name))
    ax.set_ylabel(f"long-run average of {literal(result.of)}", wrap=True)
    add_legend(ax)
    return ax


def global_sensitivity(
    result: "Dataset", *, ax: "Axes | None" = None, **where: str | float
) -> "Axes":
    """Draw each parameter's Sobol' indices as bars with 95% errors, with the largest on top.

    Args:
        result: A result of `jaxpp.global_sensitivity`.
        ax: The Matplotlib axes to draw on; new ones by default.
        where: Picks a state or a species, as in `state="z"`; the first by default.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(r − x) dt + σ x dB", {"r": 1, "sigma": 0.2})
    >>> indices = pp.global_sensitivity(model, {"r": (1, 2), "sigma": (0, 0.5)})
    >>> ax = pp.plot.global_sensitivity(indices)
    """
    if not has_variable(result, "total_order"):
        raise ValueError("result must come from jaxpp.global_sensitivity.")
    where = first_labels(result["mean"]) | where
    total_indices, note = select(result, "total_order", where)
    result = result.isel(parameter=np.argsort(total_indices.values))
    rows = np.arange(result.sizes["parameter"])
    ax = axes_or_new(ax)

    def draw_bars(variable: str, heights: np.ndarray, label: str, fill: str, hatch: str) -> None:
        ax.barh(
            heights,
            select(result, variable, where).array.values,
            xerr=select(result, f"{variable}_error", where).array.values,
            height=_BAR_HEIGHT,
            color=fill,
            hatch=hatch,
            edgecolor="white",
            error_kw={"capsize": 2, "lw": 0.8},
            label=label,
        )

    draw_bars("total_order", rows + _BAR_HEIGHT / 2, "with the others (total)", colour(0), "")
    draw_bars("first_order", rows - _BAR_HEIGHT / 2, "alone (first order)", colour(1), "//")

    ranges = zip(
        result["parameter"].values, result["low"].values, result["high"].values, strict=True
    )
    ax.set_yticks(rows, [f"{symbol(name)}\nfrom {low:g} to {high:g}" for name, low, high in ranges])
    quantity = with_note(in_words(result.attrs["of"]), note)
    ax.set_xlabel(f"fraction of the variance of the long-run {quantity}", wrap=True)
    add_legend(ax)
    return ax
