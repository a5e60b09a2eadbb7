"""Polynomials in several coordinates, up to a total degree.

A long-run average uses control variates LV, where L is the model's generator and V is fitted from a
basis of functions. This file supplies the polynomials of that basis and their derivatives. The
points at which they are read come in *groups* of equal size, and only each group's sum is needed.

Polynomials are evaluated as monomials, such as s₀² s₂, since each costs one multiplication and
has one monomial for its derivative. A constant matrix turns any linear result about the monomials
into the same result about the products of Chebyshev polynomials, such as T₂(s₀) T₁(s₂).
"""

import math
from itertools import combinations_with_replacement

import numpy as np

# More polynomials fit better, but their cost grows with their number, and so does the sample that
# a fit needs. These limits allow the degree 10 for one or two coordinates, and 5 for three.
_MAX_POLYNOMIALS = 70
_MAX_DEGREE = 10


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


def _inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Sum left[a] × right[m] over the points of each group, (a, m, groups).

    Both arrays have the shape (rows, groups, points).
    """
    if left.shape[2] == 1:
        # With single points there is nothing to sum, and so many tiny matrix products are slow.
        return left[:, None, :, 0] * right[None, :, :, 0]
    by_group = left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)
    return by_group.transpose(1, 2, 0)


class Polynomials:
    """The monomials in some coordinates, listed by rising degree. The first is the constant 1.

    Attributes:
        degree: The highest total degree.
        exponents: The power of each coordinate in each monomial, (monomials, coordinates).
        pairs: The pairs a ≤ b of coordinates, as two arrays. They are empty at the degree 1, where
            all second derivatives vanish.
        to_chebyshev: Row k holds the coefficients of the product of Chebyshev polynomials whose
            degrees are `exponents[k]`, (monomials, monomials).
    """

    def __init__(self, coordinates: int) -> None:
        self.degree = _highest_degree(coordinates)
        self.pairs = np.triu_indices(coordinates if self.degree > 1 else 0)

        # A monomial is named by its factors in rising order: (0, 0, 2) is s₀² s₂.
        monomials: list[tuple[int, ...]] = []
        for degree in range(self.degree + 1):
            monomials += combinations_with_replacement(range(coordinates), degree)
        self.exponents = np.array(
            [np.bincount(np.array(factors, int), minlength=coordinates) for factors in monomials]
        )
        self.to_chebyshev = _chebyshev_matrix(self.exponents, self.degree)

        # A derivative is a multiple of a monomial of lower degree, and those come first in the
        # list. We count the monomials that a first derivative can give, and a second.
        degrees = [len(factors) for factors in monomials]
        self._count_one_degree_lower = sum(degree <= self.degree - 1 for degree in degrees)
        self._count_two_degrees_lower = sum(degree <= self.degree - 2 for degree in degrees)

        # The entry (a, j) is the row of s_a times the monomial j.
        row_of = {factors: row for row, factors in enumerate(monomials)}
        self._raised = np.empty((coordinates, self._count_one_degree_lower), int)
        for a, j in np.ndindex(self._raised.shape):
            self._raised[a, j] = row_of[tuple(sorted((a, *monomials[j])))]

        # The monomials of one degree whose first factor is s_a are adjacent, and so are those of
        # one degree less from which they arise. So one multiplication makes them all.
        self._multiplications = []
        for degree in range(self.degree):
            for a in range(coordinates):
                first = row_of[(a,) * degree]
                last = row_of[(coordinates - 1,) * degree]
                source = slice(first, last + 1)
                target = slice(self._raised[a, first], self._raised[a, last] + 1)
                self._multiplications.append((a, source, target))

    def __len__(self) -> int:
        return len(self.exponents)

    def monomials(self, points: np.ndarray) -> np.ndarray:
        """Evaluate every monomial, (monomials, ...), at points of the shape (coordinates, ...)."""
        values = np.empty((len(self), *points.shape[1:]))
        values[0] = 1
        for a, source, target in self._multiplications:
            np.multiply(values[source], points[a], out=values[target])
        return values

    def summed_derivatives(
        self, monomials: np.ndarray, first_order: np.ndarray, second_order: np.ndarray
    ) -> np.ndarray:
        """Apply a differential operator to each monomial, and sum over each group of points.

        The operator is Σ_a first_order[a] ∂_a + Σ_{a ≤ b} second_order[a, b] ∂_a ∂_b. The sums over
        the points are taken first, so that the bookkeeping is done once for each group.

        Args:
            monomials: Their values, (monomials, groups, points).
            first_order: The coefficients of the first derivatives, (coordinates, groups, points).
            second_order: Those of the second derivatives, (pairs, groups, points).

        Returns:
            The sums, (monomials, groups).
        """
        result = np.zeros(monomials.shape[:2])

        # If a monomial m has the power k of s_a, then ∂_a (s_a m) = (k + 1) m.
        lower = slice(self._count_one_degree_lower)
        sums = _inner_products(first_order, monomials[lower])
        for a, rows in enumerate(self._raised):
            result[rows] += self.exponents[rows, a, None] * sums[a]

        # The same rule applies twice to ∂_a ∂_b (s_b s_a m).
        lower = slice(self._count_two_degrees_lower)
        sums = _inner_products(second_order, monomials[lower])
        for pair, (a, b) in enumerate(np.transpose(self.pairs).tolist()):
            raised_once = self._raised[a, lower]
            rows = self._raised[b, raised_once]
            factors = self.exponents[raised_once, a] * self.exponents[rows, b]
            result[rows] += factors[:, None] * sums[pair]
        return result
