"""Convergence tests: have the paths of an ensemble reached one stationary law?

These are the tests of Markov chain Monte Carlo, with a path in the place of a chain. They work on
batch means: a "series" holds the mean of each quantity over each time segment of each path, in the
shape (paths, segments, quantities). The quantities are log densities or scaled growth rates, so
that no threshold here depends on the model's units.

`xp` is NumPy on the host, and `jax.numpy` under a trace.
"""

from functools import lru_cache
from statistics import NormalDist
from types import ModuleType

import numpy as np

from .._execution.run import Numbers

MAX_RHAT = 1.1
"""The largest R̂ that counts as converged, which is the customary limit."""

RESOLUTION = 2e-3
"""Differences in a log density that are smaller than this are taken for none."""

# Differences under this fraction of a value may be float32's rounding, summed over many steps.
_RELATIVE_ROUNDING = 1e-5
# This is near the smallest float32, and keeps 0 / 0 out of a ratio.
_TINY = 1e-37

# A trend must exceed so many standard errors, and by default also the second number.
_TREND_ERRORS = 3
_LEAST_TREND = 3e-4
# The part of the mean path's typical second difference that counts as the noise of its trend.
_ROUGHNESS_WEIGHT = 0.3

# Paths keep means of their own if a ratio of variances exceeds this, plus the second number over
# the count of paths. The ratio is noisy when paths are few, so we then ask for more.
_CRITICAL_RATIO = 10
_SMALL_SAMPLE_MARGIN = 400
# Attractors whose means differ by under this fraction give the same answer, and count as one.
_NEGLIGIBLE_SPREAD = 0.05


@lru_cache
def _fixed_normals(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def with_tie_breaking_noise(series: Numbers) -> Numbers:
    """Add a trace of noise, the same at every call, which hides differences too small to matter.

    Without it, paths that have come to rest would have the variance 0, and tied ranks.
    """
    size = RESOLUTION + _RELATIVE_ROUNDING * abs(series)
    return series + size * _fixed_normals(series.shape)


@lru_cache
def _normal_scores(count: int) -> np.ndarray:
    """Return Blom's normal score Φ⁻¹((rank − 3/8) / (count + 1/4)) for the ranks 1 to `count`."""
    chances = (np.arange(1, count + 1) - 3 / 8) / (count + 1 / 4)
    return np.array([NormalDist().inv_cdf(chance) for chance in chances])


def _split_rhat(series: Numbers, xp: ModuleType) -> Numbers:
    """Return Gelman and Rubin's R̂ for each quantity, with each half of a path as a chain."""
    _, segments, quantities = series.shape
    length = segments // 2
    chains = series.reshape(-1, length, quantities)
    within = chains.var(axis=1, ddof=1).mean(axis=0)
    between = chains.mean(axis=1).var(axis=0, ddof=1)
    return xp.sqrt(1 - 1 / length + between / within)


def rhat(series: Numbers, xp: ModuleType = np) -> Numbers:
    """Measure how much more the halves of all paths differ than each one varies, (quantities,).

    The result is near 1 if they all sample one law. It is the largest of three split R̂:

    - the rank-normalised one, which compares the halves' locations even under heavy tails;
    - the folded one, on the ranks of the distances from the median, which compares their scales;
    - the plain one, since ranks would hide a single path that lies far from all others.

    The first two are from Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021,
    "Rank-normalization, folding, and localization: an improved R̂ for assessing convergence of
    MCMC").
    """
    paths, segments, quantities = series.shape
    values = series.reshape(-1, quantities)
    folded = abs(values - xp.median(values, axis=0))
    ranks = xp.concatenate([values, folded], axis=1).argsort(axis=0).argsort(axis=0)
    scores = xp.asarray(_normal_scores(len(values)))[ranks]

    three_forms = xp.concatenate([values, scores], axis=1).reshape(paths, segments, -1)
    return _split_rhat(three_forms, xp).reshape(3, quantities).max(axis=0)


def _effective_contributors(samples: Numbers) -> Numbers:
    """Return the effective number of the samples, on the first axis, that make up their variance.

    This is Kish's effective size, (Σ w)² / Σ w², with the squared deviations for the weights w. It
    is a third of the samples for a normal law, and about 1 if one rare event outweighs the rest.
    """
    squares = (samples - samples.mean(axis=0)) ** 2
    weights = squares / (squares.max(axis=0) + _TINY)
    return (weights.sum(axis=0) ** 2 + _TINY) / ((weights**2).sum(axis=0) + _TINY)


def converged_quantities(series: Numbers, xp: ModuleType = np) -> Numbers:
    """Test for each quantity whether the paths show one law, and enough of its rare events.

    If the variance rests on fewer segments than half the number of paths, then most paths have not
    yet met the events that matter, and their agreement proves nothing.
    """
    paths, _, quantities = series.shape
    has_enough_events = _effective_contributors(series.reshape(-1, quantities)) >= paths / 2
    return (rhat(series, xp) <= MAX_RHAT) & has_enough_events


def has_converged(series: Numbers, xp: ModuleType = np) -> Numbers:
    """Test whether every quantity has converged."""
    return xp.all(converged_quantities(series, xp))


def trend(series: Numbers, xp: ModuleType = np, least: float = _LEAST_TREND) -> Numbers:
    """Test whether each quantity rises (+1), falls (−1) or does neither (0) over the window.

    This is a paired test of the second half of each path against its first.

    Args:
        series: The batch means, (paths, segments, quantities).
        xp: The array library.
        least: A change between the halves counts only as far as it exceeds this.
    """
    paths, segments, _ = series.shape
    half = segments // 2
    changes = series[:, half:].mean(axis=1) - series[:, :half].mean(axis=1)
    mean_change = changes.mean(axis=0)
    se = changes.std(axis=0) / max(paths - 1, 1) ** 0.5

    # A cycle that all paths share has no spread between them, and could pass for a trend. It makes
    # the mean path rough, so that roughness counts as noise too.
    mean_path = series.mean(axis=0)
    roughness = _ROUGHNESS_WEIGHT * xp.median(abs(xp.diff(mean_path, 2, axis=0)), axis=0)
    noise = _TREND_ERRORS * xp.hypot(se, roughness)
    rounding = _RELATIVE_ROUNDING * abs(mean_path[-1])
    return xp.where(abs(mean_change) > noise + least + rounding, xp.sign(mean_change), 0)


def paths_keep_own_means(
    spread: Numbers, change_spread: Numbers, mean: Numbers, paths: Numbers
) -> Numbers:
    """Test whether paths from one start have settled on different attractors.

    This is a variance-ratio test. Let A and B be a path's means over the two halves of the window.
    On a single attractor they are nearly independent, so A + B and B − A have the same variance. On
    several, each path keeps a mean of its own, which inflates the sum and cancels in the
    difference.

    Args:
        spread: The standard deviation, over the paths, of the whole window's mean (A + B) / 2.
        change_spread: That of B − A.
        mean: The mean over the paths, beside which the spread is large or small.
        paths: Their number.
    """
    variance_of_sum = 4 * spread**2
    critical_ratio = _CRITICAL_RATIO + _SMALL_SAMPLE_MARGIN / paths
    paths_differ = variance_of_sum > critical_ratio * change_spread**2
    difference_matters = spread > _NEGLIGIBLE_SPREAD * abs(mean)
    return paths_differ & difference_matters
