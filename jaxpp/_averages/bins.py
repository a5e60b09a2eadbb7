"""The even bins of a histogram over one or two states, and the counting of points into them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._estimators.cases import PathSummary
from .._execution.reductions import Reducer
from .saved_points import LOG_RANGE, Window, is_in_window

# A bin must span so many floats, or rounding would move a visible part of its points.
_FLOATS_IN_A_BIN = 1000


class Bins(NamedTuple):
    """Even bins over one or two states, or over their logarithms.

    Attributes:
        states: The indices of those states.
        per_axis: The number of bins along each of them.
        log: Whether the axes are ln u, and not u.
        limits: The ends of each axis, (axes, 2); None until a pilot has chosen them.
    """

    states: tuple[int, ...]
    per_axis: int
    log: bool
    limits: np.ndarray | None

    def coordinates(self, log_densities: np.ndarray) -> np.ndarray:
        """Turn log densities into the histogram's coordinates."""
        return log_densities if self.log else np.exp(np.minimum(log_densities, LOG_RANGE))

    def are_too_fine_for(self, epsilon: float) -> bool:
        """Tell whether floats of this relative spacing hold a log density too roughly."""
        assert self.limits is not None
        widths = np.diff(self.limits)[:, 0] / self.per_axis
        farthest = abs(self.limits).max(axis=1)
        if self.log:
            log_widths = widths
            log_sizes = farthest
        else:
            log_widths = widths / farthest
            log_sizes = abs(np.log(farthest))
        spacing = epsilon * np.maximum(log_sizes, 1)
        return bool(np.any(log_widths < _FLOATS_IN_A_BIN * spacing))


@partial(jax.jit, static_argnums=0)
def _count(bins: Bins, limits: Array, saved: Array, window: Window) -> Array:
    """Count saved points, (paths, times, states), into (paths, halves of the window, bins).

    The bins of two axes are flattened. `bins` is static, and so its `limits` come separately.
    """
    paths, times, _ = saved.shape
    coordinates = jnp.maximum(saved[..., bins.states].astype(float), -LOG_RANGE)
    if not bins.log:
        coordinates = jnp.exp(jnp.minimum(coordinates, LOG_RANGE))
    low, high = limits.T
    bin_numbers = jnp.floor((coordinates - low) / (high - low) * bins.per_axis)
    is_inside = ((bin_numbers >= 0) & (bin_numbers < bins.per_axis)).all(axis=2)
    is_counted = is_inside & is_in_window(saved, window)

    path = jnp.arange(paths)[:, None]
    half = (jnp.arange(times) - window.first) * 2 // window.points
    # A point that is not counted adds 0, wherever its indices are clipped to.
    indices = (path, half, *jnp.unstack(bin_numbers.astype(int), axis=2))
    counts = jnp.zeros((paths, 2) + (bins.per_axis,) * len(bins.states), jnp.int32)
    counts = counts.at[indices].add(is_counted.astype(jnp.int32), mode="clip")
    return counts.reshape(paths, 2, -1).astype(jnp.int16)


class Counting(NamedTuple):
    """A reduction that puts counts, (paths, halves of the window, bins), for the saved points."""

    bins: Bins
    window: Window

    @property
    def steps(self) -> int:
        """Counting a point costs next to nothing beside the steps between two points."""
        return 0

    def __call__(self, summary: PathSummary, reducer: Reducer) -> PathSummary:
        static = (self.bins._replace(limits=None),)
        counts = reducer(_count, static, self.bins.limits, summary.points, self.window)
        return summary._replace(points=counts)
