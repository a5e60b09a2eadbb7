"""Find every place in a bracket at which an invasion rate crosses zero, and confirm each."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._estimators.cases import Case
from .._estimators.error_budget import Z_95, ErrorBudget
from .._estimators.goal import Goal
from .._estimators.stationarity import run_pilots
from .._estimators.step_choice import StepChoice
from .._execution.adaptive import AdaptiveAlgorithm, run_together
from .adaptive_rate import RateEstimator, Reading, measure, refine

SCOUTS = 64
"""The paths with which a scan starts."""
# The most rounds of each part of the search. Each needs one or two where the rate is smooth.
_ZOOMS = 6
_NEWTON_STEPS = 4
_DIP_SEARCHES = 4
_RATE_ALLOWANCE = 0.9  # of the tolerance; the rest is left for the error of the last Newton step
_RESOLUTION = 3e-7  # relative: a parameter in float32 cannot be moved by less
_LEAST_PART_FORETOLD = 0.7  # of the rate beside a root, or else the rate flattens there


class Root(NamedTuple):
    """A value of the parameter at which the invasion rate is 0."""

    value: float
    errors: ErrorBudget  # in the parameter's units
    slope: float  # of the rate
    reading: Reading  # of the rate beside it
    confirmed: bool  # the rate was seen to have opposite signs on its two sides

    @property
    def se(self) -> float:
        """The standard error, with those of rounding and of the last Newton step."""
        errors = self.errors
        se = errors.reported_se(self.reading.settled.is_stationary)
        return math.hypot(se, errors.rounding, errors.truncation)

    @property
    def error(self) -> float:
        """The 95% bound with all biases. It is NaN unless that of the step was estimated."""
        return float(self.errors.total())

    def reach(self, z: float) -> float:
        """Return half the width of an interval: with the biases, if they were estimated."""
        return z * self.se if math.isnan(self.error) else float(self.errors.total(z))


def crossings(rows: np.ndarray) -> np.ndarray:
    """The places of the rows after which the rate changes sign."""
    return np.flatnonzero(np.diff(rows[:, 1] > 0))


def distinct_crossings(rows: np.ndarray) -> list[int]:
    """One crossing between each two rows with sure and opposite signs; or else the first one.

    Noise can make a rate near 0 cross several times, which is no sign of several roots.
    """
    sure, every = np.flatnonzero(abs(rows[:, 1]) > 3 * rows[:, 2]), crossings(rows)
    flips = sure[crossings(rows[sure])]
    return [int(every[every >= k][0]) for k in flips] or every[:1].tolist()


def _dips(rows: np.ndarray) -> list[int]:
    """The cells beside a row where the rate comes so near 0 that it may cross and come back."""
    cells = set()
    for k, rate in enumerate(rows[:, 1]):
        beside = [j for j in (k - 1, k + 1) if 0 <= j < len(rows)]
        rises = (rows[beside, 1] - rate) * np.sign(rate)
        if rises.min() >= 0 and rises.max() > max(abs(rate) / 2, 3 * rows[k, 2]):
            cells |= {min(j, k) for j in beside}
    return sorted(cells)


class Search(NamedTuple):
    """Finds roots in one parameter. A row holds its value, the rate, and the rate's error."""

    goal: Goal
    case: Case
    parameter: str
    bracket: tuple[float, float]
    check: Callable[[Reading, float], None]  # raises if the reading at that value is of no use

    def _at(self, value: float) -> Case:
        return self.case._replace(changes={self.parameter: value})

    def _rough(self, value: float, paths: int) -> AdaptiveAlgorithm[Reading]:
        """Read the rate with no estimate of the biases, and no more time than its sign needs."""
        goal = dataclasses.replace(self.goal, paths=paths, only_signs=True, patience=4)
        step_choice = StepChoice(goal, self._at(value))
        settled = yield from run_pilots(step_choice, self._at(value))
        found = yield from refine(RateEstimator(step_choice, settled), None)
        self.check(found, value)
        return found

    def scout(self, values: Iterable[float], paths: int = SCOUTS) -> AdaptiveAlgorithm[np.ndarray]:
        """The rows at these values, all on the same noise."""
        values, rows = list(values), []
        found = yield from run_together(self._rough(value, paths) for value in values)
        for value, x in zip(values, found, strict=True):
            error = np.hypot(x.estimate().se, x.errors.rounding)
            # The range of an unsettled rate may be wide, and yet all on one side of 0.
            rows.append((value, x.value, min(error, abs(x.value) / 4) if x.sign(3) else error))
        return np.array(rows).reshape(-1, 3)

    def scan(self, values: np.ndarray) -> AdaptiveAlgorithm[np.ndarray]:
        """The rows at these values, and at more wherever two roots could hide between them."""
        goal = self.goal
        most = max(goal.paths, 400 * ("paths" in goal.free))
        for paths in dict.fromkeys((min(goal.paths, SCOUTS), most)):
            rows = yield from self.scout(values, paths)
            if np.all(abs(rows[[0, -1], 1]) > 3 * rows[[0, -1], 2]):
                break
        for _ in range(_DIP_SEARCHES):
            if cells := _dips(rows):
                more = yield from self.scout((rows[k : k + 2, 0].mean() for k in cells), paths)
                rows = np.insert(rows, np.array(cells) + 1, more, axis=0)
        return rows

    def _zoom(self, rows: np.ndarray, k: int) -> AdaptiveAlgorithm[tuple[float, float, float]]:
        """Narrow the cell after row k until the rate is straight in it, or its noise hides a bend.

        It returns the crossing, the rate's slope, and that slope's relative error.
        """
        for zoom in range(_ZOOMS + 1):
            near = rows[max(k - 1, 0) : k + 3]
            slopes = np.diff(near[:, 1]) / np.diff(near[:, 0])
            slope = slopes[min(k, 1)]
            noise = 2 * rows[k : k + 2, 2].max() / (abs(slope) * np.ptp(near[:, 0]))
            bend = np.ptp(slopes) / abs(slope)
            if bend < 0.1 or noise > 0.02 or zoom == _ZOOMS:
                break
            between = np.linspace(rows[k, 0], rows[k + 1, 0], 5)[1:-1]
            inner = yield from self.scout(between, min(self.goal.paths, SCOUTS))
            rows = np.r_[rows[k : k + 1], inner, rows[k + 1 : k + 2]]
            k = crossings(rows)[0]
        return rows[k, 0] - rows[k, 1] / slope, float(slope), min(noise + bend, 0.5)

    def _beside(self, found: Reading, value: float) -> AdaptiveAlgorithm[Reading]:
        """The rate at a value near that of `found`, on its settings and its noise."""
        step_choice = StepChoice(self.goal, self._at(value))
        case = found.settled.case._replace(changes={self.parameter: value})
        meter = RateEstimator(step_choice, found.settled._replace(case=case))
        if found.weights is not None:
            meter.weights[found.times.h, found.times.use_float64] = found.weights
        reading = yield from meter.at(found.times, len(found.status))
        return reading._replace(errors=reading.errors._replace(step_bias=found.step))

    def _is_straight(self, root: Root, reach: float) -> AdaptiveAlgorithm[bool]:
        """Whether on both sides, at twice the root's error, the rate is as its slope foretells."""
        sides = np.clip([root.value - 2 * reach, root.value + 2 * reach], *self.bracket)
        readings = yield from run_together(self._beside(root.reading, side) for side in sides)
        foretold = root.slope * (sides - root.value)
        return all(
            reading.sign(Z_95) == np.sign(rate) and reading.value / rate > _LEAST_PART_FORETOLD
            for reading, rate in zip(readings, foretold, strict=True)
            if rate != 0
        )

    def _sure_side(self, root: float, reach: float, sign: int) -> AdaptiveAlgorithm[float]:
        """How far from the root, in the direction of `reach`, the rate is sure to have this sign.

        It is inf if the bracket ends first.
        """
        goal = dataclasses.replace(self.goal, z=Z_95, only_signs=True)
        while True:
            side = float(np.clip(root + reach, *self.bracket))
            if (yield from measure(goal, self._at(side))).sign(Z_95) == sign:
                return abs(side - root)
            if side in self.bracket:
                return np.inf
            reach *= 3

    def _newton(self, rows: np.ndarray, k: int, tolerance: float | None) -> AdaptiveAlgorithm[Root]:
        """Find the root after row k by Newton's steps, with the slope that a few paths give."""
        value, slope, slope_error = yield from self._zoom(rows, k)
        lowest = rows[max(k - 1, 0), 0]
        highest = rows[min(k + 2, len(rows) - 1), 0]
        rate_tolerance = tolerance and _RATE_ALLOWANCE * tolerance * abs(slope)
        for _ in range(_NEWTON_STEPS):
            step_choice = StepChoice(self.goal, self._at(value))
            settled = yield from run_pilots(step_choice, self._at(value))
            reading = yield from refine(RateEstimator(step_choice, settled), rate_tolerance)
            self.check(reading, value)

            move = reading.value / slope
            value = float(np.clip(value - move, lowest, highest))
            errors = reading.errors.scaled(1 / abs(slope))
            errors = errors._replace(
                truncation=abs(move) * slope_error,
                rounding=max(errors.rounding, _RESOLUTION * abs(value)),
            )
            # One more step is worth its run only if the last one's error matters beside the rest.
            other_errors = errors._replace(
                truncation=0.0, step_bias=np.nan_to_num(errors.step_bias)
            )
            if errors.truncation < (1 - _RATE_ALLOWANCE) * other_errors.total():
                break
        return Root(value, errors, slope, reading, confirmed=False)

    def root(self, rows: np.ndarray, k: int, tolerance: float | None) -> AdaptiveAlgorithm[Root]:
        """Find the root after row k, and confirm it by the rate's signs on its two sides."""
        root = yield from self._newton(rows, k, tolerance)
        reach = root.reach(Z_95)
        if np.isfinite(reach) and (yield from self._is_straight(root, reach)):
            return root._replace(confirmed=True)

        # The rate is not linear here, so its slope cannot turn its error into the root's. We
        # search outwards for the nearest values at which its sign is sure.
        first_reach = min(reach, rows[k + 1, 0] - rows[k, 0])
        rising = int(np.sign(root.slope))
        reaches = yield from run_together(
            self._sure_side(root.value, side * first_reach, side * rising) for side in (-1, 1)
        )
        if np.isinf(max(reaches)):
            return root
        # Those signs allow for the biases only if there is a tolerance.
        errors = ErrorBudget(se=max(reaches) / Z_95, step_bias=0.0 if tolerance else np.nan)
        return root._replace(errors=errors, confirmed=True)
