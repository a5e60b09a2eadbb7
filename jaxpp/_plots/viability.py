"""Plots of a risk of extinction and of the time until it, on a log scale and with their levels."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import unknown_name_error
from .labels import literal, symbol
from .style import add_legend, axes_or_new, colour, line_style, marker

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

# The dimensions of a result that are no axes of its grid.
_OWN_DIMS = ("time", "species", "parameter", "quantile")


def _selected(result: "Dataset", variable: str, call: str, where: dict[str, Any]) -> "Dataset":
    """Check the result, and fix the axes that `where` names at their nearest values."""
    if variable not in getattr(result, "data_vars", ()):
        raise ValueError(f"result must be the Dataset that jaxpp.{call} returned.")
    for name, value in where.items():
        if name not in result.dims:
            raise unknown_name_error("axis", name, map(str, result.dims))
        result = result.sel({name: [value]}, method=None if isinstance(value, str) else "nearest")
    return result


def _grid_axis(result: "Dataset") -> str | None:
    """Return the one axis of the grid that has several values, or None if there is none."""
    axes = [str(dim) for dim, size in result.sizes.items() if size > 1 and dim not in _OWN_DIMS]
    if len(axes) > 1:
        raise ValueError(
            f"The result varies along {' and '.join(axes)}. Fix all but one, as in {axes[-1]}=..., "
            "or draw a map with sweep_map."
        )
    return axes[0] if axes else None


def _level_in_words(of_species: "Dataset") -> str:
    return literal(f"{of_species['watched'].item()} under {of_species['level'].item():g}")


def _draw_series(
    ax: "Axes", x: Any, series: "Dataset", name: str, bound: str, index: int, label: str
) -> None:
    """Draw the estimates with their errors, and a triangle where there is only a bound."""
    order = np.argsort(x)
    x = np.asarray(x)[order]
    values, errors, bounds = (
        series[variable].values.ravel()[order] for variable in (name, f"{name}_error", bound)
    )
    is_finite = np.isfinite(values)
    shown = np.where(is_finite, values, np.nan)
    ax.plot(x, shown, marker=marker(index), markersize=4, label=label, **line_style(index))
    ax.vlines(x, shown - errors, shown + errors, color=colour(index))

    # The triangle points to the side on which the true value lies.
    is_bound = np.isnan(values) & (bounds > 0)
    triangle = "v" if bound == "upper_bound" else "^"
    ax.plot(x[is_bound], bounds[is_bound], triangle, color=colour(index), fillstyle="none")
    for place in x[np.isinf(values)]:
        at_the_top = ax.get_xaxis_transform()
        ax.text(place, 0.97, "∞", transform=at_the_top, ha="center", va="top", color=colour(index))


def _draw_eventual_risk(ax: "Axes", risk: float, index: int, label: str) -> None:
    """Draw the risk by an infinite time, if it is known, as the line that the others approach."""
    if np.isfinite(risk):
        ax.axhline(risk, color=colour(index), linestyle=":", label=f"{label} ever")


def extinction_risk(result: "Dataset", *, ax: "Axes | None" = None, **where: Any) -> "Axes":
    """Draw the risk on a log scale, against time or along one axis of its grid.

    Each point has its 95% error. A hollow triangle is an upper bound. Against time, the risk by an
    infinite time is a dotted line.

    Args:
        result: The result of `jaxpp.extinction_risk`.
        ax: The axes to draw on, which are returned; new ones by default.
        where: Fixes the other axes of the grid, or picks a time or a species, as in `time=50`.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = r x dt + σ x dB", {"r": 0.0, "sigma": 0.1})
    >>> risk = pp.extinction_risk(model, [99], extinction_threshold=50, by=[10, 20], rtol=0.3)
    >>> ax = pp.plot.extinction_risk(risk)
    """
    result = _selected(result, "upper_bound", "extinction_risk", where)
    along = _grid_axis(result) or "time"
    lines = []
    for k in range(result.sizes["species"]):
        of_species = result.isel(species=k)
        label = _level_in_words(of_species)
        if along == "time":
            lines.append((of_species, label))
            continue
        for j, time in enumerate(result["time"].values):
            when = f"by t = {time:g}" if np.isfinite(time) else "ever"
            lines.append((of_species.isel(time=j), f"{label} {when}"))

    ax = axes_or_new(ax)
    for index, (series, label) in enumerate(lines):
        if along == "time":
            is_ever = np.isinf(series["time"].values)
            for risk in series["probability"].values.ravel()[is_ever]:
                _draw_eventual_risk(ax, risk, index, label)
            if is_ever.all():
                continue
            series = series.isel(time=~is_ever)
        _draw_series(ax, series[along].values, series, "probability", "upper_bound", index, label)
    ax.set(xlabel=symbol(along), ylabel="probability of extinction", yscale="log")
    add_legend(ax)
    return ax


def extinction_time(result: "Dataset", *, ax: "Axes | None" = None, **where: Any) -> "Axes":
    """Draw the mean and the median time on a log scale, by species or along one axis of the grid.

    Each point has its 95% error. A hollow triangle is a lower bound, and ∞ an infinite time.

    Args:
        result: The result of `jaxpp.extinction_time`.
        ax: The axes to draw on, which are returned; new ones by default.
        where: Fixes the other axes of the grid, or picks a species.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = r x dt + σ x dB", {"r": -0.05, "sigma": 0.1})
    >>> times = pp.extinction_time(model, [99], extinction_threshold=20, rtol=0.3)
    >>> ax = pp.plot.extinction_time(times)
    """
    result = _selected(result, "mean_time_lower_bound", "extinction_time", where)
    along = _grid_axis(result)
    ax = axes_or_new(ax)
    index = 0
    for k in range(result.sizes["species"]):
        series = result.isel(species=k)
        x = result[along].values if along else [k]
        for statistic in ("mean", "median"):
            name = f"{statistic}_time"
            label = f"{_level_in_words(series)}, {statistic}"
            _draw_series(ax, x, series, name, f"{name}_lower_bound", index, label)
            index += 1

    if along:
        ax.set_xlabel(symbol(along))
    else:
        names = [literal(name) for name in result["species"].values]
        ax.set_xticks(range(len(names)), names)
    ax.set(ylabel="time to extinction", yscale="log")
    add_legend(ax)
    return ax
