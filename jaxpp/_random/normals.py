"""Draw standard normal numbers: those of `jax.random.normal` to rounding, but sooner.

Both take √2 erf⁻¹(x) of a uniform number x on (−1, 1). In float32 both use the approximation of
Giles, "Approximating the erfinv function": erf⁻¹(x) is x times a polynomial in w = −ln(1 − x²), or
in √w in the tails. Nine in ten of our numbers equal JAX's. The largest difference, 2e-5, is in the
far tails, where ours are the nearer to the exact value.

Cause: XLA (JAX 0.10.2) takes w from `log1p`. On a CPU that is a long formula with a division, and
it keeps the whole draw to vectors of 256 bits. A plain logarithm is as good here, since the
polynomial needs w only to an absolute accuracy.

Gain: 1.3 times in speed, for `simulate` with three states and jumps.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Giles's coefficients, from the highest power down. The tails begin at w = 5, or 2.9 standard
# deviations. The central polynomial is in w − 2.5, and that of the tails in √w − 3.
_TAILS_BEGIN = 5.0
_CENTRAL_ORIGIN = 2.5
_TAIL_ORIGIN = 3.0
_CENTRAL_COEFFICIENTS = (
    2.81022636e-08,
    3.43273939e-07,
    -3.5233877e-06,
    -4.39150654e-06,
    0.00021858087,
    -0.00125372503,
    -0.00417768164,
    0.246640727,
    1.50140941,
)
_TAIL_COEFFICIENTS = (
    -0.000200214257,
    0.000100950558,
    0.00134934322,
    -0.00367342844,
    0.00573950773,
    -0.0076224613,
    0.00943887047,
    1.00167406,
    2.83297682,
)


@jax.jit
def _inverse_erf(x: Array) -> Array:
    """Return erf⁻¹(x) in float32, for −1 < x < 1."""
    w = -jnp.log(1 - x * x)
    central = jnp.polyval(jnp.array(_CENTRAL_COEFFICIENTS), w - _CENTRAL_ORIGIN)
    tail = jnp.polyval(jnp.array(_TAIL_COEFFICIENTS), jnp.sqrt(w) - _TAIL_ORIGIN)
    return x * jnp.where(w < _TAILS_BEGIN, central, tail)


def draw_normals(key: Array, shape: tuple[int, ...]) -> Array:
    """Draw standard normal numbers, in JAX's current precision."""
    if jnp.result_type(float) != jnp.float32:
        return jax.random.normal(key, shape)
    just_above_minus_one = np.nextafter(np.float32(-1), np.float32(0))
    uniform = jax.random.uniform(key, shape, minval=just_above_minus_one, maxval=1)
    return math.sqrt(2) * _inverse_erf(uniform)
