"""What a sweep measures on each path."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from .._engine.schemes import SCHEMES
from .._simulation.request import Request
from .invasion import Invasion, for_each, log_slopes, unless_failed


def weak_order(request: Request) -> float:
    """State-dependent noise is counted as first order, which errs on the safe side."""
    return 1.0 if request.model._form.noise else SCHEMES[request.plan.scheme].weak_order


def halving_pair(request: Request) -> tuple[Request, Request, float]:
    """Runs at dt and dt / 2 on shared noise, and what turns their difference into a bias."""
    return request.planned(refine=2), request.finer(2), 1 / (1 - 2 ** -weak_order(request))


def time_average(request: Request, indices: Array) -> Array:
    outcome = request.run(indices)
    assert outcome.time_average is not None
    return unless_failed(outcome.status, outcome.time_average)


@dataclass(frozen=True)
class Survey:
    """A job whose outputs are NaN on failed paths. `failed` is 1 where any of them is."""

    averages: bool = True
    second_moment: bool = False
    invasions: tuple[Invasion, ...] = ()
    step_bias: bool = False

    def _rates(self, rare: Request, indices: Array) -> dict[str, Array]:
        rates = {"invasion_rate": log_slopes(rare, indices)[0]}
        if self.step_bias:
            coarse, fine, factor = halving_pair(rare)
            change = log_slopes(coarse, indices)[0] - log_slopes(fine, indices)[0]
            rates["invasion_rate_bias"] = factor * change
        return rates

    def __call__(self, request: Request, indices: Array) -> dict[str, Array]:
        outputs = {}
        if self.averages:
            outcome = request.run(indices)
            assert outcome.extinction_time is not None
            found = {
                "time_average": outcome.time_average,
                "extinct_fraction": jnp.isfinite(outcome.extinction_time).astype(float),
                "second_moment": outcome.second_moment if self.second_moment else None,
            }
            outputs = {
                k: unless_failed(outcome.status, v) for k, v in found.items() if v is not None
            }
        if self.averages and self.step_bias:
            coarse, fine, factor = halving_pair(request)
            change = time_average(coarse, indices) - time_average(fine, indices)
            outputs["time_average_bias"] = factor * change
        if self.invasions:
            outputs |= for_each(self.invasions, request, lambda rare: self._rates(rare, indices))
        failed = [jnp.isnan(x).any(axis=-1) for x in outputs.values()]
        return outputs | {"failed": jnp.stack(failed).any(axis=0).astype(float)}
