"""General jumps in a model in which some jump's rate varies during a run.

A *general* jump has a size that is any function of the state. It may read *marks*, which are random
numbers that each jump draws anew.

A rate varies if it is a function, a parameter with coloured noise, or an auxiliary variable. All of
the model's general jumps are then simulated together, in the order in which they happen. Within one
step only the jumps change the state, so this is Gillespie's exact simulation, which the solver
alternates with the drift and the other noise. next_reaction.py decides which jump happens when.
This file says what each one does to the state, and takes care of whole individuals.

A *column* is here a traced function with several entries, like a column of the noise matrix (see
columns.py). `step.column` evaluates one, and gives a list of floats and a list of densities. With
n states:

- For a jump's size, `densities[:n]` are the changes in the states, and `floats[n:]` are the changes
  in the auxiliary variables.
- For the one column of all the rates, `floats[n:]` has the rate of each kind of jump.

Every column is traced as a `Rates`, the class that also holds a model's growth. So `size.rates` is
the function that gives a jump's size, and has nothing to do with how often the jump happens.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing import host_rates, linearity
from .._tracing.calling import RateFunction
from .._tracing.rates import Rates
from . import next_reaction
from .auxiliary import AuxiliaryVariable, with_auxiliaries
from .column_step import Entries, after_compensator, after_jump
from .columns import Column, NearZero, ordinary_densities, sampled_entries
from .forcing import Values
from .jump_rates import CheckedRate, InflowWithJumps, rates_reading_states
from .marks import Mark, with_marks
from .next_reaction import Processes
from .numerics import select
from .term import Arithmetic, Density, Substep

# The times at which a rate that reads t is averaged on the host. They span all usual units.
_SAMPLE_TIMES = np.geomspace(1e-2, 1e5, 256)


@dataclass(frozen=True)
class JumpKind:
    """One of the user's Jumps, with what is known of it before a run."""

    size: Column
    marks: tuple[Mark, ...]
    """The marks that its size reads."""
    compensated: bool
    counted_states: tuple[int, ...]
    """The states that it changes by whole individuals, and that it leaves alone once they are 0."""
    lowered_states: tuple[int, ...]
    """The counted states from which it takes individuals away."""
    rate: CheckedRate = field(compare=False)


def describe_kind(
    size: Column, marks: tuple[Mark, ...], compensated: bool, rate: CheckedRate
) -> JumpKind:
    """Describe a jump. Its `size` must be 0 at the states where its rate is 0."""
    mark_names = [mark.name for mark in marks]
    if compensated and linearity.degrees(size.rates, mark_names).max() > 1:
        raise ValueError(
            f"A compensated jump is not linear in {' and '.join(mark_names)}, which it must be in "
            "a model where a jump's rate varies. Write it as a plain jump, and subtract its rate "
            "times its mean size in the drift."
        )

    # A state is counted if the jump does not shrink as that state nears 0, yet stops at exactly 0.
    # `NearZero.OPEN` says the first. We test the second by evaluating the size, which is possible
    # only if it is concrete: it must read nothing that an enclosing `jax.jit` or `jax.grad` traces.
    counted = []
    lowered = []
    densities = ordinary_densities(len(size.near_zero), seed=2)
    for i, behaviour in enumerate(size.near_zero):
        if behaviour is not NearZero.OPEN or not size.rates.is_concrete:
            continue
        without_state = densities.copy()
        without_state[i] = 0
        if not np.any(sampled_entries(size.rates, without_state)[i]):
            counted.append(i)
            if np.any(sampled_entries(size.rates, densities)[i] < 0):
                lowered.append(i)
    return JumpKind(size, marks, compensated, tuple(counted), tuple(lowered), rate)


def _kahan_sum(
    arithmetic: Arithmetic, density: Density, relative_error: Array, size: Density
) -> tuple[Density, Array]:
    """Add a jump to a density by Kahan's summation, and return the new relative rounding error.

    Without it, float32 would lose a birth among 2e7 individuals, and a density that moves in steps
    of 0.001 would miss 0 when its last individual dies.
    """
    size = arithmetic.plus(size, arithmetic.times(density, relative_error))
    total = arithmetic.tidy(arithmetic.plus(density, size))
    gained = arithmetic.plus(total, arithmetic.times(density, -1.0))
    error = arithmetic.plus(size, arithmetic.times(gained, -1.0))
    return total, lax.stop_gradient(arithmetic.ratio(error, total))


class _State(NamedTuple):
    """What the jumps change."""

    u: list[Density]
    z: list[Array]
    """The coordinates of the auxiliary variables."""
    rounding: list[Array]
    """Each density's relative error from adding up its jumps, which the next jump makes good."""
    crossed: list[list[Array]]
    """For each kind and each state, whether that kind has taken that state below 0."""


@dataclass(frozen=True)
class _System:
    """The rates and the effects of the jumps during one step; a `next_reaction.System`."""

    step: Substep
    rate_column: Rates
    kinds: Sequence[JumpKind]
    variables: Sequence[AuxiliaryVariable]

    def _parameters(self, state: _State) -> Values:
        """The parameters with the present auxiliary variables, and all that derives from them."""
        return self.step.renewed(with_auxiliaries(self.step.p, self.variables, state.z))

    def _sizes(
        self, kind: JumpKind, state: _State, key: Array | None
    ) -> tuple[Entries, list[Array]]:
        """A jump's size for each state, or None for 0, and for each auxiliary variable.

        Without a key the marks have their means.
        """
        parameters = with_marks(self._parameters(state), kind.marks, key)
        floats, densities = self.step.column(kind.size.rates, state.u, parameters)
        return densities[: len(state.u)], floats[len(state.u) :]

    def _noting_crossings(self, state: _State, acted: Sequence[Array]) -> _State:
        """Blame any density that is below 0 on the kinds that have just acted."""
        is_negative = self.step.below_zero(state.u)
        crossed = []
        for flags, has_acted in zip(state.crossed, acted, strict=True):
            pairs = zip(flags, is_negative, strict=True)
            crossed.append([earlier | (has_acted & now) for earlier, now in pairs])
        return state._replace(crossed=crossed)

    def rates(self, state: _State) -> Sequence[Array]:
        floats, _ = self.step.column(self.rate_column, state.u, self._parameters(state))
        return floats[len(state.u) :]

    def has_failed(self, state: _State) -> Array:
        not_finite = [~jnp.isfinite(x.mantissa) for x in self.step.arithmetic.wide(state.u)]
        return reduce(jnp.logical_or, [*self.step.below_zero(state.u), *not_finite])

    def after_compensators(self, state: _State, expected: Sequence[Array]) -> _State:
        for k, (kind, count) in enumerate(zip(self.kinds, expected, strict=True)):
            if not kind.compensated:
                continue
            sizes, auxiliary_sizes = self._sizes(kind, state, key=None)
            u = after_compensator(self.step.arithmetic, state.u, sizes, kind.size.near_zero, count)
            z = [z - count * size for z, size in zip(state.z, auxiliary_sizes, strict=True)]
            acted = [(count > 0) & (j == k) for j in range(len(self.kinds))]
            compensated = self._noting_crossings(state._replace(u=u, z=z), acted)
            state = select(count > 0, compensated, state)
        return state

    def after_event(self, state: _State, fires: Sequence[Array], key: Array) -> _State:
        # Paths differ in the kind that fires, so every kind is worked out and one is selected.
        result = state
        for kind, has_fired in zip(self.kinds, fires, strict=True):
            result = select(has_fired, self._after_jump(kind, state, key), result)
        return self._noting_crossings(result, fires)

    def _after_jump(self, kind: JumpKind, state: _State, key: Array) -> _State:
        """Apply one jump, so that a death takes a counted state to exactly 0 and never below."""
        arithmetic = self.step.arithmetic
        sizes, auxiliary_sizes = self._sizes(kind, state, key)

        # A size such as 0.001 is itself rounded, so the last death may miss 0 by a little. The cube
        # root of the precision allows for about 1e5 individuals in float32.
        tolerance = jnp.finfo(jnp.result_type(float)).eps ** (1 / 3)
        # The fraction of each counted state that the jump would remove.
        losses = {i: -arithmetic.ratio(sizes[i], state.u[i]) for i in kind.counted_states}
        if losses:
            # A drift can leave less than one individual. The whole jump then shrinks to take that.
            largest_loss = reduce(jnp.maximum, losses.values())
            scale = 1 / jnp.where(largest_loss > 1 + tolerance, largest_loss, 1)
            sizes = [None if size is None else arithmetic.times(size, scale) for size in sizes]
            auxiliary_sizes = [size * scale for size in auxiliary_sizes]
            losses = {i: loss * scale for i, loss in losses.items()}

        u = after_jump(arithmetic, state.u, sizes)
        rounding = list(state.rounding)
        # A size that does not shrink with its state may be tiny beside it, and needs a careful sum.
        for i, behaviour in enumerate(kind.size.near_zero):
            if behaviour is NearZero.OPEN:
                u[i], rounding[i] = _kahan_sum(arithmetic, state.u[i], rounding[i], sizes[i])
        for i, loss in losses.items():
            was_last = loss > 1 - tolerance
            u[i] = select(was_last, arithmetic.tidy(arithmetic.times(u[i], 0.0)), u[i])
            rounding[i] = jnp.where(was_last, 0, rounding[i])

        z = [z + size for z, size in zip(state.z, auxiliary_sizes, strict=True)]
        return state._replace(u=u, z=z, rounding=rounding)


class JumpMemory(NamedTuple):
    """What a path keeps of its jumps from step to step."""

    processes: Processes
    rounding: list[Array]
    """As in `_State`."""


class AfterJumps(NamedTuple):
    """The outcome of one step's jumps."""

    u: list[Density]
    z: list[Array]
    memory: JumpMemory
    crossed: list[Array]
    """A flat list of flags, in two parts. First, for each kind and each state that it moves,
    whether it took that state below 0. Then, for each kind, whether its rate was negative."""


@dataclass(frozen=True)
class VaryingJumps:
    """All the general jumps of one model."""

    rates: Rates
    """A column with 0 for each state, and then each kind's rate."""
    kinds: tuple[JumpKind, ...]
    variables: tuple[AuxiliaryVariable, ...]
    fluctuating: frozenset[str]
    """The parameters that have a noise of their own."""
    model_rates: Rates = field(compare=False)
    size_functions: Sequence[RateFunction] = field(compare=False)
    """Each kind's size, as the user gave it."""

    @property
    def _state_count(self) -> int:
        return len(self.model_rates.states)

    # What the studies ask about the jumps.

    @property
    def labels(self) -> list[str]:
        """Each rate, in words."""
        return [kind.rate.label for kind in self.kinds]

    @property
    def emptied(self) -> set[int]:
        """The indices of the states whose last individual a jump can take."""
        return {i for kind in self.kinds for i in kind.lowered_states}

    def stops_at_zero(self, k: int, i: int) -> bool:
        """Whether the k-th kind of jump can never take the i-th state below 0."""
        return i in self.kinds[k].counted_states and not self.kinds[k].compensated

    @cached_property
    def reading_states(self) -> list[int]:
        """The indices of the kinds whose rates read a state."""
        return rates_reading_states(self.rates, self._state_count)

    @property
    def feeds_back(self) -> bool:
        """Whether the jumps add a mean drift through a rate that reads the states."""
        return any(not self.kinds[k].compensated for k in self.reading_states)

    @cached_property
    def parameters_read(self) -> Collection[str] | bool:
        """The parameters on which the rates depend.

        It is True if a rate reads something random, through which any parameter may affect it.
        """
        random_names = self.fluctuating | {variable.name for variable in self.variables}
        if self.reading_states or self.rates.used_parameters & random_names:
            return True
        # The user may call a death rate gamma1, which is also the name of a built-in jump size. A
        # run then holds the user's number as _gamma1 (see `Ties.borrowed`). We undo that here.
        return {name.removeprefix("_") for name in self.rates.used_parameters}

    @cached_property
    def mean_rates(self) -> Rates:
        """The model's rates, with each jump's rate times its size added to the inflow.

        That inflow may be negative. Marks have their means, and compensated jumps add nothing.
        """
        pairs = zip(self.size_functions, self.kinds, strict=True)
        jumps = [(size, kind.rate) for size, kind in pairs if not kind.compensated]
        marks = sorted({mark for kind in self.kinds for mark in kind.marks})
        model = self.model_rates.source
        inflow = InflowWithJumps(model.functions["inflow"], jumps, marks)
        # The source of the jumps' rates has all the parameters that the jumps have added.
        source = self.rates.source._replace(
            species=model.species,
            functions={**model.functions, "inflow": inflow},
            averaged=model.averaged,
        )
        return Rates(source).as_scalars

    def event_rates(self, values: Values, densities: np.ndarray) -> np.ndarray:
        """Each kind's rate at these densities, (states,), in NumPy, as a mean over time."""
        times = _SAMPLE_TIMES if self.rates.reads_time else np.zeros(1)
        # The column has one of its `states` for each entry, and we pad the densities with 1.
        u = np.ones((len(self.rates.states), len(times)))
        u[: self._state_count] = densities[:, None]
        derived = host_rates.derived_values(self.rates, values)
        # A column's entries come back in the place of the growth.
        entries, _, _ = host_rates.plain_rates(self.rates, u, times, values, derived)
        return np.maximum(entries[self._state_count :], 0).mean(axis=1)

    def relative_size(self, step: Substep, i: int) -> Array | float:
        """The sum of |size| / u_i, for the i-th state, over the kinds whose rates read a state.

        If this grows as the state becomes rare, then the state has no growth rate when rare.
        """
        total: Array | float = 0.0
        for k in self.reading_states:
            size = self.kinds[k].size
            if i in size.moved_states:
                _, densities = step.column(size.rates, step.u, step.p)
                total += abs(step.arithmetic.ratio(densities[i], step.u[i]))
        return total

    # How they act in a run. The k-th kind draws from `stream + k`.

    def start(self, path_key: Array, stream: int) -> JumpMemory:
        processes = next_reaction.start_processes(path_key, stream, len(self.kinds))
        return JumpMemory(processes, rounding=[jnp.zeros(())] * self._state_count)

    def move(
        self,
        step: Substep,
        u: Sequence[Density],
        z: Sequence[Array],
        memory: JumpMemory,
        path_key: Array,
        stream: int,
    ) -> AfterJumps:
        """Apply one step's jumps to the densities u, and to the auxiliary coordinates z."""
        no_crossings = [[jnp.zeros((), bool)] * len(u) for _ in self.kinds]
        # A `checked` run is under no user's `jax.grad` or `jax.jit`, so it needs no reverse mode.
        # Nor does one in which any parameter may affect a rate, as all its derivatives are refused.
        may_be_differentiated = not step.checked and self.parameters_read is not True
        result = next_reaction.simulate_step(
            _System(step, self.rates, self.kinds, self.variables),
            _State(list(u), list(z), memory.rounding, no_crossings),
            memory.processes,
            step.h,
            path_key,
            stream,
            reverse_mode=may_be_differentiated,
            for_accelerator=step.for_accelerator,
        )
        state: _State = result.state

        # A NaN makes the solver fail the path, as one that has changed too fast for its step.
        nan_if_unfinished = jnp.where(result.is_unfinished, jnp.nan, 1)
        crossed = []
        for kind, flags in zip(self.kinds, state.crossed, strict=True):
            crossed += [flags[i] for i in kind.size.moved_states]
        return AfterJumps(
            u=[step.arithmetic.times(density, nan_if_unfinished) for density in state.u],
            z=state.z,
            memory=JumpMemory(result.processes, state.rounding),
            crossed=crossed + result.negative_rates,
        )
