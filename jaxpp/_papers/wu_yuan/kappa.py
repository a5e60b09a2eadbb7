"""Test by simulation what Wu and Yuan's Theorem 5.2 assumes: that κ bounds the average of x²."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._checks import positive_number, whole_number
from ..._execution.moments import mean_and_se
from ..._execution.run import EXTINCTION_THRESHOLD
from ..._model.model import Model
from ..._studies.simulate import simulate
from ..._studies.solution import Solution
from ..._text import Fields
from .bounds import persistence_bounds

SURE_EXCESS = 3
"""The standard errors by which a simulated average has to pass a bound, to count as breaking it."""


@dataclass(frozen=True, repr=False)
class KappaCheck(Fields):
    """The constant κ of Theorem 5.2, beside the average that it is supposed to bound.

    Attributes:
        kappa: The κ that was tested, in units of density squared, as are the other numbers.
        second_moment: The simulated time average of x², the square of the prey's density.
        second_moment_se: Its standard error.
        bounds_it: Whether that average is at most κ, within three standard errors.
        largest_allowed: The theorem also needs κ to be under this number, which is r / a times its
            lower bound on the average of x.
    """

    kappa: float
    second_moment: float
    second_moment_se: float
    bounds_it: bool
    largest_allowed: float


def prey_second_moment(solution: Solution) -> tuple[float, float]:
    """Return the time average of x² and its standard error, over the paths that did not fail."""
    succeeded = np.asarray(solution.status) == 0
    prey = solution.states.index("x")
    mean, se = mean_and_se(np.asarray(solution.second_moment)[succeeded, prey])
    return float(mean), float(se)


def check_kappa(
    model: Model,
    kappa: float,
    *,
    u0: ArrayLike | Sequence[float],
    t1: float,
    dt: float,
    paths: int = 256,
    burn_in: float = 0.0,
    seed: int | Array | None = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    save_every: int | None = None,
    extinction_threshold: float | Mapping[str, float] | None = EXTINCTION_THRESHOLD,
) -> KappaCheck:
    """Test whether κ bounds the time average of x², as Wu and Yuan's Theorem 5.2 assumes.

    Args:
        model: A `WuYuan` as in the paper.
        kappa: The supposed bound, in units of density squared. The paper takes 0.4.
        u0: The densities of x, y and z at time 0.
        t1: The length of each path, in the model's unit of time.
        dt: The time step, in the same unit.
        paths: The number of paths, at least 2.
        burn_in: The time at the start of each path that the average leaves out.
        seed: An integer that fixes the random numbers, as in `simulate`.
        key: A JAX random key, in the place of `seed`.
        scheme: The numerical scheme, as in `simulate`.
        sampler: The way in which jumps are drawn, as in `simulate`.
        save_every: It is passed to `simulate`, but the result holds no paths.
        extinction_threshold: It is passed to `simulate`, but the average does not depend on it.

    Returns:
        A `KappaCheck`, whose `bounds_it` is the answer.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> pp.check_kappa(model, 0.4, u0=(1, 1, 1), t1=100.0, dt=0.125, paths=8).bounds_it
    False
    """
    kappa = positive_number("kappa", kappa)
    x_lower, _, _ = persistence_bounds(model, published=True, kappa=kappa).lower
    solution = simulate(
        model,
        u0,
        t1,
        dt,
        paths=whole_number("paths", paths, minimum=2),
        burn_in=burn_in,
        seed=seed,
        key=key,
        scheme=scheme,
        sampler=sampler,
        save_every=save_every,
        extinction_threshold=extinction_threshold,
    )
    second_moment, se = prey_second_moment(solution)
    return KappaCheck(
        kappa=kappa,
        second_moment=second_moment,
        second_moment_se=se,
        bounds_it=second_moment - SURE_EXCESS * se <= kappa,
        largest_allowed=float(model.r * x_lower / model.a),
    )
