"""What `long_run` and the long-run `sensitivity` share: set-up, result and warnings."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._averages.adaptive_averages import Averages, Differences, long_run_averages, unanswered
from .._averages.generator import motion_of
from .._averages.outcomes import HEAVY
from .._averages.samples import CHUNK, Stencil
from .._checks import positive_number, warn
from .._equations.averages import expression_of
from .._estimators.cases import CaseJob
from .._estimators.first_run import build_goal
from .._estimators.goal import DEFAULT_BUDGET, Goal
from .._estimators.starts import default_start, whole_community
from .._execution import remote
from .._execution.adaptive import MOST_SAVED_POINTS, AdaptiveAlgorithm
from .._execution.grid import Grid, with_parameters_enabled
from .._execution.grid_run import GridRun
from .._execution.run import Run, build_run
from .._execution.sampled_rates import is_defined
from .._io.resuming import run_or_resume
from .._model.expression import Expression
from .._model.model import Model, structure_of
from .._model.model import default_start as typed_start
from .._model.negative_densities import negative_terms
from .._persistence.fates import CYCLES_TO_EXTINCTION, DEPENDS_ON_CHANCE, UNBOUNDED
from .._persistence.grid_points import at_every_point
from .._persistence.long_run_community import DEPENDS_ON_START, FAILED, SETTLED_FROM_U0, UNSETTLED
from .._slopes.difference_steps import (
    StepRule,
    choose_stencil,
    difference_step,
    parameter_sizes,
    size_at_unit_scale,
)
from .sweep_job import SweepJob

if TYPE_CHECKING:
    from xarray import Dataset

VARIABLES = (
    *("time_average", "time_average_error", "value_error", "gradient", "gradient_error"),
    *("elasticity", "outcome", "within_rtol", "t1_used", "dt_used", "paths_used", "failed_paths"),
    "step_used",
)
"""The names in a result, which no axis of its grid may have."""
_USUAL_STEPS = StepRule(relative_step=None, from_model=True)
_BUDGET_PER_ESTIMATE = 2e7  # path-steps, for each point's averages and for each slope of them
_MEMORY = 3e8  # bytes, for the saved points of all that is run at a time
ADVICE = {
    DEPENDS_ON_START: "give u0 to get the averages from one start",
    DEPENDS_ON_CHANCE: "paths from one start end in different ways; see verdict",
    UNBOUNDED: "see verdict",
    CYCLES_TO_EXTINCTION: "see verdict",
    HEAVY: "rare peaks hold so much of the mean that it has no error bar; try its logarithm",
    UNSETTLED: "no run that could be afforded has settled; raise budget or t1, or see verdict",
    FAILED: "paths failed, or the model is undefined there; try a smaller dt",
}


def _stencil(run: Run, name: str, size: float, given: float | None, fraction: float) -> Stencil:
    """Return the stencil for a parameter of this size, at a fraction of the usual step."""
    centre = float(run.value(name))
    step = fraction * float(difference_step(run, name, size, given, xp=np))
    rows = choose_stencil(run, name, step, keeps_sign=True, xp=np)
    offsets, weights, lower_weights = rows[:, rows[0] != 0]
    values = centre + offsets * step
    # A variance is changed through its root, which is what a grid or another slope names too.
    if root := run.structure.variables[name].square_of:
        shifts = [{root: np.sqrt(value)} for value in values]
    else:
        shifts = [{name: value} for value in values]
    return Stencil(shifts, weights / step, lower_weights / step, centre, step, size)


def _with_own_starts(model: Model, grid: Grid, start: np.ndarray) -> Grid:
    """Add to each point the default start that it would have by itself, if any differs."""
    # Only the parameters of this run are read, so any clock will do.
    run = build_run(with_parameters_enabled(model, grid.axes), u0=start, t1=1e-20, dt=1e-20)
    points = grid.points()
    starts = np.empty((grid.size, len(start)))
    with np.errstate(all="ignore"):
        for k in range(grid.size):
            at_point = run.with_changes({name: values[k] for name, values in points.items()})
            starts[k] = default_start(at_point.model, None, True)
    if np.all(starts == start):
        return grid
    for variable in run.structure.variables.values():
        if variable.state is not None:
            points[variable.name] = starts[:, variable.state]
    return Grid(points, listed=True)


@dataclasses.dataclass(frozen=True)
class Averaging:
    """A checked call for long-run averages, and for their slopes in the parameters `names`."""

    goal: Goal
    grid: Grid
    grid_with_starts: Grid  # the same points as they are run, which may differ in their u0 too
    expression: Expression | None
    names: Sequence[str]
    steps: StepRule
    rtol: float
    has_start: bool
    settings: dict[str, Any]  # the user's, for the record

    @staticmethod
    def of(
        model: Model,
        grid: Grid,
        names: Sequence[str] = (),
        steps: StepRule = _USUAL_STEPS,
        *,
        average: Any,
        rtol: Any,
        u0: Any,
        budget: Any,
        executor: Any,
        **arguments: Any,
    ) -> "Averaging":
        expression = None if average is None else expression_of(model, average)
        if (rtol := positive_number("rtol", rtol)) >= 1:
            raise ValueError(
                f"rtol is a share, and must be under 1, but got {rtol:g}. For 2% write 0.02."
            )

        variables = structure_of(with_parameters_enabled(model, grid.axes)).variables
        has_start = (
            u0 is not None
            or typed_start(model) is not None
            or any(variables[name].state is not None for name in grid.axes)
        )
        start = default_start(model, u0, True)
        grid_with_starts = grid
        if grid.axes and not has_start:
            grid_with_starts = _with_own_starts(model, grid, start)

        usual_budget = DEFAULT_BUDGET + _BUDGET_PER_ESTIMATE * grid.size * (1 + len(names))
        _, goal = build_goal(
            model,
            grid_with_starts,
            u0=start,
            tolerance=rtol,
            budget=usual_budget if budget is None else budget,
            **arguments,
        )
        # The rates that say who is there need the usual precision, whatever the averages need.
        goal = dataclasses.replace(
            goal, tolerance=1e-3 * goal.fastest_rate, executor=remote.check_executor(executor)
        )
        settings = {
            "average": expression and expression.record(),
            "rtol": rtol,
            "budget": budget and goal.budget,
            "control_variates": goal.controls,
            "chosen": sorted(goal.free | ({"u0"} if u0 is None else set())),
            "given": {name: arguments[name] for name in ("t1", "burn_in")},
        }
        return Averaging(
            goal=goal,
            grid=grid,
            grid_with_starts=grid_with_starts,
            expression=expression,
            names=names,
            steps=steps,
            rtol=rtol,
            has_start=has_start,
            settings=settings,
        )

    def _differences(self, run: Run) -> Differences:
        """Say how to take the slopes at one point, which the run's parameters hold."""
        rule = self.steps
        if not self.names:
            return Differences((), False)
        if rule.from_model:
            (sizes,) = parameter_sizes(run, Grid({}), self.names)
        else:
            sizes = [size_at_unit_scale(run, name, xp=np) or 1.0 for name in self.names]
        stencils = [
            partial(_stencil, run, name, float(size), rule.relative_step)
            for name, size in zip(self.names, sizes, strict=True)
        ]
        return Differences(stencils, step_is_given=rule.relative_step is not None)

    def solve(self) -> list[Averages]:
        """Find the averages at each point of the grid."""
        goal = self.goal
        grid = self.grid_with_starts
        run = goal.run
        has_generator = motion_of(run.structure, run.structure.variants(run.values)[0]) is not None
        job = CaseJob(
            goal.controls and not has_generator,
            averages=True,
            expression=self.expression,
            points=True,
        )
        run = run.with_compilation(shares_waiting_times=True).batched_over(
            [*grid.axes, *self.names]
        )
        # A point and its shifted copies run on the same noise, as may the points of a grid.
        rows = 8 if grid.size >= 8 else 5 if self.names else 2
        goal = goal.with_scheduler(run, rows, shared=rows > 2)
        failed = unanswered(np.full(len(self.labels), FAILED), len(self.names), goal.times)

        def each(changes: dict[str, Any]) -> AdaptiveAlgorithm[Averages]:
            if changes and not is_defined(run, {k: np.array([x]) for k, x in changes.items()})[0]:
                return failed
            # A grid may span orders of magnitude, so each point has its own scales.
            at_point = run.with_changes(changes)
            case = whole_community(at_point)._replace(changes=changes)
            differences = self._differences(at_point)
            return (
                yield from long_run_averages(
                    goal, case, job, self.rtol, self.has_start, differences
                )
            )

        # Each point keeps a chunk of saved float32 points for every shifted copy that it runs.
        copies = max(1 + 4 * len(self.names), 4)
        bytes_per_point = 4 * MOST_SAVED_POINTS * len(run.u0) * CHUNK * copies
        at_a_time = max(1, int(_MEMORY / bytes_per_point))
        return goal.solve(at_every_point(grid, each, goal, at_a_time, fallback=failed))

    @property
    def labels(self) -> Sequence[str]:
        return self.expression.labels if self.expression else self.goal.run.structure.states

    def _dataset(self) -> "Dataset":
        """With the averages as `value`, and their slopes as `gradient` if there are any."""
        import xarray

        found, outer = self.solve(), self.grid.dims
        last = "output" if self.expression else "state"

        def gathered(entries: Any) -> np.ndarray:
            array = np.array(list(entries))
            return array.reshape((*self.grid.shape, *array.shape[1:]))

        data: dict[str, Any] = {}
        for field, suffix in (("value", ""), ("se", "_se"), ("error", "_error")):
            array = gathered(getattr(x, field) for x in found)
            data[f"value{suffix}"] = (*outer, last), array[..., 0, :]
            if self.names:
                data[f"gradient{suffix}"] = (*outer, "parameter", last), array[..., 1:, :]
        data["outcome"] = (*outer, last), gathered(x.outcomes.astype(str) for x in found)
        within = gathered((x.error <= x.target) & ~x.no_events for x in found)
        data["within_rtol"] = (
            ((*outer, "parameter", last), within[..., 1:, :])
            if self.names
            else ((*outer, last), within[..., 0, :])
        )
        data["t1_used"] = outer, gathered(float(x.times.h * x.times.steps) for x in found)
        data["dt_used"] = outer, gathered(float(x.times.h) for x in found)
        data["paths_used"] = outer, gathered(np.int32(x.paths) for x in found)
        data["failed_paths"] = outer, gathered(np.int32(x.failed) for x in found)
        if self.names:
            data["step_used"] = (*outer, "parameter"), gathered(x.steps for x in found)
        name = (self.expression.text or "function") if self.expression else "time_average"
        attributes = {
            "of": name,
            "window": "long run",
            "t1": data["t1_used"][1].max().item(),
            "dt": data["dt_used"][1].min().item(),
            "paths": data["paths_used"][1].max().item(),
            "u0": np.array(self.goal.run.u0, float),
        }
        if no_events := sum(int(x.no_events.sum()) for x in found):
            attributes["no_events"] = no_events
        result = xarray.Dataset(data, {last: list(self.labels)}, attributes)
        is_number = self.expression and self.expression.is_number
        return result.squeeze(last, drop=True) if is_number else result

    def conduct(self, kind: str, options: dict[str, Any], finish: Any, out: Any) -> "Dataset":
        """Make the result, or read it from `out`, and warn of what it lacks.

        `finish` gives the dataset its study's own form.
        """
        goal, settings = self.goal, dict(self.settings)
        given, time_grid = settings.pop("given"), goal.run.time_grid
        t1 = given["t1"] or time_grid.h * time_grid.steps
        grid_run = GridRun(
            goal.run, self.grid, goal.paths, t1, given["burn_in"], executor=goal.executor
        )
        result = run_or_resume(
            grid_run,
            SweepJob(averages=True, invasions=()),
            lambda _: finish(self._dataset()),
            kind=kind,
            options=settings | options,
            out=out,
        )
        _warn(result, goal, self.rtol)
        return result


def _warn(result: "Dataset", goal: Goal, rtol: float) -> None:
    outcomes = result["outcome"]
    for outcome, advice in ADVICE.items():
        if count := int((outcomes == outcome).sum()):
            which = (
                f"{count} of {outcomes.size} averages have"
                if outcomes.size > 1
                else "The average has"
            )
            terms = f" {negative_terms(goal.run.structure)}".rstrip() * (outcome == FAILED)
            reason = f"{advice}. See .outcome.{terms}"
            warn(f"{which} the outcome {outcome!r}, and so no number: {reason}")
    if (outcomes == SETTLED_FROM_U0).any():
        warn("Some averages hold from u0 alone, and other starts end otherwise. See .outcome.")
    if no_events := result.attrs.get("no_events", 0):
        warn(
            "No path met the event that changes the average, so its error is an upper bound on "
            "what such events add. Lower rtol to search for longer."
        )
    is_unmet = ~result["within_rtol"] & ~outcomes.isin(list(ADVICE))
    if int(is_unmet.sum()) > no_events * result.sizes.get("parameter", 1):
        given = sorted({"t1", "dt", "paths"} - goal.free)
        fix = f"Leave out {' and '.join(given)}, or improve them." if given else "Raise rtol."
        if goal.spending.ran_out:
            fix = f"The budget of {goal.budget:.2g} path-steps ran out; raise budget."
        warn(f"Some errors are above rtol={rtol:g}; see .within_rtol. {fix}")
