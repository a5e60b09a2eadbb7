"""A user's text as the grammar reads it, with the place that each character came from."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from .latex import transliterated
from .tree import MistakeError

MOST_CHARACTERS = 50_000
# What a word processor or a PDF adds to a formula: invisible signs, and the parts of a tall brace.
_SAME = str.maketrans("⩾⩽≧≦〖〗", "≥≤≥≤⟮⟯") | dict.fromkeys(map(ord, "\u2062⎧⎨⎩⎪⎫⎬⎭▒"), " ")
_SAME |= dict.fromkeys(map(ord, "\u2061\u2063\u00ad"), "") | {ord("˜"): "~", ord("ℎ"): "h"}
_SMALL = "₀-₉ᵢⱼₖₘₙₜ₊₋₌"
_SIGNS = re.compile(
    rf"(?:Σ|\bsum)(?=_[{{(]\s*\w\s*[=≠]|[ᵢⱼₖ]₌)|(?<=[∫∑Σ])(?P<low>[{_SMALL}]+)(?P<high>[⁰¹²³⁴-⁹ⁿᵐᵗ]*)"
)


class Source(NamedTuple):
    typed: str  # as the user gave it
    text: str
    places: Sequence[int]  # for each character of `text`, its offset in `typed`
    is_latex: bool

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


def _with_plain_signs(text: str, places: Sequence[int]) -> tuple[str, list[int]]:
    """With Σ as a sum where limits follow it, and with small limits as scripts."""
    parts, found, done = list[str](), list[int](), 0
    for match in _SIGNS.finditer(text):
        low, high = (unicodedata.normalize("NFKC", x or "") for x in match.groups())
        new = f"_{{{low}}}" + f"^{{{high}}} " * bool(high) if low else "∑"
        parts += [text[done : match.start()], new]
        found += [*places[done : match.start()], *[places[match.start()]] * len(new)]
        done = match.end()
    return "".join(parts) + text[done:], [*found, *places[done:]]


def source_of(typed: str, argument: str = "equations") -> Source:
    """A text is LaTeX if it has a backslash or a dollar sign outside its comments."""
    is_latex = bool(re.search(r"[\\$]", re.sub("#.*", "", typed)))
    try:
        if len(typed) > MOST_CHARACTERS:
            raise MistakeError(MOST_CHARACTERS, f"the limit is {MOST_CHARACTERS:,} characters.")
        pieces = transliterated(typed) if is_latex else [(x, k) for k, x in enumerate(typed)]
    except MistakeError as mistake:
        raise _located(typed, mistake.at, str(mistake), argument) from None
    pairs = [(y, at) for text, at in pieces for x in text for y in _upright(x)]
    text, places = _with_plain_signs("".join(x for x, _ in pairs), [at for _, at in pairs])
    return Source(typed, text, places, is_latex)
