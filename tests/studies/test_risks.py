"""Extinction thresholds, and risks from paths that fail or never cross."""

import jax
import numpy as np
import pytest
from helpers import FIG4, LOGISTIC, assert_near, gbm, unwarned
from scipy import stats

import jaxpp as pp

typed = pp.Model.from_equations
WANDERING = typed("dx = m dt + dW", {"m": 0.1})


def chance_to_fall(distance, drift, sigma, t):
    """That Brownian motion with a drift falls by the distance within the time t."""
    spread = sigma * np.sqrt(t)
    mirrored = np.exp(-2 * drift * distance / sigma**2)
    direct = stats.norm.cdf((-distance - drift * t) / spread)
    return direct + mirrored * stats.norm.cdf((-distance + drift * t) / spread)


@pytest.mark.parametrize("start", [5e-7, 1.0])
def test_a_small_carrying_capacity_is_no_extinction(start):
    model = LOGISTIC.replace(a=1 / 5e-7, sigma1=0.1)
    solution = pp.simulate(model, [start], 1e-5 if start == 1 else 20, 0.125, paths=16)
    assert not solution.extinct.any()
    assert solution.extinction_threshold.item() == pytest.approx(5e-13)


def test_the_default_threshold_follows_the_units_at_each_point():
    units = np.array([1e-9, 1, 1e9])
    points = [{"a": 1 / unit, "u0_x": 2 * unit} for unit in units]
    model, run = LOGISTIC.replace(r=0.2, sigma1=1), {"t1": 40, "dt": 0.125, "paths": 128}
    swept = pp.sweep(model, points, u0=[1], **run)
    alone = pp.simulate(model, [2], **run).extinct.mean()
    assert 0.2 < alone < 0.8
    np.testing.assert_allclose(swept.extinct_fraction, alone)
    np.testing.assert_allclose(swept.extinction_threshold[:, 0], 0.2e-6 * units)


def test_a_dip_counts_only_under_a_threshold_that_was_given():
    run = {"u0": (1, 1, 1), "t1": 1000, "dt": 0.125, "paths": 256}
    default = pp.simulate(FIG4, **run)
    given = pp.simulate(FIG4, **run, extinction_threshold=1e-6)
    is_back = default.final[:, 0] > 1e-3
    assert (given.extinct[:, 0] & is_back).mean() > 0.1
    assert not (default.extinct[:, 0] & is_back).any()
    assert "extinct" not in repr(default) + repr(given)


@pytest.mark.parametrize("dt", [1 / 8, 1 / 64])
def test_a_path_that_crossed_counts_although_it_fails_later(dt):
    with pytest.warns(pp.JaxppWarning, match="NEGATIVE"):
        solution = pp.simulate(WANDERING, [2], 4, dt, paths=2**14, extinction_threshold=0.5)
    curve = pp.extinction_curve(solution, [2, 4]).sel(species="x")
    exact = chance_to_fall(1.5, 0.1, 1, np.array([2, 4]))
    assert_near(curve.probability, curve.probability_se, exact)


@pytest.mark.slow
def test_a_sweep_counts_the_paths_that_crossed_and_failed():
    run = {"u0": [2], "t1": 4, "dt": 1 / 16, "paths": 2**13, "extinction_threshold": 0.5}
    with pytest.warns(pp.JaxppWarning, match="paths failed"):
        swept = pp.sweep(WANDERING, {"m": [0.1, 0.3]}, **run).sel(species="x")
    exact = chance_to_fall(1.5, swept.m.values, 1, 4)
    assert_near(swept.extinct_fraction, swept.extinct_fraction_se, exact)


@pytest.mark.slow
def test_paths_that_fail_before_they_cross_leave_only_limits():
    model = typed("dx = 0.1 (2 - x) dt + dW_1; dy = -0.005 y dt + 0.5 y dW_2")
    with unwarned():
        solution = pp.simulate(model, (1, 1), 4, 1 / 16, paths=2048, extinction_threshold=0.5)
    with pytest.warns(pp.JaxppWarning, match="fate is unknown"):
        risk = pp.extinction_curve(solution, 4).isel(time=0)
    assert risk.probability.isnull().values.tolist() == [False, True]
    exact = chance_to_fall(np.log(2), -0.13, 0.5, 4)
    assert risk.probability_lower[1] < exact < risk.probability_upper[1]


def test_a_risk_with_no_events_has_an_upper_limit():
    model = gbm(0.02134 + 0.01305 / 2, 0.01305**0.5)
    run = {"u0": [99], "t1": 10, "dt": 0.125, "paths": 2000, "extinction_threshold": 20}
    curve = pp.extinction_curve(pp.simulate(model, **run), 10)
    swept = pp.sweep(model, {"u0_x": [99, 100]}, **run)
    limit = 1 - 0.05 ** (1 / 2000)
    for result, name in [(curve, "probability"), (swept, "extinct_fraction")]:
        assert not result[name].any()
        np.testing.assert_allclose(result[f"{name}_upper"], limit)
        np.testing.assert_allclose(3 * result[f"{name}_se"], limit, rtol=0.01)


def test_a_mean_that_rare_paths_hold_gets_no_standard_error():
    run = {"u0": [1], "t1": 100, "dt": 0.125, "paths": 256}
    with pytest.warns(pp.JaxppWarning, match="heavy tail"):
        swept = pp.sweep(gbm(0), {"sigma1": [0.05, 1]}, **run).sel(state="x")
    assert_near(swept.time_average[0], swept.time_average_se[0], 1)
    assert np.isinf(swept.time_average_se).values.tolist() == [False, True]
    assert "heavy tail" in repr(pp.simulate(gbm(0, 1), **run))


@pytest.mark.slow
def test_a_traced_start_sets_the_default_threshold():
    def extinction_time(start):
        return pp.simulate(gbm(-1), [start], 20, 0.125).extinction_time[0, 0]

    times = jax.vmap(extinction_time)(np.array([1e-9, 1, 1e9]))
    np.testing.assert_allclose(times, np.log(1e6), atol=0.2)
