"""The stepping loop, for one path of one parameter set. Everything else is a vmap of it.

Three nested levels: a block draws its noise, a span renormalises the densities, a step advances.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._models import rules
from .._models.form import Form
from . import extended, statistics
from .clock import BLOCK, Clock, Schedule, schedule
from .counts import LARGEST_MEAN
from .derivatives import guard
from .keys import path_key
from .noise import Draws, draw_block, transitions
from .plan import Outcome, Plan, Status
from .rates import Program, Rates, State, Vector
from .schemes import SCHEMES, drift_step, with_coefficients

Values = Mapping[str, Array]


class _Carry(NamedTuple):
    state: State
    status: Array
    regime: Array | None
    moments: Sequence[statistics.Sum]
    passage: Vector
    marked: State | None  # at the last start of a block within the burn-in
    saved: State | None  # with the saved points on the leading axis


def _over_blocks(body: Callable[[Any, Array], Any], carry: Any, clock: Clock) -> Any:
    """Run `body` for every block, and at most a few more, keeping O(√blocks) carries in reverse."""
    count = clock.blocks
    if count is None:
        blocks = (clock.steps + BLOCK - 1) // BLOCK
        return lax.fori_loop(jnp.int32(0), blocks, lambda i, carry: body(carry, i), carry)
    step = jax.checkpoint(lambda carry, i: (body(carry, i), None), prevent_cse=False)
    if count <= 64:
        return lax.scan(step, carry, jnp.arange(count, dtype=jnp.int32))[0]
    root = math.isqrt(count)
    inner = min(range(root, 2 * root), key=lambda size: -count % size)

    def group(carry: Any, index: Array) -> tuple[Any, None]:
        return lax.scan(step, carry, index * inner + jnp.arange(inner, dtype=jnp.int32))[0], None

    groups = jnp.arange(-(-count // inner), dtype=jnp.int32)
    return lax.scan(jax.checkpoint(group, prevent_cse=False), carry, groups)[0]


def _flag(status: Array, happened: Array, code: Status) -> Array:
    return jnp.where((status == 0) & happened, jnp.int32(code), status)


def _any(flags: Sequence[Array]) -> Array:
    return reduce(jnp.logical_or, flags)


def _apply_impulses(state: State, fires: Sequence[Array], p: Values) -> State:
    for j, fired in enumerate(fires, 1):
        totals = []
        for i, (w, e) in enumerate(zip(*state, strict=True), 1):
            kept = w * jnp.where(fired, 1 - p[f"impulse{j}_harvest{i}"], 1)
            stock = jnp.where(fired, p[f"impulse{j}_stock{i}"], 0)
            totals.append(extended.add([kept, stock], [e, jnp.int32(0)]))
        state = State(*map(list, zip(*totals, strict=True)))
    return state


class Stepper:
    """All that the paths of one parameter set share."""

    def __init__(
        self, form: Form, values: Values, start: State, limits: Vector, clock: Clock, plan: Plan
    ) -> None:
        self.form, self.clock, self.plan, self.limits = form, clock, plan, limits
        self.scheme = SCHEMES[plan.scheme]
        # Neighbouring half steps of drift are merged, unless an event can fall between them.
        self.merged = self.scheme.splits and not (form.impulses or form.regimes)
        values = guard({name: jnp.asarray(value, float) for name, value in values.items()})
        regimes = range(len(form.regimes) or 1)
        tables = [
            with_coefficients(form, form.with_derived(form.in_regime(values, j))) for j in regimes
        ]
        self.valid = self._is_valid(values, tables, start)
        for table in tables if form.jumps and not plan.checked else ():
            # A bad rate must not reach the sampler's loop.
            table["jump_rate"] = jnp.where(self._rate_is_valid(table), table["jump_rate"], 0)
        self.tables = tables
        self.switching = frozenset(
            name for name in tables[0] if any(t[name] is not tables[0][name] for t in tables)
        )
        names = [name for name in tables[0] if not name.startswith("_")]
        self.program = Program(form, names, self.switching)
        self.transitions = (
            transitions(form, values, clock.h / plan.refine) if form.regimes else None
        )
        first = Rates(self.program, start.normalised(), jnp.zeros(()), tables[form.first_regime])
        self.start = first.with_room_for_inflow()

    def _rate_is_valid(self, p: Values) -> Array:
        return (p["jump_rate"] >= 0) & (
            p["jump_rate"] * self.clock.h <= LARGEST_MEAN[self.plan.sampler]
        )

    def _is_valid(self, values: Values, tables: Sequence[Values], start: State) -> Array:
        derived = [
            jnp.isfinite(x) for p in tables for n, x in p.items() if n not in values and n[0] != "_"
        ]
        if self.plan.checked:
            return reduce(jnp.logical_and, derived, jnp.asarray(True))
        checks = [rules.valid(self.form, values), *derived]
        checks += [(w >= 0) & jnp.isfinite(w) for w in start.mantissa]
        checks += [(limit > 0) & jnp.isfinite(limit) for limit in self.limits]
        checks += [self._rate_is_valid(p) for p in tables if self.form.jumps]
        for j in range(1, self.form.impulses + 1):
            period = values[f"impulse{j}_period"]
            checks.append(period >= self.clock.h)
            checks.append(period * (values[f"impulse{j}_phase"] + 1) > self.clock.h)
        return reduce(jnp.logical_and, checks)

    def _parameters(self, regime: Array | None) -> Values:
        if regime is None:
            return self.tables[0]
        chosen = {n: lax.select_n(regime, *(p[n] for p in self.tables)) for n in self.switching}
        return {**self.tables[0], **chosen}

    def _advance(
        self, rates: Rates, w: Vector, at: Schedule, draws: Draws
    ) -> tuple[list[Vector], Vector, Vector]:
        """The states whose mean stands for the stretch, the one after its noise, and the last.

        The split scheme averages the very states at which it reads the rates. The balances that
        hold between time averages then hold for its own too, which removes most of their bias.
        """
        p, t, h = self._parameters(draws.regime), at.start, at.length
        nodes = []
        if self.scheme.splits and not self.merged:
            guess, middle = drift_step(rates, w, t, h / 2, p)
            nodes, w = [w, guess], middle
        after = self.scheme.step(self.form, rates, w, t, h, p, draws)
        if not self.scheme.splits:
            return [w, after], after, after
        # A merged run's drift is half a step ahead of its noise, and falls back in line at t1.
        # A growth rate wants the same lead at both ends of its window.
        ahead = self.merged and (self.plan.growth_rate or at.step + 1 < self.clock.steps)
        guess, w = drift_step(rates, after, t + h / 2, jnp.where(ahead, h, h / 2), p)
        return [*nodes, after, guess], after, w

    def _half_drift(self, state: State, t: Array) -> tuple[Vector, State]:
        rates = Rates(self.program, state, t, self.tables[0])
        guess, w = drift_step(rates, state.mantissa, t, self.clock.h / 2, self.tables[0])
        return guess, State(w, state.exponent)

    def _save(self, saved: State | None, state: State, step: Array) -> State | None:
        """Each step writes to the slot of the next saved point, so that the right one is last."""
        if saved is None:
            return None
        slot = jnp.minimum(step, self.clock.steps - 1) // self.clock.save_every + 1
        return jax.tree.map(
            lambda xs, x: lax.dynamic_update_index_in_dim(xs, x, slot, 0), saved, state
        )

    def _span(self, carry: _Carry, rows: tuple[Schedule, Draws]) -> tuple[_Carry, None]:
        form, plan, state = self.form, self.plan, carry.state
        opening, regime = jax.tree.map(lambda x: x[0], (rows[0], rows[1].regime))
        t, p = opening.start, self._parameters(regime)
        if form.seasonal or form.regimes or form.impulses:
            state = Rates(self.program, state, t, p).with_room_for_inflow()
        rates = Rates(self.program, state, t, p)
        weights: Vector = ()
        if plan.statistics:
            h = self.clock.h / (form.impulses + 1)
            weights = statistics.barrier_weights(form, rates, state, t, p, h, self.limits)
        watch_sign = not self.scheme.splits

        def step(inner: Any, row: tuple[Schedule, Draws]) -> tuple[Any, None]:
            w, sums, passage, status, saved = inner
            at = row[0]
            nodes, after, w = self._advance(rates, w, *row)
            if plan.statistics:
                sums = statistics.add_moments(sums, at.weight, nodes)
                passage = statistics.first_passage(form, passage, after, weights, at.step + 1)
            if watch_sign:
                status = _flag(status, _any([x < 0 for x in w]), Status.NEGATIVE)
            saved = self._save(saved, State(after if self.merged else w, state.exponent), at.step)
            return (w, sums, passage, status, saved), None

        zeros = [jnp.zeros(())] * len(carry.moments)
        inner = (state.mantissa, zeros, carry.passage, carry.status, carry.saved)
        (w, sums, passage, status, saved), _ = lax.scan(step, inner, rows)

        status = _flag(status, _any([x < 0 for x in w]), Status.NEGATIVE)
        pairs = zip(state.mantissa, w, strict=True)
        broken = [~jnp.isfinite(new) | ((new == 0) & (old > 0)) for old, new in pairs]
        status = _flag(status, _any(broken), Status.NUMERICAL)
        moments = statistics.bank_moments(carry.moments, sums, state.exponent) if sums else []
        end = State(w, state.exponent)
        if form.impulses:
            end = _apply_impulses(end, opening.fires, p)
            saved = self._save(saved, end, opening.step)
        return _Carry(
            end.normalised(), status, carry.regime, moments, passage, carry.marked, saved
        ), None

    def _growth_rate(self, begin: State, end: State) -> Array:
        rates = []
        for members in self.form.members.values():
            (w0, e0), (w1, e1) = begin.total(members), end.total(members)
            # The exponents cancel as integers, however large they are.
            rates.append(extended.to_log(w1 / jnp.where(w0 == 0, 1, w0), e1 - e0))
        steps = self.clock.steps - self.clock.burn_steps // BLOCK * BLOCK
        return jnp.stack(rates) / (steps * self.clock.h)

    def _passage(self, firsts: Vector, state: State, steps: Any) -> Vector:
        """Look at a state that is known exactly, with no continuity correction."""
        limits = [
            x for x, m in zip(self.limits, self.form.members.values(), strict=True) for _ in m
        ]
        weights = statistics.in_units_of(limits, state)
        return statistics.first_passage(self.form, firsts, state.mantissa, weights, steps)

    def _initial(self) -> _Carry:
        plan, start, zero = self.plan, self.start, jnp.zeros(())
        never = [jnp.int32(statistics.NEVER)] * len(self.limits)
        state, sums = start, [zero] * (2 * len(start.mantissa) * plan.statistics)
        moments = [statistics.Sum(zero, zero)] * len(sums)
        if self.merged:
            guess, state = self._half_drift(start, zero)
        if self.merged and plan.statistics:
            weight = self.clock.share(0, 0.0, 0.5)
            first = statistics.add_moments(sums, weight, [start.mantissa, guess])
            moments = statistics.bank_moments(moments, first, start.exponent)
        return _Carry(
            state=state,
            status=jnp.int32(Status.OK),
            regime=jnp.int32(self.form.first_regime) if self.form.regimes else None,
            moments=moments,
            passage=self._passage(never, start, 0) if plan.statistics else [],
            marked=state if plan.growth_rate else None,
            saved=jax.tree.map(lambda x: jnp.full(plan.saves, x), start) if plan.saves else None,
        )

    def _block(self, key: Array, carry: _Carry, index: Array) -> _Carry:
        form, clock = self.form, self.clock
        times = schedule(clock, index, 0.5 * self.merged, form.impulses, self.tables[0])
        chain = (carry.regime, self.transitions) if form.regimes else None
        draws, regime = draw_block(form, self.plan, self.tables, key, index, times, clock.h, chain)
        carry = carry._replace(regime=regime)
        if carry.marked is not None:
            keep = partial(jnp.where, index * BLOCK <= clock.burn_steps)
            carry = carry._replace(marked=jax.tree.map(keep, carry.state, carry.marked))
        # An impulse can change an exponent, so that each stretch is then a span of its own.
        length = 1 if form.impulses else self.plan.span
        if length == BLOCK:
            return self._span(carry, (times, draws))[0]
        spans = jax.tree.map(lambda x: x.reshape(-1, length), (times, draws))
        return lax.scan(self._span, carry, spans)[0]

    def _saved_points(self, saved: State) -> State:
        if not self.merged:
            return saved
        times = (jnp.arange(self.plan.saves) * self.clock.save_every - 0.5) * self.clock.h
        _, points = jax.vmap(self._half_drift)(saved.normalised(), times)
        return jax.tree.map(lambda xs, x: xs.at[0].set(x), points, self.start)

    def _outcome(self, carry: _Carry) -> Outcome:
        clock, end = self.clock, carry.state
        final, log_final = end.density(), end.log()
        average = second = passage = growth = us = log_us = None
        if self.plan.statistics:
            # Stacked apart, so that the compiler drops the sums that nobody reads.
            totals, n = [s.total for s in carry.moments], len(end.mantissa)
            average, second = jnp.stack(totals[:n]), jnp.stack(totals[n:])
            first = jnp.stack(self._passage(carry.passage, end, clock.steps))
            passage = jnp.where(first <= clock.steps, first * lax.stop_gradient(clock.h), jnp.inf)
        if carry.marked is not None:
            growth = self._growth_rate(carry.marked, end)
        if carry.saved is not None:
            points = self._saved_points(carry.saved)
            last = (clock.steps - 1) // clock.save_every + 1
            us, log_us = points.density().at[last].set(final), points.log().at[last].set(log_final)
        floats = (final, log_final, average, second, passage, growth, us, log_us)
        # A product, not a choice, so that the gradients of bad input are NaN as well.
        poison = jnp.where(self.valid, 1.0, jnp.nan)
        status = jnp.where(self.valid, carry.status, jnp.int32(Status.INVALID))
        return Outcome(status, *jax.tree.map(lambda x: x * poison, floats))

    def paths(self, seed: Array, indices: Array) -> Outcome:
        """The outcomes of the paths with these numbers, on the leading axis."""

        def path(index: Array) -> Outcome:
            block = partial(self._block, path_key(seed, index))
            return self._outcome(_over_blocks(block, self._initial(), self.clock))

        return jax.vmap(path)(indices)
