"""`invasion_rate`: a species' long-run growth rate while it is rare."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._checks import warn
from .._estimators.first_run import build_goal
from .._estimators.goal import Goal
from .._estimators.starts import default_start, whole_community
from .._execution.grid import Grid
from .._execution.placement import records_devices
from .._io.stored_calls import stores_its_result
from .._model.model import Model
from .._persistence.adaptive_rate import measure_rate
from .._persistence.estimate import Estimate
from .._persistence.invasion import Invasion
from .._persistence.measured_rate import MeasuredRate
from .._persistence.traced_rate import traced_estimate
from .failures import warn_of_failures
from .shortfalls import argument_for_more_time, require_finite_rate, warn_if_above_tolerance


def _warn_if_unreliable(goal: Goal, rate: MeasuredRate) -> None:
    """Give the one warning that best explains why a rate is missing or imprecise, if it is."""
    tolerance = goal.tolerance_at(rate.pilots.fastest_rate)
    if rate.attractors:
        warn(
            "The residents end in several states, and the invasion rate differs between them. So "
            "value is NaN, and the result's attractors has the rate in each state."
        )
    elif not rate.pilots.is_stationary:
        warn(
            "The residents have not settled, or the run spans too few of the model's slowest "
            f"changes, so the error has been widened. Raise {argument_for_more_time(goal)}. If a "
            "resident is slowly dying out, list only the others in residents=. If the rates repeat "
            "in time, give their period in the model's seasons=."
        )
    elif tolerance:
        warn_if_above_tolerance(goal, rate.error, tolerance)


@records_devices
@stores_its_result
def invasion_rate(
    model: Model,
    species: str,
    t1: float | None = None,
    dt: float | None = None,
    *,
    paths: int | None = None,
    burn_in: float | None = None,
    u0: ArrayLike | Sequence[float] | None = None,
    residents: Sequence[str] | None = None,
    seed: int | Array | None = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    tolerance: float | None = None,
    control_variates: bool = True,
    budget: float | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Estimate:
    """Find how fast a species grows, in the long run, while it is too rare to affect the others.

    The invasion rate is the Lyapunov exponent lim ln N(t) / t of the species' total density N, with
    the residents in their long-run distribution. If it is positive, the species can invade them.

    Whichever of `t1`, `dt` and `paths` you leave out is chosen to meet the tolerance. If you give
    `t1` and `dt` and no `tolerance`, the call also works under `jax.jit`, `vmap` and `grad`, but
    the bias of the time step is then not estimated. Under those it takes no `executor` or `out`.

    Args:
        model: A `Model`.
        species: The name of the invader. In typed equations with no `species` of their own, states
            that can only be rare together count as one invader, and any of them names it.
        t1: The length of each path, in the model's unit of time.
        dt: The time step, in the same unit.
        paths: The number of paths. With `t1` and `dt` and no `tolerance`, the default is 400.
        burn_in: The time at the start of each path that does not count; a fifth of `t1` by default.
            It is rounded down to a multiple of 32 steps. If the residents need longer to settle,
            they are given that time first. The rest is rounded to whole periods of any season.
        u0: The densities from which the residents start, one for each state. The default is 1. If
            `t1` or `dt` is left out and the model's own scales are far from 1, it is those scales.
        residents: The species that are present at the start; by default all the others.
        seed: An integer that fixes the random numbers, as in `simulate`.
        key: A JAX random key, in the place of `seed`.
        scheme: The numerical scheme, as in `simulate`.
        sampler: The way in which jumps are drawn, as in `simulate`.
        tolerance: The largest `error` that you accept, per unit of time. If `t1` or `dt` is left
            out, the default is a thousandth of the model's fastest rate.
        control_variates: Whether to subtract terms of mean 0 that cancel most of the noise. False
            gives the plain mean over the paths.
        budget: The most work to spend on meeting the tolerance, in path-steps (paths times steps);
            4e9 by default. With `t1` and `dt` and no `tolerance`, a larger run is refused.
        progress: Whether to show a progress bar; by default, for long calls in terminals and
            notebooks.
        executor: Workers on which to run the paths, as in `sweep`.
        out, overwrite: A file in which to keep the result, and whether to replace what it holds, as
            in `sweep`. The same call resumes after an interruption.

    Returns:
        An `Estimate`, with the rate as `value`, per unit of time, and a 95% bound as `error`.

    >>> import jaxpp as pp
    >>> rate = pp.invasion_rate(pp.preset("wu-yuan/fig3").model, "predator", tolerance=1e-4)
    >>> round(float(rate.value), 3), rate.error < 1e-4
    (0.01, True)
    """
    invasion = Invasion.of(model, species, residents, burn_in)
    run, goal = build_goal(
        model,
        Grid({}),
        u0=default_start(model, u0, natural=t1 is None or dt is None),
        t1=t1,
        dt=dt,
        paths=paths,
        burn_in=burn_in,
        seed=seed,
        key=key,
        scheme=scheme,
        sampler=sampler,
        tolerance=tolerance,
        control_variates=control_variates,
        budget=budget,
        progress=progress,
        executor=executor,
    )
    case = invasion.case(whole_community(run))
    # A run goes unchecked only if some of its numbers are traced.
    if not run.plan.checked:
        return traced_estimate(goal, case, invasion.group)

    goal = goal.with_scheduler(run)
    rate = goal.solve(measure_rate(goal, case), "invasion_rate")
    require_finite_rate(species, rate)
    warn_of_failures(run.structure, rate.status, consequence="So the invasion rate is NaN.")
    _warn_if_unreliable(goal, rate)
    return rate.estimate(jnp.asarray, invasion.group)
