"""The cells of a table: words, symbols, numbers, and estimates with their errors.

A cell is made once, in all the forms that a table can take: as text, as LaTeX and as raw data.
"""

import decimal
import enum
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import SupportsFloat

from .._latex import escape_text, name_in_math, number_in_math
from .._spelling import GREEK, printed_name, stem_and_subscript
from .._text import MOST_DIGITS

# An estimate whose first digit is at one of these powers of ten is written out in full. Any other
# shares a power of ten with its error, as in (1.23 ± 0.05) × 10⁻⁸.
_WRITTEN_OUT = range(-4, 6)
_DIGITS_OF_AN_ERROR = 2  # and of a limit

_EXPONENT_OF_TEN = re.compile(r"e\+?(-?)0*(\d+)")  # the e-08 of 2e-08
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SUBSCRIPTS = str.maketrans("0123456789,", "₀₁₂₃₄₅₆₇₈₉,")
_INDICES = re.compile(r"\d*(_\d+)*")  # nothing, 1 or 1_2
_START = "u0_"  # before a state's name, for its density at t = 0


class Uncertainty(enum.Enum):
    """What kind of uncertainty a cell shows."""

    TOTAL_ERROR = enum.auto()  # after a ±
    STANDARD_ERROR = enum.auto()  # after a ±
    LIMIT = enum.auto()  # after a < or a >


@dataclass(frozen=True)
class Cell:
    """One entry of a table.

    Attributes:
        text: The entry in Unicode. It is still to be escaped for Markdown or HTML.
        latex: The entry in LaTeX, for use outside a formula.
        data: What pandas gets, with all its digits. The key "" holds the value itself, and keys
            such as "_se" go into further columns, whose names end in them.
        uncertainty: The kind of uncertainty that it shows, if any.
    """

    text: str
    latex: str
    data: Mapping[str, object] = field(default_factory=dict)
    uncertainty: Uncertainty | None = None

    def followed_by(self, remark: str) -> "Cell":
        """Add a remark in brackets."""
        return replace(
            self, text=f"{self.text} ({remark})", latex=f"{self.latex} ({escape_text(remark)})"
        )


EMPTY = Cell("", "")


def words(text: str) -> Cell:
    """Show any text just as it is."""
    return Cell(" ".join(text.split()), escape_text(text), {"": text})


def phrase(*parts: Cell | str) -> Cell:
    """Join words and other cells with spaces, as in "slope in σ₁"."""
    cells = [words(part) if isinstance(part, str) else part for part in parts]
    return Cell(
        text=" ".join(cell.text for cell in cells),
        latex=" ".join(cell.latex for cell in cells),
        data={"": " ".join(str(cell.data[""]) for cell in cells)},
    )


def symbol(name: str) -> Cell:
    """Show a parameter or a state as a paper would: σ₁ for sigma1, x(0) for u0_x.

    A name that is a word, such as jump_rate or hare, stays a word.
    """
    if name.startswith(_START):
        state = symbol(name.removeprefix(_START))
        return Cell(f"{state.text}(0)", f"{state.latex}$(0)$", {"": name})

    base = name.removesuffix("_sq")
    stem, subscript = stem_and_subscript(base)
    is_letter = stem in GREEK or re.fullmatch("[A-Za-z]", stem)
    if not is_letter:
        in_words = name.replace("_", " ") if name.startswith("jump_rate") else name
        return replace(words(in_words), data={"": name})

    if _INDICES.fullmatch(subscript):
        indices = subscript.replace("_", ",")
        text = stem + indices.translate(_SUBSCRIPTS)
        formula = name_in_math(stem) + (f"_{{{indices}}}" if indices else "")
    elif subscript.isascii():  # as in K_max, or in gamma1_sd for the spread of a jump's size
        text = printed_name(base)
        in_words = subscript.replace("_", ",")
        formula = rf"{name_in_math(stem)}_{{\mathrm{{{in_words}}}}}"
    else:
        return words(name)

    if base != name:
        text += "²"
        formula += "^2"
    return Cell(text, f"${formula}$", {"": name})


def _formula(typed: str, data: Mapping[str, object], uncertainty: Uncertainty | None) -> Cell:
    """Typeset numbers that are written as Python prints them, such as "(-1.2 ± 0.3)e-8"."""
    typed = typed.replace("inf", "∞").replace("nan", "?")
    text = _EXPONENT_OF_TEN.sub(
        lambda match: " × 10" + "".join(match.groups()).translate(_SUPERSCRIPTS), typed
    )
    formula = number_in_math(typed).replace("±", r"\pm").replace(" to ", r"\mbox{ to }")
    return Cell(text.replace("-", "−"), f"${formula}$", data, uncertainty)


def number(value: SupportsFloat) -> Cell:
    """Show a number that has no error, such as the value of a parameter."""
    value = float(value)
    if math.isnan(value):
        return replace(words("none"), data={"": value})
    return _formula(f"{value:z.6g}", {"": value}, uncertainty=None)


def plain(value: str | float) -> Cell:
    """Show a text, a truth value or a number that has no error."""
    if isinstance(value, str):
        return words(value)
    if isinstance(value, bool):
        return replace(words("yes" if value else "no"), data={"": value})
    return number(value)


def estimate(
    value: SupportsFloat, *, se: SupportsFloat = math.nan, error: SupportsFloat = math.nan
) -> Cell:
    """Show value ± error, with two digits of the error, and the value rounded at the same place.

    Args:
        value: The estimate.
        se: Its standard error, which is shown only if there is no `error`.
        error: A 95% bound on its total error.
    """
    value = float(value)
    data = {"": value, "_se": float(se), "_error": float(error)}
    if not math.isfinite(value):
        return replace(number(value), data=data)

    if math.isnan(error):
        return _formula(_plus_minus(value, float(se)), data, Uncertainty.STANDARD_ERROR)
    return _formula(_plus_minus(value, float(error)), data, Uncertainty.TOTAL_ERROR)


def _plus_minus(value: float, error: float) -> str:
    size = max(abs(value), error) if math.isfinite(error) else 0
    power = math.floor(math.log10(size)) if size else 0
    if power in _WRITTEN_OUT:
        return _written_out(value, error)

    def scaled(part: float) -> float:
        # Decimal arithmetic cannot overflow, as a division by 10.0 ** power might.
        return float(decimal.Decimal(part).scaleb(-power))

    return f"({_written_out(scaled(value), scaled(error))})e{power}"


def _written_out(value: float, error: float) -> str:
    """Write value ± error with the same decimal places, and without a power of ten."""
    if not 0 < error < math.inf:
        return f"{value:z.5g} ± {error:g}"
    rounded_error = decimal.Decimal(f"{error:.{_DIGITS_OF_AN_ERROR - 1}e}")
    exact_value = decimal.Decimal(value)
    last_place = rounded_error.adjusted() - (_DIGITS_OF_AN_ERROR - 1)
    # If the value has no digits left to show at that place, the error is rounded up to its last.
    if value:
        last_place = max(last_place, exact_value.adjusted() - (MOST_DIGITS - 1))
    unit = decimal.Decimal(1).scaleb(last_place)
    rounded_error = rounded_error.quantize(unit, decimal.ROUND_CEILING)
    return f"{exact_value.quantize(unit):zf} ± {rounded_error:f}"


def limits(lower: float, upper: float) -> Cell:
    """Show what is known of a quantity that has only limits. One of the two may be NaN."""

    def rounded(limit: float, direction: str) -> str:
        context = decimal.Context(prec=_DIGITS_OF_AN_ERROR, rounding=direction)
        return f"{float(context.create_decimal(repr(float(limit)))):g}"

    # Each limit is rounded outwards, so that it stays true.
    low = rounded(lower, decimal.ROUND_FLOOR)
    high = rounded(upper, decimal.ROUND_CEILING)
    if math.isnan(lower):
        typed = f"< {high}"
    elif math.isnan(upper):
        typed = f"> {low}"
    else:
        typed = f"{low} to {high}"
    return _formula(typed, {"_lower": lower, "_upper": upper}, Uncertainty.LIMIT)
