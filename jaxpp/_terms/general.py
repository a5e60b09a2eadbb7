"""The general equation: any matrix of noise, any clocks of jumps, and signed lines."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from .._checks import flag, is_traced, real_array, unknown_name_error
from .._parameters import ANY, NONNEGATIVE, POSITIVE, DerivativeKind, Parameter, Rule
from .._random.counts import draw_counts
from .._random.keys import fine_uniform, substream
from .._random.threefry import unrolled_key
from .._tracing import calling, host_rates, linearity
from .._tracing.calling import Params, Past
from .._tracing.rates import Rates
from . import auxiliary, column_step, varying_jumps
from .auxiliary import AuxiliaryVariable, Signed
from .column_step import MOST_EVENTS, Noise
from .columns import Column, NearZero, edges_of, fingerprint, sampled, traced
from .forcing import ModelDraft, Profile, Record, Table, Traits, Values, name_of, register
from .marks import Mark, configured, with_marks
from .term import (
    Block,
    Density,
    Draws,
    Instant,
    MartingaleIncrement,
    MoveResult,
    PathStart,
    Substep,
    Term,
)
from .varying_jumps import CheckedRate, NamedRate, VaryingJumps, WherePossible

_CLOCK_STREAMS = 2**20  # beyond those of the Brownian motions, which take three each
_VARYING_STREAMS = 2**21  # beyond those of the clocks, which take two each
_WARM_STEPS, _WARM_TIME = 256, 10  # for a line's long-run law: steps, and relaxation times
_USUAL_MARK = 0.37  # stands for a mark where the host only asks which states a jump moves


@dataclass(frozen=True)
class Jump:
    """One kind of jump, for the option `jumps=`. At each event, u becomes u + size(u, p).

    Args:
        size: a function of `(u, p)` or `(u, p, t)` with an entry for each state, and then for each
            signed line. It finds any of the model's `marks`, drawn anew for each jump, in `p`.
        rate: a number, which is named `jump_rate1` for the first Jump and so on; the name of one
            of the model's parameters; or a function of `(u, p)` or `(u, p, t)` that gives one
            number >= 0.
        compensated: True for dÑ = dN − rate · dt.

    >>> import jaxpp as pp
    >>> arrivals = pp.Jump(lambda u, p: [2.0], rate=3.0)
    >>> float(pp.Model(lambda u, p: [-1.0], species={"s": ["x"]}, jumps=arrivals).jump_rate1)
    3.0
    >>> births = pp.Jump(lambda u, p: [1], rate=lambda u, p: p.b * u[0])
    >>> yule = pp.Model(lambda u, p: [0], species={"s": ["n"]}, params={"b": 1}, jumps=births)
    >>> int(pp.simulate(yule, [10], 1, 0.1, paths=4096).final.mean())  # 10 e
    27
    """

    size: Callable[..., Any]
    rate: Any
    _: KW_ONLY
    compensated: bool = False


class _Clock(NamedTuple):
    rate: str  # the name of a parameter; empty if the rate is a function
    compensated: bool
    owns_rate: bool  # that parameter came with the Jump


class _Events(NamedTuple):
    jumps: Array  # how many
    key: Array | None  # two words, from which the marks are drawn


class _Draws(NamedTuple):
    noises: list[Noise]  # for each Brownian motion
    events: list[_Events]  # for each clock, if all rates are constant
    path_key: Array | None  # two words, from which the jumps are drawn if any rate varies


class _Memory(NamedTuple):
    signed: list[Array]  # the coordinates of the signed lines
    jumps: varying_jumps.Memory | None  # if any rate varies


@dataclass(frozen=True)
class _Drifts:
    """Those of the signed lines, as one column."""

    functions: Sequence[Callable[..., Any]]

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> list[Any]:
        found = [calling.call_rate_function(x, u, p, t, past) for x in self.functions]
        return [*[0.0] * len(u), *(jnp.asarray(x).reshape(()) for x in found)]


def _listed(option: str, given: Any, fits: Callable[[Any], bool], wanted: str) -> list[Any]:
    listed = [] if given is None else [given] if fits(given) else given
    if not isinstance(listed, list | tuple) or not all(map(fits, listed)):
        raise ValueError(f"{option} must be {wanted}, or a list of them, but got {given!r}.")
    return list(listed)


@register
@dataclass(frozen=True)
class GeneralTerms(Term):
    diffuses: bool = False
    clocks: tuple[_Clock, ...] = ()
    marks: tuple[Mark, ...] = ()
    lines: tuple[AuxiliaryVariable, ...] = ()
    parameter_names: Mapping[str, Sequence[Any]] = field(
        default_factory=dict, compare=False
    )  # the functions
    # The rest is found as it is bound to a model.
    noises: tuple[Column, ...] = ()
    sizes: tuple[Column, ...] = ()  # for each clock
    varying: VaryingJumps | None = None  # the clocks together, if any one's rate varies
    fluctuating: frozenset[str] = frozenset()  # the parameters that other forcings vary
    drift: Rates | None = None  # of the lines
    linear: tuple[int, ...] = ()  # the places of the lines that can have a known long-run law
    states: tuple[str, ...] = ()
    options: ClassVar = ("signed", "diffusion", "jumps", "marks")
    stream: ClassVar = 2_500_000_000

    @cached_property
    def traits(self) -> Traits:
        names = [line.name for line in self.lines]
        features = ["general noise"] * self.diffuses + ["general jumps"] * bool(self.clocks)
        features += [f"{name} as a signed line, which is no species" for name in names]
        columns = [*self.noises, *self.sizes]
        functions = [column.rates for column in columns]
        if self.drift:
            functions.append(self.drift)
        crossings = [column.labels[i] for column in columns for i in column.moved_states]
        emptied = {
            i for x in self.noises for i in x.moved_states if x.near_zero[i] is NearZero.ROOT
        }
        if self.varying:
            functions.append(self.varying.rates)
            crossings += self.varying.labels
            emptied |= self.varying.emptied
        return Traits(
            active=bool(features or self.marks),
            features=features,
            deterministic_options=dict.fromkeys(self.options[1:]),
            hides=names,
            random=self.diffuses or bool(self.clocks),
            weak_order=1.0,
            varies=[*names, *(mark.name for mark in self.marks)],
            shown=names,
            moves=True,
            crossings=crossings,
            keeps_totals=True,
            columns=functions,
            absorbs={self.states[i] for i in emptied},
            jump_rates_read=self.varying.parameters_read if self.varying else (),
        )

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        blank = replace(self, noises=(), sizes=(), varying=None, states=())
        if option == "marks":
            return replace(blank, marks=configured(given, draft.values))
        if option == "signed":
            return blank._with_lines(given, draft)
        if option == "diffusion":
            functions = _listed(option, given, callable, "a function of (u, p)")
            return replace(
                blank,
                diffuses=bool(functions),
                parameter_names={**self.parameter_names, option: functions},
            )
        return blank._with_jumps(given, draft)

    def _with_jumps(self, given: Any, draft: ModelDraft) -> Self:
        jumps = _listed("jumps", given, lambda x: isinstance(x, Jump), "a Jump")
        clocks = []
        for k, jump in enumerate(jumps, 1):
            compensated = flag("compensated", jump.compensated)
            if callable(jump.rate):
                calling.check_signature("rate", jump.rate)
                clocks.append(_Clock("", compensated, owns_rate=False))
            elif isinstance(jump.rate, str) and jump.rate:
                clocks.append(_Clock(jump.rate, compensated, owns_rate=False))
            else:
                draft.values[f"jump_rate{k}"] = real_array("rate", jump.rate)
                clocks.append(_Clock(f"jump_rate{k}", compensated, owns_rate=True))
        functions = {
            "jumps": [jump.size for jump in jumps],
            "rates": [jump.rate if callable(jump.rate) else None for jump in jumps],
        }
        return replace(
            self, clocks=tuple(clocks), parameter_names={**self.parameter_names, **functions}
        )

    def _with_lines(self, given: Any, draft: ModelDraft) -> Self:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(isinstance(x, Signed) for x in given.values()):
            raise ValueError(f"signed must map names to a Signed(drift), but got {given!r}.")
        lines = [
            AuxiliaryVariable(name, flag("log", x.log), x.start is not None)
            for name, x in given.items()
        ]
        for line in lines:
            calling.check_signature(f"The drift of {line.name}", given[line.name].drift)
            if line.name in draft.states or not str(line.name).isidentifier():
                raise ValueError(f"signed has the name {line.name!r}, which is taken. Rename it.")
            if line.started:
                draft.values[f"{line.name}_start"] = real_array("start", given[line.name].start)
        functions = {**self.parameter_names, "signed": [x.drift for x in given.values()]}
        return replace(self, lines=tuple(lines), parameter_names=functions, drift=None, linear=())

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterator[Parameter]:
        owner = name_of(self)
        signed_names = [line.name for line in self.lines]
        for name, _, owns in self.clocks:
            if not name or name in signed_names:
                continue
            if not owns and name not in earlier:
                raise unknown_name_error("parameter as the rate of a Jump", name, earlier)
            yield Parameter(
                name,
                owner if owns else earlier[name].owner,
                NONNEGATIVE,
                DerivativeKind.RATE,
                rank=2,
                switchable=True,
                most_events=np.inf if self.varying else MOST_EVENTS,
            )
        for mark in self.marks:
            yield from mark.parameters(owner)
        for name, log, started in self.lines:
            yield from [Parameter(name, owner)] * (name not in earlier)
            if started:
                yield Parameter(f"{name}_start", owner, POSITIVE if log else ANY, rank=5)

    def bound(self, rates: Rates, others: Sequence[Traits]) -> Self:
        marks = [mark.name for mark in self.marks]
        varied = {name for traits in others for name in traits.varies}
        fluctuating = frozenset(varied - set(self.traits.varies))
        if self.states and fluctuating == self.fluctuating:
            return self

        new = replace(self, states=rates.states, fluctuating=fluctuating)
        noises = [
            column
            for function in self.parameter_names.get("diffusion", ())
            for column in self._columns(function, "diffusion", rates)
        ]
        new = replace(new, noises=tuple(noises))._with_traced_jumps(rates)
        for name in marks:
            if name in rates.parameter_names or not any(
                name in size.rates.used_parameters for size in new.sizes
            ):
                raise ValueError(
                    f"marks names {name}, which is a parameter or is read by no Jump. Drop it."
                )
        return new._with_traced_lines(rates) if self.lines else new

    def _columns(
        self, function: Any, what: str, rates: Rates, further: Sequence[str] = ()
    ) -> list[Column]:
        """Trace a function's columns. `further` names what `p` holds for it besides the usual."""
        traces = traced(function, what, rates, [line.name for line in self.lines], further)
        columns = []
        for k, trace in enumerate(traces, 1):
            term = f"column {k} of {what}" if len(traces) > 1 else what
            terms = getattr(function, "labels", [term] * len(rates.states))
            pairs = zip(terms, rates.states, strict=False)
            labels = tuple(f"{label} in the equation of {state}" for label, state in pairs)
            columns.append(Column(trace, edges_of(trace, len(rates.states)), labels))
        return columns

    def _rate_varies(self, clock: _Clock) -> bool:
        is_signed = any(line.name == clock.rate for line in self.lines)
        return not clock.rate or clock.rate in self.fluctuating or is_signed

    def _with_traced_jumps(self, rates: Rates) -> Self:
        marks = [mark.name for mark in self.marks]
        sizes = [
            column
            for k, function in enumerate(self.parameter_names.get("jumps", ()), 1)
            for column in self._columns(function, f"the size of Jump {k}", rates, marks)
        ]
        if len(sizes) > len(self.clocks):
            raise ValueError("The size of a Jump must be a vector. Give each clock its own Jump.")
        if not any(map(self._rate_varies, self.clocks)):
            return replace(self, sizes=tuple(sizes), varying=None)

        pairs = zip(self.clocks, self.parameter_names["rates"], strict=True)
        rate_functions = [
            CheckedRate(function or NamedRate(clock.rate), f"the rate of Jump {k}")
            for k, (clock, function) in enumerate(pairs, 1)
        ]
        # `replace` may have added parameters since the model's own functions were traced.
        added = [clock.rate for clock in self.clocks if clock.owns_rate]
        added += [x.name for mark in self.marks for x in mark.parameters(name_of(self))]
        rate_column = varying_jumps.traced_rates(rate_functions, rates, added)

        for k in varying_jumps.reading_states(rate_column, len(rates.states)):
            function = WherePossible(
                self.parameter_names["jumps"][k], rate_functions[k], sizes[k].moved_states
            )
            (size,) = self._columns(function, f"the size of Jump {k + 1}", rates, marks + added)
            sizes[k] = sizes[k]._replace(rates=size.rates)
        kinds = [
            varying_jumps.kind_of(size, self.marks, clock.compensated, rate)
            for size, clock, rate in zip(sizes, self.clocks, rate_functions, strict=True)
        ]
        varying = VaryingJumps(
            rate_column,
            tuple(kinds),
            self.lines,
            self.fluctuating,
            model_rates=rates,
            size_functions=self.parameter_names["jumps"],
        )
        return replace(self, sizes=tuple(sizes), varying=varying)

    def _with_traced_lines(self, rates: Rates) -> Self:
        names = [line.name for line in self.lines]
        (drift,) = traced(
            _Drifts(self.parameter_names["signed"]), "The drift of a Signed", rates, names
        )
        driven_by_varying_jumps = [
            j
            for clock, size in zip(self.clocks, self.sizes, strict=True)
            for j in range(len(names))
            if self._rate_varies(clock) and size.moves_auxiliary(j)
        ]
        columns = [column.rates for column in (*self.noises, *self.sizes)]
        linear = auxiliary.with_a_law(drift, self.lines, columns, driven_by_varying_jumps)
        for j, line in enumerate(self.lines):
            if not line.started and j in driven_by_varying_jumps:
                raise ValueError(_needs_start(line, "the rate of its jumps varies"))
            if not line.started and j not in linear:
                reason = "it reads a state or the time, or is not linear"
                raise ValueError(_needs_start(line, reason))
        return replace(self, drift=drift, linear=linear)

    def variants(self, values: Values) -> list[Values]:
        """With each line at its rest, or else at its start: the value that the host works with."""
        xp: Any = jnp if is_traced(values) else np
        with np.errstate(all="ignore"):
            z = [line.start(values, xp) for line in self.lines]
        found: dict[str, Any] = {mark.name: np.float64(_USUAL_MARK) for mark in self.marks}
        if self.drift and self.linear:
            rest, found["_decay"] = auxiliary.rest_of(self.drift, self.lines, self.linear, values)
            for j, x in zip(self.linear, rest, strict=True):
                z[j] = xp.where(found["_decay"] > 0, x, z[j])
        found |= {
            x.name: xp.asarray(x.value(y, xp), float)[()]
            for x, y in zip(self.lines, z, strict=True)
        }
        return [{**values, **found}]

    def rules(self, values: Values, states: Sequence[str]) -> Iterator[Rule]:
        for mark in self.marks:
            yield from mark.rules(values)
        for line in (line for line in self.lines if not line.started and self.drift):
            wanted = f"pulled back by its drift, or else be given a start: {line.name}(0) = ..."
            yield Rule(f"The signed line {line.name}", values["_decay"] > 0, wanted)

    def profile(self, values: Values, rates: Rates) -> Profile:
        empties = [state in self.traits.absorbs for state in self.states]  # type: ignore[operator]
        if not self.drift:
            return Profile(slowest=self._longest_wait(values), empties=empties)
        speeds = np.nan_to_num(auxiliary.own_speeds(self.drift, self.lines, values))
        with np.errstate(divide="ignore"):
            slowest = max(self._longest_wait(values), 1 / speeds.min())
        return Profile(fastest=speeds.max(), slowest=slowest, empties=empties)

    def _longest_wait(self, values: Values) -> float:
        rates = np.array([values[clock.rate] for clock in self.clocks if clock.rate], float)
        chances = [np.min(mark.rarest(values)) for mark in self.marks]
        return 1 / (np.min(rates, where=rates > 0, initial=np.inf) * min(chances, default=1))

    def additive(self) -> ArrayLike:
        """For each state, whether its noise goes on when all densities are 0."""
        loud = [
            *self.noises,
            *(x for x, y in zip(self.sizes, self.clocks, strict=True) if y.compensated),
        ]
        u = np.zeros((len(self.states), 16))
        found = (abs(sampled(x.rates, u)[: len(u)]) > 0 for x in loud if x.rates.is_concrete)
        return np.any([x.any(axis=1) for x in found], axis=0)

    def record(self) -> Record:
        if not self.traits.active:
            return {}
        choices = {
            name: list(map(list, getattr(self, name))) for name in ("clocks", "marks", "lines")
        }
        quiet = not (self.diffuses or self.clocks)
        return {
            "general": choices | {"quiet": quiet, "fingerprint": fingerprint(self.traits.columns)}
        }

    def restored(self, record: Record) -> Self:
        stored = record.get("general")
        if stored is None and not self.lines:
            return type(self)()
        if stored is None or stored["quiet"]:
            without_jumps = replace(self, clocks=(), marks=(), sizes=(), varying=None)
            return replace(without_jumps, diffuses=False, noises=())
        return replace(self, marks=tuple(Mark(*x) for x in stored["marks"]))

    def start(self, opening: PathStart) -> _Memory:
        stream = self.stream + _VARYING_STREAMS
        jumps = self.varying.start(opening.key, stream) if self.varying else None
        return _Memory(self._first_coordinates(opening), jumps)

    def _first_coordinates(self, opening: PathStart) -> list[Array]:
        p = opening.p
        z = [
            jnp.asarray(
                x.start(p) if x.started else jnp.log(p[x.name]) if x.log else p[x.name], float
            )
            for x in self.lines
        ]
        if all(line.started for line in self.lines):
            return z
        warm = self._warmed(z, p, substream(opening.key, jnp.int32(0), self.stream - 1))
        return [a if line.started else b for line, a, b in zip(self.lines, z, warm, strict=True)]

    def _warmed(self, z: list[Array], p: Values, key: Array) -> list[Array]:
        """After the lines have run by themselves for long enough to forget where they began."""
        h, count = _WARM_TIME / _WARM_STEPS / p["_decay"], len(self.lines)
        keys = jax.random.split(key, 2 + len(self.clocks))
        increments = jax.random.normal(keys[0], (_WARM_STEPS, len(self.noises))) * h**0.5
        # Jumps at a varying rate move none of the lines that have a known law.
        rates = [0.0 if self._rate_varies(clock) else p[clock.rate] for clock in self.clocks]
        means = [jnp.nan_to_num(jnp.clip(rate * h, 0, 1000)) for rate in rates]
        counts = [
            draw_counts(k, x, _WARM_STEPS, "poisson", True)
            for k, x in zip(keys[2:], means, strict=True)
        ]

        def entries(rates: Rates | None, z: Sequence[Array], p: Values = p) -> Array:
            assert rates is not None
            own = auxiliary.at(self.lines, z, {x: p[x] for x in rates.parameter_names if x in p})
            return rates.evaluate(jnp.ones(len(rates.states)), own)[0, -count:]

        def step(z: list[Array], row: Any) -> tuple[list[Array], None]:
            dw, events, key = row
            noise = sum(
                (entries(x.rates, z) * dw[k] for k, x in enumerate(self.noises)), jnp.zeros(count)
            )
            new = jnp.stack(
                auxiliary.advanced(z, lambda z: list(entries(self.drift, z)), list(noise), h)
            )
            for k, (clock, size) in enumerate(zip(self.clocks, self.sizes, strict=True)):
                # This is exact for one jump, and has the mean and the variance of several.
                own = None, jax.random.fold_in(key, k)
                usual, drawn = (entries(size.rates, z, with_marks(p, self.marks, x)) for x in own)
                new += (events[k] - means[k] * clock.compensated) * usual
                new += jnp.sqrt(events[k]) * (drawn - usual)
            return [new[j] if j in self.linear else x for j, x in enumerate(z)], None

        return lax.scan(step, z, (increments, counts, jax.random.split(keys[1], _WARM_STEPS)))[0]

    def draw(self, block: Block, memory: _Memory) -> Draws:
        rows = len(block.length)
        noises = []
        for k, column in enumerate(self.noises):
            stream = self.stream + 3 * k
            noise = Noise(block.increments(stream))
            if NearZero.ROOT in column.near_zero or column.barriers:
                wait = -jnp.log(fine_uniform(block.keys(stream + 2)[0], (rows,))) * block.length
                noise = Noise(noise.along, block.increments(stream + 1), wait)
            noises.append(noise)
        if self.varying:
            path_key = jnp.broadcast_to(jax.random.key_data(block.key), (rows, 2))
            return Draws(_Draws(noises, [], path_key), memory)

        events = []
        for k, clock in enumerate(self.clocks):
            stream = self.stream + _CLOCK_STREAMS + 2 * k
            count = block.summed(block.fine_counts(stream, block.p[clock.rate]))
            keys = None
            if self.marks:
                keys = jax.random.bits(block.keys(stream + 1)[0], (rows, 2), "u4")
            events.append(_Events(jnp.where(block.length > 0, count, 0), keys))
        return Draws(_Draws(noises, events, None), memory)

    def martingale_increments(self, step: Substep, draws: _Draws) -> Iterator[MartingaleIncrement]:
        for noise in draws.noises:
            yield MartingaleIncrement(None, noise.along)
            yield MartingaleIncrement(None, noise.along**2 - step.h)
        # Jumps at varying rates are not known before their step is taken, and offer none.
        for clock, events in zip(self.clocks, draws.events, strict=False):
            yield MartingaleIncrement(None, events.jumps - step.p[clock.rate] * step.h)

    def vary_parameters(self, p: Values, moment: Instant, draws: _Draws, memory: _Memory) -> Values:
        return auxiliary.at(self.lines, memory.signed, p)

    def move(
        self, step: Substep, u: Sequence[Density], draws: _Draws, memory: _Memory
    ) -> MoveResult:
        """Each Brownian motion acts in turn; then the lines take a step; then come the jumps."""
        state_count = len(u)
        z = memory.signed
        crossed: list[Array] = []

        brownian_terms: list[Any] = [0.0] * len(z)  # of each line, summed
        for column, noise in zip(self.noises, draws.noises, strict=True):
            floats, entries = step.column(column.rates, u, step.p)
            u = column_step.diffused(step, u, entries, column, noise)
            pairs = zip(brownian_terms, floats[state_count:], strict=True)
            brownian_terms = [total + entry * noise.along for total, entry in pairs]
            crossed += [step.below_zero(u)[i] for i in column.moved_states]

        if drift := self.drift:

            def drifts(z: list[Array]) -> list[Array]:
                return step.column(drift, u, self._at(step, z))[0][state_count:]

            z = auxiliary.advanced(z, drifts, brownian_terms, step.h)

        if self.varying:
            assert draws.path_key is not None and memory.jumps is not None
            stream = self.stream + _VARYING_STREAMS
            after = self.varying.move(
                step, u, z, memory.jumps, unrolled_key(draws.path_key), stream
            )
            return MoveResult(after.u, _Memory(after.signed, after.memory), crossed + after.crossed)

        for clock, column, events in zip(self.clocks, self.sizes, draws.events, strict=True):
            u, z = self._after_clock(step, (list(u), z), clock, column, events)
            crossed += [step.below_zero(u)[i] for i in column.moved_states]
        return MoveResult(u, _Memory(z, None), crossed)

    def _at(self, step: Substep, z: Sequence[Array]) -> Values:
        return step.renewed(auxiliary.at(self.lines, z, step.p))

    def _after_clock(
        self, step: Substep, state: Any, clock: _Clock, column: Column, events: _Events
    ) -> tuple[list[Density], list[Array]]:
        """The densities and the lines' coordinates, after any compensator and the step's jumps."""
        numbers, (u, z) = step.arithmetic, state
        marks = [mark for mark in self.marks if mark.name in column.rates.used_parameters]

        def sizes(u: Sequence[Density], z: Sequence[Array], j: Array | int | None) -> Any:
            key = None  # which stands for the mean mark
            if events.key is not None and j is not None:
                key = jax.random.fold_in(unrolled_key(events.key), j)
            floats, entries = step.column(
                column.rates, u, with_marks(self._at(step, z), marks, key)
            )
            return floats[len(u) :], entries

        def jump(j: Array, state: Any) -> Any:
            floats, entries = sizes(state[0], state[1], j + 1)
            new = (
                column_step.jumped(numbers, state[0], entries),
                list(map(jnp.add, state[1], floats)),
            )
            # A density that has passed 0 stays there, so that the next jump cannot hide it.
            passed = reduce(jnp.logical_or, step.below_zero(state[0]))
            return jax.tree.map(lambda old, x: jnp.where(passed, old, x), state, new)

        if clock.compensated:
            # Where the mean mark does not give the mean size, a fresh one gives it on average.
            is_linear = linearity.degrees(column.rates, [mark.name for mark in marks]).max() <= 1
            floats, entries = sizes(u, z, None if is_linear else 0)
            expected = step.p[clock.rate] * step.h
            u = column_step.compensated(numbers, u, entries, column.near_zero, expected)
            z = [x - expected * size for x, size in zip(z, floats, strict=True)]
        return column_step.repeated(jump, (u, z), events.jumps, step.checked)

    def variance(self, step: Substep, shares: Mapping[int, Any]) -> Any:
        total = 0.0
        for column in self.noises:
            places = [i for i in column.moved_states if i in shares]
            if step.arithmetic is None:  # no step could resolve noise that is loud only near 0
                places = [i for i in places if column.near_zero[i] is NearZero.LINEAR]
                loads: Any = _loads_on_host(column.rates, step) if places else ()
            else:
                entries = step.column(column.rates, step.u, step.p)[1]
                loads = {i: step.arithmetic.ratio(entries[i], step.u[i]) for i in places}
            total += sum(shares[i] * loads[i] for i in places) ** 2
        return total

    def relative_jump_size(self, step: Substep, i: int) -> Any:
        return self.varying.relative_size(step, i) if self.varying else 0.0


def _needs_start(line: AuxiliaryVariable, reason: str) -> str:
    return (
        f"The signed line {line.name} has no long-run law that is known, as {reason}. Give it a "
        f"start: a line {line.name}(0) = ... in typed equations, or start= in its Signed."
    )


def _loads_on_host(rates: Rates, step: Substep) -> np.ndarray:
    """Each state's entry over that state."""
    u = np.asarray(step.u)
    padded = np.r_[u, np.ones((len(rates.states) - len(u), u.shape[1]))]
    found = host_rates.plain_rates(
        rates, padded, 0.0, step.p, host_rates.derived_values(rates, step.p)
    )
    return np.nan_to_num(found[1, : len(u)] / u, posinf=0, neginf=0)
