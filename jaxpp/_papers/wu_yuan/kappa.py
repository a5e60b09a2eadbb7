"""Test the assumption behind Wu and Yuan's Theorem 5.2."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from ..._checks import positive_number, whole_number
from ..._execution.moments import mean_and_se
from ..._execution.run import EXTINCTION_THRESHOLD
from ..._model.model import Model
from ..._studies.simulate import simulate
from ..._text import Fields
from .theorems import persistence_bounds


@dataclass(frozen=True, repr=False)
class KappaCheck(Fields):
    kappa: float
    second_moment: float
    second_moment_se: float
    bounds_it: bool
    """Whether ⟨x²⟩ <= κ, within three standard errors."""
    largest_allowed: float
    """The theorem needs κ under this, which is r x̃_* / a."""


def check_kappa(
    model: Model,
    kappa: float,
    *,
    u0: Any,
    t1: float,
    dt: float,
    paths: int = 256,
    burn_in: float = 0.0,
    seed: Any = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    save_every: int | None = None,
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
) -> KappaCheck:
    """Set κ beside the simulated ⟨x²⟩, which Theorem 5.2 assumes it to bound.

    Args:
        model: a `WuYuan` as in the paper.
        kappa: κ.
        u0, t1, dt, paths, burn_in, seed, key, scheme, sampler, save_every, extinction_threshold:
            passed to `simulate`.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> pp.check_kappa(model, 0.4, u0=(1, 1, 1), t1=100.0, dt=0.125, paths=8).bounds_it
    False
    """
    kappa = positive_number("kappa", kappa)
    lower = persistence_bounds(model, published=True, kappa=kappa).lower[0]
    solution = simulate(
        model, u0, t1, dt, paths=whole_number("paths", paths, minimum=2), burn_in=burn_in, seed=seed,
        key=key, scheme=scheme, sampler=sampler, save_every=save_every,
        extinction_threshold=extinction_threshold,
    )  # fmt: skip
    sound = np.asarray(solution.status) == 0
    mean, se = map(float, mean_and_se(np.asarray(solution.second_moment)[sound, 0]))
    return KappaCheck(kappa, mean, se, mean - 3 * se <= kappa, float(model.r * lower / model.a))
