"""The invasion rate of one state in an empty habitat, which has a closed form.

With no residents, a rare invader's rates per head are constants. By Itô's formula, its logarithm
then grows at the rate

    g − (σ s)² / 2 + Σ λ J,

where g is its growth per head and s its noise function, both in the limit of the density 0, and
where jumps that add J to the logarithm occur at the rate λ. The basal species has such a rate at
every point of a phase diagram, so the formula saves up to half of the simulations.
"""

from typing import NamedTuple

import numpy as np

from .._averages.generator import generator_terms
from .._estimators.cases import Case
from .._execution.run import Run
from .._execution.sampled_rates import rates_at

# The rate is read at these two multiples of the typical density. If they agree, that is its limit.
_VANISHING = np.array([1e-60, 1e-120])
# This allows for rounding, and for the quadrature of a law of jump sizes. It is relative to the
# sizes of the formula's terms.
_RELATIVE_ERROR = 1e-7


class ExactRate(NamedTuple):
    """A rate per unit of time, and a bound on its numerical error."""

    value: float
    error: float


def rate_in_empty_habitat(run: Run, case: Case) -> ExactRate | None:
    """Return the case's invasion rate, or None unless the formula holds for it.

    It does not hold with residents, for an invader with several stages, or in an environment that
    changes, as under seasons or regimes.
    """
    if np.any(case.is_resident) or np.sum(case.is_invader) != 1:
        return None
    run = run.with_changes(case.changes)
    values, *other_regimes = run.structure.variants(run.values)
    # A model has no such terms if its rates read the time, or if noise can take a state to 0.
    terms = None if other_regimes else generator_terms(run.structure, values)
    if terms is None:
        return None

    state = int(np.argmax(case.is_invader))
    typical_densities = np.exp(case.scale)
    densities = np.outer(case.is_invader * typical_densities, _VANISHING)
    # The rates come in float64, for each regime. Here there is only one.
    (rates,) = rates_at(run, densities, t=np.zeros(len(_VANISHING)))
    growth, inflow, noise = rates[:, state]
    with np.errstate(all="ignore"):
        contributions = np.broadcast_arrays(
            growth,
            inflow / densities[state],
            terms.growth[state],  # what the terms add to it, as a compensated jump does
            -terms.covariance[state, state] * noise**2 / 2,
            sum(rate * log_size[state] for rate, log_size in terms.jumps),
        )
        near, nearer = np.sum(contributions, axis=0)
        error = _RELATIVE_ERROR * np.abs(contributions).sum(axis=0).min()
        has_limit = abs(nearer - near) < error  # This is false for a NaN too.
    return ExactRate(float(nearer), float(error)) if has_limit else None
