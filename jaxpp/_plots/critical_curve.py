"""The plot of a critical curve: the threshold in one parameter, against another parameter."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import flag
from .grid_axes import axis_scale
from .labels import literal, symbol
from .published_claims import CLAIMS_TITLE, hatch_claim
from .selection import (
    STANDARD_ERRORS_IN_95_PERCENT,
    Where,
    require_grid_axes,
    select,
    varying_parameter,
)
from .style import REGION_COLOURS, add_legend, axes_or_new, legend_entries

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from xarray import Dataset

_INVADES_COLOUR = REGION_COLOURS[0]
# An outline in the same colour closes the seams that PDF viewers show between two fills.
_INVASION_STYLE: dict[str, Any] = {"color": _INVADES_COLOUR, "linewidth": 0.3, "zorder": 0}
# The marker of each outcome that has no value, and its entry in the legend.
_WITHOUT_VALUE = {
    "always invades": ("o", _INVADES_COLOUR, "can invade throughout"),
    "never invades": ("x", "black", "cannot invade at all"),
    "undecided": ("s", "0.6", "undecided"),
    "failed": ("D", "white", "simulation failed"),
}


def _along_one_axis(result: "Dataset", where: Where) -> tuple["Dataset", str, str]:
    """Fix the axes in `where`. Return the sorted result, its one parameter, and a note on them."""
    import xarray

    values, note = select(result, "value", where)
    (grid_dim,) = require_grid_axes(values, 1)
    selected = {name: select(result, str(name), where).array for name in result.data_vars}
    parameter = varying_parameter(values, grid_dim)
    return xarray.Dataset(selected, attrs=result.attrs).sortby(parameter), parameter, note


def _shade_invasion(ax: "Axes", curve: "Dataset", x: np.ndarray) -> None:
    """Colour the part of the bracket in which the species invades, between points that show it.

    With several roots only the lowest is known, so such points get no colour.
    """
    low, high = curve.attrs["bracket"]
    outcome = curve["outcome"].values
    invades_below = curve["invades_below"].values
    label = f"{literal(curve.attrs['species'])} can invade"
    style = _INVASION_STYLE

    with_root = outcome == "found"
    ax.fill_between(x, low, curve["value"], where=with_root & invades_below, **style, label=label)
    ax.fill_between(x, curve["value"], high, where=with_root & ~invades_below, **style)
    ax.fill_between(x, low, high, where=outcome == "always invades", **style)


def _draw_exits(ax: "Axes", curve: "Dataset", x: np.ndarray) -> None:
    """Continue the curve and its colour from a point with a root to a neighbour with none.

    The curve leaves the bracket somewhere between the two. The line is dotted, as we do not know
    where. Without it, the colour would end in a vertical edge that looks like a second threshold.
    """
    low, high = curve.attrs["bracket"]
    outcome = curve["outcome"].values
    for last in np.flatnonzero(outcome == "found"):
        invading_edge, other_edge = (low, high) if curve["invades_below"][last] else (high, low)
        edge_beyond = {"never invades": invading_edge, "always invades": other_edge}
        for neighbour in (last - 1, last + 1):
            if not (0 <= neighbour < len(x) and outcome[neighbour] in edge_beyond):
                continue
            places = x[[last, neighbour]]
            heights = [curve["value"].values[last], edge_beyond[outcome[neighbour]]]
            ax.plot(places, heights, color="black", lw=0.8, linestyle=":", zorder=3)
            ax.fill_between(places, invading_edge, heights, **_INVASION_STYLE)


def _draw_curve(ax: "Axes", curve: "Dataset", x: np.ndarray) -> None:
    values = curve["value"].values
    errors = curve["value_error"].values
    label = "threshold, 95% band"
    if np.isnan(errors).all():  # With the user's own t1 and dt, no bias was estimated.
        errors = STANDARD_ERRORS_IN_95_PERCENT * curve["value_se"].values
        label = "threshold ± 1.96 s.e."
    ax.plot(x, values, color="black", lw=1, marker="o", ms=2, label=label, zorder=3)
    ax.fill_between(x, values - errors, values + errors, color="black", alpha=0.25, linewidth=0)

    has_several = curve["outcome"].values == "several roots"
    if has_several.any():
        style: dict[str, Any] = {"color": "black", "ms": 4, "zorder": 3}
        ax.plot(x[has_several], values[has_several], "^", **style, label="lowest of several")


def _mark_points_without_value(ax: "Axes", curve: "Dataset", x: np.ndarray) -> None:
    """Put a marker on the horizontal axis at each point that has no threshold."""
    low, _ = curve.attrs["bracket"]
    for outcome, (shape, fill, label) in _WITHOUT_VALUE.items():
        places = x[curve["outcome"].values == outcome]
        if len(places):
            style: dict[str, Any] = {"mfc": fill, "mec": "black", "mew": 0.7, "ms": 4, "zorder": 4}
            ax.plot(places, np.full(len(places), low), shape, **style, clip_on=False, label=label)


def _draw_claims(ax: "Axes", curve: "Dataset", x: np.ndarray) -> list["Artist"]:
    """Hatch where each of a paper's conditions holds, and return the legend's entries."""
    entries: list[Artist] = []
    for number, claim in enumerate(curve["claim"].values):
        ranges = curve.isel(claim=number)
        if ranges["published_low"].notnull().any():
            region = ax.fill_between(x, ranges["published_low"], ranges["published_high"])
            entries.append(hatch_claim(region, number, claim))
    return entries


def threshold(
    result: "Dataset", *, ax: "Axes | None" = None, published: bool = True, **where: float
) -> "Axes":
    """Draw a critical curve in its 95% band, and shade the side on which the species can invade.

    A point of the grid that has no threshold gets a marker on the horizontal axis, which says why.
    A dotted line shows between which two points the curve leaves the bracket.

    Args:
        result: A result of `jaxpp.threshold` with `grid`.
        ax: The Matplotlib axes to draw on; new ones by default.
        published: For a built-in model, whether to hatch the regions in which the sufficient
            conditions of its paper hold.
        where: If the grid has several axes, fixes all but one, as in `gamma1=0.3`.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(r − x) dt + σ x dB", {"r": 1, "sigma": 0.1})
    >>> ax = pp.plot.threshold(pp.threshold(model, "x", "sigma", (0, 2), grid={"r": [0.5, 1]}))
    """
    if getattr(result, "attrs", {}).get("kind") != "threshold":
        raise ValueError("result must come from jaxpp.threshold, with grid=.")
    shows_claims = flag("published", published) and "published_low" in result
    curve, parameter, note = _along_one_axis(result, where)
    x = curve[parameter].values

    ax = axes_or_new(ax)
    _draw_curve(ax, curve, x)
    _shade_invasion(ax, curve, x)
    _mark_points_without_value(ax, curve, x)
    _draw_exits(ax, curve, x)
    claims = _draw_claims(ax, curve, x) if shows_claims else []

    ax.set(xlabel=symbol(parameter), xscale=axis_scale(x))
    ax.set(ylabel=symbol(curve.attrs["parameter"]), ylim=curve.attrs["bracket"])
    ax.margins(x=0)
    title = "; ".join(filter(None, [note, CLAIMS_TITLE if claims else ""]))
    add_legend(ax, title or None, legend_entries(ax) + claims)
    return ax
