"""Scripts, labels and points that look like products, and are not.

Factors may stand side by side with no sign, so any two words can pass for a product. These rules
give such words their one meaning, or refuse them where they have two.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from .._checks import warn
from .grammar import Word
from .tree import MistakeError

# What a superscript that is no power adds to a name.
_DECORATIONS = {"0": "0", "⁰": "0", "*": "_star", "∗": "_star"}


def _touches(first: Word, second: Word) -> bool:
    return first.at + len(first.text) == second.at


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
    if _touches(*words[:2]) and _touches(*words[1:]) and (words[0].text + words[2].text).isdigit():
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
    is_label = _touches(digits, letter) and re.fullmatch("[a-z]", letter.text)
    if is_factor and is_label and opening.text == "(" and not _touches(before, opening):
        raise MistakeError(
            opening.at,
            "this may be the equation's number or a factor. Drop it, or put * before it.",
        )


def _closing(words: Sequence[Word], opening: int) -> int:
    depth = 0
    for k in range(opening, len(words)):
        depth += (words[k].type == "OPEN") - (words[k].type == "CLOSE")
        if not depth:
            break
    return k


def _with_times_as_arguments(words: Sequence[Word]) -> list[Word]:
    """X_{t − τ} as X(t − τ)."""
    found = list(words)
    for k, word in enumerate(words[:-2]):
        if word.type != "NAME" or not word.text.endswith("_") or words[k + 1].type != "OPEN":
            continue
        if words[k + 2].text != "t":
            raise MistakeError(
                word.at,
                "this subscript is neither a time nor plain. Name it in letters and digits.",
            )
        last = _closing(words, k + 1)
        found[k] = word._replace(text=word.text[:-1])
        found[k + 1], found[last] = words[k + 1]._replace(text="("), words[last]._replace(text=")")
    return found


def decorated(words: Sequence[Word]) -> tuple[str, int] | None:
    """If these words open with a superscript that is no power: its suffix, and its length."""
    for shape, place in (("RAISED", 0), ("POWER", 1), ("POWER OPEN", 2)):
        length = place + 1 + (place == 2)
        starts = _types(words[: max(place, 1)]) == shape and len(words) >= length
        if starts and words[place].text in _DECORATIONS and (place < 2 or words[3].type == "CLOSE"):
            return _DECORATIONS[words[place].text], length
    return None


def checked(words: Sequence[Word]) -> list[Word]:
    """The words of one expression, ready to be given their meanings."""
    _refuse_label(words)
    for k, word in enumerate(words):
        _refuse_raised_point(words[k : k + 3])
        if word.type == "NAME":
            _refuse_raised_letters(word)
    return _with_times_as_arguments(words)


def _doubts(words: Sequence[Word]) -> Iterator[tuple[Word, str, bool]]:
    """Each word with two readings, a message, and whether the one that is taken is fair."""
    padded = [Word("", " ", -9), *words, *[Word("", " ", -9)] * 3]
    for k, word in enumerate(words):
        before, _, first, second, third = padded[k : k + 5]
        kind, text = word.meaning and word.meaning[0], word.text
        if kind == "param" and text == "e" and first.type == "POWER" and second.type != "NUMBER":
            yield word, "e is read as your parameter. For Euler's number write exp(...).", True
        if kind == "param" and text in ("pi", "π") and before.text == "2":
            yield word, f"{text} is read as your parameter. For the number, rename it.", True
        if kind == "state" and first.text in "[{" and second.meaning == ("time", "t"):
            fix = f"Write {text}(t - τ), or {text}*(...)."
            yield word, f"this may be {text} at a time, or a product. {fix}", False
        runs_on = second.type in ("NAME", "NUMBER") and third.type == "NAME"
        if kind == "e" and runs_on and _touches(second, third) and third.meaning[0] != "diff":
            fix = f"Write e^({second.text}{third.text}), or e^({second.text})*{third.text}."
            yield third, f"this may be in the exponent or after it. {fix}", False


def refuse_two_readings(words: Sequence[Word]) -> None:
    """Among words that have their meanings. Where the reading is a fair one, it only warns."""
    for word, message, is_fair in _doubts(words):
        if not is_fair:
            raise MistakeError(word.at, message)
        warn(f"In the equations, {message}")
