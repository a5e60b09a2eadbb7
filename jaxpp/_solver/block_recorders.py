"""An invader's growth rate, and the choice of all the recorders that a plan asks for."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._random.keys import BLOCK
from . import rare_invader
from .arithmetic import State
from .martingale_controls import Controls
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
from .segment_means import SegmentRecorder
from .step import Stepper
from .step_error import StepErrors


class GrowthRate(BlockRecorder):
    """The slope of the invader's log total. The record is the state as the burn-in ends."""

    def __init__(self, stepper: Stepper) -> None:
        self.time_grid, self.is_invader = stepper.time_grid, stepper.is_invader

    def start(self, beginning: Beginning, records: Records) -> State:
        return beginning.path.u

    def update(self, record: State, block: FinishedBlock) -> State:
        keep = partial(jnp.where, block.number < self.time_grid.burn_steps // BLOCK)
        return jax.tree.map(keep, block.path.u, record)

    def result(self, record: State, end: State) -> dict[str, Any]:
        steps = self.time_grid.steps - self.time_grid.burn_steps // BLOCK * BLOCK
        change = rare_invader.log_ratio(
            rare_invader.total(end, self.is_invader), rare_invader.total(record, self.is_invader)
        )
        return {"growth_rate": change / (steps * self.time_grid.h)}


def recorders_for(stepper: Stepper) -> tuple[list[Recorder], list[BlockRecorder]]:
    """All that the plan asks for: those that read each step, and those that read each block."""
    plan = stepper.plan
    wanted = {
        ExpressionAverages if plan.outputs.expression else Averages: plan.outputs.highest_moment,
        Passages: plan.outputs.first_passages,
        SavedPoints: plan.outputs.save_capacity,
        Controls: plan.outputs.control_variates,
        StepErrors: plan.outputs.step_errors,
    }
    of_steps = [kind(stepper) for kind, asked in wanted.items() if asked]
    of_blocks: list[BlockRecorder] = [GrowthRate(stepper)] if plan.outputs.growth_rate else []
    if plan.outputs.time_segments:
        of_blocks.append(SegmentRecorder(stepper, of_steps))
    return of_steps, of_blocks
