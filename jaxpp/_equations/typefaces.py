"""Letters that a paper tells apart by their shape alone, such as D and 𝒟, or ε and ϵ.

The grammar reads plain letters, so that a paper's 𝒟 is `D` in `params`. That is safe as long as a
text prints each name in one way. `Appearances` refuses a text that does not, such as
dx = (𝒟 y − D x) dt, where the two letters may well be two rates.
"""

import unicodedata
from collections.abc import Mapping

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
    """Return the typeface of a Unicode letter such as 𝒟, or None if it is plain or italic."""
    if character in _VARIANT_LETTERS:
        return "variant"
    if not character.isalpha() or not unicodedata.decomposition(character).startswith("<font>"):
        return None
    name = unicodedata.name(character).lower().replace("black-letter", "fraktur")
    if name.startswith("double-struck italic"):  # ⅆ and ⅇ, which have meanings of their own
        return None
    if name.endswith(" symbol"):  # Unicode's word for a Greek letter's second shape
        return "variant"
    return next((typeface for typeface in TYPEFACES if typeface in name), None)


def _described(name: str, appearance: Appearance) -> str:
    typefaces = sorted({typeface for _, typeface in appearance})
    return f"the {' '.join(typefaces) or 'plain'} {name}"


class Appearances:
    """How each name of one text is printed.

    Args:
        text: The text in plain letters.
        typefaces: The typeface of each letter that was not plain, by its offset in `text`.
        edition: The rules of this reading.
    """

    def __init__(self, text: str, typefaces: Mapping[int, str], edition: Edition) -> None:
        self._text = text
        self._typefaces = typefaces
        self._edition = edition
        self._first_seen: dict[Leaf, Appearance] = {}

    def _appearance(self, word: Word) -> Appearance | None:
        """Look up how the text prints a word. Return None if the reader has put the word in."""
        offsets = []
        offset = word.at
        for character in word.text:
            while self._text[offset : offset + 1].isspace():
                offset += 1
            if self._text[offset : offset + 1] != character:  # an index has been filled in
                break
            offsets.append(offset)
            offset += 1
        if not offsets:
            return None
        return frozenset(
            (unicodedata.normalize("NFKC", self._text[k]), self._typefaces[k])
            for k in offsets
            if k in self._typefaces
        )

    def check(self, meaning: Leaf, word: Word) -> None:
        """Refuse a word if the text has printed a name of the same meaning in another way."""
        if not self._typefaces:
            return
        appearance = self._appearance(word)
        if appearance is None:
            return
        earlier = self._first_seen.setdefault(meaning, appearance)
        if appearance != earlier:
            name = word.text
            self._edition.refuse(
                word.at,
                f"{_described(name, appearance)} and {_described(name, earlier)} may be two "
                "symbols or one. If they are two, give one another name wherever it stands. If "
                "they are one, write both alike.",
            )
