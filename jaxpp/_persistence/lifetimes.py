"""Estimate how long a species lasts, if noise must in the end take it too low to recover.

We run paths from the start, and note when each first falls under a low level. If all of them do, we
give the mean time. Usually most do not, and the times are censored. Escape from a metastable state
has a nearly constant hazard, so the time to loss is nearly exponential. The maximum-likelihood
estimate of its mean is then

    total time at risk / number of losses.

The interval for it is Garwood's exact one for a Poisson count (Garwood, 1936, "Fiducial limits for
the Poisson distribution", Biometrika 28).
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from .._execution.ensembles import map_paths
from .._execution.remote import AnyExecutor
from .._execution.run import Run
from .._text import plus_minus

# The paths run for ever longer until so many are lost, which gives the mean to about 1 / √25 = 20%.
_ENOUGH_LOSSES = 25
_LENGTHENING = 4
# The most path-steps that one of those runs may take: a few seconds on a CPU.
_MOST_WORK = 7e7
# Losses in this first fraction of a run may be due to the start, and not to a steady hazard.
_EARLY_FRACTION = 0.1
# The lowest density at which the solver can see a first passage.
_LOWEST_LEVEL = 1e-30
# The chance in each tail of a 95% interval.
_TAIL = 0.025


def _losses_and_exposure(loss_times: np.ndarray, t1: float) -> tuple[int, float]:
    """Return the number of losses after the early part of a run, and the time at risk there."""
    start = _EARLY_FRACTION * t1
    later = loss_times[loss_times > start]
    losses = int(np.isfinite(later).sum())
    exposure = float(np.sum(np.minimum(later, t1) - start))
    return losses, exposure


def _is_well_known(loss_times: np.ndarray, t1: float) -> bool:
    losses, _ = _losses_and_exposure(loss_times, t1)
    return bool(np.isfinite(loss_times).all()) or losses >= _ENOUGH_LOSSES


def _two_digits(time: float) -> str:
    """Return such as 0.047, 23,000 or 3.9e+06."""
    rounded = float(f"{time:.2g}")
    return f"{rounded:,g}"


def _in_words(loss_times: np.ndarray, t1: float, dt: float) -> str:
    """Describe the times at which paths lost a species, which are inf for those that did not."""
    from scipy.stats import chi2

    paths = len(loss_times)
    lost = int(np.isfinite(loss_times).sum())
    if lost == paths:
        # A loss is seen at the end of a step, and on average happened in its middle.
        times = np.maximum(loss_times - dt / 2, 0)
        mean = plus_minus(times.mean(), times.std(ddof=1) / math.sqrt(paths))
        return f"The mean time to its loss is {mean} (standard error, without the bias of dt)."

    opening = (
        f"By t = {t1:g} it was lost on {lost} of {paths} paths. For the loss of the rest, the time "
        "scale is"
    )
    losses, exposure = _losses_and_exposure(loss_times, t1)
    shortest = 2 * exposure / chi2.ppf(1 - _TAIL, 2 * losses + 2)
    if not losses:
        return f"{opening} above {_two_digits(shortest)}, and may be far longer."
    longest = 2 * exposure / chi2.ppf(_TAIL, 2 * losses)
    return (
        f"{opening} about {_two_digits(exposure / losses)} ({_two_digits(shortest)} to "
        f"{_two_digits(longest)} with 95% confidence, without the bias of dt)."
    )


def _loss_times(run: Run, paths: int, executor: AnyExecutor | None) -> dict[str, np.ndarray]:
    """Return the time at which each path loses each species, or inf if it does not."""
    outcome = map_paths(Run.outcomes, run, paths, executor=executor)
    is_sound = np.asarray(outcome.status) == 0
    by_species = np.asarray(outcome.extinction_time, float).T
    # A path that fails is left out, unless it had lost the species before.
    return {
        name: times[is_sound | np.isfinite(times)]
        for name, times in zip(run.structure.members, by_species, strict=True)
    }


def describe_lifetimes(
    run: Run,
    paths: int,
    levels: Mapping[str, float],
    *,
    may_lengthen: bool,
    executor: AnyExecutor | None = None,
) -> dict[str, str]:
    """Say in a sentence how long each of some species lasts.

    Args:
        run: The model from its start, for the shortest time that is of use.
        paths: How many paths to run.
        levels: For each species to describe, the total density under which it counts as lost.
        may_lengthen: Whether the run may be made longer, to see more losses.
        executor: The executor whose workers are to run the paths, or None for this process.
    """
    thresholds = [
        np.float64(max(levels.get(name, 0), _LOWEST_LEVEL)) for name in run.structure.members
    ]
    run = run.replace(thresholds=thresholds, thresholds_are_default=[np.False_] * len(thresholds))
    dt = float(run.time_grid.h)

    while True:
        steps = int(run.time_grid.steps)
        t1 = steps * dt
        loss_times = _loss_times(run, paths, executor)
        all_known = all(_is_well_known(loss_times[name], t1) for name in levels)
        longer_steps = _LENGTHENING * steps
        if all_known or not may_lengthen or longer_steps * paths > _MOST_WORK:
            return {name: _in_words(loss_times[name], t1, dt) for name in levels}
        longer = dataclasses.replace(run.time_grid, steps=np.int32(longer_steps))
        run = run.replace(time_grid=longer)
