"""Rates at densities far outside float32's range, against float64 and exact exponents."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG3, assert_mean
from scipy.integrate import solve_ivp

import jaxpp as pp
from jaxpp._model.model import structure_of
from jaxpp._tracing.host_rates import solver_rates

MATRIX = np.array([[0.0, 1.0], [0.5, 0.0]])
INFLOWS = {
    "matrix": lambda u, p: MATRIX @ u,
    "sum and index": lambda u, p: p.k * u.sum() * u[np.array([1, 0])],
    "at": lambda u, p: jnp.zeros(2).at[0].set(u[1]).at[1].add(p.k * u[0]),
    "ratio": lambda u, p: [u[0] * u[1] / (p.k * u[0] + u[1]), u[1] ** 2 / (1 + p.k * u[1])],
    "choices": lambda u, p: [jnp.minimum(u[1], 3.0), jnp.where(u[0] > 0, u[0], 1.0)],
    "powers": lambda u, p: [jnp.sqrt(u[0] * u[1]), u[0] ** p.k * u[1] ** (1 - p.k)],
    "saturating": lambda u, p: [-jnp.expm1(-p.k * u[1]), jnp.tanh(u[0])],
    "a zero parameter": lambda u, p: [p.none + u[1], sum([u[0], p.none * u[1]])],
}


@pytest.mark.parametrize("exponents", [(0, 3), (-400, -391), (301, 290), (-300, -340)])
@pytest.mark.parametrize("name", INFLOWS)
def test_inflow_matches_float64(name, exponents):
    params = {"k": 0.3, "none": 0.0}
    model = pp.Model(lambda u, p: -0 * u, INFLOWS[name], species={"s": ["x", "y"]}, params=params)
    with jax.enable_x64(True):
        u = np.ldexp([1.3, 1.7], exponents)
        expected = np.ldexp(np.asarray(model.drift(u)), -np.array(exponents))
    rates = structure_of(model).rates
    mantissas = np.array([[1.3], [1.7]])
    shift = np.reshape(exponents, (2, 1))
    _, inflow, _ = solver_rates(rates, mantissas, 0, params, np.zeros((0, 1)), shift)
    usable = expected < 1e28
    np.testing.assert_allclose(inflow[usable, 0], expected[usable], rtol=2e-5, atol=1e-36)


@pytest.mark.slow
def test_each_stage_keeps_its_own_log():
    """The prey dies, and drags y down far faster than z."""
    model = pp.preset("wu-yuan/fig2").model
    single = pp.simulate(model, (1, 1, 1), 4000, 0.125, paths=2048).log_final
    assert_mean((single[:, 1] - single[:, 2] - single[:, 0]) / 4000, 0, slack=2e-3)
    assert_mean(single[:, 0] / 4000, pp.wu_yuan_theorems(model).prey_rate, slack=3e-3)
    assert single[:, 1].mean() < -500


def test_a_rare_species_comes_back():
    solution = pp.simulate(FIG3, (1e-200, 0, 0), 1200, 0.125, paths=8)
    assert (solution.log_final[:, 0] > -5).all() and (solution.log_final[:, 1:] == -np.inf).all()
    assert not solution.status.any()


@pytest.mark.slow
def test_a_rate_that_rises_far_above_its_start_loses_no_path():
    """The hunter grows as e^t, so that ln prey = -(e^t - 1) falls by up to 25 in a step."""
    model = pp.Model(
        lambda u, p: [-u[1], p.r], species={"prey": ["x"], "hunter": ["y"]}, params={"r": 1}
    )
    solution = pp.simulate(model, (1, 1), 6, 1 / 16)
    assert not solution.status.any()
    np.testing.assert_allclose(solution.log_final[0], [1 - np.exp(6), 6], rtol=1e-3)
    swept = pp.sweep(model, {"r": [0.1, 1]}, u0=(1, 1), t1=6, dt=1 / 16, paths=2)
    assert not swept.failed_paths.any()
    np.testing.assert_allclose(swept.time_average[:, 1], np.expm1([0.6, 6]) / [0.6, 6], rtol=1e-3)


@pytest.mark.slow
def test_escaping_prey_keeps_its_log():
    preset = pp.preset("wang-zhao/fig1")
    early, late = (
        pp.simulate(preset.model, (50, 50, 0.1), t1, 0.05, paths=2048) for t1 in (100, 1100)
    )
    assert not late.status.any() and np.isinf(late.final[:, 0]).all()
    assert_mean((late.log_final - early.log_final)[:, 0] / 1000, 0.16251, slack=2e-5)
    assert_mean(late.final[:, 2], (0.6 - 0.2 - 0.005) / 0.1)


@pytest.mark.slow
def test_float64_follows_the_jax_setting():
    model = FIG3.deterministic()
    with jax.enable_x64(True):
        final = pp.simulate(model, (1, 1, 1), 10, 2**-10).final[0]
        drift = jax.jit(lambda u: model.drift(u))
        exact = solve_ivp(lambda t, u: drift(u), (0, 10), [1.0, 1, 1], rtol=1e-11, atol=1e-13)
    assert final.dtype == np.float64
    np.testing.assert_allclose(final, exact.y[:, -1], rtol=1e-7)
