"""`linear_noise`: the Gaussian law of small fluctuations about a stable equilibrium."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._checks import is_traced, per_state
from .._forcings.brownian import Brownian
from .._forcings.coloured import Coloured
from .._forcings.general import General
from .._forcings.jumps import Jumps
from .._forcings.white import White
from .._model.model import Model, form_of, typed_start, values_of
from .._rates import ladder
from .._rates.rates import Rates
from .._rates.structure import conserved_totals
from .equilibria import equilibria

if TYPE_CHECKING:
    from xarray import Dataset

_NEWTON_STEPS = 60


class _Moments:
    """The mean and the covariance, per unit of time, of the change in a model's coordinates.

    Those are its states, then its signed lines, and then the deviations of its coloured noises.
    """

    def __init__(self, model: Model) -> None:
        self.form = form = form_of(model)
        self.values = form.variants(values_of(model))[0]
        self.general, self.coloured = form.forcing(General), form.forcing(Coloured).processes
        self.states = len(form.states)
        self.lines = self.states + len(self.general.lines)
        self.size = self.lines + len(self.coloured)

    def start(self, u: np.ndarray) -> np.ndarray:
        z = [
            np.log(self.values[x.name]) if x.log else self.values[x.name]
            for x in self.general.lines
        ]
        return np.r_[u, z, np.zeros(len(self.coloured))]

    def _parameters(self, v: np.ndarray) -> dict[str, Any]:
        p = dict(self.values)
        p |= {
            x.name: x.value(z, np)
            for x, z in zip(self.general.lines, v[self.states :], strict=False)
        }
        for (name, log, _), z in zip(self.coloured, v[self.lines :], strict=True):
            p[name] = p[name] * np.exp(z) if log else p[name] + z
        return p

    def _rates(self, rates: Rates, v: np.ndarray, p: dict[str, Any], rows: int = 1) -> np.ndarray:
        """Each coordinate's drift and noise factor under some rates, (2, size, rows)."""
        u = np.r_[v[: self.states], np.ones(len(rates.states) - self.states)][:, None] * np.ones(
            rows
        )
        growth, inflow, noise = ladder.plain_rates(
            rates, u, 0.0, p, ladder.derived_values(rates, p)
        )
        found = np.where(u > 0, u * np.array([growth, noise]), 0) + [inflow, 0 * inflow]
        return np.pad(found, [(0, 0), (0, self.size - len(u)), (0, 0)])

    def _jumps(
        self, v: np.ndarray, p: dict[str, Any]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
        """For each clock: the rates and the sizes of its jumps, and whether it is compensated."""
        jumps, u = self.form.forcing(Jumps), v[: self.states]
        if jumps.jumps and (kinds := jumps.motion(p, self.form.states).jumps):
            sizes = np.transpose(
                [np.r_[u * np.expm1(x), np.zeros(self.size - len(u))] for _, x in kinds]
            )
            yield np.array([rate for rate, _ in kinds]), sizes, jumps.compensated
        for clock, column in zip(self.general.clocks, self.general.sizes, strict=True):
            marks = [x for x in self.general.marks if x.name in column.rates.used]
            if len({x.stream for x in marks}) > 1:
                raise ValueError(
                    "model has a jump with several independent marks. Keep one to each."
                )
            with jax.enable_x64(True):
                rules = {x.name: jax.device_get(x.nodes(p)) for x in marks}
            weights = next(iter(rules.values()), (0, np.ones(1)))[1]
            own = p | {name: sizes for name, (sizes, _) in rules.items()}
            yield (
                p[clock.rate] * weights,
                self._rates(column.rates, v, own, len(weights))[0],
                clock.compensated,
            )

    def mean(self, v: np.ndarray) -> np.ndarray:
        p = self._parameters(v)
        found: Any = sum(
            self._rates(x, v, p)[0, :, 0] for x in (self.form.rates, self.general.drift) if x
        )
        found += sum(
            sizes @ rates for rates, sizes, compensated in self._jumps(v, p) if not compensated
        )
        speeds = [p[f"{x.name}_speed"] for x in self.coloured]
        return found - np.r_[np.zeros(self.lines), speeds] * v

    def covariance(self, v: np.ndarray) -> np.ndarray:
        p, form, n = self._parameters(v), self.form, self.states
        own = [p.get(f"demographic{i + 1}", 0) * v[i] for i in range(n)]
        found = np.diag(
            [
                *own,
                *[0.0] * (self.lines - n),
                *(p[f"{x.name}_volatility"] ** 2 for x in self.coloured),
            ]
        )
        loads = self._rates(form.rates, v, p)[1, :n, 0]
        found[:n, :n] += form.forcing(Brownian).motion(p, form.states).covariance * np.outer(
            loads, loads
        )
        columns = [self._rates(x.rates, v, p)[0] for x in self.general.noises]
        for name in form.forcing(White).names:
            low, high = (self._rates(form.rates, v, p | {name: p[name] + k})[0] for k in (0, 1))
            columns.append(p[f"{name}_intensity"] * (high - low))
        found += sum(x @ x.T for x in columns)
        return found + sum(sizes * rates @ sizes.T for rates, sizes, _ in self._jumps(v, p))

    def jacobian(self, v: np.ndarray) -> np.ndarray:
        """By differences in float64, which stay among densities >= 0."""
        is_state, columns = np.arange(self.size) < self.states, []
        steps = 1e-5 * np.where(
            is_state, np.where(v > 0, v, 1e-4 * (v[is_state].max() or 1)), 1 + abs(v)
        )
        for step, is_edge in zip(np.diag(steps), is_state & (v == 0), strict=True):
            low = v - step * (not is_edge)
            columns.append((self.mean(v + step) - self.mean(low)) / (v + step - low).sum())
        return np.transpose(columns)


def _at_rest(moments: _Moments, guess: np.ndarray, totals: np.ndarray) -> np.ndarray | None:
    """By Newton's method, with the totals of the guess. States that are 0 and unfed stay 0."""
    v, n = moments.start(guess), moments.states
    amounts = totals @ v
    for _ in range(_NEWTON_STEPS):
        units = np.r_[np.where(v[:n] > 0, v[:n], v[:n].max() or 1), 1 + abs(v[n:])]
        moving = np.r_[v[:n] > 0, np.ones(len(v) - n, bool)] | (moments.mean(v) != 0)
        matrix = (np.r_[moments.jacobian(v), totals] * units)[:, moving]
        wanted, sizes = (
            np.r_[-moments.mean(v), amounts - totals @ v],
            abs(matrix).sum(axis=1) + 1e-300,
        )
        if not np.isfinite(matrix).all():
            return None
        change = np.zeros(len(v))
        change[moving] = np.linalg.lstsq(matrix / sizes[:, None], wanted / sizes)[0]
        v = v + units * change / max(1, 1.25 * np.max(-change[:n] * (v[:n] > 0)))
        if np.all(abs(wanted) <= 1e-10 * sizes) and np.all(v[:n] >= 0):
            return v
    return None


def _is_stable(moments: _Moments, v: np.ndarray, basis: np.ndarray) -> bool:
    rates = np.linalg.eigvals(basis.T @ np.nan_to_num(moments.jacobian(v)) @ basis)
    return bool(rates.real.max() < -1e-8 * abs(rates).max())


def _refuse(model: Model) -> None:
    form = form_of(model)
    changes = any(x.seasonal for x in form.functions) or any(
        x.traits.switches or x.traits.events for x in form.active
    )
    if changes or form.rates.past:
        raise ValueError(
            "model has seasons, regimes, impulses or delays, so no one Jacobian describes it. Use "
            "stationary_density or stationary_covariance."
        )
    if is_traced(model) or any(map(np.ndim, values_of(model).values())):
        raise ValueError("linear_noise takes one concrete model, with a number for each parameter.")


def linear_noise(model: Model, guess: Any = None) -> "Dataset":
    """The linear noise approximation: the Gaussian whose covariance solves Lyapunov's equation.

    It holds for small noise. The centre is where the mean drift vanishes, so it is the equilibrium
    without noise, unless jumps are not compensated. Nothing is simulated.

    Args:
        model: a `Model` without seasons, regimes, impulses or delays.
        guess: (states,), near the equilibrium. It is needed where several are stable, and for a
            closed population, whose totals it sets.

    Returns:
        `mean` (state) and `covariance` (state, other). `attrs` has the slowest `decay` rate.

    >>> import jaxpp as pp
    >>> found = pp.linear_noise(pp.Model.from_equations("dx = x(2 − x) dt + 0.1 x dB"))
    >>> round(found["mean"].item(), 6), round(found.covariance.item(), 6)
    (2.0, 0.01)
    """
    import xarray
    from scipy.linalg import null_space, solve_continuous_lyapunov

    _refuse(model)
    moments, n = _Moments(model), len(model.states)
    totals = conserved_totals(moments.form.functions, [moments.values], np.ones(n))
    totals = np.pad(totals, [(0, 0), (0, moments.size - n)])
    if len(totals) and guess is None and (guess := typed_start(model)) is None:
        raise ValueError("model conserves a total, on which its equilibrium depends. Give guess.")
    if guess is None:
        guesses = [x.u for x in equilibria(model)] + [np.ones(n)]
    else:
        guesses = [np.array(per_state("guess", guess, model.states), float)]
        if not np.all(np.isfinite(guesses[0]) & (guesses[0] >= 0)):
            raise ValueError(f"guess must be finite and >= 0, but got {guess!r}.")
    # Fluctuations keep to the directions that change no total.
    basis, stable = null_space(totals) if len(totals) else np.eye(moments.size), list[np.ndarray]()
    with np.errstate(all="ignore"):
        for v in (v for x in guesses if (v := _at_rest(moments, x, totals)) is not None):
            if _is_stable(moments, v, basis) and not any(
                np.allclose(v, x, 1e-6, 0) for x in stable
            ):
                stable.append(v)
        if len(stable) != 1:
            listed = " and ".join(str(tuple(float(f"{x:.4g}") for x in v[:n])) for v in stable)
            raise ValueError(
                f"model has several stable equilibria, {listed}. Choose one with guess."
                if stable
                else "No stable equilibrium was found, so there is no Gaussian about one. Give "
                "another guess, or use stationary_density."
            )
        slopes, noise = (
            basis.T @ x(stable[0]) @ basis for x in (moments.jacobian, moments.covariance)
        )
    covariance = (basis @ solve_continuous_lyapunov(slopes, -noise) @ basis.T)[:n, :n]
    return xarray.Dataset(
        {
            "mean": ("state", stable[0][:n]),
            "covariance": (("state", "other"), (covariance + covariance.T) / 2),
        },
        dict.fromkeys(("state", "other"), list(model.states)),
        {"decay": -np.linalg.eigvals(slopes).real.max()},
    )
