"""Each of jaxpp's studies beside an exact answer, for `make gpu-test`.

All use one model, so that few programs are compiled. It is a harvested logistic population,

    dx = x (r − h − a x) dt + σ x dB + γ x dÑ,    with jumps at the rate λ.

By Itô's formula for log x, its invasion rate is ρ = r − h − σ²/2 − λ (γ − log(1 + γ)), and its
long-run mean is ρ / a. Without jumps its stationary law is a gamma law. With a = 0 too, log x is a
Brownian motion with the drift ρ, whose first passage time has an inverse Gaussian law.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

import jaxpp as pp

SIGMA = 0.5
GAMMA = -0.4
JUMP_RATE = 0.5
WINDOW = {"u0": [1], "t1": 200.0, "dt": 1 / 16, "burn_in": 20.0, "paths": 128}

# A sound device misses by more than four standard errors about once in 16,000 tries. A 95% bound
# is about two of them.
_ALLOWED_STANDARD_ERRORS = 4
_ALLOWED_BOUNDS = 2
_ROUNDING = 1e-5  # relative, for an answer without noise in float32
# An error so wide that any number would pass proves nothing. This is the widest allowance that
# counts, as a fraction of the largest exact answer.
_WIDEST_ALLOWANCE = 0.5


class Answer(NamedTuple):
    """Some computed numbers, the exact ones, and how far apart they may be."""

    quantity: str
    value: ArrayLike
    exact: ArrayLike
    allowance: ArrayLike

    def worst(self) -> tuple[float, float, float]:
        """Return the value, the exact answer and the allowance where the miss is largest."""
        entries = (np.ravel(array) for array in (self.value, self.exact, self.allowance))
        value, exact, allowance = np.broadcast_arrays(*entries)
        k = np.argmax(abs(value - exact) - allowance)  # A NaN counts as the largest.
        return float(value[k]), float(exact[k]), float(allowance[k])

    @property
    def holds(self) -> bool:
        value, exact, allowance = self.worst()
        is_telling = (
            np.max(np.asarray(self.allowance)) <= _WIDEST_ALLOWANCE * np.abs(self.exact).max()
        )
        return bool(abs(value - exact) <= allowance and is_telling)


def within_se(quantity: str, value: Any, exact: ArrayLike, se: Any) -> Answer:
    allowance = _ALLOWED_STANDARD_ERRORS * np.asarray(se) + _ROUNDING
    return Answer(quantity, np.asarray(value), exact, allowance)


def _within_bound(quantity: str, value: Any, exact: ArrayLike, error: Any) -> Answer:
    allowance = _ALLOWED_BOUNDS * np.asarray(error) + _ROUNDING
    return Answer(quantity, np.asarray(value), exact, allowance)


def _within_rounding(quantity: str, value: Any, exact: float) -> Answer:
    return Answer(quantity, np.asarray(value, float), exact, _ROUNDING * abs(exact))


def _mean_of_paths(quantity: str, by_path: ArrayLike, exact: float) -> Answer:
    samples = np.ravel(by_path)
    return within_se(quantity, samples.mean(), exact, stats.sem(samples))


@cache
def logistic() -> pp.Model:
    return pp.Model(
        lambda u, p: [p.r - p.h - p.a * u[0]],
        species={"prey": ["x"]},
        params={"r": 1.0, "h": 0.0, "a": 1.0},
        sigma=[SIGMA],
        gamma=[GAMMA],
        jump_rate=JUMP_RATE,
    )


def _without_jumps(**changes: float) -> pp.Model:
    return logistic().replace(gamma1=0.0, jump_rate=0.0, **changes)


def _rho(sigma: Any = SIGMA, r: Any = 1.0) -> Any:
    """The invasion rate, which with a = 1 is the long-run mean too."""
    return r - sigma**2 / 2 - JUMP_RATE * (GAMMA - np.log1p(GAMMA))


def _gamma_law() -> Any:
    """The stationary law of the model without jumps."""
    return stats.gamma(2 / SIGMA**2 - 1, scale=SIGMA**2 / 2)


def simulate() -> list[Answer]:
    solution = pp.simulate(logistic(), **WINDOW)
    # A GPU keeps subnormal numbers, which a CPU rounds to 0. Neither may lose a tiny density.
    falling = _without_jumps(r=-5.0, a=0.0, sigma1=0.0)
    crash = pp.simulate(falling, **WINDOW)
    return [
        _mean_of_paths("mean of x", solution.time_average, _rho()),
        # The drift x − x² has the mean 0.
        _mean_of_paths("mean of x²", solution.second_moment, _rho()),
        _within_rounding("log x after a crash", crash.log_final, -5 * WINDOW["t1"]),
    ]


def sweep() -> list[Answer]:
    sigmas = np.array([0.2, 0.5, 0.8])
    means = pp.sweep(logistic(), {"sigma1": sigmas}, **WINDOW)
    return [within_se("mean of x", means.time_average, _rho(sigmas), means.time_average_se)]


def grad() -> list[Answer]:
    """On each path the time average is ρ + σ B(T) / T + ..., so its slope is −σ + B(T) / T."""

    def mean(model: pp.Model) -> jax.Array:
        return pp.simulate(model, **WINDOW).time_average.mean()

    slope = jax.jit(pp.grad(mean))(logistic())["sigma1"]
    se = (WINDOW["paths"] * (WINDOW["t1"] - WINDOW["burn_in"])) ** -0.5
    return [within_se("slope in σ, under jit", slope, -SIGMA, se)]


def suggest_dt() -> list[Answer]:
    """Without noise, the integral of x up to T is log(1 + x(0) (e^T − 1))."""
    model = _without_jumps(sigma1=0.0)
    start = 0.1
    t1 = 5.0
    tolerance = 1e-3
    dt = pp.suggest_dt(model, [start], t1, tolerance=tolerance)
    average = pp.simulate(model, [start], t1, dt).time_average
    exact = np.log1p(start * np.expm1(t1)) / t1
    return [_within_bound("mean of x at that step", average, exact, tolerance * exact)]


def equilibria() -> list[Answer]:
    model = _without_jumps(r=2.0)
    (stable,) = [point for point in pp.equilibria(model) if point.stability == "stable"]
    return [_within_rounding("stable state", stable.u, 2.0)]


def linear_noise() -> list[Answer]:
    gaussian = pp.linear_noise(_without_jumps())
    return [_within_rounding("variance", gaussian.covariance, SIGMA**2 / 2)]


def invasion_rate() -> list[Answer]:
    rate = pp.invasion_rate(logistic(), "prey", tolerance=1e-3)
    return [_within_bound("rate", rate.value, _rho(), rate.error)]


def invasion_graph() -> list[Answer]:
    graph = pp.invasion_graph(logistic())
    return [_within_rounding("the prey can stand (1 for yes)", ("prey",) in graph.communities, 1)]


def verdict() -> list[Answer]:
    # The threshold lies at σ = 1.37.
    quiet = pp.verdict(logistic())["prey"]
    loud = pp.verdict(logistic().replace(sigma1=1.6))["prey"]
    return [
        _within_rounding("persists at σ = 0.5 (1 for yes)", quiet.outcome == "persists", 1),
        _within_rounding("dies out at σ = 1.6 (1 for yes)", loud.outcome == "dies out", 1),
    ]


def threshold() -> list[Answer]:
    root = pp.threshold(logistic(), "prey", "sigma1", (1.0, 2.0), tolerance=1e-2)
    return [_within_bound("critical σ", root.value, np.sqrt(2 * _rho(sigma=0.0)), root.error)]


def phase_diagram() -> list[Answer]:
    sigmas = np.array([0.5, 1.6])
    growth_rates = np.array([0.5, 1.0])
    # Unless paths are asked for, these rates come from a formula and not from the device.
    diagram = pp.phase_diagram(logistic(), {"sigma1": sigmas, "r": growth_rates}, paths=64)
    exact = _rho(sigmas[:, None], growth_rates)
    return [_within_bound("rates", diagram.invasion_rate, exact, diagram.invasion_rate_error)]


def long_run() -> list[Answer]:
    means = pp.long_run(logistic())
    return [_within_bound("mean of x", means.time_average, _rho(), means.time_average_error)]


def sensitivity() -> list[Answer]:
    slopes = pp.sensitivity(logistic(), ["sigma1", "gamma1"])
    exact = [-SIGMA, -JUMP_RATE * GAMMA / (1 + GAMMA)]
    return [_within_bound("slopes in σ and γ", slopes.gradient, exact, slopes.gradient_error)]


def maximize() -> list[Answer]:
    """The yield h (ρ − h) is largest at h = ρ / 2."""
    best = pp.maximize(logistic(), {"h": (0.1, 0.6)}, average="h x", rtol=1e-2)
    return [_within_bound("largest yield", best.value, _rho() ** 2 / 4, best.error)]


def global_sensitivity() -> list[Answer]:
    """The mean is r − h plus a constant, and the range of r has four times the variance."""
    ranges = {"r": (1.5, 2.5), "h": (0.0, 0.5)}
    indices = pp.global_sensitivity(logistic(), ranges, samples=128, tolerance=0.1)
    error = indices.total_order_error
    return [_within_bound("total indices", indices.total_order, [0.8, 0.2], error)]


_EDGES = np.linspace(0.4, 1.2, 5)
_BINS = {"bins": len(_EDGES) - 1, "limits": (_EDGES[0], _EDGES[-1])}


def _exact_density() -> np.ndarray:
    return np.diff(_gamma_law().cdf(_EDGES)) / np.diff(_EDGES)


def stationary_density() -> list[Answer]:
    law = pp.stationary_density(_without_jumps(), "x", **_BINS)
    return [_within_bound("density", law.density, _exact_density(), law.density_error)]


def stationary_histogram() -> list[Answer]:
    law = pp.stationary_histogram(_without_jumps(), **WINDOW, **_BINS)
    return [within_se("density", law.density, _exact_density(), law.density_se)]


def stationary_covariance() -> list[Answer]:
    moments = pp.stationary_covariance(_without_jumps(), **WINDOW)
    return [within_se("variance", moments.covariance, _gamma_law().var(), moments.covariance_se)]


# For the studies of extinction, log x starts so far above the threshold.
_DISTANCE = 3.0
_LEVEL = float(np.exp(-_DISTANCE))


def _drifting_at(drift: float) -> pp.Model:
    """The model in which log x is a Brownian motion with this drift."""
    return _without_jumps(a=0.0, r=drift + SIGMA**2 / 2)


def _chance_of_passage(drift: float, time: float) -> float:
    spread = SIGMA * np.sqrt(time)
    direct = stats.norm.cdf((-_DISTANCE - drift * time) / spread)
    reflected = stats.norm.cdf((-_DISTANCE + drift * time) / spread)
    return direct + np.exp(-2 * drift * _DISTANCE / SIGMA**2) * reflected


def extinction_risk() -> list[Answer]:
    drift = 0.2
    time = 10.0
    risk = pp.extinction_risk(
        _drifting_at(drift), [1], extinction_threshold=_LEVEL, by=time, rtol=0.1
    )
    exact = _chance_of_passage(drift, time)
    return [_within_bound("probability", risk.probability, exact, risk.probability_error)]


def extinction_time() -> list[Answer]:
    drift = -0.3
    times = pp.extinction_time(_drifting_at(drift), [1], extinction_threshold=_LEVEL, rtol=0.1)
    return [_within_bound("mean time", times.mean_time, -_DISTANCE / drift, times.mean_time_error)]


def _declining_paths(drift: float) -> pp.Solution:
    options = WINDOW | {"paths": 1024, "extinction_threshold": _LEVEL}
    return pp.simulate(_drifting_at(drift), **options)


def extinction_curve() -> list[Answer]:
    drift = -0.3
    time = 10.0
    curve = pp.extinction_curve(_declining_paths(drift), [time])
    exact = _chance_of_passage(drift, time)
    return [within_se("probability", curve.probability, exact, curve.probability_se)]


def mean_extinction_time() -> list[Answer]:
    drift = -0.3
    times = pp.mean_extinction_time(_declining_paths(drift))
    return [within_se("mean time", times.mean_time, -_DISTANCE / drift, times.mean_time_se)]


# Each has the name of the call that it checks. The most used come first, in case time runs out.
STUDIES: list[Callable[[], list[Answer]]] = [
    simulate,
    extinction_curve,
    mean_extinction_time,
    sweep,
    invasion_rate,
    verdict,
    invasion_graph,
    threshold,
    phase_diagram,
    long_run,
    sensitivity,
    extinction_risk,
    extinction_time,
    stationary_density,
    stationary_histogram,
    stationary_covariance,
    maximize,
    global_sensitivity,
    suggest_dt,
    grad,
    equilibria,
    linear_noise,
]
