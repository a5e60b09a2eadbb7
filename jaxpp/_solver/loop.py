"""The one loop, which drives the step and the recorders for the paths of one set of parameters.

It has three nested levels. A block draws its noise, a span renormalises the densities, and a step
advances them. Everything else in jaxpp is a vmap of it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._random.keys import BLOCK, path_key, substream
from .._terms.term import PATHS, Block, Memory, PathStart, Sampling, batched_as
from .._tracing.wide import Wide
from . import conserved_totals
from .block_recorders import recorders_for
from .outcome import CAUSES, Outcome, Status
from .recorders import Beginning, BlockRecorder, FinishedBlock, Recorder, Records
from .step import Path, Row, Stepper, flagged
from .time_grid import Schedule, TimeGrid, event_places, schedule
from .tuning import tuning_for

_DITHER_STREAM = 2**29


class _Carry(NamedTuple):
    """What one block hands on to the next."""

    path: Path
    of_steps: Records
    of_blocks: Records


class _Drawn(NamedTuple):
    """All that is known of a block before it is stepped."""

    number: Array
    rows: Row  # stacked
    memories: list[Memory]  # each term's, once it has drawn


def _over_blocks(
    body: Callable[[Any, Array], Any], carry: Any, time_grid: TimeGrid, group: int, first: int
) -> Any:
    """Run `body` for every `group` of blocks, or a few more, with O(√blocks) carries in reverse.

    A fixed number of blocks starts at 0, and any other at `first`.
    """
    count = time_grid.blocks and -(-time_grid.blocks // group)
    if count is None:
        blocks = (time_grid.steps + BLOCK * group - 1) // (BLOCK * group)
        return lax.fori_loop(jnp.int32(first), blocks, lambda i, carry: body(carry, i), carry)
    step = jax.checkpoint(lambda carry, i: (body(carry, i), None), prevent_cse=False)
    if count <= 64:
        return lax.scan(step, carry, jnp.arange(count, dtype=jnp.int32))[0]
    root = math.isqrt(count)
    inner = min(range(root, 2 * root), key=lambda size: -count % size)

    def outer(carry: Any, index: Array) -> tuple[Any, None]:
        return lax.scan(step, carry, index * inner + jnp.arange(inner, dtype=jnp.int32))[0], None

    groups = jnp.arange(-(-count // inner), dtype=jnp.int32)
    return lax.scan(jax.checkpoint(outer, prevent_cse=False), carry, groups)[0]


class Loop:
    """Runs paths from start to end. `paths` is the way in, and the rest follow as it calls them."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.time_grid, self.plan = stepper, stepper.time_grid, stepper.plan
        self.recorders, self.block_recorders = recorders_for(stepper)
        self.tuning = tuning_for(stepper)
        plan, on_cpu = self.plan, not self.plan.compilation.for_accelerator
        # jax.random.poisson runs a second sampler and discards it, which a CPU pays dearly for.
        shares = plan.compilation.jump_rates_differ or (
            on_cpu and (plan.compilation.shares_waiting_times or plan.checked)
        )
        self.sampling = Sampling(
            plan.method.scheme,
            plan.method.sampler,
            plan.method.noise_refinement,
            shares,
            plan.checked,
            plan.outputs.control_variates,
        )

    def paths(self, seed: Array, indices: Array) -> Outcome:
        """The outcomes of the paths with these numbers, on the leading axis."""
        # JAX traces a loop twice more for a vmap around it, but once for a vmap within it.
        each = partial(jax.vmap, axis_name=PATHS)
        # Every part of the carry has the paths on its first axis, but for a memory that they share.
        memories = [None if term.traits.shares_memory else 0 for term in self.stepper.terms]
        axes = _Carry(Path(0, 0, memories, 0), 0, 0)  # type: ignore[arg-type]
        keys, carry = each(partial(self._begin, seed), 0, (0, axes))(indices)
        group = min(self.tuning.blocks_drawn_together, self.time_grid.blocks or math.inf)
        # A term with a memory must draw its blocks one after another.
        group = 1 if jax.tree.leaves(carry.path.memories) else int(group)

        def blocks(carry: _Carry, number: Array) -> _Carry:
            return each(partial(self._blocks, group, number), (0, axes), axes)(keys, carry)

        first = -1 if self.tuning.leads_in else 0
        last = _over_blocks(blocks, carry, self.time_grid, group, first)
        return each(self._outcome, (axes,), 0)(last)

    def _begin(self, seed: Array, index: Array) -> tuple[Array, _Carry]:
        """The key of the path with this number, and the path as it enters the first block."""
        stepper, key = self.stepper, path_key(seed, index)
        start = conserved_totals.own_start(stepper, key, index)
        state, half_drift = stepper.ready(start), None
        if stepper.merged and not self.tuning.leads_in:  # the drift starts half a step ahead
            half_drift = stepper.half_drift(state, jnp.zeros(()))
            numbers, drift = half_drift
            state = [x.normalised() for x in numbers.wide(drift.end)]
        history = partial(stepper.history, start)
        opening = PathStart(
            key, start, stepper.p, self.time_grid.h, stepper.rates,
            self.plan.method.history_capacity, stepper.free,
            stepper.is_invader, stepper.origin.stationary, history, stepper.column,
        )  # fmt: skip
        memories = [term.start(opening) for term in stepper.terms]
        cannot_be_rare = jnp.logical_not(stepper.can_be_rare)
        status = flagged(jnp.int32(Status.OK), [cannot_be_rare], Status.INVALID)
        residuals = [jnp.zeros_like(x.mantissa) for x in state] if stepper.compensates else []
        path = Path(state, status, memories, residuals)
        beginning = Beginning(
            start, path, half_drift, lambda: self._draw(key, memories, jnp.int32(0)).rows
        )
        of_steps = [x.start(beginning) for x in self.recorders]
        of_blocks = [x.start(beginning, of_steps) for x in self.block_recorders]
        # The memories are left out, since points that share their noise can share those too.
        lane = (index >= 0) & (stepper.witness >= 0)
        carry = batched_as(lane, _Carry(path._replace(memories=[]), of_steps, of_blocks))
        return key, carry._replace(path=carry.path._replace(memories=memories))

    def _times(self, key: Array, number: Array) -> Schedule:
        """The substeps of the block with this number."""
        stepper, time_grid = self.stepper, self.time_grid

        def cuts(steps: Array) -> list[list[tuple[Array, Array]]]:
            p, series = stepper.p, (term.traits.events for term in stepper.terms)
            return [[event_places(steps, p[a] / time_grid.h, p[b]) for a, b in x] for x in series]

        times = self.tuning.schedule(
            schedule(time_grid, number, 0.5 * stepper.merged, cuts), number
        )
        if not self.plan.method.random_time_offsets:
            return times
        # A grid gives an edge in a rate the wrong time, and a finer grid may give the same one.
        # Read at a uniform random time, each step has the right integral on average.
        lags = jax.random.uniform(substream(key, number, _DITHER_STREAM), times.start.shape)
        return times._replace(start=jnp.maximum(times.start + (lags - 0.5) * times.length, 0))

    def _draw(self, key: Array, memories: Sequence[Any], number: Array) -> _Drawn:
        """Let each term draw its noise for the block with this number."""
        stepper, times = self.stepper, self._times(key, number)
        even = times.length if any(times.cuts) else self.time_grid.h
        block = Block(key, number, times.length, even, stepper.p, stepper.rates, self.sampling)
        draws, later = list[Any](), list[Memory]()
        for term, memory in zip(stepper.terms, memories, strict=True):
            drawn = term.draw(block, memory)
            draws.append(drawn.rows)
            later.append(drawn.memory)
            if term.traits.switches:  # those that follow are drawn under the regimes that it sets
                block = block._replace(p=stepper.in_regime(draws))
        return _Drawn(number, Row(times, draws), later)

    def _blocks(self, group: int, number: Array, key: Array, carry: _Carry) -> _Carry:
        """Draw and take the `group` of blocks with this number."""
        draw = partial(self._draw, key, carry.path.memories)
        if group == 1:
            return self._block(carry, draw(number))[0]
        numbers = number * group + jnp.arange(group, dtype=jnp.int32)
        block = jax.checkpoint(self._block, prevent_cse=False)
        return lax.scan(block, carry, jax.vmap(draw)(numbers), unroll=2)[0]

    def _block(self, carry: _Carry, drawn: _Drawn) -> tuple[_Carry, None]:
        """Take a block's spans, and show the finished block to the recorders of blocks."""
        rows = drawn.rows
        first = carry.path._replace(memories=drawn.memories), carry.of_steps
        # An event can move a density by any factor, so a substep with a cut is a span by itself.
        length = 1 if any(rows.at.cuts) else self.plan.method.renormalise_every
        if length == BLOCK:
            path, of_steps = self._span(first, rows)
        else:
            spans = jax.tree.map(lambda x: x.reshape(-1, length, *x.shape[1:]), rows)
            path, of_steps = lax.scan(lambda *x: (self._span(*x), None), first, spans)[0]
        path = path._replace(u=conserved_totals.with_totals(self.stepper, path.u))
        finished = FinishedBlock(drawn.number, rows.at.length.sum(), path, of_steps)
        pairs = zip(self.block_recorders, carry.of_blocks, strict=True)
        of_blocks = [recorder.update(record, finished) for recorder, record in pairs]
        return _Carry(path, of_steps, of_blocks), None

    def _span(self, carry: tuple[Path, Records], rows: Row) -> tuple[Path, Records]:
        """Take a span's steps, and show each to the recorders of steps."""
        path, records = carry
        span, path = self.stepper.open_span(path, jax.tree.map(lambda x: x[0], rows))
        updates = [x.updater(span) for x in self.recorders]

        def take(carry: tuple[Path, Records], row: Row) -> tuple[tuple[Path, Records], None]:
            path, taken = self.tuning.step(span, carry[0], row)
            return (path, [f(x, taken) for f, x in zip(updates, carry[1], strict=True)]), None

        pairs = zip(self.recorders, records, strict=True)
        running = [recorder.open(record, path) for recorder, record in pairs]
        path, running = self.tuning.scan(take, (path, running), rows)
        end = self.stepper.close_span(span, path)
        closing = zip(self.recorders, records, running, strict=True)
        return end, [recorder.close(old, new, span, end) for recorder, old, new in closing]

    def _outcome(self, carry: _Carry) -> Outcome:
        """Gather the last state and every recorder's result."""
        end, stacked, valid = carry.path.u, self.stepper.columns.stacked, self.stepper.valid
        fields = {
            "final": stacked(list(map(Wide.density, end))),
            "log_final": stacked(list(map(Wide.log, end))),
        }
        recorders: list[Recorder | BlockRecorder] = [*self.recorders, *self.block_recorders]
        for recorder, record in zip(recorders, [*carry.of_steps, *carry.of_blocks], strict=True):
            fields |= recorder.result(record, end)
        # A product, not a choice, so that the gradients of bad input are NaN as well.
        poison = jnp.where(valid, 1.0, jnp.nan)
        status = jnp.where(valid, carry.path.status, jnp.int32(Status.INVALID))
        outcome = Outcome(status, **jax.tree.map(lambda x: x * poison, fields))
        if self.stepper.crossings:
            return outcome._replace(status=status % CAUSES, cause=status // CAUSES)
        return outcome
