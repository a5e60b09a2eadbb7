"""Jumps whose rates read the states, the time or the environment, against exact answers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean, assert_near
from scipy import linalg

import jaxpp as pp

typed = pp.Model.from_equations
slow = pytest.mark.slow

BIRTH_DEATH = typed(
    "dn = s dN₁ − s dN₂; jump_rate1 = b n/s; jump_rate2 = d n/s", {"b": 1, "d": 0, "s": 1}
)
LOGISTIC = typed("dn = dN₁ − dN₂; jump_rate1 = 2 n; jump_rate2 = n + n²/K", {"K": 500})
SEASONAL = typed("dx = x(r − x) dt − 0.5 x dN; jump_rate = a (1 + sin(t))", {"r": 1, "a": 1})


def finals(model, u0, t1, dt, paths=4096, **options):
    solution = pp.simulate(model, u0, t1, dt, paths=paths, **options)
    assert not solution.status.any()
    return np.asarray(solution.final, float)


def assert_moments(samples, mean, variance, slack=0.0):
    assert_mean(samples, mean, slack)
    assert_mean((samples - mean) ** 2, variance, slack)


def counting(rate, **options):
    """A model whose one state counts the jumps at this rate, from 1."""
    jump = pp.Jump(lambda u, p: [1], rate)
    return pp.Model(lambda u, p: [0], species={"s": ["n"]}, jumps=jump, **options)


@pytest.mark.parametrize(("start", "paths"), [(1, 4096), (2000, 256)])
def test_births_have_yules_law_however_many_fall_in_a_step(start, paths):
    n = finals(BIRTH_DEATH, [start], t1=1, dt=0.25, paths=paths)
    assert np.all(n == np.round(n))
    assert_moments(n, start * np.e, start * np.e * (np.e - 1))


@pytest.mark.parametrize("size", [1, 0.001])
def test_births_and_deaths_end_at_exactly_zero_as_often_as_kendall_found(size):
    n = finals(BIRTH_DEATH.replace(b=1, d=1.5, s=size), [20 * size], t1=4, dt=0.25)
    decay = np.exp(-0.5 * 4)
    assert_mean(n == 0, (1.5 * (1 - decay) / (1.5 - decay)) ** 20)
    assert_mean(n / size, 20 * decay)


def test_the_last_death_takes_the_fraction_that_is_left():
    n = finals(BIRTH_DEATH.replace(b=0, d=1), [0.5], t1=1, dt=0.25)
    assert set(n.ravel()) == {0, 0.5}
    assert_mean(n == 0, -np.expm1(-0.5))


def test_single_births_count_among_more_individuals_than_a_float_resolves():
    n = finals(BIRTH_DEATH.replace(b=1e-5), [2.0**26], t1=1, dt=1 / 256, paths=128)
    assert_mean(n - 2.0**26, 2.0**26 * 1e-5)


@slow
def test_a_step_with_too_many_jumps_is_shortened_or_fails_its_path():
    with pytest.warns(pp.JaxppWarning, match="smaller dt"):
        solution = pp.simulate(BIRTH_DEATH, [1e15], 1, 0.25, paths=4)
    assert np.all(solution.status == pp.Status.NUMERICAL)
    assert_mean(finals(BIRTH_DEATH, [50_000], t1=0.5, dt=0.25, paths=32), 50_000 * np.exp(0.5))


@slow
def test_an_epidemic_follows_its_master_equation():
    model = typed(
        "dS = −dN₁ + dN₂; dI = dN₁ − dN₂; jump_rate1 = β S I/(S + I); jump_rate2 = I", {"beta": 2}
    )
    infected = np.arange(11)
    generator = np.diag((2 * infected * (10 - infected) / 10)[:-1], 1) + np.diag(infected[1:], -1)
    generator -= np.diag(generator.sum(axis=1))
    u = finals(model, [9, 1], t1=3, dt=0.125)
    assert np.all(u.sum(axis=1) == 10)
    assert_mean(u[:, 1:] == infected, linalg.expm(3 * generator)[1])


@slow
def test_arrivals_at_a_constant_rate_mix_with_deaths_within_a_step():
    model = typed("dn = dN₁ − dN₂; jump_rate2 = n", {"jump_rate1": 16})
    assert_moments(finals(model, [0], t1=12, dt=0.25, paths=1024), 16, 16)
    assert pp.linear_noise(model).covariance.item() == pytest.approx(16)
    average = pp.long_run(model, rtol=0.02)
    assert abs(average.time_average.item() - 16) <= 1.5 * average.time_average_error.item()


@slow
def test_seasonal_catastrophes_have_the_exact_average_and_invasion_rate():
    average = pp.long_run(SEASONAL, rtol=0.02)
    exact = 1 + np.log(0.5)
    assert abs(average.time_average.item() - exact) <= 1.5 * average.time_average_error.item()
    rate = pp.invasion_rate(SEASONAL, "x", tolerance=0.01)
    assert_near(rate.value, rate.se, exact)


@slow
def test_coloured_noise_on_a_rate_is_followed():
    weather = {"jump_rate1": pp.OrnsteinUhlenbeck(speed=1, volatility=1, log=True)}
    model = counting(2.0).replace(fluctuations=weather)
    assert_mean(finals(model, [1], t1=4, dt=0.125) - 1, 8 * np.exp(0.25))
    steady = model.replace(fluctuations=None)
    assert steady._structure == counting(2.0)._structure


@slow
def test_regimes_signed_variables_and_marks_are_followed_together():
    """The rate c r has independent factors, with the long-run means 2 and e^(1/4)."""
    model = typed(
        "dn = J dN; d ln r = −ln r dt + dB; jump_rate = c r",
        {"c": 1, "J": pp.Uniform(0, 1)},
        regimes=pp.Regimes([{}, {"c": 3}], rates=[[0, 1], [1, 0]]),
    )
    assert model.signed == ("r",)
    time_integral_of_c = 2 * 4 - (1 - np.exp(-8)) / 2
    assert_mean(finals(model, [1], t1=4, dt=0.125) - 1, time_integral_of_c * np.exp(0.25) / 2)


@slow
def test_compensated_births_keep_their_mean():
    model = typed("dn = dÑ; jump_rate = n")
    assert_moments(finals(model, [50], t1=1, dt=0.25), 50, 50)


@slow
def test_a_negative_rate_fails_the_path_and_is_named():
    model = typed("dn = dN; jump_rate = 1 + a sin(t)", {"a": 2})
    with pytest.warns(pp.JaxppWarning, match=r"8 by the rate of dN.*max\(rate, 0\)"):
        pp.simulate(model, [1], 8, 0.125, paths=8)
    assert_mean(finals(model.replace(a=1), [1], t1=8, dt=0.125) - 1, 9 - np.cos(8))


def test_automatic_derivatives_that_would_miss_the_jumps_are_refused():
    def mean(model, start=5.0):
        return pp.simulate(model, [start], 1, 0.25, paths=4).final.mean()

    with pytest.raises(TypeError, match="differentiation in b would be wrong"):
        jax.grad(lambda b: mean(BIRTH_DEATH.replace(b=b)))(1.0)
    with pytest.raises(TypeError, match="differentiation in u0_n would be wrong"):
        jax.grad(lambda start: mean(BIRTH_DEATH, start))(5.0)
    with pytest.raises(TypeError, match="through the rate of a jump"):
        jax.grad(lambda b: mean(counting(lambda u, p: b * u[0])))(1.0)
    with pytest.raises(TypeError, match="sensitivity"):
        pp.grad(mean)(BIRTH_DEATH)


@slow
def test_a_seasonal_rate_leaves_the_other_parameters_their_gradients():
    def log_density(model):
        return pp.simulate(model, [1e-9], 2, 0.125, paths=8).log_final.mean()

    slopes = pp.grad(log_density)(SEASONAL)
    assert "a" not in slopes
    assert slopes["r"] == pytest.approx(2, rel=1e-4)


@slow
def test_sensitivity_takes_differences_in_a_birth_rate():
    slopes = pp.sensitivity(BIRTH_DEATH, ["b"], u0=[10], t1=1, dt=1 / 16, paths=2048, burn_in=0)
    # The mean time average is 10 (e^b − 1) / b, whose slope at b = 1 is 10.
    assert_near(slopes.gradient.item(), slopes.gradient_se.item(), 10, slack=0.02)


@slow
def test_births_and_deaths_have_no_invasion_rate_and_die_out_in_the_end():
    model = LOGISTIC.replace(K=10)
    assert pp.verdict(model)["n"].outcome == "dies out"
    with pytest.raises(ValueError, match="no invasion rate"):
        pp.invasion_rate(model, "n")


@slow
def test_linear_noise_of_births_and_deaths_is_van_kampens():
    approximation = pp.linear_noise(LOGISTIC)
    assert approximation["mean"].item() == pytest.approx(500)
    assert approximation.covariance.item() == pytest.approx(1000)
    with pytest.raises(ValueError, match="linear_noise"):
        pp.equilibria(LOGISTIC)


@slow
def test_such_a_model_is_printed_copied_swept_and_run_again(tmp_path):
    again = typed(BIRTH_DEATH.equations, {"b": 1, "d": 0, "s": 1})
    assert again.equations == BIRTH_DEATH.equations
    assert "jump_rate2 = " in again.equations
    assert pickle.loads(pickle.dumps(BIRTH_DEATH))._structure == BIRTH_DEATH._structure
    run = {"u0": [10], "t1": 1, "dt": 0.125, "paths": 512}
    swept = pp.sweep(BIRTH_DEATH, {"d": [0.5, 2]}, out=tmp_path / "a.nc", **run)
    growth = np.array([[0.5], [-1]])
    assert_near(swept.time_average, swept.time_average_se, 10 * np.expm1(growth) / growth, 0.02)
    assert pp.rerun(tmp_path / "a.nc").equals(swept)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: counting(lambda u, p: jnp.ones(2)), "rate of Jump 1 must return one number"),
        (lambda: counting(lambda u, p: u[1]), r"rate of Jump 1 reads u\[1\]"),
        (lambda: counting(lambda u: 1), r"rate must be a function rate\(u, p\)"),
        (
            lambda: counting("c", params={"c": 1}, fluctuations={"c": pp.WhiteNoise(1)}),
            "WhiteNoise has no meaning",
        ),
        (lambda: counting(1, gamma=[0.1], jump_rate=jnp.sin), r"jumps=Jump\(size, rate\)"),
        (
            lambda: typed("dx = x dN", {"jump_rate": 1}).replace(
                fluctuations={"jump_rate": pp.OrnsteinUhlenbeck(1, 1)}
            ),
            "need a constant rate",
        ),
        (lambda: typed("dx = x dN", {"jump_rate": jnp.exp}), r"jump_rate = f\(t\)"),
        (lambda: typed("dx = J dN; jump_rate = J", {"J": pp.Uniform(0, 1)}), "J has a law"),
        (lambda: typed("dx = J² dÑ; jump_rate = x", {"J": pp.Uniform(0, 1)}), "not linear in J"),
    ],
)
def test_bad_rates(build, message):
    with pytest.raises(ValueError, match=message):
        build()
