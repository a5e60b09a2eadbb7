"""The picture of an invasion graph: a box for each community, and an arrow for each invasion."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._studies.graph import InvasionGraph
from .labels import literal
from .style import DARK_GREY, add_legend, axes_or_new, colour

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.text import Text

Community = tuple[str, ...]

# The names of more species than this would not fit into the boxes, so they are numbered.
_MOST_NAMED_SPECIES = 3
# A row of more boxes than this gets smaller text.
_MOST_BOXES_AT_FULL_SIZE = 8
# The fill of a community that no species can invade.
_END_COLOUR = "0.85"
_TITLES = {True: "all coexist", False: "not all coexist", None: "coexistence undecided"}


def _is_numbered(graph: InvasionGraph) -> bool:
    return len(graph.species) > _MOST_NAMED_SPECIES


def _community_label(graph: InvasionGraph, community: Community) -> str:
    if not community:
        return "none"
    if not _is_numbered(graph):
        return ", ".join(literal(name) for name in community)
    numbers = [str(graph.species.index(name) + 1) for name in community]
    all_have_one_digit = len(graph.species) < 10
    return "".join(numbers) if all_have_one_digit else ", ".join(numbers)


def _invaders(graph: InvasionGraph) -> dict[str, str]:
    """Return the label of each invader, by its name.

    A group of species that can only be rare together invades as one, under its first name.
    """
    labels = {name: literal(name) for name in graph.species}
    for group in graph.groups:
        first, *others = group
        labels[first] = literal(" + ".join(group))
        for name in others:
            labels.pop(name, None)
    return labels


def _draw_boxes(ax: "Axes", graph: InvasionGraph) -> dict[Community, "Text"]:
    """Draw the communities, evenly spaced in rows at the height of their number of species."""
    boxes = {}
    for size in sorted({len(community) for community in graph.communities}):
        row = [community for community in graph.communities if len(community) == size]
        for place, community in enumerate(row):
            frame: dict[str, Any] = {"boxstyle": "round", "facecolor": "white", "linewidth": 1}
            if community in graph.ends:
                frame |= {"facecolor": _END_COLOUR, "linewidth": 2}
            boxes[community] = ax.text(
                (place + 0.5) / len(row),
                size,
                _community_label(graph, community),
                bbox=frame,
                ha="center",
                va="center",
                size="x-small" if len(row) > _MOST_BOXES_AT_FULL_SIZE else "medium",
                zorder=4,
            )
    return boxes


def _draw_arrows(
    ax: "Axes", graph: InvasionGraph, boxes: Mapping[Community, "Text"], every: bool
) -> None:
    invaders = _invaders(graph)
    for source, target in graph.edges:
        joining = [name for name in target if name not in source and name in invaders]
        is_one_invasion = len(joining) == 1
        if not (is_one_invasion or every):
            continue
        is_unsure = any((source, name) in graph.unsure for name in joining)
        # An arrow within a row has to bend around the boxes between its ends.
        bend = 0.25 if len(source) == len(target) else 0.06
        arrow = {
            "arrowstyle": "-|>",
            "color": colour(graph.species.index(joining[0])) if is_one_invasion else "0.7",
            "linestyle": ":" if is_unsure else "-",
            "connectionstyle": f"arc3,rad={bend}",
            # With these two, the arrow stops at the boxes' frames.
            "patchA": boxes[source].get_bbox_patch(),
            "patchB": boxes[target].get_bbox_patch(),
        }
        head = boxes[target].get_position()
        tail = boxes[source].get_position()
        ax.annotate("", xy=head, xytext=tail, arrowprops=arrow, zorder=5)


def _legend_entries(graph: InvasionGraph) -> list["Artist"]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    entries: list[Artist] = []
    for name, label in _invaders(graph).items():
        index = graph.species.index(name)
        number = f"{index + 1}: " if _is_numbered(graph) else ""
        entries.append(Line2D([], [], color=colour(index), label=f"{number}{label} invades"))
    if graph.unsure:
        entries.append(Line2D([], [], color=DARK_GREY, linestyle=":", label="sign unsure"))
    if graph.ends:
        entries.append(Patch(fc=_END_COLOUR, ec="black", lw=2, label="nothing invades"))
    return entries


def invasion_graph(
    graph: InvasionGraph, *, ax: "Axes | None" = None, every: bool = False
) -> "Axes":
    """Draw which community leads to which, when a species invades it.

    The communities stand in rows by their number of species. Each arrow has the colour of its
    invader, and a community that no species can invade is shaded.

    Args:
        graph: A result of `jaxpp.invasion_graph`.
        ax: The Matplotlib axes to draw on; new ones by default.
        every: Also draw, in grey, the edges on which several species join at once, or none does.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> ax = pp.plot.invasion_graph(pp.invasion_graph(pp.preset("wu-yuan/fig4").model))
    """
    if not isinstance(graph, InvasionGraph):
        raise ValueError(
            f"graph must come from jaxpp.invasion_graph, but got a {type(graph).__name__}."
        )
    ax = axes_or_new(ax)
    _draw_arrows(ax, graph, _draw_boxes(ax, graph), every)
    add_legend(ax, _TITLES[graph.coexist], _legend_entries(graph))

    largest = max(len(community) for community in graph.communities)
    ax.set(xlim=(0, 1), xticks=[])
    ax.set(ylim=(-0.4, largest + 0.6), yticks=range(largest + 1), ylabel="number of species")
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    return ax
