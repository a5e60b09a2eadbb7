"""Simulate one kind of general jump whose rate λ is constant.

The number of jumps in a step of length h is Poisson with the mean λ h, whatever the state does, so
it is drawn in advance. A compensated kind first takes off its mean effect over the whole step. Then
its jumps are applied one after another, so that each sees the state that the one before has left.
"""

import enum
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._random.counts import largest_in_batch
from .._random.threefry import unrolled_key
from .._tracing import linearity
from .auxiliary import AuxiliaryVariable, with_auxiliaries
from .column_step import Entries, after_compensator, after_jump
from .columns import Column
from .forcing import Values
from .marks import Mark, with_marks
from .numerics import select
from .term import Block, Density, Substep

MOST_EVENTS = 2.0
"""The most jumps that one kind may have in a step, on average."""
# Where the turns of a step must be known in advance, they are this many. At that mean, more jumps
# have a chance under 1e-12.
_FIXED_TURNS = 18
# Each kind whose turns are written out lengthens the compilation by several seconds.
_MOST_KINDS_WRITTEN_OUT = 3


class Repetition(enum.Enum):
    """How a program repeats the turn that applies one jump. All three ways give the same path."""

    OPEN_LOOP = enum.auto()
    """A loop with as many turns as the path with the most jumps needs."""
    FIXED_LOOP = enum.auto()
    """A loop of fixed length that skips its spare turns. Reverse mode needs such a length."""
    WRITTEN_OUT = enum.auto()
    """A fixed number of turns with no loop or branch, which XLA fuses into one kernel on a GPU.
    Either loop would wait there for the host in each turn (JAX 0.10.2).

    Gain: 2.6 times fewer launches in a sweep, and no waits where there were four in a step."""


def choose_repetition(step: Substep, kinds: int) -> Repetition:
    """Return the way that suits the program, in a model with this many kinds of jump."""
    if step.for_accelerator and kinds <= _MOST_KINDS_WRITTEN_OUT:
        return Repetition.WRITTEN_OUT
    return Repetition.OPEN_LOOP if step.checked else Repetition.FIXED_LOOP


class Events(NamedTuple):
    """One kind's draws for a step."""

    jump_count: Array
    mark_key: Array | None
    """The two words of a key from which the marks are drawn, if its size reads any."""
    mark_tails: dict[int, Array] | None
    """Marks that were chosen in advance, and replace those of the key; see `Block.mark_tails`."""


class JumpState(NamedTuple):
    """What a jump changes."""

    u: list[Density]
    z: list[Array]
    """The coordinates of the auxiliary variables."""


def draw_events(block: Block, stream: int, rate: Array, marks: Sequence[Mark]) -> Events:
    """Draw one kind's `Events` for each step of a block, from this stream and the next.

    `marks` are those that its size reads.
    """
    counts = block.coarsened(block.fine_counts(stream, rate))
    mark_keys = None
    if marks:
        mark_keys = jax.random.bits(block.keys(stream + 1)[0], (len(block.length), 2), jnp.uint32)
    mark_tails = block.mark_tails(stream, {mark.stream for mark in marks})
    return Events(jnp.where(block.length > 0, counts, 0), mark_keys, mark_tails)


class ConstantRateJump(NamedTuple):
    """One kind of jump, with all that is needed to apply it."""

    rate_parameter: str
    compensated: bool
    size: Column
    marks: Sequence[Mark]
    """The marks that its size reads."""
    auxiliaries: Sequence[AuxiliaryVariable]

    @property
    def is_linear_in_marks(self) -> bool:
        """Whether its size is a linear function of the marks, as it is if there are none."""
        return linearity.degrees(self.size.rates, [mark.name for mark in self.marks]).max() <= 1

    def martingale_increments(self, step: Substep, events: Events) -> list[Array]:
        """Return dN − rate · h, and how far each mark of the step's first jump is from its mean.

        A step seldom has further jumps, so their marks would add little for the cost of drawing.
        """
        increments = [events.jump_count - step.p[self.rate_parameter] * step.h]
        for mark in self.marks:
            assert events.mark_key is not None
            key = jax.random.fold_in(unrolled_key(events.mark_key), 1)
            deviation = mark.draw(key, step.p) - mark.mean(step.p)
            increments.append(jnp.where(events.jump_count > 0, deviation, 0))
        return increments

    def _drawn_marks(self, step: Substep, events: Events, draw: Array | int | None) -> Values:
        """The marks of the step's draw with this number, by name. With None, their means."""
        key = None
        if events.mark_key is not None and draw is not None:
            key = jax.random.fold_in(unrolled_key(events.mark_key), draw)
        p = with_marks(step.p, self.marks, key)
        return {mark.name: p[mark.name] for mark in self.marks}

    def _marks_of_jump(self, step: Substep, events: Events, j: Array) -> Values:
        """The marks of the step's j-th jump, from 0."""
        if events.mark_tails is None:
            return self._drawn_marks(step, events, draw=j + 1)
        tails = events.mark_tails
        return {mark.name: mark.at_tail(tails[mark.stream][j], step.p) for mark in self.marks}

    def _sizes(self, step: Substep, state: JumpState, marks: Values) -> tuple[Entries, list[Array]]:
        """A jump's size for each state, and for each auxiliary variable."""
        p = {**step.renewed(with_auxiliaries(step.p, self.auxiliaries, state.z)), **marks}
        floats, entries = step.column(self.size.rates, state.u, p)
        return entries, floats[len(state.u) :]

    def _after_compensator(self, step: Substep, state: JumpState, events: Events) -> JumpState:
        # The mean mark gives the mean size only if the size is linear in the marks. If it is not,
        # a fresh mark gives the mean size on average. That is draw 0, and the jumps have the rest.
        draw = None if self.is_linear_in_marks else 0
        sizes, auxiliary_sizes = self._sizes(step, state, self._drawn_marks(step, events, draw))
        expected = step.p[self.rate_parameter] * step.h
        return JumpState(
            u=after_compensator(step.arithmetic, state.u, sizes, self.size.near_zero, expected),
            z=[z - expected * size for z, size in zip(state.z, auxiliary_sizes, strict=True)],
        )

    def apply(
        self, step: Substep, state: JumpState, events: Events, repetition: Repetition
    ) -> JumpState:
        """Return the state after any compensator and the step's jumps."""
        marks_of_jump: Callable[[Array], Values] = partial(self._marks_of_jump, step, events)
        if repetition is Repetition.WRITTEN_OUT:
            marks_of_jump = _drawn_at_once(marks_of_jump, events.jump_count)

        def jump(j: Array, state: JumpState) -> JumpState:
            sizes, auxiliary_sizes = self._sizes(step, state, marks_of_jump(j))
            jumped = JumpState(
                u=after_jump(step.arithmetic, state.u, sizes),
                z=[z + size for z, size in zip(state.z, auxiliary_sizes, strict=True)],
            )
            # A density that has passed 0 stays there, so that no later jump hides the failure.
            has_failed = reduce(jnp.logical_or, step.below_zero(state.u))
            return select(has_failed, state, jumped)

        if self.compensated:
            state = self._after_compensator(step, state, events)
        return _repeat(jump, state, events.jump_count, repetition)


def _drawn_at_once(
    marks_of_jump: Callable[[Array], Values], count: Array
) -> Callable[[Array], Values]:
    """Draw the marks of all the fixed turns, since each draw would be a kernel of its own."""
    by_turn = jax.vmap(marks_of_jump)(jnp.arange(_FIXED_TURNS))
    # No count is negative. The choice only makes XLA treat a mark, which the points of a sweep
    # share, as a part of each one's step. `gpu.copy_to_each_lane` has the cause.
    return lambda j: {name: jnp.where(count >= 0, values[j], 0) for name, values in by_turn.items()}


def _repeat(
    jump: Callable[[Array, JumpState], JumpState],
    state: JumpState,
    count: Array,
    repetition: Repetition,
) -> JumpState:
    """Apply `jump(j, state)` for each j under `count`.

    All the paths of a batch take the same turns. A path idles in those beyond its own count.
    """

    def turn(j: Array, state: JumpState) -> JumpState:
        return select(j < count, jump(j, state), state)

    if repetition is Repetition.WRITTEN_OUT:
        return lax.fori_loop(0, _FIXED_TURNS, turn, state, unroll=True)

    turns = largest_in_batch(lax.stop_gradient(count)).astype(jnp.int32)
    if repetition is Repetition.OPEN_LOOP:
        return lax.fori_loop(jnp.int32(0), turns, turn, state)

    def turn_if_needed(state: JumpState, j: Array) -> tuple[JumpState, None]:
        return lax.cond(j < turns, turn, lambda _, state: state, j, state), None

    state, _ = lax.scan(turn_if_needed, state, jnp.arange(_FIXED_TURNS, dtype=jnp.int32))
    return state
