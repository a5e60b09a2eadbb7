"""Where each path of a long-run study starts, and the totals that it must keep from there.

A closed population conserves such a total, as S + I + R.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._random.keys import substream
from .._tracing import wide
from .._tracing.wide import Wide
from .arithmetic import State
from .setup import Setup

_NUDGE_STREAM = 2**29 + 1
_NUDGE = 1e-3  # the largest, in e-folds: far above rounding, and too small to change an attractor


def restoring_factors(u: Array, weights: Array, amounts: Array) -> Array:
    """The factor on each of the densities u that gives each total its amount.

    A total is a row of `weights` (totals, states) times u; a row of zeros is ignored. The members
    of each total are scaled alike, one total after another. That is exact if no two share a state,
    and is otherwise one round of iterative proportional fitting.
    """
    factors = jnp.ones_like(u)
    for row, amount in zip(weights, amounts, strict=True):
        present = jnp.sum(row * jnp.where(row > 0, u * factors, 0))
        scales = (row > 0) & (present > 0)
        factors *= jnp.where(scales, amount / jnp.where(present > 0, present, 1), 1)
    return factors


def with_totals(setup: Setup, state: State, rounds: int = 1) -> State:
    """The state with the conserved totals that the run starts with.

    The schemes conserve them only to their order, and over a long run the errors add up.
    """
    weights, columns = setup.origin.conserved_totals, setup.columns
    if weights is None or not len(weights):
        return state
    first, u = (columns.stacked(list(map(Wide.density, x))) for x in (setup.start, state))
    amounts = jnp.sum(weights * first, axis=1)
    factors = lax.fori_loop(
        0, rounds, lambda _, x: x * restoring_factors(u * x, weights, amounts), jnp.ones_like(u)
    )
    pairs = zip(state, columns.of(list(factors)), strict=True)
    return [x.scaled(factor).normalised() for x, factor in pairs]


def own_start(setup: Setup, key: Array, index: Array) -> State:
    """Where the path with this key and this number starts."""
    if (offsets := setup.origin.log_offsets) is None:
        return setup.start
    own = substream(key, jnp.int32(0), _NUDGE_STREAM)
    nudge = jax.random.uniform(own, offsets.shape[1:], minval=-_NUDGE, maxval=_NUDGE)
    moved = map(wide.exp, setup.columns.of(list(offsets[index % len(offsets)])))
    # As a plain factor of its own the nudge is drawn once. XLA would else draw it for each reader.
    factors = setup.columns.of(list(jnp.exp(nudge * setup.origin.stationary)))
    state = map(Wide.scaled, map(wide.multiply, setup.start, moved), factors)
    return with_totals(setup, [x.normalised() for x in state], 64)
