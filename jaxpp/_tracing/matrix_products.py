"""Write JAX's matrix product, `dot_general`, as an elementwise product and a sum.

For example, `A @ u` becomes `(A * u[None, :]).sum(axis=-1)`. Two things need this form. JAX 0.10.2
miscompiles some batched matrix products on the CPU, and gives wrong numbers. And extended-range
numbers have a product and a sum, but no matrix product.

`dot_general` sorts each operand's axes into three kinds. *Summed* axes are paired between the two
operands and summed over. *Batch* axes are paired and kept. All others are *free*. The result has
the batch axes, then the left operand's free axes, and then the right operand's.
"""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from .cells import is_cells, reduce_cells
from .interpreter import type_of


def summed_axis_count(eqn: JaxprEqn) -> int:
    (left_summed, _), _ = eqn.params["dimension_numbers"]
    return len(left_summed)


def _sort_axes(operand: Any, batch: Sequence[int], summed: Sequence[int]) -> tuple[Any, int]:
    """Order the axes as batch, free and summed. Also return the number of free axes."""
    free = [axis for axis in range(operand.ndim) if axis not in (*summed, *batch)]
    return operand.transpose(*batch, *free, *summed), len(free)


def aligned_factors(eqn: JaxprEqn, left: Any, right: Any) -> tuple[Any, Any]:
    """Reshape both operands to broadcast as (batch, left's free, right's free, summed axes)."""
    (left_summed, right_summed), (left_batch, right_batch) = eqn.params["dimension_numbers"]
    left, left_free = _sort_axes(left, left_batch, left_summed)
    right, right_free = _sort_axes(right, right_batch, right_summed)

    keep = (slice(None),)
    insert = (None,)
    batch = keep * len(left_batch)
    return (
        left[(*batch, *keep * left_free, *insert * right_free, ...)],
        right[(*batch, *insert * left_free, ...)],
    )


def sum_of_products(eqn: JaxprEqn, left: Any, right: Any) -> Any:
    """Compute the matrix product of two ordinary arrays, or of two arrays of cells."""
    left, right = aligned_factors(eqn, left, right)
    terms = left * right
    rank = np.ndim(terms)
    axes = tuple(range(rank - summed_axis_count(eqn), rank))
    if is_cells(terms):
        return reduce_cells(terms, axes, operator.add)
    dtype = jax.dtypes.canonicalize_dtype(type_of(eqn.outvars[0]).dtype)
    return jnp.sum(terms, axes).astype(dtype)
