"""Equilibria of a model without its noise, and their local stability."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced, per_state, warn, whole
from .._forcings.general import General
from .._forcings.kernels import Kernels
from .._model.form import Form
from .._model.model import Model, form_of, values_of
from .._rates.scales import natural_scales
from .._text import Fields

_MOST_SPECIES = 10


@dataclass(frozen=True, repr=False)
class Equilibrium(Fields):
    u: np.ndarray
    eigenvalues: np.ndarray
    stability: str
    """One of "stable", "unstable", or "undecided" if the linearisation does not tell."""


def _autonomous(model: Model) -> Form:
    form = form_of(model)
    general = form.forcing(General)
    if len(general.linear) < len(general.lines):
        raise ValueError(
            "model has a signed line that does not come to rest by itself, and its equilibria are "
            "not sought. Make that line a species, or use long_run."
        )
    if form.rates.seasonal or any(x.traits.switches or x.traits.events for x in form.active):
        raise ValueError(
            "model has seasons, regimes or impulses, and so no equilibria. Use verdict, or drop "
            "them with model.replace(regimes=None, impulses=None)."
        )
    return form


def _solve(form: Form, values: dict[str, Array], guess: Array) -> Array:
    """Solved in ln(u / guess), to stay positive. NaN if the search ends anywhere but at a root."""
    import optimistix as optx

    present, drift = guess > 0, form.rates.drift
    unit = jnp.where(present, jax.lax.stop_gradient(guess), 1)

    def per_head(log: Array, p: Any) -> Array:
        u = unit * jnp.exp(log)
        return jnp.where(present, drift(jnp.where(present, u, 0), p) / u, log)

    def pull(log: Array) -> Array:
        """How fast each rate changes with the log densities, which sets its scale."""
        return abs(jax.jacfwd(per_head)(*jax.lax.stop_gradient((log, p)))).sum(axis=1)

    eps, p = float(jnp.finfo(guess.dtype).eps), form.rates.with_derived(form.variants(values)[0])
    start = jnp.zeros_like(unit)
    size = pull(start) + abs(jax.lax.stop_gradient(per_head(start, p)))
    size = jnp.where(size > 0, size, 1)
    solver: Any = optx.LevenbergMarquardt(rtol=10 * eps, atol=10 * eps)
    log = optx.least_squares(
        lambda log, args: per_head(log, args[0]) / args[1], solver, start, (p, size),
        max_steps=200, throw=False,
    ).value  # fmt: skip
    u = jnp.where(present, unit * jnp.exp(log), 0)
    at_rest = (abs(per_head(log, p)) <= eps**0.45 * pull(log)) & (present | (drift(u, p) == 0))
    return jnp.where(jnp.all(at_rest & (abs(log) < 60)), u, jnp.nan)


@partial(jax.jit, static_argnums=0)
def _solve_all(form: Form, values: dict[str, Array], guesses: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        return jax.vmap(partial(_solve, form))(values, guesses)


def equilibrium(model: Model, guess: Any) -> Array:
    """The equilibrium near `guess`, of shape (..., states). Differentiable; broadcasts over grids.

    Args:
        model: a `Model` without seasons, regimes or impulses. Its noise is left out.
        guess: (states,). States that are 0 in it stay 0.

    Returns:
        The densities; NaN where none is found.

    >>> import jaxpp as pp
    >>> pp.equilibrium(pp.preset("wu-yuan/fig1").model, (3, 0, 0)).round(3).tolist()
    [4.0, 0.0, 0.0]
    """
    form = _autonomous(model)
    start = per_state("guess", guess, model.states)
    if not is_traced(start) and not all(np.all((x >= 0) & np.isfinite(x)) for x in start):
        raise ValueError(f"guess must be finite and >= 0, but got {guess!r}.")
    arrays = jnp.broadcast_arrays(
        *(jnp.asarray(x, float) for x in (*values_of(model).values(), *start))
    )
    flat, n = [x.ravel() for x in arrays], len(start)
    roots = _solve_all(
        form, dict(zip(values_of(model), flat[:-n], strict=True)), jnp.stack(flat[-n:], 1)
    )
    if not is_traced(roots) and jnp.isnan(roots).any():
        warn("No equilibrium was found from guess, at some or all points; those are NaN.")
    return roots.reshape(*arrays[0].shape, n)


def _delayed_roots(model: Model, u: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The Jacobian's eigenvalues; with delays, the rightmost roots of the characteristic equation.

    Those are eigenvalues of the shift along the past, collocated at Chebyshev's points.
    """
    from scipy.interpolate import BarycentricInterpolator

    rates, n = form_of(model).rates, len(u)
    values = form_of(model).variants(values_of(model))[0]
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


def _classify(model: Model, u: np.ndarray) -> Equilibrium:
    jacobian = np.asarray(jax.jacfwd(model.drift)(jnp.asarray(u)))
    if not np.isfinite(jacobian).all() or form_of(model).forcing(Kernels).kernels:
        return Equilibrium(u, np.full(len(u), np.nan), "undecided")
    eigenvalues = _delayed_roots(model, u, jacobian)
    top, noise = eigenvalues.real.max(), 1e-8 * abs(eigenvalues).max()
    stability = "stable" if top < -noise else "unstable" if top > noise else "undecided"
    return Equilibrium(u, eigenvalues, stability)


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
    form, starts = _autonomous(model), whole("starts", starts)
    if (
        len(form.species) > _MOST_SPECIES
        or is_traced(model)
        or any(map(np.ndim, values_of(model).values()))
    ):
        raise ValueError(
            f"equilibria takes one concrete model of at most {_MOST_SPECIES} species. "
            "Otherwise use equilibrium(model, guess)."
        )
    faces = itertools.product((0, 1), repeat=len(form.species))
    masks = np.repeat(list(faces), [len(stages) for _, stages in form.species], axis=1)
    scatter = 10 ** np.random.default_rng(0).uniform(-3, 3, (starts, len(form.states)))
    scatter *= natural_scales(form.rates, form.variants(values_of(model))[0])
    guesses = (masks[:, None] * scatter).reshape(-1, len(form.states))
    with jax.enable_x64(True):
        values = {name: np.full(len(guesses), value) for name, value in values_of(model).items()}
        distinct: list[np.ndarray] = []
        for u in np.asarray(_solve_all(form, values, guesses)):
            if np.isfinite(u).all() and not any(np.allclose(u, v, 1e-5, 0) for v in distinct):
                distinct.append(u)
        distinct.sort(key=lambda u: (np.count_nonzero(u), *u))
        return [_classify(model, u) for u in distinct]
