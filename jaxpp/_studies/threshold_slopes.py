"""How a threshold moves when other parameters change, by the implicit function theorem.

The threshold θ in one parameter is the root of the invasion rate, λ(θ, p) = 0. So its slope in
another parameter p is

    dθ/dp = −(∂λ/∂p) / (∂λ/∂θ).

Both derivatives are finite differences on the same paths, with common random numbers.
"""

from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from .._estimators.error_budget import Z_95, ErrorBudget, sampling_budget, step_bias
from .._estimators.step_choice import rate_rounding, rescaled
from .._execution.adaptive import TimeSettings
from .._execution.ensembles import map_paths
from .._execution.grid import Grid
from .._execution.history_capacity import with_history_capacity
from .._execution.run import Run
from .._persistence.invasion import Invasion
from .._persistence.root_scan import RateCurve
from .._persistence.roots import Root
from .._slopes.derivatives import DerivativeJob
from .._slopes.difference_steps import parameter_sizes
from .._slopes.observables import Observable


class ThresholdSlopes(NamedTuple):
    """A threshold's slope in each of some parameters, by their names."""

    values: dict[str, float]
    se: dict[str, float]
    error: dict[str, float]  # a 95% bound with the biases; NaN if those were not estimated


def _run_at(
    curve: RateCurve, root: Root, names: list[str], value: float, times: TimeSettings
) -> Run:
    """Return a run at this value of the parameter, with the residents and controls of the root."""
    run = curve.goal.run.with_changes(curve.case_at(np.float64(value)).changes)
    sizes = parameter_sizes(run, Grid({}), names)[0]  # of the only point

    # The job expects a row of these inputs for each invasion, and sets the invader itself.
    case = root.rate.pilots.case.inputs()._replace(is_invader=None, weights=root.rate.weights)
    rows = {name: array[None] for name, array in case.changes().items()}
    run = run.with_changes(rows | times.inputs()._replace(parameter_sizes=sizes).changes())

    run = run.replace(time_grid=run.inputs.time_grid())
    if times.renormalise_every:
        run = run.with_method(renormalise_every=times.renormalise_every)
    return with_history_capacity(run, {})


def _slopes_in_one_run(
    curve: RateCurve,
    invasion: Invasion,
    root: Root,
    names: list[str],
    value: float,
    times: TimeSettings,
) -> tuple[np.ndarray, ErrorBudget]:
    """Return −(∂λ/∂p) / (∂λ/∂θ) for each named p, at θ = `value` and with these times.

    The budget holds the errors that one run can show: of sampling, truncation and rounding.
    """
    all_names = [curve.parameter, *names]
    run = _run_at(curve, root, all_names, value, times)
    rate = Observable("invasion_rate", "species", (invasion.species,), invasions=(invasion,))
    job = DerivativeJob.of(rate, all_names, run.model)
    with jax.enable_x64(True) if times.use_float64 else nullcontext():
        outputs = map_paths(job, run, root.rate.paths, executor=curve.goal.executor)

    # The outputs are (paths, names, species), with one species. The first name is that of θ.
    gradients = np.asarray(outputs["gradient"], float).squeeze(axis=-1)
    in_theta, in_others = np.split(gradients, [1], axis=1)
    rate_slope = in_theta.mean()
    slopes = -in_others.mean(axis=0) / rate_slope

    # By the delta method, the ratio of two means errs as the mean of this combination does.
    residuals = (in_others + slopes * in_theta) / rate_slope
    # Each difference's "bend" bounds its truncation error.
    bends = abs(np.asarray(outputs["bend"], float).squeeze(axis=-1).mean(axis=0))
    bend_in_theta, bends_in_others = np.split(bends, [1])
    difference_steps = np.array([float(job.step_in(run, name)) for name in names])
    return slopes, sampling_budget(residuals)._replace(
        truncation=(bends_in_others + abs(slopes) * bend_in_theta) / abs(rate_slope),
        rounding=rate_rounding(times) / difference_steps / abs(rate_slope),
    )


def threshold_slopes(
    curve: RateCurve, invasion: Invasion, root: Root, names: list[str]
) -> ThresholdSlopes:
    """Return the slope of a root in each named parameter, with its errors."""
    if not names:
        return ThresholdSlopes(values={}, se={}, error={})
    slopes_at = partial(_slopes_in_one_run, curve, invasion, root, names)
    times = root.rate.times
    slopes, errors = slopes_at(root.value, times)

    # The root has an error of its own. The slopes at one end of its interval show what that does.
    low, high = curve.bracket
    half_width = root.half_width(Z_95)
    end_of_interval = root.value + half_width
    if not end_of_interval < high:
        end_of_interval = max(root.value - half_width, low)
    slopes_at_end, _ = slopes_at(end_of_interval, times)
    error_from_root = abs(slopes_at_end - slopes)
    se_from_root = error_from_root * root.se / half_width
    se = np.sqrt(errors.small_sample_se() ** 2 + errors.rounding**2 + se_from_root**2)

    if np.isfinite(root.error):
        # The step's bias comes from two coarser runs if we chose the step, and else from two finer.
        refinement = 0.5 if "dt" in curve.goal.free else 2
        second, _ = slopes_at(root.value, rescaled(times, refinement))
        third, _ = slopes_at(root.value, rescaled(times, refinement**2))
        bias, _ = step_bias(slopes, second, third, refinement, curve.goal.order)
        errors = errors._replace(step_bias=bias)

    def by_name(values: np.ndarray) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    return ThresholdSlopes(by_name(slopes), by_name(se), by_name(errors.total() + error_from_root))
