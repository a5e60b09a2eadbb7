"""Control variates: subtract from a sum the part of its noise that terms of mean 0 explain.

If the terms X have the mean 0, then Y − w·X has the mean of Y for any weights w, and the least
variance for those of the regression of Y on X. The solver sums three kinds of term over each time
segment of each path:

- martingale increments, Σ f(state) × noise, whose mean is always 0;
- changes in bounded functions of the state, whose mean is 0 once the state is stationary;
- the change in each log density, whose mean is 0 if that logarithm is stationary too.

No path is corrected with weights that were fitted on it, and so the weights add no bias. `xp` is
NumPy on the host, and `jax.numpy` under a trace.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._execution.run import Numbers
from .._solver.segment_means import SegmentMeans

# The ridge of the regression, for terms of unit variance. It keeps float32's solution stable.
_RIDGE = 1e-5
# A term whose standard deviation is under this is rounding, and is left out.
_LEAST_SPREAD = 1e-6
# A term that few segments set in motion has a tail that the pilot has hardly seen. So it must
# exceed this fraction of its standard deviation, in over the second fraction of the segments.
_ACTIVE_SIZE = 0.1
_ACTIVE_FRACTION = 0.1
# The weights are used only if they cut the variance of unseen paths to under this fraction.
_REQUIRED_VARIANCE_FRACTION = 0.9


class Fits(NamedTuple):
    """The weights from all of a pilot's paths, and from each half of them, each (terms, outputs).

    They are 0 for an output that they do not help.
    """

    from_all: Numbers
    from_first_half: Numbers
    from_second_half: Numbers


def halves(paths: int) -> tuple[slice, slice]:
    """Return the two halves of so many paths, as `Fits` means them."""
    return slice(paths // 2), slice(paths // 2, None)


def _terms(segment_means: SegmentMeans, xp: ModuleType) -> Numbers:
    """Put the three kinds of term side by side, (paths, segments, terms)."""
    kinds = [segment_means.martingale_increments, segment_means.bounded, segment_means.logs]
    return xp.concatenate(kinds, axis=-1)


def _finite(array: Numbers, xp: ModuleType) -> Numbers:
    """Replace the NaN and inf of failed paths by 0."""
    array = xp.asarray(array, float)
    return xp.where(xp.isfinite(array), array, 0)


def _without_path_means(sums: Numbers, durations: Numbers) -> Numbers:
    """Take from each segment's sum its part of the path's total.

    That gives each path an intercept of its own, since paths may lie at different attractors.
    """
    fractions = (durations / durations.sum(axis=1, keepdims=True))[..., None]
    return sums - fractions * sums.sum(axis=1, keepdims=True)


def _ridge_regressions(
    terms: Numbers, sums: Numbers, path_sets: Sequence[slice], xp: ModuleType
) -> Numbers:
    """Regress the sums on the terms within each set of paths, (sets, terms, outputs)."""
    grams = []
    cross_products = []
    for paths in path_sets:
        x = terms[paths].reshape(-1, terms.shape[-1])
        y = sums[paths].reshape(-1, sums.shape[-1])
        grams.append(x.T @ x / len(x))
        cross_products.append(x.T @ y / len(x))
    # They are solved as one, since under a vmap several solves at once can deadlock the CPU
    # threads of XLA (JAX 0.10.2).
    ridge = _RIDGE * xp.eye(terms.shape[-1])
    return xp.linalg.solve(xp.stack(grams) + ridge, xp.stack(cross_products))


def fit_by_halves(
    segment_means: SegmentMeans,
    sums: Numbers,
    is_stationary: Numbers,
    has_stationary_log: Numbers,
    xp: ModuleType = np,
) -> Fits:
    """Fit the weights of the control variates by ridge regression, with cross-validation.

    Args:
        segment_means: A pilot's segments, with the terms. Each segment is one observation.
        sums: What is to be corrected, summed over each segment, (paths, segments, outputs).
        is_stationary: Whether the state is stationary. If it is not, its changes may have a mean.
            They then still take part in the regression, but get the weight 0 afterwards.
        has_stationary_log: For each state, whether the change in its logarithm may be a term.
        xp: The array library.
    """
    terms = _finite(_terms(segment_means, xp), xp)
    sums = _finite(sums, xp)
    martingales = segment_means.martingale_increments.shape[-1]
    bounded = segment_means.bounded.shape[-1]
    is_regressor = xp.concatenate(
        [xp.ones(martingales + bounded, bool), xp.asarray(has_stationary_log)]
    )
    is_martingale = xp.arange(len(is_regressor)) < martingales
    has_mean_zero = is_regressor & (is_martingale | is_stationary)

    # Scale each term to unit variance, or to 0 if it is left out.
    centred_terms = _without_path_means(terms, segment_means.time)
    centred_sums = _without_path_means(sums, segment_means.time)
    spread = xp.sqrt((centred_terms**2).mean(axis=(0, 1)))
    is_common = (abs(centred_terms) > _ACTIVE_SIZE * spread).mean(axis=(0, 1)) > _ACTIVE_FRACTION
    is_usable = is_regressor & is_common & (spread > _LEAST_SPREAD)
    scaling = xp.where(is_usable, 1 / xp.maximum(spread, _LEAST_SPREAD), 0)

    first_half, second_half = halves(len(terms))
    all_paths = slice(None)
    scaled_weights = _ridge_regressions(
        centred_terms * scaling, centred_sums, [first_half, second_half, all_paths], xp
    )
    unscaling = xp.where(has_mean_zero, scaling, 0)[:, None]
    from_first_half, from_second_half, weights = unscaling * scaled_weights

    # Each half of the paths tests the weights that the other half gives.
    plain = sums.sum(axis=1)
    path_terms = terms.sum(axis=1)
    residuals = xp.concatenate(
        [
            plain[second_half] - path_terms[second_half] @ from_first_half,
            plain[first_half] - path_terms[first_half] @ from_second_half,
        ]
    )
    lowers_variance = residuals.var(axis=0) < _REQUIRED_VARIANCE_FRACTION * plain.var(axis=0)
    has_noise = plain.max(axis=0) > plain.min(axis=0)
    helps = lowers_variance & has_noise
    return Fits(
        from_all=xp.where(helps, weights, 0),
        from_first_half=xp.where(helps, from_first_half, 0),
        from_second_half=xp.where(helps, from_second_half, 0),
    )


def fit(
    segment_means: SegmentMeans,
    sums: Numbers,
    is_stationary: Numbers,
    has_stationary_log: Numbers,
    xp: ModuleType = np,
) -> Numbers:
    """Return the weights, (terms, outputs), that `fit_by_halves` finds from all the paths."""
    return fit_by_halves(segment_means, sums, is_stationary, has_stationary_log, xp).from_all


def corrections(segment_means: SegmentMeans, weights: Numbers, xp: ModuleType = np) -> Numbers:
    """Return w·X, which is to be taken off each segment's sum, (paths, segments, outputs)."""
    terms = _terms(segment_means, xp)[..., None]
    count = terms.shape[-2]
    if len(weights) > count:
        # The solver was given the weights, and has merged the martingale increments into a single
        # weighted sum. That sum is the first term, and needs the weight 1.
        of_other_terms = weights[len(weights) - (count - 1) :]
        weights = xp.concatenate([xp.ones_like(weights[:1]), of_other_terms])
    # A term without weight may be infinite, as the change in the log of a lost state is.
    return xp.where(weights == 0, 0, terms * weights).sum(axis=-2)
