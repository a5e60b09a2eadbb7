"""Points that stand for deeper dips and higher peaks than any that a pilot has seen.

A long-run average of f is taken as that of f − LV, where L is the model's generator and V is fitted
so that f − LV is nearly constant (generator_control.py). If V is fitted on the points of a trial
run alone, the *pilot*, that holds only as far as those reach. Beyond them f − LV can be as far from
its mean as f is. The error of an estimate does not show that:

- A scarce species makes rare dips of many powers of ten, each of which lasts long. Most samples
  have no such dip, or end before they could have one.
- The time step cuts off the highest peaks. The coarser runs that bound the step's bias cut them off
  too, and so agree with the estimate.

So the fit takes such points as well. They are the pilot's most extreme points, moved further out as
if the tail of the log density were exponential. They need not have the true law, since any V keeps
the mean of LV at 0. If they lie where no path goes, they can spoil the fit, which then drops them.
"""

import math
from typing import NamedTuple

import numpy as np


class _Tail(NamedTuple):
    """How to continue one side of the laws of the log densities.

    A tail's *scale* is the distance over which it becomes e times rarer.

    Attributes:
        sign: −1 for dips, or 1 for peaks.
        parts: The most extreme of so many parts of the pilot's points is moved.
        least_scale: A state whose tail has a smaller scale gets no points.
        reach: The points are moved by up to so many scales.
        fraction: They make up this fraction of their set, and ordinary points the rest.
        most_cost: As in `RarePoints`.
    """

    sign: int
    parts: int
    least_scale: float
    reach: float
    fraction: float
    most_cost: float


class RarePoints(NamedTuple):
    """A set of points for a fit.

    Attributes:
        log_densities: The points, (states, places).
        most_cost: The factor by which they may raise the variance of f − LV on real paths.
    """

    log_densities: np.ndarray
    most_cost: float


# A tail's scale is measured between the two most extreme of so many parts of the pilot's points.
# Further out, the time step's cut would hide it.
_PARTS_FOR_A_SCALE = 16

# These numbers were chosen by how well the errors covered on models with known stationary laws.
# The lower tail of a species that can invade is exponential indeed, and is followed far. With a
# small scale its dips are brief and shallow, and a pilot has seen enough of them. If these points
# cost much, then the states have not followed each other down as they do on real paths.
_DIPS = _Tail(sign=-1, parts=16, least_scale=0.5, reach=12, fraction=1, most_cost=4)
# An upper tail is mostly lighter, and the rates grow fast along it. More points out there, or
# farther ones, would spoil the fit in the usual range. These few may cost much, since they do so
# just where the pilot's own variance says too little.
_PEAKS = _Tail(sign=1, parts=256, least_scale=0.0, reach=2.5, fraction=1 / 16, most_cost=256)


def _extremes(tail: _Tail, log_densities: np.ndarray, state: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points in one state's tail, (states, points), and each state's scale along it."""
    outermost_first = log_densities[:, np.argsort(-tail.sign * log_densities[state])]
    outermost, *_ = np.array_split(outermost_first, tail.parts, axis=1)
    first, second, *_ = np.array_split(outermost_first, _PARTS_FOR_A_SCALE, axis=1)
    # In an exponential tail, the means of these two parts are 2 ln 2 scales apart.
    scales = tail.sign * (first.mean(axis=1) - second.mean(axis=1)) / (2 * math.log(2))
    # Far out, a state that this one feeds keeps in proportion to it. Any other levels off, as a
    # prey does when its predator is scarce.
    follows = scales > scales[state] / 2
    return outermost, np.where(follows, scales[state], 0)


def _continued(
    tail: _Tail, is_resident: np.ndarray, log_densities: np.ndarray, places: int
) -> np.ndarray:
    """Return points beyond the residents' tails, (states, points). There may be none."""
    extremes = []
    for state in np.flatnonzero(is_resident).tolist():
        outermost, scales = _extremes(tail, log_densities, state)
        if scales[state] > tail.least_scale:
            extremes.append((outermost, scales))

    random = np.random.default_rng(0)
    points = [log_densities[:, :0]]
    for outermost, scales in extremes:
        count = int(tail.fraction * places / len(extremes))
        moves = tail.sign * np.outer(scales, random.uniform(0, tail.reach, count))
        points.append(random.choice(outermost, count, axis=1) + moves)
    return np.hstack(points)


def rare_points(
    is_resident: np.ndarray, log_densities: np.ndarray, places: int
) -> list[RarePoints]:
    """Return a set with deep dips and one with high peaks, if the pilot suggests any.

    Args:
        is_resident: For each state, whether it is present.
        log_densities: The pilot's points, (states, points).
        places: How many points each set is to have; no more than the pilot has.
    """
    sets = []
    for tail in (_DIPS, _PEAKS):
        rare = _continued(tail, is_resident, log_densities, places)
        if rare.size:
            filled = np.hstack([rare, log_densities])[:, :places]
            # Each half of a set is fitted with one half of the pilot, and should have its share.
            shuffled = np.random.default_rng(0).permutation(filled, axis=1)
            sets.append(RarePoints(shuffled, tail.most_cost))
    return sets
