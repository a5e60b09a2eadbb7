"""What a run keeps of each step: time averages and saved points.

A recorder has a start, an update and a result, and its record is an array or a tree of them. The
loop drives all recorders alike, and knows none by name.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._terms.forcing import Values
from .._terms.term import batched_as
from .._tracing.wide import Wide
from .arithmetic import FreeExponents, State
from .schemes import Densities, Drift
from .step import Interval, Path, Row, Stepper, Taken
from .sums import Sum


class Beginning(NamedTuple):
    """A path before its first block."""

    start: State  # at t = 0
    path: Path  # as the loop takes it over
    # If the first half step of drift lies between those two: its arithmetic, and that step.
    half_drift: tuple[FreeExponents, Drift] | None
    rows: Callable[[], Row]  # draws the first block


Update = Callable[[Any, Taken], Any]


class Recorder:
    """It keeps a record over the run, and within each span a running value that is cheaper."""

    is_a_sum = False  # a tally then says how much each segment of the run adds to its record

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.time_grid, self.plan = stepper, stepper.time_grid, stepper.plan
        self.stacked = stepper.columns.stacked

    def start(self, beginning: Beginning) -> Any:
        """The first record."""
        return None

    def open(self, record: Any, path: Path) -> Any:
        """The running value at the start of a span."""
        return record

    def updater(self, span: Interval) -> Update:
        """The function that adds one of the span's substeps to the running value."""
        raise NotImplementedError

    def close(self, record: Any, running: Any, span: Interval, end: Path) -> Any:
        """The record after the span. `end` is the path as it leaves the span."""
        return running

    def result(self, record: Any, end: State) -> dict[str, Any]:
        """Its fields of the `Outcome`."""
        return {}

    def tallied(self, record: Any, state: State) -> dict[str, Array]:
        """If it `is_a_sum`: by field of `SegmentMeans`, the quantities whose changes go there."""
        raise NotImplementedError


Records = Sequence[Any]
"""Each recorder's record, in the order of the recorders."""


class FinishedBlock(NamedTuple):
    number: Array
    duration: Array
    path: Path
    records: Records  # those of the recorders of steps


class BlockRecorder:
    """It looks at a path once in each block, which costs next to nothing."""

    def start(self, beginning: Beginning, records: Records) -> Any:
        """The first record. `records` are the first ones of the recorders of steps."""
        raise NotImplementedError

    def update(self, record: Any, block: FinishedBlock) -> Any:
        """The record after one more block."""
        raise NotImplementedError

    def result(self, record: Any, end: State) -> dict[str, Any]:
        """Its fields of the `Outcome`."""
        raise NotImplementedError


class Averages(Recorder):
    """The time averages of the states, and then those of their squares if the plan has them.

    Within a span it sums plain mantissas, and it scales each sum once, as it banks it.
    """

    is_a_sum = True

    def _terms(
        self, numbers: FreeExponents, nodes: Sequence[Densities], weight: Array
    ) -> list[Array]:
        columns = list(zip(*map(numbers.floats, nodes), strict=True))
        powers = range(1, self.plan.outputs.highest_moment + 1)
        sums = [reduce(add, (x**power for x in column)) for power in powers for column in columns]
        return [weight / len(nodes) * x for x in sums]

    def _banked(
        self, record: Sequence[Sum], sums: Sequence[Array], numbers: FreeExponents
    ) -> list[Sum]:
        exponents = [*numbers.units, *(2 * x for x in numbers.units)][: len(sums)]
        terms = (Wide.of(*pair).density() for pair in zip(sums, exponents, strict=True))
        return [total.plus(term) for total, term in zip(record, terms, strict=True)]

    def start(self, beginning: Beginning) -> list[Sum]:
        """The sums begin at 0, or with the first half step of drift if that has been taken."""
        zeros = jnp.zeros_like(beginning.start[0].mantissa)
        record = [Sum(zeros, zeros)] * (len(beginning.start) * self.plan.outputs.highest_moment)
        if beginning.half_drift is None:
            return record
        numbers, drift = beginning.half_drift
        terms = self._terms(numbers, [drift.start, drift.guess], self.time_grid.share(0, 0.0, 0.5))
        return self._banked(record, terms, numbers)

    def open(self, record: Sequence[Sum], path: Path) -> list[Array]:
        return [batched_as(path.status == 0, jnp.zeros(record[0].total.shape))] * len(record)

    def _substep(self, span: Interval, taken: Taken) -> list[Array]:
        return self._terms(span.arithmetic, taken.nodes, taken.row.at.weight)

    def updater(self, span: Interval) -> Update:
        return lambda running, taken: list(map(add, running, self._substep(span, taken)))

    def close(self, record: Any, running: Any, span: Interval, end: Path) -> list[Sum]:
        return self._banked(record, running, span.arithmetic)

    def result(self, record: Sequence[Sum], end: State) -> dict[str, Any]:
        sums = [x.total for x in record]
        first, second = sums[: len(end)], sums[len(end) :]
        squares = self.stacked(second) if second else None
        return {"time_average": self.stacked(first), "second_moment": squares}

    def tallied(self, record: Sequence[Sum], state: State) -> dict[str, Array]:
        return {"area": self.result(record, state)["time_average"]}


class ExpressionAverages(Averages):
    """The time averages of the plan's expression, in the place of those of the states."""

    def _values(
        self, numbers: FreeExponents, nodes: Sequence[Densities], weight: Array, t: Array, p: Values
    ) -> list[Array]:
        """The expression's mean over the nodes, times the substep's weight, for each output."""
        assert self.plan.outputs.expression is not None
        points = (self.stacked(list(map(Wide.density, numbers.wide(x)))) for x in nodes)
        outputs = zip(*(self.plan.outputs.expression(u, t, p) for u in points), strict=True)
        # A value in the burn-in may be infinite, and must not reach the sum.
        return [jnp.where(weight > 0, weight / len(nodes) * reduce(add, x), 0) for x in outputs]

    def _banked(
        self, record: Sequence[Sum], sums: Sequence[Array], numbers: FreeExponents
    ) -> list[Sum]:
        return [total.plus(x) for total, x in zip(record, sums, strict=True)]

    def start(self, beginning: Beginning) -> list[Sum]:
        assert self.plan.outputs.expression is not None
        zero = jnp.zeros(())
        record = [Sum(zero, zero)] * len(self.plan.outputs.expression.labels)
        if beginning.half_drift is None:
            return record
        numbers, drift = beginning.half_drift
        weight = self.time_grid.share(0, 0.0, 0.5)
        values = self._values(numbers, [drift.start, drift.guess], weight, zero, self.stepper.p)
        return self._banked(record, values, numbers)

    def _substep(self, span: Interval, taken: Taken) -> list[Array]:
        at, p = taken.row.at, taken.late(taken.after_noise, 0.0)
        # A merged substep's nodes run from its own noise to that of the next.
        middle = at.start + at.length * (1 if self.stepper.merged else 0.5)
        return self._values(span.arithmetic, taken.nodes, at.weight, middle, p)

    def result(self, record: Sequence[Sum], end: State) -> dict[str, Any]:
        return {"time_average": jnp.stack([x.total for x in record])}


class _Point(NamedTuple):
    state: list[Any]  # each column's mantissa and exponent
    shown: dict[str, Array]  # the parameters that fluctuate


class SavedPoints(Recorder):
    """The state after every `save_every` steps. The record is a `_Point` of stacked arrays."""

    def _point(self, state: State, p: Values) -> _Point:
        names = self.stepper.structure.declared("shown")
        return _Point([x[:2] for x in state], {name: p[name] for name in names})

    def _half_a_step_later(self, state: State, t: Array) -> State:
        numbers, drift = self.stepper.half_drift(state, t)
        return numbers.wide(drift.end)

    def start(self, beginning: Beginning) -> _Point:
        first = self._point(beginning.start, self.stepper.p)
        return jax.tree.map(lambda x: lax.broadcast(x, (self.plan.outputs.save_capacity,)), first)

    def updater(self, span: Interval) -> Update:
        """Each step writes to the slot of the next saved point, so that the right one is last."""

        def write(slot: Array, *trees: Any) -> Any:
            update = partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
            return jax.tree.map(update, *trees)

        def update(running: _Point, taken: Taken) -> _Point:
            at, first = taken.row.at, self._point([], taken.early(taken.before, 0.0))
            slot = jnp.minimum(at.step, self.time_grid.steps - 1) // self.time_grid.save_every + 1
            # The parameters at t = 0 are known only once the first substep has been drawn.
            opens = jnp.where((at.step == 0) & (at.place == 0), 0, slot)
            running = running._replace(shown=write(opens, running.shown, first.shown))
            # A merged substep ends half a step too late, so `result` takes the state on from here.
            u = taken.after_noise if self.stepper.merged else taken.end
            last = self._point(span.arithmetic.wide(u), taken.late(taken.end, at.length / 2))
            if not self.plan.compilation.fuses_loops or self.time_grid.blocks:
                return write(slot, running, last)
            # Within one kernel a loop of no pass costs less than the writes that it skips.
            taken_steps = at.step + 1
            due = (taken_steps % self.time_grid.save_every == 0) | (
                taken_steps >= self.time_grid.steps
            )
            return lax.fori_loop(0, jnp.int32(due), lambda _, x: write(slot, x, last), running)

        return update

    def result(self, record: _Point, end: State) -> dict[str, Any]:
        """Turn the record into densities and their logarithms, each (saves, states)."""
        stepper, time_grid = self.stepper, self.time_grid
        points: State = [Wide.of(*x) for x in record.state]
        if stepper.merged:
            times = (
                jnp.arange(self.plan.outputs.save_capacity) * time_grid.save_every - 0.5
            ) * time_grid.h
            later = jax.vmap(self._half_a_step_later)(points, times)
            points = jax.tree.map(lambda xs, x: xs.at[0].set(x), later, stepper.start)
        last = (time_grid.steps - 1) // time_grid.save_every + 1

        def saved(how: Callable[[Wide], Array]) -> Array:
            every, final = (self.stacked(list(map(how, x))) for x in (points, end))
            return every.at[last].set(final)

        return {"us": saved(Wide.density), "log_us": saved(Wide.log), "shown": record.shown}
