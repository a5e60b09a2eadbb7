"""The picture of a phase diagram: who can invade, or who persists, over two parameters."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._checks import choice, flag
from .._persistence.measured_rate import SURE_SIGN
from .grid_axes import label_plane
from .labels import literal
from .phase_regions import Region, refined, refined_axis, sure_regions
from .published_claims import CLAIMS_TITLE, hatch_claim
from .selection import has_variable, require_grid_axes
from .style import REGION_COLOURS, add_legend, axes_or_new

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.patches import Patch
    from matplotlib.typing import ColorType
    from xarray import Dataset

_UNDECIDED_COLOUR = "0.5"
_CHANCE_COLOUR = "#CC79A7"

# An undecided strip that holds no grid point and covers less of the map than this lies under the
# boundary's line, and needs no entry in the legend.
_LEAST_VISIBLE_AREA = 0.01
# A paper's condition is known only at the grid points, as 0 or 1. It is hatched where the
# interpolation is above this, so that the hatching never reaches far beyond a point where it holds.
_CLAIM_LEVEL = 0.9


def _region_in_words(is_positive: Sequence[bool], species: Sequence[str], show: str) -> str:
    names = [literal(name) for name, positive in zip(species, is_positive, strict=True) if positive]
    if not names:
        return "none can invade" if show == "invades" else "none persists"
    if show == "invades" and len(names) == len(species) > 1:
        return "both can invade" if len(names) == 2 else "all can invade"

    subject = names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
    if len(names) < len(species):
        subject = f"only {subject}"
    if show == "invades":
        return f"{subject} can invade"
    return f"{subject} persists" if len(names) == 1 else f"{subject} persist"


def _region_colours(regions: Sequence[Region]) -> np.ndarray:
    """Return a colour for each region, which tells how many species live there if it can."""
    from matplotlib.colors import LinearSegmentedColormap

    fractions_lost = [1 - np.mean(region.is_positive) for region in regions]
    if len(set(fractions_lost)) < len(regions):
        fractions_lost = list(np.linspace(0, 1, len(regions)))
    return LinearSegmentedColormap.from_list("regions", REGION_COLOURS)(fractions_lost)


def _legend_patch(colour: "ColorType", label: str) -> "Patch":
    from matplotlib.patches import Patch

    return Patch(facecolor=colour, edgecolor="0.4", linewidth=0.4, label=label)


def _draw_regions(
    ax: "Axes", result: "Dataset", x: np.ndarray, y: np.ndarray, show: str
) -> list["Artist"]:
    """Colour the plane, and return the legend's entries. `x` and `y` are the fine grid's axes."""

    def fill_where_positive(field: np.ndarray, colour: "ColorType", zorder: float) -> None:
        ax.contourf(x, y, field, [0, np.inf], colors=[colour], zorder=zorder)

    signs = result["sign" if show == "invades" else "persists"].values
    margins = SURE_SIGN * result["invasion_rate_se"].values
    regions = sure_regions(signs, result["invasion_rate"].values, margins)
    species = result["species"].values.tolist()

    entries: list[Artist] = []
    is_undecided = np.ones((len(y), len(x)), bool)
    for region, colour in zip(regions, _region_colours(regions), strict=True):
        fill_where_positive(region.evidence, tuple(colour), zorder=0.3)
        entries.append(_legend_patch(colour, _region_in_words(region.is_positive, species, show)))
        is_undecided &= region.evidence <= 0

    # What the regions leave open shows one of two backgrounds.
    undecided_points = (signs == 0).any(axis=0)
    if show == "persists":
        chance_points = (result["fate"].values == "depends on chance").any(axis=0)
        undecided_points &= ~chance_points
        if chance_points.any():
            nearer_to_chance = refined(chance_points) - refined(undecided_points)
            fill_where_positive(nearer_to_chance - np.finfo(float).eps, _CHANCE_COLOUR, zorder=0.2)
            entries.append(_legend_patch(_CHANCE_COLOUR, "depends on chance"))
            is_undecided &= nearer_to_chance <= 0
    ax.fill_between([x[0], x[-1]], y[0], y[-1], color=_UNDECIDED_COLOUR, linewidth=0, zorder=0.1)
    if undecided_points.any() or is_undecided.mean() > _LEAST_VISIBLE_AREA:
        entries.append(_legend_patch(_UNDECIDED_COLOUR, "undecided"))
    return entries


def _draw_boundaries(ax: "Axes", result: "Dataset", x: np.ndarray, y: np.ndarray) -> None:
    """Draw the line on which each species' invasion rate is 0, over the fine grid's axes."""
    for rate in result["invasion_rate"].values:
        if (rate > 0).any() and (rate < 0).any():
            ax.contour(x, y, refined(rate), [0], colors="black", linewidths=1)


def _draw_claims(ax: "Axes", result: "Dataset", x_name: str, y_name: str) -> list["Artist"]:
    """Hatch where each of a paper's conditions holds, and return the legend's entries."""
    entries: list[Artist] = []
    for number, claim in enumerate(result["claim"].values):
        holds = result["published"].isel(claim=number).values.astype(float)
        if holds.any():
            levels = [_CLAIM_LEVEL, np.inf]
            region = ax.contourf(result[x_name], result[y_name], holds, levels, colors="none")
            entries.append(hatch_claim(region, number, claim))
    return entries


def phase_diagram(
    result: "Dataset",
    *,
    ax: "Axes | None" = None,
    show: str | None = None,
    published: bool = True,
) -> "Axes":
    """Draw a map of which species can invade, or persist, over two parameters.

    A black line marks where a species' invasion rate is 0. The lines and the colours are
    interpolated between the points of the grid, and grey marks what the errors leave undecided.

    Args:
        result: A result of `jaxpp.phase_diagram`.
        ax: The Matplotlib axes to draw on; new ones by default.
        show: "invades" or "persists". The second needs a result made with `persistence=True`, and
            is then the default.
        published: For a built-in model, whether to hatch the regions in which the sufficient
            conditions of its paper hold.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> grid = {"sigma1": [0.2, 1.3], "d2": [0.01, 0.1]}
    >>> ax = pp.plot.phase_diagram(pp.phase_diagram(model, grid, t1=200.0, dt=0.25))
    """
    if not has_variable(result, "sign"):
        raise ValueError("result must come from jaxpp.phase_diagram.")
    if show is None:
        show = "persists" if "persists" in result else "invades"
    if choice("show", show, ("invades", "persists")) == "persists" and "persists" not in result:
        raise ValueError("show='persists' needs a result made with persistence=True.")
    shows_claims = flag("published", published) and "published" in result

    x_name, y_name = require_grid_axes(result["sign"], 2)
    if min(result.sizes[x_name], result.sizes[y_name]) < 2:
        raise ValueError("A map needs two or more values on each axis. For one, use sweep_lines.")
    result = result.sortby([x_name, y_name]).transpose("species", y_name, x_name, ...)
    x = refined_axis(result[x_name].values)
    y = refined_axis(result[y_name].values)

    ax = axes_or_new(ax)
    entries = _draw_regions(ax, result, x, y, show)
    claims = _draw_claims(ax, result, x_name, y_name) if shows_claims else []
    _draw_boundaries(ax, result, x, y)
    label_plane(ax, result, x_name, y_name)
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    add_legend(ax, CLAIMS_TITLE if claims else None, entries + claims)
    return ax
