"""Find, from the model's equations, the parameter values at which a rough scan may miss two roots.

An invasion rate can cross 0 twice between two points of a scan, as across the narrow band of
temperatures at which a species thrives. The scan's own rates need show no sign of that. But some
rate of the model then has a peak or a trough there, and reading the rates costs no simulation.

So we read them at many values between each two points: the invader's with the residents' densities
interpolated between the points, and the residents' own at fixed densities.
"""

import numpy as np

from .._estimators.cases import Case
from .._execution.run import Run
from .._execution.sampled_rates import evaluate_rates, start_samples

# The values that are read between two points. For the first scan, they lie under a thousandth of
# the bracket's width apart, which is the default tolerance of a threshold.
_READINGS = 160
# The invader is put this far under its floor, in log density, so that it affects no rate.
_INVADER_DEPTH = 9.0


def _rates_per_head(run: Run, parameter: str, values: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Return each state's log growth, (regimes, states, readings), at these log densities."""
    densities = np.exp(logs).T
    by_regime = []
    with np.errstate(all="ignore"):
        for samples in start_samples(run, {parameter: values}, np.arange(len(values))):
            rates = evaluate_rates(run.structure.mean_rates, samples._replace(u=densities))
            growth, inflow, noise = rates.values
            by_regime.append(growth + inflow / densities - noise**2 / 2)
    return np.array(by_regime)


def largest_bumps(
    run: Run, case: Case, parameter: str, values: np.ndarray, resident_logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In each interval of a scan, find where some rate goes furthest outside its two end values.

    Args:
        run: The model, at the values of the other parameters.
        case: The invader and its residents.
        parameter: The name of the scanned parameter.
        values: Its rising values at the scan's points.
        resident_logs: The residents' typical log densities at each point, (points, states).

    Returns:
        For each interval, the parameter's value at that bump, and the bump's height as a rate.
    """
    fractions = np.linspace(0, 1, _READINGS)
    readings = values[:-1, None] + np.diff(values)[:, None] * fractions  # (intervals, readings)
    at_start = resident_logs[:-1, None]
    interpolated = at_start + np.diff(resident_logs, axis=0)[:, None] * fractions[:, None]
    fixed = np.broadcast_to(at_start, interpolated.shape)

    # Both sets of densities are read in one call.
    logs = np.stack([interpolated, fixed]).reshape(-1, len(case.floor))
    logs = np.where(case.is_resident, logs, -np.inf)
    logs = np.where(case.is_invader, case.floor - _INVADER_DEPTH, logs)
    rates = _rates_per_head(run, parameter, np.tile(readings.ravel(), 2), logs)
    rates = rates.reshape(*rates.shape[:2], 2, *readings.shape)
    of_invader = rates[:, case.is_invader, 0]
    of_residents = rates[:, case.is_resident, 1]
    rates = np.concatenate([of_invader, of_residents], axis=1)  # (regimes, states, *readings)

    ends = rates[..., [0, -1]]
    with np.errstate(invalid="ignore"):
        above = rates - ends.max(axis=-1, keepdims=True)
        below = ends.min(axis=-1, keepdims=True) - rates
    heights = np.nan_to_num(np.maximum(above, below), posinf=0).max(axis=(0, 1))
    highest = heights.argmax(axis=1, keepdims=True)
    return np.take_along_axis(readings, highest, axis=1).ravel(), heights.max(axis=1)
