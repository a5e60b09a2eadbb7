"""Colours, labels and axes that all plots share."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._checks import choice
from .._spelling import printed_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.", (0, (7, 1.5)), (0, (4, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>"
MOST_CELLS = 20_000
"""Of a map that stays in vectors in a PDF or an SVG."""


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def line(index: int) -> dict[str, Any]:
    """Lines differ in their dashes too, for print in grey."""
    return {"color": colour(index), "linestyle": _DASHES[index % len(_DASHES)]}


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def shade(ax: "Axes", x: Any, low: Any, high: Any, index: int) -> None:
    """A pale band with an outline, which shows through any other."""
    from matplotlib.colors import to_rgba

    fill, edge = to_rgba(colour(index), 0.12), to_rgba(colour(index), 0.8)
    dashes = line(index)["linestyle"]
    ax.fill_between(x, low, high, facecolor=fill, edgecolor=edge, linestyle=dashes, lw=0.5)


def legend(ax: "Axes", title: str | None = None, handles: Any = None) -> None:
    """Above the axes, where it covers no data, in as many columns as fit."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    points = 72 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    entry = 34 + 4.8 * max(len(x.get_label()) for x in handles)
    ax.legend(
        handles=handles, title=title, loc="lower left", bbox_to_anchor=(0, 1),
        ncols=max(1, int(points // entry)), fontsize="small", title_fontsize="small", frameon=False,
        alignment="left", borderaxespad=0.1, borderpad=0.2, columnspacing=1, handletextpad=0.5,
        labelspacing=0.3,
    )  # fmt: skip


def retitle(ax: "Axes", words: str) -> None:
    """Put a line of text on top of the legend."""
    found = ax.get_legend()
    assert found is not None
    found.set_title(f"{words}\n{found.get_title().get_text()}".strip())


def literal(text: object) -> str:
    """Text that Matplotlib neither typesets as mathematics nor hides from a legend."""
    return re.sub("^_", " _", str(text).replace("$", r"\$"))


def symbol(name: object) -> str:
    """The label of a parameter, such as σ₁ for sigma1."""
    return "jump rate λ" if name == "jump_rate" else literal(printed_name(str(name)))


def words(variable: str) -> str:
    return literal(re.sub("_se$", ", standard error", variable).replace("_", " "))


def axes(ax: "Axes | None", **options: Any) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(**options)


def pick(kind: str, wanted: str | Sequence[str] | None, known: Sequence[str]) -> list[int]:
    """The places of the wanted names; of all, if None."""
    names = known if wanted is None else [wanted] if isinstance(wanted, str) else wanted
    return [list(known).index(choice(kind, name, known)) for name in names]
