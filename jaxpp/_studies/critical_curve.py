"""`threshold` over a grid: the critical value of one parameter, at each value of some others.

Every point of the grid has a search of its own, just like that for a single threshold: a rough scan
of the bracket, and then the full effort at the root. The searches run side by side, so that their
simulations share the calls of one compiled program. A point with no root ends after its scan.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from .._checks import warn
from .._execution.adaptive import AdaptiveAlgorithm
from .._execution.grid import Grid, model_over
from .._model.model import Model
from .._model.published import regions_of
from .._persistence.grid_points import Point, at_every_point
from .._persistence.invasion import Invasion
from .._persistence.root_scan import RateCurve, distinct_sign_changes, scan
from .._persistence.roots import Root, locate_root
from .shortfalls import argument_for_more_time, warn_if_above_tolerance
from .threshold_slopes import threshold_slopes

if TYPE_CHECKING:
    from xarray import Dataset

Outcome = Literal[
    "found", "several roots", "always invades", "never invades", "undecided", "failed"
]

# A paper's conditions are tested at so many values across the bracket. That places their edges to a
# thousandth of its width, which is the default tolerance of the threshold itself.
_CLAIM_VALUES = 1001
# They are tested for so many points of the grid at a time, which bounds the memory.
_CLAIM_POINTS_AT_A_TIME = 64


class _Search(NamedTuple):
    """How the search at one point ended. It has a root only if one was confirmed."""

    outcome: Outcome
    root: Root | None = None


class _Entry(NamedTuple):
    """What the result holds for one point. Result files store these fields by their names."""

    outcome: Outcome
    value: float = np.nan
    value_se: float = np.nan
    value_error: float = np.nan
    invades_below: bool = False
    residents_settled: bool = False
    t1_used: float = np.nan
    dt_used: float = np.nan
    paths_used: np.int32 = np.int32(0)


_SLOPES = ("gradient", "gradient_se", "gradient_error")
_CLAIM_RANGE = ("published_low", "published_high")
CURVE_VARIABLES = (*_Entry._fields, *_SLOPES, *_CLAIM_RANGE)
"""The names of the result's variables, which no axis of the grid may have."""


def with_values_at_every_point(grid: Grid, parameter: str, values: np.ndarray) -> Grid:
    """Return the list of each point of the grid with each of these values, which vary fastest."""
    columns = {name: np.repeat(column, len(values)) for name, column in grid.points().items()}
    return Grid(columns | {parameter: np.tile(values, grid.size)}, listed=True)


def _curve_at(curve: RateCurve, point: Point) -> RateCurve:
    return curve._replace(case=curve.case._replace(changes=point))


def _search(
    curve: RateCurve, values: np.ndarray, tolerance: float | None
) -> AdaptiveAlgorithm[_Search]:
    """Scan the rate at these values of the parameter, and locate its lowest root if it has one."""
    scanned = yield from scan(curve, values)
    changes = distinct_sign_changes(scanned)
    if not changes:
        if not all(point.has_sure_sign for point in scanned):
            return _Search("undecided")
        return _Search("always invades" if scanned[0].rate > 0 else "never invades")

    root = yield from locate_root(curve, scanned, changes[0], tolerance)
    if not root.is_confirmed:
        return _Search("undecided")
    return _Search("found" if len(changes) == 1 else "several roots", root)


def _entry(search: _Search) -> _Entry:
    outcome, root = search
    if root is None:
        return _Entry(outcome)
    times = root.rate.times
    return _Entry(
        outcome=outcome,
        value=root.value,
        value_se=root.se,
        value_error=root.error,
        invades_below=bool(root.slope < 0),
        residents_settled=bool(root.rate.pilots.is_stationary),
        t1_used=times.h * times.steps,
        dt_used=times.h,
        paths_used=np.int32(root.rate.paths),
    )


def _slopes(
    curve: RateCurve, invasion: Invasion, grid: Grid, searches: Sequence[_Search], names: list[str]
) -> np.ndarray:
    """Return each of `_SLOPES` in these parameters, of the shape (3, points, parameters)."""
    slopes = np.full((len(_SLOPES), grid.size, len(names)), np.nan)
    columns = grid.points()
    for index, (_, root) in enumerate(searches):
        if root is None:
            continue
        point = {name: column[index] for name, column in columns.items()}
        at_point = threshold_slopes(_curve_at(curve, point), invasion, root, names)
        slopes[:, index] = [[by_name[name] for name in names] for by_name in at_point]
        if not np.isfinite(list(at_point.values.values())).all():
            warn("Some of the threshold's slopes are NaN, because paths failed. Take a smaller dt.")
    return slopes


def critical_curve(
    curve: RateCurve,
    invasion: Invasion,
    grid: Grid,
    scan_values: np.ndarray,
    tolerance: float | None,
    slope_names: list[str],
) -> "Dataset":
    """Find the threshold at every point of the grid.

    Args:
        curve: The invasion rate as a function of the parameter whose threshold is wanted.
        invasion: The invader and its residents.
        grid: The values of the other parameters.
        scan_values: The values at which each point's bracket is first scanned.
        tolerance: The error to reach, in the parameter's units. With None, no bias is estimated.
        slope_names: The parameters in which each threshold's slope is wanted.
    """
    import xarray

    def search_at(point: Point) -> AdaptiveAlgorithm[_Search]:
        return _search(_curve_at(curve, point), scan_values, tolerance)

    goal = curve.goal
    algorithm = at_every_point(grid, search_at, goal, fallback=_Search("failed"))
    searches = goal.solve(algorithm, "threshold")

    entries = [_entry(search) for search in searches]
    result = xarray.Dataset()
    for name in _Entry._fields:
        result[name] = grid.dims, np.reshape([getattr(e, name) for e in entries], grid.shape)
    if slope_names:
        slopes = _slopes(curve, invasion, grid, searches, slope_names)
        for name, values in zip(_SLOPES, slopes, strict=True):
            result[name] = (*grid.dims, "parameter"), values.reshape(*grid.shape, -1)
        result = result.assign_coords(parameter=slope_names)
    return result.assign_attrs(
        species=" + ".join(invasion.group) or invasion.species,
        parameter=curve.parameter,
        bracket=np.array(curve.bracket),
    )


def _longest_range(holds: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Return the ends of the longest unbroken run of values at which a condition holds, or NaN."""
    switches = np.diff(holds.astype(int), prepend=0, append=0)
    starts = np.flatnonzero(switches > 0)
    stops = np.flatnonzero(switches < 0)  # Each is one past the end of its run.
    if not len(starts):
        return np.nan, np.nan
    longest = np.argmax(stops - starts)
    return values[starts[longest]], values[stops[longest] - 1]


def published_ranges(
    model: Model, grid: Grid, parameter: str, bracket: tuple[float, float], kappa: float | None
) -> "Dataset":
    """Find the part of the bracket in which each condition of the model's paper holds.

    Returns:
        The two variables of `_CLAIM_RANGE` over the grid and "claim", or none if no paper applies.
    """
    import xarray

    values = np.linspace(*bracket, _CLAIM_VALUES)
    ranges: dict[str, list[tuple[float, float]]] = {}
    for first in range(0, grid.size, _CLAIM_POINTS_AT_A_TIME):
        part = slice(first, first + _CLAIM_POINTS_AT_A_TIME)
        points = Grid({name: column[part] for name, column in grid.points().items()}, listed=True)
        tested = with_values_at_every_point(points, parameter, values)
        claims = regions_of(model_over(model, tested), kappa)
        if not claims:
            return xarray.Dataset()
        for claim, holds in claims.items():
            by_point = np.broadcast_to(holds, tested.shape).reshape(points.size, len(values))
            ranges.setdefault(claim, []).extend(_longest_range(row, values) for row in by_point)

    result = xarray.Dataset(coords={"claim": list(ranges)})
    by_end = np.transpose(list(ranges.values()))  # (ends, points, claims)
    for name, ends in zip(_CLAIM_RANGE, by_end, strict=True):
        result[name] = (*grid.dims, "claim"), ends.reshape(*grid.shape, -1)
    return result


def warn_of_shortfalls(result: "Dataset", curve: RateCurve, tolerance: float | None) -> None:
    """Warn if some thresholds are not the only ones, or are less precise than was asked."""
    with_several = int((result["outcome"] == "several roots").sum())
    if with_several:
        warn(
            f"At {with_several} points the invasion rate changes sign more than once in bracket, "
            "and value is the lowest root. Narrow bracket to find the others."
        )
    has_root = result["value"].notnull()
    unsettled = int((has_root & ~result["residents_settled"]).sum())
    if unsettled:
        warn(
            f"The residents have not settled at the threshold of {unsettled} points, so those "
            f"errors have been widened. Raise {argument_for_more_time(curve.goal)}."
        )
    elif tolerance and has_root.any():
        warn_if_above_tolerance(curve.goal, float(result["value_error"].max()), tolerance)
