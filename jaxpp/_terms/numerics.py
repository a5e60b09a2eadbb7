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
