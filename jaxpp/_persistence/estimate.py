"""`Estimate`: an invasion rate as the user gets it, and how it prints."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from .._checks import is_traced
from .._execution.placement import devices_used
from .._io.result_objects import storable
from .._text import Summary, plus_minus, table

SAMPLING_ONLY = "± one standard error; the biases of dt and t1 are not in this error"
"""The note that goes with each printed ± that is not a total error."""


@storable
class Attractor(NamedTuple):
    """One of several long-run states in which the residents can end, and the invader's rate there.

    Attributes:
        residents: The species that are present in this state.
        chance: The fraction of the paths from `u0` that end in it.
        chance_se: The standard error of that fraction.
        value: The invasion rate there, per unit of time.
        se: The standard error of that rate.
    """

    residents: tuple[str, ...]
    chance: float
    chance_se: float
    value: float
    se: float


@storable
class Estimate(Summary, eqx.Module):
    """A species' invasion rate, with its errors. All are per unit of the model's time.

    Attributes:
        value: The rate. The species can invade if it is positive. It is NaN if any path failed, or
            if the residents end in several states.
        se: Its standard error, widened if the rate was still seen to change.
        failed: The number of paths that failed.
        error: A 95% bound on the whole error, with the two biases below. It is NaN if you gave `t1`
            and `dt` and no `tolerance`, since the step's bias is then not estimated.
        step_bias: A bound on the bias due to the time step.
        horizon_bias: A bound on the bias due to the run's finite length.
        settled: Whether the residents reached their long-run distribution.
        attractors: If the residents end in several states with different rates, one entry for each.
            It has the `residents` there, the `chance` of reaching it from `u0`, and the rate as
            `value`, with `chance_se` and `se`. It is empty under `jax.jit`, `vmap` or `grad`.
        t1: The length of the run that was used, with any extra time for the residents to settle.
        dt: The time step that was used.
        paths: The number of paths that were used.
        group: The species that were held rare as one, if there were several.
        device: The devices that computed it, as `device_summary` names them. Under `jax.jit`,
            `vmap` or `grad` they are the default devices at the time of tracing.
    """

    value: Array
    se: Array
    failed: Array
    error: float | Array = np.nan
    step_bias: float | Array = np.nan
    horizon_bias: float | Array = np.nan
    settled: bool | Array = True
    attractors: tuple[Attractor, ...] = eqx.field(static=True, default=())
    t1: float = eqx.field(static=True, default=np.nan)
    dt: float = eqx.field(static=True, default=np.nan)
    paths: int = eqx.field(static=True, default=0)
    group: tuple[str, ...] = eqx.field(static=True, default=())
    device: str = eqx.field(static=True, default_factory=devices_used)

    def _summary_by_attractor(self) -> str:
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
            return self._summary_by_attractor()

        has_total_error = not np.isnan(self.error)
        notes = [plus_minus(self.value, self.error if has_total_error else self.se)]
        if self.failed:
            notes.append(f"{self.failed} failed paths")
        if self.group:
            notes.append(f"for {' + '.join(self.group)} as one species")
        if not self.settled:
            notes.append("the residents have not settled")
        if not has_total_error:
            return f"Estimate({', '.join(notes)}; {SAMPLING_ONLY})"

        rows = [
            ("95% error", f"{self.error:.2g}", "with the biases"),
            ("standard error", f"{self.se:.2g}", f"paths={self.paths}"),
            ("step bias", f"{self.step_bias:.2g}", f"dt={self.dt:g}"),
            ("horizon bias", f"{self.horizon_bias:.2g}", f"t1={self.t1:g}"),
        ]
        return f"Estimate({', '.join(notes)})\n{table(rows)}"
