"""A control variate for long-run averages, made from the model's generator L.

By Dynkin's formula, LV has the long-run mean 0 for any function V that grows slowly enough. So f
and f − LV have the same long-run average. If V nearly solves Poisson's equation, LV = f − ⟨f⟩, then
f − LV is nearly constant. That removes most of the noise of the average, and with it most of the
biases that the time step and the start give. The idea is that of Henderson and Glynn (2002,
"Approximating martingales for variance reduction in Markov process simulation").

Here V is a weighted sum of the functions of a basis, with weights from least squares. Any weights
keep the mean at 0, provided that they were not fitted on the paths that are averaged.
"""

from typing import NamedTuple

import numpy as np

from .generator import Generator
from .jump_quadrature import Jumps, with_fewer_nodes

RELATIVE_ERROR = 1e-6
"""What an error budget allows for the arithmetic of f − LV, relative to the typical size of f.

LV is computed in float64, and makes up for all but this much of the paths' own rounding.
"""

# The functions of a basis are nearly collinear. This ridge keeps the normal equations solvable.
_RIDGE = 1e-11

# The Gauss rules that are tried for a law of jump sizes, by their numbers of nodes.
_GAUSS_NODES = (4, 6, 8, 12, 16, 24, 32)
# A Gauss rule may change LV by only this part of the error that is allowed for anyway.
_QUADRATURE_TOLERANCE = RELATIVE_ERROR / 10
# That change is a smooth, bounded function of the densities, and is measured at so many points.
_POINTS_TO_CHECK = 128


def least_squares(terms: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the weights, (outputs, functions), that minimise the variance of f − weights · terms.

    Args:
        terms: L of each function of the basis, (functions, points).
        targets: The quantities f, (outputs, points).
    """
    terms = terms - terms.mean(axis=1, keepdims=True)
    targets = targets - targets.mean(axis=1, keepdims=True)
    gram = terms @ terms.T

    # Each term is scaled to the norm 1, so that the ridge acts on all alike.
    norms = np.sqrt(np.diag(gram))
    scaling = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    scaled_gram = gram * np.outer(scaling, scaling) + _RIDGE * np.eye(len(scaling))
    return np.linalg.solve(scaled_gram, scaling[:, None] * (terms @ targets.T)).T * scaling


class GeneratorControl(NamedTuple):
    """LV at one set of parameters, for each of several outputs.

    Attributes:
        generator: L, with its basis.
        weights: The weights of the basis in each output's V, (outputs, functions).
        jump_rule: The quadrature rule for the jumps in L of the polynomials.
    """

    generator: Generator
    weights: np.ndarray
    jump_rule: Jumps

    def sums(self, log_densities: np.ndarray) -> np.ndarray:
        """Sum LV over each group of points: from (states, groups, points) to (outputs, groups)."""
        return self.weights @ self.generator.sums(log_densities, self.jump_rule)


class Fit(NamedTuple):
    """A fitted control, with what went into it.

    Attributes:
        control: The control.
        terms: L of each function of the basis at the points of the sample, (functions, points).
        nodes: The number of Gauss nodes that sufficed, or the most that was tried.
    """

    control: GeneratorControl
    terms: np.ndarray
    nodes: int


def fit_control(
    generator: Generator, sample: np.ndarray, targets: np.ndarray, least_nodes: int = 0
) -> Fit:
    """Fit V to a sample, with the smallest Gauss rule for the jumps that keeps LV's mean at 0.

    The bias that a rule gives an average is at most the mean of its absolute error in LV. We
    measure that error against the law's own fine rule, for the very V that was fitted with it. If
    no Gauss rule passes, the fine rule itself is used.

    Args:
        generator: L at the parameters in question.
        sample: Log densities from about the stationary law, (states, points).
        targets: What is to be averaged, at those points, (outputs, points).
        least_nodes: Smaller rules are not tried, as when they failed at nearby parameters.
    """

    def fit_with(jump_rule: Jumps, nodes: int) -> Fit:
        terms = generator.sums(sample[:, :, None], jump_rule)
        weights = least_squares(np.nan_to_num(terms), np.nan_to_num(targets))
        return Fit(GeneratorControl(generator, weights, jump_rule), terms, nodes)

    if len(generator.jumps.rates) <= _GAUSS_NODES[0]:
        return fit_with(generator.jumps, least_nodes)

    checked_points = sample[:, :: max(sample.shape[1] // _POINTS_TO_CHECK, 1)]
    exact = generator.jump_part(checked_points, generator.jumps)
    allowed_error = _QUADRATURE_TOLERANCE * abs(np.nan_to_num(targets)).mean(axis=1)
    for nodes in _GAUSS_NODES:
        if nodes < least_nodes:
            continue
        jump_rule = with_fewer_nodes(generator.jumps, nodes)
        fit = fit_with(jump_rule, nodes)
        weights = fit.control.weights[:, generator.basis.polynomial_rows]
        error = weights @ (generator.jump_part(checked_points, jump_rule) - exact)
        if np.all(abs(error).mean(axis=1) <= allowed_error):
            return fit
    return fit_with(generator.jumps, _GAUSS_NODES[-1])
