"""Warn where the rounding of float32 changes a path of a scheme that does not compensate it."""

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import warn
from .._execution.ensembles import map_paths
from .._execution.preflight import rates_at
from .._execution.run import Run
from .._solver.outcome import Outcome

_FEW_DIGITS = 2e-4  # a relative change of which float32 keeps three digits or fewer
_NOTICEABLE = 0.01


def _loses_digits(run: Run) -> bool:
    """Whether some state starts so slowly that a step changes only its last digits."""
    u = np.array(run.u0, float)[:, None]
    growth, inflow, _ = rates_at(run, u, np.zeros(1))[0]
    change = abs(u * growth + inflow) * float(run.time_grid.h)
    return bool(np.any((change > 0) & (change < _FEW_DIGITS * u)))


def warn_of_rounding(run: Run, outcome: Outcome) -> None:
    """Where a run is at risk, repeat one path in float64 and compare.

    Only a model without noise is at risk. Noise turns rounding into more noise, of no account.
    """
    if not run.plan.checked or jnp.result_type(float) != "f4" or outcome.status[0]:
        return
    if run.structure.is_noisy(run.values, np.ones(len(run.u0), bool)) or not _loses_digits(run):
        return
    with jax.enable_x64(True):
        exact = map_paths(Run.outcomes, run.with_outputs(save_capacity=0), 1)
        wanted = np.asarray(exact.log_final[0])
    found = np.asarray(outcome.log_final[0], float)
    finite = np.isfinite(found) & np.isfinite(wanted)
    gaps = abs(np.where(finite, found, 0) - np.where(finite, wanted, 0))
    # The logarithm of a tiny or huge density is itself rounded.
    wrong = gaps > _NOTICEABLE + 1e-6 * abs(np.where(finite, wanted, 0))
    if wrong.any():
        i = int(np.argmax(gaps * wrong))
        warn(
            f"Rounding in float32 has changed this run: {run.structure.states[i]} ends at "
            f"{np.exp(found[i]):.4g}, but at {np.exp(wanted[i]):.4g} in float64. A smaller dt "
            "makes that worse. Run it inside `with jax.enable_x64():`."
        )
