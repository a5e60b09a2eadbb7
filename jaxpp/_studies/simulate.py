"""`simulate`: an ensemble of paths of a model."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._checks import is_traced, whole_number
from .._execution.moments import Moments
from .._execution.placement import records_devices
from .._execution.run import EXTINCTION_THRESHOLD, Run, build_run
from .._model.model import Model
from .._solver.outcome import Outcome, Status
from .ensemble import run_ensemble
from .heavy_tails import has_heavy_tail
from .save_times import checked_save_times
from .solution import Solution


def _states_with_heavy_tails(run: Run, outcome: Outcome) -> np.ndarray:
    """For each state, say whether a few paths are seen to hold much of its mean time average."""
    # The test needs numbers, which a trace lacks. Stored results of revision 1 did not have it.
    if is_traced((run, outcome)) or run.plan.method.revision == 1:
        return np.zeros(len(run.structure.states), bool)
    is_sound = np.asarray(outcome.status) == Status.OK
    averages = np.where(is_sound[:, None], np.asarray(outcome.time_average), np.nan)
    (at_only_point,) = has_heavy_tail(run, {}, Moments.of(averages[None]))
    return at_only_point


@records_devices
def simulate(
    model: Model,
    u0: Any,
    t1: float,
    dt: float,
    *,
    paths: int = 1,
    burn_in: float = 0.0,
    seed: Any = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    save_every: int | None = None,
    save_at: ArrayLike | Sequence[float] | None = None,
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
) -> Solution:
    """Simulate independent random paths of a model from time 0 to t1.

    Times and densities are in the model's own units. The call works under `jax.jit`, `jax.vmap`
    and `jax.grad`, where t1, dt, burn_in, paths and save_at must not be traced.

    Args:
        model: A `Model`, with one number for each parameter.
        u0: The starting density of each state, as a list in the order of `model.states` or as a
            dict by state. None takes the start from typed equations that give it, as in x(0) = 1.
        t1: The time at which the paths end.
        dt: The largest time step. It is shortened a little so that it divides t1. If it is far too
            coarse for the model, the default scheme divides it further; `Solution.dt` is the step
            that was used. Under jit, vmap or grad that is not always possible, and the results are
            then NaN, with the status `NUMERICAL`.
        paths: How many paths to simulate.
        burn_in: The time at which the averages begin, so that they can leave out the transient.
        seed: A whole number that fixes the noise; 0 by default. Each path has the same noise
            however many paths are run.
        key: A JAX random key, to use in the place of `seed`.
        scheme: "split", which keeps the densities positive and has weak order 2; or "euler" or
            "milstein", the explicit schemes that papers use.
        sampler: How the jumps in a step are counted. "poisson" is Knuth's method, as in JAX.
            "inversion" draws from the same law without a loop, and needs jump_rate · dt <= 1.
        save_every: A number of steps of dt. If it is given, the solution keeps the start, the point
            after every so many steps, and the end, in `ts` and `us`. Otherwise it keeps only
            averages and the end.
        save_at: Rising times from 0 to t1, such as those of a census, in the place of `save_every`.
            The solution keeps the densities at exactly these times, and after any impulse that
            falls on one. The times need not suit dt, and they do not change the paths.
        extinction_threshold: The total density under which a species counts as extinct, as one
            number or a dict by species. A key that names a stage, as in {"z": 0.1}, puts the level
            on that stage alone. A path that has once been under it counts as extinct, but goes on.
            By default it is a millionth of the species' own scale, and then a dip from which the
            species recovers does not count.

    Returns:
        A `Solution`, with each path's `time_average`, `final` densities, `extinction_time` and
        more. The paths are on the first axis of each array.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> pp.simulate(model, u0=(1, 1, 1), t1=100.0, dt=0.125, paths=8).time_average.shape
    (8, 3)
    """
    run = build_run(
        model,
        u0=u0,
        t1=t1,
        dt=dt,
        burn_in=burn_in,
        seed=seed,
        key=key,
        scheme=scheme,
        sampler=sampler,
        extinction_threshold=extinction_threshold,
    )
    if save_every is not None:
        save_every = whole_number("save_every (a number of steps)", save_every)
    saved_times: Array | np.ndarray | None = None
    fractions_of_run = None
    if save_at is not None:
        if save_every is not None:
            raise ValueError("Both save_every and save_at were given. Keep one of them.")
        saved_times = checked_save_times(save_at, float(t1))
        # The last time may be past t1 by rounding.
        fractions_of_run = np.minimum(saved_times / float(t1), 1)
    paths = whole_number("paths", paths)
    outcome, substeps, saved_steps = run_ensemble(run, paths, save_every, fractions_of_run)

    # A run records these unless it is told not to.
    assert outcome.time_average is not None
    assert outcome.second_moment is not None
    assert outcome.extinction_time is not None

    steps = int(run.time_grid.steps)
    if save_every is not None:
        saved_times = jnp.asarray(saved_steps / steps * float(t1))
    return Solution(
        time_average=outcome.time_average,
        second_moment=outcome.second_moment,
        final=outcome.final,
        log_final=outcome.log_final,
        status=outcome.status,
        ts=saved_times,
        us=outcome.us,
        log_us=outcome.log_us,
        _extinction_time=outcome.extinction_time,
        extinction_threshold=jnp.asarray(run.thresholds, float),
        _has_heavy_tail=jnp.asarray(_states_with_heavy_tails(run, outcome)),
        states=model.states,
        species=tuple(model.species),
        watched=run.watched,
        _forgives_dips=tuple(map(bool, run.thresholds_are_default)),
        t1=float(t1),
        dt=float(run.time_grid.h) / substeps,
        steps=steps * substeps,
        substeps=substeps,
        burn_in=float(burn_in),
        scheme=scheme,
        fluctuations=outcome.shown or {},
    )
