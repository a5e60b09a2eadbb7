"""Refuse text that seems to have lost a superscript or a sign, as text from a PDF does.

Copying flattens 10⁻⁸ to 10−8 and 10⁶ to 106, which are still arithmetic. Each rule here looks for
something that such copying leaves and that an author would hardly type. One such trace is the
typeset minus "−", where a keyboard gives the hyphen "-".

A rule looks at the words around the index k, and returns the message for a refusal, or None.
"""

import re
from collections.abc import Sequence
from itertools import pairwise

from .grammar import ENDS_FACTOR, NO_WORD, Word, touches
from .source import Source

_FLAT_POWER_OF_TEN = re.compile(r"10(?P<exponent>[1-9]\d?)")  # 106, for 10⁶
_ENDS_IN_E = re.compile(r"[^_]{0,2}e")  # e, or e after a factor or two, as in be; but not "rate"
_LONGEST_PRODUCT = 3  # letters in a word such as be; a longer one is a spelt-out name
_MARGIN = 3  # no rule looks further than this to either side
_STARTS_FACTOR = ("NAME", "OPEN", "BARE")


def _is_tight_minus(left: Word, sign: Word, right: Word) -> bool:
    """Test for a minus with no space on either side."""
    return sign.type == "MINUS" and touches(left, sign) and touches(sign, right)


def _has_spaced_minus(words: Sequence[Word]) -> bool:
    """Test whether any minus has spaces, as a journal gives to all but those in scripts.

    A minus with no spaces in the same expression then probably stood in a script.
    """
    return any(
        sign.type == "MINUS" and left.type in ENDS_FACTOR and not touches(left, sign)
        for left, sign in pairwise(words)
    )


def _power_of_ten(words: Sequence[Word], k: int) -> str | None:
    """Notice 2 × 106, 2.4 × 10−8 and 10−8."""
    mantissa, times, number, sign, digits, following = words[k - 2 : k + 4]
    is_scientific = times.text == "×" or (times.text in ("·", "⋅") and mantissa.type == "NUMBER")
    power = _FLAT_POWER_OF_TEN.fullmatch(number.text)
    if is_scientific and power:
        exponent = power["exponent"]
        return (
            f"{number.text} may be 10^{exponent} with its superscript lost, or the number "
            f"{number.text}. Write 10^{exponent} for the power, or put * before {number.text}."
        )
    if number.text != "10" or sign.type != "MINUS" or not digits.text.isdigit():
        return None

    is_tight = _is_tight_minus(number, sign, digits)
    # In x(10 − 2x) the digits are a coefficient, however closely they are typed.
    has_factor = following.type in (*_STARTS_FACTOR, "TIMES")
    opens_sum = times.type in ("OPEN", NO_WORD.type)
    is_coefficient = opens_sum and has_factor and (sign.text == "-" or touches(digits, following))
    is_in_script = times.type == "POWER"
    follows_mantissa = is_scientific and mantissa.type == "NUMBER"
    if follows_mantissa or (is_tight and not is_coefficient and not is_in_script):
        return (
            f"10{sign.text}{digits.text} may be a power of ten with its superscript lost, or a "
            f"difference. Write 10^(-{digits.text}) for the power, or 10.0 - {digits.text} for "
            "the difference."
        )
    return None


def _divided_by_mantissa(words: Sequence[Word], k: int) -> str | None:
    """Notice x/2 × 10⁶, which has lost the bar that held its denominator together."""
    over, mantissa, times, ten, power = words[k - 1 : k + 4]
    is_scientific = times.text == "×" and ten.text == "10" and power.type in ("POWER", "RAISED")
    if over.type == "OVER" and mantissa.type == "NUMBER" and is_scientific:
        return (
            "the power of ten may be under the fraction bar or beside it. Write "
            f"a/({mantissa.text} × 10^n) or (a/{mantissa.text}) × 10^n."
        )
    return None


def _exponential(words: Sequence[Word], k: int) -> str | None:
    """Notice b e−dτ, which is a difference too if e is a parameter."""
    word, sign, following = words[k : k + 3]
    if not _ENDS_IN_E.fullmatch(word.text) or following.type not in _STARTS_FACTOR:
        return None
    if not _is_tight_minus(word, sign, following):
        return None

    # A product has one efficiency e, so a second e in it is likely to be Euler's.
    first = k
    while words[first - 1].type in ("NAME", "NUMBER", "TIMES"):
        first -= 1
    texts = [factor.text for factor in words[first : k + 1]]
    letters = "".join(text for text in texts if len(text) <= _LONGEST_PRODUCT)
    if letters.count("e") > 1 or (sign.text != "-" and _has_spaced_minus(words)):
        return (
            f"e{sign.text}{following.text} may be an exponential with its superscript lost, or a "
            "difference. Write exp(-...) for the exponential, or put spaces around the minus."
        )
    return None


def _other_power(words: Sequence[Word], k: int) -> str | None:
    """Notice K−1 x, x K−1 and (1 + x)−1, and for a raised minus."""
    base, sign, exponent, following = words[k : k + 4]
    if base.type not in ENDS_FACTOR or exponent.type not in ("NUMBER", *_STARTS_FACTOR):
        return None
    is_typeset = _is_tight_minus(base, sign, exponent) and sign.text != "-"
    is_coefficient = following.type == "NAME"  # nobody prints a coefficient of 1
    ends_product = base.type == "CLOSE" or words[k - 1].type in ENDS_FACTOR
    is_inverse = (
        is_typeset
        and exponent.text == "1"
        and (is_coefficient or (ends_product and _has_spaced_minus(words)))
    )
    if sign.text == "⁻" or is_inverse:
        return (
            f"{sign.text}{exponent.text} may be an exponent, or be subtracted. Write ^(-...) for "
            "the exponent, or - between spaces for the difference."
        )
    return None


def _lost_minus(words: Sequence[Word], k: int) -> str | None:
    """Notice (1  x/K), where only a gap is left."""
    opening, one, following = words[k - 1 : k + 2]
    follows_one = opening.type == "OPEN" and one.text == "1"
    if follows_one and following.type == "NAME" and following.is_apart:
        return (
            f"a sign may have been lost between 1 and {following.text}. Type that sign, or * for "
            "a product."
        )
    return None


def refuse_lost_signs(words: Sequence[Word], source: Source) -> None:
    """Check one expression, as it was typed: before any index is filled in."""
    rules = [_power_of_ten, _divided_by_mantissa, _exponential, _other_power, _lost_minus]
    margin = [NO_WORD] * _MARGIN
    padded = [*margin, *words, *margin]
    for k, word in enumerate(words, start=_MARGIN):
        for rule in rules:
            if message := rule(padded, k):
                source.edition.refuse(word.at, message)
