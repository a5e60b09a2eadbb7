"""Check `save_at`, the times at which a user wants the paths of a simulation."""

import numpy as np

from .._checks import is_traced, real_array

# The last time may exceed t1 by this fraction, since it may have been rounded to float32.
_ROUNDING = 2e-7


def checked_save_times(save_at: object, t1: float) -> np.ndarray:
    """Return the times in float64, (times,), if they rise from 0 or later to t1 or earlier."""
    if is_traced(save_at):
        raise ValueError(
            "save_at must be known before the run is compiled, so it cannot be traced by jax.jit, "
            "vmap or grad. Make it a list or a NumPy array, and not an argument of the function "
            "that you transform."
        )
    times = np.atleast_1d(real_array("save_at", save_at))
    if times.ndim > 1 or times.size == 0:
        raise ValueError(
            f"save_at must be a flat list of one or more times, but has the shape {times.shape}."
        )

    if not np.isfinite(times).all():
        place = np.argmin(np.isfinite(times))
        raise ValueError(
            f"save_at must hold finite times, but save_at[{place}] is {times[place]}. Leave it out."
        )
    if times.min() < 0:
        raise ValueError(
            f"save_at holds the time {times.min():g}, but the paths start at 0. Count the times "
            "from the start, at which the densities are u0."
        )
    if times.max() > t1 * (1 + _ROUNDING):
        raise ValueError(
            f"save_at holds the time {times.max():.9g}, which is after t1={t1:.9g}. Raise t1, or "
            "count the times from the start, at which the densities are u0."
        )
    rises = np.diff(times) > 0
    if not rises.all():
        place = np.argmin(rises)
        raise ValueError(
            f"save_at must rise, but {times[place]:g} is followed by {times[place + 1]:g}. "
            "numpy.unique sorts the times, and drops any that is repeated."
        )
    return times
