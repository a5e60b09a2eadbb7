"""Ring buffers that hold a quantity's value at each of the last steps, for delays.

A buffer's capacity is a power of two. The value at the start of step n lies in the slot n modulo
that capacity, which a bitwise `and` gives for negative n too.
"""

import numpy as np
from jax import Array, lax

from .term import Instant, PathStart


def slot_of(step: Array | np.ndarray, capacity: int) -> Array | np.ndarray:
    """The slot that holds the value at the start of this step."""
    return step & (capacity - 1)


def initial_times(path: PathStart) -> Array:
    """The time, at or before 0, whose value each slot holds as a run begins, (capacity,)."""
    steps_back = -np.arange(path.history_capacity) % path.history_capacity
    return path.h * -steps_back


def with_entry(buffer: Array, instant: Instant, value: Array) -> Array:
    """Return the buffer with the value at the start of a substep written into it."""
    # A substep that begins within a step writes to the next step's slot. That is harmless: nothing
    # reads the slot until the next step has written to it.
    step = instant.step + (instant.place > 0)
    return lax.dynamic_update_index_in_dim(buffer, value, slot_of(step, len(buffer)), axis=0)
