"""Plots of the long-run distribution of one or two states, and of its Gaussian approximation."""

from typing import TYPE_CHECKING

import numpy as np

from .._checks import choice
from .grid_axes import edges_around
from .labels import literal
from .selection import has_variable
from .style import (
    DARK_GREY,
    SEAMLESS_CELLS,
    add_colour_bar,
    add_legend,
    axes_or_new,
    colour,
    line_style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

# The probabilities that the two contours of a joint density enclose.
_ENCLOSED = (0.5, 0.9)
_GAUSSIAN_LABEL = "linear noise"
_POINTS_ON_A_CURVE = 400
# A Gaussian is drawn out to so many standard deviations, where it has a thousandth of its height.
_GAUSSIAN_REACH = 3.7


def _axis_label(result: "Dataset", state: str) -> str:
    return f"ln {literal(state)}" if result.attrs["log"] else literal(state)


def histogram(result: "Dataset", state: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the long-run distribution of one state, with error bars of two standard errors.

    Args:
        result: A result of `stationary_histogram`.
        state: The name of the state; the first by default.
        ax: The Matplotlib axes to draw on; new ones by default.

    Returns:
        The axes. The label of the state says so if its distribution was still changing.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> ax = pp.plot.histogram(pp.stationary_histogram(model, (1, 1, 1), 2000.0, 0.25, paths=64))
    """
    if not (has_variable(result, "density_se") and has_variable(result, "settled")):
        raise ValueError("result must come from jaxpp.stationary_histogram.")
    names = result["state"].values.tolist()
    state = names[0] if state is None else choice("state", state, names)
    bins = result.sel(state=state)
    if bins["density"].isnull().all():
        raise ValueError(
            f"result has no histogram of {state} to draw, as its bins are NaN. Pass log=True or "
            "limits= to stationary_histogram."
        )
    edges = np.append(bins["left"], bins["right"][-1])
    centres = (bins["left"] + bins["right"]) / 2

    ax = axes_or_new(ax)
    ax.stairs(bins["density"], edges, fill=True, color=colour(names.index(state)), alpha=0.6)
    errors = 2 * bins["density_se"]
    ax.errorbar(centres, bins["density"], yerr=errors, fmt="none", color=DARK_GREY, lw=0.8)
    label = _axis_label(result, state)
    ax.set_xlabel(label if bins["settled"] else f"{label} (not settled)")
    ax.set_ylabel("probability density")
    return ax


def _draw_marginal(ax: "Axes", result: "Dataset", state: str) -> None:
    centres = result[state].values
    heights = result["density"].values
    label = "simulated, with 95% errors"
    ax.stairs(heights, edges_around(centres), fill=True, color=colour(0), alpha=0.45, label=label)
    errors = result["density_error"].values
    ax.errorbar(centres, heights, yerr=errors, fmt="none", color=DARK_GREY, lw=0.8)


def _draw_bell_curve(ax: "Axes", gaussian: "Dataset", log: bool) -> None:
    """Draw the Gaussian of one state u. With `log`, draw the distribution that it gives ln u."""
    mean = gaussian["mean"].item()
    sd = np.sqrt(gaussian["covariance"].item())
    z = np.linspace(-_GAUSSIAN_REACH, _GAUSSIAN_REACH, _POINTS_ON_A_CURVE)
    u = mean + sd * z
    heights = np.exp(-(z**2) / 2) / (sd * np.sqrt(2 * np.pi))
    if log:
        # The probability density of ln u is u times that of u.
        is_positive = u > 0
        heights = (heights * u)[is_positive]
        u = np.log(u[is_positive])
    ax.plot(u, heights, **line_style(1), lw=1.5, label=_GAUSSIAN_LABEL)


def _enclosing_levels(heights: np.ndarray, cell_area: float) -> np.ndarray:
    """Return the heights above which a density holds each of `_ENCLOSED`.

    A height is left out if all the bins together hold less than its probability. The heights are
    distinct and increasing, as `contour` requires.
    """
    from_highest = np.sort(heights.ravel())[::-1]
    probability_above = np.cumsum(from_highest) * cell_area
    cells_needed = np.searchsorted(probability_above, _ENCLOSED)
    return np.unique(from_highest[cells_needed[cells_needed < len(from_highest)]])


def _draw_joint(ax: "Axes", result: "Dataset", x: str, y: str) -> None:
    x_centres = result[x].values
    y_centres = result[y].values
    heights = result["density"].transpose(y, x).values
    mesh = ax.pcolormesh(
        edges_around(x_centres), edges_around(y_centres), heights, cmap="Blues", **SEAMLESS_CELLS
    )
    add_colour_bar(ax, mesh, "probability density")

    cell_area = (x_centres[1] - x_centres[0]) * (y_centres[1] - y_centres[0])
    levels = _enclosing_levels(heights, cell_area)
    if len(levels):
        ax.contour(x_centres, y_centres, heights, levels, colors="black", linewidths=1)
    ax.plot([], [], color="black", lw=1, label="simulated")  # Contours have no entry of their own.


def _draw_ellipses(ax: "Axes", gaussian: "Dataset", log: bool) -> None:
    variances, directions = np.linalg.eigh(gaussian["covariance"].values)
    principal_axes = directions * np.sqrt(np.maximum(variances, 0))
    angles = np.linspace(0, 2 * np.pi, _POINTS_ON_A_CURVE)
    at_one_sd = principal_axes @ [np.cos(angles), np.sin(angles)]  # (states, points)
    for probability in _ENCLOSED:
        # A Gaussian in the plane holds 1 − exp(−r² / 2) within r standard deviations.
        radius = np.sqrt(-2 * np.log1p(-probability))
        ellipse = gaussian["mean"].values[:, None] + radius * at_one_sd
        if log:
            ellipse = np.log(np.where(ellipse > 0, ellipse, np.nan))
        label = _GAUSSIAN_LABEL if probability == _ENCLOSED[0] else None
        ax.plot(*ellipse, **line_style(1), lw=1.5, label=label)


def _gaussian_of(gaussian: "Dataset", states: list[str]) -> "Dataset":
    """Check the argument `gaussian`, and return its part for these states."""
    if not (has_variable(gaussian, "covariance") and set(states) <= set(gaussian["state"].values)):
        raise ValueError("gaussian must come from jaxpp.linear_noise, for the same model.")
    # The covariance has the dimensions "state" and "other".
    gaussian = gaussian.sel(state=states, other=states)
    if not np.any(gaussian["covariance"]):
        raise ValueError(f"gaussian has no spread in {' and '.join(states)}. Leave it out.")
    return gaussian


def density(
    result: "Dataset", gaussian: "Dataset | None" = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw a stationary density, and over it the Gaussian of the linear noise approximation.

    For two states, the contours of each density enclose 50% and 90% of its probability.

    Args:
        result: A result of `stationary_density`, for one state or two.
        gaussian: A result of `linear_noise` for the same model. Without it, no Gaussian is drawn.
        ax: The Matplotlib axes to draw on; new ones by default.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(1 − x) dt + 0.4 x dB")
    >>> ax = pp.plot.density(pp.stationary_density(model), pp.linear_noise(model, [1]))
    """
    if not has_variable(result, "density_error"):
        raise ValueError("result must come from jaxpp.stationary_density.")
    if result["density"].isnull().all():
        raise ValueError(
            f"result has no density to draw, as its outcome is {result['outcome'].item()!r}."
        )
    states = [str(dim) for dim in result["density"].dims]
    if gaussian is not None:
        gaussian = _gaussian_of(gaussian, states)

    ax = axes_or_new(ax)
    if len(states) == 1:
        (state,) = states
        _draw_marginal(ax, result, state)
        if gaussian is not None:
            _draw_bell_curve(ax, gaussian, result.attrs["log"])
        ax.set(xlabel=_axis_label(result, state), ylabel="probability density")
        add_legend(ax)
    else:
        x, y = states
        _draw_joint(ax, result, x, y)
        if gaussian is not None:
            _draw_ellipses(ax, gaussian, result.attrs["log"])
        ax.set(xlabel=_axis_label(result, x), ylabel=_axis_label(result, y))
        inner, outer = _ENCLOSED
        add_legend(ax, title=f"lines hold {inner:.0%} and {outer:.0%} of the probability")
    return ax
