"""How the loop is shaped for a device. No shape changes a number, beyond its rounding.

`Tuning` itself is the plain way, and is all that a reader of the engine needs. Each subclass
replaces a few of its methods, and says what it saves.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._forcings.term import PATHS
from .._parameters import Slope
from .clock import Schedule
from .recorders import Recorder
from .step import Path, Row, Span, Stepper, Taken

Running = dict[str, Any]
"""Each recorder's running value, or its observation, by name."""
Take = Callable[[Path, Row], tuple[Path, Running]]
"""Takes one substep, and gives the recorders' observations of it."""


class Tuning:
    """One pass of a loop for each substep, one draw for each block, and a vmap over the paths."""

    blocks_drawn_together = 1
    leads_in = False

    def __init__(self, stepper: Stepper, recorders: Mapping[str, Recorder]) -> None:
        self.stepper, self.recorders = stepper, recorders

    def schedule(self, times: Schedule, block: Array) -> Schedule:
        """A block's times, as the loop is to take them."""
        return times

    def step(self, span: Span, path: Path, row: Row) -> tuple[Path, Taken]:
        stepper = self.stepper
        return stepper.step(span, path, row, stepper.in_regime(row.draws), stepper.lead(row.at))

    def _scan(self, body: Callable[[Any, Row], Any], carry: Any, rows: Row) -> Any:
        return lax.scan(body, carry, rows)

    def run(self, take: Take, path: Path, running: Running, rows: Row) -> tuple[Any, Running]:
        """Take a span's substeps: the path and the running values, and what was collected."""

        def body(carry: tuple[Path, Running], row: Row) -> tuple[Any, Running]:
            path, seen = take(carry[0], row)
            pairs = self.recorders.items()
            running = {name: x.update(carry[1][name], seen[name], row.at) for name, x in pairs}
            return (path, running), {name: seen[name] if x.collects else None for name, x in pairs}

        return self._scan(body, (path, running), rows)

    def over_paths(self, function: Callable[..., Any], in_axes: Any, out_axes: Any) -> Any:
        """The function of one path as one of all. The axes are as `jax.vmap` takes them."""
        return jax.vmap(function, in_axes, out_axes, axis_name=PATHS)


class LeadingIn(Tuning):
    """For a program that is to compile quickly, and so must hold only one copy of the step.

    The loop itself takes the first half step of drift, at the end of an empty block -1.
    """

    leads_in = True

    def schedule(self, times: Schedule, block: Array) -> Schedule:
        length = jnp.where(block < 0, 0, times.length)
        return times._replace(start=jnp.maximum(times.start, 0), length=length)

    def step(self, span: Span, path: Path, row: Row) -> tuple[Path, Taken]:
        stepper = self.stepper
        lead = jnp.where(row.at.step == -1, stepper.clock.h / 2, stepper.lead(row.at))
        return stepper.step(span, path, row, stepper.p, lead)


class OnePath(Tuning):
    """For one long path on a CPU, which pays for each operation in a loop however small it is.

    The loop finds the states alone. All steps are then taken again, at once, for the recorders.
    """

    def run(self, take: Take, path: Path, running: Running, rows: Row) -> tuple[Any, Running]:
        stepper = self.stepper
        if stepper.moving or stepper.varies_within or stepper.crossings or stepper.plan.controls:
            return super().run(take, path, running, rows)
        packed, row_of = _bundled(rows)

        def bare(before: Array, row: Any) -> tuple[Array, Array]:
            return jnp.stack(list(take(path._replace(u=list(before)), row_of(row))[0].u)), before

        def again(before: Array, row: Row) -> tuple[Array, Running]:
            after, seen = take(path._replace(u=list(before)), row)
            return after.status, seen

        last, befores = lax.scan(bare, jnp.stack(list(path.u)), packed)
        codes, seen = jax.vmap(again)(befores, rows)
        pairs = self.recorders.items()
        running = {name: x.update_all(running[name], seen[name], rows.at) for name, x in pairs}
        ended = path._replace(u=list(last), status=codes.max())
        return (ended, running), dict.fromkeys(running)

    def over_paths(self, function: Callable[..., Any], in_axes: Any, out_axes: Any) -> Any:
        def alone(*arguments: Any) -> Any:
            found = function(*jax.tree.map(lambda x: x[0], arguments))
            return jax.tree.map(lambda x: x[None], found)

        return alone


class Unrolled(Tuning):
    """For a GPU, where each pass of a loop costs launches and a trip to memory.

    It takes several steps in a pass. A sampler's loop waits for the host, so it also draws for many
    blocks at once.
    """

    blocks_drawn_together = 16

    def _scan(self, body: Callable[[Any, Row], Any], carry: Any, rows: Row) -> Any:
        return lax.scan(body, carry, rows, unroll=1 if self.stepper.moving else 4)


class Accelerated(Unrolled):
    """It also gives each lane its own copy of the times, so that a pass takes fewer kernels.

    That would not do for a term that pools its memory, in which all paths must keep one place.
    """

    def step(self, span: Span, path: Path, row: Row) -> tuple[Path, Taken]:
        """Give each lane its own inputs, so that work on them joins the step's kernel."""
        stepper = self.stepper
        p = stepper.in_regime(row.draws)
        strengths = {name for name, x in stepper.form.table.items() if x.slope is Slope.NOISE}
        strengths |= {name for name in stepper.p if name[0] == "_"} - set(stepper.rates.slots)
        shared = row.at.length, row.at.weight, row.draws, {x: p[x] for x in p if x in strengths}
        length, weight, draws, own = jax.tree.map(
            lambda x: jnp.where(path.status >= 0, x, jnp.zeros_like(x)), shared
        )
        row = row._replace(at=row.at._replace(length=length, weight=weight), draws=draws)
        return stepper.step(span, path, row, {**p, **own}, stepper.lead(row.at))

    def _scan(self, body: Callable[[Any, Row], Any], carry: Any, rows: Row) -> Any:
        packed, row_of = _bundled(rows)
        return super()._scan(lambda carry, row: body(carry, row_of(row)), carry, packed)


def _bundled(rows: Row) -> tuple[Any, Callable[[Any], Row]]:
    """The rows with their vectors stacked by type, and the way back from one row of those.

    A loop pays for each array that it cuts a row from.
    """
    leaves, shape = jax.tree.flatten(rows)
    kinds = [str(x.dtype) if jnp.ndim(x) == 1 else "" for x in leaves]
    groups = {kind: [x for x, k in zip(leaves, kinds, strict=True) if k == kind] for kind in kinds}

    def opened(row: Any) -> Row:
        parts = {kind: iter(x) for kind, x in row.items()}
        return jax.tree.unflatten(shape, [next(parts[kind]) for kind in kinds])

    return {kind: jnp.stack(xs, axis=-1) if kind else xs for kind, xs in groups.items()}, opened


def tuning_for(stepper: Stepper, recorders: Mapping[str, Recorder]) -> Tuning:
    """The shape of the loop that suits the plan's device and its number of paths."""
    plan, pools = stepper.plan, any(term.traits.pools for term in stepper.terms)
    if plan.narrow and not pools:
        return OnePath(stepper, recorders)
    if plan.accelerated:
        return (Unrolled if pools else Accelerated)(stepper, recorders)
    # An empty step changes nothing only where the noise is a plain factor.
    plain = stepper.rates.proportional and stepper.merged and not (stepper.moves or stepper.moving)
    if plan.quick and plain and stepper.clock.blocks is None and not plan.saves:
        return LeadingIn(stepper, recorders)
    return Tuning(stepper, recorders)
