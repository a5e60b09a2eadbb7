"""Renormalise the densities every few steps, and fail a path whose densities are out of range.

A density is mantissa · 2**exponent. A renormalisation brings each mantissa back to between 1 and 2,
and moves the rest into the exponent. The steps between two renormalisations are an interval, and
share one arithmetic.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._terms.forcing import Values
from .._tracing.wide import MAX_EXPONENT
from . import rare_invader
from .arithmetic import Densities, DensityArithmetic, State
from .outcome import Status, with_failure
from .setup import Setup
from .state import Path
from .time_grid import Schedule


class Interval(NamedTuple):
    """What the substeps between two renormalisations share.

    Attributes:
        arithmetic: Their arithmetic.
        state: The densities at their start, with any invader scaled to be rare.
        offsets: By how much each column's exponent has been lowered for that.
        first_time: The times of their first substep.
        p: The parameters during that substep.
    """

    arithmetic: DensityArithmetic
    state: State
    offsets: rare_invader.Offsets
    first_time: Schedule
    p: Values


def open_interval(
    setup: Setup, path: Path, first_time: Schedule, p: Values
) -> tuple[Interval, Path]:
    """Set up the arithmetic for the next few steps, and put the path's densities into it."""
    state, offsets = rare_invader.scale_to_rare(path.u, setup.is_invader)
    arithmetic = setup.arithmetic(state, p)
    path = path._replace(u=arithmetic.initial)
    if path.after_noise is not None:
        # The first step overwrites this field, so only its form matters.
        path = path._replace(after_noise=arithmetic.initial)
    return Interval(arithmetic, state, offsets, first_time, p), path


def close_interval(setup: Setup, interval: Interval, path: Path) -> Path:
    """Renormalise the path's densities, check them, and give any invader its true size again."""

    def renormalised(u: Densities) -> State:
        return [density.normalised() for density in interval.arithmetic.wide(u)]

    end = renormalised(path.u)
    status = _checked_status(setup, interval, end, path.status)
    path = path._replace(u=rare_invader.scale_back(end, interval.offsets), status=status)
    if path.after_noise is not None:
        after_noise = rare_invader.scale_back(renormalised(path.after_noise), interval.offsets)
        path = path._replace(after_noise=after_noise)
    return path


def _checked_status(setup: Setup, interval: Interval, end: State, status: Array) -> Array:
    """Return the path's status, with any failure that the densities at the interval's end show."""
    signed_columns = setup.structure.counters
    is_negative = [density.mantissa < 0 for i, density in enumerate(end) if i not in signed_columns]
    status = with_failure(status, is_negative, Status.NEGATIVE)

    if setup.is_invader:
        # An invader that is lifted out of rarity within one step is fed from outside, and has no
        # invasion rate. Over many steps a boom can do the same, so there the failure is only
        # NUMERICAL, and the host repeats the path with a renormalisation after every step.
        is_one_step = setup.plan.method.renormalise_every == 1 or interval.first_time.cuts_per_step
        is_final = is_one_step or not setup.host_repeats_failures
        was_lifted = rare_invader.was_lifted(end, setup.is_invader)
        status = with_failure(
            status, [was_lifted], Status.INVALID if is_final else Status.NUMERICAL
        )

    is_out_of_range = [
        ~jnp.isfinite(density.mantissa) | (density.exponent > MAX_EXPONENT) for density in end
    ]
    if not setup.has_free_exponents:
        noise_reaches_zero = setup.structure.noise_reaches_zero
        for before, after, can_vanish in zip(interval.state, end, noise_reaches_zero, strict=False):
            if not can_vanish:  # A mantissa that has reached 0 has underflowed.
                is_out_of_range.append(after.zero & ~before.zero)
            if setup.term_functions:  # One that has left 0, as by a jump, had no fitting exponent.
                is_out_of_range.append(before.zero & ~after.zero)
    return with_failure(status, is_out_of_range, Status.NUMERICAL)
