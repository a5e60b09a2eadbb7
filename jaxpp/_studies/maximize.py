"""`maximize`: the parameters at which a long-run average, such as a yield, is largest."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._checks import positive_number, warn, warnings_suppressed
from .._equations.averages import expression_of
from .._model.model import Model
from .._text import Summary, plus_minus, table
from .long_run import long_run
from .parameter_box import Box, sobol_points
from .sensitivity import sensitivity

if TYPE_CHECKING:
    from xarray import Dataset

_ROUGH = 0.02  # the relative error that serves to compare the first points
_MOST_STARTS, _MOST_CLIMBS, _MOST_POLISHES = 3, 12, 3


@dataclass(frozen=True, repr=False)
class Maximum(Summary):
    """The result of `maximize`. The errors are 95% bounds that hold the biases.

    Attributes:
        point, point_error: the best value of each parameter, by name.
        value, error: the largest average.
        on_bound: the parameters whose best value is one of their bounds.
        of: what was averaged.
        searched: every point that was tried, with its `value` and `value_error`.
    """

    point: dict[str, float]
    point_error: dict[str, float]
    value: float
    error: float
    on_bound: tuple[str, ...]
    of: str
    searched: "Dataset" = field(compare=False)

    def _summary(self) -> str:
        rows = [
            (name, plus_minus(x, self.point_error[name]), "on a bound" * (name in self.on_bound))
            for name, x in self.point.items()
        ]
        value = plus_minus(self.value, self.error)
        return f"Maximum of the long-run average of {self.of}: {value}\n{table(rows)}"


class _Slopes(NamedTuple):
    """At some points, on the first axis. The slopes are along the sides of the unit cube."""

    value: np.ndarray
    gradient: np.ndarray
    error: np.ndarray


class _Search:
    """Every run has the same seed, so that the points share their noise."""

    def __init__(self, model: Model, box: Box, options: dict[str, Any]) -> None:
        self.model, self.box, self.options = model, box, options
        self.tried: list[tuple[np.ndarray, float, float]] = []
        self.outcomes: set[str] = set()  # of the points that gave no number

    def _noted(self, shares: np.ndarray, found: "Dataset") -> "Dataset":
        values = found["value"].values
        self.tried += zip(shares, values, found["value_error"].values, strict=True)
        self.outcomes |= set(found["outcome"].values[np.isnan(values)].tolist())
        return found

    def values(self, shares: np.ndarray, rtol: float) -> "Dataset":
        with warnings_suppressed():
            found = long_run(self.model, self.box.listed(shares), rtol=rtol, **self.options)
        return self._noted(shares, found)

    def slopes(self, shares: np.ndarray) -> _Slopes:
        box = self.box
        with warnings_suppressed():
            found = sensitivity(self.model, box.names, grid=box.listed(shares), **self.options)
        slopes = (found[x].values * (box.high - box.low) for x in ("gradient", "gradient_error"))
        return _Slopes(self._noted(shares, found)["value"].values, *slopes)

    def starts(self, design: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The best of the points that no neighbour beats."""
        values, count = np.nan_to_num(values, nan=-np.inf), 2 * design.shape[1]
        best = values == values.max()
        if best.sum() > 1:  # on a plateau, as where a stock is extinct, only a slope leads anywhere
            steepness = np.nan_to_num(abs(self.slopes(design[best]).gradient)).sum(axis=1)
            return design[best][[steepness.argmax()]]
        nearest = np.linalg.norm(design[:, None] - design, axis=-1).argsort(axis=1)[
            :, 1 : count + 1
        ]
        peaks = (values[:, None] > values[nearest]).all(axis=1)
        peaks &= values > values.max() - np.ptp(values[np.isfinite(values)]) / 2
        order = np.argsort(-values)
        return design[order[(peaks | best)[order]][:_MOST_STARTS]]

    def climbed(self, start: np.ndarray, reach: float) -> tuple[float, np.ndarray]:
        """The best value and place that L-BFGS-B finds. Its first step has the length `reach`."""
        from scipy.optimize import minimize

        first = self.slopes(start[None])
        seen = {start.tobytes(): (float(first.value[0]), np.nan_to_num(first.gradient[0]), start)}
        unit = np.linalg.norm(seen[start.tobytes()][1]) / reach
        if not unit > 0:
            return float(np.nan_to_num(first.value[0], nan=-np.inf)), start

        def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
            if shares.tobytes() not in seen:
                found = self.slopes(shares[None])
                # It is to back off from a point without a number, as at the edge of extinction.
                value = np.nan_to_num(found.value[0], nan=first.value[0] - unit * reach**2)
                seen[shares.tobytes()] = (
                    float(value),
                    np.nan_to_num(found.gradient[0]),
                    shares.copy(),
                )
            value, slope, _ = seen[shares.tobytes()]
            return (first.value[0] - value) / unit, -slope / unit

        # Steps within the slopes' own error are not worth a run.
        limits = {"maxfun": _MOST_CLIMBS, "maxls": 8, "ftol": 0, "gtol": first.error.max() / unit}
        minimize(
            loss, start, jac=True, bounds=[(0, 1)] * len(start), method="L-BFGS-B", options=limits
        )
        value, _, place = max(seen.values(), key=lambda x: x[0])
        return value, place

    def polished(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """After Newton's steps: the place, its error, who is on a bound, and the value at stake."""
        box, count = self.box, len(shares)
        for _ in range(_MOST_POLISHES):
            sizes = abs(box.at(shares)) / (box.high - box.low)
            steps = np.where(sizes > 0, np.minimum(0.1 * sizes, 0.05), 0.05)
            sides = np.clip(shares + np.r_[np.diag(steps), -np.diag(steps)], 0, 1)
            found = self.slopes(np.r_[[shares], sides])
            (slope, *others), (error, *errors) = found.gradient, found.error
            widths = np.diag(sides[:count] - sides[count:])[:, None]
            bend = np.subtract(others[count:], others[:count]) / widths
            bend, doubt = (bend + bend.T) / 2, np.add(errors[:count], errors[count:]) / widths
            on_bound = ((shares == 0) & (slope < -error)) | ((shares == 1) & (slope > error))
            free = np.flatnonzero(~on_bound)
            # The least curvature that the errors allow bounds how far the top can be.
            least = (bend - np.diag(np.diag(doubt)))[np.ix_(free, free)]
            if not np.isfinite(least).all() or np.any(np.linalg.eigvalsh(least) <= 0):
                return (
                    shares,
                    np.where(on_bound, 0, np.inf),
                    on_bound,
                    float(np.sum((abs(slope) + error)[free])),
                )
            move, reach = np.zeros(count), np.zeros(count)
            move[free] = np.linalg.solve(bend[np.ix_(free, free)], slope[free])
            reach[free] = abs(np.linalg.inv(least)) @ error[free]
            last, shares = shares, np.clip(shares + np.clip(move, -2 * steps, 2 * steps), 0, 1)
            reach += abs(shares - last) / 2 + abs(np.clip(last + move, 0, 1) - shares)
            if np.all(abs(shares - last) <= steps / 4):
                break
        on_bound |= (shares == 0) | (shares == 1)
        return shares, reach, on_bound, float(reach @ abs(bend) @ reach / 2) if len(free) else 0.0

    def dataset(self) -> "Dataset":
        import xarray

        shares, values, errors = map(np.array, zip(*self.tried, strict=True))
        coords = {
            name: ("point", x)
            for name, x in zip(self.box.names, self.box.at(shares).T, strict=True)
        }
        return xarray.Dataset(
            {"value": ("point", values), "value_error": ("point", errors)}, coords
        )


def _one_number(model: Model, average: Any) -> Any:
    if average is None and len(model.states) == 1:
        return lambda u, p: u[0]
    if average is None or not expression_of(model, average).is_number:
        raise ValueError(
            f'average must give the one number to maximise, such as "{model.states[0]}".'
        )
    return average


def maximize(
    model: Model,
    bounds: Mapping[str, Sequence[float]],
    *,
    average: str | Callable[..., Any] | None = None,
    rtol: float = 1e-3,
    u0: Any = None,
    seed: int | None = None,
    budget: float | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Maximum:
    """The parameters, within bounds, at which a long-run average is largest.

    It compares points all over the bounds, climbs from the best with the long-run slopes, and ends
    with Newton's steps. A peak that is narrower than the gaps between those points can be missed.

    Args:
        model: a `Model`.
        bounds: (low, high) for each parameter that may change.
        average: what to maximise, as in `long_run`; it must be one number.
        rtol: the relative error to reach in the largest average.
        u0, seed, progress, executor: as in `long_run`.
        budget: the path-steps that each of its runs may spend.

    Returns:
        A `Maximum`.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(1 − h − x) dt + 0.4 x dB", {"h": 0.1})
    >>> best = pp.maximize(model, {"h": (0, 1)}, average="h x")
    >>> round(best.point["h"], 2), round(best.value, 4)
    (0.46, 0.2116)
    """
    box, rtol = Box.of(model, bounds, "bounds"), positive_number("rtol", rtol)
    options = {"u0": u0, "seed": seed, "budget": budget, "progress": progress, "executor": executor}
    search = _Search(model, box, options | {"average": _one_number(model, average)})
    count = len(box.names)
    corners = (
        [*itertools.product((0.0, 1.0), repeat=count)] if count <= 3 else [[0] * count, [1] * count]
    )
    design = np.r_[corners, sobol_points(count, 8 * count, 0)]
    values = search.values(design, _ROUGH)["value"].values
    if np.isnan(values).all():
        raise ValueError(
            f"No point within bounds has a long-run average: {', '.join(sorted(search.outcomes))}. "
            "long_run says why, at any of them."
        )
    reach = len(design) ** (-1 / count) / 2
    _, top = max(
        (search.climbed(x, reach) for x in search.starts(design, values)), key=lambda x: x[0]
    )
    shares, reaches, on_bound, stake = search.polished(top)
    found = search.values(shares[None], rtol)
    errors = np.minimum(reaches, 1) * (box.high - box.low)
    result = Maximum(
        box.listed(shares[None])[0],
        dict(zip(box.names, errors.tolist(), strict=True)),
        found["value"].item(),
        found["value_error"].item() + stake,
        tuple(np.array(box.names)[on_bound].tolist()),
        average if isinstance(average, str) else "the function" if average else model.states[0],
        search.dataset(),
    )
    _warn_of_doubts(result, np.isinf(reaches).any(), search.outcomes - {"unsettled"}, rtol)
    return result


def _warn_of_doubts(result: Maximum, is_flat: bool, outcomes: set[str], rtol: float) -> None:
    if is_flat:
        warn(
            "The average has no clear top where the search ended: it is flat there, as where all "
            "have died out, or it has an edge. So point_error spans the bounds. Narrow them."
        )
    elif not result.error <= 2 * rtol * abs(result.value):
        warn(f"The error is {result.error:.2g}, above rtol={rtol:g}. Raise budget, or rtol.")
    if outcomes:
        warn(
            f"Some points have no average ({', '.join(sorted(outcomes))}), and were passed over. "
            "See .searched, and long_run there."
        )
