"""The exact growth rate of Wang and Zhao's prey when it is rare. It is not in their paper.

The juveniles x1 mature at the rate α, and the adults x2 give birth at the rate e. They die at the
rates d1 and d2. With no predator their equations are linear, and we want their Lyapunov exponent:

    dx1 = (e x2 − (d1 + α) x1) dt + σ1 x1 dB1
    dx2 = (α x1 − d2 x2) dt       + σ2 x2 dB2

Let g1 = −(d1 + α) − σ1²/2 and g2 = −d2 − σ2²/2 be the growth rates of ln x1 and ln x2 without their
inflows, and S = σ1² + σ2². The log ratio of the stages, v = ln(x1 / x2) + ln(α / e) / 2, is a
diffusion in one dimension. Its stationary density is proportional to

    exp(n v − w cosh v),    with n = 2 (g1 − g2) / S and w = 4 √(e α) / S.

The exponent is the mean growth rate of ln x2 under that density:

    g2 + √(e α) E[exp v] = g2 + √(e α) K_{n+1}(w) / K_n(w),

where K is the modified Bessel function of the second kind. JAX has no such function, and both
K_{n+1}(w) and K_n(w) leave the range of a float as S goes to 0. So we find E[exp v] by quadrature
about the mode.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tracing.calling import Params

# This is added to S. Without noise the density is then a narrow spike, and not a division by 0.
_LEAST_VARIANCE = 1e-12
# The trapezoidal rule runs over these values of s, at the distances width · sinh(s) from the mode.
# They are dense near the mode, and reach 74 widths into the tails.
_NODES = np.linspace(-5, 5, 201)
# No distance is larger than this. The density is nil there, and exp(distance) still fits float32.
_FURTHEST = 30
# Under this |d|, exp(d) − 1 − d loses digits to cancellation, and its Taylor series is used.
_SERIES_LIMIT = 0.05


def _exp_above_tangent(d: Array) -> Array:
    """Return exp(d) − 1 − d."""
    series = d**2 * (1 / 2 + d * (1 / 6 + d * (1 / 24 + d * (1 / 120 + d / 720))))
    return jnp.where(abs(d) < _SERIES_LIMIT, series, jnp.expm1(d) - d)


def _mean_of_exp(n_times_S: Array, w_times_S: Array, S: Array) -> Array:
    """Return E[exp v] under the density that is proportional to exp(n v − w cosh v).

    It takes n S and w S, which stay finite as S goes to 0, while n and w do not.

    The mode v0 has sinh(v0) = n / w. At the distance d from it, the log density is lower by

        right · (exp(d) − 1 − d) + left · (exp(−d) − 1 + d),

    with right = w exp(v0) / 2 and left = w exp(−v0) / 2. No large terms cancel in this form.
    """
    exp_mode = jnp.exp(jnp.arcsinh(n_times_S / w_times_S))
    # The new last axis is that of the nodes.
    right = (w_times_S * exp_mode / 2 / S)[..., None]
    left = (w_times_S / exp_mode / 2 / S)[..., None]

    # The curvature at the mode gives the width of a narrow density. A broad one is flat at its
    # mode but ends in steep walls. We cap the width at 1, so that the nodes do not step over them.
    width = jnp.minimum(jax.lax.rsqrt(right + left), 1)
    d = jnp.clip(width * np.sinh(_NODES), -_FURTHEST, _FURTHEST)
    log_jacobian = np.log(np.cosh(_NODES))
    log_weights = log_jacobian - right * _exp_above_tangent(d) - left * _exp_above_tangent(-d)
    weights = jax.nn.softmax(log_weights)
    # This is exp(v0) E[exp d]. With expm1, rounding in the weights affects only E[exp d] − 1.
    return exp_mode * (1 + jnp.sum(weights * jnp.expm1(d), axis=-1))


def prey_exponent(p: Params) -> Array:
    """Return the exponent, per unit of time, for parameters that are arrays of one shape."""
    g1 = -(p.d1 + p.alpha) - p.sigma1**2 / 2
    g2 = -p.d2 - p.sigma2**2 / 2
    S = p.sigma1**2 + p.sigma2**2 + _LEAST_VARIANCE

    # Without births or without maturing the life cycle is broken, and the slower decay wins. The
    # stand-in of 1 keeps the gradient finite there.
    has_life_cycle = p.e * p.alpha > 0
    coupling = jnp.sqrt(jnp.where(has_life_cycle, p.e * p.alpha, 1.0))
    mean_of_exp = _mean_of_exp(n_times_S=2 * (g1 - g2), w_times_S=4 * coupling, S=S)
    return jnp.where(has_life_cycle, g2 + coupling * mean_of_exp, jnp.maximum(g1, g2))
