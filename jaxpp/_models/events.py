"""What users give to describe regime switching and periodic impulses."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._checks import is_traced, numeric, per_state


@dataclass(frozen=True)
class Regimes:
    """A continuous-time Markov chain over parameter sets.

    `params[j]` holds the values that regime j + 1 changes. `rates[i][j]` is the rate of switching
    from regime i + 1 to j + 1; the diagonal is zero or, as in a generator, minus the row's sum.
    Every path begins in regime `start`, counted from 1. The parameters are named `r_regime2`
    (r in regime 2) and `switch1_2` (the rate from 1 to 2).
    """

    params: Sequence[Mapping[str, Any]]
    rates: Any
    start: int = 1

    def _switching(self) -> dict[str, Any]:
        listed = isinstance(self.params, list | tuple)
        if (
            not listed
            or len(self.params) < 2
            or not all(isinstance(s, Mapping) for s in self.params)
        ):
            raise ValueError(
                "Regimes needs params as a list of two or more dicts, such as "
                f"[{{'r': 1.0}}, {{'r': -1.0}}], but got {self.params!r}."
            )
        count = len(self.params)
        rates = numeric("rates", self.rates)
        if rates.shape != (count, count):
            raise ValueError(
                f"rates must be {count} x {count}, one row per regime, but has shape {rates.shape}."
            )
        if not is_traced(rates):
            generator = np.abs(rates.sum(axis=1)) <= 1e-6 * np.abs(rates).sum(axis=1)
            if not np.all((np.diag(rates) == 0) | generator):
                raise ValueError(
                    "The diagonal of rates must be 0 or minus the rest of its row, "
                    f"but is {np.diag(rates).tolist()}. Give rates, not probabilities."
                )
        return {
            f"switch{i + 1}_{j + 1}": numeric("rates", self.rates[i][j])
            for i in range(count)
            for j in range(count)
            if i != j
        }


@dataclass(frozen=True)
class Impulse:
    """u_i → (1 − harvest_i) u_i + stock_i, at the times (phase + k) · period, k = 0, 1, ...

    `harvest` and `stock` have one entry per state. The default `phase` of 1 puts the first
    impulse one period after the start. The parameters of a model's first impulse are named
    `impulse1_period`, `impulse1_phase`, `impulse1_harvest1`, `impulse1_stock1` and so on.
    """

    period: Any
    _: KW_ONLY
    harvest: Any = None
    stock: Any = None
    phase: Any = 1.0

    def _parameters(self, index: int, states: tuple[str, ...]) -> dict[str, Any]:
        if self.harvest is None and self.stock is None:
            raise ValueError("An Impulse needs harvest, stock or both, with one entry per state.")
        named = {part: numeric(part, getattr(self, part)) for part in ("period", "phase")}
        for part in ("harvest", "stock"):
            given = getattr(self, part)
            entries = per_state(part, [0.0] * len(states) if given is None else given, states)
            named |= {f"{part}{i}": entry for i, entry in enumerate(entries, 1)}
        return {f"impulse{index}_{name}": value for name, value in named.items()}
