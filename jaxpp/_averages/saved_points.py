"""Read the points that paths have saved at even times."""

import math

import numpy as np

from .._estimators.cases import SEGMENTS, PathSummary
from .._execution.adaptive import TimeSettings

LOG_RANGE = 700.0
"""exp(x) is a positive and finite float64 for |x| up to this."""


def window_points(summary: PathSummary, times: TimeSettings) -> np.ndarray:
    """Return the log densities that were saved after the burn-in, (states, paths, points).

    The earliest few are dropped, so that every segment of the window has as many points. A run
    that is too short for that has fewer points than segments.
    """
    first = math.ceil(times.burn_steps / times.save_every)
    stop = (times.steps - 1) // times.save_every + 1
    count = stop - first
    if count >= SEGMENTS:
        count -= count % SEGMENTS
    points = np.moveaxis(summary.points[:, stop - count : stop], -1, 0)
    return np.maximum(np.ascontiguousarray(points, float), -LOG_RANGE)


def segment_sums(values: np.ndarray) -> np.ndarray:
    """Sum over each time segment: from (outputs, paths, times) to (paths, segments, outputs).

    With fewer times than segments, the last segments are empty and have the sum 0.
    """
    sums = [segment.sum(axis=2) for segment in np.array_split(values, SEGMENTS, axis=2)]
    return np.transpose(sums, (2, 0, 1))
