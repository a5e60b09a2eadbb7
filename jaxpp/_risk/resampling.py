"""Copy the particles that are near to extinction and thin the others, without changing any mean.

Sort the particles from the most endangered to the safest, and lay their weights end to end. Cut
that line into as many strata as there are to be particles. Each stratum takes the particle at a
uniform random point in it, and gives it the stratum's width as its weight. This is stratified
resampling. Wherever the cuts are, each particle keeps its weight on average, and the total weight
is kept exactly.

Our cuts are at floor · (exp(a j) − 1), for j = 0, 1, 2, ... So every factor of ten in probability
above the floor gets the same number of particles, as in multilevel splitting. With a floor far
above the total weight the strata are equal, and the particles are plain paths.
"""

import jax.numpy as jnp
from jax import Array, lax

SMALLEST_WEIGHT = 1e-30
"""The lowest floor. The weights of its strata are still within the range of float32."""

# The floor is at least the weight of this many of the most endangered particles. That lets the
# ensemble reach further in each step, but no faster than particles arrive there.
_LEADING_PARTICLES = 4


def _ascending_order(scores: Array) -> Array:
    """Return the indices that sort the scores, to about four digits. Their count is a power of 2.

    The bits of a float that is not negative sort as an integer does, and we put each index into the
    lowest bits. XLA (JAX 0.10.2) sorts one array of integers much faster than it does `argsort`.
    A replica of a model with one state so runs 1.8 times as fast.
    """
    index_bits = len(scores) - 1
    above_lowest = jnp.where(jnp.isfinite(scores), scores - scores.min(), jnp.inf)
    bits = lax.bitcast_convert_type(above_lowest.astype(jnp.float32), jnp.int32)
    packed = (bits & ~index_bits) | jnp.arange(len(scores), dtype=jnp.int32)
    return lax.sort(packed, is_stable=False) & index_bits


def resample(
    weights: Array, scores: Array, count: int, floor: Array, uniform: Array
) -> tuple[Array, Array]:
    """Choose `count` particles, and return their indices and their new weights.

    Args:
        weights: The weights, (particles,). A particle that is gone has the weight 0.
        scores: A finite number for each particle that is left, which is lower for one in more
            danger, (particles,).
        count: How many to choose.
        floor: The weight below which it is not worth telling particles apart.
        uniform: A random number in [0, 1), which places the point in every stratum.
    """
    is_left = weights > 0
    order = _ascending_order(jnp.where(is_left, scores, jnp.inf))
    cumulative = jnp.cumsum(weights[order])
    total = cumulative[-1]

    floor = jnp.maximum(jnp.maximum(floor, cumulative[_LEADING_PARTICLES - 1]), SMALLEST_WEIGHT)
    fractions = jnp.arange(count) / count
    starts = floor * jnp.expm1(jnp.log1p(total / floor) * fractions)
    widths = jnp.append(starts[1:], total) - starts

    points = starts + uniform * widths
    ranks = jnp.searchsorted(cumulative, points, side="right", method="scan_unrolled")
    # Rounding can put the last point just beyond the last particle that is left.
    ranks = jnp.clip(ranks, 0, is_left.sum() - 1)
    return order[ranks], widths
