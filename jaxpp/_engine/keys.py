"""Keys of the random streams."""

import jax
import jax.numpy as jnp
from jax import Array

from .threefry import unrolled_key


def path_key(seed: Array, path: Array) -> Array:
    """`seed` is two 32-bit words."""
    return jax.random.fold_in(unrolled_key(seed), path)


def substream(key: Array, block: Array, stream: int) -> Array:
    """A counter-based generator needs keys to differ, not to be hashed; `key` is a hash already."""
    offset = jnp.stack([block.astype(jnp.uint32), jnp.uint32(stream)])
    return unrolled_key(jax.random.key_data(key) ^ offset)
