"""The even bins of a histogram over one or two states, and the counting of points into them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .saved_points import LOG_RANGE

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

    states: Sequence[int]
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

    def time_fractions(self, log_densities: np.ndarray) -> np.ndarray:
        """Return the fraction of its time that each half of each path spends in each bin.

        Args:
            log_densities: All states at even times, (states, paths, points).

        Returns:
            The fractions, (paths, 2, bins), with the bins of two axes flattened.
        """
        assert self.limits is not None
        _, paths, points = log_densities.shape
        low, high = self.limits.T[..., None, None]
        coordinates = self.coordinates(log_densities[list(self.states)])
        bin_numbers = np.floor((coordinates - low) / (high - low) * self.per_axis)
        is_inside = ((bin_numbers >= 0) & (bin_numbers < self.per_axis)).all(axis=0)

        # Each combination of a path, a half and a bin is one cell of a single count.
        path, half = np.broadcast_arrays(np.arange(paths)[:, None], np.arange(points) * 2 // points)
        indices = [index[is_inside].astype(int) for index in (path, half, *bin_numbers)]
        shape = (paths, 2) + (self.per_axis,) * len(self.states)
        counts = np.bincount(np.ravel_multi_index(indices, shape), minlength=math.prod(shape))
        return counts.reshape(paths, 2, -1) / (points / 2)
