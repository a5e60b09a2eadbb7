"""Run a flat program on `Wide` numbers.

Arithmetic leaves mantissas as they come, so that its exponents depend on the inputs' exponents
alone, and the stepper works them out once for many steps. Any other operation normalises.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from . import host, wide
from .interpreter import COMPARISONS, ELEMENTWISE, MOVES, SUMS, bind, evaluate, is_float, variables
from .scalars import aligned, product
from .wide import Wide

_KEEP_SCALE = frozenset(("neg", "abs", "copy", "stop_gradient", "convert_element_type"))
_PRODUCTS = frozenset(("mul", "dot_general", "div", "square", "integer_pow", "sqrt"))
_MOST_FACTORS = 4


class Value(NamedTuple):
    number: Wide
    factors: int  # how many drifting mantissas multiply in it; 0 for a constant of the run


def _normal(x: Value) -> Wide:
    return x.number.normalised() if x.factors else x.number


def _arithmetic(eqn: JaxprEqn, xs: list[Value]) -> Value | None:
    name, a, b = eqn.primitive.name, xs[0].number, xs[-1].number
    if name in _KEEP_SCALE:
        same = name == "convert_element_type"
        return xs[0] if same else Value(a._replace(mantissa=bind(eqn, [a.mantissa])[0]), xs[0][1])
    if name == "reduce_sum":
        return Value(wide.sum_over(a, eqn.params["axes"]), xs[0].factors)
    if name in MOVES and len(eqn.outvars) == 1:
        parts = zip(*(wide.spread(x.number) for x in xs), strict=True)
        moved = (eqn.primitive.bind(*part, **eqn.params) for part in parts)
        return Value(Wide(*moved), max(x.factors for x in xs))
    if name in SUMS:
        total = wide.add(a, b._replace(mantissa=-b.mantissa) if name == "sub" else b)
        return Value(total, max(x.factors for x in xs))
    y = eqn.params.get("y", 2 if name == "square" else 1)
    if name not in _PRODUCTS or abs(y) > 16:
        return None
    factors = abs(y) * sum(x.factors for x in xs)
    if factors > _MOST_FACTORS:
        a, b, factors = _normal(xs[0]), _normal(xs[-1]), _MOST_FACTORS + 1
    if name == "mul":
        return Value(wide.multiply(a, b), factors)
    if name == "dot_general":
        sides = zip(*map(partial(aligned, eqn), wide.spread(a), wide.spread(b)), strict=True)
        count = len(eqn.params["dimension_numbers"][0][0])
        terms = wide.multiply(*(Wide(*side) for side in sides))
        return Value(wide.sum_over(terms, tuple(range(-count, 0))), factors)
    if name == "div":
        return Value(Wide(a.mantissa / b.mantissa, a.exponent - b.exponent, a.zero), factors)
    if name == "sqrt":
        return Value(Wide(jnp.sqrt(a.at(a.exponent & -2)), a.exponent >> 1, a.zero), factors)
    exponent = wide.clip(a.exponent, -(2**30 // 16), 2**30 // 16) * y
    return Value(Wide(lax.integer_pow(a.mantissa, y), exponent, a.zero & (y > 0)), factors)


def _larger(a: Wide, b: Wide, sign: int) -> Wide:
    common = wide.largest_exponent(a, b)
    return wide.where((sign * a.at(common) > sign * b.at(common)) | jnp.isnan(a.mantissa), a, b)


def _degree(full: Any, half: Any, xp: Any) -> Any:
    """The power law that takes `half` to `full` as the operands double; else 0."""
    degree = xp.log2(full / half)
    degree = xp.where(abs(degree - xp.floor(degree + 0.5)) < 1e-3, xp.floor(degree + 0.5), degree)
    return xp.where(abs(degree) < 16, degree, 0)


def _beyond(eqn: JaxprEqn, operands: list[Any], moving: Sequence[bool]) -> list[Any]:
    """The plain operation. Operands too small for it are raised, and its power law carries on."""
    lowest = -int(jnp.finfo(jnp.result_type(float)).maxexp) * 5 // 8
    small = [x for x, moves in zip(operands, moving, strict=True) if moves]
    if not small or not any(map(is_float, eqn.outvars)) and eqn.effects:
        floats = [x.at() if isinstance(x, Wide) else x for x in operands]
        return _print(eqn, floats) if not eqn.outvars else bind(eqn, floats)
    tiny = [
        jnp.where((x.exponent < lowest) & ~x.zero, x.exponent, -4 * wide.MAX_EXPONENT)
        for x in small
    ]
    elementwise = eqn.primitive.name in ELEMENTWISE
    largest = tiny[0] if elementwise else jnp.max(tiny[0])
    for exponent in tiny[1:]:
        largest = jnp.maximum(largest, exponent if elementwise else jnp.max(exponent))
    lift = jnp.where(largest > -4 * wide.MAX_EXPONENT, lowest - largest, 0)

    def lifted(by: Array) -> list[Any]:
        def held(x: Any, moves: bool) -> Any:
            if not isinstance(x, Wide):
                return x
            return x.at(jnp.where((x.exponent < lowest) & ~x.zero, -by, 0) if moves else 0)

        return bind(eqn, list(map(held, operands, moving)))

    results = lifted(lift)
    if elementwise and len(operands) == 1 and is_float(eqn.outvars[0]):
        with np.errstate(all="ignore"):
            (pair,) = host.apply(eqn, [np.array([2.0**-40, 2.0**-41])])
            degrees = [float(np.round(3 * _degree(pair[0], pair[1], np)) / 3)]
    else:
        pairs = zip(lax.stop_gradient(results), lax.stop_gradient(lifted(lift - 1)), strict=True)
        degrees = [_degree(*pair, jnp) for pair in pairs]
    for k, degree in enumerate(degrees):
        if is_float(eqn.outvars[k]):
            drop = wide.exp(-degree * lift.astype(float) * np.log(2))
            whole = Wide(1.0, -lift * jnp.asarray(degree).astype(jnp.int32), False)
            drop = wide.where(degree == jnp.floor(degree), whole, drop)
            results[k] = Wide.of(results[k] * drop.mantissa, drop.exponent)
    return results


def _print(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Path by path in a loop: JAX would write the call out once for each."""
    each = jax.custom_batching.sequential_vmap(lambda *row: (bind(eqn, row), jnp.zeros(()))[1])
    each(*lax.stop_gradient(operands)) if operands else bind(eqn, [])
    return []


def _function(eqn: JaxprEqn, xs: list[Any], moving: Sequence[bool]) -> list[Any]:
    """Any other operation, on normalised operands."""
    if not xs:
        return _beyond(eqn, xs, moving)
    name, a, b = eqn.primitive.name, xs[0], xs[-1]
    if name == "select_n" and isinstance(b, Wide):
        cases = (jnp.broadcast_arrays(a, *parts) for parts in zip(*xs[1:], strict=True))
        return [Wide(*(lax.select_n(*parts) for parts in cases))]
    if not isinstance(a, Wide):
        return _beyond(eqn, xs, moving)
    if name in MOVES:
        holders = range(len(xs))[MOVES[name]]
        whole = eqn.replace(
            params={k: 0 if k == "fill_value" else v for k, v in eqn.params.items()}
        )
        parts = [
            [wide.spread(x)[k] if i in holders else x for i, x in enumerate(xs)] for k in (0, 1)
        ]
        return list(map(Wide.of, bind(eqn, parts[0]), bind(whole, parts[1])))
    if name in COMPARISONS:
        return bind(eqn, [a.at(wide.largest_exponent(a, b)), b.at(wide.largest_exponent(a, b))])
    if name in ("max", "min"):
        return [_larger(a, b, 1 if name == "max" else -1)]
    if name == "clamp":
        return [_larger(_larger(xs[1], a, 1), b, -1)]
    if name in ("pow", "integer_pow", "rsqrt"):
        y = b if name == "pow" else eqn.params.get("y", -0.5)
        return [wide.power(a, y.at() if isinstance(y, Wide) else jnp.asarray(y, float))]
    if name in ("exp", "exp2"):
        return [wide.exp(a.at() * (np.log(2) if name == "exp2" else 1))]
    if name == "log":
        return [a.log()]
    plain = _beyond(eqn, xs, moving)
    if name not in ("log1p", "expm1", "logistic"):
        return plain
    # Far out these are the logarithm and the exponential, whose range they share.
    x = a.at()
    far = {"log1p": x > 2.0**60, "expm1": x > 40, "logistic": x < -40}[name]
    tail = Wide.of(wide.where(far, a, Wide.of(1.0)).log()) if name == "log1p" else wide.exp(x)
    return [wide.where(far, tail, plain[0] if isinstance(plain[0], Wide) else Wide.of(plain[0]))]


def summands(closed: ClosedJaxpr, plain: Sequence[bool]) -> set[Any]:
    """The sums that serve only as terms of outputs that are `plain`, and so need no range."""
    outputs = closed.jaxpr.outvars
    ranged = set(variables(atom for atom, flat in zip(outputs, plain, strict=True) if not flat))
    found = set()
    for eqn in reversed(closed.jaxpr.eqns):
        if eqn.primitive.name in SUMS | _KEEP_SCALE and eqn.outvars[0] not in ranged:
            found.add(eqn.outvars[0])
        else:
            if eqn.primitive.name == "dot_general" and eqn.outvars[0] not in ranged:
                found.add(eqn.outvars[0])
            ranged.update(variables(eqn.invars))
    return found


def _value(x: Any, atom: Any) -> Any:
    return Value(Wide.of(x), 0) if is_float(atom) and not isinstance(x, Value) else x


_UNIT = np.int32(0)


def _float(x: Wide) -> Array:
    return x.mantissa if x.exponent is _UNIT else x.at()


def _rule(terms: set[Any], eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    xs = list(map(_value, operands, eqn.invars))
    floats = [x for x in xs if isinstance(x, Value)]
    moves = any(x.factors for x in floats) or any(isinstance(x, jax.core.Tracer) for x in xs)
    if floats and len(floats) == len(xs) and eqn.outvars and is_float(eqn.outvars[0]):
        if moves and eqn.primitive.name not in _KEEP_SCALE and eqn.outvars[0] in terms:
            plain = [_float(x.number) for x in xs]
            total = bind(eqn, plain)[0] if eqn.primitive.name in SUMS else product(eqn, *plain)
            return [Value(Wide(total, _UNIT, False), 1)]
        if (result := _arithmetic(eqn, xs)) is not None:
            settled = 0 < result.factors <= _MOST_FACTORS
            return [result if settled else Value(result.number.normalised(), int(moves))]
    moving = [isinstance(x, Value) and x.factors > 0 for x in xs]
    results = _function(eqn, [_normal(x) if isinstance(x, Value) else x for x in xs], moving)
    return [
        Value(x if isinstance(x, Wide) else Wide.of(x), int(moves)) if is_float(v) else x
        for x, v in zip(results, eqn.outvars, strict=True)
    ]


def widened(closed: ClosedJaxpr, inputs: Sequence[Value], plain: Sequence[bool]) -> list[Any]:
    """The outputs: floats where `plain`, else `Wide`."""
    outputs = evaluate(closed, inputs, partial(_rule, summands(closed, plain)))
    numbers = [x.number for x in map(_value, outputs, closed.jaxpr.outvars)]
    return [_float(x) if flat else x for x, flat in zip(numbers, plain, strict=True)]
