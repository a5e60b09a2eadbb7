"""Operations that change no value, but decide how JAX batches a loop and how XLA fuses it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def batched_as(flag: Array, tree: Any) -> Any:
    """Batched by any vmap that batches `flag`. XLA drops the operation.

    A loop whose carry starts out unbatched is traced again for each entry that turns out not to be.
    """
    never = flag & False
    return jax.tree.map(lambda x: jnp.where(never, x, x), tree)


def in_every_lane(status: Array, tree: Any) -> Any:
    """As if each lane had its own, so that work on them joins the step's kernel."""
    return jax.tree.map(lambda x: jnp.where(status >= 0, x, jnp.zeros_like(x)), tree)


def bundled(tree: Any, ndim: int) -> tuple[Any, Callable[[Any], Any]]:
    """With its arrays of that rank stacked by type, on a last axis; and the way back from a row."""
    leaves, shape = jax.tree.flatten(tree)
    kinds = [str(x.dtype) if jnp.ndim(x) == ndim else "" for x in leaves]
    groups = {kind: [x for x, k in zip(leaves, kinds, strict=True) if k == kind] for kind in kinds}

    def opened(row: Any) -> Any:
        parts = {kind: iter(x) for kind, x in row.items()}
        return jax.tree.unflatten(shape, [next(parts[kind]) for kind in kinds])

    return {kind: jnp.stack(xs, axis=-1) if kind else xs for kind, xs in groups.items()}, opened


def scan(step: Any, carry: Any, rows: Any, unroll: int, wide: bool) -> Any:
    """`lax.scan`. If `wide`, for an accelerator, which pays for each array that it cuts."""
    if not wide:
        return jax.lax.scan(step, carry, rows)
    rows, row_of = bundled(rows, 1)
    return jax.lax.scan(lambda carry, row: step(carry, row_of(row)), carry, rows, unroll=unroll)
