"""The slopes of a mean over a finite window of time: `sensitivity` when it is given t1 and dt.

Each path gives a value and its derivatives. Here we run those paths over the grid, and turn their
moments into slopes with standard errors and flags. The slopes have the shape (..., names, labels):
first the grid's axes, then the parameters, and then the quantity's own entries, such as the states.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import flag, positive_number, warn, whole_number
from .._estimators.error_budget import unseen_event_se
from .._estimators.starts import default_start
from .._estimators.step_choice import rate_rounding
from .._execution.adaptive import TimeSettings
from .._execution.grid import Grid, GridLike, model_over, parse_grid
from .._execution.grid_run import GridRun, MeasureGrid
from .._execution.moments import Moments, MomentTable
from .._execution.run import Inputs, Run
from .._io.resuming import run_or_resume
from .._model.model import Model
from .._persistence.estimator_names import estimator_name
from .._persistence.grid_points import with_point_inputs
from .._persistence.grid_rates import PilotFindings, run_rate_pilots, summarise_rates
from .._slopes.derivatives import DerivativeJob
from .._slopes.difference_steps import StepRule, parameter_sizes
from .._slopes.flags import ADVICE, WITHOUT_AN_ERROR, flag_slopes, rests_on_one_path
from .._slopes.observables import PathStatistics, build_observable
from .sweep_results import named_species, with_invader_groups

if TYPE_CHECKING:
    from xarray import Dataset

SLOPE_VARIABLES = (
    "gradient",
    "elasticity",
    "finite_difference",
    "value",
    "failed_paths",
    "method",
    "dt_used",
)
"""The names in a result, which no axis of its grid may have."""

_DEFAULT_PATHS = 1000


class _Mean(NamedTuple):
    """A mean over the paths, and its standard error."""

    mean: np.ndarray
    se: np.ndarray

    def unbounded_at(self, mask: np.ndarray) -> "_Mean":
        """Give these entries an infinite error, unless they have none at all."""
        return self._replace(se=np.where(mask & ~np.isnan(self.se), np.inf, self.se))


def _over_grid(
    grid_run: GridRun, read: Callable[[Run, str], ArrayLike], names: Sequence[str]
) -> np.ndarray:
    """Return `read(run, name)` for each point and each parameter, in the shape (..., names, 1)."""
    grid = grid_run.grid
    run = grid_run.run.with_changes({**grid.points(), **grid_run.inputs})
    columns = [np.broadcast_to(read(run, name), grid.size) for name in names]
    return np.stack(columns, axis=-1).reshape(*grid.shape, len(names), 1)


def _plain_value(moments: Moments, smooth: bool) -> _Mean:
    """Return the mean of the quantity itself, (..., labels)."""
    if smooth:
        return _Mean(moments.mean, moments.se)
    # An indicator that is 0 on every path, or 1 on every path, would claim an error of 0.
    is_constant_indicator = (moments.lowest == moments.highest) & np.isin(moments.lowest, (0, 1))
    se = np.where(is_constant_indicator, unseen_event_se(moments.samples), moments.se)
    return _Mean(moments.mean, se)


def _gradient(
    grid_run: GridRun,
    job: DerivativeJob,
    table: MomentTable,
    flags: np.ndarray,
    pilots: PilotFindings | None,
) -> _Mean:
    """Return the mean slopes, with standard errors that allow for what the paths cannot show."""
    gradient = table["gradient"]
    steps = _over_grid(grid_run, job.step_in, job.names)

    # Where no path changed its outcome, the error is the slope that one such path would have given.
    se = np.where(flags == "no events", 1 / (gradient.samples * steps), gradient.se)

    if pilots:
        # Control variates leave so little noise that the rounding of the invasion rates shows.
        step_only = TimeSettings(float(grid_run.run.time_grid.h), burn_steps=0, window_steps=0)
        has_controls = pilots.is_controlled[..., None, :]
        se = np.hypot(se, np.where(has_controls, rate_rounding(step_only) / steps, 0))

    # A mean over only the paths whose slope stayed finite would be biased, so none is given.
    has_lost_paths = gradient.samples < table["value"].samples[..., None, :]
    return _Mean(
        mean=np.where(has_lost_paths, np.nan, gradient.mean),
        se=np.where(has_lost_paths, np.nan, se),
    )


def _elasticity(table: MomentTable, theta: np.ndarray) -> _Mean:
    """Return the elasticity θ G / V, where V is the mean value and G its mean slope in θ.

    Its error comes from the delta method. With R = G / V,

        Var R ≈ (Var G − 2 R Cov(G, V) + R² Var V) / V².
    """
    gradient = table["gradient"]
    value = table["value"].mean[..., None, :]
    value_se = table["value"].se[..., None, :]
    # The paths have recorded G + V too, and Var(G + V) = Var G + 2 Cov(G, V) + Var V.
    covariance = (table["sum"].se ** 2 - gradient.se**2 - value_se**2) / 2

    ratio = gradient.mean / value
    variance = gradient.se**2 - 2 * ratio * covariance + ratio**2 * value_se**2
    variance = np.maximum(variance, 0)  # Rounding can take it just below 0.
    return _Mean(mean=theta * ratio, se=abs(theta / value) * np.sqrt(variance))


@dataclass(frozen=True)
class _WindowStudy:
    """A checked call, ready to be run.

    Attributes:
        grid_run: The run, its grid and its number of paths.
        job: What each path measures: the quantity, and its derivatives.
        step_rule: How the steps of finite differences are chosen.
        elasticity: Whether to add elasticities to the result.
        estimator: For invasion rates, "plain" if they get no control variates. None if no pilot
            runs are made, as for every other quantity.
        progress: The user's `progress=`, for the pilot runs.
    """

    grid_run: GridRun
    job: DerivativeJob
    step_rule: StepRule
    elasticity: bool
    estimator: str | None
    progress: bool | None

    def run(self, measure: MeasureGrid) -> "Dataset":
        """Make any pilot runs, have `measure` run the job over the grid, and name the results."""
        grid_run = self.grid_run
        job = self.job
        observable = job.observable
        sizes = parameter_sizes(grid_run.run, grid_run.grid, job.names, observable.smooth)

        pilots = None
        if self.estimator:
            # The pilots let each invader's residents settle, and fit the control variates.
            has_controls = self.estimator != "plain"
            grid_run, pilots = run_rate_pilots(
                grid_run, observable.invasions, corrects=has_controls, progress=self.progress
            )
        if job.differenced and self.step_rule.from_model:
            grid_run = with_point_inputs(grid_run, Inputs(parameter_sizes=sizes), {})
        table = measure(grid_run)

        theta = _over_grid(grid_run, Run.value, job.names)
        with np.errstate(all="ignore"):  # A point at which all paths failed has no samples.
            if pilots:
                step = float(grid_run.run.time_grid.h)
                rate, rate_se, settled = summarise_rates(table["value"], None, pilots, step)
                value = _Mean(rate, rate_se)
            else:
                value = _plain_value(table["value"], observable.smooth)
                settled = np.ones(1, bool)

            flags = flag_slopes(grid_run, job, table, sizes.reshape(theta.shape), settled)
            slopes = {"gradient": _gradient(grid_run, job, table, flags, pilots)}
            if self.elasticity:
                slopes["elasticity"] = _elasticity(table, theta)

            # A stored result of revision 1 is repeated with the errors that it had.
            if grid_run.run.plan.method.revision > 1:
                # The slopes also lack the effect of a parameter on which paths fail.
                lacks_paths = table["value"].lacks_too_many(grid_run.paths)
                value = value.unbounded_at(lacks_paths)
                has_no_error = np.isin(flags, WITHOUT_AN_ERROR) | lacks_paths[..., None, :]
                has_no_error |= table["gradient"].lacks_too_many(grid_run.paths)
                slopes = {name: slope.unbounded_at(has_no_error) for name, slope in slopes.items()}
                has_heavy_slope = (flags == "heavy-tailed").any(axis=-2)
                if observable.smooth:
                    value = value.unbounded_at(has_heavy_slope & rests_on_one_path(table["value"]))
        if job.check:
            slopes["finite_difference"] = _Mean(table["difference"].mean, table["difference"].se)

        failed_paths = grid_run.paths - table["value"].samples.max(axis=-1)
        return self._as_dataset(slopes, flags, value, failed_paths)

    def _as_dataset(
        self, slopes: dict[str, _Mean], flags: np.ndarray, value: _Mean, failed_paths: np.ndarray
    ) -> "Dataset":
        import xarray

        job = self.job
        observable = job.observable
        grid_dims = self.grid_run.grid.dims
        value_dims = (*grid_dims, observable.dim)
        slope_dims = (*grid_dims, "parameter", observable.dim)

        variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        for name, slope in slopes.items():
            variables[name] = (slope_dims, slope.mean)
            variables[f"{name}_se"] = (slope_dims, slope.se)
        variables["flag"] = (slope_dims, flags)
        variables["value"] = (value_dims, value.mean)
        variables["value_se"] = (value_dims, value.se)
        variables["failed_paths"] = (grid_dims, failed_paths.astype(np.int32))

        methods = ["pathwise" if name in job.pathwise else "differences" for name in job.names]
        coords = {
            "parameter": list(job.names),
            observable.dim: list(observable.labels),
            "method": ("parameter", methods),
        }
        quantity = observable.of if isinstance(observable.of, str) else "function"
        result = xarray.Dataset(variables, coords, attrs={"of": quantity})
        return with_invader_groups(result, observable.invasions)


def _warn_of_flags(result: "Dataset") -> None:
    """Give one warning for each flag that occurs, and one for failed paths."""
    other_dims = [dim for dim in result["flag"].dims if dim != "parameter"]
    for name, advice in ADVICE.items():
        is_flagged = (result["flag"] == name).any(other_dims).values
        if is_flagged.any():
            parameters = ", ".join(result["parameter"].values[is_flagged])
            warn(f"Some sensitivities to {parameters} are flagged {name!r} in .flag. {advice}")

    failed_paths = int(result["failed_paths"].sum())
    if failed_paths:
        warn(
            f"{failed_paths} paths failed and are left out of the means. Where that could matter, "
            "the standard error is inf. See failed_paths, and try a smaller dt."
        )


def window_sensitivity(
    model: Model,
    names: list[str],
    step_rule: StepRule,
    *,
    of: str | Callable[[PathStatistics], Any],
    grid: GridLike | None,
    species: str | Sequence[str] | None,
    kappa: float | None,
    u0: Any,
    paths: int | None,
    burn_in: float | None,
    elasticity: bool,
    check: bool,
    control_variates: bool | None,
    out: str | os.PathLike[str] | None,
    progress: bool | None,
    memory: float | None,
    **run_arguments: Any,
) -> "Dataset":
    """Return the slopes in the parameters `names`, with finite differences by `step_rule`.

    The keyword arguments are the user's, as `sensitivity` describes them. `run_arguments` are those
    that only say how to simulate, such as t1, dt and the seed.
    """
    points = Grid({}) if grid is None else parse_grid(model, grid, SLOPE_VARIABLES)
    invaders = None if species is None else named_species(model, "species", species)
    kappa = None if kappa is None else positive_number("kappa", kappa)
    observable = build_observable(model, of, invaders, kappa, burn_in)
    is_invasion_rate = bool(observable.invasions)

    grid_run = GridRun.of(
        model,
        points,
        u0=default_start(model, u0),
        paths=whole_number("paths", _DEFAULT_PATHS if paths is None else paths, minimum=2),
        burn_in=burn_in,
        # A step that is far too coarse is shortened as in `simulate`, but not for invasion rates.
        finite_window=not is_invasion_rate,
        **run_arguments,
    )
    job = DerivativeJob.of(
        observable,
        names,
        model_over(grid_run.run.model, points),
        check=flag("check", check),
        step=step_rule.relative_step,
    )
    if step_rule.relative_step is not None and not job.differenced:
        raise ValueError(
            "step is the step of finite differences, but all these slopes are taken by automatic "
            "differentiation. Add check=True, or leave out step."
        )
    if control_variates is True and not is_invasion_rate:
        raise ValueError("control_variates belongs to of='invasion_rate'. Leave it out.")
    estimator = estimator_name(control_variates, out, is_invasion_rate)

    # The options are stored with the result, so that it can be resumed or run again.
    options: dict[str, Any] = {
        "wrt": names,
        "of": observable.record(model),
        "species": invaders,
        "kappa": kappa,
        "check": job.check,
    }
    options |= step_rule.record() if job.differenced else {"step": None}
    if estimator:
        options["estimator"] = estimator
    options["elasticity"] = elasticity

    # The study is run only if the file `out` does not hold the finished result already.
    study = _WindowStudy(grid_run, job, step_rule, elasticity, estimator, progress)
    result = run_or_resume(
        grid_run,
        job,
        study.run,
        kind="sensitivity",
        options=options,
        width=job.width,
        out=out,
        progress=progress,
        memory=memory,
    )
    _warn_of_flags(result)
    return result
