"""Rates with steps in the state or in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_near, one_state
from scipy.integrate import quad

import jaxpp as pp

HARVEST = one_state(
    lambda u, p: p.r - u - jnp.where(u > p.level, p.h, 0), r=1, level=0.8, h=0.5
).replace(sigma1=0.3)


def stationary_mean(r, level, h):
    def density(x):
        return np.exp(((r - 0.09) * np.log(x) - x - h * max(np.log(x / level), 0)) / 0.045 + 20)

    mass, mean = (quad(lambda x, k=k: x**k * density(x), 0, 6, points=[level])[0] for k in (0, 1))
    return mean / mass


def test_slopes_through_a_step_in_the_state():
    result = pp.sensitivity(HARVEST, ["r", "level", "h"], t1=60, dt=1 / 64, burn_in=10, paths=1024)
    centre, shifts = np.array([1, 0.8, 0.5]), 1e-4 * np.eye(3)
    exact = [(stationary_mean(*centre + d) - stationary_mean(*centre - d)) / 2e-4 for d in shifts]
    assert (result.flag == "ok").all() and (result.method == "differences").all()
    assert_near(result.gradient[:, 0], result.gradient_se[:, 0], exact, slack=5e-3)


def test_a_level_that_no_path_meets_is_flagged():
    with pytest.warns(pp.JaxppWarning, match="no events"):
        pp.sensitivity(HARVEST.replace(level=50), ["r", "level", "h"], t1=5, dt=1 / 64, paths=1024)


@pytest.mark.slow
def test_the_slope_in_the_length_of_a_season():
    model = one_state(lambda u, p, t: [jnp.where(t % 1 < p.length, p.r, -1)], r=1, length=0.4)
    result = pp.sensitivity(model, ["length", "r"], of="log_final", t1=10, dt=1 / 32, paths=4096)
    assert result.method.values.tolist() == ["differences", "pathwise"]
    assert_near(result.gradient[0], result.gradient_se[0], 20)
    assert result.gradient_se[0] < 1


def test_automatic_differentiation_through_a_step_is_refused():
    def final(model, start=1.0):
        return pp.simulate(model, start, 1, 0.1).final.sum()

    with pytest.raises(TypeError, match="jaxpp.sensitivity"):
        pp.grad(final)(HARVEST)
    with pytest.raises(TypeError, match=r"wrt=\['r'\].*minimum or maximum"):
        jax.grad(lambda r: final(HARVEST.replace(r=r)))(1.0)
    with pytest.raises(TypeError, match="u0_x"):
        jax.grad(lambda start: final(HARVEST, start))(1.0)

    # Only a simulation crosses the level.
    assert pp.grad(lambda model: model.r**2)(HARVEST)["r"] == 2

    bent = one_state(lambda u, p: p.r - jnp.maximum(u, p.level), r=1, level=0.8)
    assert {"r", "level"} <= set(jax.eval_shape(pp.grad(final), bent))


PULSES = {
    "bell": lambda u, p, t: [300 * jax.scipy.stats.norm.pdf(t, p.day, 0.5)],
    "box": lambda u, p, t: [jnp.where((t > p.day - 1) & (t < p.day + 1), 150, 0)],
}


@pytest.mark.slow
@pytest.mark.parametrize("shape", PULSES)
def test_the_suggested_step_sees_a_pulse(shape):
    for day in (100, 103.3, 107):
        model = one_state(lambda u, p: [-0.001], PULSES[shape], day=day)
        exact = -(500 * np.expm1(-0.365) + 300 * np.expm1(-0.001 * (365 - day))) / 0.365
        dt = pp.suggest_dt(model, 500, 365, tolerance=5e-3, paths=64)
        assert pp.simulate(model, 500, 365, dt).time_average[0, 0] == pytest.approx(exact, 5e-3)
    assert pp.simulate(model, 500, 365, 16).time_average[0, 0] == pytest.approx(exact, 2e-2)


def test_a_pulse_is_seen_however_long_the_run():
    model = one_state(lambda u, p: [-1e-6], PULSES["bell"], day=12345.6)
    with pytest.warns(pp.JaxppWarning, match="lasts about 1.2"):
        pp.simulate(model, 1, 1e6, 1e3, scheme="euler")


def test_the_derivative_in_the_time_of_a_jump_is_refused():
    model = one_state(lambda u, p, t: [p.r - 0.5 * (t > p.T)], r=1, T=5)

    def log_final(model):
        return pp.simulate(model, 1, 10, 0.125).log_final.sum()

    with pytest.raises(TypeError, match=r"when a rate jumps.*wrt=\['T'\]"):
        jax.grad(lambda time: log_final(model.replace(T=time)))(5.0)
    slopes = jax.eval_shape(pp.grad(log_final), model)
    assert "r" in slopes and "T" not in slopes
