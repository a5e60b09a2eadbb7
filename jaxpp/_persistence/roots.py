"""Locate the value of a parameter at which an invasion rate is 0, and bound its error.

A rough scan has found two neighbouring values with rates of opposite signs. From there:

1. The interval is narrowed until the rate λ is nearly straight across it. That gives a slope λ'.
2. Newton's steps, θ ← θ − λ(θ) / λ', refine the root θ. Only these rates get the full effort. The
   slope stays fixed, as in the chord method. By the delta method, the root's error is that of λ
   over |λ'|.
3. The root is confirmed by the rate's signs on its two sides. If the rate is not as its slope
   predicts, the delta method does not hold, and the error grows until both signs are sure.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._estimators.error_budget import Z_95, ErrorBudget
from .._estimators.step_choice import StepChoice
from .._execution.adaptive import AdaptiveAlgorithm, run_together
from .adaptive_rate import measure_rate, refine_rate, settled_sampler
from .measured_rate import MeasuredRate
from .rate_sampler import RateSampler
from .root_scan import RateCurve, ScanPoint, rough_rates, sign_changes

# Each narrowing cuts the interval into this many parts, and keeps the one with the root.
_PARTS = 4
# The most rounds of steps 1 and 2. Each needs one or two where the rate is smooth.
_MOST_NARROWINGS = 6
_MOST_NEWTON_STEPS = 4
# Narrowing stops once neighbouring slopes agree to this fraction, or once noise is that fraction of
# the slope. A narrower interval would then only make the slope noisier.
_STRAIGHT_ENOUGH = 0.1
_MOST_SLOPE_NOISE = 0.02
# We never take the slope for worse than this, so that each Newton step at least halves the error.
_WORST_SLOPE_ERROR = 0.5
# The rate's error may take this fraction of the tolerance. The rest is for the last Newton step's.
_RATE_ALLOWANCE = 0.9
# A parameter in float32 cannot be moved by much less than this fraction of itself.
_PARAMETER_RESOLUTION = 3e-7
# A root is confirmed at this multiple of its error on each side. The rate there has to reach this
# fraction of what the slope predicts; with less, it flattens, and the root is less sharp than it
# seems.
_CONFIRMING_DISTANCE = 2
_LEAST_FRACTION_OF_PREDICTED = 0.7
# The factor by which each round of the search for a sure sign goes further from the root.
_WIDENING = 3


class Root(NamedTuple):
    """A value of the parameter at which the invasion rate is 0.

    Attributes:
        value: That value.
        errors: The parts of its error, in the parameter's units.
        slope: The derivative of the rate in the parameter.
        rate: The last rate that was measured, just beside the root.
        is_confirmed: Whether the rate was seen to have opposite signs on the two sides.
    """

    value: float
    errors: ErrorBudget
    slope: float
    rate: MeasuredRate
    is_confirmed: bool

    @property
    def se(self) -> float:
        """The standard error, with the errors of rounding and of the last Newton step."""
        se = self.errors.reported_se(self.rate.pilots.is_stationary)
        return math.hypot(se, self.errors.rounding, self.errors.truncation)

    @property
    def error(self) -> float:
        """The 95% bound with all biases. It is NaN unless the step's bias was estimated."""
        return float(self.errors.total())

    def half_width(self, z: float) -> float:
        """Return z standard errors, and the biases too if they were estimated."""
        return z * self.se if math.isnan(self.error) else float(self.errors.total(z))


class _Secant(NamedTuple):
    """The straight line through the two points of a scan that enclose a root."""

    root: float  # where it crosses 0
    slope: float
    bend: float  # the range of this slope and its neighbours', as a fraction of it
    noise: float  # the slope's sampling error, as a fraction of it

    @property
    def slope_error(self) -> float:
        """The slope's relative error."""
        return min(self.noise + self.bend, _WORST_SLOPE_ERROR)


def _neighbourhood(points: Sequence[ScanPoint], index: int) -> Sequence[ScanPoint]:
    """Return the points `index` and `index + 1`, with one more on each side where there is one."""
    return points[max(index - 1, 0) : index + 3]


def _secant(points: Sequence[ScanPoint], index: int) -> _Secant:
    """Return the secant through the points `index` and `index + 1`."""
    left = points[index]
    right = points[index + 1]
    slope = (right.rate - left.rate) / (right.value - left.value)

    nearby = _neighbourhood(points, index)
    values = [point.value for point in nearby]
    rates = [point.rate for point in nearby]
    nearby_slopes = np.diff(rates) / np.diff(values)
    return _Secant(
        root=left.value - left.rate / slope,
        slope=slope,
        bend=np.ptp(nearby_slopes) / abs(slope),
        noise=2 * max(left.se, right.se) / (abs(slope) * np.ptp(values)),
    )


def _narrowed_secant(
    curve: RateCurve, points: Sequence[ScanPoint], index: int
) -> AdaptiveAlgorithm[_Secant]:
    """Narrow the interval after a point until the rate is straight, or its noise hides a bend."""
    secant = _secant(points, index)
    for _ in range(_MOST_NARROWINGS):
        if secant.bend < _STRAIGHT_ENOUGH or secant.noise > _MOST_SLOPE_NOISE:
            break
        left = points[index]
        right = points[index + 1]
        inner_values = np.linspace(left.value, right.value, _PARTS + 1)[1:-1]
        inner_points = yield from rough_rates(curve, inner_values)
        points = [left, *inner_points, right]
        index = sign_changes(points)[0]
        secant = _secant(points, index)
    return secant


def _newton(
    curve: RateCurve, points: Sequence[ScanPoint], index: int, tolerance: float | None
) -> AdaptiveAlgorithm[Root]:
    """Find the root after the point `index` by Newton's steps, with the slope of a secant."""
    secant = yield from _narrowed_secant(curve, points, index)
    nearby = _neighbourhood(points, index)
    rate_tolerance = _RATE_ALLOWANCE * tolerance * abs(secant.slope) if tolerance else None

    value = secant.root
    for _ in range(_MOST_NEWTON_STEPS):
        sampler = yield from settled_sampler(curve.goal, curve.case_at(value))
        rate = yield from refine_rate(sampler, rate_tolerance)
        curve.check(rate, value)

        move = rate.value / secant.slope
        value = float(np.clip(value - move, nearby[0].value, nearby[-1].value))
        errors = rate.errors.scaled(1 / abs(secant.slope))
        errors = errors._replace(
            truncation=abs(move) * secant.slope_error,
            rounding=max(errors.rounding, _PARAMETER_RESOLUTION * abs(value)),
        )
        # One more step is worth its run only if the last one's error matters beside the rest.
        the_rest = errors._replace(truncation=0.0, step_bias=np.nan_to_num(errors.step_bias))
        if errors.truncation < (1 - _RATE_ALLOWANCE) * the_rest.total():
            break
    return Root(value, errors, secant.slope, rate, is_confirmed=False)


def _rate_beside(curve: RateCurve, root: Root, value: float) -> AdaptiveAlgorithm[MeasuredRate]:
    """Measure the rate near a root, with the settings, the noise and the step's bias of its own."""
    pilots = root.rate.pilots
    case = pilots.case._replace(changes=curve.case_at(value).changes)
    sampler = RateSampler(StepChoice(curve.goal, curve.case_at(value)), pilots._replace(case=case))
    sampler.reuse_weights(root.rate)
    rate = yield from sampler.measure(root.rate.setting)
    return rate._replace(errors=rate.errors._replace(step_bias=root.rate.errors.step_bias))


def _follows_slope(curve: RateCurve, root: Root, distance: float) -> AdaptiveAlgorithm[bool]:
    """Tell whether the rate is as its slope predicts, at this distance on both sides."""
    sides = np.clip([root.value - distance, root.value + distance], *curve.bracket)
    rates = yield from run_together(_rate_beside(curve, root, side) for side in sides)
    for side, rate in zip(sides, rates, strict=True):
        predicted = root.slope * (side - root.value)
        if predicted == 0:  # the root is at the end of the bracket
            continue
        has_predicted_sign = rate.sign(Z_95) == np.sign(predicted)
        if not (has_predicted_sign and rate.value / predicted > _LEAST_FRACTION_OF_PREDICTED):
            return False
    return True


def _distance_to_sure_sign(
    curve: RateCurve, root: Root, direction: int, distance: float
) -> AdaptiveAlgorithm[float]:
    """Go outwards from a root until the rate's sign is sure; return inf if the bracket ends first.

    Args:
        curve: The rate and its parameter.
        root: Where to start.
        direction: -1 to go down, or +1 to go up.
        distance: The first distance to try.
    """
    goal = dataclasses.replace(curve.goal, z=Z_95, only_signs=True)
    expected_sign = direction * np.sign(root.slope)
    while True:
        value = float(np.clip(root.value + direction * distance, *curve.bracket))
        rate = yield from measure_rate(goal, curve.case_at(value))
        if rate.sign(Z_95) == expected_sign:
            return abs(value - root.value)
        if value in curve.bracket:
            return math.inf
        distance *= _WIDENING


def locate_root(
    curve: RateCurve, points: Sequence[ScanPoint], index: int, tolerance: float | None
) -> AdaptiveAlgorithm[Root]:
    """Find and confirm the root between the points `index` and `index + 1` of a scan.

    The tolerance is on the root, in the parameter's units. With None, no bias is estimated.
    """
    root = yield from _newton(curve, points, index, tolerance)
    half_width = root.half_width(Z_95)
    if math.isfinite(half_width):
        follows_slope = yield from _follows_slope(curve, root, _CONFIRMING_DISTANCE * half_width)
        if follows_slope:
            return root._replace(is_confirmed=True)

    first_distance = min(half_width, points[index + 1].value - points[index].value)
    distances = yield from run_together(
        _distance_to_sure_sign(curve, root, direction, first_distance) for direction in (-1, 1)
    )
    if math.isinf(max(distances)):
        return root
    # The larger distance is the new 95% bound. It holds the biases only if there is a tolerance.
    errors = ErrorBudget(se=max(distances) / Z_95, step_bias=0.0 if tolerance else math.nan)
    return root._replace(errors=errors, is_confirmed=True)
