"""`simulate`, and the gradient of a function of it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced, whole_number
from .._execution.moments import Moments
from .._execution.run import EXTINCTION_THRESHOLD, Run, build_run
from .._model.model import Model
from .._solver.outcome import Outcome, Status
from .ensemble import run_ensemble
from .heavy_tails import has_heavy_tail
from .solution import Solution


def _heavy_tails(run: Run, outcome: Outcome) -> np.ndarray:
    """For each state, whether its time averages are seen to have one, which a trace cannot see."""
    if is_traced((run, outcome)) or run.plan.method.revision == 1:
        return np.zeros(len(run.structure.states), bool)
    is_sound = np.asarray(outcome.status) == Status.OK
    averages = np.where(is_sound[:, None], np.asarray(outcome.time_average), np.nan)
    return has_heavy_tail(run, {}, Moments.of(averages[None]))[0]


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
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
) -> Solution:
    """Advance an ensemble of paths over [0, t1]. Works under jit, vmap and grad.

    Args:
        model: a `Model`, with one number for each parameter.
        u0: (states,), the start; in order, or labelled by state. None takes it from typed
            equations that give it, as in x(0) = 1.
        t1: the horizon.
        dt: the largest step. It is shortened to divide t1, and the default scheme divides it
            further where it is far too coarse. Under jit, vmap or grad, a step that cannot be
            mended in that way gives NaN and the status `NUMERICAL`.
        paths: how many.
        burn_in: the averages are over [burn_in, t1].
        seed, key: a whole number (0 if neither is given), or a JAX key. Path i has the same
            noise however many paths are run.
        scheme: "split" (positive, weak order 2), "euler" or "milstein".
        sampler: "poisson" for `jax.random.poisson`, or "inversion", which has the same law and
            no loop, for jump_rate · dt <= 1.
        save_every: keep the start, every so many steps of dt, and the end, in `ts` and `us`.
        extinction_threshold: on a species' total; a number, or labelled by species. A path that
            has once been under it counts as extinct. By default it is a millionth of the species'
            own scale, and a dip from which the species recovers does not count.

    Returns:
        A `Solution`, with the paths on the first axis of each array.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> pp.simulate(model, u0=(1, 1, 1), t1=100.0, dt=0.125, paths=8).time_average.shape
    (8, 3)
    """
    run = build_run(
        model, u0=u0, t1=t1, dt=dt, burn_in=burn_in, seed=seed, key=key,
        scheme=scheme, sampler=sampler, extinction_threshold=extinction_threshold,
    )  # fmt: skip
    if save_every is not None:
        save_every = whole_number("save_every (a number of steps)", save_every)
    outcome, substeps, saved = run_ensemble(run, whole_number("paths", paths), save_every)
    assert outcome.time_average is not None and outcome.second_moment is not None
    assert outcome.extinction_time is not None
    steps = int(run.time_grid.steps)
    return Solution(
        time_average=outcome.time_average,
        second_moment=outcome.second_moment,
        final=outcome.final,
        log_final=outcome.log_final,
        status=outcome.status,
        ts=None if save_every is None else jnp.asarray(saved / steps * float(t1)),
        us=outcome.us,
        log_us=outcome.log_us,
        _extinction_time=outcome.extinction_time,
        extinction_threshold=jnp.asarray(run.thresholds, float),
        _has_heavy_tail=jnp.asarray(_heavy_tails(run, outcome)),
        states=model.states,
        species=tuple(model.species),
        _forgives_dips=tuple(map(bool, run.thresholds_are_default)),
        t1=float(t1),
        dt=float(run.time_grid.h) / substeps,
        steps=steps * substeps,
        substeps=substeps,
        burn_in=float(burn_in),
        scheme=scheme,
        fluctuations=outcome.shown or {},
    )
