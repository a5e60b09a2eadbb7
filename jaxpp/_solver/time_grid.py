"""The grid of equal time steps, and the substeps into which timed events cut them.

Every time is computed from an integer step number, so that rounding errors never add up. The steps
are taken in blocks of `BLOCK`, which draw their random numbers together.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._random.keys import BLOCK

_EVERY_STEP = np.int32(1)
# A t1 / dt this near to a whole number, relative to its size, counts as that number. The margin is
# about two roundings of float32, in which a user may have computed dt.
_RATIO_TOLERANCE = 2e-7
_LARGEST_FORGIVEN_FRACTION = 0.25  # of a step, however long the run
_JUST_UNDER_ONE = 1 - 1e-6  # still under 1 once it is rounded to float32
_EVENT_ROUNDINGS = 4  # how many roundings late an event may be, and still count as on time


def count_steps(t1: float, dt: float) -> int:
    """Return the fewest equal steps of at most dt that reach t1.

    Rounding is forgiven: 0.07 / 0.01 is a little over 7 in floating point, but makes 7 steps.
    """
    ratio = t1 / dt
    nearest = round(ratio)
    if abs(ratio - nearest) < min(_RATIO_TOLERANCE * ratio, _LARGEST_FORGIVEN_FRACTION):
        return max(1, nearest)
    return max(1, math.ceil(ratio))


def count_blocks(steps: Any) -> Any:
    """Return the number of blocks that hold so many steps, an integer or an array of them."""
    return (steps + BLOCK - 1) // BLOCK


class Moment(NamedTuple):
    """The time (step + fraction) · h. The fraction is at most 1, and is 0 only at time 0."""

    step: Array
    fraction: Array

    def steps_after(self, step: Array) -> Array:
        """Return by how many steps it comes after the start of this step."""
        return (self.step - step) + self.fraction


class SaveTimes(eqx.Module):
    """Rising times at which the paths are saved, each as the two parts of a `Moment`.

    Attributes:
        steps: The step within which each time lies, (slots,). A spare slot's is never reached.
        fractions: The fraction of that step which has passed by then, (slots,).
        most_in_a_block: The most times within one block, if that is fixed when the program is
            compiled, as reverse-mode differentiation needs. With None, one program serves all.
    """

    steps: Any
    fractions: Any
    most_in_a_block: int | None = eqx.field(static=True)


class TimeGrid(eqx.Module):
    """Equal steps from 0 to t1. The numbers are scalars of NumPy's or of JAX's.

    Attributes:
        h: The length of a step.
        steps: The number of steps.
        burn_steps: The number of whole steps in the burn-in, which time averages leave out.
        burn_fraction: The part of the next step that belongs to the burn-in too, under 1.
        blocks: The number of blocks, if it is fixed when the program is compiled, as reverse-mode
            differentiation needs. With None, one program serves every horizon and step.
        save_every: The number of steps between two saved points.
        save_at: If given, the points are saved at these times instead.
    """

    h: Any
    steps: Any
    burn_steps: Any
    burn_fraction: Any
    blocks: int | None = eqx.field(static=True)
    save_every: Any = _EVERY_STEP
    save_at: SaveTimes | None = None

    @staticmethod
    def build(t1: float, steps: int, burn_in: float) -> "TimeGrid":
        """Divide [0, t1] into so many steps. The burn-in may end within one of them."""
        burn_in_steps = min(burn_in / t1 * steps, math.nextafter(steps, 0))
        return TimeGrid(
            h=np.float64(t1 / steps),
            steps=np.int32(steps),
            burn_steps=np.int32(burn_in_steps),
            burn_fraction=np.float64(min(burn_in_steps % 1, _JUST_UNDER_ONE)),
            blocks=count_blocks(steps),
        )

    def finer(self, factor: int) -> "TimeGrid":
        """Return the grid with the same horizon and burn-in, and `factor` times the steps."""
        xp = np if isinstance(self.burn_fraction, np.generic) else jnp
        extra_steps, burn_fraction = xp.divmod(self.burn_fraction * factor, 1)
        return TimeGrid(
            h=self.h / factor,
            steps=self.steps * factor,
            burn_steps=self.burn_steps * factor + extra_steps.astype(np.int32),
            burn_fraction=burn_fraction,
            blocks=None if self.blocks is None else self.blocks * factor,
        )

    def with_burn_in(self, steps: Any) -> "TimeGrid":
        """Return the grid with a burn-in of `steps`, rounded down to whole blocks."""
        return TimeGrid(
            h=self.h,
            steps=self.steps,
            burn_steps=steps // BLOCK * BLOCK,
            burn_fraction=0 * self.h,
            blocks=self.blocks,
        )

    def saving_at(self, fractions_of_run: np.ndarray, slots: int) -> "TimeGrid":
        """Return the grid with points saved at these rising fractions of t1, in so many slots."""
        places = fractions_of_run * int(self.steps)
        # A time between two steps is the end of the earlier, so that t1 lies within the run.
        steps = np.maximum(np.ceil(places) - 1, 0).astype(np.int32)
        _, times_in_each_block = np.unique(steps // BLOCK, return_counts=True)
        spare = (0, slots - len(steps))
        save_at = SaveTimes(
            steps=np.pad(steps, spare, constant_values=np.iinfo(np.int32).max),
            fractions=np.pad(places - steps, spare),
            most_in_a_block=None if self.blocks is None else int(times_in_each_block.max()),
        )
        return dataclasses.replace(self, save_at=save_at)

    def window_fraction(self, step: Array | int, left: Any, right: Any) -> Array:
        """Return the fraction of [burn_in, t1] that lies between step + left and step + right.

        All three arguments count steps. The integers are subtracted first, so that the fractions
        of a step keep their digits in a long run.
        """
        window_start = (self.burn_steps - step) + self.burn_fraction
        window_end = self.steps - step
        window_length = (self.steps - self.burn_steps) - self.burn_fraction
        overlap = jnp.minimum(right, window_end) - jnp.maximum(left, window_start)
        return jnp.maximum(overlap, 0) / window_length


class EventSeries(NamedTuple):
    """Events at the times (k + phase) · period for k = 0, 1, ..., with the period in steps."""

    period: Array
    phase: Array


class Schedule(NamedTuple):
    """The times of a block's substeps, (substeps,); or, as scalars, those of one substep.

    Each series of events cuts every step once, so that all blocks have one shape. A step with no
    event of that series is cut at an arbitrary place.

    Attributes:
        step: The number of the step to which the substep belongs.
        start: The time at which the substep begins.
        position: Where it begins within its step, from 0 to 1.
        length: Its duration. This is 0 past the end of the run, where a substep changes nothing.
        weight: Its weight in a time average over [burn_in, t1].
        events: For each term, and each of its series of events, whether one ends the substep.
    """

    step: Array
    start: Array
    position: Array
    length: Array
    weight: Array
    events: list[list[Array]]

    @property
    def cuts_per_step(self) -> int:
        return sum(len(series) for series in self.events)


def _locate_events(step: Array, series: EventSeries) -> tuple[Array, Array]:
    """Return whether an event falls in each step, and where within the step, from 0 to 1."""
    period, phase = series

    def events_within(steps: Array) -> Array:
        # An event that rounding puts just past the end of a step belongs to that end.
        slack = _EVENT_ROUNDINGS * jnp.finfo(period.dtype).eps * steps
        count = jnp.floor((steps + slack) / period - phase) + 1
        return jnp.where(steps > 0, jnp.maximum(count, 0), 0)

    earlier_events = events_within(step)
    has_event = events_within(step + 1) > earlier_events
    position = jnp.clip((earlier_events + phase) * period - step, 0, 1)
    return has_event, position


def _sorting_order(rows: Array) -> Array:
    """Return the stable `argsort` of each short row, by comparing all its pairs of entries.

    With a true sort in it, the solver's loop could not be fused (`_execution/fused_loops.py`).
    """
    places = np.arange(rows.shape[1])

    # An entry's rank is the number of others that come before it. The axes are (row, entry, other).
    entry = rows[:, :, None]
    other = rows[:, None, :]
    other_is_to_the_left = places < places[:, None]
    other_comes_first = (other < entry) | ((other == entry) & other_is_to_the_left)
    ranks = other_comes_first.sum(axis=2)

    # For each rank, find the place of the one entry that has it. The axes are (row, rank, entry).
    has_rank = ranks[:, None, :] == places[:, None]
    return jnp.where(has_rank, places, 0).sum(axis=2)


def _cut_steps(step: Array, all_series: Sequence[EventSeries]) -> tuple[Array, Array, list[Array]]:
    """Cut each step, (BLOCK, 1), once for each series of events.

    Returns:
        Where each substep begins within its step, where it ends, and for each series whether one
        of its events ends the substep. Each array is (BLOCK, 1 + series).
    """
    step_start = jnp.zeros((BLOCK, 1))
    step_end = jnp.ones((BLOCK, 1))
    if not all_series:
        return step_start, step_end, []

    has_events = []
    cuts = []
    even_cuts = np.arange(1, len(all_series) + 1) / (len(all_series) + 1)
    for series, even_cut in zip(all_series, even_cuts, strict=True):
        has_event, position = _locate_events(step, series)
        has_events.append(has_event)
        cuts.append(jnp.where(has_event, position, even_cut))

    unsorted_ends = jnp.concatenate([*cuts, step_end], axis=1)
    order = _sorting_order(unsorted_ends)
    right = jnp.take_along_axis(unsorted_ends, order, axis=1)
    left = jnp.concatenate([step_start, right[:, :-1]], axis=1)
    ends_in_event = [(order == k) & has_event for k, has_event in enumerate(has_events)]
    return left, right, ends_in_event


def schedule(
    time_grid: TimeGrid, block: Array, drift_lead: float, events: Sequence[Sequence[EventSeries]]
) -> Schedule:
    """Lay out the substeps of one block.

    Args:
        time_grid: The run's steps.
        block: The number of the block, from 0.
        drift_lead: By how many steps the drift, and with it the averages, runs ahead of the noise.
        events: For each term, its series of events.
    """
    step = (block * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32))[:, None]
    is_in_run = step < time_grid.steps
    all_series = [series for of_term in events for series in of_term]
    left, right, ends_in_event = _cut_steps(step, all_series)

    flags = iter((flag & is_in_run).ravel() for flag in ends_in_event)
    flags_by_term = []
    for of_term in events:
        flags_by_term.append([next(flags) for _ in of_term])

    return Schedule(
        step=jnp.broadcast_to(step, left.shape).ravel(),
        start=(jnp.where(is_in_run, step + left, time_grid.steps) * time_grid.h).ravel(),
        position=left.ravel(),
        length=jnp.where(is_in_run, (right - left) * time_grid.h, 0).ravel(),
        weight=time_grid.window_fraction(step, left + drift_lead, right + drift_lead).ravel(),
        events=flags_by_term,
    )


def ending_at(end: Moment, times: Schedule, h: Array) -> Schedule:
    """Return a block's substeps for a run that ends at this moment, after any event at it.

    The substep in which the moment lies is cut short. Later ones have the length 0, and stand still
    at that moment. The weights are left as they were, and must not be used.
    """
    time_left = (end.steps_after(times.step) - times.position) * h
    is_over = time_left <= 0
    end_time = (end.step + end.fraction) * h

    # An event that rounding puts just past the end belongs to that end.
    slack = _EVENT_ROUNDINGS * jnp.finfo(end_time.dtype).eps * end_time
    is_completed = times.length <= time_left + slack
    events = []
    for of_term in times.events:
        events.append([ends_substep & is_completed for ends_substep in of_term])

    return times._replace(
        step=jnp.where(is_over, end.step, times.step),
        start=jnp.where(is_over, end_time, times.start),
        position=jnp.where(is_over, end.fraction, times.position),
        length=jnp.clip(time_left, 0, times.length),
        events=events,
    )
