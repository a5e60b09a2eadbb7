"""Find the shortest pulse or season in a model's rates, however short it is beside the run.

A narrow pulse is invisible between the points of any grid, but the values that make it are not:
`t - 100` changes sign at a Gaussian pulse, `t - start` and `t - end` at a box. So the grid is
refined wherever any intermediate value of the program changes sign or turns round.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import host, host_rates
from .rates import Rates

_GRID = 4099  # a prime, so that it falls in step with no season
_PLACES = 24  # the most that are looked into for each intermediate value
_ZOOMS = 7


def _landmarks(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Some of the grid's cells in which x changes sign or direction."""
    change = np.diff(x)
    turns = np.flatnonzero(change[1:] * change[:-1] < 0)
    cells = np.union1d(np.flatnonzero(np.diff(np.sign(x))), [*turns, *(turns + 1)]).astype(int)
    return cells[np.argsort(cells * 0.618 % 1)[:_PLACES]]


def _narrowest(t: np.ndarray, x: np.ndarray) -> float:
    """The least width at half height among the peaks and troughs that matter."""
    from scipy import signal

    found, reach = [np.inf], np.ptp(x)
    for side in (x, -x) if reach > 1e-9 * abs(x).max() else ():
        shape = signal.find_peaks(side, prominence=reach / 100, width=0)[1]
        left, right = (np.interp(shape[end], range(len(t)), t) for end in ("left_ips", "right_ips"))
        # Noise in a table is no pulse: its teeth hold next to none of the whole.
        areas = shape["prominences"] * (right - left)
        found += list((right - left)[areas >= 1e-3 * areas.max(initial=0)])
    return min(found)


def shortest_feature(rates: Rates, u0: np.ndarray, t1: float, values: Mapping[str, float]) -> float:
    """In [0, t1]; inf if there is none."""
    if not rates.reads_time:
        return np.inf
    closed, n = rates.function.float64_program, len(u0)
    u = np.where(u0 > 0, u0, u0.max() or 1) * np.linspace(0.71, 0.83, n)
    rest = host_rates.parameter_inputs(rates, values, host_rates.derived_values(rates, values))
    timed = [
        v for v, places in rates.function.dependencies.items() if n in places and not v.aval.shape
    ]

    def look(t: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        env: dict[Any, Any] = {}
        outputs = host.run(closed, [*u[:, None], t, *rest], env=env)
        return [np.nan_to_num(np.asarray(x, float), posinf=0, neginf=0) for x in outputs], [
            np.asarray(env[v], float) for v in timed
        ]

    # The knots of a table are landmarks too.
    knots = np.concatenate([np.zeros(0), *(np.ravel(x) for x in closed.consts)]).astype(float)
    t = np.union1d(np.linspace(0, t1, _GRID), knots[(knots > 0) & (knots < t1)])
    with np.errstate(all="ignore"):
        for _ in range(_ZOOMS):
            cells = np.unique(np.concatenate([_landmarks(t, x) for x in look(t)[1]]))
            t = np.union1d(t, np.linspace(t[cells], t[cells + 1], 9))
        return min(_narrowest(t, x) for x in look(t)[0])
