"""Where each number stands among the inputs and the outputs of a model's traced rates.

The model is du = (u g + f) dt + σ u s dB + ..., and `Rates.program` computes g, f and s as one
jaxpr. A jaxpr has flat lists of arrays, so each `Wide` number takes three places in them: its
mantissa, its exponent and its flag for zero. For n columns of densities the lists are:

    inputs:   n densities (Wide), the time, the plain parameters,
              the derived parameters (Wide), the past densities (Wide)
    outputs:  n growth rates g, n inflows f (Wide), n noise functions s
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import cycle
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from .._terms.forcing import Values
from .._tracing.interpreter import evaluate, input_dependencies, variables, without_dead_code
from .._tracing.rates import Rates
from .._tracing.wide import Wide

_WIDE_PARTS = len(Wide._fields)
UNKNOWN = Wide(None, None, None)
"""Stands for a number that is not yet known, where the known part of the rates is precomputed."""


def flatten_wide(numbers: Sequence[Wide]) -> list[Any]:
    """List the parts of each number in turn."""
    return [part for number in numbers for part in number]


def unflatten_wide(parts: Sequence[Any]) -> list[Wide]:
    """Undo `flatten_wide`."""
    return [Wide(*parts[k : k + _WIDE_PARTS]) for k in range(0, len(parts), _WIDE_PARTS)]


def program_inputs(
    rates: Rates,
    state: Sequence[Wide],
    t: ArrayLike | None,
    p: Values,
    unknown: frozenset[str] = frozenset(),
) -> list[Any]:
    """List the program's inputs, with None in the places of the parameters that are `unknown`."""
    plain = [None if name in unknown else p.get(name, np.zeros(())) for name in rates.slots]
    derived = [UNKNOWN if name in unknown else p[name] for name in rates.derived]

    # `rates.past` names each column once for each delay. Where p has no past, or parameters are
    # still unknown, the present stands in for it.
    past = []
    for name, present in zip(rates.past, cycle(state)):
        past.append(present if unknown else p.get(name, present))
    return [*flatten_wide(state), t, *plain, *flatten_wide(derived), *flatten_wide(past)]


def drift_outputs(columns: int) -> range:
    """Return the places of the growth rates and the inflows among the outputs."""
    return range((1 + _WIDE_PARTS) * columns)


def noise_output(columns: int, column: int) -> range:
    """Return the place of one column's noise function among the outputs."""
    place = drift_outputs(columns).stop + column
    return range(place, place + 1)


def split_drift(outputs: Sequence[Any], columns: int) -> tuple[list[Any], list[Wide]]:
    """Return the growth rates and the inflows from a list of outputs that begins with them."""
    inflow_parts = outputs[columns : drift_outputs(columns).stop]
    return list(outputs[:columns]), unflatten_wide(inflow_parts)


@lru_cache(1024)
def restricted_to(program: ClosedJaxpr, outputs: range) -> ClosedJaxpr:
    """Return the part of the program that computes these outputs.

    Side effects, such as a user's `jax.debug.print`, stay with the drift alone.
    """
    wanted = slice(outputs.start, outputs.stop)
    return without_dead_code(program, wanted, effects=outputs.start == 0)


@lru_cache(256)
def with_inflows_in_state_units(program: ClosedJaxpr, columns: int) -> ClosedJaxpr:
    """Rewrite the program so that each inflow has the exponent of the column that it feeds."""

    def rescaled(*inputs: Array) -> list[Any]:
        outputs = evaluate(program, inputs)
        growth, inflows = split_drift(outputs, columns)
        state = unflatten_wide(inputs[: _WIDE_PARTS * columns])
        inflows = [
            Wide(inflow.at(density.exponent), density.exponent, inflow.zero)
            for inflow, density in zip(inflows, state, strict=True)
        ]
        noise = outputs[drift_outputs(columns).stop :]
        return [*growth, *flatten_wide(inflows), *noise]

    return jax.make_jaxpr(rescaled)(*program.in_avals)


@lru_cache(256)
def inflow_exponents_vary(rates: Rates, varying: frozenset[str]) -> bool:
    """Tell whether an inflow's exponent can change while those of the densities stay fixed.

    It can if it depends on a mantissa, on the time, or on one of the `varying` parameters.
    """
    # Build a list of inputs that has None wherever a value changes from step to step.
    state = [Wide(None, 0, 0)] * rates.columns
    p = dict.fromkeys(rates.slots, 0) | dict.fromkeys(rates.derived, Wide(0, 0, 0))
    inputs = program_inputs(rates, state, None, p, varying)
    changing_inputs = {place for place, value in enumerate(inputs) if value is None}

    program = rates.program(varying)
    _, inflows = split_drift(program.jaxpr.outvars, rates.columns)
    exponents = variables([inflow.exponent for inflow in inflows])
    dependencies = input_dependencies(program)
    return any(dependencies[exponent] & changing_inputs for exponent in exponents)
