"""The phase portrait: paths in the space of two or three states."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._checks import whole_number
from .._model.model import Model
from .labels import literal
from .saved_paths import path_without_noise, saved_paths
from .selection import positions
from .style import add_legend, axes_or_new, colour
from .time_series import WITHOUT_NOISE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

    from .._studies.solution import Solution


def _make_room_for_labels(ax_3d: Any) -> None:
    """Shrink 3D axes, since Matplotlib's layout does not allow for their labels."""
    ax_3d.set_box_aspect(None, zoom=0.85)
    ax_3d.locator_params(nbins=3)
    ax_3d.tick_params(labelsize="small")


def phase_portrait(
    solution: "Solution | Dataset",
    states: Sequence[str] | None = None,
    *,
    ax: "Axes | None" = None,
    samples: int = 3,
    deterministic: Model | None = None,
) -> "Axes":
    """Draw paths in the plane of two states, or in the space of three.

    Args:
        solution: A result of `simulate` with saved paths, or its Dataset.
        states: The names of two or three states; the first and the last by default.
        ax: The Matplotlib axes to draw on, with `projection="3d"` for three states; new ones by
            default.
        samples: The number of paths to draw.
        deterministic: The model. Its solution without noise is then drawn from the same start.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> solution = pp.simulate(model, (1, 1, 1), 100.0, 0.125, paths=8, save_every=8)
    >>> ax = pp.plot.phase_portrait(solution)
    """
    times, values, names = saved_paths(solution)
    chosen = positions("state", [names[0], names[-1]] if states is None else states, names)
    if len(set(chosen)) != len(chosen) or len(chosen) not in (2, 3):
        raise ValueError(
            f"states must name two or three of {', '.join(names)}, but got {states!r}."
        )
    shown_paths = values[: whole_number("samples", samples)][..., chosen]

    in_3d = len(chosen) == 3
    ax = axes_or_new(ax, projection="3d" if in_3d else None)
    if (ax.name == "3d") != in_3d:
        raise ValueError("ax must have projection='3d' for three states, and not for two.")

    # A path is (times, states), and `plot` takes one argument for each state.
    for number, path in enumerate(shown_paths):
        ax.plot(*path.T, color=colour(number), lw=0.5, alpha=0.8)
    if deterministic is not None:
        (path,) = path_without_noise(deterministic, solution).values[..., chosen]
        ax.plot(*path.T, **WITHOUT_NOISE, label="without noise")
    start = shown_paths[0, :1]
    start_label = "start" if times[0] == 0 else f"t = {times[0]:g}"
    ax.plot(*start.T, "o", color="black", ms=4, label=start_label)

    for label, index in zip(("xlabel", "ylabel", "zlabel"), chosen, strict=False):
        ax.set(**{label: literal(names[index])})
    if in_3d:
        _make_room_for_labels(ax)
    add_legend(ax)
    return ax
