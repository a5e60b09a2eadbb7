"""Choose the next run of an adaptive estimate, so as to lower the largest part of its error.

Each part has one remedy. Sampling noise needs more paths or a longer window, the step's bias needs
half the step, and the horizon's bias needs twice the burn-in and window. A remedy is open to us
only if the user has not fixed the setting that it changes.
"""

import math
from typing import NamedTuple

from .._execution.adaptive import TimeSettings
from .._random.keys import BLOCK
from .error_budget import ErrorBudget
from .goal import Goal
from .step_choice import rescaled

MOST_PATHS = 512
"""Beyond so many paths a longer window is the better buy, since it needs no further burn-in."""

# With more steps than this, a run with 4 times as many would overflow its 32-bit counts.
_MOST_STEPS = 2**29
# A measured bias under so many standard errors may be mere noise.
_SIGNIFICANT = 2
# An error is worth lowering only while it is over this multiple of the rounding.
_ABOVE_ROUNDING = 2
# The noise is to take this fraction of the target, and leave the rest for the biases.
_NOISE_ALLOWANCE = 0.6
# The sample grows by at most this factor in a round, as the noise is only roughly known at first.
_MOST_GROWTH = 8
# A burn-in of 0 could not be doubled.
_LEAST_LONGER_BURN_STEPS = 4 * BLOCK


class Setting(NamedTuple):
    """The step, burn-in and window of one run, and its number of paths."""

    times: TimeSettings
    paths: int

    @property
    def work(self) -> int:
        """Its cost in path-steps."""
        return self.times.steps * self.paths


class _Remedy(NamedTuple):
    """A possible next run, and the part of the error that it would lower."""

    error: float
    setting: Setting


def _with_less_noise(
    goal: Goal, setting: Setting, noise: float, target: float, most_paths: int
) -> Setting | None:
    """Enlarge the sample by a power of 2, with more paths or else with a longer window."""
    growth = 2
    while growth < _MOST_GROWTH and noise / math.sqrt(growth) > _NOISE_ALLOWANCE * target:
        growth *= 2

    times, paths = setting
    if "paths" in goal.free and (paths < most_paths or "t1" not in goal.free):
        return Setting(times, paths * growth)
    if "t1" in goal.free:
        return Setting(times._replace(window_steps=times.window_steps * growth), paths)
    return None


def _twice_as_long(times: TimeSettings) -> TimeSettings:
    burn_steps = max(2 * times.burn_steps, _LEAST_LONGER_BURN_STEPS)
    return times._replace(burn_steps=burn_steps, window_steps=2 * times.window_steps)


def next_setting(
    goal: Goal, setting: Setting, errors: ErrorBudget, target: float, most_paths: int = MOST_PATHS
) -> Setting | None:
    """Return the setting that lowers the largest error which the user has left us free to lower.

    Args:
        goal: Says which settings are free.
        setting: That of the last run.
        errors: The parts of one estimate's error in that run.
        target: The total error to reach.
        most_paths: From so many paths on, the window grows instead.

    Returns:
        The next setting. It is None if none would help, as when the error that cannot be lowered
        is both above the target and larger than any that can.
    """
    times, paths = setting

    # A bias that noise could explain counts as noise, since only a larger sample can clear it.
    noise = errors.sampling_error() + errors.rounding
    step_bias = errors.step_bias
    if step_bias <= _SIGNIFICANT * errors.step_bias_se:
        noise += step_bias
        step_bias = 0.0
    horizon_bias = errors.horizon_bias
    if horizon_bias <= _SIGNIFICANT * errors.se:
        noise += horizon_bias
        horizon_bias = 0.0

    remedies = []
    irreducible = errors.rounding + errors.unsettled_bias + errors.truncation
    if "dt" not in goal.free:
        irreducible += step_bias
    elif step_bias > _ABOVE_ROUNDING * errors.rounding:
        remedies.append(_Remedy(step_bias, Setting(rescaled(times, 2), paths)))
    if "t1" not in goal.free:
        irreducible += horizon_bias
    elif horizon_bias > errors.rounding:
        # The estimate of this bias has had the rounding taken off once already.
        remedies.append(_Remedy(horizon_bias, Setting(_twice_as_long(times), paths)))
    if noise > _ABOVE_ROUNDING * errors.rounding:
        larger = _with_less_noise(goal, setting, noise, target, most_paths)
        if larger:
            remedies.append(_Remedy(noise, larger))

    if not remedies:
        return None
    best = max(remedies, key=lambda remedy: remedy.error)
    if irreducible > max(target, best.error) or best.setting.times.steps > _MOST_STEPS:
        return None
    return best.setting
