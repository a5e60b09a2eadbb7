"""`simulate`, and the gradient of a function of it."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced, warn, whole
from .._execution import shortening
from .._execution.ensembles import host_width, map_paths, require_memory, with_saves
from .._execution.moments import Moments
from .._execution.preflight import Paces, inspected, loses_digits, preflight
from .._execution.run import EXTINCTION_THRESHOLD, Run, build_run
from .._model.crossings import negative_counts, negative_terms
from .._model.model import Model, assembled, structure_of, values_of
from .._model.structure import ModelStructure
from .._solver.derivatives import is_refused
from .._solver.plan import Outcome, Status
from .._solver.step_error import TOLERATED_STEP_ERROR
from .heavy_tails import has_heavy_tail
from .rounding import warn_of_rounding
from .solution import Solution, describe_failures


def warn_of_failures(structure: ModelStructure, status: Any, causes: Any = None) -> None:
    """`causes` is each path's `Outcome.cause`, if that is known."""
    if is_traced(status) or not (failures := describe_failures(status)):
        return
    advice = (
        "Take a smaller dt, and the default scheme, which stays positive; but white noise on an "
        "inflow can take a density past 0 at any dt."
    )
    negative = np.asarray(status) == Status.NEGATIVE
    if negative.any() and ((terms := negative_terms(structure)) or causes is not None):
        if causes is not None or not structure.declared("crossings"):
            terms = negative_counts(
                structure, (0 * negative if causes is None else np.asarray(causes))[negative]
            )
        advice = (
            f"{terms} Averages leave such paths out. If a smaller dt does not help, the equations "
            "themselves leave the positive densities."
        )
    warn(f"Of {len(status)} paths, some failed: {failures}. They are flagged, not mended. {advice}")


def _trimmed(saves: int, outcome: Outcome) -> Outcome:
    if outcome.us is None or outcome.log_us is None:
        return outcome
    us, log_us, shown = jax.tree.map(
        lambda x: x[:, :saves], (outcome.us, outcome.log_us, outcome.shown)
    )
    return outcome._replace(us=us, log_us=log_us, shown=shown)


class Solved(NamedTuple):
    outcome: Outcome
    substeps: int  # into which each step was divided
    saved: np.ndarray  # the numbers of the saved steps, counted before that division


def _require_memory_for(run: Run, paths: int, saves: int, save_every: int | None) -> None:
    # Densities and their logs, the working copies in a tile, and the copy to the device.
    lanes = max(paths, host_width(run.planned(saves=saves), paths))
    needed = lanes * len(run.model.states) * jnp.result_type(float).itemsize * (6 * saves + 12)
    if saves:
        what = f"Saving {saves:,} points of {paths:,} paths (save_every={save_every})"
        require_memory(needed, what, "Raise save_every or lower paths.")
    require_memory(needed, f"paths={paths:,}", "Lower paths, or use sweep, which keeps only means.")


def _outcomes(run: Run, paths: int, saves: int, save_every: int) -> Outcome:
    """Those of a run whose plan is complete but for its saved points and its rounding."""
    if shortening.shortens(run):
        run = run.planned(step_errors=True, compensated=loses_digits(run, {}))
    if saves:
        interval = np.int32(min(save_every, int(run.time_grid.steps)))
        run = run.replace(time_grid=dataclasses.replace(run.time_grid, save_every=interval))
        run = with_saves(run, paths, saves)
    return map_paths(Run.outcomes, run, paths, partial(_trimmed, saves))


def _voided_if_coarse(run: Run, outcome: Outcome) -> Outcome:
    """Where the step cannot be shortened, one that is far too coarse gives NaN and a status."""
    assert outcome.step_error is not None
    is_sound = outcome.status == Status.OK
    step_error = jnp.where(is_sound, outcome.step_error, 0).sum()
    is_coarse = step_error > TOLERATED_STEP_ERROR * is_sound.sum()
    is_coarse |= shortening.misses_switches(run)

    def voided(x: Array) -> Array:
        # A product, not a choice, so that the gradients are NaN as well.
        is_float = jnp.issubdtype(x.dtype, jnp.floating)
        return x * jnp.where(is_coarse, jnp.nan, 1.0) if is_float else x

    status = jnp.where(is_coarse & is_sound, jnp.int32(Status.NUMERICAL), outcome.status)
    return jax.tree.map(voided, outcome)._replace(status=status)


def _at_a_sound_step(
    asked: Run, paces: Paces, paths: int, outcomes: Callable[[Run, int], Outcome]
) -> tuple[Outcome, int]:
    """Run with as many substeps as the paths need, and return their number too.

    `outcomes` takes a run with a shortened step, and the number of its substeps.
    """
    refusal = ValueError(f"With dt={float(asked.time_grid.h):g}, {shortening.UNRESOLVED}")
    substeps = shortening.first_substeps(asked, paces, paths).item()
    if not substeps:
        raise refusal
    # A shorter step allows longer spans. Later rounds keep this plan, and so its program.
    run = asked if substeps == 1 else inspected(asked.finer(substeps), {})[0]
    if not asked.plan.checked:
        return _voided_if_coarse(run, outcomes(run, substeps)), substeps

    while True:
        outcome = outcomes(run, substeps)
        on_host = jax.device_get(outcome._replace(us=None, log_us=None, shown=None))
        errors = Moments.of(shortening.step_errors(on_host)[None])
        if not shortening.is_too_coarse(errors, paths):
            return outcome, substeps
        if not shortening.can_refine(asked, paths, substeps):
            if shortening.spoils_sound_paths(errors):
                raise refusal
            return outcome, substeps  # the paths that still blow up are flagged
        substeps *= shortening.REFINEMENT
        run = run.finer(shortening.REFINEMENT)


def run_ensemble(run: Run, paths: int, save_every: int | None = None) -> Solved:
    """The outcomes of a run that has not yet had its preflight."""
    steps = int(run.time_grid.steps)
    saves = 0 if save_every is None else -(-steps // save_every) + 1
    interval = save_every or 0
    _require_memory_for(run, paths, saves, save_every)

    def outcomes(shortened: Run, substeps: int) -> Outcome:
        return _outcomes(shortened, paths, saves, interval * substeps)

    if shortening.shortens(run):
        outcome, substeps = _at_a_sound_step(*inspected(run, {}), paths, outcomes)
    else:
        run = preflight(run)
        substeps = 1
        outcome = outcomes(run, substeps)
        warn_of_rounding(run, outcome)
    warn_of_failures(run.structure, outcome.status, outcome.cause)
    return Solved(outcome, substeps, saved=np.minimum(np.arange(saves) * interval, steps))


def _heavy_tails(run: Run, outcome: Outcome) -> np.ndarray:
    """For each state, whether its time averages are seen to have one, which a trace cannot see."""
    if is_traced((run, outcome)) or run.plan.revision == 1:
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
        save_every = whole("save_every (a number of steps)", save_every)
    outcome, substeps, saved = run_ensemble(run, whole("paths", paths), save_every)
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
        extinction_threshold=jnp.asarray(run.limits, float),
        _has_heavy_tail=jnp.asarray(_heavy_tails(run, outcome)),
        states=model.states,
        species=tuple(model.species),
        _forgives_dips=tuple(map(bool, run.default_limits)),
        t1=float(t1),
        dt=float(run.time_grid.h) / substeps,
        steps=steps * substeps,
        substeps=substeps,
        burn_in=float(burn_in),
        scheme=scheme,
        fluctuations=outcome.shown or {},
    )


def grad(function: Callable[..., Array]) -> Callable[..., dict[str, Array]]:
    """Like `jax.grad` for a function of a model: a dict of derivatives by parameter name.

    Parameters that decide whether events happen (the jump rate, switching rates, discrete marks'
    weights, impulse times) have no pathwise derivative and are left out. So are those that set the
    time or the level at which a rate jumps. `sensitivity` covers them.

    Args:
        function: of a model and any further arguments, with one number as its result.

    Returns:
        A function of the same arguments.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> slopes = pp.grad(lambda m: pp.persistence_bounds(m).upper[0])(model)
    >>> round(float(slopes["sigma1"]), 3)
    -3.333
    """

    def gradient(model: Model, *args: Any, **kwargs: Any) -> dict[str, Array]:
        structure, values = structure_of(model), values_of(model)
        free = {name: x for name, x in model.parameters.items() if not is_refused(structure, name)}
        if not free:
            raise TypeError(
                "Every parameter of this model changes which events happen, so automatic "
                "differentiation would be wrong in all of them. Use jaxpp.sensitivity."
            )
        slopes = jax.grad(lambda x: function(assembled(model, values | x), *args, **kwargs))(free)
        return {name: slopes[name] for name in free}

    return gradient
