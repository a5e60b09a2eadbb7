"""The slope of a risk or a time in one parameter, by a finite difference with common noise.

A small risk is nearly exponential in a parameter, and a change of 2% can multiply it by ten. So the
step δ of the difference is fitted on pilot runs, until it changes the estimates by about a tenth.
The difference is of order 4, and its gap to one of order 2 bounds its error from curvature.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._execution.grid import Grid
from .._slopes.difference_steps import choose_stencil, parameter_sizes
from .guide import PILOT_REPLICAS
from .questions import Question
from .refinement import Aim, Reading, Refinement, mean_curves
from .replica import Curves
from .sampler import Experiment, Marks

# The first δ and the widest, as fractions of the parameter's size.
_FIRST_STEP = 0.02
_WIDEST_STEP = 0.08
# The change in the logarithm of an estimate that δ should make. With a larger one the curvature
# would matter, and with a smaller one few particles would tell the variants apart.
_WANTED_CHANGE = 0.12
# A δ within this factor of the wanted one is kept.
_NEAR_ENOUGH = 2.0
_MOST_PILOTS = 4
# A slope's target is this multiple of rtol, since a difference is noisier than a value.
_SLOPE_TOLERANCE = 2.0


class Slopes(NamedTuple):
    """The slopes of some estimates in one parameter. Each array is (estimates,)."""

    value: np.ndarray
    se: np.ndarray
    error: np.ndarray
    is_within_rtol: np.ndarray

    @staticmethod
    def unknown(count: int) -> "Slopes":
        """Return slopes that are all NaN."""
        nan = np.full(count, np.nan)
        return Slopes(nan, nan, nan, np.zeros(count, bool))


class _Difference(NamedTuple):
    """A stencil, with the point itself as its first entry. Each array is (variants,)."""

    values: np.ndarray  # of the parameter
    weights: np.ndarray
    lower_weights: np.ndarray


def _difference(question: Question, name: str, step: float) -> _Difference:
    run = question.run
    offsets, weights, lower_weights = choose_stencil(run, name, step, keeps_sign=True, xp=np)
    return _Difference(
        values=float(run.value(name)) + step * np.append(0, offsets),
        weights=np.append(-weights.sum(), weights) / step,
        lower_weights=np.append(-lower_weights.sum(), lower_weights) / step,
    )


def measure_slopes(
    question: Question,
    name: str,
    tuned: Experiment,
    marks: Marks,
    read: Callable[[Curves, Marks], Reading],
    values: np.ndarray,
) -> Slopes:
    """Estimate the slopes of a question's estimates in one parameter.

    Args:
        question: The question.
        name: The parameter, or a starting density.
        tuned: The experiment that gave the estimates, whose guide serves again.
        marks: The times at which it ended, with the longest of its steps.
        read: Gives the estimates from mean curves.
        values: The estimates. A slope is NaN where its estimate is not finite and positive.
    """
    is_wanted = np.isfinite(values) & (values > 0)
    if not is_wanted.any():
        return Slopes.unknown(len(values))
    experiment = dataclasses.replace(tuned, spent=0.0)
    experiment.sampler.progress.begin_phase(f"measuring the slope in {name}")
    size = parameter_sizes(question.run, Grid({}), [name]).item()

    step = _FIRST_STEP * size
    for _ in range(_MOST_PILOTS):
        difference = _difference(question, name, step)
        experiment.variants = [{**question.changes, name: value} for value in difference.values]
        if not experiment.can_afford(experiment.work(marks, PILOT_REPLICAS)):
            break
        curves, _ = experiment.sample(marks, PILOT_REPLICAS)
        with np.errstate(all="ignore"):
            logs = np.log(read(mean_curves(curves), marks).value[is_wanted])
            # A stencil spans about four steps. A variant with no loss at all shows a vast change.
            change = np.nan_to_num(np.ptp(logs, axis=1), nan=0, posinf=100).max() / 4
            better_step = min(step * _WANTED_CHANGE / change, _WIDEST_STEP * size)
        is_near = 1 / _NEAR_ENOUGH < better_step / step < _NEAR_ENOUGH
        step = better_step
        if is_near:
            break

    def targets(slopes: np.ndarray) -> np.ndarray:
        # A slope near 0 need only be known as well as one whose elasticity is 1.
        scales = np.fmax(abs(slopes), values / size)
        return np.where(is_wanted, _SLOPE_TOLERANCE * question.rtol * scales, np.inf)

    difference = _difference(question, name, step)
    experiment.variants = [{**question.changes, name: value} for value in difference.values]
    aim = Aim(read, targets, tuple(difference.weights), tuple(difference.lower_weights))
    refinement = Refinement(experiment, aim, marks)
    if not refinement.restart(marks):
        return Slopes.unknown(len(values))
    estimates = refinement.refine(lambda *_: None)

    is_known = is_wanted & np.isfinite(estimates.error)
    return Slopes(
        value=np.where(is_known, estimates.value, np.nan),
        se=np.where(is_known, estimates.budget.se, np.nan),
        error=np.where(is_known, estimates.error, np.nan),
        is_within_rtol=is_known & (estimates.error <= targets(estimates.value)),
    )
