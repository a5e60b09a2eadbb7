"""Take a run's derivatives in forward mode, even if the user asks for them by `jax.grad`.

In float32 a long run carries its rounding errors on to later steps, so that a slow state keeps its
changes. Forward mode runs the same sums on the derivatives, and so carries their rounding errors
too. Reverse mode runs those sums backwards, in which order they make up for nothing. It can then be
off by 6e-8 for each step, which is 6% after a million steps.

So we compute the Jacobian J in forward mode, and give the derivative along a direction v as the
product J v. JAX can transpose that product, and reverse mode never sees the steps.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr
from jax.flatten_util import ravel_pytree

from .._checks import warn

_Tree = TypeVar("_Tree")

# Forward mode takes time and memory in proportion to the number of inputs. Beyond these sizes of
# the Jacobian it would cost far more than the reverse mode that the user has chosen.
_MOST_INPUTS = 64
_MOST_JACOBIAN_ENTRIES = 2**26

_ROUNDING_WARNING = (
    "In float32, jax.grad of so long a run can lose up to 6e-8 of a slowly changing state's "
    "derivative in each step. jaxpp prevents that only for fewer parameters or fewer saved points. "
    "If some state is slow and has no noise, set jax_enable_x64."
)


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(program: Jaxpr, inputs: Sequence[Array]) -> list[Array]:
    return jax.core.eval_jaxpr(program, inputs)


def _evaluate_with_tangents(
    program: Jaxpr, primals: tuple[Sequence[Array]], tangents: tuple[Sequence[Any]]
) -> tuple[list[Array], list[Any]]:
    """Return the program's outputs, and their derivatives along the inputs' tangents."""
    (inputs,) = primals
    (input_tangents,) = tangents
    moving = [i for i, part in enumerate(input_tangents) if not isinstance(part, SymbolicZero)]
    point, unravel = ravel_pytree({i: inputs[i] for i in moving})
    direction, _ = ravel_pytree({i: input_tangents[i] for i in moving})

    def outputs_at(vector: Array) -> list[Array]:
        moved = unravel(vector)
        return jax.core.eval_jaxpr(program, [moved.get(i, part) for i, part in enumerate(inputs)])

    output_size = sum(getattr(variable.aval, "size", 0) for variable in program.outvars)
    if len(point) > _MOST_INPUTS or len(point) * output_size > _MOST_JACOBIAN_ENTRIES:
        warn(_ROUNDING_WARNING)
        return jax.jvp(outputs_at, (point,), (direction,))

    def outputs_and_column(unit_vector: Array) -> tuple[list[Array], list[Array | None]]:
        outputs, column = jax.jvp(outputs_at, (point,), (unit_vector,))
        return outputs, [entry if _is_float(entry) else None for entry in column]

    unit_vectors = jnp.eye(len(point), dtype=point.dtype)
    outputs, jacobians = jax.vmap(outputs_and_column, out_axes=(None, -1))(unit_vectors)

    output_tangents: list[Any] = []
    for output, jacobian in zip(outputs, jacobians, strict=True):
        if jacobian is None:  # An integer has no derivative, for which JAX has the dtype float0.
            output_tangents.append(np.zeros(output.shape, jax.dtypes.float0))
        else:
            output_tangents.append(jnp.sum(jacobian * direction, axis=-1))
    return outputs, output_tangents


_evaluate.defjvp(_evaluate_with_tangents, symbolic_zeros=True)


def with_forward_derivatives(compute: Callable[[], _Tree]) -> _Tree:
    """Return `compute()`, whose derivatives will be taken in forward mode."""
    # The trace turns each value that `compute` has captured into a constant of the program. That
    # finds the values which the user's own rate functions have captured, too.
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    outputs = _evaluate(program.jaxpr, list(program.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
