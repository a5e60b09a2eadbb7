"""Keep the totals that a model's equations conserve, such as S + I + R in a closed population."""

import jax.numpy as jnp
from jax import Array


def restoring_factors(u: Array, weights: Array, amounts: Array) -> Array:
    """The factor on each of the densities u that gives each total its amount.

    A total is a row of `weights` (totals, states) times u; a row of zeros is ignored. The members
    of each total are scaled alike, one total after another. That is exact if no two share a state,
    and is otherwise one round of iterative proportional fitting.
    """
    factors = jnp.ones_like(u)
    for row, amount in zip(weights, amounts, strict=True):
        present = jnp.sum(row * jnp.where(row > 0, u * factors, 0))
        scales = (row > 0) & (present > 0)
        factors *= jnp.where(scales, amount / jnp.where(present > 0, present, 1), 1)
    return factors
