"""Workarounds for XLA's code for a GPU, within a step. All were seen with JAX 0.10.2.

None has been timed. Their gains are counts of kernel launches in the compiled program of a sweep.
A lane is one path at one point of a sweep.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def copy_to_each_lane(values: Any, status: Array) -> Any:
    """Return the same pytree of arrays, but made to depend on a lane's status.

    Cause: work on a value that all lanes share has another shape than the step's, and so becomes a
    kernel of its own. No status is negative, but XLA cannot know that.

    The words of a key stay shared, so that their random numbers are drawn once for all points.

    Gain: 2.8 times fewer launches on an A100, for general jumps with random sizes.
    """

    def copy(value: Array) -> Array:
        if jnp.result_type(value) == jnp.uint32:
            return value
        return jnp.where(status >= 0, value, jnp.zeros_like(value))

    return jax.tree.map(copy, values)


def keep_as_one_array(array: Array, step_length: Array) -> Array:
    """Return the same constant array, but made to depend on the step.

    Cause: if a step reads the entries one by one, XLA takes the array apart before the loop. The
    step's kernel would then have more inputs than a GPU allows. No step's length is negative.

    Gain: the program can be compiled.
    """
    return jnp.where(step_length >= 0, array, 0)


def bundle_rows(rows: Any) -> tuple[Any, Callable[[Any], Any]]:
    """Stack the vectors of a pytree by their type, for a loop that runs along their first axis.

    Cause: each pass of a loop pays for every array from which it cuts a row.

    Gain: 1.67 times fewer launches on a T4.

    Returns:
        The bundles, and a function that turns one row of them into one row of the pytree.
    """
    leaves, tree_structure = jax.tree.flatten(rows)
    not_a_vector = ""  # the name of a bundle that stays a list
    bundle_names = [str(leaf.dtype) if jnp.ndim(leaf) == 1 else not_a_vector for leaf in leaves]

    members: dict[str, list[Array]] = {}
    for name, leaf in zip(bundle_names, leaves, strict=True):
        members.setdefault(name, []).append(leaf)
    bundles = {
        name: arrays if name == not_a_vector else jnp.stack(arrays, axis=-1)
        for name, arrays in members.items()
    }

    def unbundle(row: dict[str, Any]) -> Any:
        entries = {name: iter(bundle) for name, bundle in row.items()}
        return jax.tree.unflatten(tree_structure, [next(entries[name]) for name in bundle_names])

    return bundles, unbundle
