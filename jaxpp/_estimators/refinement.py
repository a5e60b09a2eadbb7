"""Choose the next run of an adaptive estimate, so as to lower the largest part of its error."""

import math
from typing import NamedTuple

from .._execution.adaptive import TimeSettings
from .._random.keys import BLOCK
from .error_budget import ErrorBudget
from .goal import Goal
from .step_choice import rescaled

MOST_PATHS = 512
"""The paths beyond which a longer window is the better buy."""
_MOST_STEPS = 2**29  # the counts of a run with 4 times as many steps would overflow 32 bits
_SIGNIFICANT = 2  # standard errors, under which a measured bias may be mere noise
_NOISE_ALLOWANCE = 0.6  # of the target; the rest is left for the biases
_MOST_GROWTH = 8  # of the sample in one round, as the noise is only roughly known at first


class Setting(NamedTuple):
    """The clock and the number of paths of one run."""

    times: TimeSettings
    paths: int

    @property
    def work(self) -> int:
        """Its cost in path-steps."""
        return self.times.steps * self.paths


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


def next_setting(
    goal: Goal, setting: Setting, errors: ErrorBudget, target: float, most_paths: int = MOST_PATHS
) -> Setting | None:
    """Return the setting that lowers the largest error which the user has left us free to lower.

    It is None if no such setting would help, as when what cannot be lowered is both above the
    `target` and larger than all that can.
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

    # Each remedy is listed with the error that it lowers. None helps below the rounding.
    remedies: list[tuple[float, Setting]] = []
    irreducible = errors.rounding + errors.unsettled_bias + errors.truncation
    if "dt" not in goal.free:
        irreducible += step_bias
    elif step_bias > 2 * errors.rounding:
        remedies.append((step_bias, Setting(rescaled(times, 2), paths)))
    if "t1" not in goal.free:
        irreducible += horizon_bias
    elif horizon_bias > errors.rounding:
        longer = times._replace(
            burn_steps=max(2 * times.burn_steps, 4 * BLOCK), window_steps=2 * times.window_steps
        )
        remedies.append((horizon_bias, Setting(longer, paths)))
    if noise > 2 * errors.rounding:
        larger = _with_less_noise(goal, setting, noise, target, most_paths)
        if larger:
            remedies.append((noise, larger))

    if not remedies:
        return None
    largest_error, remedy = max(remedies, key=lambda pair: pair[0])
    if irreducible > max(target, largest_error) or remedy.times.steps > _MOST_STEPS:
        return None
    return remedy
