"""The adaptive parts of a phase diagram, in which each point chooses its own settings."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._estimators.cases import Case
from .._estimators.error_budget import Z_95
from .._estimators.goal import Goal
from .._estimators.starts import whole_community
from .._execution.adaptive import AdaptiveAlgorithm, run_together
from .._execution.grid import Grid
from .._execution.run import Run
from .._execution.sampled_rates import is_defined
from .._persistence.adaptive_rate import measure_rate
from .._persistence.assembly import Assembly
from .._persistence.community_model import CommunityModel, species_at_start
from .._persistence.fates import (
    CYCLES_TO_EXTINCTION,
    DIES_OUT,
    PERSISTS,
    UNBOUNDED,
    UNDECIDED,
    FateOutcome,
)
from .._persistence.grid_points import Point, at_every_point, goal_for_grid
from .._persistence.invasion import Invasion
from .._persistence.judge import judge
from .._persistence.measured_rate import MeasuredRate
from .graph import community_model_for
from .lone_invader import ExactRate, rate_in_empty_habitat

if TYPE_CHECKING:
    from xarray import Dataset


class _Cell(NamedTuple):
    """One species' rate at one point. Result files store these fields by their names."""

    invasion_rate: float = np.nan
    invasion_rate_se: float = np.nan
    invasion_rate_error: float = np.nan
    residents_settled: bool = False
    t1_used: float = np.nan
    dt_used: float = np.nan
    paths_used: np.int32 = np.int32(0)
    sign: np.int8 = np.int8(0)
    failed_paths: np.int32 = np.int32(0)


ADAPTIVE_VARIABLES = (*_Cell._fields, "fate", "persists")
"""The names of all the variables that this module can put into a result."""


def _cell(rate: MeasuredRate) -> _Cell:
    estimate = rate.estimate()
    cell = _Cell(
        residents_settled=bool(estimate.settled) and not rate.attractors,
        t1_used=estimate.t1,
        dt_used=estimate.dt,
        paths_used=np.int32(estimate.paths),
        sign=np.int8(0 if estimate.failed else rate.sign()),
        failed_paths=np.int32(estimate.failed),
    )
    # A species that cannot be held rare has a sign, but no rate.
    if not np.isfinite(rate.value):
        return cell
    return cell._replace(
        invasion_rate=rate.value,
        invasion_rate_se=float(estimate.se),
        invasion_rate_error=rate.error,
    )


def _exact_cell(rate: ExactRate) -> _Cell:
    return _Cell(
        invasion_rate=rate.value,
        invasion_rate_se=rate.error / Z_95,
        invasion_rate_error=rate.error,
        residents_settled=True,
        t1_used=0.0,
        dt_used=0.0,
        sign=np.int8(np.sign(rate.value) if abs(rate.value) > rate.error else 0),
    )


def _measured_cell(goal: Goal, case: Case) -> AdaptiveAlgorithm[_Cell]:
    """Find one rate at one point, by a formula if there is one and no paths were asked for."""
    if goal.reuses_pilots and goal.controls:
        exact = rate_in_empty_habitat(goal.run, case)
        if exact:
            return _exact_cell(exact)
    rate = yield from measure_rate(goal, case)
    return _cell(rate)


def refined_rates(run: Run, grid: Grid, goal: Goal, invasions: Sequence[Invasion]) -> "Dataset":
    """Refine each rate at each point, until its sign is sure or the tolerance is met."""
    import xarray

    whole = whole_community(run)
    goal = goal_for_grid(goal, run, grid)

    def cells_at(point: Point) -> AdaptiveAlgorithm[list[_Cell]]:
        cases = [invasion.case(whole._replace(changes=point)) for invasion in invasions]
        return (yield from run_together(_measured_cell(goal, case) for case in cases))

    # If a point raises an error, all its paths count as failed.
    failure = [_Cell(failed_paths=np.int32(goal.paths))] * len(invasions)
    algorithm = at_every_point(grid, cells_at, goal, fallback=failure)
    by_point = goal.solve(algorithm, "phase_diagram")
    cells = [cell for at_point in by_point for cell in at_point]

    result = xarray.Dataset()
    for name, values in zip(_Cell._fields, zip(*cells, strict=True), strict=True):
        result[name] = (*grid.dims, "species"), np.reshape(values, (*grid.shape, len(invasions)))
    result["failed_paths"] = result["failed_paths"].max("species")
    return result.assign_coords(species=list(run.structure.members))


def fates_over_grid(
    run: Run, grid: Grid, goal: Goal, paths: int
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Reach a verdict at each point, with so many paths from u0. Return "fate" and "persists"."""
    model = community_model_for(run, goal, grid)
    groups = model.groups
    all_undecided: list[FateOutcome] = [UNDECIDED] * len(groups.species)

    def fates_at(point: Point) -> AdaptiveAlgorithm[list[FateOutcome]]:
        as_columns = {name: np.array([value]) for name, value in point.items()}
        if not is_defined(run, as_columns).item():
            return all_undecided
        assembly = Assembly(CommunityModel(model.goal, model.whole._replace(changes=point)))
        start = species_at_start(run.with_changes(point), groups)
        judgement = yield from judge(assembly, start, paths)
        return [judgement.fates[groups.place(name)].outcome for name in groups.species]

    algorithm = at_every_point(grid, fates_at, model.goal, fallback=all_undecided)
    by_point = model.goal.solve(algorithm, "phase_diagram")
    fates = np.reshape(by_point, (*grid.shape, len(groups.species)))
    persists = np.zeros(fates.shape, np.int8)
    persists[np.isin(fates, (PERSISTS, UNBOUNDED))] = 1
    persists[np.isin(fates, (DIES_OUT, CYCLES_TO_EXTINCTION))] = -1
    dims = (*grid.dims, "species")
    return {"fate": (dims, fates), "persists": (dims, persists)}
