"""Delays, against the method of steps, Lambert's function and a Gaussian law."""

import jax
import numpy as np
import pytest
from helpers import assert_mean, assert_near
from scipy.special import lambertw

import jaxpp as pp


def delayed(growth, inflow=None, **params):
    return pp.Model(growth, inflow, species={"s": ["x"]}, params=params, delays=["tau"])


MATURING = delayed(
    lambda u, p: [-p.d - p.a * u[0]],
    lambda u, p, *, past: [p.b * jax.numpy.exp(-p.m * p.tau) * past.tau[0]],
    **{"b": 1.0, "m": 0.0, "d": 0.0, "a": 0.0, "tau": 1.0},
)
GOMPERTZ = delayed(lambda u, p, *, past: [-jax.numpy.log(past.tau[0])], tau=1.0)


def final(model, t1, dt, u0=1.0):
    return pp.simulate(model, [u0], t1, dt).final.item()


def by_steps(t, tau):
    """x′ = x(t − τ), with history 1."""
    ks = range(int(t / tau) + 2)
    return sum(max(t - (k - 1) * tau, 0) ** k / np.prod(np.arange(1.0, k + 1)) for k in ks)


@pytest.mark.parametrize("tau", [1.0, 0.777, 0.02, 0.0])
def test_any_delay_converges_at_second_order(tau):
    exact = by_steps(3, tau) if tau else np.exp(3)
    assert by_steps(3, 1) == pytest.approx(37 / 6)
    for dt in (0.2, 0.05, 0.0125):
        assert final(MATURING.replace(tau=tau), 3, dt) == pytest.approx(exact, rel=dt**2 / 3)


def test_a_maturing_population_settles_in_any_units():
    model = MATURING.replace(b=2, m=0.3, tau=2)
    assert final(model.replace(a=1), 60, 0.05) == pytest.approx(1.0976233, rel=1e-3)
    assert final(model.replace(a=1e-20), 200, 0.05) == pytest.approx(1.0976233e20, rel=1e-3)


@pytest.mark.slow
def test_a_rare_species_has_a_rare_past():
    rate = pp.invasion_rate(MATURING.replace(b=2, m=0.3, tau=2, a=1), "s", tolerance=1e-3)
    assert abs(rate.value - lambertw(2.1952465).real / 2) < rate.error < 1e-3
    found = pp.threshold(MATURING.replace(m=0.2, d=0.5), "s", "tau", (2, 5), tolerance=0.01)
    assert abs(found.value - 5 * np.log(2)) < found.error < 0.01


@pytest.mark.slow
def test_noise_with_a_delay():
    found = pp.stationary_covariance(GOMPERTZ.replace(sigma1=0.3), [1], 150, 0.05, log=True)
    assert_near(found.covariance.item(), found.covariance_se.item(), 0.1533701)
    solution = pp.simulate(GOMPERTZ.replace(sigma1=0.3), [1], 150, 0.05, paths=256, burn_in=30)
    assert_mean(solution.time_average, 1.0321923)


@pytest.mark.slow
def test_a_history_is_swept_differentiated_and_stored(tmp_path):
    """x′ = x(t − τ) with the history 1 + t / 2 has x(t) = 1 + (1 − τ / 2) t + t² / 4, up to τ."""
    model = MATURING.replace(history=lambda t: [1 + t / 2])
    grid, out = {"tau": [1.1, 1.9]}, tmp_path / "slopes.nc"
    found = pp.sensitivity(model, "tau", of="final", grid=grid, t1=1, dt=0.05, paths=2, out=out)
    np.testing.assert_allclose(found.value[:, 0], [1.7, 1.3], rtol=1e-5)
    np.testing.assert_allclose(found.gradient, -0.5, rtol=1e-3)
    assert pp.rerun(out, model).equals(found)
    with pytest.raises(ValueError, match="not the one"):
        pp.rerun(out, model.replace(history=lambda t: [1 + t / 3]))


def test_stability_follows_the_delay():
    """x′ = −x(t − τ) loses its stability at τ = π / 2."""
    hutchinson = delayed(lambda u, p, *, past: [1 - past.tau[0]], tau=1.55)
    found = [pp.equilibria(hutchinson.replace(tau=tau))[1] for tau in (1.55, 1.59)]
    assert [x.stability for x in found] == ["stable", "unstable"]
    assert found[0].eigenvalues[0].real == pytest.approx(lambertw(-1.55).real / 1.55)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: MATURING.replace(tau=-1), "tau must be >= 0"),
        (lambda: MATURING.replace(history=lambda t: [t]), "history must be finite and >= 0"),
        (lambda: MATURING.replace(delays=None), "delays cannot change"),
        (lambda: final(MATURING.replace(tau=1e9), 1, 0.01), "too long to keep"),
        (lambda: delayed(lambda u, p: [1], tau=1), "no rate reads past.tau"),
        (lambda: delayed(lambda u, p, *, past: past.lag, tau=1), "Unknown delay 'lag'"),
        (lambda: delayed(lambda u, p, *, past: past.tau, lag=1), "Unknown parameter in delays"),
        (lambda: GOMPERTZ.replace(fluctuations={"tau": pp.WhiteNoise(1)}), "tau is a delay"),
    ],
)
def test_mistakes(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_a_past_far_from_the_present():
    """Up to τ, x′ = x(t − τ) gains its history in each unit of time."""
    for history, u0 in [(1e20, 1.0), (1.0, 0.0), (0.0, 1.0), (1e-25, 1e-30)]:
        found = final(MATURING.replace(history=[history]), 0.5, 0.05, u0)
        assert found == pytest.approx(u0 + history / 2, rel=1e-5)


def test_regimes_give_each_path_its_own_delay():
    """Each path leaves the first regime at the rate 0.3, and never comes back."""
    chain = pp.Regimes([{}, {"tau": 0.5}], rates=[[0, 0.3], [1e-9, 0]])
    found = pp.simulate(MATURING.replace(regimes=chain), [1.0], 3, 0.05, paths=64).final[:, 0]
    # Paths that never switch follow the longer delay, and an earlier switch means more growth.
    assert found.min() == pytest.approx(by_steps(3, 1), rel=1e-3)
    assert 0.97 * by_steps(3, 0.5) < found.max() < 1.001 * by_steps(3, 0.5)
    assert np.mean(np.isclose(found, found.min(), 1e-5)) == pytest.approx(np.exp(-0.9), abs=0.19)
