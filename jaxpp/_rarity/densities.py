"""The long-run density of one or two states, refined until each bin's error is small."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._random.keys import BLOCK
from .._running.moments import mean_and_se
from .._running.trials import ROW, Procedure, Times, together
from .cases import Case, Follow
from .clocks import Clocks, rescaled
from .diagnostics import standing
from .fates import CHANCE, DIES
from .gauge import window_points
from .goal import Goal
from .precision import NORMAL, Errors, refined
from .presence import FAILED, FROM_U0, SETTLED, presence
from .settling import PILOT

_AT_A_TIME, _MOST_PATHS = 8 * ROW, 2048
_TAIL = 0.001  # the share of the pilot's points that the bins leave out on each side


class Bins(NamedTuple):
    """The even bins of a histogram over one or two states, or over their logarithms."""

    places: Sequence[int]  # of the states
    along: int  # how many there are along each
    log: bool
    limits: np.ndarray | None  # (states, 2); by default from a pilot

    def coordinates(self, logs: np.ndarray) -> np.ndarray:
        """Pick the histogram's coordinates from all the log densities, on the first axis."""
        own = logs[list(self.places)]
        return own if self.log else np.exp(np.minimum(own, 700))

    def around(self, logs: np.ndarray) -> "Bins":
        """Return the bins with limits that hold nearly all of these points."""
        flat = self.coordinates(logs).reshape(len(self.places), -1)
        low, high = np.quantile(flat, [_TAIL, 1 - _TAIL], axis=1)
        # A state at rest gets a narrow range about its value.
        pad = np.where(high - low > 1e-3 * abs(high), 0, 0.01 * abs(high) + 0.01 * self.log)
        return self._replace(limits=np.stack([low - pad, high + 1.03 * pad], axis=1))

    def shares(self, logs: np.ndarray) -> np.ndarray:
        """Each path's share of each half of its points in each bin, (paths, 2, bins)."""
        assert self.limits is not None
        (low, high), (_, paths, points) = self.limits.T[..., None, None], logs.shape
        places = np.floor((self.coordinates(logs) - low) / (high - low) * self.along)
        inside = ((places >= 0) & (places < self.along)).all(axis=0)
        shape = (paths, 2, *[self.along] * len(places))
        rows = np.broadcast_arrays(np.arange(paths)[:, None], np.arange(points) * 2 // points)
        cells = np.ravel_multi_index([x[inside].astype(int) for x in (*rows, *places)], shape)
        return np.bincount(cells, minlength=math.prod(shape)).reshape(paths, 2, -1) * (2 / points)


class Histogram(NamedTuple):
    """The chance of each bin, flat, and then that of lying outside them all."""

    outcome: str
    bins: Bins
    times: Times
    paths: int = 0
    chance: np.ndarray | None = None
    se: np.ndarray | None = None
    error: np.ndarray | None = None


def _through_all_phases(clocks: Clocks, times: Times) -> Times:
    """Lengthen the burn-in while the saved points would fall at only a few phases of a season."""
    while clocks.scales.period and math.gcd(times.save_every, times.window) > 1:
        times = times._replace(burn=times.burn + 8 * BLOCK)
    return clocks.with_program(times)


def _shares(
    clocks: Clocks, case: Case, bins: Bins, times: Times, paths: int
) -> Procedure[np.ndarray | str]:
    """Run the paths for `Bins.shares`, with those outside as a last bin; or say why not."""
    found, times = [], _through_all_phases(clocks, times)
    for first in range(0, paths, _AT_A_TIME):
        seen = yield from clocks.courses(case.trial(times, min(_AT_A_TIME, paths - first), first))
        if seen.status.any():
            return FAILED
        ends = standing(case, seen)
        if (ends.lost | ends.escaped)[:, case.kept].any():
            return CHANCE
        found.append(bins.shares(window_points(seen, times)).astype("f4"))
    shares = np.concatenate(found)
    return np.concatenate([shares, np.maximum(1 - shares.sum(axis=2, keepdims=True), 0)], axis=2)


def _beyond_noise(differences: np.ndarray) -> np.ndarray:
    """For each bin, the part of a mean difference that its noise cannot explain."""
    mean, se = mean_and_se(differences)
    return np.maximum(abs(mean) - 2 * se, 0)


def stationary(
    goal: Goal, whole: Case, bins: Bins, rtol: float, has_start: bool
) -> Procedure[Histogram]:
    """Refine a histogram until each bin's error is within `rtol` of the fullest one's chance."""
    outcome, settled, clocks = yield from presence(
        goal, whole, Follow(False, points=True), has_start
    )
    case, times, paths = settled.case, settled.times, _AT_A_TIME
    if outcome not in (SETTLED, FROM_U0) or not case.kept[list(bins.places)].all():
        return Histogram(DIES if outcome in (SETTLED, FROM_U0) else outcome, bins, times)
    if bins.limits is None:
        clock = _through_all_phases(clocks, times)
        seen = yield from clocks.courses(case.trial(clock, 2 * ROW, PILOT))
        bins = bins.around(np.nan_to_num(window_points(seen, clock)))
    while True:
        runs = (_shares(clocks, case, bins, x, paths) for x in (times, rescaled(times, 0.5)))
        own, coarse = yield from together(runs)
        if isinstance(own, str):
            return Histogram(own, bins, times, paths)
        chance, se = mean_and_se(own.mean(axis=1))
        # The whole difference from a run with twice the step bounds a bias of order 1 or more.
        step = (
            np.full_like(se, np.inf)
            if isinstance(coarse, str)
            else _beyond_noise((own - coarse).mean(axis=1))
        )
        horizon = _beyond_noise((own[:, 0] - own[:, 1]) / 2)
        error, target = NORMAL * se + step + horizon, rtol * chance[:-1].max()
        found, k = Histogram(outcome, bins, times, paths, chance, se, error), error[:-1].argmax()
        if error[k] <= target or not target:
            return found
        setting = refined(
            goal, times, paths, Errors(se[k], step[k], 0, horizon[k], 0), target, _MOST_PATHS
        )
        if not setting or not goal.affords(2 * setting[0].steps * setting[1]):
            return found
        times, paths = setting
