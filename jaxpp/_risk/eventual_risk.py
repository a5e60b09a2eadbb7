"""The chance of ever falling under a level, with no limit on the time.

Pilot runs are lengthened until they show what becomes of the survivors. Two cases have an answer:

- The survivors grow without bound, and are no longer lost. The risk is then the risk by the end of
  that run. What was lost in its second half stands for what may be lost later, as an error.
- The survivors are lost at a constant rate. The mean time is then finite, so the risk is 1.

In any other case the risk is not known. That includes a population which is so safe that no loss is
seen, since no run can tell a tiny rate of loss from none.
"""

from collections.abc import Sequence

import jax
import numpy as np

from .answers import Answers
from .lifetime import VANISHED_LOSS, Horizon, find_horizon, times_within
from .probability import risks_by_times
from .questions import Outcome, Question

# To show that a mean time is finite, a rough estimate of it will do.
_RTOL_OF_THE_TIME = 0.5


def _unknown(outcome: Outcome, parameters: Sequence[str]) -> Answers:
    return Answers.without_runs(1, np.nan, bound=1.0, outcome=outcome, parameters=len(parameters))


def _risk_before_escape(question: Question, horizon: Horizon, parameters: Sequence[str]) -> Answers:
    """Estimate the risk up to a time by which the survivors have escaped."""
    end = horizon.marks.horizon
    remaining = question._replace(budget=question.budget - horizon.experiment.spent)
    by_time = risks_by_times(remaining, [end / 2, end], census=0.0, parameters=parameters)
    # Every array of the answers, and of their slopes, has one entry for each of the two times.
    at_end = jax.tree.map(lambda array: array[1:], by_time)
    if at_end.unseen.item() > 0:  # An event that no path has met has for ever in which to happen.
        return _unknown("bounded", parameters)

    # A risk that cannot be told from 0 is NaN. We then take the most that the pilots can have lost
    # in their second half, given that they found the survivors to have escaped.
    late_loss = np.nan_to_num(np.diff(by_time.value), nan=VANISHED_LOSS)
    error = at_end.error + late_loss
    return at_end._replace(
        error=error,
        bound=np.minimum(at_end.bound + late_loss, 1),
        is_within_rtol=error <= question.rtol * at_end.value,
    )


def eventual_risk(question: Question, parameters: Sequence[str]) -> Answers:
    """Estimate the chance of ever being under the level, and its slopes in these parameters."""
    # This is a risk of exactly 1, with slopes of 0.
    certain = Answers.without_runs(
        1, 1.0, bound=1.0, outcome="estimated", parameters=len(parameters)
    )
    if question.starts_below:
        return certain
    horizon = find_horizon(question)
    if horizon.has_escaped:
        return _risk_before_escape(question, horizon, parameters)
    if horizon.is_rising:  # Some survivors may be escaping, while others are still being lost.
        return _unknown("unsettled", parameters)

    rough = question._replace(rtol=_RTOL_OF_THE_TIME)
    mean_time = times_within(horizon, rough, probabilities=[], parameters=[])
    outcome = mean_time.outcome.item()
    if outcome == "estimated":
        return certain._replace(dt=mean_time.dt, failure=mean_time.failure)
    return _unknown("failed" if outcome == "failed" else "unsettled", parameters)
