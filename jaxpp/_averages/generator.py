"""The model's generator L, applied to a basis of functions of the densities.

LV is the expected rate of change of V(u). In the log densities x = ln u, Itô's formula gives

    LV(x) = Σ_i b_i ∂_i V + ½ Σ_ij C_ij ∂_i ∂_j V + Σ_k λ_k [V(x + J_k) − V(x)],

where b is the drift of x, C is the covariance of its Brownian noise, and jumps of the size J_k
occur at the rate λ_k. All of the work is done in NumPy and in float64, on points that paths saved.

LV has the long-run mean 0, so `generator_control` can subtract it from what is being averaged, as a
control variate. The points come in groups, such as those of one time segment of one path, and only
each group's sum of LV is computed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._model.structure import ModelStructure
from .._terms.forcing import Values
from .._terms.term import GeneratorPart
from .._tracing import host_rates
from .jump_quadrature import Jumps
from .polynomials import Polynomials

# A coordinate's tanh bends over so many standard deviations, and so is nearly linear on most data.
_SQUEEZE_WIDTH = 4.0
# A coordinate whose standard deviation is under this is at rest, and is left out.
_LEAST_SPREAD = 1e-4
# A log density that is so many interquartile ranges from its median counts as a rare excursion.
_OUTLIER_DISTANCE = 3
# The polynomials are evaluated on about so many points at a time, which fit a processor's cache.
_POINTS_AT_A_TIME = 2**12
# Each group has several hundred sums of its own. With 4 times as many groups as this, a group of
# one point was measured to take 5 times as long.
_MOST_GROUPS_AT_A_TIME = 2**10


def generator_terms(structure: ModelStructure, values: Values) -> GeneratorPart | None:
    """Add up the parts of the generator that the model's noises and jumps give.

    Returns:
        Their sum; or None if LV need not have the long-run mean 0. That is so where a path can
        reach 0, where the rates change with time, and where the densities alone are no Markov
        process, as with delays or regimes.
    """
    can_reach_zero = any(structure.rates.losses_reach_zero) or any(structure.noise_reaches_zero)
    if can_reach_zero or structure.rates.reads_time:
        return None

    states = len(structure.states)
    growth = np.zeros(states)
    covariance = np.zeros((states, states))
    jumps: list[tuple[float, np.ndarray]] = []
    for term in structure.terms:
        part = term.generator_part(values, structure.states)
        if part is None:
            return None
        growth += part.growth
        covariance += part.covariance
        jumps += part.jumps
    return GeneratorPart(growth, covariance, jumps)


@dataclass(frozen=True)
class Basis:
    """The functions to which the generator is applied.

    In order, they are each resident's ln u; each resident's u / exp(centre); and the products of
    Chebyshev polynomials, without the constant, in the coordinates

        s = tanh(mixing (ln u − centre)).

    The tanh keeps the polynomials bounded however far a path strays.

    Attributes:
        is_resident: For each state, whether it is present. The others are 0.
        centre: The residents' median log densities, (residents,).
        mixing: The matrix that decorrelates and scales them, (coordinates, residents).
        polynomials: The polynomials in the coordinates.
    """

    is_resident: np.ndarray
    centre: np.ndarray
    mixing: np.ndarray
    polynomials: Polynomials

    @staticmethod
    def around(is_resident: np.ndarray, log_densities: np.ndarray) -> "Basis":
        """Make a basis that suits a sample of the log densities, (states, points).

        Each coordinate is the part of one state's logarithm that the earlier coordinates do not
        explain (Gram and Schmidt's method). Two stages of a species so give the log of their ratio.
        """
        sample = log_densities[is_resident]
        low, centre, high = np.percentile(sample, [25, 50, 75], axis=1)

        # Rare crashes would stretch the coordinates until the usual range was a mere point.
        usual_distance = _OUTLIER_DISTANCE * (high - low) + _LEAST_SPREAD
        is_usual = np.all(abs(sample.T - centre) <= usual_distance, axis=1)
        if is_usual.mean() > 0.5:
            sample = sample[:, is_usual]
        covariance = np.atleast_2d(np.cov(sample))

        rows: list[np.ndarray] = []
        for state in np.eye(len(centre)):
            row = state - sum((state @ covariance @ earlier) * earlier for earlier in rows)
            variance = row @ covariance @ row
            if variance > _LEAST_SPREAD**2:
                rows.append(row / math.sqrt(variance))
        mixing = np.reshape(rows, (-1, len(centre))) / _SQUEEZE_WIDTH
        return Basis(is_resident, centre, mixing, Polynomials(len(rows)))

    @property
    def polynomial_rows(self) -> slice:
        """Where the polynomials are, among all the functions."""
        return slice(2 * len(self.centre), None)


class _Rates(NamedTuple):
    """The residents' rates at some points, each of the shape (residents, groups, points)."""

    growth: np.ndarray  # the drift of u, over u
    log_drift: np.ndarray  # the drift of ln u, with Itô's correction
    noise: np.ndarray  # the factor on σ dB in d ln u, which is 1 for proportional noise


def _mixed(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Apply a matrix to vectors that lie along the first axis."""
    return np.tensordot(matrix, vectors, axes=1)


class Generator:
    """The generator of the residents at one set of parameters, on a basis.

    Its methods take log densities of the shape (states, groups, points), and return sums over the
    points of each group. An average needs no more, and sums are far cheaper than single values.

    Attributes:
        jumps: The residents' jumps. A law of random sizes has many kinds, one for each node of a
            quadrature rule that is accurate to rounding.
    """

    def __init__(self, structure: ModelStructure, values: Values, basis: Basis) -> None:
        terms = generator_terms(structure, values)
        assert terms is not None
        residents = np.flatnonzero(basis.is_resident)
        log_sizes = [log_size[residents] for _, log_size in terms.jumps]

        self.basis = basis
        self.jumps = Jumps(
            rates=np.array([rate for rate, _ in terms.jumps], float),
            log_sizes=np.reshape(log_sizes, (-1, len(residents))),
        )
        self._rate_functions = structure.rates
        self._values = values
        self._derived_values = host_rates.derived_values(structure.rates, values)
        # What the terms add to the growth rates, as the compensator of a jump does.
        self._compensator = terms.growth[residents]
        self._covariance = terms.covariance[np.ix_(residents, residents)]

    def sums(self, log_densities: np.ndarray, jump_rule: Jumps) -> np.ndarray:
        """Sum L of each function of the basis over each group of points, (functions, groups).

        Args:
            log_densities: The points, (states, groups, points).
            jump_rule: Stands for `jumps` in L of the polynomials, where each kind of jump costs
                one more evaluation. The logarithms and the densities always use `jumps` itself.
        """
        basis = self.basis
        points = log_densities.shape[2]
        with np.errstate(all="ignore"):
            rates = self._rates(log_densities)
            centred = log_densities[basis.is_resident] - basis.centre[:, None, None]

            # L ln u = b + Σ λ J, and L u = u (growth + Σ λ (exp(J) − 1)).
            mean_log_jump = self.jumps.rates @ self.jumps.log_sizes
            mean_jump = self.jumps.rates @ np.expm1(self.jumps.log_sizes)
            of_logs = rates.log_drift.sum(axis=2) + points * mean_log_jump[:, None]
            of_densities = np.exp(centred) * (rates.growth + mean_jump[:, None, None])

            groups_at_a_time = min(math.ceil(_POINTS_AT_A_TIME / points), _MOST_GROUPS_AT_A_TIME)
            pieces = []
            for first in range(0, centred.shape[1], groups_at_a_time):
                groups = slice(first, first + groups_at_a_time)
                pieces.append(
                    self._monomial_sums(
                        centred[:, groups],
                        rates.log_drift[:, groups],
                        rates.noise[:, groups],
                        jump_rule,
                    )
                )
            # Row 0 would give the constant polynomial, which is not in the basis.
            of_polynomials = basis.polynomials.to_chebyshev[1:] @ np.hstack(pieces)
            return np.vstack([of_logs, of_densities.sum(axis=2), of_polynomials])

    def jump_part(self, log_densities: np.ndarray, jump_rule: Jumps) -> np.ndarray:
        """Return Σ λ [V(x + J) − V(x)] for each polynomial V, (polynomials, points).

        This serves to check a rule with few nodes against `jumps` itself.

        Args:
            log_densities: A few points, (states, points). All kinds of jump are taken at once.
            jump_rule: The rates λ and the sizes J.
        """
        basis = self.basis
        unsqueezed = basis.mixing @ (log_densities[basis.is_resident] - basis.centre[:, None])
        moves = basis.mixing @ jump_rule.log_sizes.T
        before = basis.polynomials.monomials(np.tanh(unsqueezed))
        after = basis.polynomials.monomials(np.tanh(unsqueezed[:, :, None] + moves[:, None, :]))
        change = after @ jump_rule.rates - jump_rule.rates.sum() * before
        return basis.polynomials.to_chebyshev[1:] @ change

    def _rates(self, log_densities: np.ndarray) -> _Rates:
        """Evaluate the model's own functions at the points."""
        is_resident = self.basis.is_resident
        densities = np.exp(log_densities).reshape(len(is_resident), -1)
        densities[~is_resident] = 0
        time = 0.0  # Any time will do, as `generator_terms` refuses rates that read it.
        growth, inflow, noise = host_rates.plain_rates(
            self._rate_functions, densities, time, self._values, self._derived_values
        )[:, is_resident]

        # The inflow becomes a rate per head. Without any it is 0, even if the density underflows.
        growth += np.where(inflow > 0, inflow / densities[is_resident], 0)
        growth += self._compensator[:, None]
        log_drift = growth - np.diag(self._covariance)[:, None] / 2 * noise**2
        shape = (-1, *log_densities.shape[1:])
        return _Rates(growth.reshape(shape), log_drift.reshape(shape), noise.reshape(shape))

    def _monomial_sums(
        self, centred: np.ndarray, log_drift: np.ndarray, noise: np.ndarray, jump_rule: Jumps
    ) -> np.ndarray:
        """Sum L of each monomial over each group, (monomials, groups).

        The three arrays have the shape (residents, groups, points).
        """
        polynomials = self.basis.polynomials
        mixing = self.basis.mixing
        if self._rate_functions.has_proportional_noise:
            # The noise is then the same everywhere, and one point serves for all.
            noise = noise[:, :1, :1]

        # The drift and the covariance of the coordinates z = mixing (ln u − centre). In the
        # subscripts, a and b are coordinates, i and j are residents, g is a group and p a point.
        z = _mixed(mixing, centred)
        drift = _mixed(mixing, log_drift)
        loadings = mixing[:, :, None, None] * noise
        correlated = np.einsum("ij,bjgp->bigp", self._covariance, loadings)
        covariance = np.einsum("aigp,bigp->abgp", loadings, correlated)
        variance = np.einsum("aagp->agp", covariance)

        # Itô's formula gives those of s = tanh z, from s′ = 1 − s² and s″ = −2 s s′.
        s = np.tanh(z)
        slope = 1 - s**2
        first_order = slope * (drift - s * variance)
        # In ½ Σ_ab, each pair with a < b occurs twice.
        a, b = polynomials.pairs
        pair_weights = np.where(a == b, 0.5, 1)[:, None, None]
        second_order = slope[a] * slope[b] * (pair_weights * covariance[a, b])

        monomials = polynomials.monomials(s)
        sums = polynomials.summed_derivatives(monomials, first_order, second_order)
        if len(jump_rule.rates):
            # einsum sums a short last axis faster than `sum` does.
            before = np.einsum("mgp->mg", monomials)
            for rate, log_size in zip(jump_rule.rates, jump_rule.log_sizes, strict=True):
                moved = np.tanh(z + (mixing @ log_size)[:, None, None])
                after = np.einsum("mgp->mg", polynomials.monomials(moved))
                sums += rate * (after - before)
        return sums
