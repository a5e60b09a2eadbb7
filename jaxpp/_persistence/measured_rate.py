"""An invasion rate that one ensemble of paths has given, and the range in which it surely lies."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._estimators.error_budget import ErrorBudget
from .._estimators.refinement import Setting
from .._estimators.stationarity import PilotReport
from .._execution.adaptive import TimeSettings
from .coexistence import ANY_RATE, Interval
from .estimate import Attractor, Estimate

SURE_SIGN = 3.0
"""The standard errors from 0 that make a sign sure. A wrong sign then has a chance under 0.14%."""


class MeasuredRate(NamedTuple):
    """An invasion rate with its errors, and all that is needed to repeat its run.

    Attributes:
        value: The mean over the paths, per unit of time. It is ±inf for a species that cannot be
            held rare, and NaN if paths failed or if there are several attractors.
        errors: The parts of its error. The step's bias is NaN until it has been estimated.
        status: The `Status` of each path.
        attractors: The rate at each of the residents' attractors, if those rates differ.
        times: The step, the burn-in and the window of the run.
        pilots: What the pilot runs found out about the residents.
        weights: The weights of the control variates; None if there were none.
    """

    value: float
    errors: ErrorBudget
    status: np.ndarray
    attractors: tuple[Attractor, ...]
    times: TimeSettings
    pilots: PilotReport
    weights: np.ndarray | None

    @property
    def paths(self) -> int:
        return len(self.status)

    @property
    def setting(self) -> Setting:
        return Setting(self.times, self.paths)

    @property
    def se(self) -> float:
        """The standard error, widened if few paths or a few rare events determine it."""
        return float(self.errors.small_sample_se())

    @property
    def error(self) -> float:
        """The 95% bound with all biases. It is NaN until the step's bias has been estimated."""
        return float(self.errors.total())

    def interval(self, z: float) -> Interval:
        """Return the range that holds the rate, with its biases and z standard errors to spare.

        The step's bias counts only if it has been estimated. With several attractors, the range
        holds the rate at each.
        """
        if math.isinf(self.value):
            return Interval(self.value, self.value)
        pilots = self.pilots
        step_bias = 0.0 if math.isnan(self.errors.step_bias) else self.errors.step_bias
        # Residents that have not settled may move the rate one way only. So in the place of a
        # symmetric bias we take in the two extremes that the pilots found.
        errors = self.errors._replace(step_bias=step_bias, unsettled_bias=0.0)

        if self.attractors:
            centres = [attractor.value for attractor in self.attractors]
            margins = [z * attractor.se for attractor in self.attractors]
        else:
            centres = [self.value]
            margins = [float(errors.total(z))]
            if not pilots.is_stationary:
                margin_of_extremes = float(errors._replace(horizon_bias=0.0).total(z))
                centres += [pilots.lowest_rate, pilots.highest_rate]
                margins += [margin_of_extremes, margin_of_extremes]

        with np.errstate(invalid="ignore"):
            low = float(np.min(np.subtract(centres, margins)))
            high = float(np.max(np.add(centres, margins)))
        if math.isnan(low + high) or pilots.lowest_rate == -math.inf:
            return ANY_RATE
        return Interval(low, high)

    def sign(self, z: float = SURE_SIGN) -> int:
        """Return +1 or -1 if the whole interval lies on that side of 0, and else 0."""
        return self.interval(z).sign

    def estimate(
        self, as_array: Callable[[Any], Any] = np.asarray, group: tuple[str, ...] = ()
    ) -> Estimate:
        """Return the rate as the user gets it.

        Args:
            as_array: `np.asarray` or `jnp.asarray`, which makes the result's arrays.
            group: The species that were held rare as one, if there were several.
        """
        return Estimate(
            value=as_array(self.value),
            se=as_array(self.errors.reported_se(self.pilots.is_stationary)),
            failed=as_array(np.count_nonzero(self.status)),
            error=self.error,
            step_bias=float(self.errors.step_bias),
            horizon_bias=float(self.errors.horizon_bias + self.errors.unsettled_bias),
            settled=bool(self.pilots.is_stationary),
            attractors=self.attractors,
            t1=float(self.times.h * self.times.steps),
            dt=float(self.times.h),
            paths=self.paths,
            group=group,
        )
