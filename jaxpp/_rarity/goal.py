"""What the user has fixed, what is to be reached, and the first guess at all the rest."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import flag, is_traced, number, whole
from .._engine.schemes import weak_order
from .._model.form import Form
from .._model.model import Model, form_of, values_of
from .._random.keys import BLOCK
from .._rates.scales import natural_scales
from .._running.grid import Grid, check_points, with_room_for
from .._running.preflight import is_concrete, preflight, shortest_feature, speeds
from .._running.run import Run, build_run
from .._running.trials import Bench, Times
from .cases import Follow

BUDGET = 4e9
_STEPS = 2560


@dataclass
class Goal:
    form: Form
    values: dict[str, Any]
    times: Times
    paths: int
    free: frozenset[str]  # of "t1", "dt" and "paths", those that may be refined
    tolerance: float | None  # None: take the settings as they are, and estimate no bias
    pace: float  # the model's fastest rate
    order: float  # of the step's bias
    controls: bool
    budget: float
    progress: bool | None
    z: float | None = None  # the standard errors that make a sign sure
    signs_suffice: bool = True  # stop as soon as one is
    executor: Any = None
    bench: Any = None
    short: bool = False  # the budget has stopped a refinement

    def equip(self, run: Run, rows: int, shared: bool = False) -> None:
        light = self.z is not None or not self.tolerance or self.tolerance > 2e-4 * self.pace
        self.bench = Bench(Follow(self.controls), run, rows, shared, self.executor, light)

    def affords(self, work: float) -> bool:
        self.short |= (over := self.bench.spent + work > self.budget)
        return not over

    def solve(self, procedure: Any) -> Any:
        return self.bench.solve(procedure, self.budget, self.progress if self.tolerance else False)


def default_start(model: Model, u0: Any, natural: bool = False) -> Any:
    """Ones; if `natural`, the model's own scales where its units put those far from 1."""
    form, values = form_of(model), values_of(model)
    if u0 is not None:
        return u0
    if natural and not is_traced(values) and not any(map(np.ndim, values.values())):
        scales = natural_scales(form.rates, form.variants(values)[0])
        if np.any(abs(np.log10(scales)) > 2):
            return scales
    return np.ones(len(form.states))


def window_of(run: Run, default_burn_in: bool) -> Times:
    clock = run.clock
    burn = int(clock.steps // 5 if default_burn_in else clock.burn_steps) // BLOCK * BLOCK
    return Times(float(clock.h), burn, int(clock.steps) - burn)


def _pace(run: Run, grid: Grid) -> float:
    fastest, log, _ = speeds(run, grid.points())
    return max(fastest, log) or 1.0


def first_clock(model: Model, grid: Grid, t1: Any, dt: Any, burn_in: float, **rest: Any) -> Any:
    """A step at which twice its length would still do, and 2,560 such steps."""
    blank = build_run(model, t1=1e-20, dt=1e-20, **rest)
    if not is_concrete(blank):
        raise ValueError("t1 and dt cannot be chosen under jit, vmap or grad. Give both.")
    check_points(blank, grid)
    spread = blank.changed(grid.points()).values
    variants = blank.form.variants(spread)
    events = max(np.max(x.frequency(p)) for p in variants for x in blank.form.active)
    step = 2.0 ** math.floor(-math.log2(4 * max(_pace(blank, grid), events)))
    if t1 is None:
        memory = max(np.max(x.persistence(p)) for p in variants for x in blank.form.active)
        t1 = max(
            _STEPS * step, 5 * burn_in, 100 * memory, 0 if dt is None else 640 * number("dt", dt)
        )
    if dt is None:
        t1 = number("t1", t1)
        feature = shortest_feature(build_run(model, t1=t1, dt=t1 * 2e-9, **rest), grid.points())
        dt = t1 / 640 / 2 ** max(math.ceil(math.log2(t1 / 640 / min(step, feature / 8))), 0)
    return t1, dt


def aim(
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
    model = with_room_for(model, grid.axes)
    burn = 0.0 if burn_in is None else number("burn_in", burn_in, zero=True)
    if free - {"paths"}:
        t1, dt = first_clock(model, grid, t1, dt, burn, **rest)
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
    pace = _pace(run, grid) if run.plan.checked else 1.0
    if tolerance is not None:
        tolerance = number("tolerance", tolerance)
    elif refines:
        tolerance = pace * (1e-4 if z else 1e-3)
    return run, Goal(
        run.form,
        run.values,
        window_of(run, burn_in is None),
        (64 if refines else usual_paths) if paths is None else whole("paths", paths, minimum=2),
        free,
        tolerance,
        pace,
        weak_order(run.form, run.plan.scheme),
        control_variates is None or flag("control_variates", control_variates),
        BUDGET if budget is None else number("budget", budget),
        None if progress is None else flag("progress", progress),
        z,
    )
