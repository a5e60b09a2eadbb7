"""Find the period of a model's rates, and the time from which they keep to it.

A period comes from an operation that repeats, such as a sine or a remainder, and from how fast its
operand grows with t. Samples of the rates then show whether, and from when, they do repeat.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from . import host, host_rates
from .interpreter import evaluate, is_float, read
from .rates import Rates

_CYCLES = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}
_ROUNDINGS = ("floor", "ceil", "round")
_MOST_CYCLES = 64  # of the longest period, in a common one
_SAMPLES = 2048
_FAR = 1e8  # periods, or the model's own times, beyond which no run reaches


def _evaluated(
    rates: Rates, u: np.ndarray, t: np.ndarray, values: Mapping[str, float], env: Any = None
) -> np.ndarray:
    """The rates at one state and at each time, (outputs, times)."""
    rest = host_rates.parameter_inputs(rates, values, host_rates.derived_values(rates, values))
    return np.array(
        host.run(rates.function.float64_program, [*u[:, None], t, *rest], env=env), float
    )


def _cycle(eqn: JaxprEqn, env: Any) -> float | None:
    """The change in its first operand after which the operation repeats, up to a constant."""
    name = eqn.primitive.name
    if name == "rem":
        return float(np.max(abs(np.asarray(read(env, eqn.invars[1:])[0], float))))
    return 1.0 if name in _ROUNDINGS else _CYCLES.get(name)


def candidate_periods(
    rates: Rates, u: np.ndarray, values: Mapping[str, float], unit: float
) -> list[float]:
    """Those of the operations that repeat in time. `unit` is a typical time of the model."""
    found, env = list[float](), dict[Any, Any]()
    # The early times serve counts of days or months, which overflow their integers at the late.
    t = unit * np.array([0, 1e4, 2e4, 1e6, 2e6, _FAR, 2 * _FAR]) * math.e
    _evaluated(rates, u, t, values, env)
    for eqn in rates.function.float64_program.jaxpr.eqns:
        if not eqn.invars or not (cycle := _cycle(eqn, env)):
            continue
        operand = np.asarray(read(env, eqn.invars[:1])[0], float)
        if operand.shape[:1] != t.shape:
            continue
        for column in operand.reshape(len(t), -1).T:
            half, whole = column[1::2] - column[0], column[2::2] - column[0]
            steady = (abs(whole) > 20 * cycle) & (abs(whole - 2 * half) < 2 * cycle)
            for k in np.flatnonzero(steady)[-1:]:
                period = cycle * t[2::2][k] / abs(whole[k])
                # A staircase hides its slope by up to a step, but that step is among those found.
                if not is_float(eqn.invars[0]) or np.all(column % 1 == 0):
                    period = _snapped(period, [*found, 1.0], 4 / abs(whole[k]))
                found.append(float(period))
    return found


def _snapped(period: float, steps: Iterable[float], doubt: float) -> float:
    """The nearest whole multiple of the first step that has one within this relative doubt."""
    multiples = (round(period / step) * step for step in steps)
    return next((x for x in multiples if abs(x / period - 1) < doubt), period)


def common_period(candidate_periods: Sequence[float]) -> float | None:
    """The least common multiple, if it is not far longer than the longest."""
    longest, count = max(candidate_periods), 1
    for period in candidate_periods:
        ratio = Fraction(longest / period).limit_denominator(_MOST_CYCLES)
        if abs(ratio * period / longest - 1) > 1e-9:
            return None
        count = math.lcm(count, ratio.denominator)
    return longest * count if count <= _MOST_CYCLES else None


def slowest_beat(candidate_periods: Sequence[float]) -> float:
    """The longest of the periods, and of the times over which two drift out of step and back."""
    frequencies = np.array([0, *(1 / x for x in candidate_periods)])
    gaps = np.diff(np.sort(frequencies))
    return float(1 / gaps[gaps > 1e-9 * frequencies.max()].min())


def onset(
    rates: Rates, u: np.ndarray, values: Mapping[str, float], period: float, unit: float
) -> float:
    """The time from which the rates have this period, or are constant if it is 0; inf if none."""
    far = _FAR * (period or unit)
    t = np.geomspace(1e-2 * min(unit, period or unit), far / 10, _SAMPLES)
    early, late = (
        np.nan_to_num(_evaluated(rates, u, x, values), posinf=1e300, neginf=-1e300)
        for x in (t, far + (t % period if period else 0 * t))
    )
    # Rounding moves a late phase by about 1e-7, and a rate with a sharp pulse by far more.
    size = np.maximum(abs(late).max(axis=1), np.median(abs(early), axis=1))[:, None]
    differ = np.flatnonzero((abs(early - late) > 1e-4 * size).any(axis=0))
    if not len(differ):
        return 0.0
    return math.inf if differ[-1] > 0.9 * _SAMPLES else 1.1 * float(t[differ[-1]])


def is_periodic_by_construction(rates: Rates) -> bool:
    """Whether t reaches the rates through sines, cosines and remainders alone."""

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[bool]:
        repeats = eqn.primitive.name in (*_CYCLES, "rem")
        return [not repeats and any(x is True for x in operands)] * len(eqn.outvars)

    closed, time = rates.function.float64_program, len(rates.states)
    inputs = [i == time for i in range(len(closed.in_avals))]
    return not any(x is True for x in evaluate(closed, inputs, rule))
