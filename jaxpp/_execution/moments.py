"""Means and standard errors over paths, in float64, that can be built up piece by piece.

A sweep cannot keep every path. It reduces each batch of paths to a few sums, and merges these by
the pairwise formula of Chan, Golub and LeVeque (1979), "Updating formulae and a pairwise algorithm
for computing sample variances". Unlike a plain sum of squares, that loses no digits when the
spread is small beside the mean.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


def mean_and_se(samples: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over the first axis, and its standard error.

    The error is NaN if there are fewer than two samples, and infinite if the mean is.
    """
    values = np.asarray(samples, np.float64)
    count = len(values)
    with np.errstate(all="ignore"):
        mean = values.sum(axis=0) / count
        squared_deviations = ((values - mean) ** 2).sum(axis=0)
        se = np.sqrt(squared_deviations / (count * (count - 1)))
    return mean, np.where(np.isinf(mean), np.inf, se)


def mean_of_sound_paths(samples: ArrayLike, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and its standard error, from one sample for each path that did not fail.

    `paths` counts the failed ones too. The error is infinite where they could matter, as
    `Moments.lacks_too_many` judges.
    """
    mean, se = mean_and_se(samples)
    if not len(np.asarray(samples)):
        return mean, se
    lacks_too_many = Moments.of(np.asarray(samples)[None]).lacks_too_many(paths)[0]
    return mean, np.where(lacks_too_many, np.inf, se)


class Moments(NamedTuple):
    """A summary of the samples that are not NaN. A failed path gives NaN, and so is left out.

    All fields have one shape, with the points first. Checkpoints store them in this order.

    Attributes:
        samples: The number of samples.
        total: Their sum.
        squared_deviations: The sum of their squared distances from the mean.
        lowest: The least of them.
        highest: The greatest of them.
    """

    samples: np.ndarray
    total: np.ndarray
    squared_deviations: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @staticmethod
    def of(values: np.ndarray) -> "Moments":
        """Reduce values of shape (points, paths, ...) to moments of shape (points, ...)."""
        # NumPy sums fastest along the last axis of a contiguous array.
        values = np.ascontiguousarray(np.moveaxis(values, 1, -1), np.float64)
        is_counted = ~np.isnan(values)
        with np.errstate(all="ignore"):
            samples = is_counted.sum(axis=-1).astype(float)
            total = values.sum(axis=-1, where=is_counted)
            deviations = values - (total / samples)[..., None]
            squared_deviations = (deviations**2).sum(axis=-1, where=is_counted)
        return Moments(
            samples=samples,
            total=total,
            squared_deviations=squared_deviations,
            lowest=np.fmin.reduce(values, axis=-1),
            highest=np.fmax.reduce(values, axis=-1),
        )

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Moments":
        """Apply a function, such as a reshaping, to every field."""
        return Moments(*(function(field) for field in self))

    def merge(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of samples together.

        Sets of m and n samples whose means differ by d add d² m n / (m + n) to the sum of their
        squared deviations.
        """
        samples = self.samples + other.samples
        both_have_samples = (self.samples > 0) & (other.samples > 0)
        with np.errstate(all="ignore"):
            between = (self.mean - other.mean) ** 2 * self.samples * other.samples / samples
            between = np.where(both_have_samples, between, 0)
            return Moments(
                samples=samples,
                total=self.total + other.total,
                squared_deviations=self.squared_deviations + other.squared_deviations + between,
                lowest=np.fmin(self.lowest, other.lowest),
                highest=np.fmax(self.highest, other.highest),
            )

    @property
    def mean(self) -> np.ndarray:
        """The samples' mean, which is NaN where there are none."""
        with np.errstate(all="ignore"):
            return self.total / self.samples

    @property
    def se(self) -> np.ndarray:
        """The standard error of the mean, as in `mean_and_se`."""
        with np.errstate(all="ignore"):
            se = np.sqrt(self.squared_deviations / (self.samples * (self.samples - 1)))
        return np.where(np.isinf(self.total), np.inf, se)

    @property
    def _farthest(self) -> np.ndarray:
        """The largest distance of any sample from the mean."""
        with np.errstate(all="ignore"):
            return np.maximum(self.highest - self.mean, self.mean - self.lowest)

    def lacks_too_many(self, paths: int) -> np.ndarray:
        """Whether the failed paths, out of `paths` in all, could move the mean beyond its error.

        A path does not fail by mere chance, but because it has gone to an extreme. So we take each
        to lie as far from the mean as the farthest sample does, or as 0 does if that is farther.
        """
        failed_fraction = 1 - self.samples / paths
        with np.errstate(all="ignore"):
            return failed_fraction * np.maximum(self._farthest, abs(self.mean)) > self.se

    @property
    def extreme_variance_fraction(self) -> np.ndarray:
        """The fraction of the variance that comes from the one sample farthest from the mean.

        A value near 1 is a sign of a heavy tail, under which the standard error is unreliable.
        """
        with np.errstate(all="ignore"):
            fraction = self._farthest**2 / self.squared_deviations
        return np.where(self.highest > self.lowest, fraction, 0)


MomentTable = dict[str, Moments]
"""The moments of each output of a job, by the output's name."""


def merge_tables(earlier: MomentTable | None, later: MomentTable) -> MomentTable:
    """Merge the moments of each output. `earlier` is None if there are no samples yet."""
    if earlier is None:
        return later
    return {name: earlier[name].merge(later[name]) for name in later}
