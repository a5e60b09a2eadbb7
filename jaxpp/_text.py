"""Aligned plain-text tables, shown the same way in a terminal and in Jupyter."""

import dataclasses
import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._checks import is_traced


def table(rows: Sequence[Sequence[object]], indent: str = "  ") -> str:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    return "\n".join(indent + line for line in lines)


def rounded_to_error(value: Any, se: Any) -> str:
    """To the place of the error's second digit, and to seven digits at most."""
    value, se = float(value), float(se)
    if not (0 < se < math.inf and math.isfinite(value)):
        return f"{value:.5g}"
    place = math.floor(math.log10(float(f"{se:.1e}"))) - 1
    first = math.floor(math.log10(abs(value := round(value, -place) + 0.0) or se))
    place = max(place, first - 6)
    if -6 <= first < 7:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{first - place}e}" if value else "0"


def plus_minus(value: Any, se: Any) -> str:
    return f"{rounded_to_error(value, se)} ± {rounded_to_error(se, se)}"


def format_bytes(count: float) -> str:
    """A number of bytes."""
    units = ("B", "kB", "MB", "GB", "TB", "PB")
    power = min(int(math.log10(max(count, 1)) // 3), len(units) - 1)
    return f"{count / 1000**power:.3g} {units[power]}"


class Summary:
    """A result whose `_summary` is what `repr` and Jupyter show."""

    def _summary(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary()

    def _repr_html_(self) -> str | None:
        return f"<pre>{html.escape(self._summary())}</pre>"


def format_values(value: Any) -> str:
    if is_traced(value) or np.size(value) > 6:
        return f"array of shape {np.shape(value)}"
    entries = np.asarray(value).ravel().tolist()
    return ", ".join(str(x) if isinstance(x, bool | str) else f"{x:.6g}" for x in entries)


class Fields(Summary):
    """A dataclass that prints one field on each line."""

    def _summary(self) -> str:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        rows = [(name, format_values(getattr(self, name))) for name in names]
        return f"{type(self).__name__}\n{table(rows)}"
