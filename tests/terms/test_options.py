"""Random jump sizes, correlation, regimes, impulses, seasons and other responses."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG3, FIG4, LOGISTIC, TWINS, assert_mean, assert_near, gbm
from scipy import stats

import jaxpp as pp

MANY = 2**15
SIZES = np.array([-0.5, 0.1, 0.8])
# Each law, and the mean of a function of its sizes.
LAWS = {
    "lognormal": (pp.LogNormal(-0.1, 0.15), stats.lognorm(0.15, -1, np.exp(-0.1)).expect),
    "uniform": (pp.Uniform(-0.6, 0.3), stats.uniform(-0.6, 0.9).expect),
    "beta": (pp.Beta(0.7, 3, -0.5, 0.5), stats.beta(0.7, 3, -0.5, 1).expect),
    "discrete": (pp.Discrete(SIZES, [1, 2, 1]), lambda f: f(SIZES) @ [0.25, 0.5, 0.25]),
}  # fmt: skip


@pytest.mark.slow
def test_lognormal_marks():
    model = gbm(0.05, 0.2, gamma=pp.LogNormal(-0.1, 0.15), jump_rate=1)
    final = pp.simulate(model, [1], 1, 0.25, paths=2**17).final
    assert_mean(final, 1.051271)
    assert_mean(final**2, 1.180888)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_each_jump_has_its_own_mark(name):
    law, expect = LAWS[name]
    logs = pp.simulate(gbm(0, gamma=law, jump_rate=8), [1], 1, 0.25, paths=MANY).log_final
    mean = 8 * expect(lambda g: np.log1p(g) - g)
    assert_mean(logs, mean)
    assert_mean((logs - mean) ** 2, 8 * expect(lambda g: np.log1p(g) ** 2))


@pytest.mark.parametrize("name", LAWS)
def test_theorems_follow_the_measure(name):
    law, expect = LAWS[name]
    model = FIG3.replace(gamma=law, jump_rate=2)
    found, loss = pp.wu_yuan_theorems(model), 2 * expect(lambda g: g - np.log1p(g))
    assert found.H[0] == pytest.approx(loss, rel=1e-4)
    assert found.c2 == pytest.approx(0.02 - 5e-5 - expect(lambda g: g**2), rel=1e-4, abs=1e-6)
    assert pp.persistence_bounds(model).upper[0] == pytest.approx((0.475 - loss) / 0.15, rel=1e-4)


@pytest.mark.slow
def test_gradients_reach_the_marks():
    run = {"of": "log_final", "t1": 2, "dt": 0.25, "paths": MANY}
    result = pp.sensitivity(
        gbm(0, gamma=LAWS["discrete"][0], jump_rate=1), ["gamma1_size1", "gamma_weight1"], **run
    )
    losses = np.log1p(SIZES) - SIZES
    exact = [2 * 0.25 * (1 / 0.5 - 1), 2 * (losses[0] - losses @ [0.25, 0.5, 0.25]) / 4]
    assert_near(result.gradient[:, 0], result.gradient_se[:, 0], exact)

    def mean_log(model):
        return pp.simulate(model, [1], 2, 0.25, paths=MANY).log_final.mean()

    slopes = pp.grad(mean_log)(gbm(0, gamma=pp.LogNormal(-0.1, 0.4), jump_rate=1))
    exact = [2 * (1 - np.exp(-0.02)), -2 * 0.4 * np.exp(-0.02)]
    assert_near([slopes["gamma1_mu"], slopes["gamma1_sd"]], np.sqrt(2 / MANY), exact)


@pytest.mark.slow
def test_catastrophes_on_separate_clocks():
    model = TWINS.replace(gamma=(-0.5, -0.5), jump_rate=2, compensated=False, clocks="separate")
    counts = -pp.simulate(model, (1, 1), 1, 0.25, paths=MANY).log_final / np.log(2)
    assert_mean(counts, 2)
    assert_mean((counts[:, 0] - 2) * (counts[:, 1] - 2), 0)
    bounds = pp.persistence_bounds(FIG3.replace(gamma=(-0.1, 0, 0), compensated=False))
    assert bounds.upper[0] == pytest.approx((0.475 + np.log(0.9)) / 0.15, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.6, 1, -1])
def test_correlated_log_covariance(rho):
    model = TWINS.replace(r1=0.125, r2=0.02, sigma=(0.5, 0.2), correlation=[[1, rho], [rho, 1]])
    logs = pp.simulate(model, (1, 1), 2, 0.25, paths=MANY).log_final
    assert_mean(logs[:, 0] * logs[:, 1], rho * 0.2)
    assert_mean(logs**2, (0.5, 0.08))


def switching(rates):
    return LOGISTIC.replace(sigma1=0.4, regimes=pp.Regimes([{"r": 1}, {"r": -1}], rates))


@pytest.mark.slow
def test_two_regimes():
    solution = pp.simulate(switching([[0, 1], [2, 0]]), [0.3], 500, 0.0625, burn_in=100, paths=2048)
    assert_mean(solution.time_average, 0.253333)
    rate = pp.invasion_rate(switching([[-2, 2], [1, -1]]), "prey", 500, 0.0625, paths=2048)
    assert_near(rate.value, rate.se, -0.413333)


@pytest.mark.slow
def test_sensitivity_to_a_switching_rate():
    # The rate is (q21 − q12) / (q12 + q21) − σ²/2.
    run = {"of": "invasion_rate", "t1": 200, "dt": 0.0625, "paths": 1024}
    result = pp.sensitivity(switching([[0, 1], [2, 0]]), ["switch1_2", "switch2_1"], **run)
    assert_near(result.gradient[:, 0], result.gradient_se[:, 0], [-4 / 9, 2 / 9])


def harvested(period, fraction):
    return LOGISTIC.replace(r=0.5, impulses=pp.Impulse(period, harvest=[fraction]))


@pytest.mark.slow
def test_impulses_fall_at_their_exact_times():
    model = gbm(
        -1, impulses=[pp.Impulse(0.7, stock=[1]), pp.Impulse(1.0, harvest=[0.5], phase=0.73)]
    )
    solution = pp.simulate(model, [0], 2.1, 0.25, save_every=3)
    u = area = now = 0.0
    for time, kept, added in [
        (0.7, 1, 1),
        (0.73, 0.5, 0),
        (1.4, 1, 1),
        (1.73, 0.5, 0),
        (2.1, 1, 1),
    ]:
        area += u * -np.expm1(now - time)
        u, now = u * np.exp(now - time) * kept + added, time
    assert solution.final[0, 0] == pytest.approx(u, rel=1e-5)
    assert solution.time_average[0, 0] == pytest.approx(area / 2.1, rel=1e-3)
    assert solution.us[0, :2, 0] == pytest.approx(np.array([0, 1]), rel=1e-5)


@pytest.mark.slow
def test_the_harvested_logistic_has_its_exact_threshold():
    model = harvested(1.37, 0.3).replace(sigma1=0.3)
    found = pp.threshold(
        model, "prey", "impulse1_harvest1", (0.1, 0.8), t1=1370, dt=0.25, burn_in=0
    )
    assert_near(found.value, found.se, 1 - np.exp(-0.455 * 1.37))
    solution = pp.simulate(model, [0.2], 1370, 0.25, burn_in=137, paths=256)
    assert_mean(solution.time_average, 0.455 + np.log(0.7) / 1.37)


@pytest.mark.slow
def test_everything_composes():
    """The growth rate of a rare species is a sum of what each feature adds."""
    model = pp.Model(
        lambda u, p, t: [p.r + jnp.sin(jnp.pi * t) ** 2 - u[0], -u[1]],
        species={"prey": ["x"], "other": ["y"]},
        params={"r": 0},
        sigma=(0.3, 0.2),
        correlation=[[1, 0.5], [0.5, 1]],
        gamma=pp.LogNormal(-0.2, 0.1),
        compensated=False,
        clocks="separate",
        jump_rate=1,
        regimes=pp.Regimes([{"r": 0.6}, {"jump_rate": 2, "sigma1": 0.6}], [[0, 1], [2, 0]]),
        impulses=pp.Impulse(2, harvest=(0.2, 0)),
    )
    rate = pp.invasion_rate(model, "prey", 400, tolerance=1e-4)
    exact = 0.5 + np.log(0.8) / 2 + 2 / 3 * (0.6 - 0.045 - 0.2) + 1 / 3 * (-0.18 - 0.4)
    assert abs(rate.value - exact) < rate.error <= 1e-4


def test_seasons_are_followed_to_second_order():
    model = pp.Model(lambda u, p, t: [jnp.cos(t)], species={"s": ["x"]})
    errors = [pp.simulate(model, [1], 2, dt).log_final[0, 0] - np.sin(2) for dt in (0.2, 0.1)]
    assert abs(errors[1]) < 1e-3 and errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("response", "eaten"),
    [
        ("holling1", 0.2),
        ("holling2", 0.2 / 2),
        ("holling3", 0.4 / 3),
        ("holling4", 0.2 / 3.6),
        ("beddington-deangelis", 0.2 / 3.2),
        ("crowley-martin", 0.2 / 4.4),
        ("ratio-dependent", 0.2 / 4),
    ],
)
def test_functional_responses(response, eaten):
    needs_w = response in ("holling4", "beddington-deangelis", "crowley-martin")
    model = FIG3.replace(response=response, **({"w": 0.4} if needs_w else {}))
    expected = [0.6 - 3 * eaten, 0.9 * eaten - 0.33, 0.24]
    assert model.drift((2, 1, 3)) == pytest.approx(np.array(expected), rel=1e-5, abs=1e-7)


@pytest.mark.slow
def test_a_rare_ratio_dependent_predator_eats_its_fill():
    model = FIG3.replace(response="ratio-dependent", sigma=(0.5, 0, 0), gamma=(0, 0, 0))
    exact = np.linalg.eigvals([[-0.33, 0.3 * 0.1 / 0.5], [0.3, -0.02]]).max()
    assert pp.invasion_rate(model, "predator", 200, 0.125).value == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_a_model_pays_nothing_for_features_that_it_does_not_use():
    def program(model):
        return str(jax.make_jaxpr(lambda m: pp.simulate(m, (1, 1, 1), 10, 0.125).final)(model))

    laden = FIG4.replace(
        correlation=np.eye(3),
        impulses=pp.Impulse(1, stock=(1, 0, 0)),
        regimes=pp.Regimes([{}, {"r": 1}], [[0, 1], [1, 0]]),
    )
    plain = program(FIG4)
    assert all(word in program(laden) and word not in plain for word in ("sort", "cumsum", "eigh"))
    noisy = FIG4.replace(fluctuations={"r": pp.OrnsteinUhlenbeck(0.5, 0.1)}, demographic=0.01)
    restored = program(noisy.replace(fluctuations=None, demographic=None))
    assert re.sub("0x[0-9a-f]+", "", restored) == re.sub("0x[0-9a-f]+", "", plain)


@pytest.mark.slow
def test_a_three_species_food_chain():
    def growth(u, p):
        plant, grazer, hunter = u
        return [p.r - plant - grazer, plant - p.d1 - hunter, grazer - p.d2]

    species = {"plant": ["p"], "grazer": ["g"], "hunter": ["h"]}
    model = pp.Model(
        growth, species=species, params={"r": 2, "d1": 0.4, "d2": 0.5}, sigma=(0.2, 0.2, 0.4)
    )
    run = {"u0": (1, 1, 1), "t1": 400, "dt": 0.05, "paths": 256}
    swept = pp.sweep(model, {"sigma3": [0.2, 0.4]}, burn_in=100, **run)
    grazers = 0.5 + swept.sigma3.values**2 / 2
    exact = np.stack([1.98 - grazers, grazers, 1.56 - grazers], axis=1)
    assert_near(swept.time_average, swept.time_average_se, exact, 1e-4)
    for sigma, hunter in ((0.4, "persists"), (1.7, "dies out")):
        verdicts = pp.verdict(model.replace(sigma3=sigma), **run)
        assert [v.outcome for v in verdicts.values()] == ["persists", "persists", hunter]
    slopes = pp.sensitivity(model, "sigma3", burn_in=100, **run)
    assert_near(slopes.gradient, slopes.gradient_se, [[-0.4, 0.4, -0.4]])
