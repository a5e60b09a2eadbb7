"""Steps for one density under du = σ u s(u) dB (Itô) that never make the density negative.

Each step knows the noise function only through s and q = u s'(u) at the present density, and is
given the Brownian increment dw over the time h. It returns the factor by which u is multiplied.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._random.keys import fine_uniform

# Below this |x|, the series of (e^x − 1) / x is used, since the quotient's derivative loses digits.
_SERIES_LIMIT = 1e-2
# Where the noise's flow passes through infinity, its factor is capped at the inverse of this.
_SMALLEST_INVERSE = 1e-12


def _exprel(x: Array) -> Array:
    """(e^x − 1) / x to the last digit, even in float64, unlike the cheaper `numerics.exprel`."""
    is_small = abs(x) < _SERIES_LIMIT
    large_x = jnp.where(is_small, 1.0, x)
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720))))
    return jnp.where(is_small, series, jnp.expm1(large_x) / large_x)


def affine_step(s: Array, q: Array, sigma: Array, dw: Array, h: Array) -> Array:
    """A splitting step that takes s to be affine in u, so that s = q − k, with q ∝ u and k fixed.

    In Stratonovich's form the equation has two parts, and each has a flow in closed form:

        Itô's correction    dq/dt = −σ² q (q − k) (2 q − k) / 2
        the noise           dq = σ q (q − k) ∘ dB

    The step is half a step of the first, a whole step of the second, and half a step of the first
    (Ninomiya and Victoir, 2008, Weak approximation of stochastic differential equations and
    application to derivative pricing). Since q ∝ u, the factor on q is the factor on u.
    """
    k = q - s

    # With m = 2 q − k, the correction is the Bernoulli equation dm/dt = −σ² m (m² − k²) / 4. Over
    # half a step it takes m to m / √(decay + m² spread).
    log_decay = -(sigma**2) * k**2 * h / 4
    decay = jnp.exp(log_decay)
    spread = sigma**2 * h / 4 * _exprel(log_decay)

    def correction_factor(q: Array) -> Array:
        m = 2 * q - k
        denominator = decay + m**2 * spread
        m_end = m / jnp.sqrt(denominator)
        # The factor is (m_end + k) / (m + k). If m and k differ in sign, those sums cancel, and an
        # equal ratio that holds their differences is used instead.
        have_same_sign = m * k >= 0
        top = jnp.where(have_same_sign, m_end + k, decay / denominator * (m - k))
        bottom = jnp.where(have_same_sign, m + k, m_end - k)
        return jnp.where(bottom == 0, 1.0, top / jnp.where(bottom == 0, 1.0, bottom))

    def noise_factor(q: Array) -> Array:
        # The noise is linear in 1 / q. Both forms give q / q_end. The first keeps its digits for
        # very negative y, and the second as k nears 0.
        y = k * sigma * dw
        is_far = y < -1
        inverse = jnp.where(
            is_far,
            (q - (q - k) * jnp.exp(y)) / jnp.where(is_far, k, 1.0),
            1 - (q - k) * sigma * dw * _exprel(y),
        )
        # A negative value means that the flow has passed through infinity. It is reflected there,
        # as a Bessel process would be, and the second half of the correction brings it back down.
        return 1 / jnp.maximum(abs(inverse), _SMALLEST_INVERSE)

    first = correction_factor(q)
    q = q * first
    second = noise_factor(q)
    return first * second * correction_factor(q * second)


class BesselDraws(NamedTuple):
    """What `bessel_step` needs besides the Brownian increment. All four are independent."""

    across: Array
    """A standard normal, for the plane Brownian motion's second coordinate."""
    gamma_normal: Array
    """A standard normal. With the logarithms of two uniforms below, it makes a gamma variable."""
    first_log_uniform: Array
    second_log_uniform: Array


def draw_for_bessel_step(key: Array, steps: int) -> BesselDraws:
    normal_key, uniform_key = jax.random.split(key)
    across, gamma_normal = jax.random.normal(normal_key, (2, steps))
    first_log_uniform, second_log_uniform = jnp.log(fine_uniform(uniform_key, (2, steps)))
    return BesselDraws(across, gamma_normal, first_log_uniform, second_log_uniform)


def _gamma_variable(shape: Array, draws: BesselDraws) -> Array:
    """Nearly a Gamma(shape) variable, made without rejection, and so smooth in its shape.

    Wilson and Hilferty's cube of a normal is good for a large shape, so it is taken at shape + 2.
    The identity Gamma(a) = Gamma(a + 1) · U^(1 / a) then lowers the shape twice.
    """
    raised = shape + 2
    root = 1 - 1 / (9 * raised) + draws.gamma_normal / (3 * jnp.sqrt(raised))
    cube = raised * jnp.maximum(root, 0) ** 3
    return cube * jnp.exp(draws.first_log_uniform / shape + draws.second_log_uniform / (shape + 1))


def bessel_step(s: Array, q: Array, sigma: Array, dw: Array, h: Array, draws: BesselDraws) -> Array:
    """A step that takes s to be a negative power of u, so that u can reach 0 and stay there.

    With ν = −s / (2 q), the power x = u^(1 / ν) is then a squared Bessel process of index −ν, up to
    a scale. In units in which h = 1, it is absorbed within the step if x < 2 G, for a Gamma(ν)
    variable G. Otherwise it ends as the squared length of a plane Brownian motion that starts at
    the distance √(x − 2 G). The two commonest cases are of this form: square-root noise has ν = 1,
    and additive noise has ν = 1/2. The code divides all this by x.
    """
    index = s / (-2 * q)  # ν
    inverse_x = (q * sigma) ** 2 * h
    remaining = 1 - 2 * _gamma_variable(index, draws) * inverse_x
    along = -q * sigma * dw

    # This is (√remaining + along)² + across² / x − 1, written to keep a small change's digits.
    relative_change = (
        (remaining - 1)
        + along * (2 * jnp.sqrt(abs(remaining)) + along)
        + draws.across**2 * inverse_x
    )
    factor = jnp.exp(index * jnp.log1p(jnp.maximum(relative_change, -1)))
    return jnp.where(remaining > 0, factor, 0)
