"""`invasion_rate`: a species' long-run growth rate when rare."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import warn
from .._estimators.first_run import build_goal
from .._estimators.goal import Goal
from .._estimators.starts import default_start, whole_community
from .._execution.grid import Grid
from .._model.model import Model
from .._persistence.adaptive_rate import Reading, measure
from .._persistence.estimate import Estimate
from .._persistence.invasion import Invasion
from .._persistence.traced_rate import traced_estimate
from .failures import warn_of_failures


def refuse_unheld(species: str, reading: Reading) -> None:
    if np.isinf(reading.value):
        raise ValueError(
            f"The species {species!r} cannot be held rare, as it is stocked, has an inflow that "
            "does not come from its own states, or has rates per head without a limit at 0, "
            "as under additive or demographic noise. It has no invasion rate. If it is a stage, "
            "list it in "
            "species= with the states that feed it. If it has demographic noise, set that to 0 to "
            "ask whether it can grow on average."
        )


def more_time(goal: Goal) -> str:
    """The argument that gives residents more time to settle."""
    return "budget" if "t1" in goal.free else "t1"


def warn_of_shortfall(goal: Goal, error: float, tolerance: float) -> None:
    if not error > tolerance:
        return
    given = sorted({"t1", "dt", "paths"} - goal.free)
    fix = "No setting can lower it further. Raise tolerance."
    fix = f"Leave out {' and '.join(given)}, or improve them." if given else fix
    fix = (
        f"The budget of {goal.budget:.2g} path-steps ran out; raise budget."
        if goal.spending.ran_out
        else fix
    )
    warn(f"The error is {error:.2g}, above the tolerance of {tolerance:.2g}. {fix}")


def invasion_rate(
    model: Model,
    species: str,
    t1: float | None = None,
    dt: float | None = None,
    *,
    paths: int | None = None,
    burn_in: float | None = None,
    u0: Any = None,
    residents: Sequence[str] | None = None,
    seed: Any = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    tolerance: float | None = None,
    control_variates: bool = True,
    budget: float | None = None,
    progress: bool | None = None,
) -> Estimate:
    """lim ln(total of `species`) / t while it is too rare to affect the settled residents.

    Given t1 and dt and no tolerance, it works under jit, vmap and grad, and estimates no step bias.

    Args:
        model: a `Model`.
        species: the name of the invader. Typed equations with no `species` of their own have the
            states that can only be rare together taken as one, which any of them names.
        t1, dt, paths: as in `simulate`. Those left out are chosen to meet the tolerance; with t1
            and dt and no tolerance, paths is 400.
        burn_in: the least time before the slope is taken, rounded down to a multiple of 32 steps;
            a fifth of t1 by default. Residents that need more get a head start, and the rest of
            the run is rounded to whole periods of any season.
        u0: (states,), the residents' start. Ones by default, or the model's own scales if those
            are far from 1 and t1 or dt is left out.
        residents: the species that are present at the start; by default all others.
        seed, key, scheme, sampler: as in `simulate`.
        tolerance: on the result's `error`; a thousandth of the model's fastest rate if t1 or dt
            is left out.
        control_variates: False for the plain mean.
        budget: the path-steps that may be spent on the tolerance; 4e9 by default.
        progress: show how much of it is spent; by default in terminals and notebooks.

    Returns:
        An `Estimate`.

    >>> import jaxpp as pp
    >>> rate = pp.invasion_rate(pp.preset("wu-yuan/fig3").model, "predator", tolerance=1e-4)
    >>> round(float(rate.value), 3), rate.error < 1e-4
    (0.01, True)
    """
    invasion = Invasion.of(model, species, residents, burn_in)
    run, goal = build_goal(
        model, Grid({}), u0=default_start(model, u0, t1 is None or dt is None), t1=t1, dt=dt,
        paths=paths, burn_in=burn_in, seed=seed, key=key, scheme=scheme, sampler=sampler,
        tolerance=tolerance, control_variates=control_variates, budget=budget, progress=progress,
    )  # fmt: skip
    case = invasion.case(whole_community(run))
    if not run.plan.checked:
        return traced_estimate(goal, case, invasion.group)
    goal = goal.with_scheduler(run)
    reading = goal.solve(measure(goal, case))
    refuse_unheld(species, reading)
    warn_of_failures(run.structure, reading.status)
    if reading.attractors:
        warn("The residents end in several states, so no one rate is given. See .attractors.")
    elif not reading.settled.is_stationary:
        warn(
            "The residents have not settled, or the run spans too few of the model's slowest "
            f"changes, and the error is widened for that. Raise {more_time(goal)}, name those that "
            "last in residents=, or state the rates' period in seasons=."
        )
    elif wanted := goal.tolerance_at(reading.settled.fastest_rate):
        warn_of_shortfall(goal, reading.error, wanted)
    return reading.estimate(jnp.asarray, invasion.group)
