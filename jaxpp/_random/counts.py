"""Draw the number of jumps in each step, which has a Poisson law.

There are two samplers:

- "poisson" counts how many exponential waiting times fit into the step (Knuth's method). For means
  from 2⁻¹⁰ up to 10 it gives the very numbers of `jax.random.poisson`. That function loses jumps to
  rounding at smaller means, and at larger ones it changes to a method that uncouples nearby means.
- "inversion" compares one uniform number with the law's tail probabilities. It is faster, but
  serves only for small means.

Under either sampler, two nearby means give nearly the same counts from one key. The difference
between runs at two nearby jump rates therefore has little noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .keys import fine_uniform

LARGEST_MEAN = {"poisson": 1000.0, "inversion": 1.0}
"""The most jumps, on average, in one step for which each sampler has the right law in float32.

`draw_counts` does not check this limit. Its callers must.
"""

# At a mean of 1, a larger count has a chance of 6e-11, which a 32-bit uniform cannot resolve.
_LARGEST_INVERTED_COUNT = 12
# Below this mean, the 23 random bits of the uniforms in Knuth's method start to bias the counts.
_TINY_MEAN = 2.0**-10
# At such a mean, a larger count has a chance under 4e-14.
_LARGEST_COUNT_AT_TINY_MEAN = 3


def _count_by_inversion(uniform: Array, mean: Array, largest_count: int) -> Array:
    """Return the number of k = 1, ..., largest_count for which uniform < P(N ≥ k).

    The tails are summed from their small end, two terms beyond the largest count, so that each
    keeps its digits.
    """
    masses = [jnp.exp(-mean)]  # P(N = k), for k = 0, 1, ...
    for k in range(1, largest_count + 3):
        masses.append(masses[-1] * (mean / k))

    tail = masses[largest_count + 2] + masses[largest_count + 1]
    count = jnp.zeros_like(uniform)
    for k in range(largest_count, 0, -1):
        tail = tail + masses[k]
        count = count + (uniform < tail).astype(count.dtype)
    return count


class _Arrivals(NamedTuple):
    key: Array
    log_product: Array  # of the uniforms so far, which is minus the sum of the waiting times
    in_time: Array  # the number of arrivals so far that came before the time `mean`


@jax.named_scope("count_arrivals")  # `make gpu-check` knows the loop by this name.
def _count_arrivals(key: Array, mean: Array, size: int, arrivals_per_pass: int) -> Array:
    """Count the arrivals of a Poisson process of rate 1 before the time `mean`, `size` times over.

    Under a `vmap`, the loop runs until every member of the batch has passed the largest mean. An
    arrival that comes too late is not counted, so the members that are done need no mask. Nor do
    the waiting times depend on the mean, so a `vmap` over the mean draws them once for all.
    """
    largest_mean = largest_in_batch(mean)

    def any_is_unfinished(arrivals: _Arrivals) -> Array:
        return largest_in_batch(arrivals.log_product > -largest_mean)

    def draw_next(arrivals: _Arrivals) -> _Arrivals:
        # These are the two keys that `jax.random.split` gives, and with which JAX's sampler draws.
        next_key = jax.random.fold_in(arrivals.key, 0)
        draw_key = jax.random.fold_in(arrivals.key, 1)
        uniform = jax.random.uniform(draw_key, (size,), jnp.float32)
        log_product = arrivals.log_product + jnp.log(uniform)
        is_in_time = log_product > -mean.astype(jnp.float32)
        return _Arrivals(next_key, log_product, arrivals.in_time + is_in_time.astype(jnp.int16))

    def one_pass(arrivals: _Arrivals) -> _Arrivals:
        for _ in range(arrivals_per_pass):
            arrivals = draw_next(arrivals)
        return arrivals

    none_yet = _Arrivals(key, jnp.zeros(size, jnp.float32), jnp.zeros(size, jnp.int16))
    return lax.while_loop(any_is_unfinished, one_pass, none_yet).in_time.astype(float)


@jax.custom_batching.custom_vmap
def largest_in_batch(values: Array) -> Array:
    """Return the maximum of the values, taken over every enclosing `vmap` too.

    The result is never batched. A loop or a branch that depends on it stays a true loop or branch,
    where a batched condition would make JAX run both sides and select.
    """
    return jnp.max(values)


@largest_in_batch.def_vmap
def _largest_in_batch(axis_size: int, is_batched: list[bool], values: Array) -> tuple[Array, bool]:
    return largest_in_batch(values), False


def draw_counts(
    key: Array, mean: Array, size: int, sampler: str, arrivals_per_pass: int = 1
) -> Array:
    """Draw Poisson counts, as floats, (size,).

    Args:
        key: The key of the draw.
        mean: The mean of the counts: a scalar, or (size,). No derivative passes through it.
        size: The number of counts.
        sampler: "poisson" or "inversion".
        arrivals_per_pass: How many waiting times each pass of the "poisson" sampler's loop draws.
            It does not change the counts.
    """
    mean = lax.stop_gradient(mean)
    if sampler == "inversion":
        return _count_by_inversion(fine_uniform(key, (size,)), mean, _LARGEST_INVERTED_COUNT)

    counts = _count_arrivals(key, mean, size, arrivals_per_pass)
    is_tiny = (mean > 0) & (mean < _TINY_MEAN)

    def redraw_tiny_means(counts: Array) -> Array:
        # A second uniform fills the gaps between the values that the first can take. Those are
        # the centres of cells of width 2⁻³². The key can serve again, as its counts are replaced.
        coarse, fine = fine_uniform(key, (2, size))
        uniform = coarse + (fine - 0.5) * 2.0**-32
        redrawn = _count_by_inversion(uniform, mean, _LARGEST_COUNT_AT_TINY_MEAN)
        return jnp.where(is_tiny, redrawn, counts)

    any_is_tiny = largest_in_batch(is_tiny)
    return lax.cond(any_is_tiny, redraw_tiny_means, lambda counts: counts, counts)
