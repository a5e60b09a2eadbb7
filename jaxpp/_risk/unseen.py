"""Events that are too rare for the replicas to have met, but whose rates the model states.

Splitting follows paths that have begun to fall. It cannot find a fall that begins with one rare
event: entering a regime, a jump whose rate varies, or a jump of an unusual size. So we work out how
often the replicas should have met each such event. If that is too seldom, the event is taken to
mean extinction, and its rate goes into the error.
"""

from collections.abc import Iterator

import numpy as np

from .._execution.run import Run
from .._terms.forcing import Values
from .._terms.jump_processes import JumpProcess
from .._terms.regimes import RegimeSwitching
from .replica import PARTICLES, floor_of
from .sampler import Experiment, Marks
from .stepping import has_branches

# An event that is met this often shows in the estimate, and in its sampling error.
_ENOUGH_MEETINGS = 30
# An unseen jump is only more of the same unless its change in a log density exceeds that of every
# jump of its process that has been seen by this much.
_DISTINCT_LOG_CHANGE = 0.5


def _effective_paths(experiment: Experiment, marks: Marks) -> float:
    """Return the number of equal paths that one replica's unequal weights are worth (Kish's)."""
    parents = PARTICLES / (2 if has_branches(experiment.run.structure) else 1)
    span = np.log1p(1 / floor_of(experiment.guide.least_loss_rate * marks.h, np))
    return parents * min(1, 2 / span)


def _jumps(process: JumpProcess, values: Values, u0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rate of each jump that a process can make from u0, and its largest log change."""
    if process.has_independent_marks:  # Its sizes cannot be listed, so it counts as one vast jump.
        return np.array([process.rate(values, u0)], float), np.array([np.inf])
    rates, changes = process.outcomes(values, u0)
    with np.errstate(all="ignore"):
        ratios = np.maximum(1 + changes[: len(u0)] / u0[:, None], 0)
        log_changes = np.nan_to_num(abs(np.log(ratios)), posinf=np.inf).max(axis=0)
    # A jump of an auxiliary variable may lead to any change in the densities.
    return rates, np.where(changes[len(u0) :].any(axis=0), np.inf, log_changes)


class UnseenEvents:
    """The rare events of one experiment. The rates of jumps are those at the start."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._run: Run = experiment.run
        structure = self._run.structure
        u0 = np.array(self._run.u0, float)
        self._jumps_by_regime = [
            [(process, *_jumps(process, values, u0)) for process in structure.jump_processes]
            for values in structure.variants(self._run.values)
        ]

    def _unseen_jump_rates(self, marks: Marks, exposure: float) -> Iterator[float]:
        """Yield for each regime the rate of the jumps that so much time on paths does not show."""
        for jumps in self._jumps_by_regime:
            # Jumps at a constant rate are forced in each step, and share those meetings.
            forced_rate = sum(
                rates.sum() for process, rates, _ in jumps if not process.is_in_mean_rates
            )
            boost = max(1, 1 / (forced_rate * marks.h)) if forced_rate > 0 else 1

            unseen_rate = 0.0
            for process, rates, log_changes in jumps:
                largest_first = np.argsort(-log_changes)
                meetings = np.cumsum(rates[largest_first]) * exposure
                meetings *= 1 if process.is_in_mean_rates else boost
                seen = log_changes[largest_first][meetings >= _ENOUGH_MEETINGS]
                least_distinct = seen[0] + _DISTINCT_LOG_CHANGE if len(seen) else 0
                unseen_rate += rates[log_changes > least_distinct].sum()
            yield unseen_rate

    def rate(self, marks: Marks, replicas: float) -> float:
        """Return the total rate of the events that so many replicas meet too seldom."""
        paths = replicas * _effective_paths(self._experiment, marks)
        regimes = self._run.structure.forcing(RegimeSwitching)
        entries = regimes.expected_entries(self._run.values, marks.horizon)
        unseen_entries = entries[entries * paths < _ENOUGH_MEETINGS].sum()
        jump_rate = max(self._unseen_jump_rates(marks, exposure=paths * marks.horizon))
        return float(unseen_entries / marks.horizon + jump_rate)
