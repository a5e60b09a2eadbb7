"""Choose the time step of an experiment file that gives none.

One step must serve the whole grid. We ask `pp.suggest_dt` at the grid's corners, where the rates
and the noise are most extreme, and take the least of its answers.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jaxpp as pp

from .._execution.fastest_rates import fastest_rates_at_start
from .._execution.grid import Grid, with_parameters_enabled
from .._execution.run import build_run
from .experiment import Experiment

# Each corner costs a search for a step, so beyond three axes only two opposite ones are tried.
_MOST_CORNERS = 8

# A step is first sought over this many of the model's fastest time scales, which is quick.
_TIME_SCALES = 250
# It is then checked over the whole run, unless that takes more steps than this.
_MOST_CHECKED_STEPS = 2**17

Corner = dict[str, float]
"""A value for each axis of the grid. Without a grid there is one corner, which is empty."""


class _Step(NamedTuple):
    """A step, and the time up to which its bias is known to be within the tolerance."""

    dt: float
    checked_until: float


def with_dt(experiment: Experiment) -> Experiment:
    """Return the experiment with a dt. If it had none, tell the user which was chosen."""
    if "dt" in experiment.run:
        return experiment

    candidates = [_step_at(experiment, corner) for corner in _corners(experiment.grid)]
    steps = [step for step in candidates if step is not None]
    if not steps:
        raise ValueError(
            "dt cannot be chosen, as the model is undefined at the grid's corners. Give dt."
        )
    dt = float(min(step.dt for step in steps))
    checked_until = min(step.checked_until for step in steps)

    message = (
        f"No dt was given, so jaxpp chose dt = {dt:g}, which keeps the bias from the time step "
        f"under {experiment.tolerance:g}."
    )
    if checked_until < experiment.run["t1"]:
        message += (
            f" That was checked up to t = {checked_until:.3g}. If the step proves far too coarse "
            "later on, it is shortened."
        )
    print(message)
    return dataclasses.replace(experiment, run=experiment.run | {"dt": dt})


def _corners(grid: Grid) -> list[Corner]:
    extremes = [(values.min(), values.max()) for values in grid.axes.values()]
    corners = [dict(zip(grid.axes, ends, strict=True)) for ends in itertools.product(*extremes)]
    if len(corners) <= _MOST_CORNERS:
        return corners
    all_least = corners[0]
    all_greatest = corners[-1]
    return [all_least, all_greatest]


def _step_at(experiment: Experiment, corner: Corner) -> _Step | None:
    """Find a step for one corner of the grid. Return None if the model is undefined there."""
    settings = experiment.run
    t1 = settings["t1"]

    # An axis may be a start, such as u0_x, as well as a parameter. A run holds both, so we apply
    # the corner to a run. Only its model and its start are read, so any t1 and dt will do.
    model = with_parameters_enabled(experiment.model, corner)
    run = build_run(model, u0=settings["u0"], t1=1, dt=1e-8).with_changes(corner)
    u0 = [run.value(f"u0_{state}") for state in model.states]
    try:
        fastest_rate = fastest_rates_at_start(run, {}).fastest
    except ValueError:
        if not corner:
            raise
        return None  # The sweep itself reports the points at which the model is undefined.

    def suggested_dt(horizon: float) -> float:
        method = {name: settings[name] for name in ("scheme", "sampler") if name in settings}
        return pp.suggest_dt(run.model, u0, horizon, tolerance=experiment.tolerance, **method)

    short_horizon = min(t1, _TIME_SCALES / fastest_rate) if fastest_rate > 0 else t1
    step = _Step(suggested_dt(short_horizon), checked_until=short_horizon)
    if short_horizon == t1 or t1 / step.dt > _MOST_CHECKED_STEPS:
        return step
    try:
        return _Step(min(step.dt, suggested_dt(t1)), checked_until=t1)
    except ValueError:
        # Over a long run the bias may not be measurable: averages may overflow, or two paths with
        # the same noise and different steps may drift apart.
        return step
