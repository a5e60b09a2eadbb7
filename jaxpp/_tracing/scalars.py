"""Flatten a function into operations on single numbers.

The stepper keeps one array per state, with paths on the last axis. Users may still write `A @ u`,
`u.sum()` or `lax.cond`: here calls, branches and short loops are opened, and operations on small
arrays become scalar ones. No matrix product is left, even inside a long loop, since JAX 0.10.2
miscompiles a batched one on the CPU.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .._checks import is_traced
from . import host
from .interpreter import (
    ELEMENTWISE,
    MOVES,
    all_equations,
    bind,
    evaluate,
    is_float,
    without_dead_code,
)

_SHORT = 64  # the most entries of an array, or turns of a loop, that are written out
MOST_TURNS = 10_000  # of a while loop, which then gives NaN
_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "sum": operator.add,
    "prod": operator.mul,
    "max": jnp.maximum,
    "min": jnp.minimum,
}


def _is_cells(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def pack(entries: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    """An object array with one scalar in each cell."""
    cells = np.empty(len(entries), object)
    for i, entry in enumerate(entries):
        cells[i] = entry
    return cells.reshape(shape)


def _cells(value: Any) -> np.ndarray:
    if _is_cells(value):
        return value
    entries = [value[index] for index in np.ndindex(value.shape)] if value.ndim else [value]
    return pack(entries, value.shape)


def _whole(value: Any) -> Any:
    if not _is_cells(value):
        return value
    if not value.ndim:
        return value.item()
    return (jnp if is_traced(list(value.flat)) else np).array(list(value.flat)).reshape(value.shape)


def folded(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The operation; done at once, on the host, if its operands are constants."""
    if is_traced(operands) or eqn.effects or eqn.primitive.name.startswith("random"):
        return bind(eqn, operands)
    return [x[0] for x in host.apply(eqn, [np.asarray(x)[None] for x in operands])]


def _move(eqn: JaxprEqn, operands: list[Any]) -> list[Any] | None:
    """Run the operation on serial numbers to learn where each entry goes."""
    holders = range(len(operands))[MOVES[eqn.primitive.name]]
    pool: list[Any] = []
    numbered = [x if i in holders else _whole(x) for i, x in enumerate(operands)]
    if is_traced([x for i, x in enumerate(numbered) if i not in holders]):
        return None
    for i in holders:
        cells = _cells(operands[i])
        numbered[i] = np.arange(len(pool), len(pool) + cells.size, 1.0).reshape(cells.shape)
        pool.extend(cells.flat)
    places = [x[0] for x in host.apply(eqn, [np.asarray(x)[None] for x in numbered], typed=False)]
    if not all(np.all((place >= 0) & (place < len(pool))) for place in places):
        return None
    return [pack([pool[int(i)] for i in place.flat], place.shape) for place in places]


def _scatter(eqn: JaxprEqn, operands: list[Any]) -> list[Any] | None:
    """`.at[].set`, `.add`, `.apply` and their like, one update at a time."""
    base, indices, updates = _cells(operands[0]), _whole(operands[1]), _cells(operands[2])
    if is_traced(indices):
        return None
    options = {name: eqn.params[name] for name in ("dimension_numbers", "mode")}
    body, entries = eqn.params["update_jaxpr"], list(base.flat)
    for update, unit in zip(updates.flat, np.eye(updates.size, dtype="f4"), strict=True):
        with jax.ensure_compile_time_eval():
            unit = unit.reshape(updates.shape)
            hit = lax.scatter_add(np.zeros(base.shape, "f4"), indices, unit, **options)
        for i in np.flatnonzero(np.asarray(hit)):
            closed = body and ClosedJaxpr(body, eqn.params["update_consts"])
            pair = [entries[i], update]
            entries[i] = _whole(evaluate(closed, pair, _flat)[0]) if closed else update
    return [pack(entries, base.shape)]


def _reduce(cells: np.ndarray, axes: Sequence[int], combine: Callable[[Any, Any], Any]) -> Any:
    kept = tuple(size for axis, size in enumerate(cells.shape) if axis not in axes)
    rows = np.moveaxis(cells, list(axes), range(-len(axes), 0)).reshape(int(np.prod(kept)), -1)
    return pack([reduce(combine, row) for row in rows], kept)


def aligned(eqn: JaxprEqn, left: Any, right: Any) -> tuple[Any, Any]:
    """A matrix product's operands, ready to broadcast, with the summed axes last."""
    summed, batched = eqn.params["dimension_numbers"]
    sides, free = [], []
    for x, inner, outer in zip((left, right), summed, batched, strict=True):
        free.append([axis for axis in range(x.ndim) if axis not in (*inner, *outer)])
        sides.append(x.transpose(*outer, *free[-1], *inner))
    lead = (slice(None),) * len(batched[0])
    left = sides[0][(*lead, *[slice(None)] * len(free[0]), *[None] * len(free[1]), ...)]
    return left, sides[1][(*lead, *[None] * len(free[0]), ...)]


def product(eqn: JaxprEqn, left: Any, right: Any) -> Any:
    """A matrix product as a sum of products, of cells or of arrays."""
    terms, summed = operator.mul(*aligned(eqn, left, right)), eqn.params["dimension_numbers"][0]
    axes = tuple(range(np.ndim(terms) - len(summed[0]), np.ndim(terms)))
    if _is_cells(terms):
        return _reduce(terms, axes, operator.add)
    return jnp.sum(terms, axes).astype(jax.dtypes.canonicalize_dtype(eqn.outvars[0].aval.dtype))  # type: ignore[attr-defined]


def _each(function: Callable[..., Any], operands: Sequence[Any]) -> np.ndarray:
    spread = np.broadcast_arrays(*map(_cells, operands))
    rows = zip(*(cells.flat for cells in spread), strict=True)
    return pack([function(*row) for row in rows], spread[0].shape)


def _expand(eqn: JaxprEqn, operands: list[Any]) -> list[Any] | None:
    name = eqn.primitive.name
    if name in MOVES:
        return _move(eqn, operands)
    if name.startswith("scatter"):
        return _scatter(eqn, operands)
    if name in ELEMENTWISE:
        return [_each(lambda *row: folded(eqn, row)[0], operands)]
    combine = _REDUCTIONS.get(name.removeprefix("reduce_").removeprefix("cum"))
    if combine and name.startswith("reduce_"):
        return [_reduce(_cells(operands[0]), eqn.params["axes"], combine)]
    if combine:
        flip = partial(np.flip, axis=eqn.params["axis"] if eqn.params["reverse"] else ())
        running = np.frompyfunc(combine, 2, 1).accumulate
        return [flip(running(flip(_cells(operands[0])), axis=eqn.params["axis"]))]
    return [product(eqn, *map(_cells, operands))] if name == "dot_general" else None


def _call(closed: ClosedJaxpr, *operands: Any) -> list[Any]:
    return [jnp.asarray(_whole(x)) for x in evaluate(closed, operands, _flat)]


def _cond(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    """All branches, as under vmap. One that is not taken passes no derivative back."""
    index, results = _whole(operands[0]), []
    for k, branch in enumerate(eqn.params["branches"]):

        def gate(x: Any, k: int = k) -> Any:
            return lax.select(index == k, x, lax.stop_gradient(x)) if is_traced(x) else x

        pairs = zip(operands[1:], eqn.invars[1:], strict=True)
        gated = [_each(gate, [x]) if _is_cells(x) and is_float(a) else x for x, a in pairs]
        results.append(evaluate(branch, gated, _flat))
    return [_each(partial(lax.select_n, index), cases) for cases in zip(*results, strict=True)]


def _scan(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    body, length, reverse = (eqn.params[name] for name in ("jaxpr", "length", "reverse"))
    if "ft_in" in eqn.params:  # later versions of JAX
        first, count, _ = map(len, eqn.params["ft_in"].unpack())
    else:
        first, count = eqn.params["num_consts"], eqn.params["num_carry"]
    fixed, carry, xs = operands[:first], operands[first:][:count], operands[first + count :]
    if not 0 < length <= _SHORT:

        def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = _call(body, *fixed, *carry, *row)
            return results[:count], results[count:]

        carry, xs = ([jnp.asarray(_whole(x)) for x in part] for part in (carry, xs))
        return [x for part in lax.scan(turn, carry, xs, length, reverse) for x in part]
    rows = {}
    for i in range(length)[:: -1 if reverse else 1]:
        results = evaluate(body, [*fixed, *carry, *(x[i, ...] for x in xs)], _flat)
        carry, rows[i] = results[:count], map(_cells, results[count:])
    return [*carry, *map(np.stack, zip(*(rows[i] for i in range(length)), strict=True))]


def _while(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    going = partial(_call, eqn.params["cond_jaxpr"], *operands[:first])
    turn = partial(_call, eqn.params["body_jaxpr"], *operands[first:second])
    turns, results = lax.while_loop(
        lambda carry: going(*carry[1])[0] & (carry[0] < MOST_TURNS),
        lambda carry: (carry[0] + 1, turn(*carry[1])),
        (0, [jnp.asarray(_whole(x)) for x in operands[second:]]),
    )
    pairs = zip(results, eqn.outvars, strict=True)
    return [jnp.where(turns < MOST_TURNS, x, jnp.nan) if is_float(v) else x for x, v in pairs]


def body_of(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """Of a call that can be opened. A solver keeps the derivative that its author gave it."""
    name = eqn.primitive.name
    body: Any = eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))
    if name == "custom_jvp_call":
        inside = {inner.primitive.name for inner in all_equations(body.jaxpr)}
        return None if inside & {"while", "stop_gradient", "pure_callback"} else body
    if name not in ("jit", "closed_call", "custom_vjp_call", "remat2", "checkpoint"):
        return None
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def _flat(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name = eqn.primitive.name
    if (body := body_of(eqn)) is not None:
        return evaluate(body, operands, _flat)
    if name in _CONTROL:
        return _CONTROL[name](eqn, operands)
    widest = max([_SHORT, *(x.size**2 for x in operands if _is_cells(x))])
    small = all(0 < atom.aval.size <= widest for atom in (*eqn.invars, *eqn.outvars))  # type: ignore[attr-defined]
    if small and any(map(_is_cells, operands)) and (results := _expand(eqn, operands)):
        return results
    operands = list(map(_whole, operands))
    results = [product(eqn, *operands)] if name == "dot_general" else folded(eqn, operands)
    return [_cells(x) if is_traced(x) and x.size <= _SHORT else x for x in results]


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while}


def flatten(closed: ClosedJaxpr, split: Sequence[bool] | None = None) -> ClosedJaxpr:
    """With each entry of the outputs, and of the inputs that are `split`, on its own."""
    avals = closed.in_avals
    split = [False] * len(avals) if split is None else split

    def flat(*inputs: Any) -> list[Any]:
        operands = [
            pack(x, aval.shape) if apart else _cells(x) if x.size <= _SHORT else x  # type: ignore[attr-defined]
            for x, aval, apart in zip(inputs, avals, split, strict=True)
        ]
        return [x for y in evaluate(closed, operands, _flat) for x in _cells(y).flat]

    examples = [
        [jax.ShapeDtypeStruct((), aval.dtype)] * aval.size if apart else aval  # type: ignore[attr-defined]
        for aval, apart in zip(avals, split, strict=True)
    ]
    return without_dead_code(jax.make_jaxpr(flat)(*examples))
