"""Read the words of one expression into an expression tree, with its definitions written out.

Given the definition f(z) = a z/(1 + z), the words of  f(x) y(t − τ)  give the tree of
a x/(1 + x) times the leaf ("past", ("y", "tau")). The reader also notes the delay τ.
"""

import difflib
import math
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._model.spellings import name_key
from .grammar import Word, expression_words
from .integrals import Integral, over_lags
from .left_sides import LeftSide
from .lost_signs import refuse_lost_signs
from .meanings import with_meanings
from .names import Names
from .parsing import (
    Branch,
    parse,
    refuse_quotient_after_function,
    refuse_unmarked_product,
    with_times_inside_powers,
)
from .printing import Printer
from .source import Source
from .statements import Statement
from .tree import (
    MOST_NODES,
    STEPS,
    TWO_ARGUMENT_FUNCTIONS,
    Leaf,
    MistakeError,
    Node,
    constant_value,
    inverse,
    negative,
    number,
    product,
    substituted,
    summands,
    total,
)
from .vocabulary import Vocabulary

# These limits are far above any printed model. They keep a mistyped or a hostile text from taking
# all the memory, or passing Python's limit on recursion.
MOST_POWER = 100  # for an exponent that is a number
_MOST_NESTED_DEFINITIONS = 20
_MOST_NESTED_BRANCHES = 200
_MOST_NODES_SUBSTITUTED = 10 * MOST_NODES

_COMPARISONS = {"<=": "≤", ">=": "≥"}
_SIGNS_OF_INFINITY: tuple[list[str], ...] = ([], ["PLUS"], ["MINUS"])


class Declaration(NamedTuple):
    """A statement that is not a start, with what its left side was found to define."""

    left_side: LeftSide
    statement: Statement


class Definition(NamedTuple):
    """A name that the equations define, with its right side as it was read."""

    left_side: LeftSide
    body: Node


def meaning_of_definition(left_side: LeftSide) -> Leaf:
    return Leaf("formula" if left_side.arguments else "definition", name_key(left_side.name))


class Reader:
    """Reads the expressions of one text.

    Args:
        vocabulary: The names of the whole text.
        declarations: The text's definitions by key. Each is read when it is first used.

    Attributes:
        definitions: The definitions that have been read so far, by key.
        delays: The expression of each delay that has been met, by its name. That is the
            parameter's name if the delay is one parameter, and else _delay0, _delay1 and so on.
    """

    def __init__(self, vocabulary: Vocabulary, declarations: Mapping[str, Declaration]) -> None:
        self.vocabulary = vocabulary
        self.definitions: dict[str, Definition] = {}
        self.delays: dict[str, Node] = {}
        self._declarations = declarations
        self._scope = vocabulary  # of the expression that is being read
        self._open_definitions: list[str] = []
        self._depth = 0
        self._nodes_substituted = 0

    def expression(self, words: Sequence[Word], scope: Vocabulary) -> Node:
        """Read an expression in which the names of `scope` hold."""
        outer_scope = self._scope
        self._scope = scope
        try:
            return self._read(parse(with_meanings(words, scope)))
        finally:
            self._scope = outer_scope

    def _read(self, branch: Branch) -> Node:
        """Hand a branch's parts to the method for its rule: `_read_sum` for a sum, and so on."""
        if self._depth >= _MOST_NESTED_BRANCHES:
            raise MistakeError(
                branch.first_word.at, "this is past the limit on nesting. Simplify it."
            )
        self._depth += 1
        try:
            return getattr(self, f"_read_{branch.rule}")(*branch.parts)
        finally:
            self._depth -= 1

    # Arithmetic

    def _read_sum(self, first: Branch, *rest: Any) -> Node:
        signs = rest[::2]
        terms = rest[1::2]
        return total([self._read(first), *map(self._read_sign, signs, terms)])

    def _read_sign(self, sign: Word, operand: Branch) -> Node:
        node = self._read(operand)
        return negative(node) if sign.type == "MINUS" else node

    def _read_term(self, *parts: Branch | Word) -> Node:
        factors = []
        previous: Branch | None = None
        is_divisor = False  # whether the previous factor was one
        operator: Word | None = None  # the * or / since the previous factor
        for part in with_times_inside_powers(parts):
            if isinstance(part, Word):
                assert previous is not None
                refuse_quotient_after_function(previous, part)
                operator = part
                continue
            node = self._read(part)
            if previous and not operator:
                refuse_unmarked_product(previous, is_divisor, part, node)
            is_divisor = operator is not None and operator.type == "OVER"
            factors.append(inverse(node) if is_divisor else node)
            previous = part
            operator = None
        return product(factors)

    def _read_number(self, word: Word) -> Node:
        value = float(word.text.replace("−", "-"))
        if not math.isfinite(value):
            raise MistakeError(word.at, "this number is too large for a float. Rescale the model.")
        return number(value, word.at)

    def _read_group(self, opening: Word, contents: Branch, closing: Word) -> Node:
        return self._read(contents)

    def _read_step(self, opening: Word, *parts: Any) -> Node:
        """Read (a < x ≤ b) as the product of its comparisons. Sides and signs take turns."""
        *chain, _closing = parts
        sides = [self._read(side) for side in chain[::2]]
        comparisons = []
        for sign, (left, right) in zip(chain[1::2], pairwise(sides), strict=True):
            name = _COMPARISONS.get(sign.text, sign.text)
            if name not in STEPS:
                raise MistakeError(sign.at, f"{sign.text} makes no step. Write <, >, ≤ or ≥.")
            comparisons.append(Node("call", left.at, name, [left, right]))
        return product(comparisons)

    def _read_factorial(self, base: Branch, sign: Word) -> Node:
        """Read n! as Γ(n + 1)."""
        return Node("call", sign.at, "Gamma", [total([self._read(base), number(1, sign.at)])])

    def _read_power(self, base: Branch, sign: Word, exponent: Branch) -> Node:
        return self._power(base, self._read(exponent))

    def _read_raised(self, base: Branch, exponent: Word) -> Node:
        """Read a power in small digits, as in x² or K⁻¹."""
        digits = unicodedata.normalize("NFKC", exponent.text.removeprefix("⁻"))
        size = number(float(digits), exponent.at)
        return self._power(base, negative(size) if exponent.text.startswith("⁻") else size)

    def _power(self, base: Branch, exponent: Node) -> Node:
        if base.rule == "name" and self.vocabulary.constants.is_euler(base.first_word, exponent):
            return Node("call", base.first_word.at, "exp", [exponent])
        node = self._read(base)
        with np.errstate(all="ignore"):
            is_allowed = exponent.leaves or abs(constant_value(exponent)) <= MOST_POWER
        if not is_allowed:
            raise MistakeError(
                exponent.at,
                f"the limit for a power is {MOST_POWER}. Give a larger exponent as a parameter.",
            )
        return Node("pow", node.at, args=[node, exponent])

    # Names, and what is applied to arguments

    def _read_name(self, word: Word) -> Node:
        if word.kind in ("pi", "e"):
            return number(getattr(math, word.kind), word.at)
        self.vocabulary.constants.note_own_use(word)
        if word.kind == "integral":
            return self._integral(word.meaning.value, word.at)
        if word.kind == "user_function":
            raise MistakeError(
                word.at, f"{word.text} is a function. Add its arguments in brackets."
            )
        if word.kind not in ("definition", "formula"):
            return Node(word.kind, word.at, word.meaning.value)

        # f(x) may be used as plain f if its arguments are states or the time, as they then stay.
        body = self._definition(word).body
        if body.symbols("formal"):
            raise MistakeError(word.at, f"{word.text} needs its arguments. Add them in brackets.")
        return body

    def _read_bare(self, function: Word, argument: Branch) -> Node:
        return self._applied(function, [self._read(argument)])

    def _read_call(self, word: Word, *parts: Branch | Word) -> Node:
        arguments = [self._read(part) for part in parts if isinstance(part, Branch)]
        return self._applied(word, arguments)

    def _applied(self, word: Word, arguments: list[Node]) -> Node:
        if word.kind == "user_function":
            return Node("call", word.at, word.meaning.value, arguments)

        count = self._argument_count(word)
        if len(arguments) != count:
            wanted = "1 argument" if count == 1 else f"{count} arguments"
            raise MistakeError(
                word.at, f"{word.text} takes {wanted}, in brackets. For a product, add *."
            )
        if word.kind == "function":
            return Node("call", word.at, word.meaning.value, arguments)
        if word.kind == "formula":
            return self._written_out(word, arguments)
        return self._at_time(word, arguments[0])

    def _argument_count(self, word: Word) -> int:
        if word.kind == "formula":
            key = word.meaning.value
            return len((self.definitions.get(key) or self._declarations[key]).left_side.arguments)
        return 2 if word.kind == "function" and word.meaning.value in TWO_ARGUMENT_FUNCTIONS else 1

    def _at_time(self, word: Word, time: Node) -> Node:
        """Read x(t), x(t − τ), or the x(s) of an integral."""
        if time.kind == "time":
            return self._read_name(word)
        if word.kind == "state":
            if time.symbols("dummy"):
                return Node("at", word.at, (word.meaning.value, time))
            first, *rest = summands(time)
            if first.kind == "time" and rest and all(term.kind == "neg" for term in rest):
                return self._past(word, delay=total(map(negative, rest)))

        advice = {
            "state": f"For a delay write {word.text}(t - τ)",
            "param": f"For a coefficient that changes, define {word.text}(t) = ...",
        }.get(word.kind, "For its present value drop the bracket")
        raise MistakeError(
            word.at,
            f"this may be {word.text} at a time, or a product. {advice}, and for a product "
            f"{word.text}*(...).",
        )

    def _past(self, state: Word, delay: Node) -> Node:
        if delay.symbols("state", "past", "time", "diff", "formal", "lagged"):
            raise MistakeError(
                delay.at, f"a delay must be constant. For a product write {state.text}*(...)."
            )
        if delay.kind == "param":
            name = delay.value
        else:
            show = Printer({})
            same = (name for name, other in self.delays.items() if show(other) == show(delay))
            name = next(same, f"_delay{len(self.delays)}")
        self.delays[name] = delay
        return Node("past", state.at, (state.meaning.value, name))

    def _integral(self, integral: Integral, at: int) -> Node:
        scope = self._scope.within({integral.variable: Leaf("dummy", integral.variable)})
        integrand = self.expression(integral.integrand, scope)
        low = self._limit(integral.low, at)
        high = self._limit(integral.high, at)
        return over_lags(low, high, integral.variable, integrand, at)

    def _limit(self, words: Sequence[Word], at: int) -> Node:
        *signs, last = [word.type for word in words]
        if last == "INFINITY" and signs in _SIGNS_OF_INFINITY:
            infinity = number(math.inf, at)
            return negative(infinity) if signs == ["MINUS"] else infinity
        return self.expression(words, self._scope.within({}))

    # Definitions

    def _definition(self, word: Word) -> Definition:
        """Return the definition of a name, and read it if this is its first use."""
        key = word.meaning.value
        is_too_deep = len(self._open_definitions) > _MOST_NESTED_DEFINITIONS
        if key in self._open_definitions or is_too_deep:
            raise MistakeError(
                word.at,
                f"{word.text} is defined through itself, or through over "
                f"{_MOST_NESTED_DEFINITIONS} other definitions in a row. If its line gives a rate "
                f"of change, write d{word.text}/dt on the left. Otherwise write it out.",
            )
        if key not in self.definitions:
            left_side, statement = self._declarations[key]
            leaves = {name: self._leaf_of_argument(name) for name in left_side.arguments}
            formals = {name: leaf for name, leaf in leaves.items() if leaf.kind == "formal"}
            self._open_definitions.append(key)
            try:
                body = self.expression(statement.right, self.vocabulary.within(formals))
            finally:
                self._open_definitions.pop()
            self.definitions[key] = Definition(left_side, body)
        return self.definitions[key]

    def _leaf_of_argument(self, name: str) -> Leaf:
        """Return the leaf by which a definition's body refers to one of its arguments."""
        if name == "t":
            return Leaf("time", "t")
        state = self.vocabulary.known.state(name)
        return Leaf("state", state) if state else Leaf("formal", name)

    def _written_out(self, word: Word, arguments: Sequence[Node]) -> Node:
        """Return the body of a definition such as f(x), with these arguments put in."""
        left_side, body = self._definition(word)
        by_name = dict(zip(left_side.arguments, arguments, strict=True))
        # Putting t − τ for t would leave the states in the body at the time t.
        is_shifted = "t" in by_name and by_name["t"].kind != "time"
        if is_shifted and body.symbols("state", "past", "lagged"):
            raise MistakeError(word.at, f"{word.text} holds states. Write out their delays.")

        self._nodes_substituted += body.size
        if self._nodes_substituted > _MOST_NODES_SUBSTITUTED:
            raise MistakeError(word.at, f"written out, the limit is {MOST_NODES:,} symbols.")
        replacements = {self._leaf_of_argument(name): node for name, node in by_name.items()}
        return substituted(body, replacements)


def read_expression(
    source: Source,
    params: Mapping[str, float],
    states: Sequence[str],
    definitions: Collection[Definition] = (),
) -> Node:
    """Read a text that is one expression of the present states, such as the yield "h x".

    It may also use the parameters, the time, and what a model's equations have defined.
    """
    meanings = {name: Leaf("state", name) for name in states}
    for left_side, _ in definitions:
        meanings[left_side.name] = meaning_of_definition(left_side)
    vocabulary = Vocabulary.of(source, Names.of_params(params).shadowed(meanings), params)
    reader = Reader(vocabulary, declarations={})
    for definition in definitions:
        reader.definitions[name_key(definition.left_side.name)] = definition

    words = expression_words(source.text)
    refuse_lost_signs(words, source)
    expression = reader.expression(words, vocabulary)

    if vocabulary.missing.names:
        word, *_ = vocabulary.missing.names.values()
        close = difflib.get_close_matches(word.text, [*params, *meanings], n=1)
        hint = f" Did you mean {close[0]}?" if close else ""
        raise MistakeError(
            word.at, f"{word.text} is unknown, as a state, a parameter or a definition.{hint}"
        )
    if expression.symbols("past", "lagged"):
        raise MistakeError(0, "this reads a past state, but only present ones can be averaged.")
    return expression
