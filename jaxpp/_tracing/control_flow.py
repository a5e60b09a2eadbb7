"""Inline the calls, branches and short loops in a user's function.

Later passes follow a density through a program one equation at a time, and cannot see into the body
of a call or a loop. So a call is replaced by its body, a `lax.cond` by all its branches and a
choice among their results, and a short `lax.scan` by its iterations in a row. A long loop stays a
loop, but its body is rewritten.

Each `rule` here is the interpreter's rule that rewrites the equations of a body. Operands and
results are ordinary arrays or arrays of cells, which hold one traced number in each entry.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.scipy.special import gammasgn

from .._checks import is_traced
from .cells import MAX_UNROLLED, as_array, as_cells, is_cells, map_cells
from .interpreter import Rule, all_equations, evaluate, is_float

_CALLS = ("jit", "closed_call", "custom_vjp_call", "remat2", "checkpoint")
_LONG_GAMMA_FUNCTION = "_gamma_real_impl"  # the call that `jax.scipy.special.gamma` makes
_NOT_DIFFERENTIABLE = frozenset(("while", "stop_gradient", "pure_callback"))
_MAX_WHILE_ITERATIONS = 10_000
"""A while loop then gives NaN, so that one path on which it never ends cannot hang a simulation."""


def _short_gamma_function(x: Array) -> Array:
    """Return Γ(x) as ± exp(ln |Γ(x)|), which is how JAX 0.10.2 computes it.

    JAX 0.12.2 instead spells Γ out in about 2,000 operations on pairs of floats. With each of those
    in extended range, XLA fills the memory and never finishes compiling. The hundreds of constants
    among them would also change the fingerprint by which a stored result knows its model.
    """
    return gammasgn(x) * lax.exp(lax.lgamma(x))


def inlinable_body(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """Return the body of a call that can be inlined, or None for any other equation."""
    name = eqn.primitive.name
    if name == "custom_jvp_call":
        # Inlining drops the derivative that the function's author gave it. JAX could not work
        # that out from the body of a root finder, for example, so such a call stays.
        body = eqn.params["call_jaxpr"]
        primitives = {inner.primitive.name for inner in all_equations(body.jaxpr)}
        return None if primitives & _NOT_DIFFERENTIABLE else body
    if name not in _CALLS:
        return None
    if eqn.params.get("name") == _LONG_GAMMA_FUNCTION:
        return jax.make_jaxpr(_short_gamma_function)(eqn.invars[0].aval)
    body = eqn.params["jaxpr"] if "jaxpr" in eqn.params else eqn.params["call_jaxpr"]
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def _as_jax_arrays(values: list[Any]) -> list[Array]:
    return [jnp.asarray(as_array(value)) for value in values]


def _call(body: ClosedJaxpr, rule: Rule, operands: list[Any]) -> list[Array]:
    """Run a body by the rule, and return ordinary arrays, which JAX's loops need."""
    return _as_jax_arrays(evaluate(body, operands, rule))


def _block_gradient_unless_taken(chosen: Array, branch: int, number: Any) -> Any:
    """Keep a NaN in the derivative of a branch that is not taken from reaching its operands."""
    if not is_traced(number):
        return number
    return lax.select(chosen == branch, number, lax.stop_gradient(number))


def _inline_cond(eqn: JaxprEqn, operands: list[Any], rule: Rule) -> list[Any]:
    """Compute every branch and select one result, as a vmap over the paths would do anyway."""
    chosen = as_array(operands[0])
    results_by_branch = []
    for branch, body in enumerate(eqn.params["branches"]):
        guard = partial(_block_gradient_unless_taken, chosen, branch)
        arguments = [
            map_cells(guard, [operand]) if is_cells(operand) and is_float(atom) else operand
            for operand, atom in zip(operands[1:], eqn.invars[1:], strict=True)
        ]
        results_by_branch.append(evaluate(body, arguments, rule))

    select = partial(lax.select_n, chosen)
    return [map_cells(select, cases) for cases in zip(*results_by_branch, strict=True)]


def _split_scan_operands(eqn: JaxprEqn, operands: list[Any]) -> tuple[list[Any], ...]:
    """Return a scan's constants, its initial carry, and the arrays that it scans over."""
    if "ft_in" in eqn.params:  # Versions after JAX 0.10.2 describe the operands by a tree.
        constant_count, carry_count, _ = map(len, eqn.params["ft_in"].unpack())
    else:
        constant_count = eqn.params["num_consts"]
        carry_count = eqn.params["num_carry"]
    carry_end = constant_count + carry_count
    return operands[:constant_count], operands[constant_count:carry_end], operands[carry_end:]


def _inline_scan(eqn: JaxprEqn, operands: list[Any], rule: Rule) -> list[Any]:
    """Unroll a short scan. Keep a long one, with its body rewritten."""
    body = eqn.params["jaxpr"]
    length = eqn.params["length"]
    reverse = eqn.params["reverse"]
    constants, carry, scanned = _split_scan_operands(eqn, operands)
    carry_count = len(carry)

    if not 0 < length <= MAX_UNROLLED:

        def iterate(carry: list[Array], entries: list[Array]) -> tuple[list[Array], list[Array]]:
            results = _call(body, rule, [*constants, *carry, *entries])
            return results[:carry_count], results[carry_count:]

        final_carry, outputs = lax.scan(
            iterate, _as_jax_arrays(carry), _as_jax_arrays(scanned), length, reverse
        )
        return [*final_carry, *outputs]

    outputs_by_iteration: list[list[Any]] = [[] for _ in range(length)]
    for iteration in reversed(range(length)) if reverse else range(length):
        entries = [array[iteration, ...] for array in scanned]
        results = evaluate(body, [*constants, *carry, *entries], rule)
        carry = results[:carry_count]
        outputs_by_iteration[iteration] = results[carry_count:]
    stacked_outputs = [
        np.stack(list(map(as_cells, output))) for output in zip(*outputs_by_iteration, strict=True)
    ]
    return [*carry, *stacked_outputs]


def _bound_while(eqn: JaxprEqn, operands: list[Any], rule: Rule) -> list[Any]:
    """Keep a while loop, with its body rewritten and a limit on its iterations."""
    condition_end = eqn.params["cond_nconsts"]
    body_end = condition_end + eqn.params["body_nconsts"]
    condition_constants = operands[:condition_end]
    body_constants = operands[condition_end:body_end]

    def goes_on(state: tuple[Any, list[Array]]) -> Array:
        iterations, carry = state
        (condition,) = _call(eqn.params["cond_jaxpr"], rule, [*condition_constants, *carry])
        return condition & (iterations < _MAX_WHILE_ITERATIONS)

    def iterate(state: tuple[Any, list[Array]]) -> tuple[Any, list[Array]]:
        iterations, carry = state
        return iterations + 1, _call(eqn.params["body_jaxpr"], rule, [*body_constants, *carry])

    iterations, results = lax.while_loop(goes_on, iterate, (0, _as_jax_arrays(operands[body_end:])))
    return [
        jnp.where(iterations < _MAX_WHILE_ITERATIONS, result, jnp.nan) if is_float(atom) else result
        for result, atom in zip(results, eqn.outvars, strict=True)
    ]


CONTROL_FLOW: dict[str, Callable[[JaxprEqn, list[Any], Rule], list[Any]]] = {
    "cond": _inline_cond,
    "scan": _inline_scan,
    "while": _bound_while,
}
"""How to rewrite each primitive that branches or loops."""
