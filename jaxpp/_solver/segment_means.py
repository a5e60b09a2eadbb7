"""Sums over each segment of a path: its course, and terms of mean 0 for control variates.

Segment 0 is the burn-in, and the others divide the rest of the run into whole blocks.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._random.keys import BLOCK
from .._tracing.wide import Wide
from . import rare_invader
from .arithmetic import State
from .recorders import Beginning, BlockRecorder, FinishedBlock, Recorder, Records
from .step import Path, Stepper
from .sums import Sum

MOST_PRESENCE = 30.0


class SegmentMeans(NamedTuple):
    """Each field is (segments + 1, ...). The last three are None unless the plan has controls.

    A state's size is its density; or, if it belongs to the invader, its share of that one's total.
    """

    time: Any
    level: Any  # ∫ ln(size) dt, for each state
    presence: Any  # ∫ size / scale dt, for each state; a ratio over MOST_PRESENCE counts as that
    growth: Any  # the change in the logarithm of the invader's total
    area: Any = None  # the segment's part of each time average, if those are kept
    martingale_increments: Any = None  # Σ f(state) · (an increment of mean 0)
    # The changes in functions of the state, whose mean is 0 once it is stationary:
    bounded: Any = None
    logs: Any = None  # one for each state


class _Snapshot(NamedTuple):
    """How a path stands after a block."""

    state: list[Any]  # each column's mantissa and exponent
    indicators: list[Array]  # of the terms' memories
    sums: Records  # of the recorders of steps; None for those that keep no sum
    integrals: list[Array]  # each column's level, and then its presence, within the segment


class _Record(NamedTuple):
    snapshots: _Snapshot  # stacked: at the start, and at the end of each segment
    integrals: list[Sum]  # compensated, since plain sums would drift, and pass for a trend


class SegmentRecorder(BlockRecorder):
    """Takes a path's `SegmentMeans`. Changes over a segment are left until the run's end."""

    def __init__(self, stepper: Stepper, recorders: Sequence[Recorder]) -> None:
        self.stepper, self.time_grid, self.segments = (
            stepper,
            stepper.time_grid,
            stepper.plan.outputs.time_segments,
        )
        self.is_invader, self.stacked, self.recorders = (
            stepper.is_invader,
            stepper.columns.stacked,
            recorders,
        )
        self.scales = stepper.scales
        self.first = self.time_grid.burn_steps // BLOCK  # of the window's blocks
        self.count = (self.time_grid.steps + BLOCK - 1) // BLOCK - self.first

    def _row(self, block: Array) -> Array:
        """The row of the snapshot after this block: 0 before the start, else 1 + its segment."""
        segment = 1 + (block - self.first) * self.segments // self.count
        return jnp.where(block < 0, 0, 1 + jnp.clip(segment, 0, self.segments))

    def _snapshot(self, path: Path, records: Records, integrals: list[Sum]) -> _Snapshot:
        """Gather all of the path that `result` will need."""
        pairs = zip(self.stepper.terms, path.memories, strict=True)
        indicators = [x.traits.indicators(memory) for x, memory in pairs if x.traits.indicators]
        return _Snapshot(
            [x[:2] for x in path.u],
            [x for own in indicators for x in own]
            if self.stepper.plan.outputs.control_variates
            else [],
            [x if one.is_a_sum else None for one, x in zip(self.recorders, records, strict=True)],
            [x.total for x in integrals],
        )

    def start(self, beginning: Beginning, records: Records) -> _Record:
        zeros = jnp.zeros_like(beginning.path.u[0].mantissa)
        integrals = [Sum(zeros, zeros)] * (2 * len(self.is_invader))
        snapshot = self._snapshot(beginning.path, records, integrals)
        snapshots = jax.tree.map(lambda x: lax.broadcast(x, (self.segments + 2,)), snapshot)
        return _Record(snapshots, integrals)

    def update(self, record: _Record, block: FinishedBlock) -> _Record:
        """Sizes are read at the block's end. Only a segment's last snapshot is kept."""
        ratios, row = (
            rare_invader.sizes(block.path.u, self.is_invader, self.scales),
            self._row(block.number),
        )
        units = [
            jnp.where(x, 0, y.log()) for x, y in zip(self.is_invader, self.scales, strict=True)
        ]
        levels = [
            jnp.maximum(x.log() + y, rare_invader.LOG_OF_ZERO)
            for x, y in zip(ratios, units, strict=True)
        ]
        presences = [jnp.minimum(x.at(), MOST_PRESENCE) for x in ratios]
        goes_on = row == self._row(block.number - 1)
        integrals = jax.tree.map(lambda x: jnp.where(goes_on, x, 0), record.integrals)
        pairs = zip(integrals, levels + presences, strict=True)
        integrals = [total.plus(x * block.duration) for total, x in pairs]

        def write(xs: Array, x: Array) -> Array:
            return lax.dynamic_update_index_in_dim(xs, x, row, 0, allow_negative_indices=False)

        snapshot = self._snapshot(block.path, block.records, integrals)
        return _Record(jax.tree.map(write, record.snapshots, snapshot), integrals)

    def _levels(self, snapshot: _Snapshot) -> tuple[Wide, dict[str, Array]]:
        """The invader's total, and by name the quantities whose changes are a tally's fields."""
        state, found = [Wide.of(*x) for x in snapshot.state], dict[str, Array]()
        for recorder, record in zip(self.recorders, snapshot.sums, strict=True):
            found |= recorder.tallied(record, state) if recorder.is_a_sum else {}
        if snapshot.indicators:
            found["bounded"] = jnp.append(found["bounded"], jnp.array(snapshot.indicators, float))
        return rare_invader.total(state, self.is_invader), found

    def result(self, record: _Record, end: State) -> dict[str, Any]:
        """Take the differences between the snapshots at the ends of the segments."""
        # The blocks taken by the end of each segment. One of a short run may have none of its own.
        parts = np.arange(self.segments + 1, dtype="i4") * self.count
        ends = self.first + (parts + self.segments - 1) // self.segments
        taken = jnp.concatenate([jnp.zeros(1, "i4"), ends])
        time = jnp.diff(jnp.minimum(taken * BLOCK, self.time_grid.steps)) * self.time_grid.h
        rows, n = self._row(taken - 1), len(self.is_invader)
        snapshots = jax.tree.map(
            lambda x: x.at[rows].get(mode="promise_in_bounds"), record.snapshots
        )
        total, levels = jax.vmap(self._levels)(snapshots)
        growth = rare_invader.log_ratio(
            Wide(*(x[1:] for x in total)), Wide(*(x[:-1] for x in total))
        )
        level, presence = (
            jnp.where(time[:, None] > 0, self.stacked(x)[1:], 0)
            for x in (snapshots.integrals[:n], snapshots.integrals[n:])
        )
        changes = {name: x[1:] - x[:-1] for name, x in levels.items()}
        growth = jnp.where(jnp.isneginf(growth), 0, growth)
        return {"segment_means": SegmentMeans(time, level, presence, growth, **changes)}
