"""Scripts, labels and points that look like products, and are not.

Factors may stand side by side with no sign, so any two words can pass for a product. These rules
give such words their one meaning, or refuse them where they have two.
"""

import re
import unicodedata
from collections.abc import Sequence

from .grammar import Word, closing, joined, touches
from .tree import MistakeError

# What a raised sign adds to a name.
_SIGNS = {"TIMES": "_star", "PLUS": "_plus", "MINUS": "_minus", "PRIME": "_prime"}


def _types(words: Sequence[Word]) -> str:
    return " ".join(word.type for word in words)


def _refuse_raised_letters(word: Word) -> None:
    for k, letter in enumerate(word.text):
        if unicodedata.decomposition(letter).startswith("<super>"):
            plain = unicodedata.normalize("NFKC", letter)
            raise MistakeError(
                word.at + k,
                f"{letter} may be a power or a part of the name. Write ^{plain} for a power, and "
                f"_{plain} for a name.",
            )


def _refuse_raised_point(words: Sequence[Word]) -> None:
    """Some journals print 1.25 as 1·25."""
    if _types(words) != "NUMBER TIMES NUMBER" or words[1].text not in "·⋅•":
        return
    if touches(*words[:2]) and touches(*words[1:]) and (words[0].text + words[2].text).isdigit():
        first, second = words[0].text, words[2].text
        raise MistakeError(
            words[1].at,
            f"this may be a point or a product. Write {first}.{second} or {first}*{second}.",
        )


def _refuse_label(words: Sequence[Word]) -> None:
    """An equation's number, such as (1a), stands last and apart."""
    if _types(words[-4:]) != "OPEN NUMBER NAME CLOSE" or len(words) < 5:
        return
    before, opening, digits, letter = words[-5:-1]
    is_factor = before.type in ("NAME", "NUMBER", "CLOSE", "RAISED")
    is_label = touches(digits, letter) and re.fullmatch("[a-z]", letter.text)
    if is_factor and is_label and opening.text == "(" and not touches(before, opening):
        raise MistakeError(
            opening.at,
            "this may be the equation's number or a factor. Drop it, or put * before it.",
        )


def _with_times_as_arguments(words: Sequence[Word]) -> list[Word]:
    """X_{t − τ} as X(t − τ)."""
    found = list(words)
    for k, word in enumerate(words[:-2]):
        if word.type != "NAME" or not word.text.endswith("_") or words[k + 1].type != "OPEN":
            continue
        if words[k + 2].text != "t":
            raise MistakeError(
                word.at,
                "this subscript is neither a time nor plain. Write a past value as x(t - τ), give "
                "an index its range as i = 1, …, n, and spell a label in letters and digits.",
            )
        last = closing(words, k + 1)
        found[k] = word._replace(text=word.text[:-1])
        found[k + 1], found[last] = words[k + 1]._replace(text="("), words[last]._replace(text=")")
    return found


def raised(words: Sequence[Word]) -> tuple[str, int] | None:
    """If these words open with a superscript that could be part of a name: that, and its length."""
    if words and words[0].type == "PRIME":
        return "_prime", 1
    if words and words[0].type == "RAISED":
        return unicodedata.normalize("NFKC", words[0].text), 1
    if len(words) < 2 or words[0].type != "POWER":
        return None
    last = closing(words, 1) if words[1].type == "OPEN" else 1
    inner = [x for x in words[1 : last + 1] if x.type not in ("OPEN", "CLOSE")]
    if len(inner) != 1:
        return None
    if inner[0].type in ("NAME", "NUMBER"):
        return "_" * (inner[0].type == "NAME") + inner[0].text, last + 1
    is_alone = words[1].type == "OPEN" or inner[0].type == "TIMES"
    return (_SIGNS[inner[0].type], last + 1) if is_alone and inner[0].type in _SIGNS else None


def _without_left_limits(words: Sequence[Word]) -> list[Word]:
    """x(t−) and x(t^−), the value just before a jump, are x(t) in these equations."""
    found = list[Word]()
    for word in words:
        for length in range(1, 5) if word.type == "CLOSE" else ():
            before, mark = found[-length - 2 : -length], found[-length:]
            is_mark = re.fullmatch(r"\^?\{?[-–⁻]\}?", joined(mark)) and _types(mark).count(
                "OPEN"
            ) == _types(mark).count("CLOSE")
            if is_mark and _types(before) == "OPEN NAME" and before[1].text == "t":
                del found[-length:]
                break
        found.append(word)
    return found


def _without_bare_times(words: Sequence[Word]) -> list[Word]:
    """X²_t, whose subscript stands after a power, is X²."""
    found, k = list[Word](), 0
    while k < len(words):
        if words[k].type != "UNDER" or k + 1 == len(words):
            found.append(words[k])
            k += 1
            continue
        last = closing(words, k + 1) if words[k + 1].type == "OPEN" else k + 1
        if joined(words[k + 1 : last + 1]).strip("{}") != "t":
            raise MistakeError(
                words[k].at, "this subscript follows no name. Put it before the power."
            )
        k = last + 1
    return found


def _with_bars_as_calls(words: Sequence[Word]) -> list[Word]:
    """|x| as abs(x). A bar after a factor closes one that is open."""
    found, opened = list[Word](), list[Word]()
    for word in words:
        if word.type != "BAR":
            found.append(word)
        elif opened and found[-1].type in ("NAME", "NUMBER", "CLOSE", "RAISED"):
            found.append(Word("CLOSE", "⟯", opened.pop().at))
        else:
            opened.append(word)
            found += [Word("NAME", "abs", word.at), Word("OPEN", "⟮", word.at)]
    for word in opened:
        raise MistakeError(word.at, "this | is not closed. Write abs(x).")
    return found


def checked(words: Sequence[Word]) -> list[Word]:
    """The words of one expression, ready to be given their meanings."""
    _refuse_label(words)
    for k, word in enumerate(words):
        _refuse_raised_point(words[k : k + 3])
        if word.type == "NAME":
            _refuse_raised_letters(word)
    words = _without_bare_times(_without_left_limits(_with_bars_as_calls(words)))
    return _with_times_as_arguments(words)


def with_powers_after_calls(words: Sequence[Word]) -> list[Word]:
    """sin²(t) as sin(t)², among words that have their meanings."""
    found = list(words)
    for k, word in enumerate(found):
        if not (word.meaning and word.meaning[0] in ("function", "formula")):
            continue
        script = raised(found[k + 1 : k + 8])
        if (
            script
            and re.fullmatch("[2-9]", script[0])
            and (first := k + 1 + script[1]) < len(found)
        ):
            if found[first].type == "OPEN":
                last = closing(found, first) + 1
                found[k + 1 : last] = [*found[first:last], *found[k + 1 : first]]
            elif word.meaning[0] == "function":
                raise MistakeError(
                    word.at, f"this needs brackets. Write {word.text}(...)^{script[0]}."
                )
    return found
