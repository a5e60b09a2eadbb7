"""Sample a model's rates in NumPy, at many points at once and with no compiling.

Each point is called a *row*. In `values`, each parameter is a number or an array (rows,). Rates
come back with the shape (3, states, rows), where the first axis is growth, inflow and noise.

`plain_rates` runs the user's functions as they were written, in float64. `solver_rates` runs the
program that the solver makes of them, in which a *wide* number is three arrays: a mantissa, an
integer exponent of 2, and a flag for an exact zero.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from numpy.typing import ArrayLike

from . import host
from .interpreter import evaluate
from .rates import Rates, Values
from .wide import Wide

_MIN_COMPILED_ROWS = 64


def _as_wide(value: np.ndarray, shift: ArrayLike = 0) -> Wide:
    """Return value · 2**shift as a wide number, with a mantissa from 1 to 2."""
    fraction, exponent = np.frexp(value)
    is_zero = value == 0
    return Wide(2 * fraction, np.where(is_zero, 0, exponent - 1) + shift, is_zero)


def _from_wide(arrays: Sequence[np.ndarray], shift: ArrayLike = 0) -> np.ndarray:
    """Turn wide numbers, whose three arrays follow one another, into floats divided by 2**shift."""
    step = len(Wide._fields)
    mantissas = np.array(arrays[0::step], float)
    exponents = np.array(arrays[1::step], int)
    with np.errstate(over="ignore"):
        return np.ldexp(mantissas, exponents - shift)


@lru_cache(256)
def _compiled_over_rows(program: ClosedJaxpr) -> Callable[[list[np.ndarray]], list[Array]]:
    return jax.jit(jax.vmap(partial(evaluate, program)))


def _run_compiled(program: ClosedJaxpr, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Run a program in JAX. Its rows are padded to a power of two, so that few sizes compile."""
    rows = len(inputs[0])
    padded_rows = max(_MIN_COMPILED_ROWS, 2 ** rows.bit_length())
    padded = [np.resize(column, padded_rows).astype(jnp.result_type(float)) for column in inputs]
    with jax.ensure_compile_time_eval():
        outputs = _compiled_over_rows(program)(padded)
    return [np.asarray(output)[:rows] for output in outputs]


def parameter_inputs(rates: Rates, values: Values, derived: ArrayLike = ()) -> list[np.ndarray]:
    """List the parameters in the program's order, and then any derived ones. A missing one is 0."""
    parameters = [np.atleast_1d(values.get(name, 0.0)) for name in rates.parameter_names]
    return [*parameters, *np.asarray(derived)]


def derived_values(rates: Rates, values: Values) -> np.ndarray:
    """Compute the derived parameters as the solver does, (derived, rows)."""
    if rates.derivation is None:
        return np.zeros((0, max(map(np.size, values.values()))))
    parameters = np.broadcast_arrays(*parameter_inputs(rates, values))
    program = rates.derivation_program()
    if rates.derivation.runs_in_any_precision:
        return _from_wide(host.run(program, parameters))
    # NumPy cannot run the loop of a root finder.
    return _from_wide(_run_compiled(program, parameters))


def plain_rates(
    rates: Rates, u: np.ndarray, t: ArrayLike, values: Values, derived: np.ndarray
) -> np.ndarray:
    """Evaluate the user's functions in float64. The past is taken to equal the present.

    Args:
        rates: The model's functions.
        u: The densities, (states, rows).
        t: The time, a number or (rows,).
        values: The parameters.
        derived: The result of `derived_values`.
    """
    inputs = [*u, np.atleast_1d(t), *parameter_inputs(rates, values, derived)]
    outputs = host.run(rates.function.float64_program, inputs)
    return np.array(outputs, float).reshape(3, len(u), -1)


def solver_rates(
    rates: Rates,
    u: np.ndarray,
    t: ArrayLike,
    values: Values,
    derived: np.ndarray,
    shift: ArrayLike = 0,
) -> np.ndarray:
    """Evaluate the solver's program, with the arguments of `plain_rates`.

    The integers `shift`, which broadcast against u, reach densities beyond the range of float64.
    The rates are taken at u · 2**shift, and the inflows are divided by 2**shift.
    """
    shift = np.broadcast_to(shift, u.shape)
    densities = _as_wide(u, shift)
    if rates.in_arrays:
        return _solver_rates_in_arrays(rates, densities, t, values, shift)

    states = [field for state in zip(*densities, strict=True) for field in state]
    inputs = [*states, np.atleast_1d(t), *parameter_inputs(rates, values)]
    for parameter in derived:
        inputs += _as_wide(parameter)
    for _ in rates.source.delays:
        inputs += states

    outputs = host.run(rates.program(), inputs)
    count = len(u)
    growth = outputs[:count]
    inflow = _from_wide(outputs[count:-count], shift)
    noise = outputs[-count:]
    return np.array([growth, inflow, noise], float)


def _solver_rates_in_arrays(
    rates: Rates, densities: Wide, t: ArrayLike, values: Values, shift: np.ndarray
) -> np.ndarray:
    """Do the same for a program that takes all states in one array, (rows, states)."""
    inputs = [*(field.T for field in densities), np.atleast_1d(t)]
    for slot, shape in rates.slots.items():
        entries = [values.get(name, 0.0) for name in rates.entries(slot)]
        # Equations that hold only numbers have a slot with no entries, and NumPy cannot infer the
        # rows of an empty array.
        rows = -1 if entries else 1
        inputs.append(np.transpose(entries).reshape(rows, *shape))

    outputs = host.run(rates.program(), inputs)
    growth, *wide_inflow, noise = (np.broadcast_to(output.T, shift.shape) for output in outputs)
    (inflow,) = _from_wide(wide_inflow, shift)
    return np.array([growth, inflow, noise], float)
