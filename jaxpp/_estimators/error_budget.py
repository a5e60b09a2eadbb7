"""The parts of an estimate's error, how each is estimated, and the one rule that adds them up.

    error = Student's quantile × standard error + step bias + horizon bias + truncation + rounding

The total is a 95% bound. An estimate is a mean over independent paths, each of which runs through a
burn-in and then through the window over which it is measured; the horizon is the two together.
Invasion rates, long-run averages, slopes, densities and thresholds all report their errors through
`ErrorBudget`.

Whatever takes `xp` runs in NumPy on the host, and in `jax.numpy` under a trace.
"""

from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._execution.moments import Moments
from .._execution.run import Numbers

Z_95 = 1.959964
"""The standard errors on each side of its mean that hold 95% of a normal law."""

# From this many degrees of freedom, Student's quantile is within 5% of the normal one.
_LARGE_SAMPLE = 30
# A bias of the horizon is unmistakable once it exceeds this many standard errors.
_CLEAR_DRIFT = 4
# At long steps a bias may fall more slowly than the scheme's order says. We believe a measured
# fall down to this factor for each halving, and add a margin for what three runs cannot show.
_SLOWEST_FALL = 2.5
_EXTRAPOLATION_MARGIN = 1.5
# Noise alone bends a running sum like a Brownian bridge, which peaks near so many standard errors.
_BRIDGE_PEAK = 0.75


class ErrorBudget(NamedTuple):
    """The parts of an error, in the estimate's units. Each is a number or an array of them.

    Attributes:
        se: The standard error of the mean over paths.
        freedom: The degrees of freedom with which `se` is known.
        step_bias: A bound on the bias due to the time step. It is NaN until it has been estimated,
            and then so is the total: no bound leaves it out in silence.
        step_bias_se: The sampling error of that bound.
        horizon_bias: A bound on the bias due to a finite burn-in and window.
        unsettled_bias: How much further the estimate may move, if the paths have not yet reached
            their stationary law.
        truncation: The error of a finite difference's stencil.
        rounding: A bound on the effect of rounding, which is alike on all paths.
    """

    se: Numbers
    freedom: Numbers = np.inf
    step_bias: Numbers = np.nan
    step_bias_se: Numbers = 0.0
    horizon_bias: Numbers = 0.0
    unsettled_bias: Numbers = 0.0
    truncation: Numbers = 0.0
    rounding: Numbers = 0.0

    def sampling_error(self, z: float = Z_95) -> Numbers:
        """Return z standard errors, widened as the 95% quantile of Student's law is."""
        return z * self.se * student_factor(self.freedom)

    def total(self, z: float = Z_95) -> Numbers:
        """Return the bound on the whole error, with the sampling error at z standard errors.

        The biases are bounds and not random, so they are added outright and not in quadrature.
        """
        without_step = (
            self.sampling_error(z)
            + self.horizon_bias
            + self.unsettled_bias
            + self.truncation
            + self.rounding
        )
        return np.where(np.isinf(without_step), np.inf, without_step + self.step_bias)

    def small_sample_se(self, xp: ModuleType = np) -> Numbers:
        """Return the standard error, widened if few paths or a few rare events determine it."""
        is_small_sample = self.freedom < _LARGE_SAMPLE
        return self.se * xp.where(is_small_sample, student_factor(self.freedom, xp), 1)

    def reported_se(self, settled: Numbers = True, xp: ModuleType = np) -> Numbers:
        """Return the standard error to show, which many results give without a total.

        Such a result could mislead where the estimate is still drifting. So the biases of the
        horizon are included if the paths have not `settled`, or if those biases dwarf the noise.
        """
        se = self.small_sample_se(xp)
        drift = self.horizon_bias + self.unsettled_bias
        is_steady = settled & (drift <= _CLEAR_DRIFT * se)
        return xp.hypot(se, xp.where(is_steady, 0, drift))

    def scaled(self, factor: Numbers) -> "ErrorBudget":
        """Return the budget of the estimate times a positive factor."""
        return ErrorBudget(*(factor * part for part in self))._replace(freedom=self.freedom)

    def entry(self, index: tuple[int, ...]) -> "ErrorBudget":
        """Pick the budget of one estimate from that of an array of estimates."""
        return ErrorBudget(*(float(part[index]) for part in np.broadcast_arrays(*self)))


@cache
def _student_table() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate Student's factor against 1 / freedom, in which it is smooth, for use in a trace."""
    from scipy.special import stdtrit

    inverse_freedom = np.linspace(0, 1, 1025)
    quantiles = stdtrit(1 / inverse_freedom[1:], 0.975)
    return inverse_freedom, np.append(1.0, quantiles / Z_95)


def student_factor(freedom: Numbers, xp: ModuleType = np) -> Numbers:
    """Return the 95% quantile of Student's law over that of the normal law."""
    return xp.interp(1 / freedom, *_student_table())


def _freedom(count: Numbers, kurtosis: Numbers, xp: ModuleType) -> Numbers:
    """Return the degrees of freedom of a sample's variance, by Satterthwaite's approximation.

    The variance of n samples has the relative variance (kurtosis − 1) / n, and a chi-squared law
    with ν degrees has 2 / ν. So an error that rests on one rare event has about 2 degrees.
    """
    # No law is credited with lighter tails than the normal one, whose kurtosis is 3.
    freedom = 2 * count / xp.fmax(kurtosis - 1, 2)
    return xp.maximum(xp.minimum(freedom, count - 1), 1)


def sampling_budget(samples: Numbers, xp: ModuleType = np) -> ErrorBudget:
    """Return the budget of a mean of independent samples, with only its sampling error filled in.

    The samples lie along the first axis.
    """
    count = len(samples)
    deviations = samples - samples.mean(axis=0)

    # In units of the largest deviation, no power below can leave the range of a float.
    largest = abs(deviations).max(axis=0)
    is_constant = largest == 0
    squares = (deviations / xp.where(is_constant, 1, largest)) ** 2
    # A root of 0 would have no derivative.
    sum_of_squares = xp.where(is_constant, 1, squares.sum(axis=0))

    se = largest * xp.sqrt(sum_of_squares / (count * (count - 1)))
    kurtosis = count * (squares**2).sum(axis=0) / sum_of_squares**2
    return ErrorBudget(se, _freedom(count, kurtosis, xp))


def merged_budget(moments: Moments) -> ErrorBudget:
    """Return the same for a mean of which a sweep has kept only the moments and the extremes."""
    # The most extreme sample alone gives this much kurtosis, and it dominates where events are few.
    kurtosis = moments.samples * moments.extreme_variance_fraction**2
    return ErrorBudget(moments.se, _freedom(moments.samples, kurtosis, np))


def unseen_event_se(trials: Numbers) -> Numbers:
    """Return the standard error to give the chance of an event that none of the trials has met.

    With 95% confidence that chance is under 3 / trials (the rule of three), and this standard error
    gives the same bound.
    """
    return 3 / trials / Z_95


def step_bias(
    estimate: Numbers, second: Numbers, third: Numbers, refinement: float, order: float
) -> tuple[np.ndarray, np.ndarray]:
    """Bound the bias that the time step gives an estimate, by Richardson's extrapolation.

    If the bias is c hᵖ, then the gap between the runs at h and at 2h is (2ᵖ − 1) times the bias at
    h. Two runs would not do, since terms of different orders can give two steps the same bias.

    Args:
        estimate: The estimate at the step in question.
        second: The estimate from a run with `refinement` times as many steps.
        third: That from a run with `refinement`² times as many.
        refinement: 2 for finer runs, or 1/2 for coarser ones.
        order: The power of the step with which the bias falls.

    Returns:
        The bound, which is inf if a run that it needs has failed. And the factor by which it
        magnifies the noise in the difference of the first two runs.
    """
    expected_fall = 2**order
    with np.errstate(all="ignore"):
        near_gap = np.abs(estimate - second)
        far_gap = np.abs(second - third)
        if refinement > 1:
            # The bias is the distance to the finest run, plus the bias that is left in that run.
            gain = np.ones_like(near_gap)
            bias = np.abs(estimate - third) + far_gap / (expected_fall - 1)
        else:
            measured_fall = np.nan_to_num(far_gap / near_gap, posinf=0)
            fall = np.minimum(np.maximum(measured_fall, _SLOWEST_FALL), expected_fall)
            gain = _EXTRAPOLATION_MARGIN / (fall - 1)
            # The near gap may be small by chance, so the far gap is scaled down to vouch for it. If
            # the coarsest run has failed, the near gap is doubled instead.
            gap = np.maximum(near_gap, far_gap / expected_fall)
            bias = gain * np.where(np.isfinite(far_gap), gap, 2 * near_gap)
    return np.where(np.isnan(bias), np.inf, bias), gain


def horizon_bias(bend: Numbers, se: Numbers, rounding: Numbers, xp: ModuleType = np) -> Numbers:
    """Bound the bias of a finite horizon from how far a running sum strays from a straight line.

    A transient that decays over the window bends the sum by at least half of the bias that it
    causes. So the bound is twice the part of the bend that noise and rounding do not explain.

    Args:
        bend: The largest distance of the mean running sum from its chord.
        se: The standard error of the whole sum.
        rounding: What rounding may add to the sum.
        xp: The array library.
    """
    return xp.maximum(2 * abs(bend) - 2 * _BRIDGE_PEAK * se - rounding, 0)
