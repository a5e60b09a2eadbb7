"""All that decides how a text is read. A result stores it, and a rerun reads the text again."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .edition import CURRENT_EDITION


class Recipe(NamedTuple):
    """A text, with what the reader needs to know of the other arguments of `from_equations`.

    The names of the fields are keys in stored results, and must not change. A field that is None is
    not stored, so that a new field leaves the records of older texts as they were.

    Attributes:
        text: The equations, as they were typed.
        params: The value of each number in `params`; 0 for one that JAX is tracing.
        states: The states in the order of `species`; empty if the user named no species.
        varying: The parameters that have `fluctuations`.
        marked: Whether the sizes of the jumps come from a law in `gamma=`.
        signed: The auxiliary variables, if the user has named them.
        marks: The names that stand for a law, from which each jump draws a value.
        entries: The parameters that came as entries of arrays. The text need not use them all.
        functions: The names that stand for a Python function.
        switching: True if the model has regimes, and the text can be read only with them, as when
            it has a coefficient r(ξ(t)).
        edition: The edition of the rules for reading. None stands for the first, and is also stored
            for any text that all editions read alike.
    """

    text: str
    params: dict[str, float]
    states: list[str]
    varying: list[str]
    marked: bool
    signed: list[str] | None = None
    marks: list[str] | None = None
    entries: list[str] | None = None
    functions: list[str] | None = None
    switching: bool | None = None
    edition: int | None = CURRENT_EDITION

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Recipe":
        return Recipe._make(map(record.get, Recipe._fields))

    def record(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}
