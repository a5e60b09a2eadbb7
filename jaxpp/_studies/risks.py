"""The chance that a species has fallen under its threshold, from counts of paths."""

from typing import Any, NamedTuple

import numpy as np

from .._solver.outcome import Status

_CONFIDENCE = 0.95


class Risk(NamedTuple):
    probability: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def is_undecided(status: Any, extinction_time: Any) -> Any:
    """For each path and species, whether the path failed before that species had crossed."""
    return (status != Status.OK)[..., None] & ~(extinction_time < np.inf)


def estimate_risk(crossed: np.ndarray, undecided: np.ndarray, paths: int) -> Risk:
    """Estimate a risk from all the paths, the failed ones among them.

    Failures are not independent of the risk, so leaving them out would bias it. The limits are
    Clopper and Pearson's, each one-sided at 95%. The lower one counts the undecided paths as safe,
    and the upper one as lost. With no event in n paths the upper limit is about 3 / n.

    Args:
        crossed: How many paths have crossed the threshold.
        undecided: How many failed before they had.
        paths: How many were run.

    Returns:
        The estimate and its standard error are NaN where the undecided paths could move it by more
        than that error.
    """
    from scipy.special import betaincinv

    crossed = np.asarray(crossed, float)
    at_most = crossed + undecided
    lower = np.where(crossed == 0, 0, betaincinv(crossed, paths - crossed + 1, 1 - _CONFIDENCE))
    upper = np.where(at_most == paths, 1, betaincinv(at_most + 1, paths - at_most, _CONFIDENCE))

    # With no event, or with nothing else, the error is that of one. Three of it are then the limit.
    events = np.clip(crossed, 1, paths - 1)
    with np.errstate(all="ignore"):
        se = np.sqrt(events * (paths - events) / (paths - 1)) / paths
    is_known = (undecided == 0) | (undecided / paths <= se)
    probability = np.where(is_known, crossed / paths, np.nan)
    return Risk(probability, np.where(is_known, se, np.nan), lower, upper)
