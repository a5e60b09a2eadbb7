"""A text to one expression for each state and each differential in its equation."""

import math
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import tree
from .grammar import Statement, Word, expression_words, parser, statements
from .names import Head, Vocabulary, head, key
from .printing import Printer
from .tree import Leaf, MistakeError, Node, inverse, negative, number, product, total

MOST_STATES, MOST_POWER, _MOST_DEFINITIONS = 200, 100, 20
Terms = dict[str, Node]
"""The factors of dt, dB1 and so on, by "t", "B1" and so on."""


class System(NamedTuple):
    equations: dict[str, Terms]  # by state
    delays: dict[str, Node]  # by the name of a parameter, or of one that the text implies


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
    if divides and (before.data != "group" or factor.data == "group"):
        message = "this may be under the fraction bar or beside it. Write a/(b*c) or (a/b)*c."
    elif node.kind == "time" and factor.data == "group" and before.data != "number":
        message = "this (t) may be an argument or a factor. Drop it, or write *t for the factor."
    elif before.data == "bare":
        message = "this may be in the function's argument or after it. Bracket the argument."
    elif node.kind == "number" and factor.data != "name":
        message = "a number follows a factor. Put * before it, or drop it if it is a label."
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
    while hasattr(first, "data") and first.data in ("sum", "term"):
        first = first.children[0]
    return first.data == "name" and first.children[0].value.meaning == ("time", "t")


class _Reader:
    def __init__(
        self, known: dict[str, Leaf], definitions: dict[str, tuple[Head, Statement]]
    ) -> None:
        self.known, self.definitions = known, definitions
        self.bodies: dict[str, Node] = {}
        self.open: list[str] = []
        self.delays: dict[str, Node] = {}
        self.depth = 0

    def expression(self, words: Sequence[Word], differentials: bool, formals: Any = ()) -> Node:
        own = {
            x: ("formal", x) for x in formals if self.known.get(x, ("",))[0] != "state" and x != "t"
        }
        return self.node(_parsed(list(Vocabulary(self.known | own, differentials).resolved(words))))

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
        x = self.node(base)
        if base.data == "name" and base.children[0].value.meaning[0] == "e":
            return Node("call", x.at, "exp", [exponent])
        with np.errstate(all="ignore"):
            size = 0 if exponent.leaves else abs(tree.value_of(exponent, float, np))  # type: ignore[arg-type]
        if not size <= MOST_POWER:
            raise MistakeError(exponent.at, f"the limit for a power is {MOST_POWER}. Lower it.")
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
        if kind not in ("definition", "formula"):
            return Node(kind, word.at, name)
        if (body := self._body(name, word)).named("formal"):
            raise MistakeError(word.at, f"{word.text} needs its arguments. Add them in brackets.")
        return body

    def _body(self, name: str, word: Word) -> Node:
        if name in self.open or len(self.open) > _MOST_DEFINITIONS:
            raise MistakeError(
                word.at,
                f"{word.text} is defined through itself, or through over {_MOST_DEFINITIONS} other "
                "definitions in a row. Write it out.",
            )
        if name not in self.bodies:
            self.open.append(name)
            top, statement = self.definitions[name]
            self.bodies[name] = self.expression(statement.right, False, top.formals)
            self.open.pop()
        return self.bodies[name]

    def _call(self, word: Word, *parts: Any) -> Node:
        (kind, name), given = word.meaning, [self.node(x) for x in parts[1::2]]
        formals = self.definitions[name][0].formals if kind == "formula" else ()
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
        if given[0].kind == "time" and kind != "param":
            return self._name(word)
        first, *rest = tree.summands(given[0])
        if kind == "state" and first.kind == "time" and rest and all(x.kind == "neg" for x in rest):
            return self._past(word, total(map(negative, rest)))
        fixes = {
            "state": f"For a delay write {word.text}(t - τ)",
            "param": f"Drop the (t), or for a season define {word.text}(t) = ...",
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
            if name == "t" and x.kind != "time" and body.named("state", "past"):
                raise MistakeError(word.at, f"{word.text} holds states. Write out their delays.")
            state = self.known.get(name, ("",))[0] == "state"
            new[self.known[name] if state else ("time" if name == "t" else "formal", name)] = x
        return tree.substituted(body, new)

    def _past(self, word: Word, delay: Node) -> Node:
        if delay.named("state", "past", "time", "diff", "formal"):
            raise MistakeError(
                delay.at, f"a delay must be constant. For a product write {word.text}*(...)."
            )
        show = Printer({})
        same = (name for name, x in self.delays.items() if show(x) == show(delay))
        name = delay.value if delay.kind == "param" else next(same, f"_delay{len(self.delays)}")
        self.delays[name] = delay
        return Node("past", word.at, (word.meaning[1], name))


def _terms(x: Node) -> dict[str | None, Node]:
    """As a sum over differentials; None holds the terms that lack one."""
    if not x.named("diff") or x.kind == "diff":
        return {x.value: number(1, x.at)} if x.kind == "diff" else {None: x}
    if x.kind in ("add", "neg"):
        each = [_terms(y) for y in x.args]
        found = {name: total(y.get(name) for y in each) for part in each for name in part}
        return found if x.kind == "add" else {name: negative(y) for name, y in found.items()}
    places = [k for k, y in enumerate(x.args) if y.named("diff")]
    if x.kind != "mul" or len(places) > 1:
        raise MistakeError(
            x.args[places[-1]].at, "a term takes one dt, dB or dN, as a factor. Is a + missing?"
        )
    k = places[0]
    return {
        name: product([*x.args[:k], y, *x.args[k + 1 :]]) for name, y in _terms(x.args[k]).items()
    }


def read(text: str, params: Collection[str], states: Sequence[str]) -> System:
    """`states` are the names that the user has for them, if any."""
    known: dict[str, Leaf] = {key(name): ("param", name) for name in params}
    heads = [(head(x, states), x) for x in statements(text)]
    public, definitions, moving = {key(x): x for x in states}, {}, {}
    for top, statement in heads:
        if (name := key(top.name)) in known or name in ("t", "dt"):
            other = {"param": "in params", "state": "a state"}.get(
                known.get(name, ("",))[0], "taken"
            )
            raise MistakeError(top.at, f"{top.name} is {other} already. Keep one, or rename it.")
        if top.kind == "definition":
            known[name] = "formula" if top.formals else "definition", name
            definitions[name] = top, statement
        else:
            known[name] = "state", public.get(name, top.name)
            moving[known[name][1]] = top, statement
        if len(moving) > MOST_STATES:
            raise MistakeError(top.at, f"the limit is {MOST_STATES} states. Use arrays in a Model.")
    if not moving:
        raise MistakeError(0, "no state has an equation. Write dx = (...) dt, or dx/dt = (...).")
    reader, equations, size = _Reader(known, definitions), dict[str, Any](), 0
    for state, (top, statement) in moving.items():
        right = reader.expression(statement.right, top.kind == "differential")
        if (size := size + right.size) > tree.MOST_NODES:
            raise MistakeError(top.at, f"written out, the limit is {tree.MOST_NODES:,} symbols.")
        equations[state] = _terms(right) if top.kind == "differential" else {"t": right}
        if (bare := equations[state].get(None)) is not None:
            raise MistakeError(
                bare.at,
                f"the term {Printer(reader.delays)(bare)[:80]} has no dt, dB or dN. Put all of the "
                "drift in one bracket before dt.",
            )
    for top, _ in (x for name, x in definitions.items() if name not in reader.bodies):
        raise MistakeError(top.at, f"{top.name} is defined, but never used. Use it, or drop it.")
    return System(equations, _used(reader.delays, equations))


def read_expression(text: str, params: Collection[str], states: Sequence[str]) -> Node:
    """One expression of the states, the parameters and the time."""
    known: dict[str, Leaf] = {key(name): ("param", name) for name in params}
    known |= {key(name): ("state", name) for name in states}
    found = _Reader(known, {}).expression(expression_words(text), False)
    if found.named("past"):
        raise MistakeError(found.at, "this reads a past state. Write the present one.")
    return found


def _used(delays: Mapping[str, Node], equations: Mapping[str, Terms]) -> dict[str, Node]:
    names = {x[1] for terms in equations.values() for y in terms.values() for x in y.named("past")}
    return {name: x for name, x in delays.items() if name in names}
