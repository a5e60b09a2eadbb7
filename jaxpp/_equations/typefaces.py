"""Letters that a paper tells apart by their shape alone, such as D and 𝒟, or ε and ϵ.

The grammar reads plain letters, so that a paper's 𝒟 is `D` in `params`. That is safe as long as a
text prints each name in one way. `Appearances` refuses a text that does not.
"""

import unicodedata
from collections.abc import Mapping, Sequence

from .edition import Edition
from .grammar import Word
from .tree import Leaf

TYPEFACES = (
    "calligraphic",
    "script",
    "double-struck",
    "fraktur",
    "sans-serif",
    "monospace",
    "bold",
    "underlined",
    "variant",
)
# On its way from LaTeX a letter has its typeface before it, as one of the noncharacters that
# Unicode reserves for a program's internal use.
MARKERS = {typeface: chr(0xFDD0 + k) for k, typeface in enumerate(TYPEFACES)}
_VARIANT_LETTERS = "ϵϑϰϖϱϕϐℓ"

Appearance = frozenset[tuple[str, str]]
"""The letters of a name that are not plain, each with its typeface."""


def typeface_of(character: str) -> str | None:
    """That of a Unicode letter such as 𝒟; None for a plain or an italic one."""
    if character in _VARIANT_LETTERS:
        return "variant"
    if not character.isalpha() or not unicodedata.decomposition(character).startswith("<font>"):
        return None
    name = unicodedata.name(character).lower().replace("black-letter", "fraktur")
    if name.startswith("double-struck italic"):  # ⅆ and ⅇ, which have meanings of their own
        return None
    if name.endswith(" symbol"):
        return "variant"
    return next((typeface for typeface in TYPEFACES if typeface in name), None)


def _described(name: str, appearance: Appearance) -> str:
    typefaces = sorted({typeface for _, typeface in appearance})
    return f"the {' '.join(typefaces) or 'plain'} {name}"


class Appearances:
    """How each name of one text is printed.

    Args:
        text: The text in plain letters.
        typefaces: By their place in `text`, those of the letters that were not plain.
        edition: The rules of this reading.
    """

    def __init__(self, text: str, typefaces: Mapping[int, str], edition: Edition) -> None:
        self._text = text
        self._typefaces = typefaces
        self._edition = edition
        self._first_seen: dict[Leaf, Appearance] = {}

    def _appearance(self, word: Word) -> Appearance | None:
        """None for a word that the reader has put in, which is not in the text."""
        places = []
        place = word.at
        for character in word.text:
            while self._text[place : place + 1].isspace():
                place += 1
            if self._text[place : place + 1] != character:  # an index has been filled in
                break
            places.append(place)
            place += 1
        if not places:
            return None
        return frozenset(
            (unicodedata.normalize("NFKC", self._text[k]), self._typefaces[k])
            for k in places
            if k in self._typefaces
        )

    def check(self, meaning: Leaf, words: Sequence[Word]) -> None:
        """Refuse these words, which print one name, if the text also prints it in another way."""
        if not self._typefaces:
            return
        known = [x for x in map(self._appearance, words) if x is not None]
        if not known:
            return
        appearance: Appearance = frozenset().union(*known)
        earlier = self._first_seen.setdefault(meaning, appearance)
        if appearance != earlier:
            name = words[0].text
            self._edition.refuse(
                words[0].at,
                f"{_described(name, appearance)} and {_described(name, earlier)} may be two "
                "symbols or one. If they are two, give one another name wherever it stands. If "
                "they are one, write both alike.",
            )
