"""Find, from the rate functions, slow changes that the paths of a pilot cannot show.

Paths that hardly move pass for settled. They may be creeping towards an equilibrium that is far
away, or sitting in one well of an environment that noise will at last take to another.
"""

import math

import numpy as np

from .._execution.run import Run
from .._terms.general import GeneralTerms
from .._tracing import host_rates
from .drift import mean_drift

# The step of the central differences for the Jacobian, in e-folds. Their error is then about 1e-10.
_STEP = 1e-5
# A mode that is within this many e-folds of its rest has arrived.
_AT_REST = 0.01
# Velocities under this fraction of the fastest rate are rounding errors.
_ROUNDING = 1e-12
# The least fraction of a sum of flows that is not put down to the errors of the differences.
_UNCANCELLED = 1e-7
# A signed line's drift is read at these multiples of its start's size, on each side of the start.
# They lie 0.7% apart, and reach over 4,000 times that size.
_OFFSETS = 1e-3 * np.sinh(np.linspace(-16, 16, 4801))


def drift_time(
    run: Run, period: float, logs: np.ndarray, watched: np.ndarray, window: float
) -> float:
    """The time that a state needs to settle, if it is moving too slowly to be seen; or else 0.

    The drift is split along the eigenvectors of its Jacobian. A mode with the rate λ and the
    velocity v has about v / λ e-folds left to go, and needs the time 1 / max(|λ|, |v|) for that.

    Args:
        model: the model at one set of parameters.
        logs: the log densities at which a path ended, (states,); -inf for those that are absent.
        watched: a mask of the states whose modes count.
        window: the time for which the path was seen.
    """
    places = np.flatnonzero(watched)
    if not len(places):
        return 0.0
    steps = _STEP * np.eye(len(logs))[places]
    drift = mean_drift(run, period, np.vstack([logs, logs + steps, logs - steps])).mean(axis=0)
    # In units of each state's own density, so that the units of the model do not matter.
    drift = drift[:, places] / np.exp(logs[places])
    velocity, above, below = np.split(drift, [1, 1 + len(places)])
    jacobian = (above - below).T / (2 * _STEP)
    if not np.isfinite(drift).all():
        return 0.0

    eigenvalues, eigenvectors = np.linalg.eig(jacobian)
    to_modes = np.linalg.pinv(eigenvectors)
    rates = abs(eigenvalues)
    speeds = abs(to_modes @ velocity[0])

    # Along a conserved total the fast flows cancel. Along a curve of equilibria they cancel only to
    # first order in the distance from it, so the further a path is from rest, the more may be left.
    fastest = max(rates.max(), abs(velocity).max(), np.finfo(float).tiny)
    leftover = np.clip(10 * abs(velocity).max() / fastest, _UNCANCELLED, 0.5)
    negligible = leftover * (abs(to_modes) @ abs(velocity[0])) + _ROUNDING * fastest

    is_moving = speeds > np.maximum(_AT_REST * rates, negligible)
    times = 1 / np.maximum(rates, speeds)[is_moving]
    return float(times.max(where=times > window, initial=0))


def other_wells(run: Run, densities: np.ndarray) -> list[dict[str, np.float64]]:
    """Changes to the run that each start one signed line at another of its stable rest points."""
    general = run.structure.forcing(GeneralTerms)
    if general.drift is None:
        return []
    values = run.structure.variants(run.values)[0]
    u = np.append(densities, np.ones(len(general.lines)))[:, None] * np.ones(len(_OFFSETS))

    starts = []
    for place, line in enumerate(general.lines):
        if not line.started or place in general.linear:
            continue
        start = float(line.start(values, np))
        coordinates = start + (1.0 if line.log else abs(start) or 1.0) * _OFFSETS
        with np.errstate(all="ignore"):
            along = {**values, line.name: line.value(coordinates, np)}
            derived = host_rates.derived_values(general.drift, along)
            growth = host_rates.plain_rates(general.drift, u, 0.0, along, derived)[0]
        drift = growth[len(densities) + place]

        wells = coordinates[1:][(drift[:-1] > 0) & (drift[1:] <= 0)]
        ridges = coordinates[1:][(drift[:-1] < 0) & (drift[1:] >= 0)]
        for well in wells:
            is_beyond_a_ridge = np.any((ridges - start) * (ridges - well) <= 0)
            if is_beyond_a_ridge and math.isfinite(value := line.value(well, np)):
                starts.append({f"{line.name}_start": np.float64(value)})
    return starts
