"""A user's function of the states, such as a harvest h·x, whose long-run average is wanted.

The function is traced once, like the model's rates. It can then be evaluated inside a compiled run
or on the host in NumPy, and a stored result can recognise it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._terms.forcing import Values
from .._tracing import calling, host
from .._tracing.fingerprint import Fingerprint
from .._tracing.function import TracedFunction
from .._tracing.rates import entry_names, params_of
from .model import Model, structure_of, values_of


class _ParameterInput(NamedTuple):
    """Where a run holds one of the numbers that an expression takes.

    A run has it under `name`, unless the model is so large that its parameters stay in their
    arrays. Then it is at the index `place` in the array `array_name`.
    """

    name: str
    array_name: str
    place: tuple[int, ...]

    def value_in(self, p: Values) -> Array:
        return p[self.name] if self.name in p else p[self.array_name][self.place]


@dataclass(frozen=True)
class Expression:
    """A traced function of the states, the time and the parameters, with one or more outputs.

    Two expressions are equal if they compute the same, so that they share a compiled program.

    Attributes:
        function: Takes one number for each state, then t, then one for each of `parameters`.
        parameters: Where to find the parameters that it takes.
        labels: A name for each output.
        is_number: Whether the user's function gives one number, and not a vector or a dict.
        text: The text that it was read from, if the user gave a text.
    """

    function: TracedFunction
    parameters: tuple[_ParameterInput, ...]
    labels: tuple[str, ...] = field(compare=False)
    is_number: bool = field(compare=False)
    text: str | None = field(compare=False)

    def __call__(self, u: Array, t: Array, p: Values) -> list[Array]:
        """Evaluate each output inside a run, at the densities u, (states,), and the time t."""
        inputs_read = self.function.reads()
        # A run need not hold a parameter that nothing reads, so 0 stands in for it.
        numbers = [
            parameter.value_in(p) if position in inputs_read else 0.0
            for position, parameter in enumerate(self.parameters, start=len(u) + 1)
        ]
        return self.function(*u, t, *numbers)

    @property
    def reads_time(self) -> bool:
        position_of_time = self._input_count - len(self.parameters) - 1
        return position_of_time in self.function.reads()

    @property
    def _input_count(self) -> int:
        return len(self.function.float64_program.in_avals)

    def on_host(self, u: np.ndarray, values: Values) -> np.ndarray:
        """Evaluate in NumPy at t = 0, from densities (states, points) to (outputs, points)."""
        numbers = [np.atleast_1d(values.get(parameter.name, 0.0)) for parameter in self.parameters]
        time = np.zeros(1)
        return np.array(host.run(self.function.float64_program, [*u, time, *numbers]), float)

    def record(self) -> str | dict[str, Fingerprint]:
        """Return what a result stores: the text, or else a fingerprint of the function."""
        if self.text:
            return self.text
        input_names = [str(position) for position in range(self._input_count)]
        return {"fingerprint": Fingerprint([(self.function, input_names)], list)}


def readable_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """Return the shape of each entry of `p` that an expression may read.

    These are the user's own parameters. Unless the model keeps its parameters in arrays, they are
    also those of the forcings, such as sigma1, and the auxiliary variables.
    """
    structure = structure_of(model)
    shapes = dict(structure.shapes)
    if not structure.rates.in_arrays:
        for name in values_of(model):
            if name not in structure.user_parameters and name not in structure.hidden:
                shapes[name] = ()
        shapes |= dict.fromkeys(model.signed, ())
    return shapes


def trace_expression(model: Model, function: Callable[..., Any], text: str | None) -> Expression:
    """Trace the argument `average`.

    Args:
        model: The model whose states and parameters the function reads.
        function: Takes (u, p) or (u, p, t), and gives a number, a vector or a dict of numbers.
        text: The text that the function was read from, if any.
    """
    structure = structure_of(model)
    shapes = readable_shapes(model)

    parameters = []
    for array_name, shape in shapes.items():
        for entry, index in zip(entry_names(array_name, shape), np.ndindex(shape), strict=True):
            name = structure.ties.name_in_run(entry)
            parameters.append(_ParameterInput(name, array_name, index))

    flattened = _Flattened(function, shapes)
    input_shapes = [(len(model.states),), (), *shapes.values()]  # of u, t and each parameter
    traced = TracedFunction(
        flattened, input_shapes, [True] * len(input_shapes), [function], "average"
    )
    expression = Expression(traced, tuple(parameters), flattened.labels, flattened.is_number, text)

    if expression.reads_time and not any(rates.reads_time for rates in structure.functions):
        raise ValueError("average reads t, but the model's rates have no season. Leave t out.")
    return expression


@dataclass
class _Flattened:
    """The user's function with its outputs as one vector. Unlike a closure, it can be pickled.

    Only a call shows what the function returns, so tracing fills in `labels` and `is_number`.
    """

    function: Callable[..., Any]
    shapes: Mapping[str, tuple[int, ...]]
    labels: tuple[str, ...] = ()
    is_number: bool = True

    def __call__(self, u: Array, t: Array, *arrays: Array) -> Array:
        arguments: list[calling.Params | Array] = [params_of(self.shapes, arrays)]
        if calling.takes_time(self.function):
            arguments.append(t)
        with calling.explaining_errors("average"):
            result = self.function(u, *arguments)
        # JAX would silently take u[5] of three states for the last one.
        calling.check_state_indices(
            "average", len(u), lambda wrap: self.function(wrap(u), *arguments)
        )

        vector = _as_array(result)
        names = result if isinstance(result, Mapping) else range(vector.size)
        self.labels = tuple(map(str, names))
        self.is_number = vector.ndim == 0
        return jnp.ravel(vector)


def _as_array(result: Any) -> Array:
    """Check what the user's function has returned, and give it the shape () or (outputs,)."""
    refusal = ValueError("average must return a number, a vector, or a dict of numbers.")
    try:
        array = jnp.asarray(list(result.values()) if isinstance(result, Mapping) else result, float)
    except (TypeError, ValueError):
        raise refusal from None
    if result is None or array.ndim > 1 or not array.size:
        raise refusal
    return array
