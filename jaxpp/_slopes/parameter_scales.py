"""Find each parameter's *scale*: the least change in it that matters to the model.

A finite difference needs this where a parameter is 0 or nearly so, and then has no size of its own.
A harvest rate of 0 may call for a step of 0.01 in a model that counts in years, and of 1e-10 in one
that counts in seconds.

Nothing is simulated. We evaluate the model at some typical densities, and search by bisection for
the least change in the parameter that visibly moves a number whose units are known. Some parameters
move no such number, but their kind tells their units: a delay is a time, and a start is a density.
Where both ways give a scale, we take the smaller.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._execution.grid import Grid
from .._execution.run import Run
from .._model.structure import ModelStructure
from .._parameters import DerivativeKind
from .._terms.brownian import Brownian
from .._terms.forcing import Values
from .._terms.term import log_variance_on_host
from .._tracing import host_rates
from .._tracing.scales import natural_scales

# A change matters once it moves a rate per head by this fraction of that state's fastest rate. For
# dx = x(r − x) dt + σ x dB, that gives r the scale 0.02 r, and σ a scale of about 0.2 √r. A time or
# a density is likewise taken to matter at this fraction of its typical size.
_RATE_RESPONSE = 0.02
PURE_NUMBER_SCALE = 0.2
"""The change that matters in a number without units, such as a jump's relative size."""

# Paths spend their time near their start, or near the densities at which the model's terms balance.
# We read the rates at both of these *sites*.
_SITE_COUNT = 2
# The rates vanish at an equilibrium, so they are read at these multiples of each site's densities.
_MULTIPLES = np.array([0.5, 1.0, 2.0])
# If the rates depend on time, the readings are repeated at other times, to meet even a brief
# season. Multiples of the golden ratio spread those times over the phases of any period.
_SEASONAL_REPEATS = 16
_GOLDEN_RATIO = 0.618034

_LOG_RANGE = 85.0  # The changes that are tried lie within exp(±85), as the range of float32 does.
_BISECTIONS = 12  # These narrow that range to 4% of the change, which is ample for a step.
_MOST_ENTRIES = 10**4  # of points × names × states² in one pass, which bounds its memory


class _Readings(NamedTuple):
    """A model's numbers whose units are known, in every regime. The last axis has the samples."""

    rates: np.ndarray  # growth, inflow per head, half the variance, (3·regimes, states, samples)
    event_rates: np.ndarray  # of jumps and of switches between regimes, (events, samples)
    pure_numbers: np.ndarray  # relative sizes of jumps, and correlations, (numbers, samples)


def _mark_laws(structure: ModelStructure, relative: bool) -> list[list[str]]:
    """List the parameters that set the sizes of jumps, law by law.

    A *mark* is a random number that a jump draws, such as its size J. If J is uniform, its law has
    the parameters J_low and J_high.

    With `relative`, these are the laws of sizes that are fractions of a density, and else the rest.
    """
    laws: list[Sequence[str]] = []
    for process in structure.jump_processes:
        if process.is_proportional == relative:
            laws += process.law_parameters
    # The weights of a discrete law decide which size is drawn, and are no sizes themselves.
    # The sizes count as strengths of noise, and so have the kind NOISE. An entry's `slope` is its
    # kind: it says how a result can be differentiated in that parameter.
    return [
        [name for name in law if structure.table[name].slope is DerivativeKind.NOISE]
        for law in laws
    ]


def _pure_numbers(structure: ModelStructure) -> list[str]:
    """List the parameters that are relative sizes of jumps, or correlations between noises."""
    sizes = {name for law in _mark_laws(structure, relative=True) for name in law}
    return [*sorted(sizes), *structure.forcing(Brownian).correlation_names(structure.states)]


def _log_variances(run: Run, values: Values, u: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the variance per unit of time that all noise gives each ln u, (states, samples).

    `noise` is the factor of σ dB in each state's equation, per head, (states, samples).
    """
    structure = run.structure
    variances = [
        log_variance_on_host(structure.terms, structure.rates, values, u, noise, state)
        for state in range(len(u))
    ]
    return np.array(variances)


def _read_model(run: Run, u: np.ndarray, t: np.ndarray) -> _Readings:
    """Evaluate the model at the densities u, (states, samples), and the times t, (samples,)."""
    structure = run.structure
    parameters = structure.table.values()
    event_names = [entry.name for entry in parameters if entry.slope is DerivativeKind.RATE]
    pure_names = _pure_numbers(structure)

    rates = []
    event_rates = []
    pure_numbers = []
    for regime in structure.variants(run.values):
        values = {
            name: np.broadcast_to(np.asarray(value, float), t.shape)
            for name, value in regime.items()
        }
        derived = host_rates.derived_values(structure.rates, values)
        # `mean_rates` is the drift plus the mean effect of any jumps whose rates vary.
        growth, inflow, noise = host_rates.plain_rates(structure.mean_rates, u, t, values, derived)
        # By Itô's formula, noise lowers the growth of ln u by half of its variance.
        rates += [growth, inflow / u, _log_variances(run, values, u, noise) / 2]
        event_rates += [values[name] for name in event_names if name in values]
        pure_numbers += [values[name] for name in pure_names if name in values]

    return _Readings(
        rates=np.array(rates),
        event_rates=np.reshape(event_rates, (-1, len(t))),
        pure_numbers=np.reshape(pure_numbers, (-1, len(t))),
    )


def _balance_densities(run: Run) -> np.ndarray:
    """Return the densities at which the terms balance, or the start's where none do, (states,)."""
    start = np.array(run.u0, float)
    positive_start = np.where(start > 0, start, start.max() or 1.0)
    first_regime = run.structure.variants(run.values)[0]
    return natural_scales(run.structure.mean_rates, first_regime, positive_start)


class _Probe:
    """Tests how a model responds to changes in its parameters, at several points of a grid.

    All the tests are made in one evaluation of the model. It has a *sample* for each combination of
    a point, the parameter that is changed, a site, and a multiple of that site's densities. So the
    samples have the shape (points, names, sites, multiples), which is flattened for the model.

    Args:
        run: The run, with the parameters that the grid does not vary.
        points: The parameters that it varies, by name, each (points,); empty for a single point.
        names: The parameters whose scales are wanted.
    """

    def __init__(self, run: Run, points: Mapping[str, np.ndarray], names: Sequence[str]) -> None:
        self._names = names
        self._point_count = max(map(len, points.values()), default=1)
        self._horizon = float(run.time_grid.h * run.time_grid.steps)
        self._balance = _balance_densities(run)

        reads_time = any(function.reads_time for function in run.structure.functions)
        multiples = np.tile(_MULTIPLES, _SEASONAL_REPEATS if reads_time else 1)
        self._shape = (self._point_count, len(names), _SITE_COUNT, len(multiples))

        self._run_by_point = run.with_changes(points)
        by_sample = {name: self._per_sample(values[:, None]) for name, values in points.items()}
        self._run = run.with_changes(by_sample)
        self._u = self._sample_densities(multiples)
        self._t = self._sample_times()
        self._unchanged = _read_model(self._run, self._u, self._t)
        self._fastest = self._fastest_rates()

    def _per_sample(self, by_point_and_name: np.ndarray) -> np.ndarray:
        """Repeat an array (points, names) for each site and multiple, and flatten it."""
        return np.broadcast_to(by_point_and_name[..., None, None], self._shape).ravel()

    def _sample_densities(self, multiples: np.ndarray) -> np.ndarray:
        """Return the densities of all the samples, (states, samples)."""
        densities = []
        for start, balance in zip(self._run_by_point.u0, self._balance, strict=True):
            start = np.broadcast_to(np.asarray(start, float), self._point_count)
            start_site = np.where(start > 0, start, balance)  # A rate per head needs some heads.
            balance_site = np.full(self._point_count, balance)
            sites = np.stack([start_site, balance_site], axis=1)  # (points, sites)
            by_sample = np.broadcast_to(sites[:, None, :, None] * multiples, self._shape)
            densities.append(by_sample.ravel())
        return np.array(densities)

    def _sample_times(self) -> np.ndarray:
        """Return a time for each sample, (samples,), which differs between sites and multiples."""
        _, _, sites, multiples = self._shape
        fractions = np.arange(1, 1 + sites * multiples) * _GOLDEN_RATIO % 1
        times = self._horizon * fractions.reshape(sites, multiples)
        return np.broadcast_to(times, self._shape).ravel()

    def _fastest_rates(self) -> np.ndarray:
        """Return each state's fastest rate over a site's multiples, (states, *sample shape)."""
        fastest = np.nan_to_num(abs(self._unchanged.rates), posinf=0).max(axis=0)
        fastest = fastest.reshape(-1, *self._shape)
        fastest = np.broadcast_to(fastest.max(axis=-1, keepdims=True), fastest.shape)
        # For a state with no rates of its own, any change matters that shows within the horizon.
        return np.maximum(fastest, 1 / self._horizon)

    def _responds(self, changes: np.ndarray) -> np.ndarray:
        """Say whether raising each parameter by its change matters. Both are (points, names)."""
        run = self._run
        for place, name in enumerate(self._names):
            # Each parameter is changed in its own samples alone.
            own_changes = np.where(np.arange(len(self._names)) == place, changes, 0)
            run = run.with_changes({name: run.value(name) + self._per_sample(own_changes)})
        after = _read_model(run, self._u, self._t)
        before = self._unchanged

        def any_moved(new: np.ndarray, old: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
            # A number that has become NaN counts as moved, unless it was undefined before too.
            has_moved = ~(abs(new - old) <= limit) & np.isfinite(old)
            by_sample = has_moved.reshape(-1, *self._shape).any(axis=0)
            return by_sample.any(axis=(-2, -1))  # at any site, and any multiple

        rate_limits = _RATE_RESPONSE * self._fastest.reshape(self._u.shape)
        return (
            any_moved(after.rates, before.rates, rate_limits)
            | any_moved(after.event_rates, before.event_rates, rate_limits.max(axis=0))
            | any_moved(after.pure_numbers, before.pure_numbers, PURE_NUMBER_SCALE)
        )

    def scales_by_bisection(self) -> np.ndarray:
        """Return the least change that matters, (points, names); NaN where none does, or all do."""
        shape = (self._point_count, len(self._names))
        log_too_small = np.full(shape, -_LOG_RANGE)
        log_large_enough = np.full(shape, _LOG_RANGE)
        for _ in range(_BISECTIONS):
            middle = (log_too_small + log_large_enough) / 2
            matters = self._responds(np.exp(middle))
            log_large_enough = np.where(matters, middle, log_large_enough)
            log_too_small = np.where(matters, log_too_small, middle)

        is_bracketed = (log_too_small > -_LOG_RANGE) & (log_large_enough < _LOG_RANGE)
        return np.where(is_bracketed, np.exp((log_too_small + log_large_enough) / 2), np.nan)

    def scale_from_units(self, name: str) -> np.ndarray:
        """Return a parameter's scale at each point if its kind tells its units, or else NaN."""
        structure = self._run.structure
        variable = structure.variables[name]
        by_point = np.moveaxis(self._fastest, 1, 0).reshape(self._point_count, -1)
        fastest_rate = by_point.max(axis=1)

        is_delay = name in structure.declared("lags")
        # A stock, such as impulse1_stock2, is the density that an impulse adds to one state. Its
        # `column` names the array that holds that impulse's stocks for all the states, and is the
        # name of the first, impulse1_stock1.
        is_stock = variable.column.endswith("_stock1")
        mark_law = next((law for law in _mark_laws(structure, relative=False) if name in law), None)

        if is_delay:  # a time
            scale = _RATE_RESPONSE / fastest_rate
        elif variable.state is not None:  # a starting density
            scale = _RATE_RESPONSE * self._balance[variable.state]
        elif is_stock:  # a density, of the state whose number from 1 ends the name
            _, _, state_number = name.rpartition("_stock")
            scale = _RATE_RESPONSE * self._balance[int(state_number) - 1]
        elif variable.group == "demographic":  # the δ of √(δ u) dV, a density per unit of time
            state_number = name.removeprefix("demographic")
            scale = _RATE_RESPONSE * fastest_rate * self._balance[int(state_number) - 1]
        elif mark_law:
            scale = PURE_NUMBER_SCALE * self._largest_in_law(mark_law)
        else:
            scale = np.array(np.nan)
        return np.broadcast_to(scale, self._point_count)

    def _largest_in_law(self, names: Sequence[str]) -> np.ndarray:
        """Return the largest magnitude among the parameters of one random mark's law.

        A mark, such as the random size J of a jump, may have any units. The parameters of its law,
        such as J_low and J_high, all have the same ones.
        """
        return reduce(np.maximum, [abs(self._run_by_point.value(name)) for name in names])


def parameter_scales(run: Run, grid: Grid, names: Sequence[str]) -> np.ndarray:
    """Return the least change that matters in each parameter at each point, (points, names).

    It is NaN for a parameter that moves no rate, and whose kind does not tell its units.
    """
    entries_per_point = len(names) * len(run.structure.states) ** 2
    points_per_pass = max(1, _MOST_ENTRIES // entries_per_point)
    points = grid.points()
    scales = []
    with np.errstate(all="ignore"):  # The bisection tries absurd values, at which rates overflow.
        for first in range(0, grid.size, points_per_pass):
            in_pass = slice(first, first + points_per_pass)
            probe = _Probe(run, {name: values[in_pass] for name, values in points.items()}, names)
            from_units = np.stack([probe.scale_from_units(name) for name in names], axis=1)
            scales.append(np.fmin(probe.scales_by_bisection(), from_units))
    return np.concatenate(scales)
