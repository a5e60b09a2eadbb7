"""`suggest_dt`: a step for a stated tolerance."""

import math
from typing import Any, Self

import numpy as np
from jax import Array

from .._checks import number, whole
from .._engine.derivatives import moves_events
from .._models.model import Model
from .._simulation.preflight import fastest_rate, preflight
from .._simulation.request import Request, build_request
from .._simulation.solution import mean_and_se
from .._simulation.tiles import map_paths
from .survey import halving_pair, time_average, weak_order

_MOST_HALVINGS = 12


class SuggestedStep(float):
    """A step, usable as `dt`, with the relative `bias` and `bias_se` of each time average."""

    bias: np.ndarray
    bias_se: np.ndarray

    def __new__(cls, dt: float, bias: Any = None, bias_se: Any = None) -> Self:
        step = super().__new__(cls, dt)
        step.bias, step.bias_se = bias, bias_se
        return step


def _halved(request: Request, indices: Array) -> tuple[Array, Array]:
    coarse, fine, factor = halving_pair(request)
    reference = time_average(fine, indices)
    return reference, factor * (time_average(coarse, indices) - reference)


def _event_rate(model: Model) -> float:
    """Of the most frequent kind of event."""
    rates = {name: float(value) for name, value in model._values.items() if moves_events(name)}
    periods = [1 / value for name, value in rates.items() if name.endswith("period")]
    return max([0, *periods, *(v for n, v in rates.items() if n.startswith(("jump", "switch")))])


def suggest_dt(
    model: Model, u0: Any, t1: float, *, tolerance: float = 1e-3, paths: int = 256, **run: Any
) -> SuggestedStep:
    """A power of two at which every mean time average has a relative step bias under `tolerance`.

    Runs at dt and dt / 2 share their noise, and the scheme's order turns their difference into a
    bias. A step passes when that bias plus two standard errors is within the tolerance. `run`
    holds burn_in, seed, key, scheme and sampler.

    >>> import jaxpp as pp
    >>> pp.suggest_dt(pp.preset("wu-yuan/fig4").model, (1, 1, 1), 100.0, tolerance=1e-3)
    0.25
    """
    tolerance, paths = number("tolerance", tolerance), whole("paths", paths, minimum=2)
    t1 = number("t1", t1)
    fastest = fastest_rate(build_request(model, u0=u0, t1=t1, dt=t1 * 2e-9, **run))
    dt = 2.0 ** math.floor(-math.log2(max(4 * fastest, 16 / t1, 2 * _event_rate(model))))
    smallest = dt / 2**_MOST_HALVINGS
    while True:
        request = preflight(build_request(model, u0=u0, t1=t1, dt=dt, **run))
        reference, change = map_paths(_halved, request, paths)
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
        needed = math.log2(excess) / max(weak_order(request), 2) if math.isfinite(excess) else 1
        dt /= 2 ** min(max(1, math.floor(needed)), 4)
        if dt < smallest or t1 / dt * paths > 2e9:
            raise ValueError(
                f"tolerance={tolerance:g} was not reached: at dt={float(request.clock.h):g} "
                f"the bias may still be {excess * tolerance:.2g}. Raise tolerance, or lower t1."
            )
