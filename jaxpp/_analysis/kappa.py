"""Test the assumption behind Wu and Yuan's Theorem 5.2."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import number, whole
from .._models.model import Model
from .._simulation.simulate import simulate
from .._simulation.solution import mean_and_se
from .fields import Fields
from .wu_yuan import persistence_bounds


@dataclass(frozen=True, repr=False)
class KappaCheck(Fields):
    kappa: float
    second_moment: float
    second_moment_se: float
    bounds_it: bool
    """Whether ⟨x²⟩ <= κ, within three standard errors."""
    largest_allowed: float
    """The theorem needs κ under this: r x̃_* / a."""


def check_kappa(model: Model, kappa: float, *, paths: int = 256, **run: Any) -> KappaCheck:
    """Set κ beside the simulated ⟨x²⟩. `run` holds u0, t1, dt and other arguments of `simulate`."""
    kappa = number("kappa", kappa)
    lower = persistence_bounds(model, published=True, kappa=kappa).lower[0]
    solution = simulate(model, paths=whole("paths", paths, minimum=2), **run)
    sound = np.asarray(solution.status) == 0
    mean, se = map(float, mean_and_se(np.asarray(solution.second_moment)[sound, 0]))
    return KappaCheck(kappa, mean, se, mean - 3 * se <= kappa, float(model.r * lower / model.a))
