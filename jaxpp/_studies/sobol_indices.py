"""Saltelli's design for Sobol' indices, and the indices from the answers at its points.

Let an answer Y depend on independent parameters θ_1, ..., θ_n. Sobol's indices of θ_i are

    first order:  Var E[Y | θ_i] / Var Y,
    total order:  E Var[Y | all parameters but θ_i] / Var Y.

The design has two independent samples of the parameters, A and B, and for each i the sample A with
its column i taken from B. The estimators are SciPy's, after Saltelli and others (2010), "Variance
based sensitivity analysis of model output: design and estimator for the total sensitivity index".

The samples are quasi-random, so the spread between their points overstates the error. Instead the
whole design is repeated with independent scrambles, and the error comes from the spread between
those *replicates*. So the design's axes are (matrices, replicates, samples), where the matrices are
A, B and then the n mixed ones.
"""

import numpy as np

from .parameter_box import sobol_points

REPLICATES = 8
"""More would make the standard errors surer, but each replicate smaller and less evenly spread."""

STUDENT_95 = 2.365
"""The standard errors in a 95% bound, by Student's law with REPLICATES − 1 degrees of freedom."""

ORDERS = ("first_order", "total_order")
"""The kinds of index, in the order of the first axis of an array of indices."""


def saltelli_design(parameters: int, samples: int, seed: int) -> np.ndarray:
    """Return points in the unit cube, (matrices, replicates, samples per replicate, parameters).

    Args:
        parameters: How many parameters vary.
        samples: The points of each matrix in all the replicates together. It is rounded to give
            each replicate a power of 2.
        seed: Fixes the scrambles.
    """
    per_replicate = samples // REPLICATES
    # A and B are the two halves of one sequence with twice the dimensions.
    replicates = [
        sobol_points(2 * parameters, per_replicate, seed=REPLICATES * seed + replicate)
        for replicate in range(REPLICATES)
    ]
    a, b = np.split(np.array(replicates), 2, axis=-1)
    mixed = [np.where(np.arange(parameters) == i, b, a) for i in range(parameters)]
    return np.array([a, b, *mixed])


def estimate_indices(answers: np.ndarray) -> np.ndarray:
    """Return the indices, (orders, parameters, outputs).

    Args:
        answers: Those at the points of a design, (matrices, ..., outputs). All the axes in between
            are pooled into one sample.
    """
    from scipy.stats import sobol_indices

    matrices = len(answers)
    outputs = answers.shape[-1]
    by_output = answers.reshape(matrices, -1, outputs).swapaxes(1, 2)
    samples = by_output.shape[-1]

    # SciPy 1.17 squeezes the index of one output in one parameter to a number, and then fails on
    # it. So each output is given twice, and the copies are dropped.
    at_a, at_b, *at_mixed = np.concatenate([by_output, by_output], axis=1)
    evaluations = {"f_A": at_a, "f_B": at_b, "f_AB": np.array(at_mixed)}
    with np.errstate(all="ignore"):  # An answer may be constant, with the variance 0.
        result = sobol_indices(func=evaluations, n=samples)
    with_copies = np.reshape(
        [result.first_order, result.total_order], (len(ORDERS), 2 * outputs, -1)
    )
    return with_copies[:, :outputs].swapaxes(1, 2)


def standard_error_over_replicates(estimates: np.ndarray) -> np.ndarray:
    """Return the standard error of a mean of the replicates' estimates, (replicates, ...)."""
    return estimates.std(axis=0, ddof=1) / np.sqrt(REPLICATES)


def indices_se(answers: np.ndarray) -> np.ndarray:
    """Return the indices' errors, from answers (matrices, replicates, samples, outputs)."""
    by_replicate = [estimate_indices(answers[:, replicate]) for replicate in range(REPLICATES)]
    return standard_error_over_replicates(np.array(by_replicate))
