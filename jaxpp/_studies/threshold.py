"""`threshold`: where an invasion rate crosses zero, and what moves that point."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._checks import number, numeric, warn
from .._model.model import Model, form_of
from .._rarity.cases import Case
from .._rarity.goal import Goal, aim, default_start
from .._rarity.grids import Invasion
from .._rarity.precision import Reading, measure, rounding
from .._running.grid import parse_grid, with_room_for
from .._running.moments import mean_and_se
from .._running.run import EXTINCTION_THRESHOLD, Run
from .._running.tiles import map_paths
from .._running.trials import Procedure, together
from .._text import Summary, plus_minus, rounded, table
from .derivatives import Derivatives, expand_names
from .invasion import refuse_unheld, warn_of_shortfall
from .observables import Observable

_POINTS, _ROUNDS, _SCOUTS = 8, 6, 64


@dataclass(frozen=True, repr=False)
class Threshold(Summary):
    """The value of `parameter` at which the invasion rate of `species` is 0.

    Attributes:
        se, interval: sampling error only; the bias of dt and t1 is not in them.
        error: a 95% bound that holds those too; NaN unless they were estimated.
        t1, dt, paths: as they were used at the threshold.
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
    error: float = np.nan
    t1: float = np.nan
    dt: float = np.nan
    paths: int = 0

    def _summary(self) -> str:
        rows = [
            (self.parameter, plus_minus(self.value, self.se)),
            (
                f"{100 * self.confidence:g}% interval",
                " to ".join(rounded(x, self.se) for x in self.interval),
            ),
            (
                "95% error with biases",
                "not estimated" if np.isnan(self.error) else f"{self.error:.2g}",
            ),
            ("settings", f"t1={self.t1:g}, dt={self.dt:g}, paths={self.paths}"),
            *((f"slope in {n}", plus_minus(v, self.slopes_se[n])) for n, v in self.slopes.items()),
        ]
        side = "below" if self.invades_below else "above"
        return f"Threshold({self.species} invades {side})\n{table(rows)}"


class _Search(NamedTuple):
    goal: Goal
    case: Case
    species: str
    parameter: str

    def read(self, goal: Goal, value: float, tolerance: Any = None) -> Procedure[Reading]:
        case = self.case._replace(changes={self.parameter: value})
        found = yield from measure(goal, case, tolerance=tolerance)
        refuse_unheld(self.species, found)
        place = f"{self.parameter}={value:g}"
        if found.attractors:
            raise ValueError(
                f"The residents end in several states at {place}, each with a rate of its own. "
                "Choose one with u0 or residents."
            )
        if np.isnan(found.value):
            raise ValueError(
                f"Paths failed at {place}, so the invasion rate is unknown there. Narrow bracket, "
                "or take a smaller dt."
            )
        return found

    def scout(self, values: np.ndarray, paths: int) -> Procedure[np.ndarray]:
        """Rows of the value, its rate and that rate's error, all on the same noise."""
        goal = dataclasses.replace(self.goal, tolerance=None, paths=paths)
        found = yield from together(self.read(goal, value) for value in values)
        rates = [(x.value, np.hypot(x.estimate().se, rounding(x.times.h))) for x in found]
        return np.c_[values, rates]

    def scan(self, values: np.ndarray) -> Procedure[np.ndarray]:
        for paths in dict.fromkeys(
            (min(self.goal.paths, _SCOUTS), max(self.goal.paths, 400 * ("paths" in self.goal.free)))
        ):
            rows = yield from self.scout(values, paths)
            if sure := bool(np.all(abs(rows[[0, -1], 1]) > 3 * rows[[0, -1], 2])):
                break
        cells = _cells(rows)
        ends = " and ".join(
            f"{plus_minus(*row[1:])} at {self.parameter}={row[0]:g}" for row in rows[[0, -1]]
        )
        if not len(cells):
            raise ValueError(
                f"The invasion rate keeps its sign in bracket: it is {ends}. Widen bracket."
            )
        if len(cells) > 1:
            warn(
                f"The invasion rate changes sign {len(cells)} times in bracket; this is the lowest."
            )
        elif not sure:
            warn(f"The sign at an end of bracket is unsure: the rate is {ends}. Widen it.")
        return rows

    def solve(
        self, values: np.ndarray, tolerance: float | None
    ) -> Procedure[tuple[Reading, float, float, float]]:
        """The last reading, the root, the rate's slope, and how far that may misplace the root."""
        rows = yield from self.scan(values)
        for _ in range(_ROUNDS):
            k = _cells(rows)[0]
            near = rows[max(k - 1, 0) : k + 3]
            slope = np.polyfit(near[:, 0] - rows[k, 0], near[:, 1], 1)[0]
            slopes, span = (
                np.diff(near[:, 1]) / np.diff(near[:, 0]),
                abs(slope) * np.ptp(near[:, 0]),
            )
            noise, bend = 2 * rows[k : k + 2, 2].max() / span, np.ptp(slopes) / abs(slope)
            if bend < 0.1 or noise > 0.02:
                break
            inner = yield from self.scout(
                np.linspace(rows[k, 0], rows[k + 1, 0], 5)[1:-1], min(self.goal.paths, _SCOUTS)
            )
            rows = np.r_[rows[k : k + 1], inner, rows[k + 1 : k + 2]]
        (low, first), (high, second) = rows[_cells(rows)[0] :][:2, :2]
        root = low + (high - low) * first / (first - second)
        for _ in range(4):
            found = yield from self.read(
                self.goal, root, tolerance and 0.9 * tolerance * abs(slope)
            )
            moved = found.value / slope
            root, doubt = (
                float(np.clip(root - moved, *values[[0, -1]])),
                abs(moved) * min(noise + bend, 0.5),
            )
            if doubt * abs(slope) < 0.1 * np.fmax(
                found.error, 2 * found.se + rounding(found.times.h)
            ):
                break
        return found, root, float(slope), float(doubt)


def _cells(rows: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(rows[:, 1] > 0))


def _slopes(
    run: Run, search: _Search, found: Reading, at: Sequence[float], names: list[str]
) -> np.ndarray:
    """−(∂rate/∂name) / (∂rate/∂parameter), and its error. `at`: the root, and one error off."""
    invasions = (Invasion(search.species, (), False),)
    quantity = Observable("invasion_rate", "species", (search.species,), invasions=invasions)
    inputs = {"_kept": found.settled.case.kept[None], "_scale": found.settled.case.scale[None]}
    inputs |= {} if found.weights is None else {"_weights": found.weights[None]}
    run, pairs = run.changed(inputs).replace(clock=found.times.clock()), []
    for value in at:
        run = run.changed({search.parameter: np.float64(value)})
        job = Derivatives.of(quantity, [search.parameter, *names], run.model)
        gradients = np.asarray(map_paths(job, run, len(found.status))["gradient"], float)[..., 0]
        own, others = gradients[:, :1], gradients[:, 1:]
        slopes = -others.mean(axis=0) / own.mean()
        pairs.append((slopes, mean_and_se((others + slopes * own) / own.mean())[1]))
    (slopes, se), (shifted, _) = pairs
    floor = [rounding(found.times.h) / float(job.step_of(run, name)) / own.mean() for name in names]
    return np.array([slopes, np.hypot(np.hypot(se, floor), shifted - slopes)])


def threshold(
    model: Model,
    species: str,
    parameter: str,
    bracket: Sequence[float],
    *,
    t1: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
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
    tolerance: float | None = None,
    control_variates: bool = True,
    budget: float | None = None,
    progress: bool | None = None,
) -> Threshold:
    """Find where, in `bracket`, `parameter` takes the invasion rate of `species` through 0.

    A few paths find the crossing and the slope there. The full effort then goes into one point.

    Args:
        model, species, t1, dt, paths, u0, burn_in, residents: as in `invasion_rate`.
        parameter: a name as in `sweep`.
        bracket: (low, high).
        confidence: of the result's `interval`.
        wrt: names in which to take the threshold's slope, by the implicit function theorem.
        seed, key, scheme, sampler: as in `simulate`.
        extinction_threshold: checked as in `simulate`; no invasion rate depends on it.
        tolerance: on the result's `error`, in the parameter's units; a thousandth of the bracket if
            t1 or dt is left out.
        control_variates, budget, progress: as in `invasion_rate`.

    Returns:
        A `Threshold`.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> round(pp.threshold(model, "predator", "sigma1", (0.5, 1.0), tolerance=1e-3).value, 2)
    0.81
    """
    ends, confidence = numeric("bracket", bracket), number("confidence", confidence)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"bracket must be (low, high) with low < high, but got {bracket!r}.")
    if confidence >= 1:
        raise ValueError(f"confidence must be under 1, such as 0.95, but got {confidence:g}.")
    parameter = form_of(model).named(parameter)
    names = expand_names(model, wrt, False) if len(wrt) else []
    roots = {name: x.square_of or name for name, x in form_of(model).variables.items()}
    names = [name for name in names if roots[name] != roots.get(parameter)]
    if len(wrt) and not names:
        raise ValueError(f"wrt must name parameters other than {parameter!r}.")
    model = with_room_for(model, names)
    invasion = Invasion.of(model, species, residents, burn_in)
    values = np.linspace(ends[0], ends[1], _POINTS)
    run, goal = aim(
        model, parse_grid(model, {parameter: values}), t1=t1, dt=dt, paths=paths, burn_in=burn_in,
        u0=default_start(model, u0, t1 is None or dt is None), seed=seed, key=key, scheme=scheme,
        sampler=sampler, extinction_threshold=extinction_threshold, tolerance=tolerance,
        control_variates=control_variates, budget=budget, progress=progress,
    )  # fmt: skip
    if tolerance is None and goal.tolerance:
        tolerance = 1e-3 * float(ends[1] - ends[0])
    goal.equip(run.planned(shared_counts=True), 4)
    search = _Search(goal, invasion.case(run), species, parameter)
    found, root, slope, doubt = goal.solve(search.solve(values, tolerance))
    se = float(np.hypot(np.hypot(found.estimate().se, rounding(found.times.h)) / slope, doubt))
    error = found.error / abs(slope) + doubt
    if not found.settled.reached:
        warn("The residents have not settled at the threshold, and its error is widened. Raise t1.")
    elif tolerance:
        warn_of_shortfall(goal, error, tolerance)
    inside = root + se if root + se < ends[1] else max(root - se, ends[0])
    pairs = _slopes(run, search, found, (root, inside), names) if names else np.empty((2, 0))
    slopes, errors = (dict(zip(names, row.tolist(), strict=True)) for row in pairs)
    if not np.isfinite(pairs).all():
        warn("Some slopes are NaN, as their runs failed. Take a smaller dt.")
    reach, times = NormalDist().inv_cdf((1 + confidence) / 2) * se, found.times
    return Threshold(
        species, parameter, root, se, (root - reach, root + reach), confidence, slope < 0, slopes,
        errors, error, times.h * times.steps, times.h, len(found.status),
    )  # fmt: skip
