"""The constants and the conditions of Wang and Zhao's theorems, as they are published."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._model.model import Model
from ..._model.published import claimed_regions
from ..._text import Fields
from ..._tracing.calling import Params
from ..scope import parameters_if_covered
from .model import WangZhao
from .prey_exponent import prey_exponent


class WangZhaoTheorems(Fields, eqx.Module):
    """The constants and conditions of Wang and Zhao's paper, for one model.

    If the model's parameters are arrays, every field has their shape.

    Attributes:
        R1: The offspring of one prey in its life, with no predator and no noise.
        R0S: The paper's R0^S = α e / ((d2 + σ2²/2) (α + d1 + σ1²/2 + d + σ3²/2)).
        rho: The ϱ of Theorem 4.2, an upper bound on the prey's exponent, per unit of time.
        predator_margin: The least rate at which the predator declines, d + σ3²/2 − k a.
        prey_exponent: The prey's exact growth rate when it is rare, which the paper does not give.
            The prey dies out if it is negative.
        ergodic: Whether R0S > 1, from which Theorem 3.1 claims that all persist. That does not
            follow: the predator may still die out, or the prey grow without bound.
        predator_dies: Whether predator_margin > 0, the condition of Theorem 4.1.
        all_die: Whether rho < 0, the condition of Theorem 4.2.
    """

    R1: Array
    R0S: Array
    rho: Array
    predator_margin: Array
    prey_exponent: Array
    ergodic: Array
    predator_dies: Array
    all_die: Array


def _rho(p: Params, R1: Array) -> Array:
    """Return ϱ = loss · (√R1 − 1) − σ1² σ2² / (2 (σ1² + σ2²)).

    The loss is the larger of the two stages' loss rates if R1 > 1, and otherwise the smaller.
    """
    juvenile_loss = p.alpha + p.d1
    loss = jnp.where(R1 > 1, jnp.maximum(juvenile_loss, p.d2), jnp.minimum(juvenile_loss, p.d2))
    total_variance = p.sigma1**2 + p.sigma2**2
    # Without noise the last term is 0, and not 0 / 0.
    denominator = 2 * jnp.where(total_variance > 0, total_variance, 1)
    return loss * (jnp.sqrt(R1) - 1) - p.sigma1**2 * p.sigma2**2 / denominator


def wang_zhao_theorems(model: Model) -> WangZhaoTheorems:
    """Evaluate the conditions of Wang and Zhao's theorems, and the prey's exact growth rate.

    Args:
        model: A `WangZhao` with independent Brownian noise only. Its parameters may be arrays. Any
            other model raises `NotCoveredError`.

    Returns:
        A `WangZhaoTheorems`, with R1, R0^S, ϱ and the conditions of Theorems 3.1, 4.1 and 4.2.

    >>> import jaxpp as pp
    >>> round(float(pp.wang_zhao_theorems(pp.preset("wang-zhao/fig3").model).prey_exponent), 4)
    -0.8627
    """
    p = parameters_if_covered(model, WangZhao, "Wang and Zhao's theorems")
    juvenile_loss = p.alpha + p.d1
    R1 = p.alpha * p.e / (p.d2 * juvenile_loss)

    adult_factor = p.d2 + p.sigma2**2 / 2
    juvenile_and_predator_factor = juvenile_loss + p.sigma1**2 / 2 + p.d + p.sigma3**2 / 2
    R0S = p.alpha * p.e / (adult_factor * juvenile_and_predator_factor)

    rho = _rho(p, R1)
    predator_margin = p.d + p.sigma3**2 / 2 - p.k * p.a
    return WangZhaoTheorems(
        R1=R1,
        R0S=R0S,
        rho=rho,
        predator_margin=predator_margin,
        prey_exponent=prey_exponent(p),
        ergodic=R0S > 1,
        predator_dies=predator_margin > 0,
        all_die=rho < 0,
    )


@claimed_regions.register
def _regions(model: WangZhao, kappa: float | None) -> dict[str, Array]:
    theorems = wang_zhao_theorems(model)
    return {
        "Theorem 3.1: all persist": theorems.ergodic,
        "Theorem 4.1: predator dies": theorems.predator_dies,
        "Theorem 4.2: all die": theorems.all_die,
    }
