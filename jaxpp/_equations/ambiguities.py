"""Refuse words that have their meanings, and can still be put together in two ways."""

import re
from collections.abc import Collection, Sequence

from .edition import Edition
from .grammar import NO_WORD, Word, closing, joined, outside_brackets, touches
from .names import key
from .tree import MistakeError

_CONSTANT_KINDS = ("param", "definition")
_ARGUMENT_KINDS = ("state", "param", "definition", "formal")


def _kind(word: Word) -> str | None:
    return word.meaning[0] if word.meaning else None


def _lone_argument(words: Sequence[Word], opening: int) -> str | None:
    """The x of (x), (x(t)) or (x(t − τ)), whose brackets a product would not need."""
    name, following, third = words[opening + 1 : opening + 4]
    if _kind(name) not in _ARGUMENT_KINDS:
        return None
    if following.text == ")":
        # (e)^2 and (pi) are how a parameter is told from the constant of that name.
        is_own_e = name.text == "e" and third.type in ("POWER", "RAISED")
        return None if is_own_e or key(name.text) == "pi" else name.text
    if following.text == "(" and _kind(third) == "time":
        is_alone = words[closing(words, opening + 2) + 1].text == ")"
        return f"{name.text}(...)" if is_alone else None
    return None


def _refuse_call_or_product(words: Sequence[Word], k: int, edition: Edition) -> None:
    name = words[k].text
    if _kind(words[k]) not in _CONSTANT_KINDS or words[k + 1].text != "(":
        return
    if any(words[j].type == "COMMA" for j in outside_brackets(words, k + 2)):
        raise MistakeError(
            words[k].at,
            f"{name} is given as a number, but has arguments. Define it as {name}(x, y) = ..., or "
            f"give a function for {name} in params. Write decimals with a point.",
        )
    if argument := _lone_argument(words, k + 1):
        edition.refuse(
            words[k].at,
            f"{name}({argument}) may be a function of {argument} or a product. For the product "
            f"write {name}*{argument}. For the function, define it as {name}(x) = ..., or give a "
            f"function for {name} in params.",
        )


def _refuse_lost_subscript(
    word: Word, following: Word, subscripted: Collection[str], edition: Edition
) -> None:
    """Yt is Y_t with its subscript lost, or Y times t."""
    if _kind(following) != "time" or re.search(r"_t$|t\}$", word.text):
        return
    is_process = _kind(word) == "state" and bool(subscripted)
    is_lowered = following.text == "ₜ"
    if word.meaning and (is_process or is_lowered or key(word.text) in subscripted):
        name = word.text
        edition.refuse(
            word.at,
            f"{name}t may be {name} at the time t, or {name} times t. Write {name}_t for the "
            f"first, or {name}*t for the second. A past value is {name}(t - τ).",
        )


def _refuse_number_for_noise(words: Sequence[Word], k: int, edition: Edition) -> None:
    """A number may stand for a coefficient such as r(t), but ξ(t) is usually white noise."""
    word = words[k]
    if _kind(word) != "param" or not re.fullmatch(r"xi\d*", key(word.meaning[1])):
        return
    if word.text.endswith("_t") or joined(words[k + 1 : k + 4]) == "(t)":
        edition.refuse(
            word.at,
            f"{word.text} may be white noise, which its number in params would remove, or a "
            "constant. For white noise write dB/dt in an equation for dx/dt, or dB in one for dx. "
            "For the constant, write it without the time.",
        )


def refuse_two_readings(
    words: Sequence[Word], subscripted: Collection[str], edition: Edition
) -> None:
    """Check the words of one expression.

    Args:
        words: They have their meanings.
        subscripted: The keys of the names that the text prints with the time as a subscript.
        edition: The rules of this reading.
    """
    padded = [*words, *[NO_WORD] * 4]
    for k, word in enumerate(words):
        first, second, third = padded[k + 1 : k + 4]
        _refuse_call_or_product(padded, k, edition)
        _refuse_number_for_noise(padded, k, edition)
        _refuse_lost_subscript(word, first, subscripted, edition)

        if _kind(word) == "state" and first.text in ("[", "{") and _kind(second) == "time":
            raise MistakeError(
                word.at,
                f"this may be {word.text} at a time, or a product. Write {word.text}(t - τ), or "
                f"{word.text}*(...).",
            )

        runs_on = second.type in ("NAME", "NUMBER") and third.type == "NAME"
        if runs_on and touches(second, third) and _kind(third) != "diff":
            message = (
                f"this may be in the exponent or after it. Write e^({second.text}{third.text}), "
                f"or e^({second.text})*{third.text}."
            )
            if _kind(word) == "e":
                raise MistakeError(third.at, message)
            if word.text == "e" and first.type == "POWER":
                edition.refuse(third.at, message)


def subscripted_names(text: str) -> frozenset[str]:
    """The keys of the names in Y_t, dY_t, Y_{t − τ} and Y_{1,t}; and B for a flattened dBt."""
    stems = re.findall(r"([^\W\d_][\d₀-₉]*)(?:_t(?![a-z])|ₜ|_\{t(?![a-z]))", text)
    stems += map("".join, re.findall(r"([^\W\d_])_\{(\d+),?t\}", text))
    stems += re.findall(r"\b[dⅆ]([BW])t\b", text)
    return frozenset(map(key, stems))
