"""Means and spreads over paths, in float64, that can be merged chunk by chunk."""

from typing import Any, NamedTuple

import numpy as np


def mean_and_se(samples: Any) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis. The error is NaN for fewer than two samples, and inf if the mean is."""
    samples = np.asarray(samples, np.float64)
    count = len(samples)
    with np.errstate(all="ignore"):
        mean = samples.sum(axis=0) / count
        se = np.sqrt(((samples - mean) ** 2).sum(axis=0) / (count * (count - 1)))
    return mean, np.where(np.isinf(mean), np.inf, se)


class Moments(NamedTuple):
    """The count, sum, spread and range of the samples that are not NaN."""

    samples: np.ndarray
    total: np.ndarray
    squares: np.ndarray  # about the mean
    lowest: np.ndarray
    highest: np.ndarray

    @staticmethod
    def of(values: np.ndarray) -> "Moments":
        """Reduce axis 1 of (points, paths, ...)."""
        values = np.ascontiguousarray(np.moveaxis(values, 1, -1), np.float64)
        sound = ~np.isnan(values)
        with np.errstate(all="ignore"):
            samples, total = sound.sum(axis=-1).astype(float), values.sum(axis=-1, where=sound)
            squares = ((values - (total / samples)[..., None]) ** 2).sum(axis=-1, where=sound)
        extremes = np.fmin.reduce(values, axis=-1), np.fmax.reduce(values, axis=-1)
        return Moments(samples, total, squares, *extremes)

    def merge(self, other: "Moments") -> "Moments":
        samples = self.samples + other.samples
        with np.errstate(all="ignore"):
            between = (self.mean - other.mean) ** 2 * self.samples * other.samples / samples
            between = np.where((self.samples > 0) & (other.samples > 0), between, 0)
            return Moments(
                samples,
                self.total + other.total,
                self.squares + other.squares + between,
                np.fmin(self.lowest, other.lowest),
                np.fmax(self.highest, other.highest),
            )

    @property
    def mean(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.total / self.samples

    @property
    def se(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            se = np.sqrt(self.squares / (self.samples * (self.samples - 1)))
        return np.where(np.isinf(self.total), np.inf, se)

    @property
    def extreme_variance_fraction(self) -> np.ndarray:
        """The share of the variance that the one most extreme sample holds."""
        with np.errstate(all="ignore"):
            farthest = np.maximum(self.highest - self.mean, self.mean - self.lowest)
            return np.where(self.highest > self.lowest, farthest**2 / self.squares, 0)


MomentTable = dict[str, Moments]


def merge(first: MomentTable | None, second: MomentTable) -> MomentTable:
    return second if first is None else {name: first[name].merge(second[name]) for name in second}
