"""Tell from an ensemble who is lost, and whether the rest have reached their long-run law.

The code runs in NumPy on the host, and in JAX under a trace. A series is an array of shape
(paths, segments, quantities).
"""

from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np

from .._execution.run import Numbers

MAX_RHAT = 1.1
# Differences under this many e-folds are taken for none.
_RESOLUTION = 2e-3
# A state this many e-folds under its floor is absent, or is fed by the invader alone.
_BURIED = 100.0
_SMALLEST_SHARE = -12.0  # the logarithm of the least share of the invader that is watched


@lru_cache
def _fixed_normals(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


@lru_cache
def _normal_scores(count: int) -> np.ndarray:
    return np.array([NormalDist().inv_cdf((k + 5 / 8) / (count + 1 / 4)) for k in range(count)])


def with_tie_breaking_noise(series: Numbers) -> Numbers:
    """Add a fixed trace of noise, which hides differences too small to matter, and breaks ties."""
    return series + (_RESOLUTION + 1e-5 * abs(series)) * _fixed_normals(series.shape)


def _split_rhat(series: Numbers, xp: Any) -> Numbers:
    length = series.shape[1] // 2
    halves = series.reshape(-1, length, series.shape[2])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    return xp.sqrt(1 - 1 / length + halves.mean(axis=1).var(axis=0, ddof=1) / within)


def rhat(series: Numbers, xp: Any = np) -> Numbers:
    """For each quantity, how much more the halves of all paths differ than each one varies.

    This is the rank-normalised split R̂, with its folded form, of Vehtari and others (Bayesian
    Analysis 16, 2021). Ranks hide a single path far from all others, so the plain R̂ counts too.
    """
    flat = series.reshape(-1, series.shape[2])
    both = xp.concatenate([flat, abs(flat - xp.median(flat, axis=0))], axis=1)
    scores = xp.asarray(_normal_scores(len(flat)))[both.argsort(axis=0).argsort(axis=0)]
    every = xp.concatenate([flat, scores], axis=1).reshape(*series.shape[:2], -1)
    return _split_rhat(every, xp).reshape(3, -1).max(axis=0)


def contributors(samples: Numbers) -> Numbers:
    """The effective number of the samples, on the first axis, that make up their variance.

    It is a third of them for a normal law, and about 1 if one rare event outweighs all the rest.
    """
    squares = (samples - samples.mean(axis=0)) ** 2
    squares = squares / (squares.max(axis=0) + 1e-37)
    return (squares.sum(axis=0) ** 2 + 1e-37) / ((squares**2).sum(axis=0) + 1e-37)


def converged_quantities(series: Numbers, xp: Any = np) -> Numbers:
    """For each quantity, whether paths show one law throughout, and enough of its rare events."""
    enough = contributors(series.reshape(-1, series.shape[2])) >= len(series) / 2
    return (rhat(series, xp) <= MAX_RHAT) & enough


def has_converged(series: Numbers, xp: Any = np) -> Numbers:
    """Whether they do so for all the quantities."""
    return xp.all(converged_quantities(series, xp))


def trend(series: Numbers, xp: Any = np, least: float = 3e-4) -> Numbers:
    """+1, -1 or 0 for each quantity; 0 if it changes by less than `least` between the halves.

    A cycle that all paths share has no spread between them, so the series' own roughness counts.
    """
    half, mean_path = series.shape[1] // 2, series.mean(axis=0)
    change = series[:, half:].mean(axis=1) - series[:, :half].mean(axis=1)
    rough = 0.3 * xp.median(abs(xp.diff(mean_path, 2, axis=0)), axis=0)
    margin = 3 * xp.hypot(change.std(axis=0) / max(len(change) - 1, 1) ** 0.5, rough)
    mean = change.mean(axis=0)
    return xp.where(abs(mean) > margin + least + 1e-5 * abs(mean_path[-1]), xp.sign(mean), 0)


def paths_keep_own_means(
    spread: Numbers, change: Numbers, mean: Numbers, paths: Numbers
) -> Numbers:
    """Whether paths differ for good, from the spread of their rates and of the change in each.

    If they forget their past, the change between two halves has twice the spread of the whole.
    """
    return (4 * spread**2 > (10 + 400 / paths) * change**2) & (spread > 0.05 * abs(mean))
