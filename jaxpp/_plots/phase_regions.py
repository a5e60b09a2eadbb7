"""Find the regions of a phase diagram between the points of its grid.

At each grid point, each species has a sign: +1 if it can invade, −1 if not, and 0 if that is
undecided. Cells in the colours of these signs would make a staircase. So we interpolate the
invasion rate λ, which is smooth, and its margin of error m. The species surely invades where
λ − m > 0, and surely does not where −λ − m > 0. The strip between is left undecided.

We call these two fields the evidence for each sign. They are adjusted so that, at the grid points,
the evidence is positive for just the sign that the result holds. That matters where a point has a
sign but no rate. It also matters for a map with show="persists". There the signs say who persists,
which need not be who can invade, so a sign can disagree with its rate.
"""

import math
from typing import NamedTuple

import numpy as np

from .grid_axes import axis_scale

# Each axis is interpolated to at least so many intervals, too fine for corners to show in print.
_FINE_INTERVALS = 300
# A sure sign keeps at least this fraction of its rate as evidence, however wide the margin is.
_LEAST_EVIDENCE = 0.05


class Region(NamedTuple):
    """The part of the plane in which just certain species have the sign +1."""

    is_positive: tuple[bool, ...]  # for each species
    evidence: np.ndarray  # on the fine grid, (y, x); it is positive inside the region


def refined(values: np.ndarray) -> np.ndarray:
    """Interpolate an array linearly along each axis, onto a fine grid that holds all its points.

    Each axis must have two or more points.
    """
    from scipy.ndimage import map_coordinates

    fine_indices = []
    for length in values.shape:
        parts = math.ceil(_FINE_INTERVALS / (length - 1))
        fine_indices.append(np.linspace(0, length - 1, parts * (length - 1) + 1))
    coordinates = np.meshgrid(*fine_indices, indexing="ij")
    return map_coordinates(values.astype(float), coordinates, order=1, mode="nearest")


def refined_axis(values: np.ndarray) -> np.ndarray:
    """Return a parameter's values on the fine grid, evenly spaced on the scale of its axis."""
    return np.exp(refined(np.log(values))) if axis_scale(values) == "log" else refined(values)


def _evidence_for_positive(sign: np.ndarray, rate: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """Return one species' evidence for +1 on the fine grid, from arrays (y, x) at the points."""
    has_size = np.isfinite(rate) & (rate != 0)
    typical_size = np.median(abs(rate[has_size])) if has_size.any() else 1.0
    size = np.where(has_size, abs(rate), typical_size)
    margin = np.where(np.isfinite(margin), margin, 0)

    # A sure sign takes only its size from the rate, as the two can disagree.
    if_positive = np.maximum(size - margin, _LEAST_EVIDENCE * size)
    if_negative = -size - margin
    if_too_near_zero = rate - margin
    evidence = np.select(
        [sign > 0, sign < 0, abs(rate) < margin],
        [if_positive, if_negative, if_too_near_zero],
        default=-size,  # The sign is undecided, and not because the rate is near 0.
    )
    # The rates of two species can differ in scale, and their evidence is going to be compared.
    return refined(evidence / typical_size)


def sure_regions(signs: np.ndarray, rates: np.ndarray, margins: np.ndarray) -> list[Region]:
    """Return a region for each combination of sure signs that some grid point has.

    A combination that only the interpolation gives may be impossible, such as a predator without
    its prey. So it has no region, and its place is left undecided.

    Args:
        signs: +1, −1 or 0, of the shape (species, y, x).
        rates: The invasion rates, of the same shape. They may be NaN.
        margins: The distance from 0 at which each rate's sign is sure, likewise.

    Returns:
        The regions, from that with the most positive signs to that with the fewest. The
        legend lists them in this order.
    """
    for_positive = list(map(_evidence_for_positive, signs, rates, margins))
    # The evidence for −1 is that for +1, once the signs and the rates are negated.
    for_negative = list(map(_evidence_for_positive, -signs, -rates, margins))

    all_are_sure = (signs != 0).all(axis=0)
    combinations = {tuple(point) for point in (signs[:, all_are_sure] > 0).T.tolist()}
    regions = []
    for is_positive in sorted(combinations, key=lambda flags: (sum(flags), flags), reverse=True):
        by_species = [
            for_positive[species] if positive else for_negative[species]
            for species, positive in enumerate(is_positive)
        ]
        regions.append(Region(is_positive, evidence=np.min(by_species, axis=0)))
    return regions
