"""Turn the arguments of a long-run study into its first run and its goal.

The user may leave out any of t1, dt and paths. We then start from a short, cheap run on the model's
own time scale, and the study refines those settings until it meets its tolerance.
"""

import math
from collections.abc import Mapping
from typing import Any

from .._checks import flag, positive_number, warn, whole_number
from .._execution.adaptive import TimeSettings
from .._execution.budget import require_within_budget
from .._execution.fastest_rates import fastest_rates_at_start
from .._execution.grid import Grid, check_points, with_parameters_enabled
from .._execution.preflight import is_concrete, preflight, shortest_pulse
from .._execution.remote import check_executor
from .._execution.run import Run, build_run
from .._model.model import Model
from .._random.keys import BLOCK
from .goal import DEFAULT_BUDGET, Goal
from .groups import Groups
from .timescales import STEPS_IN_A_PULSE

FIRST_STEPS = 2560
"""The steps of a first run whose t1 and dt we choose: 512 of burn-in, and a window of 2,048."""

PLACEHOLDER_TIME = 1e-20
"""Stands for t1 and dt in a run of which only the model is read. No check finds it too long."""

# If the user gives one of t1 and dt, we choose the other so that there are at least so many steps.
_FEWEST_STEPS = FIRST_STEPS // 4
# The first step is at most the model's fastest time scale over this. It would still do if doubled,
# as it is in the runs that find its bias.
_STEPS_IN_FASTEST_TIME = 4
# By default the burn-in is one of so many parts of a run.
_PARTS_PER_BURN_IN = 5
# The rates are searched for short pulses in a run with steps of this fraction of t1, which is near
# the shortest step that a run may have.
_PULSE_SEARCH_STEP = 2e-9

# A study that refines its settings starts from so many paths. One that does not takes the second.
_FIRST_PATHS = 64
_PATHS_WITHOUT_REFINING = 400
# The default tolerances, as fractions of the model's fastest rate. A search for a sign stops as
# soon as the sign is sure, so it can afford to go on further where the rate is small.
RATE_TOLERANCE = 1e-3
_SIGN_TOLERANCE = 1e-4


def burn_in_and_window(run: Run, default_burn_in: bool) -> TimeSettings:
    """Split a run's steps into a burn-in of whole blocks, and the window that follows."""
    time_grid = run.time_grid
    steps = int(time_grid.steps)
    burn_steps = steps // _PARTS_PER_BURN_IN if default_burn_in else int(time_grid.burn_steps)
    burn_steps = burn_steps // BLOCK * BLOCK
    return TimeSettings(float(time_grid.h), burn_steps, steps - burn_steps)


def fastest_rate_at_start(run: Run, grid: Grid) -> float:
    """Return the model's fastest rate at u0 over all points of the grid; 1 if nothing moves."""
    to_resolve, log_speed, _ = fastest_rates_at_start(run, grid.points())
    return max(to_resolve, log_speed) or 1.0


def choose_t1_and_dt(
    model: Model,
    grid: Grid,
    t1: float | None,
    dt: float | None,
    burn_in: float,
    **run_options: Any,
) -> tuple[float, float]:
    """Choose whichever of t1 and dt is None, for a first run at every point of the grid.

    `run_options` are the other arguments of `build_run`, such as u0.
    """
    probe = build_run(model, t1=PLACEHOLDER_TIME, dt=PLACEHOLDER_TIME, **run_options)
    if not is_concrete(probe):
        raise ValueError("t1 and dt cannot be chosen under jit, vmap or grad. Give both.")
    check_points(probe, grid)

    # The step is a power of 2, so that a slight change in a parameter seldom changes it.
    event_rate = probe.structure.fastest_event_rate(probe.with_changes(grid.points()).values)
    fastest_rate = max(fastest_rate_at_start(probe, grid), event_rate)
    step = 2.0 ** math.floor(-math.log2(_STEPS_IN_FASTEST_TIME * fastest_rate))

    if t1 is None:
        t1 = max(FIRST_STEPS * step, _PARTS_PER_BURN_IN * burn_in)
        if dt is not None:
            t1 = max(t1, _FEWEST_STEPS * positive_number("dt", dt))
    if dt is None:
        t1 = positive_number("t1", t1)
        fine_run = build_run(model, t1=t1, dt=t1 * _PULSE_SEARCH_STEP, **run_options)
        step = min(step, shortest_pulse(fine_run, grid.points()) / STEPS_IN_A_PULSE)
        coarsest = t1 / _FEWEST_STEPS
        halvings = max(math.ceil(math.log2(coarsest / step)), 0)
        dt = coarsest / 2**halvings
    return t1, dt


def _refuse_unaffordable(goal: Goal, user_settings: Mapping[str, float]) -> None:
    """Refuse settings of the user's whose first run alone would go far beyond the budget."""
    work = goal.paths * goal.times.steps
    if not user_settings or goal.may_start(work):
        return
    listed = " and ".join(f"{name}={float(value):g}" for name, value in user_settings.items())
    raise ValueError(
        f"With {listed} the first run alone takes {work * goal.points:.2g} path-steps, far "
        f"beyond the budget of {goal.budget:.2g}. Leave out {' and '.join(user_settings)}, or "
        "raise budget."
    )


def build_goal(
    model: Model,
    grid: Grid,
    *,
    t1: float | None,
    dt: float | None,
    paths: int | None,
    burn_in: float | None,
    tolerance: float | None,
    control_variates: bool | None,
    budget: float | None,
    progress: bool | None,
    executor: object = None,
    z: float | None = None,
    **run_options: Any,
) -> tuple[Run, Goal]:
    """Check the arguments of a long-run study, and return its first run and its goal.

    Args:
        model: The model.
        grid: The points at which it is studied; an empty grid for the model as it is.
        t1, dt, paths, burn_in, tolerance, control_variates, budget, progress: The user's arguments,
            as in `invasion_rate`. None leaves the choice to us.
        executor: The user's `executor=`.
        z: If it is given, only the signs of rates are wanted, with so many standard errors to
            spare. The tolerance then says how small a rate is still worth the work.
        run_options: The other arguments of `build_run`, such as u0 and seed.
    """
    settings = {"t1": t1, "dt": dt, "paths": paths}
    user_settings = {name: value for name, value in settings.items() if value is not None}
    refines = tolerance is not None or z is not None or t1 is None or dt is None

    model = with_parameters_enabled(model, grid.axes)
    burn_time = 0.0 if burn_in is None else positive_number("burn_in", burn_in, zero=True)
    if t1 is None or dt is None:
        t1, dt = choose_t1_and_dt(model, grid, t1, dt, burn_time, **run_options)
    run = build_run(model, t1=t1, dt=dt, burn_in=burn_time, **run_options)
    if is_concrete(run):
        check_points(run, grid)
    run = preflight(run, grid.points())

    # The preflight can check a run only if none of its numbers is traced.
    is_on_host = run.plan.checked
    if not is_on_host and (refines or grid.axes):
        raise ValueError(
            "This call runs on the host and cannot be traced. Under jit, vmap or grad, use "
            "simulate, or invasion_rate with t1 and dt and no tolerance."
        )
    if not is_on_host and executor is not None:
        raise ValueError("executor cannot be used under jit, vmap or grad. Leave it out.")
    if not is_on_host and progress:
        warn("No progress can be shown under jit, vmap or grad. Leave out progress.")

    fastest_rate = fastest_rate_at_start(run, grid) if is_on_host else 1.0
    tolerance_is_default = tolerance is None
    if tolerance is not None:
        tolerance = positive_number("tolerance", tolerance)
    elif refines:
        tolerance = fastest_rate * (_SIGN_TOLERANCE if z else RATE_TOLERANCE)
    if paths is None:
        paths = _FIRST_PATHS if refines else _PATHS_WITHOUT_REFINING

    goal = Goal(
        run=run,
        groups=Groups.of(model),
        times=burn_in_and_window(run, default_burn_in=burn_in is None),
        paths=whole_number("paths", paths, minimum=2),
        free=frozenset(settings.keys() - user_settings.keys()),
        tolerance=tolerance,
        tolerance_is_default=tolerance_is_default,
        fastest_rate=fastest_rate,
        controls=control_variates is None or flag("control_variates", control_variates),
        z=z,
        only_signs=z is not None,
        budget=DEFAULT_BUDGET if budget is None else positive_number("budget", budget),
        points=grid.size,
        progress=None if progress is None else flag("progress", progress),
        executor=check_executor(executor),
    )
    if refines:
        _refuse_unaffordable(goal, user_settings)
    else:
        require_within_budget(budget, grid.size, goal.paths, goal.times.steps)
    return run, goal
