"""`threshold`: where an invasion rate crosses zero, and what moves that point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from jax import Array

from .._checks import number, numeric, warn, whole
from .._model.model import Model, form_of
from .._running.batch import Batch, measure
from .._running.grid import parse_grid, with_room_for
from .._running.run import EXTINCTION_THRESHOLD
from .._running.tiles import map_paths
from .._text import Summary, plus_minus, table
from .derivatives import Derivatives, expand_names
from .invasion import Invasion, default_start
from .means import Means
from .observables import Observable
from .solution import mean_and_se

_POINTS, _ROUNDS = 8, 8


@dataclass(frozen=True, repr=False)
class Threshold(Summary):
    """The value of `parameter` at which the invasion rate of `species` is 0.

    Attributes:
        se, interval: Monte Carlo error only; the bias of dt and t1 is not in them.
        invades_below: whether the species invades on the lower side.
        slopes, slopes_se: d value / d name, for each name in `wrt`.
    """

    species: str
    parameter: str
    value: float
    se: float
    interval: tuple[float, float]
    confidence: float
    invades_below: bool
    slopes: Mapping[str, float]
    slopes_se: Mapping[str, float]

    def _summary(self) -> str:
        rows = [
            (self.parameter, plus_minus(self.value, self.se)),
            (f"{100 * self.confidence:g}% interval", "{:.5g} to {:.5g}".format(*self.interval)),
            *((f"slope in {n}", plus_minus(v, self.slopes_se[n])) for n, v in self.slopes.items()),
        ]
        side = "below" if self.invades_below else "above"
        return f"Threshold({self.species} invades {side})\n{table(rows)}"


def _crossing(
    name: str, values: np.ndarray, rates: np.ndarray, ses: np.ndarray, first: bool
) -> int:
    """The first cell in which the rate changes sign."""
    cells = np.flatnonzero((rates[:-1] > 0) != (rates[1:] > 0))
    ends = " and ".join(f"{plus_minus(rates[i], ses[i])} at {name}={values[i]:g}" for i in (0, -1))
    if not len(cells):
        raise ValueError(
            f"The invasion rate keeps its sign in bracket: it is {ends}. Widen bracket."
        )
    if first and len(cells) > 1:
        warn(f"The invasion rate changes sign {len(cells)} times in bracket; this is the lowest.")
    elif first and np.any(abs(rates[[0, -1]]) < 2 * ses[[0, -1]]):
        warn(
            f"The sign at an end of bracket is unsure: the rate is {ends}. Widen it or raise paths."
        )
    return int(cells[0])


def _slopes(batch: Batch, invasion: Invasion, at: Sequence[float], names: list[str]) -> np.ndarray:
    """−(∂rate/∂name) / (∂rate/∂parameter), and its error. `at`: the root, and one error off."""
    (parameter,) = batch.grid.axes
    quantity = Observable("invasion_rate", "species", (invasion.species,), invasions=(invasion,))
    found = []
    for value in at:
        run = batch.run.changed({parameter: np.float64(value)}).planned(shared_counts=False)
        job = Derivatives.of(quantity, [parameter, *names], run.model)
        gradients = np.asarray(map_paths(job, run, batch.paths)["gradient"], float)[..., 0]
        own, others = gradients[:, :1], gradients[:, 1:]
        slopes = -others.mean(axis=0) / own.mean()
        found.append((slopes, mean_and_se((others + slopes * own) / own.mean())[1]))
    (slopes, se), (shifted, _) = found
    return np.array([slopes, np.hypot(se, shifted - slopes)])


def threshold(
    model: Model,
    species: str,
    parameter: str,
    bracket: Sequence[float],
    *,
    t1: float,
    dt: float,
    paths: int = 400,
    u0: Any = None,
    burn_in: float | None = None,
    residents: Sequence[str] | None = None,
    confidence: float = 0.95,
    wrt: str | Sequence[str] = (),
    seed: Any = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
) -> Threshold:
    """Find where, in `bracket`, `parameter` takes the invasion rate of `species` through 0.

    The rate is found on shared noise over ever narrower grids, until its error hides the rest.

    Args:
        model, species, t1, dt, paths, u0, burn_in, residents: as in `invasion_rate`.
        parameter: a name as in `sweep`.
        bracket: (low, high).
        confidence: of the result's `interval`.
        wrt: names in which to take the threshold's slope, by the implicit function theorem.
        seed, key, scheme, sampler: as in `simulate`.
        extinction_threshold: checked as in `simulate`; no invasion rate depends on it.

    Returns:
        A `Threshold`.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> round(pp.threshold(model, "predator", "sigma1", (0.5, 1.0), t1=1000.0, dt=0.25).value, 1)
    0.8
    """
    ends, confidence = numeric("bracket", bracket), number("confidence", confidence)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"bracket must be (low, high) with low < high, but got {bracket!r}.")
    if confidence >= 1:
        raise ValueError(f"confidence must be under 1, such as 0.95, but got {confidence:g}.")
    names = expand_names(model, wrt, False) if len(wrt) else []
    roots = {name: x.square_of or name for name, x in form_of(model).variables.items()}
    names = [name for name in names if roots[name] != roots.get(parameter)]
    if len(wrt) and not names:
        raise ValueError(f"wrt must name parameters other than {parameter!r}.")
    model = with_room_for(model, names)
    invasion = Invasion.of(model, species, residents, burn_in)
    means = Means(averages=False, invasions=(invasion,))
    arguments = dict(
        u0=default_start(model, u0), t1=t1, dt=dt, burn_in=burn_in, seed=seed, key=key,
        scheme=scheme, sampler=sampler, extinction_threshold=extinction_threshold,
    )  # fmt: skip
    paths, floor = whole("paths", paths, minimum=2), 0.0
    for level in range(_ROUNDS):
        values = np.linspace(ends[0], ends[1], _POINTS)
        batch = Batch.of(model, parse_grid(model, {parameter: values}), paths=paths, **arguments)
        moments = measure(batch, means, batch.layout(1))["invasion_rate"]
        if (moments.samples < paths).any():
            raise ValueError(
                f"Paths failed at {parameter}={values[moments.samples[:, 0] < paths][0]:g}, so the "
                "invasion rate is unknown there. Narrow bracket, or take a smaller dt."
            )
        # Without noise, rounding sets the error.
        rates, floor = moments.mean[:, 0], floor or 1e-5 * abs(moments.mean).max()
        ses = np.maximum(moments.se[:, 0], floor)
        cell = _crossing(parameter, values, rates, ses, first=level == 0)
        ends = values[cell : cell + 2]
        if abs(rates[cell + 1] - rates[cell]) < 4 * ses[cell]:
            break
    root = float(ends[0] + (ends[1] - ends[0]) * rates[cell] / (rates[cell] - rates[cell + 1]))
    near = slice(max(cell - 2, 0), cell + 4)
    steepness = abs(np.polyfit(values[near] - root, rates[near], 1)[0])
    se = float(np.interp(root, values, ses) / steepness)
    reach = NormalDist().inv_cdf((1 + confidence) / 2) * se
    inside = root + se if root + se < bracket[1] else max(root - se, bracket[0])
    found = _slopes(batch, invasion, (root, inside), names) if names else np.empty((2, 0))
    slopes, errors = (dict(zip(names, row.tolist(), strict=True)) for row in found)
    if not np.isfinite(found).all():
        warn("Some slopes are NaN, as their runs failed. Take a smaller dt.")
    interval = (root - reach, root + reach)
    return Threshold(
        species, parameter, root, se, interval, confidence, bool(rates[cell] > 0), slopes, errors
    )
