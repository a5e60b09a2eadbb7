"""Plots of an ensemble of paths over time.

An ensemble is drawn as its median at each time, in a band between two quantiles. A single path is
always a thin solid line, since dashes would hide its jumps. A few uneven times, such as those of a
census, are marked by dots, since nothing is known of the paths in between. Every plot leaves out
the paths that have failed.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import choice, positive_number, whole_number
from .._model.model import Model
from .labels import state_symbol, symbol
from .saved_paths import (
    SavedPaths,
    are_uneven,
    as_dataset,
    has_succeeded,
    path_without_noise,
    saved_paths,
)
from .selection import has_variable, positions
from .style import (
    DARK_GREY,
    add_legend,
    axes_or_new,
    colour,
    draw_band,
    legend_entries,
    line_style,
    marker,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from xarray import Dataset

    from .._studies.solution import Solution

WITHOUT_NOISE: dict[str, Any] = {"color": "black", "lw": 0.9, "dashes": (4, 2), "zorder": 4}
"""The style of the path without noise."""

_WITHOUT_NOISE_LABEL = "without noise"

# Line widths, in points.
_MEDIAN_WIDTH = 1.3
_LONE_PATH_WIDTH = 0.8
_SAMPLE_WIDTH = 0.45
# With more saved times, their dots would run together.
_MOST_DOTS = 60

# A new figure of panels has this height for each, and once more for its legend and its time axis,
# as a fraction of the height of a usual figure.
_PANEL_HEIGHT = 0.33


def _checked_band(band: float) -> float:
    if positive_number("band", band) > 1:
        raise ValueError(f"band is the fraction of paths in the band, at most 1, but got {band}.")
    return band


def _draw_ensemble(
    ax: "Axes",
    times: np.ndarray,
    values: np.ndarray,
    *,
    index: int,
    label: str | None,
    band: float,
    samples: int,
    dashed: bool = False,
) -> None:
    """Draw one quantity's median, band and first paths; or its one path, if there is no other.

    Args:
        ax: The axes.
        times: The saved times, (times,).
        values: The quantity, (paths, times).
        index: The number of the series, which chooses its colour and its dashes.
        label: Its entry in the legend.
        band: The fraction of the paths that the band holds.
        samples: The number of single paths to draw.
        dashed: Whether the median needs dashes, to tell it from others on these axes.
    """
    main_line: dict[str, Any] = {"label": label, "zorder": 3}
    if len(times) <= _MOST_DOTS and are_uneven(times):
        main_line |= {"marker": "o", "ms": 2}
    if len(values) == 1:
        ax.plot(times, values[0], color=colour(index), lw=_LONE_PATH_WIDTH, **main_line)
        return
    levels = [(1 - band) / 2, 0.5, (1 + band) / 2]
    # Take the nearest path, since interpolating would give NaN where a log density is −inf.
    low, median, high = np.quantile(values, levels, axis=0, method="nearest")
    style: dict[str, Any] = line_style(index) if dashed else {"color": colour(index)}
    ax.plot(times, median, **style, lw=_MEDIAN_WIDTH, **main_line)
    draw_band(ax, times, low, high, index)
    for path in values[:samples]:
        ax.plot(times, path, color=colour(index), lw=_SAMPLE_WIDTH, alpha=0.7)


def _key_to_single_paths(count: int) -> "Artist":
    """Return the legend's entry for so many single paths. It is grey, as it serves every state."""
    from matplotlib.lines import Line2D

    label = "one path" if count == 1 else "single paths"
    return Line2D([], [], color=DARK_GREY, lw=_SAMPLE_WIDTH, label=label)


def _finish(ax: "Axes", ylabel: str, path_count: int, band: float, samples: int = 0) -> "Axes":
    """Label the axes, and add a legend whose title says what the band holds."""
    ax.set(xlabel="time", ylabel=ylabel)
    ax.margins(x=0)
    title = f"median and {band:.0%} of {path_count} paths" if path_count > 1 else None
    entries = legend_entries(ax)
    if path_count > 1 and samples:
        entries.append(_key_to_single_paths(samples))
    add_legend(ax, title, entries)
    return ax


def _draw_without_noise(ax: "Axes", path: SavedPaths, chosen: Sequence[int]) -> None:
    """Draw the chosen states of the path without noise, so that each can be told from the rest."""
    (values,) = path.values
    if len(chosen) == 1:
        ax.plot(path.times, values[:, chosen[0]], **WITHOUT_NOISE, label=_WITHOUT_NOISE_LABEL)
        return
    # The dashes are taken by the medians. Open markers, a tenth of the axes apart, serve instead.
    style: dict[str, Any] = {"lw": 0.6, "ms": 3.5, "mfc": "white", "mew": 0.7, "zorder": 4}
    for index in chosen:
        series: dict[str, Any] = {"color": colour(index), "marker": marker(index), "markevery": 0.1}
        ax.plot(path.times, values[:, index], **style, **series)
    # An empty line gives all the states one entry in the legend.
    ax.plot([], [], **style, color=DARK_GREY, marker="o", label=_WITHOUT_NOISE_LABEL)


def paths(
    solution: "Solution | Dataset",
    states: str | Sequence[str] | None = None,
    *,
    ax: "Axes | None" = None,
    band: float = 0.9,
    samples: int = 1,
    log: bool = False,
    deterministic: Model | None = None,
) -> "Axes":
    """Draw the densities over time on one pair of axes: each median, in a band, with single paths.

    To give each state a panel of its own, use `path_panels`.

    Args:
        solution: A result of `simulate` with saved paths, or its Dataset.
        states: The name of one state, or several; all by default.
        ax: The Matplotlib axes to draw on; new ones by default.
        band: The fraction of the paths that the band holds at each time.
        samples: The number of single paths to draw as thin lines.
        log: Draw log₁₀ of the densities, which also shows those beyond the range of a float.
        deterministic: The model. Its solution without noise is then drawn from the same start.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> solution = pp.simulate(model, (1, 1, 1), 100.0, 0.125, paths=8, save_every=8)
    >>> ax = pp.plot.paths(solution, "x")
    """
    times, values, names = saved_paths(solution, log)
    chosen = positions("state", states, names)
    band = _checked_band(band)
    samples = whole_number("samples", samples, minimum=0)

    ax = axes_or_new(ax)
    for index in chosen:
        _draw_ensemble(
            ax,
            times,
            values[..., index],
            index=index,
            label=symbol(names[index]),
            band=band,
            samples=samples,
            dashed=len(chosen) > 1,
        )
    if deterministic is not None:
        _draw_without_noise(ax, path_without_noise(deterministic, solution, log), chosen)
    return _finish(ax, "log₁₀ density" if log else "density", len(values), band, samples)


def _panels_or_new(ax: "Sequence[Axes] | np.ndarray | None", count: int) -> list["Axes"]:
    """Return the user's axes as a list, or else a new figure's column of so many."""
    if ax is not None:
        panels = list(np.ravel(np.asarray(ax, object)))
        if len(panels) != count:
            raise ValueError(
                f"ax must hold {count} axes, one for each state, but got {len(panels)}."
            )
        return panels
    from matplotlib import pyplot

    width, usual_height = pyplot.rcParams["figure.figsize"]
    height = _PANEL_HEIGHT * usual_height * (count + 1)
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    panels = list(figure.subplots(count, sharex=True, squeeze=False).ravel())
    figure.align_ylabels(panels)
    return panels


def _add_key_to_panels(ax: "Axes", path_count: int, band: float, samples: int) -> None:
    """Say what each kind of line means, in grey, since the colour changes from panel to panel."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    key: list[Any] = []
    if path_count > 1:
        key.append(Line2D([], [], color=DARK_GREY, lw=_MEDIAN_WIDTH, label="median"))
        light_grey = "0.87"
        key.append(Patch(color=light_grey, lw=0, label=f"{band:.0%} of {path_count} paths"))
    paths_shown = 1 if path_count == 1 else min(samples, path_count)
    if paths_shown:
        key.append(_key_to_single_paths(paths_shown))
    key += [line for line in ax.lines if line.get_label() == _WITHOUT_NOISE_LABEL]
    if len(key) > 1:
        add_legend(ax, handles=key)


def path_panels(
    solution: "Solution | Dataset",
    states: str | Sequence[str] | None = None,
    *,
    ax: "Sequence[Axes] | np.ndarray | None" = None,
    band: float = 0.9,
    samples: int = 1,
    log: bool = False,
    deterministic: Model | None = None,
) -> list["Axes"]:
    """Draw the densities over time, with a panel for each state that is labelled with its symbol.

    A panel shows the median in a band, with single paths. A solution of one path shows just that.

    Args:
        solution: A result of `simulate` with saved paths, or its Dataset.
        states: The name of one state, or several; all by default.
        ax: One Matplotlib axes for each state, as from `plt.subplots`; a new column by default.
        band: The fraction of the paths that the band holds at each time.
        samples: The number of single paths to draw as thin lines.
        log: Draw log₁₀ of the densities, which also shows those beyond the range of a float.
        deterministic: The model. Its solution without noise is then drawn from the same start.

    Returns:
        A list of the axes, in the order of the states.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> solution = pp.simulate(model, (1, 1, 1), 100.0, 0.125, paths=8, save_every=8)
    >>> top, middle, bottom = pp.plot.path_panels(solution)
    """
    times, values, names = saved_paths(solution, log)
    chosen = positions("state", states, names)
    band = _checked_band(band)
    samples = whole_number("samples", samples, minimum=0)
    no_noise = None if deterministic is None else path_without_noise(deterministic, solution, log)

    panels = _panels_or_new(ax, len(chosen))
    for panel, index in zip(panels, chosen, strict=True):
        _draw_ensemble(
            panel, times, values[..., index], index=index, label=None, band=band, samples=samples
        )
        if no_noise is not None:
            _draw_without_noise(panel, no_noise, [index])
        label = state_symbol(names[index])  # As a function of time, such as x₁(t).
        panel.set_ylabel(f"log₁₀ {label}" if log else label)
        panel.margins(x=0)
        # A panel that shares its time axis with one beneath it shows no times.
        if panel.xaxis.get_major_ticks()[0].label1.get_visible():
            panel.set_xlabel("time $t$")
    _add_key_to_panels(panels[0], len(values), band, samples)
    return panels


def fluctuations(
    solution: "Solution | Dataset",
    parameter: str | None = None,
    *,
    ax: "Axes | None" = None,
    band: float = 0.9,
    samples: int = 1,
) -> "Axes":
    """Draw a parameter that has coloured noise over time: its median, in a band, with single paths.

    Args:
        solution: A result of `simulate` with saved paths, or its Dataset.
        parameter: The name of a parameter with an `OrnsteinUhlenbeck`; the first by default.
        ax: The Matplotlib axes to draw on; new ones by default.
        band: The fraction of the paths that the band holds at each time.
        samples: The number of single paths to draw as thin lines.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> weather = {"r": pp.OrnsteinUhlenbeck(speed=0.5, volatility=0.1)}
    >>> model = pp.preset("wu-yuan/fig3").model.replace(fluctuations=weather)
    >>> ax = pp.plot.fluctuations(pp.simulate(model, (1, 1, 1), 50.0, 0.25, save_every=1))
    """
    dataset = as_dataset(solution)
    if not has_variable(dataset, "fluctuations"):
        raise ValueError(
            "solution holds no parameter's paths. Give the model an OrnsteinUhlenbeck in "
            "fluctuations=, and pass save_every= to simulate."
        )
    names = dataset["parameter"].values.tolist()
    name = names[0] if parameter is None else choice("parameter", parameter, names)
    band = _checked_band(band)
    samples = whole_number("samples", samples, minimum=0)

    times = dataset["time"].values
    values = dataset["fluctuations"].sel(parameter=name).values[has_succeeded(dataset)]
    ax = axes_or_new(ax)
    _draw_ensemble(ax, times, values, index=0, label=symbol(name), band=band, samples=samples)
    return _finish(ax, symbol(name), len(values), band, samples)


def _running_averages(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Average (paths, times, states) from the first time up to each, by the trapezoidal rule."""
    from scipy.integrate import cumulative_trapezoid

    integrals = cumulative_trapezoid(values, times, axis=1)
    durations = times[1:] - times[0]
    # Over no time at all, the average is the value itself.
    return np.concatenate([values[:, :1], integrals / durations[:, None]], axis=1)


def running_average(
    solution: "Solution | Dataset",
    states: str | Sequence[str] | None = None,
    *,
    ax: "Axes | None" = None,
    band: float = 0.9,
    bounds: Any = None,
) -> "Axes":
    """Draw each state's time average over [0, t] against t: the median of the paths, in a band.

    The average is that of the saved points, so it needs enough of them to follow the paths. It
    begins at the first saved time, if that is later than 0.

    Args:
        solution: A result of `simulate` with saved paths, or its Dataset.
        states: The name of one state, or several; all by default.
        ax: The Matplotlib axes to draw on; new ones by default.
        band: The fraction of the paths that the band holds at each time.
        bounds: A result of `persistence_bounds`. Each bound is drawn as a line between two crosses.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> solution = pp.simulate(model, (1, 1, 1), 100.0, 0.125, paths=8, save_every=8)
    >>> ax = pp.plot.running_average(solution)
    """
    times, values, names = saved_paths(solution)
    chosen = positions("state", states, names)
    band = _checked_band(band)
    averages = _running_averages(times, values)

    ax = axes_or_new(ax)
    bound_style: dict[str, Any] = {"lw": 0.7, "marker": "x", "ms": 4, "clip_on": False}
    for index in chosen:
        _draw_ensemble(
            ax,
            times,
            averages[..., index],
            index=index,
            label=symbol(names[index]),
            band=band,
            samples=0,
            dashed=len(chosen) > 1,
        )
        if bounds is None:
            continue
        for bound in (float(bounds.lower[index]), float(bounds.upper[index])):
            if np.isfinite(bound):
                ax.plot([times[0], times[-1]], [bound, bound], **line_style(index), **bound_style)
    if bounds is not None:
        key = ax.plot([], [], color=DARK_GREY, **bound_style, label="bounds")[0]
        key.set_in_layout(False)  # An empty line that is not clipped would count as lying at 0.
    return _finish(ax, "running time average", len(values), band)
