"""The functions that are traced for jumps whose rates vary, made from those that the user gave.

Each is a class with `__call__`, and not a closure, so that a model can be pickled and sent to
another process. All take the densities u, the parameters p, the time t and the past.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing import calling
from .._tracing.calling import Params, Past, RateFunction
from .._tracing.rates import Rates
from .columns import trace_columns
from .marks import Mark, with_marks


def _call_for_vector(function: RateFunction, u: Array, p: Params, t: Array, past: Past) -> Array:
    return jnp.ravel(jnp.asarray(calling.call_rate_function(function, u, p, t, past), float))


@dataclass(frozen=True)
class NamedRate:
    """The rate function of a jump whose rate is one parameter."""

    name: str

    def __call__(self, u: Array, p: Params) -> Array:
        return p[self.name]


@dataclass(frozen=True)
class CheckedRate:
    """A rate function, with clear errors if it cannot be evaluated or gives several numbers."""

    function: RateFunction
    description: str
    """What messages call it, such as "the rate of Jump 2"."""

    @property
    def label(self) -> str:
        """The rate in words. A function that was made from typed equations knows its own text."""
        return getattr(self.function, "label", self.description)

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> Array:
        def call(wrap: Callable[[Array], Any]) -> Any:
            wrapped_past = Past({name: wrap(states) for name, states in vars(past).items()})
            return calling.call_rate_function(self.function, wrap(u), p, t, wrapped_past)

        with calling.explaining_errors(self.description):
            result = call(lambda states: states)
        # JAX lets an index past the last state pass in silence, so the call is repeated to check.
        calling.check_state_indices(self.description, len(u), call)
        try:
            return jnp.asarray(np.zeros(0) if result is None else result, float).reshape(())
        except (TypeError, ValueError):
            raise ValueError(
                f"{self.description} must return one number. For jumps with different rates, give "
                "each its own Jump."
            ) from None


@dataclass(frozen=True)
class SizeWherePossible:
    """The size of a jump, made 0 at the states where its rate is 0.

    The analysis of a model reads only the sizes. From these it learns that a birth of 1 at the rate
    b n does not feed an absent species, as an arrival of 1 at a constant rate does.
    """

    size: RateFunction
    rate: CheckedRate
    moved_states: Sequence[int]

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> list[Array]:
        sizes = _call_for_vector(self.size, u, p, t, past)
        is_possible = self.rate(u, p, t, past=past) != 0
        return [
            jnp.where(is_possible, size, 0) if i in self.moved_states else size
            for i, size in enumerate(sizes)
        ]


@dataclass(frozen=True)
class InflowWithJumps:
    """A model's inflow, plus the rate times the size of some jumps, each at its mean marks."""

    inflow: RateFunction | None
    jumps: Sequence[tuple[RateFunction, CheckedRate]]
    """Each jump's size and rate."""
    marks: Sequence[Mark]

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> Array:
        total = jnp.zeros(len(u))
        if self.inflow is not None:
            total = _call_for_vector(self.inflow, u, p, t, past)
        with_mean_marks = Params(with_marks(vars(p), self.marks, key=None), p._entries)
        for size, rate in self.jumps:
            sizes = _call_for_vector(size, u, with_mean_marks, t, past)
            total += rate(u, p, t, past=past) * sizes[: len(u)]
        return total


@dataclass(frozen=True)
class _RateColumn:
    """A column with 0 for each state, and then the rates."""

    rates: Sequence[CheckedRate]

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> list[Array | float]:
        return [*[0.0] * len(u), *(rate(u, p, t, past=past) for rate in self.rates)]


def trace_rates(
    functions: Sequence[CheckedRate], model_rates: Rates, extra_parameters: Sequence[str]
) -> Rates:
    """Trace all the rates as one column, in which they take the places of auxiliary variables."""
    names = [f"rate of jump {k + 1}" for k in range(len(functions))]
    (column,) = trace_columns(
        _RateColumn(functions), "The rate of a Jump", model_rates, names, extra_parameters
    )
    return column


def rates_reading_states(column: Rates, state_count: int) -> list[int]:
    """The indices of the jumps whose rates, in this column, read a state now or in the past."""
    indices = []
    for k, output in enumerate(range(state_count, len(column.states))):
        inputs = column.delayed.reads(slice(output, output + 1))
        if any(i < state_count or i in column.past_positions for i in inputs):
            indices.append(k)
    return indices
