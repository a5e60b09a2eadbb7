"""Delays. The states at the last steps stand in a ring, and the past is read off it linearly."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import is_traced, per_state, positive_number
from .._parameters import Rule
from .._tracing import calling, host, wide
from .._tracing.fingerprint import Fingerprint
from .._tracing.function import TracedFunction
from .._tracing.pandas_tables import call_with_pandas_tables
from .._tracing.rates import Rates
from .._tracing.wide import Wide
from .forcing import ModelDraft, Profile, Record, Traits, Values, readers, register
from .term import PATHS, Instant, PathStart, Term, batched_as


def delay_names(given: Any) -> tuple[str, ...]:
    names = () if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(x, str) for x in names):
        raise ValueError(
            "delays must list names of parameters, as in params={'tau': 2.0}, delays=['tau'], "
            f"but got {given!r}."
        )
    return tuple(dict.fromkeys(names))


def _history(given: Any, states: Sequence[str]) -> TracedFunction | tuple[float, ...] | None:
    if given is None:
        return None
    if not callable(given):
        return tuple(
            positive_number("history", x, zero=True) for x in per_state("history", given, states)
        )

    def build(t: Array) -> list[Array]:
        return [calling.call_for_state_vector("history", states, call_with_pandas_tables, given, t)]

    return TracedFunction(build, [()], [True], [given], "history")


def _between(a: Wide, b: Wide, share: Array) -> Wide:
    unit = wide.largest_exponent(a, b)
    return Wide.of(a.at(unit) * (1 - share) + b.at(unit) * share, unit)


def ring_times(opening: PathStart) -> Array:
    """The time, at or before 0, for which each place of a ring stands as a run begins."""
    return opening.h * -(-np.arange(opening.history_capacity) % opening.history_capacity)


def written(ring: Array, moment: Instant, x: Array) -> Array:
    """The ring with x as its entry for this moment."""
    # The later part of a cut step writes to the next place, which is not read before its time.
    place = (moment.step + (moment.place > 0)) & (len(ring) - 1)
    return lax.dynamic_update_index_in_dim(ring, x, place, 0)


def _entry(ring: Array, place: Array, differs: bool) -> Array:
    """This path's entry at one place of a pooled ring. That place `differs` by path, or not."""
    path = lax.axis_index(PATHS)
    if differs:
        return ring[place, path]
    # XLA would gather row[path] number by number. This hands the row out as it lies: each path
    # holds a copy, and takes its own entry from that of path 0.
    row = lax.dynamic_index_in_dim(ring, place, 0, False)
    return lax.all_to_all(batched_as(path >= 0, row), PATHS, 0, 0)[0]


@register
@dataclass(frozen=True)
class Delays(Term):
    names: tuple[str, ...] = ()
    history: TracedFunction | tuple[float, ...] | None = None
    longest: float | None = None
    reads: tuple[tuple[int, ...], ...] = ()  # for each delay, the states that are read at it
    switched: bool = False  # regimes may give each path a delay of its own
    options: ClassVar = ("delays", "history", "max_delay")

    @property
    def traits(self) -> Traits:
        return Traits(
            active=bool(self.names or self.history or self.longest),
            features=["a delay" if len(self.names) == 1 else "delays"] * bool(self.names),
            deterministic_options={},
            random=False,
            weak_order=1.0,  # 2 without noise; a straight line between two steps lacks theirs
            lags=self.names,
            shares_memory=True,
        )

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        if option == "delays":
            if self.names and set(delay_names(given)) != set(self.names):
                raise ValueError(
                    f"delays cannot change, as the rates read them. Set {self.names[0]} to 0, or "
                    "build another Model."
                )
            return replace(self, names=self.names or delay_names(given))
        if option == "history":
            return replace(self, history=_history(given, draft.states))
        return replace(self, longest=None if given is None else positive_number(option, given))

    def bound(self, rates: Rates, others: Sequence[Traits]) -> Self:
        if self.names != rates.source.delays[: len(self.names)]:
            raise ValueError("delays cannot be added later. Build a Model whose rates read past.")
        if not rates.source.delays:
            option = "max_delay" if self.history is None else "history"
            raise ValueError(f"{option} is for a model with delays. Give delays=, or drop it.")
        reads = tuple(
            tuple(sorted({i for x in readers(rates, others) for i in x.delayed_states[k]}))
            for k in range(len(self.names))
        )
        for name, read in zip(self.names, reads, strict=True):
            if any(name in x.varies for x in others):
                raise ValueError(
                    f"{name} is a delay, and under fluctuations it could reach without bound into "
                    "the past or the future. Leave it out of them."
                )
            if not read:
                raise ValueError(
                    f"delays names {name}, but no rate reads past.{name}. Write a rate as "
                    f"lambda u, p, *, past: [p.b * past.{name}[0]]."
                )
        return replace(self, reads=self.reads or reads, switched=any(x.switches for x in others))

    def rules(self, values: Values, states: Sequence[str]) -> Iterator[Rule]:
        for name in self.names:
            yield Rule(name, values[name] >= 0, ">= 0, as it is a delay")
        delays = [values[name] for name in self.names]
        if (
            isinstance(self.history, TracedFunction)
            and self.history.is_concrete
            and not is_traced(delays)
        ):
            times = np.linspace(-max(map(np.max, delays), default=0), 0, 257)
            found = np.array(host.run(self.history.float64_program, [times]))
            holds = np.all(np.isfinite(found) & (found >= 0))
            yield Rule("history", holds, f"finite and >= 0 from t = {times[0]:g} to 0")

    def profile(self, values: Values, rates: Rates) -> Profile:
        return Profile(slowest=max((np.max(values[name]) for name in self.names), default=0))

    def record(self) -> Record:
        history: Any = self.history
        if isinstance(history, TracedFunction):
            history = {"fingerprint": Fingerprint([(history, ["t"])], list)}
        return {"delays": list(self.names), "history": history} if self.traits.active else {}

    def restored(self, record: Values) -> Self:
        history = record.get("history")
        if isinstance(history, dict):
            return self
        return replace(self, history=history and tuple(history))

    def earlier(self, times: Array, reach: Array) -> list[Array]:
        """The user's history of each state at these times; an empty list if none was given.

        It need not be defined further back than `reach`.
        """
        if not isinstance(self.history, TracedFunction):
            return [jnp.full(times.shape, x) for x in self.history or ()]
        at = jax.vmap(self.history)
        sound = reduce(jnp.logical_and, (jnp.isfinite(x) & (x >= 0) for x in at(times)))
        return at(jnp.where(sound, times, jnp.maximum(times, -lax.stop_gradient(reach))))

    def start(self, opening: PathStart) -> dict[int, Any]:
        """For each state whose past is read, a ring of mantissas and one of exponents.

        A ring has the shape (room, paths), so that a step reads and writes whole rows. With a ring
        for each path, each would touch its own line of the cache, at several times the cost.
        """
        past = opening.history(ring_times(opening))
        read = set[int]().union(*self.reads)
        return {i: [lax.all_gather(x, PATHS, axis=1) for x in past[i][:2]] for i in sorted(read)}

    def update_memory(self, moment: Instant, memory: dict[int, Any]) -> dict[int, Any]:
        state, shifts = moment.state, moment.shifts
        return {
            i: [
                written(x, moment, lax.all_gather(state[i].mantissa, PATHS)),
                written(e, moment, lax.all_gather(state[i].exponent + shifts[i], PATHS)),
            ]
            for i, (x, e) in memory.items()
        }

    def vary_parameters(
        self, p: Values, moment: Instant, draws: None, memory: dict[int, Any]
    ) -> Values:
        def read(i: int, step: Array) -> Wide:
            x, e = (_entry(ring, step & (len(ring) - 1), self.switched) for ring in memory[i])
            return Wide(x, e - moment.shifts[i], x == 0)

        changed, n = dict(p), len(moment.state)
        for k, name in enumerate(self.names):
            lag = p[name] / moment.h
            whole = jnp.floor(lax.stop_gradient(lag))
            place = moment.place - (lag - whole)
            back = whole.astype(jnp.int32) + (place <= 0)
            # Within the present step the line runs to the present state.
            share = jnp.where(place <= 0, place + 1, place / jnp.where(back == 0, moment.place, 1))
            for i in self.reads[k]:
                first, last = (read(i, moment.step - back + j) for j in (0, 1))
                last = wide.where(back == 0, moment.state[i], last)
                changed[moment.rates.past[k * n + i]] = _between(first, last, share)
        return changed
