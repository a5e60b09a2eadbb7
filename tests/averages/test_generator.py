"""The generator on the basis of its control, against JAX's derivatives of the same functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG4

import jaxpp as pp
from jaxpp._averages.generator import Basis, Generator
from jaxpp._averages.generator_control import GeneratorControl, fit_control
from jaxpp._averages.jump_quadrature import Jumps, with_fewer_nodes
from jaxpp._model.model import structure_of, values_of

EVERYONE = np.ones(3, bool)


def generator_of(model, logs):
    structure = structure_of(model)
    values = structure.variants(values_of(model))[0]
    return Generator(structure, values, Basis.around(EVERYONE, logs))


def test_the_generator_of_each_function_and_of_their_sums_is_itos():
    random = np.random.default_rng(0)
    logs = random.normal(size=(3, 3)) @ random.normal(size=(3, 2500)) / 2
    ours = generator_of(FIG4, logs)
    basis = ours.basis
    p = {name: float(x) for name, x in FIG4.parameters.items()}
    sigma, gamma = (np.array([p[f"{name}{i}"] for i in (1, 2, 3)]) for name in ("sigma", "gamma"))
    degrees = basis.polynomials.exponents[1:]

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
    by_point = ours.sums(logs[:, :, None], ours.jumps)
    np.testing.assert_allclose(by_point, expected, rtol=1e-5, atol=1e-6)
    control = GeneratorControl(ours, weights, ours.jumps)
    weighted = control.sums(logs[:, :, None])
    np.testing.assert_allclose(weighted, weights @ expected, rtol=1e-5, atol=1e-5)
    by_group = control.sums(logs.reshape(3, 50, 50))
    np.testing.assert_allclose(by_group, weighted.reshape(2, 50, 50).sum(axis=2), rtol=1e-9)


def test_rare_crashes_do_not_stretch_the_coordinates():
    logs = np.random.default_rng(1).normal(size=(3, 4000))
    crashed = np.where(np.arange(4000) < 40, -150, logs)
    calm = Basis.around(EVERYONE, logs)
    np.testing.assert_allclose(Basis.around(EVERYONE, crashed).mixing, calm.mixing, atol=0.005)


def test_the_reduced_rule_of_a_uniform_law_is_that_of_gauss_and_legendre():
    sizes, weights = np.polynomial.legendre.leggauss(100)
    reduced = with_fewer_nodes(Jumps(weights, np.outer(sizes, [1, -0.5])), 5)
    sizes, weights = np.polynomial.legendre.leggauss(5)
    np.testing.assert_allclose(reduced.rates, weights)
    np.testing.assert_allclose(reduced.log_sizes, np.outer(sizes, [1, -0.5]), atol=1e-12)


def test_a_law_without_spread_is_reduced_to_one_size():
    reduced = with_fewer_nodes(Jumps(np.full(20, 0.1), np.tile([-0.3, 0.2], (20, 1))), 4)
    np.testing.assert_allclose(reduced.rates, [2])
    np.testing.assert_allclose(reduced.log_sizes, [[-0.3, 0.2]])


@pytest.mark.parametrize(
    ("options", "most_kinds"),
    [
        ({"gamma": pp.Uniform((-0.4, -0.1, -0.1), 0)}, 8),
        ({"gamma": pp.Uniform(-0.4, 0.4), "clocks": "separate"}, 30),
        ({"gamma": pp.LogNormal((-0.2, 0.1, 0), (0.3, 0.1, 0))}, 12),
        ({"gamma": pp.Beta(0.3, 0.5, -0.999, 3)}, np.inf),
        ({"gamma": pp.Discrete(np.random.default_rng(2).uniform(-0.9, 1, (9, 3)), [1] * 9)}, 9),
    ],
)
def test_fewer_nodes_leave_the_control_as_the_whole_law_gives_it(options, most_kinds):
    pilot, fresh = np.random.default_rng(3).normal(size=(2, 3, 2000)) / 3
    generator = generator_of(FIG4.replace(jump_rate=0.5, **options), pilot)
    targets = np.exp(pilot[:1] - pilot[1:2] ** 2)
    control = fit_control(generator, pilot, targets).control
    assert len(control.jump_rule.rates) <= most_kinds

    with_whole_law = control._replace(jump_rule=generator.jumps)
    error = control.sums(fresh[:, :, None]) - with_whole_law.sums(fresh[:, :, None])
    assert abs(error).mean() < 2e-7 * targets.mean()
