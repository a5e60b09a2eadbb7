"""Plots of an ensemble of paths."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import choice, positive_number, whole_number
from .._model.model import Model
from .._studies.simulate import simulate
from .style import axes, colour, legend, line, literal, pick, shade, symbol

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

    from .._studies.solution import Solution

_SMOOTH: dict[str, Any] = {"color": "black", "lw": 1.2, "linestyle": (0, (1, 1)), "zorder": 4}


def _saved(
    solution: "Solution | Dataset", log: bool = False
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Times, the sound paths, and the states' names."""
    data: Any = solution.to_xarray() if hasattr(solution, "states") else solution
    if "us" not in getattr(data, "data_vars", ()):
        raise ValueError("solution holds no saved paths. Pass save_every= to simulate.")
    sound = data["status"].values == 0
    if not sound.any():
        raise ValueError("Every path of solution failed, so there is nothing to draw.")
    values = data["log_us"].values / np.log(10) if log else data["us"].values
    if not log and np.isinf(values[sound]).any():
        raise ValueError(
            "Some densities are beyond the range of a float. Use paths(..., log=True)."
        )
    return data["time"].values, values[sound].astype(float), data["state"].values.tolist()


def _without_noise(model: Model, solution: "Solution | Dataset", log: bool = False) -> np.ndarray:
    """The model's deterministic path, (times, states), with the solution's start and times."""
    ts, logs, names = _saved(solution, log=True)
    if not isinstance(model, Model) or list(model.states) != names:
        raise ValueError("deterministic must be the Model from which solution came.")
    dt = solution.dt  # a Dataset gives its attributes in this way too
    path = simulate(
        model.deterministic(), 10 ** logs[0, 0], ts[-1], dt, save_every=round(ts[1] / dt)
    )
    return _saved(path, log)[1][0]


def _bands(ax: "Axes", ts: np.ndarray, us: np.ndarray, name: str, index: int, band: float) -> None:
    if positive_number("band", band) > 1:
        raise ValueError(f"band is the share of paths in the band, at most 1, but got {band}.")
    levels = [(1 - band) / 2, 0.5, (1 + band) / 2]
    low, middle, high = np.quantile(us, levels, axis=0, method="nearest")
    ax.plot(ts, middle, **line(index), lw=1.5, label=symbol(name), zorder=3)
    if len(us) > 1:
        shade(ax, ts, low, high, index)


def _finish(ax: "Axes", ylabel: str, paths: int, band: float) -> "Axes":
    ax.set(xlabel="time", ylabel=ylabel)
    ax.margins(x=0)
    title = f"median and {band:.0%} of {paths} paths" if paths > 1 else None
    legend(ax, title)
    return ax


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
    """The median of each state over time, in a band, with single paths.

    Args:
        solution: from `simulate` with `save_every`, or its Dataset.
        states: one name or several; all by default.
        band: the share of the paths that the band holds.
        samples: how many single paths.
        log: draw log₁₀ of the densities, which has no limit of range.
        deterministic: the model, whose solution without noise is then drawn from the same start.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> solution = pp.simulate(model, (1, 1, 1), 100.0, 0.125, paths=8, save_every=8)
    >>> ax = pp.plot.paths(solution, "x")
    """
    ts, us, names = _saved(solution, log)
    chosen, samples, ax = (
        pick("state", states, names),
        whole_number("samples", samples, 0),
        axes(ax),
    )
    for i in chosen:
        _bands(ax, ts, us[..., i], names[i], i, band)
        for path in us[:samples] if len(us) > 1 else ():
            ax.plot(ts, path[:, i], color=colour(i), lw=0.4, alpha=0.5)
    if deterministic is not None:
        smooth = _without_noise(deterministic, solution, log)
        for i in chosen:
            ax.plot(ts, smooth[:, i], **_SMOOTH, label="without noise" if i == chosen[-1] else None)
    return _finish(ax, "log₁₀ density" if log else "density", len(us), band)


def fluctuations(
    solution: "Solution | Dataset",
    parameter: str | None = None,
    *,
    ax: "Axes | None" = None,
    band: float = 0.9,
    samples: int = 1,
) -> "Axes":
    """A parameter with coloured noise over time: its median, in a band, with single paths.

    Args:
        solution: from `simulate` with `save_every`, or its Dataset.
        parameter: its name; the first by default.
        band, samples, ax: as in `paths`.

    >>> import jaxpp as pp
    >>> weather = {"r": pp.OrnsteinUhlenbeck(speed=0.5, volatility=0.1)}
    >>> model = pp.preset("wu-yuan/fig3").model.replace(fluctuations=weather)
    >>> ax = pp.plot.fluctuations(pp.simulate(model, (1, 1, 1), 50.0, 0.25, save_every=1))
    """
    data: Any = solution.to_xarray() if hasattr(solution, "states") else solution
    if "fluctuations" not in getattr(data, "data_vars", ()):
        raise ValueError(
            "solution holds no parameter's paths. Give the model an OrnsteinUhlenbeck in "
            "fluctuations=, and pass save_every= to simulate."
        )
    names = data["parameter"].values.tolist()
    name = names[0] if parameter is None else choice("parameter", parameter, names)
    ts, values = data["time"].values, data["fluctuations"].sel(parameter=name).values
    _bands(ax := axes(ax), ts, values, name, 0, band)
    for path in values[: whole_number("samples", samples, 0)] if len(values) > 1 else ():
        ax.plot(ts, path, color=colour(0), lw=0.5, alpha=0.6)
    return _finish(ax, symbol(name), len(values), band)


def running_average(
    solution: "Solution | Dataset",
    states: str | Sequence[str] | None = None,
    *,
    ax: "Axes | None" = None,
    band: float = 0.9,
    bounds: Any = None,
) -> "Axes":
    """The average over [0, t] of the saved points.

    Args:
        solution: from `simulate` with `save_every`, or its Dataset.
        states: one name or several; all by default.
        band: the share of the paths that the band holds.
        bounds: from `persistence_bounds`, drawn as lines between crosses.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> solution = pp.simulate(model, (1, 1, 1), 100.0, 0.125, paths=8, save_every=8)
    >>> ax = pp.plot.running_average(solution)
    """
    ts, us, names = _saved(solution)
    areas = np.cumsum((us[:, 1:] + us[:, :-1]) / 2 * np.diff(ts)[:, None], axis=1)
    averages = np.concatenate([us[:, :1], areas / ts[1:, None]], axis=1)
    chosen, ax = pick("state", states, names), axes(ax)
    for i in chosen:
        _bands(ax, ts, averages[..., i], names[i], i, band)
        levels = [] if bounds is None else [float(bounds.lower[i]), float(bounds.upper[i])]
        for level in filter(np.isfinite, levels):
            ax.plot(ts[[0, -1]], [level] * 2, **line(i), lw=0.8, marker="x", clip_on=False)
    if bounds is not None:
        ax.plot([], [], color="0.3", lw=0.8, marker="x", label="bounds")
    return _finish(ax, "running time average", len(us), band)


def phase_portrait(
    solution: "Solution | Dataset",
    states: Sequence[str] | None = None,
    *,
    ax: "Axes | None" = None,
    samples: int = 3,
    deterministic: Model | None = None,
) -> "Axes":
    """Paths in the space of two states, or of three on 3D axes.

    Args:
        solution: from `simulate` with `save_every`, or its Dataset.
        states: two or three names; the first and the last by default.
        samples: how many paths.
        deterministic: as in `paths`.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> solution = pp.simulate(model, (1, 1, 1), 100.0, 0.125, paths=8, save_every=8)
    >>> ax = pp.plot.phase_portrait(solution)
    """
    _, us, names = _saved(solution)
    chosen = pick("state", [names[0], names[-1]] if states is None else states, names)
    if len(set(chosen)) != len(chosen) or len(chosen) not in (2, 3):
        raise ValueError(
            f"states must name two or three of {', '.join(names)}, but got {states!r}."
        )
    ax = axes(ax, projection="3d" if len(chosen) == 3 else None)
    if (ax.name == "3d") != (len(chosen) == 3):
        raise ValueError("ax must have projection='3d' for three states, and not for two.")
    for k, path in enumerate(us[: whole_number("samples", samples)]):
        ax.plot(*path[:, chosen].T, **line(k), lw=0.7, alpha=0.8)
    if deterministic is not None:
        ax.plot(
            *_without_noise(deterministic, solution)[:, chosen].T, **_SMOOTH, label="without noise"
        )
    ax.plot(*us[0, :1][:, chosen].T, "o", color="black", ms=5, label="start")
    ax.set(**{f"{side}label": literal(names[i]) for side, i in zip("xyz", chosen, strict=False)})
    if len(chosen) == 3:
        ax.set_box_aspect(None, zoom=0.85)  # type: ignore[call-arg]
        ax.locator_params(nbins=3)
        ax.tick_params(labelsize="small")
    legend(ax)
    return ax


def histogram(result: "Dataset", state: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """One state's long-run distribution, with two standard errors.

    Args:
        result: from `stationary_histogram`.
        state: its name; the first by default.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> ax = pp.plot.histogram(pp.stationary_histogram(model, (1, 1, 1), 2000.0, 0.25, paths=64))
    """
    names = result["state"].values.tolist()
    state = names[0] if state is None else choice("state", state, names)
    row, ax = result.sel(state=state), axes(ax)
    edges = np.append(row["left"], row["right"][-1])
    ax.stairs(row["density"], edges, fill=True, color=colour(names.index(state)), alpha=0.6)
    middles = (row["left"] + row["right"]) / 2
    ax.errorbar(middles, row["density"], 2 * row["density_se"], fmt="none", color="0.2", lw=0.8)
    label = ("ln " if result.attrs["log"] else "") + literal(state)
    ax.set(
        xlabel=label if row["settled"] else f"{label} (not settled)", ylabel="probability density"
    )
    return ax


def extinction_curve(result: "Dataset", *, ax: "Axes | None" = None) -> "Axes":
    """The chance of extinction by each time, in a band between its 95% limits.

    Args:
        result: from `jaxpp.extinction_curve`.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> solution = pp.simulate(model, (1, 1, 1), 100.0, 0.125, paths=8, save_every=8)
    >>> ax = pp.plot.extinction_curve(pp.extinction_curve(solution))
    """
    ax = axes(ax)
    for i, name in enumerate(result["species"].values):
        risk = result.isel(species=i)
        ax.plot(result["time"], risk["probability"], **line(i), label=literal(name))
        shade(ax, result["time"], risk["probability_lower"], risk["probability_upper"], i)
    if not result["probability"].any():
        ax.set_ylim(-0.05, 1.05)
    ax.set(xlabel="time", ylabel="probability of extinction")
    legend(ax)
    return ax
