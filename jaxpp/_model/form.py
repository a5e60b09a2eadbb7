"""The static side of a model: all that a compiled program depends on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from .._equations.names import key
from .._forcings.forcing import FORCINGS, Forcing, Values
from .._parameters import ANY, NONNEGATIVE, Parameter
from .._rates.rates import Rates, entry_names
from .columns import Columns

_Kind = TypeVar("_Kind", bound=Forcing)


@dataclass(frozen=True)
class Form:
    species: tuple[tuple[str, tuple[str, ...]], ...]
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the user's own parameters
    nonnegative: bool = False
    chosen: frozenset[Forcing] = frozenset()  # the forcings that differ from their defaults
    traced: Rates | None = None

    @cached_property
    def rates(self) -> Rates:
        """In arrays only if every forcing can work with them."""
        assert self.traced is not None
        if not self.traced.in_arrays:
            return self.traced
        able = all(forcing.columns(self.states) is not None for forcing in self.active)
        able &= set(self.traced.slots) <= set(dict(self.shapes))
        return self.traced if able else self.traced.apart

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.rates)

    @cached_property
    def absorbed(self) -> list[bool]:
        """Whether noise may take each state to 0."""
        return [x or any(forcing.absorbs for forcing in self.active) for x in self.rates.absorbed]

    @cached_property
    def entries(self) -> dict[str, tuple[str, tuple[int, ...]]]:
        """Where rates are in arrays: for each entry of a parameter, that one and its place."""
        return {
            entry: (name, index)
            for name, shape in self.shapes * self.rates.in_arrays
            for entry, index in zip(entry_names(name, shape), np.ndindex(shape), strict=True)
            if shape
        }

    def packed(self, values: Values) -> dict[str, Any]:
        """With those entries in their arrays. An entry beside its array takes its place there."""
        found = {name: x for name, x in values.items() if name not in self.entries}
        for name, shape in self.shapes * bool(self.entries):
            if shape and name not in found:
                parts = list(map(values.get, entry_names(name, shape)))
                found[name] = (jnp if is_traced(parts) else np).array(parts).reshape(shape)
        for entry in (entry for entry in values if entry in self.entries):
            if (name := self.entries[entry][0]) in values:
                found[name] = jnp.asarray(found[name]).at[self.entries[entry][1]].set(values[entry])
        return found

    @cached_property
    def states(self) -> tuple[str, ...]:
        return tuple(state for _, stages in self.species for state in stages)

    @property
    def members(self) -> Mapping[str, tuple[int, ...]]:
        """The places of each species' states."""
        return self.rates.members

    @cached_property
    def own(self) -> tuple[str, ...]:
        return tuple(entry for item in self.shapes for entry in entry_names(*item))

    def forcing(self, kind: type[_Kind]) -> _Kind:
        return next((x for x in self.chosen if type(x) is kind), None) or kind()

    def with_forcings(self, *new: Forcing) -> "Form":
        kept = [x for x in self.chosen if type(x) not in map(type, new)]
        return replace(self, chosen=frozenset([*kept, *(x for x in new if x != type(x)())]))

    @property
    def forcings(self) -> list[Forcing]:
        """Of every kind, with those that change others' parameters last."""
        return sorted(map(self.forcing, FORCINGS), key=lambda forcing: forcing.early)

    @cached_property
    def active(self) -> tuple[Forcing, ...]:
        """In the order in which they are drawn."""
        return tuple(sorted((x for x in self.forcings if x.active), key=lambda x: not x.early))

    @cached_property
    def table(self) -> dict[str, Parameter]:
        """Every number of the model, in reading order."""
        limits = NONNEGATIVE if self.nonnegative else ANY
        table: dict[str, Parameter] = {}

        def enter(parameter: Parameter) -> None:
            for name in (parameter.name, parameter.variance):
                if name in table:
                    raise ValueError(f"params has the name {name!r}, which is taken. Rename it.")
            table[parameter.name] = parameter

        for name in self.own:
            enter(Parameter(name, "model", limits, switchable=True))
        for forcing in self.forcings:
            for parameter in list(forcing.parameters(self.states, table)):
                enter(parameter)
        for forcing in self.active:
            table |= {x.name: x for x in forcing.relabelled(table)}
        rest = sorted(list(table.values())[len(self.own) :], key=lambda x: (x.rank, x.name))
        return {name: table[name] for name in (*self.own, *(x.name for x in rest))}

    @cached_property
    def hidden(self) -> set[str]:
        return {name for forcing in self.active for name in forcing.hidden()}

    @cached_property
    def variables(self) -> dict[str, Parameter]:
        """All that a study can vary: the parameters that act, variances, and the start."""
        listed = [x for x in self.table.values() if x.name not in self.hidden]
        listed += [replace(x, name=x.variance, square_of=x.name) for x in listed if x.variance]
        for i, state in enumerate(self.states):
            if f"u0_{state}" not in self.table:
                listed.append(Parameter(f"u0_{state}", "start", NONNEGATIVE, group="u0", state=i))
        return {x.name: x for x in listed}

    def named(self, name: Any) -> Any:
        """The variable that `name` spells in another way, as σ₁ does sigma1; or else `name`."""
        if not isinstance(name, str) or name in self.variables:
            return name
        found = [x for x in self.variables if key(x) == key(name)]
        return found[0] if len(found) == 1 else name

    def respelt(self, given: Mapping[Any, Any]) -> dict[Any, Any]:
        found = {self.named(name): x for name, x in given.items()}
        if len(found) < len(given):
            raise ValueError(f"{list(given)} names one parameter twice. Keep one spelling.")
        return found

    def variants(self, values: Values) -> list[Values]:
        """Each set of parameters that a run may pass through, with its first one first."""
        found = [values]
        for forcing in self.active:
            found = [variant for each in found for variant in forcing.variants(each)]
        return found

    def is_noisy(self, values: Values, states: Iterable[int]) -> bool:
        """Whether a random forcing moves one of these states, or any parameter."""
        places = list(states)
        return any(
            x.random and (x.has("varies") or any(x.disturbs(p, i) for i in places))
            for x in self.active
            for p in self.variants(values)
        )

    def check(self) -> None:
        varied = [
            name for x in self.active if x.has("vary") or x.has("move") for name in x.varies([])
        ]
        for forcing in self.active:
            forcing.check(self.rates, varied)

    def features(self, values: Values) -> list[Any]:
        return [words for forcing in self.forcings for words in forcing.features(values)]
