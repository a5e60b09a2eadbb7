"""What a paper gives the catalogue, and the rows in which it speaks of its results."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._model.model import Model
from .._model.published import Published
from .._studies.solution import Solution
from .._studies.verdict import verdict
from .._text import Summary, format_values, plus_minus

Row = tuple[str, str, str, str]
"""Of `jaxpp analyze`: the kind, the quantity, its value and a remark."""
ALL_PERSIST = {"prey": "persists", "predator": "persists"}
ALL_DIE = {"prey": "dies out", "predator": "dies out"}


@dataclass(frozen=True, repr=False)
class Preset(Summary):
    """A model with a start, a horizon and a step. `note` says what the paper leaves open."""

    name: str
    model: Model
    u0: tuple[float, ...]
    t1: float
    dt: float
    note: str

    def _summary(self) -> str:
        run = f"u0={self.u0}  t1={self.t1:g}  dt={self.dt:g}"
        return f"Preset {self.name}\n{self.model!r}\n  {run}\n  {self.note}"


class Claim(NamedTuple):
    """A row of `jaxpp reproduce`."""

    what: str
    printed: str
    computed: str
    agrees: str


def printed_number(what: str, printed: str, computed: Any) -> Claim:
    """They agree if they differ by at most one unit in the last printed digit."""
    entries = printed.split(", ")
    units = np.array([10.0 ** -len(entry.partition(".")[2]) for entry in entries])
    gaps = abs(np.array(entries, float) - np.asarray(computed, float))
    close = np.all(gaps < 1e-3 * abs(np.array(entries, float)))
    return Claim(
        what,
        printed,
        format_values(computed),
        "yes" if np.all(gaps <= units) else "nearly" if close else "no",
    )


def statement(what: str, printed: str, computed: str, agrees: Any) -> Claim:
    return Claim(what, printed, computed, "yes" if agrees else "no")


def fates(
    what: str, printed: str, preset: Preset, expected: dict[str, str], **changes: Any
) -> Claim:
    u0, t1 = changes.pop("u0", preset.u0), changes.pop("t1", preset.t1)
    verdicts = verdict(preset.model.replace(**changes), u0, t1=t1, dt=preset.dt, paths=512)
    parts = []
    for name, v in verdicts.items():
        shares = [
            f", {fate} by t = {t1:g}: {plus_minus(v.probabilities[fate], v.probabilities_se[fate])}"
            for fate in ("lost", "escaped")
            if v.outcome == "depends on chance" and v.probabilities[fate]
        ]
        rate = plus_minus(v.invasion_rate, v.invasion_rate_se)
        parts.append(f"{name} {v.outcome} (invasion rate {rate}{''.join(shares)})")
    agrees = all(verdicts[name].outcome == outcome for name, outcome in expected.items())
    return statement(what, printed, "; ".join(parts), agrees)


def condition(quantity: str, value: Any, holds: Any, claim: str) -> Row:
    return (
        "condition",
        quantity,
        format_values(value),
        f"holds: {claim}" if holds else "does not hold",
    )


@dataclass(frozen=True)
class Paper:
    name: str  # the first part of its presets' names
    authors: str
    model: type[Published]
    presets: Callable[[], Mapping[str, Preset]]  # by each name that `preset` takes
    claims: Callable[[], Iterable[Claim]]
    conditions: Callable[[Any], Iterable[Row]]
    measured: Callable[[Any, Solution, Any], Iterable[Row]] = lambda model, solution, kappa: ()
    panels: Callable[[Preset, Solution, list[Any]], bool] = lambda preset, solution, axes: False
    """Draws a figure's lower row, and says whether it did."""
    log_scales: Mapping[str, bool] = field(default_factory=dict)
    """For "noisy" and "quiet" paths; by default noisy ones that vanish have one."""
