"""A loop of fixed length whose reverse-mode derivative needs little memory.

Reverse mode keeps what every pass of a loop has computed. With checkpoints it keeps only each
pass's carry, and computes the rest again. With two nested levels of checkpoints, n passes keep only
about 2√n carries, at the price of running the loop once more.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

# Up to this many carries take so little memory that a second level would not repay its extra run.
_MOST_PASSES_IN_ONE_LEVEL = 64

_Carry = TypeVar("_Carry")


def checkpointed_loop(
    passes: int, body: Callable[[Array, _Carry], _Carry], carry: _Carry
) -> _Carry:
    """Apply `body(i, carry)` for i = 0, 1, ..., passes − 1, and perhaps for a few more.

    The two levels must make a rectangle, so the body has to be harmless beyond `passes`.
    """

    # Inside a scan the compiler cannot undo a checkpoint, so `prevent_cse` is not needed.
    def one_pass(carry: _Carry, i: Array) -> tuple[_Carry, None]:
        return body(i, carry), None

    one_pass = jax.checkpoint(one_pass, prevent_cse=False)
    if passes <= _MOST_PASSES_IN_ONE_LEVEL:
        return lax.scan(one_pass, carry, jnp.arange(passes, dtype=jnp.int32))[0]

    # Of the lengths near √passes, take the one that leaves the fewest spare passes.
    root = math.isqrt(passes)
    inner_length = min(range(root, 2 * root), key=lambda length: -passes % length)
    outer_length = math.ceil(passes / inner_length)

    def inner_loop(carry: _Carry, outer_index: Array) -> tuple[_Carry, None]:
        indices = outer_index * inner_length + jnp.arange(inner_length, dtype=jnp.int32)
        return lax.scan(one_pass, carry, indices)[0], None

    inner_loop = jax.checkpoint(inner_loop, prevent_cse=False)
    return lax.scan(inner_loop, carry, jnp.arange(outer_length, dtype=jnp.int32))[0]
