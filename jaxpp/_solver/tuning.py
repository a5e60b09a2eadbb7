"""How the loop is shaped for a device. No shape changes a number, beyond its rounding.

`Tuning` itself is the plain way, and is all that a reader of the engine needs. Each subclass
replaces a few of its methods, and says what it saves.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._parameters import DerivativeKind
from .step import Interval, Path, Row, Stepper, Taken
from .time_grid import Schedule


class Tuning:
    """One pass of a loop for each substep, and one draw for each block."""

    blocks_drawn_together = 1
    leads_in = False

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper

    def schedule(self, times: Schedule, block: Array) -> Schedule:
        """A block's times, as the loop is to take them."""
        return times

    def step(self, span: Interval, path: Path, row: Row) -> tuple[Path, Taken]:
        stepper = self.stepper
        return stepper.step(span, path, row, stepper.in_regime(row.draws), stepper.lead(row.at))

    def scan(self, body: Callable[[Any, Row], Any], carry: Any, rows: Row) -> Any:
        """The carry after a span's substeps."""
        return lax.scan(body, carry, rows)[0]


class LeadingIn(Tuning):
    """For a program that is to compile quickly, and so must hold only one copy of the step.

    The loop itself takes the first half step of drift, at the end of an empty block -1.
    """

    leads_in = True

    def schedule(self, times: Schedule, block: Array) -> Schedule:
        length = jnp.where(block < 0, 0, times.length)
        return times._replace(start=jnp.maximum(times.start, 0), length=length)

    def step(self, span: Interval, path: Path, row: Row) -> tuple[Path, Taken]:
        stepper = self.stepper
        lead = jnp.where(row.at.step == -1, stepper.time_grid.h / 2, stepper.lead(row.at))
        return stepper.step(span, path, row, stepper.p, lead)


class Unrolled(Tuning):
    """For a GPU, where each pass of a loop costs launches and a trip to memory.

    It takes several steps in a pass. A sampler's loop waits for the host, so it also draws for many
    blocks at once.
    """

    blocks_drawn_together = 16

    def scan(self, body: Callable[[Any, Any], Any], carry: Any, rows: Any) -> Any:
        return lax.scan(body, carry, rows, unroll=1 if self.stepper.moving else 4)[0]


class Accelerated(Unrolled):
    """It also gives each lane its own copy of the times, so that a pass takes fewer kernels.

    That would not do for a term that pools its memory, in which all paths must keep one place.
    """

    def step(self, span: Interval, path: Path, row: Row) -> tuple[Path, Taken]:
        """Give each lane its own inputs, so that work on them joins the step's kernel."""
        stepper = self.stepper
        p = stepper.in_regime(row.draws)
        strengths = {
            name for name, x in stepper.structure.table.items() if x.slope is DerivativeKind.NOISE
        }
        strengths |= {name for name in stepper.p if name[0] == "_"} - set(stepper.rates.slots)
        times = row.at.length, row.at.weight
        shared = times, row.draws, {x: p[x] for x in p if x in strengths}
        (length, weight), draws, own = jax.tree.map(
            lambda x: jnp.where(path.status >= 0, x, jnp.zeros_like(x)), shared
        )
        row = Row(row.at._replace(length=length, weight=weight), draws)
        return stepper.step(span, path, row, {**p, **own}, stepper.lead(row.at))

    def scan(self, body: Callable[[Any, Row], Any], carry: Any, rows: Row) -> Any:
        bundles, row_of = _bundled(rows)
        return super().scan(lambda carry, row: body(carry, row_of(row)), carry, bundles)


def _bundled(rows: Any) -> tuple[Any, Callable[[Any], Any]]:
    """A tree of rows with its vectors stacked by type, and the way back from one row of those.

    A loop pays for each array that it cuts a row from.
    """
    leaves, shape = jax.tree.flatten(rows)
    kinds = [str(x.dtype) if jnp.ndim(x) == 1 else "" for x in leaves]
    groups = {kind: [x for x, k in zip(leaves, kinds, strict=True) if k == kind] for kind in kinds}

    def opened(row: Any) -> Any:
        parts = {kind: iter(x) for kind, x in row.items()}
        return jax.tree.unflatten(shape, [next(parts[kind]) for kind in kinds])

    return {kind: jnp.stack(xs, axis=-1) if kind else xs for kind, xs in groups.items()}, opened


def tuning_for(stepper: Stepper) -> Tuning:
    """The shape of the loop that suits the plan's device."""
    plan, pools = stepper.plan, any(term.traits.shares_memory for term in stepper.terms)
    if plan.compilation.for_accelerator:
        return (Unrolled if pools else Accelerated)(stepper)
    # An empty step changes nothing only where the noise is a plain factor.
    plain = (
        stepper.rates.has_proportional_noise
        and stepper.merged
        and not (stepper.moves or stepper.moving)
    )
    if (
        plan.compilation.quick
        and plain
        and stepper.time_grid.blocks is None
        and not plan.outputs.save_capacity
    ):
        return LeadingIn(stepper)
    return Tuning(stepper)
