"""The printed form of a record of closed-form results."""

import dataclasses
from typing import Any

import numpy as np

from .._checks import is_traced
from .._text import Summary, table


def show(value: Any) -> str:
    if is_traced(value) or np.size(value) > 6:
        return f"array of shape {np.shape(value)}"
    entries = np.asarray(value).ravel().tolist()
    return ", ".join(str(x) if isinstance(x, bool | str) else f"{x:.6g}" for x in entries)


class Fields(Summary):
    """A dataclass that prints one field on each line."""

    def _summary(self) -> str:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        rows = [(name, show(getattr(self, name))) for name in names]
        return f"{type(self).__name__}\n{table(rows)}"
