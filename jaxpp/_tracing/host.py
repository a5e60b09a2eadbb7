"""Run a traced JAX program in NumPy, at many points at once.

Before a simulation, jaxpp samples a model's rates many times to check and to analyse them. JAX
would compile a program for each such look, which takes far longer than the arithmetic. NumPy
starts at once, and has float64 whatever JAX's precision is. ("Host" is JAX's word for the
processor on which Python runs.)

Every value has an extra first axis of *rows*, with one row for each point. So a value that has the
shape (3,) in the program has the shape (rows, 3) here, or (1, 3) if all rows share it.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from numpy.typing import ArrayLike

from .interpreter import (
    ELEMENTWISE,
    Atom,
    Environment,
    bind,
    evaluate,
    has_64_bits,
    is_float,
    type_of,
)

ORDINARY_RANGE = (0.3, 0.9)
"""Where to sample an input whose value is not known. It is valid as a rate and as a fraction."""


class RowArray(np.ndarray):
    """An array whose first axis is that of the rows. A program's constants lack this axis."""


def _scipy_special(name: str, operand: np.ndarray) -> np.ndarray:
    from scipy import special  # It is slow to import, and few models need it.

    return getattr(special, name)(operand)


_SAME_NAME_IN_NUMPY = (
    "add abs sign square sqrt cbrt exp exp2 expm1 log log1p sin cos tan sinh cosh tanh floor ceil "
    "asin acos atan atan2 asinh acosh atanh pow"
).split()
_ELEMENTWISE_IN_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in _SAME_NAME_IN_NUMPY},
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,  # A quotient of integers is truncated when it is cast to the result's type.
    "rem": np.fmod,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, value, high: np.minimum(np.maximum(value, low), high),
    "rsqrt": lambda value: 1 / np.sqrt(value),
    "erf": partial(_scipy_special, "erf"),
    "erfc": partial(_scipy_special, "erfc"),
    "logistic": partial(_scipy_special, "expit"),
    "is_finite": np.isfinite,
    "lt": np.less,
    "lt_to": np.less,
    "le": np.less_equal,
    "le_to": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "select_n": lambda choice, *cases: np.choose(choice.astype(int), cases, mode="clip"),
    "copy": np.asarray,
    "stop_gradient": np.asarray,
    "convert_element_type": np.asarray,
}
_REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "reduce_sum": np.sum,
    "reduce_max": np.max,
    "reduce_and": np.all,
}


def _behind_rows(axes: Iterable[int]) -> tuple[int, ...]:
    """Renumber a program's axes for arrays whose axis 0 holds the rows."""
    return tuple(axis + 1 for axis in axes)


def _apply_elementwise(name: str, operands: Sequence[np.ndarray]) -> np.ndarray:
    # NumPy would align the last axes, so a scalar needs trailing axes to keep its rows in front.
    rank = max(operand.ndim for operand in operands)
    aligned = [
        operand.reshape(operand.shape + (1,) * (rank - operand.ndim)) for operand in operands
    ]
    return _ELEMENTWISE_IN_NUMPY[name](*aligned)


def _with_equal_rows(operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    rows = max(map(len, operands))
    return [
        operand if len(operand) == rows else np.broadcast_to(operand, (rows, *operand.shape[1:]))
        for operand in operands
    ]


def _dot_general(eqn: JaxprEqn, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Compute a matrix product by `np.einsum`, with a number as the label of each axis."""
    (left_summed, right_summed), (left_batch, right_batch) = eqn.params["dimension_numbers"]
    left_labels = list(range(left.ndim - 1))
    partners = dict(zip((*right_summed, *right_batch), (*left_summed, *left_batch), strict=True))
    right_labels = [partners.get(axis, len(left_labels) + axis) for axis in range(right.ndim - 1)]
    free_labels = [label for label in left_labels + right_labels if label not in partners.values()]
    result_labels = [*left_batch, *free_labels]
    return np.einsum(left, [..., *left_labels], right, [..., *right_labels], [..., *result_labels])


def _apply_in_numpy(eqn: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """Return the results of an equation, or None if we have no NumPy version of it."""
    name = eqn.primitive.name
    params = eqn.params
    if not operands:
        return None
    first = operands[0]

    if name in _ELEMENTWISE_IN_NUMPY:
        return [_apply_elementwise(name, operands)]
    if name == "integer_pow":
        return [first ** params["y"]]
    if name in _REDUCTIONS:
        return [_REDUCTIONS[name](first, _behind_rows(params["axes"]))]
    if name == "dot_general":
        return [_dot_general(eqn, *operands)]
    if name == "bitcast_convert_type" and first.itemsize == params["new_dtype"].itemsize:
        return [first.view(params["new_dtype"])]

    # The rest only rearrange entries.
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [first.reshape(len(first), *type_of(eqn.outvars[0]).shape)]
    if name == "broadcast_in_dim":
        shape = params["shape"]
        new_axes = [
            axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]
        ]
        expanded = np.expand_dims(first, _behind_rows(new_axes))
        return [np.broadcast_to(expanded, (len(first), *shape))]
    if name == "slice":
        starts = params["start_indices"]
        strides = params["strides"] or [1] * len(starts)
        return [first[:, *map(slice, starts, params["limit_indices"], strides)]]
    if name == "dynamic_slice" and params["slice_sizes"] == (1,):
        index = np.clip(operands[1], 0, first.shape[1] - 1)  # JAX clamps an index too.
        return [np.take_along_axis(first, index[:, None], axis=1)]
    if name == "unstack":
        return list(np.moveaxis(first, params["axis"] + 1, 0))
    if name == "stack":
        return [np.stack(_with_equal_rows(operands), params["axis"] + 1)]
    if name == "concatenate":
        return [np.concatenate(_with_equal_rows(operands), params["dimension"] + 1)]
    if name == "transpose":
        return [first.transpose(0, *_behind_rows(params["permutation"]))]
    return None


def _apply_in_jax(eqn: JaxprEqn, operands: Sequence[np.ndarray], cast: bool) -> list[np.ndarray]:
    """Fall back on JAX for one equation, mapped over the rows."""
    rows = max(map(len, operands), default=1)
    operands = [
        np.array(operand, type_of(atom).dtype if cast else None)
        for operand, atom in zip(operands, eqn.invars, strict=True)
    ]
    if not cast and "fill_value" in eqn.params:
        eqn = eqn.replace(params=eqn.params | {"fill_value": -1})

    # A value that all rows share has a single row, and is not mapped over. Equinox's solvers
    # depend on that: their "unvmap" primitives keep one count of steps, and one flag for an error
    # in any row.
    axes = [0 if len(operand) > 1 else None for operand in operands]
    operands = [operand if len(operand) > 1 else operand[0] for operand in operands]
    result_rows = 1 if eqn.primitive.name.startswith("unvmap") else rows

    with jax.ensure_compile_time_eval(), jax.enable_x64(has_64_bits([*eqn.invars, *eqn.outvars])):
        results = jax.vmap(partial(bind, eqn), in_axes=(axes,), axis_size=rows)(operands)
    return [np.asarray(result)[:result_rows] for result in results]


def apply(eqn: JaxprEqn, operands: Sequence[np.ndarray], cast: bool = True) -> list[np.ndarray]:
    """Compute the results of one equation.

    Args:
        eqn: The equation.
        operands: Its operands, each with a first axis of rows.
        cast: Whether values take the dtypes that they were traced with. Pass False if the
            operands are serial numbers that stand for entries. An index that is out of range then
            gives the serial number -1.
    """
    with np.errstate(all="ignore"):
        results = _apply_in_numpy(eqn, operands) or _apply_in_jax(eqn, operands, cast)
        if not cast:
            return results
        return [
            result.astype(type_of(variable).dtype, copy=False)
            for result, variable in zip(results, eqn.outvars, strict=True)
        ]


def apply_once(eqn: JaxprEqn, operands: Sequence[ArrayLike], cast: bool = True) -> list[np.ndarray]:
    """Do as `apply` does, for operands and results that have no axis of rows."""
    results = apply(eqn, [np.asarray(operand)[None] for operand in operands], cast)
    return [result[0] for result in results]


def _with_rows(value: np.ndarray, atom: Atom) -> np.ndarray:
    """Return a plain array with an axis of rows, which is added if the value is a constant."""
    if isinstance(value, RowArray):
        return np.asarray(value)
    return np.asarray(value, type_of(atom).dtype)[None]


def run(
    program: ClosedJaxpr,
    arguments: Iterable[ArrayLike],
    perturb: Callable[[np.ndarray], np.ndarray] | None = None,
    env: Environment | None = None,
) -> list[np.ndarray]:
    """Run a program at many points. Overflow and NaN raise no warning.

    Args:
        program: The traced program.
        arguments: An array for each input, with a first axis of all the rows or of one row.
        perturb: A function that is applied to the result of each elementwise floating-point
            operation, to imitate rounding errors.
        env: A dict that is filled with the value of every variable.

    Returns:
        An array for each output, with a first axis of all the rows.
    """

    def rule(eqn: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        name = eqn.primitive.name
        if name == "jit":
            return evaluate(eqn.params["jaxpr"], operands, rule)
        if name == "custom_jvp_call":
            # If JAX ran this call, an enclosing `jax.jvp` would run its derivative rule too.
            return evaluate(eqn.params["call_jaxpr"], operands, rule)
        if not eqn.outvars:  # It only prints.
            return []
        results = apply(eqn, list(map(_with_rows, operands, eqn.invars)))
        if perturb and name in ELEMENTWISE and is_float(eqn.outvars[0]):
            results = [perturb(results[0])]
        return [result.view(RowArray) for result in results]

    with np.errstate(all="ignore"):
        inputs = [
            np.asarray(argument, type_of(variable).dtype).view(RowArray)
            for argument, variable in zip(arguments, program.jaxpr.invars, strict=True)
        ]
        values = evaluate(program, inputs, rule, env)
        outputs = list(map(_with_rows, values, program.jaxpr.outvars))
    rows = max(map(len, inputs), default=1)
    return [np.broadcast_to(output, (rows, *output.shape[1:])) for output in outputs]
