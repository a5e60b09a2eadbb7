"""Find, from the model's equations, a drift that is too slow for a short run to show.

Paths that hardly move pass for stationary, although they may be creeping towards an equilibrium
that is far away.
"""

import numpy as np

from .._execution.run import Run
from .drift import mean_drift

# The step in ln u of the central differences for the Jacobian. Their error is then about 1e-10.
_DIFFERENCE_STEP = 1e-5
# A mode has arrived if it is within this of its rest, in ln u.
_AT_REST = 0.01
# Velocities under this fraction of the fastest rate are rounding errors.
_ROUNDING = 1e-12
# Flows that should cancel in a mode leave a remainder. As a fraction of the flows, it is taken to
# be a margin times the distance from rest, within these limits.
_LEAST_REMAINDER = 1e-7
_MOST_REMAINDER = 0.5
_REMAINDER_MARGIN = 10


def slow_drift_time(
    run: Run, period: float, log_densities: np.ndarray, states: np.ndarray, window: float
) -> float:
    """Return the time that the slowest mode needs, if it moves too slowly to be seen; or else 0.

    The drift is split along the eigenvectors of its Jacobian. A mode with the rate λ and the
    velocity v is about v / λ from its rest, and needs the time 1 / max(|λ|, |v|) to show a change.

    Args:
        run: The model at one set of parameters, with no noise on these states and no regimes.
        period: The time over which to average rates that depend on t.
        log_densities: Where a path ended, (states,); -inf for the states that are absent.
        states: A mask of the states whose modes count.
        window: The time for which the path was seen. Modes that need less would have shown.
    """
    indices = np.flatnonzero(states)
    if not len(indices):
        return 0.0
    steps = _DIFFERENCE_STEP * np.eye(len(log_densities))[indices]
    points = np.vstack([log_densities, log_densities + steps, log_densities - steps])
    (drift,) = mean_drift(run, period, points)  # A model without noise has only one regime.
    # Each state's drift is taken relative to its density, so that the units do not matter.
    drift = drift[:, indices] / np.exp(log_densities[indices])
    if not np.isfinite(drift).all():
        return 0.0
    velocity = drift[0]
    above, below = np.split(drift[1:], 2)
    jacobian = (above - below).T / (2 * _DIFFERENCE_STEP)

    eigenvalues, eigenvectors = np.linalg.eig(jacobian)
    to_modes = np.linalg.pinv(eigenvectors)
    mode_rates = abs(eigenvalues)
    mode_speeds = abs(to_modes @ velocity)

    # Along a conserved total the fast flows cancel. Along a curve of equilibria they cancel only to
    # first order in the distance from it, so the further a path is from rest, the more may be left.
    # A speed within that remainder does not count, or such a neutral mode would seem to creep.
    fastest_rate = max(mode_rates.max(), abs(velocity).max(), np.finfo(float).tiny)
    distance_from_rest = abs(velocity).max() / fastest_rate
    remainder = np.clip(_REMAINDER_MARGIN * distance_from_rest, _LEAST_REMAINDER, _MOST_REMAINDER)
    flows = abs(to_modes) @ abs(velocity)
    negligible_speeds = remainder * flows + _ROUNDING * fastest_rate

    is_moving = mode_speeds > np.maximum(_AT_REST * mode_rates, negligible_speeds)
    times = 1 / np.maximum(mode_rates, mode_speeds)[is_moving]
    return float(times.max(where=times > window, initial=0))
