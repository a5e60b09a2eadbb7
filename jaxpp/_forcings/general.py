"""The general equation: any matrix of noise, any clocks of jumps, and signed lines."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from .._checks import flag, is_traced, numeric, unknown
from .._parameters import ANY, NONNEGATIVE, POSITIVE, Parameter, Rule, Slope
from .._random.counts import draw_counts
from .._random.keys import fine_uniform, substream
from .._random.threefry import unrolled_key
from .._rates import calling, ladder, linearity
from .._rates.calling import Params, Past
from .._rates.rates import Rates
from . import general_step, signed
from .columns import Column, Edge, edges_of, fingerprint, sampled, traced
from .forcing import Draft, Profile, Record, Table, Traits, Values, name_of, register
from .general_step import MOST_EVENTS, Noise
from .named_marks import Mark, configured, with_marks
from .signed import Line, Signed
from .term import Block, Density, Draws, Moment, Moved, Opening, Shock, Substep, Term

_CLOCK_STREAMS = 2**20  # beyond those of the Brownian motions, which take three each
_WARM_STEPS, _WARM_TIME = 256, 10  # for a line's long-run law: steps, and relaxation times
_USUAL_MARK = 0.37  # stands for a mark where the host only asks which states a jump moves


@dataclass(frozen=True)
class Jump:
    """One Poisson clock, for the option `jumps=`. At each event, u becomes u + size(u, p).

    Args:
        size: a function of `(u, p)` or `(u, p, t)` with an entry for each state, and then for each
            signed line. It finds any of the model's `marks`, drawn anew for each jump, in `p`.
        rate: a number, which is named `jump_rate1` for the first clock and so on; or the name of
            one of the model's parameters.
        compensated: True for dÑ = dN − rate · dt.

    >>> import jaxpp as pp
    >>> arrivals = pp.Jump(lambda u, p: [2.0], rate=3.0)
    >>> float(pp.Model(lambda u, p: [-1.0], species={"s": ["x"]}, jumps=arrivals).jump_rate1)
    3.0
    """

    size: Callable[..., Any]
    rate: Any
    _: KW_ONLY
    compensated: bool = False


class _Clock(NamedTuple):
    rate: str
    compensated: bool
    owns_rate: bool


class _Events(NamedTuple):
    jumps: Array  # how many
    key: Array | None  # two words, from which the marks are drawn


@dataclass(frozen=True)
class _Drifts:
    """Those of the signed lines, as one column."""

    functions: Sequence[Callable[..., Any]]

    def __call__(self, u: Array, p: Params, t: Array, *, past: Past) -> list[Any]:
        found = [calling.called(x, u, p, t, past) for x in self.functions]
        return [*[0.0] * len(u), *(jnp.asarray(x).reshape(()) for x in found)]


def _listed(option: str, given: Any, fits: Callable[[Any], bool], wanted: str) -> list[Any]:
    listed = [] if given is None else [given] if fits(given) else given
    if not isinstance(listed, list | tuple) or not all(map(fits, listed)):
        raise ValueError(f"{option} must be {wanted}, or a list of them, but got {given!r}.")
    return list(listed)


@register
@dataclass(frozen=True)
class General(Term):
    diffuses: bool = False
    clocks: tuple[_Clock, ...] = ()
    marks: tuple[Mark, ...] = ()
    lines: tuple[Line, ...] = ()
    given: Mapping[str, Sequence[Any]] = field(default_factory=dict, compare=False)  # the functions
    # The rest is found as it is bound to a model.
    noises: tuple[Column, ...] = ()
    sizes: tuple[Column, ...] = ()  # for each clock
    drift: Rates | None = None  # of the lines
    linear: tuple[int, ...] = ()  # the places of the lines that can have a known long-run law
    states: tuple[str, ...] = ()
    options: ClassVar = ("signed", "diffusion", "jumps", "marks")
    stream: ClassVar = 2_500_000_000

    @property
    def traits(self) -> Traits:
        names, noises = [line.name for line in self.lines], self.noises
        features = ["general noise"] * self.diffuses + ["general jumps"] * bool(self.clocks)
        features += [f"{name} as a signed line, which is no species" for name in names]
        return Traits(
            active=bool(features or self.marks),
            features=features,
            quiet=dict.fromkeys(self.options[1:]),
            hides=names,
            random=self.diffuses or bool(self.clocks),
            order=1.0,
            varies=[*names, *(mark.name for mark in self.marks)],
            shown=names,
            moves=True,
            crossings=[x.labels[i] for x in (*noises, *self.sizes) for i in _places(x)],
            keeps_totals=True,
            columns=[*(x.rates for x in (*noises, *self.sizes)), *filter(None, [self.drift])],
            absorbs={self.states[i] for x in noises for i in _places(x) if x.edges[i] is Edge.ROOT},
        )

    def configure(self, option: str, given: Any, draft: Draft) -> Self:
        blank = replace(self, noises=(), sizes=(), states=())
        if option == "marks":
            return replace(blank, marks=configured(given, draft.values))
        if option == "signed":
            return blank._with_lines(given, draft)
        if option == "diffusion":
            functions = _listed(option, given, callable, "a function of (u, p)")
            return replace(blank, diffuses=bool(functions), given={**self.given, option: functions})
        jumps, clocks = _listed(option, given, lambda x: isinstance(x, Jump), "a Jump"), []
        for k, jump in enumerate(jumps, 1):
            owns = not isinstance(jump.rate, str)
            name = f"jump_rate{k}" if owns else jump.rate
            draft.values.update({name: numeric("rate", jump.rate)} if owns else {})
            clocks.append(_Clock(name, flag("compensated", jump.compensated), owns))
        functions = [jump.size for jump in jumps]
        return replace(blank, clocks=tuple(clocks), given={**self.given, option: functions})

    def _with_lines(self, given: Any, draft: Draft) -> Self:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(isinstance(x, Signed) for x in given.values()):
            raise ValueError(f"signed must map names to a Signed(drift), but got {given!r}.")
        lines = [Line(name, flag("log", x.log), x.start is not None) for name, x in given.items()]
        for line in lines:
            calling.check_signature(f"The drift of {line.name}", given[line.name].drift)
            if line.name in draft.states or not str(line.name).isidentifier():
                raise ValueError(f"signed has the name {line.name!r}, which is taken. Rename it.")
            if line.started:
                draft.values[f"{line.name}_start"] = numeric("start", given[line.name].start)
        functions = {**self.given, "signed": [x.drift for x in given.values()]}
        return replace(self, lines=tuple(lines), given=functions, drift=None, linear=())

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterator[Parameter]:
        owner = name_of(self)
        for name, _, owns in self.clocks:
            if not owns and name not in earlier:
                raise unknown("parameter as the rate of a Jump", name, earlier)
            yield Parameter(
                name, owner if owns else earlier[name].owner, NONNEGATIVE, Slope.RATE, rank=2,
                switchable=True, most_events=MOST_EVENTS,
            )  # fmt: skip
        for mark in self.marks:
            yield from mark.parameters(owner)
        for name, log, started in self.lines:
            yield from [Parameter(name, owner)] * (name not in earlier)
            if started:
                yield Parameter(f"{name}_start", owner, POSITIVE if log else ANY, rank=5)

    def bound(self, rates: Rates, others: Sequence[Traits]) -> Self:
        if self.states:
            return self
        names, marks = [x.name for x in self.lines], [x.name for x in self.marks]

        def columns(function: Any, what: str, marks: Sequence[str] = ()) -> Iterator[Column]:
            for k, x in enumerate(found := traced(function, what, rates, names, marks), 1):
                term = f"column {k} of {what}" if len(found) > 1 else what
                labels = getattr(function, "labels", [term] * len(rates.states))
                pairs = zip(labels, rates.states, strict=False)
                labels = tuple(f"{label} in the equation of {state}" for label, state in pairs)
                yield Column(x, edges_of(x, len(rates.states)), labels)

        noises = [x for f in self.given.get("diffusion", ()) for x in columns(f, "diffusion")]
        jumps = enumerate(self.given.get("jumps", ()), 1)
        sizes = [x for k, f in jumps for x in columns(f, f"the size of Jump {k}", marks)]
        if len(sizes) > len(self.clocks):
            raise ValueError("The size of a Jump must be a vector. Give each clock its own Jump.")
        for name in (
            x for x in marks if x in rates.given or not any(x in y.rates.used for y in sizes)
        ):
            raise ValueError(
                f"marks names {name}, which is a parameter or is read by no Jump. Drop it."
            )
        new = replace(self, noises=tuple(noises), sizes=tuple(sizes), states=rates.states)
        if not names:
            return new
        (drift,) = traced(_Drifts(self.given["signed"]), "The drift of a Signed", rates, names)
        linear = signed.with_a_law(drift, self.lines, [x.rates for x in (*noises, *sizes)])
        for line in (x for j, x in enumerate(self.lines) if not x.started and j not in linear):
            raise ValueError(_needs_start(line, "it reads a state or the time, or is not linear"))
        return replace(new, drift=drift, linear=linear)

    def variants(self, values: Values) -> list[Values]:
        """With each line at its rest, or else at its start: the value that the host works with."""
        xp: Any = jnp if is_traced(values) else np
        with np.errstate(all="ignore"):
            z = [line.start(values, xp) for line in self.lines]
        found: dict[str, Any] = {mark.name: np.float64(_USUAL_MARK) for mark in self.marks}
        if self.drift and self.linear:
            rest, found["_decay"] = signed.rest_of(self.drift, self.lines, self.linear, values)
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
        speeds = np.nan_to_num(signed.own_speeds(self.drift, self.lines, values))
        with np.errstate(divide="ignore"):
            slowest = max(self._longest_wait(values), 1 / speeds.min())
        return Profile(fastest=speeds.max(), slowest=slowest, empties=empties)

    def _longest_wait(self, values: Values) -> float:
        rates = np.array([values[clock.rate] for clock in self.clocks], float)
        chances = [np.min(mark.rarest(values)) for mark in self.marks]
        return 1 / (np.min(rates, where=rates > 0, initial=np.inf) * min(chances, default=1))

    def additive(self) -> ArrayLike:
        """For each state, whether its noise goes on when all densities are 0."""
        loud = [
            *self.noises,
            *(x for x, y in zip(self.sizes, self.clocks, strict=True) if y.compensated),
        ]
        u = np.zeros((len(self.states), 16))
        found = (abs(sampled(x.rates, u)[: len(u)]) > 0 for x in loud if x.rates.is_closed)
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
            return replace(self, diffuses=False, clocks=(), marks=(), noises=(), sizes=())
        return replace(self, marks=tuple(Mark(*x) for x in stored["marks"]))

    def start(self, opening: Opening) -> list[Array] | None:
        """The coordinates of the lines."""
        if not self.lines:
            return None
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
        means = [jnp.nan_to_num(jnp.clip(p[clock.rate] * h, 0, 1000)) for clock in self.clocks]
        counts = [
            draw_counts(k, x, _WARM_STEPS, "poisson", True)
            for k, x in zip(keys[2:], means, strict=True)
        ]

        def entries(rates: Rates | None, z: Sequence[Array], p: Values = p) -> Array:
            assert rates is not None
            own = signed.at(self.lines, z, {x: p[x] for x in rates.given if x in p})
            return rates.plain(jnp.ones(len(rates.states)), own)[0, -count:]

        def step(z: list[Array], row: Any) -> tuple[list[Array], None]:
            dw, events, key = row
            noise = sum(
                (entries(x.rates, z) * dw[k] for k, x in enumerate(self.noises)), jnp.zeros(count)
            )
            new = jnp.stack(
                signed.advanced(z, lambda z: list(entries(self.drift, z)), list(noise), h)
            )
            for k, (clock, size) in enumerate(zip(self.clocks, self.sizes, strict=True)):
                # This is exact for one jump, and has the mean and the variance of several.
                own = None, jax.random.fold_in(key, k)
                usual, drawn = (entries(size.rates, z, with_marks(p, self.marks, x)) for x in own)
                new += (events[k] - means[k] * clock.compensated) * usual
                new += jnp.sqrt(events[k]) * (drawn - usual)
            return [new[j] if j in self.linear else x for j, x in enumerate(z)], None

        return lax.scan(step, z, (increments, counts, jax.random.split(keys[1], _WARM_STEPS)))[0]

    def draw(self, block: Block, memory: Any) -> Draws:
        """A `Noise` for each Brownian motion, and the events of each clock."""
        noises, events, rows = [], [], len(block.length)
        for k, column in enumerate(self.noises):
            noise = Noise(block.increments(stream := self.stream + 3 * k))
            if Edge.ROOT in column.edges:
                wait = -jnp.log(fine_uniform(block.keys(stream + 2)[0], (rows,))) * block.length
                noise = Noise(noise.along, block.increments(stream + 1), wait)
            noises.append(noise)
        for k, clock in enumerate(self.clocks):
            stream = self.stream + _CLOCK_STREAMS + 2 * k
            count = block.summed(block.fine_counts(stream, block.p[clock.rate]))
            keys = (
                jax.random.bits(block.keys(stream + 1)[0], (rows, 2), "u4") if self.marks else None
            )
            events.append(_Events(jnp.where(block.length > 0, count, 0), keys))
        return Draws((noises, events), memory)

    def shocks(self, step: Substep, draws: tuple[list[Noise], list[_Events]]) -> Iterator[Shock]:
        noises, events = draws
        for noise in noises:
            yield Shock(None, noise.along)
            yield Shock(None, noise.along**2 - step.h)
        for clock, drawn in zip(self.clocks, events, strict=True):
            yield Shock(None, drawn.jumps - step.p[clock.rate] * step.h)

    def vary(self, p: Values, moment: Moment, draws: Any, memory: Any) -> Values:
        return signed.at(self.lines, memory or (), p)

    def move(self, step: Substep, u: Sequence[Density], draws: Any, memory: Any) -> Moved:
        """Each Brownian motion acts in turn; then the lines take a step; and then each clock."""
        numbers, n, crossed, z = step.numbers, len(u), list[Array](), memory or []
        felt: list[Any] = [0.0] * len(z)  # the sum of each line's Brownian terms
        for column, noise in zip(self.noises, draws[0], strict=True):
            loads, entries = step.column(column.rates, u, step.p)
            u = general_step.diffused(numbers, u, entries, column.edges, noise, step.h)
            felt = [x + load * noise.along for x, load in zip(felt, loads[n:], strict=True)]
            crossed += [numbers.wide(u)[i].mantissa < 0 for i in _places(column)]
        if drift := self.drift:
            z = signed.advanced(
                z, lambda z: step.column(drift, u, self._at(step, z))[0][n:], felt, step.h
            )
        for clock, column, events in zip(self.clocks, self.sizes, draws[1], strict=True):
            u, z = self._after_clock(step, (list(u), z), clock, column, events)
            crossed += [numbers.wide(u)[i].mantissa < 0 for i in _places(column)]
        return Moved(u, z or None, crossed)

    def _at(self, step: Substep, z: Sequence[Array]) -> Values:
        return step.renewed(signed.at(self.lines, z, step.p))

    def _after_clock(
        self, step: Substep, state: Any, clock: _Clock, column: Column, events: _Events
    ) -> tuple[list[Density], list[Array]]:
        """The densities and the lines' coordinates, after any compensator and the step's jumps."""
        numbers, (u, z) = step.numbers, state
        marks = [mark for mark in self.marks if mark.name in column.rates.used]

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
                general_step.jumped(numbers, state[0], entries),
                list(map(jnp.add, state[1], floats)),
            )
            # A density that has passed 0 stays there, so that the next jump cannot hide it.
            passed = reduce(jnp.logical_or, (x.mantissa < 0 for x in numbers.wide(state[0])))
            return jax.tree.map(lambda old, x: jnp.where(passed, old, x), state, new)

        if clock.compensated:
            # Where the mean mark does not give the mean size, a fresh one gives it on average.
            is_linear = linearity.degrees(column.rates, [mark.name for mark in marks]).max() <= 1
            floats, entries = sizes(u, z, None if is_linear else 0)
            expected = step.p[clock.rate] * step.h
            u = general_step.compensated(numbers, u, entries, column.edges, expected)
            z = [x - expected * size for x, size in zip(z, floats, strict=True)]
        return general_step.repeated(jump, (u, z), events.jumps, step.checked)

    def variance(self, step: Substep, shares: Mapping[int, Any]) -> Any:
        total = 0.0
        for column in self.noises:
            places = [i for i in _places(column) if i in shares]
            if step.numbers is None:  # no step could resolve noise that is loud only near 0
                places = [i for i in places if column.edges[i] is Edge.LINEAR]
                loads: Any = _loads_on_host(column.rates, step) if places else ()
            else:
                entries = step.column(column.rates, step.u, step.p)[1]
                loads = {i: step.numbers.ratio(entries[i], step.u[i]) for i in places}
            total += sum(shares[i] * loads[i] for i in places) ** 2
        return total


def _places(column: Column) -> list[int]:
    """Those of the states that it moves."""
    return [i for i, edge in enumerate(column.edges) if edge is not Edge.ABSENT]


def _needs_start(line: Line, reason: str) -> str:
    return (
        f"The signed line {line.name} has no long-run law that is known, as {reason}. Give it a "
        f"start: a line {line.name}(0) = ... in typed equations, or start= in its Signed."
    )


def _loads_on_host(rates: Rates, step: Substep) -> np.ndarray:
    """Each state's entry over that state."""
    u = np.asarray(step.u)
    padded = np.r_[u, np.ones((len(rates.states) - len(u), u.shape[1]))]
    found = ladder.plain_rates(rates, padded, 0.0, step.p, ladder.derived_values(rates, step.p))
    return np.nan_to_num(found[1, : len(u)] / u, posinf=0, neginf=0)
