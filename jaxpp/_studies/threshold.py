"""`threshold`: where an invasion rate crosses zero, and what moves that point."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from jax import Array

from .._checks import number, numeric, warn
from .._model.model import Model, form_of
from .._rarity.clocks import rounding
from .._rarity.goal import aim
from .._rarity.grids import Invasion
from .._rarity.precision import Reading
from .._rarity.roots import Root, Search, distinct_crossings
from .._rarity.starts import default_start, whole_community
from .._running.ensembles import map_paths
from .._running.grid import parse_grid, with_room_for
from .._running.moments import mean_and_se
from .._running.preflight import with_room
from .._running.run import EXTINCTION_THRESHOLD
from .._running.trials import Procedure, together
from .._text import Summary, plus_minus, rounded, table
from .derivatives import Derivatives, expand_names
from .invasion import more_time, refuse_unheld, warn_of_shortfall
from .observables import Observable

_POINTS = 8


@dataclass(frozen=True, repr=False)
class Threshold(Summary):
    """The value of `parameter` at which the invasion rate of `species` is 0.

    Attributes:
        se, interval: sampling error only; the bias of dt and t1 is not in them.
        error: a 95% bound that holds those too; NaN unless they were estimated.
        t1, dt, paths: as they were used at the threshold.
        invades_below: whether the species invades on the lower side.
        slopes, slopes_se: d value / d name, for each name in `wrt`.
        group: the species that were held rare as one, if there were several.
        roots: a `Threshold` for each root in the bracket, from the lowest up. This is the first.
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
    group: tuple[str, ...] = ()
    roots: tuple["Threshold", ...] = ()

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
            *(("another root", plus_minus(x.value, x.se)) for x in self.roots[1:]),
        ]
        side = "below" if self.invades_below else "above"
        return f"Threshold({' + '.join(self.group) or self.species} invades {side})\n{table(rows)}"


def _refuse_unusable(species: str, parameter: str, found: Reading, value: float) -> None:
    refuse_unheld(species, found)
    place = f"{parameter}={value:g}"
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


def _roots(search: Search, values: np.ndarray, tolerance: float | None) -> Procedure[list[Root]]:
    rows = yield from search.scan(values)
    ends = " and ".join(
        f"{plus_minus(*row[1:])} at {search.parameter}={row[0]:g}" for row in rows[[0, -1]]
    )
    if not (cells := distinct_crossings(rows)):
        raise ValueError(
            f"The invasion rate keeps its sign in bracket: it is {ends}. Widen bracket."
        )
    roots = yield from together(search.root(rows, k, tolerance) for k in cells)
    if len(roots) > 1:
        places = ", ".join(rounded(x.value, x.se) for x in roots)
        warn(
            f"The invasion rate changes sign {len(roots)} times in bracket, at {places}. This is "
            "the lowest; see .roots."
        )
    if not all(x.confirmed for x in roots):
        warn(f"The sign on one side of a threshold is unsure: the rate is {ends}. Widen bracket.")
    return roots


def _slopes(search: Search, invasion: Invasion, root: Root, names: list[str]) -> np.ndarray:
    """−(∂rate/∂name) / (∂rate/∂parameter) for each name, and in a second row its error."""
    found, (low, high) = root.reading, search.bracket
    quantity = Observable("invasion_rate", "species", (invasion.species,), invasions=(invasion,))
    case = found.settled.case.inputs()._replace(held=None, weights=found.weights)
    inputs = {name: x[None] for name, x in case.changes().items()}
    run = search.goal.run.changed(inputs | found.times.inputs().changes())
    run = run.replace(clock=run.inputs.clock()).planned(span=found.times.span or run.plan.span)
    # The slopes one standard error away show what the root's own error does to them.
    beside = root.value + root.se if root.value + root.se < high else max(root.value - root.se, low)
    pairs = []
    for value in (root.value, beside):
        run = with_room(run.changed({search.parameter: np.float64(value)}), {})
        job = Derivatives.of(quantity, [search.parameter, *names], run.model)
        with jax.enable_x64(True) if found.times.double else nullcontext():
            gradients = np.asarray(map_paths(job, run, len(found.status))["gradient"], float)
        own, others = gradients[:, :1, 0], gradients[:, 1:, 0]
        slopes = -others.mean(axis=0) / own.mean()
        pairs.append((slopes, mean_and_se((others + slopes * own) / own.mean())[1]))
    (slopes, se), (shifted, _) = pairs
    floor = [rounding(found.times) / float(job.step_of(run, name)) / own.mean() for name in names]
    return np.array([slopes, np.hypot(np.hypot(se, floor), shifted - slopes)])


def _described(
    search: Search, invasion: Invasion, root: Root, names: list[str], confidence: float
) -> Threshold:
    pairs = _slopes(search, invasion, root, names) if names else np.empty((2, 0))
    slopes, errors = (dict(zip(names, row.tolist(), strict=True)) for row in pairs)
    if not np.isfinite(pairs).all():
        warn("Some slopes are NaN, as their runs failed. Take a smaller dt.")
    reach, times = NormalDist().inv_cdf((1 + confidence) / 2) * root.se, root.reading.times
    return Threshold(
        invasion.species, search.parameter, root.value, root.se,
        (root.value - reach, root.value + reach), confidence, root.slope < 0, slopes, errors,
        root.error, times.h * times.steps, times.h, len(root.reading.status), invasion.group,
    )  # fmt: skip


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

    A few paths find each crossing and the slope there. The full effort then goes into one point,
    and the rate's signs on both sides confirm it.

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
    goal.equip(run.planned(shared_counts=True))
    check, case = partial(_refuse_unusable, species, parameter), invasion.case(whole_community(run))
    search = Search(goal, case, parameter, (float(ends[0]), float(ends[1])), check)
    found = goal.solve(_roots(search, values, tolerance))
    if not all(x.reading.settled.reached for x in found):
        warn(
            "The residents have not settled at the threshold, and its error is widened. "
            f"Raise {more_time(goal)}."
        )
    elif tolerance:
        warn_of_shortfall(goal, max(x.error for x in found), tolerance)
    every = tuple(_described(search, invasion, x, names, confidence) for x in found)
    return replace(every[0], roots=every)
