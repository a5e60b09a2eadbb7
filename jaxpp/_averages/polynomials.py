"""Polynomials in several coordinates, up to a total degree, and differential operators on them.

A long-run average uses control variates LV, where L is the model's generator and V is fitted from a
basis of functions. This file supplies the polynomials of that basis.

They are evaluated as monomials, such as s₀² s₂, since the derivative of a monomial is a multiple of
the monomial itself: ∂ₐ m = kₐ m / sₐ, where kₐ is the power of sₐ in m. A constant matrix turns any
linear result about the monomials into the same result about the products of Chebyshev polynomials,
such as T₂(s₀) T₁(s₂).
"""

import math
from functools import cache, reduce
from itertools import combinations_with_replacement

import jax.numpy as jnp
import numpy as np
from jax import Array

# More polynomials fit better, but their cost grows with their number, and so does the sample that
# a fit needs. These limits allow the degree 10 for one or two coordinates, and 5 for three.
_MAX_POLYNOMIALS = 70
_MAX_DEGREE = 10
# A coordinate that is 0 is taken to be this, so that it can be divided by. That changes no sum, and
# its highest power is still within the range of a float64.
_NEARLY_ZERO = 1e-20


def _highest_degree(coordinates: int) -> int:
    """Return the highest total degree that keeps within the limits, and at least 1."""
    for degree in range(_MAX_DEGREE, 1, -1):
        if math.comb(coordinates + degree, degree) <= _MAX_POLYNOMIALS:
            return degree
    return 1


def _chebyshev_matrix(exponents: np.ndarray, degree: int) -> np.ndarray:
    """Return the coefficients of each product of Chebyshev polynomials, (products, monomials)."""
    # In one variable, the entry (k, j) is the coefficient of s^j in T_k(s).
    single = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        single[k, : k + 1] = np.polynomial.chebyshev.cheb2poly(np.eye(degree + 1)[k])
    return single[exponents[:, None], exponents[None, :]].prod(axis=-1)


class Polynomials:
    """The monomials in some coordinates, listed by rising degree, without the constant.

    The methods take and return arrays whose last axis is that of the points.

    Attributes:
        degree: The highest total degree.
        exponents: The power of each coordinate in each monomial, (monomials, coordinates).
        pairs: The pairs a ≤ b of coordinates, as two arrays. They are empty at the degree 1, where
            all second derivatives vanish.
        to_chebyshev: Row k holds the coefficients of the product of Chebyshev polynomials whose
            degrees are `exponents[k]`, but for its constant, (monomials, monomials).
    """

    def __init__(self, coordinates: int) -> None:
        self.degree = _highest_degree(coordinates)
        self.pairs = np.triu_indices(coordinates if self.degree > 1 else 0)

        # A monomial is named by `degree` factors, where 0 stands for the number 1 and a + 1 for sₐ.
        # So (0, 1, 1, 3) is s₀² s₂. The first of these would be the constant.
        factors = combinations_with_replacement(range(coordinates + 1), self.degree)
        self._factors = np.array(list(factors))[1:]
        is_coordinate = self._factors[:, :, None] == 1 + np.arange(coordinates)
        self.exponents = is_coordinate.sum(axis=1)
        self.to_chebyshev = _chebyshev_matrix(self.exponents, self.degree)

    def __len__(self) -> int:
        return len(self.exponents)

    def monomials(self, s: Array) -> Array:
        """Evaluate every monomial, (monomials, points), at s, (coordinates, points)."""
        with_one = jnp.concatenate([jnp.ones((1, s.shape[1])), s])
        return reduce(jnp.multiply, (with_one[rows] for rows in self._factors.T))

    def derivatives(self, s: Array, first_order: Array, second_order: Array) -> Array:
        """Apply a differential operator to each monomial, (monomials, points).

        The operator is Σ_a first_order[a] ∂_a + Σ_{a ≤ b} second_order[a, b] ∂_a ∂_b.

        Args:
            s: The points, (coordinates, points).
            first_order: The coefficients of the first derivatives, (coordinates, points).
            second_order: Those of the second derivatives, (pairs, points).
        """
        s = jnp.where(abs(s) < _NEARLY_ZERO, _NEARLY_ZERO, s)
        a, b = self.pairs
        coefficients = jnp.concatenate([first_order, second_order])
        ratios = coefficients / jnp.concatenate([s, s[a] * s[b]])

        # ∂_a ∂_b m = k_a k_b m / (s_a s_b), except that k_b is one less if b is a.
        powers = self.exponents
        multiples = np.hstack([powers, powers[:, a] * (powers[:, b] - (a == b))]).astype(float)
        # As a matrix product, this would be too narrow to be fast, and could not be fused.
        terms = (column[:, None] * ratio for column, ratio in zip(multiples.T, ratios, strict=True))
        return self.monomials(s) * sum(terms)


polynomials_in = cache(Polynomials)
"""Return the polynomials in so many coordinates."""
