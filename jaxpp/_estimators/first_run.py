"""What the user has fixed, what is to be reached, and the first guess at all the rest."""

import math
from typing import Any

from .._checks import flag, positive_number, whole_number
from .._execution.adaptive import TimeSettings
from .._execution.fastest_rates import fastest_rates_at_start
from .._execution.grid import Grid, check_points, with_parameters_enabled
from .._execution.preflight import is_concrete, preflight, shortest_pulse
from .._execution.run import Run, build_run
from .._model.model import Model
from .._random.keys import BLOCK
from .goal import DEFAULT_BUDGET, Goal
from .groups import Groups

FIRST_STEPS = 2560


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
