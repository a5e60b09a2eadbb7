"""General jumps, for the option `jumps=`: at each event, u becomes u + size(u, p, marks).

This file checks and traces what the user gave, and describes it as `JumpProcess`es. The jumps are
simulated in one of two ways:

- If every rate is constant, each step draws a Poisson count for each kind (constant_rate_jumps.py).
- If any rate varies, all kinds are simulated together, event by event (varying_jumps.py).
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._checks import flag, real_array
from .._tracing import calling
from .._tracing.calling import RateFunction
from .._tracing.rates import Rates
from .auxiliary import AuxiliaryVariable
from .columns import Column, analysed_columns, entries_on_host
from .forcing import Values
from .jump_processes import JumpProcess, MarkRule
from .jump_rates import CheckedRate, NamedRate, SizeWherePossible, rates_reading_states, trace_rates
from .marks import Mark
from .varying_jumps import VaryingJumps, describe_kind


@dataclass(frozen=True)
class Jump:
    """One kind of sudden event, for the option `jumps=`. At each event, u becomes u + size(u, p).

    Use it for catastrophes, for arrivals, or for the births and deaths of single individuals. For
    jumps that just multiply the densities at a constant rate, `gamma=` is simpler and faster.

    Args:
        size: A function of `(u, p)` or `(u, p, t)` that returns what one event adds to each state,
            and then to each variable in `signed=`. For a random size, name a law in the model's
            `marks=`. Each event draws that mark anew, and the function finds it in `p`.
        rate: The mean number of events per unit of time. It may be a number, which the model names
            `jump_rate1` for its first Jump and so on; the name of one of the model's parameters; or
            a function of `(u, p)` or `(u, p, t)` that returns one number >= 0.
        compensated: If True, the jumps' mean effect is taken off the drift, so that they add noise
            but no trend: dN becomes dÑ = dN − rate · dt.

    >>> import jaxpp as pp
    >>> arrivals = pp.Jump(lambda u, p: [2.0], rate=3.0)
    >>> float(pp.Model(lambda u, p: [-1.0], species={"s": ["x"]}, jumps=arrivals).jump_rate1)
    3.0
    >>> births = pp.Jump(lambda u, p: [1], rate=lambda u, p: p.b * u[0])
    >>> yule = pp.Model(lambda u, p: [0], species={"s": ["n"]}, params={"b": 1}, jumps=births)
    >>> int(pp.simulate(yule, [10], 1, 0.1, paths=4096).final.mean())  # 10 e
    27
    """

    size: Callable[..., Any]
    rate: Any
    _: KW_ONLY
    compensated: bool = False


class JumpClock(NamedTuple):
    """The Poisson process of one `Jump`. Results store these fields, in this order."""

    rate: str
    """The name of the parameter that is its rate; empty if the rate is a function."""
    compensated: bool
    owns_rate: bool
    """Whether that parameter was made for this Jump, from a number."""

    def varies(self, varying_names: Collection[str]) -> bool:
        """Whether its rate changes within a run, given the entries of `p` that do."""
        return not self.rate or self.rate in varying_names


def configure_clock(jump: Jump, number: int, values: dict[str, Any]) -> JumpClock:
    """Check the rate of the Jump with this number, from 1. A numeric rate goes into `values`."""
    compensated = flag("compensated", jump.compensated)
    if callable(jump.rate):
        calling.check_signature("rate", jump.rate)
        return JumpClock("", compensated, owns_rate=False)
    if isinstance(jump.rate, str) and jump.rate:
        return JumpClock(jump.rate, compensated, owns_rate=False)
    values[f"jump_rate{number}"] = real_array("rate", jump.rate)
    return JumpClock(f"jump_rate{number}", compensated, owns_rate=True)


def marks_read_by(size: Column, marks: Sequence[Mark]) -> tuple[Mark, ...]:
    return tuple(mark for mark in marks if mark.name in size.rates.used_parameters)


def trace_jumps(
    jumps: Sequence[Jump],
    clocks: Sequence[JumpClock],
    marks: Sequence[Mark],
    auxiliaries: tuple[AuxiliaryVariable, ...],
    fluctuating: frozenset[str],
    model_rates: Rates,
) -> tuple[tuple[Column, ...], VaryingJumps | None]:
    """Trace the sizes of a model's jumps and, if any rate varies, their rates.

    Args:
        jumps, clocks: What the user gave, and each one's Poisson process.
        marks, auxiliaries: The model's marks and auxiliary variables.
        fluctuating: The parameters that have coloured or white noise.
        model_rates: The model's own traced rates.

    Returns:
        Each jump's size, and all the jumps together if any rate varies.
    """
    auxiliary_names = [variable.name for variable in auxiliaries]
    mark_names = [mark.name for mark in marks]

    def trace_size(k: int, function: RateFunction, extra_parameters: Sequence[str]) -> Column:
        description = f"the size of Jump {k + 1}"
        columns = analysed_columns(
            function, description, model_rates, auxiliary_names, extra_parameters
        )
        if len(columns) > 1:
            raise ValueError(
                "The size of a Jump must be a vector, but it is a matrix. Give each kind of jump "
                "its own Jump."
            )
        return columns[0]

    sizes = [trace_size(k, jump.size, mark_names) for k, jump in enumerate(jumps)]
    if not any(clock.varies({*fluctuating, *auxiliary_names}) for clock in clocks):
        return tuple(sizes), None

    rate_functions = []
    for k, (jump, clock) in enumerate(zip(jumps, clocks, strict=True)):
        function = NamedRate(clock.rate) if clock.rate else jump.rate
        rate_functions.append(CheckedRate(function, f"the rate of Jump {k + 1}"))
    # `replace` may have added these parameters since the model's own functions were traced.
    added = [clock.rate for clock in clocks if clock.owns_rate]
    for mark in marks:
        added += mark.parameter_names
    rate_column = trace_rates(rate_functions, model_rates, added)

    # Where a rate reads the states, the size is traced again, to be 0 wherever the rate is. It
    # keeps what was found of the plain size near 0: a death of 1 does not shrink with the density.
    for k in rates_reading_states(rate_column, len(model_rates.states)):
        where_possible = SizeWherePossible(jumps[k].size, rate_functions[k], sizes[k].moved_states)
        retraced = trace_size(k, where_possible, mark_names + added)
        sizes[k] = sizes[k]._replace(rates=retraced.rates)

    kinds = [
        describe_kind(size, marks_read_by(size, marks), clock.compensated, rate)
        for size, clock, rate in zip(sizes, clocks, rate_functions, strict=True)
    ]
    varying = VaryingJumps(
        rates=rate_column,
        kinds=tuple(kinds),
        variables=auxiliaries,
        fluctuating=fluctuating,
        model_rates=model_rates,
        size_functions=[jump.size for jump in jumps],
    )
    return tuple(sizes), varying


@dataclass(frozen=True, kw_only=True)
class _GeneralProcess(JumpProcess):
    index: int
    """Its place among the model's Jumps."""
    size: Column
    marks: Sequence[Mark]
    varying: VaryingJumps | None

    def rate(self, values: Values, densities: np.ndarray) -> float:
        if self.varying:
            return self.varying.event_rates(values, densities)[self.index]
        assert self.rate_parameter is not None
        return values[self.rate_parameter]

    def mark_rule(self, values: Values) -> MarkRule:
        if self.has_independent_marks:
            raise ValueError(
                "model has a jump whose size depends on several independent marks (random "
                "numbers), and linear_noise can average over only one. Use "
                "stationary_covariance."
            )
        marks = {}
        probabilities = np.ones(1)
        with jax.enable_x64(True):
            for mark in self.marks:
                # The marks come from one draw, and so have the same probabilities.
                marks[mark.name], probabilities = jax.device_get(mark.nodes(values))
        return MarkRule(marks, probabilities)

    def changes(self, values: Values, u: np.ndarray) -> np.ndarray:
        return entries_on_host(self.size.rates, values, u)


def describe_process(
    index: int,
    clock: JumpClock,
    size: Column,
    model_marks: Sequence[Mark],
    varying: VaryingJumps | None,
) -> JumpProcess:
    """Describe the Jump with this index, from the results of `trace_jumps`."""
    marks = marks_read_by(size, model_marks)
    negative_terms = {
        i: size.labels[i]
        for i in size.moved_states
        if not (varying and varying.stops_at_zero(index, i))
    }
    return _GeneralProcess(
        rate_parameter=clock.rate or None,
        compensated=clock.compensated,
        law_parameters=[mark.parameter_names for mark in marks],
        is_proportional=False,
        is_in_mean_rates=varying is not None,
        has_independent_marks=len({mark.stream for mark in marks}) > 1,
        negative_terms=negative_terms,
        index=index,
        size=size,
        marks=marks,
        varying=varying,
    )
