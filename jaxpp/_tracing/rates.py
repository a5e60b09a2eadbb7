"""A model's rate functions as traced programs, and what can be read from those programs.

Each state follows

    du_i = (u_i · growth_i + inflow_i) dt + σ_i · u_i · noise_i dW_i,

where growth, inflow and noise are the user's functions of the states u, the parameters p and the
time t. A fourth function, `derived`, may compute further parameters from the others.

The three rates are traced together into one program on single numbers:

    inputs:   the states, t, the parameters, the derived parameters, the past states at each delay
    outputs:  every state's growth, then every state's inflow, then every state's noise

The solver usually keeps one array for each state. That makes a large model slow to compile, so its
rates may be `in_arrays` instead, with all states in one array. There are two ways to get there: the
user wrote operations on arrays, which are kept, or many similar equations are `stacked`.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from . import calling, host, poles, solver_program
from .arrays import FEW_STATES
from .calling import Params, RateFunction
from .digest import digests, retrace
from .fingerprint import Fingerprint
from .function import TracedFunction, uncached_copy
from .interpreter import COMPARISONS, MOVES, SUMS, is_zero, variables
from .stacking import StackedProgram, stack_equations

RATE_KINDS = ("growth", "inflow", "noise")
STACKED_PARAMETERS = "*stack"
"""The name of the one vector in which stacked rates take all their parameters."""

Shapes = Mapping[str, tuple[int, ...]]
Values = Mapping[str, Any]
"""Each parameter by its name, as a number or as a NumPy or JAX array."""

_ELEMENTARY = (SUMS | COMPARISONS | set(MOVES)) | set(
    "mul div neg abs sign max min clamp square integer_pow pow sqrt rsqrt exp expm1 log log1p tanh "
    "logistic sin cos floor rem and or not select_n convert_element_type stop_gradient".split()
)
_PAST_SAMPLES = 256
_PAST_DECADES = 3  # A sample of the past lies within so many powers of ten of 1.


class RateSource(NamedTuple):
    """The user's functions, and all else that is needed to trace them.

    Attributes:
        functions: The functions "growth", "inflow", "noise" and "derived". Any may be None.
        species: Each species' name, with the names of its states.
        shapes: The shape of each parameter that `p` holds.
        positive: Whether no parameter can be negative.
        delays: The names of the delays, at which the functions can read past states.
        poles: The (kind, state) of each rate that a run has found to grow without bound as that
            state nears 0.
        averaged: Those delays that stand for a weighted mean over the past of some function of
            the states, each with that function.
    """

    functions: Mapping[str, RateFunction | None]
    species: tuple[tuple[str, tuple[str, ...]], ...]
    shapes: Shapes
    positive: bool = False
    delays: tuple[str, ...] = ()
    poles: tuple[tuple[str, int], ...] = ()
    averaged: tuple[tuple[str, RateFunction], ...] = ()


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Name a parameter's entries from 1: r for a number, r2 in a vector, and A1_2 in a matrix."""
    return [name + "_".join(str(i + 1) for i in index) for index in np.ndindex(shape)]


def _all_entry_names(shapes: Shapes) -> list[str]:
    return [entry for name, shape in shapes.items() for entry in entry_names(name, shape)]


def params_of(shapes: Shapes, arrays: Sequence[Array], derived: Values | None = None) -> Params:
    """Build the `p` of a user's function from one array for each of the shapes."""
    parameters = dict(zip(shapes, arrays, strict=True))
    entries = {}
    for name, shape in shapes.items():
        if shape:
            for index, entry in enumerate(entry_names(name, shape)):
                entries[entry] = (parameters[name], index)
    return Params({**parameters, **(derived or {})}, entries)


def _trace_derivation(function: RateFunction, shapes: Shapes) -> tuple[TracedFunction, Shapes]:
    """Trace the user's `derived`. Also return the shape of each parameter that it derives."""
    derived_shapes: dict[str, tuple[int, ...]] = {}

    def derive(*parameters: Array) -> list[Array]:
        with calling.explaining_errors("derived"):
            result = function(params_of(shapes, parameters))
        if not isinstance(result, Mapping):
            raise ValueError(f"derived must return a dict of values by name, but got {result!r}.")
        arrays = {name: jnp.asarray(value, float) for name, value in result.items()}
        derived_shapes.update({name: array.shape for name, array in arrays.items()})
        return list(arrays.values())

    split = [True] * len(shapes)
    traced = TracedFunction(derive, list(shapes.values()), split, [function], "derived")
    return traced, derived_shapes


def _trace_rates(
    source: RateSource,
    states: Sequence[str],
    derived_shapes: Shapes,
    with_past: bool,
    may_keep_arrays: Callable[[ClosedJaxpr], bool] | None = None,
) -> TracedFunction:
    """Trace growth, inflow and noise. Without the past as an input, it equals the present."""
    shapes = dict(source.shapes)
    derived_start = len(shapes)
    past_start = derived_start + len(derived_shapes)

    def compute_rates(u: Array, t: Array, *arrays: Array) -> list[Array]:
        derived = dict(zip(derived_shapes, arrays[derived_start:past_start], strict=True))
        p = params_of(shapes, arrays[:derived_start], derived)
        if with_past:
            past = dict(zip(source.delays, arrays[past_start:], strict=True))
        else:
            past = dict.fromkeys(source.delays, u)
            for delay, averaged in source.averaged:
                past[delay] = calling.checked_rates("of", averaged, states, u, p, t, past={})

        rates = []
        for kind in RATE_KINDS:
            function = source.functions[kind]
            if function is None:
                rates.append(jnp.full(len(states), 1.0 if kind == "noise" else 0.0))
            else:
                rates.append(calling.checked_rates(kind, function, states, u, p, t, past))
        return rates

    state_shape = (len(states),)
    inputs = [state_shape, (), *shapes.values(), *derived_shapes.values()]
    if with_past:
        inputs += [state_shape] * len(source.delays)
    split = [True] * len(inputs)
    users = [function for function in source.functions.values() if function is not None]
    return TracedFunction(compute_rates, inputs, split, users, "A rate function", may_keep_arrays)


class Rates:
    """A model's traced rate functions. Two are equal if they compute the same.

    Attributes:
        source: What they were traced from.
        states: The names of the states.
        parameter_names: The names of the parameters, with one for each entry of an array.
        derived: The same for the derived parameters. Each ends in "*", which keeps it apart from
            a parameter of the same name.
        names: The parameters and then the derived parameters.
        past: The names of the past states, with all the states for each delay in turn.
        delayed: The rates as a function of the states, t, `names` and `past`.
        function: The same without the inputs `past`: the past is taken to equal the present. In a
            model with no delays it is `delayed` itself.
        derivation: The function from `parameter_names` to `derived`, if there is one.
        functions: The pair of `delayed` and `derivation`, as they were first traced.
        stack: The program on vectors, in the copy that `stacked` returns.
    """

    def __init__(self, source: RateSource) -> None:
        self.source = source
        self.states = tuple(state for _, stages in source.species for state in stages)
        self.past = [f"{state}(t - {delay})" for delay in source.delays for state in self.states]
        self.parameter_names = _all_entry_names(source.shapes)
        self.stack: StackedProgram | None = None

        self.derivation: TracedFunction | None = None
        derived_shapes: Shapes = {}
        derive = source.functions["derived"]
        if derive is not None:
            self.derivation, derived_shapes = _trace_derivation(derive, dict(source.shapes))
        self.derived = [f"{entry}*" for entry in _all_entry_names(derived_shapes)]
        self.names = [*self.parameter_names, *self.derived]

        trace = partial(_trace_rates, source, self.states, derived_shapes)
        if len(self.states) > FEW_STATES and not derived_shapes and not source.delays:
            self.function = trace(with_past=False, may_keep_arrays=solver_program.may_keep_arrays)
        else:
            self.function = trace(with_past=False)
        self.delayed = trace(with_past=True) if source.delays else self.function

        # A state that can reach 0 needs a step of its own, which an array of all states lacks.
        if self.in_arrays and any(self.losses_reach_zero + self.noise_reaches_zero):
            self._write_out_arrays()
        self.functions = (self.delayed, self.derivation)

    # Identity.

    @property
    def _key(self) -> Hashable:
        """All that a compiled program depends on."""
        return (
            self.delayed,
            self.derivation,
            self.source.species,
            self.source.positive,
            self.source.poles,
            tuple(self.names),
            tuple(self.past),
            self.stack is not None,
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rates) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[object, ...]:
        # A traced program cannot be pickled, so a worker process traces the functions again.
        return retrace, (Rates, (self.source,), digests(self))

    def __deepcopy__(self, memo: object) -> "Rates":
        return self  # It never changes.

    def fingerprint(self, values: Values, user_parameters: Sequence[str]) -> Fingerprint:
        """Return the fingerprint by which a result file knows these functions.

        The arguments serve only to compare with the earliest files, which hold the rates at three
        arbitrary points near the model's parameters. The numbers below are part of that format.
        """

        def rates_at_three_points() -> list[Array]:
            samples = []
            for k, scale in enumerate((0.03, 0.7, 9.0)):
                u = scale * (1 + 0.37 * np.arange(len(self.states)))
                shifted = {name: values[name] + 0.013 * k for name in user_parameters}
                samples.append(jax.jit(self.evaluate)(u, {**values, **shifted}, 1.7 * scale))
            return samples

        # The time has the name "", and a dot keeps a parameter apart from a state of its name.
        input_names = [*self.states, "", *(f".{name}" for name in self.names), *self.past]
        functions = [(self.delayed, input_names)]
        if self.derivation:
            functions.append((self.derivation, self.parameter_names))
        return Fingerprint(functions, rates_at_three_points)

    # The positions of the inputs and the outputs of `delayed`.

    @cached_property
    def members(self) -> dict[str, tuple[int, ...]]:
        """The positions of each species' states."""
        return {name: tuple(map(self.states.index, stages)) for name, stages in self.source.species}

    @property
    def time_position(self) -> int:
        return len(self.states)

    @property
    def parameter_positions(self) -> range:
        """The positions of `names`."""
        start = self.time_position + 1
        return range(start, start + len(self.names))

    @property
    def past_positions(self) -> range:
        start = self.parameter_positions.stop
        return range(start, start + len(self.past))

    def output_positions(self, kind: str) -> range:
        """Return the positions of the outputs that are "growth", "inflow" or "noise"."""
        start = RATE_KINDS.index(kind) * len(self.states)
        return range(start, start + len(self.states))

    def sample_inputs(self) -> np.ndarray:
        """Return an ordinary value for each input, which is the same in every call."""
        return np.random.default_rng(0).uniform(*host.ORDINARY_RANGE, self.past_positions.stop)

    # Evaluation in ordinary floats.

    def with_derived(self, values: Values) -> Values:
        """Return the values of all `names`. A parameter that has no value counts as 0."""
        parameters = {name: values.get(name, 0.0) for name in self.parameter_names}
        if self.derivation is None or set(self.derived) <= set(values):
            return {**values, **parameters}
        derived = self.derivation(*parameters.values())
        return parameters | dict(zip(self.derived, derived, strict=True))

    def evaluate(self, u: Array, values: Values, t: ArrayLike = 0.0) -> Array:
        """Return growth, inflow and noise, (3, states), at the densities u, (states,)."""
        parameters = self.with_derived(values)
        outputs = self.function(*u, t, *(parameters[name] for name in self.names))
        return jnp.stack([jnp.asarray(rate, float) for rate in outputs]).reshape(3, -1)

    def drift(self, u: Array, values: Values, t: ArrayLike = 0.0) -> Array:
        """Return u · growth + inflow. An absent state has no growth, even if its rate is 0 / 0."""
        growth, inflow, _ = self.evaluate(u, values, t)
        return jnp.where(jnp.isfinite(growth) | (u != 0), u * growth, 0) + inflow

    # The solver's programs.

    def program(self, varying: frozenset[str] = frozenset()) -> ClosedJaxpr:
        """Return the rates in extended range, where a `Wide` is mantissa · 2**exponent.

        The inputs are a `Wide` for each of `columns`, then t, a float array for each of `slots`,
        and a `Wide` for each of `derived` and `past`. The outputs are the growth rates as floats,
        the inflows as `Wide`, and the noise factors as floats. Each `Wide` is three arrays.

        Args:
            varying: The parameters that change during a simulation.
        """
        # Leaving out the names that have no effect lets more calls share a cached program.
        is_read = set(self.slots) if self.in_arrays else {*self.used_parameters, *self.derived}
        return solver_program.build_rate_program(self, varying & is_read, jnp.result_type(float))

    def derivation_program(self) -> ClosedJaxpr:
        """Return the program from a float for each parameter to a `Wide` for each of `derived`."""
        return solver_program.build_derivation_program(self, jnp.result_type(float))

    @property
    def in_arrays(self) -> bool:
        """Whether the solver keeps all the states in one array."""
        return self.stack is not None or self.function.array_program is not None

    @property
    def columns(self) -> int:
        """The number of arrays in which the solver keeps the states."""
        return 1 if self.in_arrays else len(self.states)

    @cached_property
    def slots(self) -> dict[str, tuple[int, ...]]:
        """The parameter inputs of `program`, with their shapes. They are arrays if `in_arrays`."""
        if self.stack:
            return {STACKED_PARAMETERS: (len(self.stack.parameter_indices),)}
        if self.function.array_program is None:
            return dict.fromkeys(self.parameter_names, ())

        jaxpr = self.function.array_program.jaxpr
        is_read = set(variables(jaxpr.outvars))
        for eqn in jaxpr.eqns:
            is_read.update(variables(eqn.invars))
        _u, _t, *parameters = jaxpr.invars
        return {
            name: shape
            for (name, shape), variable in zip(self.source.shapes.items(), parameters, strict=True)
            if variable in is_read
        }

    def entries(self, slot: str) -> list[str]:
        """Return the names of the parameters that make up one of the `slots`."""
        if self.stack:
            return [self.parameter_names[index] for index in self.stack.parameter_indices]
        return entry_names(slot, self.slots[slot])

    @cached_property
    def as_scalars(self) -> "Rates":
        """The same rates with one array for each state, so never `in_arrays`."""
        if not self.in_arrays:
            return self
        copy = uncached_copy(self)
        copy.stack = None
        if self.function.array_program is not None:
            copy._write_out_arrays()
        return copy

    def _write_out_arrays(self) -> None:
        """Replace the operations on arrays by scalar ones, while this object is being made."""
        self.function = self.delayed = self.function.as_scalars()
        self.__dict__ = vars(uncached_copy(self))

    @cached_property
    def stacked(self) -> "Rates":
        """The same rates with similar equations joined into vectors, or else `as_scalars`."""
        scalars = self.as_scalars
        # Rates that are not `in_arrays` have something that the solver cannot step as an array.
        if not self.in_arrays:
            return scalars
        stack = stack_equations(scalars.function.float64_program, len(self.states))
        if stack is None or not solver_program.may_keep_arrays(stack.program):
            return scalars
        copy = uncached_copy(scalars)
        copy.stack = stack
        return copy

    # What the functions are made of.

    @property
    def is_concrete(self) -> bool:
        """False if a function reads values that an enclosing `jax.jit` or `jax.grad` traces."""
        return self.function.is_concrete and (not self.derivation or self.derivation.is_concrete)

    @property
    def is_elementary(self) -> bool:
        """Whether the rates hold no function beyond powers, exponentials, logarithms and sines."""
        return self.function.operations <= _ELEMENTARY

    @property
    def is_cheap(self) -> bool:
        """Whether a spare path costs little: the rates hold no loop, and never call Python."""
        return self.delayed.runs_in_any_precision and not self.delayed.float64_program.effects

    @cached_property
    def has_inflow(self) -> list[bool]:
        """Whether each state has an inflow. If `in_arrays`, one inflow counts for all states."""
        outputs = self.function.float64_program.jaxpr.outvars
        flags = [not is_zero(outputs[position]) for position in self.output_positions("inflow")]
        return [any(flags)] * len(flags) if self.in_arrays else flags

    @property
    def has_proportional_noise(self) -> bool:
        """Whether every noise factor is 1, so that the noise is σ u dW."""
        return self.source.functions["noise"] is None

    # What the rates depend on.

    @cached_property
    def reads_time(self) -> bool:
        return self.time_position in self.function.reads()

    @cached_property
    def derivation_inputs(self) -> set[str]:
        """The parameters from which the derived ones are computed."""
        if self.derivation is None:
            return set()
        return {self.parameter_names[position] for position in self.derivation.reads()}

    def parameters_behind(self, positions: Collection[int]) -> set[str]:
        """Name the parameters that reach these inputs, directly or through derived parameters."""
        inputs = zip(self.parameter_positions, self.names, strict=True)
        names = {name for position, name in inputs if position in positions}
        if names.intersection(self.derived):
            names |= self.derivation_inputs
        return names.difference(self.derived)

    @cached_property
    def used_parameters(self) -> set[str]:
        """The parameters on which any rate depends."""
        return self.parameters_behind(self.delayed.reads())

    @cached_property
    def delayed_states(self) -> list[list[int]]:
        """For each delay, the positions of the states that are read at it."""
        is_read = np.isin(self.past_positions, list(self.delayed.reads()))
        return [np.flatnonzero(row).tolist() for row in is_read.reshape(-1, len(self.states))]

    @cached_property
    def has_delayed_loss(self) -> bool:
        """Whether the past can make an inflow negative, as it does for juveniles that mature."""
        if not self.past or not self.is_concrete:
            return False
        random = np.random.default_rng(0)
        decades = random.uniform(-_PAST_DECADES, _PAST_DECADES, (len(self.past), _PAST_SAMPLES))
        inputs = self.sample_inputs()[:, None] * np.ones(_PAST_SAMPLES)
        inputs[self.past_positions] = 10**decades
        outputs = np.array(host.run(self.delayed.float64_program, inputs))
        return bool(np.any(outputs[self.output_positions("inflow")] < 0))

    # Switches, at which a rate is discontinuous, such as that in h * (t > start).

    @property
    def _density_positions(self) -> set[int]:
        return {*range(len(self.states)), *self.past_positions}

    @cached_property
    def _switches(self) -> list[frozenset[int]]:
        """For each switch, the positions of the inputs that decide where it lies."""
        positive = self._density_positions
        if self.source.positive:
            positive.update(self.parameter_positions[: len(self.parameter_names)])
        return self.delayed.switches(positive)

    @cached_property
    def switches_with_state(self) -> bool:
        """Whether a rate can switch as a density crosses some level."""
        return any(inputs & self._density_positions for inputs in self._switches)

    @cached_property
    def time_switch_parameters(self) -> set[str] | None:
        """The parameters that decide when a rate switches, or None if none switches in time."""
        timed = [inputs for inputs in self._switches if self.time_position in inputs]
        return self.parameters_behind(set[int]().union(*timed)) if timed else None

    @cached_property
    def switch_parameters(self) -> set[str]:
        """The parameters that decide where or when any rate switches."""
        return self.parameters_behind(set[int]().union(*self._switches))

    # Poles, at which a per-capita rate grows without bound as its state nears 0.

    def _has_pole(self, kind: str) -> list[bool]:
        parameters = poles.sample_parameters(self, poles.PARAMETER_FACTORS[kind])
        sampled = poles.find_poles(self, kind, parameters)
        return [
            is_pole or (kind, state) in self.source.poles for state, is_pole in enumerate(sampled)
        ]

    @cached_property
    def losses_reach_zero(self) -> list[bool]:
        """Whether each state's losses can empty it in finite time, as a fixed quota does."""
        return self._has_pole("growth")

    @cached_property
    def noise_reaches_zero(self) -> list[bool]:
        """Whether each state's noise can take it to 0, as demographic noise does."""
        if self.has_proportional_noise:
            return [False] * len(self.states)
        return self._has_pole("noise")

    @property
    def has_free_powers(self) -> bool:
        """Whether the parameters may decide if a rate has a pole, as θ does in x**θ."""
        return bool(self.delayed.operations & {"pow", "log"})

    def with_poles_at(self, parameters: np.ndarray) -> "Rates":
        """Return rates that also know the poles at these values of `names`, (names, samples)."""
        known = {"growth": self.losses_reach_zero, "noise": self.noise_reaches_zero}
        new_poles = set()
        for kind, is_known in known.items():
            for state, is_pole in enumerate(poles.find_poles(self, kind, parameters)):
                if is_pole and not is_known[state]:
                    new_poles.add((kind, state))
        if not new_poles:
            return self
        copy = uncached_copy(self.as_scalars)
        copy.source = self.source._replace(poles=tuple(sorted(new_poles.union(self.source.poles))))
        return copy
