"""An invader's growth rate, and the choice of all the recorders that a plan asks for."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._random.keys import BLOCK
from . import rarity
from .arithmetic import State
from .passages import Passages
from .recorders import (
    Averages,
    Beginning,
    BlockRecorder,
    ExpressionAverages,
    FinishedBlock,
    Recorder,
    Records,
    SavedPoints,
)
from .shares import Controls
from .step import Stepper
from .step_error import StepErrors
from .tally import Tallies


class GrowthRate(BlockRecorder):
    """The slope of the invader's log total. The record is the state as the burn-in ends."""

    def __init__(self, stepper: Stepper) -> None:
        self.clock, self.held = stepper.clock, stepper.held

    def start(self, beginning: Beginning, records: Records) -> State:
        return beginning.path.u

    def update(self, record: State, block: FinishedBlock) -> State:
        keep = partial(jnp.where, block.number < self.clock.burn_steps // BLOCK)
        return jax.tree.map(keep, block.path.u, record)

    def result(self, record: State, end: State) -> dict[str, Any]:
        steps = self.clock.steps - self.clock.burn_steps // BLOCK * BLOCK
        change = rarity.log_ratio(rarity.total(end, self.held), rarity.total(record, self.held))
        return {"growth_rate": change / (steps * self.clock.h)}


def recorders_for(stepper: Stepper) -> tuple[list[Recorder], list[BlockRecorder]]:
    """All that the plan asks for: those that read each step, and those that read each block."""
    plan = stepper.plan
    wanted = {
        ExpressionAverages if plan.expression else Averages: plan.powers,
        Passages: plan.passages,
        SavedPoints: plan.saves,
        Controls: plan.controls,
        StepErrors: plan.step_errors,
    }
    of_steps = [kind(stepper) for kind, asked in wanted.items() if asked]
    of_blocks: list[BlockRecorder] = [GrowthRate(stepper)] if plan.growth_rate else []
    if plan.segments:
        of_blocks.append(Tallies(stepper, of_steps))
    return of_steps, of_blocks
