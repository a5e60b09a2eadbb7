"""How the solver's loop is laid out for a device. No shape changes a result beyond its rounding.

`LoopShape` itself is the plain way, and is all that a reader of the solver needs. Each subclass
replaces a few of its methods, for a cause that was seen with JAX 0.10.2.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._parameters import DerivativeKind
from ..._terms.general import GeneralTerms
from ..._terms.term import PATHS
from ..intervals import Interval
from ..passages import NEVER
from ..setup import Setup
from ..state import Path
from ..step import Step, StepInput, last_drift_length
from ..time_grid import Schedule
from . import gpu

_Carry = TypeVar("_Carry")

MOST_BLOCKS_DRAWN_TOGETHER = 16
"""The most blocks whose random numbers a GPU draws at once, for each path."""
# One block of one path of a small model takes some 650 bytes, so these come to 0.7 GB. A batch that
# is wide enough to reach this limit has so much work in a block that its waits matter less.
_MOST_BLOCKS_OF_ALL_PATHS = 2**20
# A bundle of a step's inputs saves launches, but gives each path a copy of the times. With more
# paths than this, those bytes are estimated to cost more than the launches.
_MOST_PATHS_WITH_BUNDLES = 2**17


def blocks_drawn_on_a_gpu(paths: int) -> int:
    """Return how many blocks a GPU draws at once, for a batch of this many paths."""
    return max(1, min(MOST_BLOCKS_DRAWN_TOGETHER, _MOST_BLOCKS_OF_ALL_PATHS // paths))


def _scan(
    body: Callable[[_Carry, Any], _Carry], carry: _Carry, rows: Any, unroll: int = 1
) -> _Carry:
    """Apply the body to each row in turn, and return the last carry."""
    last_carry, _ = lax.scan(
        lambda carry, row: (body(carry, row), None), carry, rows, unroll=unroll
    )
    return last_carry


class LoopShape:
    """The plain loop: one draw for each block, and one pass for each substep.

    Attributes:
        leads_in: Whether the loop itself takes the first half step of drift of a merged scheme.
        arrivals_per_pass: How many waiting times each pass of the Poisson sampler's loop draws.
    """

    leads_in = False
    arrivals_per_pass = 1

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    def blocks_drawn_together(self, paths: int) -> int:
        """Return the most blocks that are drawn at once, in a batch of this many paths."""
        return 1

    def first_block(self, first: Array, stop: Array) -> Array:
        """Return the block at which the loop begins, to take those from `first` up to `stop`."""
        return first

    def adjust_times(self, times: Schedule, block: Array) -> Schedule:
        """Return a block's times as the loop is to take them."""
        return times

    def build_step(self, interval: Interval, row: StepInput, path: Path) -> Step:
        """Return the substep that the path is to take next."""
        return Step(
            setup=self.setup,
            interval=interval,
            time=row.time,
            draws=row.draws,
            p=self.setup.parameters.in_regime(row.draws),
            last_drift=last_drift_length(self.setup, row.time),
        )

    def scan_substeps(
        self, take_substep: Callable[[_Carry, StepInput], _Carry], carry: _Carry, inputs: StepInput
    ) -> _Carry:
        """Take the substeps of an interval in turn."""
        return _scan(take_substep, carry, inputs)

    def scan_blocks(
        self, take_block: Callable[[_Carry, Any], _Carry], carry: _Carry, blocks: Any
    ) -> _Carry:
        """Take blocks that were drawn together, each with its own checkpoint for reverse mode."""
        return _scan(jax.checkpoint(take_block, prevent_cse=False), carry, blocks)


class LeadingIn(LoopShape):
    """A loop for a CPU that begins with a block −1, to take the first half step of drift.

    That block's steps have the length 0, and only the last is followed by a drift, of h/2.

    Cause: a half step before the loop is a second copy of the rates for XLA to compile.

    Gain: 1.35 times in the time to compile a sensitivity of a web with five states, which is 1.23
    times for the whole first call of a new process. Shorter rates gain less.
    """

    leads_in = True

    def first_block(self, first: Array, stop: Array) -> Array:
        leaves_start = (first == 0) & (stop > 0)
        return jnp.where(leaves_start, -1, first)

    def adjust_times(self, times: Schedule, block: Array) -> Schedule:
        length = jnp.where(block < 0, 0, times.length)
        return times._replace(start=jnp.maximum(times.start, 0), length=length)

    def build_step(self, interval: Interval, row: StepInput, path: Path) -> Step:
        step = super().build_step(interval, row, path)
        half_step = self.setup.time_grid.h / 2
        number = row.time.step
        return replace(
            step,
            last_drift=jnp.where(number == -1, half_step, step.last_drift),
            # A first passage is dated by its step's end. Before time 0, that must mean none. So
            # late a step also saves its point to the last slot, which a true step then overwrites.
            time=row.time._replace(step=jnp.where(number < 0, NEVER - 1, number)),
        )


class Unrolled(LoopShape):
    """A loop for a GPU that takes several substeps in a pass, and draws many blocks at once.

    Cause: each pass of a loop costs kernel launches and a trip to memory. The loop inside a Poisson
    sampler also waits for the host in each pass, however much or little it draws.

    Gain: unrolling gives 2.9 times fewer launches, and the larger draws 15 times fewer waits.
    """

    # One pass then serves a million paths, if they have up to about 0.3 jumps in a step.
    arrivals_per_pass = 8

    _SUBSTEPS_IN_A_PASS = 4
    _BLOCKS_IN_A_PASS = 2

    def blocks_drawn_together(self, paths: int) -> int:
        return blocks_drawn_on_a_gpu(paths)

    def scan_substeps(
        self, take_substep: Callable[[_Carry, Any], _Carry], carry: _Carry, inputs: Any
    ) -> _Carry:
        # A step with free exponents is a long program already, so it is not copied.
        is_long = self.setup.has_free_exponents or self._has_general_jumps
        return _scan(take_substep, carry, inputs, 1 if is_long else self._SUBSTEPS_IN_A_PASS)

    @property
    def _has_general_jumps(self) -> bool:
        """Their turns are written out within each step, so that every copy is slow to compile."""
        return bool(self.setup.structure.forcing(GeneralTerms).clocks)

    def scan_blocks(
        self, take_block: Callable[[_Carry, Any], _Carry], carry: _Carry, blocks: Any
    ) -> _Carry:
        unroll = 1 if self._has_general_jumps else self._BLOCKS_IN_A_PASS
        return _scan(jax.checkpoint(take_block, prevent_cse=False), carry, blocks, unroll)


class UnrolledWithLaneInputs(Unrolled):
    """An unrolled loop that also arranges a step's inputs so that it takes fewer kernels.

    gpu.py has the causes and the gains. Each lane gets its own copy of the times, which would not
    do for a memory that all paths share, since they must all write to it at one place.
    """

    def build_step(self, interval: Interval, row: StepInput, path: Path) -> Step:
        step = super().build_step(interval, row, path)
        noise_parameters = {name: step.p[name] for name in step.p if self._scales_noise(name)}
        length, weight, draws, noise_parameters = gpu.copy_to_each_lane(
            (row.time.length, row.time.weight, row.draws, noise_parameters), path.status
        )
        time = row.time._replace(length=length, weight=weight)
        return replace(
            step,
            time=time,
            draws=draws,
            p={**step.p, **noise_parameters},
            last_drift=last_drift_length(self.setup, time),
        )

    def _scales_noise(self, name: str) -> bool:
        """Tell whether an entry of the parameters is a strength of noise, or a term's constant."""
        table = self.setup.structure.table
        if name in table and table[name].slope is DerivativeKind.NOISE:
            return True
        return name.startswith("_") and name not in self.setup.rates.slots

    def scan_substeps(
        self, take_substep: Callable[[_Carry, StepInput], _Carry], carry: _Carry, inputs: StepInput
    ) -> _Carry:
        if lax.axis_size(PATHS) > _MOST_PATHS_WITH_BUNDLES:
            return super().scan_substeps(take_substep, carry, inputs)
        bundles, unbundle = gpu.bundle_rows(inputs)
        return super().scan_substeps(
            lambda carry, row: take_substep(carry, unbundle(row)), carry, bundles
        )


def _can_lead_in(setup: Setup) -> bool:
    """Tell whether a block of steps of length 0 can be put before the run, with no other effect."""
    noise_is_a_plain_factor = setup.rates.has_proportional_noise and not setup.has_moves
    return (
        setup.merges_drifts
        and noise_is_a_plain_factor
        and not setup.has_free_exponents
        and setup.time_grid.blocks is None
        and setup.time_grid.save_at is None
    )


def choose_loop_shape(setup: Setup) -> LoopShape:
    """Return the shape of the loop that suits the plan's device."""
    compilation = setup.plan.compilation
    if compilation.for_accelerator:
        shares_memory = any(term.traits.shares_memory for term in setup.terms)
        return Unrolled(setup) if shares_memory else UnrolledWithLaneInputs(setup)
    if compilation.quick and _can_lead_in(setup):
        return LeadingIn(setup)
    return LoopShape(setup)
