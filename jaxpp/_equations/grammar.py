"""The characters and the grammar of equations, and a text's division into statements."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

from .tree import MistakeError

MOST_CHARACTERS, MOST_BRACKETS = 50_000, 30
_GRAMMAR = r"""
sum: signed ((PLUS | MINUS) signed)*
?signed: term | (PLUS | MINUS) term -> sign
term: factor (factor | (TIMES | OVER) operand)*
?operand: factor | MINUS factor -> sign
?factor: atom | atom POWER operand -> power | atom RAISED -> raised | BARE factor -> bare
?atom: NUMBER -> number | NAME -> name | OPEN sum CLOSE -> group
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
OPEN: /[(\[{]/
CLOSE: /[)\]}]/
COMMA: ","
EQUALS: /:?=/
PRIME: /['′’]/
BREAK: /[\n;]/
OTHER.-1: /./
%declare CALL
%ignore /#[^\n]*/
%ignore /([^\S\n]|[\u200b\ufeff])+/
"""
_PAIRS = dict(zip("([{", ")]}", strict=True))
_OPERATORS = ("PLUS", "MINUS", "TIMES", "OVER")
_FIXES = {
    "\\": "LaTeX is not read. Type σ₁ or sigma1 for \\sigma_1, and a/b for a fraction.",
    "∫": "Write jumps as γ₁ x dÑ, and give a law of their sizes in gamma=.",
    "∘": "Noise is read in Itô's sense. Add Stratonovich's correction to the drift yourself.",
    "|": "Write abs(x).",
    "`": "It looks like part of a Markdown fence. Keep only the equations.",
    "%": "A comment starts with #.",
}


class Word(NamedTuple):
    """A token. A name also has its meaning, once that is known."""

    type: str
    text: str
    at: int
    meaning: Any = None


@cache
def parser() -> Any:
    from lark import Lark

    keep = type(
        "Keep", (), {"always_accept": ("EQUALS", "PRIME", "BREAK", "OTHER"), "process": iter}
    )
    return Lark(_GRAMMAR, start="sum", parser="lalr", lexer="basic", postlex=keep)


def _words(text: str) -> Iterator[tuple[Word, int]]:
    """Each with the number of brackets around it."""
    if len(text) > MOST_CHARACTERS:
        raise MistakeError(MOST_CHARACTERS, f"the limit is {MOST_CHARACTERS:,} characters.")
    opened: list[Word] = []
    for token in parser().lex(text):
        word = Word(token.type, token.value, token.start_pos)
        if word.type == "OTHER" and word.text != ".":
            fix = _FIXES.get(word.text, "Remove it, or start a comment with #.")
            raise MistakeError(word.at, f"{word.text!r} has no meaning here. {fix}")
        if word.type == "CLOSE" and (not opened or _PAIRS[opened.pop().text] != word.text):
            raise MistakeError(word.at, f"this {word.text} closes no such bracket. Match them up.")
        if word.type == "EQUALS" and opened:
            break
        yield word, len(opened)
        opened += [word] * (word.type == "OPEN")
        if len(opened) > MOST_BRACKETS:
            raise MistakeError(
                word.at, f"the limit is {MOST_BRACKETS} brackets within one another."
            )
    if opened:
        raise MistakeError(
            opened[-1].at, f"this bracket is not closed. Add {_PAIRS[opened[-1].text]}."
        )


class Statement(NamedTuple):
    left: Sequence[Word]
    right: Sequence[Word]


def statements(text: str) -> list[Statement]:
    """A statement goes on after the end of a line within brackets, or next to an operator."""
    pieces: list[list[Word]] = [[]]
    for word, depth in _words(text):
        if word.type not in ("BREAK", "COMMA") or (depth and word.text != "\n"):
            pieces[-1].append(word)
        elif not depth:
            pieces.append([])
    found: list[tuple[list[Word], list[Word], Word]] = []
    for piece in pieces:
        piece = piece[:-1] if piece and piece[-1].text == "." else piece
        marks = [k for k, word in enumerate(piece) if word.type == "EQUALS"]
        if len(marks) > 1 or marks == [0]:
            raise MistakeError(piece[marks[-1]].at, "write one name or dx, then one =, on a line.")
        if marks:
            found.append((piece[: marks[0]], piece[marks[0] + 1 :], piece[marks[0]]))
        elif piece:
            before = found[-1][1] if found else None
            ends = [x.type in _OPERATORS for x in (piece[0], *(before or ())[-1:])]
            if before is None or (before and not any(ends)):
                raise MistakeError(
                    piece[0].at,
                    "this is no equation, as it has no =. To go on with the one before, start with "
                    "+ or -. Write decimals with a point, and start a comment with #.",
                )
            before += piece
    for _, _, equals in (x for x in found if not x[1]):
        raise MistakeError(equals.at, "nothing follows this =. Add the right-hand side.")
    return [Statement(left, right) for left, right, _ in found]


def expression_words(text: str) -> list[Word]:
    """The words of a text that holds one expression, and no equation."""
    words = [word for word, _ in _words(text) if word.type != "BREAK"]
    for word in (word for word in words if word.type == "EQUALS"):
        raise MistakeError(word.at, "an expression has no =. Write its right-hand side alone.")
    if not words:
        raise MistakeError(0, "this is empty. Write an expression, such as h x.")
    return words


def located(text: str, mistake: MistakeError, argument: str = "equations") -> str:
    """The message with its line and column, and that part of the line."""
    at = min(mistake.at, len(text))
    start = text.rfind("\n", 0, at) + 1
    first = max(start, at - 60)
    shown = re.sub(r"[^\w!-~\u00a1-\u2027\u2100-\u2aff]", " ", text[first : at + 40].split("\n")[0])
    place = f"line {text.count(chr(10), 0, at) + 1}, column {at - start + 1}"
    return f"{argument}, {place}: {mistake}\n  {shown}\n  {' ' * (at - first)}^"
