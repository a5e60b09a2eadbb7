"""Extended-range arithmetic: floats that carry an integer exponent of their own.

A species on its way to extinction can fall to a density of 1e-500 and recover, but float32 ends at
1e-38. So we keep a density as mantissa · 2**exponent, with a float mantissa and an int32 exponent.
Scaling by a power of two is exact, so within a float's range the digits are those of plain floats.

A number is *normalised* if 1 ≤ |mantissa| < 2, or it is 0 or not finite. Sums and products do not
normalise their results. Their exponents then depend on the operands' exponents alone, which lets
the solver compute all exponents once for many steps.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

MAX_EXPONENT = 2**26
"""A density below 2**-MAX_EXPONENT counts as 0. Several such exponents can be added in int32."""
_EXPONENT_LIMIT = 2 * MAX_EXPONENT  # A result's exponent is clipped here, well beyond that range.
BELOW_ALL_EXPONENTS = -4 * MAX_EXPONENT
"""An exponent that loses to every real one when a maximum is taken."""

_LN2 = float(np.log(2))
_LN2_HIGH_BITS = 355 / 512  # It has only 9 bits, so that its products with integers are exact.
SAFE_EXP_ARGUMENT = 40
"""Up to this |x|, the plain exp(x) and its square are within float32's range."""
_LOG_EXPONENTS_NEAR_ONE = 20
_LARGEST_POWER = 2.0**80  # It takes any base but 1 out of range, just as an infinite power does.
_POWER_GRID = 256  # The leading part of a power is a multiple of 1 / 256.

# A program calls some functions hundreds of times. Under an inlined jit, JAX copies the first trace
# instead of running the Python code again.
_traced_once = partial(jax.jit, inline=True)


class _FloatFormat(NamedTuple):
    """The IEEE 754 layout of a float: a sign, then the exponent plus a bias, then the fraction."""

    integer: type[np.signedinteger]  # The integer type with as many bits.
    fraction_bits: int
    bias: int


def _float_format() -> _FloatFormat:
    """Return the layout of floats in JAX's current precision."""
    info = jnp.finfo(jnp.result_type(float))
    return _FloatFormat(np.dtype(f"int{info.bits}").type, int(info.nmant), int(info.maxexp) - 1)


def clip(exponent: ArrayLike, low: int, high: int) -> Array:
    """Clip an int32 exponent to the range from `low` to `high`."""
    return lax.clamp(np.int32(low), exponent, np.int32(high))


@_traced_once
def power_of_two(exponent: ArrayLike) -> Array:
    """Build 2**exponent from its bits. It is 0 below a float's range, and stays finite above it."""
    integer, fraction_bits, bias = _float_format()
    # The upper limit leaves room to multiply by a mantissa.
    biased = lax.add(clip(exponent, -bias, bias - 2).astype(integer), integer(bias))
    bits = lax.shift_left(biased, integer(fraction_bits))
    return lax.bitcast_convert_type(bits, jnp.result_type(float))


@_traced_once
def exponent_of(value: ArrayLike) -> Array:
    """Read floor(log2 |value|) from a float's bits. It is 0 for zero, infinity and NaN."""
    integer, fraction_bits, bias = _float_format()
    all_ones = integer(2 * bias + 1)
    bits = lax.bitcast_convert_type(lax.stop_gradient(jnp.asarray(value, float)), integer)
    biased = lax.bitwise_and(lax.shift_right_arithmetic(bits, integer(fraction_bits)), all_ones)
    is_normal = lax.bitwise_and(lax.gt(biased, integer(0)), lax.lt(biased, all_ones))
    exponent = jnp.where(is_normal, lax.sub(biased, integer(bias)), 0).astype(jnp.int32)
    return clip(exponent, -bias, bias - 1)


class Wide(NamedTuple):
    """A number, or an array of them, in the form mantissa · 2**exponent.

    Each field is a JAX array, a NumPy array or a Python number, and the three broadcast together.

    Attributes:
        mantissa: A float.
        exponent: An int32.
        zero: Whether the number is known to be exactly 0. Its exponent then means nothing, and is
            ignored when the exponent of a sum is chosen.
    """

    mantissa: Any
    exponent: Any
    zero: Any

    @staticmethod
    def of(value: ArrayLike, exponent: ArrayLike | None = None) -> "Wide":
        """Return value · 2**exponent, normalised."""
        if isinstance(value, np.ndarray) and exponent is None:
            return _from_constant(value)
        array = jnp.asarray(value, float)
        shift = exponent_of(value)
        if exponent is None:
            total = shift
        else:
            total = clip(shift + exponent, -_EXPONENT_LIMIT, _EXPONENT_LIMIT)
        return Wide(array * power_of_two(-shift), total, array == 0)

    def normalised(self) -> "Wide":
        return Wide.of(self.mantissa, self.exponent)

    def at(self, exponent: ArrayLike = 0) -> Array:
        """Return the number as a float in units of 2**exponent. If too large, it stays finite."""
        return self.mantissa * power_of_two(self.exponent - exponent)

    def density(self) -> Array:
        """Return the number as a float, which rounds to 0 or to infinity outside its range."""
        # Two factors reach the ends of the range, which one alone does not.
        half = self.exponent >> 1
        value = self.mantissa * power_of_two(half) * power_of_two(self.exponent - half)
        overflows = (self.exponent > 2 * _float_format().bias) & (self.mantissa > 0)
        return jnp.where(overflows, jnp.inf, value)

    def log(self) -> Array:
        """Return the natural logarithm. At 0 it is -inf, but its gradient is finite."""
        is_zero = self.mantissa == 0
        # Near 1, ln(mantissa) and exponent · ln 2 would cancel. So a small exponent is applied
        # before the logarithm is taken.
        inner = clip(self.exponent, -_LOG_EXPONENTS_NEAR_ONE, _LOG_EXPONENTS_NEAR_ONE)
        log = jnp.log(jnp.where(is_zero, 1.0, self.mantissa) * power_of_two(inner))
        return jnp.where(is_zero, -jnp.inf, log + (self.exponent - inner).astype(float) * _LN2)

    def scaled(self, factor: ArrayLike) -> "Wide":
        """Multiply by an ordinary float."""
        return multiply(self, Wide.of(factor))


def _from_constant(value: np.ndarray) -> Wide:
    """Split a constant in NumPy, so that a float64 keeps its range when JAX works in float32."""
    fraction, exponent = np.frexp(value)  # The fraction lies between 1/2 and 1.
    has_exponent = np.isfinite(value) & (value != 0)
    return Wide(
        mantissa=np.asarray(2 * fraction, jnp.result_type(float)),
        exponent=np.asarray(np.where(has_exponent, exponent - 1, 0), np.int32),
        zero=np.asarray(value == 0),
    )


def largest_exponent(*terms: Wide) -> Array:
    """Return the largest exponent among the terms that are not zero."""
    largest = terms[0].exponent
    all_zero = terms[0].zero
    for term in terms[1:]:
        with_term = jnp.where(all_zero, term.exponent, jnp.maximum(largest, term.exponent))
        largest = jnp.where(term.zero, largest, with_term)
        all_zero = all_zero & term.zero
    return largest


def add(first: Wide, *rest: Wide) -> Wide:
    """Add numbers, in the units of the one with the largest exponent."""
    exponent = largest_exponent(first, *rest)
    total = first.at(exponent)
    all_zero = first.zero
    for term in rest:
        total = total + term.at(exponent)
        all_zero = all_zero & term.zero
    return Wide(total, exponent, all_zero)


def broadcast(number: Wide) -> Wide:
    """Give the three fields of a number one shape."""
    return Wide(*jnp.broadcast_arrays(*number))


def sum_over(array: Wide, axes: int | Sequence[int]) -> Wide:
    """Sum an array over some of its axes."""
    array = broadcast(array)
    all_zero = array.zero.all(axes, keepdims=True)
    candidates = jnp.where(array.zero & ~all_zero, BELOW_ALL_EXPONENTS, array.exponent)
    exponent = candidates.max(axes, keepdims=True)
    return Wide(array.at(exponent).sum(axes), exponent.squeeze(axes), all_zero.squeeze(axes))


def multiply(a: Wide, b: Wide) -> Wide:
    return Wide(a.mantissa * b.mantissa, a.exponent + b.exponent, a.zero | b.zero)


def ratio(a: Wide, b: Wide) -> Array:
    """Return a / b as a float. It stays finite however large it is, and is 0 where b is 0."""
    is_zero = b.mantissa == 0
    quotient = jnp.where(is_zero, 0, a.mantissa / jnp.where(is_zero, 1, b.mantissa))
    return Wide(quotient, a.exponent - b.exponent, False).at()


def where(condition: ArrayLike, a: Wide, b: Wide) -> Wide:
    """Take a where the condition holds, and b elsewhere."""
    return Wide(*(jnp.where(condition, of_a, of_b) for of_a, of_b in zip(a, b, strict=True)))


def _nearest_integer(value: Array) -> Array:
    """Round a float to a whole number that can serve as an exponent."""
    return jnp.floor(jnp.clip(lax.stop_gradient(value), -MAX_EXPONENT, MAX_EXPONENT) + 0.5)


def exp(x: Array) -> Wide:
    """Return e**x as 2**k · exp(x - k ln 2), with a whole number k.

    This is Cody and Waite's range reduction: k ln 2 is subtracted in two parts, of which the large
    one has no rounding error (Software Manual for the Elementary Functions, 1980).
    """
    k = jnp.where(abs(x) > SAFE_EXP_ARGUMENT, _nearest_integer(x * (1 / _LN2)), 0)
    remainder = (x - k * _LN2_HIGH_BITS) - k * (_LN2 - _LN2_HIGH_BITS)
    return Wide.of(jnp.exp(remainder), k.astype(jnp.int32))


def power(a: Wide, b: Array) -> Wide:
    """Return a**b, for a normalised a.

    With |a| = m · 2**e, and k the whole number that is nearest to b e,

        |a|**b = 2**k · exp((b e - k) ln 2 + b ln m).
    """
    # An infinite b would give NaN when it met a factor of 0 below.
    b = jnp.clip(b, -_LARGEST_POWER, _LARGEST_POWER)

    # We take m between 1/√2 and √2, so that a base near 1 has e = 0 and nothing cancels.
    is_zero = a.mantissa == 0
    is_high = abs(a.mantissa) > 2**0.5
    m = jnp.where(is_zero, 1, abs(a.mantissa)) * jnp.where(is_high, 0.5, 1)
    e = jnp.where(is_zero, 0, a.exponent + is_high).astype(float)

    # The large numbers in b e - k cancel. So b is split, and its leading part has so few bits
    # that its product with e is exact.
    b_leading = _nearest_integer(b * _POWER_GRID) / _POWER_GRID
    k = _nearest_integer(b * e)
    fraction = (b_leading * e - k) + (b - b_leading) * e
    magnitude = exp(fraction * _LN2 + b * jnp.log(m))

    # A negative, infinite or zero base follows the plain power. At 0, a**1 keeps its derivative.
    b_constant = lax.stop_gradient(b)
    mantissa = magnitude.mantissa * jnp.where(a.mantissa < 0, jnp.pow(-1.0, b_constant), 1)
    mantissa = jnp.where(jnp.isinf(a.mantissa), jnp.pow(jnp.inf, b_constant), mantissa)
    mantissa = jnp.where(is_zero, jnp.where(b == 1, a.at(), jnp.pow(0.0, b_constant)), mantissa)
    exponent = clip(magnitude.exponent + k.astype(jnp.int32), -_EXPONENT_LIMIT, _EXPONENT_LIMIT)
    return Wide(mantissa, exponent, mantissa == 0)
