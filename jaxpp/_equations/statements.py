"""Divide a text into statements, and set aside what papers print around them.

    (2.1)  dx_i = x_i (r_i − x_i) dt
                  + σ x_i dB_i,   t ≥ 0,  with x_i(0) = 1,  i = 1, …, n

gives an equation, a start, and the range of the index i. The equation's number, the linking word
and the condition t ≥ 0 are dropped.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from .grammar import (
    ENDS_FACTOR,
    OPERATORS,
    Word,
    closing,
    joined,
    outside_brackets,
    split_at,
    touches,
    words_of,
)
from .source import Source
from .tree import MistakeError

_LINKING_WORDS = {"and", "with", "where", "for", "all"}
_COMMENT = re.compile("#.*")

# The parts of an index's range.
_DOTS = r"(?:…|⋯|\.\.\.?)"
_BOUND = r"(?:\d+|[^\W\d_]\w*(?:[ ]?[-−+][ ]?\d+)?)"  # 5, n or n − 1
_INDICES = r"(?P<indices>[a-z](?:\s*,\s*[a-z])*)"  # i, or i, j
_LISTED_RANGE = rf"""
    {_INDICES} \s* (?: = | ∈ \s* (?P<set>\{{) ) \s*         # i =   or   i ∈ {{
    (?P<list>
        (?: \d+ \s* , \s* )* \d+ \s*                        # 1, 2
        (?: ,? \s* {_DOTS} \s* ,? \s* {_BOUND}              # , …, n
          | , \s* \d+ (?![\w.]) )                           # or a last number
    )
    (?(set) \s* \}} )
"""
_INEQUALITY_RANGE = rf"""
    (?P<first>\d+) \s* (?:≤|<=) \s* (?=[ijk]) {_INDICES}    # 1 ≤ i
    \s* (?:≤|<=) \s* (?P<last>{_BOUND})                     # ≤ n
    (?! \s* \) \s* [\w(] )                                  # but not the step in (1 ≤ i ≤ n) x
"""
# Either kind may stand in round brackets, but not within a name or a subscript.
_RANGES = [
    re.compile(rf"(?<![\w{{⟮]) (?P<open>\(\s*)? {body} (?(open)\s*\))", re.VERBOSE)
    for body in (_LISTED_RANGE, _INEQUALITY_RANGE)
]
# What looks like a range is none if an open script, or an operator, comes just before it.
_BEFORE_NO_RANGE = re.compile(r"[_^][{(⟮][^})⟯]*$|[=+*/-]\s*$")
_LOOK_BACK = 80  # characters in which to look for that
_NUMBER_IN_RANGE = re.compile(r"\d{1,9}")
_ALL_TIME = re.compile(r"\bt\s*∈\s*(?:[\[(]\s*0\s*,\s*(?:\+?\s*∞|T)\s*[\])]|[Rℝ]\S*)")  # t ∈ [0, ∞)

# A tall brace at the start of a system's first line, or at the end of a line. An equation's number
# may stand beyond it.
_OPENING_BRACE = re.compile(r"(?m)^[ \t]*(\([\w.]+\))?[ \t]*(?P<brace>\{)(?=[^=}]*=)")
_CLOSING_BRACE = re.compile(r"(?m)\}(?=[ \t.,]*(\([\w.]+\))?[ \t]*$)")

_EQUATION_NUMBER = re.compile(r"\((?:[1-9]\d*(?:\.\d+)*[a-z]?|[A-Z]\.\d+)\)")  # (3), (2.1a), (A.2)
# The end of a term such as x dt, x dB₁(t) or x N(dt, du).
_ENDS_IN_DIFFERENTIAL = re.compile(r"[dⅆ](t|[BWNÑ]\S{0,12}?)(\(t\))?$|[dⅆ]\w\)$")
_WORDS_IN_DIFFERENTIAL = 12  # no differential is spelt with more
_NO_OPERATOR = re.compile(r"[^-+*/]+")


class IndexRange(NamedTuple):
    """The values of an index, as in i = 1, 2, …, n.

    Attributes:
        letter: The index.
        at: The range's offset in the text.
        listed: The values that are printed before any dots.
        last: The words after the dots; empty if there are no dots.
    """

    letter: str
    at: int
    listed: list[int]
    last: list[Word]


class Statement(NamedTuple):
    """The two sides of an equals sign. For a start, x(0) = 1, `left` holds the name alone."""

    left: Sequence[Word]
    right: Sequence[Word]
    is_start: bool = False


def read_statements(
    source: Source, is_declared: Callable[[str], bool]
) -> tuple[list[Statement], list[IndexRange]]:
    """Return a text's statements, and the ranges of its indices.

    A statement goes on past the end of a line within brackets, next to an operator, or in LaTeX.

    Args:
        source: The text.
        is_declared: Tells the user's names, which are not taken for linking words such as "for".
    """
    text, ranges = _without_ranges(source.text)
    lines = _lines(_without_system_braces(text), source.is_latex, is_declared)

    statements: list[Statement] = []
    # The right side of the last equation, which grows in place if a further line goes on with it.
    right: list[Word] | None = None
    for line in _with_left_sides_joined(lines):
        is_unfinished = right is not None and (not right or right[-1].type in OPERATORS)
        for numbered_piece in _split_at_wide_gaps(line):
            piece = _without_equation_number(numbered_piece, is_unfinished)
            if not piece:
                continue
            relations = _relations(piece)
            if not relations:
                if right is None or not (is_unfinished or _goes_on(right, piece, source)):
                    raise _no_equation(piece)
                right += piece
            elif _started_names(piece[: relations[0]]):
                statements += _starts(piece)
                right = None
            elif piece[relations[0]].type == "COMPARE":
                _check_condition(piece, relations[0])
            else:
                equals = _only_equals_sign(piece, relations)
                right = piece[equals + 1 :]
                statements.append(Statement(piece[:equals], right))

    for statement in statements:
        if not statement.right:
            raise MistakeError(
                statement.left[-1].at, "nothing follows this =. Add the right-hand side."
            )
    return statements, ranges


# What is dropped from the characters. It is blanked, so that all else keeps its offset.


def _blanked(text: str, start: int, end: int) -> str:
    return text[:start] + " " * (end - start) + text[end:]


def _spaces(match: re.Match[str]) -> str:
    return " " * len(match[0])


def _without_ranges(text: str) -> tuple[str, list[IndexRange]]:
    """Take out the comments, the ranges of indices and any t ∈ [0, ∞). Return those ranges too."""
    text = _COMMENT.sub(_spaces, text)
    ranges = []
    for match in [match for pattern in _RANGES for match in pattern.finditer(text)]:
        before = text[max(match.start() - _LOOK_BACK, 0) : match.start()]
        if not _BEFORE_NO_RANGE.search(before):
            ranges += _ranges_in(match)
            text = _blanked(text, *match.span())
    ranges.sort(key=lambda index_range: index_range.at)
    return _ALL_TIME.sub(_spaces, text), ranges


def _ranges_in(match: re.Match[str]) -> list[IndexRange]:
    """Return one range for each index of a match such as i, j = 1, …, n."""
    values = match.groupdict().get("list") or f"{match['first']}…{match['last']}"
    before_dots, *after_dots = re.split(_DOTS, values)
    listed = [int(digits) for digits in _NUMBER_IN_RANGE.findall(before_dots)]
    bound = "".join(after_dots).strip(", \t\n")
    last = [word._replace(at=match.start()) for word, _ in words_of(bound)]
    letters = re.findall("[a-z]", match["indices"])
    return [IndexRange(letter, match.start(), listed, last) for letter in letters]


def _without_system_braces(text: str) -> str:
    for match in _OPENING_BRACE.finditer(text):
        text = _blanked(text, *match.span("brace"))
    for match in reversed(list(_CLOSING_BRACE.finditer(text))):
        has_no_partner = text.count("}", 0, match.end()) > text.count("{", 0, match.end())
        if has_no_partner:
            text = _blanked(text, *match.span())
    return text


# From words to pieces, each of which is a statement, a condition, or the rest of a statement


def _lines(text: str, is_latex: bool, is_declared: Callable[[str], bool]) -> list[list[Word]]:
    """Split the words at line ends, punctuation and linking words that are outside all brackets."""
    lines: list[list[Word]] = [[]]
    for word, depth in words_of(text, is_latex):
        following = text[word.at + 1 : word.at + 2]
        is_full_stop = word.text == "." and following in ("", " ", "\t", "\n", "(")
        is_link = word.text in _LINKING_WORDS and not is_declared(word.text)
        if depth == 0 and (word.type in ("BREAK", "COMMA") or is_full_stop or is_link):
            lines.append([])
        elif word.text != "\n":
            lines[-1].append(word)
    return [line for line in lines if line]


def _with_left_sides_joined(lines: Sequence[list[Word]]) -> list[list[Word]]:
    """Join a line that holds only a left side with the next, if that one starts with =."""
    result: list[list[Word]] = []
    for line in lines:
        if result and line[0].type == "EQUALS" and not _relations(result[-1]):
            result[-1] = result[-1] + line
        else:
            result.append(line)
    return result


def _relations(piece: Sequence[Word]) -> list[int]:
    """Return the indices of the signs =, <, ≥ and so on that stand outside all brackets."""
    return [k for k in outside_brackets(piece) if piece[k].type in ("EQUALS", "COMPARE")]


def _split_at_wide_gaps(line: list[Word]) -> Iterator[list[Word]]:
    """Part statements that share a line, at the last wide gap between each two of their signs."""
    start = 0
    for relation, next_relation in pairwise(_relations(line)):
        between = list(outside_brackets(line[:next_relation], relation + 1))
        gaps = [
            k
            for k in between[1:]  # the first word belongs to the sign before it
            if line[k].is_apart and not {line[k - 1].type, line[k].type} & set(OPERATORS)
        ]
        if gaps:
            yield line[start : gaps[-1]]
            start = gaps[-1]
    yield line[start:]


def _without_equation_number(piece: list[Word], is_unfinished: bool) -> list[Word]:
    """Drop a number such as (2.1), where it cannot be a factor.

    That is so if it stands alone or before an equation, unless the line before `is_unfinished`.
    It is also so at the end, after a wide gap or a differential.
    """
    if piece[0].text == "(" and not is_unfinished:
        rest = piece[closing(piece, 0) + 1 :]
        is_number = _EQUATION_NUMBER.fullmatch(joined(piece[: closing(piece, 0) + 1]))
        if is_number and (not rest or any(word.type == "EQUALS" for word in rest)):
            piece = rest

    last_start = max(outside_brackets(piece), default=0)
    before = piece[:last_start]
    last = piece[last_start:]
    if not before or last[0].text != "(" or not _EQUATION_NUMBER.fullmatch(joined(last)):
        return piece
    follows_differential = _ENDS_IN_DIFFERENTIAL.search(joined(before[-_WORDS_IN_DIFFERENTIAL:]))
    if before[-1].type in ENDS_FACTOR and (last[0].is_apart or follows_differential):
        return before
    return piece


# The kinds of piece


def _goes_on(right: Sequence[Word], piece: Sequence[Word], source: Source) -> bool:
    """Test whether a piece with no = is the rest of this right side."""
    if piece[0].type in OPERATORS:
        return True
    # The end of a line of LaTeX may break a product, but punctuation ends the equation.
    between = source.text[right[-1].at + len(right[-1].text) : piece[0].at]
    return source.is_latex and not between.strip()


def _no_equation(piece: Sequence[Word]) -> MistakeError:
    return MistakeError(
        piece[0].at,
        "this is no equation, as it has no =. To go on with the one before, start with "
        "its +, - or *. Write decimals with a point, and start a comment with #.",
    )


def _only_equals_sign(piece: Sequence[Word], relations: list[int]) -> int:
    """Return the index of an equation's =, and refuse any further sign of relation."""
    equals, *further = relations
    if further and piece[further[0]].type == "COMPARE":
        raise MistakeError(piece[further[0]].at, "a step needs brackets, as (t > 5) has.")
    if further or equals == 0:
        raise MistakeError(piece[relations[-1]].at, "write one name or dx, then one =, on a line.")
    return equals


def _started_names(left: Sequence[Word]) -> list[Sequence[Word]]:
    """Return the names in x(0), or in (x(0), y(0)). For any other left side return none."""
    is_tuple = bool(left) and left[0].text == "(" and closing(left, 0) == len(left) - 1
    names = []
    for entry in split_at(left[1:-1], "COMMA") if is_tuple else [left]:
        name = entry[:-3]  # all but the three words "(", "0" and ")"
        if not name or name[0].type != "NAME" or joined(entry[-3:]) != "(0)":
            return []
        names.append(name)
    return names


def _starts(piece: list[Word]) -> Iterator[Statement]:
    """Yield a start for each name in x(0) = y(0) = 1 > 0, or in (x(0), y(0)) = (1, 2)."""
    before_condition = split_at(piece, "COMPARE")[0]
    *lefts, right = split_at(before_condition, "EQUALS")
    for left in lefts:
        names = _started_names(left)
        if not names:
            continue  # it is the x₀ of x(0) = x₀ = 1
        is_tuple = len(names) > 1 and right and right[0].text == "("
        values = split_at(right[1:-1], "COMMA") if is_tuple else [right]
        if len(values) != len(names) or not all(values):
            raise MistakeError(left[0].at, "each start needs one value. Write x(0) = 1, y(0) = 2.")
        for name, value in zip(names, values, strict=True):
            yield Statement(name, value, is_start=True)


def _check_condition(piece: list[Word], relation: int) -> None:
    """Let pass a condition such as t ≥ 0 or r > 0, which adds nothing. Refuse any other."""
    left = joined(piece[:relation])
    sign = piece[relation]
    right = joined(piece[relation + 1 :])
    if sign.text == "<" and right.startswith("-") and touches(sign, piece[relation + 1]):
        raise MistakeError(sign.at, "<- is not read. Write = in its place.")  # R's assignment

    is_name = _NO_OPERATOR.fullmatch(left) and piece[0].type == "NAME"
    if not (is_name and sign.text in (">", "≥", ">=") and right in ("0", "t₀", "t_0", "t0")):
        raise MistakeError(
            sign.at,
            "this condition is not read. Write a step in brackets, as (t > 5); and give events at "
            "fixed times in impulses=, and the states before t = 0 in history=.",
        )
