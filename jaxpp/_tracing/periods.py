"""Find the period of a model's rates, and the time from which they keep to it.

A period comes from an operation that repeats, such as a sine or a remainder. If it repeats whenever
its operand grows by a *cycle* c, and that operand grows at the speed v, then its period is c / v.
For sin(2π t / 365), c is 2π and v is 2π / 365. Samples of the rates then show whether, and from
when, the rates themselves repeat.

The functions here hold the densities u, (states,), and the parameters `values` fixed. `unit` is a
typical time scale of the model.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

import numpy as np
from jax.extend.core import JaxprEqn

from . import host, host_rates
from .interpreter import Environment, evaluate, is_float, read
from .rates import Rates

_TRIGONOMETRIC_CYCLES = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}
_ROUNDINGS = ("floor", "ceil", "round")  # Each repeats with the cycle 1, but for a constant.

_BEYOND_ANY_RUN = 1e8  # No run lasts so many periods, or so many of the model's time scales.
_BASELINES = np.array([1e4, 1e6, _BEYOND_ANY_RUN])
"""The times over which an operand's speed is measured. A longer one is more precise, but a count of
days or months can overflow its integer there."""
_MIN_CYCLES_MEASURED = 20
_MAX_CYCLES_OF_BEND = 2  # An operand that departs further from a straight line has no steady speed.
_STAIRCASE_ERROR = 4  # A bound, with a margin, on the error in the growth of a whole number.

_MAX_COMMON_MULTIPLE = 64  # A common period is at most so many times the longest one.
_SAME_PERIOD = 1e-9  # Periods with this relative difference count as equal.

_ONSET_SAMPLES = 2048
_EARLIEST_SAMPLE = 1e-2  # It is a fraction of the period or the time scale, whichever is shorter.
_SAME_RATE = 1e-4
"""The relative difference at which two rates count as equal. Rounding moves a late phase by about
1e-7, and a rate with a sharp pulse by far more."""
_LAST_ONSET = 0.9  # Rates that still differ after this fraction of the samples never settle.
_ONSET_MARGIN = 1.1  # It covers the gap between one sample and the next.


def _rates_over_time(
    rates: Rates,
    u: np.ndarray,
    t: np.ndarray,
    values: Mapping[str, float],
    env: Environment | None = None,
) -> np.ndarray:
    """Return all rates at each time, (outputs, times). `env` receives the intermediate values."""
    derived = host_rates.derived_values(rates, values)
    inputs = [*u[:, None], t, *host_rates.parameter_inputs(rates, values, derived)]
    return np.array(host.run(rates.function.float64_program, inputs, env=env), float)


def _cycle(eqn: JaxprEqn, env: Environment) -> float | None:
    """Return the growth of its first operand after which an operation repeats, if it does."""
    name = eqn.primitive.name
    if name == "rem":
        _, divisor = eqn.invars
        return float(np.max(abs(np.asarray(read(env, divisor), float))))
    return 1.0 if name in _ROUNDINGS else _TRIGONOMETRIC_CYCLES.get(name)


def candidate_periods(
    rates: Rates, u: np.ndarray, values: Mapping[str, float], unit: float
) -> list[float]:
    """List the periods of all the operations in the rates that repeat in time."""
    # Each operand is sampled at 0, at each baseline, and at twice each baseline. The factor e keeps
    # those times out of step with any season.
    middles = unit * _BASELINES * math.e
    ends = 2 * middles
    t = np.concatenate([[0], middles, ends])
    env: Environment = {}
    _rates_over_time(rates, u, t, values, env)

    periods: list[float] = []
    for eqn in rates.function.float64_program.jaxpr.eqns:
        cycle = _cycle(eqn, env)
        if not cycle:
            continue
        operand = np.asarray(read(env, eqn.invars[0]), float)
        if operand.shape[:1] != t.shape:  # It does not depend on the time.
            continue
        for samples in operand.reshape(len(t), -1).T:
            growth_to_middle, growth = np.split(samples[1:] - samples[0], 2)
            is_long = abs(growth) > _MIN_CYCLES_MEASURED * cycle
            is_straight = abs(growth - 2 * growth_to_middle) < _MAX_CYCLES_OF_BEND * cycle
            usable = np.flatnonzero(is_long & is_straight)
            if not len(usable):
                continue
            longest = usable[-1]
            period = cycle * ends[longest] / abs(growth[longest])

            # A count of days is a staircase, which hides its speed by up to a step. But the length
            # of that step is among the periods already found, and this one is a multiple of it.
            if not is_float(eqn.invars[0]) or np.all(samples % 1 == 0):
                tolerance = _STAIRCASE_ERROR / abs(growth[longest])
                period = _nearest_multiple(period, [*periods, 1.0], tolerance)
            periods.append(float(period))
    return periods


def _nearest_multiple(period: float, steps: Iterable[float], tolerance: float) -> float:
    """Round to a multiple of the first step that has one within this relative tolerance."""
    for step in steps:
        multiple = round(period / step) * step
        if abs(multiple / period - 1) < tolerance:
            return multiple
    return period


def common_period(periods: Sequence[float]) -> float | None:
    """Return the least common multiple, or None if it is far longer than the longest period."""
    longest = max(periods)
    multiple = 1
    for period in periods:
        ratio = Fraction(longest / period).limit_denominator(_MAX_COMMON_MULTIPLE)
        if abs(ratio * period / longest - 1) > _SAME_PERIOD:
            return None
        multiple = math.lcm(multiple, ratio.denominator)
    return longest * multiple if multiple <= _MAX_COMMON_MULTIPLE else None


def slowest_beat(periods: Sequence[float]) -> float:
    """Return the longest period, or the longest time in which two drift out of step and back."""
    frequencies = np.array([0, *(1 / period for period in periods)])
    gaps = np.diff(np.sort(frequencies))
    return float(1 / gaps[gaps > _SAME_PERIOD * frequencies.max()].min())


def onset(
    rates: Rates, u: np.ndarray, values: Mapping[str, float], period: float, unit: float
) -> float:
    """Return the time from which the rates have this period, or are constant if the period is 0.

    It is infinite if they never do. We compare the rates at each of many times with those at the
    same phase in the far future.
    """
    scale = period or unit
    far_future = _BEYOND_ANY_RUN * scale
    t = np.geomspace(_EARLIEST_SAMPLE * min(unit, scale), far_future / 10, _ONSET_SAMPLES)
    phases = t % period if period else np.zeros_like(t)

    def finite_rates_at(times: np.ndarray) -> np.ndarray:
        # Infinities become numbers that can still be subtracted without overflow.
        return np.nan_to_num(_rates_over_time(rates, u, times, values), posinf=1e300, neginf=-1e300)

    early = finite_rates_at(t)
    late = finite_rates_at(far_future + phases)
    sizes = np.maximum(abs(late).max(axis=1), np.median(abs(early), axis=1))
    differing = np.flatnonzero((abs(early - late) > _SAME_RATE * sizes[:, None]).any(axis=0))
    if not len(differing):
        return 0.0
    if differing[-1] > _LAST_ONSET * _ONSET_SAMPLES:
        return math.inf
    return _ONSET_MARGIN * float(t[differing[-1]])


def is_periodic_by_construction(rates: Rates) -> bool:
    """Test whether t reaches the rates only through trigonometric functions and remainders."""

    # A value is True if t reaches it by any other way. A constant comes as a NumPy array.
    def follows_time(eqn: JaxprEqn, operands: list[object]) -> list[bool]:
        repeats = eqn.primitive.name in (*_TRIGONOMETRIC_CYCLES, "rem")
        reads_time = any(operand is True for operand in operands)
        return [reads_time and not repeats] * len(eqn.outvars)

    program = rates.function.float64_program
    inputs = [position == rates.time_position for position in range(len(program.in_avals))]
    return not any(output is True for output in evaluate(program, inputs, follows_time))
