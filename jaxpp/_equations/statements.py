"""Divide a text into statements, and set aside what papers print around them.

Those are equations' numbers, linking words, the ranges of indices, and conditions such as t ≥ 0.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from .grammar import OPERATORS, Word, closing, joined, outside_brackets, parted, words_of
from .source import Source
from .tree import MistakeError

_BOUND = r"(?:\d+|[^\W\d_]\w*(?: ?[-−+] ?\d+)?)"
_LIST = rf"(?:\d+\s*,\s*)*\d+\s*(?:,?\s*(?:…|⋯|\.\.\.?)\s*,?\s*{_BOUND}|,\s*\d+(?![\w.]))"
_INDICES = r"(?P<indices>[a-z](?:\s*,\s*[a-z])*)"
_RANGES = [
    re.compile(rf"(?<![\w{{⟮])(?P<open>\(\s*)?{body}(?(open)\s*\))")
    for body in (
        rf"{_INDICES}\s*(?:=|∈\s*(?P<set>\{{))\s*(?P<list>{_LIST})(?(set)\s*\}})",
        rf"(?P<first>\d+)\s*(?:≤|<=)\s*(?=[ijk]){_INDICES}\s*(?:≤|<=)\s*(?P<last>{_BOUND})(?!\s*\)\s*[\w(])",
    )
]
_ALL_TIME = re.compile(r"\bt\s*∈\s*(?:[\[(]\s*0\s*,\s*(?:\+?\s*∞|T)\s*[\])]|[Rℝ]\S*)")
_LABEL = re.compile(r"\((?:[1-9]\d*(?:\.\d+)*[a-z]?|[A-Z]\.\d+)\)")
_DIFFERENTIAL_END = re.compile(r"[dⅆ](t|[BWNÑ]\S{0,12}?)(\(t\))?$|[dⅆ]\w\)$")
_LINKS = {"and", "with", "where", "for", "all"}


class Range(NamedTuple):
    """The values of an index, as in i = 1, …, n."""

    letter: str
    at: int
    listed: list[int]  # those that are printed before any dots
    last: list[Word]  # what follows the dots; empty if there are none


class Statement(NamedTuple):
    left: Sequence[Word]
    right: Sequence[Word]
    is_start: bool = False  # as x(0) = 1 is; `left` then holds the name alone


def _blanked(text: str, start: int, end: int) -> str:
    return text[:start] + " " * (end - start) + text[end:]


def _without_ranges(text: str) -> tuple[str, list[Range]]:
    found = []
    text = re.sub("#.*", lambda x: " " * len(x[0]), text)
    for match in [x for pattern in _RANGES for x in pattern.finditer(text)]:
        parts, before = match.groupdict(), text[max(match.start() - 80, 0) : match.start()]
        if re.search(r"[_^][{(⟮][^})⟯]*$|[=+*/-]\s*$", before):  # it is a limit, or a step
            continue
        listed, *last = re.split(
            r"…|⋯|\.\.\.?", parts.get("list") or f"{parts['first']}…{parts['last']}"
        )
        words = [x._replace(at=match.start()) for x, _ in words_of("".join(last).strip(", \t\n"))]
        numbers = list(map(int, re.findall(r"\d{1,9}", listed)))
        found += [
            Range(x, match.start(), numbers, words) for x in re.findall("[a-z]", match["indices"])
        ]
        text = _blanked(text, *match.span())
    return _ALL_TIME.sub(lambda x: " " * len(x[0]), text), sorted(found, key=lambda x: x.at)


def _without_system_brace(text: str) -> str:
    """A tall brace before a system, or after one, stands for nothing."""
    for match in re.finditer(r"(?m)^[ \t]*(\([\w.]+\))?[ \t]*(\{)(?=[^=}]*=)", text):
        text = _blanked(text, *match.span(2))
    for match in reversed(list(re.finditer(r"(?m)\}(?=[ \t.,]*(\([\w.]+\))?[ \t]*$)", text))):
        if text.count("}", 0, match.end()) > text.count("{", 0, match.end()):
            text = _blanked(text, *match.span())
    return text


def _lines(source: Source, text: str, is_known: Callable[[str], bool]) -> list[list[Word]]:
    """The runs of words between line ends, punctuation and linking words."""
    pieces: list[list[Word]] = [[]]
    for word, depth in words_of(text, source.is_latex):
        is_stop = word.text == "." and not text[word.at + 1 : word.at + 2].strip(" \t\n(")
        is_link = word.text in _LINKS and not is_known(word.text)
        if not depth and (word.type in ("BREAK", "COMMA") or is_stop or is_link):
            pieces.append([])
        elif word.text != "\n":
            pieces[-1].append(word)
    return [piece for piece in pieces if piece]


def _without_labels(piece: list[Word], goes_on: bool) -> list[Word]:
    """An equation's number stands first, or last and apart, or last after a differential."""
    if piece[0].text == "(" and not goes_on:
        end = closing(piece, 0) + 1
        is_alone = end == len(piece) or any(x.type == "EQUALS" for x in piece[end:])
        piece = piece[end:] if is_alone and _LABEL.fullmatch(joined(piece[:end])) else piece
    start = max(outside_brackets(piece), default=0)
    if start and _LABEL.fullmatch(joined(piece[start:])) and piece[start].text == "(":
        follows_factor = piece[start - 1].type in ("NAME", "NUMBER", "CLOSE", "RAISED")
        is_sure = piece[start].is_apart or _DIFFERENTIAL_END.search(joined(piece[:start][-12:]))
        return piece[:start] if follows_factor and is_sure else piece
    return piece


def _relations(piece: Sequence[Word]) -> list[int]:
    return [k for k in outside_brackets(piece) if piece[k].type in ("EQUALS", "COMPARE")]


def _at_gaps(piece: list[Word]) -> Iterator[list[Word]]:
    """Several statements on one line, as in dx = … dt    t ≥ 0, are parted by wide gaps."""
    marks, start = _relations(piece), 0
    for before, mark in zip(marks, marks[1:], strict=False):
        places = (k for k in outside_brackets(piece[:mark], before + 1) if k > before + 1)
        gaps = [k for k in places if piece[k].is_apart and piece[k - 1].type not in OPERATORS]
        if gaps := [k for k in gaps if piece[k].type not in OPERATORS]:
            yield piece[start : gaps[-1]]
            start = gaps[-1]
    yield piece[start:]


def _started(words: Sequence[Word]) -> list[Sequence[Word]] | None:
    """The names in x(0), or in (x(0), y(0)); None for any other left side."""
    is_tuple = bool(words) and words[0].text == "(" and closing(words, 0) == len(words) - 1
    entries = parted(words[1:-1], "COMMA") if is_tuple else [words]
    if all(len(x) > 3 and x[0].type == "NAME" and joined(x[-3:]) == "(0)" for x in entries):
        return [x[:-3] for x in entries]
    return None


def _starts(piece: list[Word]) -> Iterator[Statement]:
    """From x(0) = y(0) = 1 > 0 and its like."""
    *lefts, right = parted(parted(piece, "COMPARE")[0], "EQUALS")
    for left in lefts:
        if not (names := _started(left)):
            continue
        is_tuple = len(names) > 1 and right and right[0].text == "("
        values = parted(right[1:-1], "COMMA") if is_tuple else [right]
        if len(values) != len(names) or not all(values):
            raise MistakeError(left[0].at, "each start needs one value. Write x(0) = 1, y(0) = 2.")
        yield from (Statement(*pair, True) for pair in zip(names, values, strict=True))


def _refuse_condition(piece: list[Word], mark: int) -> None:
    """All but those that say that something is positive, which add nothing to a model."""
    left, sign, right = joined(piece[:mark]), piece[mark], joined(piece[mark + 1 :])
    if sign.text == "<" and right.startswith("-") and piece[mark + 1].at == sign.at + 1:
        raise MistakeError(sign.at, "<- is not read. Write = in its place.")
    is_name = re.fullmatch(r"[^-+*/]+", left) and piece[0].type == "NAME"
    if not (is_name and sign.text in (">", "≥", ">=") and right in ("0", "t₀", "t_0", "t0")):
        raise MistakeError(
            sign.at,
            "this condition is not read. Write a step in brackets, as (t > 5); and give events at "
            "fixed times in impulses=, and the states before t = 0 in history=.",
        )


def statements(
    source: Source, is_known: Callable[[str], bool]
) -> tuple[list[Statement], list[Range]]:
    """One goes on past the end of a line within brackets, next to an operator, or in LaTeX."""
    text, ranges = _without_ranges(source.text)
    lines, found = _lines(source, _without_system_brace(text), is_known), list[Statement]()
    right: list[Word] | None = None  # of the statement that a further line may go on with
    for k, line in enumerate(lines):
        if k + 1 < len(lines) and lines[k + 1][0].type == "EQUALS" and not _relations(line):
            lines[k + 1][:0] = line
            continue
        goes_on = right is not None and (not right or right[-1].type in OPERATORS)
        for piece in (y for x in _at_gaps(line) if x and (y := _without_labels(x, goes_on))):
            marks = _relations(piece)
            if marks and _started(piece[: marks[0]]):
                found, right = [*found, *_starts(piece)], None
            elif marks and piece[marks[0]].type == "COMPARE":
                _refuse_condition(piece, marks[0])
            elif len(marks) > 1 and piece[marks[1]].type == "COMPARE":
                raise MistakeError(piece[marks[1]].at, "a step needs brackets, as (t > 5) has.")
            elif len(marks) > 1 or marks == [0]:
                raise MistakeError(
                    piece[marks[-1]].at, "write one name or dx, then one =, on a line."
                )
            elif marks:
                right = piece[marks[0] + 1 :]
                found.append(Statement(piece[: marks[0]], right))
            elif right is not None and (
                goes_on or piece[0].type in OPERATORS or _is_next_line(source, right, piece)
            ):
                right += piece
            else:
                raise MistakeError(
                    piece[0].at,
                    "this is no equation, as it has no =. To go on with the one before, start with "
                    "its +, - or *. Write decimals with a point, and start a comment with #.",
                )
    for statement in (x for x in found if not x.right):
        raise MistakeError(
            statement.left[-1].at, "nothing follows this =. Add the right-hand side."
        )
    return found, ranges


def _is_next_line(source: Source, right: Sequence[Word], piece: Sequence[Word]) -> bool:
    """Whether nothing but the end of a line of LaTeX stands between the two."""
    return (
        source.is_latex
        and not source.text[right[-1].at + len(right[-1].text) : piece[0].at].strip()
    )
