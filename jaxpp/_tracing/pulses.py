"""Find the shortest pulse or season in a model's rates, so that the time step cannot skip it.

A narrow pulse is invisible between the points of any grid, but the values that make it are not.
`t - 100` changes sign at the peak of exp(-(t - 100)**2), and `t - start` and `t - end` do so at the
edges of a box. So we refine a grid of times wherever any intermediate value of the traced program
changes its sign or its direction. We then measure the widths of the rates' peaks on that grid.
"""

from collections.abc import Callable, Mapping

import numpy as np
from jax.extend.core import ClosedJaxpr

from . import host, host_rates
from .interpreter import SUMS, Environment, type_of, variables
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

_KEEP_TIMING = SUMS | {"mul", "neg", "select_n", "copy", "convert_element_type"}
"""The primitives whose results have pulses only where their operands have them."""


def intervals_to_refine(series: np.ndarray) -> np.ndarray:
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


def refined_grid(
    grid: np.ndarray, series_on: Callable[[np.ndarray], list[np.ndarray]]
) -> np.ndarray:
    """Add points to a grid wherever one of the series on it changes its sign or its direction."""
    for _ in range(_REFINEMENTS):
        intervals = np.unique(np.concatenate(list(map(intervals_to_refine, series_on(grid)))))
        new_points = np.linspace(grid[intervals], grid[intervals + 1], _PARTS_PER_REFINEMENT + 1)
        grid = np.union1d(grid, new_points)
    return grid


def shortest_in_program(
    rates: Rates, program: ClosedJaxpr, u0: np.ndarray, t1: float, parameters: list[np.ndarray]
) -> float:
    """Do the work of `shortest_feature`, for rates that may have captured traced values.

    Args:
        rates, u0, t1: As in `shortest_feature`.
        program: The rates' float64 program, with numbers for all its constants.
        parameters: Its inputs for the parameters and the derived parameters, each (1,).
    """
    # The function of a general term may take more states than the model has. We repeat the start.
    u0 = np.resize(u0, len(rates.states))
    u = np.where(u0 > 0, u0, u0.max() or 1) * np.linspace(*_DENSITY_FACTORS, len(u0))
    time_dependent = [
        variable
        for variable, inputs in rates.function.dependencies.items()
        if rates.time_position in inputs and not type_of(variable).shape
    ]

    def intermediate_values(t: np.ndarray) -> list[np.ndarray]:
        env: Environment = {}
        host.run(program, [*u[:, None], t, *parameters], env=env)
        return [np.asarray(env[variable], float) for variable in time_dependent]

    # A table's constants include its knots, at which a pulse may begin.
    t = np.linspace(0, t1, _INITIAL_POINTS)
    for table in program.consts:
        knots = np.ravel(table).astype(float)
        t = np.union1d(t, knots[(knots > 0) & (knots < t1)])

    with np.errstate(all="ignore"):
        t = refined_grid(t, intermediate_values)
        outputs = host.run(program, [*u[:, None], t, *parameters])
        return min(_narrowest_peak(t, rate) for rate in outputs)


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
    derived = host_rates.derived_values(rates, values)
    parameters = host_rates.parameter_inputs(rates, values, derived)
    return shortest_in_program(rates, rates.function.float64_program, u0, t1, parameters)


def timing_parameters(rates: Rates) -> set[str]:
    """Name the parameters that may decide when a pulse comes, or how long it lasts.

    They are those that meet the time within a comparison, a denominator, or a function such as exp
    or sin. In r (1 + a sin(ω t)) that is only ω. The others just scale a pulse, or add to it.
    """
    dependencies = rates.function.dependencies
    positions: set[int] = set()
    for eqn in rates.function.float64_program.jaxpr.eqns:
        name = eqn.primitive.name
        if name in _KEEP_TIMING:
            continue
        operands = eqn.invars[1:] if name == "div" else eqn.invars  # A numerator only scales.
        inputs = set[int]().union(*(dependencies[variable] for variable in variables(operands)))
        if rates.time_position in inputs:
            positions |= inputs
    return rates.parameters_behind(positions)
