"""The error budget of long-run averages and of their slopes, and the targets that it must meet.

Arrays have the shape (estimates, outputs), as `samples` explains.
"""

from collections.abc import Sequence

import numpy as np

from .._estimators.cases import SEGMENTS
from .._estimators.error_budget import (
    ErrorBudget,
    horizon_bias,
    sampling_budget,
    step_bias,
    unseen_event_se,
)
from .._estimators.step_choice import epsilon, rescaled
from .._execution.adaptive import AdaptiveAlgorithm, TimeSettings
from .._persistence import rate_estimator
from .average_estimator import AverageEstimator
from .samples import CHUNK, Sample, Sampler, Stencil

_SMALL = 0.05  # of a quantity's typical size: the tolerance is relative to no less
# The generator's terms are in float64, and make up for all but this much of the paths' rounding.
_ROUNDING_WITH_GENERATOR = 1e-6
# Shifted copies round partly alike, so a stencil magnifies only this part of their rounding.
_UNSHARED_ROUNDING = 0.25


def plain_rounding(times: TimeSettings) -> float:
    """Return what rounding may add to a plain average, relative to its size.

    Each step adds its own to the growth rates, and the densities relax within part of a segment.
    """
    return epsilon(times) * (8 + times.window_steps / 64)


def parameter_rounding(stencils: Sequence[Stencil], times: TimeSettings) -> np.ndarray:
    """For each estimate, the relative error that comes from rounding the shifted parameters."""
    magnifications = [abs(stencil.centre) * abs(stencil.weights).sum() for stencil in stencils]
    return epsilon(times) / 2 * np.array([0, *magnifications])


def _per_error_of_average(stencils: Sequence[Stencil]) -> np.ndarray:
    """For each estimate, the most that it can move when each average moves by 1, as a column."""
    return np.array([[1], *([abs(stencil.weights).sum()] for stencil in stencils)])


def _rounding(
    sampler: Sampler, sample: Sample, value: np.ndarray, times: TimeSettings
) -> np.ndarray:
    relative = np.where(sampler.gauge.helps, _ROUNDING_WITH_GENERATOR, plain_rounding(times))
    typical = np.fmax(sample.sizes.mean(axis=(0, 1)), abs(value[0]))
    of_averages = _per_error_of_average(sampler.stencils) * typical * relative
    of_averages[1:] *= _UNSHARED_ROUNDING
    return of_averages + abs(value) * parameter_rounding(sampler.stencils, times)[:, None]


def _truncation(slope: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """Bound the error of a stencil by its distance to one of lower order, beyond the noise.

    That distance is the lower stencil's error. The higher one's is smaller by at least the ratio of
    the step to the curve's own scale, which is about the root of the relative distance.
    """
    distances = bends.sum(axis=1)
    noise = sampling_budget(distances).sampling_error()
    distance = np.maximum(abs(distances.mean(axis=0)) - noise, 0)
    return distance * np.fmin(1, 3 * np.sqrt(distance / abs(slope)))


def _step_bias(
    sampler: Sampler, sample: Sample, times: TimeSettings
) -> AdaptiveAlgorithm[tuple[np.ndarray, np.ndarray]]:
    """Return the step's bias and its standard error, from two more runs of the cheaper stencils.

    Those are coarser than a step that we chose, and finer than one that the user gave.
    """
    goal = sampler.step_choice.goal
    paths = len(sample.failed)
    refinement = 0.5 if "dt" in goal.free else 2
    # The coarsest run's difference counts for a quarter, so it needs fewer paths.
    last_paths = min(paths, max(CHUNK, paths // 4)) if refinement < 1 else paths
    second = yield from sampler.of_lower_order.at(rescaled(times, refinement), paths)
    third = yield from sampler.of_lower_order.at(rescaled(times, refinement**2), last_paths)

    def by_path(run: Sample) -> np.ndarray:
        return np.where(run.failed.any(), np.nan, (run.best - run.bends).sum(axis=1))

    with np.errstate(all="ignore"):
        own, near, far = map(by_path, (sample, second, third))
        bias, gain = step_bias(
            own.mean(axis=0), near.mean(axis=0), far.mean(axis=0), refinement, goal.order
        )
        return bias, gain * np.hypot(sampling_budget(own).se, sampling_budget(near).se)


def unseen_event_sizes(gauge: AverageEstimator, sample: Sample) -> np.ndarray:
    """For each output, how much it would change in an event that no path has met; else 0.

    An output such as (x < 0.05) has no spread until a path gets there, and yet is not known.
    """
    by_path = sample.best[:, :, 0].sum(axis=1)
    is_constant = np.all(by_path == by_path[0], axis=0)
    if not (gauge.expression and gauge.step_choice.is_noisy and is_constant.any()):
        return np.zeros(len(is_constant))
    return np.where(is_constant, gauge.nearest_changes(), 0)


def _unseen_se(
    sampler: Sampler, sample: Sample, times: TimeSettings, event_sizes: np.ndarray
) -> np.ndarray:
    """Return the standard errors of the estimates that have no spread for want of events."""
    gauge = sampler.gauge
    paths = len(sample.failed)
    magnification = _per_error_of_average(sampler.stencils)

    # The pilots have shown that their segments are nearly independent, so each stretch of that
    # length is one trial for an event.
    pilot = gauge.settled.times
    lengthening = max(times.window_steps * times.h / (pilot.window_steps * pilot.h), 1)
    se = magnification * event_sizes * unseen_event_se(paths * SEGMENTS * lengthening)

    # Paths may meet an event, and yet no shift may have moved any of them in or out of it. Such a
    # move would change one saved point of one path.
    is_unmoved = np.count_nonzero(sample.best, axis=(0, 1)) == 0
    is_unmoved[0] = False
    if is_unmoved.any() and gauge.expression and gauge.step_choice.is_noisy:
        of_one_point = magnification * gauge.nearest_changes() / sample.sizes.shape[1]
        se = np.maximum(se, np.where(is_unmoved, of_one_point * unseen_event_se(paths), 0))
    return se


def average_errors(
    sampler: Sampler, sample: Sample, times: TimeSettings, event_sizes: np.ndarray
) -> AdaptiveAlgorithm[tuple[np.ndarray, ErrorBudget]]:
    """Return the estimates and their error budget. `event_sizes` are `unseen_event_sizes`."""
    bias, bias_se = yield from _step_bias(sampler, sample, times)
    unseen_se = _unseen_se(sampler, sample, times, event_sizes)
    with np.errstate(all="ignore"):
        by_path = sample.best.sum(axis=1)
        value = by_path.mean(axis=0)
        sampling = sampling_budget(by_path)
        sampling = sampling._replace(se=np.maximum(sampling.se, unseen_se))
        rounding = _rounding(sampler, sample, value, times)

        mean_parts = np.moveaxis(sample.best.mean(axis=0), 0, -1)
        stray = abs(
            rate_estimator.distances_from_chord(mean_parts, np.ones(mean_parts.shape[-1]))
        ).max(axis=-1)
        return value, sampling._replace(
            step_bias=bias,
            step_bias_se=bias_se,
            horizon_bias=horizon_bias(stray, sampling.small_sample_se(), rounding),
            truncation=_truncation(value, sample.bends),
            rounding=rounding,
        )


def yardsticks(value: np.ndarray, typical: np.ndarray, stencils: Sequence[Stencil]) -> np.ndarray:
    """Return what each error is relative to, since an estimate near 0 cannot be its own yardstick.

    Slopes are compared by the effect of changing each parameter by its own size. Where slopes are
    asked for, the averages come as they are.

    Args:
        value: The estimates; NaN for outputs that have none.
        typical: The mean absolute value of each output.
        stencils: One for each parameter.
    """
    if not stencils:
        return np.maximum(abs(value), _SMALL * typical)
    sizes = np.array([[stencil.size] for stencil in stencils])
    effects = abs(value[1:]) * sizes

    # An effect is small beside the largest on its own average, or the largest on any average.
    # One that is 0, as an absent species' is, has no elasticity.
    elasticities = (effects / typical)[:, typical > 0]
    largest_elasticity = np.fmax.reduce(elasticities.ravel(), initial=0)
    small_elasticity = max(_SMALL, largest_elasticity / 4)
    small_effect = np.maximum(effects.max(axis=0) / 2, small_elasticity * typical)
    return np.vstack([np.full_like(typical, np.inf), np.maximum(effects, small_effect) / sizes])
