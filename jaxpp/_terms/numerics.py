"""Small array functions that the terms share. Each keeps its derivative finite at 0."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

_Tree = TypeVar("_Tree")

# Below this |x|, exp(x) − 1 loses more digits in float32 than four terms of its series do.
_SERIES_LIMIT = 0.03


def select(condition: Array, if_true: _Tree, if_false: _Tree) -> _Tree:
    """`jnp.where` for two trees of arrays, such as two densities."""
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def computed_once(values: _Tree, nonnegative: Array) -> _Tree:
    """Return the same tree of arrays, and keep XLA from computing its floats again in each reader.

    Cause: XLA copies a chain of cheap operations into every reader of its result, however long the
    chain is, but it never copies a division (JAX 0.10.2). So each float is divided by a 1 that XLA
    cannot see through.

    Gain: on a CPU, 1.4 times in a sweep of two species, and 1.7 times in one of five. For three
    states with random jump sizes, 1.3 to 2 times in `simulate`.

    Args:
        values: The arrays.
        nonnegative: Any number that is 0 or more, and is not known until the program runs. For a
            lone array it must have that array's shape, or XLA multiplies by its reciprocal.
    """
    one = jnp.where(nonnegative >= 0, 1.0, 2.0)

    def divided(value: Array) -> Array:
        return value / one if jnp.issubdtype(jnp.result_type(value), jnp.floating) else value

    return jax.tree.map(divided, values)


def safe_root(x: Array, floor: float = 0.0) -> Array:
    """The square root where x is above `floor`, and 0 elsewhere."""
    return jnp.where(x > floor, jnp.sqrt(jnp.where(x > floor, x, 1.0)), 0.0)


def exprel(x: Array) -> Array:
    """(e^x − 1) / x, which is 1 at x = 0."""
    is_small = abs(x) < _SERIES_LIMIT
    large_x = jnp.where(is_small, 1.0, x)
    series = 1 + x * (1 / 2 + x * (1 / 6 + x / 24))
    return jnp.where(is_small, series, (jnp.exp(large_x) - 1) / large_x)


def largest_in_magnitude(values: Sequence[Array]) -> Array:
    """The value that is furthest from 0, with its sign."""
    return reduce(lambda a, b: jnp.where(abs(a) >= abs(b), a, b), values)
