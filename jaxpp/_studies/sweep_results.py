"""`sweep`: ensemble means over a grid of parameters."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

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

GridLike = Mapping[str, Any] | Sequence[Mapping[str, Any]]
_LAST_DIMENSIONS = {
    "time_average": "state",
    "time_average_bias": "state",
    "second_moment": "state",
    "extinct_fraction": "species",
    "invasion_rate": "invader",
    "invasion_rate_bias": "invader",
}
SWEEP_VARIABLES = (
    *_LAST_DIMENSIONS,
    "extinct_fraction_lower",
    "extinct_fraction_upper",
    "extinction_threshold",
    "failed_paths",
    "residents_settled",
    "dt_used",
)
_POWERS = {"time_average": 1, "second_moment": 2}


def named_species(model: Model, name: str, given: Any) -> list[str]:
    """The species that an argument names: True for all, one name, or a list."""
    if isinstance(given, bool | np.bool_):
        return list(model.species) if given else []
    listed = given if isinstance(given, list | tuple) else [given]
    chosen = {choice(f"species in {name}", entry, model.species) for entry in listed}
    return [species for species in model.species if species in chosen]


def _risks(grid_run: GridRun, table: MomentTable) -> dict[str, np.ndarray]:
    """The variables on extinction, each with the grid's shape and then the species."""
    crossed = np.round(table["crossed"].total)
    not_run = grid_run.paths - table["crossed"].samples
    risk = estimate_risk(crossed, np.round(table["undecided"].total) + not_run, grid_run.paths)
    return {
        "extinct_fraction": risk.probability,
        "extinct_fraction_se": risk.se,
        "extinct_fraction_lower": risk.lower,
        "extinct_fraction_upper": risk.upper,
        "extinction_threshold": grid_run.thresholds,
    }


def _standard_error(grid_run: GridRun, table: MomentTable, name: str) -> np.ndarray:
    """That of one of the means; inf for an average with a heavy tail."""
    moments = table[name]
    if name not in _POWERS or grid_run.run.plan.method.revision == 1:
        return moments.se
    by_point = Moments(*(x.reshape(grid_run.grid.size, -1) for x in moments))
    is_heavy = has_heavy_tail(grid_run.run, grid_run.grid.points(), by_point, _POWERS[name])
    return np.where(is_heavy.reshape(moments.total.shape), np.inf, moments.se)


def means_dataset(
    grid_run: GridRun, means: SweepJob, table: MomentTable, doubts: PilotFindings | None
) -> "Dataset":
    """Give the measured moments their names and dimensions."""
    import xarray

    model, dims = grid_run.run.model, grid_run.grid.dims
    rated = [invasion.species for invasion in means.invasions]
    # The rates share the dimension "species", unless it is taken by a longer list.
    rate_dim = "invader" if means.averages and len(rated) < len(model.species) else "species"
    labels = {"state": list(model.states), "species": list(model.species), rate_dim: rated}
    if not rated:
        labels["species"] = list(model.species)
    data: dict[str, Any] = {}
    for name, dim in _LAST_DIMENSIONS.items():
        last = rate_dim if dim == "invader" else dim
        if name in table:
            data[name] = ((*dims, last), table[name].mean)
            data[f"{name}_se"] = ((*dims, last), _standard_error(grid_run, table, name))
    if "crossed" in table:
        data |= {name: ((*dims, "species"), x) for name, x in _risks(grid_run, table).items()}
    if doubts:
        found = summarise_rates(
            table["invasion_rate"], table["change"], doubts, float(grid_run.run.time_grid.h)
        )
        names = ("invasion_rate", "invasion_rate_se", "residents_settled")
        data |= {name: ((*dims, rate_dim), x) for name, x in zip(names, found, strict=True)}
    sound = table["failed"].samples - table["failed"].total
    data["failed_paths"] = (dims, (grid_run.paths - sound).astype(np.int32))
    result = xarray.Dataset(data)
    return result.assign_coords({dim: v for dim, v in labels.items() if dim in result.dims})


def with_invader_groups(result: "Dataset", invasions: Sequence[Invasion]) -> "Dataset":
    """Add the attribute `groups`, if any species were held rare as one."""
    joined = dict.fromkeys(x.group for x in invasions if x.group)
    return result.assign_attrs(groups=describe_joined(joined)) if joined else result


def measure_sweep(
    grid_run: GridRun, means: SweepJob, method: str | None, measured: MeasureGrid
) -> "Dataset":
    """Run the pilots that the `method` calls for, then the batch itself, and name the results."""
    doubts = None
    if method and means.invasions:
        grid_run, doubts = run_rate_pilots(grid_run, means.invasions, corrects=method != "plain")
    if method == "all" and means.averages:
        grid_run = run_average_pilots(grid_run)
    return with_invader_groups(
        means_dataset(grid_run, means, measured(grid_run), doubts), means.invasions
    )


def warn_of_unreliable_means(result: "Dataset", model: Model) -> None:
    """Warn of failed paths, unsettled residents, and means that are infinite or heavy-tailed."""
    failed, paths = result["failed_paths"].values, int(result.attrs["paths"])
    if failed.any():
        whole = int((failed == paths).sum())
        undefined = (
            f" At {whole} of them all failed, and the means are NaN: the model may be undefined "
            "there, or a species cannot be held rare, as under demographic noise."
        )
        warn(
            f"{failed.sum()} paths failed, at {np.count_nonzero(failed)} points, and are left out "
            f"of the averages; see failed_paths, and try a smaller dt.{undefined if whole else ''} "
            f"{negative_terms(structure_of(model))}".rstrip()
        )
    if "residents_settled" in result:
        rate, se = result["invasion_rate"], result["invasion_rate_se"]
        unsettled = ~result["residents_settled"] & (result["failed_paths"] < paths)
        if count := int((unsettled & rate.isnull()).sum()):
            warn(
                f"{count} invasion rates are NaN, as their residents end in several states. "
                "invasion_rate gives the rate at each."
            )
        if count := int((unsettled & (abs(rate) < se) & (se > 0.05 * abs(rate).max())).sum()):
            warn(
                f"{count} invasion rates have wide errors, as their residents have not settled; "
                "see residents_settled. Raise t1."
            )
    if paths == 1:
        warn("One path gives no standard error, so the errors are NaN. Raise paths.")
    if "time_average" in result and np.isinf(result["time_average"]).any():
        warn("Some time averages are inf: there a density grew beyond the range of a float.")
    for name in _POWERS:
        if name in result:
            is_heavy = np.isfinite(result[name].values) & np.isinf(result[f"{name}_se"].values)
            if is_heavy.any():
                warn(f"{is_heavy.sum()} entries of {name} {HEAVY_TAIL}")
