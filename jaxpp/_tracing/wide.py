"""Numbers with an integer exponent of their own, so that no product or power leaves the range.

Scaling by a power of two is exact, so within a float's range these give a float's digits.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MAX_EXPONENT = 2**26
"""The largest exponent. Anything smaller than 2**-REACH is 0."""
_LN2 = float(np.log(2))
_LARGEST_POWER = 2.0**80
# A program calls these hundreds of times, and JAX then copies their first trace.
_traced_once = partial(jax.jit, inline=True)


def _layout() -> tuple[Any, int, int]:
    """The integer type of a float's bits, the mantissa's width and the exponent's bias."""
    info = jnp.finfo(jnp.result_type(float))
    return np.dtype(f"int{info.bits}").type, int(info.nmant), int(info.maxexp) - 1


def clip(exponent: Any, low: int, high: int) -> Array:
    return lax.clamp(np.int32(low), exponent, np.int32(high))


@_traced_once
def power_of_two(exponent: Any) -> Array:
    """2**exponent; 0 below a float's range, and finite above it."""
    integer, width, bias = _layout()
    field = lax.add(clip(exponent, -bias, bias - 2).astype(integer), integer(bias))
    return lax.bitcast_convert_type(lax.shift_left(field, integer(width)), jnp.result_type(float))


@_traced_once
def exponent_of(x: Any) -> Array:
    """floor(log2 |x|), and 0 where x is zero or not finite."""
    integer, width, bias = _layout()
    bits = lax.bitcast_convert_type(lax.stop_gradient(jnp.asarray(x, float)), integer)
    field = lax.bitwise_and(lax.shift_right_arithmetic(bits, integer(width)), integer(2 * bias + 1))
    usable = lax.bitwise_and(lax.gt(field, integer(0)), lax.lt(field, integer(2 * bias + 1)))
    return clip(
        jnp.where(usable, lax.sub(field, integer(bias)), 0).astype(jnp.int32), -bias, bias - 1
    )


class Wide(NamedTuple):
    """mantissa · 2**exponent. A `zero` has no say in the exponent of a sum."""

    mantissa: Any
    exponent: Any
    zero: Any

    @staticmethod
    def of(x: Any, exponent: Any = None) -> "Wide":
        """x · 2**exponent, with a mantissa from 1 to 2. A float64 constant keeps its range."""
        if isinstance(x, np.ndarray) and exponent is None:
            mantissa, power = np.frexp(x)
            usable = np.isfinite(x) & (x != 0)
            mantissa = np.asarray(2 * mantissa, jnp.result_type(float))
            return Wide(mantissa, np.asarray((power - 1) * usable, np.int32), np.asarray(x == 0))
        x, shift = jnp.asarray(x, float), exponent_of(x)
        total = (
            shift
            if exponent is None
            else clip(shift + exponent, -2 * MAX_EXPONENT, 2 * MAX_EXPONENT)
        )
        return Wide(x * power_of_two(-shift), total, x == 0)

    def normalised(self) -> "Wide":
        return Wide.of(self.mantissa, self.exponent)

    def at(self, exponent: Any = 0) -> Array:
        """In units of 2**exponent; finite, however large."""
        return self.mantissa * power_of_two(self.exponent - exponent)

    def density(self) -> Array:
        """As a float, which may round to 0 or to infinity."""
        half = self.exponent >> 1
        scaled = self.mantissa * power_of_two(half) * power_of_two(self.exponent - half)
        return jnp.where((self.exponent > 2 * _layout()[2]) & (self.mantissa > 0), jnp.inf, scaled)

    def log(self) -> Array:
        """With a finite gradient at 0."""
        empty, near = self.mantissa == 0, clip(self.exponent, -20, 20)
        log = jnp.log(jnp.where(empty, 1.0, self.mantissa) * power_of_two(near))
        return jnp.where(empty, -jnp.inf, log + (self.exponent - near).astype(float) * _LN2)

    def scaled(self, factor: Any) -> "Wide":
        return multiply(self, Wide.of(factor))


def largest_exponent(*terms: Wide) -> Array:
    """The largest exponent among the terms that are not zero."""
    best, zero = terms[0].exponent, terms[0].zero
    for term in terms[1:]:
        larger = jnp.where(zero, term.exponent, jnp.maximum(best, term.exponent))
        best, zero = jnp.where(term.zero, best, larger), zero & term.zero
    return best


def add(first: Wide, *rest: Wide) -> Wide:
    exponent = largest_exponent(first, *rest)
    total, zero = first.at(exponent), first.zero
    for term in rest:
        total, zero = total + term.at(exponent), zero & term.zero
    return Wide(total, exponent, zero)


def spread(x: Wide) -> Wide:
    """With its three parts in one shape."""
    return Wide(*jnp.broadcast_arrays(*x))


def sum_over(x: Wide, axes: Any) -> Wide:
    """Of an array, over some axes."""
    x = spread(x)
    zero = x.zero.all(axes, keepdims=True)
    exponent = jnp.where(x.zero & ~zero, -4 * MAX_EXPONENT, x.exponent).max(axes, keepdims=True)
    return Wide(x.at(exponent).sum(axes), exponent.squeeze(axes), zero.squeeze(axes))


def multiply(a: Wide, b: Wide) -> Wide:
    return Wide(a.mantissa * b.mantissa, a.exponent + b.exponent, a.zero | b.zero)


def ratio(a: Wide, b: Wide) -> Array:
    """a / b as a finite float, however large; 0 where b is 0."""
    empty = b.mantissa == 0
    quotient = jnp.where(empty, 0, a.mantissa / jnp.where(empty, 1, b.mantissa))
    return Wide(quotient, a.exponent - b.exponent, False).at()


def where(condition: Any, a: Wide, b: Wide) -> Wide:
    return Wide(*(jnp.where(condition, x, y) for x, y in zip(a, b, strict=True)))


def _whole(x: Array) -> Array:
    return jnp.floor(jnp.clip(lax.stop_gradient(x), -MAX_EXPONENT, MAX_EXPONENT) + 0.5)


def exp(x: Array) -> Wide:
    whole = jnp.where(abs(x) > 40, _whole(x * (1 / _LN2)), 0)
    # ln 2 in two parts, of which the first has few bits, so that its product is exact.
    rest = (x - whole * 0.693359375) - whole * (_LN2 - 0.693359375)
    return Wide.of(jnp.exp(rest), whole.astype(jnp.int32))


def power(a: Wide, b: Array) -> Wide:
    """a**b, for a normalised a."""
    # An infinite b would meet a factor of 0 below. This one takes any a but 1 out of range too.
    b = jnp.clip(b, -_LARGEST_POWER, _LARGEST_POWER)
    empty, high = a.mantissa == 0, abs(a.mantissa) > 2**0.5
    size = jnp.where(empty, 1, abs(a.mantissa)) * jnp.where(high, 0.5, 1)
    exponent = jnp.where(empty, 0, a.exponent + high).astype(float)
    # b in two parts, for the same reason.
    coarse = _whole(b * 256) / 256
    whole = _whole(b * exponent)
    result = exp(((coarse * exponent - whole) + (b - coarse) * exponent) * _LN2 + b * jnp.log(size))
    fixed = lax.stop_gradient(b)
    mantissa = result.mantissa * jnp.where(a.mantissa < 0, jnp.pow(-1.0, fixed), 1)
    mantissa = jnp.where(jnp.isinf(a.mantissa), jnp.pow(jnp.inf, fixed), mantissa)
    mantissa = jnp.where(empty, jnp.where(b == 1, a.at(), jnp.pow(0.0, fixed)), mantissa)
    exponent = clip(result.exponent + whole.astype(jnp.int32), -2 * MAX_EXPONENT, 2 * MAX_EXPONENT)
    return Wide(mantissa, exponent, mantissa == 0)
