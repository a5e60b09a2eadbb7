"""The one scheme for general terms: the state moves along each term's column, by a random amount.

Since it keeps to the column's direction, it keeps every total that the term conserves. The amount
is the Brownian increment, bent just so far that no density passes 0 where the term vanishes there.
Its mean stays 0, so that nothing is gained or lost by that.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._random.counts import largest_in_batch
from . import barriers
from .columns import Column, NearZero
from .term import Arithmetic, Density, Substep, safe_root, select

MOST_EVENTS = 2.0
"""The most jumps that one clock may have in a step, on average."""
_MOST_SEEN = 18  # jumps in one step; more have a chance under 1e-12


class Noise(NamedTuple):
    """One Brownian motion's draws for a step. The last two serve only near an absorbing 0."""

    along: Array  # its increment
    across: Array | None = None  # an independent one
    wait: Array | None = None  # an exponential variable, with the step's length as its mean


class _Amount(NamedTuple):
    size: Array  # by which the column is multiplied
    factor: Array  # on the state that is nearest to 0, for which the sum would lose its digits


def exprel(x: Array) -> Array:
    """(e^x − 1) / x."""
    small = abs(x) < 0.03
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), (jnp.exp(safe) - 1) / safe)


def _exponential(load: Array, amount: Array) -> _Amount:
    """It is exact where the column is proportional to the state whose relative entry is `load`."""
    return _Amount(amount * exprel(load * amount), jnp.exp(load * amount))


def feller(load: Array, noise: Noise) -> _Amount:
    """It is exact where that state's entry goes as its root, and ends at 0 when it should."""
    load = jnp.clip(load, -1e15, 1e15)
    assert noise.across is not None and noise.wait is not None
    left = 1 - noise.wait * load**2 / 2
    root, gone = safe_root(left), left <= 0
    size = root * noise.along + load / 4 * (noise.along**2 + noise.across**2 - 2 * noise.wait)
    factor = (root + load / 2 * noise.along) ** 2 + (load / 2 * noise.across) ** 2
    return _Amount(jnp.where(gone, -1 / jnp.where(gone, load, 1), size), jnp.where(gone, 0, factor))


def largest(loads: Sequence[Array]) -> Array:
    return reduce(lambda a, b: jnp.where(abs(a) >= abs(b), a, b), loads)


def _loads(
    numbers: Arithmetic, u: Sequence[Density], entries: Sequence[Density], edges: Sequence[NearZero]
) -> dict[int, Array]:
    """Each entry over its state, where it vanishes with that state."""
    places = (i for i, edge in enumerate(edges) if edge in (NearZero.LINEAR, NearZero.ROOT))
    return {i: numbers.ratio(entries[i], u[i]) for i in places}


def _along(
    numbers: Arithmetic,
    u: Sequence[Density],
    entries: Sequence[Density],
    factors: dict[int, Array],
    size: Array,
) -> list[Density]:
    """u + size · entries, with the states in `factors` multiplied instead."""
    found = list(u)
    for i, entry in enumerate(entries[: len(u)]):
        if i in factors:
            found[i] = numbers.tidy(numbers.times(u[i], factors[i]))
        elif entry is not None:
            found[i] = numbers.tidy(numbers.plus(u[i], numbers.times(entry, size)))
    return found


def _factors(loads: dict[int, Array], nearest: Array, amount: _Amount) -> dict[int, Array]:
    if len(loads) == 1:
        return dict.fromkeys(loads, amount.factor)
    return {
        i: jnp.where(x == nearest, amount.factor, 1 + x * amount.size) for i, x in loads.items()
    }


def diffused(
    step: Substep, u: Sequence[Density], entries: Sequence[Density], column: Column, noise: Noise
) -> list[Density]:
    """The state after one Brownian motion, whose column has these entries, has acted for a step."""
    numbers = step.arithmetic
    entries = list(entries)
    for barrier in column.barriers:
        has_reached = barriers.is_reached(barrier, step, u)
        for i in barrier.silenced:
            entries[i] = select(has_reached, numbers.times(u[i], 0.0), entries[i])

    # A barrier takes part as one more state, which is the distance to it.
    loads = _loads(numbers, u, entries, column.near_zero)
    relative_noise = {i: numbers.ratio(entries[i], u[i]) for i in column.moved_states}
    for place, barrier in enumerate(column.barriers, len(u)):
        loads[place] = barriers.load(barrier, step, u, relative_noise)
    edges = [*column.near_zero, *[NearZero.ROOT] * len(column.barriers)]

    u = _diffused(numbers, u, entries, loads, edges, noise, step.h)
    for barrier in column.barriers:
        u = barriers.placed_on(barrier, step, u)
    return u


def _diffused(
    numbers: Arithmetic,
    u: Sequence[Density],
    entries: Sequence[Density],
    loads: dict[int, Array],
    edges: Sequence[NearZero],
    noise: Noise,
    h: Array,
) -> list[Density]:
    """Move along the column by an amount whose law suits the state that is nearest to 0."""
    if not loads:
        return _along(numbers, u, entries, {}, noise.along)
    nearest, roots = largest([*loads.values()]), [i for i in loads if edges[i] is NearZero.ROOT]
    amount = _exponential(nearest, noise.along - nearest * h / 2)
    if roots:
        absorbs = len(roots) == len(loads) or largest([loads[i] for i in roots]) == nearest
        amount = jax.tree.map(lambda a, b: jnp.where(absorbs, a, b), feller(nearest, noise), amount)
    # A state on the far side can be absorbed too, if both are within one step of 0.
    for i in roots * (len(loads) > 1):
        passes = (1 + loads[i] * amount.size < 0) & (loads[i] != nearest)
        size = jnp.where(passes, -1 / jnp.where(passes, loads[i], 1), amount.size)
        amount = _Amount(size, jnp.where(passes, 1 + nearest * size, amount.factor))
    factors = _factors(loads, nearest, amount)
    factors |= {i: jnp.maximum(factors[i], 0) for i in roots}  # against rounding
    return _along(numbers, u, entries, factors, amount.size)


def compensated(
    numbers: Arithmetic,
    u: Sequence[Density],
    entries: Sequence[Density],
    edges: Sequence[NearZero],
    expected: Array,
) -> list[Density]:
    """The state less the mean effect of a clock that is `expected` to jump so many times."""
    loads = _loads(numbers, u, entries, edges)
    if not loads:
        return _along(numbers, u, entries, {}, -expected)
    nearest = largest([*loads.values()])
    amount = _exponential(nearest, -expected)
    return _along(numbers, u, entries, _factors(loads, nearest, amount), amount.size)


def jumped(numbers: Arithmetic, u: Sequence[Density], entries: Sequence[Density]) -> list[Density]:
    """The state after one jump of these sizes."""
    pairs = zip(u, entries, strict=False)
    return [x if size is None else numbers.tidy(numbers.plus(x, size)) for x, size in pairs]


def repeated(jump: Callable[[Array, Any], Any], state: Any, count: Array, on_host: bool) -> Any:
    """Apply `count` jumps one after another, so that each sees what the one before has left."""

    def one(j: Array, state: Any) -> Any:
        return jax.tree.map(lambda new, old: jnp.where(j < count, new, old), jump(j, state), state)

    most = largest_in_batch(lax.stop_gradient(count)).astype(jnp.int32)
    if on_host:
        return lax.fori_loop(jnp.int32(0), most, one, state)

    # Reverse mode needs a loop of a fixed length.
    def if_needed(state: Any, j: Array) -> tuple[Any, None]:
        return lax.cond(j < most, one, lambda _, state: state, j, state), None

    return lax.scan(if_needed, state, jnp.arange(_MOST_SEEN, dtype=jnp.int32))[0]
