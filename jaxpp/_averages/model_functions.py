"""Evaluate a model's rates, and what is averaged, at many points on a device.

The solver runs a rewritten program, which keeps its accuracy in float32. Here the user's functions
run as they were written, in float64 and under `jax.jit`. The time is 0. A model's numbers come as
vectors, which are arguments of the program, so that one program serves all parameters.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.expression import Expression
from .._terms.forcing import Values
from .._tracing import host_rates
from .._tracing.interpreter import evaluate, input_types
from .._tracing.rates import Rates
from .saved_points import LOG_RANGE


def densities_at(log_densities: Array, is_resident: Array) -> Array:
    """Turn log densities, (states, points), into finite densities, which are 0 if absent."""
    return jnp.where(is_resident[:, None], jnp.exp(jnp.minimum(log_densities, LOG_RANGE)), 0)


def rate_parameters(rates: Rates, values: Values) -> np.ndarray:
    """Return the vector of numbers that `rates_at` needs: the parameters, then the derived ones."""
    parameters = [values.get(name, 0.0) for name in rates.parameter_names]
    derived = host_rates.derived_values(rates, values).ravel() if rates.derivation else ()
    return np.array([*parameters, *derived], float)


def _rates_at_one_point(rates: Rates, parameters: Array, u: Array) -> list[Array]:
    """Run the shortest of the rates' programs. It gives three vectors, or all their entries."""
    time = jnp.zeros(())
    if rates.stack:
        program = rates.stack.program
        inputs = [u, time, parameters[np.array(rates.stack.parameter_indices, int)]]
    elif rates.function.array_program:
        program = rates.function.array_program
        inputs = [u, time]
        for shape in rates.source.shapes.values():
            entries, parameters = jnp.split(parameters, [math.prod(shape)])
            inputs.append(entries.reshape(shape))
    else:
        program = rates.function.float64_program
        inputs = [*u, time, *parameters]
    # A function that cannot be traced in float64 has a program in float32.
    inputs = [x.astype(type_.dtype) for x, type_ in zip(inputs, input_types(program), strict=True)]
    return evaluate(program, inputs)


def rates_at(rates: Rates, parameters: Array, densities: Array) -> Array:
    """Return the growth, inflow and noise, (3, states, points), at densities, (states, points)."""
    # The points stay on the last axis throughout, along which the processor's vectors lie.
    outputs = jax.vmap(partial(_rates_at_one_point, rates, parameters), -1, -1)(densities)
    return jnp.array(outputs, float).reshape(3, *densities.shape)


class Outputs(NamedTuple):
    """The numbers on which the averaged quantities depend, besides the densities.

    Attributes:
        is_resident: For each state, whether it is present. The others are 0.
        parameters: Those that the user's expression takes. Without one, there are none.
    """

    is_resident: np.ndarray
    parameters: np.ndarray

    @staticmethod
    def of(expression: Expression | None, is_resident: np.ndarray, values: Values) -> "Outputs":
        """Gather the numbers for an expression, or with None for the states themselves."""
        inputs = expression.parameters if expression else ()
        parameters = [values.get(parameter.name, 0.0) for parameter in inputs]
        return Outputs(np.asarray(is_resident), np.array(parameters, float))

    def at(self, expression: Expression | None, log_densities: Array) -> Array:
        """Evaluate what is averaged, (outputs, points), at log densities, (states, points)."""
        densities = densities_at(log_densities, jnp.asarray(self.is_resident))
        if expression is None:
            return densities

        outputs = jax.vmap(lambda u: expression.function(*u, 0.0, *self.parameters), -1)(densities)
        return jnp.array(outputs, float)
