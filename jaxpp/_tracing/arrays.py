"""Keep a large model's program in whole arrays, so that it does not grow with the states.

A small model's program is written out as operations on single numbers, which run fastest. But
`A @ u` for 100 species would then be 20,000 operations, and slow to compile. So a model with many
states keeps its array operations, provided that all later passes can handle them.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .._checks import is_traced
from .control_flow import inlinable_body
from .interpreter import ELEMENTWISE, MOVES, evaluate, input_types, without_dead_code
from .scalars import bind_or_fold

FEW_STATES = 8
"""A model with at most this many states is always written out as single numbers."""
_SUPPORTED_ON_ARRAYS = ELEMENTWISE | set(MOVES) | {"reduce_sum", "dot_general"}


def _inline_calls(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    body = inlinable_body(eqn)
    return bind_or_fold(eqn, operands) if body is None else evaluate(body, operands, _inline_calls)


def as_array_program(program: ClosedJaxpr) -> ClosedJaxpr | None:
    """Inline a program's calls and fold its constants, but leave its arrays whole.

    Return None if it reads a value that an enclosing `jax.jit` or `jax.grad` traces, or has an
    operation that later passes can handle only on single numbers.
    """
    if is_traced(program.consts):
        return None

    def run_inlined(*inputs: Array) -> list[Array]:
        return evaluate(program, inputs, _inline_calls)

    inlined = without_dead_code(jax.make_jaxpr(run_inlined)(*program.in_avals))
    primitives = {eqn.primitive.name for eqn in inlined.jaxpr.eqns}
    return inlined if primitives <= _SUPPORTED_ON_ARRAYS else None


def with_scalar_interface(program: ClosedJaxpr) -> ClosedJaxpr:
    """Wrap a program on arrays so that each entry of its inputs and outputs is a separate one.

    It can then be called exactly as a program on single numbers is.
    """
    types = input_types(program)

    def run_on_entries(*entries_by_input: list[Array]) -> list[Array]:
        inputs = [
            jnp.stack(entries).reshape(array_type.shape) if array_type.shape else entries[0]
            for entries, array_type in zip(entries_by_input, types, strict=True)
        ]
        return [entry for output in evaluate(program, inputs) for entry in output]

    placeholders = [
        [jax.ShapeDtypeStruct((), array_type.dtype)] * array_type.size for array_type in types
    ]
    return without_dead_code(jax.make_jaxpr(run_on_entries)(*placeholders))
