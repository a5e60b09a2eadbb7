"""The plot of the chance of extinction over time."""

from typing import TYPE_CHECKING

from .labels import literal
from .style import add_legend, axes_or_new, draw_band, line_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


def extinction_curve(result: "Dataset", *, ax: "Axes | None" = None) -> "Axes":
    """Draw each species' chance of extinction by each time, in a band between its 95% limits.

    Args:
        result: A result of `jaxpp.extinction_curve`.
        ax: The Matplotlib axes to draw on; new ones by default.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> solution = pp.simulate(model, (1, 1, 1), 100.0, 0.125, paths=8, save_every=8)
    >>> ax = pp.plot.extinction_curve(pp.extinction_curve(solution))
    """
    ax = axes_or_new(ax)
    times = result["time"].values
    for index, species in enumerate(result["species"].values):
        risk = result.isel(species=index)
        ax.plot(times, risk["probability"], **line_style(index), label=literal(species))
        draw_band(ax, times, risk["probability_lower"], risk["probability_upper"], index)
    # If no path was lost, the axis would otherwise zoom in on the band, and make it look large.
    if not result["probability"].any():
        ax.set_ylim(-0.05, 1.05)
    ax.set(xlabel="time", ylabel="probability of extinction")
    add_legend(ax)
    return ax
