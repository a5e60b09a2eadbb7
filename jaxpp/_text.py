"""Aligned plain-text tables, shown the same way in a terminal and in Jupyter."""

import html
import math
from collections.abc import Sequence


def table(rows: Sequence[Sequence[object]], indent: str = "  ") -> str:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    return "\n".join(indent + line for line in lines)


def plus_minus(value: float, se: float) -> str:
    return f"{float(value):.5g} ± {float(se):.2g}"


def size(count: float) -> str:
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

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self._summary())}</pre>"
