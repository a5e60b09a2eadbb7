"""Parse the words of one expression by the grammar, and refuse products that have two readings.

    a/b + x²    gives    sum(term(name(a), /, name(b)), +, term(raised(name(x), ²)))

This parse tree still shows how the formula was typed, which the checks here need: a/b x is refused,
where (a/b) x is not. reading.py turns it into an expression tree.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .grammar import Word, parser
from .tree import MistakeError, Node


@dataclass(eq=False)
class Branch:
    """A node of the parse tree.

    Attributes:
        rule: Its name in the grammar, such as "sum", "term", "power" or "group".
        parts: The branches and the words of which it is made, in the order of the text.
    """

    rule: str
    parts: list[Any]

    @property
    def branches(self) -> list["Branch"]:
        return [part for part in self.parts if isinstance(part, Branch)]

    @property
    def first_word(self) -> Word:
        part = self.parts[0]
        while isinstance(part, Branch):
            part = part.parts[0]
        return part

    def is_group_in(self, bracket: str) -> bool:
        return self.rule == "group" and self.first_word.text == bracket


def parse(words: Sequence[Word]) -> Branch:
    """Parse words that have their meanings."""
    from lark import Token, Tree, UnexpectedToken  # only typed models need it

    # Our words are not those that Lark's lexer made, so we feed them to the parser one by one.
    parse_state = parser().parse_interactive()
    for word in words:
        try:
            parse_state.feed_token(Token(word.type, word))
        except UnexpectedToken:
            advice = "Look for a missing factor, a doubled sign, or a power that needs brackets."
            raise MistakeError(word.at, f"{word.text} cannot stand here. {advice}") from None
    try:
        root = parse_state.feed_eof()
    except UnexpectedToken:
        last = words[-1]
        raise MistakeError(last.at, f"nothing follows {last.text}. Complete it.") from None

    # The subtrees come from the bottom up, so that a deep one needs no recursion.
    branches: dict[int, Branch] = {}
    for subtree in root.iter_subtrees():
        parts = [
            branches[id(child)] if isinstance(child, Tree) else child.value
            for child in subtree.children
        ]
        branches[id(subtree)] = Branch(str(subtree.data), parts)
    return branches[id(root)]


def with_times_inside_powers(parts: Sequence[Branch | Word]) -> list[Branch | Word]:
    """Rewrite the parts of a term, with x²(t − τ) as x(t − τ)², and {x}(t) as x(t)."""
    result: list[Branch | Word] = []
    for part in parts:
        state = _state_under(result[-1]) if result else None
        if state and isinstance(part, Branch) and _is_time_argument(part):
            state.rule = "call"
            state.parts += part.parts
        else:
            result.append(part)
    return result


def _state_under(part: Branch | Word) -> Branch | None:
    """Find the name of the state that a power raises, or that braces hold alone."""
    if isinstance(part, Word):
        return None
    while part.rule in ("sum", "term", "power", "raised") or part.is_group_in("{"):
        if len(part.branches) > 1 and part.rule != "power":
            return None
        part = part.branches[0]
    return part if part.rule == "name" and part.first_word.kind == "state" else None


def _is_time_argument(branch: Branch) -> bool:
    """Test for a printed bracket that starts with the time, as (t − τ) does."""
    if branch.rule != "group" or branch.is_group_in("⟮"):
        return False
    (first,) = branch.branches
    while first.rule in ("sum", "term"):
        first = first.branches[0]
    return first.rule == "name" and first.first_word.kind in ("time", "dummy")


def refuse_unmarked_product(before: Branch, is_divisor: bool, factor: Branch, node: Node) -> None:
    """Refuse two factors with no sign between them, where that has two readings.

    Args:
        before: The first factor.
        is_divisor: Whether the first factor follows a /.
        factor: The second factor.
        node: The second factor as it was read.
    """
    if node.kind == "diff":
        return
    is_bracket = factor.rule == "group"
    is_numeral = node.kind == "number" and factor.rule != "name" and not factor.is_group_in("⟮")
    has_signed_exponent = before.rule == "power" and before.branches[-1].rule == "sign"

    if is_divisor and (before.rule != "group" or is_bracket):  # a/b x, or a/(b)(c)
        message = "this may be under the fraction bar or beside it. Write a/(b*c) or (a/b)*c."
    elif node.kind == "time" and is_bracket and before.rule != "number":  # (a + b)(t)
        message = "this (t) may be an argument or a factor. Drop it, or write *t for the factor."
    elif before.rule == "bare":  # sin ω t
        message = "this may be in the function's argument or after it. Bracket the argument."
    elif is_numeral:  # x 2
        message = (
            "a number follows a factor. Put ^ before it if it is a power, * if it is a factor, or "
            "the sign that was lost. Join it to the digits before it if they are one number, and "
            "drop it if it is a label."
        )
    elif has_signed_exponent:  # e^−d τ
        message = "this may be in the exponent or after it. Bracket the exponent."
    else:
        return
    raise MistakeError(node.at, message)


def refuse_quotient_after_function(before: Branch, sign: Word) -> None:
    """Refuse ln K/x, which does not say where the argument ends. In √K/x the root sign does."""
    function = before.first_word.text
    if sign.type == "OVER" and before.rule == "bare" and function != "√":
        raise MistakeError(
            sign.at,
            f"this may be in the argument of {function} or after it. Write {function}(a/b) or "
            f"{function}(a)/b.",
        )
