"""Positive steps for du = σ u s(u) dB. Each returns the factor on u; q is u s'(u)."""

import jax
import jax.numpy as jnp
from jax import Array

from .._random.keys import fine_uniform


def _exprel(x: Array) -> Array:
    """(e^x − 1) / x."""
    small = abs(x) < 1e-2
    safe = jnp.where(small, 1.0, x)
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720))))
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def _nonzero(x: Array) -> Array:
    return jnp.where(x == 0, 1.0, x)


def affine_step(s: Array, q: Array, sigma: Array, dw: Array, h: Array) -> Array:
    """Takes s to be affine.

    In Stratonovich's form both parts have closed flows: Itô's correction is a Bernoulli equation
    in s + q, and the noise is linear in 1 / u. They are composed as Ninomiya and Victoir do. Where
    the noise's flow passes through infinity it is reflected, as a Bessel process would be, and the
    second half of the correction brings it back down.
    """
    k = q - s  # the same along both flows
    x = -(sigma**2) * k**2 * h / 4
    decay, spread = jnp.exp(x), sigma**2 * h / 4 * _exprel(x)

    def correction(q: Array) -> Array:
        m = 2 * q - k
        denominator = decay + m**2 * spread
        m_end = m / jnp.sqrt(denominator)
        # Two forms of one ratio, each free of cancellation on its own side.
        alike = m * k >= 0
        top = jnp.where(alike, m_end + k, decay / denominator * (m - k))
        bottom = jnp.where(alike, m + k, m_end - k)
        return jnp.where(bottom == 0, 1.0, top / _nonzero(bottom))

    first = correction(q)
    q = q * first
    y = k * sigma * dw
    far = y < -1
    inverse = jnp.where(
        far,
        (q - (q - k) * jnp.exp(y)) / jnp.where(far, k, 1.0),
        1 - (q - k) * sigma * dw * _exprel(y),
    )
    flow = 1 / jnp.maximum(abs(inverse), 1e-12)
    return first * flow * correction(q * flow)


def bessel_draws(key: Array, size: int) -> list[Array]:
    normal, uniform = jax.random.split(key)
    return [*jax.random.normal(normal, (2, size)), *jnp.log(fine_uniform(uniform, (2, size)))]


def bessel_step(s: Array, q: Array, sigma: Array, dw: Array, h: Array, draws: list[Array]) -> Array:
    """Takes s to be a negative power of u, for which u can reach 0, and then gives 0.

    A power of u is then a squared Bessel process of index −ν, in units of h. It is absorbed if a
    Gamma(ν) variable exceeds half of it; if not, it moves as the squared distance of a plane
    Brownian motion from what is left. That is exact for square-root and for additive noise.
    """
    across, normal, first, second = draws
    index = s / (-2 * q)
    # Wilson and Hilferty's cube for the shape ν + 2, lowered twice by uniform factors.
    shape = index + 2
    cube = shape * jnp.maximum(1 - 1 / (9 * shape) + normal / (3 * jnp.sqrt(shape)), 0) ** 3
    gamma = cube * jnp.exp(first / index + second / (index + 1))
    inverse = (q * sigma) ** 2 * h
    left = 1 - 2 * gamma * inverse
    along = -q * sigma * dw
    change = (left - 1) + along * (2 * jnp.sqrt(abs(left)) + along) + across**2 * inverse
    return jnp.where(left > 0, jnp.exp(index * jnp.log1p(jnp.maximum(change, -1))), 0)
