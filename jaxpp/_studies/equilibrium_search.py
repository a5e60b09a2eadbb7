"""Find the point near a guess at which a model's drift vanishes, in a way that JAX can trace.

We solve growth_i(u) = 0, where growth_i is the drift of state i per head, by the method of
Levenberg and Marquardt. The unknowns are ln(u / guess), which keeps the densities positive and
makes the search independent of their units. The derivatives of the solution with respect to the
parameters come from the implicit function theorem, and not from the steps of the search.
"""

from collections.abc import Callable, Iterable
from functools import partial
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.structure import ModelStructure
from .._tracing.conservation import structural_totals

_Array = TypeVar("_Array", np.ndarray, Array)

_MOST_SOLVER_STEPS = 200  # All the searches of a batch wait for the slowest, so there is a limit.
_SOLVER_TOLERANCE = 10  # in units of a float's precision, which no search can quite reach
# Least squares finds a double root to half of a float's digits, so we ask for a little less.
_FRACTION_OF_DIGITS = 0.45
# A search that ends further from its guess than this, in ln u, is heading for 0 or infinity.
_MOST_LOG_DISTANCE = 60


def equations_with_totals(
    growth: _Array, totals: Iterable[np.ndarray], u: _Array, guess: _Array, xp: ModuleType
) -> _Array:
    """Return the residuals of an equilibrium that has the same conserved totals as the guess.

    A model that conserves a total, such as S + I in an epidemic, has a whole line of equilibria,
    because the equation of one member follows from those of the others. To single out one point we
    replace the equation of the largest member by ln(total / total of the guess) = 0.

    Args:
        growth: Each state's growth per head at `u`, (states,).
        totals: Each total's weights, (states,). Each has a member that the earlier ones lack.
        u: The densities, (states,).
        guess: The densities that set the totals, (states,).
        xp: NumPy or `jax.numpy`.
    """
    residuals = growth
    is_in_earlier_total = np.zeros(len(growth), bool)
    for weights in totals:
        contributions = xp.where(is_in_earlier_total, 0, weights * guess)
        is_largest = np.arange(len(growth)) == xp.argmax(contributions)
        is_replaced = is_largest & (contributions > 0)

        # If all members are absent, nothing is replaced. The logarithm must still be finite then,
        # since a NaN would reach the derivatives even from the branch that is not taken.
        padding = xp.where(is_replaced.any(), 0, 1)
        ratio = (weights @ u + padding) / (weights @ guess + padding)
        residuals = xp.where(is_replaced, xp.log(ratio), residuals)

        # This is not done in place, because a JAX trace still refers to the old array.
        is_in_earlier_total = is_in_earlier_total | (weights > 0)
    return residuals


def _differentiable_root(residuals: Callable[[Array], Array], start: Array) -> Array:
    """Return where the residuals vanish, with derivatives from the implicit function theorem."""
    import optimistix as optx

    tolerance = _SOLVER_TOLERANCE * float(jnp.finfo(start.dtype).eps)
    solver: optx.AbstractLeastSquaresSolver = optx.LevenbergMarquardt(tolerance, tolerance)

    def search(function: Callable[[Array], Array], start: Array) -> Array:
        solution: optx.Solution = optx.least_squares(
            lambda unknowns, _: function(unknowns),
            solver,
            start,
            max_steps=_MOST_SOLVER_STEPS,
            throw=False,
        )
        return solution.value

    # Optimistix's own derivative raises an error where the Jacobian is singular, which would cost
    # the user a whole grid of parameters. This one gives NaN at that point alone.
    def solve_linear(linear: Callable[[Array], Array], right_side: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right_side), right_side)

    return jax.lax.custom_root(residuals, start, search, solve_linear)


def _equilibrium_near(structure: ModelStructure, values: dict[str, Array], guess: Array) -> Array:
    """Return the equilibrium near one guess, or NaN if the search ends anywhere but at a root."""
    is_present = guess > 0
    unit = jnp.where(is_present, jax.lax.stop_gradient(guess), 1)
    parameters = structure.rates.with_derived(structure.variants(values)[0])
    totals = []
    for weights_by_state in structural_totals(structure.rates):
        totals.append(np.array([weights_by_state.get(i, 0.0) for i in range(len(guess))]))

    def densities(log_ratio: Array) -> Array:
        return jnp.where(is_present, unit * jnp.exp(log_ratio), 0)

    def residuals(log_ratio: Array) -> Array:
        u = densities(log_ratio)
        growth = structure.rates.drift(u, parameters) / (unit * jnp.exp(log_ratio))
        equations = equations_with_totals(growth, totals, u, guess, jnp)
        # An absent state has no equation, so its unknown is just held at 0.
        return jnp.where(is_present, equations, log_ratio)

    def residual_scales(log_ratio: Array) -> Array:
        """Return how fast each residual changes with the log densities."""
        jacobian = jax.jacfwd(residuals)(log_ratio)
        return jax.lax.stop_gradient(abs(jacobian).sum(axis=1))

    # Each residual is divided by its own size, so that a slow state counts as much as a fast one.
    start = jnp.zeros_like(unit)
    sizes = residual_scales(start) + abs(jax.lax.stop_gradient(residuals(start)))
    sizes = jnp.where(sizes > 0, sizes, 1)
    log_ratio = _differentiable_root(lambda unknowns: residuals(unknowns) / sizes, start)
    u = densities(log_ratio)

    tolerance = float(jnp.finfo(guess.dtype).eps) ** _FRACTION_OF_DIGITS
    has_converged = jnp.all(abs(residuals(log_ratio)) <= tolerance * residual_scales(log_ratio))
    absent_stay_absent = jnp.all(is_present | (structure.rates.drift(u, parameters) == 0))
    has_stayed_near = jnp.all(abs(log_ratio) < _MOST_LOG_DISTANCE)
    is_root = has_converged & absent_stay_absent & has_stayed_near

    # Multiplying by NaN makes the derivatives NaN too, where selecting it would make them 0.
    return u * jnp.where(is_root, 1, jnp.nan)


@partial(jax.jit, static_argnums=0)
def equilibria_near(structure: ModelStructure, values: dict[str, Array], guesses: Array) -> Array:
    """Search from many guesses at once, each with parameters of its own.

    Args:
        structure: The model without its numbers.
        values: The parameters by name, each (searches,).
        guesses: Densities, (searches, states). A state that is 0 in a guess stays 0.

    Returns:
        The equilibria, (searches, states), with a row of NaN where a search has failed.
    """
    # By default a GPU multiplies float32 matrices with fewer digits than the tolerance needs.
    with jax.default_matmul_precision("highest"):
        return jax.vmap(partial(_equilibrium_near, structure))(values, guesses)
