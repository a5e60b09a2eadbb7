"""The paths from which long-run averages and their slopes are estimated."""

from typing import NamedTuple

import numpy as np


class Sample(NamedTuple):
    """What some paths gave. The first two are (paths, segments, 1 + parameters, outputs)."""

    best: np.ndarray
    bends: np.ndarray  # the slopes, less those of lower order
    plain: np.ndarray  # (paths, segments, outputs)
    failed: np.ndarray
    strayed: np.ndarray  # whether the path has lost a resident, or let one escape
    sizes: np.ndarray  # (paths, points, outputs): of the quantity, on the first paths alone
