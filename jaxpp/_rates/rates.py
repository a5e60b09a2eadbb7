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
from .calling import Params, RateFunction
from .cancellation import mended
from .function import Function
from .interpreter import COMPARISONS, MOVES, SUMS, equations, pruned, without_repeats
from .signature import Signature, digest, retraced
from .wide import Wide
from .widen import Value, summands, widened

KINDS = ("growth", "inflow", "noise")
_ELEMENTARY = (SUMS | COMPARISONS | set(MOVES)) | set(
    "mul div neg abs sign max min clamp square integer_pow pow sqrt rsqrt exp expm1 log log1p tanh "
    "logistic sin cos floor rem and or not select_n convert_element_type stop_gradient".split()
)
Shapes = Mapping[str, tuple[int, ...]]
Values = Mapping[str, Any]


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of a vector's or a matrix's entries, counted from 1: A1_2."""
    return [name + "_".join(str(i + 1) for i in index) for index in np.ndindex(shape)]


class Source(NamedTuple):
    """The user's functions, and all else that tracing them needs."""

    functions: Mapping[str, RateFunction | None]  # by kind, and "derived"
    species: tuple[tuple[str, tuple[str, ...]], ...]
    shapes: Shapes  # of all that `p` holds
    positive: bool = False  # no parameter can be negative


def _params(shapes: Shapes, arrays: Sequence[Array]) -> dict[str, Array]:
    whole = dict(zip(shapes, arrays, strict=True))
    for name, shape in shapes.items():
        whole |= zip(entry_names(name, shape), whole[name].ravel(), strict=True) if shape else ()
    return whole


def _trace_derived(function: Any, shapes: Shapes) -> tuple[Function, Shapes]:
    found: dict[str, tuple[int, ...]] = {}

    def build(*arrays: Array) -> list[Array]:
        with calling.explained("derived"):
            result = function(Params(_params(shapes, arrays)))
        if not isinstance(result, Mapping):
            raise ValueError(f"derived must return a dict of values by name, but got {result!r}.")
        result = {name: jnp.asarray(value, float) for name, value in result.items()}
        found.update({name: value.shape for name, value in result.items()})
        return list(result.values())

    return Function(build, [*shapes.values()], [True] * len(shapes), [function], "derived"), found


class Rates:
    """Equal if they compute the same. A program's inputs are the states, t, and then `names`."""

    def __init__(self, source: Source) -> None:
        self.source, functions, shapes = source, source.functions, dict(source.shapes)
        self.states = tuple(state for _, stages in source.species for state in stages)
        self.given = [entry for item in shapes.items() for entry in entry_names(*item)]
        self.derivation, extra = None, dict[str, tuple[int, ...]]()
        if functions["derived"] is not None:
            self.derivation, extra = _trace_derived(functions["derived"], shapes)  # type: ignore[assignment]
        # The mark keeps a derived name apart from a parameter's.
        self.derived = [f"{entry}*" for item in extra.items() for entry in entry_names(*item)]
        self.names, n = [*self.given, *self.derived], len(self.states)

        def build(u: Array, t: Array, *arrays: Array) -> list[Array]:
            more = dict(zip(extra, arrays[len(shapes) :], strict=True))
            p = Params(_params(shapes, arrays[: len(shapes)]) | more)
            return [
                jnp.full(n, float(kind == "noise"))
                if (function := functions[kind]) is None
                else calling.rate(kind, function, self.states, u, p, t)
                for kind in KINDS
            ]

        inputs = [(n,), (), *shapes.values(), *extra.values()]
        users = [function for function in functions.values() if function is not None]
        self.function = Function(build, inputs, [True] * len(inputs), users, "A rate function")
        self.functions = self.function, self.derivation
        self._key = (
            self.function,
            self.derivation,
            tuple(self.names),
            source.species,
            source.positive,
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rates) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return retraced, (Rates, (self.source,), list(map(digest, self.functions)))

    def __deepcopy__(self, memo: Any) -> "Rates":
        return self

    @cached_property
    def members(self) -> dict[str, tuple[int, ...]]:
        """The places of each species' states."""
        return {name: tuple(map(self.states.index, stages)) for name, stages in self.source.species}

    @property
    def is_closed(self) -> bool:
        return self.function.is_closed and (not self.derivation or self.derivation.is_closed)

    @cached_property
    def is_elementary(self) -> bool:
        """Whether the rates hold no function beyond powers, exponentials, logarithms and sines."""
        names = {eqn.primitive.name for eqn in equations(self.function.exact.jaxpr)}
        return names <= _ELEMENTARY

    @cached_property
    def seasonal(self) -> bool:
        return len(self.states) in self.function.reads()

    @cached_property
    def fed(self) -> list[bool]:
        """Whether each state has an inflow."""
        inflows = self.function.exact.jaxpr.outvars[len(self.states) :][: len(self.states)]
        return [not (isinstance(f, Literal) and f.val == 0) for f in inflows]

    @property
    def proportional(self) -> bool:
        """Whether the noise factors are all 1."""
        return self.source.functions["noise"] is None

    def _named(self, places: frozenset[int]) -> set[str]:
        """The parameters behind some inputs of the program."""
        names = {self.names[i - len(self.states) - 1] for i in places if i > len(self.states)}
        if self.derivation and names & set(self.derived):
            names |= {self.given[i] for i in self.derivation.reads()}
        return names - set(self.derived)

    @cached_property
    def used(self) -> set[str]:
        return self._named(self.function.reads())

    @cached_property
    def _steps(self) -> list[frozenset[int]]:
        n = len(self.states)
        parameters = range(n + 1, n + 1 + len(self.given)) if self.source.positive else ()
        return self.function.steps([*range(n), *parameters])

    @cached_property
    def steps_in_state(self) -> bool:
        """Whether a rate can jump as a state crosses a level."""
        return any(min(places, default=np.inf) < len(self.states) for places in self._steps)

    @cached_property
    def steps_in_time(self) -> set[str] | None:
        """The parameters that move a jump of a rate in time; None if there is no such jump."""
        timed = [places for places in self._steps if len(self.states) in places]
        return self._named(frozenset[int]().union(*timed)) if timed else None

    @cached_property
    def levels(self) -> set[str]:
        """The parameters that decide where a rate jumps."""
        return self._named(frozenset[int]().union(*self._steps))

    def _unbounded(self, kind: str, levels: Sequence[float]) -> list[bool]:
        """Whether each state's rate grows without bound as it nears 0, at sample parameters."""
        n, first = len(self.states), KINDS.index(kind) * len(self.states)
        if not self.is_closed:
            return [i in self.function.reads(slice(first + i, first + i + 1)) for i in range(n)]
        random, count = np.random.default_rng(0), len(levels)
        rows = random.uniform(0.3, 0.9, (n + 1 + len(self.names), 1, 1)) * np.ones((count, n + 1))
        rows[n + 1 :] *= np.array(levels)[:, None]
        rows[range(n), :, range(n)] = 1e-150
        program = pruned(self.function.exact, slice(first, first + n), effects=False)
        sizes = abs(np.reshape(host.run(program, rows.reshape(len(rows), -1)), (n, count, n + 1)))
        return [bool(np.any(x[:, i] > 1e3 * x[:, n])) for i, x in enumerate(sizes)]

    @cached_property
    def drained(self) -> list[bool]:
        """Whether each state's losses may empty it in finite time."""
        return self._unbounded("growth", [1, 0.3])

    @cached_property
    def absorbed(self) -> list[bool]:
        """Whether each state's noise may take it to 0."""
        return self._unbounded("noise", [1, 0.3, 3, 0, -1])

    def with_derived(self, values: Values) -> Values:
        given = {name: values.get(name, 0.0) for name in self.given}
        if self.derivation is None or set(self.derived) <= set(values):
            return {**values, **given}
        return given | dict(zip(self.derived, self.derivation(*given.values()), strict=True))

    def plain(self, u: Array, values: Values, t: Any = 0.0) -> Array:
        """Growth, inflow and noise, of shape (3, states), in ordinary floats."""
        p = self.with_derived(values)
        rates = [jnp.asarray(x, float) for x in self.function(*u, t, *map(p.get, self.names))]
        return jnp.stack(rates).reshape(3, -1)

    def drift(self, u: Array, values: Values, t: Any = 0.0) -> Array:
        growth, inflow, _ = self.plain(u, values, t)
        return jnp.where(jnp.isfinite(growth) | (u != 0), u * growth, 0) + inflow

    def signature(self, values: Values, own: Sequence[str]) -> Signature:
        def sample() -> list[Array]:
            return [
                jax.jit(self.plain)(
                    scale * (1 + 0.37 * np.arange(len(self.states))),
                    {**values, **{name: values[name] + 0.013 * k for name in own}},
                    1.7 * scale,
                )
                for k, scale in enumerate((0.03, 0.7, 9.0))
            ]

        functions = [(self.function, [*self.states, "", *(f".{name}" for name in self.names)])]
        return Signature(functions + [(f, self.given) for f in [self.derivation] if f], sample)

    def program(self, varying: frozenset[str] = frozenset()) -> ClosedJaxpr:
        """The rates as the stepper has them, where the parameters `varying` change within a run.

        Its inputs are a `Wide` for each state, t, a float for each of `given` and a `Wide` for
        each of `derived`. Its outputs are growth and noise as floats, and inflows as `Wide`.
        """
        return _program(self, varying & {*self.used, *self.derived}, jnp.result_type(float))

    def derivation_program(self) -> ClosedJaxpr:
        """From a float for each of `given` to a `Wide` for each of `derived`."""
        return _derivation_program(self, jnp.result_type(float))


def _mended(function: Function, states: Sequence[Sequence[int]], plain: list[bool]) -> ClosedJaxpr:
    closed, count = function.working, sum(map(len, states))
    if not function.is_closed:
        return closed
    singles = [[i] for i in sorted(function.reads()) if i >= count]
    groups = list(dict.fromkeys(map(frozenset, [range(count), *states, *singles])))
    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    return without_repeats(mended(closed, groups, count, summands(closed, plain), eps))


@lru_cache(256)
def _program(rates: Rates, varying: frozenset[str], dtype: Any) -> ClosedJaxpr:
    n = len(rates.states)
    plain = [kind != "inflow" for kind in KINDS for _ in range(n)]
    closed = _mended(rates.function, list(rates.members.values()), plain)

    def function(u: list[Wide], t: Array, given: list[Array], derived: list[Wide]) -> list[Any]:
        numbers = zip(rates.names, [*map(Wide.of, given), *derived], strict=True)
        inputs = [Value(x, 1) for x in (*u, Wide.of(t))]
        inputs += [Value(x, int(name in varying)) for name, x in numbers]
        return widened(closed, inputs, plain)

    real = jax.ShapeDtypeStruct((), dtype)
    number = Wide(real, jax.ShapeDtypeStruct((), "i4"), jax.ShapeDtypeStruct((), bool))
    examples = [number] * n, real, [real] * len(rates.given), [number] * len(rates.derived)
    return without_repeats(jax.make_jaxpr(function)(*examples))


@lru_cache(256)
def _derivation_program(rates: Rates, dtype: Any) -> ClosedJaxpr:
    def function(*given: Array) -> list[Wide]:
        if rates.derivation is None:
            return []
        if not rates.derivation.is_portable:
            return list(map(Wide.of, rates.derivation(*given)))
        plain = [False] * len(rates.derived)
        closed = _mended(rates.derivation, [], plain)
        return widened(closed, [Value(Wide.of(x), 0) for x in given], plain)

    return pruned(jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct((), dtype)] * len(rates.given)))
