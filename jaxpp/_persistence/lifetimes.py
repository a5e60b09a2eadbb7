"""How long a species lasts that noise must in the end push over an edge."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from .._execution.ensembles import map_paths
from .._execution.run import Run
from .._text import plus_minus

# The paths run for ever longer until so many are lost, which gives the time scale to about 20%.
_ENOUGH_LOSSES = 25
# The most path-steps that one of those runs may take: a few seconds on a CPU.
_MOST_WORK = 7e7
_LENGTHENING = 4
# Losses in this first fraction of a run may be due to the start, and not to a steady risk.
_EARLY = 0.1
# The lowest level at which the engine can see a first passage.
_LOWEST_LEVEL = 1e-30


def _steady_risk(passages: np.ndarray, t1: float) -> tuple[int, float]:
    """The number of losses after the early part of a run, and the total time at risk there."""
    start = _EARLY * t1
    later = passages[passages > start]
    return int(np.isfinite(later).sum()), float(np.sum(np.minimum(later, t1) - start))


def _rounded(time: float) -> str:
    """To two digits, such as 0.047, 23,000 or 3.9e+06."""
    return f"{float(f'{time:.2g}'):,g}"


def _in_words(passages: np.ndarray, t1: float, dt: float) -> str:
    """Describe the times at which paths lost a species, which are inf for those that did not."""
    from scipy.stats import chi2

    paths = len(passages)
    lost = int(np.isfinite(passages).sum())
    if lost == paths:
        # A loss is seen at the end of a step, and on average lies in its middle.
        times = np.maximum(passages - dt / 2, 0)
        mean = plus_minus(times.mean(), times.std(ddof=1) / math.sqrt(paths))
        return f"The mean time to its loss is {mean} (standard error, without the bias of dt)."

    seen = f"By t = {t1:g} it was lost on {lost} of {paths} paths"
    losses, exposure = _steady_risk(passages, t1)
    # Garwood's exact 95% interval for the mean of a Poisson count.
    shortest = 2 * exposure / chi2.ppf(0.975, 2 * losses + 2)
    time_scale = f"{seen}. On the rest, its time scale is"
    if not losses:
        return f"{time_scale} above {_rounded(shortest)}, and may be far longer."
    longest = 2 * exposure / chi2.ppf(0.025, 2 * losses)
    return (
        f"{time_scale} about {_rounded(exposure / losses)} ({_rounded(shortest)} to "
        f"{_rounded(longest)} with 95% confidence, without the bias of dt)."
    )


def lifetimes(
    run: Run, paths: int, levels: Mapping[str, float], may_lengthen: bool
) -> dict[str, str]:
    """Say in a sentence how long each of some species lasts.

    Args:
        run: from the start, for the shortest time that is of use.
        paths: how many to run.
        levels: for each of those species, the total under which it counts as lost.
        may_lengthen: whether the run may be made longer, to see more losses.
    """
    names = list(run.structure.members)
    limits = [np.float64(max(levels.get(name, 0), _LOWEST_LEVEL)) for name in names]
    run = run.replace(thresholds=limits, thresholds_are_default=[np.False_] * len(limits))
    dt = float(run.time_grid.h)

    while True:
        steps = int(run.time_grid.steps)
        outcome = map_paths(Run.outcomes, run, paths)
        times = np.asarray(outcome.extinction_time, float)
        # A path that fails after it has lost the species has still lost it.
        counts = np.isfinite(times) | (np.asarray(outcome.status) == 0)[:, None]
        passages = {name: times[counts[:, k], k] for k, name in enumerate(names) if name in levels}

        is_known = all(
            np.isfinite(x).all() or _steady_risk(x, steps * dt)[0] >= _ENOUGH_LOSSES
            for x in passages.values()
        )
        if is_known or not may_lengthen or _LENGTHENING * steps * paths > _MOST_WORK:
            return {name: _in_words(x, steps * dt, dt) for name, x in passages.items()}
        longer = dataclasses.replace(run.time_grid, steps=np.int32(_LENGTHENING * steps))
        run = run.replace(time_grid=longer)
