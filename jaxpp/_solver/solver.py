"""The solver for a batch of paths: `init`, `advance` and `observe`.

    solver = Solver(problem, plan)
    state = solver.init(seed, jnp.arange(paths))
    state = solver.advance(state, blocks=4)    # 4 blocks of 32 steps
    so_far = solver.observe(state)
    state = solver.advance(state)              # on to the end of the time grid
    outcome = solver.observe(state)

A path's noise depends only on its key and on the number of the block, so advancing in several parts
gives the same path as advancing in one. Between two parts the paths may be resampled and given new
keys, as splitting methods need: see `SolverState.select` and `SolverState.with_keys`.

A splitting scheme takes half a step of drift, then the noise, and then another half step of drift.
If `setup.merges_drifts`, the last half of one step and the first half of the next are taken as one.
The stored densities `u` are then half a step ahead of the path's time, which `observe` undoes.

All three methods are pure functions, to be traced under `jax.jit`, and may be put under `vmap` over
the parameters. `advance` is one loop over the blocks, with a `vmap` over the paths inside it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._random.keys import BLOCK, path_keys
from .._random.threefry import unrolled_key
from .._terms.term import PATHS
from . import initial_state, rare_invader, validity
from .absorptions import Absorptions
from .arithmetic import State
from .checkpointing import checkpointed_loop
from .conserved_totals import with_conserved_totals
from .growth_rate import GrowthRate
from .loop import Carry, Loop
from .martingale_controls import MartingaleControls
from .outcome import CAUSES, Outcome, Status, with_failure
from .passages import FirstPassages
from .plan import Plan
from .problem import Problem
from .recorders import Beginning, BlockRecorder, Observation, StepRecorder
from .saved_points import SavedPoints
from .saved_times import SavedTimes
from .segment_means import SegmentRecorder
from .setup import Setup
from .state import Path, SolverState
from .step_error import StepErrors
from .time_averages import ExpressionAverages, StateAverages
from .time_grid import count_blocks

# These fields of an `Outcome` have a meaning at any time. The others sum up the whole run.
_FIELDS_KNOWN_EARLY = ("final", "log_final", "extinction_time")


def _choose_recorders(setup: Setup) -> tuple[list[StepRecorder], list[BlockRecorder]]:
    """Return the recorders that the plan's outputs need: those of steps, and those of blocks."""
    outputs = setup.plan.outputs
    save_at = setup.time_grid.save_at
    step_recorders: list[StepRecorder] = []
    # The highest moment is 0 if no time averages are wanted.
    if outputs.highest_moment and outputs.expression:
        step_recorders.append(ExpressionAverages(setup, outputs.expression))
    elif outputs.highest_moment:
        step_recorders.append(StateAverages(setup))
    if outputs.first_passages:
        step_recorders.append(FirstPassages(setup))
    if outputs.save_capacity and save_at is None:
        step_recorders.append(SavedPoints(setup))
    if outputs.control_variates:
        step_recorders.append(MartingaleControls(setup))
    if outputs.step_errors:
        step_recorders.append(StepErrors(setup))
    # Only a user's own `jax.grad` needs this. `sensitivity` takes differences for such a model.
    if setup.structure.noise_reaches_boundary and not setup.plan.checked:
        step_recorders.append(Absorptions(setup))

    block_recorders: list[BlockRecorder] = []
    if outputs.growth_rate:
        block_recorders.append(GrowthRate(setup))
    if outputs.time_segments:
        block_recorders.append(SegmentRecorder(setup, step_recorders))
    if save_at is not None:
        block_recorders.append(SavedTimes(setup, save_at))
    return step_recorders, block_recorders


class Solver:
    """Solves one problem for any number of paths."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._setup = Setup(problem, plan)
        self._step_recorders, self._block_recorders = _choose_recorders(self._setup)
        self._loop = Loop(self._setup, self._step_recorders, self._block_recorders)
        self._input_is_valid = validity.input_is_valid(self._setup)
        self._invader_can_be_rare = validity.invader_can_be_rare(self._setup)

        # For `vmap`: the paths are on axis 0 of the carry. The exception is a shared memory, such
        # as a delay's past. It is not mapped, but is one array with the paths on its last axis.
        memory_axes = [None if term.traits.shares_memory else 0 for term in self._setup.terms]
        axis_0: Any = 0  # It stands in fields that are typed as arrays.
        path_axes = Path(
            u=axis_0, status=axis_0, memories=memory_axes, residuals=axis_0, after_noise=axis_0
        )
        self._carry_axes = Carry(path_axes, step_records=axis_0, block_records=axis_0)

    def solve(self, seed: Array, indices: Array) -> Outcome:
        """Run the paths with these numbers from start to end, and return their outcomes."""
        return self.observe(self.advance(self.init(seed, indices)))

    def init(self, seed: Array, indices: Array) -> SolverState:
        """Return the state at time 0.

        Args:
            seed: The run's seed, as two 32-bit words.
            indices: The numbers of the paths, (paths,). A path's key is made from the seed and its
                number, so it is the same path in whatever batch it runs.
        """
        keys = path_keys(seed, indices)
        begin_paths = jax.vmap(self._begin_path, out_axes=self._carry_axes, axis_name=PATHS)
        return self._state_of(begin_paths(keys, indices), keys, step=jnp.int32(0))

    def advance(self, state: SolverState, blocks: int | Array | None = None) -> SolverState:
        """Take more blocks of steps, but never go beyond the end of the time grid.

        Args:
            state: The paths as they stand.
            blocks: How many blocks of `BLOCK` steps to take, 0 or more. With None, go on to the
                end; the state then drops what only an earlier observation would need, and so is a
                smaller pytree. For reverse-mode derivatives the number must not be traced, and
                the time grid's number of blocks must be fixed.
        """
        if isinstance(blocks, int) and blocks < 0:
            raise ValueError(f"blocks must be 0 or more, but is {blocks}. A path cannot go back.")
        time_grid = self._setup.time_grid
        first = count_blocks(state.step)
        stop = count_blocks(time_grid.steps)
        carry = self._carry_of(state)

        if blocks is None:
            if time_grid.save_at is None:  # The detour to a saved time starts from `after_noise`.
                carry = carry._replace(path=carry.path._replace(after_noise=None))
            carry = self._take_blocks_to_end(carry, state.keys, first, stop)
        else:
            stop = first + jnp.clip(blocks, 0, stop - first)
            carry = self._take_some_blocks(carry, state.keys, first, stop, blocks)
        step = jnp.minimum(stop * BLOCK, time_grid.steps).astype(jnp.int32)
        return self._state_of(carry, state.keys, step)

    def observe(self, state: SolverState) -> Outcome:
        """Return the paths' outcomes at the state's time, with the paths on the first axis.

        Before the end of the time grid, `final`, `log_final` and `extinction_time` are those of a
        run that ends at this time, and `status` shows any failure so far. The fields that sum up
        the whole run, such as `time_average`, are NaN until the end.
        """
        carry = Carry(state.path, state.step_records, state.block_records)
        return jax.vmap(partial(self._observe_path, state.step), axis_name=PATHS)(carry)

    def _begin_path(self, key_words: Array, index: Array) -> Carry:
        """Return one path as it enters the first block."""
        setup = self._setup
        key = unrolled_key(key_words)
        start = initial_state.starting_densities(setup, key, index)
        memories = initial_state.starting_memories(setup, key, start)

        # With fixed exponents, an empty state that an inflow is about to fill needs an exponent
        # that suits that inflow. It gets one, with a density too small to show in a float.
        seeded_start = initial_state.with_seeded_stages(setup, start)
        u = seeded_start
        half_drift = None
        if setup.merges_drifts and not self._loop.shape.leads_in:
            # Every merged step begins with its noise, so the first half step of drift comes now,
            # unless the loop "leads in" by taking it itself. `wide` attaches the exponents.
            half_drift = setup.half_drift(seeded_start, jnp.zeros(()))
            arithmetic, drift = half_drift
            u = [density.normalised() for density in arithmetic.wide(drift.end)]

        # An invader that has no growth rate when rare makes the path invalid from the start.
        status = with_failure(jnp.int32(Status.OK), [~self._invader_can_be_rare], Status.INVALID)
        # Compensated rounding carries each rounding error on to later steps, in a residual.
        residuals = [jnp.zeros_like(density.mantissa) for density in u] if setup.compensates else []
        path = Path(
            u=list(u),
            status=status,
            memories=memories,
            residuals=residuals,
            # No noise has acted yet, and `_present_densities` finds the start here.
            after_noise=list(start) if setup.merges_drifts else None,
        )

        beginning = Beginning(
            start=start,
            path=path,
            half_drift=half_drift,
            draw_first_block=lambda: self._loop.draw(key, memories, jnp.int32(0)).inputs,
        )
        step_records = [recorder.start(beginning) for recorder in self._step_recorders]
        block_records = [
            recorder.start(beginning, step_records) for recorder in self._block_recorders
        ]
        return Carry(path, step_records, block_records)

    def _take_blocks_to_end(self, carry: Carry, keys: Array, first: Array, stop: Array) -> Carry:
        """Take the blocks from `first` to the end of the run, at `stop`.

        A block past the end has steps of length 0, which change nothing. So the loop may overrun.
        If the number of blocks is fixed at compile time, the loop is checkpointed, and has
        reverse-mode derivatives. Otherwise its length is found at run time.
        """
        fixed_blocks = self._setup.time_grid.blocks
        together = self._loop.shape.blocks_drawn_together(paths=len(keys))
        # A term's next draw may depend on its memory, which the block before has to update first.
        if jax.tree.leaves(carry.path.memories):
            together = 1
        if fixed_blocks is None:
            return self._dynamic_loop(carry, keys, first, stop, together)
        together = max(1, min(together, fixed_blocks))
        one_pass = self._one_pass(keys, first, together)
        return checkpointed_loop(math.ceil(fixed_blocks / together), one_pass, carry)

    def _take_some_blocks(
        self, carry: Carry, keys: Array, first: Array, stop: Array, blocks: int | Array
    ) -> Carry:
        """Take the blocks from `first` up to `stop`, which are `blocks` at most, and no more."""
        fixed_blocks = self._setup.time_grid.blocks
        if fixed_blocks is None or not isinstance(blocks, int):
            return self._dynamic_loop(carry, keys, first, stop, together=1)
        take_block = self._one_pass(keys, first, together=1)

        def one_pass(i: Array, carry: Carry) -> Carry:
            # A checkpointed loop may make a few spare passes, which here must not count.
            return lax.cond(first + i < stop, take_block, lambda _, carry: carry, i, carry)

        return checkpointed_loop(min(blocks, fixed_blocks), one_pass, carry)

    def _dynamic_loop(
        self, carry: Carry, keys: Array, first: Array, stop: Array, together: int
    ) -> Carry:
        """Take the blocks from `first` up to `stop` in a loop whose length is found at run time."""
        # A loop that takes the first half step of drift itself does so in an extra block, -1.
        # That shape of loop is never chosen if the number of blocks is fixed.
        first = self._loop.shape.first_block(first, stop)
        passes = (stop - first + together - 1) // together
        return lax.fori_loop(jnp.int32(0), passes, self._one_pass(keys, first, together), carry)

    def _one_pass(
        self, keys: Array, first: Array, together: int
    ) -> Callable[[Array, Carry], Carry]:
        """Return the body of the loop: its pass i takes every path through `together` blocks.

        The `vmap` is inside the loop because JAX would trace a loop twice more for one around it.
        """

        def one_pass(i: Array, carry: Carry) -> Carry:
            def take(key_words: Array, carry: Carry) -> Carry:
                key = unrolled_key(key_words)
                return self._loop.take_blocks(first + i * together, together, key, carry)

            axes = self._carry_axes
            return jax.vmap(take, in_axes=(0, axes), out_axes=axes, axis_name=PATHS)(keys, carry)

        return one_pass

    def _state_of(self, carry: Carry, keys: Array, step: Array) -> SolverState:
        path = self._move_shared_axis(carry.path, source=-1, destination=0)
        return SolverState(step, keys, path, carry.step_records, carry.block_records)

    def _carry_of(self, state: SolverState) -> Carry:
        path = self._move_shared_axis(state.path, source=0, destination=-1)
        return Carry(path, state.step_records, state.block_records)

    def _move_shared_axis(self, path: Path, source: int, destination: int) -> Path:
        """Move the axis of the paths in each memory that they share.

        In the loop that axis is the last, for speed. In a `SolverState` it is the first, like that
        of every other array.
        """
        move = partial(jnp.moveaxis, source=source, destination=destination)
        memories = [
            jax.tree.map(move, memory) if term.traits.shares_memory else memory
            for term, memory in zip(self._setup.terms, path.memories, strict=True)
        ]
        return path._replace(memories=memories)

    def _present_densities(self, step: Array, path: Path) -> State:
        """Return a path's densities after `step` steps, undoing any half step that they lead by.

        Running the drift backwards could make a density negative. So we go back to the last noise,
        and take the half step of drift with which a run would end.
        """
        if path.after_noise is None:
            return path.u
        setup = self._setup
        # The rates must see an invader as rare, so it is scaled down for the drift, and then back.
        after_noise, offsets = rare_invader.scale_to_rare(path.after_noise, setup.is_invader)
        arithmetic, drift = setup.half_drift(after_noise, (step - 0.5) * setup.time_grid.h)
        end = [density.normalised() for density in arithmetic.wide(drift.end)]
        present = with_conserved_totals(setup, rare_invader.scale_back(end, offsets))

        def choose(start: Array, midway: Array, last: Array) -> Array:
            return jnp.select([step == 0, step < setup.time_grid.steps], [start, midway], last)

        return jax.tree.map(choose, path.after_noise, list(present), path.u)

    def _observe_path(self, step: Array, carry: Carry) -> Outcome:
        """Gather one path's densities and every recorder's result."""
        setup = self._setup
        now = Observation(self._present_densities(step, carry.path), step)
        fields = {
            "final": setup.columns.stacked([column.density() for column in now.state]),
            "log_final": setup.columns.stacked([column.log() for column in now.state]),
        }
        recorders: list[StepRecorder | BlockRecorder]
        recorders = [*self._step_recorders, *self._block_recorders]
        records = [*carry.step_records, *carry.block_records]
        for recorder, record in zip(recorders, records, strict=True):
            fields |= recorder.result(record, now)

        # This is 1, but a recorder may have made its derivatives NaN.
        by_recorders = zip(self._step_recorders, carry.step_records, strict=True)
        one = math.prod(recorder.factor(record) for recorder, record in by_recorders)
        is_finished = step >= setup.time_grid.steps
        for name, value in fields.items():
            is_known = self._input_is_valid
            if name not in _FIELDS_KNOWN_EARLY:
                is_known = is_known & is_finished
            # A product, unlike a choice, makes the derivatives NaN as well.
            factor = jnp.where(is_known, one, jnp.nan)
            fields[name] = jax.tree.map(partial(jnp.multiply, factor), value)

        status = carry.path.status
        for block_recorder, record in zip(self._block_recorders, carry.block_records, strict=True):
            status = block_recorder.status(record, status)
        status = jnp.where(self._input_is_valid, status, jnp.int32(Status.INVALID))
        if setup.crossings:  # Some term can take a density below 0.
            # One integer holds status + CAUSES · cause, where CAUSES is the number of statuses. The
            # cause says which of the crossings failed the path.
            return Outcome(status=status % CAUSES, cause=status // CAUSES, **fields)
        return Outcome(status=status, **fields)
