"""`suggest_dt`: a step for a stated tolerance."""

import math
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from .._checks import positive_number, whole_number
from .._execution import shortening
from .._execution.ensembles import map_paths
from .._execution.moments import Moments, mean_and_se
from .._execution.preflight import (
    fastest_rates_at_start,
    inspect_run,
    needs_compensation,
    shortest_pulse,
)
from .._execution.run import EXTINCTION_THRESHOLD, Run, build_run
from .._model.model import Model
from .._random.keys import BLOCK
from .._solver.outcome import Outcome
from .._solver.schemes import weak_order
from .sweep_job import halving_pair

_MOST_HALVINGS = 12


class SuggestedStep(float):
    """A step, usable as `dt`, with the relative `bias` and `bias_se` of each time average."""

    bias: np.ndarray
    bias_se: np.ndarray

    def __new__(cls, dt: float, bias: Any = None, bias_se: Any = None) -> Self:
        step = super().__new__(cls, dt)
        step.bias, step.bias_se = bias, bias_se
        return step


def _outcomes(run: Run, paths: int) -> Outcome:
    if shortening.may_shorten(run):
        run = run.with_outputs(step_errors=True).with_method(
            compensated=needs_compensation(run, {})
        )
    return jax.device_get(map_paths(Run.outcomes, run, paths))


def _averages(outcome: Outcome) -> np.ndarray:
    assert outcome.time_average is not None
    return np.where(outcome.status[:, None] == 0, outcome.time_average, np.nan)


def _halved(run: Run, paths: int, span: int) -> tuple[np.ndarray, np.ndarray]:
    """The time averages at dt / 2, and the bias at dt. The finer run is one of `simulate`'s.

    The bias is NaN if dt is far too coarse, since two such steps can agree on a wrong answer.
    """
    coarse, fine, factor = halving_pair(run)
    reference = _averages(_outcomes(inspect_run(fine, {})[0], paths))
    coarse = (
        coarse.with_method(renormalise_every=span)
        .with_compilation(shares_waiting_times=True)
        .with_outputs(highest_moment=1, first_passages=False)
    )
    outcome = _outcomes(coarse, paths)
    if shortening.may_shorten(run):
        errors = Moments.of(shortening.step_errors(outcome)[None])
        if shortening.is_too_coarse(errors, paths):
            return reference, np.full_like(reference, np.nan)
    return reference, factor * (_averages(outcome) - reference)


def _first_step(run: Run, t1: float) -> float:
    """Short enough to see the fastest rate, the most frequent events and the shortest pulse."""
    events = run.structure.fastest_event_rate(run.values)
    pace = max(
        4 * fastest_rates_at_start(run, {}).fastest,
        16 / t1,
        2 * events,
        8 / shortest_pulse(run, {}),
    )
    return 2.0 ** math.floor(-math.log2(pace))


def suggest_dt(
    model: Model,
    u0: Any,
    t1: float,
    *,
    tolerance: float = 1e-3,
    paths: int = 256,
    burn_in: float = 0.0,
    seed: Any = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
) -> SuggestedStep:
    """A power of two at which every mean time average has a relative step bias under `tolerance`.

    Runs at dt and dt / 2 share their noise, and the scheme's order turns their difference into a
    bias. A step passes when that bias plus two standard errors is within the tolerance, and
    `simulate` would not shorten it.

    Args:
        model, u0, t1, paths, burn_in, seed, key, scheme, sampler: as in `simulate`.
        tolerance: the largest relative bias.
        extinction_threshold: checked as in `simulate`; no time average depends on it.

    Returns:
        A `SuggestedStep`, which is a float.

    >>> import jaxpp as pp
    >>> pp.suggest_dt(pp.preset("wu-yuan/fig4").model, (1, 1, 1), 100.0, tolerance=1e-3)
    0.25
    """
    tolerance, paths = (
        positive_number("tolerance", tolerance),
        whole_number("paths", paths, minimum=2),
    )
    t1 = positive_number("t1", t1)
    arguments = dict(
        u0=u0, t1=t1, burn_in=burn_in, seed=seed, key=key, scheme=scheme, sampler=sampler,
        extinction_threshold=extinction_threshold,
    )  # fmt: skip
    dt = _first_step(build_run(model, dt=t1 * 2e-9, **arguments), t1)
    smallest, span = dt / 2**_MOST_HALVINGS, BLOCK
    while True:
        run, _ = inspect_run(build_run(model, dt=dt, **arguments), {})
        span = min(span, run.plan.method.renormalise_every)  # a longer one would compile again
        reference, change = _halved(run, paths, span)
        size = abs(mean_and_se(reference)[0])
        with np.errstate(all="ignore"):
            bias, se = (np.where(size == 0, 0, x / size) for x in mean_and_se(change))
        if np.isinf(size).any():
            raise ValueError(
                "A time average overflows before t1, so its bias is unknown. Lower t1."
            )
        excess = float(np.max(abs(bias) + 2 * se)) / tolerance
        if excess <= 1:
            return SuggestedStep(dt, bias, se)
        # Skip the halvings that the scheme's order shows to be too few. NaN means failed paths.
        needed = (
            math.log2(excess) / max(weak_order(run.structure, scheme), 2)
            if math.isfinite(excess)
            else 1
        )
        dt /= 2 ** min(max(1, math.floor(needed)), 4)
        if dt < smallest or t1 / dt * paths > 2e9:
            raise ValueError(
                f"tolerance={tolerance:g} was not reached: at dt={float(run.time_grid.h):g} "
                f"the bias may still be {excess * tolerance:.2g}. Raise tolerance, or lower t1."
            )
