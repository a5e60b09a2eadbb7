"""Plots of results over a grid of parameters."""

import json
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import choice
from .style import MOST_CELLS, axes, legend, line, literal, marker, shade, symbol, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

LABEL_DIMS = ("state", "species", "invader", "output", "parameter", "claim", "bound")


def select(result: "Dataset", variable: str, where: dict[str, Any]) -> tuple["DataArray", str]:
    """A variable at the labels, or nearest grid values, in `where`; and those in words."""
    array = result[choice("variable", variable, map(str, result.data_vars))]
    notes = []
    for dim, wanted in where.items():
        dim = "invader" if dim == "species" and "invader" in array.dims else dim
        if choice("dimension", dim, map(str, array.dims)) in LABEL_DIMS:
            array = array.sel({dim: choice(dim, wanted, array[dim].values.tolist())})
            notes.append(symbol(wanted) if dim == "parameter" else literal(wanted))
        else:
            array = array.isel({dim: int(np.argmin(abs(array[dim].values - wanted)))})
            notes.append(f"{symbol(dim)} = {float(array[dim]):.3g}")
    return array, ", ".join(notes)


def averaged(result: "Dataset", variable: str) -> str:
    """`variable`; but a long run of an expression holds its time average as `value`."""
    is_expression = "outcome" in result and "time_average" not in result
    return "value" if variable == "time_average" and is_expression else variable


def described(result: "Dataset", variable: str) -> str:
    """A variable in words. A time average says whether it is of the long run, or of a window."""
    name = str(result.attrs.get("of", variable)) if variable == "value" else variable
    if "outcome" in result and variable in ("value", "time_average"):
        return "long-run average" + ("" if name == "time_average" else f" of {literal(name)}")
    if name in ("time_average", "second_moment") and "settings" in result.attrs:
        run = json.loads(result.attrs["settings"])["run"]
        return f"{words(name)} over [{run['burn_in'] or 0:g}, {run['t1']:g}]"
    return words(name)


def half_width(result: "Dataset", variable: str, where: dict[str, Any]) -> "DataArray":
    """Of a 95% interval: the total error of a long run, or else 1.96 standard errors."""
    if "outcome" in result and f"{variable}_error" in result:
        return select(result, f"{variable}_error", where)[0]
    if f"{variable}_se" in result:
        return 1.96 * select(result, f"{variable}_se", where)[0]
    return 0 * select(result, variable, where)[0]


def grid_dims(array: "DataArray", count: int) -> list[str]:
    dims = [str(dim) for dim in array.dims if dim not in LABEL_DIMS]
    if len(dims) != count:
        raise ValueError(
            f"This plot takes {count} grid axes, but the result has {dims}. "
            "Fix the others by name, such as gamma1=0.3."
        )
    return dims


def _scale(values: np.ndarray) -> str:
    """Logarithmic for an axis whose values have equal ratios."""
    if len(values) < 3 or values.min() <= 0 or values.max() < 10 * values.min():
        return "linear"
    steps = np.diff(np.log(values))
    return "log" if np.allclose(steps, steps[0], rtol=1e-3) else "linear"


def _edges(values: np.ndarray) -> np.ndarray:
    if _scale(values) == "log":
        return np.exp(_edges(np.log(values)))
    half = np.diff(values) / 2 if len(values) > 1 else np.array([0.5])
    return np.concatenate([values[:1] - half[0], values[:-1] + half, values[-1:] + half[-1]])


def _cells(ax: "Axes", xs: np.ndarray, ys: np.ndarray, values: np.ndarray, **look: Any) -> Any:
    # Edges in the cells' own colours close the seams that PDF viewers show.
    look |= {"rasterized": True} if values.size > MOST_CELLS else {"edgecolors": "face", "lw": 0.2}
    return ax.pcolormesh(_edges(xs), _edges(ys), values, **look)


def _label_plane(ax: "Axes", array: "DataArray | Dataset", x: str, y: str) -> None:
    scales = {"xscale": _scale(array[x].values), "yscale": _scale(array[y].values)}
    ax.set(xlabel=symbol(x), ylabel=symbol(y), **scales)


def sweep_lines(
    result: "Dataset", variable: str = "time_average", *, ax: "Axes | None" = None, **where: Any
) -> "Axes":
    """A line for each state or species along one axis, in its 95% band.

    Args:
        result: any Dataset over a grid.
        variable: one of its variables.
        where: fixes other axes or picks a label, as in `gamma1=0.3, state="z"`.
        ax: the axes to draw on, which are returned; new ones by default. Lines that are added to
            earlier ones get styles of their own.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> ds = pp.sweep(model, {"sigma1": [0.2, 0.6]}, u0=(1, 1, 1), t1=50.0, dt=0.25, paths=32)
    >>> ax = pp.plot.sweep_lines(ds)
    """
    variable = averaged(result, variable)
    array, notes = select(result, variable, where)
    (x,), error = grid_dims(array, 1), half_width(result, variable, where)
    varying = [str(name) for name, coord in array.coords.items() if coord.dims == (x,)]
    along = varying[0] if len(varying) == 1 else x
    values, order = array[along].values, np.argsort(array[along].values)
    others, ax = [dim for dim in array.dims if dim != x], axes(ax)
    drawn, several = len(ax.get_legend_handles_labels()[0]), array.size > len(values)
    for k, index in enumerate(np.ndindex(*(array.sizes[dim] for dim in others)), drawn):
        place = dict(zip(others, index, strict=True))
        mean, reach = (a.isel(place).values[order].astype(float) for a in (array, error))
        names = [symbol(array[dim].values[i]) for dim, i in place.items()]
        label = ", ".join(filter(None, names if several and not drawn else [*names, notes]))
        look: dict[str, Any] = line(k) | {
            "marker": marker(k) if len(values) <= 24 else "",
            "ms": 3.5,
        }
        ax.plot(values[order], mean, **look, label=label or described(result, variable))
        with np.errstate(invalid="ignore"):
            shade(ax, values[order], mean - reach, mean + reach, k)
    if variable.startswith(("invasion_rate", "gradient", "elasticity")):
        ax.axhline(0, color="0.4", lw=0.8)
    ax.set(xlabel=symbol(along), ylabel=described(result, variable), xscale=_scale(values[order]))
    legend(ax, notes if several and not drawn else None)
    return ax


def sweep_map(
    result: "Dataset", variable: str = "time_average", *, ax: "Axes | None" = None, **where: Any
) -> "Axes":
    """A heat map over two axes. A signed quantity has colours that diverge from a line at 0.

    Args:
        result: any Dataset over a grid.
        variable: one of its variables.
        where: as in `sweep_lines`; a label that is left open is the first.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> grid = {"sigma1": [0.2, 1.3], "d2": [0.01, 0.1]}
    >>> ax = pp.plot.sweep_map(pp.phase_diagram(model, grid, t1=200.0, dt=0.25), "invasion_rate")
    """
    from matplotlib.colors import CenteredNorm
    from matplotlib.patheffects import withStroke

    variable = averaged(result, variable)
    array = select(result, variable, where)[0]
    firsts = {str(dim): str(array[dim].values[0]) for dim in array.dims if dim in LABEL_DIMS}
    array, notes = select(result, variable, where | firsts)
    x, y = grid_dims(array, 2)
    array, ax = array.sortby([x, y]), axes(ax)
    xs, ys, values = array[x].values, array[y].values, array.transpose(y, x).values
    label = described(result, variable) + (f" ({notes})" if notes else "")
    signed = variable in ("invasion_rate", "gradient", "elasticity") or (values < 0).any()
    colours = {"cmap": "RdBu", "norm": CenteredNorm()} if signed else {"cmap": "viridis"}
    mesh = _cells(ax, xs, ys, values, **colours)
    bar = ax.figure.colorbar(mesh, ax=ax, label=textwrap.fill(label, 28))
    if bar.solids is not None:
        bar.solids.set(rasterized=False, edgecolor="face")
    if (values < 0).any() and (values > 0).any() and min(values.shape) > 1:
        halo = [withStroke(linewidth=2.5, foreground="white")]
        ax.contour(xs, ys, values, [0], colors="black", linewidths=1).set(path_effects=halo)
        bar.ax.axhline(0, color="black", lw=1, path_effects=halo)
    _label_plane(ax, array, x, y)
    return ax


def phase_diagram(
    result: "Dataset", *, ax: "Axes | None" = None, show: str | None = None
) -> "Axes":
    """Who invades where, the true boundaries, and the published regions hatched over them.

    Args:
        result: from `jaxpp.phase_diagram`.
        show: who "invades", or who "persists", which is the default if the result holds that.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> grid = {"sigma1": [0.2, 1.3], "d2": [0.01, 0.1]}
    >>> ax = pp.plot.phase_diagram(pp.phase_diagram(model, grid, t1=200.0, dt=0.25))
    """
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, to_rgba
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    if "sign" not in result:
        raise ValueError("result must come from jaxpp.phase_diagram.")
    show = show or ("persists" if "persists" in result else "invades")
    if choice("show", show, ("invades", "persists")) == "persists" and show not in result:
        raise ValueError("show='persists' needs a result made with persistence=True.")
    x, y = grid_dims(result["sign"], 2)
    result, ax = result.sortby([x, y]).transpose(y, x, ...), axes(ax)
    xs, ys, sign = (
        result[x].values,
        result[y].values,
        result["sign" if show == "invades" else show].values,
    )
    species = [literal(name) for name in result["species"].values]
    codes = np.where((sign == 0).any(axis=-1), -1, (sign > 0) @ 2 ** np.arange(len(species)))
    if show == "persists":
        codes = np.where((result["fate"].values == "depends on chance").any(axis=-1), -2, codes)
    kinds = np.unique(codes)[::-1]
    # From light to dark, so that the kinds differ in grey as well.
    shades = (
        0.25
        + 0.75 * colormaps["cividis"](np.linspace(1, 0.2, max(len(kinds), 2)))[: len(kinds), :3]
    )
    handles: list[Any] = []
    for code, fill in zip(kinds.tolist(), shades, strict=True):
        names = [name for i, name in enumerate(species) if code >> i & 1]
        who = f"{' and '.join(names) or 'none'} {show[:-1] if len(names) > 1 else show}"
        label = {-2: "depends on chance", -1: "undecided"}.get(code, who)
        handles.append(Patch(fc=fill, ec="0.5", label=label))
    look = {"cmap": ListedColormap(shades), "vmin": -0.5, "vmax": len(kinds) - 0.5}
    _cells(ax, xs, ys, np.searchsorted(-kinds, -codes), **look)
    for i, name in enumerate(species):
        rate, dashes = result["invasion_rate"].values[..., i], ("--", "-", ":", "-.")[i % 4]
        if (rate > 0).any() and (rate < 0).any():
            ax.contour(xs, ys, rate, [0], colors="black", linestyles=dashes, linewidths=1.6)
            handles.append(Line2D([], [], color="black", ls=dashes, label=f"{name}: rate 0"))
    for i, claim in enumerate(result["claim"].values if "published" in result else ()):
        holds, hatch, ink = (
            result["published"].values[..., i],
            ("/", ".", "\\")[i % 3],
            ("#9E3D00", "0.1", "#00563F")[i % 3],
        )
        if holds.any():
            region = ax.contourf(
                xs, ys, holds.astype(float), [0.5, 1.5], colors="none", hatches=[hatch]
            )
            region.set(edgecolor=to_rgba(ink, 0.55), linewidth=0.6)
            handles.append(Patch(fc="none", ec=ink, hatch=2 * hatch, label=literal(claim)))
    _label_plane(ax, result, x, y)
    legend(ax, handles=handles)
    return ax
