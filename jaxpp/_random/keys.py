"""Keys of the random streams. Draws are keyed by seed, path, block and stream, and nothing else."""

import jax
import jax.numpy as jnp
from jax import Array

from .threefry import unrolled_key

BLOCK = 32
"""Steps of noise drawn at a time. Part of the key of every draw: changing it changes all paths."""


def path_key(seed: Array, path: Array) -> Array:
    """`seed` is two 32-bit words."""
    return jax.random.fold_in(unrolled_key(seed), path)


def substream(key: Array, block: Array, stream: int | Array) -> Array:
    """A counter-based generator needs keys to differ, not to be hashed; `key` is a hash already."""
    offset = jnp.stack([block.astype(jnp.uint32), jnp.asarray(stream, jnp.uint32)])
    return unrolled_key(jax.random.key_data(key) ^ offset)


def fine_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform on (0, 1] and spaced 2**-32 near zero, where `jax.random.uniform` has 2**-23."""
    return (jax.random.bits(key, shape, jnp.uint32).astype(float) + 0.5) * 2.0**-32
