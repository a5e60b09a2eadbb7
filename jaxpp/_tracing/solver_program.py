"""Turn a model's traced rates into the program that the solver runs in every step.

The traced program computes the rates as the user wrote them, in plain floats. The solver must also
get them right at densities such as 1e-500, in float32. So the program goes through these passes:

1. `without_cancellation` keeps the digits of differences such as 1 - exp(-x).
2. `without_common_subexpressions` computes each repeated value once.
3. `evaluate_wide` gives each value an integer exponent, so that nothing underflows.

A large model that keeps its operations on whole arrays goes through the last pass only.
`rate_checks.py` compares the result with the user's own function before each run.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from .cancellation import without_cancellation
from .cancellation_search import array_program_cancels
from .function import TracedFunction
from .interpreter import without_common_subexpressions, without_dead_code
from .wide import Wide
from .wide_evaluation import Value, evaluate_wide, final_sums

if TYPE_CHECKING:
    from .rates import Rates

_CACHED_PROGRAMS = 256


def _outputs_as_float(per_kind: int) -> list[bool]:
    """Say which outputs are plain floats, if each kind of rate has this many.

    Growth rates and noise factors are per capita, and so of ordinary size. An inflow can be as
    small as the densities that it comes from, and keeps its exponent.
    """
    growth = [True] * per_kind
    inflow = [False] * per_kind
    noise = [True] * per_kind
    return growth + inflow + noise


def may_keep_arrays(array_program: ClosedJaxpr) -> bool:
    """Test that a program on arrays has no cancellation, which we can mend only entry by entry."""
    sums = final_sums(array_program, _outputs_as_float(per_kind=1))
    return not array_program_cancels(array_program, sums)


def _rewrite(
    function: TracedFunction,
    state_count: int,
    species_inputs: Sequence[Sequence[int]],
    as_float: Sequence[bool],
) -> ClosedJaxpr:
    """Apply the first two passes, where they can be applied.

    Args:
        function: The traced function, whose first inputs are the states.
        state_count: The number of states.
        species_inputs: For each species, the positions of its present and past densities.
        as_float: For each output, whether it is wanted as a plain float.
    """
    if function.array_program is not None:
        return function.array_program
    program = function.program
    if not function.is_concrete:
        return program

    # These may approach 0: all densities at once, those of one species, or any other single input.
    densities = [position for positions in species_inputs for position in positions]
    other_inputs = [[position] for position in sorted(function.reads()) if position >= state_count]
    groups = list(dict.fromkeys(map(frozenset, [densities, *species_inputs, *other_inputs])))

    program = without_cancellation(program, groups, state_count, final_sums(program, as_float))
    return without_common_subexpressions(program)


def _species_inputs(rates: "Rates") -> list[list[int]]:
    """For each species, list the positions of the inputs that are its present or past densities."""
    count = len(rates.states)
    species_inputs = []
    for members in rates.members.values():
        positions = []
        for state in members:
            positions += [state, *rates.past_positions[state::count]]
        species_inputs.append(positions)
    return species_inputs


def _wide_placeholder(shape: tuple[int, ...], dtype: np.dtype) -> Wide:
    return Wide(
        mantissa=jax.ShapeDtypeStruct(shape, dtype),
        exponent=jax.ShapeDtypeStruct(shape, jnp.int32),
        zero=jax.ShapeDtypeStruct(shape, bool),
    )


@lru_cache(_CACHED_PROGRAMS)
def build_rate_program(rates: "Rates", varying: frozenset[str], dtype: np.dtype) -> ClosedJaxpr:
    """Build the program that `Rates.program` describes, in JAX's current precision `dtype`."""
    count = len(rates.states)
    as_float = _outputs_as_float(rates.columns)
    if rates.stack:
        program = rates.stack.program
    else:
        program = _rewrite(rates.delayed, count, _species_inputs(rates), as_float)

    names = [*rates.slots, *rates.derived, *rates.past]
    # A program on arrays has an input for every parameter, even for one that it does not read.
    input_names = names if rates.function.array_program is None else list(rates.source.shapes)

    def wide_rates(
        u: list[Wide], t: Array, parameters: list[Array], derived_and_past: list[Wide]
    ) -> list[Array | Wide]:
        numbers = [*map(Wide.of, parameters), *derived_and_past]
        values = {
            name: Value.of(number, varies=name in varying or name in rates.past)
            for name, number in zip(names, numbers, strict=True)
        }
        states_and_time = [Value.of(number, varies=True) for number in (*u, Wide.of(t))]
        return evaluate_wide(program, [*states_and_time, *map(values.get, input_names)], as_float)

    state_shape = (count,) if rates.in_arrays else ()
    traced = jax.make_jaxpr(wide_rates)(
        [_wide_placeholder(state_shape, dtype)] * rates.columns,
        jax.ShapeDtypeStruct((), dtype),
        [jax.ShapeDtypeStruct(shape, dtype) for shape in rates.slots.values()],
        [_wide_placeholder((), dtype)] * (len(rates.derived) + len(rates.past)),
    )
    return without_common_subexpressions(traced)


@lru_cache(_CACHED_PROGRAMS)
def build_derivation_program(rates: "Rates", dtype: np.dtype) -> ClosedJaxpr:
    """Build the program that `Rates.derivation_program` describes."""
    derivation = rates.derivation

    def derive(*parameters: Array) -> Sequence[Array | Wide]:
        if derivation is None:
            return []
        if not derivation.runs_in_any_precision:
            # It may hold a root finder, which works in plain floats.
            return list(map(Wide.of, derivation(*parameters)))
        as_float = [False] * len(rates.derived)
        program = _rewrite(derivation, state_count=0, species_inputs=[], as_float=as_float)
        inputs = [Value.of(Wide.of(parameter), varies=False) for parameter in parameters]
        return evaluate_wide(program, inputs, as_float)

    placeholders = [jax.ShapeDtypeStruct((), dtype)] * len(rates.parameter_names)
    return without_dead_code(jax.make_jaxpr(derive)(*placeholders))
