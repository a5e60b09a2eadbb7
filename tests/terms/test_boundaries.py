"""Noise that ends at a level other than 0, and records that may be negative, lose no paths."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean
from scipy import stats

import jaxpp as pp

typed = pp.Model.from_equations
slow = pytest.mark.slow

GENETIC_DRIFT = typed("dp = (a (K − p) − b p) dt + √(0.1 p (K − p)) dW", {"a": 0, "b": 0, "K": 1})
TWO_ALLELES = typed("dp = (a q − b p) dt + √(0.1 p q) dW; dq = −dp", {"a": 0, "b": 0})


def finals(model, u0, t1, dt, paths=4096, **options):
    solution = pp.simulate(model, u0, t1, dt, paths=paths, **options)
    assert not solution.status.any()
    return np.asarray(solution.final, float)


def assert_fixation(frequencies, start=0.7):
    assert np.all((frequencies == 0) | (frequencies == 1))
    assert_mean(frequencies, start)


@pytest.mark.parametrize("ceiling", [1, 350])
def test_a_frequency_is_fixed_with_the_chance_of_its_start(ceiling):
    model = GENETIC_DRIFT.replace(K=ceiling)
    assert_fixation(finals(model, [0.7 * ceiling], t1=160, dt=0.25) / ceiling)


def test_heterozygosity_decays_at_its_exact_rate():
    p = finals(GENETIC_DRIFT, [0.7], t1=10, dt=0.125, paths=16384)
    assert_mean(p * (1 - p), 0.21 * np.exp(-1))


@pytest.mark.parametrize(
    ("model", "start"), [(GENETIC_DRIFT, [0.7]), pytest.param(TWO_ALLELES, [0.7, 0.3], marks=slow)]
)
def test_mutation_gives_wrights_beta_law(model, start):
    p = finals(model.replace(a=0.03, b=0.02), start, t1=160, dt=0.125)[:, :1]
    assert np.all((p >= 0) & (p <= 1 + 1e-5))
    levels = np.array([0.05, 0.3, 0.7, 0.95])
    assert_mean(p < levels, stats.beta.cdf(levels, 0.6, 0.4))


@slow
def test_two_alleles_that_share_their_noise():
    u = finals(TWO_ALLELES, [0.7, 0.3], t1=160, dt=0.25)
    assert_fixation(np.round(u[:, 0], 4))
    assert np.all(u.min(axis=1) == 0)


@slow
def test_selection_with_a_noise_function_that_is_not_factored_has_kimuras_chance():
    model = pp.Model(
        lambda u, p: 0.1 * (1 - u),
        species={"allele": ["p"]},
        diffusion=lambda u, p: jnp.sqrt(0.1 * (u - u**2)),
    )
    assert_fixation(finals(model, [0.3], t1=160, dt=0.25), np.expm1(-0.6) / np.expm1(-2))


@slow
def test_two_noises_that_share_a_ceiling_do_not_pass_it_together():
    model = typed("dp = √(0.1 p (1 − p − q)) dW₁; dq = √(0.1 q (1 − p − q)) dW₂")
    u = finals(model, [0.4, 0.3], t1=20, dt=0.125, paths=512)
    assert u.sum(axis=1).max() == pytest.approx(1, abs=1e-6)
    assert_mean(u, [0.4, 0.3])


@slow
def test_eulers_scheme_ends_at_the_ceiling_too():
    p = finals(GENETIC_DRIFT, [0.7], t1=160, dt=1 / 32, paths=1024, scheme="euler")
    assert_fixation(p)


@slow
def test_a_floor_above_zero_is_reached_as_in_fellers_diffusion():
    x = finals(typed("dx = √(x − 2) dW"), [3], t1=2, dt=1 / 32)
    assert x.min() == 2
    assert_mean(x == 2, np.exp(-1))


@slow
def test_a_drift_that_leaves_the_ceiling_behind_still_fails():
    with pytest.warns(pp.JaxppWarning, match="some failed"):
        solution = pp.simulate(GENETIC_DRIFT.replace(b=-1), [0.7], 4, 1 / 32, scheme="euler")
    assert solution.status.all()


@pytest.mark.slow
def test_a_counter_may_be_negative_and_costs_no_path():
    model = typed("dY = Y dt + √(1.5 Y) dW₁ − √(0.5 Y) dW₂; dZ = 0.5 Y dt + √(0.5 Y) dW₂")
    y, z = finals(model, [1, 0], t1=5, dt=1 / 64).T
    assert_mean(y == 0, np.exp(-1 / -np.expm1(-5)))  # Feller's diffusion
    assert_mean(z, 0.5 * np.expm1(5))
    assert z.min() < 0
