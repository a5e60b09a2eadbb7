"""General jumps in a model in which some jump's rate varies during a run.

A rate varies if it is a function, or a parameter with coloured noise, or a signed variable. All of
the model's general jumps are then simulated together, in the order in which they happen.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing import calling, host_rates, linearity
from .._tracing.calling import Params, Past, RateFunction
from .._tracing.rates import Rates
from . import auxiliary, column_step, next_reaction
from .auxiliary import AuxiliaryVariable
from .columns import Column, NearZero, sampled, traced
from .forcing import Values
from .marks import Mark, with_marks
from .next_reaction import Processes, added_exactly
from .term import Density, Substep, select

# The times at which a rate that reads t is averaged on the host. They span all usual units.
_SAMPLE_TIMES = np.geomspace(1e-2, 1e5, 256)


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
    what: str

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> Array:
        def call(wrap: Any) -> Any:
            wrapped_past = Past({name: wrap(states) for name, states in vars(past).items()})
            return calling.call_rate_function(self.function, wrap(u), p, t, wrapped_past)

        with calling.explaining_errors(self.what):
            result = call(lambda states: states)
        calling.check_state_indices(self.what, len(u), call)
        try:
            return jnp.asarray(np.zeros(0) if result is None else result, float).reshape(())
        except (TypeError, ValueError):
            raise ValueError(
                f"{self.what} must return one number. For jumps with different rates, give each "
                "its own Jump."
            ) from None


@dataclass(frozen=True)
class WherePossible:
    """The size of a jump, made 0 at the states where its rate is 0.

    The analysis of a model reads only the sizes. From these it learns that a birth of 1 at the rate
    b n does not feed an absent species, as an arrival of 1 at a constant rate does.
    """

    size: RateFunction
    rate: CheckedRate
    moved_states: Sequence[int]  # of the states that the jump moves

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> list[Array]:
        sizes = jnp.ravel(jnp.asarray(calling.call_rate_function(self.size, u, p, t, past), float))
        is_possible = self.rate(u, p, t, past=past) != 0
        return [
            jnp.where(is_possible, size, 0) if i in self.moved_states else size
            for i, size in enumerate(sizes)
        ]


@dataclass(frozen=True)
class _RateColumn:
    """A column with 0 for each state, and then the rates."""

    rates: Sequence[CheckedRate]

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> list[Any]:
        return [0.0] * len(u) + [rate(u, p, t, past=past) for rate in self.rates]


def traced_rates(functions: Sequence[CheckedRate], like: Rates, names: Sequence[str]) -> Rates:
    """Trace the rates as one column, for a model that has the further parameters `names`."""
    entries = [f"rate of jump {k + 1}" for k in range(len(functions))]
    (column,) = traced(_RateColumn(functions), "The rate of a Jump", like, entries, names)
    return column


def reading_states(column: Rates, state_count: int) -> list[int]:
    """The places among the column's rates of those that read a state, now or in the past."""
    first_past = len(column.states) + 1 + len(column.names)
    inputs = [column.delayed.reads(slice(k, k + 1)) for k in range(state_count, len(column.states))]
    return [
        k
        for k, places in enumerate(inputs)
        if any(i < state_count or i >= first_past for i in places)
    ]


@dataclass(frozen=True)
class _InflowWithJumps:
    """A model's inflow, plus the rate times the size of some jumps, each at its mean marks."""

    inflow: RateFunction | None
    jumps: Sequence[tuple[RateFunction, CheckedRate]]
    marks: Sequence[Mark]

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> Array:
        total = jnp.zeros(len(u))
        if self.inflow is not None:
            total = jnp.ravel(
                jnp.asarray(calling.call_rate_function(self.inflow, u, p, t, past), float)
            )
        marked = Params(with_marks(vars(p), self.marks, key=None), p._entries)
        for size, rate in self.jumps:
            sizes = jnp.ravel(
                jnp.asarray(calling.call_rate_function(size, u, marked, t, past), float)
            )
            total += rate(u, p, t, past=past) * sizes[: len(u)]
        return total


@dataclass(frozen=True)
class JumpKind:
    size: Column
    marks: tuple[Mark, ...]  # those that its size reads
    compensated: bool
    # The states that it changes by whole individuals, and that it leaves alone once they are 0.
    counted: tuple[int, ...]
    lowered: tuple[int, ...]  # those of them from which it takes individuals away
    rate: CheckedRate = field(compare=False)


def kind_of(size: Column, marks: Sequence[Mark], compensated: bool, rate: CheckedRate) -> JumpKind:
    """Describe a jump, from a size that is 0 at the states where its rate is."""
    marks = tuple(mark for mark in marks if mark.name in size.rates.used_parameters)
    names = [mark.name for mark in marks]
    if compensated and linearity.degrees(size.rates, names).max() > 1:
        raise ValueError(
            f"A compensated jump is not linear in {' and '.join(names)}, which it must be in a "
            "model where a jump's rate varies. Write it as a plain jump, and subtract its rate "
            "times its mean size in the drift."
        )

    counted = []
    lowered = []
    usual = np.random.default_rng(2).uniform(0.05, 0.25, (len(size.near_zero), 16))
    for i, edge in enumerate(size.near_zero):
        if edge is not NearZero.OPEN or not size.rates.is_concrete:
            continue
        without_it = usual.copy()
        without_it[i] = 0
        if not np.any(sampled(size.rates, without_it)[i]):
            counted.append(i)
            if np.any(sampled(size.rates, usual)[i] < 0):
                lowered.append(i)
    return JumpKind(size, marks, compensated, tuple(counted), tuple(lowered), rate)


class _State(NamedTuple):
    """What the jumps change."""

    u: list[Density]
    signed: list[Array]  # the coordinates of the signed variables
    rounding: list[Array]  # each density's relative error, from adding up its jumps
    crossed: list[list[Array]]  # for each kind and state: the kind has taken the state below 0


@dataclass(frozen=True)
class _System:
    """The rates and the effects of the jumps during one step; a `next_reaction.System`."""

    step: Substep
    rate_column: Rates
    kinds: Sequence[JumpKind]
    variables: Sequence[AuxiliaryVariable]

    def _parameters(self, state: _State) -> Values:
        return self.step.renewed(auxiliary.at(self.variables, state.signed, self.step.p))

    def _sizes(
        self, kind: JumpKind, state: _State, key: Array | None
    ) -> tuple[list[Density], list[Array]]:
        """A jump's size for each state, or None for 0, and for each signed variable.

        Without a key the marks have their means.
        """
        parameters = with_marks(self._parameters(state), kind.marks, key)
        floats, entries = self.step.column(kind.size.rates, state.u, parameters)
        return entries[: len(state.u)], floats[len(state.u) :]

    def _noting_crossings(self, state: _State, acted: Sequence[Array]) -> _State:
        """Blame any density that is below 0 on the kinds that have just acted."""
        is_negative = self.step.below_zero(state.u)
        crossed = [
            [old | (has_acted & new) for old, new in zip(flags, is_negative, strict=True)]
            for flags, has_acted in zip(state.crossed, acted, strict=True)
        ]
        return state._replace(crossed=crossed)

    def rates(self, state: _State) -> Sequence[Array]:
        floats, _ = self.step.column(self.rate_column, state.u, self._parameters(state))
        return floats[len(state.u) :]

    def has_failed(self, state: _State) -> Array:
        not_finite = [~jnp.isfinite(x.mantissa) for x in self.step.arithmetic.wide(state.u)]
        return reduce(jnp.logical_or, [*self.step.below_zero(state.u), *not_finite])

    def compensated(self, state: _State, expected: Sequence[Array]) -> _State:
        for k, (kind, count) in enumerate(zip(self.kinds, expected, strict=True)):
            if not kind.compensated:
                continue
            entries, signed_sizes = self._sizes(kind, state, key=None)
            u = column_step.compensated(
                self.step.arithmetic, state.u, entries, kind.size.near_zero, count
            )
            moved = [z - count * size for z, size in zip(state.signed, signed_sizes, strict=True)]
            acted = [(count > 0) & (j == k) for j in range(len(self.kinds))]
            new = self._noting_crossings(state._replace(u=u, signed=moved), acted)
            state = select(count > 0, new, state)
        return state

    def jumped(self, state: _State, fires: Sequence[Array], key: Array) -> _State:
        result = state
        for kind, has_fired in zip(self.kinds, fires, strict=True):
            result = select(has_fired, self._after_jump(kind, state, key), result)
        return self._noting_crossings(result, fires)

    def _after_jump(self, kind: JumpKind, state: _State, key: Array) -> _State:
        numbers = self.step.arithmetic
        entries, signed_sizes = self._sizes(kind, state, key)

        # A size such as 0.001 is itself rounded, so the last death may miss 0 by a little. The cube
        # root of the precision allows for about 1e5 individuals in float32.
        tolerance = jnp.finfo(jnp.result_type(float)).eps ** (1 / 3)
        # The fraction of each counted state that the jump would remove.
        losses = {i: -numbers.ratio(entries[i], state.u[i]) for i in kind.counted}
        if losses:
            # Where less than one individual is left, the whole jump shrinks to take just that.
            largest_loss = reduce(jnp.maximum, losses.values())
            scale = 1 / jnp.where(largest_loss > 1 + tolerance, largest_loss, 1)
            entries = [None if size is None else numbers.times(size, scale) for size in entries]
            signed_sizes = [size * scale for size in signed_sizes]
            losses = {i: loss * scale for i, loss in losses.items()}

        u = column_step.jumped(numbers, state.u, entries)
        rounding = list(state.rounding)
        for i, edge in enumerate(kind.size.near_zero):
            if edge is NearZero.OPEN:
                u[i], rounding[i] = added_exactly(numbers, state.u[i], rounding[i], entries[i])
        for i, loss in losses.items():
            was_last = loss > 1 - tolerance
            u[i] = select(was_last, numbers.tidy(numbers.times(u[i], 0.0)), u[i])
            rounding[i] = jnp.where(was_last, 0, rounding[i])

        moved = [z + size for z, size in zip(state.signed, signed_sizes, strict=True)]
        return state._replace(u=u, signed=moved, rounding=rounding)


class Memory(NamedTuple):
    """What a path keeps of its jumps from step to step."""

    processes: Processes
    rounding: list[Array]  # as in `_State`


class AfterJumps(NamedTuple):
    u: list[Density]
    signed: list[Array]
    memory: Memory
    crossed: list[Array]  # for each state that each kind moves, and then for each rate: is below 0


@dataclass(frozen=True)
class VaryingJumps:
    """All the general jumps of one model."""

    rates: Rates  # a column with an entry for each state, and then each kind's rate
    kinds: tuple[JumpKind, ...]
    variables: tuple[AuxiliaryVariable, ...]  # the model's signed ones
    fluctuating: frozenset[str]  # the parameters that have a noise of their own
    model_rates: Rates = field(compare=False)
    size_functions: Sequence[RateFunction] = field(compare=False)

    @property
    def _state_count(self) -> int:
        return len(self.model_rates.states)

    @property
    def labels(self) -> list[str]:
        """Each rate, in words."""
        rates = [kind.rate for kind in self.kinds]
        return [getattr(rate.function, "label", rate.what) for rate in rates]

    @property
    def emptied(self) -> set[int]:
        """The places of the states whose last individual a jump can take."""
        return {i for kind in self.kinds for i in kind.lowered}

    def stops_at_zero(self, k: int, i: int) -> bool:
        """Whether the k-th kind of jump can never take the i-th state below 0."""
        return i in self.kinds[k].counted and not self.kinds[k].compensated

    @cached_property
    def reading_states(self) -> list[int]:
        """The places of the kinds whose rates read a state."""
        return reading_states(self.rates, self._state_count)

    @property
    def feeds_back(self) -> bool:
        """Whether the jumps add a mean drift through a rate that reads the states."""
        return any(not self.kinds[k].compensated for k in self.reading_states)

    @cached_property
    def parameters_read(self) -> Collection[str] | bool:
        """The parameters on which the rates depend; True if through the path they may on any."""
        varied = self.fluctuating | {variable.name for variable in self.variables}
        if self.reading_states or self.rates.used_parameters & varied:
            return True
        # Typed equations keep some of the user's names after an underscore.
        return {name.removeprefix("_") for name in self.rates.used_parameters}

    @cached_property
    def mean_rates(self) -> Rates:
        """The model's rates with each jump's rate times its size in the inflow.

        That inflow may be negative. Marks have their means, and compensated jumps add nothing.
        """
        pairs = zip(self.size_functions, self.kinds, strict=True)
        jumps = [(size, kind.rate) for size, kind in pairs if not kind.compensated]
        marks = list({mark for kind in self.kinds for mark in kind.marks})
        source = self.rates.source._replace(species=self.model_rates.source.species)
        functions = self.model_rates.source.functions
        inflow = _InflowWithJumps(functions["inflow"], jumps, sorted(marks))
        averaged = self.model_rates.source.averaged
        return Rates(
            source._replace(functions={**functions, "inflow": inflow}, averaged=averaged)
        ).as_scalars

    def event_rates(self, values: Values, densities: np.ndarray) -> np.ndarray:
        """Each kind's rate at these densities, on the host, as a mean over time."""
        times = _SAMPLE_TIMES if self.rates.reads_time else np.zeros(1)
        u = np.ones((len(self.rates.states), len(times)))
        u[: self._state_count] = densities[:, None]
        derived = host_rates.derived_values(self.rates, values)
        entries = host_rates.plain_rates(self.rates, u, times, values, derived)[0]
        return np.maximum(entries[self._state_count :], 0).mean(axis=1)

    def relative_size(self, step: Substep, i: int) -> Any:
        """As `Term.relative_jump_size`."""
        total: Any = 0.0
        for k in self.reading_states:
            size = self.kinds[k].size
            if i in size.moved_states:
                entries = step.column(size.rates, step.u, step.p)[1]
                total += abs(step.arithmetic.ratio(entries[i], step.u[i]))
        return total

    def start(self, path_key: Array, stream: int) -> Memory:
        processes = next_reaction.started(path_key, stream, len(self.kinds))
        return Memory(processes, rounding=[jnp.zeros(())] * self._state_count)

    def move(
        self,
        step: Substep,
        u: Sequence[Density],
        coordinates: Sequence[Array],
        memory: Memory,
        path_key: Array,
        stream: int,
    ) -> AfterJumps:
        """Apply one step's jumps to the densities, and to the signed variables' coordinates."""
        no_crossings = [[jnp.zeros((), bool)] * len(u) for _ in self.kinds]
        result = next_reaction.after_jumps(
            _System(step, self.rates, self.kinds, self.variables),
            _State(list(u), list(coordinates), memory.rounding, no_crossings),
            memory.processes,
            step.h,
            path_key,
            stream,
            reverse_mode=not step.checked and self.parameters_read is not True,
        )
        state: _State = result.state
        # NaN fails the path, as one that has changed too fast for its step.
        spoiler = jnp.where(result.is_unfinished, jnp.nan, 1)
        u = [step.arithmetic.times(density, spoiler) for density in state.u]
        pairs = zip(self.kinds, state.crossed, strict=True)
        crossed = [flags[i] for kind, flags in pairs for i in kind.size.moved_states]
        memory = Memory(result.processes, state.rounding)
        return AfterJumps(u, state.signed, memory, crossed + result.negative_rates)
