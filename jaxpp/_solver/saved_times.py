"""Record the densities at given times, which may lie anywhere within a step.

A straight line between two steps would have too little variance, and would smear every jump and
impulse. Cutting the steps at the given times would change the path that a seed gives. So the path
goes on undisturbed, and each time is reached by a *detour*: the block of steps that holds the time
is taken once more from its start, as by a run that ends at that time.

The detour's last step is shorter than the others. Its noise is the part of the path's own noise
that has come by then (see _random/bridges.py). The saved densities are thus a step of the scheme
like any other, and they lie on the same path as the densities before and after them.

A step of the split scheme is half a step of drift, the noise, and another half step of drift. Where
it can, the solver takes the second half and the next step's first as one *merged drift*. That
reaches into the next step, so a detour must shorten it too if the next step is the short one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._random.bridges import PartialStep
from .._random.keys import BLOCK
from .._terms.numerics import select
from .._terms.term import Block, Memory
from .._tracing.wide import Wide
from .arithmetic import State
from .checkpointing import checkpointed_loop
from .initial_state import with_seeded_stages
from .intervals import Interval
from .loop import Carry, DrawnBlock, Loop
from .outcome import Status
from .recorders import Beginning, BlockRecorder, FinishedBlock, Observation, StepRecorder, Update
from .saved_points import Points, fluctuating_parameters, write_slot
from .setup import Setup
from .state import Path, Records
from .step import Step, StepInput, StepReport
from .time_grid import Moment, SaveTimes, Schedule, ending_at
from .xla.loop_shapes import LoopShape


def _length_of_step(setup: Setup, step: Array, end: Moment) -> Array:
    """Return the length of a step in a run that ends at `end`. It is 0 for any later step."""
    return jnp.clip(end.steps_after(step), 0, 1) * setup.time_grid.h


class _LastParameters(StepRecorder):
    """Keeps the latest values of the parameters that fluctuate."""

    def start(self, beginning: Beginning) -> dict[str, Array]:
        return fluctuating_parameters(self.setup, self.setup.parameters.first)

    def updater(self, interval: Interval) -> Update:
        def update(_: dict[str, Array], report: StepReport) -> dict[str, Array]:
            # The noise acts in the middle of the substep, whose end is half its length later.
            p = report.parameters_after_noise(report.end, report.time.length / 2)
            return fluctuating_parameters(self.setup, p)

        return update


class _DetourShape(LoopShape):
    """The plain loop, in which a merged drift ends in the middle of a step that may be short."""

    def __init__(self, setup: Setup, end: Moment) -> None:
        super().__init__(setup)
        self._end = end

    def build_step(self, interval: Interval, row: StepInput, path: Path) -> Step:
        step = super().build_step(interval, row, path)
        if not self.setup.merges_drifts:
            return step
        next_length = _length_of_step(self.setup, row.time.step + 1, self._end)
        return replace(step, last_drift=(row.time.length + next_length) / 2)


class _Detour(Loop):
    """The loop of a run that has the same noise, but ends at the moment `end`."""

    def __init__(self, setup: Setup, end: Moment) -> None:
        super().__init__(setup, [_LastParameters(setup)], block_recorders=[])
        self.shape = _DetourShape(setup, end)
        self._end = end

    def _draw_terms(self, block: Block, times: Schedule, memories: Sequence[Memory]) -> DrawnBlock:
        shortened = ending_at(self._end, times, self.setup.time_grid.h)
        fractions = shortened.length / jnp.where(times.length > 0, times.length, 1)
        # The last substep that has any length is the only one that may be cut short.
        last = jnp.max(jnp.where(fractions > 0, jnp.arange(len(fractions)), 0))
        block = block._replace(length=shortened.length, partial=PartialStep(last, fractions[last]))
        return super()._draw_terms(block, shortened, memories)


class _Record(NamedTuple):
    points: Points
    status: Array  # the first failure on any detour, as in `Path.status`


class SavedTimes(BlockRecorder):
    """Keeps a path's densities at the times in its time grid's `save_at`."""

    def __init__(self, setup: Setup, times: SaveTimes) -> None:
        super().__init__(setup)
        self._times = times
        self._seeded_start = with_seeded_stages(setup, setup.initial_state)

    def start(self, beginning: Beginning, step_records: Records) -> _Record:
        point = Points.of(beginning.start, _LastParameters(self.setup).start(beginning))
        return _Record(point.in_every_slot(len(self._times.steps)), jnp.int32(Status.OK))

    def _led_to_first_noise(self, block: FinishedBlock, end: Moment) -> State:
        """Take the merged drift with which a block begins again, as its first step may be short."""
        setup = self.setup
        first_step = block.number * BLOCK
        is_first_block = block.number == 0
        assert block.before.after_noise is not None
        last_noise = select(is_first_block, self._seeded_start, list(block.before.after_noise))
        half_of_last_step = jnp.where(is_first_block, 0, setup.time_grid.h / 2)
        t = first_step * setup.time_grid.h - half_of_last_step
        length = half_of_last_step + _length_of_step(setup, first_step, end) / 2

        # Drifts are merged only in a model whose parameters neither switch nor fluctuate.
        p = setup.parameters.first
        arithmetic = setup.arithmetic(last_noise, p)
        drift = setup.drift(arithmetic, arithmetic.initial, t, length, lambda *_: p)
        return [density.normalised() for density in arithmetic.wide(drift.end)]

    def _with_slot_filled(self, record: _Record, slot: Array, block: FinishedBlock) -> _Record:
        """Take the detour to one of the block's times, and record where it ends."""
        setup = self.setup
        end = Moment(self._times.steps[slot], self._times.fractions[slot])
        path = block.before
        if setup.merges_drifts:
            path = path._replace(u=self._led_to_first_noise(block, end), after_noise=None)

        start = Carry(path, [fluctuating_parameters(setup, setup.parameters.first)], [])
        path, (fluctuating,), _ = _Detour(setup, end).take_blocks(block.number, 1, block.key, start)
        return _Record(
            points=write_slot(record.points, Points.of(list(path.u), fluctuating), slot),
            status=jnp.where(record.status == Status.OK, path.status, record.status),
        )

    def update(self, record: _Record, block: FinishedBlock) -> _Record:
        # The times are the same on all paths, so these are true loops and branches under a `vmap`.
        blocks = self._times.steps // BLOCK
        first_slot = jnp.sum(blocks < block.number, dtype=jnp.int32)
        stop_slot = jnp.sum(blocks <= block.number, dtype=jnp.int32)

        def fill(slot: Array, record: _Record) -> _Record:
            return self._with_slot_filled(record, slot, block)

        if self._times.most_in_a_block is None:
            return lax.fori_loop(first_slot, stop_slot, fill, record)

        # Reverse mode can only pass through a loop whose length is known in advance.
        def fill_if_due(i: Array, record: _Record) -> _Record:
            slot = first_slot + i
            return lax.cond(slot < stop_slot, fill, lambda _, record: record, slot, record)

        return checkpointed_loop(self._times.most_in_a_block, fill_if_due, record)

    def status(self, record: _Record, status: Array) -> Array:
        """Fail a path that is negative or NaN at a saved time, though sound at every step."""
        return jnp.where(status == Status.OK, record.status, status)

    def result(self, record: _Record, now: Observation) -> dict[str, Any]:
        """Return the densities and their logarithms, each (slots, states).

        The entry "shown" holds the parameters that fluctuate, by name, at the same times.
        """
        setup = self.setup
        # At time 0 the densities are the start itself, with no seed in an empty stage and before
        # any impulse. The times rise strictly, so only the first slot can have that time.
        is_start = (self._times.steps[0] == 0) & (self._times.fractions[0] == 0)

        def with_start(slots: Array, start: Array) -> Array:
            return slots.at[0].set(jnp.where(is_start, start, slots[0]))

        points = jax.tree.map(with_start, record.points.densities(), setup.initial_state)
        return {
            "us": setup.columns.stacked(list(map(Wide.density, points))),
            "log_us": setup.columns.stacked(list(map(Wide.log, points))),
            "shown": record.points.fluctuating,
        }
