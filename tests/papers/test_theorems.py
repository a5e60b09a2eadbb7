"""Closed forms against hand arithmetic, and the derived bounds against simulation."""

import jax
import numpy as np
import pytest
from helpers import FIG3, FIG4, LOTKA_VOLTERRA, assert_mean, assert_near
from scipy.special import kve

import jaxpp as pp

approx = pytest.approx


def test_wu_yuan_constants():
    found = pp.wu_yuan_theorems(FIG4)
    assert float(found.R0) == approx(1.81818, rel=1e-5)
    assert found.equilibrium == approx(np.array([1.157895, 0.448753, 6.731302]), rel=1e-5)
    assert np.array(found.H) == approx(FIG4.gamma - np.log1p(FIG4.gamma), rel=1e-4)
    assert [found.c1, found.c2] == approx(
        [0.33 - 5e-5 - 0.11**2 / 2, 0.02 - 5e-5 - 0.005], rel=1e-5
    )
    assert found.bounded and not found.all_die
    assert pp.wu_yuan_theorems(pp.preset("wu-yuan/fig2").model).all_die
    assert np.isnan(pp.wu_yuan_theorems(FIG4.replace(k=0.1)).equilibrium).all()


def test_published_and_derived_bounds():
    printed, derived = (
        pp.persistence_bounds(FIG3, published=True, kappa=0.4),
        pp.persistence_bounds(FIG3),
    )
    assert printed.lower == approx(np.array([0.49061, 0.21306, 3.19590]), rel=1e-4)
    assert printed.upper == approx(np.array([3.16667, 0.43182, 25.9091]), rel=1e-4)
    assert derived.lower == approx(np.array([0.55590, 0, 0]), rel=1e-4)
    assert derived.upper == approx(np.array([3.16666, 0.54545, 8.1818]), rel=1e-4)


def test_tight_bounds_are_exact_without_noise():
    bounds = pp.persistence_bounds(FIG3.deterministic(), tight=True)
    assert [bounds.lower[0], *bounds.upper[1:]] == approx([1.157895, 0.448753, 6.731302], rel=1e-5)


def test_a_bound_whose_conditions_fail_is_no_number():
    true_kappa = pp.persistence_bounds(FIG3, published=True, kappa=4.73)
    assert true_kappa.lower_valid.tolist() == [True, False, False]
    assert np.isnan(true_kappa.lower[1:]).all() and "FAILS" in repr(true_kappa)
    grid = FIG3.replace(sigma1=np.array([[0.5], [1.2]]), gamma1=np.array([0.001, 0.1, 0.2]))
    bounds = jax.jit(pp.persistence_bounds)(grid)
    assert bounds.lower.shape == (2, 3, 3) and bounds.lower[0, 0, 0] == approx(0.55590, rel=1e-4)
    assert np.isnan(bounds.upper[1]).all() and not bounds.upper_valid[1].any()
    with pytest.raises(ValueError, match="needs kappa"):
        pp.persistence_bounds(FIG3, published=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_bounds_and_balances_hold_at_random_parameters(seed):
    rng = np.random.default_rng(seed)
    rates = {
        name: FIG3.parameters[name] * rng.uniform(0.6, 1.6) for name in "r a b m k D d1".split()
    }
    noise = {
        "sigma": rng.uniform(0, (0.6, 0.2, 0.1)),
        "gamma": rng.uniform(-1, 1, 3) * (0.3, 0.1, 0.05),
    }
    p = FIG3.replace(**rates, **noise, d2=rng.uniform(0.015, 0.04), jump_rate=rng.uniform(0, 2))
    solution = pp.simulate(p, (1, 1, 1), 4000, 0.125, burn_in=2000, paths=256, save_every=16000)
    averages = np.asarray(solution.time_average, float)
    (x, y, z), square = averages.T, solution.second_moment[:, 0]
    mean, se = averages.mean(axis=0), averages.std(axis=0) / 16
    for tight in (False, True):
        bounds = pp.persistence_bounds(p, tight=tight)
        assert np.all((bounds.lower <= mean + 4 * se) & (mean - 4 * se <= bounds.upper + 1e-6))
    # The balances, with the changes over the window that vanish in the limit; 0.1% is for dt.
    dx, dy, dz = np.diff(solution.us[:, 1:], axis=1)[:, 0].T / 2000
    eaten, slack = p.r * x - p.a * square - dx, 1e-3 * p.r * x.mean()
    assert_mean((p.D + p.d1) * y + dy - p.k * eaten, 0, slack * p.k)
    assert_mean(p.d2 * z + dz - p.D * y, 0, 1e-3 * p.d2 * z.mean())
    hunting = p.b * z - p.m * ((p.D + p.d1) * y + dy) / p.k
    assert_mean(p.a * x + hunting, pp.wu_yuan_theorems(p).prey_rate, slack)


@pytest.mark.slow
def test_kappa_does_not_bound_the_second_moment():
    run = {"u0": (1, 1, 1), "t1": 6000, "dt": 0.125, "burn_in": 1000, "paths": 1024}
    for model, expected in ((FIG3, 4.73), (FIG4, 8.78)):
        check = pp.check_kappa(model, 0.4, **run)
        assert_near(check.second_moment, check.second_moment_se, expected, 0.005 * expected)
        assert not check.bounds_it and check.largest_allowed < expected
    z = pp.simulate(FIG4, **run).time_average[:, 2]
    lower = pp.persistence_bounds(FIG4, published=True, kappa=0.4).lower[2]
    assert lower == approx(2.878, abs=1e-3) and z.mean() + 4 * z.std() / 32 < lower


@pytest.mark.parametrize(
    ("figure", "equilibrium", "margins"),
    [
        (2, (13.082756, 12.289390, 9.861149), (-0.699, -0.091, 0.060)),
        (4, (3.562184, 1.108648, 1.048122), (-0.043, 0.012, 0.569)),
    ],
)
def test_zhao_song_margins(figure, equilibrium, margins):
    model = pp.preset(f"zhao-song/fig{figure}").model
    found = pp.zhao_song_theorems(model)
    assert found.equilibrium == approx(np.array(equilibrium), rel=1e-5)
    assert found.published_margins == approx(np.array(margins), abs=6e-4)
    corrected = margins + model.sigma**2 / 2 * (1 - np.array(equilibrium))
    assert found.corrected_margins == approx(corrected, abs=6e-4)
    assert not found.published_stable


def test_zhao_song_equilibrium_is_differentiable_over_a_grid():
    model = pp.preset("zhao-song/fig4").model
    star = pp.zhao_song_theorems(model.replace(q=np.array([0.89, 0.91]))).equilibrium
    slope = jax.jacrev(lambda q: pp.zhao_song_theorems(model.replace(q=q)).equilibrium)(0.9)
    assert slope == approx(np.array(star[1] - star[0]) / 0.02, rel=5e-3)


def test_wang_zhao_constants():
    first, second, third = (
        pp.wang_zhao_theorems(pp.preset(f"wang-zhao/fig{i}").model) for i in (1, 2, 3)
    )
    assert approx([6.667, 3.586], abs=1e-3) == [first.R1, first.R0S]
    assert [second.rho, third.rho] == approx([0.3015, -0.3468], abs=1e-4)
    exponents = [found.prey_exponent for found in (first, second, third)]
    assert exponents == approx([0.16251, -0.13244, -0.86271], abs=1e-5)
    assert first.ergodic and second.predator_dies and third.all_die and not second.all_die


def test_prey_exponent_matches_bessel_functions_down_to_no_noise():
    model = pp.preset("wang-zhao/fig1").model
    s1, s2 = 10 ** np.random.default_rng(0).uniform(-1.5, 1.5, (2, 200))
    order, w = (2 * (0.05 - 0.3) - s1 + s2) / (s1 + s2), 4 * 0.1**0.5 / (s1 + s2)
    exact = -0.05 - s2 / 2 + 0.1**0.5 * kve(order + 1, w) / kve(order, w)
    found = pp.wang_zhao_theorems(model.replace(sigma1_sq=s1, sigma2_sq=s2)).prey_exponent
    np.testing.assert_allclose(found, exact, rtol=1e-4, atol=2e-5)
    quiet = pp.wang_zhao_theorems(model.deterministic()).prey_exponent
    assert quiet == approx(np.linalg.eigvals([[-0.3, 0.5], [0.2, -0.05]]).max(), rel=1e-5)
    slopes = pp.grad(lambda m: pp.wang_zhao_theorems(m).prey_exponent)(model.deterministic())
    assert np.isfinite(list(slopes.values())).all()


@pytest.mark.slow
def test_equilibria_and_their_stability():
    origin, interior, prey_only = sorted(pp.equilibria(LOTKA_VOLTERRA), key=lambda e: e.u[0])
    assert np.array([origin.u, prey_only.u, interior.u]) == approx(
        np.array([[0, 0], [2, 0], [0.5, 0.75]])
    )
    assert [e.stability for e in (origin, prey_only, interior)] == [
        "unstable",
        "unstable",
        "stable",
    ]
    assert np.prod(interior.eigenvalues).real == approx(0.375)
    slope = jax.jacfwd(lambda d: pp.equilibrium(LOTKA_VOLTERRA.replace(d=d), (1, 1)))(
        np.array([0.5, 0.8])
    )
    assert slope[1, :, 1] == approx(np.array([1, -0.5]), abs=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        LOTKA_VOLTERRA,
        FIG3.replace(response="holling3"),
        FIG3.replace(compensated=False),
        FIG3.replace(impulses=pp.Impulse(5, harvest=(0.1, 0, 0))),
        FIG3.replace(regimes=pp.Regimes([{}, {"r": 1}], [[0, 1], [1, 0]])),
    ],
)
def test_a_theorem_refuses_a_model_that_it_does_not_cover(model):
    with pytest.raises(pp.NotCoveredError):
        pp.wu_yuan_theorems(model)
    with pytest.raises(pp.NotCoveredError):
        pp.persistence_bounds(model, published=True, kappa=0.4)
    with pytest.raises(pp.NotCoveredError):
        pp.wang_zhao_theorems(model)
