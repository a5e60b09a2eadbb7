"""`invasion_rate`: a species' long-run growth rate when rare."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import warn
from .._engine.clock import Clock
from .._model.model import Model
from .._rarity.cases import Case, Follow
from .._rarity.estimate import Estimate
from .._rarity.goal import Goal, aim, default_start
from .._rarity.grids import Invasion, unless_failed
from .._rarity.precision import Reading, horizon_bias, measure, path_rates, rounding, widened
from .._rarity.settling import Settled, remembers, settle_traced
from .._running.grid import Grid
from .._running.run import Run
from .._running.tiles import map_paths
from .simulate import warn_of_failures


@dataclass(frozen=True)
class _Rates:
    follow: Follow

    def __call__(self, run: Run, indices: Array) -> Any:
        seen = self.follow(run, indices)
        return (
            seen.status,
            seen.tally.time,
            *path_rates(run.inputs["_held"], seen, run.inputs.get("_weights"), jnp),
        )


def _traced(run: Run, goal: Goal, case: Case) -> Estimate:
    times, follow, paths = goal.times, Follow(goal.controls), goal.paths
    settled, weights = Settled(case, times.burn, True, 0.0, False, case.held, False), None
    if case.kept.any() or goal.controls:
        settled, weights = settle_traced(run, case, times, follow)
    inputs = dict(settled.case.trial(times, paths).changes)
    clock = Clock(times.h, np.int32(times.steps), np.int32(times.burn), 0.0, run.clock.blocks)
    run = run.changed(inputs | ({} if weights is None else {"_weights": weights})).replace(
        clock=clock
    )
    status, time, rates, parts = map_paths(_Rates(follow), run, paths)
    rates, half = unless_failed(status, rates), parts.shape[1] // 2
    value, spread = rates.mean(), jnp.sqrt(rates.var(ddof=1) + 1e-37)
    se = jnp.hypot(spread / paths**0.5, 0 if weights is None else rounding(times.h) * weights.any())
    horizon = jnp.maximum(horizon_bias(parts, time[0], se, jnp) - rounding(times.h), 0)
    change = 4 * (parts[:, half:].sum(axis=1) - rates * time[0, half:].sum() / time[0].sum())
    several = case.kept.any() & (time[0, 0] > 0) & remembers(spread, change.std(), value, paths)
    poison = jnp.where(several, jnp.nan, 1)
    se = widened(se, value, horizon, settled.other, settled.reached, jnp)
    return Estimate(
        value * poison, se * poison, jnp.sum(status != 0), horizon_bias=horizon,
        settled=settled.reached, t1=times.h * times.steps, dt=times.h, paths=paths,
    )  # fmt: skip


def refuse_unheld(species: str, reading: Reading) -> None:
    if np.isinf(reading.value):
        raise ValueError(
            f"The species {species!r} cannot be held rare, as it is stocked, has an inflow that "
            "does not come from its own states, or has rates per head without a limit at 0, "
            "as under demographic noise. It has no invasion rate. Set its demographic noise to 0 "
            "to ask whether it can grow on average."
        )


def warn_of_shortfall(goal: Goal, error: float, tolerance: float) -> None:
    if not error > tolerance:
        return
    given = sorted({"t1", "dt", "paths"} - goal.free)
    fix = "Rounding, or residents that have not settled, set the limit; try jax_enable_x64."
    fix = f"Leave out {' and '.join(given)}, or improve them." if given else fix
    fix = (
        f"The budget of {goal.budget:.2g} path-steps ran out; raise budget." if goal.short else fix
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
        species: the name of the invader.
        t1, dt, paths: as in `simulate`. Those left out are chosen to meet the tolerance; with t1
            and dt and no tolerance, paths is 400.
        burn_in: the least time before the slope is taken, rounded down to a multiple of 32 steps;
            a fifth of t1 by default. Residents that need more get a head start.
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
    run, goal = aim(
        model, Grid({}), u0=default_start(model, u0, t1 is None or dt is None), t1=t1, dt=dt,
        paths=paths, burn_in=burn_in, seed=seed, key=key, scheme=scheme, sampler=sampler,
        tolerance=tolerance, control_variates=control_variates, budget=budget, progress=progress,
    )  # fmt: skip
    if not run.plan.checked:
        return _traced(run, goal, invasion.case(run))
    goal.equip(run, 4)
    reading = goal.solve(measure(goal, invasion.case(run)))
    refuse_unheld(species, reading)
    warn_of_failures(reading.status)
    if reading.attractors:
        warn("The residents end in several states, so no one rate is given. See .attractors.")
    elif not reading.settled.reached:
        warn(
            "The residents have not settled, and the error is widened for that. Raise t1, start "
            "them nearer their long-run state, or name those that last in residents=."
        )
    elif goal.tolerance:
        warn_of_shortfall(goal, reading.error, goal.tolerance)
    return reading.estimate(jnp.asarray)
