"""The scheme for general noise and jumps: the state moves along a term's column by a random amount.

A term du = g(u) dB has the *column* g, with one entry for each state. Its step is

    u → u + A g(u),

for one random number A, the *amount*. Since the state keeps to the column's direction, it keeps
every total that the term conserves. Euler's scheme would take A = dB, and could pass 0. Here A has
the mean 0 and nearly the law of dB, but is bent so that no density passes 0 if its entry vanishes
there.

A state's *loading* is g_i / u_i, so that the amount −1 / loading would take it to 0. The state with
the largest loading is the nearest to 0, and A is chosen to be exact for that state: geometric
Brownian motion if g_i ∝ u_i, or Feller's diffusion if g_i ∝ √u_i.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import barriers
from .columns import Column, NearZero
from .numerics import exprel, largest_in_magnitude, safe_root, select
from .term import Arithmetic, Block, Density, Substep

Entries = Sequence[Density | None]
"""A column's entry for each state, or None where it is always 0. Further entries are ignored."""

# A loading is capped here, so that its square is finite in float32. Absorption is then certain.
_LARGEST_LOADING = 1e15


class BrownianDraws(NamedTuple):
    """One Brownian motion's draws for a step. Only Feller's diffusion needs the last two."""

    along: Array
    """Its increment."""
    across: Array | None = None
    """The increment of an independent Brownian motion."""
    exponential: Array | None = None
    """An exponential variable, with the step's length as its mean."""

    @staticmethod
    def for_absorption(block: Block, stream: int | Array) -> "BrownianDraws":
        """Draw all three for a block, from this stream and the next two."""
        return BrownianDraws(
            along=block.increments(stream),
            across=block.increments(stream + 1),
            exponential=block.exponentials(stream + 2),
        )


class Displacement(NamedTuple):
    """How far a step goes along a column."""

    amount: Array
    factor: Array
    """1 + loading · amount, for the state nearest to 0. That sum itself would lose its digits."""


def _geometric_step(loading: Array, increment: Array) -> Displacement:
    """The step that multiplies the state with this loading by exp(loading · increment)."""
    log_factor = loading * increment
    return Displacement(amount=increment * exprel(log_factor), factor=jnp.exp(log_factor))


def feller_step(loading: Array, draws: BrownianDraws) -> Displacement:
    """The exact step for a state whose entry goes as its square root, which may end at 0.

    With the loading c, let r = 1 − c² E / 2, for the exponential variable E. If r <= 0 the state is
    absorbed. Otherwise it is multiplied by (√r + c along / 2)² + (c across / 2)².
    """
    along, across, exponential = draws
    assert across is not None and exponential is not None
    loading = jnp.clip(loading, -_LARGEST_LOADING, _LARGEST_LOADING)
    remaining = 1 - exponential * loading**2 / 2
    root = safe_root(remaining)
    is_absorbed = remaining <= 0
    amount = root * along + loading / 4 * (along**2 + across**2 - 2 * exponential)
    factor = (root + loading / 2 * along) ** 2 + (loading / 2 * across) ** 2
    return Displacement(
        amount=jnp.where(is_absorbed, -1 / jnp.where(is_absorbed, loading, 1), amount),
        factor=jnp.where(is_absorbed, 0, factor),
    )


def _loadings(
    arithmetic: Arithmetic, u: Sequence[Density], entries: Entries, near_zero: Sequence[NearZero]
) -> dict[int, Array]:
    """The loading of each state whose entry vanishes at 0, by the state's index."""
    return {
        i: arithmetic.ratio(entries[i], u[i])
        for i, behaviour in enumerate(near_zero)
        if behaviour in (NearZero.LINEAR, NearZero.ROOT)
    }


def _factors(
    loadings: Mapping[int, Array], largest_loading: Array, displacement: Displacement
) -> dict[int, Array]:
    """The factor 1 + loading · amount on each state that has a loading."""
    if len(loadings) == 1:
        return dict.fromkeys(loadings, displacement.factor)
    amount, nearest_factor = displacement
    return {
        i: jnp.where(loading == largest_loading, nearest_factor, 1 + loading * amount)
        for i, loading in loadings.items()
    }


def _moved_along(
    arithmetic: Arithmetic,
    u: Sequence[Density],
    entries: Entries,
    amount: Array,
    factors: Mapping[int, Array],
) -> list[Density]:
    """u + amount · entries. A state that has one of the `factors` is multiplied by it instead."""
    moved = list(u)
    for i, density in enumerate(u):
        if i in factors:
            moved[i] = arithmetic.tidy(arithmetic.times(density, factors[i]))
        elif entries[i] is not None:
            change = arithmetic.times(entries[i], amount)
            moved[i] = arithmetic.tidy(arithmetic.plus(density, change))
    return moved


def _brownian_displacement(
    loadings: Mapping[int, Array], absorbable: Sequence[int], draws: BrownianDraws, h: Array
) -> tuple[Array, dict[int, Array]]:
    """Choose the amount for a Brownian step, and return it with each loaded state's factor.

    Args:
        loadings: The loading of each state or barrier that must not be passed, by index.
        absorbable: The indices of those that the noise can reach, since it goes as a root there.
        draws, h: The step's draws and its length.
    """
    if not loadings:
        return draws.along, {}
    largest = largest_in_magnitude(list(loadings.values()))
    displacement = _geometric_step(largest, draws.along - largest * h / 2)
    if absorbable:
        nearest_is_absorbable: Array = jnp.asarray(True)
        if len(absorbable) < len(loadings):
            largest_absorbable = largest_in_magnitude([loadings[i] for i in absorbable])
            nearest_is_absorbable = largest_absorbable == largest
        displacement = select(nearest_is_absorbable, feller_step(largest, draws), displacement)

    # A state on the far side can be absorbed too, if both are within one step of 0. The step then
    # stops where that state reaches 0.
    if len(loadings) > 1:
        for i in absorbable:
            passes = (1 + loadings[i] * displacement.amount < 0) & (loadings[i] != largest)
            amount = jnp.where(passes, -1 / jnp.where(passes, loadings[i], 1), displacement.amount)
            factor = jnp.where(passes, 1 + largest * amount, displacement.factor)
            displacement = Displacement(amount, factor)

    factors = _factors(loadings, largest, displacement)
    for i in absorbable:
        factors[i] = jnp.maximum(factors[i], 0)  # Rounding may leave it just under 0.
    return displacement.amount, factors


def after_brownian_step(
    step: Substep, u: Sequence[Density], entries: Entries, column: Column, draws: BrownianDraws
) -> list[Density]:
    """Return the state after one Brownian motion has acted for a step.

    Args:
        step, u: The step, and the state on which the noise acts.
        entries: The column's values at that state.
        column: What is known of the column in advance.
        draws: The Brownian motion's draws for this step.
    """
    arithmetic = step.arithmetic
    entries = list(entries)
    for barrier in column.barriers:
        is_at_barrier = barriers.is_reached(barrier, step, u)
        for i in barrier.silenced:
            entries[i] = select(is_at_barrier, arithmetic.times(u[i], 0.0), entries[i])

    loadings = _loadings(arithmetic, u, entries, column.near_zero)
    absorbable = [i for i in loadings if column.near_zero[i] is NearZero.ROOT]
    # The distance to each barrier takes part as if it were one more state, with root noise.
    relative_noise = {i: arithmetic.ratio(entries[i], u[i]) for i in column.moved_states}
    for index, barrier in enumerate(column.barriers, start=len(u)):
        loadings[index] = barriers.loading(barrier, step, u, relative_noise)
        absorbable.append(index)

    amount, factors = _brownian_displacement(loadings, absorbable, draws, step.h)
    u = _moved_along(arithmetic, u, entries, amount, factors)
    for barrier in column.barriers:
        u = barriers.placed_on(barrier, step, u)
    return u


def after_compensator(
    arithmetic: Arithmetic,
    u: Sequence[Density],
    entries: Entries,
    near_zero: Sequence[NearZero],
    expected_jumps: Array,
) -> list[Density]:
    """Return the state less the mean effect of so many jumps, whose mean sizes are `entries`.

    This solves du/dn = −g(u), exactly so for the state nearest to 0 if its entry is proportional.
    """
    loadings = _loadings(arithmetic, u, entries, near_zero)
    if not loadings:
        return _moved_along(arithmetic, u, entries, -expected_jumps, {})
    largest = largest_in_magnitude(list(loadings.values()))
    displacement = _geometric_step(largest, -expected_jumps)
    factors = _factors(loadings, largest, displacement)
    return _moved_along(arithmetic, u, entries, displacement.amount, factors)


def after_jump(arithmetic: Arithmetic, u: Sequence[Density], sizes: Entries) -> list[Density]:
    """Return the state after one jump of these sizes."""
    return [
        density if size is None else arithmetic.tidy(arithmetic.plus(density, size))
        for density, size in zip(u, sizes, strict=False)
    ]
