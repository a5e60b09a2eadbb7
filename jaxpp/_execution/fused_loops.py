"""Have XLA compile each loop of a program for a CPU into one function.

Left to itself it makes a kernel of each fused operation, and its runtime hands those to threads one
by one. With a hundred paths that takes as long as the arithmetic, and with one path far longer.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .._tracing.interpreter import all_equations, bind, evaluate, without_dead_code

# XLA can put these into such a function. At some others, such as a sort, it aborts the process.
_KNOWN = frozenset(
    """
    abs acos add add_any and asin atan atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    concatenate cond convert_element_type copy cos cosh custom_jvp_call custom_vmap_call div
    dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp expm1 floor gather ge gt integer_pow
    iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow random_bits
    random_fold_in random_split random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh transpose unstack while xor
    """.split()
)
_MOST_OPERATIONS = 8000  # the time to compile one function grows faster than its length


def _is_known(operation: JaxprEqn) -> bool:
    if operation.primitive.name != "scatter":
        return operation.primitive.name in _KNOWN
    # A vmap makes a scatter of each write to an array. If it is to one place, XLA turns it back.
    return getattr(operation.invars[1].aval, "ndim", None) == 1


def _fits(operation: JaxprEqn) -> bool:
    """Whether it is a loop that XLA can make one function of."""
    if operation.primitive.name not in ("while", "scan"):
        return False
    inner = [x for part in jaxprs_in_params(operation.params) for x in all_equations(part)]
    filled = all(getattr(x.aval, "size", 0) for x in operation.invars)
    return filled and len(inner) <= _MOST_OPERATIONS and all(map(_is_known, inner))


def _is_key(x: Array) -> bool:
    return bool(jnp.issubdtype(x.dtype, jax.dtypes.prng_key))


def _hidden(x: Array, never: Array) -> Array:
    """The same value, which the compiler cannot know even if it is a constant."""
    if _is_key(x):
        words = _hidden(jax.random.key_data(x), never)
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))
    return lax.bitwise_or(x, never) if x.dtype == bool else lax.sub(x, never.astype(x.dtype))


def _starts_with_zero(x: Array) -> Array:
    x = jax.random.key_data(x) if _is_key(x) else x
    first = lax.reshape(lax.slice(x, (0,) * x.ndim, (1,) * x.ndim), ())
    return lax.convert_element_type(lax.eq(first, np.zeros((), x.dtype)), np.int32)


def with_fused_loops(function: Callable[[], Any], never: Array) -> tuple[Any, list[Array]]:
    """The function's result, and some numbers of no meaning that the program must return too.

    XLA aborts at an input that a loop's function does not use, and those numbers use them all.
    It may find an input to be constant and cease to use it, so each is made to depend on `never`.
    That flag must be False, and come from the program's arguments.
    """
    program, shape = jax.make_jaxpr(function, return_shape=True)()
    counts: list[Array] = []

    def rule(operation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        if not (_fits(operation) and any(isinstance(x, Tracer) for x in operands)):
            return bind(operation, operands)

        # Plain constants stay inside, where the compiler can make use of them.
        traced = {k: _hidden(x, never) for k, x in enumerate(operands) if isinstance(x, Tracer)}

        @jax.jit
        def loop(inputs: dict[int, Array]) -> tuple[list[Array], Array]:
            results = bind(operation, [inputs.get(k, x) for k, x in enumerate(operands)])
            return results, reduce(lax.add, map(_starts_with_zero, inputs.values()))

        results, count = loop(traced)
        # The mark on one result goes to the call that made it.
        counts.append(set_xla_metadata(count, xla_cpu_small_call=True, inlineable=False))
        return list(results)

    results = evaluate(without_dead_code(program), [], rule)
    return jax.tree.unflatten(jax.tree.structure(shape), results), counts
