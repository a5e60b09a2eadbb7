"""Record how a path behaves in each of a few time segments.

Studies of the long run compare the segments, to tell whether a path has reached its stationary law
and to estimate errors. Segment 0 is the burn-in. The others divide the rest of the run as evenly as
whole blocks of steps allow.

Most of the quantities are changes over a segment. So the recorder only keeps a snapshot of the path
at the start and at the end of each segment, and takes the differences when the run is over.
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
from .recorders import Beginning, BlockRecorder, FinishedBlock, Observation, StepRecorder
from .setup import Setup
from .state import Path, Records
from .sums import KahanSum
from .time_grid import count_blocks

MOST_PRESENCE = 30.0
"""A state counts as at most this many times its scale, so that one outbreak cannot rule a mean."""


class SegmentMeans(NamedTuple):
    """Integrals and changes over each segment. For one path, each field is (1 + segments, ...).

    A state's *size* is its density; or, if it belongs to the invader, its fraction of the invader's
    total. The last three fields are None unless control variates are recorded.

    Attributes:
        time: The segment's duration.
        level: ∫ ln(size) dt, for each state.
        presence: ∫ min(size / scale, MOST_PRESENCE) dt, for each state. The scale is a resident's
            typical density, and 1 for the invader's states.
        growth: The change in the logarithm of the invader's total.
        area: The segment's part of each time average, if those are recorded.
        martingale_increments: Sums of mean 0, as martingale_controls.py describes them.
        bounded: The changes in bounded functions of the state and of the terms' memories. Their
            mean is 0 once the path is stationary.
        logs: The change in ln(size), for each state. Its mean is then 0 too.
    """

    time: Any
    level: Any
    presence: Any
    growth: Any
    area: Any = None
    martingale_increments: Any = None
    bounded: Any = None
    logs: Any = None


class _Integrals(NamedTuple):
    """Each column's `level` and `presence` since its segment began.

    The sums are compensated, since plain ones would drift, and the drift would pass for a trend.
    """

    levels: list[KahanSum]
    presences: list[KahanSum]


class _Snapshot(NamedTuple):
    """How a path stands after a block.

    Attributes:
        mantissas: Each column's mantissa.
        exponents: Each column's exponent.
        indicators: Bounded functions of the terms' memories, such as of the present regime.
        step_records: The record of each recorder of steps that is cumulative, and else None.
        levels: Each column's `level` since the segment began.
        presences: Each column's `presence` since the segment began.
    """

    mantissas: list[Array]
    exponents: list[Array]
    indicators: list[Array]
    step_records: Records
    levels: list[Array]
    presences: list[Array]


class _Record(NamedTuple):
    # Row 0 of each array is for the start, and row 1 + k for the end of segment k.
    snapshots: _Snapshot
    integrals: _Integrals


class SegmentRecorder(BlockRecorder):
    """Records a path's `SegmentMeans`."""

    def __init__(self, setup: Setup, step_recorders: Sequence[StepRecorder]) -> None:
        super().__init__(setup)
        self._step_recorders = step_recorders
        self._segments = setup.plan.outputs.time_segments  # not counting the burn-in
        self._burn_in_blocks = setup.time_grid.burn_steps // BLOCK
        self._window_blocks = count_blocks(setup.time_grid.steps) - self._burn_in_blocks

    def _row_after(self, block: Array) -> Array:
        """Return the row for the snapshot after this block. A block before time 0 has row 0."""
        segment = 1 + (block - self._burn_in_blocks) * self._segments // self._window_blocks
        return jnp.where(block < 0, 0, 1 + jnp.clip(segment, 0, self._segments))

    def _snapshot(self, path: Path, step_records: Records, integrals: _Integrals) -> _Snapshot:
        indicators: list[Array] = []
        if self.setup.plan.outputs.control_variates:
            for term, memory in zip(self.setup.terms, path.memories, strict=True):
                if term.traits.indicators:
                    indicators += term.traits.indicators(memory)
        cumulative_records = [
            record if recorder.is_cumulative else None
            for recorder, record in zip(self._step_recorders, step_records, strict=True)
        ]
        return _Snapshot(
            mantissas=[density.mantissa for density in path.u],
            exponents=[density.exponent for density in path.u],
            indicators=indicators,
            step_records=cumulative_records,
            levels=[integral.total for integral in integrals.levels],
            presences=[integral.total for integral in integrals.presences],
        )

    def start(self, beginning: Beginning, step_records: Records) -> _Record:
        zeros = jnp.zeros_like(beginning.path.u[0].mantissa)
        empty_sums = [KahanSum(zeros, zeros)] * len(beginning.path.u)
        integrals = _Integrals(levels=empty_sums, presences=empty_sums)
        snapshot = self._snapshot(beginning.path, step_records, integrals)
        rows = 2 + self._segments  # the start, the burn-in, and the other segments
        return _Record(jax.tree.map(lambda x: lax.broadcast(x, (rows,)), snapshot), integrals)

    def _with_block(self, integrals: _Integrals, state: State, duration: Array) -> _Integrals:
        """Add one block to the integrals. The state at its end stands for the whole of it."""
        setup = self.setup
        relative_sizes = rare_invader.relative_sizes(state, setup.is_invader, setup.scales)
        levels = []
        presences = []
        for i, relative_size in enumerate(relative_sizes):
            log_scale = jnp.where(setup.is_invader[i], 0, setup.scales[i].log())
            log_size = jnp.maximum(relative_size.log() + log_scale, rare_invader.LOG_OF_ZERO)
            levels.append(integrals.levels[i].plus(log_size * duration))
            presence = jnp.minimum(relative_size.at(), MOST_PRESENCE)
            presences.append(integrals.presences[i].plus(presence * duration))
        return _Integrals(levels, presences)

    def update(self, record: _Record, block: FinishedBlock) -> _Record:
        """Write a snapshot to the row of the block's segment, where the last one will remain."""
        row = self._row_after(block.number)
        continues_segment = row == self._row_after(block.number - 1)
        integrals = jax.tree.map(lambda x: jnp.where(continues_segment, x, 0), record.integrals)
        integrals = self._with_block(integrals, block.path.u, block.duration)

        def write(rows: Array, value: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                rows, value, row, axis=0, allow_negative_indices=False
            )

        snapshot = self._snapshot(block.path, block.step_records, integrals)
        return _Record(jax.tree.map(write, record.snapshots, snapshot), integrals)

    def _cumulative_quantities(self, snapshot: _Snapshot) -> tuple[Wide, dict[str, Array]]:
        """Return the invader's total, and by field the other quantities whose changes we want."""
        state = list(map(Wide.of, snapshot.mantissas, snapshot.exponents))
        fields: dict[str, Array] = {}
        for recorder, record in zip(self._step_recorders, snapshot.step_records, strict=True):
            if recorder.is_cumulative:
                fields |= recorder.cumulative_fields(record, state)
        if snapshot.indicators:
            fields["bounded"] = jnp.append(fields["bounded"], jnp.array(snapshot.indicators, float))
        return rare_invader.total(state, self.setup.is_invader), fields

    def _boundaries(self) -> Array:
        """Return the number of blocks taken by the start, and by the end of each segment."""
        numerators = np.arange(self._segments + 1, dtype=np.int32) * self._window_blocks
        rounded_up = (numerators + self._segments - 1) // self._segments
        return jnp.concatenate([jnp.zeros(1, jnp.int32), self._burn_in_blocks + rounded_up])

    def result(self, record: _Record, now: Observation) -> dict[str, Any]:
        """Take the differences between the snapshots at the ends of the segments."""
        time_grid = self.setup.time_grid
        boundaries = self._boundaries()
        durations = jnp.diff(jnp.minimum(boundaries * BLOCK, time_grid.steps)) * time_grid.h

        # In a short run a segment may have no block, so that its own row was never written. Each
        # boundary therefore takes the row of the last block before it.
        rows = self._row_after(boundaries - 1)
        snapshots = jax.tree.map(
            lambda array: array.at[rows].get(mode="promise_in_bounds"), record.snapshots
        )

        invader_totals, cumulative = jax.vmap(self._cumulative_quantities)(snapshots)
        totals_before = jax.tree.map(lambda array: array[:-1], invader_totals)
        totals_after = jax.tree.map(lambda array: array[1:], invader_totals)
        growth = rare_invader.log_ratio(totals_after, totals_before)
        changes = {name: values[1:] - values[:-1] for name, values in cumulative.items()}

        def by_segment(integrals: list[Array]) -> Array:
            at_segment_ends = self.setup.columns.stacked(integrals)[1:]
            return jnp.where(durations[:, None] > 0, at_segment_ends, 0)

        segment_means = SegmentMeans(
            time=durations,
            level=by_segment(snapshots.levels),
            presence=by_segment(snapshots.presences),
            growth=jnp.where(jnp.isneginf(growth), 0, growth),  # With no invader, it is ln 0.
            **changes,
        )
        return {"segment_means": segment_means}
