"""The static side of a model: all that a compiled program depends on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from .._forcings.forcing import FORCINGS, Forcing, Values
from .._parameters import ANY, NONNEGATIVE, Parameter
from .._rates.rates import Rates, entry_names

_Kind = TypeVar("_Kind", bound=Forcing)


@dataclass(frozen=True)
class Form:
    species: tuple[tuple[str, tuple[str, ...]], ...]
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the user's own parameters
    nonnegative: bool = False
    chosen: frozenset[Forcing] = frozenset()  # the forcings that differ from their defaults
    traced: Rates | None = None

    @property
    def rates(self) -> Rates:
        assert self.traced is not None
        return self.traced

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
            variances = [other.variance for other in table.values()] if parameter.variance else []
            for name in (parameter.name, parameter.variance):
                if name in table or name in variances:
                    raise ValueError(f"params has the name {name!r}, which is taken. Rename it.")
            table[parameter.name] = parameter

        for name in self.own:
            enter(Parameter(name, "model", limits, switchable=True))
        for forcing in self.forcings:
            for parameter in list(forcing.parameters(self.states, table)):
                enter(parameter)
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

    def variants(self, values: Values) -> list[Values]:
        """Each set of parameters that a run may pass through, with its first one first."""
        found = [values]
        for forcing in self.active:
            found = [variant for each in found for variant in forcing.variants(each)]
        return found

    def features(self, values: Values) -> list[Any]:
        return [words for forcing in self.forcings for words in forcing.features(values)]
