"""Keep a large model's function in arrays, so that its program does not grow with its states."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .._checks import is_traced
from .interpreter import ELEMENTWISE, MOVES, evaluate, without_dead_code
from .scalars import body_of, folded

FEW_STATES = 8
"""The most for which one array for each state is the better program."""
_SUPPORTED = ELEMENTWISE | set(MOVES) | {"reduce_sum", "dot_general"}


def _open(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    body = body_of(eqn)
    return folded(eqn, operands) if body is None else evaluate(body, operands, _open)


def opened(closed: ClosedJaxpr) -> ClosedJaxpr | None:
    """With its calls opened; None if it holds an operation that is only known on single numbers."""
    if is_traced(closed.consts):
        return None
    found = without_dead_code(
        jax.make_jaxpr(lambda *xs: evaluate(closed, xs, _open))(*closed.in_avals)
    )
    return found if {eqn.primitive.name for eqn in found.jaxpr.eqns} <= _SUPPORTED else None


def by_entries(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same operations, between inputs and outputs that are single numbers."""
    avals: list[Any] = closed.in_avals

    def function(*entries: list[Any]) -> list[Any]:
        pairs = zip(entries, avals, strict=True)
        inputs = [jnp.stack(x).reshape(aval.shape) if aval.shape else x[0] for x, aval in pairs]
        return [entry for output in evaluate(closed, inputs) for entry in output]

    examples = [[jax.ShapeDtypeStruct((), aval.dtype)] * aval.size for aval in avals]
    return without_dead_code(jax.make_jaxpr(function)(*examples))
