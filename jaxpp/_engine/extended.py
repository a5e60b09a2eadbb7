"""Evaluate rate functions on densities far outside the range of a float.

A density is mantissa · 2**exponent, with an integer exponent that stays fixed for a span of
steps. `prepare` walks a scalar jaxpr once per span, works out the exponent of every intermediate
and the powers of two that line up the operands of each sum, and returns a function of the
mantissas alone. Scaling by a power of two is exact, so within a float's range nothing changes.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from .scalarise import bind

_KEEPS_SCALE = frozenset(("neg", "abs", "copy", "stop_gradient", "convert_element_type"))
_SUMS = frozenset(("add", "add_any", "sub"))
_COMPARISONS = frozenset(("lt", "le", "gt", "ge", "eq", "ne"))
_LINEAR_AT_ZERO = frozenset(("expm1", "log1p", "tanh", "sin", "atan", "sinh"))
# Operations with no rule see a density held within 2**±_REACH.
_REACH = 100


def _layout() -> tuple[Any, int, int]:
    """The integer type of a float's bits, the mantissa's width and the exponent's bias."""
    info = jnp.finfo(jnp.result_type(float))
    return jnp.dtype(f"int{info.bits}"), int(info.nmant), int(info.maxexp) - 1


def power_of_two(exponent: Array, most: int | None = None) -> Array:
    """2**exponent; 0 below a float's range, and at most 2**most."""
    integer, width, bias = _layout()
    low, high = np.int32(-bias), np.int32(bias if most is None else most)
    field = lax.clamp(low, exponent, high).astype(integer) + bias
    return lax.bitcast_convert_type(field << width, jnp.result_type(float))


def exponent_of(x: Array) -> Array:
    """floor(log2 |x|), and 0 where x is zero or not finite."""
    integer, width, bias = _layout()
    field = (lax.bitcast_convert_type(lax.stop_gradient(x), integer) >> width) & (2 * bias + 1)
    usable = (field > 0) & (field < 2 * bias)
    return jnp.where(usable, field - bias, 0).astype(jnp.int32)


def to_float(mantissa: Array, exponent: Array) -> Array:
    """mantissa · 2**exponent, which may round to 0 or to infinity."""
    bias = _layout()[2]
    half = exponent >> 1
    scaled = mantissa * power_of_two(half) * power_of_two(exponent - half)
    return jnp.where((exponent > 2 * bias) & (mantissa > 0), jnp.inf, scaled)


def to_log(mantissa: Array, exponent: Array) -> Array:
    """ln(mantissa · 2**exponent), with a finite gradient at 0."""
    empty = mantissa == 0
    log = jnp.log(jnp.where(empty, 1.0, mantissa)) + exponent.astype(float) * jnp.log(2.0)
    return jnp.where(empty, -jnp.inf, log)


def add(mantissas: Sequence[Array], exponents: Sequence[Array]) -> tuple[Array, Array]:
    """The mantissa and exponent of a sum."""
    pairs = list(zip(mantissas, exponents, strict=True))
    lowest = reduce(jnp.minimum, exponents)
    top = reduce(jnp.maximum, [jnp.where(m == 0, lowest, e) for m, e in pairs])
    return reduce(jnp.add, [m * power_of_two(e - top, _REACH) for m, e in pairs]), top


class Scaled(NamedTuple):
    """What is known of a value at the start of a span."""

    value: Any
    exponent: Array | None = None  # None stands for 0
    fixed: bool = False  # it depends on constant parameters alone
    zero: Any = None  # where it stays 0 throughout; None stands for nowhere
    pending: Any = None  # a constant factor that `value` still lacks, to be merged into a later one

    @property
    def scale(self) -> Any:
        return np.int32(0) if self.exponent is None else self.exponent


def constant(value: Any) -> Scaled:
    is_float = jnp.issubdtype(jnp.result_type(value), jnp.floating) and not jnp.ndim(value)
    return Scaled(value, None, True, value == 0 if is_float else None)


def _unless_zero(x: Scaled, scale: Array, otherwise: Array) -> Array:
    return scale if x.zero is None else jnp.where(x.zero, otherwise, scale)


def _larger_scale(a: Scaled, b: Scaled) -> Array:
    return jnp.maximum(_unless_zero(a, a.scale, b.scale), _unless_zero(b, b.scale, a.scale))


def _shift(x: Scaled, target: Any) -> Array:
    """The factor that takes the mantissa of `x` to units of 2**target."""
    factor = power_of_two(x.scale - target, _REACH)
    return factor if x.pending is None else factor * x.pending


def _chosen_scale(first: Array, a: Scaled, b: Scaled) -> Array:
    """The scale of whichever of two values is picked at the start of the span."""
    picked = jnp.where(first, _unless_zero(a, a.scale, b.scale), _unless_zero(b, b.scale, a.scale))
    return jnp.where(abs(a.scale - b.scale) < _REACH // 2, _larger_scale(a, b), picked)


def _rule(eqn: JaxprEqn, xs: list[Scaled]) -> tuple[list[Array | None], Array | None]:
    """The factor for each operand, and the exponent of the result."""
    name, a, b = eqn.primitive.name, xs[0], xs[-1]
    untouched: list[Array | None] = [None] * len(xs)
    if name in _KEEPS_SCALE and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):  # type: ignore[attr-defined]
        return untouched, a.exponent
    if name == "mul":
        return untouched, a.scale + b.scale
    if name == "div":
        return untouched, a.scale - b.scale
    if name in ("square", "integer_pow"):
        return untouched, a.scale * eqn.params.get("y", 2)
    if name == "sqrt":
        return [_shift(a, a.scale & -2)], a.scale >> 1
    if name in _SUMS or name in _COMPARISONS:
        common = _larger_scale(a, b)
        return [_shift(a, common), _shift(b, common)], common if name in _SUMS else None
    if name in ("max", "min"):
        top = _larger_scale(a, b)
        above = a.value * _shift(a, top) > b.value * _shift(b, top)
        common = _chosen_scale(above == (name == "max"), a, b)
        return [_shift(a, common), _shift(b, common)], common
    if name == "select_n" and len(xs) == 3:
        common = _chosen_scale(a.value == 0, xs[1], b)
        return [None, _shift(xs[1], common), _shift(b, common)], common
    if name in _LINEAR_AT_ZERO:
        excess = jnp.minimum(a.scale + _REACH // 2, 0)
        return [_shift(a, excess)], excess
    if name == "pow" and b.exponent is None:
        excess = a.scale - jnp.clip(a.scale, -_REACH // 4, _REACH // 4)
        whole = jnp.round(excess * lax.stop_gradient(b.value)).astype(jnp.int32)
        # The rounding is moved into the base: (x 2**d)**b with d = excess - whole / b.
        rest = jnp.exp2(excess - whole / jnp.where(whole == 0, 1, b.value))
        return [_shift(a, excess) * jnp.where(b.value == 0, 1, rest), None], whole
    held = [None if x.exponent is None else _shift(x, jnp.minimum(x.scale + _REACH, 0)) for x in xs]
    return held, None


def _stays_zero(name: str, xs: list[Scaled]) -> Any:
    flags = [x.zero for x in xs if x.zero is not None]
    if name == "mul" and flags:
        return reduce(jnp.logical_or, flags)
    if name in _SUMS and len(flags) == 2:
        return flags[0] & flags[1]
    return xs[0].zero if name == "div" or name in _KEEPS_SCALE else None


def _product(*factors: Any) -> Any:
    present = [factor for factor in factors if factor is not None]
    return reduce(jnp.multiply, present) if present else None


def _operation(eqn: JaxprEqn, xs: list[Scaled], needs_range: bool) -> tuple[Any, Array | None, Any]:
    """A function from the operands' mantissas to the results'; exponent; pending factor."""
    name, a, b = eqn.primitive.name, xs[0], xs[-1]
    if all(x.exponent is None for x in xs):
        return partial(bind, eqn), None, None
    if name == "mul" and (a.fixed or b.fixed):
        # A parameter costs nothing inside the span: it joins the next power of two.
        k, other = (1, a) if a.fixed else (0, b)
        return lambda values: [values[k]], xs[k].exponent, _product(xs[k].pending, other.value)
    pending = None
    if name in _SUMS and not needs_range:
        factors, exponent = [None if x.exponent is None else _shift(x, 0) for x in xs], None
    else:
        factors, exponent = _rule(eqn, xs)
    if name in ("mul", "div"):
        pending = _product(a.pending, b.pending if name == "mul" else None)
        factors = [None, None if name == "mul" else b.pending]
    else:
        factors = [x.pending if f is None else f for x, f in zip(xs, factors, strict=True)]
    ready = [_product(x.value, f) if x.fixed else None for x, f in zip(xs, factors, strict=True)]

    def operation(values: list[Any]) -> list[Any]:
        rows = zip(values, factors, ready, strict=True)
        return bind(eqn, [_product(value, f) if r is None else r for value, f, r in rows])

    return operation, exponent, pending


def _needs_range(jaxpr: Any, ranged: Sequence[bool]) -> set[Any]:
    """The values whose exponent matters. The others are terms of a plain float output."""
    needed = [atom for atom, keep in zip(jaxpr.outvars, ranged, strict=True) if keep]
    variables = {atom for atom in needed if not isinstance(atom, Literal)}
    for eqn in reversed(jaxpr.eqns):
        if eqn.primitive.name not in _SUMS | _KEEPS_SCALE or eqn.outvars[0] in variables:
            variables.update(atom for atom in eqn.invars if not isinstance(atom, Literal))
    return variables


def prepare(
    closed: Any, inputs: Sequence[Scaled], ranged: Sequence[bool]
) -> tuple[Callable[..., list[Any]], list[Scaled]]:
    """A function from the inputs' mantissas to the outputs', and the outputs' exponents.

    `ranged` says which outputs must keep their range; the others may round to 0.
    """
    jaxpr = closed.jaxpr
    needs_range = _needs_range(jaxpr, ranged)
    given = [*map(constant, closed.consts), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def look_up(atom: Any) -> Scaled:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    program: list[tuple[JaxprEqn, Callable[[list[Any]], list[Any]]]] = []
    for eqn in jaxpr.eqns:
        xs, name = [look_up(atom) for atom in eqn.invars], eqn.primitive.name
        if all(x.fixed for x in xs):
            results = bind(eqn, [x.value for x in xs])
            known.update(zip(eqn.outvars, map(constant, results), strict=True))
            continue
        operation, exponent, pending = _operation(eqn, xs, eqn.outvars[0] in needs_range)
        program.append((eqn, operation))
        for variable, value in zip(eqn.outvars, operation([x.value for x in xs]), strict=True):
            known[variable] = Scaled(value, exponent, False, _stays_zero(name, xs), pending)

    def run(*mantissas: Any) -> list[Any]:
        env = dict(zip(jaxpr.invars, mantissas, strict=True))

        def read(atom: Any) -> Any:
            start = look_up(atom)
            return start.value if start.fixed else env[atom]

        for eqn, operation in program:
            env.update(
                zip(eqn.outvars, operation([read(atom) for atom in eqn.invars]), strict=True)
            )
        return [read(atom) for atom in jaxpr.outvars]

    return run, [look_up(atom) for atom in jaxpr.outvars]


def rescaler(x: Scaled, exponent: Array | None = None) -> Callable[[Array], Array]:
    """Express the mantissa of `x` in units of 2**exponent."""
    if x.exponent is None and exponent is None:
        return lambda mantissa: mantissa
    factor = _shift(x, 0 if exponent is None else exponent)
    return lambda mantissa: mantissa * factor
