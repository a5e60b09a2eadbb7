"""Parameters of the forcings whose values follow from the user's own parameters.

A *forcing* is a part of a model beside its drift, such as a noise or a delay. The forcings have
fixed names for their numbers: the noise of the first state is always sigma1.

A model such as dx = ... + (s/2) x dB has a parameter s instead, and sigma1 is *tied* to it by the
formula s/2. The user sees and changes s alone, and each run computes sigma1 from it.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._checks import is_traced
from .._parameters import ANY, DerivativeKind, Parameter, Range, Rule
from .._terms.forcing import Table, Values


@dataclass(frozen=True)
class Tie:
    """The formula for one tied parameter. Two are equal if they print alike.

    Attributes:
        text: The formula as messages print it, such as "s/2".
        function: Computes it from the parameters, with either `numpy` or `jax.numpy`.
        inputs: The parameters that it reads.
        is_noise: Whether it becomes 0 in the deterministic model, as a delay does not.
        noise_group: "sigma" if it is a Brownian noise's strength, or "gamma" if a jump's size.
            Its inputs then belong to that group, so `sensitivity(wrt="sigma")` varies them.
        range: The values that it may take.
        subject: How a message begins if it is out of that range.
    """

    text: str
    function: Callable[[Values, ModuleType], ArrayLike] = field(compare=False)
    inputs: frozenset[str]
    is_noise: bool
    noise_group: str = ""
    range: Range = ANY
    subject: str = "In the equations,"

    def value(self, values: Values) -> ArrayLike:
        xp = jnp if is_traced([values[name] for name in self.inputs]) else np
        # A result that is not finite is reported by `Ties.rules`, in the user's terms.
        with np.errstate(all="ignore"):
            return xp.asarray(self.function(values, xp))[()]


@dataclass(frozen=True)
class Ties:
    """All the ties of one model. A model that is built from functions has none.

    Attributes:
        formulas: Each tied parameter's name, with its formula.
        borrowed: The names that both the user and a forcing use, for different things. Suppose
            that the user calls a death rate gamma1, which is also the name of the first state's
            jump size. In the model, gamma1 is the death rate. In a run, gamma1 is the jump size,
            computed from its tie, and the death rate is _gamma1.
        is_noise_off: Whether this is a deterministic copy, in which each tied noise is 0.
        fixed: The parameters that have shaped the model and so cannot change, such as the number
            of species, with their values.
        noise_strengths: The parameters that stand only in general noise or jump terms, with their
            group in `wrt`: "sigma" or "gamma".
        noise_only: The user's parameters that have no effect once the noise is off.
    """

    formulas: tuple[tuple[str, Tie], ...] = ()
    borrowed: tuple[str, ...] = ()
    is_noise_off: bool = False
    fixed: Mapping[str, float] = field(default_factory=dict, compare=False)
    noise_strengths: Mapping[str, str] = field(default_factory=dict, compare=False)
    noise_only: frozenset[str] = field(default=frozenset(), compare=False)

    @property
    def names(self) -> list[str]:
        """The names of the tied parameters."""
        return [name for name, _ in self.formulas]

    @property
    def idle(self) -> frozenset[str]:
        """The user's parameters that have lost their effect in this copy of the model."""
        return self.noise_only if self.is_noise_off else frozenset()

    @property
    def hidden(self) -> set[str]:
        """The parameters that the user can neither see nor vary."""
        return set(self.names).difference(self.borrowed) | self.idle

    def name_in_run(self, name: str) -> str:
        """Return the name under which a run holds the user's parameter."""
        return f"_{name}" if name in self.borrowed else name

    def applied_to(self, values: Values) -> Values:
        """Return the parameters as a run holds them, with each tied one computed."""
        result = dict(values)
        for name in self.borrowed:
            result[self.name_in_run(name)] = values[name]
        for name, tie in self.formulas:
            value = tie.value(values)
            # Multiplying keeps the shape of a parameter that is an array.
            result[name] = value * 0 if self.is_noise_off and tie.is_noise else value  # type: ignore[operator]
        return result

    def rules(self, values: Values) -> Iterator[Rule]:
        """Yield the conditions on values to which the ties have been applied."""
        for name, value in self.fixed.items():
            wanted = f"{value:g}, as it shapes the equations. Build the model again to change it"
            yield Rule(name, values[name] == value, wanted)
        for name, tie in self.formulas:
            yield Rule(f"In the equations, {tie.text}", abs(values[name]) < np.inf, "finite")
            if tie.range != ANY:
                subject = f"{tie.subject} {tie.text}"
                yield Rule(subject, tie.range.holds(values[name]), tie.range.words)

    def table_entries(self, table: Table) -> dict[str, Parameter]:
        """Return the entries of the model's table of parameters that the ties change."""
        entries = {}
        for name in self.names:
            if name in table:
                # A regime sets the inputs of a formula, and never its result.
                entries[name] = replace(table[name], switchable=False)
        for name in self.borrowed:
            # The name is listed as one of the user's own parameters, which come first.
            entries[name] = Parameter(name, "model", rank=0, switchable=True)

        def mark_as_noise(name: str, group: str) -> None:
            entry = entries[name] if name in self.borrowed else table[name]
            entries[name] = replace(entry, slope=DerivativeKind.NOISE, group=group, switchable=True)

        for _, tie in self.formulas:
            if tie.noise_group:
                for name in sorted(tie.inputs & table.keys()):
                    mark_as_noise(name, tie.noise_group)
        for name, group in self.noise_strengths.items():
            # One that also changes which events happen, or when, keeps its kind of derivative.
            if name in table and not table[name].moves_events:
                mark_as_noise(name, group)
        return entries

    def refuse_fluctuating_inputs(self, fluctuating: Collection[str]) -> None:
        """Raise an error if a tie reads a parameter that fluctuates.

        A tie is computed once for a run, so it could not follow such a parameter. The error points
        to `from_equations`, which allows for the fluctuations when it translates the noise terms.
        """
        inputs = {name for _, tie in self.formulas for name in tie.inputs}
        for name in fluctuating:
            if name in inputs:
                raise ValueError(
                    f"{name} sets the size of a noise or a delay. To let it fluctuate, give "
                    "fluctuations= to from_equations itself."
                )

    def refuse_ignored_changes(self, old: Values, new: Values, changed: Collection[str]) -> None:
        """Refuse a call of `replace` that would have no effect.

        Args:
            old: The model's values before the call.
            new: Its values after the call. An option such as sigma= writes several of them.
            changed: The names of the call's arguments.
        """
        if changed_in_vain := self.idle.intersection(changed):
            name = min(changed_in_vain)
            raise ValueError(
                f"{name} has no effect once the noise is gone. Change the noisy model."
            )
        for name, tie in self.formulas:
            is_users_number = name in changed and name in self.borrowed
            if name not in old or is_users_number:
                continue
            # We compare identities, since a tied parameter holds 0 until a run computes it, and a
            # user who writes 0 there means to remove the noise.
            if new.get(name) is old[name]:
                continue
            instead = ", ".join(sorted(tie.inputs)) or "the equations"
            raise ValueError(
                f"The equations set {name}, so this change would be ignored. Change {instead}."
            )
