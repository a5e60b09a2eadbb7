r"""The first stage of reading: a user's text as plain characters that remember where they were.

Both the LaTeX  \beta \mathcal{D}_1  and the Unicode  𝛽𝒟₁  become β and D₁, with a note that the D
was calligraphic. All later stages work on these characters. When one of them finds a mistake,
`Source.located` points at the place in what the user typed.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .edition import Edition
from .latex import Piece, transliterated
from .tree import MistakeError
from .typefaces import MARKERS, typeface_of

MOST_CHARACTERS = 50_000  # many pages of equations

# What a word processor or a PDF puts into a formula, with what the grammar has for it.
_PLAIN_SIGNS: dict[int, int | str] = {
    **str.maketrans("⩾⩽≧≦˜ℎ", "≥≤≥≤~h"),
    **str.maketrans("〖〗", "⟮⟯"),  # Word's invisible brackets
    # The invisible sign of a product, the parts of a tall brace, and Word's gap after ∑ or ∫.
    **dict.fromkeys(map(ord, "\u2062⎧⎨⎩⎪⎫⎬⎭▒"), " "),
    # The invisible signs of a call and of a comma, and the soft hyphen.
    **dict.fromkeys(map(ord, "\u2061\u2063\u00ad"), ""),
}
_SUM_OR_SMALL_LIMITS = re.compile(
    r"""
    (?: Σ | \bsum ) (?= _[{(] \s* \w \s* [=≠] | [ᵢⱼₖ]₌ )    # Σ or sum before a limit j = 1
    | (?<=[∫∑Σ]) (?P<low>[₀-₉ᵢⱼₖₘₙₜ₊₋₌]+) (?P<high>[⁰¹²³⁴-⁹ⁿᵐᵗ]*)    # the limits of ∑ⱼ₌₁ⁿ
    """,
    re.VERBOSE,
)
# What some PDFs give for a minus.
_UNPRINTED_SIGN = re.compile(
    r"""
    ^ [^\#%\n]*?                                            # outside a comment:
    (?P<sign>
        [\x1c-\x1f]                                         # a control character, or
        | (?<![a-z]{2}) \u00ad | \u00ad (?![a-z]{2})        # a soft hyphen that is not in a word
    )
    """,
    re.VERBOSE | re.MULTILINE,
)
_COMMENT = re.compile("#.*")
# In a quotation, any character that might not take one column would put the pointer out of place.
_NOT_ONE_COLUMN = re.compile(r"[^\w!-~\u00a1-\u2027\u2100-\u2aff]")
_QUOTED_BEFORE = 60  # characters before a mistake
_QUOTED_AFTER = 40
_TYPEFACE_OF_MARKER = {marker: typeface for typeface, marker in MARKERS.items()}


class Source(NamedTuple):
    """A text that is being read.

    Attributes:
        typed: The text as the user gave it.
        text: Its plain characters. The offset of every word and mistake refers to these.
        offsets: For each character of `text`, its offset in `typed`.
        is_latex: Whether `typed` is LaTeX.
        typefaces: The typeface of each letter that was not plain, by its offset in `text`.
        edition: The rules of this reading.
    """

    typed: str
    text: str
    offsets: Sequence[int]
    is_latex: bool
    typefaces: Mapping[int, str]
    edition: Edition

    def located(self, mistake: MistakeError, argument: str = "equations") -> ValueError:
        """Return the error for the user, with the name of the argument, the line and the column."""
        at = self.offsets[mistake.at] if mistake.at < len(self.offsets) else len(self.typed)
        return _located(self.typed, at, str(mistake), argument)


class _Character(NamedTuple):
    text: str
    offset: int  # in what was typed
    typeface: str | None = None


def source_of(typed: str, edition: Edition, argument: str = "equations") -> Source:
    """Convert a text. It is LaTeX if it has a backslash or a dollar sign outside its comments."""
    without_comments = _COMMENT.sub("", typed)
    is_latex = "\\" in without_comments or "$" in without_comments
    try:
        _check_characters(typed, edition)
        if is_latex:
            pieces = transliterated(typed)
        else:
            pieces = [Piece(character, offset) for offset, character in enumerate(typed)]
    except MistakeError as mistake:
        raise _located(typed, mistake.at, str(mistake), argument) from None

    characters = _with_plain_limits(_plain_characters(pieces))
    return Source(
        typed=typed,
        text="".join(character.text for character in characters),
        offsets=[character.offset for character in characters],
        is_latex=is_latex,
        typefaces={
            k: character.typeface for k, character in enumerate(characters) if character.typeface
        },
        edition=edition,
    )


def _check_characters(typed: str, edition: Edition) -> None:
    if len(typed) > MOST_CHARACTERS:
        raise MistakeError(MOST_CHARACTERS, f"the limit is {MOST_CHARACTERS:,} characters.")
    if unprinted := _UNPRINTED_SIGN.search(typed):
        edition.refuse(
            unprinted.start("sign"),
            f"the unprinted character {unprinted['sign']!r} may be a minus that was lost in "
            "copying, or nothing. Type - in its place, or delete it.",
        )


def _plain_characters(pieces: Sequence[Piece]) -> list[_Character]:
    """Make each character a plain one, and note the typeface that LaTeX or Unicode gave it."""
    characters = []
    marked_typeface = None  # from LaTeX, for the next character
    for text, offset in pieces:
        for character in text:
            if character in _TYPEFACE_OF_MARKER:
                marked_typeface = _TYPEFACE_OF_MARKER[character]
                continue
            typeface = marked_typeface or typeface_of(character)
            characters += [_Character(plain, offset, typeface) for plain in _plain(character)]
            marked_typeface = None
    return characters


def _plain(character: str) -> str:
    is_in_mathematical_alphabet = "\U0001d400" <= character <= "\U0001d7ff"  # 𝑥, 𝒟, 𝛽
    if is_in_mathematical_alphabet:
        return unicodedata.normalize("NFKC", character)
    return character.translate(_PLAIN_SIGNS)


def _with_plain_limits(characters: Sequence[_Character]) -> list[_Character]:
    """Rewrite Σⱼ₌₁ⁿ as ∑_{j=1}^{n}. The Greek letter Σ is a sum only where a limit follows it."""
    result: list[_Character] = []
    copied = 0
    text = "".join(character.text for character in characters)
    for match in _SUM_OR_SMALL_LIMITS.finditer(text):
        replacement = "∑"
        if match["low"]:
            replacement = f"_{{{unicodedata.normalize('NFKC', match['low'])}}}"
        if match["high"]:
            replacement += f"^{{{unicodedata.normalize('NFKC', match['high'])}}} "
        result += characters[copied : match.start()]
        result += [_Character(new, characters[match.start()].offset) for new in replacement]
        copied = match.end()
    return [*result, *characters[copied:]]


def _located(typed: str, at: int, message: str, argument: str) -> ValueError:
    """Build a message that quotes the line of the mistake, with a ^ under its place."""
    at = min(at, len(typed))
    line_number = typed.count("\n", 0, at) + 1
    line_start = typed.rfind("\n", 0, at) + 1
    quote_start = max(line_start, at - _QUOTED_BEFORE)
    quote, *_ = typed[quote_start : at + _QUOTED_AFTER].split("\n")
    pointer = " " * (at - quote_start) + "^"
    return ValueError(
        f"{argument}, line {line_number}, column {at - line_start + 1}: {message}\n"
        f"  {_NOT_ONE_COLUMN.sub(' ', quote)}\n"
        f"  {pointer}"
    )
