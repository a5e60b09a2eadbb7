"""Find every place in a bracket at which an invasion rate crosses zero, and confirm each."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._running.trials import Procedure, together
from .cases import Case
from .clocks import Clocks
from .goal import Goal
from .precision import NORMAL, Meter, Reading, measure, refine
from .settling import settle

SCOUTS = 64
"""The paths with which a scan starts."""
_ZOOMS, _NEWTON_STEPS, _DIP_SEARCHES = 6, 4, 4


class Root(NamedTuple):
    """A value of the parameter at which the invasion rate is 0, with its errors."""

    value: float
    se: float
    error: float  # NaN unless the step's bias was estimated
    slope: float  # of the rate
    reading: Reading  # of the rate beside it
    confirmed: bool  # the rate was seen to have opposite signs on its two sides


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

    def _rough(self, value: float, paths: int) -> Procedure[Reading]:
        """Read the rate with no estimate of the biases, and no more time than its sign needs."""
        goal = dataclasses.replace(self.goal, paths=paths, only_signs=True, patience=4)
        clocks = Clocks(goal, self._at(value))
        settled = yield from settle(clocks, self._at(value))
        found = yield from refine(Meter(clocks, settled), None)
        self.check(found, value)
        return found

    def scout(self, values: Iterable[float], paths: int = SCOUTS) -> Procedure[np.ndarray]:
        """The rows at these values, all on the same noise."""
        values, rows = list(values), []
        found = yield from together(self._rough(value, paths) for value in values)
        for value, x in zip(values, found, strict=True):
            error = np.hypot(x.estimate().se, x.floor)
            # The range of an unsettled rate may be wide, and yet all on one side of 0.
            rows.append((value, x.value, min(error, abs(x.value) / 4) if x.sign(3) else error))
        return np.array(rows).reshape(-1, 3)

    def scan(self, values: np.ndarray) -> Procedure[np.ndarray]:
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

    def _zoom(self, rows: np.ndarray, k: int) -> Procedure[tuple[float, float, float]]:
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

    def _beside(self, found: Reading, value: float) -> Procedure[Reading]:
        """The rate at a value near that of `found`, on its settings and its noise."""
        clocks = Clocks(self.goal, self._at(value))
        case = found.settled.case._replace(changes={self.parameter: value})
        meter = Meter(clocks, found.settled._replace(case=case))
        if found.weights is not None:
            meter.weights[found.times.h, found.times.double] = found.weights
        reading = yield from meter.at(found.times, len(found.status))
        return reading._replace(step=found.step)

    def _is_straight(
        self, found: Reading, root: float, slope: float, reach: float
    ) -> Procedure[bool]:
        """Whether on both sides, at twice the root's error, the rate is as its slope foretells."""
        sides = np.clip([root - 2 * reach, root + 2 * reach], *self.bracket)
        readings = yield from together(self._beside(found, x) for x in sides)
        return all(
            x.sign(NORMAL) == np.sign(slope * (side - root))
            and x.value / (slope * (side - root)) > 0.7
            for x, side in zip(readings, sides, strict=True)
            if side != root
        )

    def _sure_side(self, root: float, reach: float, sign: int) -> Procedure[float]:
        """How far from the root, in the direction of `reach`, the rate is sure to have this sign.

        It is inf if the bracket ends first.
        """
        goal = dataclasses.replace(self.goal, z=NORMAL, only_signs=True)
        while True:
            side = float(np.clip(root + reach, *self.bracket))
            if (yield from measure(goal, self._at(side))).sign(NORMAL) == sign:
                return abs(side - root)
            if side in self.bracket:
                return np.inf
            reach *= 3

    def root(self, rows: np.ndarray, k: int, tolerance: float | None) -> Procedure[Root]:
        """The root after row k. The full effort goes into the rate at one point."""
        root, slope, slope_error = yield from self._zoom(rows, k)
        low, high = rows[max(k - 1, 0), 0], rows[min(k + 2, len(rows) - 1), 0]
        for _ in range(_NEWTON_STEPS):
            clocks = Clocks(self.goal, self._at(root))
            settled = yield from settle(clocks, self._at(root))
            wanted = tolerance and 0.9 * tolerance * abs(slope)
            found = yield from refine(Meter(clocks, settled), wanted)
            self.check(found, root)
            moved = found.value / slope
            root, doubt = float(np.clip(root - moved, low, high)), abs(moved) * slope_error
            if doubt * abs(slope) < 0.1 * np.fmax(found.error, 2 * found.se + found.floor):
                break
        se = float(np.hypot(np.hypot(found.estimate().se, found.floor) / slope, doubt))
        error = found.error / abs(slope) + doubt
        # A parameter in float32 cannot be moved by less than this.
        reach = max(NORMAL * se if np.isnan(error) else error, 3e-7 * abs(root))
        if np.isfinite(reach) and (yield from self._is_straight(found, root, slope, reach)):
            return Root(root, se, max(error, reach), slope, found, True)
        rising, first = int(np.sign(slope)), min(reach, rows[k + 1, 0] - rows[k, 0])
        sides = (self._sure_side(root, side * first, side * rising) for side in (-1, 1))
        reach = max((yield from together(sides)))
        if np.isinf(reach):
            return Root(root, se, error, slope, found, False)
        error = error if np.isnan(error) and not tolerance else reach
        return Root(root, reach / NORMAL, error, slope, found, True)
