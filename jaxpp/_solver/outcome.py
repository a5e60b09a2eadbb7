"""What the solver reports of a path: how it ended, its last state, and what was recorded."""

import enum
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """How a path ended. `Solution.status` holds these numbers. A path that reaches 0 is OK."""

    OK = 0
    NEGATIVE = 1
    """A density went below zero. It is left as it is, never clipped."""
    NUMERICAL = 2
    """A density blew up or became NaN, or a far too coarse step could not be shortened."""
    INVALID = 3
    """Traced input was bad, or the model is undefined there. The outputs are NaN."""


CAUSES = 4
"""The number of statuses. During a run, one integer holds status + CAUSES · cause.

The cause says which of the model's ways of crossing zero failed the path. See `Outcome.cause`.
"""


class Outcome(NamedTuple):
    """What one path gives. A field that the plan's `Outputs` do not ask for is None.

    The shapes are those of one path. The solver puts the paths on a further, leading axis.

    Attributes:
        status: A `Status`, as an integer.
        final: The last densities, (states,).
        log_final: Their logarithms, which stay finite where the densities underflow, (states,).
        time_average: The mean of the densities, or of an expression, after the burn-in.
        second_moment: The mean of their squares over the same time.
        extinction_time: When each species first fell below its threshold, or inf, (species,).
        growth_rate: The mean slope of the invader's log density after the burn-in, per unit time.
        us: The densities at the saved points, (points, states).
        log_us: Their logarithms, (points, states).
        shown: The parameters that change during a run, by name, at the saved points.
        segment_means: The path's `SegmentMeans`.
        cause: Which of the model's ways of crossing zero failed the path, from 1; or 0 for none.
        step_error: A measure of how well the step resolved the drift. See step_error.py.
    """

    status: Array
    final: Array
    log_final: Array
    time_average: Array | None = None
    second_moment: Array | None = None
    extinction_time: Array | None = None
    growth_rate: Array | None = None
    us: Array | None = None
    log_us: Array | None = None
    shown: Any = None
    segment_means: Any = None
    cause: Array | None = None
    step_error: Array | None = None


def with_failure(status: Array, flags: Sequence[Array], code: int) -> Array:
    """Return `code` if any entry of any flag is set, and else the status as it was.

    A path keeps its first failure, so only a status that is still OK can change.
    """
    has_failed = reduce(jnp.logical_or, (flag.any() if flag.ndim else flag for flag in flags))
    return jnp.where((status == Status.OK) & has_failed, jnp.int32(code), status)
