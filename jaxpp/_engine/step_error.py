"""Watch along the whole run whether the step resolves the drift.

The drift step is a predictor and a corrector. Their difference in a log density,
h (g(guess) − g(u)) / 2, estimates the local error, and needs no further reading of the rates.

One large error spoils a path, and so do moderate ones that go on, as at a false equilibrium of an
unstable step. A cumulative sum (CUSUM) chart sees both: it adds up the squared errors less an
allowance for each step, and never goes below 0. Its peak is the path's `step_error`.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._forcings.term import batched_as
from .arithmetic import State
from .plan import Status
from .recorders import Beginning, Recorder, Update
from .schemes import Drift
from .step import Path, Span, Taken

LARGEST_STEP_ERROR = 4.0
"""A path counts for no more than this, so that a few wild ones cannot outvote an ensemble."""
TOLERATED_STEP_ERROR = 0.05
"""A step is far too coarse if the mean over the paths is above this.

One step that is off by a quarter on every path reaches it, as does one path in 80 that is lost.
"""

# The error in a log density that any number of steps may have. An edge in a season, or a rate
# that the step resolves in a few parts, stays under it.
_ALLOWED_ERROR = 0.05
# Noise of the variance σ² h keeps a state off its equilibrium, to which it returns at some rate λ.
# The mean squared error is then (λ h)³ σ² h / 8, so this share allows for λ h up to about 1.
_ALLOWED_SHARE_OF_VARIANCE = 0.25
# Near 0, demographic noise has any variance per head, and would excuse any error.
_LARGEST_STEP_VARIANCE = 1.0
# The balance between a stage's inflow and its losses is right only while its loss z in one step is
# small. It counts as an error of this times z², which uses up the allowance at z = −1.
_INFLOW_ERROR = _ALLOWED_ERROR


class _Chart(NamedTuple):
    level: Array
    peak: Array


class StepErrors(Recorder):
    """The running value is the sum, over a span's steps, of the largest squared error."""

    def _squared_error(self, span: Span, drift: Drift) -> Array:
        numbers, rates = span.numbers, self.stepper.rates
        squares = []
        for i, (first, last) in enumerate(zip(drift.growth, drift.growth_end, strict=True)):
            error = (last - first) * (drift.h / 2)
            if rates.fed[i]:
                loss = jnp.minimum(last * drift.h, 0)
                error = abs(error) + _INFLOW_ERROR * loss**2
            if rates.drained[i]:
                # Its loss per head has a pole at 0, which no step resolves, and none has to. So
                # the error is taken relative to the start, once the state is under that.
                start = self.stepper.start[i]
                sizes = [numbers.ratio(u[i], start) for u in (drift.start, drift.guess)]
                error *= jnp.minimum(jnp.minimum(*sizes), 1)
                error = jnp.where(jnp.isfinite(error), error, 0)
            square = jnp.where(numbers.is_zero(i, drift.start[i]), 0, error**2)
            squares.append(square.max() if square.ndim else square)
        return lax.stop_gradient(reduce(jnp.maximum, squares))

    def _allowance(self, span: Span) -> Array:
        """The squared error that all the steps of the span may have together."""
        stepper, numbers, h = self.stepper, span.numbers, self.clock.h
        substep = stepper.substep(numbers, numbers.first, span.first.start, h, span.p)
        everyone = dict.fromkeys(range(len(numbers.first)), 1)
        variance = jnp.max(sum(term.variance(substep, everyone) for term in stepper.terms)) * h
        variance = lax.stop_gradient(jnp.fmin(variance, _LARGEST_STEP_VARIANCE))
        per_step = _ALLOWED_ERROR**2 + _ALLOWED_SHARE_OF_VARIANCE * variance
        return per_step * (1 if any(map(len, span.first.cuts)) else self.plan.span)

    def start(self, beginning: Beginning) -> _Chart:
        return _Chart(level=jnp.zeros(()), peak=jnp.zeros(()))

    def open(self, record: _Chart, path: Path) -> Array:
        return batched_as(path.status == Status.OK, jnp.zeros(()))

    def updater(self, span: Span) -> Update:
        def update(running: Array, taken: Taken) -> Array:
            return running + sum(self._squared_error(span, drift) for drift in taken.drifts)

        return update

    def close(self, record: _Chart, running: Array, span: Span, end: Path) -> _Chart:
        level = jnp.fmax(record.level + running - self._allowance(span), 0)
        # A failed path has a status of its own, and its later steps mean nothing.
        level = jnp.where(end.status == Status.OK, jnp.minimum(level, LARGEST_STEP_ERROR), 0)
        return _Chart(level, jnp.maximum(record.peak, level))

    def result(self, record: _Chart, end: State) -> dict[str, Any]:
        return {"step_error": record.peak}
