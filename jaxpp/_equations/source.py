"""A user's text as the grammar reads it, with the place that each character came from."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .edition import Edition
from .latex import transliterated
from .tree import MistakeError
from .typefaces import MARKERS, typeface_of

MOST_CHARACTERS = 50_000
# What a word processor or a PDF adds to a formula: invisible signs, and the parts of a tall brace.
_SAME = str.maketrans("⩾⩽≧≦〖〗", "≥≤≥≤⟮⟯") | dict.fromkeys(map(ord, "\u2062⎧⎨⎩⎪⎫⎬⎭▒"), " ")
_SAME |= dict.fromkeys(map(ord, "\u2061\u2063\u00ad"), "") | {ord("˜"): "~", ord("ℎ"): "h"}
_SMALL = "₀-₉ᵢⱼₖₘₙₜ₊₋₌"
_SIGNS = re.compile(
    rf"(?:Σ|\bsum)(?=_[{{(]\s*\w\s*[=≠]|[ᵢⱼₖ]₌)|(?<=[∫∑Σ])(?P<low>[{_SMALL}]+)(?P<high>[⁰¹²³⁴-⁹ⁿᵐᵗ]*)"
)
# What some PDFs give for a minus: a soft hyphen, or a control character that counts as a space.
_UNPRINTED_SIGN = re.compile(r"(?m)^[^#%\n]*?([\x1c-\x1f]|(?<![a-z]{2})\u00ad|\u00ad(?![a-z]{2}))")
_TYPEFACE_OF_MARKER = {marker: typeface for typeface, marker in MARKERS.items()}


class Source(NamedTuple):
    typed: str  # as the user gave it
    text: str
    places: Sequence[int]  # for each character of `text`, its offset in `typed`
    is_latex: bool
    typefaces: Mapping[int, str]  # by their place in `text`, those of letters that were not plain
    edition: Edition

    def located(self, mistake: MistakeError, argument: str = "equations") -> ValueError:
        """The error for a mistake in `text`, with its line and column in what was typed."""
        at = self.places[mistake.at] if mistake.at < len(self.places) else len(self.typed)
        return _located(self.typed, at, str(mistake), argument)


def _located(text: str, at: int, message: str, argument: str) -> ValueError:
    at = min(at, len(text))
    start = text.rfind("\n", 0, at) + 1
    first = max(start, at - 60)
    shown = re.sub(r"[^\w!-~\u00a1-\u2027\u2100-\u2aff]", " ", text[first : at + 40].split("\n")[0])
    place = f"line {text.count(chr(10), 0, at) + 1}, column {at - start + 1}"
    return ValueError(f"{argument}, {place}: {message}\n  {shown}\n  {' ' * (at - first)}^")


def _upright(character: str) -> str:
    """The plain letter for one in a mathematical alphabet, such as 𝑥."""
    is_styled = "\U0001d400" <= character <= "\U0001d7ff"
    return unicodedata.normalize("NFKC", character) if is_styled else character.translate(_SAME)


class _Character(NamedTuple):
    text: str
    place: int  # in what was typed
    typeface: str | None = None


def _plain_characters(pieces: Sequence[tuple[str, int]]) -> list[_Character]:
    """Each character as a plain one, with the typeface that LaTeX or Unicode gave it."""
    characters = []
    marked = None
    for text, place in pieces:
        for character in text:
            if character in _TYPEFACE_OF_MARKER:
                marked = _TYPEFACE_OF_MARKER[character]
                continue
            typeface = marked or typeface_of(character)
            characters += [_Character(plain, place, typeface) for plain in _upright(character)]
            marked = None
    return characters


def _with_plain_signs(characters: Sequence[_Character]) -> list[_Character]:
    """With Σ as a sum where limits follow it, and with small limits as scripts."""
    rewritten: list[_Character] = []
    done = 0
    for match in _SIGNS.finditer("".join(x.text for x in characters)):
        low, high = (unicodedata.normalize("NFKC", x or "") for x in match.groups())
        upper_limit = f"^{{{high}}} " if high else ""
        new = f"_{{{low}}}{upper_limit}" if low else "∑"
        rewritten += characters[done : match.start()]
        rewritten += [_Character(x, characters[match.start()].place) for x in new]
        done = match.end()
    return [*rewritten, *characters[done:]]


def source_of(typed: str, edition: Edition, argument: str = "equations") -> Source:
    """A text is LaTeX if it has a backslash or a dollar sign outside its comments."""
    is_latex = bool(re.search(r"[\\$]", re.sub("#.*", "", typed)))
    try:
        if len(typed) > MOST_CHARACTERS:
            raise MistakeError(MOST_CHARACTERS, f"the limit is {MOST_CHARACTERS:,} characters.")
        if unprinted := _UNPRINTED_SIGN.search(typed):
            edition.refuse(
                unprinted.start(1),
                f"the unprinted character {unprinted[1]!r} may be a minus that was lost in "
                "copying, or nothing. Type - in its place, or delete it.",
            )
        pieces = transliterated(typed) if is_latex else [(x, k) for k, x in enumerate(typed)]
    except MistakeError as mistake:
        raise _located(typed, mistake.at, str(mistake), argument) from None

    characters = _with_plain_signs(_plain_characters(pieces))
    return Source(
        typed=typed,
        text="".join(x.text for x in characters),
        places=[x.place for x in characters],
        is_latex=is_latex,
        typefaces={k: x.typeface for k, x in enumerate(characters) if x.typeface},
        edition=edition,
    )
