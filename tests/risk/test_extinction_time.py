"""`extinction_time` against the backward equation and closed forms."""

import numpy as np
import pytest
from backward_equation import HERD, exact_mean_time
from scipy.stats import invgauss, norm

import jaxpp as pp
from jaxpp._risk import lifetime
from jaxpp._risk.replica import Curves
from jaxpp._risk.sampler import Marks

GEOMETRIC = "dx = r x dt + sigma x dB"


def assert_covers(result, name, truth):
    """An error is a 95% bound, so 1.5 of them are at least three standard errors."""
    value = result[name].values.ravel()
    error = result[f"{name}_error"].values.ravel()
    assert np.all(abs(value - truth) <= 1.5 * error), (value, error, truth)
    assert np.all(error < abs(value) / 2)


def test_a_decline_has_the_inverse_gaussian_law():
    drift, variance, depth = -0.05, 0.01, np.log(5)
    model = pp.Model.from_equations(GEOMETRIC, {"r": drift + variance / 2, "sigma": variance**0.5})
    result = pp.extinction_time(
        model, [100], extinction_threshold=20, quantiles=[0.05, 0.95], rtol=0.1
    )
    shape = depth**2 / variance
    law = invgauss(depth / -drift / shape, scale=shape)
    assert_covers(result, "mean_time", law.mean())
    assert_covers(result, "median_time", law.median())
    assert_covers(result, "quantile_time", law.ppf([0.05, 0.95]))


def test_bad_quantiles_are_refused():
    with pytest.raises(ValueError, match="quantiles must lie between 0 and 1"):
        pp.extinction_time(HERD.model(), [800], extinction_threshold=10, quantiles=[5, 95])


@pytest.mark.slow
def test_the_grizzlies_mean_time_is_infinite():
    model = pp.Model.from_equations(GEOMETRIC, {"r": 0.02134 + 0.01305 / 2, "sigma": 0.01305**0.5})
    with pytest.warns(pp.JaxppWarning, match="infinite"):
        result = pp.extinction_time(model, [99], extinction_threshold=20)
    assert result.mean_time.item() == result.median_time.item() == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("level, truth", [(100, 2178), (10, 4.061e7)])
def test_the_herd(level, truth):
    assert exact_mean_time(HERD, 800, level) == pytest.approx(truth, rel=3e-4)
    result = pp.extinction_time(HERD.model(), [800], extinction_threshold=level, rtol=0.25)
    assert_covers(result, "mean_time", truth)


@pytest.mark.slow
def test_the_logistic_and_its_slope():
    model = pp.Model.from_equations(
        "dx = r x(1 − x/k) dt + sigma x dB", {"sigma": 0.3, "r": 0.3, "k": 25}
    )
    result = pp.extinction_time(model, [20], extinction_threshold=8, wrt="sigma", rtol=0.15)
    assert_covers(result, "mean_time", 49.33)
    assert_covers(result, "gradient", -838)


@pytest.mark.slow
def test_a_log_density_with_no_drift_gets_no_mean_time():
    # The mean is infinite, although every path is lost in the end.
    model = pp.Model.from_equations(GEOMETRIC, {"r": 0.125, "sigma": 0.5})
    with pytest.warns(pp.JaxppWarning, match="unsettled"):
        result = pp.extinction_time(model, [100], extinction_threshold=1, rtol=0.5, budget=3e7)
    assert np.isnan(result.mean_time.item())
    assert result.mean_time_lower_bound.item() > 0
    # The chance of having fallen by d is 2 Φ(−d / (σ √t)).
    assert_covers(result, "median_time", (np.log(100) / 0.5 / norm.ppf(0.75)) ** 2)


@pytest.mark.parametrize("drift", [0, 0.1, 0.5, 1])
def test_a_hazard_at_its_peak_is_not_taken_for_a_steady_one(drift):
    """These are the exact curves of a Brownian log density that starts 1 above the level.

    Its mean time is infinite, but its hazard rises and falls, and so is level for a while.
    """
    for horizon in np.geomspace(0.2, 3, 40):
        marks = Marks(horizon / 128, 128, steps_between=1)
        t = marks.spacing * np.arange(1, 129)[:, None]
        direct = norm.cdf((drift * t + 1) / np.sqrt(t))
        reflected = np.exp(-2 * drift) * norm.cdf((drift * t - 1) / np.sqrt(t))
        survival = direct - reflected
        curves = Curves(
            loss=-np.diff(survival, axis=0, prepend=1),
            failure=np.zeros_like(t),
            survival=survival,
            distance=(drift * t + 1) * direct - (drift * t - 1) * reflected,
        )
        assert not lifetime._is_roughly_steady(curves, marks), horizon


@pytest.mark.slow
def test_a_tiny_hazard_that_still_grows_gives_no_time():
    # The log density drifts upwards, so four paths in five never reach the level. The budget allows
    # only a run in which the first few losses occur.
    model = pp.Model.from_equations("dx = 0.13 x dt + 0.1 x dB − 0.1 x dN", {"jump_rate": 1.15})
    with pytest.warns(pp.JaxppWarning, match="unsettled"):
        result = pp.extinction_time(model, [1], extinction_threshold=0.01, rtol=0.5, budget=3e7)
    assert np.isnan(result.mean_time.item())
