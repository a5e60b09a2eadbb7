"""`phase_diagram`: every species' invasion rate over two parameters."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from .._checks import flag, positive_number, whole_number
from .._estimators.first_run import build_goal
from .._estimators.goal import DEFAULT_BUDGET, Goal
from .._estimators.starts import default_start, whole_community
from .._execution import remote
from .._execution.adaptive import AdaptiveAlgorithm, run_together
from .._execution.grid import Grid, model_over, parse_grid
from .._execution.grid_run import GridRun, MeasureGrid
from .._execution.run import Run
from .._execution.sampled_rates import is_defined
from .._io.resuming import run_or_resume
from .._model.model import Model
from .._model.published import regions_of
from .._persistence.adaptive_rate import measure
from .._persistence.assembly import Assembly, started
from .._persistence.estimator_names import estimator_name
from .._persistence.fates import CYCLES_TO_EXTINCTION, DIES_OUT, PERSISTS, UNBOUNDED, UNDECIDED
from .._persistence.grid_points import at_every_point, rows_for
from .._persistence.invasion import Invasion
from .._persistence.judge import judge
from .graph import assembly_for, warn_if_short
from .sweep_job import SweepJob
from .sweep_results import (
    SWEEP_VARIABLES,
    measure_sweep,
    warn_of_unreliable_means,
    with_invader_groups,
)

if TYPE_CHECKING:
    from xarray import Dataset

_REFINED = {
    "invasion_rate": "value",
    "invasion_rate_se": "se",
    "invasion_rate_error": "error",
    "residents_settled": "settled",
    **{f"{name}_used": name for name in ("t1", "dt", "paths")},
}
_VARIABLES = (*SWEEP_VARIABLES, *_REFINED, "sign", "published", "fate", "persists")


def _refined_rates(run: Run, grid: Grid, goal: Goal, invasions: Sequence[Invasion]) -> "Dataset":
    """Each rate to its own settings: until its sign is known, or the tolerance is met."""
    import xarray

    community = whole_community(run)

    def each(changes: dict[str, Any]) -> AdaptiveAlgorithm[Any]:
        at = community._replace(changes=changes)
        found = yield from run_together(measure(goal, x.case(at)) for x in invasions)
        rates = [x.estimate() for x in found]
        signs = [x.sign(3) for x in found]
        columns = [[getattr(x, name) for x in rates] for name in (*_REFINED.values(), "failed")]
        return [*columns, signs, [bool(x.attractors) for x in rates]]

    goal = goal.with_scheduler(run.with_compilation(shares_waiting_times=True), *rows_for(grid))
    # A point that fails has no rate, errors or settings, and all its paths count as failed.
    blank = {"settled": False, "paths": 0, "failed": goal.paths, "sign": 0, "several": False}
    fields = (*_REFINED.values(), "failed", "sign", "several")
    failure = [[blank.get(field, np.nan)] * len(invasions) for field in fields]
    table = np.array(goal.solve(at_every_point(grid, each, goal, fallback=failure)), float)
    *columns, failed, sign, several = np.moveaxis(table, 1, 0).reshape(
        -1, *grid.shape, len(invasions)
    )
    data, known = dict(zip(_REFINED, columns, strict=True)), np.isfinite(columns[0])
    data |= {name: np.where(known, data[name], np.nan) for name in list(_REFINED)[:3]}
    data["residents_settled"] = (data["residents_settled"] > 0) & (several == 0)
    data["paths_used"] = data["paths_used"].astype(np.int32)
    data["sign"] = np.where(failed > 0, 0, sign).astype(np.int8)
    result = xarray.Dataset({name: ((*grid.dims, "species"), x) for name, x in data.items()})
    result["failed_paths"] = grid.dims, failed.max(axis=-1).astype(np.int32)
    return result.assign_coords(species=list(run.structure.members))


def _fates(run: Run, grid: Grid, goal: Goal, paths: int) -> dict[str, Any]:
    prepared = assembly_for(run, goal, grid)
    goal = prepared.goal
    whole_ = prepared.whole
    groups = goal.groups
    undecided = [UNDECIDED] * len(groups.species)

    def each(changes: dict[str, Any]) -> AdaptiveAlgorithm[list[str]]:
        if not is_defined(run, {name: np.array([x]) for name, x in changes.items()})[0]:
            return undecided
        assembly = Assembly(goal, whole_._replace(changes=changes))
        fates, _ = yield from judge(assembly, started(run.with_changes(changes), groups), paths)
        return [fates[groups.place(name)].outcome for name in groups.species]

    outcomes = goal.solve(at_every_point(grid, each, goal, fallback=undecided))
    found = np.reshape(outcomes, (*grid.shape, -1))
    persists = np.isin(found, (PERSISTS, UNBOUNDED)).astype(np.int8) - np.isin(
        found, (DIES_OUT, CYCLES_TO_EXTINCTION)
    )
    return {
        "fate": ((*grid.dims, "species"), found),
        "persists": ((*grid.dims, "species"), persists),
    }


def phase_diagram(
    model: Model,
    grid: Mapping[str, Any],
    *,
    t1: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    u0: Any = None,
    burn_in: float | None = None,
    kappa: float | None = None,
    step_bias: bool = False,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    memory: float | None = None,
    seed: Any = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    persistence: bool = False,
    tolerance: float | None = None,
    control_variates: bool | None = None,
    budget: float | None = None,
    executor: Any = None,
) -> "Dataset":
    """Who can invade, over a grid of two axes; `plot.phase_diagram` draws it.

    Args:
        model: a `Model`.
        grid: a dict of two axes, named as in `sweep`.
        t1, dt, paths, u0, burn_in: as in `invasion_rate`; with t1 and dt, paths is 128 by
            default.
        kappa: adds the region of the model's published bounds with this κ.
        step_bias, out, progress, memory, executor: as in `sweep`.
        seed, key, scheme, sampler: as in `simulate`.
        persistence: also reach a `verdict` at each point.
        tolerance: refine each rate until its sign is known or its error is this small; 1e-4 of the
            model's fastest rate if t1 or dt is left out.
        control_variates: False for plain means.
        budget: the path-steps for refining; by default 4e9, and 2e6 more for each rate.

    Returns:
        `invasion_rate` and its `_se` (..., species); `sign`, which is +1, -1, or 0 within three
        standard errors of zero; `residents_settled`; and, for a model that a paper covers,
        `published` (..., claim): where each of its sufficient conditions holds.
        With a tolerance, `sign` allows for the biases,
        and there are `invasion_rate_error`,
        `t1_used`, `dt_used` and `paths_used`. With `persistence`, `fate` is the verdict's outcome,
        and `persists` is +1, -1, or 0 for chance and undecided.

    >>> import jaxpp as pp
    >>> grid = {"sigma1": [0.2, 1.3], "d2": [0.01, 0.1]}
    >>> ds = pp.phase_diagram(pp.preset("wu-yuan/fig3").model, grid, t1=200.0, dt=0.25)
    >>> ds.sign.sel(species="predator").values.tolist()
    [[1, -1], [-1, -1]]
    """
    points = parse_grid(model, grid, _VARIABLES)
    if points.listed or len(points.shape) != 2 or min(points.shape) < 2:
        raise ValueError(
            "A phase diagram's grid is a dict of two axes, each of two or more values."
        )
    kappa = None if kappa is None else positive_number("kappa", kappa)
    refines = tolerance is not None or t1 is None or dt is None
    if budget is not None and not (refines or persistence):
        raise ValueError("budget limits the search for a tolerance. Give tolerance, or drop it.")
    if flag("step_bias", step_bias) and refines:
        raise ValueError("With a tolerance the step's bias is in the error. Leave out step_bias.")
    method = estimator_name(control_variates, out, True)
    arguments = dict(
        u0=default_start(model, u0, t1 is None or dt is None), t1=t1, dt=dt, burn_in=burn_in,
        seed=seed, key=key, scheme=scheme, sampler=sampler,
    )  # fmt: skip
    count = 128 if paths is None else whole_number("paths", paths, minimum=2)
    options: dict[str, Any] = {"kappa": kappa, "step_bias": bool(step_bias)}
    options |= {"estimator": method} if method else {}
    goal = None
    if flag("persistence", persistence) or refines:
        usual = DEFAULT_BUDGET + 2e6 * points.size * len(model.species)
        run, goal = build_goal(
            model, points, **arguments, paths=paths, tolerance=tolerance, z=3.0, progress=progress,
            control_variates=method != "plain", budget=usual if budget is None else budget,
        )  # fmt: skip
        goal = dataclasses.replace(goal, executor=remote.check_executor(executor))
        grid_run = GridRun(
            run=run.batched_over(list(points.axes)),
            grid=points,
            paths=goal.paths if refines else count,
            t1=t1 or run.time_grid.h * run.time_grid.steps,
            burn_in=burn_in,
            executor=goal.executor,
        )
        options |= {"persistence": bool(persistence), "chosen": sorted(goal.free)}
        options |= {"tolerance": tolerance and goal.tolerance, "budget": budget and goal.budget}
    else:
        grid_run = GridRun.of(model, points, paths=count, executor=executor, **arguments)
    claims = regions_of(model_over(grid_run.run.model, points), kappa)
    invasions = tuple(Invasion.of(model, species, burn_in=burn_in) for species in model.species)
    means = SweepJob(averages=False, invasions=invasions, step_bias=bool(step_bias))

    def study(measured: MeasureGrid) -> "Dataset":
        if goal and refines:
            result = _refined_rates(grid_run.run, points, goal, invasions)
        else:
            result = measure_sweep(grid_run, means, method, measured)
            rate = result["invasion_rate"]
            clear = abs(rate) > 3 * result["invasion_rate_se"]
            result["sign"] = rate.copy(data=np.where(clear, np.sign(rate), 0).astype(np.int8))
        if goal and persistence:
            result = result.assign(_fates(grid_run.run, points, goal, count))
        result = with_invader_groups(result, invasions)
        if not claims:
            return result
        holds = np.stack([np.broadcast_to(mask, points.shape) for mask in claims.values()], axis=-1)
        result["published"] = (*points.dims, "claim"), holds
        return result.assign_coords(claim=list(claims))

    result = run_or_resume(
        grid_run,
        means,
        study,
        kind="phase_diagram",
        options=options,
        out=out,
        progress=progress,
        memory=memory,
    )
    warn_of_unreliable_means(result, model)
    if goal:
        warn_if_short(goal)
    return result
