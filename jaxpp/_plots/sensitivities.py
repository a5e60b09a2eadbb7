"""Plots of sensitivities."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import choice
from .grids import grid_dims, select
from .style import axes, colour, symbol, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


def _one_label(result: "Dataset", where: dict[str, Any]) -> dict[str, Any]:
    """`where`, with the first state, species or output unless it names one."""
    if "flag" not in result or "value" not in result or "method" not in result.coords:
        raise ValueError("result must come from jaxpp.sensitivity.")
    last = str(result["value"].dims[-1])
    return {last: str(result[last].values[0])} | where


def tornado(
    result: "Dataset", variable: str = "gradient", *, ax: "Axes | None" = None, **where: Any
) -> "Axes":
    """Bars of sensitivities by size, with 95% intervals. Flagged ones are hatched.

    Args:
        result: from `sensitivity`.
        variable: "gradient" or "elasticity".
        where: picks a label (the first by default) and a grid point, as in `state="z"`.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> ax = pp.plot.tornado(pp.sensitivity(model, ["sigma1"], t1=20.0, dt=0.25, paths=256))
    """
    where = _one_label(result, where)
    array, notes = select(result, choice("variable", variable, ("gradient", "elasticity")), where)
    grid_dims(array, 0)
    se, flags = (select(result, name, where)[0].values for name in (f"{variable}_se", "flag"))
    values, ax = array.values, axes(ax)
    labels = []
    for row, i in enumerate(np.argsort(np.nan_to_num(abs(values)))):
        flagged = flags[i] != "ok"
        labels.append(symbol(array["parameter"].values[i]) + (f" ({flags[i]})" if flagged else ""))
        if np.isfinite(values[i]):
            look: dict[str, Any] = {
                "color": colour(int(values[i] < 0)),
                "hatch": "//" if flagged else None,
            }
            ax.barh(row, values[i], xerr=1.96 * se[i], capsize=3, **look)
    ax.axvline(0, color="0.2", lw=0.8)
    ax.set_yticks(range(len(labels)), labels)
    ax.use_sticky_edges = False
    ax.set(
        xlabel=f"{variable} of {words(result.attrs['of'])} ({notes}),\nwith 95% intervals",
        ylabel="parameter",
    )
    return ax


def gradient_arrows(result: "Dataset", *, ax: "Axes | None" = None, **where: Any) -> "Axes":
    """Arrows up the slope. Flagged gradients get none.

    Each axis is measured in units of its range, so that arrows cross the contours of a `sweep_map`
    on the same axes squarely.

    Args:
        result: from `sensitivity`, over a grid of two axes and in those same two.
        where: as in `tornado`.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> grid = {"r": [0.5, 0.6], "a": [0.1, 0.2]}
    >>> ds = pp.sensitivity(model, list(grid), grid=grid, t1=5.0, dt=0.25, paths=64)
    >>> ax = pp.plot.gradient_arrows(ds)
    """
    where = _one_label(result, where)
    gradient, flags = (select(result, name, where)[0] for name in ("gradient", "flag"))
    dims = grid_dims(gradient, 2)
    if not set(dims) <= set(gradient["parameter"].values):
        raise ValueError(f"Arrows need the sensitivity to both axes: pass wrt={dims}.")
    ax = axes(ax)
    places = np.meshgrid(*(gradient[dim].values for dim in dims), indexing="ij")
    sound = (flags.sel(parameter=dims) == "ok").all("parameter").values
    parts = []
    for dim, place, scale in zip(dims, places, (ax.get_xscale(), ax.get_yscale()), strict=True):
        extent = place * np.ptp(np.log(place)) if scale == "log" else np.ptp(place)
        parts.append(np.ma.array(gradient.sel(parameter=dim).values * extent, mask=~sound))
    ax.quiver(*places, *parts, pivot="mid", color="white", edgecolor="black", linewidth=0.6)
    ax.set(xlabel=symbol(dims[0]), ylabel=symbol(dims[1]))
    return ax
