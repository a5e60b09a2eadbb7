"""Equilibria of a model without its noise, and their local stability."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced, per_state, warn, whole_number
from .._model.model import Model, structure_of, values_of
from .._model.structure import ModelStructure
from .._terms.general import GeneralTerms
from .._terms.kernels import Kernels
from .._text import Fields
from .._tracing.conservation import structural_totals
from .._tracing.scales import natural_scales

Numbers = TypeVar("Numbers", np.ndarray, Array)

_MOST_SPECIES = 10
_MOST_SOLVER_STEPS = 200
_MOST_LOG_DISTANCE = 60  # A search that ends further from its guess is heading for 0 or infinity.

# An eigenvalue's real part counts as 0 within these fractions of its own modulus, for the error
# of the equilibrium, and of the largest modulus, for the rounding of float64.
_NEUTRAL_OWN = 1e-8
_NEUTRAL_LARGEST = 1e-13


@dataclass(frozen=True, repr=False)
class Equilibrium(Fields):
    u: np.ndarray
    eigenvalues: np.ndarray
    stability: str
    """One of "stable", "unstable", or "undecided" if the linearisation does not tell."""


def _autonomous(model: Model) -> ModelStructure:
    structure = structure_of(model)
    general = structure.forcing(GeneralTerms)
    if len(general.linear) < len(general.lines):
        raise ValueError(
            "model has a signed line that does not come to rest by itself, and its equilibria are "
            "not sought. Make that line a species, or use long_run."
        )
    if general.varying and general.varying.feeds_back:
        raise ValueError(
            "model has jumps whose rates read the states, so its drift alone does not say where it "
            "rests. Use linear_noise, whose mean is where the drift and the jumps balance."
        )
    if structure.rates.reads_time or any(
        x.traits.switches or x.traits.events for x in structure.active
    ):
        raise ValueError(
            "model has seasons, regimes or impulses, and so no equilibria. Use verdict, or drop "
            "them with model.replace(regimes=None, impulses=None)."
        )
    return structure


def keeping_totals(
    growth: Numbers, totals: Iterable[np.ndarray], u: Numbers, guess: Numbers, xp: ModuleType
) -> Numbers:
    """The equations of an equilibrium that has the same conserved totals as the guess.

    Each total makes one of its members' equations follow from the others. So the equation of its
    largest member gives way to ln(total / total of the guess) = 0.

    Args:
        growth: Each state's growth per head at `u`, (states,).
        totals: Each total's weights, (states,). Each has a member that the earlier ones lack.
        u: The densities, (states,).
        guess: The densities that set the totals, (states,).
        xp: NumPy or `jax.numpy`.
    """
    equations = growth
    is_taken = np.zeros(len(growth), bool)
    for weights in totals:
        parts = xp.where(is_taken, 0, weights * guess)
        gives_way = (np.arange(len(growth)) == xp.argmax(parts)) & (parts > 0)
        is_empty = ~gives_way.any()  # Then adding 1 keeps the unused logarithm finite.
        ratio = (weights @ u + is_empty) / (weights @ guess + is_empty)
        equations = xp.where(gives_way, xp.log(ratio), equations)
        is_taken = is_taken | (weights > 0)  # Not in place: a trace still holds the old array.
    return equations


def _root(equations: Callable[[Array], Array], start: Array) -> Array:
    """Where the equations vanish, with derivatives from the implicit function theorem."""
    import optimistix as optx

    tolerance = 10 * float(jnp.finfo(start.dtype).eps)
    solver: Any = optx.LevenbergMarquardt(rtol=tolerance, atol=tolerance)

    def search(function: Callable[[Array], Array], start: Array) -> Array:
        return optx.least_squares(
            lambda x, _: function(x), solver, start, max_steps=_MOST_SOLVER_STEPS, throw=False
        ).value

    # Optimistix's own derivative raises an error where the Jacobian is singular, which would cost
    # a whole grid. This one gives NaN at that point alone.
    def solve_linear(linear: Callable[[Array], Array], right_side: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right_side), right_side)

    return jax.lax.custom_root(equations, start, search, solve_linear)


def _solve(structure: ModelStructure, values: dict[str, Array], guess: Array) -> Array:
    """The equilibrium near the guess, or NaN if the search ends anywhere but at a root.

    The unknowns are ln(u / guess), which keeps the densities positive. A closed population has a
    line of equilibria, so it keeps the totals that it has in the guess.
    """
    is_present = guess > 0
    unit = jnp.where(is_present, jax.lax.stop_gradient(guess), 1)
    parameters = structure.rates.with_derived(structure.variants(values)[0])
    totals = [
        np.array([total.get(i, 0.0) for i in range(len(guess))])
        for total in structural_totals(structure.rates)
    ]

    def densities(log_ratio: Array) -> Array:
        return jnp.where(is_present, unit * jnp.exp(log_ratio), 0)

    def imbalance(log_ratio: Array) -> Array:
        u = densities(log_ratio)
        growth = structure.rates.drift(u, parameters) / (unit * jnp.exp(log_ratio))
        # An absent state has no equation, so its unknown is just held at 0.
        return jnp.where(is_present, keeping_totals(growth, totals, u, guess, jnp), log_ratio)

    def response(log_ratio: Array) -> Array:
        """How fast each imbalance changes with the log densities, which sets its scale."""
        return jax.lax.stop_gradient(abs(jax.jacfwd(imbalance)(log_ratio)).sum(axis=1))

    start = jnp.zeros_like(unit)
    sizes = response(start) + abs(jax.lax.stop_gradient(imbalance(start)))
    sizes = jnp.where(sizes > 0, sizes, 1)
    log_ratio = _root(lambda x: imbalance(x) / sizes, start)
    u = densities(log_ratio)

    # Least squares finds a double root to half of a float's digits, so we ask for a little less.
    tolerance = float(jnp.finfo(guess.dtype).eps) ** 0.45
    is_root = (
        jnp.all(abs(imbalance(log_ratio)) <= tolerance * response(log_ratio))
        & jnp.all(is_present | (structure.rates.drift(u, parameters) == 0))
        & jnp.all(abs(log_ratio) < _MOST_LOG_DISTANCE)
    )
    # Multiplying by NaN makes the derivatives NaN too, where selecting it would make them 0.
    return u * jnp.where(is_root, 1, jnp.nan)


@partial(jax.jit, static_argnums=0)
def _solve_all(structure: ModelStructure, values: dict[str, Array], guesses: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        return jax.vmap(partial(_solve, structure))(values, guesses)


def equilibrium(model: Model, guess: Any) -> Array:
    """The equilibrium near `guess`, of shape (..., states). Differentiable; broadcasts over grids.

    Args:
        model: a `Model` without seasons, regimes or impulses. Its noise is left out.
        guess: (states,). States that are 0 in it stay 0, and a closed population keeps its totals.

    Returns:
        The densities. Where no equilibrium is found they are NaN, and so are their derivatives.

    >>> import jaxpp as pp
    >>> pp.equilibrium(pp.preset("wu-yuan/fig1").model, (3, 0, 0)).round(3).tolist()
    [4.0, 0.0, 0.0]
    """
    structure = _autonomous(model)
    start = per_state("guess", guess, model.states)
    if not is_traced(start) and not all(np.all((x >= 0) & np.isfinite(x)) for x in start):
        raise ValueError(f"guess must be finite and >= 0, but got {guess!r}.")
    arrays = jnp.broadcast_arrays(
        *(jnp.asarray(x, float) for x in (*values_of(model).values(), *start))
    )
    flat, n = [x.ravel() for x in arrays], len(start)
    roots = _solve_all(
        structure, dict(zip(values_of(model), flat[:-n], strict=True)), jnp.stack(flat[-n:], 1)
    )
    if not is_traced(roots) and jnp.isnan(roots).any():
        warn("No equilibrium was found from guess, at some or all points; those are NaN.")
    return roots.reshape(*arrays[0].shape, n)


def _delayed_roots(model: Model, u: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The Jacobian's eigenvalues; with delays, the rightmost roots of the characteristic equation.

    Those are eigenvalues of the shift along the past, collocated at Chebyshev's points.
    """
    from scipy.interpolate import BarycentricInterpolator

    rates, n = structure_of(model).rates, len(u)
    values = structure_of(model).variants(values_of(model))[0]
    delays = np.array([values[name] for name in rates.source.delays])
    if not delays.any():
        return np.linalg.eigvals(jacobian)
    p = rates.with_derived(values)

    def drift(past: Array) -> Array:
        found = jnp.array(rates.delayed(*u, 0.0, *map(p.get, rates.names), *past.ravel()), float)
        return u * found[:n] + found[n : 2 * n]

    slopes = np.asarray(jax.jacfwd(drift)(jnp.tile(u, (len(delays), 1))))
    present = jacobian - slopes.sum(axis=1)
    reach = abs(np.linalg.eigvals(abs(present) + abs(slopes).sum(axis=1))).max() * delays.max()
    nodes = (np.cos(np.linspace(0, np.pi, int(min(16 + reach, 1500 / n + 8)))) - 1) / 2
    basis = BarycentricInterpolator(nodes, np.eye(len(nodes)))
    shift = np.kron(basis.derivative(nodes) / delays.max(), np.eye(n))
    shift[:n] = np.einsum("idj,dk->ikj", slopes, basis(-delays / delays.max())).reshape(n, -1)
    shift[:n, :n] += present
    roots = np.linalg.eigvals(shift)
    roots = roots[
        abs(roots) * delays.max() <= 1.01 * reach + len(nodes) / 2
    ]  # the rest are spurious
    return roots[np.argsort(-roots.real)][: 2 * n]


def stability_of(eigenvalues: np.ndarray) -> str:
    """Judge each eigenvalue on its own time scale, so that a slow state may stand by a fast one."""
    moduli = abs(eigenvalues)
    margins = _NEUTRAL_OWN * moduli + _NEUTRAL_LARGEST * moduli.max()
    if np.any(eigenvalues.real > margins):
        return "unstable"
    return "stable" if np.all(eigenvalues.real < -margins) else "undecided"


def _classify(model: Model, u: np.ndarray) -> Equilibrium:
    jacobian = np.asarray(jax.jacfwd(model.drift)(jnp.asarray(u)))
    if not np.isfinite(jacobian).all() or structure_of(model).forcing(Kernels).kernels:
        return Equilibrium(u, np.full(len(u), np.nan), "undecided")
    eigenvalues = _delayed_roots(model, u, jacobian)
    return Equilibrium(u, eigenvalues, stability_of(eigenvalues))


def equilibria(model: Model, *, starts: int = 64) -> list[Equilibrium]:
    """The equilibria with densities >= 0 that a search finds, in float64, with their stability.

    Args:
        model: as in `equilibrium`, with one number for each parameter.
        starts: the guesses for each subset of the species. They lie within a factor of 1000 of
            the densities at which the model's terms balance, so that units play no part.

    Returns:
        A list of `Equilibrium`, by the number of states that are present.

    >>> import jaxpp as pp
    >>> [found.stability for found in pp.equilibria(pp.preset("wu-yuan/fig1").model)]
    ['unstable', 'unstable', 'stable']
    """
    structure, starts = _autonomous(model), whole_number("starts", starts)
    if (
        len(structure.species) > _MOST_SPECIES
        or is_traced(model)
        or any(map(np.ndim, values_of(model).values()))
    ):
        raise ValueError(
            f"equilibria takes one concrete model of at most {_MOST_SPECIES} species. "
            "Otherwise use equilibrium(model, guess)."
        )
    faces = itertools.product((0, 1), repeat=len(structure.species))
    masks = np.repeat(list(faces), [len(stages) for _, stages in structure.species], axis=1)
    scatter = 10 ** np.random.default_rng(0).uniform(-3, 3, (starts, len(structure.states)))
    scatter *= natural_scales(structure.rates, structure.variants(values_of(model))[0])
    guesses = (masks[:, None] * scatter).reshape(-1, len(structure.states))
    with jax.enable_x64(True):
        values = {name: np.full(len(guesses), value) for name, value in values_of(model).items()}
        distinct: list[np.ndarray] = []
        for u in np.asarray(_solve_all(structure, values, guesses)):
            if np.isfinite(u).all() and not any(np.allclose(u, v, 1e-5, 0) for v in distinct):
                distinct.append(u)
        distinct.sort(key=lambda u: (np.count_nonzero(u), *u))
        return [_classify(model, u) for u in distinct]
