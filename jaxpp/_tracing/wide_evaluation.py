"""Run a traced program in extended-range arithmetic, so that tiny densities do not underflow.

Each float of the program becomes a `Wide`, mantissa · 2**exponent. For example,

    c = mul a b      becomes      c.mantissa = a.mantissa * b.mantissa
                                  c.exponent = a.exponent + b.exponent

A `Wide` also has a flag `zero`, set if it is known to be exactly 0. Its method `at(e)` gives it as
a float in units of 2**e, so `at()` gives its plain value.

This file has the rules for arithmetic, and `wide_functions.py` has those for all other operations.

Arithmetic does not normalise its results, which means to bring their mantissas back between 1 and
2. Its exponents then depend on the inputs' exponents alone. The solver holds those fixed for many
steps, so each step needs only the work on the mantissas. But meanwhile the states' mantissas drift
away from 1, and a product of many could overflow. So we count the drifting factors in each value,
and normalise when there are too many.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from . import wide
from .interpreter import MOVES, SUMS, Atom, bind, evaluate, is_float, variables
from .matrix_products import aligned_factors, sum_of_products, summed_axis_count
from .wide import Wide
from .wide_functions import apply_function

_KEEP_EXPONENT = frozenset(("neg", "abs", "copy", "stop_gradient", "convert_element_type"))
_PRODUCTS = frozenset(("mul", "dot_general", "div", "square", "integer_pow", "sqrt"))

_MAX_DRIFTING_FACTORS = 4
"""More would save some normalising, but a product would overflow after a smaller drift."""
_MAX_INTEGER_POWER = 16
"""A higher power could overflow even a normalised mantissa, so `wide.power` computes it."""
_MAX_BASE_EXPONENT = 2**30 // _MAX_INTEGER_POWER  # Its product with the power fits in an int32.

_NO_EXPONENT = np.int32(0)
"""The exponent of a value that is held as a plain float. We recognise this very object."""


class Value(NamedTuple):
    """A float of the program, in extended range.

    Attributes:
        number: Its value.
        drifting_factors: How many mantissas that may have drifted from 1 are multiplied in it. A
            state has 1, and a product of two states 2. A value that is constant during the
            simulation has 0, and is always normalised.
    """

    number: Wide
    drifting_factors: int

    @staticmethod
    def of(number: Wide, varies: bool) -> "Value":
        """Wrap a number that either varies during the simulation or is constant."""
        return Value(number, 1 if varies else 0)

    @property
    def varies(self) -> bool:
        return self.drifting_factors > 0

    def normalised(self) -> Wide:
        return self.number.normalised() if self.varies else self.number


def evaluate_wide(
    program: ClosedJaxpr, inputs: Sequence[Value | None], as_float: Sequence[bool]
) -> list[Array | Wide]:
    """Run a program in extended range.

    Args:
        program: A program whose calls have been inlined.
        inputs: Its inputs, with None for any that it does not read.
        as_float: For each output, whether to return it as a plain float rather than as a `Wide`.
    """
    rule = partial(_apply, final_sums(program, as_float))
    outputs = map(_as_value, evaluate(program, inputs, rule), program.jaxpr.outvars)
    return [
        _as_float(output.number) if is_plain else output.number
        for output, is_plain in zip(outputs, as_float, strict=True)
    ]


def final_sums(program: ClosedJaxpr, as_float: Sequence[bool]) -> set[Var]:
    """Find the sums that are only added into outputs which are wanted as plain floats.

    In the growth rate r - a x - b y, both subtractions are such sums. They need no extended range,
    since a term too small for a float has no effect on the output. A negation, an absolute value
    or a copy on the way to the output changes nothing in this, and is included in the set.

    Args:
        program: The program.
        as_float: For each output, whether it is wanted as a plain float.
    """
    outputs = zip(program.jaxpr.outvars, as_float, strict=True)
    needs_range = set(variables(atom for atom, is_plain in outputs if not is_plain))
    sums = set()
    for eqn in reversed(program.jaxpr.eqns):
        name = eqn.primitive.name
        is_sum_or_sign = name in SUMS or name in _KEEP_EXPONENT
        may_be_final = is_sum_or_sign or name == "dot_general"
        is_final = may_be_final and eqn.outvars[0] not in needs_range
        if is_final:
            sums.add(eqn.outvars[0])
        # A matrix product can be a final sum, but its operands are factors and need their range.
        if not (is_final and is_sum_or_sign):
            needs_range.update(variables(eqn.invars))
    return sums


def _as_value(operand: Any, atom: Atom) -> Any:
    """Turn a constant float into a `Value`. Integers and booleans stay plain arrays."""
    if is_float(atom) and not isinstance(operand, Value):
        return Value.of(Wide.of(operand), varies=False)
    return operand


def _as_float(number: Wide) -> Array:
    return number.mantissa if number.exponent is _NO_EXPONENT else number.at()


def _apply(plain_sums: set[Var], eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Apply one equation in extended range. `plain_sums` comes from `final_sums`."""
    operands = list(map(_as_value, operands, eqn.invars))
    floats = [operand for operand in operands if isinstance(operand, Value)]
    operand_varies = [isinstance(operand, Value) and operand.varies for operand in operands]
    # An integer or a boolean has no count of factors. We take it to vary if it is traced.
    has_tracer = any(isinstance(operand, jax.core.Tracer) for operand in operands)
    varies = any(operand_varies) or has_tracer

    takes_floats = bool(floats) and len(floats) == len(operands)
    if takes_floats and eqn.outvars and is_float(eqn.outvars[0]):
        # A constant must stay normalised, so only a sum that varies is made in plain floats.
        if varies and eqn.primitive.name not in _KEEP_EXPONENT and eqn.outvars[0] in plain_sums:
            return [_sum_in_plain_floats(eqn, floats)]
        result = _apply_arithmetic(eqn, floats)
        if result is not None:
            if not result.varies or result.drifting_factors > _MAX_DRIFTING_FACTORS:
                result = Value.of(result.number.normalised(), varies)
            return [result]

    normalised = [
        operand.normalised() if isinstance(operand, Value) else operand for operand in operands
    ]
    results = []
    outputs = apply_function(eqn, normalised, operand_varies)
    for output, atom in zip(outputs, eqn.outvars, strict=True):
        if is_float(atom):
            output = Value.of(output if isinstance(output, Wide) else Wide.of(output), varies)
        results.append(output)
    return results


def _sum_in_plain_floats(eqn: JaxprEqn, operands: list[Value]) -> Value:
    """Apply one of the `final_sums`. The result is never flagged as a known zero."""
    floats = [_as_float(operand.number) for operand in operands]
    total = bind(eqn, floats)[0] if eqn.primitive.name in SUMS else sum_of_products(eqn, *floats)
    return Value.of(Wide(total, _NO_EXPONENT, zero=False), varies=True)


def _apply_arithmetic(eqn: JaxprEqn, operands: list[Value]) -> Value | None:
    """Apply a sum, a product or a rearrangement without normalising. Return None for any other."""
    name = eqn.primitive.name
    first = operands[0].number
    most_factors = max(operand.drifting_factors for operand in operands)

    if name == "convert_element_type":  # All mantissas have the same type of float.
        return operands[0]
    if name in _KEEP_EXPONENT:
        (mantissa,) = bind(eqn, [first.mantissa])
        return Value(first._replace(mantissa=mantissa), most_factors)
    if name in SUMS:
        second = operands[1].number
        if name == "sub":
            second = second._replace(mantissa=-second.mantissa)
        return Value(wide.add(first, second), most_factors)
    if name == "reduce_sum":
        return Value(wide.sum_over(first, eqn.params["axes"]), most_factors)
    if name in MOVES and len(eqn.outvars) == 1:
        # The mantissas, the exponents and the flags of zero are all rearranged alike.
        fields = zip(*(wide.broadcast(operand.number) for operand in operands), strict=True)
        moved = [eqn.primitive.bind(*field, **eqn.params) for field in fields]
        return Value(Wide(*moved), most_factors)
    if name in _PRODUCTS:
        return _apply_product(eqn, operands)
    return None


def _apply_product(eqn: JaxprEqn, operands: list[Value]) -> Value | None:
    """Apply one of `_PRODUCTS`. Return None for an integer power that is too high."""
    name = eqn.primitive.name
    power = 2 if name == "square" else eqn.params.get("y", 1)  # "y" is that of `integer_pow`.
    if abs(power) > _MAX_INTEGER_POWER:
        return None

    # With too many factors we normalise the operands. The count tells the caller to normalise the
    # result as well.
    factors = abs(power) * sum(operand.drifting_factors for operand in operands)
    if factors > _MAX_DRIFTING_FACTORS:
        numbers = [operand.normalised() for operand in operands]
    else:
        numbers = [operand.number for operand in operands]

    if name == "mul":
        return Value(wide.multiply(*numbers), factors)
    if name == "div":
        return Value(_divide(*numbers), factors)
    if name == "dot_general":
        return Value(_matrix_product(eqn, *numbers), factors)
    if name == "sqrt":
        return Value(_square_root(numbers[0]), factors)
    return Value(_integer_power(numbers[0], power), factors)


def _divide(a: Wide, b: Wide) -> Wide:
    return Wide(a.mantissa / b.mantissa, a.exponent - b.exponent, a.zero)


def _matrix_product(eqn: JaxprEqn, a: Wide, b: Wide) -> Wide:
    fields = map(partial(aligned_factors, eqn), wide.broadcast(a), wide.broadcast(b))
    left, right = zip(*fields, strict=True)
    terms = wide.multiply(Wide(*left), Wide(*right))
    return wide.sum_over(terms, tuple(range(-summed_axis_count(eqn), 0)))


def _square_root(a: Wide) -> Wide:
    even_exponent = a.exponent & -2  # This clears the lowest bit, so that halving is exact.
    return Wide(jnp.sqrt(a.at(even_exponent)), a.exponent >> 1, a.zero)


def _integer_power(a: Wide, power: int) -> Wide:
    exponent = wide.clip(a.exponent, -_MAX_BASE_EXPONENT, _MAX_BASE_EXPONENT) * power
    return Wide(lax.integer_pow(a.mantissa, power), exponent, a.zero & (power > 0))
