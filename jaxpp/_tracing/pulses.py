"""Find the shortest pulse or season in a model's rates, so that the time step cannot skip it.

A narrow pulse is invisible between the points of any grid, but the values that make it are not.
`t - 100` changes sign at the peak of exp(-(t - 100)**2), and `t - start` and `t - end` do so at the
edges of a box. So we refine a grid of times wherever any intermediate value of the traced program
changes its sign or its direction. We then measure the widths of the rates' peaks on that grid.
"""

from collections.abc import Mapping

import numpy as np

from . import host, host_rates
from .interpreter import Environment, type_of
from .rates import Rates

_INITIAL_POINTS = 4099  # It is a prime, so that the grid falls in step with no season.
_REFINEMENTS = 7
_PARTS_PER_REFINEMENT = 8  # So the finest intervals are about 1e-10 of the run.
_MAX_INTERVALS = 24  # The most that are refined in one round for each intermediate value.
_GOLDEN_FRACTION = 0.618  # Its multiples modulo 1 pick those intervals evenly from the whole run.
_DENSITY_FACTORS = (0.71, 0.83)
"""The rates are sampled at such multiples of u0, since a term may happen to vanish at u0."""

_CONSTANT_RATE = 1e-9  # A rate whose range is this fraction of its size is constant.
_MIN_PROMINENCE = 0.01  # A peak counts if it stands out by this fraction of the rate's range,
_MIN_AREA = 1e-3  # and has this fraction of the largest peak's area. Noise in a table has less.


def _intervals_to_refine(series: np.ndarray) -> np.ndarray:
    """Return some of the grid's intervals in which a series changes its sign or its direction."""
    sign_changes = np.flatnonzero(np.diff(np.sign(series)))
    slopes = np.diff(series)
    before_turns = np.flatnonzero(slopes[1:] * slopes[:-1] < 0)
    intervals = np.union1d(sign_changes, np.concatenate([before_turns, before_turns + 1]))
    shuffled = intervals[np.argsort(intervals * _GOLDEN_FRACTION % 1)]
    return shuffled[:_MAX_INTERVALS]


def _narrowest_peak(t: np.ndarray, rate: np.ndarray) -> float:
    """Return the least width at half height of any peak or trough, or inf if there is none."""
    from scipy import signal  # It is slow to import, and only seasonal models need it.

    rate = np.nan_to_num(np.asarray(rate, float), posinf=0, neginf=0)
    rate_range = np.ptp(rate)
    if rate_range <= _CONSTANT_RATE * abs(rate).max():
        return np.inf

    widths = [np.inf]
    for series in (rate, -rate):
        _, peaks = signal.find_peaks(series, prominence=_MIN_PROMINENCE * rate_range, width=0)
        # SciPy gives the ends of each peak as fractional indices into the uneven grid.
        starts = np.interp(peaks["left_ips"], range(len(t)), t)
        ends = np.interp(peaks["right_ips"], range(len(t)), t)
        areas = peaks["prominences"] * (ends - starts)
        widths.extend((ends - starts)[areas >= _MIN_AREA * areas.max(initial=0)])
    return min(widths)


def shortest_feature(rates: Rates, u0: np.ndarray, t1: float, values: Mapping[str, float]) -> float:
    """Return the duration of the shortest peak or trough in any rate, or inf if there is none.

    Args:
        rates: The model's functions.
        u0: The starting densities, (states,).
        t1: The end of the run. Only the times from 0 to t1 are searched.
        values: The parameters.
    """
    if not rates.reads_time:
        return np.inf
    program = rates.function.float64_program
    u = np.where(u0 > 0, u0, u0.max() or 1) * np.linspace(*_DENSITY_FACTORS, len(u0))
    derived = host_rates.derived_values(rates, values)
    parameters = host_rates.parameter_inputs(rates, values, derived)
    time_dependent = [
        variable
        for variable, inputs in rates.function.dependencies.items()
        if rates.time_position in inputs and not type_of(variable).shape
    ]

    # A table's constants include its knots, at which a pulse may begin.
    t = np.linspace(0, t1, _INITIAL_POINTS)
    for table in program.consts:
        knots = np.ravel(table).astype(float)
        t = np.union1d(t, knots[(knots > 0) & (knots < t1)])

    with np.errstate(all="ignore"):
        for _ in range(_REFINEMENTS):
            env: Environment = {}
            host.run(program, [*u[:, None], t, *parameters], env=env)
            series = [np.asarray(env[variable], float) for variable in time_dependent]
            intervals = np.unique(np.concatenate(list(map(_intervals_to_refine, series))))
            new_times = np.linspace(t[intervals], t[intervals + 1], _PARTS_PER_REFINEMENT + 1)
            t = np.union1d(t, new_times)

        outputs = host.run(program, [*u[:, None], t, *parameters])
        return min(_narrowest_peak(t, rate) for rate in outputs)
