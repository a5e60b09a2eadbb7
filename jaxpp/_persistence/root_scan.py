"""Scan an invasion rate over one parameter, to find the places where it changes sign.

The scan is rough: it uses few paths, and estimates no bias. All its points use common random
numbers, so that the differences between them are far less noisy than the rates themselves.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._estimators.cases import Case
from .._estimators.goal import Goal
from .._execution.adaptive import AdaptiveAlgorithm, in_phase, run_together
from .adaptive_rate import refine_rate, settled_sampler
from .measured_rate import SURE_SIGN, MeasuredRate
from .rate_bumps import largest_bumps

# A scan starts with few paths. If that leaves the sign at an end of the bracket in doubt, it is
# repeated with the number that `invasion_rate` uses by default.
_FEW_PATHS = 64
_MANY_PATHS = 400
# Residents that are still changing after this multiple of the first run get no more time, provided
# that the rate's sign is sure all the same.
_PATIENCE = 4
# The most times that the scan is made finer, around a dip or at a bump.
_MOST_DIP_SEARCHES = 4
# A bump in one of the model's rates gets a point of its own if it is half as high as the invasion
# rate is far from 0. That height is kept within these fractions of the model's fastest rate: less
# is under any tolerance, and more may move the residents far, whatever the invasion rate is.
_BUMP_LIMITS = (1e-5, 0.02)


class RateCurve(NamedTuple):
    """An invasion rate as a function of one parameter.

    Attributes:
        goal: The accuracy to reach, the settings that are ours to choose, and the budget.
        case: The invader and its residents, with any changes to the other parameters.
        parameter: The name of the parameter.
        bracket: The lowest and the highest value that it may take.
        check: Takes a rate and the parameter's value, and raises an error if the rate is of no use.
    """

    goal: Goal
    case: Case
    parameter: str
    bracket: tuple[float, float]
    check: Callable[[MeasuredRate, float], None]

    def case_at(self, value: float) -> Case:
        return self.case._replace(changes={**self.case.changes, self.parameter: value})


class ScanPoint(NamedTuple):
    """The rate at one value of the parameter, and the residents' typical log densities there."""

    value: float
    rate: float
    se: float
    resident_logs: np.ndarray

    @property
    def has_sure_sign(self) -> bool:
        return abs(self.rate) > SURE_SIGN * self.se


def _scan_point(curve: RateCurve, value: float, paths: int) -> AdaptiveAlgorithm[ScanPoint]:
    goal = dataclasses.replace(curve.goal, paths=paths, only_signs=True, patience=_PATIENCE)
    sampler = yield from settled_sampler(goal, curve.case_at(value))
    rate = yield from refine_rate(sampler, tolerance=None)
    curve.check(rate, value)

    se = float(np.hypot(rate.estimate().se, rate.errors.rounding))
    # If the residents have not settled, the rate's range may be wide and yet all on one side of 0.
    # We then lower the error just enough for the point's sign to count as sure too.
    if rate.sign():
        se = min(se, abs(rate.value) / (SURE_SIGN + 1))
    return ScanPoint(float(value), rate.value, se, sampler.pilots.case.scale)


def rough_rates(
    curve: RateCurve, values: Iterable[float], paths: int | None = None
) -> AdaptiveAlgorithm[list[ScanPoint]]:
    """Measure the rate roughly at these values of the parameter; by default with few paths."""
    paths = paths or min(curve.goal.paths, _FEW_PATHS)
    return run_together(_scan_point(curve, value, paths) for value in values)


def sign_changes(points: Sequence[ScanPoint]) -> list[int]:
    """Return each index k at which the rate changes sign between the points k and k + 1."""
    is_positive = [point.rate > 0 for point in points]
    return np.flatnonzero(np.diff(is_positive)).tolist()


def distinct_sign_changes(points: Sequence[ScanPoint]) -> list[int]:
    """Return one sign change between each two points with sure and opposite signs.

    Noise can make a rate near 0 cross several times, which is no evidence of several roots. If no
    two points have sure and opposite signs, the first change of sign is returned, if there is one.
    """
    all_changes = sign_changes(points)
    sure = [index for index, point in enumerate(points) if point.has_sure_sign]
    distinct = []
    for change in sign_changes([points[index] for index in sure]):
        last_before_change = sure[change]
        distinct.append(next(index for index in all_changes if index >= last_before_change))
    return distinct or all_changes[:1]


def _intervals_at_dips(points: Sequence[ScanPoint]) -> list[int]:
    """Return each index k such that two roots could hide between the points k and k + 1.

    Those intervals lie beside a dip: a point whose rate is nearer to 0 than its neighbours' are, in
    one case by more than half of what is left, and by more than noise.
    """
    intervals = set()
    for index, point in enumerate(points):
        neighbours = [other for other in (index - 1, index + 1) if 0 <= other < len(points)]
        away_from_zero = np.sign(point.rate)
        rises = [(points[other].rate - point.rate) * away_from_zero for other in neighbours]
        if min(rises) >= 0 and max(rises) > max(abs(point.rate) / 2, SURE_SIGN * point.se):
            intervals |= {min(index, other) for other in neighbours}
    return sorted(intervals)


def _values_at_bumps(curve: RateCurve, points: Sequence[ScanPoint]) -> dict[int, float]:
    """Return, by the interval's index, where the model's rates have a bump that could matter."""
    goal = curve.goal
    where, heights = largest_bumps(
        goal.run.with_changes(curve.case.changes),
        curve.case,
        curve.parameter,
        values=np.array([point.value for point in points]),
        resident_logs=np.array([point.resident_logs for point in points]),
    )
    distances_from_zero = abs(np.array([point.rate for point in points]))
    nearest = np.minimum(distances_from_zero[:-1], distances_from_zero[1:])
    least_height = np.clip(nearest / 2, *np.multiply(_BUMP_LIMITS, goal.fastest_rate))
    return {index: where[index] for index in np.flatnonzero(heights > least_height).tolist()}


@in_phase("searching for the threshold")
def scan(curve: RateCurve, values: np.ndarray) -> AdaptiveAlgorithm[list[ScanPoint]]:
    """Measure the rate at these rising values, and at more wherever two roots could hide."""
    goal = curve.goal
    paths = min(goal.paths, _FEW_PATHS)
    points = yield from rough_rates(curve, values, paths)

    most_paths = max(goal.paths, _MANY_PATHS) if "paths" in goal.free else goal.paths
    ends_are_sure = points[0].has_sure_sign and points[-1].has_sure_sign
    if not ends_are_sure and most_paths > paths:
        paths = most_paths
        points = yield from rough_rates(curve, values, paths)

    for _ in range(_MOST_DIP_SEARCHES):
        midpoints = {
            index: (points[index].value + points[index + 1].value) / 2
            for index in _intervals_at_dips(points)
        }
        new_values = midpoints | _values_at_bumps(curve, points)
        if not new_values:
            break
        points += yield from rough_rates(curve, new_values.values(), paths)
        points.sort(key=lambda point: point.value)
    return points
