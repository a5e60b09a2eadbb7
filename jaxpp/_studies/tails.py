"""Tell when a mean over paths rests on rare large ones, so that its standard error misleads."""

import numpy as np

from .._running.moments import Moments

HEAVY_TAIL = (
    "rest on a few large paths, and still rarer ones may hold most of the mean. With such a heavy "
    "tail no standard error is known, so it is given as inf. Use the logarithm or a quantile, or "
    "raise paths."
)

# The largest of n samples holds about ln(n) / n of their sum under an exponential tail, and about
# 1 / ln(n) under a tail on the edge of having no mean. The limits lie between the two.
_LOGS_OF_THE_COUNT = 2.5
_LEAST_SHARE_OF_SUM = 0.03
_LEAST_SHARE_OF_VARIANCE = 0.2
# Where a population is dying out, its slowest path holds the mean too, but that mean is negligible.
_LEAST_SHARE_OF_START = 0.1


def has_heavy_tail(moments: Moments, start: np.ndarray) -> np.ndarray:
    """Test the moments of a positive quantity by the ratio of its maximum to its sum.

    That ratio tends to 0 only if the mean is finite, and the like ratio of squares only if the
    variance is.

    Args:
        moments: Over the paths, with the states on the last axis.
        start: The quantity's value at t = 0, which broadcasts to them.
    """
    count = moments.samples
    with np.errstate(all="ignore"):
        usual_share = np.maximum(_LOGS_OF_THE_COUNT * np.log(count) / count, _LEAST_SHARE_OF_SUM)
        holds_the_mean = moments.highest > usual_share * moments.total
    holds_the_variance = moments.tail_share > _LEAST_SHARE_OF_VARIANCE
    matters = moments.highest > _LEAST_SHARE_OF_START * start
    return holds_the_mean & holds_the_variance & matters
