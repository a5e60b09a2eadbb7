"""Poisson counts per step."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .keys import fine_uniform

LARGEST_MEAN = {"poisson": 1000.0, "inversion": 1.0}
"""The most jumps, on average, in one step for which each sampler has the right law in float32."""
# Under this mean the 23 random bits of the uniforms in jax.random.poisson start to show.
_TINY = 2.0**-10


def _invert(uniform: Array, mean: Array, most: int) -> Array:
    """The number of k with uniform < P(N > k). Tails are summed from their small end."""
    masses = [jnp.exp(-mean)]
    for k in range(1, most + 3):
        masses.append(masses[-1] * (mean / k))
    tail, count = masses[most + 2] + masses[most + 1], jnp.zeros_like(uniform)
    for k in range(most, 0, -1):
        tail = tail + masses[k]
        count = count + (uniform < tail)
    return count


def _count_arrivals(key: Array, mean: Array, largest: Array, size: int) -> Array:
    """The draws of jax.random.poisson for means under 10, with waiting times that all means share.

    Under vmap over the mean, jax.random.poisson draws the same waiting times again for each one.
    """

    def arrive(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, log_product, count = carry
        key, draw = jax.random.split(key)
        log_product += jnp.log(jax.random.uniform(draw, (size,), jnp.float32))
        return key, log_product, count + (log_product > -mean.astype(jnp.float32))

    start = (key, jnp.zeros(size, jnp.float32), jnp.zeros(size, jnp.int16))
    return lax.while_loop(lambda c: jnp.any(c[1] > -largest), arrive, start)[2]


@jax.custom_batching.custom_vmap
def largest_in_batch(x: Array) -> Array:
    """The maximum of x, taken also over every enclosing vmap, so that it is never batched."""
    return jnp.max(x)


@largest_in_batch.def_vmap
def _largest_in_batch(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return largest_in_batch(x), False


def draw_counts(key: Array, mean: Array, size: int, sampler: str, shared: bool) -> Array:
    """`size` counts, as floats. `mean` is a scalar or has `size` entries.

    `shared` says that the key serves several points of a vmap, whose means may differ.
    """
    mean = lax.stop_gradient(mean)
    if sampler == "inversion":
        return _invert(fine_uniform(key, (size,)), mean, 12)
    tiny = (mean > 0) & (mean < _TINY)

    def stock() -> Array:
        same = jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")
        return jax.random.poisson(same, mean, (size,), jnp.int32).astype(float)

    def arrivals() -> Array:
        return _count_arrivals(key, mean, largest_in_batch(mean), size).astype(float)

    def mend_tiny(counts: Array) -> Array:
        coarse, fine = fine_uniform(key, (2, size))
        return jnp.where(tiny, _invert(coarse + (fine - 0.5) * 2.0**-32, mean, 3), counts)

    # From a mean of 10 jax.random.poisson changes its method, which would uncouple nearby rates.
    counts = arrivals() if shared else lax.cond(largest_in_batch(mean) < 10, stock, arrivals)
    return lax.cond(largest_in_batch(tiny), mend_tiny, lambda counts: counts, counts)
