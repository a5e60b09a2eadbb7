"""Watch along the whole run whether the step resolves the drift.

The drift step is a predictor and a corrector. Their difference in a log density,
h (g(guess) − g(u)) / 2, estimates the local error, and needs no further reading of the rates.

One large error spoils a path, and so do moderate ones that go on, as at a false equilibrium of an
unstable step. A cumulative sum (CUSUM) chart sees both: it adds up the squared errors less an
allowance for each step, and never goes below 0. Its peak, less what the noise of the whole run
excuses, is the path's `step_error`.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._terms.term import batched_as
from .._tracing.rates import Rates
from .arithmetic import FreeExponents, State
from .outcome import Status
from .recorders import Beginning, Recorder, Update
from .schemes import Drift
from .step import Interval, Path, Taken

LARGEST_STEP_ERROR = 4.0
"""A path counts for no more than this, so that a few wild ones cannot outvote an ensemble."""
TOLERATED_STEP_ERROR = 0.05
"""A step is far too coarse if the mean over the paths is above this.

One step that is off by a quarter on every path reaches it, as does one path in 80 that is lost.
"""

# Only the part of a step's error beyond this counts. A season that has eight steps stays under it.
_ORDINARY_ERROR = 0.1
# The chart falls by this in each step, so that edges in the rates do not add up over a long run.
_DRAIN = 0.05**2
# Noise of the variance σ² h keeps a state off its equilibrium, to which it returns at some rate λ.
# The mean squared error is then (λ h)³ σ² h / 8, so this share allows for λ h up to about 1.
_ALLOWED_SHARE_OF_VARIANCE = 0.25
# Near 0, demographic noise has any variance per head, and would excuse any error.
_LARGEST_STEP_VARIANCE = 1.0
# A long noisy run has rare excursions at which the step is briefly too coarse, and which change no
# mean noticeably. So this share of all the noise's variance is excused, up to a limit.
_EXCUSED_SHARE_OF_VARIANCE = 0.002
_MOST_EXCUSED = 2.0
# An inflow that sets in from nothing is no sign of instability, so its change counts only up to
# this multiple of its first value.
_LARGEST_INFLOW_CHANGE = 4.0


class _Chart(NamedTuple):
    level: Array
    peak: Array
    variance: Array  # that noise has given the log densities so far


def _feedback_error(numbers: FreeExponents, drift: Drift, i: int) -> Array:
    """The error of the column i that comes of its inflow's response to the state itself.

    A stage that fills from 0 has large relative errors at any step, which do no harm. They are left
    out by counting only an inflow that turns against the state, as after an overshoot.
    """
    densities = [drift.start[i], drift.guess[i], drift.inflow[i], drift.inflow_end[i]]
    start, guess, first, last = numbers.floats(densities)
    change = jnp.minimum(abs(last - first), _LARGEST_INFLOW_CHANGE * abs(first))
    turns = (last - first) * (guess - start) < 0
    return jnp.where(turns, change * (drift.h / 2) / guess, 0)


def _feeds_itself(rates: Rates, i: int) -> bool:
    """Whether the inflow of the column i may read that column."""
    inflow = len(rates.states) + i
    return rates.in_arrays or i in rates.function.reads(slice(inflow, inflow + 1))


class StepErrors(Recorder):
    """The running value is the sum, over a span's steps, of the largest squared error."""

    def _squared_error(self, numbers: FreeExponents, drift: Drift) -> Array:
        rates = self.stepper.rates
        errors = []
        for i, (first, last) in enumerate(zip(drift.growth, drift.growth_end, strict=True)):
            error = abs(last - first) * (drift.h / 2)
            if rates.has_inflow[i]:
                # Inflow and losses balance rightly only while the loss in a step is under about 1.
                error += (_ORDINARY_ERROR * drift.h**2) * jnp.minimum(last, 0) ** 2
                if _feeds_itself(rates, i):
                    error += _feedback_error(numbers, drift, i)
            if rates.losses_reach_zero[i]:
                # Its loss per head has a pole at 0, which no step resolves, and none has to. So
                # the error is taken relative to the start, once the state is under that.
                start = self.stepper.start[i]
                sizes = [numbers.ratio(u[i], start) for u in (drift.start, drift.guess)]
                error *= jnp.minimum(jnp.minimum(*sizes), 1)
                error = jnp.where(jnp.isfinite(error), error, 0)
            error = jnp.where(numbers.is_zero(i, drift.start[i]), 0, error)
            errors.append(error.max() if error.ndim else error)
        largest = jnp.maximum(reduce(jnp.maximum, errors), _ORDINARY_ERROR)
        return lax.stop_gradient(largest**2 - _ORDINARY_ERROR**2)

    def _step_variance(self, span: Interval) -> Array:
        """The variance that noise gives the log densities in one step, at the span's start."""
        stepper, numbers, h = self.stepper, span.arithmetic, self.time_grid.h
        substep = stepper.substep(numbers, numbers.first, span.first.start, h, span.p)
        everyone = dict.fromkeys(range(len(numbers.first)), 1)
        variance = jnp.max(sum(term.variance(substep, everyone) for term in stepper.terms)) * h
        return lax.stop_gradient(jnp.fmin(variance, _LARGEST_STEP_VARIANCE))

    def start(self, beginning: Beginning) -> _Chart:
        zero = jnp.zeros(())
        level = self._squared_error(*beginning.half_drift) if beginning.half_drift else zero
        return _Chart(level, peak=zero, variance=zero)

    def open(self, record: _Chart, path: Path) -> Array:
        return batched_as(path.status == Status.OK, jnp.zeros(()))

    def updater(self, span: Interval) -> Update:
        def update(running: Array, taken: Taken) -> Array:
            return running + sum(self._squared_error(span.arithmetic, x) for x in taken.drifts)

        return update

    def close(self, record: _Chart, running: Array, span: Interval, end: Path) -> _Chart:
        cuts = sum(map(len, span.first.cuts))
        steps = 1 / (1 + cuts) if cuts else self.plan.method.renormalise_every
        variance = steps * self._step_variance(span)
        allowance = steps * _DRAIN + _ALLOWED_SHARE_OF_VARIANCE * variance
        level = jnp.fmax(record.level + running - allowance, 0)
        level = jnp.minimum(level, LARGEST_STEP_ERROR + _MOST_EXCUSED)
        # A failed path has a status of its own, and its later steps mean nothing.
        level = jnp.where(end.status == Status.OK, level, 0)
        return _Chart(level, jnp.maximum(record.peak, level), record.variance + variance)

    def result(self, record: _Chart, end: State) -> dict[str, Any]:
        excused = jnp.minimum(_EXCUSED_SHARE_OF_VARIANCE * record.variance, _MOST_EXCUSED)
        return {"step_error": jnp.clip(record.peak - excused, 0, LARGEST_STEP_ERROR)}
