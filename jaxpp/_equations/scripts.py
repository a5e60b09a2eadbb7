"""Deal with scripts, bars and labels that would otherwise pass for products.

Factors may stand side by side with no sign, so almost any two words can be read as a product.
These rules give such words their one meaning, or refuse them where they have two.

    |x|          becomes    abs⟮x⟯
    x(t−)        becomes    x(t)
    X_{t − τ}    becomes    X(t − τ)
    sin²(t)      becomes    sin(t)²
    1·25         is refused, since it may be 1.25
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from .grammar import ENDS_FACTOR, Word, closing, joined, touches, word_at
from .tree import MistakeError

# What a raised sign adds to a name, as x^* is named x_star.
_SUFFIX_OF_SIGN = {"TIMES": "_star", "PLUS": "_plus", "MINUS": "_minus", "PRIME": "_prime"}
_LEFT_LIMIT = re.compile(r"\^?\{?[-–⁻]\}?")  # the − of x(t−), x(t^−) or x(t^{−})
_WORDS_IN_LEFT_LIMIT = 4
_WORDS_IN_SUPERSCRIPT = 7  # a label is one word, after ^ and within a few brackets
_SMALL_POWER = re.compile("[2-9]")  # sin⁻¹ would be the inverse function


class Superscript(NamedTuple):
    """A superscript that could be part of a name.

    Attributes:
        suffix: What it would add to the name: "0" for S^0, "_star" for x^*, "_I" for β^I.
        end: The index of the word after it.
    """

    suffix: str
    end: int


def with_plain_scripts(words: Sequence[Word]) -> list[Word]:
    """Apply the rules that need no meanings to the words of one expression."""
    _refuse_equation_number(words)
    for k, word in enumerate(words):
        _refuse_raised_point(word, word_at(words, k + 1), word_at(words, k + 2))
        if word.type == "NAME":
            _refuse_raised_letters(word)

    words = _with_bars_as_calls(words)
    words = _without_left_limits(words)
    words = _without_times_after_powers(words)
    return _with_times_as_arguments(words)


def superscript_after(words: Sequence[Word], name: int) -> Superscript | None:
    """Find a superscript of one word or sign, after the word at the index `name`."""
    start = name + 1
    script = words[start : start + _WORDS_IN_SUPERSCRIPT]
    first = word_at(script, 0)
    if first.type == "PRIME":
        return Superscript("_prime", start + 1)
    if first.type == "RAISED":
        return Superscript(unicodedata.normalize("NFKC", first.text), start + 1)
    if first.type != "POWER" or len(script) < 2:
        return None

    length = closing(script, 1) + 1
    contents = [word for word in script[1:length] if word.type not in ("OPEN", "CLOSE")]
    if len(contents) != 1:
        return None
    (label,) = contents
    if label.type == "NAME":
        return Superscript(f"_{label.text}", start + length)
    if label.type == "NUMBER":
        return Superscript(label.text, start + length)
    # With no brackets, the + or − of k^+ or k^− would begin an exponent. A star never does.
    is_whole_script = script[1].type == "OPEN" or label.type == "TIMES"
    if is_whole_script and label.type in _SUFFIX_OF_SIGN:
        return Superscript(_SUFFIX_OF_SIGN[label.type], start + length)
    return None


def with_powers_after_calls(words: Sequence[Word]) -> list[Word]:
    """Rewrite sin²(t) as sin(t)². The words must have their meanings."""
    result = list(words)
    for k in range(len(result)):
        function = result[k]
        if function.kind not in ("function", "formula"):
            continue
        power = superscript_after(result, k)
        if not power or not _SMALL_POWER.fullmatch(power.suffix) or power.end == len(result):
            continue
        if result[power.end].type == "OPEN":
            end = closing(result, power.end) + 1
            result[k + 1 : end] = [*result[power.end : end], *result[k + 1 : power.end]]
        elif function.kind == "function":
            raise MistakeError(
                function.at, f"this needs brackets. Write {function.text}(...)^{power.suffix}."
            )
    return result


def _refuse_equation_number(words: Sequence[Word]) -> None:
    """Refuse a last factor such as (1a), after a space. It may be the equation's number."""
    if [word.type for word in words[-4:]] != ["OPEN", "NUMBER", "NAME", "CLOSE"] or len(words) < 5:
        return
    before, opening, digits, letter, _ = words[-5:]
    is_label = (
        opening.text == "(" and touches(digits, letter) and re.fullmatch("[a-z]", letter.text)
    )
    if is_label and before.type in ENDS_FACTOR and not touches(before, opening):
        raise MistakeError(
            opening.at,
            "this may be the equation's number or a factor. Drop it, or put * before it.",
        )


def _refuse_raised_point(first: Word, point: Word, second: Word) -> None:
    """Refuse 1·25, which is how some journals print 1.25."""
    if not (first.type == second.type == "NUMBER" and point.text in ("·", "⋅", "•")):
        return
    if touches(first, point) and touches(point, second) and (first.text + second.text).isdigit():
        raise MistakeError(
            point.at,
            f"this may be a point or a product. Write {first.text}.{second.text} or "
            f"{first.text}*{second.text}.",
        )


def _refuse_raised_letters(word: Word) -> None:
    """Refuse xⁿ. Unicode counts a raised letter as a letter, so it has become part of the name."""
    for k, letter in enumerate(word.text):
        if unicodedata.decomposition(letter).startswith("<super>"):
            plain = unicodedata.normalize("NFKC", letter)
            raise MistakeError(
                word.at + k,
                f"{letter} may be a power or a part of the name. Write ^{plain} for a power, and "
                f"_{plain} for a name.",
            )


def _with_bars_as_calls(words: Sequence[Word]) -> list[Word]:
    """Rewrite |x| as abs⟮x⟯. A bar after a factor closes the last one that is open."""
    result: list[Word] = []
    open_bars: list[Word] = []
    for word in words:
        if word.type != "BAR":
            result.append(word)
        elif open_bars and result[-1].type in ENDS_FACTOR:
            result.append(Word("CLOSE", "⟯", open_bars.pop().at))
        else:
            open_bars.append(word)
            result += [Word("NAME", "abs", word.at), Word("OPEN", "⟮", word.at)]
    if open_bars:
        raise MistakeError(open_bars[0].at, "this | is not closed. Write abs(x).")
    return result


def _without_left_limits(words: Sequence[Word]) -> list[Word]:
    """Rewrite x(t−), the value just before a jump, as x(t). A jump always reads that value."""
    result: list[Word] = []
    for word in words:
        if word.type == "CLOSE":
            del result[len(result) - _length_of_left_limit(result) :]
        result.append(word)
    return result


def _length_of_left_limit(words: Sequence[Word]) -> int:
    """If the words end in "(t" and then a minus, count the words that spell the minus; else 0."""
    for length in range(1, _WORDS_IN_LEFT_LIMIT + 1):
        start = len(words) - length
        opening = word_at(words, start - 2)
        time = word_at(words, start - 1)
        if opening.type != "OPEN" or time.text != "t":
            continue
        types = [word.type for word in words[start:]]
        is_balanced = types.count("OPEN") == types.count("CLOSE")
        if is_balanced and _LEFT_LIMIT.fullmatch(joined(words[start:])):
            return length
    return 0


def _without_times_after_powers(words: Sequence[Word]) -> list[Word]:
    """Rewrite X²_t as X². No other subscript may stand apart from its name."""
    result: list[Word] = []
    k = 0
    while k < len(words):
        if words[k].type != "UNDER" or k + 1 == len(words):
            result.append(words[k])
            k += 1
            continue
        end = closing(words, k + 1) + 1
        if joined(words[k + 1 : end]).strip("{}") != "t":
            raise MistakeError(
                words[k].at, "this subscript follows no name. Put it before the power."
            )
        k = end
    return result


def _with_times_as_arguments(words: Sequence[Word]) -> list[Word]:
    """Rewrite X_{t − τ} as X(t − τ). Its words are the name "X_" and then a bracket."""
    result = list(words)
    for k in range(len(words) - 2):
        name, opening, first_inside = words[k : k + 3]
        if name.type != "NAME" or not name.text.endswith("_") or opening.type != "OPEN":
            continue
        if first_inside.text != "t":
            raise MistakeError(
                name.at,
                "this subscript is neither a time nor plain. Write a past value as x(t - τ), give "
                "an index its range as i = 1, …, n, and spell a label in letters and digits.",
            )
        last = closing(words, k + 1)
        result[k] = name._replace(text=name.text.removesuffix("_"))
        result[k + 1] = opening._replace(text="(")
        result[last] = words[last]._replace(text=")")
    return result
