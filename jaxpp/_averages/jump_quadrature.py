"""Replace a law of jump sizes by a Gauss rule with a few nodes.

A law of random sizes arrives as a fine quadrature rule, with up to several hundred nodes. A Gauss
rule with n nodes has the same first 2n − 1 moments, and so gives almost the same mean to any
function that is smooth over the range of the jumps. Its nodes are the eigenvalues of the Jacobi
matrix of the law's orthogonal polynomials (Golub and Welsch 1969, "Calculation of Gauss quadrature
rules").
"""

from typing import NamedTuple

import numpy as np

# The recurrence for the orthogonal polynomials ends when what is left of the next one is under
# this. The law then has no more distinct sizes than there are polynomials.
_EXHAUSTED = 1e-10


class Jumps(NamedTuple):
    """A Lévy measure on finitely many kinds of jump.

    Attributes:
        rates: How often each kind occurs in a unit of time, (kinds,).
        log_sizes: What each kind adds to ln u, (kinds, states).
    """

    rates: np.ndarray
    log_sizes: np.ndarray


def _orthonormal_polynomials(x: np.ndarray, chances: np.ndarray, count: int) -> np.ndarray:
    """Find up to `count` orthonormal polynomials of a discrete law, by Lanczos' method.

    Returns:
        Their values at the law's nodes `x`, each times the root of its node's chance,
        (polynomials, nodes). These rows are orthonormal vectors.
    """
    rows = np.sqrt(chances)[None]
    while len(rows) < count:
        row = x * rows[-1]
        # One pass of Gram and Schmidt's method would let rounding errors build up.
        for _ in range(2):
            row = row - (rows @ row) @ rows
        norm = np.linalg.norm(row)
        if norm < _EXHAUSTED:
            break
        rows = np.vstack([rows, row / norm])
    return rows


def _gauss_rule(jumps: Jumps, nodes: int) -> Jumps:
    """Return the Gauss rule for the jumps of one Poisson process.

    One random mark sets the sizes of all states, so the sizes lie along a curve. The rule is built
    for the state whose size varies most. At its nodes, each other state gets the value of the
    polynomial in that size which fits the curve best.
    """
    if len(jumps.rates) <= nodes:
        return jumps
    total_rate = jumps.rates.sum()
    chances = jumps.rates / total_rate
    deviations = jumps.log_sizes - chances @ jumps.log_sizes
    variances = chances @ deviations**2
    widest = variances.argmax()
    x = deviations[:, widest] / (np.sqrt(variances[widest]) or 1.0)

    polynomials = _orthonormal_polynomials(x, chances, nodes)
    jacobi_matrix = (polynomials * x) @ polynomials.T
    _, eigenvectors = np.linalg.eigh(jacobi_matrix)

    # Row k holds each old node's chance times the Lagrange polynomial of the new node k there.
    parts = eigenvectors[0][:, None] * (eigenvectors.T @ polynomials) * np.sqrt(chances)
    new_chances = eigenvectors[0] ** 2
    return Jumps(total_rate * new_chances, parts @ jumps.log_sizes / new_chances[:, None])


def with_fewer_nodes(jumps: Jumps, nodes: int) -> Jumps:
    """Return a measure with at most so many kinds of jump for each Poisson process.

    Jumps that move the same set of states are taken to come from one process. Nothing here checks
    the new rule's accuracy, which depends on the function that it is to integrate.
    """
    if len(jumps.rates) <= nodes:
        return jumps
    moved_states = jumps.log_sizes != 0
    rules = []
    for pattern in np.unique(moved_states, axis=0):
        is_alike = (moved_states == pattern).all(axis=1)
        rules.append(_gauss_rule(Jumps(jumps.rates[is_alike], jumps.log_sizes[is_alike]), nodes))
    return Jumps(
        rates=np.concatenate([rule.rates for rule in rules]),
        log_sizes=np.concatenate([rule.log_sizes for rule in rules]),
    )
