"""How the loop is shaped for a device. No shape changes a number, beyond its rounding.

`Tuning` itself is the plain way, and is all that a reader of the engine needs. Each subclass
replaces a few of its methods, and says what it saves.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._forcings.forcing import Values
from .._forcings.term import PATHS
from .._parameters import Slope
from .clock import Schedule
from .passages import NEVER
from .recorders import Recorder
from .schemes import Factor
from .step import Path, Row, Span, Stepper, Taken

Running = dict[str, Any]
"""Each recorder's running value, or its observation, by name."""
Take = Callable[[Path, Row], tuple[Path, Running]]
"""Takes one substep, and gives the recorders' observations of it."""


class Tuning:
    """One pass of a loop for each substep, one draw for each block, and a vmap over the paths."""

    blocks_drawn_together = 1

    def __init__(self, stepper: Stepper, recorders: Mapping[str, Recorder]) -> None:
        self.stepper, self.recorders, plan = stepper, recorders, stepper.plan
        # A program that is to compile quickly must not hold a second copy of the step for the
        # first half step of drift. Its loop takes that, at the end of an empty block -1.
        fits = stepper.clock.blocks is None and not plan.saves
        self.leads_in = plan.quick and fits and _is_plain(stepper)

    def schedule(self, times: Schedule, block: Array) -> Schedule:
        """A block's times, as the loop is to take them."""
        if not self.leads_in:
            return times
        length = jnp.where(block < 0, 0, times.length)
        return times._replace(start=jnp.maximum(times.start, 0), length=length)

    def _lead(self, at: Schedule) -> Array:
        lead = self.stepper.lead(at)
        return jnp.where(at.step == -1, self.stepper.clock.h / 2, lead) if self.leads_in else lead

    def step(self, span: Span, path: Path, row: Row) -> tuple[Path, Taken]:
        p = self.stepper.in_regime(row.draws)
        return self.stepper.step(span, path, row, p, self._lead(row.at))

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


class Staggered(Tuning):
    """On a CPU, a pass takes one step's drift and then the next one's noise.

    Those two then share an exponential, and every reader of the state saves a product. It costs one
    more pass in a span, and the state before the noise is never seen.
    """

    def step(self, span: Span, path: Path, row: Row) -> tuple[Path, Taken]:
        stepper, after, p = self.stepper, path.u, self.stepper.p
        (lead, h, draws), t = row.draws, row.at.start + row.at.length / 2

        def fixed(u: Any, since: Any) -> Values:
            return p

        # Plain noise reads neither the state nor the time, which are not yet known.
        blind = stepper.substep(span.numbers, after, t, h, p)._replace(u=())
        noise = [Factor.of(kick, h) for kick in stepper.kicks(blind, draws)]
        guess, end = stepper.drift(span.numbers, after, t, lead, fixed, noise)
        return path._replace(u=end), Taken(row, after, [after, guess], after, end, fixed, fixed)

    def _scan(self, body: Callable[[Any, Row], Any], carry: Any, rows: Row) -> Any:
        """An empty substep comes first, and each row holds the noise of the one that follows."""

        def padded(tree: Any, before: int, after: int) -> Any:
            return jax.tree.map(
                lambda x: jnp.pad(x, [(before, after), *[(0, 0)] * (x.ndim - 1)]), tree
            )

        at = padded(rows.at, 1, 0)._replace(
            step=jnp.pad(rows.at.step, (1, 0), constant_values=NEVER - 1),
            start=jnp.concatenate([rows.at.start[:1], rows.at.start]),
        )
        later = (self._lead(at), *padded((rows.at.length, rows.draws), 0, 1))
        return lax.scan(body, carry, Row(at, later, []))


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
        """As if each lane had its own inputs, so that work on them joins the step's kernel."""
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


def _is_plain(stepper: Stepper) -> bool:
    """Whether, for many paths on a CPU, a step is a drift at fixed parameters and a factor."""
    plain = stepper.rates.proportional and stepper.merged and not (stepper.moves or stepper.moving)
    return plain and not (stepper.plan.accelerated or stepper.plan.narrow)


def tuning_for(stepper: Stepper, recorders: Mapping[str, Recorder]) -> Tuning:
    plan, kind = stepper.plan, Tuning
    pools = any(term.traits.pools for term in stepper.terms)
    if plan.narrow and not pools:
        kind = OnePath
    elif plan.accelerated:
        kind = Unrolled if pools else Accelerated
    # The extra pass pays only in a long span, and the controls need the state before the noise.
    elif _is_plain(stepper) and stepper.repeated and plan.span >= 16 and not plan.controls:
        kind = Staggered
    return kind(stepper, recorders)
