"""Read the log densities that paths have saved at even times, on the device that holds them.

A path saves up to 1,024 points. Those after the burn-in form its window, which is divided into time
segments with equally many points. The functions here are called under `jax.jit`, in float64. Their
arrays have room for the longest window, so that one program serves runs of any length.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._estimators.cases import SEGMENTS
from .._execution.adaptive import MOST_SAVED_POINTS, TimeSettings

LOG_RANGE = 700.0
"""exp(x) is a positive and finite float64 for |x| up to this."""

MOST_POINTS_IN_A_SEGMENT = MOST_SAVED_POINTS // SEGMENTS


class Window(NamedTuple):
    """Which of a path's saved points are used.

    Attributes:
        first: The index of the first one.
        per_segment: How many there are in each time segment.
        segments: How many segments have any. They are fewer than usual only in a very short run.
    """

    first: int
    per_segment: int
    segments: int

    @staticmethod
    def of(times: TimeSettings) -> "Window":
        """Take the points after the burn-in, but for the few earliest that fill no segment."""
        after_burn_in = math.ceil(times.burn_steps / times.save_every)
        stop = int(times.steps - 1) // times.save_every + 1
        segments = min(stop - after_burn_in, SEGMENTS)
        per_segment = (stop - after_burn_in) // max(segments, 1)
        return Window(stop - segments * per_segment, per_segment, segments)

    @property
    def points(self) -> int:
        """The number of points on each path."""
        return self.segments * self.per_segment

    def on_host(self, saved: np.ndarray) -> np.ndarray:
        """Cut a pilot's points, (paths, times, states), to (states, paths, points)."""
        points = np.moveaxis(saved[:, self.first : self.first + self.points], -1, 0)
        return np.maximum(np.ascontiguousarray(points, float), -LOG_RANGE)


@jax.jit
def by_segment(saved: Array, window: Window) -> Array:
    """Arrange saved points, (paths, times, states), by their positions within the time segments.

    Returns:
        The log densities, (positions, states, paths × segments). The segments of a path are
        adjacent. Positions and segments beyond those of the window have no meaning.
    """
    positions = jnp.arange(MOST_POINTS_IN_A_SEGMENT)[:, None]
    times = window.first + positions + window.per_segment * jnp.arange(SEGMENTS)
    points = jnp.take(saved, times, axis=1, mode="clip")  # (paths, positions, segments, states)
    points = points.transpose(1, 3, 0, 2).reshape(len(positions), saved.shape[2], -1)
    return jnp.maximum(points.astype(float), -LOG_RANGE)


def is_in_window(saved: Array, window: Window) -> Array:
    """Mark the times of saved points, (paths, times, states), that lie in the window, (times,)."""
    times = jnp.arange(saved.shape[1])
    return (times >= window.first) & (times < window.first + window.points)
