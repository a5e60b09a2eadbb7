"""The model's generator L as a control for long-run averages.

For any function V that grows slowly enough, LV has the long-run mean 0, and so ⟨f⟩ = ⟨f − LV⟩. If V
nearly solves Poisson's equation, LV = f − ⟨f⟩, then f − LV is nearly constant. That takes away most
of the noise, and with it most of the biases of the step and of the start.

V is a weighted sum of the densities, their logarithms, and products of Chebyshev polynomials in
coordinates that squeeze the logarithms into (−1, 1). All the work is NumPy's, on saved points.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .._model.structure import ModelStructure
from .._terms.forcing import Values
from .._terms.term import GeneratorPart
from .._tracing import host_rates

_MOST_TERMS, _HIGHEST_DEGREE = 70, 10
_WIDTH = 4.0  # standard deviations of a coordinate, over which its tanh bends
_LEAST_SPREAD = 1e-4  # e-folds; a coordinate that moves less is at rest
_RIDGE = 1e-11
_AT_A_TIME = 2**11  # points, whose terms then stay in a processor's cache


def motion_of(structure: ModelStructure, values: Values) -> GeneratorPart | None:
    """The sum of the forcings' parts of the generator; None if the model has none that is known.

    Where a path can reach 0, or the rates change with time, LV need not have the mean 0.
    """
    if (
        structure.rates.reads_time
        or any(structure.rates.losses_reach_zero)
        or any(structure.noise_reaches_zero)
    ):
        return None
    parts = [x.generator_part(values, structure.states) for x in structure.terms]
    known = [x for x in parts if x is not None]
    if len(known) < len(parts):
        return None
    n = len(structure.states)
    return GeneratorPart(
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


class _Products:
    """All products of Chebyshev polynomials in some coordinates, up to a total degree.

    They are listed by rising degree, and the first is the constant 1.
    """

    def __init__(self, coordinates: int) -> None:
        degrees = range(2, _HIGHEST_DEGREE + 1)
        fitting = (d for d in degrees if math.comb(coordinates + d, d) <= _MOST_TERMS)
        self.degree = max(fitting, default=1)
        # Each names a coordinate once for each of its degrees: (0, 0, 2) is T₂(s₀) T₁(s₂).
        self.names = [
            name
            for degree in range(self.degree + 1)
            for name in combinations_with_replacement(range(coordinates), degree)
        ]
        self.places = {name: k for k, name in enumerate(self.names)}
        # Derivatives have lower degrees, and so are sums of the first so many products.
        firsts, seconds = (sum(len(x) <= self.degree - k for x in self.names) for k in (1, 2))
        size, self.pairs = len(self.names), np.triu_indices(coordinates if seconds else 0)
        slopes = np.reshape([self._derivative(a) for a in range(coordinates)], (-1, size, size))
        self.slopes = slopes[..., :firsts]  # (coordinates, products, fewer products)
        self.bends = (slopes[self.pairs[0]] @ slopes[self.pairs[1]])[..., :seconds]  # by pair

    def _derivative(self, a: int) -> np.ndarray:
        """Row k holds the derivative of the product k in the coordinate a, as a sum of products."""
        single = np.polynomial.chebyshev.chebder(np.eye(self.degree + 1))
        matrix = np.zeros((len(self.names), len(self.names)))
        for row, name in zip(matrix, self.names, strict=True):
            others = [b for b in name if b != a]
            for lower in range(name.count(a)):
                row[self.places[tuple(sorted(others + [a] * lower))]] = single[lower, name.count(a)]
        return matrix

    def at(self, squeezed: np.ndarray) -> np.ndarray:
        """Their values, (products, points), from (coordinates, points)."""
        table = _chebyshev(squeezed, self.degree)
        found = np.empty((len(self.names), squeezed.shape[1]))
        found[0] = 1
        for row, name in zip(found[1:], self.names[1:], strict=True):
            degree = name.count(name[-1])
            np.multiply(found[self.places[name[:-degree]]], table[degree, name[-1]], out=row)
        return found


@dataclass(frozen=True)
class Basis:
    """The functions of which V is made. Its coordinates are tanh(mixing · (ln u − centre))."""

    structure: ModelStructure
    is_resident: np.ndarray  # for each state, whether it is a resident; the others are 0
    centre: np.ndarray
    mixing: np.ndarray  # (coordinates, residents)
    products: _Products

    @staticmethod
    def around(structure: ModelStructure, kept: np.ndarray, logs: np.ndarray) -> "Basis":
        """Make a basis that suits a sample of the log densities, (states, points).

        Each coordinate is the part of a state's logarithm that the earlier ones do not explain. Two
        stages of one species so give the logarithm of their ratio. Rare crashes are left out of its
        width, which they would stretch until the usual range was a mere point.
        """
        low, centre, high = np.percentile(logs[kept], [25, 50, 75], axis=1)
        usual = np.all(abs(logs[kept].T - centre) <= 3 * (high - low) + _LEAST_SPREAD, axis=1)
        sample = logs[kept][:, usual] if usual.mean() > 0.5 else logs[kept]
        covariance, rows = np.atleast_2d(np.cov(sample)), list[np.ndarray]()
        for row in np.eye(len(centre)):
            row = row - sum((row @ covariance @ x) * x for x in rows)
            if (variance := row @ covariance @ row) > _LEAST_SPREAD**2:
                rows.append(row / math.sqrt(variance))
        mixing = np.reshape(rows, (-1, len(centre))) / _WIDTH
        return Basis(structure, kept, centre, mixing, _Products(len(rows)))

    def _local(self, logs: np.ndarray, values: Values) -> _Local:
        """Evaluate the model at these log densities, (states, points)."""
        rates, kept = self.structure.rates, self.is_resident
        u, motion = np.where(kept[:, None], np.exp(logs), 0), motion_of(self.structure, values)
        assert motion is not None
        derived = host_rates.derived_values(rates, values)
        growth, inflow, noise = host_rates.plain_rates(rates, u, 0.0, values, derived)[:, kept]
        growth = growth + np.where(inflow > 0, inflow / u[kept], 0) + motion.growth[kept, None]
        jumps = [(rate, size[kept]) for rate, size in motion.jumps]
        noise = noise[:, :1] if rates.has_proportional_noise else noise
        return _Local(growth, noise, motion.covariance[np.ix_(kept, kept)], jumps)

    def _of_products(
        self, logs: np.ndarray, drift: np.ndarray, local: _Local, weights: np.ndarray
    ) -> Iterator[np.ndarray]:
        """L of weighted sums of the products, by Itô's formula, for a few points at a time.

        `drift` is that of the log densities.
        """
        products, mixing, (a, b) = self.products, self.mixing, self.products.pairs
        slopes, bends = weights @ products.slopes, weights @ products.bends
        for first in range(0, logs.shape[1], _AT_A_TIME):
            own = slice(first, first + _AT_A_TIME)
            places = mixing @ (logs[:, own] - self.centre[:, None])
            loads = mixing[..., None] * local.noise[:, own if local.noise.shape[1] > 1 else [0]]
            covariance = np.einsum("aip,bip->abp", loads, local.covariance @ loads)
            # The drifts and the covariances of the squeezed coordinates.
            squeezed = np.tanh(places)
            values, inner = products.at(squeezed), 1 - squeezed**2
            means = inner * (mixing @ drift[:, own] - squeezed * np.diagonal(covariance).T)
            spreads = inner[a] * inner[b] * covariance[a, b] * np.where(a == b, 0.5, 1)[:, None]
            total = np.einsum("asp,ap->sp", slopes @ values[: slopes.shape[2]], means)
            total += np.einsum("asp,ap->sp", bends @ values[: bends.shape[2]], spreads)
            before = weights @ values if local.jumps else 0
            for rate, size in local.jumps:
                after = products.at(np.tanh(places + (mixing @ size)[:, None]))
                total += rate * (weights @ after - before)
            yield total

    def applied(
        self, logs: np.ndarray, values: Values, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """L of each function, (functions, points), at these log densities of all the states.

        With `weights` of the shape (sums, functions) it is L of each such sum, at far less cost.
        """
        with np.errstate(all="ignore"):
            local, logs = self._local(logs, values), logs[self.is_resident]
            drift = local.growth - np.diag(local.covariance)[:, None] * local.noise**2 / 2
            none = np.zeros(len(logs))
            log_jumps = sum((rate * size for rate, size in local.jumps), none)
            plain_jumps = sum((rate * np.expm1(size) for rate, size in local.jumps), none)
            densities = np.exp(logs - self.centre[:, None]) * (local.growth + plain_jumps[:, None])
            simple = np.vstack([drift + log_jumps[:, None], densities])
            each = np.eye(len(self.products.names))[1:]  # the constant is of no use
            sums = each if weights is None else weights[:, len(simple) :] @ each
            rest = np.hstack(list(self._of_products(logs, drift, local, sums)))
            if weights is None:
                return np.vstack([simple, rest])
            return np.einsum("sf,fp->sp", weights[:, : len(simple)], simple) + rest


def fitted(terms: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The weights (outputs, functions) that leave f − weights · terms the least variance."""
    terms, f = (x - x.mean(axis=1, keepdims=True) for x in (terms, f))
    products = terms @ terms.T
    sizes = np.sqrt(np.diag(products))
    units = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    scaled = products * np.outer(units, units) + _RIDGE * np.eye(len(units))
    return np.linalg.solve(scaled, units[:, None] * (terms @ f.T)).T * units
