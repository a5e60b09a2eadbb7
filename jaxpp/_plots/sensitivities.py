"""Bars and arrows of long-run averages and of sensitivities."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import choice
from .grids import LABEL_DIMS, described, grid_dims, half_width, select
from .style import axes, colour, legend, literal, marker, symbol, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


def _one_label(result: "Dataset", where: dict[str, Any]) -> dict[str, Any]:
    """`where`, with the first state, species or output unless it names one."""
    if "flag" not in result or "value" not in result or "method" not in result.coords:
        raise ValueError("result must come from jaxpp.sensitivity.")
    labels = [str(dim) for dim in result["value"].dims if dim in LABEL_DIMS]
    return {dim: str(result[dim].values[0]) for dim in labels} | where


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
    reach, flags = (
        half_width(result, variable, where).values,
        select(result, "flag", where)[0].values,
    )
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
            ax.barh(row, values[i], xerr=reach[i], capsize=3, **look)
    ax.axvline(0, color="0.2", lw=0.8)
    ax.set_yticks(range(len(labels)), labels)
    ax.use_sticky_edges = False
    of = described(result, "value") + (f" ({notes})" if notes else "")
    ax.set(
        xlabel=f"{variable} of {of},\nwith 95% intervals",
        ylabel="parameter",
    )
    return ax


def bound_slopes(
    result: "Dataset", state: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The simulated slopes of an average as bars, with those of its bounds as marks on them.

    Args:
        result: from `bound_sensitivity`, with `simulated=True` or a finite window.
        state: the first by default.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> ax = pp.plot.bound_slopes(pp.bound_sensitivity(model, "sigma1", t1=20.0, dt=0.25))
    """
    if "simulated_gradient" not in result:
        raise ValueError("result must come from jaxpp.bound_sensitivity, with simulated=True.")
    where = {"state": str(result["state"].values[0]) if state is None else state}
    slopes, bounds = (select(result, x, where)[0] for x in ("simulated_gradient", "gradient"))
    order, ax = np.argsort(np.nan_to_num(abs(slopes.values))), axes(ax)
    rows, reach = np.arange(len(order)), half_width(result, "simulated_gradient", where).values
    label = f"true: {result.attrs['simulated']}"
    ax.barh(rows, slopes.values[order], xerr=reach[order], capsize=3, color="0.8", label=label)
    known = [name for name in bounds["bound"].values if bounds.sel(bound=name).notnull().any()]
    for k, name in enumerate(known):
        # Side by side within a bar, since many of them are 0 alike.
        places = rows + 0.7 * ((k + 0.5) / len(known) - 0.5)
        look: dict[str, Any] = {"marker": marker(k), "color": colour(k), "ls": "", "ms": 4}
        ax.plot(bounds.sel(bound=name).values[order], places, **look, label=f"{words(name)} bound")
    ax.axvline(0, color="0.2", lw=0.8)
    ax.set_yticks(rows, [symbol(name) for name in slopes["parameter"].values[order]])
    ax.use_sticky_edges = False
    ax.autoscale()
    ax.set(xlabel=f"slope of the average of {literal(where['state'])}", ylabel="parameter")
    legend(ax)
    return ax


def averages(result: "Dataset", *, ax: "Axes | None" = None, **where: Any) -> "Axes":
    """Bars of long-run averages, with their 95% errors. One that has no number says why.

    Args:
        result: from `long_run`.
        where: picks a point of its grid, as in `sigma1=0.3`.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> ax = pp.plot.averages(pp.long_run(pp.Model.from_equations("dx = x(1 − x) dt + 0.4 x dB")))
    """
    if "outcome" not in result:
        raise ValueError("result must come from jaxpp.long_run.")
    variable = "time_average" if "time_average" in result else "value"
    array, notes = select(result, variable, where)
    grid_dims(array, 0)
    outcomes, ax = np.ravel(select(result, "outcome", where)[0]), axes(ax)
    names = array[array.dims[0]].values if array.dims else [result.attrs["of"]]
    labels = [
        literal(name) + ("" if outcome == "settled" else f" ({outcome})")
        for name, outcome in zip(names, outcomes, strict=True)
    ]
    values, reach = (
        np.nan_to_num(np.ravel(x)) for x in (array, half_width(result, variable, where))
    )
    ax.barh(range(len(labels)), values, xerr=reach, capsize=3, color=colour(0), tick_label=labels)
    ax.invert_yaxis()
    ax.set(xlabel=described(result, variable) + (f" ({notes})" if notes else ""))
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
