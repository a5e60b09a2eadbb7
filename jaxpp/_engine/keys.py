"""Keys of the random streams. On a CPU, philox draws normals far faster than threefry."""

import jax
import jax.numpy as jnp
from jax import Array


def _philox(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="philox4x32")


def path_key(seed: Array, path: Array) -> Array:
    """`seed` is two 32-bit words."""
    return jax.random.fold_in(_philox(seed), path)


def substream(key: Array, block: Array, stream: int) -> Array:
    """A counter-based generator needs keys to differ, not to be hashed; `key` is a hash already."""
    offset = jnp.stack([block.astype(jnp.uint32), jnp.uint32(stream)])
    return _philox(jax.random.key_data(key) ^ offset)
