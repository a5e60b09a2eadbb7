"""`sensitivity`: derivatives of ensemble means, with errors and a word on whether to trust them."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from .._checks import flag, positive_number, warn, whole_number
from .._estimators.error_budget import unseen_event_se
from .._estimators.first_run import fastest_rate_at_start
from .._estimators.starts import default_start
from .._estimators.step_choice import rate_rounding
from .._execution.adaptive import TimeSettings
from .._execution.grid import Grid, model_over, parse_grid, with_parameters_enabled
from .._execution.grid_run import GridRun, MeasureGrid, run_or_resume
from .._execution.moments import Moments, MomentTable
from .._execution.run import EXTINCTION_THRESHOLD, Inputs, Run
from .._model.model import Model
from .._persistence.estimator_names import estimator_name
from .._persistence.grid_points import with_point_inputs
from .._persistence.grid_rates import PilotFindings, run_rate_pilots, summarise_rates
from .._persistence.long_run_community import ANSWERED
from .._slopes.derivatives import DerivativeJob, expand_names
from .._slopes.difference_steps import StepRule, parameter_sizes
from .._slopes.observables import Observable, PathStatistics, build_observable
from .averaging import VARIABLES, Averaging
from .sweep_results import GridLike, named_species, with_invader_groups

if TYPE_CHECKING:
    from xarray import Dataset

_VARIABLES = (
    "gradient",
    "elasticity",
    "finite_difference",
    "value",
    "failed_paths",
    "method",
    "dt_used",
)
_ADVICE = {
    "undefined": "the quantity itself is NaN or inf: paths failed, or a bound's conditions do",
    "unsettled": "the residents have not settled, or end in several states; see invasion_rate",
    "blown up": "tangents or shifted runs overflowed or grew hugely; shorten t1, or use a sweep",
    "no events": "no path changed its outcome, so the error is a limit; raise paths or step",
    "heavy-tailed": "one path holds much of the variance, so the error is unsure; raise paths",
    "disagrees": "finite differences on the same noise give another value",
    "curved": "the difference step is too wide for this curve; lower step",
}

_MOST_MAGNIFICATION = 1e3  # of a relative change in the parameter, by one path's tangent
_MOST_TAIL_SHARE = 0.25  # of the variance, on one path
_MOST_BEND = 0.15  # between stencils of two orders, relative to the slope
_DIFFERENCE_ROUNDING = 1e-4  # what float32 may add to a difference, relative to the quantity


def _at_points(
    grid_run: GridRun, function: Callable[[Run, str], Any], names: Sequence[str]
) -> np.ndarray:
    """Return `function(run, name)` over the grid, in the shape (..., names, 1)."""
    run = grid_run.run.with_changes({**grid_run.grid.points(), **grid_run.inputs})
    columns = [np.broadcast_to(function(run, name), grid_run.grid.size) for name in names]
    return np.stack(columns, axis=-1).reshape(*grid_run.grid.shape, len(names), 1)


def _units_of(grid_run: GridRun, build_observable: Observable) -> np.ndarray | float:
    """Return a typical size for a quantity that may be near 0, and so cannot be its own measure."""
    if build_observable.invasions:
        return fastest_rate_at_start(grid_run.run, grid_run.grid)
    if build_observable.of in ("lower_margin", "upper_margin", "final"):
        return np.array(grid_run.run.u0, float)
    is_pure_number = build_observable.of in ("log_final", "extinction_probability")
    return 1.0 if is_pure_number else 0.0


def _flags(
    grid_run: GridRun,
    job: DerivativeJob,
    table: MomentTable,
    sizes: np.ndarray,
    settled: np.ndarray,
) -> np.ndarray:
    """Give each slope "ok", or the first reason not to trust it.

    Args:
        batch: What was run.
        job: The derivatives that were taken.
        table: The moments of the job's outputs.
        sizes: The size of each parameter, (..., names, 1).
        settled: Whether an invader's residents have settled, (..., 1, labels).
    """
    value = table["value"]
    gradient = table["gradient"]
    largest_value = np.fmax(abs(value.lowest), abs(value.highest))[..., None, :]
    largest_slope = np.fmax(abs(gradient.lowest), abs(gradient.highest))
    # The slope of a quantity that is proportional to the parameter; each test is relative to it.
    proportional_slope = largest_value / sizes

    has_lost_paths = gradient.samples < value.samples[..., None, :]
    is_tangent = np.isin(job.names, job.pathwise)[:, None]
    yardstick = np.maximum(largest_value, _units_of(grid_run, job.observable)) / sizes
    is_magnified = is_tangent & (largest_slope > _MOST_MAGNIFICATION * yardstick)

    structure = grid_run.run.structure
    originals = [structure.variables[name].copy_of or name for name in job.names]
    is_level = np.isin(originals, list(structure.rates.switch_parameters))[:, None]
    sets_jump_rate = np.array([structure.variables[name].sets_jump_rate for name in job.names])[
        :, None
    ]
    needs_events = is_level | sets_jump_rate | (not job.observable.smooth)

    # A tail among rounding errors, or in a memory of the start that has faded, harms nothing.
    noise_matters = gradient.se > 1e-3 * abs(gradient.mean) + 1e-6 * proportional_slope
    has_heavy_tail = gradient.extreme_variance_fraction > _MOST_TAIL_SHARE + 8 / gradient.samples

    rounding_slack = _DIFFERENCE_ROUNDING * proportional_slope
    disagrees = False
    if job.check:
        gap = table["discrepancy"]
        disagrees = abs(gap.mean) > 4 * gap.se + 0.02 * abs(gradient.mean) + rounding_slack
    bend = table["bend"]
    allowed_bend = _MOST_BEND * abs(gradient.mean) + 3 * bend.se + gradient.se + rounding_slack

    conditions = {
        "undefined": ~np.isfinite(value.mean)[..., None, :],
        "unsettled": np.logical_not(settled),
        "blown up": has_lost_paths | ~np.isfinite(gradient.mean) | is_magnified,
        "no events": needs_events & (largest_slope == 0),
        "heavy-tailed": noise_matters & has_heavy_tail,
        "disagrees": disagrees,
        "curved": abs(bend.mean) > allowed_bend,
    }
    masks = [np.broadcast_to(mask, largest_slope.shape) for mask in conditions.values()]
    return np.select(masks, list(conditions), "ok")


def _elasticity(table: MomentTable, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """θ E'/E, with the delta method's error."""
    gradient, mean, se = (
        table["gradient"],
        table["value"].mean[..., None, :],
        table["value"].se[..., None, :],
    )
    covariance = (table["sum"].se ** 2 - gradient.se**2 - se**2) / 2
    ratio = gradient.mean / mean
    variance = gradient.se**2 - 2 * ratio * covariance + ratio**2 * se**2
    return theta * ratio, abs(theta / mean) * np.sqrt(np.maximum(variance, 0))


def _values(
    job: DerivativeJob, value: Moments, doubts: PilotFindings | None, h: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the quantity's own mean, its standard error, and whether any residents settled."""
    if doubts:
        return summarise_rates(value, None, doubts, h)
    se = value.se
    if not job.observable.smooth:
        has_no_events = (value.lowest == value.highest) & np.isin(value.lowest, (0, 1))
        se = np.where(has_no_events, unseen_event_se(value.samples), se)
    return value.mean, se, np.ones(1, bool)


def _gradients(
    grid_run: GridRun,
    job: DerivativeJob,
    table: MomentTable,
    flags: np.ndarray,
    doubts: PilotFindings | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean slopes and their standard errors, (..., names, labels)."""
    gradient = table["gradient"]
    steps = _at_points(grid_run, job.step_in, job.names)
    # Where no path changed its outcome, the error is the slope that one such path would have given.
    se = np.where(flags == "no events", 1 / (gradient.samples * steps), gradient.se)
    if doubts:
        # Control variates leave so little noise that the rounding of the rates shows.
        rate_rounding = rate_rounding(TimeSettings(float(grid_run.run.time_grid.h), 0, 0))
        se = np.hypot(se, doubts.corrected[..., None, :] * rate_rounding / steps)
    # A mean over only the paths whose slope stayed finite would be biased.
    is_incomplete = gradient.samples < table["value"].samples[..., None, :]
    return np.where(is_incomplete, np.nan, gradient.mean), np.where(is_incomplete, np.nan, se)


def _dataset(
    grid_run: GridRun,
    job: DerivativeJob,
    rule: StepRule,
    elasticity: bool,
    method: str | None,
    measured: MeasureGrid,
) -> "Dataset":
    """Run the pilots and the batch of a finite window, and name the results."""
    import xarray

    sizes = parameter_sizes(grid_run.run, grid_run.grid, job.names, job.observable.smooth)
    doubts: PilotFindings | None = None
    if method:
        grid_run, doubts = run_rate_pilots(
            grid_run, job.observable.invasions, corrects=method != "plain"
        )
    if job.differenced and rule.from_model:
        grid_run = with_point_inputs(grid_run, Inputs(parameter_sizes=sizes), {})
    table = measured(grid_run)

    theta = _at_points(grid_run, Run.value, job.names)
    with np.errstate(all="ignore"):
        value, value_se, settled = _values(
            job, table["value"], doubts, float(grid_run.run.time_grid.h)
        )
        flags = _flags(grid_run, job, table, sizes.reshape(theta.shape), settled[..., None, :])
        slopes = {"gradient": _gradients(grid_run, job, table, flags, doubts)}
        if elasticity:
            slopes["elasticity"] = _elasticity(table, theta)
    if job.check:
        slopes["finite_difference"] = (table["difference"].mean, table["difference"].se)

    label_dim = job.observable.dim
    value_dims = (*grid_run.grid.dims, label_dim)
    slope_dims = (*grid_run.grid.dims, "parameter", label_dim)
    data: dict[str, Any] = {}
    for name, (mean, se) in slopes.items():
        data[name] = (slope_dims, mean)
        data[f"{name}_se"] = (slope_dims, se)
    data["flag"] = (slope_dims, flags)
    data["value"] = (value_dims, value)
    data["value_se"] = (value_dims, value_se)
    failed_paths = grid_run.paths - table["value"].samples.max(axis=-1)
    data["failed_paths"] = (grid_run.grid.dims, failed_paths.astype(np.int32))

    methods = ["pathwise" if name in job.pathwise else "differences" for name in job.names]
    coords = {
        "parameter": list(job.names),
        label_dim: list(job.observable.labels),
        "method": ("parameter", methods),
    }
    of = job.observable.of
    result = xarray.Dataset(data, coords, {"of": "function" if callable(of) else of})
    return with_invader_groups(result, job.observable.invasions)


def _warn_of_flags(result: "Dataset") -> None:
    for name, advice in _ADVICE.items():
        hit = (result["flag"] == name).any(
            [dim for dim in result["flag"].dims if dim != "parameter"]
        )
        if hit.any():
            names = ", ".join(result["parameter"].values[hit.values])
            warn(f"Some sensitivities to {names} are flagged {name!r}: {advice}. See .flag.")
    if failed := int(result["failed_paths"].sum()):
        warn(f"{failed} paths failed and are left out; see failed_paths, and try a smaller dt.")


def _refuse(reason: str, **given: bool) -> None:
    for name in filter(given.get, given):
        raise ValueError(f"{name} {reason}.")


def _long_run_slopes(averaging: Averaging, elasticity: bool, out: Any) -> "Dataset":
    import xarray

    names, grid = list(averaging.names), averaging.grid

    def finish(result: "Dataset") -> "Dataset":
        outcome, gradient = result["outcome"], result["gradient"]
        flags = outcome.where(~outcome.isin(ANSWERED), "ok")
        result["flag"] = flags.broadcast_like(gradient).transpose(*gradient.dims)
        if elasticity:
            run = averaging.goal.run.with_changes(grid.broadcast_axes())
            columns = [np.broadcast_to(run.value(name), grid.shape) for name in names]
            theta = xarray.DataArray(np.stack(columns, axis=-1), dims=(*grid.dims, "parameter"))
            value = result["value"].where(result["value"] != 0)
            result["elasticity"] = theta * gradient / value
            # The two errors are added, which bounds that of the ratio however they are correlated.
            for suffix in ("_se", "_error"):
                both = (
                    result[f"gradient{suffix}"] + abs(gradient / value) * result[f"value{suffix}"]
                )
                result[f"elasticity{suffix}"] = abs(theta / value) * both
        methods = ["differences"] * len(names)
        return result.assign_coords(parameter=names, method=("parameter", methods))

    options = {"wrt": names, **averaging.steps.record(), "elasticity": elasticity}
    return averaging.conduct("sensitivity", options, finish, out)


def sensitivity(
    model: Model,
    wrt: str | Sequence[str] | None = None,
    *,
    of: str | Callable[[PathStatistics], Any] = "time_average",
    u0: Any = None,
    t1: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    burn_in: float | None = None,
    seed: int | None = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
    grid: GridLike | None = None,
    species: str | Sequence[str] | None = None,
    kappa: float | None = None,
    variance: bool = False,
    elasticity: bool = False,
    check: bool = False,
    step: float | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    memory: float | None = None,
    control_variates: bool | None = None,
    executor: Any = None,
    average: str | Callable[..., Any] | None = None,
    rtol: float | None = None,
    budget: float | None = None,
) -> "Dataset":
    """The slopes of the long-run averages; or with t1 and dt, d E[of] / d wrt over that window.

    Args:
        model: a `Model`.
        wrt: names as in `sweep`, or "sigma", "gamma" or "u0" for all of a kind. By default every
            σ_i and γ_i.
        of: "time_average", "second_moment", "final", "log_final", "lower_margin" (time average
            minus lower bound), "upper_margin" (upper bound minus it), "invasion_rate",
            "extinction_probability", or a JAX function of one path's `PathStatistics`.
        u0: (states,); ones by default.
        t1: the end of a finite window, which needs dt too, and has 1,000 paths by default. Without
            it the slopes are those of `long_run`, which chooses whatever is left out.
        dt, paths, burn_in, seed, key, scheme, sampler, extinction_threshold: as in `sweep`.
        grid: as in `sweep`, to map the sensitivities.
        species: for "invasion_rate"; all by default.
        kappa: take margins to the published bounds with this κ, not to the derived ones.
        variance: differentiate in σ² rather than σ.
        elasticity: add `elasticity`, d ln E[of] / d ln wrt.
        check: add `finite_difference`, on the same noise, and flag any that disagree.
        step: the step of finite differences, relative to each parameter's size. For the long run
            it is narrowed where it would reach across a threshold.
        control_variates: the default for "invasion_rate" and the long run; False for plain means.
        out, progress, memory, executor: as in `sweep`.
        average, budget: for the long run, as in `long_run`.
        rtol: for the long run, the error to reach, relative to each slope; 0.02 by default.

    Returns:
        `gradient`, `gradient_se` and `flag` (..., parameter, state), and `value` with its error.
        Trust an entry whose flag is "ok". The coordinate `method` names each estimator. For the
        long run, `gradient_error` is a 95% bound that holds the biases, and the result has the
        other variables of `long_run`.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(1 − x) dt + σ x dB", {"sigma": 0.4})
    >>> round(pp.sensitivity(model).gradient.item(), 3)
    -0.4
    """
    names = expand_names(model, wrt, flag("variance", variance))
    model = with_parameters_enabled(model, names)
    rule = StepRule.of(step, out)
    if t1 is None:
        _refuse(
            "belongs to a finite window. Give t1 and dt with it, or leave it out",
            of=of != "time_average", species=species is not None, kappa=kappa is not None,
            check=flag("check", check), memory=memory is not None,
            extinction_threshold=extinction_threshold is not EXTINCTION_THRESHOLD,
        )  # fmt: skip
        points = Grid({}) if grid is None else parse_grid(model, grid, (*_VARIABLES, *VARIABLES))
        averaging = Averaging.of(
            model, points, names, rule, average=average, rtol=0.02 if rtol is None else rtol,
            u0=u0, t1=None, dt=dt, paths=paths, burn_in=burn_in, seed=seed, key=key, scheme=scheme,
            sampler=sampler, control_variates=control_variates, budget=budget, progress=progress,
            executor=executor,
        )  # fmt: skip
        return _long_run_slopes(averaging, flag("elasticity", elasticity), out)
    _refuse(
        "belongs to the long run. Leave out t1, or leave it out",
        average=average is not None, rtol=rtol is not None, budget=budget is not None,
    )  # fmt: skip
    if dt is None:
        raise ValueError("A finite window needs dt as well as t1. For the long run, leave out t1.")
    points = Grid({}) if grid is None else parse_grid(model, grid, _VARIABLES)
    species = None if species is None else named_species(model, "species", species)
    kappa = None if kappa is None else positive_number("kappa", kappa)
    quantity = build_observable(model, of, species, kappa, burn_in)
    grid_run = GridRun.of(
        model, points, u0=default_start(model, u0), t1=t1, dt=dt,
        paths=whole_number("paths", 1000 if paths is None else paths, minimum=2), burn_in=burn_in,
        seed=seed, key=key, scheme=scheme, sampler=sampler,
        extinction_threshold=extinction_threshold, executor=executor,
        finite_window=not quantity.invasions,
    )  # fmt: skip
    everywhere = model_over(grid_run.run.model, points)
    job = DerivativeJob.of(quantity, names, everywhere, check=flag("check", check), step=rule.given)
    if rule.given is not None and not job.differenced:
        raise ValueError(
            "step is for finite differences, and none is taken. Add check=True, or drop it."
        )
    options = {
        "wrt": names,
        "of": quantity.record(model),
        "species": species,
        "kappa": kappa,
        "check": job.check,
        **(rule.record() if job.differenced else {"step": None}),
    }
    if control_variates is True and not quantity.invasions:
        raise ValueError("control_variates belongs to of='invasion_rate'. Leave it out.")
    method = estimator_name(control_variates, out, bool(quantity.invasions))
    options |= {"estimator": method} if method else {}
    settings = grid_run.settings(
        "sensitivity", options | {"elasticity": flag("elasticity", elasticity)}
    )
    result = run_or_resume(
        grid_run, job, settings, partial(_dataset, grid_run, job, rule, elasticity, method),
        width=job.width, out=out, progress=progress, memory=memory,
    )  # fmt: skip
    _warn_of_flags(result)
    return result
