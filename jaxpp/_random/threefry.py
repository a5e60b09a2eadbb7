"""JAX's default generator, Threefry-2x32, with its rounds written out.

On a CPU, JAX runs the rounds as a loop over whole arrays, which is several times slower and cannot
fuse with the code that uses the bits. These keys give the very same numbers in one kernel.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl, threefry_prng_impl

_ROTATIONS = np.array([[13, 15, 26, 6], [17, 29, 16, 24]], np.uint32)
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def _hash(key: Array, counters: Array) -> tuple[Array, Array]:
    """The two words for each counter, whose upper half is 0."""
    schedule = [key[0], key[1], key[0] ^ key[1] ^ _PARITY]
    left, right = schedule[0], counters + schedule[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            left = lax.add(left, right)
            low = lax.shift_right_logical(right, np.uint32(32) - bits)
            right = lax.bitwise_xor(lax.bitwise_or(lax.shift_left(right, bits), low), left)
        left = lax.add(left, schedule[(group + 1) % 3])
        right = lax.add(right, schedule[(group + 2) % 3] + np.uint32(group + 1))
    return left, right


def _words(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    return _hash(key, lax.iota(np.uint32, math.prod(shape)).reshape(shape))


def _random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    left, right = _words(key, shape)
    if width == 64:
        return left.astype(np.uint64) << np.uint64(32) | right.astype(np.uint64)
    return (left ^ right).astype(f"uint{width}")


_UNROLLED = define_prng_impl(
    key_shape=(2,),
    seed=threefry_prng_impl.seed,
    split=lambda key, shape: jnp.stack(_words(key, shape), axis=-1),
    random_bits=_random_bits,
    fold_in=lambda key, data: jnp.stack(_hash(key, jnp.asarray(data, np.uint32))),
    name="jaxpp_threefry2x32",
    tag="jaxpp_fry",
)


def unrolled_key(words: Array) -> Array:
    """A key for `jax.random`, from two 32-bit words."""
    return jax.random.wrap_key_data(words, impl=_UNROLLED)
