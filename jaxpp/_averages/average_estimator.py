"""From the paths of a settled case to each one's long-run averages, with the best controls."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._estimators import control_variates
from .._estimators.cases import SEGMENTS, PathSummary
from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.stationarity import PilotReport
from .._estimators.step_choice import StepChoice
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, TimeSettings
from .._model.expression import Expression
from .._terms.forcing import Values
from .generator import Basis, fitted, motion_of

_MOST_FITTED = 2**14  # of a pilot's points
_LOWEST_LOG = -700.0  # of a float64
# An output is probed in so many directions, at these distances in the log densities. One that
# changes within the first distance is smooth.
_DIRECTIONS = 2048
_DISTANCES = (1e-6, 0.01, 0.1, 0.25, 0.5, 1, 2, 4, 8, 16, 64)


def window_points(seen: PathSummary, times: TimeSettings) -> np.ndarray:
    """The log densities after the burn-in, (states, paths, points), in whole segments."""
    first, last = -(-times.burn_steps // times.save_every), (times.steps - 1) // times.save_every
    count = last + 1 - first
    count -= count % SEGMENTS if count >= SEGMENTS else 0
    points = np.moveaxis(seen.points[:, last + 1 - count : last + 1], -1, 0)
    return np.maximum(np.ascontiguousarray(points, float), _LOWEST_LOG)


def _by_segment(values: np.ndarray) -> np.ndarray:
    """From (outputs, paths, points) to the parts of the means, (paths, segments, outputs)."""
    parts = [x.sum(axis=2) for x in np.array_split(values, SEGMENTS, axis=2)]
    return np.transpose(parts, (2, 0, 1)) / values.shape[2]


class Parts(NamedTuple):
    """Each segment's part of each path's averages, (paths, segments, outputs)."""

    best: np.ndarray
    plain: np.ndarray


class AverageEstimator:
    """Reads the averages at the case's parameters, or at others near them.

    For each output it takes the generator's control where a pilot shows that it helps, the controls
    of the stepping loop where the job keeps those, and else the plain mean.
    """

    def __init__(
        self, step_choice: StepChoice, settled: PilotReport, expression: Expression | None
    ) -> None:
        self.step_choice, self.settled, self.expression = step_choice, settled, expression
        self.is_resident = settled.case.is_resident
        self.basis: Basis | None = None
        self.sample: np.ndarray = np.zeros(0)  # the pilot's points, (states, points)
        self.helps = np.zeros(len(expression.labels) if expression else len(self.is_resident), bool)
        self.loop_weights: np.ndarray | None = None
        self._weights: dict[Any, np.ndarray] = {}

    def _values(self, changes: Mapping[str, float]) -> Values:
        run = self.step_choice.run.with_changes(changes)
        return run.structure.variants(run.values)[0]

    def quantity(self, logs: np.ndarray, changes: Mapping[str, float]) -> np.ndarray:
        """What is averaged, (outputs, ...), at log densities of the shape (states, ...)."""
        flat = logs.reshape(len(logs), -1)
        u = np.where(self.is_resident[:, None], np.exp(np.minimum(flat, -_LOWEST_LOG)), 0)
        found = self.expression.on_host(u, self._values(changes)) if self.expression else u
        return found.reshape(len(found), *logs.shape[1:])

    def nearest_changes(self) -> np.ndarray:
        """For each output that is flat about the usual densities, the size of its nearest change.

        It is 0 for one that is not flat there, and for one that no density can change, such as the
        yield of a stock that has died out.
        """
        centre = self.settled.case.scale[:, None]
        directions = np.random.default_rng(0).normal(size=(len(centre), _DIRECTIONS))
        with np.errstate(all="ignore"):
            usual = self.quantity(centre, {})
            changes = [abs(self.quantity(centre + x * directions, {}) - usual) for x in _DISTANCES]
        largest = np.nan_to_num(changes, posinf=0).max(axis=-1)  # (distances, outputs)
        nearest = (largest > 0).argmax(axis=0)
        return np.where(nearest > 0, largest[nearest, np.arange(len(usual))], 0)

    def _terms(
        self, logs: np.ndarray, changes: Mapping[str, float], weights: np.ndarray | None = None
    ) -> np.ndarray:
        """The generator's terms, or their sums under the weights, with a column for each point."""
        assert self.basis is not None
        return self.basis.applied(logs.reshape(len(logs), -1), self._values(changes), weights)

    def prepare(self) -> AdaptiveAlgorithm[None]:
        """Fit the controls on a pilot, which no estimate uses."""
        step_choice, settled = self.step_choice, self.settled
        if not step_choice.goal.controls or not self.is_resident.any():
            return
        if step_choice.job and step_choice.job.controls:
            # These controls are taken in the residents' own scale, which the last pilot has found.
            seen = yield from step_choice.simulate(
                settled.case.request(settled.times, PATHS_PER_GROUP, FIRST_PILOT_PATH)
            )
            self.loop_weights = control_variates.fit(
                seen.segment_means, seen.segment_means.area, True, self.is_resident
            )
        elif settled.pilot and motion_of(step_choice.run.structure, self._values({})):
            seen, times = settled.pilot
            even = seen.take(slice(len(seen.status) // 2 * 2))
            self._try_generator(window_points(even, times), even.segment_means.area)

    @property
    def is_helped(self) -> bool:
        """Whether the generator serves every output, other than the states that are absent."""
        return bool(
            self.helps.any() and np.all(self.helps | (not self.expression and ~self.is_resident))
        )

    def _try_generator(self, logs: np.ndarray, plain: np.ndarray) -> None:
        """Note where it helps: where a fit on each half of the paths calms the other half."""
        logs = logs[..., :: -(-logs[0].size // _MOST_FITTED)]
        self.sample = logs.reshape(len(logs), -1)
        self.basis = Basis.around(self.step_choice.run.structure, self.is_resident, self.sample)
        terms, f = self._terms(self.sample, {}), self.quantity(self.sample, {})
        if not (np.isfinite(terms).all() and np.isfinite(f).all()):
            return
        (one, two), (first, second) = np.hsplit(terms, 2), np.hsplit(f, 2)
        left = np.hstack([first - fitted(two, second) @ one, second - fitted(one, first) @ two])
        variances = [
            x.var(axis=(0, 1)) for x in (_by_segment(left.reshape(-1, *logs.shape[1:])), plain)
        ]
        self.helps = variances[0] < variances[1] / 2
        self._weights[()] = fitted(terms, f)

    def _generator_weights(self, changes: Mapping[str, float]) -> np.ndarray:
        """Fit them anew for other parameters, on the same points, so that slopes gain as much."""
        if (key := tuple(changes.items())) not in self._weights:
            terms = np.nan_to_num(self._terms(self.sample, changes))
            self._weights[key] = fitted(terms, np.nan_to_num(self.quantity(self.sample, changes)))
        return self._weights[key]

    def parts(self, seen: PathSummary, times: TimeSettings, changes: Mapping[str, float]) -> Parts:
        """Read the averages off paths that ran on this clock, with these changes to the case."""
        best = plain = seen.segment_means.area.astype(float)
        if self.loop_weights is not None:
            best = plain - control_variates.corrections(seen.segment_means, self.loop_weights)
        elif self.helps.any():
            logs, weights = window_points(seen, times), self._generator_weights(changes)
            control = self._terms(logs, changes, weights)
            left = self.quantity(logs, changes) - control.reshape(-1, *logs.shape[1:])
            best = np.where(self.helps, _by_segment(left), plain)
        return Parts(best, plain)


def is_heavy(sizes: np.ndarray) -> np.ndarray:
    """For each row of positive samples, whether its tail is too heavy for a mean with an error.

    Hill's estimate of the tail's power is taken on the top 0.5% and 0.1% of the samples. A power
    of 1 or less means an infinite mean, and one under 2 an infinite variance.
    """
    descending = np.sort(sizes, axis=1)[:, ::-1]
    logs = np.log(np.maximum(descending, np.finfo(float).tiny))
    wide_count, far_count = (max(8, int(share * sizes.shape[1])) for share in (0.005, 0.001))
    # Each of these is the inverse of the power.
    wide, far = (logs[:, :k].mean(axis=1) - logs[:, k] for k in (wide_count, far_count))
    # A quantity that is nearly always 0, as the indicator of a rare event is, shows no such tail.
    has_tail = descending[:, wide_count] > 0
    return has_tail & (wide > 1 / 1.5) & (far > 1 / 2)
