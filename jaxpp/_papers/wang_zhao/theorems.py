"""Wang and Zhao's conditions, and the exact growth rate of their prey when rare."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.model import Model
from ..._model.published import claimed_regions
from ..._text import Fields
from ..._tracing.calling import Params
from ..scope import covered
from .model import WangZhao


class WangZhaoTheorems(Fields, eqx.Module):
    """Every field has the shape of the grid."""

    R1: Array
    R0S: Array
    rho: Array
    """ϱ of Theorem 4.2, an upper bound on the prey's exponent."""
    predator_margin: Array
    """d + σ3²/2 − k a."""
    prey_exponent: Array
    """It is exact, and the prey dies if it is negative."""
    ergodic: Array
    """The condition of Theorem 3.1, R0S > 1. Its conclusion does not follow from it."""
    predator_dies: Array
    """The condition of Theorem 4.1, predator_margin > 0."""
    all_die: Array
    """The condition of Theorem 4.2, rho < 0."""


def _curvature(d: Array) -> Array:
    """e^d − 1 − d, without cancellation."""
    series = d**2 * (1 / 2 + d * (1 / 6 + d * (1 / 24 + d * (1 / 120 + d / 720))))
    return jnp.where(abs(d) < 0.05, series, jnp.expm1(d) - d)


def _prey_exponent(p: Params) -> Array:
    """A22 − σ2²/2 + √(A12 A21) K_{n+1}(w) / K_n(w), with n = tilt / S and w = pull / S.

    The ratio of Bessel functions is the mean of e^t under the density exp(n t − w cosh t). It is
    summed about the mode, which stays accurate as the noise S goes to 0.
    """
    juvenile, adult = -(p.d1 + p.alpha) - p.sigma1**2 / 2, -p.d2 - p.sigma2**2 / 2
    linked = p.e * p.alpha > 0
    coupling = jnp.sqrt(jnp.where(linked, p.e * p.alpha, 1.0))
    noise = p.sigma1**2 + p.sigma2**2 + 1e-12
    tilt, pull = 2 * (juvenile - adult), 4 * coupling
    mode = jnp.exp(jnp.arcsinh(tilt / pull))
    right, left = (x[..., None] / noise[..., None] for x in (pull * mode / 2, pull / mode / 2))
    v = np.linspace(-5, 5, 201)
    d = jnp.clip(jnp.minimum(jax.lax.rsqrt(right + left), 1) * np.sinh(v), -30, 30)
    weights = jax.nn.softmax(np.log(np.cosh(v)) - right * _curvature(d) - left * _curvature(-d))
    ratio = mode * (1 + jnp.sum(weights * jnp.expm1(d), axis=-1))
    return jnp.where(linked, adult + coupling * ratio, jnp.maximum(juvenile, adult))


def wang_zhao_theorems(model: Model) -> WangZhaoTheorems:
    """R1, R0^S, the conditions of Theorems 3.1, 4.1 and 4.2, and the prey's exact exponent.

    Args:
        model: a `WangZhao` with Brownian noise only. Its parameters may be arrays.

    >>> import jaxpp as pp
    >>> round(float(pp.wang_zhao_theorems(pp.preset("wang-zhao/fig3").model).prey_exponent), 4)
    -0.8627
    """
    p = covered(model, WangZhao, "Wang and Zhao's theorems")
    s1, s2, s3, loss = p.sigma1**2, p.sigma2**2, p.sigma3**2, p.alpha + p.d1
    R1 = p.alpha * p.e / (p.d2 * loss)
    R0S = p.alpha * p.e / ((p.d2 + s2 / 2) * (loss + s1 / 2 + p.d + s3 / 2))
    pace = jnp.where(R1 > 1, jnp.maximum(loss, p.d2), jnp.minimum(loss, p.d2))
    rho = pace * (jnp.sqrt(R1) - 1) - s1 * s2 / (2 * jnp.where(s1 + s2 > 0, s1 + s2, 1))
    margin = p.d + s3 / 2 - p.k * p.a
    return WangZhaoTheorems(R1, R0S, rho, margin, _prey_exponent(p), R0S > 1, margin > 0, rho < 0)


@claimed_regions.register
def _regions_of_paper(model: WangZhao, kappa: Any) -> dict[str, Any]:
    found = wang_zhao_theorems(model)
    return {
        "Theorem 3.1: all persist": found.ergodic,
        "Theorem 4.1: predator dies": found.predator_dies,
        "Theorem 4.2: all die": found.all_die,
    }
