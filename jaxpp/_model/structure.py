"""The static side of a model: all that a compiled program depends on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._checks import is_traced
from .._equations.names import key
from .._equations.typed import Typed
from .._parameters import ANY, NONNEGATIVE, DerivativeKind, Parameter
from .._terms import brownian
from .._terms.barriers import Barrier
from .._terms.forcing import FORCINGS, Forcing, Profile, Values, name_of
from .._terms.general import GeneralTerms
from .._terms.term import Term
from .._tracing.interpreter import is_zero
from .._tracing.rates import Rates, entry_names
from .columns import Columns

_Kind = TypeVar("_Kind", bound=Forcing)


@dataclass(frozen=True)
class ModelStructure:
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
        able = all(forcing.traits.in_arrays for forcing in self.active)
        if able and self.forcing(Typed).text:
            return self.traced.stacked
        able &= set(self.traced.slots) <= set(dict(self.shapes))
        return self.traced if able else self.traced.as_scalars

    @property
    def mean_rates(self) -> Rates:
        """The rates with the mean effect of any jumps at varying rates, for judging scales.

        In a model of births and deaths those jumps are all the dynamics that there is.
        """
        jumps = self.forcing(GeneralTerms).varying
        return jumps.mean_rates if jumps else self.rates

    @cached_property
    def counters(self) -> tuple[int, ...]:
        """The places of the states that only keep a record of the others, and may be negative.

        No equation reads such a state, its own included, and it is a species by itself.
        """
        count = len(self.states)
        if self.rates.in_arrays:
            return ()
        read = set[int]()
        for rates in self.functions:
            read |= rates.function.reads() & set(range(count))
        growth = self.rates.function.float64_program.jaxpr.outvars[:count]
        alone = [places[0] for places in self.members.values() if len(places) == 1]
        is_fed = [any(rates.has_inflow[i] for rates in self.functions) for i in range(count)]
        counters = [i for i in alone if is_fed[i] and i not in read and is_zero(growth[i])]
        return tuple(counters) if len(counters) < count else ()

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.rates)

    @cached_property
    def noise_reaches_zero(self) -> list[bool]:
        """Whether noise may take each state to 0."""
        lists = [forcing.traits.absorbs for forcing in self.active]
        named = {state for x in lists for state in (self.states if x is True else x or ())}
        return [
            x or state in named
            for state, x in zip(self.states, self.rates.noise_reaches_zero, strict=True)
        ]

    @cached_property
    def barriers(self) -> list[Barrier]:
        """The levels other than 0 at which a noise ends, as at a frequency's 1."""
        own = [brownian.barriers_of(self.rates, i) for i in range(len(self.states))]
        general = [column.barriers for column in self.forcing(GeneralTerms).noises]
        return [barrier for barriers in (*own, *general) for barrier in barriers]

    @property
    def has_barriers(self) -> bool:
        return bool(self.barriers)

    @cached_property
    def array_entries(self) -> dict[str, tuple[str, tuple[int, ...]]]:
        """Where rates are in arrays: for each entry of a parameter, that one and its place."""
        return {
            entry: (name, index)
            for name, shape in self.shapes * self.rates.in_arrays
            for entry, index in zip(entry_names(name, shape), np.ndindex(shape), strict=True)
            if shape
        }

    def packed(self, values: Values) -> dict[str, Any]:
        """With those entries in their arrays. An entry beside its array takes its place there."""
        found = {name: x for name, x in values.items() if name not in self.array_entries}
        for name, shape in self.shapes * bool(self.array_entries):
            if shape and name not in found:
                parts = list(map(values.get, entry_names(name, shape)))
                found[name] = (jnp if is_traced(parts) else np).array(parts).reshape(shape)
        for entry in (entry for entry in values if entry in self.array_entries):
            if (name := self.array_entries[entry][0]) in values:
                found[name] = (
                    jnp.asarray(found[name]).at[self.array_entries[entry][1]].set(values[entry])
                )
        return found

    @cached_property
    def states(self) -> tuple[str, ...]:
        return tuple(state for _, stages in self.species for state in stages)

    @property
    def members(self) -> Mapping[str, tuple[int, ...]]:
        """The places of each species' states."""
        return self.rates.members

    @cached_property
    def user_parameters(self) -> tuple[str, ...]:
        return tuple(entry for item in self.shapes for entry in entry_names(*item))

    def forcing(self, kind: type[_Kind]) -> _Kind:
        return next((x for x in self.chosen if type(x) is kind), None) or kind()

    def with_forcings(self, *new: Forcing) -> "ModelStructure":
        kept = [x for x in self.chosen if type(x) not in map(type, new)]
        return replace(self, chosen=frozenset([*kept, *(x for x in new if x != type(x)())]))

    @property
    def forcings(self) -> list[Forcing]:
        """Of every kind, with those that change others' parameters last."""
        return sorted(map(self.forcing, FORCINGS), key=lambda forcing: forcing.traits.switches)

    @cached_property
    def active(self) -> tuple[Forcing, ...]:
        """In the order in which they are drawn."""
        active = (x for x in self.forcings if x.traits.active)
        return tuple(sorted(active, key=lambda x: not x.traits.switches))

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """Those of them that act during a run."""
        return tuple(x for x in self.active if isinstance(x, Term))

    @cached_property
    def functions(self) -> list[Rates]:
        """The rates, and the columns of any general terms."""
        return [self.rates, *self.declared("columns")]

    def declared(self, trait: str) -> list[Any]:
        """The entries that all the active forcings list under one of their traits."""
        return [x for forcing in self.active for x in getattr(forcing.traits, trait)]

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

        for name in self.user_parameters:
            enter(Parameter(name, "model", limits, switchable=True))
        for forcing in self.forcings:
            for parameter in list(forcing.parameters(self.states, table)):
                if parameter.owner == name_of(forcing):
                    enter(parameter)
                else:
                    table[parameter.name] = parameter
        table |= {x.name: x for x in self.forcing(Typed).relabelled(table)}
        table = {name: self._noting_jump_rates(x) for name, x in table.items()}
        rest = sorted(
            list(table.values())[len(self.user_parameters) :], key=lambda x: (x.rank, x.name)
        )
        return {name: table[name] for name in (*self.user_parameters, *(x.name for x in rest))}

    def _noting_jump_rates(self, parameter: Parameter) -> Parameter:
        """The parameter, marked if the rate of a jump depends on it."""
        name = parameter.copy_of or parameter.name
        lists = [forcing.traits.jump_rates_read for forcing in self.active]
        is_read = any(names if isinstance(names, bool) else name in names for names in lists)
        return replace(parameter, sets_jump_rate=True) if is_read else parameter

    @cached_property
    def per_state_parameters(self) -> list[Parameter]:
        """The active forcings' parameters that come one for each state, in the states' order."""
        found = (x for forcing in self.active for x in forcing.parameters(self.states, self.table))
        return [x for x in found if x.column]

    @cached_property
    def hidden(self) -> set[str]:
        return set(self.declared("hides"))

    @cached_property
    def variables(self) -> dict[str, Parameter]:
        """All that a study can vary: the parameters that act, variances, and the start."""
        listed = [x for x in self.table.values() if x.name not in self.hidden]
        listed += [replace(x, name=x.variance, square_of=x.name) for x in listed if x.variance]
        for i, state in enumerate(self.states):
            if f"u0_{state}" not in self.table:
                start = Parameter(f"u0_{state}", "start", NONNEGATIVE, group="u0", state=i)
                listed.append(self._noting_jump_rates(start))
        return {x.name: x for x in listed}

    def canonical_name(self, name: Any) -> Any:
        """The variable that `name` spells in another way, as σ₁ does sigma1; or else `name`."""
        if not isinstance(name, str) or name in self.variables:
            return name
        found = [x for x in self.variables if key(x) == key(name)]
        return found[0] if len(found) == 1 else name

    def with_canonical_names(self, given: Mapping[Any, Any]) -> dict[Any, Any]:
        found = {self.canonical_name(name): x for name, x in given.items()}
        if len(found) < len(given):
            raise ValueError(f"{list(given)} names one parameter twice. Keep one spelling.")
        return found

    def variants(self, values: Values) -> list[Values]:
        """Each set of parameters that a run may pass through, with its first one first."""
        found = [values]
        # Regimes choose the user's numbers, typed equations derive others, and terms read both.
        for forcing in sorted(
            self.active, key=lambda x: isinstance(x, Term) and not x.traits.switches
        ):
            found = [variant for each in found for variant in forcing.variants(each)]
        return found

    def profiles(self, values: Values) -> list[tuple[Forcing, Profile]]:
        """That of each active forcing, under each variant of these concrete parameters."""
        return [(x, x.profile(p, self.rates)) for p in self.variants(values) for x in self.active]

    def any_per_state(self, flags: Iterable[ArrayLike]) -> np.ndarray:
        """For each state, whether any of these fields of profiles is set."""
        return reduce(np.logical_or, flags, np.zeros(len(self.states), bool))

    def is_noisy(self, values: Values, states: np.ndarray) -> bool:
        """Whether a random forcing moves one of the states in this mask, or any parameter."""
        random = [(x.traits, found) for x, found in self.profiles(values) if x.traits.random]
        indirect = any(x.switches or x.varies or x.columns for x, _ in random)
        return indirect or bool(np.any(self.any_per_state(x.disturbs for _, x in random) & states))

    def fastest_event_rate(self, values: Values) -> float:
        """The rate, per unit of time, of the most frequent kind of event, random or fixed."""
        rates = [
            name
            for name, x in self.table.items()
            if x.slope is DerivativeKind.RATE and not x.copy_of
        ]
        found = [0.0]
        for p in self.variants(values):
            found += [np.max(p[name]) for name in rates if name in p]
            found += [1 / np.min(p[period]) for period, _ in self.declared("events")]
        return float(max(found))

    def event_rates(self, values: Values, densities: np.ndarray) -> np.ndarray:
        """The mean rates at these densities of any jumps whose rates vary, in each variant."""
        jumps = self.forcing(GeneralTerms).varying
        if jumps is None:
            return np.zeros(0)
        return np.concatenate([jumps.event_rates(p, densities) for p in self.variants(values)])

    def bound(self) -> "ModelStructure":
        """The form once its forcings have checked the rates, and traced what they need."""
        structure = self
        # General terms come first, and then the others that move the densities, since the rest ask
        # what their functions read.
        order = sorted(
            self.active, key=lambda x: (not isinstance(x, GeneralTerms), not x.traits.moves)
        )
        for forcing in order:
            structure = structure.with_forcings(
                forcing.bound(self.rates, [x.traits for x in structure.active])
            )
        return self if structure == self else structure

    def equations(self, latex: bool = False) -> list[str]:
        return self.forcing(Typed).lines(latex)

    @property
    def has_default_species(self) -> bool:
        typed = self.forcing(Typed)
        return bool(typed.text) and not typed.recipe["states"]

    def record(self) -> dict[str, Any]:
        return {name: x for forcing in self.forcings for name, x in forcing.record().items()}

    def restored(self, record: Mapping[str, Any]) -> "ModelStructure":
        return self.with_forcings(*(x.restored(record) for x in self.forcings))

    def features(self, values: Values) -> list[str]:
        """What its forcings add to the plainest model, in words."""
        rates = [values.get(name, 0.0) for name, x in self.table.items() if x.most_events]
        jumps = ["jumps"] * (is_traced(rates) or any(map(np.any, rates)))
        return jumps + [words for forcing in self.forcings for words in forcing.traits.features]


def parse_species(given: Any) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """Check the argument `species`, and give it the shape of `ModelStructure.species`."""
    pairs = list(given.items()) if isinstance(given, Mapping) else []
    pairs = [(name, [stages] if isinstance(stages, str) else stages) for name, stages in pairs]
    listed = all(isinstance(stages, list | tuple) and stages for _, stages in pairs)
    states = [state for _, stages in pairs for state in stages] if listed else []
    named = all(isinstance(name, str) and name for name in [*states, *dict(pairs)])
    if not states or not named or len(set(states)) < len(states):
        raise ValueError(
            "species must map each species to its states, with no state named twice, such as "
            f"{{'prey': ['x'], 'predator': ['y', 'z']}}, but got {given!r}."
        )
    return tuple((name, tuple(stages)) for name, stages in pairs)
