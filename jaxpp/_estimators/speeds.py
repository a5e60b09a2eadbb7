"""Measure how fast the model is at the densities that its paths have reached.

The rates at the start may be far slower or faster than those in the stationary state, and it is the
latter that a long run's time step has to resolve.
"""

from typing import NamedTuple

import numpy as np

from .._execution.fastest_rates import fastest_rates_at
from .._execution.run import Run
from .cases import Case, PathSummary
from .end_states import LOG_OF_SMALLEST_FRACTION, segment_log_densities

# The rates are read at the ends of so many paths, and at as many means over a late segment.
_PATHS_READ = 8
# The step has to resolve this quantile of the rates there. It need not follow a rare peak.
_RATE_QUANTILE = 0.8
# The multiples of this number, modulo 1, are spread evenly over the phases of a season.
_GOLDEN_RATIO = 0.618034

# These are distances in ln u from a state's floor. The invader is put this far under it.
_INVADER_DEPTH = 9
# No density is read from further under it than this, so that products of densities stay in range.
_DEEPEST_READING = 24
# A state that is this far under it is exactly 0.
_ABSENT_DEPTH = 1e4
# A state that can reach 0 counts as there once it is less than this above its floor.
_ALMOST_EMPTY = 8.0


class Speeds(NamedTuple):
    """How fast a model is, per unit of time.

    Attributes:
        to_resolve: The fastest rate that the time step has to resolve.
        log_speed: The fastest change of any log density.
    """

    to_resolve: float
    log_speed: float


def speeds_along_paths(run: Run, case: Case, summary: PathSummary, period: float) -> Speeds:
    """Read the model's rates at some of the densities that sound paths have reached.

    Args:
        run: The model at the case's parameters.
        case: Who is resident, and who invades.
        summary: What the paths gave.
        period: The time over which to spread the readings, if the rates depend on t.
    """
    by_segment = segment_log_densities(case, summary)
    count = np.arange(_PATHS_READ)
    paths = count % len(by_segment)
    # Each path gives the mean of another segment, counted back from the last.
    means = by_segment[paths, -1 - count]
    resident_logs = np.vstack([summary.log_final[paths], means])
    # For the invader's states, the segments hold the logs of their fractions of its total.
    log_fractions = np.maximum(np.vstack([means, means]), LOG_OF_SMALLEST_FRACTION)
    logs = np.where(case.is_invader, log_fractions + case.floor - _INVADER_DEPTH, resident_logs)

    # An invader of one state feeds back on nothing, and neither does a state that is lost. The
    # step need not resolve their rates.
    last_segment = by_segment[:, -1]
    is_lone_invader = case.is_invader & (case.is_invader.sum() == 1)
    is_passive = is_lone_invader | (last_segment < case.floor).all(axis=0)

    # A state that can reach 0 has rates per head without bound just before, which no step could
    # resolve. The schemes take it to 0 from there all the same.
    structure = run.structure
    can_reach_zero = np.logical_or(structure.rates.losses_reach_zero, structure.noise_reaches_zero)
    is_almost_empty = can_reach_zero & ~case.is_invader & (logs < case.floor + _ALMOST_EMPTY)
    is_absent = (last_segment < case.floor - _ABSENT_DEPTH).all(axis=0)
    densities = np.exp(np.clip(logs, case.floor - _DEEPEST_READING, case.ceiling))
    densities = np.where(is_absent | is_almost_empty, 0, densities).astype(float)

    times = period * (np.arange(len(densities)) * _GOLDEN_RATIO % 1)
    rates, log_speeds = fastest_rates_at(run, densities.T, times, is_passive)
    return Speeds(float(np.quantile(rates, _RATE_QUANTILE)), float(log_speeds.max()))
