"""The model's generator L, applied to a basis of functions of the densities.

LV is the expected rate of change of V(u). In the log densities x = ln u, Itô's formula gives

    LV(x) = Σ_i b_i ∂_i V + ½ Σ_ij C_ij ∂_i ∂_j V + Σ_k λ_k [V(x + J_k) − V(x)],

where b is the drift of x, C is the covariance of its Brownian noise, and jumps of the size J_k
occur at the rate λ_k. LV has the long-run mean 0, so `generator_control` can subtract it from what
is being averaged, as a control variate.

A `Generator` is made on the host, and holds only numbers. It is applied on the device, under
`jax.jit` and in float64, to points that paths have saved.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.structure import ModelStructure
from .._terms.forcing import Values
from .._terms.term import GeneratorPart
from .._tracing.rates import Rates
from .jump_quadrature import Jumps
from .model_functions import densities_at, rate_parameters, rates_at
from .polynomials import Polynomials, polynomials_in

# A coordinate's tanh bends over so many standard deviations, and so is nearly linear on most data.
_SQUEEZE_WIDTH = 4.0
# A coordinate whose standard deviation is under this is at rest, and is left out.
_LEAST_SPREAD = 1e-4
# A log density that is so many interquartile ranges from its median counts as a rare excursion.
_OUTLIER_DISTANCE = 3
# The arrays of a rule for the jumps have room for a multiple of so many kinds, which is more than
# any law has nodes. Only the kinds in use cost time, so one program serves all rules of a model.
_CAPACITY_UNIT = 1024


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


class Basis(NamedTuple):
    """The functions to which the generator is applied.

    In order, they are each state's ln u; each state's u / exp(centre); and the monomials in the
    coordinates

        s = tanh(mixing (ln u − centre)).

    The tanh keeps the monomials bounded however far a path strays. An absent state has no part in
    any of the functions.

    Attributes:
        is_resident: For each state, whether it is present.
        centre: The residents' median log densities, (states,).
        mixing: The matrix that decorrelates and scales them, (coordinates, states).
    """

    is_resident: np.ndarray
    centre: np.ndarray
    mixing: np.ndarray

    @staticmethod
    def around(is_resident: np.ndarray, log_densities: np.ndarray) -> "Basis":
        """Make a basis that suits a sample of the log densities, (states, points).

        Each coordinate is the part of one state's logarithm that the earlier coordinates do not
        explain (Gram and Schmidt's method). Two stages of a species so give the log of their ratio.
        """
        sample = np.where(is_resident[:, None], log_densities, 0)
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
        return Basis(is_resident, centre, mixing)

    @property
    def polynomials(self) -> Polynomials:
        """The polynomials in the coordinates."""
        return polynomials_in(len(self.mixing))

    @property
    def size(self) -> int:
        """The number of functions."""
        return 2 * len(self.centre) + len(self.polynomials)

    def to_chebyshev(self) -> np.ndarray:
        """Return the matrix that puts products of Chebyshev polynomials for the monomials."""
        matrix = np.eye(self.size)
        monomials = slice(2 * len(self.centre), None)
        matrix[monomials, monomials] = self.polynomials.to_chebyshev
        return matrix


class _JumpRule(NamedTuple):
    """Kinds of jump in a basis's coordinates, in arrays that are padded to a usual size.

    Attributes:
        kinds: How many kinds there are.
        rates: How often each occurs in a unit of time, (capacity,).
        moves: What each adds to the coordinates before their tanh, (capacity, coordinates).
    """

    kinds: int
    rates: np.ndarray
    moves: np.ndarray

    @staticmethod
    def of(jumps: Jumps, basis: Basis, capacity: int) -> "_JumpRule":
        kinds = len(jumps.rates)
        padding = (0, capacity - kinds)
        moves = jumps.log_sizes @ basis.mixing.T
        return _JumpRule(kinds, np.pad(jumps.rates, padding), np.pad(moves, [padding, (0, 0)]))


class Generator(NamedTuple):
    """The generator of the residents at one set of parameters, on a basis.

    Attributes:
        basis: The functions to which it is applied.
        parameters: The numbers that the model's rates take.
        covariance: That of the Brownian motions σ dB, per unit of time, (states, states).
        compensator: What the terms add to the growth rates, as a compensated jump does, (states,).
        mean_jump: Σ λ (exp(J) − 1), the mean effect of the jumps on the growth rates, (states,).
        mean_log_jump: Σ λ J, their mean effect on the log densities, (states,).
        jump_rule: Stands for the jumps in L of the monomials, where each kind of jump costs one
            more evaluation of all of them.
    """

    basis: Basis
    parameters: np.ndarray
    covariance: np.ndarray
    compensator: np.ndarray
    mean_jump: np.ndarray
    mean_log_jump: np.ndarray
    jump_rule: _JumpRule

    def with_jump_rule(self, jumps: Jumps) -> "Generator":
        """Put fewer kinds of jump in the place of the model's own, in L of the monomials only."""
        capacity = len(self.jump_rule.rates)
        return self._replace(jump_rule=_JumpRule.of(jumps, self.basis, capacity))

    def applied(self, rates: Rates, log_densities: Array) -> list[Array]:
        """Apply L to the basis at log densities, (states, points).

        Returns:
            L of the logarithms, of the densities and of the monomials, each (functions, points).
        """
        basis = self.basis
        densities = densities_at(log_densities, jnp.asarray(basis.is_resident))
        growth, inflow, noise = rates_at(rates, jnp.asarray(self.parameters), densities)
        if rates.has_proportional_noise:
            # The noise is then the same everywhere, and one point serves for all.
            noise = noise[:, :1]

        def of_residents(array: Array) -> Array:
            return jnp.where(basis.is_resident[:, None], array, 0)

        # The inflow becomes a rate per head. Without any it is 0, even if the density underflows.
        growth += jnp.where(inflow > 0, inflow / densities, 0) + self.compensator[:, None]
        noise = of_residents(noise)
        log_drift = of_residents(growth - jnp.diag(self.covariance)[:, None] / 2 * noise**2)

        # L ln u = b + Σ λ J, and L u = u (growth + Σ λ (exp(J) − 1)).
        of_logs = log_drift + self.mean_log_jump[:, None]
        scaled_densities = densities * jnp.exp(-basis.centre)[:, None]
        of_densities = of_residents(scaled_densities * (growth + self.mean_jump[:, None]))

        z = basis.mixing @ of_residents(log_densities - basis.centre[:, None])
        return [of_logs, of_densities, self._with_jumps(z, self._diffusion(z, log_drift, noise))]

    def _diffusion(self, z: Array, log_drift: Array, noise: Array) -> Array:
        """Apply L without its jumps to the monomials, (monomials, points).

        Args:
            z: The coordinates before their tanh, (coordinates, points).
            log_drift: The drift of ln u, with Itô's correction, (states, points).
            noise: The factor on σ dB in d ln u, (states, points or 1).
        """
        polynomials = self.basis.polynomials
        mixing = self.basis.mixing
        a, b = polynomials.pairs

        # The drift and the covariances of z. In the subscripts, a is a coordinate, i and j are
        # states, and p is a point.
        drift = mixing @ log_drift
        loadings = mixing[:, :, None] * noise
        correlated = jnp.einsum("ij,ajp->aip", self.covariance, loadings)
        variance = (loadings * correlated).sum(axis=1)
        pair_covariance = (loadings[a] * correlated[b]).sum(axis=1)

        # Itô's formula gives those of s = tanh z, from s′ = 1 − s² and s″ = −2 s s′.
        s = jnp.tanh(z)
        slope = 1 - s**2
        first_order = slope * (drift - s * variance)
        # In ½ Σ_ab, each pair with a < b occurs twice.
        pair_weights = np.where(a == b, 0.5, 1)[:, None]
        second_order = slope[a] * slope[b] * (pair_weights * pair_covariance)
        return polynomials.derivatives(s, first_order, second_order)

    def _with_jumps(self, z: Array, diffusion: Array) -> Array:
        """Add Σ λ [m(z + move) − m(z)] to the result of `_diffusion`, for each monomial m."""
        polynomials = self.basis.polynomials
        rates = jnp.asarray(self.jump_rule.rates)
        moves = jnp.asarray(self.jump_rule.moves)

        def add_kind(kind: Array, total: Array) -> Array:
            return total + rates[kind] * polynomials.monomials(jnp.tanh(z + moves[kind][:, None]))

        before = rates.sum() * polynomials.monomials(jnp.tanh(z))
        return lax.fori_loop(0, self.jump_rule.kinds, add_kind, diffusion - before)


def generator_and_jumps(
    structure: ModelStructure, values: Values, basis: Basis
) -> tuple[Generator, Jumps]:
    """Return the generator of a model that has `generator_terms`, and the residents' jumps.

    A law of random sizes has many kinds of jump, one for each node of a quadrature rule that is
    accurate to rounding. The generator has all of them as its `jump_rule`.
    """
    terms = generator_terms(structure, values)
    assert terms is not None
    log_sizes = np.reshape([log_size for _, log_size in terms.jumps], (-1, len(basis.centre)))
    jumps = Jumps(
        rates=np.array([rate for rate, _ in terms.jumps], float),
        log_sizes=np.where(basis.is_resident, log_sizes, 0.0),
    )
    capacity = _CAPACITY_UNIT * (len(jumps.rates) // _CAPACITY_UNIT + 1)
    generator = Generator(
        basis=basis,
        parameters=rate_parameters(structure.rates, values),
        covariance=terms.covariance,
        compensator=terms.growth,
        mean_jump=jumps.rates @ np.expm1(jumps.log_sizes),
        mean_log_jump=jumps.rates @ jumps.log_sizes,
        jump_rule=_JumpRule.of(jumps, basis, capacity),
    )
    return generator, jumps
