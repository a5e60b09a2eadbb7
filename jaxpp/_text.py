"""Show results as plain text, which looks the same in a terminal and in Jupyter."""

import dataclasses
import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._checks import is_traced

MOST_DIGITS = 9
"""Of an estimate. An error as small as float32's rounding, 1e-7, has its second digit there."""

# Outside these powers of ten, a number is written as 1.2e-08.
_FIXED_POINT_EXPONENTS = range(-6, 7)
_MAX_ENTRIES_SHOWN = 6
_BYTE_UNITS = ("B", "kB", "MB", "GB", "TB", "PB")


def table(rows: Sequence[Sequence[object]], indent: str = "  ") -> str:
    """Lay rows out in columns that are aligned on the left."""
    texts = [list(map(str, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in texts)
    return "\n".join(indent + line for line in lines)


def _leading_exponent(number: float) -> int:
    """Return the power of ten of a number's first digit."""
    return math.floor(math.log10(abs(number)))


def rounded_to_error(value: Any, se: Any) -> str:
    """Round a value at the second digit of its error: 1.2341 with the error 0.023 gives 1.234."""
    value = float(value)
    error = float(se)
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.5g}"

    # These are the powers of ten of the first and the last digit that are shown. The error is
    # rounded first, so that 0.0999 counts as 0.10.
    last = _leading_exponent(float(f"{error:.1e}")) - 1
    value = round(value, -last) + 0.0  # Adding 0 turns -0.0 into 0.0.
    first = _leading_exponent(value or error)
    last = max(last, first - (MOST_DIGITS - 1))

    if first in _FIXED_POINT_EXPONENTS:
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{first - last}e}" if value else "0"


def plus_minus(value: Any, se: Any) -> str:
    """Write a value with its error, such as 1.234 ± 0.023."""
    return f"{rounded_to_error(value, se)} ± {rounded_to_error(se, se)}"


def format_bytes(count: float) -> str:
    """Write a number of bytes in a suitable unit, such as 1.5 GB."""
    thousands = min(_leading_exponent(max(count, 1)) // 3, len(_BYTE_UNITS) - 1)
    return f"{count / 1000**thousands:.3g} {_BYTE_UNITS[thousands]}"


def format_values(value: Any) -> str:
    """List the entries of a number or a short array. For any other array, give its shape."""
    if is_traced(value) or np.size(value) > _MAX_ENTRIES_SHOWN:
        return f"array of shape {np.shape(value)}"
    entries = np.asarray(value).ravel().tolist()
    return ", ".join(
        str(entry) if isinstance(entry, bool | str) else f"{entry:.6g}" for entry in entries
    )


class Summary:
    """The base of results that print themselves. `repr` and Jupyter show their `_summary`."""

    def _summary(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary()

    def _repr_html_(self) -> str | None:
        return f"<pre>{html.escape(self._summary())}</pre>"


class Fields(Summary):
    """The base of dataclasses that print one field on each line."""

    def _summary(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        rows = [(field.name, format_values(getattr(self, field.name))) for field in fields]
        return f"{type(self).__name__}\n{table(rows)}"
