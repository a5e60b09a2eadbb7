"""Rewrite a traced program as operations on single numbers: scalarisation.

The solver keeps a separate array for each state, with the paths along it. A user may still write
`A @ u`, `u.sum()` or `u[::-1]`. This pass writes such operations out entry by entry. For two
states, `(k * u).sum()` changes as follows:

    inputs u[2], k                 inputs u0, u1, k
    a = mul k u             →      a0 = mul k u0
    b = reduce_sum a               a1 = mul k u1
                                   b = add a0 a1

Later passes can then see exactly which states and parameters each rate reads. Calls are inlined and
constants are folded on the way. Large arrays, such as a table of temperatures, stay whole.

The pass runs the program on arrays of *cells*, which are NumPy arrays that hold one traced number
in each entry, and lets JAX record what happens to those numbers.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .._checks import is_traced
from . import host
from .cells import MAX_UNROLLED, as_array, as_cells, is_cells, map_cells, pack, reduce_cells
from .control_flow import CONTROL_FLOW, inlinable_body
from .interpreter import ELEMENTWISE, MOVES, bind, evaluate, input_types, type_of, without_dead_code
from .matrix_products import sum_of_products

_Combine = Callable[[Any, Any], Any]
_REDUCTIONS: dict[str, _Combine] = {
    "reduce_sum": operator.add,
    "reduce_prod": operator.mul,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
}
_CUMULATIVE: dict[str, _Combine] = {
    "cumsum": operator.add,
    "cumprod": operator.mul,
    "cummax": jnp.maximum,
    "cummin": jnp.minimum,
}


def scalarise(program: ClosedJaxpr, split: Sequence[bool] | None = None) -> ClosedJaxpr:
    """Return a program that computes the same on single numbers.

    Args:
        program: Any traced program.
        split: For each input, whether each of its entries becomes an input of its own. By default
            none does. The entries of the outputs always become separate outputs.
    """
    types = input_types(program)
    if split is None:
        split = [False] * len(types)

    def run_on_cells(*inputs: Any) -> list[Any]:
        arguments = []
        for value, array_type, is_split in zip(inputs, types, split, strict=True):
            if is_split:
                value = pack(value, array_type.shape)
            elif value.size <= MAX_UNROLLED:
                value = as_cells(value)
            arguments.append(value)
        outputs = evaluate(program, arguments, _scalarise_equation)
        return [entry for output in outputs for entry in as_cells(output).flat]

    placeholders = [
        [jax.ShapeDtypeStruct((), array_type.dtype)] * array_type.size if is_split else array_type
        for array_type, is_split in zip(types, split, strict=True)
    ]
    return without_dead_code(jax.make_jaxpr(run_on_cells)(*placeholders))


def bind_or_fold(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation. If its operands are constants, compute it now: constant folding."""
    if is_traced(operands) or eqn.effects or eqn.primitive.name.startswith("random"):
        return bind(eqn, operands)
    return host.apply_once(eqn, operands)


def _scalarise_equation(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    """Apply one equation to cells if that is possible, and to whole arrays otherwise."""
    name = eqn.primitive.name
    body = inlinable_body(eqn)
    if body is not None:
        return evaluate(body, operands, _scalarise_equation)
    if name in CONTROL_FLOW:
        return CONTROL_FLOW[name](eqn, operands, _scalarise_equation)

    if _is_worth_writing_out(eqn, operands):
        results = _write_out(eqn, operands)
        if results:
            return results

    arrays = list(map(as_array, operands))
    # No matrix product may be left, since JAX 0.10.2 miscompiles a batched one on the CPU.
    results = (
        [sum_of_products(eqn, *arrays)] if name == "dot_general" else bind_or_fold(eqn, arrays)
    )
    return [
        as_cells(result) if is_traced(result) and result.size <= MAX_UNROLLED else result
        for result in results
    ]


def _is_worth_writing_out(eqn: JaxprEqn, operands: list[Any]) -> bool:
    """Test whether some operand is already in cells, and no array of the equation is large."""
    cell_counts = [operand.size for operand in operands if is_cells(operand)]
    if not cell_counts:
        return False
    # However many states there are, a matrix of their interactions is written out too.
    largest = max(MAX_UNROLLED, max(cell_counts) ** 2)
    return all(0 < type_of(atom).size <= largest for atom in (*eqn.invars, *eqn.outvars))


def _write_out(eqn: JaxprEqn, operands: list[Any]) -> list[np.ndarray] | None:
    """Apply an equation entry by entry. Return None if we have no way to."""
    name = eqn.primitive.name
    if name in MOVES:
        return _rearrange(eqn, operands)
    if name.startswith("scatter"):
        return _scatter(eqn, operands)
    if name in ELEMENTWISE:
        return [map_cells(lambda *numbers: bind_or_fold(eqn, numbers)[0], operands)]
    if name in _REDUCTIONS:
        return [reduce_cells(as_cells(operands[0]), eqn.params["axes"], _REDUCTIONS[name])]
    if name in _CUMULATIVE:
        return [_accumulate(eqn, as_cells(operands[0]))]
    if name == "dot_general":
        return [sum_of_products(eqn, *map(as_cells, operands))]
    return None


def _rearrange(eqn: JaxprEqn, operands: list[Any]) -> list[np.ndarray] | None:
    """Index, slice, join or reshape cells. Return None if an index is traced or out of range.

    We number the cells, and run the operation on those serial numbers to learn where each goes.
    """
    holds_entries = range(len(operands))[MOVES[eqn.primitive.name]]
    indices = {
        position: as_array(operand)
        for position, operand in enumerate(operands)
        if position not in holds_entries
    }
    if is_traced(indices):
        return None

    entries: list[Any] = []
    numbered = []
    for position, operand in enumerate(operands):
        if position in indices:
            numbered.append(indices[position])
            continue
        cells = as_cells(operand)
        serial_numbers = len(entries) + np.arange(cells.size, dtype=float)
        numbered.append(serial_numbers.reshape(cells.shape))
        entries.extend(cells.flat)

    results = []
    for origins in host.apply_once(eqn, numbered, cast=False):
        if not np.all((origins >= 0) & (origins < len(entries))):
            return None
        results.append(pack([entries[int(origin)] for origin in origins.flat], origins.shape))
    return results


def _scatter(eqn: JaxprEqn, operands: list[Any]) -> list[np.ndarray] | None:
    """Apply `.at[indices].set`, `.add` and their like. Return None if the indices are traced."""
    target = as_cells(operands[0])
    indices = as_array(operands[1])
    updates = as_cells(operands[2])
    if is_traced(indices):
        return None

    def combine(old: Any, update: Any) -> Any:
        if eqn.params["update_jaxpr"] is None:  # This is `.set`.
            return update
        body = ClosedJaxpr(eqn.params["update_jaxpr"], eqn.params["update_consts"])
        return as_array(evaluate(body, [old, update], _scalarise_equation)[0])

    entries = list(target.flat)
    for update, one_hot in zip(updates.flat, np.eye(updates.size, dtype=np.float32), strict=True):
        # To learn where this update lands, we scatter a single 1 into an array of zeros.
        with jax.ensure_compile_time_eval():
            is_hit = lax.scatter_add(
                np.zeros(target.shape, np.float32),
                indices,
                one_hot.reshape(updates.shape),
                dimension_numbers=eqn.params["dimension_numbers"],
                mode=eqn.params["mode"],
            )
        for position in np.flatnonzero(np.asarray(is_hit)):
            entries[position] = combine(entries[position], update)
    return [pack(entries, target.shape)]


def _accumulate(eqn: JaxprEqn, cells: np.ndarray) -> np.ndarray:
    """Compute a cumulative sum, product, maximum or minimum."""
    axis = eqn.params["axis"]
    accumulate = np.frompyfunc(_CUMULATIVE[eqn.primitive.name], 2, 1).accumulate
    if eqn.params["reverse"]:
        return np.flip(accumulate(np.flip(cells, axis), axis=axis), axis)
    return accumulate(cells, axis=axis)
