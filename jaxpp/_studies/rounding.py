"""Warn where the rounding of float32 has changed a simulation.

A float32 has about seven digits. If a step changes a density only in the last of them, much of the
change is rounded away, and the error can add up from step to step. The default scheme carries that
remainder on to later steps, but the explicit schemes do not. For them we repeat one path in float64
wherever there is a risk, and compare the ends.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import warn
from .._execution.ensembles import map_paths
from .._execution.run import Run
from .._execution.sampled_rates import rates_at
from .._solver.outcome import Outcome, Status

_SLOW_CHANGE = 2e-4  # a relative change in one step of which float32 keeps three digits or fewer
_NOTICEABLE_GAP = 0.01  # between the logarithms of the final densities, and so 1% of a density
# The logarithm of a tiny or a huge density is itself rounded, by up to this fraction.
_ROUNDING_OF_LOGARITHM = 1e-6


def _starts_slowly(run: Run) -> bool:
    """Whether the first step changes some state, but only in its last digits."""
    u = np.array(run.u0, float)[:, None]
    rates_by_regime = rates_at(run, u, np.zeros(1))
    growth, inflow, _noise = rates_by_regime[0]  # A run begins in its first regime.
    change = abs(u * growth + inflow) * float(run.time_grid.h)
    return bool(np.any((change > 0) & (change < _SLOW_CHANGE * u)))


def _is_at_risk(run: Run) -> bool:
    """Whether rounding could bias this run."""
    if jnp.result_type(float) != np.float32:
        return False
    # In a model with noise, rounding goes either way at random, and only adds a little more noise.
    every_state = np.ones(len(run.u0), bool)
    return not run.structure.is_noisy(run.values, every_state) and _starts_slowly(run)


def warn_of_rounding(run: Run, outcome: Outcome) -> None:
    """If the run is at risk, repeat its first path in float64, and warn if that ends elsewhere."""
    # Under jit, vmap or grad the run is not `checked`, and there are no numbers to compare.
    if not run.plan.checked or outcome.status[0] != Status.OK or not _is_at_risk(run):
        return

    with jax.enable_x64(True):
        precise_outcome = map_paths(Run.outcomes, run.with_outputs(save_capacity=0), 1)
        log_final64 = np.asarray(precise_outcome.log_final[0])
    log_final32 = np.asarray(outcome.log_final[0], float)

    with np.errstate(invalid="ignore"):  # An absent state has the logarithm -inf in both.
        gaps = abs(log_final32 - log_final64)
    allowed_gaps = _NOTICEABLE_GAP + _ROUNDING_OF_LOGARITHM * abs(log_final64)
    is_wrong = np.isfinite(gaps) & (gaps > allowed_gaps)
    if is_wrong.any():
        worst = int(np.argmax(np.where(is_wrong, gaps, 0)))
        warn(
            f"Rounding in float32 has changed this run: {run.structure.states[worst]} ends at "
            f"{np.exp(log_final32[worst]):.4g}, but at {np.exp(log_final64[worst]):.4g} in "
            "float64. A smaller dt makes that worse. Run it inside `with jax.enable_x64():`."
        )
