"""Write out families of equations, and sums over an index.

    dx_i = x_i (r_i − ∑_j a_{ij} x_j) dt,  i = 1, 2

becomes dx₁ = x₁ (r₁ − ⟮⟮a_{1,1} x₁⟯ + ⟮a_{1,2} x₂⟯⟯) dt, and the same for x₂. This works on the
words alone, before any name has a meaning. ⟮ and ⟯ are brackets that only keep words together.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

from .grammar import (
    Word,
    bracketed,
    closing,
    inside,
    joined,
    limits,
    outside_brackets,
    split_at,
    word_at,
)
from .names import Names
from .statements import IndexRange, Statement
from .tree import MOST_NODES, MistakeError

Indices = Mapping[str, int]
"""The present value of each index, by its letter."""

_LARGEST_INDEX = 200  # a model may have no more states than this
# Brackets and signs are words but not symbols, so the limit on words is a few times as high.
_MOST_WORDS = 4 * MOST_NODES

_SUBSCRIPT = re.compile(
    r"""
    _\{(?P<braced>[\w,]+)\}     # a_{i,j}
    | _(?P<bare>[a-z0-9]+)      # a_ij
    | (?P<small>[ᵢⱼₖₗₘ₀-₉]+)    # aᵢⱼ
    """,
    re.VERBOSE,
)
_NUMBER_OR_LETTER = re.compile(r"\d+|[a-z]")
_INDEX_LETTER = re.compile("[a-z]")
_FUNCTIONS_WITH_N = re.compile("sin|tan|ln|min")
_SMALL_DIGITS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


class Families:
    """Writes out the statements of one text.

    Attributes:
        sizes: The parameters that have set the size of a family or of a sum, as n does.
    """

    def __init__(self, params: Mapping[str, float], ranges: Sequence[IndexRange]) -> None:
        self._params = params
        self._names = Names.of_params(params)
        self._ranges = list(ranges)
        self._word_count = 0
        self.sizes: set[str] = set()

    def written_out(self, statements: Sequence[Statement]) -> Iterator[Statement]:
        """Yield each statement, or each member of its family, with no index or sum left."""
        if self._implies_range_of_i(statements):
            self._ranges.append(IndexRange("i", at=0, listed=[1], last=[Word("NAME", "n", 0)]))
        for statement in statements:
            yield from self._members(statement, {})

    def _implies_range_of_i(self, statements: Sequence[Statement]) -> bool:
        """Test whether i runs from 1 to n, although the text prints no range for it.

        We take it so if `params` has an n that can have no other use, and no name such as r_i.
        """
        if "n" not in self._params or any(name.endswith("_i") for name in self._params):
            return False
        if any(index_range.letter == "i" for index_range in self._ranges):
            return False
        words = [word for statement in statements for word in statement.right]
        if any(word.type == "SUM" for word in words):
            return True
        names = [word.text for word in words if word.type == "NAME"]
        return not any("n" in _FUNCTIONS_WITH_N.sub("", name) for name in names)

    def _members(self, statement: Statement, indices: Indices) -> Iterator[Statement]:
        """Give each further index on the left side each of its values in turn."""
        for index_range in self._ranges:
            index = index_range.letter
            if index not in indices and _has_index(statement.left, index):
                for value in self._values_of(index, statement.left[0].at) or ():
                    yield from self._members(statement, {**indices, index: value})
                return
        left = self._filled_in(statement.left, indices)
        right = self._filled_in(statement.right, indices)
        yield statement._replace(left=left, right=right)

    def _filled_in(self, words: Sequence[Word], indices: Indices) -> list[Word]:
        """Return the words with these values for the indices, and with their sums written out."""
        result: list[Word] = []
        k = 0
        while k < len(words):
            word = words[k]
            self._word_count += 1
            if self._word_count > _MOST_WORDS:
                raise MistakeError(word.at, f"written out, the limit is {MOST_NODES:,} symbols.")

            if word.type == "SUM":
                terms, k = self._sum(words, k, indices)
                result += terms
            elif _has_computed_subscript(words, k, indices):
                parts = split_at(inside(words, k + 1), "COMMA")
                values = [self._index_value(part, indices, word.at) for part in parts]
                stem = _with_indices(word.text.removesuffix("_"), indices)
                result.append(word._replace(text=stem + _subscript(values)))
                k = closing(words, k + 1) + 1
            else:
                result.append(self._filled_in_word(word, indices))
                k += 1
        return result

    def _filled_in_word(self, word: Word, indices: Indices) -> Word:
        if word.type != "NAME" or not indices:
            return word
        if word.text in indices:
            return Word("NUMBER", str(indices[word.text]), word.at)
        if self._names.get(word.text):  # a parameter may be named d_i in its own right
            return word
        return word._replace(text=_with_indices(word.text, indices))

    # Sums

    def _sum(self, words: Sequence[Word], sign: int, indices: Indices) -> tuple[list[Word], int]:
        """Write out the sum whose ∑ is at `sign`. Also return the index of the word after it."""
        at = words[sign].at
        low, high, first = limits(words, sign)
        index, values = self._summed_over(low, high, indices, at)
        end = _end_of_term(words, first)

        def term(value: int) -> list[Word]:
            return bracketed(self._filled_in(words[first:end], {**indices, index: value}), at)

        if not values:
            # We write 0 times one term, so that its parameters still count as used.
            any_value = next(iter(indices.values()), 1)
            zero_times = [Word("NUMBER", "0", at), Word("TIMES", "*", at)]
            return bracketed([*zero_times, *term(any_value)], at), end
        terms = term(values[0])
        for value in values[1:]:
            terms += [Word("PLUS", "+", at), *term(value)]
        return bracketed(terms, at), end

    def _summed_over(
        self, low: list[Word], high: list[Word], indices: Indices, at: int
    ) -> tuple[str, list[int]]:
        """Return the index of a sum and its values, from limits such as j = 1, j ≠ i and n."""
        refusal = MistakeError(at, "these limits are not read. Write ∑_{j=1}^n, with any j ≠ i.")
        conditions = _conditions(low)
        index = conditions[0][0].text if conditions else ""
        values = self._values_of(index, at)
        skipped = []
        for letter, *rest in conditions:
            relation = rest[0].text if rest else None
            if letter.text != index or relation not in (None, "=", "≠", "!="):
                raise refusal
            if relation == "=" and high:
                first = self._index_value(rest[1:], indices, at)
                values = range(first, self._index_value(high, indices, at) + 1)
                high = []
            elif relation in ("≠", "!="):
                skipped.append(self._index_value(rest[1:], indices, at))

        if not _INDEX_LETTER.fullmatch(index):
            raise refusal
        if values is None:
            values = self._default_values(high, indices, at)
        if index in indices:
            raise refusal
        return index, [value for value in values if value not in skipped]

    def _default_values(self, high: list[Word], indices: Indices, at: int) -> Sequence[int]:
        """A sum with no limits runs over the family that it stands in, or else from 1 to n."""
        if not high:
            for outer_index in indices:
                if values := self._values_of(outer_index, at):
                    return values
        last = self._index_value(high or [Word("NAME", "n", at)], indices, at)
        return range(1, last + 1)

    # The values of indices

    def _values_of(self, index: str, at: int) -> Sequence[int] | None:
        """Use the index's first range after the offset `at`, or else its last. It may have none."""
        ranges = [index_range for index_range in self._ranges if index_range.letter == index]
        if not ranges:
            return None
        chosen = next((index_range for index_range in ranges if index_range.at > at), ranges[-1])
        if not chosen.last:
            return chosen.listed

        first = chosen.listed[0]
        last = self._index_value(chosen.last, {}, chosen.at)
        if chosen.listed != list(range(first, first + len(chosen.listed))) or last < first:
            raise MistakeError(chosen.at, "an index must rise in steps of 1. List its values.")
        return range(first, last + 1)

    def _index_value(self, words: Sequence[Word], indices: Indices, at: int) -> int:
        """Evaluate a sum of whole numbers, indices and parameters, such as n − 1 or i + 1."""
        refusal = MistakeError(
            at, f"an index must be a whole number, and its limit is {_LARGEST_INDEX}."
        )
        value = 0.0
        # With a + put in front, signs and operands take turns.
        signed = [Word("PLUS", "+", at), *words]
        for k in range(0, len(signed), 2):
            sign = signed[k]
            if sign.type not in ("PLUS", "MINUS"):
                raise refusal
            operand = self._operand_value(word_at(signed, k + 1), indices)
            if operand is None:
                raise refusal
            value += operand if sign.type == "PLUS" else -operand
        if value % 1 or not 0 <= value <= _LARGEST_INDEX:
            raise refusal
        return int(value)

    def _operand_value(self, word: Word, indices: Indices) -> float | None:
        if word.text in indices:
            return indices[word.text]
        if word.type == "NUMBER" and word.text.isdigit():
            return float(word.text)
        if word.type != "NAME":
            return None
        meaning = self._names.get(word.text)
        if meaning is None:
            raise MistakeError(
                word.at,
                f"{word.text} is unknown. Add it to params, as in dict({word.text}=...), "
                "so that the equations can be written out.",
            )
        self.sizes.add(meaning.value)
        return self._params[meaning.value]


def _has_index(left: Sequence[Word], index: str) -> bool:
    """Test whether a left side has this letter as a subscript or a superscript."""
    names = [word.text for word in left if word.type == "NAME"]
    is_subscript = any(_with_indices(name, {index: 1}) != name for name in names)
    return is_subscript or f"^{index}" in joined(left)


def _has_computed_subscript(words: Sequence[Word], k: int, indices: Indices) -> bool:
    """Test for x_{i − 1}, which is not one word, but the name "x_" followed by a bracket."""
    if words[k].type != "NAME" or not words[k].text.endswith("_"):
        return False
    if word_at(words, k + 1).type != "OPEN":
        return False
    return any(word.text in indices for word in inside(words, k + 1))


def _with_indices(name: str, indices: Indices) -> str:
    """Fill in the indices in a name's subscripts: with i = 2, σ_ix_i becomes σ₂x₂."""
    leading_indices = re.compile(f"[{''.join(indices)}0-9,]*")

    def filled_in(match: re.Match[str]) -> str:
        is_braced = bool(match["braced"])
        script = unicodedata.normalize("NFKC", match["braced"] or match["bare"] or match["small"])
        # Without braces, the subscript ends with its last index, and the rest is the next factor.
        rest = leading_indices.sub("", script, count=1)
        parts = _NUMBER_OR_LETTER.findall(script.removesuffix(rest))
        # Within braces only the time may follow, as in x_{i,t}. Anything else is a label.
        if not indices.keys() & set(parts) or (is_braced and rest not in ("", "t")):
            return match[0]
        subscript = _subscript([indices.get(part, part) for part in parts])
        return subscript + ("_t" if is_braced and rest else rest)

    return _SUBSCRIPT.sub(filled_in, name)


def _subscript(values: Sequence[int | str]) -> str:
    """Print one number as small digits, and several as _{1,2}."""
    text = ",".join(map(str, values))
    return text.translate(_SMALL_DIGITS) if text.isdigit() else f"_{{{text}}}"


def _conditions(lower_limit: Sequence[Word]) -> list[list[Word]]:
    """Split a lower limit into its conditions. In "j = 1 j ≠ i" nothing but a gap parts them."""
    with_commas = []
    for k, word in enumerate(lower_limit):
        if k > 0 and word_at(lower_limit, k + 1).type in ("EQUALS", "COMPARE"):
            with_commas.append(Word("COMMA", ",", word.at))
        with_commas.append(word)
    return [condition for condition in split_at(with_commas, "COMMA", "BREAK") if condition]


def _end_of_term(words: Sequence[Word], first: int) -> int:
    """Return the index after the term that starts at `first`. It ends at the next + or −."""
    end = first
    for k in outside_brackets(words, first):
        # The minus of −a, a^−1 or a * −b belongs to the term.
        expects_operand = k == first or words[k - 1].type in ("POWER", "TIMES", "OVER")
        starts_next_term = words[k].type in ("PLUS", "MINUS") and not expects_operand
        if starts_next_term or words[k].type in ("COMMA", "COMPARE"):
            break
        end = closing(words, k) + 1
    return end
