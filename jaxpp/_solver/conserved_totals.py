"""Hold the totals that a model conserves, such as S + I + R in a closed population.

The schemes conserve such a total only to their order, and over a long run the errors add up. So a
study of the long run scales the members of each total back after every block of steps.
"""

import jax.numpy as jnp
from jax import Array, lax

from .arithmetic import State
from .setup import Setup


def restoring_factors(u: Array, weights: Array, amounts: Array) -> Array:
    """Return the factor on each density that gives each total its amount.

    The members of a total are scaled alike, one total after another. That is exact if no two totals
    share a state, and is otherwise one round of iterative proportional fitting.

    Args:
        u: The densities, (states,).
        weights: Each total is a row of these times u, (totals, states). A row of zeros is ignored.
        amounts: The value that each total is to have, (totals,).
    """
    factors = jnp.ones_like(u)
    for row, amount in zip(weights, amounts, strict=True):
        is_member = row > 0
        present_amount = jnp.sum(row * jnp.where(is_member, u * factors, 0))
        is_positive = present_amount > 0
        correction = amount / jnp.where(is_positive, present_amount, 1)
        factors *= jnp.where(is_member & is_positive, correction, 1)
    return factors


def with_conserved_totals(setup: Setup, state: State, rounds: int = 1) -> State:
    """Scale the state so that its conserved totals are those of the problem's start.

    Args:
        setup: The problem.
        state: The densities of one path.
        rounds: The number of rounds of proportional fitting. One is enough after a small drift.
    """
    weights = setup.problem.start.conserved_totals
    if weights is None or not len(weights):
        return state
    u0 = setup.columns.stacked([column.density() for column in setup.initial_state])
    u = setup.columns.stacked([column.density() for column in state])
    amounts = jnp.sum(weights * u0, axis=1)

    def improve(_: Array, factors: Array) -> Array:
        return factors * restoring_factors(u * factors, weights, amounts)

    factors = lax.fori_loop(0, rounds, improve, jnp.ones_like(u))
    return [
        column.scaled(factor).normalised()
        for column, factor in zip(state, setup.columns.of(list(factors)), strict=True)
    ]
