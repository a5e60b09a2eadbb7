"""The result of measuring an invasion rate."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from .._checks import is_traced
from .._text import Summary, plus_minus, table

SAMPLING_ONLY = "± one standard error; the biases of dt and t1 are not in this error"
"""What is said of each ± that is not a total error."""


class Attractor(NamedTuple):
    """One of several states in which the residents end, and the invader's rate there."""

    residents: tuple[str, ...]
    chance: float
    chance_se: float
    value: float
    se: float


class Estimate(Summary, eqx.Module):
    """An invasion rate.

    Attributes:
        value, se: the mean and its sampling error, widened where the rate is still seen to change.
            Both are NaN if any of the paths `failed`, or if there are several attractors.
        error: a 95% bound that also holds the two biases; NaN unless both were estimated.
        step_bias, horizon_bias: the sizes of those, due to `dt` and to a finite `t1`.
        settled: whether the residents reached their long-run state.
        attractors: if they end in several, each one's `residents`, its `chance` from u0 and the
            rate there (`value`), with `chance_se` and `se`. Empty under a trace.
        t1, dt, paths: as they were used. `t1` includes any head start of the residents.
        group: the species that were held rare as one, if there were several.
    """

    value: Array
    se: Array
    failed: Array
    error: Any = np.nan
    step_bias: Any = np.nan
    horizon_bias: Any = np.nan
    settled: Any = True
    attractors: tuple[Attractor, ...] = eqx.field(static=True, default=())
    t1: float = eqx.field(static=True, default=np.nan)
    dt: float = eqx.field(static=True, default=np.nan)
    paths: int = eqx.field(static=True, default=0)
    group: tuple[str, ...] = eqx.field(static=True, default=())

    def _by_attractor(self) -> str:
        rows = [("residents", "chance", "rate")]
        for attractor in self.attractors:
            residents = ", ".join(attractor.residents) or "none"
            chance = plus_minus(attractor.chance, attractor.chance_se)
            rows.append((residents, chance, plus_minus(attractor.value, attractor.se)))
        return f"Estimate(by attractor; {SAMPLING_ONLY})\n{table(rows)}"

    def _summary(self) -> str:
        if is_traced(self) or np.ndim(self.value):
            return f"Estimate(value={self.value}, se={self.se})"
        if self.attractors:
            return self._by_attractor()

        has_total = not np.isnan(self.error)
        notes = [plus_minus(self.value, self.error if has_total else self.se)]
        if self.failed:
            notes.append(f"{self.failed} failed paths")
        if self.group:
            notes.append(f"for {' + '.join(self.group)} as one species")
        if not self.settled:
            notes.append("the residents have not settled")
        if not has_total:
            return f"Estimate({', '.join(notes)}; {SAMPLING_ONLY})"

        rows = [
            ("95% error", f"{self.error:.2g}", "with the biases"),
            ("standard error", f"{self.se:.2g}", f"paths={self.paths}"),
            ("step bias", f"{self.step_bias:.2g}", f"dt={self.dt:g}"),
            ("horizon bias", f"{self.horizon_bias:.2g}", f"t1={self.t1:g}"),
        ]
        return f"Estimate({', '.join(notes)})\n{table(rows)}"
