"""Refuse words that have their meanings, and can still be put together in two ways.

    f(x), with a number for f     is f a function of x, or a factor?
    Yt, in a text that has Y_t    is it Y at the time t, or Y times t?
    ξ(t), with a number for ξ     is it white noise, or a constant?
    x[t − τ]                      is it a past value, or a product?
    e^ax                          is the x in the exponent, or after it?

Some of these rules are newer than the first stored results. Those refuse through the `Edition`, and
the others raise an error directly.
"""

import re
from collections.abc import Collection, Sequence

from .._model.spellings import name_key
from .edition import Edition
from .grammar import Word, closing, joined, outside_brackets, touches, word_at
from .tree import MistakeError

_CONSTANT_KINDS = ("param", "definition")
_ARGUMENT_KINDS = ("state", "param", "definition", "formal")

_XI = re.compile(r"xi\d*")  # the key of ξ or ξ₁
_HAS_TIME_SUBSCRIPT = re.compile(r"_t$|t\}$")  # Y_t or Y_{1,t}
_NAME_AT_TIME = re.compile(r"([^\W\d_][\d₀-₉]*)(?:_t(?![a-z])|ₜ|_\{t(?![a-z]))")  # Y₁_t, Y_{t − τ}
_INDEXED_NAME_AT_TIME = re.compile(r"([^\W\d_])_\{(\d+),?t\}")  # Y_{1,t}
_FLATTENED_MOTION = re.compile(r"\b[dⅆ]([BW])t\b")  # dBt, which was dB_t before it was copied


def refuse_two_readings(
    words: Sequence[Word], subscripted: Collection[str], edition: Edition
) -> None:
    """Check the words of one expression.

    Args:
        words: They have their meanings.
        subscripted: The result of `subscripted_names` for the whole text.
        edition: The rules of this reading.
    """
    for k in range(len(words)):
        _refuse_call_or_product(words, k, edition)
        _refuse_number_for_noise(words, k, edition)
        _refuse_lost_subscript(words, k, subscripted, edition)
        _refuse_time_in_other_brackets(words, k)
        _refuse_open_exponent(words, k, edition)


def subscripted_names(text: str) -> frozenset[str]:
    """Return the keys of the names that a text prints with the time as a subscript."""
    names = _NAME_AT_TIME.findall(text)
    names += [letter + index for letter, index in _INDEXED_NAME_AT_TIME.findall(text)]
    names += _FLATTENED_MOTION.findall(text)
    return frozenset(map(name_key, names))


def _refuse_call_or_product(words: Sequence[Word], k: int, edition: Edition) -> None:
    """Refuse f(x, y) and f(x), where f is a constant."""
    name = words[k].text
    if words[k].kind not in _CONSTANT_KINDS or word_at(words, k + 1).text != "(":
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


def _lone_argument(words: Sequence[Word], opening: int) -> str | None:
    """Return the x of (x), (x(t)) or (x(t − τ)). A product would not need such a bracket."""
    name, second, third = (word_at(words, opening + step) for step in (1, 2, 3))
    if name.kind not in _ARGUMENT_KINDS:
        return None
    if second.text == ")":
        # (e)^2 and (pi) are how a parameter is told from the constant of that name.
        is_own_e = name.text == "e" and third.type in ("POWER", "RAISED")
        return None if is_own_e or name_key(name.text) == "pi" else name.text
    if second.text == "(" and third.kind == "time":
        is_alone = word_at(words, closing(words, opening + 2) + 1).text == ")"
        return f"{name.text}(...)" if is_alone else None
    return None


def _refuse_number_for_noise(words: Sequence[Word], k: int, edition: Edition) -> None:
    """A number may stand for a coefficient such as r(t), but ξ(t) is usually white noise."""
    word = words[k]
    if word.kind != "param" or not _XI.fullmatch(name_key(word.meaning.value)):
        return
    if word.text.endswith("_t") or joined(words[k + 1 : k + 4]) == "(t)":
        edition.refuse(
            word.at,
            f"{word.text} may be white noise, which its number in params would remove, or a "
            "constant. For white noise write dB/dt in an equation for dx/dt, or dB in one for dx. "
            "For the constant, write it without the time.",
        )


def _refuse_lost_subscript(
    words: Sequence[Word], k: int, subscripted: Collection[str], edition: Edition
) -> None:
    """Refuse Yt, where there are signs that it was Y_t before it was copied."""
    word = words[k]
    following = word_at(words, k + 1)
    if not word.kind or following.kind != "time" or _HAS_TIME_SUBSCRIPT.search(word.text):
        return
    is_state_among_subscripts = word.kind == "state" and bool(subscripted)
    if is_state_among_subscripts or following.text == "ₜ" or name_key(word.text) in subscripted:
        name = word.text
        edition.refuse(
            word.at,
            f"{name}t may be {name} at the time t, or {name} times t. Write {name}_t for the "
            f"first, or {name}*t for the second. A past value is {name}(t - τ).",
        )


def _refuse_time_in_other_brackets(words: Sequence[Word], k: int) -> None:
    """Refuse x[t − τ] and x{t − τ}."""
    word = words[k]
    opens_with_time = (
        word_at(words, k + 1).text in ("[", "{") and word_at(words, k + 2).kind == "time"
    )
    if word.kind == "state" and opens_with_time:
        raise MistakeError(
            word.at,
            f"this may be {word.text} at a time, or a product. Write {word.text}(t - τ), or "
            f"{word.text}*(...).",
        )


def _refuse_open_exponent(words: Sequence[Word], k: int, edition: Edition) -> None:
    """Refuse e^ax and e^2x, whose exponent has no brackets and runs on into another name."""
    base = words[k]
    sign, first, second = (word_at(words, k + step) for step in (1, 2, 3))
    runs_on = first.type in ("NAME", "NUMBER") and second.type == "NAME" and touches(first, second)
    if not runs_on or second.kind == "diff":
        return
    message = (
        f"this may be in the exponent or after it. Write e^({first.text}{second.text}), "
        f"or e^({first.text})*{second.text}."
    )
    if base.kind == "e":  # Euler's number
        raise MistakeError(second.at, message)
    if base.text == "e" and sign.type == "POWER":  # the model's own e, or Euler's after all
        edition.refuse(second.at, message)
