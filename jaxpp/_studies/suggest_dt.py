"""`suggest_dt`: a time step whose bias is within a tolerance.

We begin with a step that resolves the model's fastest time scale, and estimate its bias by running
it beside half that step on the same noise. While the bias is too large, the step is halved.
"""

import math
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from .._checks import positive_number, whole_number
from .._execution import shortening
from .._execution.ensembles import map_paths
from .._execution.fastest_rates import fastest_rates_at_start
from .._execution.moments import mean_and_se
from .._execution.preflight import inspect_run, shortest_pulse
from .._execution.run import EXTINCTION_THRESHOLD, MOST_STEPS, Run, build_run
from .._model.model import Model
from .._random.keys import BLOCK
from .._solver.outcome import Outcome, Status
from .._solver.schemes import weak_order
from .ensemble import step_error_moments, with_step_checks
from .step_halving import halving_pair

# The first step that is tried puts at least so many steps into each of the model's time scales. A
# coarser one could step over a feature in both runs of a pair, which would then agree.
_STEPS_IN_FASTEST_TIME = 4
_STEPS_IN_HORIZON = 16
_STEPS_BETWEEN_EVENTS = 2
_STEPS_IN_PULSE = 8

_STANDARD_ERRORS = 2  # added to the estimated bias before it is held against the tolerance
_BEST_ORDER = 2  # No scheme's bias is expected to fall faster than the square of the step.
_MOST_HALVINGS_AT_ONCE = 4  # A bias from a very coarse step says little about much finer ones.

# The search gives up beyond either of these limits on its work.
_MOST_HALVINGS = 12
_MOST_PATH_STEPS = 2e9


class SuggestedStep(float):
    """A time step. It is a float, so it can be passed as `dt`.

    Attributes:
        bias: The estimated bias of each state's mean time average at this step, as a fraction of
            that average, (states,).
        bias_se: The standard error of that estimate, (states,).
    """

    bias: np.ndarray
    bias_se: np.ndarray

    # The defaults let `pickle` and `copy` rebuild it from the float alone, as they do any float.
    def __new__(cls, dt: float, bias: Any = None, bias_se: Any = None) -> Self:
        step = super().__new__(cls, dt)
        step.bias = bias
        step.bias_se = bias_se
        return step


def _first_step(run: Run, t1: float) -> float:
    """Return the largest power of 2 that resolves each time scale which is known beforehand."""
    steps_per_unit_time = max(
        _STEPS_IN_FASTEST_TIME * fastest_rates_at_start(run, {}).fastest,
        _STEPS_IN_HORIZON / t1,
        _STEPS_BETWEEN_EVENTS * run.structure.fastest_event_rate(run.values),
        _STEPS_IN_PULSE / shortest_pulse(run, {}),
    )
    return 2.0 ** math.floor(-math.log2(steps_per_unit_time))


def _outcomes(run: Run, paths: int) -> Outcome:
    """Simulate the paths as `simulate` would, but without ever shortening the step."""
    return jax.device_get(map_paths(Run.outcomes, with_step_checks(run), paths))


def _time_averages(outcome: Outcome) -> np.ndarray:
    """Return the paths' time averages, (paths, states), with NaN on any path that has failed."""
    assert outcome.time_average is not None
    is_sound = outcome.status == Status.OK
    return np.where(is_sound[:, None], outcome.time_average, np.nan)


def _relative_bias(run: Run, paths: int, renormalise_every: int) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the step's relative bias in each mean time average, and its standard error.

    Both are (states,). They are NaN if any path fails. They are also NaN if the step is far too
    coarse, since two such steps can agree on a wrong answer.
    """
    coarse, fine, bias_factor = halving_pair(run)

    # The fine run has the settings of `simulate`, and so shares its compiled program with it.
    fine, _ = inspect_run(fine, {})
    fine_averages = _time_averages(_outcomes(fine, paths))

    coarse = coarse.with_method(renormalise_every=renormalise_every)
    coarse = coarse.with_outputs(highest_moment=1, first_passages=False)
    coarse_outcome = _outcomes(coarse, paths)

    path_biases = bias_factor * (_time_averages(coarse_outcome) - fine_averages)
    if shortening.may_shorten(run):
        errors = step_error_moments(coarse_outcome)
        if shortening.is_too_coarse(errors, paths):
            path_biases = np.full_like(path_biases, np.nan)

    mean, _ = mean_and_se(fine_averages)
    if np.isinf(mean).any():
        raise ValueError("A time average overflows before t1, so its bias is unknown. Lower t1.")
    bias, bias_se = mean_and_se(path_biases)
    with np.errstate(all="ignore"):  # An absent state has the average 0, and no bias.
        return np.where(mean == 0, 0, bias / abs(mean)), np.where(mean == 0, 0, bias_se / abs(mean))


def _halvings_needed(excess: float, order: float) -> int:
    """Return how often to halve a step whose bias is `excess` times the tolerance.

    Each halving divides the bias by about 2**order, so we can skip those that would be too few. We
    round down and assume the best order, so as not to pass by a step that would have done.
    """
    if not math.isfinite(excess):  # Paths have failed, so the bias is unknown.
        return 1
    halvings = math.floor(math.log2(excess) / max(order, _BEST_ORDER))
    return min(max(1, halvings), _MOST_HALVINGS_AT_ONCE)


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
    """Find a time step at which the mean time averages are biased by less than a tolerance.

    It simulates with dt and with dt / 2 on the same noise, and the order of the scheme turns their
    difference into the bias at dt. A step passes if, for every state, that bias plus two standard
    errors is within the tolerance, and if `simulate` would not shorten the step. Only powers of 2
    are tried.

    Args:
        model: A `Model`, with one number for each parameter.
        u0: The starting density of each state, as in `simulate`.
        t1: The time at which the paths end.
        tolerance: The largest bias to accept, as a fraction of each mean time average.
        paths: How many paths to simulate at each step that is tried; two or more.
        burn_in: The time at which the averages begin.
        seed, key, scheme, sampler: As in `simulate`.
        extinction_threshold: Checked as in `simulate`, so that both calls can take the same
            arguments. No time average depends on it.

    Returns:
        A `SuggestedStep`: a float in the model's units of time, with the attributes `bias` and
        `bias_se`.

    >>> import jaxpp as pp
    >>> pp.suggest_dt(pp.preset("wu-yuan/fig4").model, (1, 1, 1), 100.0, tolerance=1e-3)
    0.25
    """
    tolerance = positive_number("tolerance", tolerance)
    paths = whole_number("paths", paths, minimum=2)
    t1 = positive_number("t1", t1)

    def run_with_step(dt: float) -> Run:
        return build_run(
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

    # This run is only read, and never simulated. Its step is about the shortest that is allowed,
    # so that no check refuses it as too coarse.
    dt = _first_step(run_with_step(2 * t1 / MOST_STEPS), t1)
    smallest_step = dt / 2**_MOST_HALVINGS
    renormalise_every = BLOCK
    while True:
        run, _ = inspect_run(run_with_step(dt), {})
        # A shorter step could renormalise less often, but that would take another compilation.
        renormalise_every = min(renormalise_every, run.plan.method.renormalise_every)
        bias, bias_se = _relative_bias(run, paths, renormalise_every)

        largest_bias = float(np.max(abs(bias) + _STANDARD_ERRORS * bias_se))
        if largest_bias <= tolerance:
            return SuggestedStep(dt, bias, bias_se)

        dt /= 2 ** _halvings_needed(largest_bias / tolerance, weak_order(run.structure, scheme))
        if dt < smallest_step or t1 / dt * paths > _MOST_PATH_STEPS:
            raise ValueError(
                f"tolerance={tolerance:g} was not reached: at dt={float(run.time_grid.h):g} "
                f"the bias may still be {largest_bias:.2g}. Raise tolerance, or lower t1."
            )
