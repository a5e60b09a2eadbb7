"""The model's generator L as a control for long-run averages.

For any function V that grows slowly enough, LV has the long-run mean 0, and so ⟨f⟩ = ⟨f − LV⟩. If V
nearly solves Poisson's equation, LV = f − ⟨f⟩, then f − LV is nearly constant. That takes away most
of the noise, and with it most of the biases of the step and of the start.

V is a weighted sum of the densities, their logarithms, and products of Chebyshev polynomials in
coordinates that squeeze the logarithms into (−1, 1). All the work is NumPy's, on saved points.
"""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .._forcings.forcing import Values
from .._forcings.term import Motion
from .._model.form import Form
from .._rates import ladder

_MOST_TERMS, _HIGHEST_DEGREE = 70, 10
_WIDTH = 2.7  # standard deviations of a coordinate, over which its tanh bends
_LEAST_SPREAD = 1e-4  # e-folds; a coordinate that moves less is at rest
_RIDGE = 1e-11


def motion_of(form: Form, values: Values) -> Motion | None:
    """The sum of the forcings' parts of the generator; None if the model has none that is known.

    Where a path can reach 0, or the rates change with time, LV need not have the mean 0.
    """
    if form.rates.seasonal or any(form.rates.drained) or any(form.absorbed):
        return None
    parts = [x.motion(values, form.states) for x in form.terms]
    known = [x for x in parts if x is not None]
    if len(known) < len(parts):
        return None
    n = len(form.states)
    return Motion(
        sum((x.growth for x in known), np.zeros(n)),
        sum((x.covariance for x in known), np.zeros((n, n))),
        [jump for x in known for jump in x.jumps],
    )


class _Local(NamedTuple):
    """How the residents' log densities move at each point, which is on the last axis."""

    growth: np.ndarray  # (residents, points): the drift of u over u
    noise: np.ndarray  # likewise, the noise function
    covariance: np.ndarray  # (residents, residents)
    jumps: list[tuple[float, np.ndarray]]


def _chebyshev(x: np.ndarray, degree: int) -> np.ndarray:
    """The polynomials up to that degree, on a new first axis."""
    table = np.ones((degree + 1, *x.shape))
    table[1] = x
    for k in range(2, degree + 1):
        table[k] = 2 * x * table[k - 1] - table[k - 2]
    return table


def _derivative(table: np.ndarray) -> np.ndarray:
    """From a table of Chebyshev polynomials, or of any of their derivatives, that of the next."""
    matrix = np.polynomial.chebyshev.chebder(np.eye(len(table)))
    return np.tensordot(matrix.T, table[:-1], 1)


@dataclass(frozen=True)
class Basis:
    """The functions of which V is made. Its coordinates are tanh(mixing · (ln u − centre))."""

    form: Form
    kept: np.ndarray  # for each state, whether it is a resident; the others are 0
    centre: np.ndarray
    mixing: np.ndarray  # (coordinates, residents)

    @staticmethod
    def around(form: Form, kept: np.ndarray, logs: np.ndarray) -> "Basis":
        """Suited to a sample of the log densities, (states, points).

        Each coordinate is the part of a state's logarithm that the earlier ones do not explain.
        Two stages of one species so give the logarithm of their ratio.
        """
        centre = np.median(logs[kept], axis=1)
        covariance, rows = np.atleast_2d(np.cov(logs[kept])), list[np.ndarray]()
        for row in np.eye(len(centre)):
            row = row - sum((row @ covariance @ x) * x for x in rows)
            if (variance := row @ covariance @ row) > _LEAST_SPREAD**2:
                rows.append(row / math.sqrt(variance))
        return Basis(form, kept, centre, np.reshape(rows, (-1, len(centre))) / _WIDTH)

    @property
    def _degree(self) -> int:
        count = len(self.mixing)
        degrees = range(2, _HIGHEST_DEGREE + 1)
        return max((d for d in degrees if math.comb(count + d, d) <= _MOST_TERMS), default=1)

    def _products(self) -> list[dict[int, int]]:
        """For each product, the degree of each coordinate that it holds."""
        coordinates = range(len(self.mixing))
        return [
            Counter(x)
            for degree in range(1, self._degree + 1)
            for x in combinations_with_replacement(coordinates, degree)
        ]

    def _local(self, logs: np.ndarray, values: Values) -> _Local:
        rates, kept = self.form.rates, self.kept
        u, motion = np.where(kept[:, None], np.exp(logs), 0), motion_of(self.form, values)
        assert motion is not None
        derived = ladder.derived_values(rates, values)
        growth, inflow, noise = ladder.plain_rates(rates, u, 0.0, values, derived)[:, kept]
        growth = growth + np.where(inflow > 0, inflow / u[kept], 0) + motion.growth[kept, None]
        jumps = [(rate, size[kept]) for rate, size in motion.jumps]
        noise = noise[:, :1] if rates.proportional else noise
        return _Local(growth, noise, motion.covariance[np.ix_(kept, kept)], jumps)

    def _of_products(self, logs: np.ndarray, drift: np.ndarray, local: _Local) -> list[np.ndarray]:
        """L of each product, by Itô's formula. `drift` is that of the logarithms."""
        places, loads = (
            self.mixing @ (logs - self.centre[:, None]),
            self.mixing[..., None] * local.noise,
        )
        covariance = np.einsum("aip,ij,bjp->abp", loads, local.covariance, loads, optimize=True)
        squeezed = np.tanh(places)
        value = _chebyshev(squeezed, self._degree)
        inner, first = 1 - squeezed**2, _derivative(value)
        slope, bend = first * inner, (_derivative(first) * inner - 2 * first * squeezed) * inner
        own = slope * (self.mixing @ drift) + bend * np.diagonal(covariance).T / 2
        products = self._products()

        def times(
            x: np.ndarray | float, table: np.ndarray, degrees: dict[int, int], *skipped: int
        ) -> np.ndarray:
            factors = (table[k, a] for a, k in degrees.items() if a not in skipped)
            return np.asarray(math.prod(factors, start=x))

        found, leaving = [], sum(rate for rate, _ in local.jumps)
        for degrees in products:
            total = times(-leaving, value, degrees)
            for a, k in degrees.items():
                total += times(own[k, a], value, degrees, a)
            for (a, k), (b, m) in combinations(degrees.items(), 2):
                total += times(covariance[a, b] * slope[k, a] * slope[m, b], value, degrees, a, b)
            found.append(total)
        for rate, size in local.jumps:
            after = _chebyshev(np.tanh(places + (self.mixing @ size)[:, None]), self._degree)
            for total, degrees in zip(found, products, strict=True):
                total += times(rate, after, degrees)
        return found

    def applied(self, logs: np.ndarray, values: Values) -> np.ndarray:
        """L of each function, (functions, points), at these log densities of all the states."""
        with np.errstate(all="ignore"):
            local, logs = self._local(logs, values), logs[self.kept]
            drift = local.growth - np.diag(local.covariance)[:, None] * local.noise**2 / 2
            none = np.zeros(len(logs))
            log_jumps = sum((rate * size for rate, size in local.jumps), none)
            plain_jumps = sum((rate * np.expm1(size) for rate, size in local.jumps), none)
            densities = np.exp(logs - self.centre[:, None]) * (local.growth + plain_jumps[:, None])
            products = self._of_products(logs, drift, local) if len(self.mixing) else []
            return np.array([*(drift + log_jumps[:, None]), *densities, *products])


def fitted(terms: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The weights (outputs, functions) that leave f − weights · terms the least variance."""
    terms, f = (x - x.mean(axis=1, keepdims=True) for x in (terms, f))
    products = terms @ terms.T
    sizes = np.sqrt(np.diag(products))
    units = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    scaled = products * np.outer(units, units) + _RIDGE * np.eye(len(units))
    return np.linalg.solve(scaled, units[:, None] * (terms @ f.T)).T * units
