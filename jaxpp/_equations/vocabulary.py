"""All that the reader knows of a text's names, and the meaning of a single name.

With the parameter sigma1 and the state x, "σ₁" means ("param", "sigma1"), "x_t" means
("state", "x"), and "dB₁" means ("diff", "B1") wherever a differential may stand.
"""

import enum
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from .._model.spellings import name_key
from .ambiguities import subscripted_names
from .constants import Constants
from .differentials import differential_name
from .edition import Edition
from .missing import MissingNames
from .names import Names
from .source import Source
from .tree import FUNCTIONS, Leaf
from .typefaces import Appearances

# Γ is not among these, as it is more often a parameter or a noise than Euler's function.
_BUILT_IN = {name: Leaf("function", name) for name in FUNCTIONS if name != "Gamma"}
_BUILT_IN |= {"pi": Leaf("pi", None), "t": Leaf("time", "t")}
_TIME_SUBSCRIPT = re.compile(r"_t$|_\{t\}$|,?t(?=\}$)")  # the t of x_t, x_{t} or x_{1,t}


class Differentials(enum.Enum):
    """Which words of an expression may be differentials."""

    NONE = enum.auto()
    """None may, as in a definition."""
    UPRIGHT = enum.auto()
    """Only those that are marked by an upright ⅆ. After dx/dt =, a plain dB is d times B."""
    ALL = enum.auto()
    """Any may, as after dx =."""


@dataclass(frozen=True)
class Vocabulary:
    """The names in the scope of one expression, and what has been learnt about the whole text.

    `within` makes the vocabulary of an inner scope. It shares all the objects that collect
    something, so that one message can speak for the whole text.

    Attributes:
        known: The declared names.
        edition: The rules of this reading.
        constants: Decides whether e and π are the model's own.
        appearances: Remembers the typeface of each name.
        subscripted: The keys of the names that the text prints with the subscript t.
        is_latex: Whether the text is LaTeX, which cannot have lost a subscript in copying.
        has_regimes: Whether a coefficient may be printed as r(ξ(t)).
        differentials: Which words may be differentials in this scope.
        missing: Collects the unknown names.
        domains: Collects the set over which each random measure is integrated.
        of_time: The keys of the names that the text somewhere prints as r(t).
    """

    known: Names
    edition: Edition
    constants: Constants
    appearances: Appearances
    subscripted: frozenset[str]
    is_latex: bool
    has_regimes: bool
    differentials: Differentials = Differentials.NONE
    missing: MissingNames = field(default_factory=MissingNames)
    domains: dict[str, str] = field(default_factory=dict)
    of_time: set[str] = field(default_factory=set)

    @staticmethod
    def of(
        source: Source, known: Names, params: Mapping[str, float], has_regimes: bool = False
    ) -> "Vocabulary":
        return Vocabulary(
            known=known,
            edition=source.edition,
            constants=Constants(params, source.edition),
            appearances=Appearances(source.text, source.typefaces, source.edition),
            subscripted=subscripted_names(source.text),
            is_latex=source.is_latex,
            has_regimes=has_regimes,
        )

    def within(
        self, local_names: Mapping[str, Leaf], differentials: Differentials = Differentials.NONE
    ) -> "Vocabulary":
        """Return the vocabulary of an inner scope, such as a definition with its arguments."""
        return replace(self, known=self.known.shadowed(local_names), differentials=differentials)

    @property
    def allows_differentials(self) -> bool:
        return self.differentials is not Differentials.NONE

    def meaning(self, text: str, allow_rarer: bool = False) -> Leaf | None:
        """Return what a text means as one name, or None if it is none.

        With `allow_rarer`, also accept the differentials that count only where a word has no other
        reading: dw, dE₁ and the like, and the dy of a state y.
        """
        is_surely_differential = text.startswith("ⅆ") and self.allows_differentials
        if is_surely_differential:
            meaning = self._as_differential(text, allow_rarer=True)
        else:
            meaning = self.known.get(text) or _BUILT_IN.get(name_key(text))
            if not meaning and text.startswith("d") and self.differentials is Differentials.ALL:
                meaning = self._as_differential(text, allow_rarer)
        if meaning:
            return meaning

        timeless = without_time_subscript(text)
        if timeless == text:
            return None
        meaning = self.meaning(timeless, allow_rarer)
        return meaning if meaning and meaning.kind != "time" else None

    def _as_differential(self, text: str, allow_rarer: bool) -> Leaf | None:
        if len(text) < 2:
            return None
        state = self.known.state(text[1:])
        if allow_rarer and state and not differential_name(text):
            return Leaf("diff", ("of", state))
        timeless = without_time_subscript(text)
        name = differential_name(timeless, allow_rarer) or differential_name(timeless)
        return Leaf("diff", name) if name else None


def without_time_subscript(name: str) -> str:
    """Return x for x_t, and x_{1} for x_{1,t}. A name that is only such a subscript stays."""
    return _TIME_SUBSCRIPT.sub("", name) or name
