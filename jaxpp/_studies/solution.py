"""`Solution`, the result of `simulate`."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from .._execution.moments import mean_of_sound_paths
from .._execution.placement import devices_used
from .._solver.derivatives import no_derivative
from .._solver.outcome import Status
from .._text import Summary, plus_minus, table
from .failures import describe_failures
from .heavy_tails import HEAVY_TAIL
from .risks import estimate_risk, is_undecided

if TYPE_CHECKING:
    import xarray

_NO_DERIVATIVE_OF_EXTINCTION = (
    "Extinction times and indicators change in steps, so automatic differentiation would give 0. "
    "Use jaxpp.sensitivity(model, of='extinction_probability', ...). To read them without a "
    "derivative, use jax.lax.stop_gradient(solution)."
)


class Solution(Summary, eqx.Module):
    """An ensemble of simulated paths. Print it for a summary, or call `to_xarray`.

    Densities and times are in the model's own units.

    Attributes:
        time_average: Each path's average of u over [burn_in, t1], (paths, states).
        second_moment: Its average of u² over the same time, (paths, states).
        final: The densities at t1, (paths, states). An extreme one can round to 0 or to inf.
        log_final: Their natural logarithms, which keep such extremes. A logarithm is -inf only
            where the density is exactly 0.
        status: How each path ended, as the numbers of `Status`, (paths,). A sound path has 0. Leave
            the others out of any mean that you take.
        ts: The saved times, (times,). Like the next two, it is None without `save_every` or
            `save_at`.
        us: The densities at those times, (paths, times, states).
        log_us: Their natural logarithms.
        fluctuations: For each parameter with coloured noise, its values at the saved times,
            (paths, times).
        extinction_threshold: The density under which each species counts as extinct, (species,).
        states: The names of the states, in the order of the arrays.
        species: The names of the species, likewise.
        watched: For each species, the name of the stage that its `extinction_threshold` is on; or
            its own name, if that is on its total.
        t1: The time at which the paths end.
        dt: The time step that was used.
        steps: How many such steps make up t1.
        substeps: How many of them make up the step that was asked for. It is 1 unless that step was
            far too coarse.
        burn_in: The time at which the averages begin.
        scheme: The name of the numerical scheme.
        device: The devices that computed it, as `device_summary` names them. Under `jax.jit`,
            `vmap` or `grad` they are the default devices at the time of tracing.
    """

    time_average: Array
    second_moment: Array
    final: Array
    log_final: Array
    status: Array
    ts: Array | np.ndarray | None
    us: Array | None
    log_us: Array | None
    _extinction_time: Array  # Users read it through a property, which refuses derivatives.
    extinction_threshold: Array
    _has_heavy_tail: Array  # for each state, whether a few paths hold much of its mean
    states: tuple[str, ...] = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    watched: tuple[str, ...] = eqx.field(static=True)
    # For each species, whether it has the default threshold, under which a mere dip does not count.
    _forgives_dips: tuple[bool, ...] = eqx.field(static=True)
    t1: float = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    burn_in: float = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    fluctuations: dict[str, Array] = eqx.field(default_factory=dict)
    device: str = eqx.field(static=True, default_factory=devices_used)

    @property
    def extinction_time(self) -> Array:
        """When each species first fell under `extinction_threshold`, (paths, species).

        It is inf where the species never did. A crossing counts even if the path failed later.
        Under a default threshold, a dip from which the species has recovered does not count.
        """
        if not is_traced(self.log_final):
            return self._extinction_time
        # The times carry no derivative of their own. Tying them to `log_final`, which does, lets us
        # raise an error when somebody differentiates them.
        return no_derivative(
            _NO_DERIVATIVE_OF_EXTINCTION, True, self._extinction_time, self.log_final
        )

    @property
    def extinct(self) -> Array:
        """Whether each species had fallen under its threshold by t1, (paths, species)."""
        return jnp.isfinite(self.extinction_time)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the arrays as an xarray Dataset, over path, time, state and species.

        It also holds `mean_time_average` (state), the mean over the paths that did not fail, and
        its standard error `mean_time_average_se`.
        """
        import xarray

        mean, se = self._mean_time_average()
        variables: dict[str, tuple[tuple[str, ...], Array | np.ndarray | None]] = {
            "time_average": (("path", "state"), self.time_average),
            "second_moment": (("path", "state"), self.second_moment),
            "final": (("path", "state"), self.final),
            "log_final": (("path", "state"), self.log_final),
            "extinction_time": (("path", "species"), self.extinction_time),
            "status": (("path",), self.status),
            "extinction_threshold": (("species",), self.extinction_threshold),
            "mean_time_average": (("state",), mean),
            "mean_time_average_se": (("state",), se),
        }
        coords: dict[str, list[str] | np.ndarray | tuple[str, list[str]]] = {
            "state": list(self.states),
            "species": list(self.species),
        }
        if self.watched != self.species:
            coords["watched"] = ("species", list(self.watched))
        if self.ts is not None:
            coords["time"] = np.asarray(self.ts)
            variables["us"] = (("path", "time", "state"), self.us)
            variables["log_us"] = (("path", "time", "state"), self.log_us)
        if self.fluctuations:
            coords["parameter"] = list(self.fluctuations)
            fluctuations = np.stack(list(self.fluctuations.values()), axis=-1)
            variables["fluctuations"] = (("path", "time", "parameter"), fluctuations)

        return xarray.Dataset(
            {name: (dims, np.asarray(values)) for name, (dims, values) in variables.items()},
            coords,
            attrs={
                "t1": self.t1,
                "dt": self.dt,
                "burn_in": self.burn_in,
                "scheme": self.scheme,
                "device": self.device,
            },
        )

    def _mean_time_average(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean over the sound paths, and its standard error.

        That error is inf under a heavy tail, or if the failed paths could move the mean beyond it.
        """
        is_sound = np.asarray(self.status) == Status.OK
        mean, se = mean_of_sound_paths(np.asarray(self.time_average)[is_sound], len(is_sound))
        return mean, np.where(self._has_heavy_tail, np.inf, se)

    def _crossings_in_words(self) -> list[str]:
        """For each species, give its threshold and the fraction of all paths that fell under it."""
        times = np.asarray(self._extinction_time)
        risk = estimate_risk(
            crossed=np.isfinite(times).sum(axis=0),
            undecided=is_undecided(np.asarray(self.status), times).sum(axis=0),
            paths=len(times),
        )

        descriptions = []
        for k, threshold in enumerate(np.asarray(self.extinction_threshold)):
            if self._forgives_dips[k]:
                event = f"under {threshold:.3g} and not recovered"
            else:
                event = f"ever under {threshold:.3g}"
            if self.watched[k] != self.species[k]:
                event = f"{self.watched[k]} {event}"

            if risk.lower[k] == 0:
                fraction = f"none; at most {risk.upper[k]:.2g}"
            elif np.isnan(risk.se[k]):
                fraction = f"{risk.lower[k]:.2g} to {risk.upper[k]:.2g}"
            else:
                fraction = plus_minus(risk.probability[k], risk.se[k])
            descriptions.append(f"{event}: {fraction}")
        return descriptions

    def _summary(self) -> str:
        step = f"dt={self.dt:g}"
        if self.substeps > 1:
            step += f" (shortened from {self.dt * self.substeps:g})"
        settings = f"t1={self.t1:g}, {step}, burn_in={self.burn_in:g}, scheme={self.scheme!r}"

        # Under a trace there are no numbers to show, and after a vmap there are many ensembles.
        if is_traced(self) or np.ndim(self.status) != 1:
            return f"Solution(status of shape {np.shape(self.status)}, {settings})"

        mean, se = self._mean_time_average()
        rows = [
            ("state", "mean time average"),
            *zip(self.states, map(plus_minus, mean, se), strict=True),
            ("species", "fraction of paths"),
            *zip(self.species, self._crossings_in_words(), strict=True),
            ("failed", describe_failures(self.status) or "none"),
        ]
        summary = f"Solution({len(self.status)} paths, {settings})\n{table(rows)}"
        if np.any(np.isfinite(mean) & np.isinf(se)):
            summary += f"\nSome averages {HEAVY_TAIL}"
        return summary
