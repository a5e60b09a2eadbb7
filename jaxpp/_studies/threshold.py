"""`threshold`: where an invasion rate crosses zero, and what moves that point."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from jax import Array

from .._checks import positive_number, real_array, warn
from .._estimators.error_budget import Z_95, ErrorBudget, sampling_budget, step_bias
from .._estimators.first_run import build_goal
from .._estimators.starts import default_start, whole_community
from .._estimators.step_choice import rate_rounding, rescaled
from .._execution.adaptive import AdaptiveAlgorithm, TimeSettings, run_together
from .._execution.ensembles import map_paths
from .._execution.grid import Grid, parse_grid, with_parameters_enabled
from .._execution.history_capacity import with_history_capacity
from .._execution.run import EXTINCTION_THRESHOLD
from .._model.model import Model, structure_of
from .._persistence.adaptive_rate import Reading
from .._persistence.estimate import SAMPLING_ONLY
from .._persistence.invasion import Invasion
from .._persistence.roots import Root, Search, distinct_crossings
from .._slopes.derivatives import DerivativeJob, expand_names
from .._slopes.difference_steps import parameter_sizes
from .._slopes.observables import Observable
from .._text import Summary, plus_minus, rounded_to_error, table
from .invasion import more_time, refuse_unheld, warn_of_shortfall

_POINTS = 8


@dataclass(frozen=True, repr=False)
class Threshold(Summary):
    """The value of `parameter` at which the invasion rate of `species` is 0.

    Attributes:
        se: the sampling error; the biases of dt and t1 are not in it.
        error: a 95% bound that holds those too. It is NaN if t1 and dt were given with no
            tolerance, since the biases are then not estimated.
        interval: the range that holds the threshold with the chance `confidence`. It allows for the
            biases unless `error` is NaN.
        t1, dt, paths: as they were used at the threshold.
        invades_below: whether the species invades on the lower side.
        slopes, slopes_se, slopes_error: d value / d name for each name in `wrt`, with its errors.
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
    slopes_error: Mapping[str, float] = field(default_factory=dict)

    def _summary(self) -> str:
        has_total = not np.isnan(self.error)
        error = self.error if has_total else self.se
        slope_errors = self.slopes_error if has_total else self.slopes_se
        interval = " to ".join(rounded_to_error(end, error) for end in self.interval)
        rows = [
            (self.parameter, plus_minus(self.value, error)),
            (f"{100 * self.confidence:g}% interval", interval),
        ]
        for name, slope in self.slopes.items():
            rows.append((f"slope in {name}", plus_minus(slope, slope_errors[name])))
        for root in self.roots[1:]:
            rows.append(
                ("another root", plus_minus(root.value, root.error if has_total else root.se))
            )
        rows.append(("errors", "± the 95% error with biases" if has_total else SAMPLING_ONLY))
        rows.append(("settings", f"t1={self.t1:g}, dt={self.dt:g}, paths={self.paths}"))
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


def _roots(
    search: Search, values: np.ndarray, tolerance: float | None
) -> AdaptiveAlgorithm[list[Root]]:
    rows = yield from search.scan(values)
    ends = " and ".join(
        f"{plus_minus(*row[1:])} at {search.parameter}={row[0]:g}" for row in rows[[0, -1]]
    )
    if not (cells := distinct_crossings(rows)):
        raise ValueError(
            f"The invasion rate keeps its sign in bracket: it is {ends}. Widen bracket."
        )
    roots = yield from run_together(search.root(rows, k, tolerance) for k in cells)
    if len(roots) > 1:
        places = ", ".join(rounded_to_error(x.value, x.se) for x in roots)
        warn(
            f"The invasion rate changes sign {len(roots)} times in bracket, at {places}. This is "
            "the lowest; see .roots."
        )
    if not all(x.confirmed for x in roots):
        warn(f"The sign on one side of a threshold is unsure: the rate is {ends}. Widen bracket.")
    return roots


def _implicit_slopes(
    search: Search,
    invasion: Invasion,
    root: Root,
    names: list[str],
    value: float,
    times: TimeSettings,
) -> tuple[np.ndarray, ErrorBudget]:
    """Return −(∂rate/∂name) / (∂rate/∂parameter) for each name, at this value and on this clock.

    The budget holds the errors that one run can show: of sampling, stencils and rounding.
    """
    reading = root.reading
    every_name = [search.parameter, *names]
    run = search.goal.run.with_changes({search.parameter: np.float64(value)})
    sizes = parameter_sizes(run, Grid({}), every_name)[0]

    # The job expects one row of inputs for each invasion.
    case = reading.settled.case.inputs()._replace(is_invader=None, weights=reading.weights)
    inputs = {name: x[None] for name, x in case.changes().items()}
    run = run.with_changes(inputs | times.inputs()._replace(parameter_sizes=sizes).changes())
    run = run.replace(time_grid=run.inputs.time_grid()).with_method(
        renormalise_every=times.renormalise_every or run.plan.method.renormalise_every
    )
    run = with_history_capacity(run, {})
    rate = Observable("invasion_rate", "species", (invasion.species,), invasions=(invasion,))
    job = DerivativeJob.of(rate, every_name, run.model)
    with jax.enable_x64(True) if times.use_float64 else nullcontext():
        outputs = map_paths(job, run, len(reading.status))
    gradients = np.asarray(outputs["gradient"], float)[..., 0]  # (paths, names)
    bends = np.asarray(outputs["bend"], float)[..., 0]

    own_slope = gradients[:, 0].mean()
    slopes = -gradients[:, 1:].mean(axis=0) / own_slope
    # By the delta method, the ratio errs as the mean of this combination does.
    residuals = (gradients[:, 1:] + slopes * gradients[:, :1]) / own_slope
    mean_bends = abs(bends.mean(axis=0))
    steps = np.array([float(job.step_in(run, name)) for name in names])
    return slopes, sampling_budget(residuals)._replace(
        truncation=(mean_bends[1:] + abs(slopes) * mean_bends[0]) / abs(own_slope),
        rounding=rate_rounding(times) / steps / abs(own_slope),
    )


def _slopes(
    search: Search, invasion: Invasion, root: Root, names: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the threshold's slope in each name, its standard error, and its total error."""
    if not names:
        return np.empty(0), np.empty(0), np.empty(0)
    slopes_at = partial(_implicit_slopes, search, invasion, root, names)
    times = root.reading.times
    slopes, errors = slopes_at(root.value, times)

    # The slopes at the end of the root's interval show what the root's own error does to them.
    low, high = search.bracket
    reach = root.reach(Z_95)
    beside = root.value + reach if root.value + reach < high else max(root.value - reach, low)
    of_root = abs(slopes_at(beside, times)[0] - slopes)
    se = np.sqrt(
        errors.small_sample_se() ** 2 + errors.rounding**2 + (of_root * root.se / reach) ** 2
    )

    if np.isfinite(root.error):
        refinement = 0.5 if "dt" in search.goal.free else 2
        second, third = (slopes_at(root.value, rescaled(times, refinement**k))[0] for k in (1, 2))
        bias, _ = step_bias(slopes, second, third, refinement, search.goal.order)
        errors = errors._replace(step_bias=bias)
    return slopes, se, errors.total() + of_root


def _described(
    search: Search, invasion: Invasion, root: Root, names: list[str], confidence: float
) -> Threshold:
    slopes, slopes_se, slopes_error = _slopes(search, invasion, root, names)
    if not np.isfinite([slopes, slopes_se]).all():
        warn("Some slopes are NaN, as their runs failed. Take a smaller dt.")
    reach = root.reach(NormalDist().inv_cdf((1 + confidence) / 2))
    times, paths = root.reading.setting

    def by_name(values: np.ndarray) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    return Threshold(
        species=invasion.species,
        parameter=search.parameter,
        value=root.value,
        se=root.se,
        interval=(root.value - reach, root.value + reach),
        confidence=confidence,
        invades_below=root.slope < 0,
        slopes=by_name(slopes),
        slopes_se=by_name(slopes_se),
        slopes_error=by_name(slopes_error),
        error=root.error,
        t1=times.h * times.steps,
        dt=times.h,
        paths=paths,
        group=invasion.group,
    )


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
    ends, confidence = real_array("bracket", bracket), positive_number("confidence", confidence)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"bracket must be (low, high) with low < high, but got {bracket!r}.")
    if confidence >= 1:
        raise ValueError(f"confidence must be under 1, such as 0.95, but got {confidence:g}.")
    parameter = structure_of(model).canonical_name(parameter)
    names = expand_names(model, wrt, False) if len(wrt) else []
    roots = {name: x.square_of or name for name, x in structure_of(model).variables.items()}
    names = [name for name in names if roots[name] != roots.get(parameter)]
    if len(wrt) and not names:
        raise ValueError(f"wrt must name parameters other than {parameter!r}.")
    model = with_parameters_enabled(model, names)
    invasion = Invasion.of(model, species, residents, burn_in)
    values = np.linspace(ends[0], ends[1], _POINTS)
    run, goal = build_goal(
        model, parse_grid(model, {parameter: values}), t1=t1, dt=dt, paths=paths, burn_in=burn_in,
        u0=default_start(model, u0, t1 is None or dt is None), seed=seed, key=key, scheme=scheme,
        sampler=sampler, extinction_threshold=extinction_threshold, tolerance=tolerance,
        control_variates=control_variates, budget=budget, progress=progress,
    )  # fmt: skip
    if tolerance is None and goal.tolerance:
        tolerance = 1e-3 * float(ends[1] - ends[0])
    goal = goal.with_scheduler(run.with_compilation(shares_waiting_times=True))
    check, case = partial(_refuse_unusable, species, parameter), invasion.case(whole_community(run))
    search = Search(goal, case, parameter, (float(ends[0]), float(ends[1])), check)
    found = goal.solve(_roots(search, values, tolerance))
    if not all(x.reading.settled.is_stationary for x in found):
        warn(
            "The residents have not settled at the threshold, and its error is widened. "
            f"Raise {more_time(goal)}."
        )
    elif tolerance:
        warn_of_shortfall(goal, max(x.error for x in found), tolerance)
    every = tuple(_described(search, invasion, x, names, confidence) for x in found)
    return replace(every[0], roots=every)
