"""Write out families of equations, as dx_i for i = 1, …, n, and sums over an index."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

from .grammar import Word, bracketed, closing, joined, limits, outside_brackets, parted
from .names import Names
from .statements import Range, Statement
from .tree import MOST_NODES, MistakeError

Indices = Mapping[str, int]
_SMALL = "ᵢⱼₖₗₘ"
_SCRIPT = re.compile(rf"_\{{([\w,]+)\}}|_([a-z0-9]+)|([{_SMALL}₀-₉]+)")
_DIGITS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_MOST_MEMBERS = 200


def _subscript(numbers: Sequence[int | str]) -> str:
    text = ",".join(map(str, numbers))
    return text.translate(_DIGITS) if text.isdigit() else f"_{{{text}}}"


def _indexed(text: str, indices: Indices) -> str:
    """A name with the value of each index in its subscripts."""

    def one(match: re.Match[str]) -> str:
        script = unicodedata.normalize("NFKC", match[1] or match[2] or match[3])
        # Without braces, a subscript ends with its last index, as in σ_ix_i.
        run = re.match(f"[{''.join(indices)}0-9,]*", script)[0]  # type: ignore[index]
        rest = script[len(run) :]
        if not indices.keys() & set(run) or (match[1] and rest not in ("", "t")):
            return match[0]
        parts = [indices.get(x, x) for x in re.findall(r"\d+|[a-z]", run)]
        return _subscript(parts) + ("_t" if match[1] and rest else rest)

    return _SCRIPT.sub(one, text)


def _free_index(statement: Statement, candidates: str) -> str | None:
    """The first of these letters that is an index on the left side."""
    names = [word.text for word in statement.left if word.type == "NAME"]
    return next(
        (
            x
            for x in candidates
            if any(_indexed(y, {x: 1}) != y for y in names) or f"^{x}" in joined(statement.left)
        ),
        None,
    )


class Families:
    """`sizes` collects the parameters that have set the size of a family or of a sum."""

    def __init__(self, params: Mapping[str, float], ranges: Sequence[Range]) -> None:
        self.params, self.ranges, self.names = params, ranges, Names.of_params(params)
        self.sizes: set[str] = set()
        self.written = 0

    def _whole(self, words: Sequence[Word], indices: Indices, at: int) -> int:
        """The value of n, n − 1, i + 1 and their like."""
        total, sign, wanted = 0.0, 1, True
        for word in words:
            if word.type in ("PLUS", "MINUS") and not wanted:
                sign, wanted = 1 if word.type == "PLUS" else -1, True
            elif word.type == "NAME" and wanted and word.text not in indices:
                if not (leaf := self.names.get(word.text)):
                    raise MistakeError(
                        word.at,
                        f"{word.text} is unknown. Add it to params, as in dict({word.text}=...), "
                        "so that the equations can be written out.",
                    )
                self.sizes.add(leaf[1])
                total, wanted = total + sign * self.params[leaf[1]], False
            elif wanted and (word.text in indices or word.text.isdigit()):
                total, wanted = (
                    total
                    + sign * indices.get(word.text, 0 if word.type == "NAME" else float(word.text)),
                    False,
                )
            else:
                wanted = True
                break
        if wanted or total % 1 or not 0 <= total <= _MOST_MEMBERS:
            raise MistakeError(
                at, f"an index must be a whole number, and its limit is {_MOST_MEMBERS}."
            )
        return int(total)

    def _values(self, given: Range) -> Sequence[int]:
        if not given.last:
            return given.listed
        first, last = given.listed[0], self._whole(given.last, {}, given.at)
        if given.listed != list(range(first, first + len(given.listed))) or last < first:
            raise MistakeError(given.at, "an index must rise in steps of 1. List its values.")
        return range(first, last + 1)

    def _range_of(self, index: str, at: int) -> Sequence[int] | None:
        """The first range that is printed after this place, or else the last before it."""
        own = [x for x in self.ranges if x.letter == index]
        return self._values(next((x for x in own if x.at > at), own[-1])) if own else None

    def _summed_over(
        self, sign: Word, low: list[Word], high: list[Word], indices: Indices
    ) -> tuple[str, list[int]]:
        """The index of a sum, and its values."""
        # Conditions on two lines are parted by the line's end alone.
        starts = [k for k in range(1, len(low) - 1) if low[k + 1].type in ("EQUALS", "COMPARE")]
        low = [
            y for k, x in enumerate(low) for y in [Word("COMMA", ",", x.at)] * (k in starts) + [x]
        ]
        conditions = [x for x in parted(low, "COMMA", "BREAK") if x]
        index = conditions[0][0].text if conditions else ""
        values, skipped = self._range_of(index, sign.at), []
        for own, *rest in conditions:
            if own.text != index or (rest and rest[0].text not in ("=", "≠", "!=")):
                index = ""
            elif rest and rest[0].text == "=" and high:
                first, last = (self._whole(x, indices, sign.at) for x in (rest[1:], high))
                values, high = range(first, last + 1), []
            elif rest and rest[0].text != "=":
                skipped.append(self._whole(rest[1:], indices, sign.at))
        if values is None and re.fullmatch("[a-z]", index):  # it runs over the family, or up to n
            end = high or [Word("NAME", "n", sign.at)]
            own_range = next(filter(None, (self._range_of(x, sign.at) for x in indices)), None)
            values = (
                own_range
                if own_range and not high
                else range(1, self._whole(end, indices, sign.at) + 1)
            )
        if values is None or not re.fullmatch("[a-z]", index) or index in indices:
            raise MistakeError(
                sign.at, "these limits are not read. Write ∑_{j=1}^n, with any j ≠ i."
            )
        return index, [x for x in values if x not in skipped]

    def _sum(self, words: Sequence[Word], k: int, indices: Indices) -> tuple[list[Word], int]:
        """The sum at k written out, and the place after it. It ends at the next + or −."""
        low, high, first = limits(words, k)
        index, values = self._summed_over(words[k], low, high, indices)
        end = first
        for j in outside_brackets(words, first):
            is_sign = (
                words[j].type in ("PLUS", "MINUS")
                and j > first
                and words[j - 1].type not in ("POWER", "TIMES", "OVER")
            )
            if is_sign or words[j].type in ("COMMA", "COMPARE"):
                break
            end = closing(words, j) + 1 if words[j].type == "OPEN" else j + 1
        terms, at = list[Word](), words[k].at
        for value in values:
            term = self.words(words[first:end], {**indices, index: value})
            terms += [Word("PLUS", "+", at), *bracketed(term, at)]
        return bracketed(
            terms[1:]
            or [
                Word("NUMBER", "0", at),
                Word("TIMES", "*", at),
                *bracketed(
                    self.words(
                        words[first:end], {**indices, index: next(iter(indices.values()), 1)}
                    ),
                    at,
                ),
            ],
            at,
        ), end

    def words(self, words: Sequence[Word], indices: Indices) -> list[Word]:
        """With these values for the indices, and with the sums written out."""
        found, k = list[Word](), 0
        while k < len(words):
            word, k = words[k], k + 1
            self.written += 1
            if self.written > 4 * MOST_NODES:
                raise MistakeError(word.at, f"written out, the limit is {MOST_NODES:,} symbols.")
            if word.type == "SUM":
                terms, k = self._sum(words, k - 1, indices)
                found += terms
            elif word.type != "NAME" or not indices:
                found.append(word)
            elif word.text in indices:
                found.append(Word("NUMBER", str(indices[word.text]), word.at))
            elif (
                word.text.endswith("_")
                and k + 1 < len(words)
                and words[k].type == "OPEN"
                and any(x.text in indices for x in words[k : closing(words, k)])
            ):
                inner, k = words[k + 1 : closing(words, k)], closing(words, k) + 1
                numbers = [self._whole(x, indices, word.at) for x in parted(inner, "COMMA")]
                found.append(
                    word._replace(text=_indexed(word.text[:-1], indices) + _subscript(numbers))
                )
            else:
                is_known = self.names.get(word.text)
                found.append(word if is_known else word._replace(text=_indexed(word.text, indices)))
        return found

    def _implied(self, statements: Sequence[Statement]) -> bool:
        """Whether i runs from 1 to n although no range is printed: n must have no other use."""
        if any(x.letter == "i" for x in self.ranges) or "n" not in self.params:
            return False
        words = [word for x in statements for word in x.right]
        has_sum = any(word.type == "SUM" for word in words)
        is_used = any(
            "n" in re.sub("sin|tan|ln|min", "", x.text) for x in words if x.type == "NAME"
        )
        return (has_sum or not is_used) and not any(x.endswith("_i") for x in self.params)

    def written_out(self, statements: Sequence[Statement]) -> Iterator[Statement]:
        if self._implied(statements):
            self.ranges = [*self.ranges, Range("i", 0, [1], [Word("NAME", "n", 0)])]
        letters = "".join(x.letter for x in self.ranges)
        for statement in statements:
            yield from self._members(statement, letters, {})

    def _members(self, statement: Statement, letters: str, indices: Indices) -> Iterator[Statement]:
        if index := _free_index(statement, "".join(x for x in letters if x not in indices)):
            for value in self._range_of(index, statement.left[0].at) or ():
                yield from self._members(statement, letters, {**indices, index: value})
        else:
            left, right = (self.words(x, indices) for x in statement[:2])
            yield statement._replace(left=left, right=right)
