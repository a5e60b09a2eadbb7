"""The words of one expression as a tree, with definitions written out."""

import difflib
import math
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import tree
from .grammar import Word, expression_words, parser
from .lags import over_lags
from .left_sides import Head
from .lost_signs import refuse_lost_signs
from .names import Names, key
from .printing import Printer
from .source import Source
from .statements import Statement
from .tree import Leaf, MistakeError, Node, inverse, negative, number, product, total
from .vocabulary import Integral, Vocabulary

MOST_POWER, _MOST_DEFINITIONS = 100, 20
_SIGNS = {"<=": "≤", ">=": "≥"}


class Definition(NamedTuple):
    """A name that the equations define, with its right-hand side as it was read."""

    head: Head
    body: Node


def _parsed(words: Sequence[Word]) -> Any:
    """Lark's tree. The value of each of its tokens is a `Word`."""
    from lark import Token, UnexpectedToken

    reader = parser().parse_interactive()
    for word in words:
        try:
            reader.feed_token(Token(word.type, word))
        except UnexpectedToken:
            fix = "Look for a missing factor, a doubled sign, or a power that needs brackets."
            raise MistakeError(word.at, f"{word.text} cannot stand here. {fix}") from None
    try:
        return reader.feed_eof()
    except UnexpectedToken:
        raise MistakeError(
            words[-1].at, f"nothing follows {words[-1].text}. Complete it."
        ) from None


def _refuse_juxtaposition(before: Any, divides: bool, factor: Any, node: Node) -> None:
    """Where a product without a sign has two readings."""
    if node.kind == "diff":
        return
    is_fraction = factor.data == "group" and factor.children[0].value.text == "⟮"
    if divides and (before.data != "group" or factor.data == "group"):
        message = "this may be under the fraction bar or beside it. Write a/(b*c) or (a/b)*c."
    elif node.kind == "time" and factor.data == "group" and before.data != "number":
        message = "this (t) may be an argument or a factor. Drop it, or write *t for the factor."
    elif before.data == "bare":
        message = "this may be in the function's argument or after it. Bracket the argument."
    elif node.kind == "number" and factor.data != "name" and not is_fraction:
        message = (
            "a number follows a factor. Put ^ before it if it is a power, * if it is a factor, or "
            "the sign that was lost. Join it to the digits before it if they are one number, and "
            "drop it if it is a label."
        )
    elif before.data == "power" and getattr(before.children[2], "data", "") == "sign":
        message = "this may be in the exponent or after it. Bracket the exponent."
    else:
        return
    raise MistakeError(node.at, message)


def _refuse_bare_quotient(before: Any, sign: Word) -> None:
    """A root sign ends with its argument, but ln K/x does not say where ln's does."""
    if sign.type == "OVER" and before.data == "bare" and before.children[0].value.text != "√":
        name = before.children[0].value.text
        raise MistakeError(
            sign.at,
            f"this may be in the argument of {name} or after it. Write {name}(a/b) or {name}(a)/b.",
        )


def _state_under(branch: Any) -> Any:
    """The token of the state that a power raises, or that braces hold alone; else None."""
    while (kind := getattr(branch, "data", None)) in ("group", "sum", "term", "power", "raised"):
        inner = [x for x in branch.children if hasattr(x, "data")]
        holds_more = len(inner) > 1 and kind != "power"
        if holds_more or (kind == "group" and branch.children[0].value.text != "{"):
            return None
        branch = inner[0]
    is_state = kind == "name" and branch.children[0].value.meaning[0] == "state"
    return branch.children[0] if is_state else None


def _with_times_inside_powers(parts: Sequence[Any]) -> list[Any]:
    """A term's parts, with x²(t − τ) as x(t − τ)², and {x}(t) as x(t)."""
    found = list[Any]()
    for part in parts:
        is_time = getattr(part, "data", "") == "group" and _opens_with_time(part)
        if is_time and found and (state := _state_under(found[-1])) is not None:
            name = next(x for x in found[-1].iter_subtrees() if x.children[0] is state)
            name.data, name.children = "call", [state, *part.children]
        else:
            found.append(part)
    return found


def _opens_with_time(group: Any) -> bool:
    first = group.children[1]
    if group.children[0].value.text == "⟮":
        return False
    while hasattr(first, "data") and first.data in ("sum", "term"):
        first = first.children[0]
    return first.data == "name" and first.children[0].value.meaning[0] in ("time", "dummy")


class Reader:
    def __init__(
        self, words: Vocabulary, definitions: Mapping[str, tuple[Head, Statement]]
    ) -> None:
        self.words, self.definitions = words, definitions
        self.heads = {name: top for name, (top, _) in definitions.items()}
        self.scope = words  # that of the expression which is being read
        self.bodies: dict[str, Node] = {}
        self.open: list[str] = []
        self.delays: dict[str, Node] = {}
        self.depth = self.work = 0

    def expression(self, words: Sequence[Word], scope: Vocabulary) -> Node:
        outer, self.scope = self.scope, scope
        try:
            return self.node(_parsed(list(scope.resolved(words))))
        finally:
            self.scope = outer

    def _integral(self, word: Word, integral: Integral) -> Node:
        def limit(words: Sequence[Word]) -> Node:
            if words[-1].type == "INFINITY" and [x.type for x in words[:-1]] in (
                [],
                ["PLUS"],
                ["MINUS"],
            ):
                infinity = number(math.inf, word.at)
                return negative(infinity) if words[0].type == "MINUS" else infinity
            return self.expression(words, self.scope.within({}))

        scope = self.scope.within({integral.variable: ("dummy", integral.variable)})
        body = self.expression(integral.body, scope)
        return over_lags(
            limit(integral.low), limit(integral.high), integral.variable, body, word.at
        )

    def _step(self, _: Word, *parts: Any) -> Node:
        sides, signs = [self.node(x) for x in parts[:-1:2]], parts[1:-1:2]
        for sign in (x for x in signs if _SIGNS.get(x.text, x.text) not in tree.STEPS):
            raise MistakeError(sign.at, f"{sign.text} makes no step. Write <, >, ≤ or ≥.")
        pairs = zip(signs, sides, sides[1:], strict=False)
        return product(Node("call", a.at, _SIGNS.get(x.text, x.text), [a, b]) for x, a, b in pairs)

    def _factorial(self, base: Any, sign: Word) -> Node:
        return Node("call", sign.at, "Gamma", [total([self.node(base), number(1, sign.at)])])

    def node(self, branch: Any) -> Node:
        self.depth += 1
        if self.depth > 200:
            first = next(
                x
                for x in branch.iter_subtrees_topdown()
                for x in x.children
                if not hasattr(x, "data")
            )
            raise MistakeError(first.value.at, "this is past the limit on nesting. Simplify it.")
        parts = [x if hasattr(x, "data") else x.value for x in branch.children]
        found = getattr(self, f"_{branch.data}")(*parts)
        self.depth -= 1
        return found

    def _sum(self, first: Any, *rest: Any) -> Node:
        return total([self.node(first), *map(self._sign, rest[::2], rest[1::2])])

    def _sign(self, sign: Word, x: Any) -> Node:
        return negative(self.node(x)) if sign.type == "MINUS" else self.node(x)

    def _term(self, *parts: Any) -> Node:
        factors, before, divided, sign = list[Node](), None, False, None
        for part in _with_times_inside_powers(parts):
            if isinstance(part, Word):
                _refuse_bare_quotient(before, part)
                sign = part
                continue
            node = self.node(part)
            if before is not None and sign is None:
                _refuse_juxtaposition(before, divided, part, node)
            divided = sign is not None and sign.type == "OVER"
            factors.append(inverse(node) if divided else node)
            before, sign = part, None
        return product(factors)

    def _number(self, word: Word) -> Node:
        if not math.isfinite(value := float(word.text.replace("−", "-"))):
            raise MistakeError(word.at, "this number is too large for a float. Rescale the model.")
        return number(value, word.at)

    def _group(self, _: Word, inner: Any, __: Word) -> Node:
        return self.node(inner)

    def _raise(self, base: Any, exponent: Node) -> Node:
        if base.data == "name":
            word = base.children[0].value
            if self.words.constants.is_euler(word, exponent):
                return Node("call", word.at, "exp", [exponent])
        x = self.node(base)
        with np.errstate(all="ignore"):
            size = 0 if exponent.leaves else abs(tree.value_of(exponent, float, np))  # type: ignore[arg-type]
        if not size <= MOST_POWER:
            raise MistakeError(
                exponent.at,
                f"the limit for a power is {MOST_POWER}. Give a larger exponent as a parameter.",
            )
        return Node("pow", x.at, None, [x, exponent])

    def _power(self, base: Any, _: Word, exponent: Any) -> Node:
        return self._raise(base, self.node(exponent))

    def _raised(self, base: Any, word: Word) -> Node:
        size = number(float(unicodedata.normalize("NFKC", word.text.lstrip("⁻"))), word.at)
        return self._raise(base, negative(size) if word.text[0] == "⁻" else size)

    def _bare(self, word: Word, argument: Any) -> Node:
        return self._call(word, word, argument, word)

    def _name(self, word: Word) -> Node:
        kind, name = word.meaning
        if kind in ("pi", "e"):
            return number(getattr(math, kind), word.at)
        self.words.constants.note_own_use(word)
        if kind == "integral":
            return self._integral(word, name)
        if kind == "given":
            raise MistakeError(
                word.at, f"{word.text} is a function. Add its arguments in brackets."
            )
        if kind not in ("definition", "formula"):
            return Node(kind, word.at, name)
        if (body := self._body(name, word)).named("formal"):
            raise MistakeError(word.at, f"{word.text} needs its arguments. Add them in brackets.")
        return body

    def _is_free(self, formal: str) -> bool:
        """Whether a definition's argument is neither the time nor a state."""
        return formal != "t" and self.words.known.kind(formal) != "state"

    def _body(self, name: str, word: Word) -> Node:
        if name in self.open or len(self.open) > _MOST_DEFINITIONS:
            raise MistakeError(
                word.at,
                f"{word.text} is defined through itself, or through over {_MOST_DEFINITIONS} other "
                f"definitions in a row. If its line gives a rate of change, write d{word.text}/dt "
                "on the left. Otherwise write it out.",
            )
        if name not in self.bodies:
            self.open.append(name)
            top, statement = self.definitions[name]
            own: dict[str, Leaf] = {x: ("formal", x) for x in top.formals if self._is_free(x)}
            try:
                self.bodies[name] = self.expression(statement.right, self.words.within(own))
            finally:
                self.open.pop()
        return self.bodies[name]

    def _call(self, word: Word, *parts: Any) -> Node:
        (kind, name), given = word.meaning, [self.node(x) for x in parts[1::2]]
        if kind == "given":
            return Node("call", word.at, name, given)
        formals = self.heads[name].formals if kind == "formula" else ()
        count = len(formals) or 1 + (kind == "function" and name in tree.BINARY)
        if len(given) != count:
            wanted = f"{count} argument{'s' * (count > 1)}"
            raise MistakeError(
                word.at, f"{word.text} takes {wanted}, in brackets. For a product, add *."
            )
        if kind == "function":
            return Node("call", word.at, name, given)
        if kind == "formula":
            return self._applied(word, dict(zip(formals, given, strict=True)))
        if given[0].kind == "time":
            return self._name(word)
        if kind == "state" and given[0].named("dummy"):
            return Node("at", word.at, (name, given[0]))
        first, *rest = tree.summands(given[0])
        if kind == "state" and first.kind == "time" and rest and all(x.kind == "neg" for x in rest):
            return self._past(word, total(map(negative, rest)))
        fixes = {
            "state": f"For a delay write {word.text}(t - τ)",
            "param": f"For a coefficient that changes, define {word.text}(t) = ...",
        }
        fix = fixes.get(kind, "For its present value drop the bracket")
        raise MistakeError(
            word.at,
            f"this may be {word.text} at a time, or a product. {fix}, and for a product "
            f"{word.text}*(...).",
        )

    def _applied(self, word: Word, given: dict[str, Node]) -> Node:
        body, new = self._body(word.meaning[1], word), {}
        for name, x in given.items():
            if name == "t" and x.kind != "time" and body.named("state", "past", "lagged"):
                raise MistakeError(word.at, f"{word.text} holds states. Write out their delays.")
            own = ("formal", name) if self._is_free(name) else self.words.known.get(name)
            new[("time", "t") if name == "t" else own] = x
        self.work += body.size
        if self.work > 10 * tree.MOST_NODES:
            raise MistakeError(word.at, f"written out, the limit is {tree.MOST_NODES:,} symbols.")
        return tree.substituted(body, new)  # type: ignore[arg-type]

    def _past(self, word: Word, delay: Node) -> Node:
        if delay.named("state", "past", "time", "diff", "formal", "lagged"):
            raise MistakeError(
                delay.at, f"a delay must be constant. For a product write {word.text}*(...)."
            )
        show = Printer({})
        same = (name for name, x in self.delays.items() if show(x) == show(delay))
        name = delay.value if delay.kind == "param" else next(same, f"_delay{len(self.delays)}")
        self.delays[name] = delay
        return Node("past", word.at, (word.meaning[1], name))


def read_expression(
    source: Source,
    params: Mapping[str, float],
    states: Sequence[str],
    definitions: Collection[Definition] = (),
) -> Node:
    """One expression of the states, the parameters, the time, and what the equations define."""
    meanings: dict[str, Leaf] = {name: ("state", name) for name in states}
    for top, _ in definitions:
        meanings[top.name] = ("formula" if top.formals else "definition", key(top.name))
    vocabulary = Vocabulary.of(source, Names.of_params(params).shadowed(meanings), params)
    reader = Reader(vocabulary, {})
    for top, body in definitions:
        reader.heads[key(top.name)] = top
        reader.bodies[key(top.name)] = body

    words = expression_words(source.text)
    refuse_lost_signs(words, source)
    expression = reader.expression(words, vocabulary)
    for word in vocabulary.lacking.names.values():
        close = difflib.get_close_matches(word.text, [*params, *meanings], 1)
        hint = f" Did you mean {close[0]}?" if close else ""
        raise MistakeError(
            word.at, f"{word.text} is unknown, as a state, a parameter or a definition.{hint}"
        )
    if expression.named("past", "lagged"):
        raise MistakeError(0, "this reads a past state, but only present ones can be averaged.")
    return expression
