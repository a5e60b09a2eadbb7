"""What the long-run studies keep of each block: an invader's growth rate, and a path's tally."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._forcings.term import Shock
from .._random.keys import BLOCK
from . import rarity
from .arithmetic import State
from .clock import Schedule
from .recorders import Averages, Beginning, Recorder, for_each_step
from .step import Path, Span, Stepper, Taken
from .tally import Sums, Watch

Records = Mapping[str, Any]
"""Each recorder's, by its name."""


class FinishedBlock(NamedTuple):
    number: Array
    times: Schedule
    shocks: Sequence[Shock]
    before: tuple[Path, Records]  # with the records of the recorders of steps
    after: tuple[Path, Records]
    handed_on: Records  # by those recorders, from the block's spans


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


class GrowthRate(BlockRecorder):
    """The slope of the invader's log total. The record is the state as the burn-in ends."""

    def __init__(self, stepper: Stepper) -> None:
        self.clock, self.held = stepper.clock, stepper.held

    def start(self, beginning: Beginning, records: Records) -> State:
        return beginning.path.u

    def update(self, record: State, block: FinishedBlock) -> State:
        keep = partial(jnp.where, block.number * BLOCK <= self.clock.burn_steps)
        return jax.tree.map(keep, block.before[0].u, record)

    def result(self, record: State, end: State) -> dict[str, Any]:
        steps = self.clock.steps - self.clock.burn_steps // BLOCK * BLOCK
        return {"growth_rate": rarity.log_growth(record, end, self.held) / (steps * self.clock.h)}


class Shares(Recorder):
    """Hands on the states' shares before each substep, which multiply the shocks as controls."""

    collects = True

    def __init__(self, stepper: Stepper, watch: Watch) -> None:
        super().__init__(stepper)
        self.watch = watch

    def observer(self, span: Span) -> Callable[[Taken], Any]:
        return lambda taken: taken.before

    def update(self, running: None, seen: Any, at: Schedule) -> None:
        return None

    def close(self, record: None, running: Any, collected: Any, span: Span) -> tuple[None, Any]:
        return None, self.watch.shares(span.numbers.wide(collected))

    def terms(self, handed_on: Any, shocks: Sequence[Shock]) -> Array:
        """The block's terms of mean 0, from what its spans have handed on."""
        return self.watch.products(list(map(jnp.ravel, handed_on)), shocks)

    def no_terms(self, beginning: Beginning) -> Any:
        """Something with the shape of those."""

        def terms() -> Array:
            shocks = beginning.shocks()
            zeros = [jnp.zeros_like(shocks[0].size)] * len(beginning.start)
            return self.watch.products(zeros, shocks)

        return jax.eval_shape(terms)


class WeightedShocks(Shares):
    """Where the controls' weights are known it sums them as it goes, which takes no memory."""

    collects = False

    def open(self, record: None, path: Path) -> Array:
        return jnp.zeros(())

    def observer(self, span: Span) -> Callable[[Taken], Array]:
        watch, wide = self.watch, span.numbers.wide
        return lambda taken: watch.weighted(watch.shares(wide(taken.before)), taken.row.shocks)

    def update(self, running: Any, seen: Array, at: Schedule) -> Any:
        return running + seen

    def close(self, record: None, running: Array, collected: None, span: Span) -> tuple[None, Any]:
        return None, running

    def terms(self, handed_on: Array, shocks: Sequence[Shock]) -> Array:
        return jnp.sum(handed_on)[None]

    def no_terms(self, beginning: Beginning) -> Array:
        return jnp.zeros(1)


class _Tallied(NamedTuple):
    sums: Sums
    marks: tuple[Array, Array] | None  # the functions whose changes are controls, as they stand


class Tallies(BlockRecorder):
    """A path's `Tally`, with the averages and the controls if those are recorded."""

    def __init__(self, watch: Watch, averages: Averages | None, controls: Shares | None) -> None:
        self.watch, self.averages, self.controls = watch, averages, controls

    def start(self, beginning: Beginning, records: Records) -> _Tallied:
        path, marks = beginning.path, None
        row = self.watch.course(path.u, path.u, jnp.zeros(()))
        if self.averages:
            row = row._replace(area=self.averages.so_far(records["averages"]))
        if self.controls:
            marks = self.watch.marks(path.u, path.memories)
            shocks = self.controls.no_terms(beginning)
            row = row._replace(shocks=shocks, bounded=marks[0], logs=marks[1])
        return _Tallied(self.watch.empty(row), marks)

    def update(self, record: _Tallied, block: FinishedBlock) -> _Tallied:
        (before, earlier), (after, later), marks = block.before, block.after, None
        row = self.watch.course(before.u, after.u, block.times.length.sum())
        if self.averages:
            first, last = (self.averages.so_far(x["averages"]) for x in (earlier, later))
            row = row._replace(area=last - first)
        if self.controls and record.marks:
            marks = self.watch.marks(after.u, after.memories)
            bounded, logs = map(jnp.subtract, marks, record.marks)
            shocks = self.controls.terms(block.handed_on["controls"], block.shocks)
            row = row._replace(shocks=shocks, bounded=bounded, logs=logs)
        return _Tallied(self.watch.added(record.sums, row, block.number), marks)

    def result(self, record: _Tallied, end: State) -> dict[str, Any]:
        return {"tally": record.sums.segments}


def recorders_for(stepper: Stepper) -> tuple[dict[str, Recorder], dict[str, BlockRecorder]]:
    """All that the plan asks for, by name: those that read each step, and each block."""
    plan, of_steps = stepper.plan, for_each_step(stepper)
    of_blocks: dict[str, BlockRecorder] = (
        {"growth": GrowthRate(stepper)} if plan.growth_rate else {}
    )
    if plan.segments:
        watch = Watch(stepper.form, stepper.origin, stepper.clock, plan.segments)
        averages, controls = of_steps.get("averages"), None
        if plan.controls:
            kind = Shares if stepper.origin.control_weights is None else WeightedShocks
            of_steps["controls"] = controls = kind(stepper, watch)
        assert averages is None or isinstance(averages, Averages)
        of_blocks["tally"] = Tallies(watch, averages, controls)
    return of_steps, of_blocks
