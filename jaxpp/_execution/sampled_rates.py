"""Evaluate a run's rates on the host, in NumPy and float64, at many samples at once.

This needs no compilation, so it can serve checks and choices that come before a run. The model is

    du_i = (u_i growth_i + inflow_i) dt + u_i noise_i dW_i + other terms,

and a *sample* is one state u, one time and one set of parameters at which its rates are read.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._terms.forcing import Values
from .._terms.term import log_variance_on_host
from .._tracing import host_rates
from .._tracing.rates import Rates
from .run import Run

Points = Mapping[str, np.ndarray]
"""The value at each point, (points,), of every parameter that varies. If none does, it is empty."""

# The places of the three kinds of rate on the first axis of an array of rates.
GROWTH, INFLOW, NOISE = range(3)

# A large grid is read in slices, so that little memory is needed. The eigenvalues of a sample's
# Jacobian take about states³ operations, so a slice of a large model has fewer points.
_MOST_POINTS_IN_A_SLICE = 4096
_MOST_OPERATIONS_IN_A_SLICE = 10**7

# To take a limit, a density of 0 is replaced by 2 to this power, which is far below any float.
_EXPONENT_NEAR_ZERO = -2000


class Samples(NamedTuple):
    """Arguments for the rates. Every array has the samples on its last axis.

    Attributes:
        u: The densities, (states, samples).
        t: The times, (samples,).
        values: Each parameter, (samples,).
        derived: The parameters that the model derives from those, (derived, samples).
    """

    u: np.ndarray
    t: np.ndarray
    values: Values
    derived: np.ndarray

    @property
    def is_defined(self) -> np.ndarray:
        """For each sample, whether all derived parameters are finite."""
        return np.isfinite(self.derived).all(axis=0)

    def take(self, index: np.ndarray) -> "Samples":
        """Select samples by a mask or by their positions."""
        return Samples(
            u=self.u[:, index],
            t=self.t[index],
            values={name: value[index] for name, value in self.values.items()},
            derived=self.derived[:, index],
        )


def count_points(points: Points) -> int:
    """Return the number of points. If nothing varies, the model itself is the one point."""
    if not points:
        return 1
    return len(next(iter(points.values())))


def evenly_spaced(points: Points, most: int) -> np.ndarray:
    """Return the positions of at most this many points, the first and the last among them."""
    return np.unique(np.linspace(0, count_points(points) - 1, most).astype(int))


def start_samples(run: Run, points: Points, positions: np.ndarray) -> list[Samples]:
    """Return the run's start at the points in these positions, once for each of its regimes."""

    def per_sample(value: object) -> np.ndarray:
        return np.full(positions.shape, value, float)

    if points:
        run = run.with_changes({name: values[positions] for name, values in points.items()})
    u = np.array([per_sample(density) for density in run.u0])
    regimes = []
    for parameters in run.structure.variants(run.values):
        values = {name: per_sample(value) for name, value in parameters.items()}
        derived = host_rates.derived_values(run.structure.rates, values)
        regimes.append(Samples(u=u, t=np.zeros(positions.shape), values=values, derived=derived))
    return regimes


def start_samples_in_slices(run: Run, points: Points) -> Iterator[list[Samples]]:
    """Yield the `start_samples` of all the points, in order, a slice at a time."""
    affordable = _MOST_OPERATIONS_IN_A_SLICE // len(run.structure.states) ** 3
    length = max(1, min(_MOST_POINTS_IN_A_SLICE, affordable))
    count = count_points(points)
    for first in range(0, count, length):
        yield start_samples(run, points, np.arange(first, min(first + length, count)))


def samples_at(run: Run, u: np.ndarray, t: np.ndarray) -> list[Samples]:
    """Return the run's parameters with other states and times, once for each of its regimes."""
    regimes = start_samples(run, {}, np.arange(len(t)))
    return [samples._replace(u=u, t=t) for samples in regimes]


def is_defined(run: Run, points: Points) -> np.ndarray:
    """Return for each point whether the model's derived parameters exist there, in all regimes."""
    by_slice = [
        np.all([samples.is_defined for samples in regimes], axis=0)
        for regimes in start_samples_in_slices(run, points)
    ]
    return np.concatenate(by_slice)


class SampledRates(NamedTuple):
    """The rates at some samples.

    Attributes:
        values: The growth, the inflow and the noise, (3, states, samples).
        took_limits: Whether some rate was 0 / 0. A simulation must then take limits too.
    """

    values: np.ndarray
    took_limits: bool


def evaluate_rates(rates: Rates, samples: Samples) -> SampledRates:
    """Evaluate the rates. Where a density of 0 makes one 0 / 0, take its limit from above."""
    u, t, parameters, derived = samples
    values = host_rates.plain_rates(rates, u, t, parameters, derived)

    # Growth and noise are rates per head. They have no effect on a state that is 0, whatever their
    # value there.
    is_empty = u == 0
    has_no_effect = np.array([is_empty, np.zeros_like(is_empty), is_empty])
    values = np.where(has_no_effect & ~np.isfinite(values), 0, values)
    if not np.isnan(values).any():
        return SampledRates(values, took_limits=False)

    # The solver's arithmetic takes a mantissa and an exponent, and so can come very near to 0.
    mantissa = np.where(is_empty, 1, u)
    exponent = np.where(is_empty, _EXPONENT_NEAR_ZERO, 0)
    limits = host_rates.solver_rates(rates, mantissa, t, parameters, derived, exponent)
    limits[INFLOW] = np.ldexp(limits[INFLOW], exponent)  # It came in units of 2**exponent.
    return SampledRates(np.where(np.isnan(values), limits, values), took_limits=True)


def rates_at(run: Run, u: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return the growth, the inflow and the noise, (regimes, 3, states, samples).

    The inflow includes the mean effect of any jumps whose rates vary.

    Args:
        run: The run whose parameters are used.
        u: The densities, (states, samples).
        t: The times, (samples,).
    """
    rates = run.structure.mean_rates
    with np.errstate(all="ignore"):
        by_regime = [evaluate_rates(rates, samples).values for samples in samples_at(run, u, t)]
    return np.array(by_regime)


def log_variance_rates(run: Run, samples: Samples, noise: np.ndarray) -> np.ndarray:
    """Return the variance that all noises give each log density in unit time, (states, samples).

    `noise` holds the model's rates of that name at the samples, (states, samples).
    """
    structure = run.structure
    variances = [
        log_variance_on_host(structure.terms, structure.rates, samples.values, samples.u, noise, i)
        for i in range(len(samples.u))
    ]
    return np.array(variances)
