"""The slow times that a long run has to span, and the fast ones that its step has to resolve."""

import math
from typing import NamedTuple

import numpy as np

from .._execution.adaptive import TimeSettings
from .._model.structure import ModelStructure
from .._random.keys import BLOCK
from .._terms.forcing import Values
from .._terms.general import GeneralTerms
from .._terms.seasons import Seasonal
from .._tracing import periods, pulses
from .._tracing.rates import Rates
from .._tracing.scales import natural_scales

_STEPS_IN_A_PULSE = 8
_STEPS_BETWEEN_EVENTS = 4
# Jumps at varying rates are exact at any step, but each one takes time, and budgets count steps.
_VARYING_JUMPS_IN_A_STEP = 16
# The part of a forcing's slowest time that a segment spans at the least. A pilot's 512 segments
# then hold 200 of the rarest events.
_SHORTEST_SEGMENT = 0.4


class Timescales(NamedTuple):
    """What the forcings and the rates' dependence on t say, before any path is run."""

    period: float  # of all that repeats in time; 0 if nothing does
    onset: float  # the time from which the rates keep to that period; inf if they never do
    slowest: float
    longest_step: float

    @property
    def segment(self) -> float:
        """The least time that can stand for the long run."""
        return max(self.period, _SHORTEST_SEGMENT * self.slowest)


def _in_the_rates(
    structure: ModelStructure, rates: Rates, values: Values, u: np.ndarray, unit: float
) -> tuple[list[float], float, float]:
    """The periods of the model's own functions, their onset, and their shortest pulse."""
    seasons, u = structure.forcing(Seasonal), np.resize(u, len(rates.states))
    stated = seasons.stated_period(values)
    found = [stated] if stated else periods.candidate_periods(rates, u, values, unit)
    cycle = (periods.common_period(found) or max(found)) if found else 0.0
    repeats = stated or periods.is_periodic_by_construction(rates)
    onset = 0.0 if repeats else periods.onset(rates, u, values, cycle, unit)
    span = 2.5 * cycle + (onset if math.isfinite(onset) else 0)
    pulse = pulses.shortest_feature(rates, u, span, values) if span else math.inf
    if stated and seasons.edges:
        edges = np.unique(np.mod(seasons.edges, stated))
        pulse = min(pulse, np.diff(edges, append=edges[0] + stated).min())
    return found, onset, pulse


def timescales(structure: ModelStructure, values: Values, u: np.ndarray, unit: float) -> Timescales:
    """At one set of parameters. `u` holds typical densities, and `unit` is a typical time."""
    repeats, onset, frequency = list[float](), 0.0, structure.fastest_event_rate(values)
    slowest = float(max(found.slowest for _, found in structure.profiles(values)))
    step = 1 / (_STEPS_BETWEEN_EVENTS * frequency) if frequency else math.inf
    if structure.forcing(GeneralTerms).varying:
        # A rate may be tiny at a start that paths soon leave, so the model's own scale counts too.
        balance = natural_scales(structure.mean_rates, structure.variants(values)[0], u)
        event_rates = np.fmax(
            structure.event_rates(values, u), structure.event_rates(values, balance)
        )
        event_rates = event_rates[np.isfinite(event_rates) & (event_rates > 0)]
        if len(event_rates):
            slowest = max(slowest, 1 / event_rates.min())
            step = min(step, _VARYING_JUMPS_IN_A_STEP / event_rates.max())
    # Unequal densities, so that no term drops out because two of them cancel.
    u = u * np.linspace(0.71, 0.83, len(u))
    for p in structure.variants(values):
        repeats += [float(p[period]) for period, _ in structure.declared("events")]
        for rates in (x for x in structure.functions if x.reads_time):
            found, start, pulse = _in_the_rates(structure, rates, p, u, unit)
            repeats, onset = repeats + found, max(onset, start)
            step = min(step, pulse / _STEPS_IN_A_PULSE)
    period = periods.common_period(repeats) if repeats else 0.0
    if period is None:  # no window holds whole numbers of all, so it must hold many beats
        period, slowest = max(repeats), max(slowest, periods.slowest_beat(repeats))
    return Timescales(period, onset, slowest, step)


def in_whole_periods(
    times: TimeSettings, period: float, parts: int, multiple: int = BLOCK
) -> TimeSettings:
    """The nearest clock on which each of so many parts of the window spans whole periods.

    The step is never lengthened. Each part has a multiple of `multiple` steps.
    """
    if not period:
        return times
    length = max(1, round(times.window_steps * times.h / parts / period)) * period
    steps = multiple * math.ceil(length / times.h / multiple - 1e-9)
    h = length / steps
    burn = multiple * math.ceil(times.burn_steps * times.h / h / multiple - 1e-9)
    return times._replace(h=h, burn_steps=burn, window_steps=parts * steps)
