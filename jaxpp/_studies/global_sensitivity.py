"""`global_sensitivity`: how much of an answer's variance over a range each parameter explains."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from .._checks import choice, positive_number, warn, warnings_suppressed, whole_number
from .._estimators.starts import default_start, whole_community, with_conserved_totals
from .._execution.grid import Grid
from .._execution.grid_run import GridRun, measure_grid
from .._execution.run import Inputs, Run
from .._model.expression import Expression, expression_of
from .._model.model import Model
from .._persistence.invasion import Invasion
from .._persistence.rate_jobs import map_invasions, nan_if_failed, plain_invasion_rates
from .invasion import invasion_rate
from .long_run import long_run
from .parameter_box import Box, sobol_points

if TYPE_CHECKING:
    from xarray import Dataset

_REPLICATES = 8  # independent designs, whose spread gives the error of the design
_STUDENT = 2.365  # for 95%, with one degree of freedom fewer than that
_CHECKED = 8  # points that are also run with all the checks of the long run
_PATHS = 32
_BUDGET = 3e10


@dataclass(frozen=True)
class _Answers:
    """A job: each path's averages, or its invasion rate."""

    expression: Expression | None
    invasion: Invasion | None

    def __call__(self, run: Run, indices: Array) -> dict[str, Array]:
        if self.invasion:
            return {
                "value": map_invasions(
                    [self.invasion], run, lambda x: plain_invasion_rates(x, indices)
                )
            }
        run = run.replace(
            start=run.start._replace(stationary=True, conserved_totals=run.inputs.totals)
        )
        outcome = run.with_outputs(
            highest_moment=1, first_passages=False, expression=self.expression
        ).outcomes(indices)
        assert outcome.time_average is not None
        return {"value": nan_if_failed(outcome.status, outcome.time_average)}


class _Checked(NamedTuple):
    """The answers at a few points, (points, outputs), and the clocks that those needed."""

    value: np.ndarray
    error: np.ndarray
    outcomes: np.ndarray
    t1: np.ndarray
    dt: np.ndarray


def _checked_averages(model: Model, points: list[dict[str, float]], **options: Any) -> _Checked:
    found = long_run(model, points, rtol=0.02, **options)
    name = "value" if "value" in found else "time_average"
    arrays = (found[x].values.reshape(len(points), -1) for x in (name, f"{name}_error", "outcome"))
    return _Checked(*arrays, found["t1_used"].values, found["dt_used"].values)  # type: ignore[call-arg]


def _checked_rates(
    model: Model, points: list[dict[str, float]], species: str, **options: Any
) -> _Checked:
    found = [invasion_rate(model.replace(**x), species, **options) for x in points]
    rows = [(float(x.value), x.error, x.t1, x.dt) for x in found]
    value, error, t1, dt = np.array(rows, float).T
    outcomes = np.array([["several attractors" if x.attractors else "settled"] for x in found])
    return _Checked(value[:, None], error[:, None], outcomes, t1, dt)


def _design(count: int, samples: int, seed: int) -> np.ndarray:
    """Saltelli's A, B and each A with one column of B: (2 + count, replicates, samples, count)."""
    size = max(samples // _REPLICATES, 2)
    both = np.array(
        [sobol_points(2 * count, size, _REPLICATES * seed + k) for k in range(_REPLICATES)]
    )
    first, second = np.split(both, 2, axis=-1)
    return np.array(
        [first, second, *(np.where(np.arange(count) == i, second, first) for i in range(count))]
    )


def _indices(values: np.ndarray) -> np.ndarray:
    """From the answers at such a design to both orders' indices, (2, parameters, outputs)."""
    from scipy.stats import sobol_indices

    first, second, *mixed = np.moveaxis(values.reshape(len(values), -1, values.shape[-1]), 2, 1)
    outputs, samples = first.shape

    # SciPy squeezes the indices of one output in one parameter to a number, and then fails on it.
    # So each output is given twice, and the copies are dropped.
    given = {"f_A": first, "f_B": second, "f_AB": np.array(mixed)}
    doubled = {name: np.concatenate([x, x], axis=-2) for name, x in given.items()}
    with np.errstate(all="ignore"):
        indices = sobol_indices(func=doubled, n=samples)
    by_output = np.reshape([indices.first_order, indices.total_order], (2, 2 * outputs, -1))
    return by_output[:, :outputs].swapaxes(1, 2)


def _design_se(values: np.ndarray) -> np.ndarray:
    each = np.array([_indices(values[:, k]) for k in range(_REPLICATES)])
    return each.std(axis=0, ddof=1) / np.sqrt(_REPLICATES)


def global_sensitivity(
    model: Model,
    ranges: Mapping[str, Sequence[float]],
    *,
    of: str = "time_average",
    average: str | Callable[..., Any] | None = None,
    species: str | None = None,
    samples: int = 1024,
    tolerance: float = 0.05,
    u0: Any = None,
    seed: int = 0,
    budget: float | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> "Dataset":
    """Sobol' indices: each parameter's share of the variance of a long-run answer over ranges.

    Args:
        model: a `Model`.
        ranges: (low, high) for each parameter, over which it is uniform.
        of: "time_average" for the long-run averages, or "invasion_rate".
        average: what to average in the place of the states, as in `long_run`.
        species: the invader, for "invasion_rate".
        samples: the base points of the design, rounded up to a power of 2. Each costs a run for
            each parameter, and two more.
        tolerance: the error to reach in each index.
        u0, seed, progress, executor: as in `long_run`.
        budget: the path-steps that longer and finer runs may take; 3e10 by default.

    Returns:
        `first_order`, the share that a parameter explains alone, and `total_order`, with all that
        it has a part in, over (parameter, state). Each has its `_se`, and a 95% `_error` that holds
        the runs' biases too. `mean` and `variance` are the answer's own. An index is NaN where the
        answer does not vary, or has no one value.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(r − x) dt + σ x dB", {"r": 1, "sigma": 0.2})
    >>> found = pp.global_sensitivity(model, {"r": (1, 2), "sigma": (0, 0.5)})
    >>> found.total_order.round(1).values.tolist()
    [[1.0], [0.0]]
    """
    box, seed = Box.of(model, ranges, "ranges"), whole_number("seed", seed, 0, 2**28)
    is_rate = choice("of", of, ("time_average", "invasion_rate")) == "invasion_rate"
    if (average is not None and is_rate) or (species is not None and not is_rate):
        raise ValueError(
            "average is for of='time_average', and species for 'invasion_rate'. Drop one."
        )
    if is_rate and species is None and len(model.species) > 1:
        raise ValueError(f"species must name the invader: one of {', '.join(model.species)}.")
    tolerance, left = (
        positive_number("tolerance", tolerance),
        _BUDGET if budget is None else positive_number("budget", budget),
    )
    design = _design(len(box.names), whole_number("samples", samples, 16, 2**18), seed)
    points, shared = (
        box.points_at(design[0, 0, :_CHECKED]),
        {"u0": u0, "seed": seed, "progress": progress},
    )
    with warnings_suppressed():
        if is_rate:
            job = _Answers(
                None, invasion := Invasion.of(model, species or next(iter(model.species)))
            )
            checked = _checked_rates(model, points, invasion.species, **shared)
            last, labels = "species", [invasion.species]
        else:
            job = _Answers(None if average is None else expression_of(model, average), None)
            checked = _checked_averages(model, points, average=average, executor=executor, **shared)
            last, labels = (
                ("output", list(job.expression.labels))
                if job.expression
                else ("state", list(model.states))
            )
    grid = Grid(
        dict(zip(box.names, box.values_at(design).reshape(-1, len(box.names)).T, strict=True)), True
    )

    def answers(t1: float, dt: float, own_seed: int) -> np.ndarray:
        with warnings_suppressed():
            grid_run = GridRun.of(
                model, grid, u0=default_start(model, u0, True), t1=t1, dt=dt, burn_in=t1 / 4,
                paths=_PATHS, seed=own_seed, executor=executor,
            )  # fmt: skip
        grid_run = _with_totals(grid_run, job.invasion)
        found = measure_grid(grid_run, job, grid_run.layout(job, 1), progress=progress)["value"]
        return np.where(found.samples == _PATHS, found.mean, np.nan).reshape(*design.shape[:3], -1)

    # The slowest of the points would set too long a horizon for all, so the check does the rest.
    t1, dt = float(np.median(checked.t1)), float(np.median(checked.dt))
    t1 = min(t1, left / 5 / grid.size / _PATHS * dt)
    rough = answers(t1, dt, seed)
    for level in range(1, 12):
        left -= grid.size * _PATHS * t1 / dt
        t1, dt = 2 * t1, dt / 2
        fine = answers(t1, dt, seed + level)
        indices, se, bias = _judged(fine, rough, checked)
        if not np.any(bias > tolerance / 2) or 5 * grid.size * _PATHS * t1 / dt > left:
            break
        rough = fine
    result = _dataset(box, last, labels, fine, (indices, se, _STUDENT * se + bias))
    _warn_of_doubts(
        result, checked, tolerance, bool(np.isnan(fine).any()), bool(np.any(bias > tolerance / 2))
    )
    name = of if average is None else average if isinstance(average, str) else "function"
    result = result.assign_attrs(of=name, t1=t1, dt=dt, paths=_PATHS, points=grid.size)
    return (
        result.squeeze(last, drop=True) if job.expression and job.expression.is_number else result
    )


def _with_totals(grid_run: GridRun, invasion: Invasion | None) -> GridRun:
    """A closed population keeps its totals, as in any long run."""
    case = whole_community(grid_run.run)
    totals = with_conserved_totals(grid_run.run, invasion.case(case) if invasion else case).totals
    inputs = Inputs(totals=totals[None] if invasion else totals[1])
    return (
        replace(grid_run, run=grid_run.run.with_changes(inputs.changes()))
        if totals.size
        else grid_run
    )


def _has_no_value(checked: _Checked) -> np.ndarray:
    """For each output, whether a checked point has none. One that is only slow does not count."""
    return (np.isnan(checked.value) & (checked.outcomes != "unsettled")).any(axis=0)


def _judged(fine: np.ndarray, rough: np.ndarray, checked: _Checked) -> tuple[np.ndarray, ...]:
    """The indices, their standard errors, and a bound on what the runs' own errors do to them."""
    spread = fine.std(axis=(0, 1, 2))
    # An answer that is 0 at each checked point, and only fades at the others, does not vary.
    is_constant = np.all(checked.value == 0, axis=0) & (spread < rough.std(axis=(0, 1, 2)) / 2)
    is_constant |= ~(spread > 1e-5 * abs(fine).mean(axis=(0, 1, 2)))
    blank = np.where(is_constant | _has_no_value(checked), np.nan, 1)
    indices = _indices(fine)
    # Both runs may miss alike what only the checked ones were long enough to see.
    noise = np.std(fine - rough, axis=(0, 1, 2))
    gaps = np.nan_to_num(
        np.maximum(abs(fine[0, 0, :_CHECKED] - checked.value) - checked.error - 2 * noise, 0)
    )
    with np.errstate(all="ignore"):
        bias = (
            abs(indices - _indices(rough)) + 2 * gaps.std(axis=0) / spread + (noise / spread) ** 2
        )
    return indices * blank, _design_se(fine) * blank, bias * blank


def _dataset(
    box: Box, last: str, labels: list[str], values: np.ndarray, found: Sequence[np.ndarray]
) -> "Dataset":
    import xarray

    data: dict[str, Any] = {
        order + suffix: (("parameter", last), array[k])
        for k, order in enumerate(("first_order", "total_order"))
        for suffix, array in zip(("", "_se", "_error"), found, strict=True)
    }
    for name, each in (("mean", values.mean(axis=(0, 2))), ("variance", values.var(axis=(0, 2)))):
        data[name] = last, each.mean(axis=0)
        data[f"{name}_se"] = last, each.std(axis=0, ddof=1) / np.sqrt(_REPLICATES)
    ends = {"low": ("parameter", box.low), "high": ("parameter", box.high)}
    return xarray.Dataset(data, {"parameter": box.names, last: labels, **ends})


def _warn_of_doubts(
    result: "Dataset", checked: _Checked, tolerance: float, failed: bool, is_biased: bool
) -> None:
    if _has_no_value(checked).any():
        outcomes = ", ".join(sorted(set(checked.outcomes[np.isnan(checked.value)].tolist())))
        warn(f"Some indices are NaN, as the answer has no one value ({outcomes}). Narrow ranges.")
    elif failed:
        warn("Some indices are NaN, as paths failed at some points. Narrow ranges.")
    if any((result[f"{x}_order_error"] > tolerance).any() for x in ("first", "total")):
        fix = "budget" if is_biased else "samples"
        warn(f"Some indices have errors above tolerance={tolerance:g}. Raise {fix}.")
