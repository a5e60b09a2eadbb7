"""The positive equilibrium of Zhao and Song's model without noise, differentiably.

With S = 1 + m x + n y2, the prey x, the immature predator y1 and the mature predator y2 rest where

    0 = r − β x − q y2 / S
    0 = α y2 − (d1 + b) y1 − a1 y1²
    0 = b y1 / y2 − d2 − a2 y2 + p x / S.

Take v = y2 / S as the unknown. The first equation then gives x, the definition of v gives y2, and
the second equation gives y1. That leaves the third as one equation in v. A scan brackets its first
root, and Newton's method finds it. Optimistix differentiates the root implicitly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._tracing.calling import Params

RATE_PARAMETERS = ("r", "beta", "q", "p", "m", "n", "alpha", "b", "d1", "d2", "a1", "a2")
"""The parameters of the model without noise."""

# The scan covers the range of v at these logits of a fraction of it. It so comes within 1e-12 of
# v = 0, where the predator is nearly absent, and within 1e-6 of the other end.
_SCAN_LOGITS = np.linspace(-28, 14, 512)
# The range of v has no end if both q and n are 0. The scan then stops here.
_LARGEST_V = 1e6
# Newton's method stops at this multiple of the float's resolution. From the scan's narrow bracket
# it needs only a few of its steps.
_TOLERANCE_IN_EPSILONS = 8
_MOST_NEWTON_STEPS = 20


class _Candidate(NamedTuple):
    """A state at which x and y1 are at rest. It is an equilibrium if `y2_growth` is 0."""

    x: Array
    y1: Array
    y2: Array
    y2_growth: Array  # per head


def _candidate(v: Array, p: Params) -> _Candidate:
    x = (p.r - p.q * v) / p.beta
    y2 = v * (1 + p.m * x) / (1 - p.n * v)
    # This is the positive root of the quadratic for y1, in a form that also holds for a1 = 0.
    y1_loss = p.d1 + p.b
    y1_per_y2 = 2 * p.alpha / (y1_loss + jnp.sqrt(y1_loss**2 + 4 * p.a1 * p.alpha * y2))
    y2_growth = p.b * y1_per_y2 - p.d2 - p.a2 * y2 + p.p * x / (1 + p.m * x + p.n * y2)
    return _Candidate(x=x, y1=y1_per_y2 * y2, y2=y2, y2_growth=y2_growth)


def _y2_growth(v: Array, values: dict[str, Array]) -> Array:
    return _candidate(v, Params(values)).y2_growth


def positive_equilibrium(p: Params) -> Array:
    """Return (x*, y1*, y2*) for scalar parameters, or NaN if there is no positive equilibrium.

    If there are several, it is the one with the most prey, which has the smallest v.
    """
    import optimistix as optx

    values = {name: jnp.asarray(p[name]) for name in RATE_PARAMETERS}

    # The bracket only says where to look, so no gradient passes through it.
    constants = Params(lax.stop_gradient(values))
    # The prey is positive for v < r / q, and the predator for v < 1 / n.
    end_of_range = jnp.minimum(jnp.minimum(constants.r / constants.q, 1 / constants.n), _LARGEST_V)
    scanned = end_of_range * jax.nn.sigmoid(_SCAN_LOGITS)
    growth = _candidate(scanned, constants).y2_growth
    changes_sign = (growth[:-1] > 0) != (growth[1:] > 0)
    holds_root = changes_sign & jnp.isfinite(growth[:-1] + growth[1:])
    first = jnp.argmax(holds_root)

    tolerance = _TOLERANCE_IN_EPSILONS * float(jnp.finfo(growth.dtype).eps)
    solution: optx.Solution = optx.root_find(
        _y2_growth,
        optx.Newton(rtol=tolerance, atol=tolerance),
        (scanned[first] + scanned[first + 1]) / 2,
        values,
        options={"lower": scanned[first], "upper": scanned[first + 1]},
        max_steps=_MOST_NEWTON_STEPS,
        throw=False,
    )
    exists = holds_root.any()
    x, y1, y2, _ = _candidate(solution.value, Params(values))
    return jnp.where(exists, jnp.stack([x, y1, y2]), jnp.nan)
