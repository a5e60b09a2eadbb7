"""The generator on the basis of its control, against JAX's derivatives of the same functions."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import FIG4

from jaxpp._averages.generator import Basis
from jaxpp._model.model import structure_of, values_of


def test_the_generator_of_each_function_and_of_their_sums_is_itos():
    structure, random = structure_of(FIG4), np.random.default_rng(0)
    logs = random.normal(size=(3, 3)) @ random.normal(size=(3, 2500)) / 2
    basis, values = (
        Basis.around(structure, np.ones(3, bool), logs),
        structure.variants(values_of(FIG4))[0],
    )
    p = {name: float(x) for name, x in FIG4.parameters.items()}
    sigma, gamma = (np.array([p[f"{name}{i}"] for i in (1, 2, 3)]) for name in ("sigma", "gamma"))
    degrees = np.array([[name.count(a) for a in range(3)] for name in basis.products.names[1:]])

    def functions(u):
        angles = jnp.arccos(jnp.tanh(basis.mixing @ (jnp.log(u) - basis.centre)))
        products = jnp.cos(degrees * angles).prod(axis=1)
        return jnp.concatenate([jnp.log(u), u / np.exp(basis.centre), products])

    def generator(u):
        x, y, z = u
        catch = p["b"] * x * z / (1 + p["m"] * x)
        prey, young = x * (p["r"] - p["a"] * x) - catch, p["k"] * catch - (p["D"] + p["d1"]) * y
        drift = jnp.stack([prey, young, p["D"] * y - p["d2"] * z]) - p["jump_rate"] * gamma * u
        bends = jnp.diagonal(jax.jacfwd(jax.jacfwd(functions))(u), axis1=1, axis2=2)
        jump = p["jump_rate"] * (functions(u * (1 + gamma)) - functions(u))
        return jax.jacfwd(functions)(u) @ drift + bends @ (sigma * u) ** 2 / 2 + jump

    with jax.enable_x64(True):
        expected = np.asarray(jax.jit(jax.vmap(generator, 1, 1))(np.exp(logs)))
    weights = random.normal(size=(2, len(expected)))
    np.testing.assert_allclose(basis.applied(logs, values), expected, rtol=1e-5, atol=1e-6)
    found = basis.applied(logs, values, weights)
    np.testing.assert_allclose(found, weights @ expected, rtol=1e-5, atol=1e-5)


def test_rare_crashes_do_not_stretch_the_coordinates():
    logs = np.random.default_rng(1).normal(size=(3, 4000))
    crashed = np.where(np.arange(4000) < 40, -150, logs)
    calm, found = (Basis.around(structure_of(FIG4), np.ones(3, bool), x) for x in (logs, crashed))
    np.testing.assert_allclose(found.mixing, calm.mixing, atol=0.005)
