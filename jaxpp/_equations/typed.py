"""A typed model's text, and the parameters of other forcings that follow from the user's own."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from .._checks import flag, is_traced
from .._parameters import ANY, DerivativeKind, Parameter, Rule
from .._terms.forcing import Forcing, ModelDraft, Record, Table, Traits, Values, register
from .._tracing.rates import Rates
from .printing import Latex, Printer
from .system import System, is_clock
from .tree import Node, value_of


@register
@dataclass(frozen=True)
class Typed(Forcing):
    """`ties` gives each such parameter its expression.

    A user's name that a forcing has for something else is `borrowed`: it holds the user's number,
    which a run moves to the same name after an underscore.
    """

    text: str = ""
    borrowed: tuple[str, ...] = ()
    layout: str = ""  # the ties in words, so that equal models compare equal
    silent: bool = False
    ties: Mapping[str, Node] = field(default_factory=dict, compare=False)
    system: System | None = field(default=None, compare=False)
    recipe: Mapping[str, Any] = field(default_factory=dict, compare=False)  # to read it again
    losses: tuple[str, ...] = field(default=(), compare=False)  # the delayed ones, in words
    # The parameters that have shaped the equations, as n does, and so cannot change.
    fixed: Mapping[str, float] = field(default_factory=dict, compare=False)
    general: tuple[str, ...] = field(default=(), compare=False)  # the general terms' differentials
    # Those that the user gave in params, by name.
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict, compare=False)
    options: ClassVar = ("_silent",)

    @property
    def traits(self) -> Traits:
        hides = [*(name for name in self.ties if name not in self.borrowed), *self._idle]
        quiet = {"_silent": True} if self.text else {}
        return Traits(
            bool(self.text), deterministic_options=quiet, hides=hides, random=False, in_arrays=True
        )

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        return replace(self, silent=flag(option, given))

    @property
    def _idle(self) -> set[str]:
        """Once it is silent, the user's parameters that only its noise had."""
        if not self.silent or self.system is None:
            return set()
        drifts = [
            *(x["t"] for x in self.system.equations.values() if "t" in x),
            *self.system.delays.values(),
            *self.system.starts.values(),
        ]
        slots = (
            r"(sigma|gamma)\d*"
            if any(map(is_clock, self.general))
            else r"(sigma|gamma|jump_rate)\d*"
        )
        own = {
            x
            for x in self.recipe["params"]
            if not re.fullmatch(slots, x) and not x.endswith("_start")
        }
        return (own | {*self.borrowed}).difference(*(x.named("param") for x in drifts))

    def kept(self, old: Values, new: Values, given: Values) -> dict[str, Any]:
        """Refuse a change that the equations would override; and give back what is borrowed."""
        for name in self._idle & given.keys() if "_silent" not in given else ():
            raise ValueError(
                f"{name} has no effect once the noise is gone. Change the noisy model."
            )
        for name in old.keys() & self.ties.keys() if "_silent" not in given else ():
            same = name in new and (
                new[name] is old[name] or not (is_traced(new[name]) or np.any(new[name]))
            )
            if not same and not (name in given and name in self.borrowed):
                instead = ", ".join(sorted(self.ties[name].named("param"))) or "the equations"
                raise ValueError(
                    f"The equations set {name}, so this change would be ignored. Change {instead}."
                )
        return {name: old[name] for name in self.borrowed if name not in given}

    def relabelled(self, table: Table) -> Iterator[Parameter]:
        yield from (replace(table[x], switchable=False) for x in self.ties if x in table)
        for name in self.borrowed:
            yield Parameter(name, "model", ANY, rank=0, switchable=True)
        for slot, x in self.ties.items():
            group = next((kind for kind in ("sigma", "gamma") if slot.startswith(kind)), None)
            for name in sorted(x.named("param") & table.keys()) if group else ():
                old = table[name] if name not in self.borrowed else Parameter(name, "model", rank=0)
                yield replace(old, slope=DerivativeKind.NOISE, group=group, switchable=True)  # type: ignore[arg-type]
        for name, group in self._general_strengths().items():
            if name in table and not table[name].moves_events:
                old = table[name] if name not in self.borrowed else Parameter(name, "model", rank=0)
                yield replace(old, slope=DerivativeKind.NOISE, group=group, switchable=True)

    def _general_strengths(self) -> dict[str, str]:
        """The parameters that stand only in general noise or jumps, with their group in `wrt`."""
        rows = self.system.equations.values() if self.system else ()
        terms = [(name, x.named("param")) for row in rows for name, x in row.items()]
        in_drift = {x for name, names in terms if name == "t" for x in names}
        return {
            x: "gamma" if is_clock(name) else "sigma"
            for name, names in terms
            if name in self.general
            for x in sorted(names - in_drift)
        }

    def bound(self, rates: Rates, others: Sequence[Traits]) -> Self:
        tied = {name for x in self.ties.values() for name in x.named("param")}
        for name in (name for x in others for name in x.varies if name in tied):
            raise ValueError(
                f"{name} sets the size of a noise or a delay. To let it fluctuate, give "
                "fluctuations= to from_equations itself."
            )
        return self

    def rules(self, values: Values, states: Sequence[str]) -> Iterator[Rule]:
        for name, value in self.fixed.items():
            wanted = f"{value:g}, as it shapes the equations. Build the model again to change it"
            yield Rule(name, values[name] == value, wanted)
        for slot, x in self.ties.items():
            text = Printer({})(x) if x.leaves or slot[0] != "r" else ""
            yield Rule(f"In the equations, {text}", abs(values[slot]) < np.inf, "finite")
            if slot.startswith("gamma"):
                yield Rule(f"The jump size {text}", values[slot] > -1, "> -1")
            elif slot.startswith(("demographic", "_delay")):
                yield Rule(f"In the equations, {text}", values[slot] >= 0, ">= 0")

    def variants(self, values: Values) -> list[Values]:
        found = {**values, **{f"_{name}": values[name] for name in self.borrowed}}
        for slot, x in self.ties.items():
            xp = jnp if is_traced([values[name] for name in x.named("param")]) else np
            with np.errstate(all="ignore"):
                value = xp.asarray(value_of(x, lambda _, name: values[name], xp))[()]
            is_noise = not slot.startswith("_delay") and not slot.endswith("_start")
            found[slot] = value * 0 if self.silent and is_noise else value
        return [found]

    def record(self) -> Record:
        return {"equations": {**self.recipe, "silent": self.silent}} if self.text else {}

    def restored(self, record: Record) -> Self:
        stored = dict(record.get("equations", {}))
        silent = stored.pop("silent", False)
        recipe = stored if self._is_rewording_of(stored) else self.recipe
        return replace(self, silent=silent, recipe=recipe)

    def _is_rewording_of(self, stored: Mapping[str, Any]) -> bool:
        """Whether a stored text means the same as this one, in other words.

        A model that holds functions must be built again for a rerun. If the stored text is one that
        is now refused as doubtful, the user can do that only by spelling out what it meant.
        """
        # That module builds this class.
        from .translation import Recipe, translated

        if not (self.text and stored) or stored["text"] == self.text:
            return False
        try:
            original = translated(Recipe._make(map(stored.get, Recipe._fields)), self.functions)
        except ValueError:
            return False
        return original.typed.lines() == replace(self, silent=False).lines()

    def lines(self, latex: bool = False) -> list[str]:
        if self.system is None:
            return []
        show = (Latex if latex else Printer)(self.system.delays)
        equations = [
            show.equation(
                show.change(state, state in self.system.logs),
                {name: x for name, x in terms.items() if name == "t" or not self.silent},
                "&=" if latex else "=",
            )
            for state, terms in self.system.equations.items()
        ]
        if not self.silent:
            equations += [
                f"{show.jump_rate(label)} {'&' * latex}= {show(rate)}"
                for label, rate in self.system.jump_rates.items()
            ]
        starts = self.system.starts.items()
        return equations + [f"{show.name(x)}(0) {'&' * latex}= {show(y)}" for x, y in starts]

    def start(self, states: Sequence[str], values: Values) -> list[Any] | None:
        """The densities at t = 0, if the text gives them all."""
        starts = self.system.starts if self.system else {}
        if not starts.keys() >= set(states):
            return None
        xp = jnp if is_traced(values) else np
        return [value_of(starts[x], lambda _, name: values[name], xp) for x in states]
