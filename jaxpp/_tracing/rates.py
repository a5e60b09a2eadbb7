"""What a model's functions compute: growth, inflow and noise, and the derived parameters."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal

from . import calling, host
from .arrays import FEW_STATES
from .calling import Params, RateFunction
from .cancellation import cancels, mended
from .digest import digests, retraced
from .fingerprint import Fingerprint
from .function import TracedFunction
from .interpreter import COMPARISONS, MOVES, SUMS, variables, without_dead_code, without_repeats
from .reassociation import dividing_last
from .stacking import MANY_STATES, Stacked, stacked
from .wide import Wide
from .wide_evaluation import Value, summands, widened

RATE_KINDS = ("growth", "inflow", "noise")
_ELEMENTARY = (SUMS | COMPARISONS | set(MOVES)) | set(
    "mul div neg abs sign max min clamp square integer_pow pow sqrt rsqrt exp expm1 log log1p tanh "
    "logistic sin cos floor rem and or not select_n convert_element_type stop_gradient".split()
)
_UNDER_ANY_CEILING = 1e-30  # a density, which is still far above the 1e-150 that stands for 0
STACKED_PARAMETERS = "*stack"
"""The name of the one vector in which stacked rates take all their parameters."""
Shapes = Mapping[str, tuple[int, ...]]
Values = Mapping[str, Any]


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of a vector's or a matrix's entries, counted from 1: A1_2."""
    return [name + "_".join(str(i + 1) for i in index) for index in np.ndindex(shape)]


class RateSource(NamedTuple):
    """The user's functions, and all else that tracing them needs."""

    functions: Mapping[str, RateFunction | None]  # by kind, and "derived"
    species: tuple[tuple[str, tuple[str, ...]], ...]
    shapes: Shapes  # of all that `p` holds
    positive: bool = False  # no parameter can be negative
    delays: tuple[str, ...] = ()
    # (kind, state) of each rate that is known to grow without bound as that state nears 0.
    poles: tuple[tuple[str, int], ...] = ()
    # The delays that stand for a mean of some function of the past states, with that function.
    averaged: tuple[tuple[str, RateFunction], ...] = ()


def params_of(shapes: Shapes, arrays: Sequence[Array], more: Values | None = None) -> Params:
    """The `p` of a user's function, from one array for each of the shapes."""
    whole = dict(zip(shapes, arrays, strict=True))
    entries = {
        entry: (whole[name], k)
        for name, shape in shapes.items()
        for k, entry in enumerate(entry_names(name, shape) if shape else ())
    }
    return Params({**whole, **(more or {})}, entries)


def _trace_derived(function: Any, shapes: Shapes) -> tuple[TracedFunction, Shapes]:
    found: dict[str, tuple[int, ...]] = {}

    def build(*arrays: Array) -> list[Array]:
        with calling.explaining_errors("derived"):
            result = function(params_of(shapes, arrays))
        if not isinstance(result, Mapping):
            raise ValueError(f"derived must return a dict of values by name, but got {result!r}.")
        result = {name: jnp.asarray(value, float) for name, value in result.items()}
        found.update({name: value.shape for name, value in result.items()})
        return list(result.values())

    return TracedFunction(
        build, [*shapes.values()], [True] * len(shapes), [function], "derived"
    ), found


class Rates:
    """Equal if they compute the same.

    The inputs of `function` are the states, t, and then `names`; it takes the past to be as the
    present. Those of `delayed` go on with `past`. Without delays the two are one.
    """

    stack: Stacked | None = None  # the stepper's program, in the copy that `stacked` makes

    def __init__(self, source: RateSource) -> None:
        self.source, functions, shapes = source, source.functions, dict(source.shapes)
        self.states = tuple(state for _, stages in source.species for state in stages)
        self.parameter_names = [entry for item in shapes.items() for entry in entry_names(*item)]
        self.derivation, extra = None, dict[str, tuple[int, ...]]()
        if functions["derived"] is not None:
            self.derivation, extra = _trace_derived(functions["derived"], shapes)  # type: ignore[assignment]
        # The mark keeps a derived name apart from a parameter's.
        self.derived = [f"{entry}*" for item in extra.items() for entry in entry_names(*item)]
        self.names, n = [*self.parameter_names, *self.derived], len(self.states)

        self.past = [f"{state}(t - {delay})" for delay in source.delays for state in self.states]

        def build(u: Array, t: Array, *arrays: Array) -> list[Array]:
            more = dict(zip(extra, arrays[len(shapes) :], strict=False))
            p = params_of(shapes, arrays[: len(shapes)], more)
            earlier = arrays[len(shapes) + len(extra) :]
            past = dict(zip(source.delays, earlier or [u] * len(source.delays), strict=True))
            for name, of in source.averaged * (not earlier):
                past[name] = calling.rate("of", of, self.states, {}, u, p, t)
            return [
                jnp.full(n, float(kind == "noise"))
                if (function := functions[kind]) is None
                else calling.rate(kind, function, self.states, past, u, p, t)
                for kind in RATE_KINDS
            ]

        inputs = [(n,), (), *shapes.values(), *extra.values()]
        users = [function for function in functions.values() if function is not None]

        def trace(inputs: Sequence[tuple[int, ...]], may_stay: Any = None) -> TracedFunction:
            return TracedFunction(
                build, inputs, [True] * len(inputs), users, "A rate function", may_stay
            )

        large = n > FEW_STATES and not (extra or source.delays)
        self.function = self.delayed = trace(inputs, _may_stay if large else None)
        if self.function.whole and any(self.losses_reach_zero + self.noise_reaches_zero):
            self._take_apart()
        if source.delays:
            self.delayed = trace([*inputs, *[(n,)] * len(source.delays)])
        self.functions = self.delayed, self.derivation

    @property
    def key(self) -> Any:
        names = tuple(self.names), tuple(self.past), self.source.poles, bool(self.stack)
        return self.delayed, self.derivation, self.source.species, self.source.positive, names

    def _take_apart(self) -> None:
        self.function = self.delayed = self.function.as_scalars()
        self._forget()

    def _forget(self) -> None:
        """Drop all that was worked out from the functions."""
        for name, member in vars(Rates).items():
            if isinstance(member, cached_property):
                vars(self).pop(name, None)

    def _copy(self) -> "Rates":
        other = object.__new__(Rates)
        vars(other).update(vars(self))
        other._forget()
        return other

    @cached_property
    def as_scalars(self) -> "Rates":
        """The same rates, never `in_arrays`."""
        if not self.in_arrays:
            return self
        other = self._copy()
        other.stack = None
        if self.function.whole:
            other._take_apart()
        return other

    @cached_property
    def stacked(self) -> "Rates":
        """The same rates `in_arrays`, if they are many equations of few shapes; else `apart`."""
        single, n = self.as_scalars, len(self.states)
        if n <= MANY_STATES or not self.in_arrays:  # only then can the stepper take arrays
            return single
        found = stacked(single.function.float64_program, n)
        if not found or not _may_stay(found.program):
            return single
        other = single._copy()
        other.stack = found
        return other

    @property
    def in_arrays(self) -> bool:
        """Whether the stepper has all the states in one array, its only column."""
        return bool(self.stack or self.function.whole)

    @property
    def columns(self) -> int:
        return 1 if self.in_arrays else len(self.states)

    @cached_property
    def slots(self) -> dict[str, tuple[int, ...]]:
        """The parameters that `program` takes, with their shapes."""
        if self.stack:
            return {STACKED_PARAMETERS: (len(self.stack.places),)}
        if self.function.whole is None:
            return dict.fromkeys(self.parameter_names, ())
        jaxpr = self.function.whole.jaxpr
        read = {v for eqn in jaxpr.eqns for v in variables(eqn.invars)} | {
            *variables(jaxpr.outvars)
        }
        pairs = zip(self.source.shapes.items(), jaxpr.invars[2:], strict=True)
        return dict(item for item, v in pairs if v in read)

    def entries(self, slot: str) -> list[str]:
        """The names of the parameters that make up one of the `slots`."""
        if self.stack:
            return [self.parameter_names[k] for k in self.stack.places]
        return entry_names(slot, self.slots[slot])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rates) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        return retraced, (Rates, (self.source,), digests(self))

    def __deepcopy__(self, memo: Any) -> "Rates":
        return self

    @cached_property
    def members(self) -> dict[str, tuple[int, ...]]:
        """The places of each species' states."""
        return {name: tuple(map(self.states.index, stages)) for name, stages in self.source.species}

    @property
    def is_concrete(self) -> bool:
        return self.function.is_concrete and (not self.derivation or self.derivation.is_concrete)

    @cached_property
    def is_elementary(self) -> bool:
        """Whether the rates hold no function beyond powers, exponentials, logarithms and sines."""
        return self.function.operations <= _ELEMENTARY

    @property
    def is_cheap(self) -> bool:
        """Whether idle lanes cost little: the rates hold no solver, and never call the host."""
        return self.delayed.runs_in_any_precision and not self.delayed.float64_program.effects

    @cached_property
    def reads_time(self) -> bool:
        return len(self.states) in self.function.reads()

    @cached_property
    def has_inflow(self) -> list[bool]:
        """Whether each state has an inflow."""
        inflows = self.function.float64_program.jaxpr.outvars[len(self.states) :][
            : len(self.states)
        ]
        found = [not (isinstance(f, Literal) and f.val == 0) for f in inflows]
        return [any(found)] * len(found) if self.in_arrays else found

    @property
    def has_proportional_noise(self) -> bool:
        """Whether the noise factors are all 1."""
        return self.source.functions["noise"] is None

    def _named(self, places: frozenset[int]) -> set[str]:
        """The parameters behind some inputs of the program."""
        names = {name for i, name in enumerate(self.names, len(self.states) + 1) if i in places}
        if self.derivation and names & set(self.derived):
            names |= self.derivation_inputs
        return names - set(self.derived)

    @cached_property
    def derivation_inputs(self) -> set[str]:
        return (
            {self.parameter_names[i] for i in self.derivation.reads()} if self.derivation else set()
        )

    @cached_property
    def used_parameters(self) -> set[str]:
        return self._named(self.delayed.reads())

    @property
    def _past_places(self) -> range:
        first = len(self.states) + 1 + len(self.names)
        return range(first, first + len(self.past))

    @cached_property
    def delayed_states(self) -> list[list[int]]:
        """For each delay, the places of the states that are read at it."""
        read = np.isin(self._past_places, list(self.delayed.reads()))
        return [np.flatnonzero(x).tolist() for x in read.reshape(-1, len(self.states))]

    @cached_property
    def has_delayed_loss(self) -> bool:
        """Whether the past can make an inflow negative, as for juveniles that come of age."""
        if not self.past or not self.is_concrete:
            return False
        n, random = len(self.states), np.random.default_rng(0)
        rows = self._samples[:, None] * np.ones(256)
        rows[self._past_places.start :] = 10 ** random.uniform(-3, 3, (len(self.past), 256))
        inflows = np.array(host.run(self.delayed.float64_program, rows))[n : 2 * n]
        return bool(np.any(inflows < 0))

    @cached_property
    def _steps(self) -> list[frozenset[int]]:
        n = len(self.states)
        parameters = range(n + 1, n + 1 + len(self.parameter_names)) if self.source.positive else ()
        return self.delayed.steps([*range(n), *parameters, *self._past_places])

    @cached_property
    def switches_with_state(self) -> bool:
        """Whether a rate can jump as a state crosses a level."""
        return any(x & {*range(len(self.states)), *self._past_places} for x in self._steps)

    @cached_property
    def time_switch_parameters(self) -> set[str] | None:
        """The parameters that move a jump of a rate in time; None if there is no such jump."""
        timed = [places for places in self._steps if len(self.states) in places]
        return self._named(frozenset[int]().union(*timed)) if timed else None

    @cached_property
    def switch_parameters(self) -> set[str]:
        """The parameters that decide where a rate jumps."""
        return self._named(frozenset[int]().union(*self._steps))

    def _unbounded(self, kind: str, parameters: np.ndarray) -> list[bool]:
        """Whether each state's rate grows without bound as it nears 0.

        `parameters` is (names, samples), and one sample at which it does is enough.
        """
        n, first = len(self.states), RATE_KINDS.index(kind) * len(self.states)
        if not self.is_concrete:
            return [i in self.delayed.reads(slice(first + i, first + i + 1)) for i in range(n)]
        count = parameters.shape[1]
        program = without_dead_code(
            self.delayed.float64_program, slice(first, first + n), effects=False
        )

        def sizes_at(scale: float) -> np.ndarray:
            """Each state's rate, (states, samples, states + 1): with each one near 0, then none."""
            rows = self._samples[:, None, None] * np.ones((count, n + 1))
            rows[:n] *= scale
            rows[n + 1 : self._past_places.start] = parameters[..., None]
            rows[range(n), :, range(n)] = 1e-150
            outputs = host.run(program, rows.reshape(len(rows), -1))
            return abs(np.reshape(outputs, (n, count, n + 1)))

        sizes = sizes_at(1)
        # The sample densities may lie above a ceiling, as those of √(p (1 − p − q)) do.
        is_undefined = np.isnan(sizes[..., n:])
        if is_undefined.any():
            sizes = np.where(is_undefined, sizes_at(_UNDER_ANY_CEILING), sizes)
        return [bool(np.any(x[:, i] > 1e3 * x[:, n])) for i, x in enumerate(sizes)]

    @property
    def _samples(self) -> np.ndarray:
        """An ordinary value for each input."""
        return np.random.default_rng(0).uniform(0.3, 0.9, self._past_places.stop)

    def _reaches_zero(self, kind: str, levels: Sequence[float]) -> list[bool]:
        """At sample parameters of these sizes, or at those of a run, which `source` records."""
        parameters = self._samples[len(self.states) + 1 : self._past_places.start, None] * levels
        found = self._unbounded(kind, parameters)
        return [x or (kind, i) in self.source.poles for i, x in enumerate(found)]

    @cached_property
    def losses_reach_zero(self) -> list[bool]:
        """Whether each state's losses may empty it in finite time."""
        return self._reaches_zero("growth", [1, 0.3])

    @cached_property
    def noise_reaches_zero(self) -> list[bool]:
        """Whether each state's noise may take it to 0."""
        if self.has_proportional_noise:
            return [False] * len(self.states)
        return self._reaches_zero("noise", [1, 0.3, 3, 0, -1])

    @cached_property
    def has_free_powers(self) -> bool:
        """Whether the parameters may decide if a rate has a pole where a state is 0."""
        return bool(self.delayed.operations & {"pow", "log"})

    def with_poles_at(self, parameters: np.ndarray) -> "Rates":
        """These rates, knowing of any further poles that they have at (names, samples)."""
        known = {"growth": self.losses_reach_zero, "noise": self.noise_reaches_zero}
        poles = {
            (kind, i)
            for kind, flags in known.items()
            for i, found in enumerate(self._unbounded(kind, parameters))
            if found and not flags[i]
        }
        if not poles:
            return self
        other = self.as_scalars._copy()
        other.source = self.source._replace(poles=tuple(sorted({*poles, *self.source.poles})))
        return other

    def with_derived(self, values: Values) -> Values:
        given = {name: values.get(name, 0.0) for name in self.parameter_names}
        if self.derivation is None or set(self.derived) <= set(values):
            return {**values, **given}
        return given | dict(zip(self.derived, self.derivation(*given.values()), strict=True))

    def evaluate(self, u: Array, values: Values, t: Any = 0.0) -> Array:
        """Growth, inflow and noise, of shape (3, states), in ordinary floats."""
        p = self.with_derived(values)
        rates = [jnp.asarray(x, float) for x in self.function(*u, t, *map(p.get, self.names))]
        return jnp.stack(rates).reshape(3, -1)

    def drift(self, u: Array, values: Values, t: Any = 0.0) -> Array:
        growth, inflow, _ = self.evaluate(u, values, t)
        return jnp.where(jnp.isfinite(growth) | (u != 0), u * growth, 0) + inflow

    def fingerprint(self, values: Values, own: Sequence[str]) -> Fingerprint:
        def sample() -> list[Array]:
            return [
                jax.jit(self.evaluate)(
                    scale * (1 + 0.37 * np.arange(len(self.states))),
                    {**values, **{name: values[name] + 0.013 * k for name in own}},
                    1.7 * scale,
                )
                for k, scale in enumerate((0.03, 0.7, 9.0))
            ]

        names = [*self.states, "", *(f".{name}" for name in self.names), *self.past]
        functions = [(self.delayed, names)]
        return Fingerprint(
            functions + [(f, self.parameter_names) for f in [self.derivation] if f], sample
        )

    def program(self, varying: frozenset[str] = frozenset()) -> ClosedJaxpr:
        """The rates as the stepper has them, where the parameters `varying` change within a run.

        Its inputs are a `Wide` for each column, t, a float for each of `slots` and a `Wide` for
        each of `derived` and `past`. It gives growth and noise as floats, and inflows as `Wide`.
        """
        return _program(
            self,
            varying
            & (set(self.slots) if self.in_arrays else {*self.used_parameters, *self.derived}),
            jnp.result_type(float),
        )

    def derivation_program(self) -> ClosedJaxpr:
        """From a float for each of `given` to a `Wide` for each of `derived`."""
        return _derivation_program(self, jnp.result_type(float))


def _may_stay(closed: ClosedJaxpr) -> bool:
    return not cancels(closed, summands(closed, [kind != "inflow" for kind in RATE_KINDS]))


def _mended(
    function: TracedFunction, count: int, species: Sequence[Sequence[int]], plain: list[bool]
) -> ClosedJaxpr:
    """Its first `count` inputs are states. `species` holds the places of each one's inputs."""
    if function.whole or not function.is_concrete:
        return function.whole or function.working
    closed, singles = function.working, [[i] for i in sorted(function.reads()) if i >= count]
    everyone = [i for places in species for i in places]
    groups = list(dict.fromkeys(map(frozenset, [everyone, *species, *singles])))
    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    closed = without_repeats(mended(closed, groups, count, summands(closed, plain), eps))
    return dividing_last(closed, everyone)


@lru_cache(256)
def _program(rates: Rates, varying: frozenset[str], dtype: Any) -> ClosedJaxpr:
    n, earlier = len(rates.states), rates._past_places
    plain = [kind != "inflow" for kind in RATE_KINDS for _ in range(rates.columns)]
    species = [[j for i in x for j in (i, *earlier[i::n])] for x in rates.members.values()]
    closed = rates.stack.program if rates.stack else _mended(rates.delayed, n, species, plain)
    whole = rates.function.whole

    def function(u: list[Wide], t: Array, given: list[Array], rest: list[Wide]) -> list[Any]:
        names = [*rates.slots, *rates.derived, *rates.past]
        numbers = zip(names, [*map(Wide.of, given), *rest], strict=True)
        values = {name: Value(x, int(name in varying or name in rates.past)) for name, x in numbers}
        inputs = [Value(x, 1) for x in (*u, Wide.of(t))]
        inputs += map(values.get, rates.source.shapes if whole else names)  # type: ignore[arg-type]
        return widened(closed, inputs, plain)

    def number(*shape: int) -> Wide:
        return Wide(*(jax.ShapeDtypeStruct(shape, kind) for kind in (dtype, "i4", bool)))

    u = [number(n)] if rates.in_arrays else [number()] * n
    given = [number(*shape).mantissa for shape in rates.slots.values()]
    rest = [number()] * len(rates.derived + rates.past)
    return without_repeats(jax.make_jaxpr(function)(u, number().mantissa, given, rest))


@lru_cache(256)
def _derivation_program(rates: Rates, dtype: Any) -> ClosedJaxpr:
    def function(*given: Array) -> list[Wide]:
        if rates.derivation is None:
            return []
        if not rates.derivation.runs_in_any_precision:
            return list(map(Wide.of, rates.derivation(*given)))
        plain = [False] * len(rates.derived)
        closed = _mended(rates.derivation, 0, [], plain)
        return widened(closed, [Value(Wide.of(x), 0) for x in given], plain)

    return without_dead_code(
        jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct((), dtype)] * len(rates.parameter_names))
    )
