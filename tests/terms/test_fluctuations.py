"""Coloured and white noise on parameters, against Gaussian laws and stationary densities."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG4, LOGISTIC, assert_mean, one_state

import jaxpp as pp

WEATHER = pp.OrnsteinUhlenbeck(speed=0.5, volatility=0.6)
SIS = pp.Model(
    lambda u, p: [-p.b * u[1], p.b * u[0] - p.g],
    lambda u, p: [p.g * u[1], 0],
    species={"healthy": ["S"], "ill": ["I"]},
    params={"b": 1.0, "g": 0.5},
    fluctuations={"b": pp.WhiteNoise(0.6)},
)


def test_coloured_growth_has_its_gaussian_law():
    noise = pp.OrnsteinUhlenbeck(0.5, 0.6, start=0)
    model = one_state(lambda u, p: [p.r], r=0.1).replace(fluctuations={"r": noise})
    solution = pp.simulate(model, [1], 4, 0.125, paths=40_000, save_every=16)
    assert_mean((solution.log_final - 0.4) ** 2, 2.1931567)
    assert_mean(solution.final, 4.4663805)
    assert_mean((solution.fluctuations["r"] - 0.1) ** 2, 0.36 * -np.expm1(-solution.ts), 1e-9)
    moved = pp.simulate(model.replace(r_start=1), [1], 4, 0.125, paths=40_000, save_every=16)
    np.testing.assert_allclose(moved.log_final - solution.log_final, -2 * np.expm1(-2), rtol=1e-3)
    assert pp.plot.fluctuations(solution).get_ylabel() == "r"


@pytest.mark.slow
def test_coloured_noise_starts_stationary():
    model = one_state(lambda u, p: [p.r - jnp.log(u[0])], r=0).replace(fluctuations={"r": WEATHER})
    solution = pp.simulate(model, [1], 20, 0.125, paths=20_000, save_every=160)
    assert_mean(solution.fluctuations["r"] ** 2, 0.36)
    assert_mean(solution.log_final**2, 0.24)


@pytest.mark.slow
def test_invasion_under_coloured_and_under_shared_noise():
    pair = pp.Model(
        lambda u, p: [p.r - p.d - u[0] - p.c * u[1], p.c * u[0] - 0.4],
        species={"prey": ["x"], "predator": ["y"]},
        params={"r": 1, "d": 0.5, "c": 1},
    )
    coloured = pair.replace(fluctuations={"r": pp.OrnsteinUhlenbeck(0.5, 0.6, log=True)})
    white = pair.replace(d=0, sigma1=0.5, fluctuations={"c": pp.WhiteNoise(0.6)})
    for model, exact in ((coloured, 0.2972174), (white, 0.3175)):
        rate = pp.invasion_rate(model, "predator", tolerance=3e-3)
        assert abs(rate.value - exact) < rate.error < 3e-3


def test_an_epidemic_keeps_its_population():
    solution = pp.simulate(SIS, (0.5, 0.5), 200, 0.125, paths=512, burn_in=20)
    np.testing.assert_allclose(solution.final.sum(axis=1), 1, atol=2e-5)
    assert_mean(solution.time_average[:, 1], 32 / 73)
    assert_mean(solution.second_moment[:, 1], 16 / 73)


@pytest.mark.slow
def test_all_forcings_compose_and_are_stored(tmp_path):
    """x and y share one mean, in which coloured noise and a regime show; the delay reads it."""
    model = pp.Model(
        lambda u, p: [p.r + p.w, 0],
        lambda u, p, *, past: [0, past.tau[0]],
        species={"one": ["x"], "two": ["y"]},
        params={"r": 0, "w": 0, "tau": 0.3},
        delays=["tau"],
        fluctuations={"w": pp.WhiteNoise(0.3), "r": pp.OrnsteinUhlenbeck(1, 0, start=1)},
        demographic=(0.2, 0.1),
        gamma=(0.3, -0.2),
        clocks="separate",
        jump_rate=(1, 3),
        regimes=pp.Regimes([{}, {"sigma1": 0.4}], [[0, 1], [1, 0]]),
    )
    run = {"u0": (1, 0), "t1": 1, "dt": 1 / 32, "paths": 8000, "out": tmp_path / "all.nc"}
    found = pp.sweep(model, {"tau": [0.3, 2.0]}, **run)
    t = (np.arange(2000) + 0.5) / 2000
    x = [np.exp(-np.expm1(-np.maximum(t - tau, 0))) for tau in (0, 0.3, 2)]
    exact = [[x[0].mean(), (past * (1 - t)).mean()] for past in x[1:]]
    assert np.all(abs(found.time_average - exact) < 4 * found.time_average_se)
    assert pp.rerun(run["out"], model).equals(found)


@pytest.mark.parametrize(
    ("model", "noise", "words"),
    [
        (FIG4, {"m": pp.WhiteNoise(0.1)}, "not linear in m.*OrnsteinUhlenbeck"),
        (FIG4, dict.fromkeys("bk", pp.WhiteNoise(0.1)), "not linear in b and k"),
        (FIG4, {"sigma1": WEATHER}, "model's own"),
        (LOGISTIC, {"r": 0.3}, "must map parameters"),
        (LOGISTIC, {"r": pp.OrnsteinUhlenbeck(0, 1)}, "r_speed must be > 0"),
    ],
)
def test_mistakes(model, noise, words):
    with pytest.raises(ValueError, match=words):
        model.replace(fluctuations=noise)
