"""Have XLA compile each loop of a program for a CPU into a single function.

Left to itself, XLA makes a kernel of each fused operation, and its runtime calls those one by one
in every pass of a loop. With a hundred paths the calls take longer than the arithmetic. A fused
loop saves that time, and so makes `simulate` 3.8 times as fast for three states with jumps.

XLA compiles a call into one function if the call carries the attribute `xla_cpu_small_call`. In JAX
0.10.2 it does not check first that it can, and it ends the whole process in two cases:

1. The function holds an operation that it cannot emit there, such as a sort or an optimisation
   barrier. So we fuse a loop only if everything in it, at any depth, is on a list of operations and
   types that are known to work. Any other loop, whatever a user's rates hold, is left as it is.
2. The function has an input that it does not use, perhaps only after XLA has simplified it. So each
   input is hidden from constant folding, and goes into a checksum that the program returns.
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

_FUSIBLE_PRIMITIVES = frozenset(
    """
    abs acos add add_any and argmax asin asinh atan atan2 bitcast_convert_type broadcast_in_dim cbrt
    ceil clamp concatenate cond convert_element_type copy cos cosh cumprod cumsum custom_jvp_call
    custom_vmap_call div dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor
    gather ge gt integer_pow iota is_finite jit le le_to lgamma log log1p log2 logistic lt lt_to max
    min mul ne neg not or pad polynomial pow random_bits random_fold_in random_split random_unwrap
    random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev
    round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while xor
    """.split()
)
# The keys are those of our own generator and of JAX's default one, which are plain integer code.
_FUSIBLE_TYPES = frozenset(
    """
    bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 key<jaxpp_fry> key<fry>
    """.split()
)
# The time to compile one function grows faster than its length, so a longer loop is left as it is.
_MOST_OPERATIONS = 8000


def _can_be_fused(operation: JaxprEqn) -> bool:
    """Tell whether XLA is known to take this operation inside a single function."""
    types = [getattr(result.aval, "dtype", None) for result in operation.outvars]
    if not all(str(dtype) in _FUSIBLE_TYPES for dtype in types):
        return False
    if operation.primitive.name == "call_hi_primitive":
        # JAX 0.12.2 keeps some functions whole until it compiles them. One of those is the search
        # in `jnp.interp`, which by its default method becomes a plain loop.
        function: Any = operation.params.get("_prim")
        return type(function).__name__ == "SearchSorted" and function.method == "scan"
    if operation.primitive.name != "scatter":
        return operation.primitive.name in _FUSIBLE_PRIMITIVES
    # A vmap turns each write to an array into a scatter. If it writes at one place only, so that
    # its indices are a single vector, XLA turns it back into a plain write.
    _array, indices, _values = operation.invars
    return getattr(indices.aval, "ndim", None) == 1


def _is_fusible_loop(operation: JaxprEqn) -> bool:
    if operation.primitive.name not in ("while", "scan"):
        return False
    # An empty input has no entry that the checksum could use.
    if not all(getattr(operand.aval, "size", 0) for operand in operation.invars):
        return False
    body: list[JaxprEqn] = []
    for jaxpr in jaxprs_in_params(operation.params):
        body += all_equations(jaxpr)
    return len(body) <= _MOST_OPERATIONS and all(map(_can_be_fused, body))


def _is_key(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jax.dtypes.prng_key))


def _hidden_from_compiler(array: Array, runtime_false: Array) -> Array:
    """Return the same values, computed so that XLA cannot know them even if they are constant."""
    if _is_key(array):
        words = _hidden_from_compiler(jax.random.key_data(array), runtime_false)
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(array))
    if array.dtype == bool:
        return lax.bitwise_or(array, runtime_false)
    return lax.sub(array, runtime_false.astype(array.dtype))


def _checksum(array: Array) -> Array:
    """Return an integer that depends on the array, as cheaply as can be. Its value is of no use."""
    if _is_key(array):
        array = jax.random.key_data(array)
    first_entry = lax.reshape(lax.slice(array, (0,) * array.ndim, (1,) * array.ndim), ())
    return lax.convert_element_type(lax.eq(first_entry, np.zeros((), array.dtype)), np.int32)


def _bind_as_one_function(
    loop: JaxprEqn, operands: Sequence[Any], runtime_false: Array
) -> tuple[list[Array], Array]:
    """Apply a loop inside a call that XLA will fuse. Return its results and its checksum."""
    # Plain constants stay inside the function, where the compiler can make use of them.
    inputs = {
        place: _hidden_from_compiler(operand, runtime_false)
        for place, operand in enumerate(operands)
        if isinstance(operand, Tracer)
    }

    @jax.jit
    def fused_loop(inputs: dict[int, Array]) -> tuple[list[Array], Array]:
        results = bind(loop, [inputs.get(place, operand) for place, operand in enumerate(operands)])
        return results, reduce(lax.add, map(_checksum, inputs.values()))

    results, checksum = fused_loop(inputs)
    # Attributes that are set on one result go to the call that made it.
    return list(results), set_xla_metadata(checksum, xla_cpu_small_call=True, inlineable=False)


def with_fused_loops(function: Callable[[], Any], runtime_false: Array) -> tuple[Any, list[Array]]:
    """Call a function under `jax.jit`, with each of its outermost loops fused if that is safe.

    Args:
        function: Takes no arguments, and returns a pytree. It must hold every `vmap` and derivative
            already, since those would change the loops after we have inspected them.
        runtime_false: A boolean that is False, and is computed from the program's arguments so that
            the compiler cannot know it.

    Returns:
        The function's result, and a checksum for each loop that was fused. The jitted program must
        return the checksums too, or XLA would drop them.
    """
    program, result_shapes = jax.make_jaxpr(function, return_shape=True)()
    checksums: list[Array] = []

    def apply(operation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        has_inputs = any(isinstance(operand, Tracer) for operand in operands)
        if not (has_inputs and _is_fusible_loop(operation)):
            return bind(operation, operands)
        results, checksum = _bind_as_one_function(operation, operands, runtime_false)
        checksums.append(checksum)
        return results

    results = evaluate(without_dead_code(program), [], apply)
    return jax.tree.unflatten(jax.tree.structure(result_shapes), results), checksums
