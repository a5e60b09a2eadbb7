"""Tell when a mean over paths rests on rare large ones, so that its standard error misleads.

The usual case is geometric Brownian motion over a long time: nearly all paths shrink, and the mean
is held up by outbreaks that are too rare to be in the sample. We call a tail heavy if both of these
hold:

- One path holds much of the sample's sum and of its variance. This is the ratio of the maximum to
  the sum (Embrechts, Klüppelberg and Mikosch, 1997, "Modelling Extremal Events").
- Nothing in the model forbids far larger paths. A species that limits itself, or uses up its food,
  may have skewed averages too. But their tail ends near the paths that were seen, so that the
  standard error is of the right size.
"""

import numpy as np

from .._execution.moments import Moments
from .._execution.run import Run
from .._execution.sampled_rates import Points, rates_at

HEAVY_TAIL = (
    "rest on a few large paths, and still rarer ones may hold most of the mean. With such a heavy "
    "tail no standard error is known, so it is given as inf. Use the logarithm or a quantile, or "
    "raise paths."
)
"""The end of a message that begins by naming some averages."""

# The largest of n samples holds about ln(n) / n of their sum under an exponential tail, and about
# 1 / ln(n) under a tail on the edge of having no mean. Our limit lies between the two: it is this
# multiple of the first, but no less than a fixed fraction.
_MULTIPLE_OF_LIGHT_TAIL = 2.5
_LEAST_FRACTION_OF_SUM = 0.03
_LEAST_FRACTION_OF_VARIANCE = 0.2
# Where a population is dying out, its slowest path holds the mean too, but that mean is negligible.
# So the largest average must reach this fraction of the starting density.
_LEAST_FRACTION_OF_START = 0.1
# The tail ends if a growth rate falls before the species is this many times its largest average.
_FAR_BEYOND = 100.0


def _largest_dominates(moments: Moments) -> np.ndarray:
    """Test whether the largest of some positive samples holds much of their sum and variance.

    As the samples grow in number, the ratio of their maximum to their sum tends to 0 only if the
    mean is finite. The like ratio of their squares does so only if the variance is finite.
    """
    count = moments.samples
    with np.errstate(all="ignore"):  # There may be no samples.
        limit = _MULTIPLE_OF_LIGHT_TAIL * np.log(count) / count
        limit = np.maximum(limit, _LEAST_FRACTION_OF_SUM)
        holds_the_sum = moments.highest > limit * moments.total
    holds_the_variance = moments.extreme_variance_fraction > _LEAST_FRACTION_OF_VARIANCE
    return holds_the_sum & holds_the_variance


def _grows_unchecked(run: Run, u: np.ndarray, stages: np.ndarray) -> np.ndarray:
    """For each point, say whether no growth rate falls as one species grows far beyond u.

    Args:
        run: The run, with the parameters of these points.
        u: The largest averages that were seen, (points, states).
        stages: The places of the species' states.
    """

    def growth_at(densities: np.ndarray) -> np.ndarray:
        rates = rates_at(run, densities.T, np.zeros(len(densities)))
        growth, _inflow, _noise = np.moveaxis(rates, 1, 0)
        return growth  # (regimes, states, points)

    far_beyond = u.copy()
    far_beyond[:, stages] *= _FAR_BEYOND
    fall = growth_at(u) - growth_at(far_beyond)

    # A fall is negligible if over the whole run it would change a density by less than a factor e.
    horizon = float(run.time_grid.h * run.time_grid.steps)
    return ~np.any(fall * horizon > 1, axis=(0, 1))


def has_heavy_tail(run: Run, points: Points, moments: Moments, power: int = 1) -> np.ndarray:
    """For each point and state, say whether the paths' time averages have a heavy tail.

    Args:
        run: The run, with the parameters that do not vary.
        points: The parameters that vary, by name, each (points,); empty for a single point.
        moments: Those of the time averages of u**power over the paths, each (points, states).
        power: 1 or 2.
    """
    start = np.stack(np.broadcast_arrays(*run.with_changes(points).u0), axis=-1)
    largest = abs(moments.highest) ** (1 / power)
    is_heavy = _largest_dominates(moments) & (largest > _LEAST_FRACTION_OF_START * start)

    for places in run.structure.members.values():
        stages = np.array(places)
        suspects = np.flatnonzero(is_heavy[:, stages].any(axis=1))
        if len(suspects) == 0:
            continue
        at_suspects = run.with_changes({name: values[suspects] for name, values in points.items()})
        is_unchecked = _grows_unchecked(at_suspects, largest[suspects], stages)
        is_heavy[np.ix_(suspects, stages)] &= is_unchecked[:, None]
    return is_heavy
