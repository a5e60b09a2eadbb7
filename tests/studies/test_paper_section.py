"""Maxima, Sobol' indices and densities, against closed forms."""

import numpy as np
import pytest
from helpers import LOTKA_VOLTERRA, unwarned
from scipy import stats

import jaxpp as pp

typed = pp.Model.from_equations
slow = pytest.mark.slow
STOCK = typed("dx = x(r − h − x) dt + σ x dB", {"r": 1, "h": 0.1, "sigma": 0.4})


def assert_best(best, point, value):
    for name, x in point.items():
        assert abs(best.point[name] - x) <= best.point_error[name] < 0.01, best
    assert abs(best.value - value) <= best.error + 1e-6 and best.error < 2e-3 * value, best


@slow
@pytest.mark.parametrize("high", [1, 50])
def test_the_best_harvest_is_found_even_where_most_rates_end_the_stock(high):
    best = pp.maximize(STOCK, {"h": (0, high)}, average="h x")
    assert_best(best, {"h": 0.46}, 0.2116)
    assert best.on_bound == () and "h x: 0.21" in repr(best)
    assert pp.plot.maximum(best).get_xlabel() == "h"


@slow
def test_a_best_point_on_a_bound_is_said_to_be_there():
    best = pp.maximize(STOCK, {"h": (0, 0.8), "σ": (0.2, 0.5)}, average="h x")
    assert_best(best, {"h": 0.49, "sigma": 0.2}, 0.49**2)
    assert best.on_bound == ("sigma",)
    with pytest.warns(pp.JaxppWarning, match="no clear top"):
        assert pp.maximize(STOCK, {"h": (2, 3)}, average="h x").point_error == {"h": 1}


def assert_indices(found, first, total):
    for name, exact in (("first_order", first), ("total_order", total)):
        error = found[f"{name}_error"].values.ravel()
        assert np.all(abs(found[name].values.ravel() - exact) <= 1.5 * error), found
        assert error.max() <= 0.05


@slow
def test_sobol_indices_of_a_sum_and_of_a_rate():
    """Both the average and the rate when rare are r − h − σ²/2."""
    ranges = {"r": (1, 1.5), "sigma": (0, 1)}
    shares = np.array([0.25 / 12, (1 / 5 - 1 / 9) / 4])
    for of in ("time_average", "invasion_rate"):
        found = pp.global_sensitivity(STOCK, ranges, of=of)
        assert_indices(found, *[shares / shares.sum()] * 2)
    assert "from 1 to 1.5" in pp.plot.global_sensitivity(found).get_yticklabels()[0].get_text()


@slow
def test_sobol_indices_of_a_product():
    """For h r with both uniform from a to b, each has m² v alone, and v² more with the other."""
    found = pp.global_sensitivity(STOCK, {"r": (1, 3), "h": (0, 0.5)}, average="h (x + h + σ²/2)")
    alone, both = np.array([0.25**2 / 3, 4 / 48]), 1 / 3 / 48
    assert_indices(found, alone / (alone.sum() + both), (alone + both) / (alone.sum() + both))


def assert_density(found, exact):
    gaps, errors = abs(found.density.values - exact), found.density_error.values
    assert np.mean(gaps <= errors + 1e-3 * exact.max()) > 0.88 and gaps.max() < 0.06 * exact.max()


def binned(law, middles):
    half = (middles[1] - middles[0]) / 2
    return (law.cdf(middles + half) - law.cdf(middles - half)) / (2 * half)


@slow
def test_the_logistic_density_is_a_gamma():
    found = pp.stationary_density(STOCK)
    assert_density(found, binned(stats.gamma(2 * 0.9 / 0.16 - 1, scale=0.08), found.x.values))
    assert len(pp.plot.density(found, pp.linear_noise(STOCK, [1])).get_legend().get_texts()) == 2
    with pytest.warns(pp.JaxppWarning, match="dies out"):
        assert pp.stationary_density(STOCK.replace(h=2)).density.isnull().all()


@slow
def test_a_joint_density_of_logarithms_is_gaussian_in_a_gompertz_model():
    model = typed("d ln x = −ln x dt + 0.5 dB; d ln y = (ln x − ln y) dt", signed=[])
    found = pp.stationary_density(model, ("x", "y"), log=True)
    law = stats.multivariate_normal([0, 0], [[1 / 8, 1 / 16], [1 / 16, 1 / 16]])
    # Each bin's mean, by Gauss's rule of two points each way.
    offsets = [np.array([-1, 1]) * float(found[x][1] - found[x][0]) / 12**0.5 for x in "xy"]
    places = (
        np.meshgrid(found.x + a, found.y + b, indexing="ij") for a in offsets[0] for b in offsets[1]
    )
    assert_density(found, np.mean([law.pdf(np.stack(x, axis=-1)) for x in places], axis=0))
    assert pp.plot.density(found).get_ylabel() == "ln y"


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
    found = pp.linear_noise(
        typed(text, params, **options), None if "U(0)" in text else [1.3 * mean]
    )
    assert (found["mean"][0], found.covariance[0, 0]) == pytest.approx((mean, variance), 1e-4)


@slow
def test_linear_noise_finds_its_equilibrium_or_says_why_not():
    found = pp.linear_noise(LOTKA_VOLTERRA)
    slopes, noise = np.array([[-0.25, -0.5], [0.75, 0]]), np.diag([0.2**2, 0.225**2])
    np.testing.assert_allclose(found["mean"], [0.5, 0.75], 1e-6)
    np.testing.assert_allclose(
        slopes @ found.covariance.values + found.covariance.values @ slopes.T, -noise, atol=1e-8
    )
    with pytest.raises(ValueError, match="several stable equilibria"):
        pp.linear_noise(typed("x' = x(x − 1)(2 − x)"))
    with pytest.raises(ValueError, match="No stable equilibrium"):
        pp.linear_noise(LOTKA_VOLTERRA, [0, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.maximize(STOCK, {"h": (1, 0)}), "low < high"),
        (lambda: pp.maximize(STOCK, {"k": (0, 1)}), "Unknown parameter 'k'"),
        (lambda: pp.maximize(LOTKA_VOLTERRA, {"r": (0, 1)}), "one number to maximise"),
        (lambda: pp.global_sensitivity(LOTKA_VOLTERRA, {"sigma1": (-1, 1)}), "must be >= 0"),
        (lambda: pp.global_sensitivity(STOCK, {"r": (1, 2)}, species="x"), "Drop one"),
        (lambda: pp.stationary_density(STOCK, "y"), "Unknown state"),
        (lambda: pp.stationary_density(STOCK, limits=(1, 0)), "limits must be"),
        (lambda: pp.linear_noise(typed("x' = x(1 − x(t − 1))")), "delays"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message), unwarned():
        call()
