"""The one jaxpr interpreter. Each pass over a user's function is a rule given to `evaluate`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]

COMPARISONS = frozenset("lt le gt ge eq ne lt_to le_to".split())
SUMS = frozenset(("add", "add_any", "sub"))
ELEMENTWISE = (SUMS | COMPARISONS) | frozenset(
    "mul div rem neg abs sign max min clamp square integer_pow pow sqrt rsqrt cbrt exp exp2 expm1 "
    "log log1p logistic sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc "
    "erf_inv lgamma digamma igamma igammac bessel_i0e bessel_i1e floor ceil round is_finite and or "
    "not xor select_n convert_element_type copy stop_gradient".split()
)
MOVES = {
    **dict.fromkeys(("stack", "concatenate", "pad"), slice(None)),
    **dict.fromkeys("slice squeeze reshape broadcast_in_dim transpose rev".split(), slice(1)),
    **dict.fromkeys(("unstack", "split", "tile", "gather", "dynamic_slice"), slice(1)),
    "dynamic_update_slice": slice(2),
}
"""Operations that only move entries about, with the operands that hold the entries."""


def dtype_of(atom: Any) -> Any:
    return atom.aval.dtype


def is_float(atom: Any) -> bool:
    return jax.numpy.issubdtype(atom.aval.dtype, jax.numpy.floating)


def is_zero(atom: Any) -> bool:
    """Whether it is the constant 0, whatever the inputs are."""
    return isinstance(atom, Literal) and bool(atom.val == 0)


def _working(value: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(value) if isinstance(value, np.dtype) else value


def bind(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply the operation in the working precision, whichever it was traced in.

    Constants are copied: JAX remembers an array's first precision for as long as it lives.
    """
    with np.errstate(over="ignore"):
        operands = [
            np.array(x, _working(dtype_of(atom))) if isinstance(x, np.ndarray | np.generic) else x
            for x, atom in zip(operands, eqn.invars, strict=True)
        ]
    params = {name: _working(value) for name, value in eqn.params.items()}
    if params.get("vmap_method", "") is None:
        params["vmap_method"] = "sequential"
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(params))
    return list(result) if eqn.primitive.multiple_results else [result]


def _constant(value: Any, atom: Any) -> Any:
    if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(
        atom.aval.dtype, jax.dtypes.extended
    ):
        return value
    # A Python number keeps its digits and its range, even in a float32 trace.
    return np.array(value, float if isinstance(value, float) else atom.aval.dtype)


def evaluate(
    closed: ClosedJaxpr, arguments: Sequence[Any], rule: Rule = bind, env: Any = None
) -> list[Any]:
    """The outputs, with `rule` for each operation. Constants reach it as NumPy arrays.

    `env`, if given, receives every intermediate value.
    """
    jaxpr, env = closed.jaxpr, {} if env is None else env
    env.update(zip(jaxpr.constvars, map(_constant, closed.consts, jaxpr.constvars), strict=True))
    env.update(zip(jaxpr.invars, arguments, strict=True))
    for eqn in jaxpr.eqns:
        env.update(zip(eqn.outvars, rule(eqn, read(env, eqn.invars)), strict=True))
    return read(env, jaxpr.outvars)


def read(env: dict[Any, Any], atoms: Iterable[Any]) -> list[Any]:
    return [_constant(a.val, a) if isinstance(a, Literal) else env[a] for a in atoms]


def variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def all_equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Those inside loops and calls too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from all_equations(inner)


def nested_programs(closed: ClosedJaxpr) -> Iterator[ClosedJaxpr]:
    """Yield the body of each call, loop and branch in the program, with its constants."""
    for eqn in closed.jaxpr.eqns:
        for name, parameter in sorted(eqn.params.items()):
            for body in parameter if name == "branches" else [parameter]:
                if isinstance(body, ClosedJaxpr):
                    yield body
                    yield from nested_programs(body)


def without_dead_code(
    closed: ClosedJaxpr, outputs: slice = slice(None), effects: bool = True
) -> ClosedJaxpr:
    """With some of its outputs, and only the operations that those need."""
    jaxpr, kept = closed.jaxpr, []
    live = set(variables(jaxpr.outvars[outputs]))
    for eqn in reversed(jaxpr.eqns):
        if (effects and eqn.effects) or live.intersection(eqn.outvars):
            kept.append(eqn)
            live.update(variables(eqn.invars))
    debug = jaxpr.debug_info._replace(result_paths=None)
    jaxpr = jaxpr.replace(eqns=kept[::-1], outvars=jaxpr.outvars[outputs], debug_info=debug)
    return ClosedJaxpr(jaxpr, closed.consts)


def input_dependencies(closed: ClosedJaxpr) -> dict[Any, frozenset[int]]:
    """For each variable, the places of the inputs on which it depends."""

    def union(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        found = frozenset[int]().union(*(x for x in operands if isinstance(x, frozenset)))
        return [found] * len(eqn.outvars)

    env: dict[Any, Any] = {}
    evaluate(closed, [frozenset([i]) for i in range(len(closed.jaxpr.invars))], union, env)
    return {v: found if isinstance(found, frozenset) else frozenset() for v, found in env.items()}


def precomputing_rule(closed: ClosedJaxpr, known: Sequence[Any]) -> Rule:
    """Do now all that depends only on the inputs that are not None. The rule looks it up."""
    done: dict[Any, Any] = {}

    def early(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if any(x is None for x in operands):
            return [None] * len(eqn.outvars)
        done[id(eqn)] = bind(eqn, operands)
        return done[id(eqn)]

    def late(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        return done[id(eqn)] if id(eqn) in done else bind(eqn, operands)

    evaluate(closed, known, early)
    return late


def without_repeats(closed: ClosedJaxpr) -> ClosedJaxpr:
    """With each operation on the same operands done once, and only those that are needed."""
    same: dict[Any, Any] = {}
    seen: dict[Any, Any] = {}
    kept = []

    def renamed(atoms: Sequence[Any]) -> list[Any]:
        return [a if isinstance(a, Literal) else same.get(a, a) for a in atoms]

    for eqn in closed.jaxpr.eqns:
        eqn = eqn.replace(invars=renamed(eqn.invars))
        operands = [
            (np.asarray(a.val).tobytes(), a.aval) if isinstance(a, Literal) else a
            for a in eqn.invars
        ]
        key = id(eqn) if eqn.effects else (eqn.primitive, *operands, *eqn.params.items())
        if key in seen:
            same.update(zip(eqn.outvars, seen[key], strict=True))
        else:
            seen[key] = eqn.outvars
            kept.append(eqn)
    jaxpr = closed.jaxpr.replace(eqns=kept, outvars=renamed(closed.jaxpr.outvars))
    return without_dead_code(ClosedJaxpr(jaxpr, closed.consts))
