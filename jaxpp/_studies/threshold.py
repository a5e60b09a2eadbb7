"""`threshold`: the value of a parameter at which a species' invasion rate crosses 0."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._checks import positive_number, real_array, warn
from .._estimators.first_run import build_goal
from .._estimators.goal import DEFAULT_BUDGET
from .._estimators.starts import default_start, whole_community
from .._execution.adaptive import AdaptiveAlgorithm, run_together
from .._execution.grid import Grid, GridLike, parse_grid, with_parameters_enabled
from .._execution.placement import devices_used, records_devices
from .._execution.run import EXTINCTION_THRESHOLD
from .._io.out_file import out_file
from .._io.result_objects import storable
from .._io.resuming import run_or_resume
from .._io.stored_calls import stores_its_result
from .._model.model import Model, structure_of
from .._persistence.estimate import SAMPLING_ONLY
from .._persistence.grid_points import adaptive_grid_run, goal_for_grid
from .._persistence.invasion import Invasion
from .._persistence.measured_rate import MeasuredRate
from .._persistence.root_scan import RateCurve, distinct_sign_changes, scan
from .._persistence.roots import Root, locate_root
from .._slopes.parameter_names import expand_names
from .._text import Summary, plus_minus, rounded_to_error, table
from .critical_curve import (
    CURVE_VARIABLES,
    critical_curve,
    published_ranges,
    warn_of_shortfalls,
    with_values_at_every_point,
)
from .shortfalls import argument_for_more_time, require_finite_rate, warn_if_above_tolerance
from .sweep_job import SweepJob
from .threshold_slopes import threshold_slopes

if TYPE_CHECKING:
    from xarray import Dataset

# The evenly spaced values at which the bracket is first scanned. More would find roots that lie
# closer together, at a cost in proportion.
_SCAN_POINTS = 8
# The default tolerance, as a fraction of the bracket's width.
_DEFAULT_TOLERANCE = 1e-3
_DEFAULT_CONFIDENCE = 0.95
# The default budget grows by this many path-steps for each point of a grid, so that no grid starves
# its points.
_BUDGET_PER_POINT = 2e8


@storable
@dataclass(frozen=True, repr=False)
class Threshold(Summary):
    """The value of a parameter at which a species' invasion rate is 0.

    Attributes:
        species: The invader.
        parameter: The name of the parameter.
        value: The threshold, in the parameter's units, as are its errors.
        se: Its standard error, without the biases of `dt` and `t1`.
        error: A 95% bound on its whole error, with those biases. It is NaN if you gave `t1` and
            `dt` and no `tolerance`, since the biases are then not estimated.
        interval: The range (low, high) that holds the threshold with the chance `confidence`. It
            allows for the biases unless `error` is NaN.
        confidence: That chance.
        invades_below: True if the species invades below the threshold, and False if above.
        slopes: For each name in `wrt`, the derivative of the threshold in that parameter.
        slopes_se: The standard errors of those slopes.
        slopes_error: The 95% bounds on their whole errors.
        t1: The length of the paths that were used at the threshold.
        dt: Their time step.
        paths: Their number.
        group: The species that were held rare as one, if there were several.
        roots: A `Threshold` for each root in the bracket, from the lowest up. This one is the
            first.
        device: The devices that computed it, as `device_summary` names them.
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
    device: str = field(default_factory=devices_used, compare=False)

    def _summary(self) -> str:
        has_total_error = not np.isnan(self.error)
        error = self.error if has_total_error else self.se
        slope_errors = self.slopes_error if has_total_error else self.slopes_se
        interval = " to ".join(rounded_to_error(end, error) for end in self.interval)

        rows = [
            (self.parameter, plus_minus(self.value, error)),
            (f"{100 * self.confidence:g}% interval", interval),
        ]
        for name, slope in self.slopes.items():
            rows.append((f"slope in {name}", plus_minus(slope, slope_errors[name])))
        for root in self.roots[1:]:
            root_error = root.error if has_total_error else root.se
            rows.append(("another root", plus_minus(root.value, root_error)))
        meaning = "each ± is the 95% error with biases" if has_total_error else SAMPLING_ONLY
        rows.append(("errors", meaning))
        rows.append(("settings", f"t1={self.t1:g}, dt={self.dt:g}, paths={self.paths}"))

        invader = " + ".join(self.group) or self.species
        side = "below" if self.invades_below else "above"
        return f"Threshold({invader} can invade {side} this {self.parameter})\n{table(rows)}"


def _checked_bracket(bracket: Sequence[float]) -> tuple[float, float]:
    ends = real_array("bracket", bracket)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"bracket must be (low, high) with low < high, but got {bracket!r}.")
    return float(ends[0]), float(ends[1])


def _checked_confidence(confidence: float, has_grid: bool) -> float:
    confidence = positive_number("confidence", confidence)
    if confidence >= 1:
        raise ValueError(f"confidence must be under 1, such as 0.95, but got {confidence:g}.")
    if has_grid and confidence != _DEFAULT_CONFIDENCE:
        raise ValueError("Over a grid, value_error is always a 95% bound. Leave out confidence.")
    return confidence


def _checked_grid(model: Model, grid: GridLike, parameter: str) -> Grid:
    points = parse_grid(model, grid, CURVE_VARIABLES)
    variables = structure_of(model).variables
    for axis in points.axes:
        # A name such as sigma1_sq stands for the same number as sigma1.
        if (variables[axis].square_of or axis) == (variables[parameter].square_of or parameter):
            raise ValueError(
                f"grid cannot vary {axis!r}, since that is the parameter whose threshold is "
                "sought. Give it the values of other parameters."
            )
    return points


def _slope_names(model: Model, parameter: str, wrt: str | Sequence[str]) -> list[str]:
    """Return the parameters that `wrt` names, without the threshold's own."""
    if len(wrt) == 0:
        return []
    # A name such as sigma1_sq stands for the square of a parameter, and so for the same number.
    underlying = {
        name: variable.square_of or name for name, variable in structure_of(model).variables.items()
    }
    names = expand_names(model, wrt, False)
    names = [name for name in names if underlying[name] != underlying.get(parameter)]
    if not names:
        raise ValueError(f"wrt must name parameters other than {parameter!r}.")
    return names


def _require_usable_rate(species: str, parameter: str, rate: MeasuredRate, value: float) -> None:
    """Raise an error if the species has no one invasion rate at this value of the parameter."""
    require_finite_rate(species, rate)
    where = f"{parameter}={value:g}"
    if rate.attractors:
        raise ValueError(
            f"The residents end in several states at {where}, each with an invasion rate of its "
            "own. Choose one state, with a u0 that is near it or with residents=."
        )
    if np.isnan(rate.value):
        raise ValueError(
            f"Paths failed at {where}, so the invasion rate is unknown there. Narrow bracket, or "
            "take a smaller dt."
        )


def _find_roots(
    curve: RateCurve, values: np.ndarray, tolerance: float | None
) -> AdaptiveAlgorithm[list[Root]]:
    """Scan the rate at these values, and locate every root that the scan shows."""
    points = yield from scan(curve, values)
    rates_at_ends = " and ".join(
        f"{plus_minus(point.rate, point.se)} at {curve.parameter}={point.value:g}"
        for point in (points[0], points[-1])
    )
    changes = distinct_sign_changes(points)
    if not changes:
        raise ValueError(
            f"The invasion rate keeps its sign in bracket: it is {rates_at_ends}. Widen bracket."
        )

    roots = yield from run_together(
        locate_root(curve, points, index, tolerance) for index in changes
    )
    if len(roots) > 1:
        where = ", ".join(rounded_to_error(root.value, root.se) for root in roots)
        warn(
            f"The invasion rate changes sign {len(roots)} times in bracket, at {where}. The result "
            "is the lowest of these, and its roots has them all."
        )
    if not all(root.is_confirmed for root in roots):
        warn(
            "The threshold is not confirmed, because the sign of the invasion rate is unsure on "
            f"one side of it. The rate is {rates_at_ends}. Widen bracket."
        )
    return roots


def _as_threshold(
    curve: RateCurve, invasion: Invasion, root: Root, slope_names: list[str], confidence: float
) -> Threshold:
    """Take a root's slopes, and return it as the user gets it."""
    slopes = threshold_slopes(curve, invasion, root, slope_names)
    if not np.isfinite([*slopes.values.values(), *slopes.se.values()]).all():
        warn("Some of the threshold's slopes are NaN, because paths failed. Take a smaller dt.")
    half_width = root.half_width(z=NormalDist().inv_cdf((1 + confidence) / 2))
    times = root.rate.times
    return Threshold(
        species=invasion.species,
        parameter=curve.parameter,
        value=root.value,
        se=root.se,
        interval=(root.value - half_width, root.value + half_width),
        confidence=confidence,
        invades_below=root.slope < 0,
        slopes=slopes.values,
        slopes_se=slopes.se,
        slopes_error=slopes.error,
        error=root.error,
        t1=times.h * times.steps,
        dt=times.h,
        paths=root.rate.paths,
        group=invasion.group,
    )


def _one_threshold(
    curve: RateCurve,
    invasion: Invasion,
    scan_values: np.ndarray,
    tolerance: float | None,
    slope_names: list[str],
    confidence: float,
) -> Threshold:
    """Find every root in the bracket, and warn if they are less precise than was asked."""
    goal = curve.goal
    roots = goal.solve(_find_roots(curve, scan_values, tolerance), "threshold")
    if not all(root.rate.pilots.is_stationary for root in roots):
        warn(
            "The residents have not settled at the threshold, so its error has been widened. "
            f"Raise {argument_for_more_time(goal)}."
        )
    elif tolerance:
        warn_if_above_tolerance(goal, max(root.error for root in roots), tolerance)

    thresholds = [_as_threshold(curve, invasion, root, slope_names, confidence) for root in roots]
    return replace(thresholds[0], roots=tuple(thresholds))


@records_devices
@stores_its_result
def threshold(
    model: Model,
    species: str,
    parameter: str,
    bracket: Sequence[float],
    *,
    grid: GridLike | None = None,
    t1: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    u0: ArrayLike | Sequence[float] | None = None,
    burn_in: float | None = None,
    residents: Sequence[str] | None = None,
    confidence: float = _DEFAULT_CONFIDENCE,
    wrt: str | Sequence[str] = (),
    seed: int | Array | None = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    extinction_threshold: float | Mapping[str, float] | None = EXTINCTION_THRESHOLD,
    tolerance: float | None = None,
    control_variates: bool = True,
    budget: float | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    out: str | os.PathLike[str] | None = None,
    kappa: float | None = None,
    overwrite: bool = False,
) -> "Threshold | Dataset":
    """Find the value of a parameter at which a species just stops being able to invade.

    That is where its invasion rate crosses 0. A few paths scan the bracket for changes of sign. The
    full effort then goes into each root, and the rate's signs on both sides of it confirm it.

    With `grid`, the threshold is found at each value of some other parameters. That gives the
    critical curve, which `plot.threshold` draws.

    Args:
        model: A `Model`.
        species: The name of the invader, as in `invasion_rate`.
        parameter: The name of the parameter to vary, as in `sweep`.
        bracket: The range (low, high) of that parameter in which to search.
        grid: The values of other parameters, as in `sweep`, such as {"sigma1": [0.1, 0.2]}.
        t1: The length of each path, in the model's unit of time. It is chosen if you leave it out.
        dt: The time step, in the same unit. Likewise.
        paths: The number of paths at the threshold, as in `invasion_rate`.
        u0: The densities from which the residents start, as in `invasion_rate`.
        burn_in: The time at the start of each path that does not count, as in `invasion_rate`.
        residents: The species that are present at the start; by default all the others.
        confidence: The chance with which the result's `interval` holds the threshold.
        wrt: The names of other parameters. The result's `slopes` then say how far the threshold
            moves for a unit change in each.
        seed: An integer that fixes the random numbers, as in `simulate`.
        key: A JAX random key, in the place of `seed`.
        scheme: The numerical scheme, as in `simulate`.
        sampler: The way in which jumps are drawn, as in `simulate`.
        extinction_threshold: It is checked as in `simulate`, but no invasion rate depends on it.
        tolerance: The largest `error` that you accept, in the parameter's units. If `t1` or `dt` is
            left out, the default is a thousandth of the bracket's width.
        control_variates: False for plain means, as in `invasion_rate`.
        budget: The most work to spend on meeting the tolerance, in path-steps; 4e9 by default,
            and 2e8 more for each point of a grid.
        progress: Whether to show a progress bar, as in `invasion_rate`.
        executor: Workers on which to run the paths, as in `sweep`.
        out, overwrite: A file in which to keep the result, and whether to replace what it holds, as
            in `sweep`. The same call resumes after an interruption.
        kappa: With `grid`, the constant κ of a paper's bounds, as in `phase_diagram`.

    Returns:
        A `Threshold`, with the parameter's `value` and a 95% bound as `error`. If the bracket holds
        several, it is the lowest, and its `roots` has them all.

        With `grid`, an xarray Dataset over it.

        - `value` is the threshold, `value_se` its standard error, and `value_error` a 95% bound
          with the biases. That bound is NaN if you gave `t1` and `dt` and no `tolerance`.
        - `outcome` is "found", or "several roots" if `value` is the lowest of several. Where there
          is no value, it says why: the species "always invades" or "never invades" within the
          bracket, the rate's sign is "undecided", or the simulation "failed".
        - Where there is a value, `invades_below` says on which side of it the species invades, and
          `residents_settled`, `t1_used`, `dt_used` and `paths_used` are as in `phase_diagram`.
        - With `wrt`, `gradient` and its `_se` and `_error` hold the slopes, over `parameter`.
        - For a model that a paper covers, each of its sufficient conditions holds from
          `published_low` to `published_high`, over `claim`. Of several ranges, this is the longest.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> round(pp.threshold(model, "predator", "sigma1", (0.5, 1.0), tolerance=1e-3).value, 2)
    0.81
    """
    low, high = _checked_bracket(bracket)
    confidence = _checked_confidence(confidence, has_grid=grid is not None)
    scan_values = np.linspace(low, high, _SCAN_POINTS)
    (parameter,) = parse_grid(model, {parameter: scan_values}).axes  # under its usual name
    if grid is None and kappa is not None:
        raise ValueError("kappa is for thresholds over a grid. Give grid, or leave out kappa.")
    points = Grid({}) if grid is None else _checked_grid(model, grid, parameter)
    slope_names = _slope_names(model, parameter, wrt)
    model = with_parameters_enabled(model, slope_names)
    invasion = Invasion.of(model, species, residents, burn_in)

    chooses_times = t1 is None or dt is None
    total_budget = budget
    if budget is None and points.axes and (chooses_times or tolerance is not None):
        total_budget = DEFAULT_BUDGET + _BUDGET_PER_POINT * points.size
    scanned_points = with_values_at_every_point(points, parameter, scan_values)
    run, goal = build_goal(
        model,
        scanned_points,
        u0=default_start(model, u0, natural=chooses_times),
        t1=t1,
        dt=dt,
        paths=paths,
        burn_in=burn_in,
        seed=seed,
        key=key,
        scheme=scheme,
        sampler=sampler,
        extinction_threshold=extinction_threshold,
        tolerance=tolerance,
        control_variates=control_variates,
        budget=total_budget,
        progress=progress,
        executor=executor,
    )
    # The goal's default tolerance is on a rate. We need one on the parameter, whenever it has one.
    root_tolerance = tolerance
    if tolerance is None and goal.tolerance:
        root_tolerance = _DEFAULT_TOLERANCE * (high - low)
    if points.axes:
        # One search spends for all its scanned values, of which most have a plain sign.
        goal = replace(goal, points=points.size).reusing_pilots()
    curve = RateCurve(
        goal=goal_for_grid(goal, run, scanned_points),
        case=invasion.case(whole_community(run)),
        parameter=parameter,
        bracket=(low, high),
        check=partial(_require_usable_rate, species, parameter),
    )
    if not points.axes:
        return _one_threshold(curve, invasion, scan_values, root_tolerance, slope_names, confidence)

    kappa = None if kappa is None else positive_number("kappa", kappa)
    # These are stored with the result, and have to match for one on disk to be read back.
    options: dict[str, Any] = {
        "species": species,
        "parameter": parameter,
        "bracket": [low, high],
        "residents": residents if residents is None or isinstance(residents, str) else [*residents],
        "wrt": slope_names,
        "kappa": kappa,
        "chosen": sorted(goal.free),
        "tolerance": None if tolerance is None else goal.tolerance,
        "budget": None if budget is None else goal.budget,
        "control_variates": goal.controls,
    }

    def study(_measure_grid: object) -> "Dataset":
        # The closed forms come first, so that a kappa of no use is refused before the long work.
        claims = published_ranges(run.model, points, parameter, (low, high), kappa)
        result = critical_curve(curve, invasion, points, scan_values, root_tolerance, slope_names)
        return result.assign(claims.data_vars)

    result = run_or_resume(
        adaptive_grid_run(goal, points, t1, burn_in, goal.paths),
        SweepJob(averages=False, invasions=(invasion,)),
        study,
        kind="threshold",
        options=options,
        out=out_file(out, overwrite),
        progress=progress,
    )
    warn_of_shortfalls(result, curve, root_tolerance)
    return result
