"""Marks of general jumps: entries of `p` that each jump draws anew, for the option `marks=`.

A mark follows one of the laws in size_laws.py, as the size γ of a model with a single state would.
Those laws know their parameters as `gamma1_low`, `gamma_a` and so on. In the model, the mark J's
are named `J_low` and `J_a`. This file translates between the two.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from .._parameters import ANY, Parameter, Rule
from .forcing import JUMP_SIZE_RANK, Values
from .size_laws import LAWS, RELATIVE_SIZE, JumpSizes, LawParameter, chance_of_rarest_kind

# The stream of all the marks that are parts of one law for `gamma=`. Others have theirs from 1.
_SHARED_STREAM = 0


class StatePartOfLaw(NamedTuple):
    """One state's γ under a law for `gamma=`, as a mark. All such marks follow one random draw.

    Typed equations use this where a random γ appears in a jump that is not proportional.
    """

    law: JumpSizes
    states: tuple[str, ...]
    place: int
    """The index of the state."""


class Mark(NamedTuple):
    """One mark's static description. Results store these fields, in this order."""

    name: str
    law: str
    """A key of `LAWS`."""
    kinds: int
    """The number of kinds, if the law is a `Discrete`."""
    stream: int
    """Marks with the same stream come from one random draw. Others are independent."""

    def name_in_model(self, name_in_law: str) -> str:
        """For example `J_low`, for `gamma1_low`. Typed equations may have put a _ before the J."""
        _, _, suffix = name_in_law.partition("_")
        return f"{self.name.lstrip('_')}_{suffix}"

    @property
    def _law_parameters(self) -> list[LawParameter]:
        return LAWS[self.law]._parameters(state_count=1, kinds=self.kinds)

    @property
    def parameter_names(self) -> list[str]:
        return [self.name_in_model(parameter.name) for parameter in self._law_parameters]

    def _values_for_law(self, p: Values) -> Values:
        """Its parameters, under the names that the law knows."""
        return {name: p[self.name_in_model(name)] for name, _, _ in self._law_parameters}

    def parameters(self, owner: str) -> Iterator[Parameter]:
        for name, limits, derivative in self._law_parameters:
            # A mark need not be a fraction of a density, and so may be under −1.
            if limits == RELATIVE_SIZE:
                limits = ANY
            yield Parameter(
                self.name_in_model(name),
                owner,
                limits,
                derivative,
                group="gamma",
                rank=JUMP_SIZE_RANK,
            )

    def rules(self, values: Values) -> Iterator[Rule]:
        for subject, holds, wanted in LAWS[self.law]._rules(self._values_for_law(values), 1):
            if subject.startswith("gamma"):
                subject = self.name_in_model(subject)
            yield Rule(subject, holds, wanted.replace("gamma1", self.name.lstrip("_")))

    def chance_of_rarest_kind(self, values: Values) -> float:
        return chance_of_rarest_kind(self._values_for_law(values))

    def nodes(self, p: Values) -> tuple[Array, Array]:
        """The values and the weights of a quadrature rule for its law."""
        return LAWS[self.law]._nodes(self._values_for_law(p), 1)

    def mean(self, p: Values) -> Array:
        return LAWS[self.law]._mean(self._values_for_law(p), 1)

    def draw(self, key: Array, p: Values) -> Array:
        """Its value in the jump that has this key."""
        law = LAWS[self.law]
        values = self._values_for_law(p)
        return law._size(law._draw(jax.random.fold_in(key, self.stream), (), values), values, 1)

    def at_tail(self, tail: Array, p: Values) -> Array:
        """Its value at this place in its law; see `JumpSizes._at_tail`."""
        law = LAWS[self.law]
        values = self._values_for_law(p)
        return law._size(law._at_tail(tail, values), values, 1)


def configure_marks(option: Any, values: dict[str, Any]) -> tuple[Mark, ...]:
    """Check the option `marks`, and write its numbers to `values`."""
    laws = {} if option is None else option
    is_valid = isinstance(laws, Mapping) and all(
        isinstance(name, str)
        and name.isidentifier()
        and isinstance(law, JumpSizes | StatePartOfLaw)
        for name, law in laws.items()
    )
    if not is_valid:
        raise ValueError(
            "marks must map names to a LogNormal, Uniform, Beta or Discrete, such as "
            f"{{'J': Uniform(0, 0.5)}}, but got {option!r}."
        )
    marks = []
    for number, name in enumerate(sorted(laws), start=1):
        is_part = isinstance(laws[name], StatePartOfLaw)
        law, states, index = laws[name] if is_part else StatePartOfLaw(laws[name], (name,), 0)
        numbers = law._values(states)
        mark = Mark(name, law._kind, law._kinds(numbers), _SHARED_STREAM if is_part else number)
        # The mark takes the numbers that all states share, and those of its own state.
        for name_in_law, value in numbers.items():
            if name_in_law.startswith(("gamma_", f"gamma{index + 1}_")):
                values[mark.name_in_model(name_in_law)] = value
        marks.append(mark)
    return tuple(marks)


def with_marks(p: Values, marks: Sequence[Mark], key: Array | None) -> Values:
    """The parameters with each mark drawn from this key; or at its mean, if there is no key."""
    drawn = {mark.name: mark.mean(p) if key is None else mark.draw(key, p) for mark in marks}
    return {**p, **drawn}
