"""What the user has fixed, what is to be reached, and the first guess at all the rest."""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

from .._checks import flag, positive_number, whole_number
from .._execution.adaptive import AdaptiveAlgorithm, Scheduler, TimeSettings
from .._execution.grid import Grid, check_points, with_parameters_enabled
from .._execution.preflight import fastest_rates_at_start, is_concrete, preflight, shortest_pulse
from .._execution.run import Run, build_run
from .._model.model import Model
from .._random.keys import BLOCK
from .._solver.schemes import weak_order
from .._terms.seasons import Seasonal
from .cases import CaseJob
from .groups import Groups

DEFAULT_BUDGET = 4e9
FIRST_STEPS = 2560
# Without a first run there is no answer at all, so it may take this multiple of the budget.
_OVERDRAFT = 4
_T = TypeVar("_T")


@dataclass
class Goal:
    """What a long-run study is to reach, what it may change for that, and what it may spend."""

    run: Run
    groups: Groups
    times: TimeSettings  # of the first run
    paths: int
    free: frozenset[str] = frozenset()  # of "t1", "dt" and "paths", those that may be refined
    tolerance: float | None = None  # None: take the settings as they are, and estimate no bias
    fastest_rate: float = 1.0  # the model's fastest rate at the start
    controls: bool = True
    budget: float = DEFAULT_BUDGET
    progress: bool | None = False
    z: float | None = None  # the standard errors that make a sign sure
    only_signs: bool = False  # stop as soon as a rate's sign is sure
    # The stretch from which unsettled residents get no more time, if the sign is sure all the same.
    patience: float = math.inf
    tolerance_is_default: bool = (
        False  # the tolerance is a default, and shrinks if the residents are slow
    )
    points: int = 1  # the sets of parameters that share the budget
    max_horizon_multiple: float = math.inf  # the most that a pilot may be stretched, if t1 is given
    executor: Any = None
    scheduler: Scheduler = None  # type: ignore[assignment]  # until `equip` makes it
    budget_ran_out: bool = False  # the budget has stopped a refinement

    @property
    def order(self) -> float:
        """The power of the step with which its bias falls."""
        return weak_order(self.run.structure, self.run.plan.method.scheme)

    @property
    def share(self) -> float:
        """The path-steps that one set of parameters may take."""
        return self.budget / self.points

    def tolerance_at(self, pace: float) -> float | None:
        """The tolerance for a case whose fastest rate, once it has settled, is `pace`."""
        if self.tolerance and self.tolerance_is_default:
            return self.tolerance * min(pace / self.fastest_rate, 1)
        return self.tolerance

    def equip(self, run: Run, rows: int = 2, shared: bool = False) -> None:
        """Make the bench on which the trials run, with so many of them in a tile."""
        self.run = with_random_time_offsets(run)
        self.scheduler = Scheduler(CaseJob(self.controls), self.run, rows, shared, self.executor)

    def affords(self, work: float) -> bool:
        """Whether so many more path-steps are within the budget. If not, that is noted in `short`.

        A point of a grid may always spend its own share, whatever the others have taken.
        """
        fits_budget = self.scheduler.spent + work <= self.budget
        fits_share = self.scheduler.spent_on_point + work <= self.share
        self.budget_ran_out |= not (fits_budget or fits_share)
        return fits_budget or fits_share

    def may_start(self, work: float) -> bool:
        """Whether to make a first run of so many path-steps, at one point."""
        return work <= _OVERDRAFT * self.share

    def solve(self, algorithm: AdaptiveAlgorithm[_T]) -> _T:
        return self.scheduler.solve(
            algorithm, self.budget, self.progress if self.tolerance else False
        )


def with_random_time_offsets(run: Run) -> Run:
    """The run, reading its rates at random times within each step if they jump in time."""
    has_edges = any(x.time_switch_parameters is not None for x in run.structure.functions)
    return run.with_method(
        random_time_offsets=has_edges or bool(run.structure.forcing(Seasonal).edges)
    )


def burn_in_and_window(run: Run, default_burn_in: bool) -> TimeSettings:
    time_grid = run.time_grid
    burn = int(time_grid.steps // 5 if default_burn_in else time_grid.burn_steps) // BLOCK * BLOCK
    return TimeSettings(float(time_grid.h), burn, int(time_grid.steps) - burn)


def fastest_rate_at_start(run: Run, grid: Grid) -> float:
    fastest, log, _ = fastest_rates_at_start(run, grid.points())
    return max(fastest, log) or 1.0


def choose_t1_and_dt(
    model: Model, grid: Grid, t1: Any, dt: Any, burn_in: float, **rest: Any
) -> tuple[float, float]:
    """Choose whichever of t1 and dt is None: a step that would do if doubled, and 2,560 steps."""
    blank = build_run(model, t1=1e-20, dt=1e-20, **rest)
    if not is_concrete(blank):
        raise ValueError("t1 and dt cannot be chosen under jit, vmap or grad. Give both.")
    check_points(blank, grid)
    events = blank.structure.fastest_event_rate(blank.with_changes(grid.points()).values)
    step = 2.0 ** math.floor(-math.log2(4 * max(fastest_rate_at_start(blank, grid), events)))
    if t1 is None:
        t1 = max(
            FIRST_STEPS * step, 5 * burn_in, 0 if dt is None else 640 * positive_number("dt", dt)
        )
    if dt is None:
        t1 = positive_number("t1", t1)
        feature = shortest_pulse(build_run(model, t1=t1, dt=t1 * 2e-9, **rest), grid.points())
        dt = t1 / 640 / 2 ** max(math.ceil(math.log2(t1 / 640 / min(step, feature / 8))), 0)
    return t1, dt


def _refuse_unaffordable(goal: Goal, given: dict[str, Any]) -> None:
    """Refuse settings of the user's whose first run alone would go far beyond the budget."""
    work = goal.paths * goal.times.steps
    if given and not goal.may_start(work):
        settings = " and ".join(f"{name}={float(value):g}" for name, value in given.items())
        raise ValueError(
            f"With {settings} the first run alone takes {work * goal.points:.2g} path-steps, far "
            f"beyond the budget of {goal.budget:.2g}. Leave out {' and '.join(given)}, or raise "
            "budget."
        )


def build_goal(
    model: Model,
    grid: Grid,
    *,
    t1: Any,
    dt: Any,
    paths: Any,
    burn_in: Any,
    tolerance: Any,
    control_variates: Any,
    budget: Any,
    progress: Any,
    usual_paths: int = 400,
    z: float | None = None,
    **rest: Any,
) -> tuple[Run, Goal]:
    """The run at its first settings, after its preflight; and the goal.

    With `z` only signs are wanted, and the tolerance says how small a rate is worth the work.
    """
    given = {"t1": t1, "dt": dt, "paths": paths}
    free = frozenset(name for name, value in given.items() if value is None)
    refines = tolerance is not None or z is not None or bool(free - {"paths"})
    model = with_parameters_enabled(model, grid.axes)
    burn = 0.0 if burn_in is None else positive_number("burn_in", burn_in, zero=True)
    if free - {"paths"}:
        t1, dt = choose_t1_and_dt(model, grid, t1, dt, burn, **rest)
    run = build_run(model, t1=t1, dt=dt, burn_in=burn, **rest)
    if is_concrete(run):
        check_points(run, grid)
    run = preflight(run, grid.points())
    if not run.plan.checked and (refines or grid.axes):
        raise ValueError(
            "This call runs on the host and cannot be traced. Under jit, vmap or grad, use "
            "simulate, or invasion_rate with t1 and dt and no tolerance."
        )
    if budget is not None and not refines:
        raise ValueError("budget limits the search for a tolerance. Give tolerance, or drop it.")
    pace = fastest_rate_at_start(run, grid) if run.plan.checked else 1.0
    follows_pace = tolerance is None
    if tolerance is not None:
        tolerance = positive_number("tolerance", tolerance)
    elif refines:
        tolerance = pace * (1e-4 if z else 1e-3)
    if paths is None:
        paths = 64 if refines else usual_paths
    goal = Goal(
        run=run,
        groups=Groups.of(model),
        times=burn_in_and_window(run, burn_in is None),
        paths=whole_number("paths", paths, minimum=2),
        free=free,
        tolerance=tolerance,
        fastest_rate=pace,
        controls=control_variates is None or flag("control_variates", control_variates),
        budget=DEFAULT_BUDGET if budget is None else positive_number("budget", budget),
        progress=None if progress is None else flag("progress", progress),
        z=z,
        only_signs=z is not None,
        tolerance_is_default=follows_pace,
        points=grid.size,
    )
    if refines:
        _refuse_unaffordable(goal, {name: x for name, x in given.items() if x is not None})
    return run, goal
