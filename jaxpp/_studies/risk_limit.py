"""The best value of one parameter among those that keep the risk of extinction under a limit.

The free search has already compared the long-run average all over the bounds. We go through its
points from the best down, and measure the risk at each until one is safe. The best safe value is
then either that point, or lies where the risk reaches the limit on the way to a better neighbour.
That root is found by regula falsi on ln(risk / limit), which is nearly straight.

Positions run from 0 at the parameter's lowest value to 1 at its highest.
"""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._checks import positive_number, unknown_name_error, warnings_suppressed
from .._model.model import Model, structure_of
from .extinction_risk import checked_times, extinction_risk
from .parameter_box import Box
from .viability import checked_levels

_REQUIRED_KEYS = ("extinction_threshold", "by", "at_most")
_KEYS = (*_REQUIRED_KEYS, "census", "rtol")
_DEFAULT_RTOL = 0.05
# A risk that is far from the limit need only be known roughly.
_ROUGH_RTOL = 0.3
_MOST_ROOT_STEPS = 10
# The risk is measured at no more than one known point in each of so many cells of the bounds.
_CELLS = 16
# A secant gives the slope of the risk only if its ends differ by this many times their errors.
_CLEAR_CHANGE = 2


class RiskAtPoint(NamedTuple):
    """The largest risk of any watched species, at one position.

    Attributes:
        position: The position.
        risk: The risk, or an upper bound on it if it could not be estimated.
        error: The 95% bound on its error; NaN if `risk` is a bound.
        excess: ln(risk / limit). The position is safe if this is not positive.
    """

    position: float
    risk: float
    error: float
    excess: float

    @property
    def excess_error(self) -> float:
        """The error of `excess`."""
        return self.error / self.risk


class SafeOptimum(NamedTuple):
    """Where the search has ended.

    Attributes:
        position: The best safe position.
        position_error: A bound on its distance from the true one.
        risk: The risk there.
        risk_error: The error of that risk.
        is_at_limit: Whether the risk there is the limit, which keeps the average from being higher.
    """

    position: float
    position_error: float
    risk: float
    risk_error: float
    is_at_limit: bool


class RiskLimit:
    """The argument `risk` of `maximize`, and the risks that have been measured for it."""

    def __init__(
        self, model: Model, box: Box, argument: object, options: Mapping[str, Any]
    ) -> None:
        """Check the argument. `options` are further arguments of `extinction_risk`, such as u0."""
        if not isinstance(argument, Mapping) or not all(key in argument for key in _REQUIRED_KEYS):
            raise ValueError(
                "risk must be a dict such as dict(extinction_threshold=20, by=100, at_most=0.05), "
                f"but got {argument!r}."
            )
        for key in argument:
            if key not in _KEYS:
                raise unknown_name_error("key in risk", key, _KEYS)
        if len(box.names) > 1:
            raise ValueError(
                f"With risk, bounds can hold only one parameter, but it has {len(box.names)}. Fix "
                "the others, or map extinction_risk and long_run over a grid."
            )
        self._limit = positive_number("at_most in risk", argument["at_most"])
        if self._limit >= 1:
            raise ValueError(
                f"at_most is a probability, and must be under 1, but got {self._limit:g}. For 5% "
                "write 0.05."
            )
        self._rtol = positive_number("rtol in risk", argument.get("rtol", _DEFAULT_RTOL))
        checked_levels(structure_of(model), argument["extinction_threshold"])
        census = argument.get("census")
        by = positive_number("by in risk", argument["by"])
        checked_times(by, 0.0 if census is None else positive_number("census in risk", census))

        self._model = model
        self._box = box
        self._options = {
            "extinction_threshold": argument["extinction_threshold"],
            "by": by,
            "census": census,
            **options,
        }
        self._measured: dict[float, RiskAtPoint] = {}

    def _measure(self, position: float, rtol: float) -> RiskAtPoint:
        points = self._box.points_at(np.array([[position]]))
        with warnings_suppressed():
            result = extinction_risk(self._model, grid=points, rtol=rtol, **self._options)
        # Where even the bound is unknown, the position must not pass for safe.
        risks = result["probability"].fillna(result["upper_bound"]).fillna(1).values.ravel()
        risk = float(risks.max())
        error = float(result["probability_error"].values.ravel()[risks.argmax()])
        return RiskAtPoint(position, risk, error, math.log(risk / self._limit))

    def at(self, position: float) -> RiskAtPoint:
        """Return the risk at a position: roughly, unless that leaves open whether it is safe."""
        if position not in self._measured:
            point = self._measure(position, max(_ROUGH_RTOL, self._rtol))
            if point.excess_error > max(abs(point.excess) / _CLEAR_CHANGE, self._rtol):
                point = self._measure(position, self._rtol)
            self._measured[position] = point
        return self._measured[position]

    def _root(self, safe: RiskAtPoint, unsafe: RiskAtPoint) -> SafeOptimum:
        """Find where the risk reaches the limit, between a safe position and an unsafe one."""
        for _ in range(_MOST_ROOT_STEPS):
            fraction = safe.excess / (safe.excess - unsafe.excess)
            if math.isnan(safe.error + unsafe.error):  # A bound says nothing of the slope.
                fraction = 1 / 2
            point = self.at(safe.position + fraction * (unsafe.position - safe.position))

            if abs(point.excess) <= _CLEAR_CHANGE * point.excess_error:
                slopes = [
                    (end.excess - point.excess) / (end.position - point.position)
                    for end in (safe, unsafe)
                    if abs(end.excess - point.excess)
                    > _CLEAR_CHANGE * (end.excess_error + point.excess_error)
                ]
                if slopes:
                    return self._from_last_point(point, slopes)
            if point.excess <= 0:
                safe = point
            else:
                unsafe = point
        # The risk jumps here, or is too flat or too noisy for a secant. The safe end will do.
        is_in_doubt = any(abs(end.excess) <= end.excess_error for end in (safe, unsafe))
        position_error = 1.0 if is_in_doubt else abs(unsafe.position - safe.position)
        return SafeOptimum(safe.position, position_error, safe.risk, safe.error, is_at_limit=True)

    def _from_last_point(self, point: RiskAtPoint, slopes: list[float]) -> SafeOptimum:
        """Take a last step of Newton's, with the slopes of the secants on one or both sides."""
        position = float(np.clip(point.position - point.excess / np.mean(slopes), 0, 1))
        # The secants' slopes are rough, for which we allow half of the step.
        uncertain_excess = point.excess_error + abs(point.excess) / 2
        return SafeOptimum(
            position=position,
            position_error=uncertain_excess / min(map(abs, slopes)),
            risk=self._limit,
            risk_error=self._limit * uncertain_excess,
            is_at_limit=True,
        )

    def best_safe_position(self, positions: np.ndarray, values: np.ndarray) -> SafeOptimum:
        """Return the best safe position, given the averages at some positions all over the bounds.

        Between two of those, the average is taken to be straight.
        """
        known = np.isfinite(values)
        # The free search has left many points near its top. One in each cell will do.
        cells = np.round(positions[known] * _CELLS)
        _, first_places = np.unique(cells, return_index=True)
        positions = positions[known][first_places]
        values = values[known][first_places]

        best = None
        best_value = -math.inf
        # Each pair of neighbours has its better one first, and the best pairs come first.
        pairs = [sorted(pair, key=lambda k: -values[k]) for pair in pairwise(range(len(values)))]
        for better, worse in sorted(pairs, key=lambda pair: -values[pair[0]]):
            if values[better] <= best_value:
                break
            point = self.at(positions[better])
            if point.excess <= 0:
                is_on_bound = point.position in (0, 1)
                gap = 0.0 if is_on_bound else abs(positions[better] - positions[worse])
                return SafeOptimum(point.position, gap, point.risk, point.error, is_at_limit=False)
            neighbour = self.at(positions[worse])
            if neighbour.excess <= 0:
                root = self._root(neighbour, point)
                value = float(np.interp(root.position, positions, values))
                if value > best_value:
                    best = root
                    best_value = value
        if best is None:
            least = min(point.risk for point in self._measured.values())
            raise ValueError(
                f"No point within bounds has a risk of at most {self._limit:g}; the least that was "
                f"found is {least:.2g}. Raise at_most, or widen bounds."
            )
        return best
