"""Sums over each segment of a path: its course, and terms of mean 0 for control variates.

Segment 0 is the burn-in, and the others divide the rest of the run into whole blocks.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._forcings.term import Shock
from .._model.form import Form
from .._random.keys import BLOCK
from .._rates import wide
from .._rates.wide import Wide
from . import rarity
from .arithmetic import State
from .clock import Clock
from .plan import Start
from .sums import Sum

_CROSSED, _CURVED = 4, 8  # the most states for which the basis has products, and powers
MOST_PRESENCE = 30.0
ABSENT = -1e8
"""Stands for the logarithm of 0."""


class Tally(NamedTuple):
    """Each field is (segments + 1, ...). The last three are None unless the plan has controls.

    A state's size is its density; or, if it belongs to the invader, its share of that one's total.
    """

    time: Any
    level: Any  # ∫ ln(size) dt, for each state
    presence: Any  # ∫ size / scale dt, for each state; a ratio over MOST_PRESENCE counts as that
    growth: Any  # the change in the logarithm of the invader's total
    area: Any  # the segment's part of each time average, if those are kept
    shocks: Any  # Σ f(state) · (an increment of mean 0)
    # The changes in functions of the state, whose mean is 0 once it is stationary:
    bounded: Any
    logs: Any  # one for each state


class Sums(NamedTuple):
    """A tally under way."""

    segments: Tally
    running: Sum  # over the present segment, of all the fields in one vector


class Watch:
    """Takes a path's tally.

    The controls' basis is made of shares from 0 to 1, so that none has a heavy tail. A resident
    state's share is u / (u + its scale), and one of the invader's is its part of the total.
    """

    def __init__(self, form: Form, start: Start, clock: Clock, segments: int) -> None:
        self.form, self.columns, self.clock, self.segments = form, form.columns, clock, segments
        self.held = self.columns.of(start.held, bool)
        # Taken apart once, outside the loop.
        weights = start.control_weights
        self.weights: Any = weights if weights is None or self.columns.in_arrays else list(weights)
        self.scales = list(map(wide.exp, self.columns.of(start.scale)))

    def _ratios(self, state: State) -> list[Wide]:
        """Each state over its scale, or over the invader's total."""
        total, ratios = rarity.total(state, self.held), []
        total = total._replace(mantissa=jnp.where(total.zero, 1, total.mantissa))
        for x, held, scale in zip(state, self.held, self.scales, strict=True):
            unit = wide.where(held, total, scale)
            ratios.append(Wide(x.mantissa / unit.mantissa, x.exponent - unit.exponent, x.zero))
        return ratios

    def shares(self, state: State) -> list[Array]:
        # Unlike `_ratios` this runs in every step, so the exponents' work stays outside the loop.
        top = rarity.top(state, self.held)
        rows = list(zip(state, self.held, self.scales, strict=True))
        sizes = [jnp.minimum(x.at(jnp.where(held, top, y.exponent)), 1e18) for x, held, y in rows]
        total = rarity.added(sizes, self.held)
        total = total[..., None] if self.columns.in_arrays else total
        return [
            size / jnp.maximum(jnp.where(held, total, size + scale.mantissa), 1e-18)
            for size, (_, held, scale) in zip(sizes, rows, strict=True)
        ]

    def _basis(self, shares: Sequence[Array], i: int | None) -> list[Array]:
        if len(self.form.states) > _CURVED:
            return []
        if i is None:
            return [*shares, *(s * s for s in shares)]
        others = [s for j, s in enumerate(shares) if j != i and len(shares) <= _CROSSED]
        return [shares[i], shares[i] ** 2, shares[i] ** 3, *others]

    def products(self, shares: Sequence[Array], shocks: Sequence[Shock]) -> Array:
        """Over a block, with the shares before each of its substeps."""
        if len(self.form.states) > _CURVED:
            return jnp.hstack([shock.size.sum(axis=0) for shock in shocks])
        bases = {
            i: jnp.stack([jnp.ones_like(shares[0]), *self._basis(shares, i)])
            for i in dict.fromkeys(shock.state for shock in shocks)
        }
        return jnp.hstack([(bases[shock.state] * shock.size).sum(axis=1) for shock in shocks])

    def weighted(self, shares: Sequence[Array], shocks: Sequence[Shock]) -> Array:
        """The sum of one substep's products under the weights."""
        if self.columns.in_arrays:
            sizes = jnp.hstack([shock.size for shock in shocks])
            return jnp.sum(sizes * self.weights[: len(sizes)])
        weights, total = iter(self.weights), jnp.zeros(())
        for shock in shocks:
            basis = (1, *self._basis(shares, shock.state))
            total += shock.size * sum(f * next(weights) for f in basis)
        return total

    def marks(self, state: State, memories: Sequence[Any]) -> tuple[Array, Array]:
        """The functions behind `bounded` and `logs`."""
        shares, bounded = self.shares(state), list[Any]()
        for i, share in enumerate(shares):
            basis = self._basis(shares, i)
            bounded += [*basis[:3], *(share * other for other in basis[3 + i :])]
        for term, memory in zip(self.form.terms, memories, strict=True):
            if indicators := term.traits.indicators:
                bounded += indicators(memory)
        logs = [jnp.maximum(x.log(), ABSENT) for x in self._ratios(state)]
        return jnp.array(bounded, float), self.columns.stacked(logs)

    def course(self, begin: State, end: State, time: Array) -> Tally:
        """The tally of one block, without its controls. Sizes are read at the block's end."""
        ratios, stacked = self._ratios(end), self.columns.stacked
        units = [jnp.where(x, 0, y.log()) for x, y in zip(self.held, self.scales, strict=True)]
        level = jnp.maximum(stacked([x.log() for x in ratios]) + stacked(units), ABSENT)
        presence = jnp.minimum(stacked([x.at() for x in ratios]), MOST_PRESENCE)
        growth = rarity.log_growth(begin, end, self.held)
        growth = jnp.where(jnp.isneginf(growth), 0, growth)
        return Tally(time, level * time, presence * time, growth, *[None] * 4)

    def empty(self, row: Tally) -> Sums:
        """Room for a tally whose fields have the shapes of those of `row`."""
        zeros = jnp.zeros(sum(x.size for x in jax.tree.leaves(row)))
        segments = jax.tree.map(lambda x: jnp.zeros((self.segments + 1, *x.shape)), row)
        return Sums(segments, Sum(zeros, zeros))

    def _segment(self, block: Array) -> Array:
        first, last = self.clock.burn_steps // BLOCK, (self.clock.steps + BLOCK - 1) // BLOCK
        slot = jnp.clip(1 + (block - first) * self.segments // (last - first), 0, self.segments)
        return jnp.where(block < 0, self.segments + 1, slot)  # a block before the start is in none

    def added(self, sums: Sums, block: Tally, index: Array) -> Sums:
        """With the tally of the block that has this number.

        The sums are compensated: over many blocks plain ones would drift, and pass for a trend.
        """
        slot, (flat, unflattened) = self._segment(index), ravel_pytree(block)
        goes_on = slot == self._segment(index - 1)
        running = Sum(*(jnp.where(goes_on, x, 0) for x in sums.running)).plus(flat)
        row = unflattened(running.total)
        segments = jax.tree.map(lambda xs, x: xs.at[slot].set(x, mode="drop"), sums.segments, row)
        return Sums(segments, running)
