"""Zero is a state: a path that reaches it is extinct, and has not failed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean, assert_near, one_state

import jaxpp as pp

FELLER = one_state(lambda u, p: [p.r], noise=lambda u, p: u**-0.5, r=0.5).replace(sigma1=1)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["split", "euler"])
def test_an_absent_species_stays_absent_however_fast_it_would_grow(scheme):
    model = pp.Model(lambda u, p: [1 - u[0], 1000 * u[0]], species={"h": ["h"], "w": ["w"]})

    def final(model):
        return pp.simulate(model, (1, 0), 5, 0.1, scheme=scheme).final[0]

    assert final(model).tolist() == jax.jit(final)(model).tolist() == [1, 0]


def test_square_root_noise_reaches_zero():
    solution = pp.simulate(FELLER, 1, 4, 0.05, paths=2**15, save_every=20)
    assert not solution.status.any()
    gone = np.asarray(solution.us[..., 0] == 0)
    assert (np.diff(gone.astype(int)) >= 0).all() and solution.extinct[gone[:, -1]].all()
    assert_mean(gone[:, -1], 0.3145798)
    assert_mean(solution.final, np.e**2)
    assert_mean((solution.final - np.e**2) ** 2, 94.41819)


def test_a_sweep_counts_the_paths_at_zero():
    swept = pp.sweep(FELLER, {"r": [0.5, 0]}, u0=1, t1=4, dt=0.05, paths=2**14)
    assert not swept.failed_paths.any()
    expected = [[0.3145798], [np.exp(-0.5)]]
    assert_near(swept.extinct_fraction, swept.extinct_fraction_se, expected)
    assert_near(swept.time_average, swept.time_average_se, [[np.expm1(2) / 2], [1]])


def test_additive_noise_reaches_zero():
    model = one_state(lambda u, p: [0], noise=lambda u, p: 1 / u).replace(sigma1=1)
    solution = pp.simulate(model, 1, 1, 0.02, paths=2**15)
    assert not solution.status.any()
    assert_mean(solution.extinct, 0.3173105)
    assert_mean(solution.final, 1)


def test_an_inflow_lifts_a_path_off_zero():
    model = one_state(lambda u, p: [-1], lambda u, p: [0.25], lambda u, p: u**-0.5).replace(
        sigma1=1
    )
    solution = pp.simulate(model, 0, 40, 0.02, paths=2**11, burn_in=8)
    assert not solution.status.any()
    assert_mean(solution.time_average, 0.25)
    assert_mean(solution.second_moment, 0.1875, slack=2e-3)


@pytest.mark.slow
def test_a_fractional_power_empties_a_state_in_finite_time():
    def incidence(u):
        return 1e-3 * u[0] ** 0.9 * u[1] ** 0.7

    model = pp.Model(
        lambda u, p: [-incidence(u) / u[0], -1e-3, 0],
        lambda u, p: [0, incidence(u), 1e-3 * u[1]],
        species={name: [name] for name in "SIR"},
    )
    solution = pp.simulate(model, (99, 1, 0), 1000, 0.5)
    assert not solution.status.any() and solution.final[0, 0] < 1e-12
    np.testing.assert_allclose(solution.final[0, 1:], (43.058, 56.942), rtol=1e-4)
    decay = pp.simulate(one_state(lambda u, p: -(u**-0.5)), 1, 3, 0.01)
    assert decay.final[0, 0] == 0 == decay.status[0]
    assert decay.extinction_time[0, 0] == pytest.approx(2, abs=0.02)
    assert decay.time_average[0, 0] == pytest.approx(2 / 9, 1e-3)


@pytest.mark.slow
def test_zero_over_zero_is_its_limit():
    model = pp.Model(
        lambda u, p: [1 - u[0] - u[1] * u[2] / (u[1] + u[2]), -1, -1],
        species={"x": ["x"], "y": ["y", "z"]},
    )
    np.testing.assert_allclose(pp.simulate(model, (0.5, 0, 0), 20, 0.1).final[0], (1, 0, 0), 1e-4)


def test_a_pulse_founds_a_population_of_any_size():
    model = one_state(
        lambda u, p: [0], lambda u, p, t: [jnp.where(abs(t - 5) < 1, p.size, 0)], size=1
    )
    for size in (1e-15, 1e15):
        solution = pp.simulate(model.replace(size=size), 0, 10, 1 / 128)
        assert solution.final[0, 0] / size == pytest.approx(2, 1e-2)


@pytest.mark.slow
def test_the_slope_of_a_chance_of_zero():
    found = pp.sensitivity(
        FELLER, "sigma1", of="extinction_probability", t1=4, dt=0.05, paths=2**14
    )
    assert_near(found.gradient, found.gradient_se, -2 * 0.3145798 * np.log(0.3145798))
