"""The typed equations that a model keeps, so that it can show them and a result can store them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._checks import is_traced
from .._model.source import ModelSource
from .._terms.forcing import Record, Values
from .functions import Formula
from .printing import Latex, Printer
from .recipe import Recipe
from .system import System


@dataclass(frozen=True)
class TypedEquations(ModelSource):
    """The source of a model that `from_equations` has built. Two are equal if their texts are.

    Attributes:
        text: The equations as they were typed.
        system: The equations as they were understood.
        recipe: What a result stores, to read them again.
        functions: The Python functions that the user gave in `params`, by name.
        losses: In words, each delayed loss that can take a density below 0.
    """

    text: str
    system: System = field(compare=False)
    recipe: Recipe = field(compare=False)
    functions: Mapping[str, Callable[..., Any]] = field(compare=False)
    losses: tuple[str, ...] = field(compare=False)

    def equations(self, *, latex: bool = False, with_noise: bool = True) -> list[str]:
        system = self.system
        show = Latex(system.delays) if latex else Printer(system.delays)
        equals = "&=" if latex else "="

        lines = []
        for variable, terms in system.equations.items():
            if not with_noise:
                terms = {"t": terms["t"]} if "t" in terms else {}
            left = show.left_side(variable, is_log=variable in system.logs)
            lines.append(f"{left} {equals} {show.right_side(terms)}")
        if with_noise:
            for label, rate in system.jump_rates.items():
                lines.append(f"{show.jump_rate(label)} {equals} {show(rate)}")
        for variable, start in system.starts.items():
            lines.append(f"{show.name(variable)}(0) {equals} {show(start)}")
        return lines

    def start(self, states: Sequence[str], values: Values) -> list[ArrayLike] | None:
        starts = self.system.starts
        if not all(state in starts for state in states):
            return None
        xp = jnp if is_traced(values) else np
        return [Formula(starts[state])(values, xp) for state in states]

    def record(self) -> dict[str, Any]:
        return self.recipe.record()

    def restored(self, record: Record) -> Self:
        """Take over the stored recipe, if its text says the same as this one in other words.

        A model that holds Python functions must be built again for a rerun. If the stored text is
        now refused for having two readings, the user can do so only by spelling out what it meant.
        """
        from .translation import translate  # that module builds this class

        if not record or record["text"] == self.text:
            return self
        stored_recipe = Recipe.from_record(record)
        try:
            stored = translate(stored_recipe, self.functions).source
        except ValueError:
            return self
        if stored.equations() != self.equations():
            return self
        return replace(self, recipe=stored_recipe)

    @property
    def parameter_names(self) -> Collection[str]:
        return self.recipe.params.keys()

    @property
    def delayed_losses(self) -> Sequence[str]:
        return self.losses

    @property
    def has_default_species(self) -> bool:
        return not self.recipe.states
