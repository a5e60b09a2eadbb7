"""`jax.grad` through `simulate`: right, or refused."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG3, FIG4, LOGISTIC, gbm

import jaxpp as pp


def mean_average(model, u0=(1.0, 1.0, 1.0), t1=5.0):
    return pp.simulate(model, u0, t1, 0.125, paths=16).time_average.mean()


@pytest.mark.slow
def test_gradients_are_finite_at_the_edges_and_agree_in_both_modes():
    def f(x):
        model = FIG3.replace(sigma=x[:3], gamma=x[3:6], m=x[6], jump_rate=0)
        return mean_average(model, x[7:])

    x = jnp.array([0, 0, 0, 0, 0, 0, 0, 1, 0, 1.0])
    forward, reverse = jax.jacfwd(f)(x), jax.grad(f)(x)
    assert np.isfinite(forward).all()
    np.testing.assert_allclose(forward, reverse, rtol=1e-4, atol=1e-6)
    nudged = [(f(x.at[i].add(1e-3)) - f(x)) / 1e-3 for i in (0, 6, 8)]
    np.testing.assert_allclose(forward[np.array([0, 6, 8])], nudged, rtol=0.02, atol=1e-3)


def test_the_jump_rate_is_refused_by_name():
    for differentiate in (jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))):
        with pytest.raises(TypeError, match="jump_rate"):
            differentiate(lambda rate: mean_average(FIG4.replace(jump_rate=rate)))(1.0)
    with pytest.raises(TypeError, match="jaxpp.grad"):
        eqx.filter_grad(mean_average)(FIG4)


@pytest.mark.slow
def test_all_other_parameters_take_one_call():
    def mean_log(model):
        return pp.simulate(model, [1], 300, 0.125, paths=16).log_final.mean()

    model = gbm(-0.5, 0.0, gamma1=0.2, jump_rate=0)
    slopes = pp.grad(mean_log)(model)
    assert set(slopes) == {"r", "a", "sigma1", "gamma1"}
    assert [slopes["r"], slopes["a"], slopes["gamma1"]] == pytest.approx([300, -2, 0], rel=1e-3)


def test_a_gradient_of_extinction_is_refused():
    def probability(sigma):
        return pp.simulate(gbm(0, sigma), [1], 1, 0.25).extinct.mean()

    with pytest.raises(TypeError, match="extinction_probability"):
        jax.grad(probability)(0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "far", "near"),
    [("√x dB", 400.0, 0.5), ("√(x(1000 − x)/1000) dB", 400.0, 999.9)],
)
def test_a_gradient_is_nan_only_if_noise_takes_a_path_to_its_boundary(noise, far, near):
    """The drift is linear, so the mean is x(0) exp(−d t)."""
    model = pp.Model.from_equations(f"dx = −d x dt + {noise}", {"d": 1e-4})

    def mean(d, start):
        return pp.simulate(model.replace(d=d), start, 2, 0.125, paths=256).final.mean()

    backward = jax.jit(jax.grad(mean))
    forward = jax.jit(jax.jacfwd(mean))
    with pytest.warns(pp.JaxppWarning, match="NaN if noise takes any path to 0 or to a ceiling"):
        slopes = [backward(1e-4, far), forward(1e-4, far)]
    np.testing.assert_allclose(slopes, -2 * far, rtol=0.02)  # about 4 standard errors
    assert np.isnan([backward(1e-4, near), forward(1e-4, near)]).all()
    assert np.isfinite(jax.jit(mean)(1e-4, near))


def test_switching_rates_are_refused():
    model = LOGISTIC.replace(regimes=pp.Regimes([{}, {"r": 2}], [[0, 1], [1, 0]]))
    with pytest.raises(TypeError, match="switch1_2"):
        jax.grad(lambda rate: mean_average(model.replace(switch1_2=rate), [1]))(1.0)


@pytest.mark.slow
def test_gradient_memory():
    def working_memory(differentiate, steps):
        def f(sigma):
            return pp.simulate(
                LOGISTIC.replace(sigma1=sigma), [1], steps / 8, 0.125, paths=1000
            ).time_average.mean()

        return jax.jit(differentiate(f)).lower(0.5).compile().memory_analysis().temp_size_in_bytes

    forward = [working_memory(jax.jacfwd, steps) for steps in (4096, 409_600)]
    # A run of over 65,536 steps would be differentiated in forward mode.
    reverse = [working_memory(jax.grad, steps) for steps in (640, 64_000)]
    assert forward[1] < 1.05 * forward[0]
    assert reverse[1] < 11 * reverse[0] and reverse[1] < 1e8 * (64_000 / 409_600) ** 0.5
