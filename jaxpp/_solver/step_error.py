"""Watch along the whole run whether the step is short enough to resolve the drift.

A step of drift predicts the densities v from u, and then corrects them. In a log density, the two
differ by h (g(v) − g(u)) / 2, where g is the growth rate. This estimates the step's local error e,
and needs no further evaluation of the rates.

One large error spoils a path, and so do moderate ones that go on and on, as at a false equilibrium
of an unstable step. A cumulative sum (CUSUM) chart detects both (Page, 1954, "Continuous inspection
schemes"). Its level follows

    level ← max(0, level + Σ max(0, e² − ordinary²) − allowance),

where the allowance covers the errors that noise alone would cause. The level's peak, less what the
noise of the whole run excuses, is the path's `step_error`.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._tracing.rates import Rates
from .arithmetic import DensityArithmetic
from .intervals import Interval
from .outcome import Status
from .recorders import Beginning, Observation, StepRecorder, Update
from .schemes import Drift
from .state import Path
from .step import StepReport

LARGEST_STEP_ERROR = 4.0
"""A path counts for no more than this, so that a few wild ones cannot outvote an ensemble."""
TOLERATED_STEP_ERROR = 0.05
"""The step is far too coarse if the mean over the paths is above this.

It is reached if every path has one step that is off by a quarter, or if one path in 80 is lost.
"""

# Only the part of a step's error beyond this counts. A season of eight steps stays under it.
_ORDINARY_ERROR = 0.1
# The level falls by this in each step, so that jumps in the rates do not add up over a long run.
_ALLOWANCE_PER_STEP = 0.05**2
# Noise of the variance σ² h keeps a state off its equilibrium, to which it returns at some rate λ.
# The mean squared error is then (λ h)³ σ² h / 8, so this fraction allows for λ h up to about 1.
_ALLOWED_FRACTION_OF_VARIANCE = 0.25
# Near 0, demographic noise has an unbounded variance per head, which would excuse any error.
_LARGEST_STEP_VARIANCE = 1.0
# A long noisy run has rare excursions during which the step is briefly too coarse, and which change
# no mean noticeably. So this fraction of all the noise's variance is excused, up to a limit.
_EXCUSED_FRACTION_OF_VARIANCE = 0.002
_MOST_EXCUSED = 2.0
# An inflow that sets in from nothing is no sign of instability, so its change counts only up to
# this multiple of its first value.
_LARGEST_INFLOW_CHANGE = 4.0


class _Chart(NamedTuple):
    level: Array
    peak: Array  # the highest level so far
    variance: Array  # the variance that noise has given the log densities so far


def _inflow_reads_own_column(rates: Rates, i: int) -> bool:
    """Tell whether the inflow of column i may depend on that column."""
    output = len(rates.states) + i  # The traced function gives the growth rates, then the inflows.
    return rates.in_arrays or i in rates.function.reads(slice(output, output + 1))


def _feedback_error(arithmetic: DensityArithmetic, drift: Drift, i: int) -> Array:
    """Return the error in column i that comes from its inflow's response to the column itself.

    A stage that fills from 0 has large relative errors at any step, which do no harm. To leave them
    out, we count only an inflow that moves against the density, as it does after an overshoot.
    """
    start, predicted, first_inflow, last_inflow = arithmetic.floats(
        [drift.start[i], drift.predicted[i], drift.inflow[i], drift.predicted_inflow[i]]
    )
    inflow_change = last_inflow - first_inflow
    counted_change = jnp.minimum(abs(inflow_change), _LARGEST_INFLOW_CHANGE * abs(first_inflow))
    moves_against_density = inflow_change * (predicted - start) < 0
    return jnp.where(moves_against_density, counted_change * (drift.h / 2) / predicted, 0)


class StepErrors(StepRecorder):
    """The record is the chart. The partial record is the sum of an interval's squared errors."""

    def _column_error(self, arithmetic: DensityArithmetic, drift: Drift, i: int) -> Array:
        """Estimate the error of one step of drift in the log density of column i."""
        rates = self.setup.rates
        predicted_growth = drift.predicted_growth[i]
        error = abs(predicted_growth - drift.growth[i]) * (drift.h / 2)

        if rates.has_inflow[i]:
            # Inflow and losses balance rightly only while the loss in a step, −g h, is under about
            # 1. This term makes the error more than ordinary from there on.
            error += _ORDINARY_ERROR * jnp.minimum(predicted_growth * drift.h, 0) ** 2
            if _inflow_reads_own_column(rates, i):
                error += _feedback_error(arithmetic, drift, i)

        if rates.losses_reach_zero[i]:
            # The loss per head has a pole at 0, which no step resolves, and none has to. So once
            # the density is below its value at time 0, the error is taken relative to that value.
            u0 = self.setup.initial_state[i]
            start_fraction = arithmetic.ratio(drift.start[i], u0)
            predicted_fraction = arithmetic.ratio(drift.predicted[i], u0)
            error *= jnp.minimum(jnp.minimum(start_fraction, predicted_fraction), 1)
            error = jnp.where(jnp.isfinite(error), error, 0)

        return jnp.where(arithmetic.is_zero(i, drift.start[i]), 0, error)

    def _excess_squared_error(self, arithmetic: DensityArithmetic, drift: Drift) -> Array:
        """Return max(0, e² − ordinary²), for the largest error e of any state."""
        errors = [self._column_error(arithmetic, drift, i) for i in range(len(drift.start))]
        largest = reduce(jnp.maximum, (error.max() if error.ndim else error for error in errors))
        return lax.stop_gradient(jnp.maximum(largest, _ORDINARY_ERROR) ** 2 - _ORDINARY_ERROR**2)

    def _step_variance(self, interval: Interval) -> Array:
        """Return the variance that noise gives the log densities in an interval's first step."""
        setup = self.setup
        h = setup.time_grid.h
        u = interval.arithmetic.initial
        substep = setup.substep(interval.arithmetic, u, interval.first_time.start, h, interval.p)
        all_columns = dict.fromkeys(range(len(u)), 1)
        variance = jnp.max(sum(term.variance(substep, all_columns) for term in setup.terms)) * h
        return lax.stop_gradient(jnp.fmin(variance, _LARGEST_STEP_VARIANCE))

    def start(self, beginning: Beginning) -> _Chart:
        zero = jnp.zeros(())
        level = zero
        if beginning.half_drift is not None:
            level = self._excess_squared_error(*beginning.half_drift)
        return _Chart(level, peak=zero, variance=zero)

    def open(self, record: _Chart) -> Array:
        return jnp.zeros(())

    def updater(self, interval: Interval) -> Update:
        def update(squared_errors: Array, report: StepReport) -> Array:
            return squared_errors + sum(
                self._excess_squared_error(interval.arithmetic, drift) for drift in report.drifts
            )

        return update

    def close(self, record: _Chart, squared_errors: Array, interval: Interval, end: Path) -> _Chart:
        # Where events cut the steps, an interval is a single substep.
        cuts = interval.first_time.cuts_per_step
        steps = 1 / (1 + cuts) if cuts else self.setup.plan.method.renormalise_every
        variance = steps * self._step_variance(interval)
        allowance = steps * _ALLOWANCE_PER_STEP + _ALLOWED_FRACTION_OF_VARIANCE * variance

        level = jnp.fmax(record.level + squared_errors - allowance, 0)
        level = jnp.minimum(level, LARGEST_STEP_ERROR + _MOST_EXCUSED)
        # A failed path has a status of its own, and its later steps mean nothing.
        level = jnp.where(end.status == Status.OK, level, 0)
        return _Chart(level, jnp.maximum(record.peak, level), record.variance + variance)

    def result(self, record: _Chart, now: Observation) -> dict[str, Any]:
        excused = jnp.minimum(_EXCUSED_FRACTION_OF_VARIANCE * record.variance, _MOST_EXCUSED)
        return {"step_error": jnp.clip(record.peak - excused, 0, LARGEST_STEP_ERROR)}
