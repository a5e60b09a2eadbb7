"""Tell when a mean over paths rests on rare large ones, so that its standard error misleads."""

import numpy as np

from .._execution.moments import Moments
from .._execution.preflight import Points, rates_at
from .._execution.run import Run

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
# The tail ends if a growth rate falls before the species is this many times its largest average.
_FAR_BEYOND = 100.0


def _largest_dominates(moments: Moments) -> np.ndarray:
    """Test positive samples by the ratio of their maximum to their sum.

    That ratio tends to 0 only if the mean is finite, and the like ratio of squares only if the
    variance is.
    """
    count = moments.samples
    with np.errstate(all="ignore"):
        usual_share = np.maximum(_LOGS_OF_THE_COUNT * np.log(count) / count, _LEAST_SHARE_OF_SUM)
        holds_the_mean = moments.highest > usual_share * moments.total
    return holds_the_mean & (moments.extreme_variance_fraction > _LEAST_SHARE_OF_VARIANCE)


def _is_unchecked(run: Run, u: np.ndarray, stages: list[int]) -> np.ndarray:
    """For each row of u, whether no growth rate falls as these stages grow far beyond it."""
    horizon = float(run.time_grid.h * run.time_grid.steps)
    larger = u.copy()
    larger[:, stages] *= _FAR_BEYOND
    growth, later = (rates_at(run, x.T, np.zeros(len(u)))[:, 0] for x in (u, larger))
    # A fall that would not cost one e-fold in the whole run is none.
    return ~np.any((growth - later) * horizon > 1, axis=(0, 1))


def has_heavy_tail(run: Run, points: Points, moments: Moments, power: int = 1) -> np.ndarray:
    """Whether one path holds much of a mean, and nothing in the model forbids far larger ones.

    A species that limits itself, or uses up its food, may have skewed averages too. But their tail
    ends near the paths that were seen, so that the standard error is of the right size.

    Args:
        run: The run, without its points.
        points: The parameters that vary, each (points,); empty for a single point.
        moments: Those of the time averages of u**power over the paths, each (points, states).
        power: 1 or 2.
    """
    start = np.stack(np.broadcast_arrays(*run.with_changes(points).u0), axis=-1)
    largest = abs(moments.highest) ** (1 / power)
    is_heavy = _largest_dominates(moments) & (largest > _LEAST_SHARE_OF_START * start)
    for stages in map(list, run.structure.members.values()):
        rows = np.flatnonzero(is_heavy[:, stages].any(axis=1))
        if len(rows):
            at_rows = run.with_changes({name: x[rows] for name, x in points.items()})
            is_unchecked = _is_unchecked(at_rows, largest[rows], stages)
            is_heavy[rows[:, None], stages] &= is_unchecked[:, None]
    return is_heavy
