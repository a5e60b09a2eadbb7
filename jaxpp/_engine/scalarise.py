"""Rewrite a rate function that works on a state vector as one that works on single states.

The stepper keeps one array per state, with paths on the last axis. Users may still write `A @ u`
or `u.sum()`: here such operations become scalar ones. They then run as fast as a model written
state by state, get the extended range of `extended`, and avoid the batched matrix-vector product
that JAX 0.10.2 miscompiles on the CPU.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from .._checks import is_traced

_ELEMENTWISE = frozenset(
    "add add_any sub mul div neg abs max min square integer_pow pow sqrt exp expm1 log log1p tanh "
    "sin cos atan sinh logistic lt le gt ge eq ne and or not select_n convert_element_type "
    "copy stop_gradient".split()
)
# Operations that only move entries about, with the operands that hold the entries.
_MOVES = {
    **dict.fromkeys(("stack", "concatenate", "pad"), slice(None)),
    **dict.fromkeys("slice squeeze reshape broadcast_in_dim transpose rev".split(), slice(1)),
    **dict.fromkeys(("unstack", "split", "tile", "gather", "dynamic_slice"), slice(1)),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": operator.add,
    "reduce_prod": operator.mul,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
}


def bind(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def read(env: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else env[atom] for atom in atoms]


def _is_cells(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _pack(entries: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    """An object array with one scalar in each cell."""
    cells = np.empty(len(entries), object)
    for i, entry in enumerate(entries):
        cells[i] = entry
    return cells.reshape(shape)


def _cells(value: Any) -> np.ndarray:
    if _is_cells(value):
        return value
    if not np.ndim(value):
        return _pack([value], ())
    whole = value if is_traced(value) else np.asarray(value)
    return _pack([whole[index] for index in np.ndindex(whole.shape)], whole.shape)


def _whole(value: Any) -> Any:
    if not _is_cells(value):
        return value
    return jnp.array(list(value.flat)).reshape(value.shape) if value.ndim else value.item()


def _move(eqn: JaxprEqn, operands: list[Any]) -> list[Any] | None:
    """Run the operation on serial numbers to learn where each entry goes."""
    holders = range(len(operands))[_MOVES[eqn.primitive.name]]
    indices = [x for i, x in enumerate(operands) if i not in holders]
    if any(_is_cells(x) or is_traced(x) for x in indices):
        return None
    pool: list[Any] = []
    numbered = list(operands)
    for i in holders:
        cells = _cells(operands[i])
        numbered[i] = np.arange(len(pool), len(pool) + cells.size, dtype="f4").reshape(cells.shape)
        pool.extend(cells.flat)
    with jax.ensure_compile_time_eval():
        places = [np.asarray(place) for place in bind(eqn, numbered)]
    if any(np.isnan(place).any() for place in places):
        return None
    return [_pack([pool[int(i)] for i in place.flat], place.shape) for place in places]


def _scatter_add(eqn: JaxprEqn, operands: list[Any]) -> list[Any] | None:
    base, indices, updates = _cells(operands[0]), operands[1], _cells(operands[2])
    if _is_cells(indices) or is_traced(indices):
        return None
    sums, dtype = list(base.flat), jnp.result_type(float)
    for update, unit in zip(updates.flat, np.eye(updates.size, dtype=dtype), strict=True):
        with jax.ensure_compile_time_eval():
            (hit,) = bind(eqn, [np.zeros(base.shape, dtype), indices, unit.reshape(updates.shape)])
        for i in np.flatnonzero(np.asarray(hit)):
            sums[i] = sums[i] + update
    return [_pack(sums, base.shape)]


def _reduce(cells: np.ndarray, axes: Sequence[int], combine: Callable[[Any, Any], Any]) -> Any:
    kept = tuple(size for axis, size in enumerate(cells.shape) if axis not in axes)
    rows = np.moveaxis(cells, list(axes), range(-len(axes), 0)).reshape(int(np.prod(kept)), -1)
    return _pack([reduce(combine, row) for row in rows], kept)


def _expand(eqn: JaxprEqn, operands: list[Any]) -> list[Any] | None:
    name = eqn.primitive.name
    if name in _MOVES:
        return _move(eqn, operands)
    if name == "scatter-add":
        return _scatter_add(eqn, operands)
    if name in _ELEMENTWISE:
        spread = np.broadcast_arrays(*map(_cells, operands))
        rows = zip(*(cells.flat for cells in spread), strict=True)
        return [_pack([bind(eqn, row)[0] for row in rows], spread[0].shape)]
    if name in _REDUCTIONS and operands[0].size:
        return [_reduce(operands[0], eqn.params["axes"], _REDUCTIONS[name])]
    if name == "dot_general":
        summed, batched = eqn.params["dimension_numbers"]
        if not batched[0]:
            left, right = map(_cells, operands)
            return [np.tensordot(left, right, axes=summed)]
    return None


def _evaluate(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    env = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    for eqn in jaxpr.eqns:
        operands = read(env, eqn.invars)
        if eqn.primitive.name == "jit":
            results = _evaluate(eqn.params["jaxpr"], operands)
        elif any(map(_is_cells, operands)):
            results = _expand(eqn, operands) or list(
                map(_cells, bind(eqn, [*map(_whole, operands)]))
            )
        elif is_traced(operands):
            results = bind(eqn, operands)
        else:
            with jax.ensure_compile_time_eval():
                results = bind(eqn, operands)
        env.update(zip(eqn.outvars, results, strict=True))
    return read(env, jaxpr.outvars)


def scalarise(function: Callable[..., jax.Array], u: Sequence[Any], *rest: Any) -> list[Any]:
    """The entries of `function(stack(u), *rest)`, from scalar operations wherever possible."""
    closed = jax.make_jaxpr(function)(jnp.zeros(len(u)), *rest)
    others = [_cells(leaf) for leaf in jax.tree.leaves(rest)]
    (result,) = _evaluate(closed, [_pack(u, (len(u),)), *others])
    return list(_cells(result).flat)
