"""Cut plain characters into words, by the grammar of equations, and find one's way among them.

    dx = σ₁x dB    gives    NAME "dx", EQUALS "=", NAME "σ₁x", NAME "dB"

A NAME is any run of letters. That σ₁x is two factors is decided later, from the declared names.

The reader adds brackets of its own, ⟮ and ⟯, where LaTeX or a sum keeps things together without
printing any. Unlike ( and ), they never hold the arguments of a function or of x(t).
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from .tree import Leaf, MistakeError

if TYPE_CHECKING:
    from lark import Lark, Token

MOST_BRACKETS = 30  # within one another; far more than any printed model has

# In the notation of the parser Lark. The rules describe one expression, whose names have their
# meanings. "-> x" names a kind of branch, and ".2" lets a terminal win over the others.
_GRAMMAR = r"""
sum: signed ((PLUS | MINUS) signed)*
?signed: term | (PLUS | MINUS) term -> sign
term: factor (factor | (TIMES | OVER) operand)*
?operand: factor | MINUS factor -> sign
?factor: atom
     | atom POWER operand -> power              // x^2
     | atom RAISED -> raised                    // x²
     | BARE factor -> bare                      // √x or ln x: a function with no brackets
     | atom BANG -> factorial
?atom: NUMBER -> number
     | NAME -> name
     | OPEN sum CLOSE -> group
     | OPEN sum (COMPARE sum)+ CLOSE -> step    // (t > 5)
     | CALL OPEN sum (COMMA sum)* CLOSE -> call

NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+−]?[0-9]+)?/
RAISED.2: /⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+/
// Letters, digits, accents and subscripts such as _{i,j}; but no leading digit, and no power.
NAME: /(?![\d₀-₉_])(_\{[\w,]+\}|~|[\u0300-\u036f]|(?![⁰¹²³⁴⁵⁶⁷⁸⁹])\w)+/
BARE: "√"
POWER.2: "^" | "**"
PLUS: "+"
MINUS: /[-−–—‐‑⁻]/
TIMES: /[*·⋅×∗•]/
OVER: /[\/÷∕⁄]/
OPEN: /[(\[{⟮]/
CLOSE: /[)\]}⟯]/
COMMA: ","
COMPARE.2: /[<>]=?|[≤≥≠∈]|!=/
BANG: "!"
BAR: "|"
UNDER: "_"
SUM: "∑"
INTEGRAL: "∫"
INFINITY: "∞"
EQUALS: /:?=/
PRIME: /['′’]/
BREAK: /[\n;]/
OTHER.-1: /./
// A NAME becomes a CALL once we know that it is applied to the bracket after it.
%declare CALL
// Comments, and all spaces but the end of a line.
%ignore /#[^\n]*/
%ignore /([^\S\n]|[\u200b\ufeff])+/
"""

OPERATORS = ("PLUS", "MINUS", "TIMES", "OVER")
ENDS_FACTOR = ("NAME", "NUMBER", "CLOSE", "RAISED")
"""The types of word with which a factor can end."""
NO_MEANING = Leaf("", None)

_CLOSING_BRACKET = {"(": ")", "[": "]", "{": "}", "⟮": "⟯"}
_INVISIBLE_BRACKETS = re.compile("[⟮⟯]")
_ADVICE_ON_SIGNS = {
    "…": "Write the terms out, or as a sum: ∑_{j=1}^n.",
    "&": "Write (a < t)(t < b) for two steps at once.",
    "∘": "Noise is read in Itô's sense. Write Stratonovich's g(x) ∘ dB as g g′/2 dt + g dB, with "
    "the derivative g′ worked out.",
    "`": "It looks like part of a Markdown fence. Keep only the equations.",
    "%": "Write 5% as 0.05. A comment starts with #, and a remainder is mod(a, b).",
}
_ADVICE_ON_OTHER_SIGNS = (
    "Copying from a PDF can turn a minus or another sign into it. Look at the original, and type "
    "what stands there. A comment starts with #."
)


class Word(NamedTuple):
    """One token of a text.

    Attributes:
        type: The grammar's terminal, such as "NAME" or "PLUS".
        text: Its characters.
        at: Its offset in the text.
        meaning: What a name stands for, once that is known.
        is_apart: Whether a wide gap stands before it.
    """

    type: str
    text: str
    at: int
    meaning: Leaf = NO_MEANING
    is_apart: bool = False

    @property
    def kind(self) -> str:
        """The kind of its meaning, such as "param" or "state". It is empty if there is none."""
        return self.meaning.kind

    @property
    def is_invisible(self) -> bool:
        """Whether it is one of the brackets that the reader has added."""
        return self.text in ("⟮", "⟯")


NO_WORD = Word("NONE", " ", at=-9)
"""What a rule sees when it looks past either end of an expression. It touches no real word."""


class Limits(NamedTuple):
    """The limits of a ∑ or a ∫, either of which may be empty, and the index after them."""

    low: list[Word]
    high: list[Word]
    end: int


class _OpenBracket(NamedTuple):
    word: Word
    is_in_subscript: bool  # there the j = 1 of a sum may stand, or any sign that names a set


class _KeepAllWords:
    """Lark drops the terminals that no rule uses, unless a "post-lexer" like this asks for them.

    These ones are dealt with before the parser sees an expression.
    """

    always_accept = tuple("EQUALS PRIME BREAK OTHER BAR UNDER SUM INTEGRAL INFINITY".split())

    def process(self, tokens: Iterator["Token"]) -> Iterator["Token"]:
        return tokens


@cache
def parser() -> "Lark":
    from lark import Lark  # only typed models need it

    return Lark(_GRAMMAR, start="sum", parser="lalr", lexer="basic", postlex=_KeepAllWords())


def words_of(text: str, is_latex: bool = False) -> Iterator[tuple[Word, int]]:
    """Yield each word with the number of brackets around it, and check that the brackets match."""
    brackets: list[_OpenBracket] = []
    previous = Word("BREAK", "", 0)
    for token in parser().lex(text):
        at = token.start_pos or 0
        gap = text[previous.at + len(previous.text) : at]
        # Spaces mean nothing in LaTeX, whose wide gaps have been turned into tabs.
        is_apart = "\t" in gap or (len(gap) > 1 and not is_latex)
        word = Word(token.type, token.value, at, is_apart=is_apart)

        is_in_subscript = bool(brackets) and brackets[-1].is_in_subscript
        if word.type == "OTHER" and word.text != "." and not is_in_subscript:
            advice = _ADVICE_ON_SIGNS.get(word.text, _ADVICE_ON_OTHER_SIGNS)
            raise MistakeError(at, f"{word.text!r} has no meaning here. {advice}")
        if word.type == "EQUALS" and brackets and not is_in_subscript:
            break  # the next equation has begun, so a bracket of this one was left open
        if word.type == "CLOSE":
            expected = _CLOSING_BRACKET[brackets.pop().word.text] if brackets else None
            if word.text != expected:
                raise MistakeError(at, f"this {word.text} closes no such bracket. Match them up.")

        yield word, len(brackets)

        if word.type == "OPEN":
            brackets.append(_OpenBracket(word, is_in_subscript or previous.type == "UNDER"))
        if len(brackets) > MOST_BRACKETS:
            raise MistakeError(at, f"the limit is {MOST_BRACKETS} brackets within one another.")
        previous = word

    if brackets:
        unclosed = brackets[-1].word
        advice = f"Add {_CLOSING_BRACKET[unclosed.text]}."
        raise MistakeError(unclosed.at, f"this bracket is not closed. {advice}")


def expression_words(text: str) -> list[Word]:
    """Return the words of a text that holds one expression, and no equation."""
    words = [word for word, _ in words_of(text) if word.type != "BREAK"]
    if not words:
        raise MistakeError(0, "this is empty. Write an expression, such as h x.")
    for word in words:
        if word.type == "EQUALS":
            raise MistakeError(word.at, "an expression has no =. Write its right-hand side alone.")
    return words


def word_at(words: Sequence[Word], index: int) -> Word:
    """Return the word at an index, or `NO_WORD` if that is past either end."""
    return words[index] if 0 <= index < len(words) else NO_WORD


def touches(first: Word, second: Word) -> bool:
    """Test whether no space stands between two words."""
    return first.at + len(first.text) == second.at


def closing(words: Sequence[Word], first: int) -> int:
    """Return the index of the bracket that closes the one at `first`.

    If the word at `first` opens no bracket, that is `first` itself. If `words` is an excerpt that
    ends before the bracket closes, it is the last index.
    """
    if words[first].type != "OPEN":
        return first
    depth = 0
    for index in range(first, len(words)):
        if words[index].type == "OPEN":
            depth += 1
        elif words[index].type == "CLOSE":
            depth -= 1
        if depth == 0:
            return index
    return len(words) - 1


def inside(words: Sequence[Word], opening: int) -> list[Word]:
    """Return the words within the bracket that opens at this index."""
    return list(words[opening + 1 : closing(words, opening)])


def outside_brackets(words: Sequence[Word], first: int = 0) -> Iterator[int]:
    """Yield the indices from `first` on, skipping from each opening bracket past its end.

    They stop at the end of the bracket, if any, in which `first` itself lies.
    """
    index = first
    while index < len(words) and words[index].type != "CLOSE":
        yield index
        index = closing(words, index) + 1


def split_at(words: Sequence[Word], *types: str) -> list[list[Word]]:
    """Split at the words of these types that stand outside all brackets, as `str.split` would."""
    parts = []
    start = 0
    for index in outside_brackets(words):
        if words[index].type in types:
            parts.append(list(words[start:index]))
            start = index + 1
    return [*parts, list(words[start:])]


def bracketed(words: Sequence[Word], at: int) -> list[Word]:
    """Put the reader's own brackets around the words."""
    return [Word("OPEN", "⟮", at), *words, Word("CLOSE", "⟯", at)]


def joined(words: Sequence[Word]) -> str:
    """Return the words' text, without spaces or the reader's own brackets, and with - for −."""
    return _INVISIBLE_BRACKETS.sub("", "".join(word.text for word in words)).replace("−", "-")


def limits(words: Sequence[Word], sign: int) -> Limits:
    """Read the limits after the ∑ or ∫ at the index `sign`, in whichever order they stand."""
    scripts: dict[str, list[Word]] = {"UNDER": [], "POWER": []}
    index = sign + 1
    while index + 1 < len(words) and words[index].type in scripts:
        script_type = words[index].type
        if scripts[script_type]:
            break
        scripts[script_type], index = _one_limit(words, index + 1)
    return Limits(low=scripts["UNDER"], high=scripts["POWER"], end=index)


def _one_limit(words: Sequence[Word], first: int) -> tuple[list[Word], int]:
    """Read a bracket, or one word with any sign, as in −∞. Also return the index after it."""
    if words[first].type == "OPEN":
        return inside(words, first), closing(words, first) + 1
    has_sign = words[first].type in ("MINUS", "PLUS") and first + 1 < len(words)
    last = first + 1 if has_sign else first
    if words[last].type not in ("NAME", "NUMBER", "INFINITY"):
        raise MistakeError(words[last].at, "this cannot be a limit. Put the limit in braces.")
    return list(words[first : last + 1]), last + 1
