"""Take one path through a block of steps, and show what happens to the recorders.

The loop has three nested levels:

- A *block* of 32 steps draws all of its random numbers at once.
- An *interval* of a few steps within it shares one arithmetic, and ends with a renormalisation.
- A *substep* advances the densities. It is a whole step, unless a timed event cuts that.

All of this file is written for a single path. solver.py maps it over the paths, and repeats it for
block after block.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._random.keys import BLOCK, substream
from .._terms.term import Block, Memory, Sampling
from .conserved_totals import with_conserved_totals
from .intervals import close_interval, open_interval
from .recorders import BlockRecorder, FinishedBlock, StepRecorder
from .setup import Setup
from .state import Path, Records
from .step import StepInput
from .time_grid import EventSeries, Schedule, schedule
from .xla.loop_shapes import choose_loop_shape

# Stored results are run again from their seeds, so the number of this stream must never change.
_TIME_OFFSET_STREAM = 2**29


class Carry(NamedTuple):
    """What one block of one path hands on to the next."""

    path: Path
    step_records: Records
    block_records: Records


class DrawnBlock(NamedTuple):
    """A block whose random numbers have been drawn.

    Attributes:
        number: The block's number, from 0.
        inputs: The times and the draws, with the substeps on the first axis of every array.
        memories: Each term's memory after its draw. A term such as a regime or a coloured noise
            runs through the whole block as it draws, since it does not depend on the densities.
    """

    number: Array
    inputs: StepInput
    memories: list[Memory]


class Loop:
    """Draws and takes the blocks of one path.

    Attributes:
        shape: How the loop is laid out for the compiler, which changes no result.
    """

    def __init__(
        self,
        setup: Setup,
        step_recorders: Sequence[StepRecorder],
        block_recorders: Sequence[BlockRecorder],
    ) -> None:
        self.setup = setup
        self.shape = choose_loop_shape(setup)
        self._step_recorders = step_recorders
        self._block_recorders = block_recorders

    def take_blocks(self, first: Array, count: int, key: Array, carry: Carry) -> Carry:
        """Draw `count` blocks at once, from the number `first` on, and then take them in turn.

        The count must be 1 if any term has a memory, on which its next draw may depend.
        """
        draw = partial(self.draw, key, carry.path.memories)
        if count == 1:
            return self._take_block(key, carry, draw(first))
        blocks = jax.vmap(draw)(first + jnp.arange(count, dtype=jnp.int32))
        return self.shape.scan_blocks(partial(self._take_block, key), carry, blocks)

    def draw(self, key: Array, memories: Sequence[Memory], number: Array) -> DrawnBlock:
        """Let each term draw its random numbers for the block with this number."""
        setup = self.setup
        times = self._times(key, number)
        sampling = Sampling(
            scheme=setup.plan.method.scheme,
            sampler=setup.plan.method.sampler,
            refine=setup.plan.method.noise_refinement,
            checked=setup.plan.checked,
            controls=setup.plan.outputs.control_variates,
            arrivals_per_pass=self.shape.arrivals_per_pass,
        )
        block = Block(
            key=key,
            number=number,
            length=times.length,
            even=times.length if times.cuts_per_step else setup.time_grid.h,
            p=setup.parameters.first,
            rates=setup.rates,
            sampling=sampling,
        )
        return self._draw_terms(block, times, memories)

    def _draw_terms(self, block: Block, times: Schedule, memories: Sequence[Memory]) -> DrawnBlock:
        """Ask the terms for their draws, in turn."""
        setup = self.setup
        draws: list[Any] = []
        new_memories = []
        for term, memory in zip(setup.terms, memories, strict=True):
            drawn = term.draw(block, memory)
            draws.append(drawn.rows)
            new_memories.append(drawn.memory)
            if term.traits.switches:  # The later terms draw under the regimes that it has drawn.
                block = block._replace(p=setup.parameters.in_regime(draws))
        return DrawnBlock(block.number, StepInput(times, draws), new_memories)

    def _times(self, key: Array, number: Array) -> Schedule:
        """Lay out the substeps of the block with this number."""
        setup = self.setup
        p = setup.parameters.first
        h = setup.time_grid.h
        events = []
        for term in setup.terms:
            names = term.traits.events
            events.append([EventSeries(p[period] / h, p[phase]) for period, phase in names])
        drift_lead = 0.5 if setup.merges_drifts else 0.0
        times = self.shape.adjust_times(
            schedule(setup.time_grid, number, drift_lead, events), number
        )
        if not setup.plan.method.random_time_offsets:
            return times

        # If a rate jumps in time, a grid misplaces the jump, and a finer grid may misplace it just
        # as much. A step that reads the rate at a uniform random time is right on average.
        uniform = jax.random.uniform(substream(key, number, _TIME_OFFSET_STREAM), times.start.shape)
        return times._replace(start=jnp.maximum(times.start + (uniform - 0.5) * times.length, 0))

    def _take_block(self, key: Array, carry: Carry, block: DrawnBlock) -> Carry:
        """Take a block's intervals, and show the finished block to the recorders of blocks."""
        path = carry.path._replace(memories=block.memories)
        path, step_records = self._take_intervals(path, carry.step_records, block.inputs)
        path = path._replace(u=with_conserved_totals(self.setup, path.u))

        duration = block.inputs.time.length.sum()
        finished = FinishedBlock(
            number=block.number,
            duration=duration,
            path=path,
            step_records=step_records,
            before=carry.path,
            key=key,
        )
        block_records = [
            recorder.update(record, finished)
            for recorder, record in zip(self._block_recorders, carry.block_records, strict=True)
        ]
        return Carry(path, step_records, block_records)

    def _take_intervals(
        self, path: Path, records: Records, inputs: StepInput
    ) -> tuple[Path, Records]:
        """Divide a block's substeps into intervals, and take those in turn."""
        # An event can change a density by any factor, so with events every substep renormalises.
        length = 1 if inputs.time.cuts_per_step else self.setup.plan.method.renormalise_every
        if length == BLOCK:
            return self._take_interval(path, records, inputs)

        def take(carry: tuple[Path, Records], inputs: StepInput) -> tuple[Any, None]:
            return self._take_interval(*carry, inputs), None

        by_interval = jax.tree.map(lambda rows: rows.reshape(-1, length, *rows.shape[1:]), inputs)
        (path, records), _ = lax.scan(take, (path, records), by_interval)
        return path, records

    def _take_interval(
        self, path: Path, records: Records, inputs: StepInput
    ) -> tuple[Path, Records]:
        """Take an interval's substeps, and show each to the recorders of steps."""
        recorders = self._step_recorders
        first = jax.tree.map(lambda rows: rows[0], inputs)
        p = self.setup.parameters.in_regime(first.draws)
        interval, path = open_interval(self.setup, path, first.time, p)
        updates = [recorder.updater(interval) for recorder in recorders]
        partials: Records = [
            recorder.open(record) for recorder, record in zip(recorders, records, strict=True)
        ]

        def take_substep(carry: tuple[Path, Records], row: StepInput) -> tuple[Path, Records]:
            path, partials = carry
            path, report = self.shape.build_step(interval, row, path).take(path)
            return path, [
                update(so_far, report) for update, so_far in zip(updates, partials, strict=True)
            ]

        path, partials = self.shape.scan_substeps(take_substep, (path, partials), inputs)
        path = close_interval(self.setup, interval, path)
        return path, [
            recorder.close(record, so_far, interval, path)
            for recorder, record, so_far in zip(recorders, records, partials, strict=True)
        ]
