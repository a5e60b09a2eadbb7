"""The error budget of long-run averages and of their slopes, and the targets that it must meet.

Unless a docstring says otherwise, arrays have the shape (estimates, outputs). The first estimate is
the average itself, and then comes its slope in each parameter. A slope is a finite difference, or
stencil: a weighted sum of averages at shifted values of the parameter.

A `Sample` holds the results of the paths, in arrays with more axes:

- `parts`, (paths, segments, estimates, outputs). A path's estimate is the sum of its parts over the
  time segments of the window.
- `higher_order`, in the same shape. It is a correction: `parts`, less the parts that stencils of
  lower order give.
- `corrections`, (paths, estimates, outputs). It is that correction on the paths that measured it.
- `magnitudes`, (paths, outputs). These are the outputs' mean absolute values at saved points.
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
from .._estimators.step_choice import arithmetic_epsilon, epsilon, rescaled
from .._execution.adaptive import AdaptiveAlgorithm, TimeSettings
from .._persistence import rate_estimator
from . import generator_control
from .average_estimator import AverageEstimator
from .samples import PATHS_PER_CHUNK, Sample, Sampler, Stencil
from .saved_points import Window

# A tolerance is relative to no less than this fraction of an output's typical size.
_SMALL_FRACTION = 0.05
# Shifted copies round partly alike, so a stencil magnifies only this part of their rounding.
_UNSHARED_ROUNDING = 0.25
# Summing a plain average costs so many roundings, each of one spacing of the floats.
_ROUNDINGS_OF_A_SUM = 8
# Every step adds a rounding too, but the densities forget it within a quarter of a segment. So only
# the steps in one of these quarters count.
_QUARTER_SEGMENTS = 4 * SEGMENTS
# A margin on the rough estimate of a stencil's truncation error.
_TRUNCATION_MARGIN = 3


def plain_rounding(times: TimeSettings) -> float:
    """Return what rounding may add to a plain time average, relative to its size.

    A plain average has no control variates. `times` gives the run's precision as well as its steps.
    """
    roundings = _ROUNDINGS_OF_A_SUM + times.window_steps / _QUARTER_SEGMENTS
    return arithmetic_epsilon(times) * roundings


def parameter_rounding(stencils: Sequence[Stencil], times: TimeSettings) -> np.ndarray:
    """Return the relative error that comes from rounding the shifted parameters, (estimates,)."""
    # A shifted value is off by up to half a spacing at the parameter's own value, the centre.
    magnifications = [abs(stencil.centre) * abs(stencil.weights).sum() for stencil in stencils]
    return epsilon(times) / 2 * np.array([0, *magnifications])


def typical_sizes(sample: Sample, value: np.ndarray) -> np.ndarray:
    """Return the mean absolute value of each output, (outputs,), given the estimates `value`."""
    return np.fmax(sample.magnitudes.mean(axis=0), abs(value[0]))


def _magnifications(stencils: Sequence[Stencil]) -> np.ndarray:
    """Return the most that each estimate moves when each average moves by 1, (estimates, 1)."""
    of_slopes = [abs(stencil.weights).sum() for stencil in stencils]
    return np.array([1, *of_slopes])[:, None]


def _rounding(
    sampler: Sampler, sample: Sample, value: np.ndarray, times: TimeSettings
) -> np.ndarray:
    """Bound the effect of rounding, both in the averages and in the shifted parameters."""
    # An output that takes a control variate from the model's generator has an allowance of its own.
    relative = np.where(
        sampler.estimator.uses_generator, generator_control.RELATIVE_ERROR, plain_rounding(times)
    )
    from_averages = _magnifications(sampler.stencils) * typical_sizes(sample, value) * relative
    from_averages[1:] *= _UNSHARED_ROUNDING
    from_parameters = abs(value) * parameter_rounding(sampler.stencils, times)[:, None]
    return from_averages + from_parameters


def _truncation(value: np.ndarray, sample: Sample) -> np.ndarray:
    """Bound the error of each stencil by its distance to one of lower order, beyond the noise.

    That distance is the lower stencil's error, and relative to the slope it is about (step / ℓ)²,
    where ℓ is the scale on which the average curves. The higher stencil's error is smaller by a
    factor of step / ℓ at the least, which is the root of the relative distance.
    """
    distances = sample.corrections
    if not len(distances):  # There are no slopes.
        return np.zeros_like(value)
    noise = sampling_budget(distances).sampling_error()
    distance = np.maximum(abs(distances.mean(axis=0)) - noise, 0)
    # `fmin` ignores the NaN of 0 / 0, where both the distance and the estimate are 0.
    return distance * np.fmin(1, _TRUNCATION_MARGIN * np.sqrt(distance / abs(value)))


def _lower_order_estimates(sample: Sample) -> np.ndarray:
    """Return each path's estimates by the cheaper stencils; all are NaN if any path has failed."""
    estimates = (sample.parts - sample.higher_order).sum(axis=1)
    return np.where(sample.failed.any(), np.nan, estimates)


def _least_bias_with_generator(
    samples: Sequence[Sample], refinement: float, order: float
) -> np.ndarray:
    """Bound the step's bias in the generator's averages by that of the plain ones, (outputs,).

    V was fitted on paths that had the step's bias. It can so come to hold that bias, and then gives
    runs with other steps nearly the same wrong mean. So we credit the control with removing no
    larger a part of the plain mean's bias than it removes of the noise.

    Args:
        samples: The sample, and the two with other steps.
        refinement, order: As in `step_bias`.
    """
    first, second, third = (sample.plain.sum(axis=1) for sample in samples)
    plain_bias, _ = step_bias(
        first.mean(axis=0), second.mean(axis=0), third.mean(axis=0), refinement, order
    )
    controlled = samples[0].parts[:, :, 0].sum(axis=1)
    fraction_of_noise_left = controlled.std(axis=0) / first.std(axis=0)
    # An output without noise has no such fraction, and gets no bound from it.
    return np.nan_to_num(np.minimum(fraction_of_noise_left, 1) * plain_bias, posinf=0)


def _step_bias(
    sampler: Sampler, sample: Sample, times: TimeSettings
) -> AdaptiveAlgorithm[tuple[np.ndarray, np.ndarray]]:
    """Bound the time step's bias by Richardson extrapolation, and give the bound's standard error.

    The two further runs are coarser than a step that we chose, which is cheap. They are finer than
    a step that the user gave, which may be too long already.
    """
    goal = sampler.step_choice.goal
    paths = len(sample.failed)
    # Each further run has `refinement` times as many steps as the one before it.
    if "dt" in goal.free:
        refinement = 0.5
        # The coarsest run's difference counts for a quarter, so it needs fewer paths.
        third_paths = min(paths, max(PATHS_PER_CHUNK, paths // 4))
    else:
        refinement = 2
        third_paths = paths
    cheaper = sampler.of_lower_order
    second_sample = yield from cheaper.sample(rescaled(times, refinement), paths)
    third_sample = yield from cheaper.sample(rescaled(times, refinement**2), third_paths)

    with np.errstate(all="ignore"):
        first = _lower_order_estimates(sample)
        second = _lower_order_estimates(second_sample)
        third = _lower_order_estimates(third_sample)
        bias, gain = step_bias(
            first.mean(axis=0), second.mean(axis=0), third.mean(axis=0), refinement, goal.order
        )
        if sampler.step_choice.is_noisy:
            samples = (sample, second_sample, third_sample)
            least_bias = _least_bias_with_generator(samples, refinement, goal.order)
            # Only the averages have plain means beside them. They come first, before the slopes.
            bias[0] = np.maximum(bias[0], np.where(sampler.estimator.uses_generator, least_bias, 0))
        # The gain is the factor by which the bound magnifies the noise in first − second.
        return bias, gain * np.hypot(sampling_budget(first).se, sampling_budget(second).se)


def _horizon_bias(sample: Sample, sampling: ErrorBudget, rounding: np.ndarray) -> np.ndarray:
    """Bound the bias of the finite burn-in and window, from the bend in the running mean."""
    mean_parts = np.moveaxis(sample.parts.mean(axis=0), 0, -1)
    equal_lengths = np.ones(mean_parts.shape[-1])
    # If the average is stationary, the running sum of its parts keeps to a straight line.
    distances = rate_estimator.distances_from_chord(mean_parts, equal_lengths)
    return horizon_bias(abs(distances).max(axis=-1), sampling.small_sample_se(), rounding)


def _may_hide_events(estimator: AverageEstimator) -> bool:
    """Tell whether an output can be flat, and yet change in an event that noise brings about."""
    # Only a formula of the user's can be flat. Without one, the outputs are the densities.
    return bool(estimator.expression and estimator.step_choice.is_noisy)


def unseen_event_sizes(estimator: AverageEstimator, sample: Sample) -> np.ndarray:
    """Return how much each output would change in an event that no path has met, (outputs,).

    An output such as (x < 0.05) has no spread until a path gets there, and yet is not known. Its
    size is that of the first change that is met on moving away from the usual densities, which for
    an indicator is 1. The size is 0 for all other outputs.
    """
    averages = sample.parts[:, :, 0].sum(axis=1)
    is_constant = np.all(averages == averages[0], axis=0)
    if not (_may_hide_events(estimator) and is_constant.any()):
        return np.zeros(len(is_constant))
    return np.where(is_constant, estimator.nearest_changes(), 0)


def _se_of_unseen_events(
    sampler: Sampler, sample: Sample, times: TimeSettings, event_sizes: np.ndarray
) -> np.ndarray:
    """Return the standard errors of the estimates that have no spread for want of events."""
    estimator = sampler.estimator
    paths = len(sample.failed)
    magnifications = _magnifications(sampler.stencils)

    # The pilots have shown that their segments are nearly independent, so each stretch of that
    # length is one trial for an event.
    pilot_times = estimator.report.times
    pilot_window = pilot_times.window_steps * pilot_times.h
    lengthening = max(times.window_steps * times.h / pilot_window, 1)
    se = magnifications * event_sizes * unseen_event_se(paths * SEGMENTS * lengthening)

    # Paths may meet an event, and yet no shift may have moved any of them in or out of it. The
    # slope is then exactly 0. Such a move would have changed one saved point of one path.
    slope_is_zero = np.count_nonzero(sample.parts, axis=(0, 1)) == 0
    slope_is_zero[0] = False  # The first estimate is the average, and no slope.
    if slope_is_zero.any() and _may_hide_events(estimator):
        points_per_path = Window.of(times).points
        of_one_point = magnifications * estimator.nearest_changes() / points_per_path
        se = np.maximum(se, np.where(slope_is_zero, of_one_point * unseen_event_se(paths), 0))
    return se


def average_errors(
    sampler: Sampler, sample: Sample, times: TimeSettings, event_sizes: np.ndarray
) -> AdaptiveAlgorithm[tuple[np.ndarray, ErrorBudget]]:
    """Return a sample's estimates and their error budget.

    Args:
        sampler: Has made the sample, and makes the further runs that find the step's bias.
        sample: The paths' results.
        times: The step, burn-in and window of the sample.
        event_sizes: The result of `unseen_event_sizes`.
    """
    bias, bias_se = yield from _step_bias(sampler, sample, times)
    least_se = _se_of_unseen_events(sampler, sample, times, event_sizes)
    with np.errstate(all="ignore"):
        by_path = sample.parts.sum(axis=1)
        value = by_path.mean(axis=0)
        sampling = sampling_budget(by_path)
        # The generator's control cancels the rare peaks that make a plain mean uncertain.
        tail_factor = np.where(sampler.estimator.uses_generator, 1, sample.tails().error_factor)
        sampling = sampling._replace(se=np.maximum(tail_factor * sampling.se, least_se))
        rounding = _rounding(sampler, sample, value, times)
        return value, sampling._replace(
            step_bias=bias,
            step_bias_se=bias_se,
            horizon_bias=_horizon_bias(sample, sampling, rounding),
            truncation=_truncation(value, sample),
            rounding=rounding,
        )


def reference_sizes(
    value: np.ndarray, typical: np.ndarray, stencils: Sequence[Stencil]
) -> np.ndarray:
    """Return what each error is relative to: the estimate's size, unless that is nearly 0.

    Slopes are compared by their effects, that is, by slope × size of the parameter. Where slopes
    are asked for, the averages get the reference inf, and so have no target of their own.

    Args:
        value: The estimates; NaN for outputs that have none.
        typical: The mean absolute value of each output, (outputs,).
        stencils: One for each parameter. Its `size` is a typical size of that parameter.
    """
    if not stencils:
        return np.maximum(abs(value), _SMALL_FRACTION * typical)
    parameter_sizes = np.array([[stencil.size] for stencil in stencils])
    effects = abs(value[1:]) * parameter_sizes

    # An effect counts as small if it is under half of the largest on its own average, or if its
    # elasticity is under a quarter of the largest on any average. An absent species has none.
    elasticities = (effects / typical)[:, typical > 0]
    largest_elasticity = np.fmax.reduce(elasticities.ravel(), initial=0)
    small_elasticity = max(_SMALL_FRACTION, largest_elasticity / 4)
    small_effect = np.maximum(effects.max(axis=0) / 2, small_elasticity * typical)

    of_slopes = np.maximum(effects, small_effect) / parameter_sizes
    return np.vstack([np.full_like(typical, np.inf), of_slopes])
