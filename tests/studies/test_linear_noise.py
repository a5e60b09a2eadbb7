"""The Gaussian about an equilibrium, for each kind of noise and in any units."""

import numpy as np
import pytest
from helpers import LOTKA_VOLTERRA
from pytest import approx

import jaxpp as pp

typed = pp.Model.from_equations
slow = pytest.mark.slow
CLOSED_EPIDEMIC = typed("S' = g I - b S I; I' = b S I - g I", {"b": 0.5, "g": 1.0})
OU = pp.OrnsteinUhlenbeck(0.5, 0.6)


@pytest.mark.parametrize(
    ("text", "params", "options", "mean", "variance"),
    [
        ("dX = (5e7 − X) dt + √(5e7 + X) dW", {}, {}, 5e7, 5e7),
        ("dx = −x dt + J dN", {"J": pp.Uniform(0, 4), "jump_rate": 3}, {}, 6, 8),
        ("dx = x(2 − x) dt + √(3 x) dB − 0.5 x dN", {"jump_rate": 1}, {}, 1.5, (4.5 + 0.5625) / 3),
        ("dr = 0.5(2 − r) dt + 0.6 dB; x' = r − x", {}, {}, 2, 0.36 / 1.5),
        ("x' = r − x", {"r": 2}, {"fluctuations": {"r": OU}}, 2, 0.36 / 1.5),
        ("x' = x(r − x)", {"r": 2}, {"fluctuations": {"r": pp.WhiteNoise(0.1)}}, 2, 0.01),
        ("dU = (3 V − U) dt − √(U + 3 V) dW; dV = −dU; U(0) = 1; V(0) = 99", {}, {}, 75, 18.75),
    ],
    ids=lambda x: x[:20] if isinstance(x, str) else "",
)
def test_linear_noise_takes_every_kind_of_noise(text, params, options, mean, variance):
    gaussian = pp.linear_noise(
        typed(text, params, **options), None if "U(0)" in text else [1.3 * mean]
    )
    assert (gaussian["mean"][0], gaussian.covariance[0, 0]) == pytest.approx((mean, variance), 1e-4)


@slow
def test_linear_noise_finds_its_equilibrium_or_says_why_not():
    gaussian = pp.linear_noise(LOTKA_VOLTERRA)
    slopes, noise = np.array([[-0.25, -0.5], [0.75, 0]]), np.diag([0.2**2, 0.225**2])
    np.testing.assert_allclose(gaussian["mean"], [0.5, 0.75], 1e-6)
    np.testing.assert_allclose(
        slopes @ gaussian.covariance.values + gaussian.covariance.values @ slopes.T,
        -noise,
        atol=1e-8,
    )
    with pytest.raises(ValueError, match="several stable equilibria"):
        pp.linear_noise(typed("x' = x(x − 1)(2 − x)"))
    with pytest.raises(ValueError, match="No stable equilibrium"):
        pp.linear_noise(LOTKA_VOLTERRA, [0, 0])


@pytest.mark.parametrize("guess", [pytest.param(None, marks=pytest.mark.slow), (2, 2)])
def test_linear_noise_takes_rates_that_lie_far_apart(guess):
    model = typed("dx = 1e4 x(1 - x) dt + x dB1; dy = 1e-4 y(1 - y) dt + 0.001 y dB2")
    gaussian = pp.linear_noise(model, guess)
    assert gaussian["mean"].values == approx([1, 1])
    assert np.diag(gaussian.covariance) == approx([1 / 2e4, 1e-6 / 2e-4])
    assert gaussian.decay == approx(1e-4)


@pytest.mark.parametrize(("prey_unit", "predator_unit"), [(1, 1), (1e9, 1e-7)])
def test_linear_noise_follows_the_units_of_each_state(prey_unit, predator_unit):
    model = typed(
        "dx = x(1 - x/(2 A) - y/B) dt + 0.4 x dW1; dy = y(x/A - 0.5) dt + 0.3 y dW2",
        {"A": prey_unit, "B": predator_unit},
    )
    units = np.array([prey_unit, predator_unit])
    gaussian = pp.linear_noise(model, 3 * units)
    covariance = gaussian.covariance.values / np.outer(units, units)
    jacobian = np.array([[-0.25, -0.5], [0.75, 0]])
    noise = np.diag([0.2**2, 0.225**2])
    assert gaussian["mean"].values / units == approx([0.5, 0.75])
    np.testing.assert_allclose(jacobian @ covariance + covariance @ jacobian.T, -noise, atol=1e-8)


def test_linear_noise_fills_the_empty_stages_of_a_guess():
    model = typed("dx = (2 - x) dt + 0.1 x dB; y' = x - 4 y; z' = y - z")
    assert pp.linear_noise(model, (0, 0, 0))["mean"].values == approx([2, 0.5, 0.5])


@pytest.mark.parametrize("guess", [(9, 1), (1, 9), (0, 10), (9.999, 0.001)])
def test_linear_noise_keeps_the_total_of_its_guess(guess):
    assert pp.linear_noise(CLOSED_EPIDEMIC, guess)["mean"].values == approx([2, 8])


def test_linear_noise_refuses_delays():
    with pytest.raises(ValueError, match="delays"):
        pp.linear_noise(typed("x' = x(1 − x(t − 1))"))
