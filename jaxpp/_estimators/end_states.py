"""Tell from an ensemble who is lost, and whether the rest have reached their long-run law.

The code runs in NumPy on the host, and in JAX under a trace. A series is an array of shape
(paths, segments, quantities).
"""

from typing import Any, NamedTuple

import numpy as np

from .._execution.run import Numbers
from .cases import Case, PathSummary
from .diagnostics import with_tie_breaking_noise

# Differences under this many e-folds are taken for none.
_RESOLUTION = 2e-3
# A state this many e-folds under its floor is absent, or is fed by the invader alone.
_BURIED = 100.0
_SMALLEST_SHARE = -12.0  # the logarithm of the least share of the invader that is watched


def segment_log_densities(case: Case, seen: PathSummary, xp: Any = np) -> Numbers:
    """The series of each state's log density; for the invader's states, of their log shares.

    It is the log of the mean where that is known, since a resident that is low for most of a
    segment and high for a short while has a low mean log, and yet is there.
    """
    presence = seen.segment_means.presence
    unit = xp.where(case.is_invader, 0, case.scale)
    mean = xp.where(presence > 1e-30, xp.log(xp.maximum(presence, 1e-30)) + unit, -xp.inf)
    return xp.maximum(seen.segment_means.level, mean)


class EndStates(NamedTuple):
    """How each state ends on each path, (paths, states), and its `heights`."""

    log_densities: Numbers
    lost: Numbers
    escaped: Numbers

    @property
    def fates(self) -> np.ndarray:
        """A number for each path, equal for those that have lost, or let escape, the same."""
        return np.unique(np.c_[self.lost, self.escaped], axis=0, return_inverse=True)[1].ravel()

    def take(self, paths: Numbers) -> "EndStates":
        return EndStates(self.log_densities[paths], self.lost[paths], self.escaped[paths])


def classify_ends(case: Case, seen: PathSummary, xp: Any = np) -> EndStates:
    """Tell which states each path has lost, and which have escaped.

    A state is lost if it ends under its floor, and is seen to sink further while it is there.
    """
    height, level = segment_log_densities(case, seen, xp), seen.segment_means.level
    # Each change is chosen by a segment before it, since a choice by its own ends would bias it.
    low, change = height[:, :-2] < case.floor, level[:, 2:] - level[:, 1:-1]
    count = low.sum(axis=(0, 1))
    mean = xp.where(low, change, 0).sum(axis=(0, 1)) / xp.maximum(count, 1)
    squares = xp.where(low, (change - mean) ** 2, 0).sum(axis=(0, 1))
    sinks = (count > 2) & (mean * count < -5 * xp.sqrt(squares) - _RESOLUTION * count)
    buried = (height[:, -1] < case.floor - _BURIED) & (level[:, -1] < level[:, 0] + 5)
    buried &= ~(mean * count > 5 * xp.sqrt(squares) + count)
    counts = ~(case.is_invader | case.ignored)
    lost = (
        counts & xp.logical_not(case.persistent) & (height[:, -1] < case.floor) & (sinks | buried)
    )
    return EndStates(height, lost, counts & (level[:, -1] > case.ceiling))


def stationary_logs(case: Case, found: EndStates) -> Numbers:
    """For each state, whether its logarithm is seen to have a long-run law, on every path.

    A stage of the invader that nothing feeds has none: its share of the total falls for ever.
    """
    fades = case.is_invader & (found.log_densities.min(axis=1) < _SMALLEST_SHARE)
    return ~(found.lost | found.escaped | fades | case.ignored).any(axis=0)


def monitored_series(
    case: Case, seen: PathSummary, found: EndStates, pace: Any, xp: Any = np
) -> Numbers:
    """The series that have to settle: each state's height, and last the invader's growth rate."""
    # It does not matter how far a state has fallen that is lost.
    lowest = xp.where(found.lost, case.floor, -xp.inf)
    lowest = xp.where(case.is_invader, _SMALLEST_SHARE, lowest)
    sizes = xp.clip(
        found.log_densities, lowest[:, None], xp.where(case.is_invader, 0, case.ceiling)
    )
    if np.any(case.persistent):
        # The rare deep dips of a state that is known to come back would dominate its logarithm, and
        # add nothing to its average. So ln(u + its median) is watched, which is flat below that.
        softened = xp.logaddexp(sizes, xp.median(sizes, axis=(0, 1)))
        sizes = xp.where(case.persistent, softened, sizes)
    sizes = xp.where(case.ignored, 0, sizes)
    growth = seen.segment_means.growth / seen.segment_means.time / pace
    return with_tie_breaking_noise(xp.concatenate([sizes, growth[..., None]], axis=-1))
