"""The form in which both questions are answered."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .questions import Outcome
from .slopes import Slopes


class Answers(NamedTuple):
    """Some estimates for one species at one point. Each array has them on its last axis.

    Attributes:
        value: The risks or the times. They are NaN where there is only a bound.
        se: Their standard errors.
        error: The 95% bounds on their whole errors.
        bound: The highest that a risk may be, or the lowest that a time may be.
        outcome: The `Outcome` of each.
        is_within_rtol: Whether each has met its target.
        dt: The step of the replicas that gave each.
        failure: The probability of the paths that failed before they had crossed.
        unseen: The part of each error that is due to events too rare to have been met.
        slopes: Their slopes in each parameter that was asked for.
    """

    value: np.ndarray
    se: np.ndarray
    error: np.ndarray
    bound: np.ndarray
    outcome: np.ndarray
    is_within_rtol: np.ndarray
    dt: np.ndarray
    failure: np.ndarray
    unseen: np.ndarray
    slopes: Sequence[Slopes]

    @staticmethod
    def without_runs(
        count: int, value: float, bound: float, outcome: Outcome, parameters: int
    ) -> "Answers":
        """Return so many equal answers that needed no simulation: exact ones, or NaN."""
        exact = np.full(count, 0 * value)
        is_known = np.isfinite(exact)
        return Answers(
            value=np.full(count, value),
            se=exact,
            error=exact,
            bound=np.full(count, bound),
            outcome=np.full(count, outcome),
            is_within_rtol=is_known,
            dt=np.full(count, np.nan),
            failure=np.zeros(count),
            unseen=np.zeros(count),
            slopes=[Slopes(exact, exact, exact, is_known)] * parameters,
        )

    @staticmethod
    def joined(parts: Sequence["Answers"], order: np.ndarray) -> "Answers":
        """Join the estimates of several answers, and pick them in this order."""
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts)
