"""Trace the function of a general term, and find how each of its entries behaves near 0.

A general term is g(u) dB or g(u) dN. We call g a *column*, as it is one column of the noise matrix.
It has an entry for each state, and then one for each auxiliary variable.

The solver can evaluate only one kind of traced function, `Rates`, which gives each state a growth
rate (a plain float) and an inflow (a density, with its own exponent). So a column is traced as the
`Rates` of a made-up model:

- Each state's entry is that state's inflow, and so keeps its range however rare the species is.
- Each auxiliary variable is one more species, whose growth rate is that variable's entry.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._tracing import calling, host, host_rates, linearity
from .._tracing.calling import Params, Past, RateFunction
from .._tracing.fingerprint import Fingerprint
from .._tracing.interpreter import is_zero
from .._tracing.rates import Rates
from .barriers import Barrier, barriers_of
from .forcing import Values

SAMPLES = 16
"""A column's behaviour is probed at this many random sets of parameters."""

# An entry's power of its own state is measured between these two densities. They are so low that
# only its leading term counts, and high enough for a cube to stay within float64.
_LOW_DENSITY = 1e-40
_LOWER_DENSITY = 1e-80
# A measured power within this distance of 0 or of 1 is taken to be exactly that.
_POWER_TOLERANCE = 1e-3


class NearZero(enum.Enum):
    """How an entry behaves as its own state nears 0."""

    ABSENT = enum.auto()
    """It is always 0."""
    LINEAR = enum.auto()
    """It vanishes at least in proportion, so that noise never takes the state to 0."""
    ROOT = enum.auto()
    """It vanishes more slowly, as a root does. Noise can take the state to 0, but not past."""
    OPEN = enum.auto()
    """It does not vanish, and so can take the state below 0."""


class Column(NamedTuple):
    """A traced column, with what is known of it before a run."""

    rates: Rates
    near_zero: tuple[NearZero, ...]
    """For each state."""
    labels: tuple[str, ...]
    """For each state, the term in words, for messages."""

    @property
    def moved_states(self) -> list[int]:
        """The indices of the states whose entries are not always 0."""
        return [i for i, behaviour in enumerate(self.near_zero) if behaviour is not NearZero.ABSENT]

    @property
    def is_proportional(self) -> bool:
        """Whether each state's entry is that state times a constant."""
        return all(
            self.near_zero[i] is NearZero.LINEAR
            and linearity.inflow_is_linear_in_own_state(self.rates, i)
            for i in self.moved_states
        )

    @property
    def barriers(self) -> tuple[Barrier, ...]:
        """The levels other than 0 at which it ends, if it is the column of a Brownian motion."""
        inflows = self.rates.output_positions("inflow")
        return barriers_of(self.rates, tuple((i, inflows[i]) for i in self.moved_states))

    def moves_auxiliary(self, j: int) -> bool:
        """Whether its entry for the j-th auxiliary variable is other than 0."""
        outputs = self.rates.function.float64_program.jaxpr.outvars
        return not is_zero(outputs[len(self.near_zero) + j])


@dataclass(frozen=True)
class _ColumnAsRate:
    """One column of the user's function, as the growth or the inflow of the made-up model."""

    function: RateFunction
    description: str
    row_names: tuple[str, ...]
    """The states, and then the auxiliary variables."""
    state_count: int
    index: int
    """Which of the function's columns this is."""
    role: Literal["growth", "inflow"]
    widths_seen: list[int] = field(default_factory=list)
    """Each call appends the number of columns, which is not known until the function has run."""

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> list[Array | float]:
        count = self.state_count
        past_of_states = Past({name: entries[:count] for name, entries in vars(past).items()})
        with calling.explaining_errors(self.description):
            result = calling.call_rate_function(self.function, u[:count], p, t, past_of_states)
        matrix = self._as_matrix(result)
        self.widths_seen.append(matrix.shape[1])

        rows = range(count) if self.role == "inflow" else range(count, len(self.row_names))
        return [entry if i in rows else 0.0 for i, entry in enumerate(matrix[:, self.index])]

    def _as_matrix(self, result: ArrayLike | None) -> Array:
        try:
            matrix = jnp.atleast_1d(jnp.asarray(result, float))
        except (TypeError, ValueError):
            matrix = jnp.zeros(0)
        rows = len(self.row_names)
        if result is None or matrix.ndim > 2 or len(matrix) != rows or not matrix.size:
            raise ValueError(
                f"{self.description} must return {rows} entries or rows of one length, one for "
                f"each of {', '.join(self.row_names)}, but returned the shape {matrix.shape}."
            )
        return matrix.reshape(rows, -1)


def trace_columns(
    function: RateFunction,
    description: str,
    model_rates: Rates,
    auxiliary_names: Sequence[str] = (),
    extra_parameters: Sequence[str] = (),
) -> list[Rates]:
    """Trace each column of a function that returns a vector or a matrix.

    Args:
        function: The user's function of (u, p), which may also take t and past.
        description: What messages call it, such as "the size of Jump 2".
        model_rates: The rates of the model to which it belongs.
        auxiliary_names: The names of its rows after the states'.
        extra_parameters: What `p` holds for it besides the model's parameters, such as marks.
    """
    calling.check_signature(description, function)
    made_up_species = [(f"_{name}", (name,)) for name in auxiliary_names]
    source = model_rates.source._replace(
        species=(*model_rates.source.species, *made_up_species),
        shapes={**model_rates.source.shapes, **dict.fromkeys(extra_parameters, ())},
        poles=(),
        averaged=(),
    )
    row_names = (*model_rates.states, *auxiliary_names)
    state_count = len(model_rates.states)
    widths: list[int] = []

    def as_rate(index: int, role: Literal["growth", "inflow"]) -> _ColumnAsRate:
        return _ColumnAsRate(function, description, row_names, state_count, index, role, widths)

    def trace(index: int) -> Rates:
        functions = {
            **source.functions,
            "growth": as_rate(index, "growth") if auxiliary_names else None,
            "inflow": as_rate(index, "inflow"),
            "noise": None,
        }
        return Rates(source._replace(functions=functions)).as_scalars

    first = trace(0)
    return [first, *(trace(index) for index in range(1, widths[0]))]


def analysed_columns(
    function: RateFunction,
    description: str,
    model_rates: Rates,
    auxiliary_names: Sequence[str],
    extra_parameters: Sequence[str] = (),
) -> list[Column]:
    """Trace a function's columns as `trace_columns` does, and find how each behaves near 0."""
    traces = trace_columns(function, description, model_rates, auxiliary_names, extra_parameters)
    states = model_rates.states
    columns = []
    for number, trace in enumerate(traces, start=1):
        name = f"column {number} of {description}" if len(traces) > 1 else description
        # A function that was made from typed equations knows the text of each of its entries.
        terms = getattr(function, "labels", [name] * len(states))
        labels = [
            f"{term} in the equation of {state}" for term, state in zip(terms, states, strict=False)
        ]
        columns.append(Column(trace, _behaviour_near_zero(trace, len(states)), tuple(labels)))
    return columns


def entries_on_host(column: Rates, values: Values, u: np.ndarray) -> np.ndarray:
    """Evaluate a column in NumPy, at t = 0 and at the densities u, (states, samples).

    Returns:
        The entries of the states and then of the auxiliary variables, (entries, samples).
    """
    padding = np.ones((len(column.states) - len(u), u.shape[1]))
    derived = host_rates.derived_values(column, values)
    growth, inflow, _ = host_rates.plain_rates(
        column, np.vstack([u, padding]), 0.0, values, derived
    )
    return growth + inflow


def sampled_entries(column: Rates, u: np.ndarray) -> np.ndarray:
    """Evaluate a column at the densities u, (states, SAMPLES), and at random parameters.

    The parameters, the times and the past are the same in every call, so calls can be compared.

    Returns:
        The entries of the states and then of the auxiliary variables, (entries, SAMPLES).
    """
    program = column.delayed.float64_program
    # The program's inputs are the states, then t, and then the parameters and the past.
    inputs = np.random.default_rng(0).uniform(0.3, 0.9, (len(program.in_avals), SAMPLES))
    inputs[column.time_position] *= np.geomspace(
        1, 1000, SAMPLES
    )  # so as to meet a late season too
    inputs[: len(u)] = u
    with np.errstate(all="ignore"):
        growth, inflow, _ = np.reshape(host.run(program, inputs), (3, len(column.states), SAMPLES))
    return growth + inflow


def ordinary_densities(state_count: int, seed: int) -> np.ndarray:
    """Random densities, (states, SAMPLES), low enough for a few frequencies to sum to under 1."""
    return np.random.default_rng(seed).uniform(0.05, 0.25, (state_count, SAMPLES))


def _power_near_zero(column: Rates, i: int, densities: np.ndarray) -> float:
    """The lowest power of u_i, over the samples, with which the i-th entry falls; at most 1."""

    def size_at(density: float) -> np.ndarray:
        u = densities.copy()
        u[i] = density
        return abs(sampled_entries(column, u)[i])

    with np.errstate(all="ignore"):
        fall = size_at(_LOW_DENSITY) / size_at(_LOWER_DENSITY)
        powers = np.log10(fall) / np.log10(_LOW_DENSITY / _LOWER_DENSITY)
    # A sample at which the entry is 0 gives NaN, which fmin passes over.
    return np.fmin.reduce(powers, initial=1)


def _behaviour_near_zero(column: Rates, state_count: int) -> tuple[NearZero, ...]:
    densities = ordinary_densities(state_count, seed=1)
    behaviours = []
    for i in range(state_count):
        if not column.has_inflow[i]:
            behaviours.append(NearZero.ABSENT)
            continue
        # A function that holds traced values cannot be sampled, so we assume the worst of it.
        power = _power_near_zero(column, i, densities) if column.is_concrete else 0
        if power > 1 - _POWER_TOLERANCE:
            behaviours.append(NearZero.LINEAR)
        elif power > _POWER_TOLERANCE:
            behaviours.append(NearZero.ROOT)
        else:
            behaviours.append(NearZero.OPEN)
    return tuple(behaviours)


def fingerprint(columns: Sequence[Rates]) -> Fingerprint:
    """The digest by which a stored result recognises these functions."""
    functions = []
    for column in columns:
        # The inputs' names enter the digest: states, t (which has none), parameters, and the past.
        parameters = [f".{name}" for name in column.names]
        functions.append((column.delayed, [*column.states, "", *parameters, *column.past]))
    return Fingerprint(functions, list)
