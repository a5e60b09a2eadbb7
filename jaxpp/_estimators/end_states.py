"""Tell how each state ends on each path: lost, escaped, or still within its range.

A state's range runs from the floor to the ceiling of its case, far below and far above its typical
density. The evidence is each path's means over the time segments of a window. For a resident those
are log densities. An invader is held rare, so for its states they are the logs of their fractions
of its total.

`xp` is NumPy on the host, and `jax.numpy` under a trace.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._execution.run import Numbers
from .cases import Case, PathSummary
from .diagnostics import RESOLUTION, with_tie_breaking_noise

LOG_OF_SMALLEST_FRACTION = -12.0
"""A stage of the invader counts as missing once the log of its fraction is under this."""

# A mean density under this multiple of the state's scale may have underflowed in float32.
_SMALLEST_MEAN = 1e-30
# A state sinks or rises if its mean change in a segment exceeds so many standard errors.
_SURE = 5
_FEWEST_CHANGES = 3
# A state whose log density is this far under its floor is absent, or is fed by the invader alone.
_BURIED_DEPTH = 100.0
# That is, unless it has risen by this much in the window, or rises by the second number in each
# segment. It is then on its way back from a deep crash.
_RISE_IN_THE_WINDOW = 5
_RISE_IN_A_SEGMENT = 1


def segment_log_densities(case: Case, summary: PathSummary, xp: ModuleType = np) -> Numbers:
    """Return the log of each state's mean density in each segment, (paths, segments, states).

    The mean of the log would not do: a resident that is low for most of a segment and high for a
    short while has a low mean log, and yet is there. By Jensen's inequality the mean log is a lower
    bound, so it takes over where the mean itself has left the range of a float.
    """
    relative_mean = summary.segment_means.presence
    log_unit = xp.where(case.is_invader, 0, case.scale)
    log_mean = xp.log(xp.maximum(relative_mean, _SMALLEST_MEAN)) + log_unit
    log_mean = xp.where(relative_mean > _SMALLEST_MEAN, log_mean, -xp.inf)
    mean_log = summary.segment_means.level
    return xp.maximum(mean_log, log_mean)


class EndStates(NamedTuple):
    """How each state ends on each path.

    Attributes:
        log_densities: The result of `segment_log_densities`, (paths, segments, states).
        lost: Whether the state is dying out, (paths, states).
        escaped: Whether it ends above its ceiling, (paths, states).
    """

    log_densities: Numbers
    lost: Numbers
    escaped: Numbers

    @property
    def fates(self) -> np.ndarray:
        """A label for each path, equal for those on which the same states are lost and escape."""
        flags = np.hstack([self.lost, self.escaped])
        if np.all(flags == flags[:1]):  # This is the usual case, and sorting rows is slow.
            return np.zeros(len(flags), int)
        _, labels = np.unique(flags, axis=0, return_inverse=True)
        return labels.ravel()

    def take(self, paths: np.ndarray) -> "EndStates":
        """Select some paths, by a mask or by indices."""
        return EndStates(self.log_densities[paths], self.lost[paths], self.escaped[paths])


def _direction_under_floor(
    case: Case, log_densities: Numbers, mean_logs: Numbers, xp: ModuleType
) -> tuple[Numbers, Numbers]:
    """Test whether each state sinks while it is under its floor, and whether it rises fast there.

    The changes from one segment to the next are pooled over all paths, and their mean is compared
    with its standard error. Both results have the shape (states,).
    """
    # A change counts if the segment before it was under the floor. To select by the change's own
    # two segments would bias it, by regression to the mean.
    was_low = log_densities[:, :-2] < case.floor
    changes = mean_logs[:, 2:] - mean_logs[:, 1:-1]

    count = was_low.sum(axis=(0, 1))
    mean = xp.where(was_low, changes, 0).sum(axis=(0, 1)) / xp.maximum(count, 1)
    total = mean * count
    se_of_total = xp.sqrt(xp.where(was_low, (changes - mean) ** 2, 0).sum(axis=(0, 1)))

    sinks = (count >= _FEWEST_CHANGES) & (total < -_SURE * se_of_total - RESOLUTION * count)
    rises_fast = total > _SURE * se_of_total + _RISE_IN_A_SEGMENT * count
    return sinks, rises_fast


def classify_ends(case: Case, summary: PathSummary, xp: ModuleType = np) -> EndStates:
    """Tell which states each path has lost, and which have escaped.

    A state that ends under its floor may be in a dip, from which it will recover. It counts as lost
    only if it is seen to sink further while it is there, or if it lies buried far below.
    """
    log_densities = segment_log_densities(case, summary, xp)
    mean_logs = summary.segment_means.level
    sinks, rises_fast = _direction_under_floor(case, log_densities, mean_logs, xp)

    final = log_densities[:, -1]
    has_not_risen = mean_logs[:, -1] < mean_logs[:, 0] + _RISE_IN_THE_WINDOW
    is_buried = (final < case.floor - _BURIED_DEPTH) & has_not_risen & ~rises_fast

    matters = ~(case.is_invader | case.ignored)
    can_be_lost = matters & xp.logical_not(case.persistent)
    return EndStates(
        log_densities=log_densities,
        lost=can_be_lost & (final < case.floor) & (sinks | is_buried),
        escaped=matters & (mean_logs[:, -1] > case.ceiling),
    )


def stationary_logs(case: Case, ends: EndStates) -> Numbers:
    """Tell for each state whether its logarithm is seen to have a stationary law, on every path.

    A stage of the invader that nothing feeds has none: its fraction of the total falls for ever.
    """
    fades = case.is_invader & (ends.log_densities.min(axis=1) < LOG_OF_SMALLEST_FRACTION)
    return ~(ends.lost | ends.escaped | fades | case.ignored).any(axis=0)


def monitored_series(
    case: Case, summary: PathSummary, ends: EndStates, fastest_rate: Numbers, xp: ModuleType = np
) -> Numbers:
    """Return the quantities that have to converge, (paths, segments, states + 1).

    They are each state's log density, and last the invader's growth rate in units of the model's
    `fastest_rate`. Changes that do not affect the answer are flattened out of them.
    """
    # It does not matter how far a lost state has fallen, or how far an escaped one has risen.
    lowest = xp.where(ends.lost, case.floor, -xp.inf)
    lowest = xp.where(case.is_invader, LOG_OF_SMALLEST_FRACTION, lowest)
    highest = xp.where(case.is_invader, 0, case.ceiling)
    logs = xp.clip(ends.log_densities, lowest[:, None], highest)

    if np.any(case.persistent):
        # The rare deep dips of a state that is known to come back would dominate its logarithm, and
        # add nothing to its average. So we monitor ln(u + its median), which is flat in a dip.
        softened = xp.logaddexp(logs, xp.median(logs, axis=(0, 1)))
        logs = xp.where(case.persistent, softened, logs)
    logs = xp.where(case.ignored, 0, logs)

    growth_rates = summary.segment_means.growth / summary.segment_means.time / fastest_rate
    return with_tie_breaking_noise(xp.concatenate([logs, growth_rates[..., None]], axis=-1))
