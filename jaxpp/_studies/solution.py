"""The result of `simulate`."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from .._execution.moments import mean_and_se
from .._solver.derivatives import no_derivative
from .._solver.outcome import Status
from .._text import Summary, plus_minus, table
from .failures import describe_failures
from .heavy_tails import HEAVY_TAIL
from .risks import estimate_risk, is_undecided

if TYPE_CHECKING:
    import xarray

_INDICATOR = (
    "Extinction times and indicators change in steps, so automatic differentiation would give 0. "
    "Use jaxpp.sensitivity(model, of='extinction_probability', ...). To read them without a "
    "derivative, use jax.lax.stop_gradient(solution)."
)


class Solution(Summary, eqx.Module):
    """An ensemble of paths.

    Attributes:
        time_average, second_moment: (paths, states), of u and u² over [burn_in, t1].
        final, log_final: (paths, states), at t1. `log_final` is -inf only where a density is
            exactly 0; `final` can also round to 0 or inf.
        status: (paths,), the numbers of `Status`; 0 is a sound path.
        ts, us, log_us: (times,) and (paths, times, states), or None without `save_every`.
        fluctuations: with those, (paths, times) of each parameter that has coloured noise.
        extinction_threshold: (species,), the levels that `extinction_time` refers to.
        dt: the step that was used, which divides t1 into `steps`.
        substeps: how many of those make up the step that was asked for; 1 unless that was far too
            coarse.
    """

    time_average: Array
    second_moment: Array
    final: Array
    log_final: Array
    status: Array
    ts: Array | None
    us: Array | None
    log_us: Array | None
    _extinction_time: Array
    extinction_threshold: Array
    _has_heavy_tail: Array  # (states,), of the time averages
    states: tuple[str, ...] = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    _forgives_dips: tuple[bool, ...] = eqx.field(static=True)  # where the threshold is a default
    t1: float = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    burn_in: float = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    fluctuations: dict[str, Array] = eqx.field(default_factory=dict)

    @property
    def extinction_time(self) -> Array:
        """For each path and species, when it first fell under `extinction_threshold`, or inf.

        That stands if the path failed later. Under a default threshold, a dip from which the
        species has recovered does not count.
        """
        if not is_traced(self.log_final):
            return self._extinction_time
        return no_derivative(_INDICATOR, True, self._extinction_time, self.log_final)

    @property
    def extinct(self) -> Array:
        """For each path and species, whether that happened by t1."""
        return jnp.isfinite(self.extinction_time)

    def _mean_time_average(self) -> tuple[np.ndarray, np.ndarray]:
        """Over the sound paths, with its standard error, which is inf under a heavy tail."""
        averages = np.asarray(self.time_average)[np.asarray(self.status) == Status.OK]
        mean, se = mean_and_se(averages)
        return mean, np.where(self._has_heavy_tail, np.inf, se)

    def _crossings_in_words(self) -> list[str]:
        """For each species, its threshold and the fraction of all paths that fell under it."""
        times, status = np.asarray(self._extinction_time), np.asarray(self.status)
        undecided = is_undecided(status, times).sum(axis=0)
        risk = estimate_risk(np.isfinite(times).sum(axis=0), undecided, len(times))
        words = []
        for k, level in enumerate(np.asarray(self.extinction_threshold)):
            if risk.lower[k] == 0:
                fraction = f"none; at most {risk.upper[k]:.2g}"
            elif np.isnan(risk.se[k]):
                fraction = f"{risk.lower[k]:.2g} to {risk.upper[k]:.2g}"
            else:
                fraction = plus_minus(risk.probability[k], risk.se[k])
            event = (
                "under {:.3g} and not recovered" if self._forgives_dips[k] else "ever under {:.3g}"
            )
            words.append(f"{event.format(level)}: {fraction}")
        return words

    def to_xarray(self) -> "xarray.Dataset":
        """Every array with named dimensions, and the mean time average over the sound paths."""
        import xarray

        by_state = ("time_average", "second_moment", "final", "log_final")
        data: dict[str, Any] = {name: (("path", "state"), getattr(self, name)) for name in by_state}
        data["extinction_time"] = (("path", "species"), self.extinction_time)
        data["status"] = ("path", self.status)
        data["extinction_threshold"] = ("species", self.extinction_threshold)
        mean, se = self._mean_time_average()
        data |= {"mean_time_average": ("state", mean), "mean_time_average_se": ("state", se)}
        coords: dict[str, Any] = {"state": list(self.states), "species": list(self.species)}
        if self.ts is not None:
            coords["time"] = np.asarray(self.ts)
            data |= {n: (("path", "time", "state"), getattr(self, n)) for n in ("us", "log_us")}
        if self.fluctuations:
            coords["parameter"] = list(self.fluctuations)
            stacked = np.stack(list(self.fluctuations.values()), axis=-1)
            data["fluctuations"] = ("path", "time", "parameter"), stacked
        attrs = {name: getattr(self, name) for name in ("t1", "dt", "burn_in", "scheme")}
        arrays = {name: (dims, np.asarray(values)) for name, (dims, values) in data.items()}
        return xarray.Dataset(arrays, coords, attrs)

    def _summary(self) -> str:
        step = f"dt={self.dt:g}"
        if self.substeps > 1:
            step += f" (shortened from {self.dt * self.substeps:g})"
        head = f"t1={self.t1:g}, {step}, burn_in={self.burn_in:g}, scheme={self.scheme!r}"
        if is_traced(self) or np.ndim(self.status) != 1:
            return f"Solution(status of shape {np.shape(self.status)}, {head})"

        mean, se = self._mean_time_average()
        rows = [("state", "mean time average")]
        rows += zip(self.states, map(plus_minus, mean, se), strict=True)
        rows += [("species", "fraction of paths")]
        rows += zip(self.species, self._crossings_in_words(), strict=True)
        rows += [("failed", describe_failures(self.status) or "none")]
        summary = f"Solution({len(self.status)} paths, {head})\n{table(rows)}"
        if np.any(np.isfinite(mean) & np.isinf(se)):
            summary += f"\nSome averages {HEAVY_TAIL}"
        return summary
