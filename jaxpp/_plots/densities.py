"""A long-run density, with the Gaussian that approximates it."""

from typing import TYPE_CHECKING

import numpy as np

from .style import axes, colour, legend, line, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_SHARES = (0.5, 0.9)  # of the chance, within each contour
_GAUSSIAN = "linear noise"


def _edges(middles: np.ndarray) -> np.ndarray:
    return np.append(middles, 2 * middles[-1] - middles[-2]) - (middles[1] - middles[0]) / 2


def _one_state(ax: "Axes", result: "Dataset", name: str, gaussian: "Dataset | None") -> None:
    middles, density = result[name].values, result["density"].values
    edges = _edges(middles)
    ax.stairs(
        density, edges, fill=True, color=colour(0), alpha=0.45, label="simulated, with 95% errors"
    )
    ax.errorbar(middles, density, result["density_error"].values, fmt="none", color="0.2", lw=0.8)
    if gaussian is not None:
        mean, spread = gaussian["mean"].item(), np.sqrt(gaussian["covariance"].item())
        z = np.linspace(-3.7, 3.7, 400)
        x, height = mean + spread * z, np.exp(-(z**2) / 2) / (spread * np.sqrt(2 * np.pi))
        if result.attrs["log"]:
            x, height = np.log(x[x > 0]), (height * x)[x > 0]
        ax.plot(x, height, **line(1), lw=1.8, label=_GAUSSIAN)
    ax.set(ylabel="probability density")


def _two_states(
    ax: "Axes", result: "Dataset", names: list[str], gaussian: "Dataset | None"
) -> None:
    xs, ys = (result[name].values for name in names)
    density = result["density"].transpose(*names[::-1]).values
    mesh = ax.pcolormesh(_edges(xs), _edges(ys), density, cmap="Blues", edgecolors="face", lw=0.2)
    ax.figure.colorbar(mesh, ax=ax, label="probability density")
    ranked = np.sort(density.ravel())[::-1]
    held = np.cumsum(ranked) * (xs[1] - xs[0]) * (ys[1] - ys[0])
    levels = np.unique([ranked[np.argmax(held >= share)] for share in _SHARES if held[-1] >= share])
    if len(levels):
        ax.contour(xs, ys, density, levels, colors="black", linewidths=1)
    ax.plot([], [], color="black", lw=1, label="simulated")
    if gaussian is None:
        return
    variances, directions = np.linalg.eigh(gaussian["covariance"].values)
    angles = np.linspace(0, 2 * np.pi, 400)
    circle = directions * np.sqrt(np.maximum(variances, 0)) @ [np.cos(angles), np.sin(angles)]
    for share in _SHARES:
        ellipse = gaussian["mean"].values[:, None] + np.sqrt(-2 * np.log1p(-share)) * circle
        ellipse = np.log(np.where(ellipse > 0, ellipse, np.nan)) if result.attrs["log"] else ellipse
        ax.plot(*ellipse, **line(1), lw=1.8, label=_GAUSSIAN if share == _SHARES[0] else None)


def density(
    result: "Dataset", gaussian: "Dataset | None" = None, *, ax: "Axes | None" = None
) -> "Axes":
    """A long-run density, under the Gaussian of the linear noise approximation if that is given.

    For two states, the contours of each hold 50% and 90% of its chance.

    Args:
        result: from `stationary_density`.
        gaussian: from `linear_noise`.
        ax: the axes to draw on, which are returned; new ones by default.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(1 − x) dt + 0.4 x dB")
    >>> ax = pp.plot.density(pp.stationary_density(model), pp.linear_noise(model, [1]))
    """
    if "density_error" not in getattr(result, "data_vars", ()):
        raise ValueError("result must come from jaxpp.stationary_density.")
    if result["density"].isnull().all():
        raise ValueError(
            f"result has no density to draw, as its outcome is {result['outcome'].item()!r}."
        )
    names = list(map(str, result["density"].dims))
    if gaussian is not None:
        if "covariance" not in getattr(gaussian, "data_vars", ()) or not set(names) <= set(
            gaussian["state"].values
        ):
            raise ValueError("gaussian must come from jaxpp.linear_noise, for the same model.")
        gaussian = gaussian.sel(state=names, other=names)
        if not np.any(gaussian["covariance"]):
            raise ValueError(f"gaussian has no spread in {' and '.join(names)}. Leave it out.")
    ax = axes(ax)
    if len(names) == 1:
        _one_state(ax, result, names[0], gaussian)
    else:
        _two_states(ax, result, names, gaussian)
    labels = ("ln " * int(result.attrs["log"]) + literal(name) for name in names)
    ax.set(**dict(zip(("xlabel", "ylabel"), labels, strict=False)))
    legend(ax, "50% and 90% of the chance" if len(names) == 2 else None)
    return ax
