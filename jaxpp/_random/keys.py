"""The keys of a run's random streams.

Every draw is keyed by the seed, the path's number, the block of steps and the stream, and by
nothing else. A path is therefore the same in whatever batch it runs, and however often it is
interrupted. Each source of noise has streams of its own, so a new one leaves the others unchanged.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .threefry import unrolled_key

BLOCK = 32
"""The number of steps whose noise is drawn at once. Changing it would change every path."""


def path_keys(seed: Array, indices: Array) -> Array:
    """Return the keys of the paths with these numbers, as two 32-bit words each, (paths, 2).

    Args:
        seed: The run's seed, as two 32-bit words.
        indices: The numbers of the paths, (paths,).
    """

    def key_words(index: Array) -> Array:
        return jax.random.key_data(jax.random.fold_in(unrolled_key(seed), index))

    return jax.vmap(key_words)(indices)


def substream(key: Array, block: Array, stream: int | Array) -> Array:
    """Return the key of one stream in one block, from a path's key.

    A counter-based generator needs its keys only to differ, and a path's key is a hash already. So
    an exclusive or with the two numbers is enough, and saves hashing again.
    """
    offset = jnp.stack([block.astype(jnp.uint32), jnp.asarray(stream, jnp.uint32)])
    return unrolled_key(jax.random.key_data(key) ^ offset)


def fine_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draw uniform numbers on (0, 1] that resolve small probabilities.

    Near 0 they are 2**-32 apart, where those of `jax.random.uniform` in float32 are 2**-23 apart.
    The result is never 0, but in float32 the largest values round to 1.
    """
    return (jax.random.bits(key, shape, jnp.uint32).astype(float) + 0.5) * 2.0**-32
