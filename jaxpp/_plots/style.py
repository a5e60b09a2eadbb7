"""The colours, lines, bands, axes and legends that all plots share.

Two things that differ in colour also differ in dashes, markers or hatching, for print in grey.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.colorbar import Colorbar
    from matplotlib.transforms import Bbox

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.", (0, (7, 1.5)), (0, (4, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>"
_BAND_OPACITY = 0.16
# The inches that Matplotlib's layout leaves on the two sides of a panel, with its ticks.
_LAYOUT_PADDING = 0.15
_SPACER_LABEL = "<place of the legend>"

REGION_COLOURS = ("#FFF3B8", "#BFDDB5", "#8FB4D6")
"""The colours of a map's regions as ever fewer species live. They darken, for print in grey."""

DARK_GREY = "0.25"
"""For what belongs to no one state, such as error bars and the line at 0."""

SEAMLESS_CELLS: dict[str, Any] = {"edgecolors": "face", "linewidth": 0.2}
"""Options of `pcolormesh`. Edges in the cells' colours close the seams that PDF viewers show."""


def colour(index: int) -> str:
    """Return the colour of a plot's series with this number, from 0."""
    return _COLOURS[index % len(_COLOURS)]


def line_style(index: int) -> dict[str, Any]:
    """Return the colour and the dashes of that series, as options of `plot`."""
    return {"color": colour(index), "linestyle": _DASHES[index % len(_DASHES)]}


def marker(index: int) -> str:
    """Return the marker of that series."""
    return _MARKERS[index % len(_MARKERS)]


def draw_band(ax: "Axes", x: ArrayLike, low: ArrayLike, high: ArrayLike, index: int) -> None:
    """Shade the range from `low` to `high`, palely enough for lines and other bands to show."""
    ax.fill_between(x, low, high, color=colour(index), alpha=_BAND_OPACITY, linewidth=0)


def add_colour_bar(ax: "Axes", mesh: "QuadMesh", label: str) -> "Colorbar":
    """Put the colour bar of a heat map beside it, as vector graphics."""
    colour_bar = ax.figure.colorbar(mesh, ax=ax, label=label)
    # `solids` is the bar's mesh of colours, which Matplotlib would otherwise save as an image.
    if colour_bar.solids is not None:
        colour_bar.solids.set(rasterized=False, edgecolor="face")
    return colour_bar


def axes_or_new(ax: "Axes | None", projection: str | None = None) -> "Axes":
    """Return the user's axes, or if there are none, those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def legend_entries(ax: "Axes") -> list["Artist"]:
    """Return all that has been drawn on the axes with a label."""
    handles, _ = ax.get_legend_handles_labels()
    return handles


def _final_width(ax: "Axes") -> float:
    """Estimate the width in pixels that the axes will have once their figure is laid out."""
    figure: Any = ax.figure
    cell = ax.get_subplotspec()
    if cell is None or not figure.get_constrained_layout():
        return ax.bbox.width
    # The layout takes away the figure's usual margins, and makes room for the labels on the left.
    without_margins = figure.subplotpars.right - figure.subplotpars.left
    cell_width = cell.get_position(figure).width / without_margins * figure.bbox.width
    labels = None if ax.name == "3d" else ax.yaxis.get_tightbbox()
    padding = _LAYOUT_PADDING * figure.dpi
    return cell_width - padding - (labels.width if labels else 0)


def add_legend(
    ax: "Axes", title: str | None = None, handles: Sequence["Artist"] | None = None
) -> None:
    """Put a legend above the axes, where it covers no data, in as few rows as fit their width."""
    if handles is None:
        handles = legend_entries(ax)
    available_width = _final_width(ax)
    # For each number of rows, the fewest columns leave the fewest gaps.
    column_counts = {math.ceil(len(handles) / rows) for rows in range(1, len(handles) + 1)}
    for columns in sorted(column_counts, reverse=True):
        legend = ax.legend(
            handles=handles,
            title=title,
            ncols=columns,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            alignment="left",
            frameon=False,
            fontsize="small",
            title_fontsize="small",
            borderaxespad=0.1,
            borderpad=0.2,
            columnspacing=0.7,
            handlelength=1.4,
            handletextpad=0.4,
            labelspacing=0.3,
        )
        if legend.get_window_extent().width <= available_width:
            break
    _keep_titles_above_legend(ax)


def _place_of_legend(spacer: "Axes", renderer: Any, parent: "Axes") -> "Bbox":
    """Return the box of the parent's legend in fractions of the figure, or else the parent's."""
    legend = parent.get_legend()
    box = parent.bbox if legend is None else legend.get_window_extent(renderer)
    return box.transformed(spacer.figure.transSubfigure.inverted())


def _keep_titles_above_legend(ax: "Axes") -> None:
    """Make any title of the axes, even one that is set later, stand above their legend.

    Matplotlib lifts a title over inset axes, but not over a legend. So empty inset axes follow the
    legend wherever it is drawn.
    """
    if any(child.get_label() == _SPACER_LABEL for child in ax.child_axes):
        return
    spacer = ax.inset_axes((0, 0, 1, 1), label=_SPACER_LABEL, navigate=False)
    spacer.set_axis_off()
    spacer.set_axes_locator(partial(_place_of_legend, parent=ax))


def retitle(ax: "Axes", text: str) -> None:
    """Add a line of text on top of the legend of these axes."""
    legend = ax.get_legend()
    assert legend is not None
    legend.set_title(f"{text}\n{legend.get_title().get_text()}".strip())
