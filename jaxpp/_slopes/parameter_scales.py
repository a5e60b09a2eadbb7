"""Find, in a parameter's own units, the change in it that begins to matter to a model.

A finite difference needs this where the parameter is 0 or nearly so, and then has no size of its
own. Nothing is simulated: we change the parameter until the model's rates respond.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._execution.grid import Grid
from .._execution.run import Run
from .._parameters import DerivativeKind
from .._terms.brownian import Brownian
from .._terms.forcing import name_of
from .._terms.general import GeneralTerms
from .._terms.proportional_jumps import ProportionalJumps
from .._terms.term import Substep
from .._tracing import host_rates
from .._tracing.scales import natural_scales

# A change matters once it moves a rate per head by this part of that state's fastest one. For
# dx = x(r − x) dt + σ x dB that is 0.02 r in r, and about 0.2 √r in σ.
_RATE_RESPONSE = 0.02
# Or once it moves a pure number, such as a jump's relative size or a correlation, by this much.
_PURE_RESPONSE = 0.2
# The rates vanish at an equilibrium, so they are read at these multiples of each typical density.
_MULTIPLES = np.array([0.5, 1.0, 2.0])
_SEASONAL_REPEATS = 16  # of those readings at other times, so that a brief season is met
_LOG_RANGE = 85.0  # the changes that are tried lie within exp(±85), as float32 does
_BISECTIONS = 12  # which find the change to 4%
_MOST_ENTRIES = 10**4  # points × names × states² in one pass, which bounds its memory


class _Readings(NamedTuple):
    """A model's numbers whose units are known, with the rows on the last axis."""

    rates: np.ndarray  # (kinds, states, rows): growth, inflow per head, and half the variance
    event_rates: np.ndarray  # (events, rows)
    pure: np.ndarray  # (numbers, rows)


def _read(run: Run, u: np.ndarray, t: np.ndarray) -> _Readings:
    """Evaluate the model in each of its regimes, at the densities u, (states, rows)."""
    structure = run.structure
    event_names = [name for name, x in structure.table.items() if x.slope is DerivativeKind.RATE]
    pure_names = [
        name
        for name, x in structure.table.items()
        if x.slope is DerivativeKind.NOISE
        and x.group != "sigma"
        and x.owner in (name_of(ProportionalJumps()), name_of(Brownian()))
    ]
    rates, event_rates, pure = [], [], []
    for variant in structure.variants(run.values):
        values = {
            name: np.broadcast_to(np.asarray(x, float), t.shape) for name, x in variant.items()
        }
        derived = host_rates.derived_values(structure.rates, values)
        growth, inflow, noise = host_rates.plain_rates(structure.mean_rates, u, t, values, derived)
        h = run.time_grid.h
        step = Substep(h, values, "", structure.rates, lambda i, g=noise: (g[i], 0), u=u)  # type: ignore[arg-type,misc,return-value]
        variance = [
            sum((term.variance(step, {i: 1}) for term in structure.terms), np.zeros(t.shape))
            for i in range(len(u))
        ]
        rates += [growth, inflow / u, np.array(variance) / 2]
        event_rates += [values[name] for name in event_names if name in values]
        pure += [values[name] for name in pure_names if name in values]
    return _Readings(
        np.array(rates), np.reshape(event_rates, (-1, len(t))), np.reshape(pure, (-1, len(t)))
    )


class _Probe:
    """Reads a model at many sets of parameters, each with a change in one of them.

    Arrays have the shape (points, names, densities, multiples), or are flattened to rows.
    """

    def __init__(self, run: Run, points: Mapping[str, np.ndarray], names: Sequence[str]) -> None:
        self.names = names
        count = len(next(iter(points.values()), [0]))
        is_seasonal = any(function.reads_time for function in run.structure.functions)
        multiples = np.tile(_MULTIPLES, _SEASONAL_REPEATS if is_seasonal else 1)
        self.shape = (count, len(names), 2, len(multiples))
        self.run = run.with_changes({name: self._rows(x[:, None]) for name, x in points.items()})

        # Paths spend their time near their start, or near the densities at which terms balance.
        start = np.array([np.broadcast_to(x, math.prod(self.shape)) for x in self.run.u0], float)
        start = start.reshape(-1, *self.shape)
        own_start = np.array(run.u0, float)
        around = np.where(own_start > 0, own_start, own_start.max() or 1.0)
        balance = natural_scales(
            run.structure.mean_rates, run.structure.variants(run.values)[0], around
        )
        self.densities = np.where(start > 0, start, balance.reshape(-1, 1, 1, 1, 1))
        self.densities[:, :, :, 1] = balance.reshape(-1, 1, 1, 1)

        horizon = float(run.time_grid.h * run.time_grid.steps)
        # Multiples of the golden ratio fall at different phases of any season.
        phases = np.arange(1, 1 + 2 * len(multiples)) * 0.618034 % 1
        self.t = np.broadcast_to(horizon * phases.reshape(2, -1), self.shape).ravel()
        self.u = (self.densities * multiples).reshape(len(start), -1)
        self.unchanged = _read(self.run, self.u, self.t)

        sizes = np.nan_to_num(abs(self.unchanged.rates), posinf=0).max(axis=0)
        sizes = sizes.reshape(-1, *self.shape).max(axis=-1, keepdims=True)
        # A state with no rates of its own responds to whatever shows within the horizon.
        self.fastest = np.maximum(np.broadcast_to(sizes, self.densities.shape), 1 / horizon)

    def _rows(self, by_point_and_name: np.ndarray) -> np.ndarray:
        return np.broadcast_to(by_point_and_name[..., None, None], self.shape).ravel()

    def responds(self, changes: np.ndarray) -> np.ndarray:
        """Whether raising each parameter by its entry of `changes`, (points, names), matters."""
        run = self.run
        for k, name in enumerate(self.names):
            own_change = np.where(np.arange(len(self.names)) == k, changes, 0)
            run = run.with_changes({name: run.value(name) + self._rows(own_change)})
        changed = _read(run, self.u, self.t)

        def exceeds(new: np.ndarray, old: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
            is_large = ~(abs(new - old) <= limit) & np.isfinite(old)
            return is_large.reshape(-1, *self.shape).any(axis=(0, 3, 4))

        fastest = self.fastest.reshape(len(self.u), -1)
        old = self.unchanged
        return (
            exceeds(changed.rates, old.rates, _RATE_RESPONSE * fastest)
            | exceeds(changed.event_rates, old.event_rates, _RATE_RESPONSE * fastest.max(axis=0))
            | exceeds(changed.pure, old.pure, _PURE_RESPONSE)
        )

    def smallest_changes(self) -> np.ndarray:
        """Bisect for the least change that matters, (points, names); NaN where none does."""
        low = np.full(self.shape[:2], -_LOG_RANGE)
        high = np.full(self.shape[:2], _LOG_RANGE)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            matters = self.responds(np.exp(middle))
            high = np.where(matters, middle, high)
            low = np.where(matters, low, middle)
        is_bracketed = (low > -_LOG_RANGE) & (high < _LOG_RANGE)
        return np.where(is_bracketed, np.exp((low + high) / 2), np.nan)

    def by_units(self, name: str) -> np.ndarray:
        """For each point, the change that matters in a parameter that the rates do not read.

        It is NaN unless the parameter's kind tells its units.
        """
        structure = self.run.structure
        variable = structure.variables[name]
        fastest = self.fastest.max(axis=(0, 2, 3, 4))
        balance = self.densities[:, :, 0, 1, 0]  # (states, points)
        if name in structure.declared("lags"):
            return _RATE_RESPONSE / fastest
        if variable.state is not None:
            return _RATE_RESPONSE * balance[variable.state]
        if variable.column.endswith("_stock1"):
            return _RATE_RESPONSE * balance[int(name.rpartition("_stock")[2]) - 1]
        if variable.group == "demographic":  # over the density, it is a variance per unit of time
            return _RATE_RESPONSE * fastest * balance[int(name.removeprefix("demographic")) - 1]
        if variable.slope is DerivativeKind.NOISE and variable.owner == name_of(GeneralTerms()):
            # A random mark may have any units, which the other parameters of its law share.
            mark = name.rpartition("_")[0]
            law = [x for x in structure.table.values() if x.name.rpartition("_")[0] == mark]
            values = [abs(self.run.value(x.name)) for x in law if x.slope is DerivativeKind.NOISE]
            largest = np.broadcast_to(reduce(np.maximum, values), self.t.shape)
            return _PURE_RESPONSE * largest.reshape(self.shape)[:, 0, 0, 0]
        return np.full(self.shape[0], np.nan)


def parameter_scales(run: Run, grid: Grid, names: Sequence[str]) -> np.ndarray:
    """Return the least change that matters in each parameter, (grid's points, names).

    It is NaN for a parameter that moves no rate, and whose kind does not tell its units.
    """
    entries_per_point = len(names) * len(run.structure.states) ** 2
    at_a_time = max(1, _MOST_ENTRIES // entries_per_point)
    points = grid.points()
    scales = []
    with np.errstate(all="ignore"):
        for first in range(0, grid.size, at_a_time):
            some = {name: x[first : first + at_a_time] for name, x in points.items()}
            probe = _Probe(run, some, names)
            by_units = np.stack([probe.by_units(name) for name in names], axis=1)
            scales.append(np.fmin(probe.smallest_changes(), by_units))
    return np.concatenate(scales)
