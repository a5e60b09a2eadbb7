"""Choose the step of an experiment file that gives none."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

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


def _corners(grid: Grid) -> list[dict[str, Any]]:
    extremes = [(values.min(), values.max()) for values in grid.axes.values()]
    corners = [dict(zip(grid.axes, ends, strict=True)) for ends in itertools.product(*extremes)]
    return corners if len(corners) <= _MOST_CORNERS else [corners[0], corners[-1]]


def _step_and_reach(
    suggest: Callable[[float], float], t1: float, fastest_rate: float
) -> tuple[float, float]:
    """Return a step, and the time up to which its bias is known to be within the tolerance."""
    horizon = min(t1, _TIME_SCALES / fastest_rate) if fastest_rate > 0 else t1
    dt = suggest(horizon)
    if horizon == t1 or t1 / dt > _MOST_CHECKED_STEPS:
        return dt, horizon
    try:
        return min(dt, suggest(t1)), t1
    except ValueError:  # Over a long run, averages may overflow, or paths on shared noise part.
        return dt, horizon


def with_dt(experiment: Experiment) -> Experiment:
    """Fill in a missing dt with the least of those suggested at the grid's corners."""
    run = experiment.run
    if "dt" in run:
        return experiment

    method = {name: run[name] for name in ("scheme", "sampler") if name in run}
    steps = []
    reach = run["t1"]
    for corner in _corners(experiment.grid):
        model = with_parameters_enabled(experiment.model, corner)
        # Only the model and the start of this run are read, so any clock will do.
        at_corner = build_run(model, u0=run["u0"], t1=1, dt=1e-8).with_changes(corner)
        u0 = [at_corner.value(f"u0_{state}") for state in model.states]
        try:
            fastest_rate = fastest_rates_at_start(at_corner, {}).fastest
        except ValueError:
            if not corner:
                raise
            continue  # The sweep itself reports the points at which the model is undefined.
        suggest = partial(
            pp.suggest_dt, at_corner.model, u0, tolerance=experiment.tolerance, **method
        )
        step, checked_until = _step_and_reach(suggest, run["t1"], fastest_rate)
        steps.append(step)
        reach = min(reach, checked_until)
    if not steps:
        raise ValueError(
            "dt cannot be chosen, as the model is undefined at the grid's corners. Give dt."
        )

    dt = float(min(steps))
    promise = f"a step bias under {experiment.tolerance:g}"
    if reach < run["t1"]:
        promise += f" up to t = {reach:.3g}. Later the step is only shortened if far too coarse"
    print(f"No dt was given: chose dt = {dt:g}, for {promise}.")
    return dataclasses.replace(experiment, run=run | {"dt": dt})
