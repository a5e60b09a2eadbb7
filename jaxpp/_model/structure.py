"""A model's structure: everything about it except the values of its parameters.

That is its species, its traced rate functions and its *forcings*, which are whatever drives it
besides those rates: Brownian noise, jumps, regimes, seasons, delays and so on. A compiled program
depends on the structure alone, so models with equal structures share their programs.

Each forcing describes itself in its `Traits`, which this file reads in place of its class:

- `switches`: it picks the set of parameters that holds in each step, as regimes do.
- `varies`: the names of the parameters that it changes within a step.
- `moves`: it changes the densities by more than a factor.
- `events`: the names of the period and the phase of each of its series of impulses.
- `columns`: its own traced functions of the states. These have nothing to do with
  `ModelStructure.columns`, which is the solver's layout of the states.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._checks import is_traced
from .._parameters import ANY, NONNEGATIVE, DerivativeKind, Parameter
from .._terms import brownian
from .._terms.barriers import Barrier
from .._terms.forcing import FORCINGS, Forcing, Profile, Record, Values, name_of
from .._terms.general import GeneralTerms
from .._terms.jump_processes import JumpProcess
from .._terms.term import Term
from .._tracing.interpreter import is_zero
from .._tracing.rates import Rates, entry_names
from .columns import Columns
from .source import ModelSource
from .spellings import name_key
from .ties import Ties

Species = tuple[tuple[str, tuple[str, ...]], ...]
"""Each species' name with the names of its states, as in (("prey", ("x",)), ...)."""
_Kind = TypeVar("_Kind", bound=Forcing)


class ArrayEntry(NamedTuple):
    """Where a number such as A1_2 lies: in the array A, at the index (0, 1)."""

    array_name: str
    place: tuple[int, ...]


def _has_noise_with_a_barrier(rates: Rates) -> bool:
    """Tell whether some noise ends at a level other than 0, which only scalar steps can handle."""
    # Writing out a large model's arrays is slow, and only a root can make a barrier.
    if rates.has_proportional_noise or not rates.function.operations & {"sqrt", "pow"}:
        return False
    scalars = rates.as_scalars
    return any(brownian.barriers_of(scalars, state) for state in range(len(rates.states)))


@dataclass(frozen=True)
class ModelStructure:
    """The static part of a model. It is hashable, and serves as a key for compiled programs.

    Attributes:
        species: Each species with its states.
        shapes: The name and the shape of each entry of the user's `params`.
        nonnegative: Whether those must all be >= 0, as in a published model.
        configured: The forcings that differ from their defaults. A model has one forcing of every
            kind, and most of them are inactive by default.
        traced: The rate functions once they are traced; None while the model is being built.
        ties: The forcings' parameters that are computed from the user's.
        source: The equations from which the model was built, if any.
    """

    species: Species
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = ()
    nonnegative: bool = False
    configured: frozenset[Forcing] = frozenset()
    traced: Rates | None = None
    ties: Ties = field(default_factory=Ties)
    source: ModelSource | None = None

    # The states and their rates

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order of `u`."""
        return tuple(state for _, states in self.species for state in states)

    @property
    def members(self) -> Mapping[str, tuple[int, ...]]:
        """For each species, the indices of its states."""
        return self.rates.members

    @cached_property
    def rates(self) -> Rates:
        """The traced growth, inflow and noise, in the form in which this model can run them.

        The rates of a large model work on one array of all the states, which compiles faster than
        one scalar for each. They fall back on scalars if anything else in the model needs those.
        """
        assert self.traced is not None
        if not self.traced.in_arrays:
            return self.traced
        if not all(forcing.traits.in_arrays for forcing in self.active):
            return self.traced.as_scalars
        if _has_noise_with_a_barrier(self.traced):
            return self.traced.as_scalars
        if self.source:
            # Equations are written state by state, so their like terms must first be gathered.
            return self.traced.stacked
        # The slots are the inputs through which the traced function receives its parameters.
        reads_only_params = set(self.traced.slots) <= set(dict(self.shapes))
        return self.traced if reads_only_params else self.traced.as_scalars

    @cached_property
    def functions(self) -> list[Rates]:
        """All the functions of the states: the rates, and those of any general noise or jumps."""
        return [self.rates, *self.declared("columns")]

    @property
    def jump_processes(self) -> list[JumpProcess]:
        """All the model's jumps, in one description, whichever option made them."""
        return [process for term in self.terms for process in term.jump_processes(self.states)]

    @property
    def has_varying_jump_rates(self) -> bool:
        """Whether the rate of some jump varies, so that the jumps are simulated one by one."""
        return self.forcing(GeneralTerms).varying is not None

    @property
    def mean_rates(self) -> Rates:
        """The rates plus the mean effect of any jumps whose rates vary, for judging scales.

        In a model of births and deaths, those jumps are all the dynamics that there is.
        """
        jumps = self.forcing(GeneralTerms).varying
        return jumps.mean_rates if jumps else self.rates

    @cached_property
    def columns(self) -> Columns:
        """How the solver lays out the states."""
        return Columns(self.rates)

    @cached_property
    def counters(self) -> tuple[int, ...]:
        """The indices of the states that only accumulate something, such as the total catch.

        Such a state is a species by itself, has an inflow but no growth, and is read by no
        equation. It may go below 0 without harm. None is looked for if the rates work on one array.
        """
        if self.rates.in_arrays:
            return ()
        # The states are the first inputs of every function, and the growth rates the first outputs.
        inputs_read = {position for rates in self.functions for position in rates.function.reads()}
        outputs = self.rates.function.float64_program.jaxpr.outvars

        def is_counter(state: int) -> bool:
            has_inflow = any(rates.has_inflow[state] for rates in self.functions)
            return has_inflow and state not in inputs_read and is_zero(outputs[state])

        lone_states = [states[0] for states in self.members.values() if len(states) == 1]
        counters = tuple(filter(is_counter, lone_states))
        # If all the states were counters, there would be no density for them to count.
        return counters if len(counters) < len(self.states) else ()

    @cached_property
    def noise_reaches_zero(self) -> list[bool]:
        """For each state, whether noise can take it to exactly 0, as demographic noise can."""
        by_forcings: set[str] = set()
        for forcing in self.active:
            absorbed = forcing.traits.absorbs  # some names, or one answer for all the states
            by_forcings.update(self.states if absorbed is True else absorbed or ())
        pairs = zip(self.states, self.rates.noise_reaches_zero, strict=True)
        return [by_own_noise or state in by_forcings for state, by_own_noise in pairs]

    @cached_property
    def barriers(self) -> list[Barrier]:
        """The levels other than 0 at which a noise vanishes, as √(x(1 − x)) dB does at 1."""
        barriers: list[Barrier] = []
        for state in range(len(self.states)):
            barriers += brownian.barriers_of(self.rates, state)
        for noise in self.forcing(GeneralTerms).noises:
            barriers += noise.barriers
        return barriers

    @property
    def has_barriers(self) -> bool:
        return bool(self.barriers)

    @property
    def noise_reaches_boundary(self) -> bool:
        """Whether noise can take some state to exactly 0, or to a barrier."""
        return any(self.noise_reaches_zero) or self.has_barriers

    # The forcings

    def forcing(self, kind: type[_Kind]) -> _Kind:
        """Return the model's forcing of this class, which may be the inactive default."""
        for forcing in self.configured:
            if type(forcing) is kind:
                return forcing
        return kind()

    def with_forcings(self, *new: Forcing) -> "ModelStructure":
        """Return a copy in which each of these replaces the forcing of its class."""
        new_kinds = {type(forcing) for forcing in new}
        unchanged = [forcing for forcing in self.configured if type(forcing) not in new_kinds]
        # Defaults are left out, so that a model equals itself after an option is set and removed.
        changed = [forcing for forcing in new if forcing != type(forcing)()]
        return replace(self, configured=frozenset([*unchanged, *changed]))

    @property
    def forcings(self) -> list[Forcing]:
        """One forcing of every kind. Regimes come last, as they copy the others' parameters."""
        return sorted(map(self.forcing, FORCINGS), key=lambda forcing: forcing.traits.switches)

    @cached_property
    def active(self) -> tuple[Forcing, ...]:
        """The forcings in use. Regimes come first, as they choose the parameters of each step."""
        active = [forcing for forcing in self.forcings if forcing.traits.active]
        return tuple(sorted(active, key=lambda forcing: not forcing.traits.switches))

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The active forcings that take part in each step, in the order in which they draw."""
        return tuple(forcing for forcing in self.active if isinstance(forcing, Term))

    def declared(self, trait: str) -> list[Any]:
        """Join the lists that the active forcings give under one field of their `Traits`."""
        return [entry for forcing in self.active for entry in getattr(forcing.traits, trait)]

    def bound(self) -> "ModelStructure":
        """Bind each forcing to the rates: it checks that it fits, and traces its own functions."""
        # General terms come first, and then the others that move the densities, since the rest ask
        # what the functions of those read.
        in_order = sorted(
            self.active,
            key=lambda forcing: (not isinstance(forcing, GeneralTerms), not forcing.traits.moves),
        )
        structure = self
        for forcing in in_order:
            traits = [other.traits for other in structure.active]
            structure = structure.with_forcings(forcing.bound(self.rates, traits))
        self.ties.refuse_fluctuating_inputs(structure.declared("varies"))
        # The old object has its cached properties already.
        return self if structure == self else structure

    # The names of the parameters

    @cached_property
    def user_parameters(self) -> tuple[str, ...]:
        """The numbers in the user's `params`, by name. A matrix A gives A1_1, A1_2 and so on."""
        return tuple(entry for name, shape in self.shapes for entry in entry_names(name, shape))

    @cached_property
    def table(self) -> dict[str, Parameter]:
        """The description of every number of the model: the user's first, then the forcings'."""
        allowed = NONNEGATIVE if self.nonnegative else ANY
        table: dict[str, Parameter] = {}
        for name in self.user_parameters:
            _add_new(table, Parameter(name, "model", allowed, switchable=True))
        for forcing in self.forcings:
            # The list is needed because the forcing reads the table that we are adding to.
            for parameter in list(forcing.parameters(self.states, table)):
                if parameter.owner == name_of(forcing):
                    _add_new(table, parameter)
                else:
                    table[parameter.name] = parameter  # it revises another owner's entry
        table |= self.ties.table_entries(table)

        other_names = list(table)[len(self.user_parameters) :]
        other_names.sort(key=lambda name: (table[name].rank, name))
        names = [*self.user_parameters, *other_names]
        return {name: self._marked_if_in_jump_rate(table[name]) for name in names}

    def _marked_if_in_jump_rate(self, parameter: Parameter) -> Parameter:
        """Return the parameter, with `sets_jump_rate` set if some jump's rate depends on it."""
        name = parameter.copy_of or parameter.name
        for forcing in self.active:
            read = forcing.traits.jump_rates_read  # some names, or one answer for all
            is_read = read if isinstance(read, bool) else name in read
            if is_read:
                return replace(parameter, sets_jump_rate=True)
        return parameter

    @cached_property
    def per_state_parameters(self) -> list[Parameter]:
        """The active forcings' parameters that come one for each state, such as sigma1, sigma2."""
        return [
            parameter
            for forcing in self.active
            for parameter in forcing.parameters(self.states, self.table)
            if parameter.column
        ]

    @cached_property
    def hidden(self) -> set[str]:
        """The parameters whose values have no effect, such as one that every regime replaces."""
        return {*self.declared("hides"), *self.ties.hidden}

    @cached_property
    def variables(self) -> dict[str, Parameter]:
        """All that a study can vary: parameters, variances such as sigma1_sq, and starts u0_x."""
        visible = [entry for entry in self.table.values() if entry.name not in self.hidden]
        variances = [
            replace(entry, name=entry.variance, square_of=entry.name)
            for entry in visible
            if entry.variance
        ]
        starts = []
        for index, state in enumerate(self.states):
            if f"u0_{state}" not in self.table:
                start = Parameter(f"u0_{state}", "start", NONNEGATIVE, group="u0", state=index)
                starts.append(self._marked_if_in_jump_rate(start))
        return {entry.name: entry for entry in (*visible, *variances, *starts)}

    def canonical_name(self, name: Any) -> Any:
        """Return the variable that `name` spells, as σ₁ spells sigma1; or else `name`."""
        if not isinstance(name, str) or name in self.variables:
            return name
        matches = [variable for variable in self.variables if name_key(variable) == name_key(name)]
        return matches[0] if len(matches) == 1 else name

    def with_canonical_names(self, arguments: Mapping[Any, Any]) -> dict[Any, Any]:
        """Apply `canonical_name` to each key."""
        renamed = {self.canonical_name(name): value for name, value in arguments.items()}
        if len(renamed) < len(arguments):
            raise ValueError(f"{list(arguments)} names one parameter twice. Keep one spelling.")
        return renamed

    @cached_property
    def array_entries(self) -> dict[str, ArrayEntry]:
        """The entries of the parameters that a run holds as arrays. A small model has none."""
        return {
            entry: ArrayEntry(name, index)
            for name, shape in self._array_shapes.items()
            for entry, index in zip(entry_names(name, shape), np.ndindex(shape), strict=True)
        }

    @property
    def _array_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: shape for name, shape in self.shapes if shape and self.rates.in_arrays}

    def packed(self, values: Values) -> dict[str, Any]:
        """Return the values with all `array_entries` gathered into their arrays.

        `values` holds either all the entries of an array, or the array itself. In the second case
        any entries that it holds too replace those in the array.
        """
        packed = {name: value for name, value in values.items() if name not in self.array_entries}
        for name, shape in self._array_shapes.items():
            if name not in values:
                entries = [values.get(entry) for entry in entry_names(name, shape)]
                xp = jnp if is_traced(entries) else np
                packed[name] = xp.array(entries).reshape(shape)
        for entry, value in values.items():
            if entry in self.array_entries:
                name, index = self.array_entries[entry]
                if name in values:
                    packed[name] = jnp.asarray(packed[name]).at[index].set(value)
        return packed

    # What the forcings do at given values of the parameters

    def variants(self, values: Values) -> list[Values]:
        """Return each set of parameters that a run may pass through, beginning with the first.

        A model with regimes has one set for each regime, and most other models have just one.
        """
        # Regimes choose the user's numbers, ties derive others from them, and the terms read both.
        choosing = [
            forcing
            for forcing in self.active
            if forcing.traits.switches or not isinstance(forcing, Term)
        ]
        reading = [term for term in self.terms if not term.traits.switches]
        chosen = _variants_under(choosing, [values])
        return _variants_under(reading, [self.ties.applied_to(variant) for variant in chosen])

    def profiles(self, values: Values) -> list[tuple[Forcing, Profile]]:
        """Pair each active forcing with its timescales and effects, once for each variant."""
        return [
            (forcing, forcing.profile(variant, self.rates))
            for variant in self.variants(values)
            for forcing in self.active
        ]

    def emptied_by_noise(self, values: Values) -> np.ndarray:
        """Tell for each state whether noise can take it to exactly 0, as demographic noise can."""
        return self.any_per_state(profile.empties for _, profile in self.profiles(values))

    def any_per_state(self, flags: Iterable[ArrayLike]) -> np.ndarray:
        """Combine flags by "or" into a mask of shape (states,). A scalar stands for all states."""
        return reduce(np.logical_or, flags, np.zeros(len(self.states), bool))

    def is_noisy(self, values: Values, states: np.ndarray) -> bool:
        """Test whether anything random may act on the states in this mask, of shape (states,)."""
        disturbed = []
        for forcing, profile in self.profiles(values):
            traits = forcing.traits
            if not traits.random:
                continue
            if traits.switches or traits.varies or traits.columns:
                return True  # it acts through a parameter or a function, and so maybe on any state
            disturbed.append(profile.disturbs)
        return bool(np.any(self.any_per_state(disturbed) & states))

    def fastest_event_rate(self, values: Values) -> float:
        """Return the rate, per unit of time, of the most frequent jumps, switches or impulses."""
        # The rates of random events are known by the kind of derivative that they need.
        rate_names = [
            name
            for name, parameter in self.table.items()
            if parameter.slope is DerivativeKind.RATE and not parameter.copy_of
        ]
        rates = [0.0]
        for variant in self.variants(values):
            rates += [np.max(variant[name]) for name in rate_names if name in variant]
            rates += [1 / np.min(variant[period]) for period, _ in self.declared("events")]
        return float(max(rates))

    def event_rates(self, values: Values, densities: np.ndarray) -> np.ndarray:
        """Return the mean rates, at these densities, of the jumps whose rates vary.

        The rates of all the variants follow one another. Without such jumps the array is empty.
        """
        jumps = self.forcing(GeneralTerms).varying
        if jumps is None:
            return np.zeros(0)
        variants = self.variants(values)
        return np.concatenate([jumps.event_rates(variant, densities) for variant in variants])

    # Showing and storing

    def features(self, values: Values) -> list[str]:
        """Say what the forcings add to the plainest model, in words that can follow "with"."""
        # Only the rate of events that are counted in each step has a limit `most_events`.
        jump_rates = [
            values.get(name, 0.0) for name, parameter in self.table.items() if parameter.most_events
        ]
        features = ["jumps"] if is_traced(jump_rates) or any(map(np.any, jump_rates)) else []
        for forcing in self.forcings:
            features += forcing.traits.features
        return features

    def equations(self, latex: bool = False) -> list[str]:
        """Return the source's equations, one to a line. A model of Python functions has none."""
        if self.source is None:
            return []
        return self.source.equations(latex=latex, with_noise=not self.ties.is_noise_off)

    @property
    def has_default_species(self) -> bool:
        """Whether each state counts as a species only because the user has named no species."""
        return self.source is not None and self.source.has_default_species

    def record(self) -> dict[str, Any]:
        """Return the choices of the forcings, and any source, as a result file stores them."""
        record: dict[str, Any] = {}
        for forcing in self.forcings:
            record |= forcing.record()
        if self.source:
            record["equations"] = self.source.record() | {"silent": self.ties.is_noise_off}
        return record

    def restored(self, record: Record) -> "ModelStructure":
        """Return a copy with the choices in a stored record. It keeps its own functions."""
        structure = self.with_forcings(*(forcing.restored(record) for forcing in self.forcings))
        if self.source is None:
            return structure
        stored_source = dict(record.get("equations", {}))
        ties = replace(self.ties, is_noise_off=stored_source.pop("silent", False))
        return replace(structure, ties=ties, source=self.source.restored(stored_source))


def _add_new(table: dict[str, Parameter], parameter: Parameter) -> None:
    for name in (parameter.name, parameter.variance):
        if name in table:
            raise ValueError(f"params has the name {name!r}, which is taken. Rename it.")
    table[parameter.name] = parameter


def _variants_under(forcings: Iterable[Forcing], variants: list[Values]) -> list[Values]:
    """Let each forcing in turn replace each set of parameters by those that it makes of it."""
    for forcing in forcings:
        variants = [new for old in variants for new in forcing.variants(old)]
    return variants


def parse_species(species: object) -> Species:
    """Check the argument `species`, a dict from each species to its state or its list of states."""
    refusal = ValueError(
        "species must map each species to its states, with no state named twice, such as "
        f"{{'prey': ['x'], 'predator': ['y', 'z']}}, but got {species!r}."
    )
    if not isinstance(species, Mapping) or not species:
        raise refusal

    parsed = []
    for name, entry in species.items():
        states = [entry] if isinstance(entry, str) else entry
        if not isinstance(states, list | tuple) or not states:
            raise refusal
        if not all(isinstance(label, str) and label for label in (name, *states)):
            raise refusal
        parsed.append((name, tuple(states)))

    all_states = [state for _, states in parsed for state in states]
    if len(set(all_states)) < len(all_states):
        raise refusal
    return tuple(parsed)
