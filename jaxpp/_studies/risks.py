"""Estimate the chance that a species falls under its extinction threshold, from counts of paths.

A path can *fail*: a density turns negative or blows up. Averages leave such paths out, but a risk
cannot, because the paths that fail are often those that were nearest to extinction. So a path that
had crossed the threshold counts as crossed whatever happens to it later, and a path that failed
before it had crossed is *undecided*.

The confidence limits are the exact binomial ones of Clopper and Pearson (1934), "The use of
confidence or fiducial limits illustrated in the case of the binomial".
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from .._solver.outcome import Status

_Array = TypeVar("_Array", np.ndarray, Array)

_CONFIDENCE = 0.95  # of each limit by itself, which is one-sided


class Risk(NamedTuple):
    """The chance of crossing a threshold. Each field has the shape of the counts that gave it."""

    probability: np.ndarray
    se: np.ndarray  # its standard error
    lower: np.ndarray  # the lower confidence limit, which counts the undecided paths as safe
    upper: np.ndarray  # the upper one, which counts them as crossed


def is_undecided(status: _Array, extinction_time: _Array) -> _Array:
    """For each path and species, say whether the path failed before that species had crossed.

    Args:
        status: Each path's `Status`, (paths,).
        extinction_time: The time of each crossing, (paths, species); inf or NaN if there was none.
    """
    has_failed = status != Status.OK
    has_crossed = extinction_time < np.inf
    return has_failed[..., None] & ~has_crossed


def estimate_risk(crossed: np.ndarray, undecided: np.ndarray, paths: int) -> Risk:
    """Estimate a risk from all the paths, the failed ones among them.

    Args:
        crossed: How many paths have crossed the threshold.
        undecided: How many failed before they had.
        paths: How many were run.

    Returns:
        The risk. Its probability and standard error are NaN where the undecided paths could move
        the probability by more than that error. The limits hold in any case. With no crossing in n
        paths the upper limit is about 3 / n.
    """
    from scipy.special import betaincinv

    # Clopper and Pearson's limits are quantiles of beta distributions.
    fewest = np.asarray(crossed, float)
    most = fewest + undecided
    lower = np.where(fewest == 0, 0, betaincinv(fewest, paths - fewest + 1, 1 - _CONFIDENCE))
    upper = np.where(most == paths, 1, betaincinv(most + 1, paths - most, _CONFIDENCE))

    # If no path has crossed, or all have, the binomial formula would claim an error of 0. We then
    # give the error that one exception would have had. Three such errors reach the 95% limit.
    events = np.clip(fewest, 1, paths - 1)
    with np.errstate(all="ignore"):
        se = np.sqrt(events * (paths - events) / (paths - 1)) / paths

    is_known = (undecided == 0) | (undecided / paths <= se)
    return Risk(
        probability=np.where(is_known, fewest / paths, np.nan),
        se=np.where(is_known, se, np.nan),
        lower=lower,
        upper=upper,
    )
