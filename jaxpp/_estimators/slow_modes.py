"""Find, from the model's equations, slow changes that the paths of a short run cannot show.

Paths that hardly move pass for stationary. They may be creeping towards an equilibrium that is far
away. Or they may sit in one well of an environment with several stable states, which noise will at
last take to another.
"""

import math

import numpy as np

from .._execution.run import Run
from .._terms.general import GeneralTerms
from .._tracing import host_rates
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

# An auxiliary variable's drift is read at these multiples of its start's size, on each side of the
# start. They lie 0.7% apart, and reach over 4,000 times that size.
_SEARCH_OFFSETS = 1e-3 * np.sinh(np.linspace(-16, 16, 4801))


def slow_drift_time(
    run: Run, period: float, log_densities: np.ndarray, states: np.ndarray, window: float
) -> float:
    """Return the time that the slowest mode needs, if it moves too slowly to be seen; or else 0.

    The drift is split along the eigenvectors of its Jacobian. A mode with the rate λ and the
    velocity v is about v / λ from its rest, and needs the time 1 / max(|λ|, |v|) to show a change.

    Args:
        run: The model at one set of parameters.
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
    drift_by_regime = mean_drift(run, period, points)  # (regimes, points, states)
    drift = drift_by_regime.mean(axis=0)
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


def _wells_beyond_a_ridge(positions: np.ndarray, drift: np.ndarray, start: float) -> list[float]:
    """Find the stable rest points of a drift that lie beyond an unstable one, from the start."""
    wells = positions[1:][(drift[:-1] > 0) & (drift[1:] <= 0)]
    ridges = positions[1:][(drift[:-1] < 0) & (drift[1:] >= 0)]
    return [well for well in wells if np.any((ridges - start) * (ridges - well) <= 0)]


def other_wells(run: Run, densities: np.ndarray) -> list[dict[str, np.float64]]:
    """Return changes to the run that each start one auxiliary variable in another of its wells.

    An auxiliary variable is one with an equation of its own that is no species, such as a climate.
    Its drift is read along its own axis, with the states at these `densities`, at t = 0 and in the
    model's first regime. Only variables to which the user gave a start are searched.
    """
    # This part of the model holds the auxiliary variables and their equations.
    general = run.structure.forcing(GeneralTerms)
    if general.drift is None:
        return []
    values = run.structure.variants(run.values)[0]
    # The function of the drift has an entry for each state, and then one for each auxiliary
    # variable. It reads the latter from the parameters, so their entries here are mere fillers.
    variables = np.append(densities, np.ones(len(general.auxiliaries)))
    variables = variables[:, None] * np.ones(len(_SEARCH_OFFSETS))

    changes = []
    for index, auxiliary in enumerate(general.auxiliaries):
        # A linear drift has one well at most.
        if not auxiliary.started or index in general.linear:
            continue
        # The search runs along the variable's coordinate, which is its log if `auxiliary.log` is
        # set. `auxiliary.value` turns a coordinate back into a value, here with NumPy.
        start = float(auxiliary.start(values, np))
        size = 1.0 if auxiliary.log else (abs(start) or 1.0)
        positions = start + size * _SEARCH_OFFSETS
        with np.errstate(all="ignore"):
            along_axis = {**values, auxiliary.name: auxiliary.value(positions, np)}
            derived = host_rates.derived_values(general.drift, along_axis)
            # The drifts stand in the place of the growth rates, before the inflows and the noise.
            drifts, _, _ = host_rates.plain_rates(
                general.drift, variables, 0.0, along_axis, derived
            )
        for well in _wells_beyond_a_ridge(positions, drifts[len(densities) + index], start):
            value = auxiliary.value(well, np)
            if math.isfinite(value):
                changes.append({f"{auxiliary.name}_start": np.float64(value)})
    return changes
