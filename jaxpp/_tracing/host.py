"""Evaluate a flat program in NumPy, many rows at a time, with no wait for the compiler."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .interpreter import ELEMENTWISE, bind, evaluate, is_float


def _special(name: str, x: np.ndarray) -> np.ndarray:
    from scipy import special

    return getattr(special, name)(x)


_SAME = "add abs sign square sqrt cbrt exp exp2 expm1 log log1p sin cos tan sinh cosh tanh floor "
_SAME += "ceil asin acos atan atan2 asinh acosh atanh pow"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME.split()},
    **{"add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative},
    **{"max": np.maximum, "min": np.minimum, "rem": np.fmod, "is_finite": np.isfinite},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"lt_to": np.less, "le_to": np.less_equal, "eq": np.equal, "ne": np.not_equal},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"shift_left": np.left_shift, "shift_right_arithmetic": np.right_shift},
    **{name: partial(_special, name) for name in ("erf", "erfc")},
    "logistic": partial(_special, "expit"),
    **dict.fromkeys(("copy", "stop_gradient", "convert_element_type"), np.asarray),
    "div": np.divide,  # whole numbers are cut towards 0 by the result's type
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}
_REDUCTIONS: dict[str, Any] = {"reduce_sum": np.sum, "reduce_max": np.max, "reduce_and": np.all}


def _in_numpy(eqn: JaxprEqn, xs: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    name, params = eqn.primitive.name, eqn.params
    if name in _FUNCTIONS:
        rank = max(x.ndim for x in xs)
        return [_FUNCTIONS[name](*(x[(..., *[None] * (rank - x.ndim))] for x in xs))]
    if name == "integer_pow":
        return [xs[0] ** params["y"]]
    if name == "bitcast_convert_type" and xs[0].itemsize == params["new_dtype"].itemsize:
        return [xs[0].view(params["new_dtype"])]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [xs[0].reshape(len(xs[0]), *eqn.outvars[0].aval.shape)]  # type: ignore[attr-defined]
    if name == "broadcast_in_dim":
        shape, kept = params["shape"], params["broadcast_dimensions"]
        x = np.expand_dims(xs[0], [1 + axis for axis in range(len(shape)) if axis not in kept])
        return [np.broadcast_to(x, (len(x), *shape))]
    if name == "slice":
        strides = params["strides"] or [1] * len(params["start_indices"])
        return [xs[0][:, *map(slice, params["start_indices"], params["limit_indices"], strides)]]
    if name == "dynamic_slice" and params["slice_sizes"] == (1,):
        return [np.take_along_axis(xs[0], np.clip(xs[1], 0, xs[0].shape[1] - 1)[:, None], 1)]
    if name == "unstack":
        return list(np.moveaxis(xs[0], params["axis"] + 1, 0))
    if name in ("concatenate", "stack"):
        rows = max(map(len, xs))
        xs = [x if len(x) == rows else np.broadcast_to(x, (rows, *x.shape[1:])) for x in xs]
        return [getattr(np, name)(xs, params.get("dimension", params.get("axis", 0)) + 1)]
    if name == "transpose":
        return [xs[0].transpose(0, *(axis + 1 for axis in params["permutation"]))]
    if name in _REDUCTIONS:
        return [_REDUCTIONS[name](xs[0], tuple(axis + 1 for axis in params["axes"]))]
    return [_contracted(*params["dimension_numbers"], *xs)] if name == "dot_general" else None


def _contracted(summed: Any, batched: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    first = list(range(left.ndim - 1))
    shared = dict(zip((*summed[1], *batched[1]), (*summed[0], *batched[0]), strict=True))
    second = [shared.get(axis, len(first) + axis) for axis in range(right.ndim - 1)]
    kept = [*batched[0], *(axis for axis in first + second if axis not in shared.values())]
    return np.einsum(left, [..., *first], right, [..., *second], [..., *kept])


def _in_jax(eqn: JaxprEqn, xs: Sequence[np.ndarray], typed: bool) -> list[np.ndarray]:
    atoms: list[Any] = [*eqn.invars, *eqn.outvars]
    rows = max(map(len, xs), default=1)
    xs = [np.array(x, a.aval.dtype if typed else None) for x, a in zip(xs, atoms, strict=False)]
    if not typed and "fill_value" in eqn.params:
        eqn = eqn.replace(params=eqn.params | {"fill_value": -1})

    # A value that all rows share has a single row, and is not mapped over. Equinox's solvers
    # depend on that: they keep one count of their steps, and one flag for an error in any row.
    axes = [0 if len(x) > 1 else None for x in xs]
    operands = [x if len(x) > 1 else x[0] for x in xs]
    rows_kept = 1 if eqn.primitive.name.startswith("unvmap") else rows
    with jax.ensure_compile_time_eval(), jax.enable_x64(is_double(atoms)):
        results = jax.vmap(partial(bind, eqn), in_axes=(axes,), axis_size=rows)(operands)
    return [np.asarray(result)[:rows_kept] for result in results]


def is_double(atoms: Sequence[Any]) -> bool:
    return any(atom.aval.dtype.itemsize == 8 for atom in atoms)


def apply(eqn: JaxprEqn, xs: Sequence[np.ndarray], typed: bool = True) -> list[np.ndarray]:
    """One operation, with rows on the first axis. If `typed`, results have their traced types."""
    with np.errstate(all="ignore"):
        results = _in_numpy(eqn, xs) or _in_jax(eqn, xs, typed)
        pairs = zip(results, eqn.outvars, strict=True)
        return [x.astype(v.aval.dtype, copy=False) if typed else x for x, v in pairs]  # type: ignore[attr-defined]


class Rows(np.ndarray):
    """Marks the arrays that have an axis of rows, which constants lack."""


def run(
    closed: ClosedJaxpr,
    arguments: Iterable[Any],
    blur: Callable[[np.ndarray], np.ndarray] | None = None,
    env: Any = None,
) -> list[np.ndarray]:
    """The outputs, with rows on the first axis. `blur` changes the result of each operation."""

    def rows(x: np.ndarray, atom: Any) -> np.ndarray:
        return np.asarray(x) if isinstance(x, Rows) else np.asarray(x, atom.aval.dtype)[None]

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[np.ndarray]:
        if eqn.primitive.name == "jit":
            return evaluate(eqn.params["jaxpr"], operands, rule)
        if eqn.primitive.name == "custom_jvp_call":  # a jvp around the host would call its rule
            return evaluate(eqn.params["call_jaxpr"], operands, rule)
        results = apply(eqn, list(map(rows, operands, eqn.invars))) if eqn.outvars else []
        if blur and eqn.primitive.name in ELEMENTWISE and is_float(eqn.outvars[0]):
            results = [blur(results[0])]
        return [x.view(Rows) for x in results]

    with np.errstate(all="ignore"):
        pairs = zip(arguments, closed.in_avals, strict=True)
        arguments = [np.asarray(x, aval.dtype).view(Rows) for x, aval in pairs]  # type: ignore[attr-defined]
        outputs = list(map(rows, evaluate(closed, arguments, rule, env), closed.jaxpr.outvars))
    count = max(map(len, arguments), default=1)
    return [np.broadcast_to(x, (count, *x.shape[1:])) for x in outputs]
