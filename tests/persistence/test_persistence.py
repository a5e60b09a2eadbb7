"""Invasion rates, thresholds, verdicts and distributions; and the papers' counter-examples."""

import jax
import numpy as np
import pytest
from helpers import FIG3, FIG4, LOGISTIC, LOTKA_VOLTERRA, assert_mean, assert_near, gbm
from scipy import stats

import jaxpp as pp

LONG = {"t1": 2000, "dt": 0.25}


@pytest.mark.slow
@pytest.mark.parametrize(("sigma2", "expected"), [(0.3, 1.295), (2, -0.66)])
def test_lotka_volterra_invasion(sigma2, expected):
    rate = pp.invasion_rate(LOTKA_VOLTERRA.replace(sigma2=sigma2), "predator", 500, 0.05)
    assert_near(rate.value, rate.se, expected)


def test_lotka_volterra_means():
    solution = pp.simulate(LOTKA_VOLTERRA, (1, 1), 500, 0.05, burn_in=100, paths=400)
    assert_mean(solution.time_average, (0.545, 0.6475))


@pytest.mark.slow
def test_two_stage_exponent():
    model = pp.Model(
        lambda u, p: [-0.7, -0.4],
        lambda u, p: np.array([[0, 1], [0.5, 0]]) @ u,
        species={"one": ["young", "old"]},
        sigma=(0.6, 0.4),
    )
    rate = pp.invasion_rate(model, "one", 2000, 0.05)
    assert_near(rate.value, rate.se, 0.113462)


@pytest.mark.slow
def test_logistic_invasion_under_jit_vmap_and_grad():
    def rate(sigma):
        model = LOGISTIC.replace(sigma1=sigma, gamma1=-0.4, jump_rate=0.5)
        estimate = pp.invasion_rate(model, "prey", 1000, 0.25)
        return estimate.value, estimate.se

    sigmas = np.array([0.5, 1.6])
    (value, se), slope = jax.jit(jax.vmap(jax.value_and_grad(rate, has_aux=True)))(sigmas)
    assert_near(value, se, 1 - sigmas**2 / 2 - 0.5 * (-0.4 - np.log(0.6)))
    assert_near(slope, 1 / np.sqrt(400 * 800), -sigmas)


def test_a_species_fed_from_outside_has_no_invasion_rate():
    model = pp.Model(lambda u, p: [-1], lambda u, p: [0.1], species={"s": ["x"]}, sigma=[0.2])
    with pytest.raises(ValueError, match="cannot be held rare"):
        pp.invasion_rate(model, "s", 100, 0.125)
    with pytest.raises(ValueError, match="Did you mean 'predator'"):
        pp.invasion_rate(FIG3, "predators", **LONG)


@pytest.mark.slow
def test_figure_3_loses_its_predator_long_before_theorem_4_1():
    edge = pp.threshold(FIG3, "predator", "sigma1", (0.5, 1.1), **LONG)
    assert_near(edge.value, edge.se, 0.81, slack=0.005)
    assert edge.invades_below and edge.interval[0] < edge.value < edge.interval[1] < 1.095


@pytest.mark.slow
def test_figure_4_thresholds_in_the_jump_rate():
    predator = pp.threshold(FIG4, "predator", "jump_rate", (0.5, 3), **LONG)
    assert_near(predator.value, predator.se, 1.6, slack=0.05)
    rates = [pp.wu_yuan_theorems(FIG4.replace(jump_rate=rate)).prey_rate for rate in (12.61, 12.63)]
    assert rates[0] > 0 > rates[1]


@pytest.mark.slow
def test_threshold_and_its_slopes_are_exact_for_the_logistic():
    model = LOGISTIC.replace(gamma1=-0.4, jump_rate=0.5)
    edge = pp.threshold(
        model, "prey", "sigma1", (0.5, 1.9), wrt=["r", "gamma1", "jump_rate"], **LONG
    )
    loss = -0.4 - np.log(0.6)
    root = np.sqrt(2 * (1 - 0.5 * loss))
    assert_near(edge.value, edge.se, root)
    slopes = np.array([1, 0.5 * 0.4 / 0.6, -loss]) / root
    assert_near([*edge.slopes.values()], [*edge.slopes_se.values()], slopes)
    with pytest.raises(ValueError, match="Widen bracket"):
        pp.threshold(model, "prey", "sigma1", (0.1, 0.5), **LONG)


@pytest.mark.slow
def test_threshold_intervals_cover_the_root():
    run = {"t1": 100, "dt": 0.125}
    edges = [
        pp.threshold(LOGISTIC, "prey", "sigma1", (0.5, 1.9), seed=s, **run) for s in range(100)
    ]
    covered = np.mean([t.interval[0] < 2**0.5 < t.interval[1] for t in edges])
    assert_near(covered, np.sqrt(0.95 * 0.05 / len(edges)), 0.95)


def outcomes(model, u0=None, **run):
    verdicts = pp.verdict(model, u0, **run)
    return [verdict.outcome for verdict in verdicts.values()], verdicts


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (FIG4, ["persists", "persists"]),  # the paper says that it dies out
        (FIG3.replace(sigma1=0.9), ["persists", "dies out"]),
        (FIG3.replace(sigma1=0.808), ["persists", "undecided"]),
        (FIG3.replace(sigma1=1.2), ["dies out", "dies out"]),
    ],
)
def test_wu_yuan_verdicts(model, expected):
    fates, verdicts = outcomes(model, **LONG)
    assert fates == expected and expected[1] in repr(verdicts)


@pytest.mark.slow
def test_zhao_song_is_bistable():
    preset = pp.preset("zhao-song/fig2")
    run = {"t1": preset.t1, "dt": preset.dt, "paths": 128}
    fates, verdicts = outcomes(preset.model, preset.u0, **run)
    prey = verdicts["prey"]
    assert fates[0] == "depends on chance"
    assert_near(prey.probabilities["lost"], prey.probabilities_se["lost"], 0.15)

    model = preset.model.replace(q=0.1, sigma=(0.4, 0.1, 0.1))
    margins = pp.zhao_song_theorems(model)
    assert margins.published_stable and not margins.corrected_stable
    prey = pp.verdict(model, (1, 10, 12), **run)["prey"]
    assert prey.outcome == "depends on chance"
    assert_near(prey.probabilities["lost"], prey.probabilities_se["lost"], 0.8)


@pytest.mark.slow
def test_wang_zhao_theorem_3_1_does_not_give_persistence():
    model, run = pp.preset("wang-zhao/fig1").model, {"t1": 500, "dt": 0.05}
    # No path escapes from here by t = 500, but the noise on the prey can take it anywhere.
    assert outcomes(model, (0.1, 0.1, 0.1), **run)[0] == ["grows without bound", "persists"]
    assert outcomes(model, (50, 50, 0.1), **run)[0][0] == "grows without bound"
    prey = pp.verdict(model, (1, 1, 0.1), **run)["prey"]
    assert prey.outcome == "grows without bound"
    assert_near(prey.probabilities["escaped"], prey.probabilities_se["escaped"], 0.42)
    starved = pp.wang_zhao_theorems(model.replace(k=0.1))
    assert starved.ergodic and starved.predator_dies
    assert outcomes(model.replace(k=0.1), (0.1, 0.1, 0.1), **run)[0] == [
        "grows without bound",
        "dies out",
    ]
    second = pp.preset("wang-zhao/fig2")
    assert outcomes(second.model, second.u0, t1=500, dt=0.05)[0] == ["dies out", "dies out"]


@pytest.mark.slow
def test_phase_diagram_sets_the_truth_beside_the_theorems():
    grid = {"sigma1": [0.5, 0.9, 1.05, 1.2], "gamma1": [0.001, 0.8]}
    result = pp.phase_diagram(FIG3, grid, t1=1000, dt=0.25, kappa=0.4)
    assert result.sign.sel(species="predator", gamma1=0.001).values.tolist() == [1, -1, -1, -1]
    exact = pp.wu_yuan_theorems(FIG3.replace(sigma1=np.c_[grid["sigma1"]], gamma1=grid["gamma1"]))
    prey = result.sel(species="prey")
    assert_near(prey.invasion_rate, prey.invasion_rate_se, np.asarray(exact.prey_rate))
    claimed = result.published.sel(claim="Theorem 4.1: all die")
    assert claimed.values[:, 1].tolist() == [False, False, False, True]
    assert prey.sign.values[:, 1].tolist() == [1, -1, -1, -1]


@pytest.mark.slow
def test_stationary_histogram_of_the_logistic():
    model, run = (
        LOGISTIC.replace(a=2, sigma1_sq=0.5),
        {"bins": 12, "limits": (0, 1.2), "paths": 1024},
    )
    row = pp.stationary_histogram(model, [0.4], 400, 0.0625, **run).sel(state="x")
    law = stats.gamma(3, scale=1 / 8)
    assert_near(row.density, row.density_se, (law.cdf(row.right) - law.cdf(row.left)) / 0.1)
    assert_near(row.outside, row.outside_se, law.sf(1.2))
    assert row.settled
    with pytest.warns(pp.JaxppWarning, match="x had not settled"):
        assert not pp.stationary_histogram(
            model.replace(r=0.1), [0.4], 400, 0.0625, **run
        ).settled.any()


def test_extinction_curve_is_inverse_gaussian():
    solution = pp.simulate(gbm(-0.005, 0.3), [1], 50, 0.125, paths=2**14, extinction_threshold=0.1)
    t, depth = np.array([10.0, 25, 50]), np.log(10)
    curve = pp.extinction_curve(solution, t).sel(species="prey")
    exact = stats.invgauss(0.09 / (0.05 * depth), scale=depth**2 / 0.09).cdf(t)
    assert_near(curve.probability, curve.probability_se, exact)
