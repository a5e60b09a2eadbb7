"""Apply any JAX primitive other than arithmetic to extended-range numbers.

A `Wide` is mantissa · 2**exponent, and can be far smaller than any float. Comparisons, powers,
exponentials and logarithms have exact rules for it. Every other function is computed on plain
floats, and continued below their range as a power law: tanh(x) goes on as x, for example.

Here an operand or a result is a normalised `Wide`, or else a plain array. Integers and booleans are
always plain arrays. `x.at(e)` is the `Wide` x as a float in units of 2**e, and `x.at()` is x itself
as a float. Arithmetic, which includes the square root, is in wide_evaluation.py.
"""

from collections.abc import Sequence
from functools import reduce
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from . import host, wide
from .interpreter import COMPARISONS, ELEMENTWISE, MOVES, bind, is_float
from .wide import BELOW_ALL_EXPONENTS, SAFE_EXP_ARGUMENT, Wide

_ONE_IS_NEGLIGIBLE = 2.0**60  # Above this, 1 + x equals x even in float64.

_SMALL_ARGUMENTS = (2.0**-40, 2.0**-41)
"""Two arguments at which a function of one number shows its power law near 0."""
_DEGREE_TOLERANCE = 1e-3  # A measured degree this near to a whole number is taken to be it.
_MAX_DEGREE = 16  # A function that is steeper than this is not taken for a power law.


def apply_function(eqn: JaxprEqn, operands: list[Any], varies: Sequence[bool]) -> list[Any]:
    """Apply one equation, and return its results.

    Args:
        eqn: The equation.
        operands: The values of its operands.
        varies: For each operand, whether it is a float that changes during the simulation.
    """
    name = eqn.primitive.name
    # The first operand of select_n is the choice, which is never a float, so we look at a case.
    if name == "select_n" and isinstance(operands[-1], Wide):
        return [_select(*operands)]
    if not operands or not isinstance(operands[0], Wide):
        return _extrapolate_power_law(eqn, operands, varies)

    first = operands[0]
    if name in MOVES:
        return _rearrange(eqn, operands)
    if name in COMPARISONS:
        unit = wide.largest_exponent(*operands)
        return bind(eqn, [operand.at(unit) for operand in operands])
    if name == "max":
        return [_extreme(first, operands[1], sign=1)]
    if name == "min":
        return [_extreme(first, operands[1], sign=-1)]
    if name == "clamp":
        low, value, high = operands
        return [_extreme(_extreme(value, low, sign=1), high, sign=-1)]
    if name in ("pow", "integer_pow", "rsqrt"):
        return [wide.power(first, _power_in(eqn, operands))]
    if name in ("exp", "exp2"):
        log_of_base = np.log(2) if name == "exp2" else 1
        return [wide.exp(first.at() * log_of_base)]
    if name == "log":
        return [first.log()]
    if name == "log2":  # JAX 0.12.2 has this primitive, where 0.10.2 divides a logarithm by ln 2.
        return [first.log() / np.log(2)]

    results = _extrapolate_power_law(eqn, operands, varies)
    if name in ("log1p", "expm1", "logistic"):
        return [_with_asymptote(name, first, results[0])]
    return results


def _select(choice: Array, *cases: Wide) -> Wide:
    """Choose among the cases, field by field."""
    fields = []
    for field in zip(*cases, strict=True):
        fields.append(lax.select_n(*jnp.broadcast_arrays(choice, *field)))
    return Wide(*fields)


def _rearrange(eqn: JaxprEqn, operands: list[Any]) -> list[Wide]:
    """Index, slice or split the mantissas and the exponents alike."""
    # `MOVES` gives the slice of the operands that hold entries. Any others are indices.
    holds_entries = range(len(operands))[MOVES[eqn.primitive.name]]
    mantissas = list(operands)
    exponents = list(operands)
    for position in holds_entries:
        number = wide.broadcast(operands[position])
        mantissas[position] = number.mantissa
        exponents[position] = number.exponent

    # An index out of range gives a fill value, usually NaN, which an integer exponent cannot hold.
    on_exponents = eqn
    if "fill_value" in eqn.params:
        on_exponents = eqn.replace(params=eqn.params | {"fill_value": 0})
    return list(map(Wide.of, bind(eqn, mantissas), bind(on_exponents, exponents)))


def _extreme(a: Wide, b: Wide, sign: int) -> Wide:
    """Return the maximum if the sign is 1, and the minimum if it is -1. A NaN is passed on."""
    unit = wide.largest_exponent(a, b)
    takes_a = (sign * a.at(unit) > sign * b.at(unit)) | jnp.isnan(a.mantissa)
    return wide.where(takes_a, a, b)


def _power_in(eqn: JaxprEqn, operands: list[Any]) -> Array:
    """Return, as a float, the power to which the equation raises its first operand."""
    if eqn.primitive.name == "rsqrt":
        return jnp.asarray(-0.5, float)
    power = operands[1] if eqn.primitive.name == "pow" else eqn.params["y"]
    return power.at() if isinstance(power, Wide) else jnp.asarray(power, float)


def _with_asymptote(name: str, argument: Wide, plain_result: Wide | Array) -> Wide:
    """Switch to ln x or e**x far from 0, where plain floats would leave their range."""
    x = argument.at()
    if name == "log1p":
        is_far = x > _ONE_IS_NEGLIGIBLE
        asymptote = Wide.of(wide.where(is_far, argument, Wide.of(1.0)).log())
    elif name == "expm1":
        is_far = x > SAFE_EXP_ARGUMENT
        asymptote = wide.exp(x)
    else:  # The logistic function nears e**x as x goes to -inf.
        is_far = x < -SAFE_EXP_ARGUMENT
        asymptote = wide.exp(x)
    near = plain_result if isinstance(plain_result, Wide) else Wide.of(plain_result)
    return wide.where(is_far, asymptote, near)


def _extrapolate_power_law(eqn: JaxprEqn, operands: list[Any], varies: Sequence[bool]) -> list[Any]:
    """Apply a function f to plain floats, and continue it as a power law below their range.

    Near 0, f(x) is about c x**d for some degree d, which is 0 if f(0) is not 0. So a tiny operand
    is raised by a factor 2**lift into the range of floats, and the result is scaled back:

        f(x) = f(x · 2**lift) · 2**(-d · lift).

    Where no operand is tiny the lift is 0, and this is f itself.
    """
    varying = [operand for operand, does in zip(operands, varies, strict=True) if does]
    only_has_effects = bool(eqn.effects) and not any(map(is_float, eqn.outvars))
    if not varying or only_has_effects:
        floats = [operand.at() if isinstance(operand, Wide) else operand for operand in operands]
        return bind(eqn, floats) if eqn.outvars else _call_for_effect(eqn, floats)

    is_elementwise = eqn.primitive.name in ELEMENTWISE
    lift = _lift_into_range(varying, is_elementwise)

    def results_at(lift: Array) -> list[Any]:
        floats = []
        for operand, does_vary in zip(operands, varies, strict=True):
            if does_vary:
                operand = operand.at(jnp.where(_is_tiny(operand), -lift, 0))
            elif isinstance(operand, Wide):
                operand = operand.at()
            floats.append(operand)
        return bind(eqn, floats)

    results = results_at(lift)
    if is_elementwise and len(operands) == 1 and is_float(eqn.outvars[0]):
        degrees = [_degree_near_zero(eqn)]
    else:
        # The degree may depend on the other operands, so the program measures it as it runs.
        # A lift that is less by 1 halves the tiny operands, and leaves the others as they are.
        at_full = lax.stop_gradient(results)
        at_half = lax.stop_gradient(results_at(lift - 1))
        degrees = [_degree(full, half, jnp) for full, half in zip(at_full, at_half, strict=True)]

    return [
        _scale_back(result, degree, lift) if is_float(variable) else result
        for result, degree, variable in zip(results, degrees, eqn.outvars, strict=True)
    ]


def _lowest_safe_exponent() -> int:
    """Return the exponent below which an operand is tiny: -80 in float32, and -640 in float64.

    That is 5/8 of the way to underflow. It is low enough for the power law to hold, and leaves
    room for the constant c.
    """
    return -int(jnp.finfo(jnp.result_type(float)).maxexp) * 5 // 8


def _is_tiny(number: Wide) -> Array:
    return (number.exponent < _lowest_safe_exponent()) & ~number.zero


def _lift_into_range(numbers: Sequence[Wide], is_elementwise: bool) -> Array:
    """Return the exponent that raises the largest of the tiny numbers to the lowest safe one.

    All tiny operands get the same lift, so that their ratios stay as they are. An elementwise
    function has a lift for each entry, and any other function has one for all entries.
    """
    exponents = [
        jnp.where(_is_tiny(number), number.exponent, BELOW_ALL_EXPONENTS) for number in numbers
    ]
    largest = reduce(jnp.maximum, exponents if is_elementwise else map(jnp.max, exponents))
    return jnp.where(largest > BELOW_ALL_EXPONENTS, _lowest_safe_exponent() - largest, 0)


def _degree(full: Any, half: Any, xp: ModuleType) -> Any:
    """Return d = log2(f(x) / f(x/2)), or 0 if f is no power law. `xp` is NumPy or jax.numpy."""
    degree = xp.log2(full / half)
    nearest = xp.floor(degree + 0.5)
    degree = xp.where(abs(degree - nearest) < _DEGREE_TOLERANCE, nearest, degree)
    return xp.where(abs(degree) < _MAX_DEGREE, degree, 0)


def _degree_near_zero(eqn: JaxprEqn) -> float:
    """Measure the degree of a function of one number now, rather than in every step."""
    with np.errstate(all="ignore"):
        ((full, half),) = host.apply(eqn, [np.array(_SMALL_ARGUMENTS)])
        # Square roots and powers have rules of their own. Of the primitives that come here, only
        # the cube root has a degree that is not a whole number, so we round to thirds.
        return float(np.round(3 * _degree(full, half, np)) / 3)


def _scale_back(result: Array, degree: float | Array, lift: Array) -> Wide:
    """Return result · 2**(-degree · lift), which is exact if the degree is a whole number."""
    fractional = wide.exp(-degree * lift.astype(float) * np.log(2))
    exact = Wide(1.0, -lift * jnp.asarray(degree).astype(jnp.int32), zero=False)
    factor = wide.where(degree == jnp.floor(degree), exact, fractional)
    return Wide.of(result * factor.mantissa, factor.exponent)


def _call_for_effect(eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
    """Apply an equation that has no results, such as `jax.debug.print`.

    Under a vmap JAX would write the call out once for each path, so we ask for a loop instead.
    """
    if not operands:
        return bind(eqn, [])

    @jax.custom_batching.sequential_vmap
    def call_for_one_path(*values: Array) -> Array:
        bind(eqn, values)
        return jnp.zeros(())  # The loop needs some result.

    call_for_one_path(*lax.stop_gradient(operands))
    return []
