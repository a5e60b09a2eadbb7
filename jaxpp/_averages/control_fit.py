"""Fit the generator's control LV to a pilot's points, by least squares.

V is a weighted sum of the functions of a basis. The weights minimise the variance of f − LV, where
f is what is to be averaged. The device evaluates L of the basis at the points, and sends back only
the means and the products that make up the normal equations. Those are solved on the host.

The pilot's paths are divided into two halves, so that each can test the weights of the other.
As in generator_control.py, a point's *position* is its index within its time segment.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from .._estimators.cases import SEGMENTS
from .._execution.adaptive import PATHS_PER_GROUP
from .._execution.reductions import Reducer
from .._terms.forcing import Values
from .generator import Basis, generator_and_jumps
from .generator_control import RELATIVE_ERROR, GeneratorControl, Moments
from .jump_quadrature import with_fewer_nodes
from .model_functions import Outputs
from .rare_points import rare_points
from .saved_points import LOG_RANGE, MOST_POINTS_IN_A_SEGMENT, Window

# V is fitted on at most so many points of each time segment. A pilot's 32 paths of 16 segments then
# give up to 16,384 points, which is over 100 for each weight.
_MOST_POSITIONS = 32
# The functions of a basis are nearly collinear. This ridge keeps the normal equations solvable.
_RIDGE = 1e-11
# Rare points are always taken if the spread between time segments stays under this fraction of f's
# size. The first sample then has an error well under the default tolerance.
_NEGLIGIBLE_SPREAD = 1e-4

# The Gauss rules that are tried for a law of jump sizes, by their numbers of nodes.
_GAUSS_NODES = (4, 6, 8, 12, 16, 24, 32)
# A Gauss rule may change LV by only this part of the error that is allowed for anyway.
_QUADRATURE_TOLERANCE = RELATIVE_ERROR / 10
# That change is a smooth, bounded function of the densities. It is measured at the first point of
# each time segment, which makes 512 points.
_CHECKED_POSITIONS = 1


def _covariance(moments: Moments, rounds: int, halves: list[int]) -> np.ndarray:
    """Return the covariance of the rows over all points of these halves of the paths."""
    means = np.asarray(moments.means)[halves, :rounds].reshape(len(halves) * rounds, -1)
    within_rounds = np.asarray(moments.covariances)[halves].mean(axis=0) / rounds
    return within_rounds + np.cov(means, rowvar=False, bias=True)


def _least_squares(covariance: np.ndarray, basis: Basis) -> np.ndarray:
    """Return the weights, (outputs, functions), that minimise the variance of f − weights · terms.

    The ridge acts on the weights of Chebyshev polynomials. Those are bounded by 1, so V stays tame
    beyond the pilot's points.

    Args:
        covariance: That of the rows [L of the basis; f].
        basis: The basis.
    """
    to_chebyshev = basis.to_chebyshev()
    gram = to_chebyshev @ covariance[: basis.size, : basis.size] @ to_chebyshev.T
    cross_products = to_chebyshev @ covariance[: basis.size, basis.size :]

    if not np.isfinite(covariance).all():
        return np.full(cross_products.T.shape, np.nan)

    # Each term is scaled to the variance 1, so that the ridge acts on all alike.
    norms = np.sqrt(np.maximum(np.diag(gram), 0))
    scaling = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    scaled_gram = gram * np.outer(scaling, scaling) + _RIDGE * np.eye(basis.size)
    scaled_weights = np.linalg.solve(scaled_gram, scaling[:, None] * cross_products)
    return (scaled_weights.T * scaling) @ to_chebyshev


class FitProblem(NamedTuple):
    """The model's values, the numbers on which f depends, and how many outputs f has."""

    values: Values
    outputs: Outputs
    output_count: int


class Fit(NamedTuple):
    """A fitted control, and the moments from which its weights came."""

    control: GeneratorControl
    moments: Moments

    @property
    def is_finite(self) -> bool:
        """Whether f and L of the basis were finite at every point. If not, the weights are NaN."""
        return bool(np.isfinite(self.moments.covariances).all())


class ControlFitter:
    """Fits controls on the points of one pilot, at its own parameters or at others near them.

    Attributes:
        basis: The functions of which V is made.
    """

    def __init__(
        self, reducer: Reducer, is_resident: np.ndarray, saved: np.ndarray, window: Window
    ) -> None:
        """Choose the basis, and put the pilot's points on the reducer's device.

        Args:
            reducer: Runs the programs. Its job's expression is what is averaged.
            is_resident: For each state, whether it is present.
            saved: The pilot's saved points, (paths, times, states), of at least two paths.
            window: Which of them lie after the burn-in. Every time segment must have some.
        """
        # A pilot may have left out some paths. Each half repeats its own to make up for them, so
        # that the programs for a whole group of paths serve.
        halves = np.array_split(np.arange(len(saved)), 2)
        paths = np.concatenate([np.resize(half, PATHS_PER_GROUP // 2) for half in halves])
        states = len(is_resident)
        # This has the shape (states, segments of all paths, positions). Its positions are then
        # thinned out, and moved to the first axis.
        points = window.on_host(saved[paths]).reshape(states, -1, window.per_segment)
        stride = math.ceil(window.per_segment / _MOST_POSITIONS)
        points = np.moveaxis(points[..., ::stride], 2, 0)

        all_points = np.hstack(list(points))
        self.basis = Basis.around(is_resident, all_points)
        self._reducer = reducer
        self._positions = len(points)
        self._least_nodes = 0
        self._rare_points = rare_points(is_resident, all_points, places=points.shape[2])
        self._take(points)

    def _take(self, points: np.ndarray) -> None:
        """Fit on these points from now on, (positions, states, segments).

        The first positions are the pilot's. Any further ones hold rare points, which only the fit
        itself reads.
        """
        self._fitted_points = points
        # With as many positions as an estimate's array has, the same compiled program serves. The
        # further positions are not summed.
        padded = np.resize(points, (MOST_POINTS_IN_A_SEGMENT, *points.shape[1:]))
        with jax.enable_x64(True):
            self._points = jax.device_put(padded.clip(-LOG_RANGE), self._reducer.device)

    def first_fit(self, problem: FitProblem) -> tuple[Fit, np.ndarray]:
        """Fit V, and decide which sets of rare points this and all later fits take.

        Returns:
            The fit, and its `_unseen_variance`.
        """
        fit = self.fit(problem)
        variance = self._unseen_variance(fit)
        negligible = (_NEGLIGIBLE_SPREAD * self._sizes_of_f(fit)) ** 2

        for rare in self._rare_points:
            without_them = self._fitted_points
            self._take(np.concatenate([without_them, [rare.log_densities]]))
            wider_fit = self.fit(problem)
            wider_variance = self._unseen_variance(wider_fit)
            if np.all(wider_variance <= rare.most_cost * variance + negligible):
                fit, variance = wider_fit, wider_variance
            else:
                self._take(without_them)
        return fit, variance

    def fit(self, problem: FitProblem) -> Fit:
        """Fit V, with the smallest Gauss rule for the jumps that keeps LV's mean at 0.

        The bias that a rule gives an average is at most the mean of its absolute error in LV. We
        measure that error against the law's own fine rule, for the very V that was fitted with it.
        If no Gauss rule passes, the fine rule itself is used. A rule that has failed in an earlier
        fit is not tried again.
        """
        values, outputs, output_count = problem
        generator, jumps = generator_and_jumps(self._reducer.run.structure, values, self.basis)
        unfitted = GeneratorControl(generator, outputs, np.zeros((output_count, self.basis.size)))
        nodes_of_fine_rule = len(jumps.rates)
        for nodes in _GAUSS_NODES:
            if nodes < self._least_nodes or nodes >= nodes_of_fine_rule:
                continue
            with_few_nodes = generator.with_jump_rule(with_fewer_nodes(jumps, nodes))
            fit = self._fit(unfitted._replace(generator=with_few_nodes))
            if not fit.is_finite:
                break
            approximate = self._controlled(fit.control, _CHECKED_POSITIONS)
            exact = self._controlled(fit.control._replace(generator=generator), _CHECKED_POSITIONS)
            allowed_error = _QUADRATURE_TOLERANCE * self._sizes_of_f(fit)
            if np.all(abs(approximate - exact).mean(axis=1) <= allowed_error):
                return fit
            self._least_nodes = nodes + 1
        return self._fit(unfitted)

    @property
    def _fitted_positions(self) -> int:
        return len(self._fitted_points)

    def _sizes_of_f(self, fit: Fit) -> np.ndarray:
        """Return at most the mean of |f|, and just that if f keeps its sign, (outputs,)."""
        means_of_f = fit.moments.means[:, : self._positions, self.basis.size :]
        return np.abs(means_of_f).mean(axis=(0, 1))

    def _unseen_variance(self, fit: Fit) -> np.ndarray:
        """Return the variance of a segment's part of the mean of f − LV, (outputs,).

        That part is the segment's sum, divided by the number of points on its whole path.
        Each half of the paths is corrected with the weights that the other half gives.
        """
        residuals = []
        for half, other_half in [(0, 1), (1, 0)]:
            covariance = _covariance(fit.moments, self._fitted_positions, [other_half])
            weights = _least_squares(covariance, self.basis)
            sums = self._controlled(fit.control._replace(weights=weights), self._positions)
            residuals.append(np.hsplit(sums, 2)[half])
        return (np.hstack(residuals) / (SEGMENTS * self._positions)).var(axis=1)

    def _controlled(self, control: GeneratorControl, positions: int) -> np.ndarray:
        """Sum f − LV over the first positions of each time segment, (outputs, segments)."""
        return control.sums(self._reducer, self._points, positions)

    def _fit(self, control: GeneratorControl) -> Fit:
        moments = control.moments(self._reducer, self._points, self._fitted_positions)
        covariance = _covariance(moments, self._fitted_positions, [0, 1])
        weights = _least_squares(covariance, self.basis)
        return Fit(control._replace(weights=weights), moments)
