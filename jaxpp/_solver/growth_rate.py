"""Record an invader's growth rate: the change in its log total after the burn-in, per unit time."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._random.keys import BLOCK
from . import rare_invader
from .arithmetic import State
from .recorders import Beginning, BlockRecorder, FinishedBlock, Observation
from .state import Records


class GrowthRate(BlockRecorder):
    """The record is the state at the end of the burn-in, which is rounded down to whole blocks."""

    def start(self, beginning: Beginning, step_records: Records) -> State:
        return beginning.path.u

    def update(self, record: State, block: FinishedBlock) -> State:
        is_in_burn_in = block.number < self.setup.time_grid.burn_steps // BLOCK
        return jax.tree.map(partial(jnp.where, is_in_burn_in), block.path.u, record)

    def result(self, record: State, now: Observation) -> dict[str, Any]:
        time_grid = self.setup.time_grid
        window_steps = time_grid.steps - time_grid.burn_steps // BLOCK * BLOCK
        first_total = rare_invader.total(record, self.setup.is_invader)
        last_total = rare_invader.total(now.state, self.setup.is_invader)
        log_growth = rare_invader.log_ratio(last_total, first_total)
        return {"growth_rate": log_growth / (window_steps * time_grid.h)}
