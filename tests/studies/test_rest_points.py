"""Equilibria, their slopes and the Gaussian about them, on stiff, closed and rescaled models."""

import jax
import numpy as np
import pytest
from pytest import approx

import jaxpp as pp

typed = pp.Model.from_equations
CLOSED_EPIDEMIC = typed("S' = g I - b S I; I' = b S I - g I", {"b": 0.5, "g": 1.0})


@pytest.mark.parametrize("guess", [pytest.param(None, marks=pytest.mark.slow), (2, 2)])
def test_linear_noise_takes_rates_that_lie_far_apart(guess):
    model = typed("dx = 1e4 x(1 - x) dt + x dB1; dy = 1e-4 y(1 - y) dt + 0.001 y dB2")
    found = pp.linear_noise(model, guess)
    assert found["mean"].values == approx([1, 1])
    assert np.diag(found.covariance) == approx([1 / 2e4, 1e-6 / 2e-4])
    assert found.decay == approx(1e-4)


@pytest.mark.parametrize(("prey_unit", "predator_unit"), [(1, 1), (1e9, 1e-7)])
def test_linear_noise_follows_the_units_of_each_state(prey_unit, predator_unit):
    model = typed(
        "dx = x(1 - x/(2 A) - y/B) dt + 0.4 x dW1; dy = y(x/A - 0.5) dt + 0.3 y dW2",
        {"A": prey_unit, "B": predator_unit},
    )
    units = np.array([prey_unit, predator_unit])
    found = pp.linear_noise(model, 3 * units)
    covariance = found.covariance.values / np.outer(units, units)
    jacobian = np.array([[-0.25, -0.5], [0.75, 0]])
    noise = np.diag([0.2**2, 0.225**2])
    assert found["mean"].values / units == approx([0.5, 0.75])
    np.testing.assert_allclose(jacobian @ covariance + covariance @ jacobian.T, -noise, atol=1e-8)


def test_linear_noise_fills_the_empty_stages_of_a_guess():
    model = typed("dx = (2 - x) dt + 0.1 x dB; y' = x - 4 y; z' = y - z")
    assert pp.linear_noise(model, (0, 0, 0))["mean"].values == approx([2, 0.5, 0.5])


@pytest.mark.parametrize("guess", [(9, 1), (1, 9), (0, 10), (9.999, 0.001)])
def test_linear_noise_keeps_the_total_of_its_guess(guess):
    assert pp.linear_noise(CLOSED_EPIDEMIC, guess)["mean"].values == approx([2, 8])


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_an_equilibrium_that_does_not_exist_has_no_slope(derivative):
    """The upper root of x (1 - x) = q is 1/2 + √(1/4 - q)."""
    model = pp.Model(lambda u, p: 1 - u - p.q / u, species={"stock": ["x"]}, params={"q": 0.1})
    slope = derivative(lambda q: pp.equilibrium(model.replace(q=q), [0.9])[0])
    assert slope(0.16) == approx(-1 / 0.6, rel=1e-4)
    assert np.isnan(slope(0.3))


@pytest.mark.slow
def test_a_closed_population_keeps_its_total_and_has_slopes():
    def equilibrium(b, total):
        return pp.equilibrium(CLOSED_EPIDEMIC.replace(b=b), (total - 1, 1))

    assert equilibrium(0.5, 10.0) == approx(np.array([2, 8]), rel=1e-5)
    in_b, in_total = jax.jacfwd(equilibrium, argnums=(0, 1))(0.5, 10.0)
    assert in_b == approx(np.array([-4, 4]), rel=1e-4)
    assert in_total == approx(np.array([0, 1]), abs=1e-4)


@pytest.mark.slow
def test_an_equilibrium_has_second_derivatives():
    model = typed("x' = x(1 - a x^2)", {"a": 4.0})
    curvature = jax.hessian(lambda a: pp.equilibrium(model.replace(a=a), [1.0])[0])(4.0)
    assert curvature == approx(0.75 * 4.0**-2.5, rel=1e-3)
