"""An interpreter for JAX's traced programs, and the basic compiler passes that are built on it.

A traced program, or jaxpr, is a list of *equations*. Each applies one *primitive*, such as `mul`,
to some *atoms*, which are variables or literal numbers. For example, r (1 - x) is

    inputs x, r
    a = sub 1.0 x
    b = mul r a
    outputs b

`evaluate` walks down such a list, and calls a *rule* for each equation. The default rule, `bind`,
applies the primitive. Other rules give the same program another meaning: they run it in NumPy, or
follow which inputs each value depends on. A rule that runs under `jax.make_jaxpr` writes a new
program. JAX's guide "Writing custom Jaxpr interpreters in JAX" describes the technique.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

Atom = Var | Literal
Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]
"""A function from an equation and its operands' values to its results' values.

Each rule chooses what a value is: an array, a set of inputs, the degree of a polynomial.
"""
Environment = dict[Var, Any]
"""The value of each variable of a program."""

COMPARISONS = frozenset("lt le gt ge eq ne lt_to le_to".split())
SUMS = frozenset(("add", "add_any", "sub"))
ELEMENTWISE = (SUMS | COMPARISONS) | frozenset(
    "mul div rem neg abs sign max min clamp square integer_pow pow sqrt rsqrt cbrt exp exp2 expm1 "
    "log log1p logistic sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc "
    "erf_inv lgamma digamma igamma igammac bessel_i0e bessel_i1e floor ceil round is_finite and or "
    "not xor select_n convert_element_type copy stop_gradient".split()
)
"""The primitives that work on each entry of an array separately."""

_ALL_OPERANDS = slice(None)
_FIRST_OPERAND = slice(1)
_FIRST_TWO_OPERANDS = slice(2)
MOVES = {
    **dict.fromkeys("stack concatenate pad".split(), _ALL_OPERANDS),
    **dict.fromkeys("slice squeeze reshape broadcast_in_dim transpose rev".split(), _FIRST_OPERAND),
    **dict.fromkeys("unstack split tile gather dynamic_slice".split(), _FIRST_OPERAND),
    "dynamic_update_slice": _FIRST_TWO_OPERANDS,
}
"""The primitives that only rearrange entries, each with the operands that hold those entries.

Their other operands are indices.
"""


def type_of(atom: Atom) -> ShapedArray:
    """Return the shape and the dtype of an atom."""
    return cast(ShapedArray, atom.aval)


def input_types(program: ClosedJaxpr) -> list[ShapedArray]:
    return [type_of(variable) for variable in program.jaxpr.invars]


def is_float(atom: Atom) -> bool:
    return jnp.issubdtype(type_of(atom).dtype, jnp.floating)


def is_zero(atom: Atom) -> bool:
    """Test whether an atom is the constant 0, whatever the program's inputs are."""
    return isinstance(atom, Literal) and bool(atom.val == 0)


def has_64_bits(atoms: Iterable[Atom]) -> bool:
    """Test whether any atom has a type that exists only in JAX's 64-bit mode."""
    return any(type_of(atom).dtype.itemsize == 8 for atom in atoms)


def variables(atoms: Iterable[Atom]) -> list[Var]:
    """Return the atoms that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def defining_equations(program: ClosedJaxpr) -> dict[Var, JaxprEqn]:
    """Map each variable that the program computes to the equation that computes it."""
    return {variable: eqn for eqn in program.jaxpr.eqns for variable in eqn.outvars}


def all_equations(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    """Yield every equation, including those inside loops, branches and calls."""
    for eqn in jaxpr.eqns:
        yield eqn
        for body in jaxprs_in_params(eqn.params):
            yield from all_equations(body)


def nested_programs(program: ClosedJaxpr) -> Iterator[ClosedJaxpr]:
    """Yield the body of each call, loop and branch in the program, with its constants."""
    for eqn in program.jaxpr.eqns:
        for name, parameter in sorted(eqn.params.items()):
            for body in parameter if name == "branches" else [parameter]:
                if isinstance(body, ClosedJaxpr):
                    yield body
                    yield from nested_programs(body)


def _in_current_precision(setting: Any) -> Any:
    """Turn a 64-bit dtype into its 32-bit one, unless 64-bit mode is on. Leave anything else."""
    return jax.dtypes.canonicalize_dtype(setting) if isinstance(setting, np.dtype) else setting


def bind(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's primitive in JAX's current precision, whichever it was traced in."""
    converted = []
    for operand, atom in zip(operands, eqn.invars, strict=True):
        if isinstance(operand, np.ndarray | np.generic):
            # This must be a copy: JAX 0.10.2 remembers the precision in which it first saw a
            # NumPy array for as long as that array lives.
            with np.errstate(over="ignore"):
                operand = np.array(operand, _in_current_precision(type_of(atom).dtype))
        converted.append(operand)

    params = {name: _in_current_precision(value) for name, value in eqn.params.items()}
    if "vmap_method" in params and params["vmap_method"] is None:
        # The user's `jax.pure_callback` does not say how to map it over paths, so call it for each.
        params["vmap_method"] = "sequential"

    result = eqn.primitive.bind(*converted, **eqn.primitive.get_bind_params(params))
    return list(result) if eqn.primitive.multiple_results else [result]


def _as_numpy(constant: Any, atom: Atom) -> Any:
    """Convert a program's constant to a NumPy array, unless it is a tracer or a random key."""
    dtype = type_of(atom).dtype
    if isinstance(constant, jax.core.Tracer) or jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return constant
    # A Python float keeps its digits and its range, even in a float32 program.
    return np.array(constant, float if isinstance(constant, float) else dtype)


def literal_value(literal: Literal) -> np.ndarray:
    return _as_numpy(literal.val, literal)


def read(env: Mapping[Var, Any], atom: Atom) -> Any:
    """Return the value of a literal, or that of a variable in the environment."""
    return literal_value(atom) if isinstance(atom, Literal) else env[atom]


def evaluate(
    program: ClosedJaxpr,
    arguments: Sequence[Any],
    rule: Rule = bind,
    env: Environment | None = None,
) -> list[Any]:
    """Run a program, and return its outputs.

    Args:
        program: The traced program.
        arguments: A value for each of its inputs.
        rule: What to do for each equation. Constants reach it as NumPy arrays.
        env: A dict that is filled with the value of every variable, for callers that need them.
    """
    jaxpr = program.jaxpr
    if env is None:
        env = {}
    for variable, constant in zip(jaxpr.constvars, program.consts, strict=True):
        env[variable] = _as_numpy(constant, variable)
    env.update(zip(jaxpr.invars, arguments, strict=True))

    for eqn in jaxpr.eqns:
        results = rule(eqn, [read(env, atom) for atom in eqn.invars])
        env.update(zip(eqn.outvars, results, strict=True))
    return [read(env, atom) for atom in jaxpr.outvars]


def input_dependencies(program: ClosedJaxpr) -> dict[Var, frozenset[int]]:
    """Map each variable to the positions of the inputs on which it depends."""

    def as_set(value: object) -> frozenset[int]:
        return value if isinstance(value, frozenset) else frozenset()  # A constant has none.

    def unite(eqn: JaxprEqn, operands: list[object]) -> list[frozenset[int]]:
        return [frozenset[int]().union(*map(as_set, operands))] * len(eqn.outvars)

    env: Environment = {}
    inputs = [frozenset([position]) for position in range(len(program.jaxpr.invars))]
    evaluate(program, inputs, unite, env)
    return {variable: as_set(value) for variable, value in env.items()}


def precomputing_rule(program: ClosedJaxpr, known: Sequence[Any]) -> Rule:
    """Compute now whatever depends only on the known inputs: partial evaluation.

    The solver uses this to move work on the parameters out of its loop over time.

    Args:
        program: The program that will later be run with all its inputs.
        known: A value for each input that is known now, and None for each of the others.

    Returns:
        A rule for `evaluate`, which looks those results up and computes only the rest.
    """
    precomputed: dict[int, list[Any]] = {}

    def precompute(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if any(operand is None for operand in operands):
            return [None] * len(eqn.outvars)
        precomputed[id(eqn)] = bind(eqn, operands)
        return precomputed[id(eqn)]

    def look_up_or_compute(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        return precomputed[id(eqn)] if id(eqn) in precomputed else bind(eqn, operands)

    evaluate(program, known, precompute)
    return look_up_or_compute


def without_dead_code(
    program: ClosedJaxpr, outputs: slice = slice(None), effects: bool = True
) -> ClosedJaxpr:
    """Remove the equations that no output needs: dead-code elimination.

    Args:
        program: The program to shorten. Its inputs stay as they are.
        outputs: The outputs to keep.
        effects: Whether to keep equations with side effects, such as `jax.debug.print`.
    """
    jaxpr = program.jaxpr
    needed = set(variables(jaxpr.outvars[outputs]))
    kept = []
    for eqn in reversed(jaxpr.eqns):
        if (effects and eqn.effects) or needed.intersection(eqn.outvars):
            kept.append(eqn)
            needed.update(variables(eqn.invars))
    kept.reverse()

    # The names that JAX keeps of the outputs would no longer match them.
    debug_info = jaxpr.debug_info._replace(result_paths=None)
    jaxpr = jaxpr.replace(eqns=kept, outvars=jaxpr.outvars[outputs], debug_info=debug_info)
    return ClosedJaxpr(jaxpr, program.consts)


def _computation_key(eqn: JaxprEqn) -> Hashable:
    """Return a key that two equations share only if one can stand for the other."""
    if eqn.effects:
        return id(eqn)
    operands = [
        (np.asarray(atom.val).tobytes(), atom.aval) if isinstance(atom, Literal) else atom
        for atom in eqn.invars
    ]
    return (eqn.primitive, *operands, *eqn.params.items())


def without_common_subexpressions(program: ClosedJaxpr) -> ClosedJaxpr:
    """Compute each repeated operation only once, and then remove the dead code."""
    replacements: dict[Var, Var] = {}
    first_equations: dict[Hashable, JaxprEqn] = {}

    def replace(atoms: Sequence[Atom]) -> list[Atom]:
        return [
            atom if isinstance(atom, Literal) else replacements.get(atom, atom) for atom in atoms
        ]

    for eqn in program.jaxpr.eqns:
        eqn = eqn.replace(invars=replace(eqn.invars))
        first = first_equations.setdefault(_computation_key(eqn), eqn)
        if first is not eqn:
            replacements.update(zip(eqn.outvars, first.outvars, strict=True))

    jaxpr = program.jaxpr.replace(
        eqns=list(first_equations.values()), outvars=replace(program.jaxpr.outvars)
    )
    return without_dead_code(ClosedJaxpr(jaxpr, program.consts))
