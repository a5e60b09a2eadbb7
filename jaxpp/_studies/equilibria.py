"""`equilibrium` and `equilibria`: where a model rests without its noise, and how stably."""

import itertools
from dataclasses import dataclass
from typing import Any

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
from .._tracing.scales import natural_scales
from .equilibrium_search import equilibria_near
from .stability import characteristic_roots, stability_of

_MOST_SPECIES = 10  # Every subset of the species is searched, and ten have 1,024 subsets.
_DECADES_SEARCHED = 3  # on either side of the densities at which the model's terms balance
_SAME_EQUILIBRIUM = 1e-5  # the relative distance within which two searches have found one point


@dataclass(frozen=True, repr=False)
class Equilibrium(Fields):
    """A point at which the model rests if its noise is switched off.

    Attributes:
        u: The density of each state there, (states,).
        eigenvalues: Those of the drift's Jacobian, per unit of time. With delays they are the
            rightmost roots of the characteristic equation. They are NaN if the model has a
            distributed delay, or if its Jacobian is not finite there.
        stability: "stable" if every small disturbance dies away, "unstable" if some grow, or
            "undecided" if the eigenvalues do not tell.
    """

    u: np.ndarray
    eigenvalues: np.ndarray
    stability: str


def _require_constant_drift(structure: ModelStructure) -> None:
    """Refuse a model whose drift in the densities does not say where it rests."""
    general = structure.forcing(GeneralTerms)
    if len(general.linear) < len(general.auxiliaries):
        raise ValueError(
            "model has a signed variable, such as a random growth rate, that does not come to rest "
            "by itself, so jaxpp cannot search for its equilibria. Make that variable a species, "
            "or use long_run."
        )
    if general.varying and general.varying.feeds_back:
        raise ValueError(
            "model has jumps whose rates depend on the states, so its drift alone does not say "
            "where it rests. Use linear_noise, whose mean is where the drift and the jumps balance."
        )
    has_regimes_or_impulses = any(
        forcing.traits.switches or forcing.traits.events for forcing in structure.active
    )
    if structure.rates.reads_time or has_regimes_or_impulses:
        raise ValueError(
            "model has seasons, regimes or impulses, and so no equilibria. Use verdict, or drop "
            "them with model.replace(regimes=None, impulses=None)."
        )


def equilibrium(model: Model, guess: Any) -> Array:
    """Find the equilibrium near a guess: the densities at which the model's drift is 0.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. If some parameters are arrays, it finds an
    equilibrium for each of their entries.

    Args:
        model: A `Model` without seasons, regimes or impulses. Its noise is left out.
        guess: A density for each state, from which the search starts. States that are 0 in it stay
            0. If the model conserves a total, such as a closed population's size, then the
            equilibrium has the same total as the guess.

    Returns:
        The densities, (..., states), where the leading axes are those of the parameters. Where no
        equilibrium is found they are NaN, and so are their derivatives.

    >>> import jaxpp as pp
    >>> pp.equilibrium(pp.preset("wu-yuan/fig1").model, (3, 0, 0)).round(3).tolist()
    [4.0, 0.0, 0.0]
    """
    structure = structure_of(model)
    _require_constant_drift(structure)
    densities = per_state("guess", guess, model.states)
    if not is_traced(densities):
        for density in densities:
            if not np.all((density >= 0) & np.isfinite(density)):
                raise ValueError(f"guess must be finite and >= 0, but got {guess!r}.")

    # The parameters and the guess broadcast to one shape, with a search for each of its entries.
    values = values_of(model)
    shape = np.broadcast_shapes(*map(np.shape, [*values.values(), *densities]))

    def per_search(numbers: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(numbers, float), shape).ravel()

    roots = equilibria_near(
        structure,
        {name: per_search(value) for name, value in values.items()},
        jnp.stack([per_search(density) for density in densities], axis=1),
    )
    if not is_traced(roots) and jnp.isnan(roots).any():
        warn(
            "No equilibrium was found from guess, at some or all values of the parameters, so the "
            "result is NaN there. Try another guess, or search widely with equilibria."
        )
    return roots.reshape(*shape, len(densities))


def _scattered_guesses(model: Model, starts: int) -> np.ndarray:
    """Return `starts` guesses for each subset of the species, (guesses, states)."""
    structure = structure_of(model)
    states = len(structure.states)

    subsets = list(itertools.product((False, True), repeat=len(structure.species)))
    stage_counts = [len(stages) for _, stages in structure.species]
    is_present = np.repeat(subsets, stage_counts, axis=1)  # (subsets, states)

    # The seed is fixed, so that a model always gives the same list of equilibria.
    generator = np.random.default_rng(0)
    factors = 10 ** generator.uniform(-_DECADES_SEARCHED, _DECADES_SEARCHED, (starts, states))
    scales = natural_scales(structure.rates, structure.variants(values_of(model))[0])
    return np.where(is_present[:, None], factors * scales, 0).reshape(-1, states)


def _distinct_points(roots: np.ndarray) -> list[np.ndarray]:
    """Drop the failed searches and the repeats, and sort by the number of states present."""
    distinct: list[np.ndarray] = []
    for u in roots:
        if not np.isfinite(u).all():
            continue
        if not any(np.allclose(u, known, rtol=_SAME_EQUILIBRIUM, atol=0) for known in distinct):
            distinct.append(u)
    return sorted(distinct, key=lambda u: (np.count_nonzero(u), *u))


def _with_stability(model: Model, u: np.ndarray) -> Equilibrium:
    """Linearise the model about its equilibrium u, and judge the stability."""
    jacobian = np.asarray(jax.jacfwd(model.drift)(jnp.asarray(u)))
    has_distributed_delay = bool(structure_of(model).forcing(Kernels).kernels)
    if has_distributed_delay or not np.isfinite(jacobian).all():
        return Equilibrium(u, eigenvalues=np.full(len(u), np.nan), stability="undecided")
    eigenvalues = characteristic_roots(model, u, jacobian)
    return Equilibrium(u, eigenvalues, stability_of(eigenvalues))


def equilibria(model: Model, *, starts: int = 64) -> list[Equilibrium]:
    """List the equilibria of a model without its noise, and say which of them are stable.

    The search starts from many guesses for every subset of the species, and runs in float64. It
    finds only densities >= 0, and it can miss an equilibrium to which few guesses lead.

    Args:
        model: A `Model` of at most 10 species, without seasons, regimes or impulses, and with one
            number for each parameter.
        starts: The number of guesses for each subset of the species. They lie within a factor of
            1000 of the densities at which the model's terms balance, so that units play no part.

    Returns:
        A list of `Equilibrium`, in which those with the fewest states present come first.

    >>> import jaxpp as pp
    >>> [point.stability for point in pp.equilibria(pp.preset("wu-yuan/fig1").model)]
    ['unstable', 'unstable', 'stable']
    """
    structure = structure_of(model)
    _require_constant_drift(structure)
    starts = whole_number("starts", starts)
    values = values_of(model)
    has_arrays = any(np.ndim(value) > 0 for value in values.values())
    if len(structure.species) > _MOST_SPECIES or is_traced(model) or has_arrays:
        raise ValueError(
            f"equilibria takes a model of at most {_MOST_SPECIES} species, with one number for "
            "each parameter, and does not work under jit, vmap or grad. Otherwise use "
            "equilibrium(model, guess)."
        )

    guesses = _scattered_guesses(model, starts)
    with jax.enable_x64(True):
        values_by_search = {name: np.full(len(guesses), value) for name, value in values.items()}
        roots = np.asarray(equilibria_near(structure, values_by_search, guesses))
        return [_with_stability(model, u) for u in _distinct_points(roots)]
