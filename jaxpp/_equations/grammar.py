"""The characters and the grammar of equations, and ways to move about among their words."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

from .tree import MistakeError

MOST_BRACKETS = 30
_GRAMMAR = r"""
sum: signed ((PLUS | MINUS) signed)*
?signed: term | (PLUS | MINUS) term -> sign
term: factor (factor | (TIMES | OVER) operand)*
?operand: factor | MINUS factor -> sign
?factor: atom | atom POWER operand -> power | atom RAISED -> raised | BARE factor -> bare
     | atom BANG -> factorial
?atom: NUMBER -> number | NAME -> name | OPEN sum CLOSE -> group
     | OPEN sum (COMPARE sum)+ CLOSE -> step
     | CALL OPEN sum (COMMA sum)* CLOSE -> call

NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+−]?[0-9]+)?/
RAISED.2: /⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+/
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
%declare CALL
%ignore /#[^\n]*/
%ignore /([^\S\n]|[\u200b\ufeff])+/
"""
_PAIRS = dict(zip("([{⟮", ")]}⟯", strict=True))
OPERATORS = ("PLUS", "MINUS", "TIMES", "OVER")
_FIXES = {
    "…": "Write the terms out, or as a sum: ∑_{j=1}^n.",
    "&": "Write (a < t)(t < b) for two steps at once.",
    "∘": "Noise is read in Itô's sense. Write Stratonovich's g(x) ∘ dB as g g′/2 dt + g dB, with "
    "the derivative g′ worked out.",
    "`": "It looks like part of a Markdown fence. Keep only the equations.",
    "%": "Write 5% as 0.05. A comment starts with #, and a remainder is mod(a, b).",
}
_UNKNOWN_SIGN = (
    "Copying from a PDF can turn a minus or another sign into it. Look at the original, and type "
    "what stands there. A comment starts with #."
)


class Word(NamedTuple):
    """A token. A name also has its meaning, once that is known."""

    type: str
    text: str
    at: int
    meaning: Any = None
    is_apart: bool = False  # a wide gap stands before it


NO_WORD = Word("NONE", " ", -9)
"""What a rule sees when it looks past either end of an expression."""


def touches(first: Word, second: Word) -> bool:
    """Whether no space stands between two words."""
    return first.at + len(first.text) == second.at


@cache
def parser() -> Any:
    from lark import Lark

    # These words are dealt with before the parser sees an expression.
    early = "EQUALS PRIME BREAK OTHER BAR UNDER SUM INTEGRAL INFINITY".split()
    keep = type("Keep", (), {"always_accept": early, "process": iter})
    return Lark(_GRAMMAR, start="sum", parser="lalr", lexer="basic", postlex=keep)


def words_of(text: str, is_latex: bool = False) -> Iterator[tuple[Word, int]]:
    """Each word, with the number of brackets around it."""
    opened: list[tuple[Word, bool]] = []  # with whether it holds the limit of a sum or an integral
    last = Word("BREAK", "", 0)
    for token in parser().lex(text):
        space = text[last.at + len(last.text) : token.start_pos]
        is_apart = "\t" in space or (len(space) > 1 and not is_latex)
        word = Word(token.type, token.value, token.start_pos, None, is_apart)
        in_limit = bool(opened) and opened[-1][1]
        if word.type == "OTHER" and word.text != "." and not in_limit:
            fix = _FIXES.get(word.text, _UNKNOWN_SIGN)
            raise MistakeError(word.at, f"{word.text!r} has no meaning here. {fix}")
        if word.type == "CLOSE" and (not opened or _PAIRS[opened.pop()[0].text] != word.text):
            raise MistakeError(word.at, f"this {word.text} closes no such bracket. Match them up.")
        if word.type == "EQUALS" and opened and not in_limit:
            break
        yield word, len(opened)
        opened += [(word, in_limit or last.type == "UNDER")] * (word.type == "OPEN")
        if len(opened) > MOST_BRACKETS:
            raise MistakeError(
                word.at, f"the limit is {MOST_BRACKETS} brackets within one another."
            )
        last = word
    if opened:
        bracket = opened[-1][0]
        raise MistakeError(bracket.at, f"this bracket is not closed. Add {_PAIRS[bracket.text]}.")


def expression_words(text: str) -> list[Word]:
    """The words of a text that holds one expression, and no equation."""
    words = [word for word, _ in words_of(text) if word.type != "BREAK"]
    for word in (word for word in words if word.type == "EQUALS"):
        raise MistakeError(word.at, "an expression has no =. Write its right-hand side alone.")
    if not words:
        raise MistakeError(0, "this is empty. Write an expression, such as h x.")
    return words


def closing(words: Sequence[Word], opening: int) -> int:
    """The place of the bracket that closes the one at `opening`."""
    depth = 0
    for k in range(opening, len(words)):
        depth += (words[k].type == "OPEN") - (words[k].type == "CLOSE")
        if not depth:
            break
    return k


def outside_brackets(words: Sequence[Word], first: int = 0) -> Iterator[int]:
    """The places from `first` on, with each bracket as its opening, until an outer one closes."""
    k = first
    while k < len(words) and words[k].type != "CLOSE":
        yield k
        k = closing(words, k) + 1 if words[k].type == "OPEN" else k + 1


def parted(words: Sequence[Word], *types: str) -> list[list[Word]]:
    """The runs of words between those of these types that stand outside all brackets."""
    cuts = [k for k in outside_brackets(words) if words[k].type in types]
    return [list(words[a + 1 : b]) for a, b in zip([-1, *cuts], [*cuts, len(words)], strict=True)]


def bracketed(words: Sequence[Word], at: int) -> list[Word]:
    """In brackets that keep them together, and hold no function's arguments."""
    return [Word("OPEN", "⟮", at), *words, Word("CLOSE", "⟯", at)]


def joined(words: Sequence[Word]) -> str:
    """Their text, without spaces and without such brackets."""
    return re.sub("[⟮⟯]", "", "".join(word.text for word in words)).replace("−", "-")


def limits(words: Sequence[Word], sign: int) -> tuple[list[Word], list[Word], int]:
    """The lower and the upper limit of the ∑ or ∫ at `sign`, and the place after them."""
    found, k = {"UNDER": list[Word](), "POWER": list[Word]()}, sign + 1
    while k + 1 < len(words) and words[k].type in found and not found[words[k].type]:
        first = k + 1
        last = min(first + (words[first].type in ("MINUS", "PLUS")), len(words) - 1)
        is_group = words[first].type == "OPEN"
        last = closing(words, first) if is_group else last
        if not is_group and words[last].type not in ("NAME", "NUMBER", "INFINITY"):
            raise MistakeError(words[last].at, "this cannot be a limit. Put the limit in braces.")
        found[words[k].type], k = list(words[first + is_group : last + 1 - is_group]), last + 1
    return found["UNDER"], found["POWER"], k
