"""Choose how many past steps a run with delays keeps.

The solver holds each path's past in a ring buffer, whose length is fixed at compilation. That
length is a power of two, so that one program serves a wide range of delays and steps.
"""

import math

import numpy as np

from .._checks import is_traced
from .._terms.delays import Delays
from .._text import format_bytes
from . import machine
from .run import Run
from .sampled_rates import Points, count_points

# The steps that are kept for a traced delay, if the model gives no upper limit for it.
_STEPS_FOR_AN_UNKNOWN_DELAY = 3200

# A finite difference in a delay lengthens it, and interpolation reads a few steps beyond it.
_MARGIN_FACTOR = 1.25
_MARGIN_STEPS = 4

# All short delays share the least capacity. Beyond the greatest, float32 cannot place a time within
# a step.
_LEAST_CAPACITY = 64
_GREATEST_CAPACITY = 2**22

# The count of steps is capped here before it is rounded, because it may be infinite.
_HUGE_STEP_COUNT = 2.0**60

# An allowance for one density of the past, with its exponent and the copies that a loop makes.
_BYTES_PER_ENTRY = 24


def _longest_delay(run: Run, points: Points) -> float:
    """Return the longest delay at any of the points and in any regime, in units of time."""
    structure = run.structure
    delays = []
    for values in structure.variants(run.with_changes(points).values):
        delays += [values[name] for name in structure.declared("lags")]

    # Under `jax.grad` a traced delay still has a value. Under `jax.jit` or `vmap` it has none.
    known = [delay.to_concrete_value() if is_traced(delay) else delay for delay in delays]
    if any(delay is None for delay in known):
        stated_limit = structure.forcing(Delays).longest
        return stated_limit or _STEPS_FOR_AN_UNKNOWN_DELAY * float(run.time_grid.h)
    return float(max(np.max(delay) for delay in known))


def with_history_capacity(run: Run, points: Points, paths: int = 1) -> Run:
    """Return the run with enough capacity for all of the past that these points read.

    Args:
        run: The run. Its capacity is never lowered.
        points: The parameters at which it is to be simulated.
        paths: The number of paths that are held in memory together, at each point.

    Raises:
        ValueError: If that much history cannot be kept.
    """
    if not run.structure.declared("lags"):
        return run
    h = float(run.time_grid.h)
    delay = _longest_delay(run, points)
    steps = _MARGIN_FACTOR * delay / h + _MARGIN_STEPS
    power_of_two = 2 ** math.ceil(math.log2(min(steps, _HUGE_STEP_COUNT)))
    capacity = max(power_of_two, _LEAST_CAPACITY)
    if capacity <= run.plan.method.history_capacity:
        return run

    entries = capacity * len(run.structure.states) * paths * count_points(points)
    needed = entries * _BYTES_PER_ENTRY
    if capacity > _GREATEST_CAPACITY or needed > machine.free_memory(machine.default_device()):
        raise ValueError(
            f"A delay of {delay:g} spans {steps:.2g} steps of dt={h:g}, and that history is too "
            f"long to keep ({format_bytes(needed)}). Raise dt, or shorten the delay."
        )
    return run.with_method(history_capacity=capacity)
