"""The picture of an invasion graph."""

from typing import TYPE_CHECKING

import numpy as np

from .._studies.graph import InvasionGraph
from .style import axes, colour, legend, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def invasion_graph(
    graph: InvasionGraph, *, ax: "Axes | None" = None, every: bool = False
) -> "Axes":
    """Communities in rows by size, with an arrow for each invasion, in the invader's colour.

    Args:
        graph: from `jaxpp.invasion_graph`.
        ax: the axes to draw on, which are returned; new ones by default.
        every: also draw, in grey, the edges on which several species join at once, or none.

    >>> import jaxpp as pp
    >>> ax = pp.plot.invasion_graph(pp.invasion_graph(pp.preset("wu-yuan/fig4").model))
    """
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    if not isinstance(graph, InvasionGraph):
        raise ValueError(
            f"graph must come from jaxpp.invasion_graph, but got a {type(graph).__name__}."
        )
    ax, boxes, places = axes(ax), {}, {}
    numbered = len(graph.species) > 3
    labels = {
        name: str(k + 1) if numbered else literal(name) for k, name in enumerate(graph.species)
    }
    sizes = sorted(set(map(len, graph.communities)))
    for size in sizes:
        row = [x for x in graph.communities if len(x) == size]
        for x, community in zip((np.arange(len(row)) + 0.5) / len(row), row, strict=True):
            places[community], is_end = (x, size), community in graph.ends
            text = ("" if numbered and len(labels) < 10 else ", ").join(
                map(labels.__getitem__, community)
            )
            frame = {"boxstyle": "round", "fc": "0.85" if is_end else "white", "lw": 1 + is_end}
            look = {"ha": "center", "va": "center", "size": "x-small" if len(row) > 8 else "medium"}
            boxes[community] = ax.text(x, size, text or "none", bbox=frame, zorder=4, **look)  # type: ignore[arg-type]
    for first, second in graph.edges:
        joining = [name for name in second if name not in first]
        # Species that can only be rare together join as one.
        joining = [x for x in joining if not any(x in group[1:] for group in graph.groups)]
        if len(joining) == 1 or every:
            arrow = {
                "arrowstyle": "-|>",
                "color": colour(graph.species.index(joining[0])) if len(joining) == 1 else "0.7",
                "ls": ":" if any((first, name) in graph.unsure for name in joining) else "-",
                "connectionstyle": f"arc3,rad={0.25 if len(first) == len(second) else 0.06}",
                "patchA": boxes[first].get_bbox_patch(),
                "patchB": boxes[second].get_bbox_patch(),
            }
            ax.annotate("", places[second], places[first], arrowprops=arrow, zorder=5)
    invaders = {x: literal(x) for x in graph.species if not any(x in g for g in graph.groups)}
    invaders |= {group[0]: literal(" + ".join(group)) for group in graph.groups}
    handles: list[Line2D | Patch] = [
        Line2D([], [], color=colour(k), label=f"{f'{k + 1}: ' * numbered}{invaders[name]} invades")
        for k, name in enumerate(graph.species)
        if name in invaders
    ]
    handles += [Line2D([], [], color="0.3", ls=":", label="sign unsure")] * bool(graph.unsure)
    handles += [Patch(fc="0.85", ec="black", lw=2, label="nothing invades")] * bool(graph.ends)
    title = {True: "all coexist", False: "not all coexist", None: "coexistence undecided"}
    legend(ax, title[graph.coexist], handles)
    ax.set(xlim=(0, 1), ylim=(-0.4, sizes[-1] + 0.6), xticks=[], yticks=range(sizes[-1] + 1))
    ax.set(ylabel="number of species")
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    return ax
