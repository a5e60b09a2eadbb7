"""Look at the rates on the host before a run: refuse nonsense, and find how fast they are."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from .._checks import is_traced, warn
from .._model import rules
from .._model.model import unchecked_copy
from .._model.published import Published
from .._random.keys import BLOCK
from .._solver.schemes import SCHEMES
from .._terms.delays import Delays
from .._terms.forcing import Values
from .._terms.regimes import RegimeSwitching
from .._terms.term import Substep
from .._text import format_bytes
from .._tracing import host_rates, pulses
from .._tracing.rates import RATE_KINDS, Rates
from . import machine
from .run import Run

Points = Mapping[str, np.ndarray]
_BATCH = 4096
_UNKNOWN_REACH = 3200  # steps of the past that are kept for a traced delay
_MOST_ROOM = 2**22  # steps of the past; beyond, float32 cannot place a time within a step
_LADDERS = 8  # the most points of a grid at which the whole ladder is climbed

COARSEST_STEP = 0.5
"""The longest sound step of the split scheme, times the fastest rate."""
_COARSEST_EXPLICIT_STEP = 0.25
# Rounding in float32 can take 6e-8 of a density in each step. Over the first number of steps that
# is negligible, and over the second it is 0.4%. Between them it matters to a state that starts with
# changes of under _SLOW_CHANGE in a step. Noise above that size turns rounding into more noise.
_FEW_STEPS = 2**12
_MANY_STEPS = 2**16
_SLOW_CHANGE = 1e-5


class _Rows(NamedTuple):
    """One set of parameters for each of some points, on the last axis."""

    u: np.ndarray
    values: Values
    derived: np.ndarray
    t: np.ndarray

    @property
    def defined(self) -> np.ndarray:
        return np.isfinite(self.derived).all(axis=0)

    def take(self, index: Any) -> "_Rows":
        values = {name: x[index] for name, x in self.values.items()}
        return _Rows(self.u[:, index], values, self.derived[:, index], self.t[index])


class FastestRates(NamedTuple):
    fastest: float = 0.0  # the rate that the scheme must resolve
    log: float = 0.0  # the fastest change of a log density
    careful: bool = False  # some rate is 0 / 0


class StepDemands(NamedTuple):
    """What a step has to resolve, as far as that is known before a run."""

    fastest: np.ndarray  # (points,): the fastest rate at the start, over all regimes
    switching: np.ndarray  # (points,): the rate at which regimes switch
    pulse: float  # the length of the shortest pulse or season in the rates


def _variants(run: Run, points: Points, index: np.ndarray) -> list[_Rows]:
    run = run.with_changes({name: values[index] for name, values in points.items()})
    u = np.array([np.broadcast_to(np.asarray(x, float), index.shape) for x in run.u0])
    found = []
    for variant in run.structure.variants(run.values):
        values = {
            name: np.broadcast_to(np.asarray(x, float), index.shape) for name, x in variant.items()
        }
        found.append(
            _Rows(u, values, host_rates.derived_values(run.structure.rates, values), 0.0 * index)
        )
    return found


def _count(points: Points) -> int:
    return len(next(iter(points.values()), [0]))


def _batches(run: Run, points: Points) -> Iterator[list[_Rows]]:
    most = max(1, min(_BATCH, 10**7 // len(run.structure.states) ** 3))
    for first in range(0, _count(points), most):
        yield _variants(run, points, np.arange(first, min(first + most, _count(points))))


def is_defined(run: Run, points: Points) -> np.ndarray:
    """For each point, whether the model's derived parameters exist there."""
    flags = [np.all([rows.defined for rows in batch], axis=0) for batch in _batches(run, points)]
    return np.concatenate(flags)


def _rates(rates: Rates, rows: _Rows) -> tuple[np.ndarray, bool]:
    """At the start, with 0 / 0 taken to its limit; and whether a run has to do the same."""
    found = host_rates.plain_rates(rates, rows.u, rows.t, rows.values, rows.derived)
    empty = rows.u == 0
    idle = np.array([empty, np.zeros_like(empty), empty]) & ~np.isfinite(found)
    found = np.where(idle, 0, found)
    if not np.isnan(found).any():
        return found, False
    u, shift = np.where(empty, 1, rows.u), np.where(empty, -2000, 0)
    limit = host_rates.solver_rates(rates, u, rows.t, rows.values, rows.derived, shift)
    limit[1] = np.ldexp(limit[1], shift)
    return np.where(np.isnan(found), limit, found), True


def _refuse_bad_rates(run: Run, rows: _Rows, found: np.ndarray) -> None:
    for kind, rates in zip(RATE_KINDS, found, strict=True):
        # A delayed loss, or a signed line, may rightly outweigh an inflow for a while.
        may_be_negative = run.structure.rates.has_delayed_loss or bool(run.model.signed)
        bad = ~np.isfinite(rates) | ((rates < 0) & (kind == "inflow" and not may_be_negative))
        for row, i in np.argwhere(bad.T)[:1]:
            wanted = "finite" if not np.isfinite(rates[i, row]) else ">= 0; put losses in growth"
            raise ValueError(
                f"{kind} of {run.structure.states[i]} is {rates[i, row]:g} at the start "
                f"u0={tuple(float(f'{x:.6g}') for x in rows.u[:, row])}. It must be {wanted}."
            )


def _slopes(rates: Rates, rows: _Rows, centre: np.ndarray) -> np.ndarray:
    """Return the rates' slopes, (3, states, by state, rows); 0 at a step, a kink or a pole."""
    n, count = rows.u.shape
    scale = np.where(rows.u > 0, rows.u, np.maximum(rows.u.max(axis=0), 1e-300))
    steps = 1e-6 * scale * np.array([np.ones_like(scale), np.where(rows.u > 0, -1, 1e-2)])
    moved = rows.u[:, None, None] + np.eye(n)[:, None, :, None] * steps
    wide = rows.take(np.tile(np.arange(count), 2 * n))
    found = host_rates.plain_rates(rates, moved.reshape(n, -1), wide.t, wide.values, wide.derived)
    sides = (found.reshape(3, n, 2, n, count) - centre[:, :, None, None]) / steps
    one, other = np.moveaxis(sides, 2, 0)
    return np.where(abs(one - other) < abs(one + other) / 4, (one + other) / 2, 0)


def _variances(run: Run, rows: _Rows, noise: np.ndarray) -> np.ndarray:
    """The variance that noise gives each log density in unit time, (states, rows)."""
    rates, terms = run.structure.rates, run.structure.terms
    substep = Substep(run.time_grid.h, rows.values, "", rates, lambda i: (noise[i], 0), u=rows.u)  # type: ignore[arg-type,return-value]
    return np.array([sum(x.variance(substep, {i: 1}) for x in terms) for i in range(len(rows.u))])


def _row_speeds(
    run: Run, rows: _Rows, found: np.ndarray, passive: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first two fields of `FastestRates` for each row, at which the rates are `found`.

    The growth of a `passive` state feeds back on nothing, so that no step has to resolve it.
    """
    rates = run.structure.mean_rates
    if rates is not run.structure.rates:
        found = _rates(rates, rows)[0]
    (growth, inflow, noise), slopes = found, _slopes(rates, rows, found)
    present = (rows.u > 0) | (inflow > 0)
    for _ in range(sum(rates.has_inflow)):
        present |= ((slopes[1] > 0) & present).any(axis=1)
    coupling = (rows.u[:, None] * slopes[0] + slopes[1]) * (present & present[:, None])
    profiles = [x.profile(rows.values, run.structure.rates) for x in run.structure.active]
    own = np.maximum(abs(growth), _variances(run, rows, noise) / 2) * present
    # The default scheme is exact for a state with constant growth and nothing else.
    varies = ((slopes != 0) & present).any(axis=(0, 2))
    is_exact = (~varies | passive[:, None]) & (inflow == 0) & SCHEMES[run.plan.method.scheme].splits
    linked = abs(np.linalg.eigvals(np.nan_to_num(np.moveaxis(coupling, 2, 0), posinf=0, neginf=0)))
    fastest = np.maximum(linked.max(axis=1), np.where(is_exact, 0, own).max(axis=0))
    log = sum((np.asarray(x.log_speed) for x in profiles), own)
    return np.maximum(fastest, max(x.fastest for x in profiles)), log.max(axis=0)


def _speeds(run: Run, rows: _Rows) -> np.ndarray:
    """The fields of `FastestRates` for each row, (3, rows); 0 where the model is undefined."""
    fastest_rates_at_start = np.zeros((3, len(rows.t)))
    if rows.defined.any():
        defined = rows.take(rows.defined)
        rates, careful = _rates(run.structure.rates, defined)
        _refuse_bad_rates(run, defined, rates)
        fastest_rates_at_start[:2, rows.defined] = _row_speeds(
            run, defined, rates, np.zeros(len(rows.u), bool)
        )
        fastest_rates_at_start[2] = careful
    return fastest_rates_at_start


def _rows_at(run: Run, u: np.ndarray, t: np.ndarray) -> list[_Rows]:
    return [x._replace(u=u, t=t) for x in _variants(run, {}, np.arange(len(t)))]


def rates_at(run: Run, u: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Growth, inflow and noise, (regimes, 3, states, rows), at the states u and the times t.

    The inflow holds the mean effect of any jumps at varying rates.
    """
    with np.errstate(all="ignore"):
        return np.array([_rates(run.structure.mean_rates, rows)[0] for rows in _rows_at(run, u, t)])


def fastest_rates_at(run: Run, u: np.ndarray, t: np.ndarray, passive: np.ndarray) -> np.ndarray:
    """The fastest rate and the fastest change of a log density, (2, rows), over all regimes.

    The densities u are (states, rows), and the times t are (rows,).
    """
    found = []
    with np.errstate(all="ignore"):
        for rows in _rows_at(run, u, t):
            found.append(_row_speeds(run, rows, _rates(run.structure.rates, rows)[0], passive))
    return np.nan_to_num(np.max(found, axis=0), posinf=0)


def _undefined(run: Run, rows: _Rows) -> ValueError:
    pairs = zip(run.structure.rates.derived, rows.derived, strict=True)
    names = ", ".join(name.rstrip("*") for name, x in pairs if not np.isfinite(x).all())
    reason = isinstance(run.model, Published) and run.model._why_undefined
    return ValueError(
        reason or f"derived gave no finite value for {names}. Check it at these parameters."
    )


def _speeds_by_point(run: Run, points: Points) -> np.ndarray:
    """The fields of `FastestRates` at each point's start, (3, points), over all regimes."""
    by_batch = []
    for regimes in _batches(run, points):
        for rows in regimes:
            if not points and not rows.defined.all():
                raise _undefined(run, rows)
        with np.errstate(all="ignore"):
            by_batch.append(np.fmax.reduce([_speeds(run, rows) for rows in regimes], initial=0))
    return np.concatenate(by_batch, axis=1)


def fastest_rates_at_start(run: Run, points: Points) -> FastestRates:
    """At the start, over all points and regimes. The run must be concrete."""
    fastest, log, careful = _speeds_by_point(run, points).max(axis=1)
    return FastestRates(float(fastest), float(log), bool(careful))


def needs_compensation(run: Run, points: Points) -> bool:
    """Whether float32 could round away enough of a slow state's changes to matter."""
    h, steps = float(run.time_grid.h), int(run.time_grid.steps)
    if jax.numpy.result_type(float) != np.float32 or steps <= _FEW_STEPS:
        return False
    if not has_known_numbers(run):
        return steps > _MANY_STEPS
    for rows in (rows for regimes in _batches(run, points) for rows in regimes):
        with np.errstate(all="ignore"):
            growth, inflow, noise = _rates(run.structure.rates, rows)[0]
            is_quiet = _variances(run, rows, noise) * h < _SLOW_CHANGE**2
            change = abs(rows.u * growth + inflow) * h
            starts_slowly = (change > 0) & (change < _SLOW_CHANGE * rows.u)
        if np.any(is_quiet & (starts_slowly | (steps > _MANY_STEPS))):
            return True
    return False


@lru_cache(1024)
def _climb(rates: Rates, u0: Any, t1: float, values: Any, dtype: Any) -> float:
    """Check the stepper's rates, and return the shortest time over which they come and go."""
    host_rates.check_solver_rates(rates, np.array(u0), t1, dict(values))
    return pulses.shortest_feature(rates, np.array(u0), t1, dict(values))


def shortest_pulse(run: Run, points: Points) -> float:
    """At a few of the points, at each of which the stepper's rates are also checked."""
    index = np.unique(np.linspace(0, _count(points) - 1, _LADDERS).astype(int))
    t1, dtype = float(f"{run.time_grid.h * run.time_grid.steps:.12g}"), jax.numpy.result_type(float)
    found = [np.inf]
    for rows in _variants(run, points, index):
        for k in np.flatnonzero(rows.defined):
            values = tuple(
                (x, float(rows.values.get(x, 0 * index)[k]))
                for x in run.structure.rates.parameter_names
            )
            found.append(_climb(run.structure.rates, tuple(rows.u[:, k]), t1, values, dtype))
            for column in (x for x in run.structure.functions[1:] if x.reads_time):
                u = np.resize(rows.u[:, k], len(column.states))
                own = {x: float(rows.values.get(x, 0 * index)[k]) for x in column.parameter_names}
                found.append(pulses.shortest_feature(column, u, t1, own))
    return min(found)


def _pulse_under_a_trace(run: Run) -> float:
    """The shortest pulse in the rates, if its length depends on no traced number; else inf.

    Two sets of arbitrary numbers stand in for the traced ones, and must give the same length.
    """
    rates = run.structure.rates
    if not (rates.is_concrete and rates.reads_time):
        return np.inf
    t1, random = float(run.time_grid.h * run.time_grid.steps), np.random.default_rng(0)

    def known(x: Any) -> float:
        return random.uniform(0.3, 0.9) if is_traced(x) else float(x)

    lengths = []
    for _ in range(2):
        values = {name: known(x) for name, x in run.values.items()}
        u0 = np.array([known(x) for x in run.u0])
        lengths.append(pulses.shortest_feature(rates, u0, t1, run.structure.variants(values)[0]))
    return lengths[0] if math.isclose(*lengths, rel_tol=0.01) else np.inf


def _span(h: float, speed: float) -> int:
    """As many steps as move a log density by about 16; float32 holds 87.

    Rates can rise after the start, and traced ones are unknown, so the speed is taken as 2 or more.
    """
    per_step = max(speed * h, min(2 * h, 4))
    return int(np.clip(2 ** np.floor(np.log2(16 / per_step)), 1, BLOCK))


def with_history_capacity(run: Run, points: Points, paths: int = 1) -> Run:
    """Return the run with room in its plan for all of the past that these points read."""
    structure = run.structure
    if not (names := structure.declared("lags")):
        return run
    variants, h = structure.variants(run.with_changes(points).values), float(run.time_grid.h)
    lags = [p[name] for p in variants for name in names]
    known = [x.to_concrete_value() if is_traced(x) else x for x in lags]
    if any(x is None for x in known):
        reach = structure.forcing(Delays).longest or _UNKNOWN_REACH * h
    else:
        reach = float(max(map(np.max, known)))
    steps = 1.25 * reach / h + 4  # with a margin for finite differences
    room = max(run.plan.method.history_capacity, 64, 2 ** math.ceil(math.log2(min(steps, 2.0**60))))
    needed = room * len(structure.states) * 24 * paths * _count(points)
    if room > run.plan.method.history_capacity and (
        room > _MOST_ROOM or needed > machine.free_memory(machine.default_device())
    ):
        raise ValueError(
            f"A delay of {reach:g} spans {steps:.2g} steps of dt={float(run.time_grid.h):g}, "
            "and that "
            f"history is too long to keep ({format_bytes(needed)}). Raise dt, or shorten the delay."
        )
    return run.with_method(history_capacity=room)


def has_known_numbers(run: Run) -> bool:
    """Whether the host can read the rates at the start, as it also can inside some traces."""
    is_closed = all(x.is_concrete for x in run.structure.functions)
    return is_closed and not is_traced((run.values, run.start))


def is_concrete(run: Run) -> bool:
    """False also inside `jax.jit`, where every operation is traced."""
    return all(x.is_concrete for x in run.structure.functions) and not is_traced(
        (run, jax.lax.neg(np.float32(1)))
    )


def _knowing_what_empties(run: Run, points: Points) -> Run:
    """With rates that know which states can reach 0 at these very parameters.

    Whether a power of a density has a pole at 0 depends on its exponent, which may be one of them.
    """
    structure = run.structure
    if (
        not structure.rates.is_concrete
        or not structure.rates.has_free_powers
        or is_traced(run.values)
    ):
        return run
    index = np.unique(np.linspace(0, _count(points) - 1, _BATCH // 16).astype(int))
    changed = run.with_changes({name: x[index] for name, x in points.items()})
    rates = structure.rates
    for values in structure.variants(changed.values):
        inputs = host_rates.parameter_inputs(
            rates, values, host_rates.derived_values(rates, values)
        )
        rates = rates.with_poles_at(np.array(np.broadcast_arrays(*inputs, index))[:-1])
    if rates is structure.rates:
        return run
    return run.replace(
        model=unchecked_copy(run.model, run.values, replace(structure, traced=rates))
    )


def switching_rate(run: Run) -> Any:
    """The rate at which the run's regimes switch; 0 if it has none."""
    return run.structure.forcing(RegimeSwitching).switching_rate(run.values)


def inspect_run(run: Run, points: Points) -> tuple[Run, StepDemands]:
    """The run with its plan completed, and its paces as far as its numbers are known.

    Only a concrete run comes back `checked`.
    """
    h = float(run.time_grid.h)
    rules.check(run.structure, run.values)
    run = _knowing_what_empties(run, points)
    longest = {name: np.max(x, keepdims=True) for name, x in points.items()}
    run = with_history_capacity(run, longest, 64)
    if not has_known_numbers(run):
        unknown = np.zeros(1)
        return run.with_method(renormalise_every=_span(h, 0.0)), StepDemands(
            unknown, unknown, _pulse_under_a_trace(run)
        )

    fastest, log_speed, careful = _speeds_by_point(run, points)
    switching = np.broadcast_to(switching_rate(run.with_changes(points)), fastest.shape)
    paces = StepDemands(fastest, switching, pulse=shortest_pulse(run, points))
    if not is_concrete(run):
        return run.with_method(renormalise_every=_span(h, 0.0)), paces
    run = run.replace(time_grid=replace(run.time_grid, blocks=None))
    span = _span(h, float(log_speed.max()))
    return run.with_method(
        renormalise_every=span, careful=bool(careful.any())
    ).marked_as_checked(), paces


def warn_of_coarse_step(run: Run, paces: StepDemands) -> None:
    """For a run that keeps its step."""
    h, fastest = float(run.time_grid.h), float(paces.fastest.max())
    limit = COARSEST_STEP if SCHEMES[run.plan.method.scheme].splits else _COARSEST_EXPLICIT_STEP
    if paces.pulse < h:
        warn(
            f"dt={h:g} can step over a pulse or a season in this model's rates, which lasts about "
            f"{paces.pulse:.2g}. Take dt under {paces.pulse / 4:.2g}, or ask jaxpp.suggest_dt."
        )
    elif fastest * h > limit * 1.001:
        warn(
            f"dt={h:g} is too coarse for this model, whose fastest rate at the start is "
            f"{fastest:.3g}. Take dt under {limit / fastest:.2g}, or ask jaxpp.suggest_dt."
        )


def preflight(run: Run, points: Points | None = None) -> Run:
    """The run with its plan completed, after a warning if its step is too coarse."""
    run, paces = inspect_run(run, points or {})
    if run.plan.checked:
        warn_of_coarse_step(run, paces)
    return run
