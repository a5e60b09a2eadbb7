"""What a long-run average needs of the points that its paths have saved.

A request for paths carries a `PointReduction`. It runs on the device that holds the points, and
puts a `PointSummary` in their place.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._estimators.cases import SEGMENTS, CaseJob, PathSummary
from .._execution.reductions import Reducer
from .._model.expression import Expression
from .generator_control import GeneratorControl
from .model_functions import Outputs
from .saved_points import LOG_RANGE, Window, by_segment, is_in_window
from .tails import LARGEST_NEEDED


class Magnitudes(NamedTuple):
    """The outputs' absolute values at the saved points of some paths.

    Attributes:
        means: Their means along each path, (paths, outputs).
        largest_logs: The logarithms of the largest ones, in no order, (points, outputs). Each group
            of paths gives as many of its own as a test of the tails can need.
    """

    means: np.ndarray
    largest_logs: np.ndarray


class PointSummary(NamedTuple):
    """What is left of the saved points of some paths. What was not asked for is None.

    Attributes:
        controlled: Each time segment's part of the mean of f − LV, (paths, segments, outputs).
        magnitudes: The sizes of the outputs f.
    """

    controlled: np.ndarray | None
    magnitudes: Magnitudes | None


@partial(jax.jit, static_argnums=0)
def _magnitudes(
    expression: Expression | None, outputs: Outputs, saved: Array, window: Window
) -> tuple[Array, Array]:
    """Compute the fields of `Magnitudes` from saved points, (paths, times, states)."""
    paths, times, states = saved.shape
    log_densities = jnp.maximum(saved.reshape(-1, states).T.astype(float), -LOG_RANGE)
    magnitudes = abs(outputs.at(expression, log_densities)).reshape(-1, paths, times)
    magnitudes = jnp.where(is_in_window(saved, window), magnitudes, 0)

    # On a CPU, XLA finds the largest entries without a full sort only in float32 (JAX 0.10.2). That
    # holds the logarithm of any float64, and to more digits than a test of the tails needs.
    logs = jnp.log(magnitudes).astype(jnp.float32).reshape(len(magnitudes), -1)
    largest_logs, _ = lax.top_k(logs, min(LARGEST_NEEDED, logs.shape[1]))
    return magnitudes.sum(axis=2).T / window.points, largest_logs.T


class PointReduction(NamedTuple):
    """Turns the saved points of a group of paths into a `PointSummary`.

    Attributes:
        window: Which of the points are used.
        control: The generator's control, if the means of f − LV are wanted.
        outputs: The numbers on which f depends, if its magnitudes are wanted.
    """

    window: Window
    control: GeneratorControl | None
    outputs: Outputs | None

    @property
    def steps(self) -> int:
        """The time steps that would cost as much as reducing one path does."""
        if self.control is None:
            return 0
        return math.ceil(self.window.points * self.control.steps_for_a_point)

    def __call__(self, summary: PathSummary, reducer: Reducer) -> PathSummary:
        assert isinstance(reducer.job, CaseJob)
        controlled = None
        magnitudes = None
        if self.control is not None:
            controlled = self._controlled_parts(self.control, summary.points, reducer)
        if self.outputs is not None:
            static = (reducer.job.expression,)
            arguments = (self.outputs, summary.points, self.window)
            magnitudes = Magnitudes(*reducer(_magnitudes, static, *arguments))
        return summary._replace(points=PointSummary(controlled, magnitudes))

    def _controlled_parts(
        self, control: GeneratorControl, saved: Array, reducer: Reducer
    ) -> np.ndarray:
        window = self.window
        points = reducer(by_segment, (), saved, window)
        sums = control.sums(reducer, points, window.per_segment)
        sums = sums.T.reshape(len(saved), SEGMENTS, -1)
        has_points = np.arange(SEGMENTS)[:, None] < window.segments
        with np.errstate(all="ignore"):
            return np.where(has_points, sums, 0) / window.points
