"""The model's deterministic drift, evaluated on the host and averaged over its seasons."""

import numpy as np

from .._execution.run import Run
from .._execution.sampled_rates import rates_at

# A rate that depends on the time is averaged over so many even phases of its period.
_PHASES = 16


def mean_drift(run: Run, period: float, log_densities: np.ndarray) -> np.ndarray:
    """Return du/dt without noise, averaged over one period.

    Args:
        run: The model at one set of parameters.
        period: The time over which to average rates that depend on t.
        log_densities: ln u at some points, (points, states); -inf for a state that is absent.

    Returns:
        The drift in each regime of the environment, (regimes, points, states).
    """
    points = len(log_densities)
    phases = _PHASES if run.structure.mean_rates.reads_time else 1
    densities = np.repeat(np.exp(np.asarray(log_densities, float)), phases, axis=0).T
    times = np.tile((np.arange(phases) + 0.5) / phases * period, points)
    growth, inflow, _ = rates_at(run, densities, times).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        drift = (densities * growth + inflow).swapaxes(1, 2)
        return drift.reshape(len(drift), points, phases, -1).mean(axis=2)
