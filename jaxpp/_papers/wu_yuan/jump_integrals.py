"""Integrals over the Lévy measure of a `WuYuan` model, which its theorems and bounds contain.

A jump multiplies state i by 1 + γ_i. Jumps come at the rate λ, and γ_i is fixed or has a law. So
the paper's ∫ f(γ_i(u)) λ(du) is λ E f(γ_i), which we find by the law's own quadrature.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..._model.model import Model, structure_of
from ..._terms.proportional_jumps import ProportionalJumps
from ..._tracing.calling import Params
from ..scope import by_state


def levy_integral(model: Model, p: Params, function: Callable[[Array], Array]) -> Array:
    """Return λ E function(γ_i) for each state i, of the shape (..., states).

    The function receives the sizes at the quadrature's nodes, of the shape (..., nodes).
    """
    law = structure_of(model).forcing(ProportionalJumps).law
    integrals = []
    for state_number in (1, 2, 3):
        sizes, weights = law._nodes(vars(p), state_number)
        integrals.append(p.jump_rate * jnp.sum(function(sizes) * weights, axis=-1))
    return by_state(*integrals)


def growth_lost_to_jumps(model: Model, p: Params) -> Array:
    """Return H_i = λ E[γ_i − ln(1 + γ_i)], of the shape (..., states).

    Compensated jumps lower the growth rate of ln u_i by H_i, as Brownian noise does by σ_i² / 2.
    """
    return levy_integral(model, p, lambda gamma: gamma - jnp.log1p(gamma))
