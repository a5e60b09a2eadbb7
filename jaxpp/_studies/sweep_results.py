"""Run a sweep's job over its grid, name the results, and warn of those that cannot be trusted.

`sweep` and `phase_diagram` share these steps.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._checks import choice, warn
from .._estimators.groups import describe_joined
from .._execution.grid_run import GridRun, MeasureGrid
from .._execution.moments import Moments, MomentTable
from .._model.model import Model, structure_of
from .._model.negative_densities import negative_terms
from .._persistence.grid_averages import run_average_pilots
from .._persistence.grid_rates import PilotFindings, run_rate_pilots, summarise_rates
from .._persistence.invasion import Invasion
from .heavy_tails import HEAVY_TAIL, has_heavy_tail
from .risks import estimate_risk
from .sweep_job import SweepJob

if TYPE_CHECKING:
    from xarray import Dataset


# The job's outputs that become a mean and a standard error, each with its last dimension.
_MEANS = {
    "time_average": "state",
    "time_average_bias": "state",
    "second_moment": "state",
    "extinct_fraction": "species",
    "invasion_rate": "invader",
    "invasion_rate_bias": "invader",
}
SWEEP_VARIABLES = (
    *_MEANS,
    "extinct_fraction_lower",
    "extinct_fraction_upper",
    "extinction_threshold",
    "failed_paths",
    "residents_settled",
    "dt_used",
)
"""The names in a sweep's result, which no axis of its grid may have."""

# The means that can have a heavy tail, each with the power of the density that it averages.
_POWERS = {"time_average": 1, "second_moment": 2}
# An error is wide enough to warn of if it exceeds this fraction of the largest rate on the grid.
_WIDE_ERROR = 0.05


def named_species(model: Model, argument: str, selection: object) -> list[str]:
    """Check an argument that selects species, and return their names in the model's order.

    The selection is True for all species, False for none, one name, or a list of names.
    """
    if isinstance(selection, bool | np.bool_):
        return list(model.species) if selection else []
    entries = selection if isinstance(selection, list | tuple) else [selection]
    selected = {choice(f"species in {argument}", entry, model.species) for entry in entries}
    return [species for species in model.species if species in selected]


def _extinction_variables(grid_run: GridRun, table: MomentTable) -> dict[str, np.ndarray]:
    """Return the result's variables on extinction, each with the shape (*grid, species)."""
    crossed = np.round(table["crossed"].total)
    # No path is run at a point for which every affordable step is too coarse.
    not_run = grid_run.paths - table["crossed"].samples
    undecided = np.round(table["undecided"].total) + not_run
    risk = estimate_risk(crossed, undecided, grid_run.paths)
    return {
        "extinct_fraction": risk.probability,
        "extinct_fraction_se": risk.se,
        "extinct_fraction_lower": risk.lower,
        "extinct_fraction_upper": risk.upper,
        "extinction_threshold": grid_run.thresholds,
    }


def _standard_error(grid_run: GridRun, name: str, moments: Moments) -> np.ndarray:
    """Return the standard error of one of the means, or inf where it has a heavy tail."""
    # A stored result of revision 1 was made without that test, and is repeated without it.
    if name not in _POWERS or grid_run.run.plan.method.revision == 1:
        return moments.se
    grid = grid_run.grid
    by_point = Moments(*(field.reshape(grid.size, -1) for field in moments))
    is_heavy = has_heavy_tail(grid_run.run, grid.points(), by_point, _POWERS[name])
    return np.where(is_heavy.reshape(moments.total.shape), np.inf, moments.se)


def _unbounded_by_failures(grid_run: GridRun, moments: Moments, se: np.ndarray) -> np.ndarray:
    """Return the standard error, but inf where the paths that failed could move the mean more."""
    if grid_run.run.plan.method.revision == 1:  # A stored result is repeated as it was.
        return se
    return np.where(moments.lacks_too_many(grid_run.paths) & ~np.isnan(se), np.inf, se)


def _as_dataset(
    grid_run: GridRun, job: SweepJob, table: MomentTable, pilots: PilotFindings | None
) -> "Dataset":
    """Give the moments of the job's outputs their names and dimensions.

    Args:
        grid_run: The run, its grid and its number of paths.
        job: What was measured on each path.
        table: The moments over the paths of each of the job's outputs.
        pilots: What pilot runs found out about the invaders' residents, if any were run.
    """
    import xarray

    model = grid_run.run.model
    grid_dims = grid_run.grid.dims
    labels = {"state": list(model.states), "species": list(model.species)}

    # The invasion rates share the dimension "species", unless the extinctions need it for more.
    invaders = [invasion.species for invasion in job.invasions]
    needs_own_dim = job.averages and len(invaders) < len(model.species)
    invader_dim = "invader" if needs_own_dim else "species"
    if invaders:
        labels[invader_dim] = invaders

    variables = {}
    for name, last_dim in _MEANS.items():
        if name in table:
            dims = (*grid_dims, invader_dim if last_dim == "invader" else last_dim)
            variables[name] = (dims, table[name].mean)
            se = _standard_error(grid_run, name, table[name])
            variables[f"{name}_se"] = (dims, _unbounded_by_failures(grid_run, table[name], se))

    if "crossed" in table:
        for name, values in _extinction_variables(grid_run, table).items():
            variables[name] = ((*grid_dims, "species"), values)

    if pilots:
        # These replace the plain mean and error, since they allow for unsettled residents.
        step = float(grid_run.run.time_grid.h)
        rate, se, settled = summarise_rates(table["invasion_rate"], table["change"], pilots, step)
        dims = (*grid_dims, invader_dim)
        variables["invasion_rate"] = (dims, rate)
        se = _unbounded_by_failures(grid_run, table["invasion_rate"], se)
        variables["invasion_rate_se"] = (dims, se)
        variables["residents_settled"] = (dims, settled)

    sound_paths = table["failed"].samples - table["failed"].total
    variables["failed_paths"] = (grid_dims, (grid_run.paths - sound_paths).astype(np.int32))

    result = xarray.Dataset(variables)
    return result.assign_coords({dim: labels[dim] for dim in labels if dim in result.dims})


def with_invader_groups(result: "Dataset", invasions: Sequence[Invasion]) -> "Dataset":
    """Add the attribute `groups`, if some species can only be rare together, as one invader."""
    groups = dict.fromkeys(invasion.group for invasion in invasions if invasion.group)
    if not groups:
        return result
    return result.assign_attrs(groups=describe_joined(groups))


def measure_sweep(
    grid_run: GridRun,
    job: SweepJob,
    estimator: str | None,
    progress: bool | None,
    measure: MeasureGrid,
) -> "Dataset":
    """Make any pilot runs, then run the job over the whole grid, and name the results.

    Args:
        grid_run: The run, its grid and its number of paths.
        job: What to measure on each path.
        estimator: Which means get control variates, whose weights the pilots fit: "rates" for the
            invasion rates, "all" for the time averages too, or "plain" for none. With "plain",
            pilots still let the invaders' residents settle. With None there are no pilots at all.
        progress: The user's `progress=`, for the pilots' own bar.
        measure: Runs the job over a grid, and reads whatever an earlier call has already stored.
    """
    pilots = None
    if estimator and job.invasions:
        corrects = estimator != "plain"
        grid_run, pilots = run_rate_pilots(grid_run, job.invasions, corrects, progress)
    if estimator == "all" and job.averages:
        grid_run = run_average_pilots(grid_run, progress)
    result = _as_dataset(grid_run, job, measure(grid_run), pilots)
    return with_invader_groups(result, job.invasions)


def _warn_of_failed_paths(result: "Dataset", model: Model, paths: int) -> None:
    failed = result["failed_paths"].values
    if not failed.any():
        return
    sentences = [
        f"{failed.sum()} paths failed, at {np.count_nonzero(failed)} points of the grid, and are "
        "left out of the averages. Where that could matter, the standard error is inf. See "
        "failed_paths, and try a smaller dt."
    ]
    points_without_result = np.count_nonzero(failed == paths)
    if points_without_result:
        sentences.append(
            f"At {points_without_result} of them all failed, and the means are NaN. The model may "
            "be undefined there. Or an invasion rate was asked of a species that cannot be held "
            "rare, as under demographic noise."
        )
    sentences.append(negative_terms(structure_of(model)))
    warn(" ".join(sentences).rstrip())


def _warn_of_unsettled_residents(result: "Dataset", paths: int) -> None:
    rate = result["invasion_rate"]
    se = result["invasion_rate_se"]
    # A point at which every path failed has had its own warning.
    is_unsettled = ~result["residents_settled"] & (result["failed_paths"] < paths)

    without_rate = int((is_unsettled & rate.isnull()).sum())
    if without_rate:
        warn(
            f"{without_rate} invasion rates are NaN, because the resident species end in one of "
            "several states, by chance or by their start. Call invasion_rate at such a point to "
            "get the rate against each."
        )

    # Slow residents are worth a warning only where they hide the sign of the rate.
    hides_sign = (abs(rate) < se) & (se > _WIDE_ERROR * abs(rate).max())
    with_wide_error = int((is_unsettled & hides_sign).sum())
    if with_wide_error:
        warn(
            f"{with_wide_error} invasion rates have wide errors, because the resident species have "
            "not settled into their long-run behaviour. See residents_settled, and raise t1."
        )


def warn_of_unreliable_means(result: "Dataset", model: Model) -> None:
    """Warn of failed paths, unsettled residents, and means that are infinite or heavy-tailed.

    All of this is read from the result, so that one which comes from a file warns in the same way.
    """
    paths = int(result.attrs["paths"])
    _warn_of_failed_paths(result, model, paths)
    if "residents_settled" in result:
        _warn_of_unsettled_residents(result, paths)
    if paths == 1:
        warn("One path gives no standard error, so the errors are NaN. Raise paths.")
    if "time_average" in result and np.isinf(result["time_average"]).any():
        warn(
            "Some time averages are inf, because a density grew beyond the range of a float. Look "
            "for a species whose growth nothing limits, or lower t1."
        )
    for name in _POWERS:
        if name in result:
            is_heavy = np.isfinite(result[name].values) & np.isinf(result[f"{name}_se"].values)
            # A point at which paths failed has had its own warning.
            is_heavy &= (result["failed_paths"].values == 0)[..., None]
            if is_heavy.any():
                warn(f"{is_heavy.sum()} entries of {name} {HEAVY_TAIL}")
