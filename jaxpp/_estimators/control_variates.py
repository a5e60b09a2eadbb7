"""Control variates: subtract the part of a mean's noise that sums of mean 0 explain.

The weights are fitted on a pilot's paths, which no estimate uses, and so add no bias. Each segment
of each path is one observation. The code runs in NumPy on the host, and in JAX under a trace.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._execution.run import Numbers
from .._solver.segment_means import SegmentMeans

_RIDGE = 1e-5


def terms(segment_means: SegmentMeans, xp: Any = np) -> Numbers:
    """Put a tally's controls side by side, in the shape (paths, segments, controls)."""
    return xp.concatenate(
        [segment_means.martingale_increments, segment_means.bounded, segment_means.logs], axis=-1
    )


def _ridges(x: Numbers, y: Numbers, parts: Sequence[slice], xp: Any) -> Numbers:
    """A ridge regression of y on x for each part of the paths, (parts, controls, outputs).

    They are solved as one: under a vmap, several solves at once can deadlock XLA's CPU threads.
    """
    pairs = [[a[part].reshape(-1, a.shape[-1]) for a in (x, y)] for part in parts]
    squares = xp.stack([a.T @ a / len(a) for a, _ in pairs])
    products = xp.stack([a.T @ b / len(a) for a, b in pairs])
    return xp.linalg.solve(squares + _RIDGE * xp.eye(x.shape[-1]), products)


def fit(
    segment_means: SegmentMeans, y: Numbers, stationary: Numbers, logs: Numbers, xp: Any = np
) -> Numbers:
    """Weights (controls, outputs) for sums y (paths, segments, outputs); 0 where they do not help.

    Changes in the state have mean 0 only if it is `stationary`, and those in a logarithm only for
    the states in `logs`. The others help the fit, but then get no weight.
    """
    x, y = (
        xp.nan_to_num(xp.asarray(a, float), posinf=0, neginf=0)
        for a in (terms(segment_means, xp), y)
    )
    counts = segment_means.martingale_increments.shape[-1], segment_means.bounded.shape[-1]
    fitted = xp.concatenate([xp.ones(sum(counts), bool), xp.asarray(logs)])
    used = fitted & ((xp.arange(len(fitted)) < counts[0]) | stationary)
    # Each path has an intercept of its own, since paths may lie at different attractors.
    share = (segment_means.time / segment_means.time.sum(axis=1, keepdims=True))[..., None]
    dx, dy = (a - share * a.sum(axis=1, keepdims=True) for a in (x, y))
    spread = xp.sqrt((dx**2).mean(axis=(0, 1)))
    # A control that few segments set in motion has a tail that the pilot has hardly seen.
    common = (abs(dx) > 0.1 * spread).mean(axis=(0, 1)) > 0.1
    units = xp.where(fitted & common & (spread > 1e-6), 1 / xp.maximum(spread, 1e-6), 0)
    first, second = slice(len(x) // 2), slice(len(x) // 2, None)
    fits = _ridges(dx * units, dy, [first, second, slice(None)], xp)
    of_first, of_second, of_all = (units * used)[:, None] * fits
    # Each half of the paths tests the weights that the other half gives.
    left = [
        y[test].sum(axis=1) - x[test].sum(axis=1) @ weights
        for test, weights in ((second, of_first), (first, of_second))
    ]
    plain = y.sum(axis=1)
    helps = xp.concatenate(left).var(axis=0) < 0.9 * plain.var(axis=0)
    helps &= plain.max(axis=0) > plain.min(axis=0)
    return xp.where(helps, of_all, 0)


def corrections(segment_means: SegmentMeans, weights: Numbers, xp: Any = np) -> Numbers:
    """Return what is to be taken off each segment's sum, (paths, segments, outputs)."""
    found = terms(segment_means, xp)[..., None]
    if len(weights) > found.shape[-2]:  # the shocks have been weighted already, as one
        weights = xp.concatenate([xp.ones_like(weights[:1]), weights[1 - found.shape[-2] :]])
    return xp.where(weights == 0, 0, found * weights).sum(axis=-2)
