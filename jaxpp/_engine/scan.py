"""The stepping loop, for one path of one parameter set. Everything else is a vmap of it.

Three nested levels: a block draws its noise, a span renormalises the densities, a step advances.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._forcings.forcing import Block, Moment, Opening, Values
from .._random.keys import BLOCK, path_key, substream
from .._rates import wide
from .._rates.wide import REACH, Wide
from . import lanes, rarity, statistics
from .arithmetic import Moving, State
from .clock import Clock, Schedule, schedule
from .plan import Outcome, Status
from .schemes import Numbers
from .statistics import Vector
from .stretches import Stretches
from .totals import restoring_factors

_DITHER_STREAM, _NUDGE_STREAM = 2**29, 2**29 + 1
_NUDGE = 1e-3  # the largest, in e-folds: far above rounding, and too small to change an attractor
# On an accelerator a sampler's loop waits for the host, and each pass of a loop costs launches and
# a trip to memory. So it draws for many blocks at once, and takes several steps in a pass.
_GROUP, _UNROLL = 16, 4


class _Carry(NamedTuple):
    state: State
    status: Array
    memories: list[Any]  # of each forcing
    moments: Sequence[statistics.Sum]
    passage: Vector
    marked: State | None  # at the last start of a block within the burn-in
    saved: Any  # mantissas, exponents and shown parameters, with the saved points first
    tally: Any = None
    marks: Any = None  # for the tally, at the end of the last block


def _over_blocks(
    body: Callable[[Any, Array], Any], carry: Any, clock: Clock, group: int, first: int
) -> Any:
    """Run `body` for every `group` of blocks, or a few more, with O(√blocks) carries in reverse.

    A fixed number of blocks starts at 0, and any other at `first`.
    """
    count = clock.blocks and -(-clock.blocks // group)
    if count is None:
        blocks = (clock.steps + BLOCK * group - 1) // (BLOCK * group)
        return lax.fori_loop(jnp.int32(first), blocks, lambda i, carry: body(carry, i), carry)
    step = jax.checkpoint(lambda carry, i: (body(carry, i), None), prevent_cse=False)
    if count <= 64:
        return lax.scan(step, carry, jnp.arange(count, dtype=jnp.int32))[0]
    root = math.isqrt(count)
    inner = min(range(root, 2 * root), key=lambda size: -count % size)

    def outer(carry: Any, index: Array) -> tuple[Any, None]:
        return lax.scan(step, carry, index * inner + jnp.arange(inner, dtype=jnp.int32))[0], None

    groups = jnp.arange(-(-count // inner), dtype=jnp.int32)
    return lax.scan(jax.checkpoint(outer, prevent_cse=False), carry, groups)[0]


def _flag(status: Array, happened: Array, code: Status) -> Array:
    return jnp.where((status == 0) & happened, jnp.int32(code), status)


def _any(flags: Sequence[Array]) -> Array:
    return reduce(jnp.logical_or, (x.any() if x.ndim else x for x in flags))


class Stepper(Stretches):
    def _point(self, state: State, p: Values) -> Any:
        return [x[:2] for x in state], {name: p[name] for x in self.forcings for name in x.shown}

    def _save(self, saved: Any, point: Any, at: Schedule, first: Values) -> Any:
        """Each step writes to the slot of the next saved point, so that the right one is last."""
        slot = jnp.minimum(at.step, self.clock.steps - 1) // self.clock.save_every + 1

        def write(index: Array, *trees: Any) -> Any:
            return jax.tree.map(
                partial(lax.dynamic_update_index_in_dim, index=index, axis=0), *trees
            )

        opens = jnp.where((at.step == 0) & (at.place == 0), 0, slot)
        return write(slot, (saved[0], write(opens, saved[1], self._point([], first)[1])), point)

    def _averaged(
        self, numbers: Moving, nodes: Sequence[Numbers], t: Array, p: Values, weight: Array
    ) -> list[Vector]:
        """What is averaged, at each node of a stretch: the states' mantissas, or the expression."""
        if (expression := self.plan.expression) is None:
            return list(map(numbers.floats, nodes))
        points = (self.columns.stacked(list(map(Wide.density, numbers.wide(x)))) for x in nodes)
        # A value in the burn-in may be infinite, and must not reach the sum.
        return [[jnp.where(weight > 0, x, 0) for x in expression(u, t, p)] for u in points]

    def _banked(
        self, totals: Sequence[statistics.Sum], sums: Vector, numbers: Moving
    ) -> list[statistics.Sum]:
        """The run's totals, with the sums of one more span."""
        if self.plan.expression:
            return [total.plus(x) for total, x in zip(totals, sums, strict=True)]
        return statistics.bank_moments(totals, sums, numbers.units)

    def _averages(self, carry: _Carry) -> Array:
        """The part of each time average that has been summed so far."""
        totals = [x.total for x in carry.moments]
        if self.plan.expression:
            return jnp.stack(totals)
        return self.columns.stacked(totals[: len(carry.state)])

    def _collapsed(self, before: State, after: State) -> Array:
        """Whether an ordinary density fell out of sight in one step, though none can reach 0."""
        fell = [
            ~x.zero & (x.exponent > -1000) & (y.zero | (y.exponent < x.exponent - 126))
            for x, y in zip(before, after, strict=True)
        ]
        return _any(fell) & (not any(self.rates.drained + self.form.absorbed))

    def _span(self, carry: _Carry, rows: tuple[Schedule, list[Any], Any]) -> tuple[_Carry, Any]:
        """Also returns, for control variates, the shares before each stretch.

        If `rows` holds shocks, it returns their weighted sum instead, which takes no memory.
        """
        form, plan, state = self.form, self.plan, carry.state
        opening, first_draws, _ = jax.tree.map(lambda x: x[0], rows)
        offsets: list[Any] = [0] * len(state)
        if self.held:
            offsets = rarity.offsets(state, self.held)
            state = rarity.shifted(state, offsets, -1)
        p = self.modulated(first_draws, carry.memories)
        numbers, stacks = self.numbers(state, p), plan.controls and not rows[2]
        varies = any(forcing.has("vary") for forcing in self.forcings)
        if plan.passages:
            h = self.clock.h / (1 + sum(map(len, opening.cuts)))
            stretch = self.stretch(numbers, numbers.first, opening.start, h, p)
            limits = statistics.shifted_limits(form, stretch, state, self.limits)
            weights = statistics.in_units_of(form, limits, numbers.units)

        def step(inner: Any, row: Any) -> tuple[Any, Any]:
            before, sums, passage, status, memories, saved, noise = inner
            at, draws, shocks = row
            p = self.p if self.staggered else self.modulated(draws, memories)
            if plan.accelerated:
                own = {name: x for name, x in p.items() if name in self.strengths}
                each = lanes.in_every_lane(status, (at.length, at.weight, draws, own))
                at, draws, p = (
                    at._replace(length=each[0], weight=each[1]),
                    each[2],
                    {**p, **each[3]},
                )

            def moment(late: bool, u: Numbers, since: Any) -> Moment:
                place = at.place + (late * at.length / 2 + since) / self.clock.h
                return Moment(
                    numbers.wide(u), offsets, at.step, place, late, self.clock.h, self.rates
                )

            def at_moment(late: bool, u: Numbers, since: Any) -> Values:
                return self.varied(p, moment(late, u, since), draws, memories) if varies else p

            if varies:
                now = moment(False, before, 0.0)
                memories = [x.note(now, m) for x, m in zip(self.forcings, memories, strict=True)]
            if shocks:
                noise += self.watch.weighted(self.watch.shares(numbers.wide(before)), shocks)
            if self.staggered:
                nodes, after, u = self._advance_staggered(numbers, before, at, draws)
            else:
                nodes, after, u = self._advance(numbers, before, at, draws, at_moment)
            if plan.powers:
                now_p = at_moment(True, after, 0.0) if plan.expression else p
                middle = at.start + at.length * (1 if self.merged else 0.5)
                terms = self._averaged(numbers, nodes, middle, now_p, at.weight)
                sums = statistics.add_moments(sums, at.weight, terms)
            if plan.passages:
                seen, steps = numbers.floats(after), at.step + 1
                steps = jnp.where(steps > 0, steps, statistics.NEVER) if self.leads_in else steps
                passage = statistics.first_passage(form, passage, seen, weights, steps)
            if not self.scheme.splits or any(forcing.has("move") for forcing in self.forcings):
                negative = [x.mantissa < 0 for x in numbers.wide(after)]
                status = _flag(status, _any(negative), Status.NEGATIVE)
            if self.moving:
                status = _flag(status, self._collapsed(before, u), Status.NUMERICAL)
                memories = list(memories)
                for k, forcing in enumerate(self.forcings):
                    u, memories[k] = forcing.settle(u, p, at.cuts[k], memories[k])
                u = list(map(numbers.tidy, u))
            if saved is not None:
                last, first = at_moment(True, u, at.length / 2), at_moment(False, before, 0.0)
                point = self._point(numbers.wide(after if self.merged else u), last)
                saved = self._save(saved, point, at, first) if saved else point
            return (u, sums, passage, status, memories, saved, noise), before if stacks else None

        shape = () if plan.expression else state[0].mantissa.shape
        zeros = lanes.batched_as(carry.status == 0, jnp.zeros(shape))
        unroll = _UNROLL if plan.accelerated and not self.moving else 1
        inner = (
            numbers.first,
            [zeros] * len(carry.moments),
            carry.passage,
            carry.status,
            carry.memories,
            carry.saved,
            jnp.zeros(()),
        )
        if self.staggered:
            rows = (*self._staggered_rows(*rows[:2]), [])
        if plan.narrow and not (self.moving or varies or plan.controls):
            inner, befores = self._replayed(step, inner, rows), list[Any]()
        else:
            inner, befores = lanes.scan(step, inner, rows, unroll, bool(plan.accelerated))
        u, sums, passage, status, memories, saved, noise = inner

        end: State = [x.normalised() for x in numbers.wide(u)]
        status = _flag(status, _any([x.mantissa < 0 for x in end]), Status.NEGATIVE)
        if self.held:
            status = _flag(status, rarity.was_lifted(end, self.held), Status.INVALID)
        broken = [~jnp.isfinite(x.mantissa) | (x.exponent > REACH) for x in end]
        if not self.moving:
            broken += [new.zero & ~old.zero for old, new in zip(state, end, strict=True)]
        status = _flag(status, _any(broken), Status.NUMERICAL)
        moments = self._banked(carry.moments, sums, numbers) if sums else []
        end = rarity.shifted(end, offsets) if self.held else end
        carry = _Carry(end, status, memories, moments, passage, carry.marked, saved)
        return carry, self.watch.shares(numbers.wide(befores)) if stacks else noise

    def _replayed(self, step: Any, inner: Any, rows: Any) -> Any:
        """What a scan of `step` gives, for one lane, which pays for each operation in a loop.

        The loop finds the states alone. All steps are then taken again, at once, for the rest.
        """
        first, sums, passage, status, memories, saved, noise = inner

        def whole(before: Any, row: Any) -> Any:
            return step((before, sums, passage, status, memories, saved and (), noise), row)[0]

        def bare(before: Array, row: Any) -> tuple[Array, Array]:
            return jnp.stack(whole(list(before), row_of(row))[0]), before

        packed, row_of = lanes.bundled(rows, 1)
        last, befores = lax.scan(bare, jnp.stack(first), packed)
        _, terms, firsts, codes, _, points, _ = jax.vmap(whole)(list(befores.swapaxes(0, 1)), rows)
        if saved is not None:
            slot, rest = jnp.divmod(rows[0].step + 1, self.clock.save_every)
            slot = jnp.where(rest == 0, slot, self.plan.saves)
            saved = jax.tree.map(lambda xs, x: xs.at[slot].set(x, mode="drop"), saved, points)
        sums, passage = [x.sum(axis=0) for x in terms], [x.min(axis=0) for x in firsts]
        return list(last), sums, passage, codes.max(), memories, saved, noise

    def _growth_rate(self, begin: State, end: State) -> Array:
        steps = self.clock.steps - self.clock.burn_steps // BLOCK * BLOCK
        return rarity.log_growth(begin, end, self.held) / (steps * self.clock.h)

    def _passage(self, firsts: Vector, state: State, steps: Any) -> Vector:
        """Look at a state that is known exactly, with no continuity correction."""
        weights = statistics.in_units_of(self.form, self.limits, [x.exponent for x in state])
        mantissas = [x.mantissa for x in state]
        return statistics.first_passage(self.form, firsts, mantissas, weights, steps)

    def _with_totals(self, state: State, rounds: int = 1) -> State:
        """The state with the conserved totals that the run starts with.

        The schemes conserve them only to their order, and over a long run the errors add up.
        """
        weights, stacked = self.origin.totals, self.columns.stacked
        if weights is None or not len(weights):
            return state
        first, u = (stacked(list(map(Wide.density, x))) for x in (self.start, state))
        amounts = jnp.sum(weights * first, axis=1)
        factors = lax.fori_loop(
            0, rounds, lambda _, x: x * restoring_factors(u * x, weights, amounts), jnp.ones_like(u)
        )
        pairs = zip(state, self.columns.of(list(factors)), strict=True)
        return [x.scaled(factor).normalised() for x, factor in pairs]

    def _own_start(self, key: Array, index: Array) -> State:
        """Where the path with this number starts."""
        if (offsets := self.origin.offsets) is None:
            return self.start
        own = substream(key, jnp.int32(0), _NUDGE_STREAM)
        nudge = jax.random.uniform(own, offsets.shape[1:], minval=-_NUDGE, maxval=_NUDGE)
        logs = offsets[index % len(offsets)] + nudge * self.origin.stationary
        pairs = zip(self.start, self.columns.of(list(logs)), strict=True)
        return self._with_totals([wide.times(x, wide.exp(y)).normalised() for x, y in pairs], 64)

    def _initial(self, key: Array, index: Array) -> _Carry:
        plan, start, zero = self.plan, self._own_start(key, index), jnp.zeros(())
        state = self.ready(start)
        never = [jnp.int32(statistics.NEVER)] * len(self.limits)
        sums = [jnp.zeros_like(start[0].mantissa)] * (len(start) * plan.powers)
        sums = [zero] * len(plan.expression.labels) if plan.expression else sums
        moments = [statistics.Sum(x, x) for x in sums]
        if self.merged and not self.leads_in:
            numbers, guess, ahead = self._half_drift(state, zero)
            state = [x.normalised() for x in ahead]
            if plan.powers:
                weight = self.clock.share(0, 0.0, 0.5)
                nodes = self._averaged(numbers, [numbers.first, guess], zero, self.p, weight)
                first = statistics.add_moments(sums, weight, nodes)
                moments = self._banked(moments, first, numbers)
        opening = Opening(
            key, start, self.p, self.clock.h, self.rates, plan.room, self.free,
            self.origin.stationary,
        )  # fmt: skip
        saved = jax.tree.map(lambda x: lax.broadcast(x, (plan.saves,)), self._point(start, self.p))
        return _Carry(
            state=state,
            status=_flag(jnp.int32(Status.OK), jnp.logical_not(self.can_be_rare), Status.INVALID),
            memories=[forcing.start(opening) for forcing in self.forcings],
            moments=moments,
            passage=self._passage(never, start, 0) if plan.passages else [],
            marked=state if plan.growth_rate else None,
            saved=saved if plan.saves else None,
        )

    def _draw(self, key: Array, carry: _Carry, index: Array) -> tuple[Any, ...]:
        """A block's schedule; each forcing's draws and next memory; and their shocks."""
        clock, plan = self.clock, self.plan

        def cuts(steps: Array) -> list[Any]:
            return [forcing.cuts(steps, self.p, clock.h) for forcing in self.forcings]

        times = schedule(clock, index, 0.5 * self.merged, cuts)
        if self.leads_in:
            times = times._replace(
                start=jnp.maximum(times.start, 0), length=jnp.where(index < 0, 0, times.length)
            )
        if plan.dither:
            # A grid gives an edge in a rate the wrong time, and a finer grid may give the same one.
            # Read at a uniform random time, each step has the right integral on average.
            lags = jax.random.uniform(substream(key, index, _DITHER_STREAM), times.start.shape)
            times = times._replace(start=jnp.maximum(times.start + (lags - 0.5) * times.length, 0))
        even = times.length if any(times.cuts) else clock.h
        block = Block(key, index, times.length, even, plan.refine, self.p, self.rates, plan)
        draws, memories, shocks = [], [], list[Any]()
        for forcing, memory in zip(self.forcings, carry.memories, strict=True):
            drawn, later = forcing.draw(block, memory)
            draws.append(drawn)
            memories.append(later)
            shocks += forcing.shocks(block, drawn, memory) if plan.controls else ()
            if forcing.early:
                block = block._replace(p=forcing.modulate(block.p, self.variants, drawn, later))
        return times, draws, memories, shocks

    def _blocks(self, group: int, number: Array, key: Array, carry: _Carry) -> _Carry:
        draw = partial(self._draw, key, carry)
        if group == 1:
            return self._block(carry, (number, draw(number)))[0]
        indices = number * group + jnp.arange(group, dtype=jnp.int32)
        block = jax.checkpoint(self._block, prevent_cse=False)
        return lax.scan(block, carry, (indices, jax.vmap(draw)(indices)), unroll=2)[0]

    def _block(self, carry: _Carry, drawn: Any) -> tuple[_Carry, None]:
        clock, plan, before = self.clock, self.plan, carry
        index, (times, draws, memories, shocks) = drawn
        carry = carry._replace(memories=memories, tally=None, marks=None)
        if carry.marked is not None:
            keep = partial(jnp.where, index * BLOCK <= clock.burn_steps)
            carry = carry._replace(marked=jax.tree.map(keep, carry.state, carry.marked))
        rows = times, draws, [] if self.watch.weights is None else shocks
        length = 1 if any(times.cuts) else plan.span
        if length == BLOCK:
            carry, shares = self._span(carry, rows)
        else:
            spans = jax.tree.map(lambda x: x.reshape(-1, length, *x.shape[1:]), rows)
            carry, shares = lax.scan(self._span, carry, spans)
        if not plan.segments:
            return carry, None
        watch, marks = self.watch, None
        carry = carry._replace(state=self._with_totals(carry.state))
        new = watch.course(before.state, carry.state, times.length.sum())
        if plan.powers:
            new = new._replace(area=self._averages(carry) - self._averages(before))
        if plan.controls:
            marks = watch.marks(carry.state, carry.memories)
            bounded, logs = map(jnp.subtract, marks, before.marks)
            products = (
                jnp.sum(shares)[None]
                if rows[2]
                else watch.products(list(map(jnp.ravel, shares)), shocks)
            )
            new = new._replace(shocks=products, bounded=bounded, logs=logs)
        return carry._replace(tally=watch.added(before.tally, new, index), marks=marks), None

    def _with_tally(self, key: Array, carry: _Carry) -> _Carry:
        watch, zero = self.watch, jnp.zeros(())
        row = watch.course(carry.state, carry.state, zero)
        row = row._replace(area=self._averages(carry) if self.plan.powers else None)
        if self.plan.controls:

            def products() -> Array:
                shocks = self._draw(key, carry, jnp.int32(0))[3]
                return watch.products([jnp.zeros_like(shocks[0].size)] * len(carry.state), shocks)

            carry = carry._replace(marks=watch.marks(carry.state, carry.memories))
            shocks = jax.eval_shape(products) if watch.weights is None else jnp.zeros(1)
            row = row._replace(shocks=shocks, bounded=carry.marks[0], logs=carry.marks[1])
        return carry._replace(tally=watch.empty(row))

    def _saved_points(self, saved: Any) -> State:
        points: State = [Wide.of(*x) for x in saved]
        if not self.merged:
            return points
        times = (jnp.arange(self.plan.saves) * self.clock.save_every - 0.5) * self.clock.h
        points = jax.vmap(lambda *row: self._half_drift(*row)[2])(points, times)
        return jax.tree.map(lambda xs, x: xs.at[0].set(x), points, self.start)

    def _outcome(self, carry: _Carry) -> Outcome:
        clock, end = self.clock, carry.state
        stacked = self.columns.stacked
        final, log_final = (stacked(list(map(how, end))) for how in (Wide.density, Wide.log))
        average = second = passage = growth = us = log_us = shown = None
        if self.plan.powers:
            average = self._averages(carry)
        if self.plan.powers == 2:
            second = stacked([x.total for x in carry.moments[len(end) :]])
        if self.plan.passages:
            first = stacked(self._passage(carry.passage, end, clock.steps))
            passage = jnp.where(first <= clock.steps, first * lax.stop_gradient(clock.h), jnp.inf)
        if carry.marked is not None:
            growth = self._growth_rate(carry.marked, end)
        if carry.saved is not None:
            points, shown = self._saved_points(carry.saved[0]), carry.saved[1]
            last = (clock.steps - 1) // clock.save_every + 1
            us = stacked(list(map(Wide.density, points))).at[last].set(final)
            log_us = stacked(list(map(Wide.log, points))).at[last].set(log_final)
        floats = (final, log_final, average, second, passage, growth, us, log_us, shown)
        # A product, not a choice, so that the gradients of bad input are NaN as well.
        poison = jnp.where(self.valid, 1.0, jnp.nan)
        status = jnp.where(self.valid, carry.status, jnp.int32(Status.INVALID))
        return Outcome(status, *jax.tree.map(lambda x: x * poison, floats))._replace(
            tally=carry.tally and carry.tally.segments
        )

    def paths(self, seed: Array, indices: Array) -> Outcome:
        """The outcomes of the paths with these numbers, on the leading axis."""

        def begin(index: Array) -> tuple[Array, _Carry]:
            key = path_key(seed, index)
            carry = self._initial(key, index)
            carry = self._with_tally(key, carry) if self.plan.segments else carry
            memories, lane = carry.memories, (index >= 0) & (self.witness >= 0)
            carry = lanes.batched_as(lane, carry._replace(memories=[]))._replace(memories=memories)
            return key, carry

        # JAX traces a loop twice more for a vmap around it, but once for a vmap within it.
        each: Any = (lambda f: f) if self.plan.narrow else jax.vmap
        keys, carry = each(begin)(indices[0] if self.plan.narrow else indices)
        group = _GROUP if self.plan.accelerated else 1
        # A forcing with a memory must draw its blocks one after another.
        group = 1 if jax.tree.leaves(carry.memories) else min(group, self.clock.blocks or group)

        def blocks(carry: _Carry, number: Array) -> _Carry:
            return each(partial(self._blocks, group, number))(keys, carry)

        found = each(self._outcome)(_over_blocks(blocks, carry, self.clock, group, -self.leads_in))
        return jax.tree.map(lambda x: x[None], found) if self.plan.narrow else found
