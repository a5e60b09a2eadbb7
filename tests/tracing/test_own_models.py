"""Rate functions unlike the papers': other units, limits at 0, and any pure JAX."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import one_state
from scipy.integrate import solve_ivp

import jaxpp as pp
from jaxpp._tracing import wide_functions

SEXES = {"both": ["f", "m"]}


def final_state(model, u0, t1=30, dt=1 / 32, **options):
    solution = pp.simulate(model, u0, t1, dt, **options)
    assert not solution.status.any()
    return np.asarray(solution.final[0], float)


def invasion_rate(model, species="s"):
    return float(pp.invasion_rate(model, species, 64, 1 / 16, paths=2).value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("growth", "sizes", "level"),
    [
        (lambda u, p: 1 - (u / p.K) ** 6, (1e6, 1e-15, 1e15), 1),
        (lambda u, p: 1 - u**4 / p.K**4, (1e8, 1e-15, 1e15), 1),
        (lambda u, p: 0.5 - jnp.tanh((u / p.K) ** 2), (1e-9, 1e12), np.arctanh(0.5) ** 0.5),
        (lambda u, p, t: 1 - u ** (2 + jnp.sin(t)) / p.K ** (2 + jnp.sin(t)), (1e9, 1e-14), 1),
    ],
)
def test_powers_settle_at_the_same_level_in_any_units(growth, sizes, level):
    for size in sizes:
        assert final_state(one_state(growth, K=size), size / 10) / size == pytest.approx(
            level, 1e-4
        )


@pytest.mark.slow
def test_an_exponent_that_a_regime_switches():
    regimes = pp.Regimes([{}, {"n": 3.5}], [[0, 1], [1, 0]])
    model = one_state(lambda u, p: 1 - u**p.n / p.K**p.n, K=1e9, n=1).replace(regimes=regimes)
    assert final_state(model, 1e8) == pytest.approx(1e9, 1e-4)


@pytest.mark.slow
def test_fractional_powers_of_rare_stages():
    model = pp.Model(
        lambda u, p: [-0.48 - u.sum()] * 2,
        lambda u, p: [0.5 * u[0] ** 0.6 * u[1] ** 0.4] * 2,
        species=SEXES,
    )
    assert invasion_rate(model, "both") == pytest.approx(0.02, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("growth", "inflow", "rate"),
    [
        (lambda u, p: 1 - 2 * (1 - jnp.exp(-u)) / u, None, -1),
        (
            lambda u, p: jnp.interp(u, np.array([0, 1, 2]), np.array([0, 0.7, 0.9])) / u - 1,
            None,
            -0.3,
        ),
        (lambda u, p: jnp.log(1 + 3 * u) / u - 2.5, None, 0.5),
        (lambda u, p: [-1], lambda u, p: 1.5 * (1 - jnp.exp(-u)), 0.5),
        (lambda u, p: [-1], lambda u, p: 2 * (1 - 1 / (1 + u / 4)), -0.5),
        (lambda u, p: [-1], lambda u, p: jax.nn.relu(1.25 * u), 0.25),
        (lambda u, p: [-1], lambda u, p: jnp.arcsinh(0.75 * u), -0.25),
    ],
)
def test_a_rare_species_has_the_limit_of_its_rates(growth, inflow, rate):
    assert invasion_rate(one_state(growth, inflow)) == pytest.approx(rate, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("growth", "inflow"),
    [(lambda u, p: -jnp.log(u), None), (lambda u, p: -u, lambda u, p: u**0.98)],
)
def test_a_rate_without_a_limit_is_no_invasion_rate(growth, inflow):
    with pytest.raises(ValueError, match="cannot be held rare"):
        invasion_rate(one_state(growth, inflow))


def test_a_mismatch_with_the_plain_function_is_refused(monkeypatch):
    model = one_state(lambda u, p: 1 - jnp.arctan(u * 1.2345))
    monkeypatch.setattr(
        wide_functions, "_extrapolate_power_law", lambda eqn, operands, varies: [operands[0].at()]
    )
    with pytest.raises(ValueError, match="growth of x cannot be computed reliably"):
        pp.simulate(model, 1, 1, 0.1)


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))
TABLE = pd.Series([0.0, 2, 8], index=[0.0, 1, 4])


def printing(u, p):
    jax.debug.print("x = {}", u[0])
    return 1 - 2 * u


@dataclasses.dataclass
class Crowding:
    strength: float

    def __call__(self, u, p):
        return 1 - self.strength * u


FUNCTIONS = {
    "debug.print": printing,
    "custom_vjp": lambda u, p: 1 - doubled(u),
    "at.apply": lambda u, p: 1 - u.at[0].apply(lambda x: 2 * x),
    "derived vector": lambda u, p: p.pair[0] - p.pair[1] * u,
    "scan": lambda u, p: [1 - jax.lax.scan(lambda total, x: (total + 2 * x, None), 0.0, u)[0]],
    "long scan": lambda u, p: 1 - jax.lax.fori_loop(0, 128, lambda _, x: x + u / 64, 0 * u),
    "while": lambda u, p: (
        1 - jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + u), (0, 0 * u))[1]
    ),
    "whole time": lambda u, p, t: jnp.ones(9)[t.astype(int)] - 2 * u,
    "dataclass": Crowding(2),
    "pandas index": lambda u, p: 1 - jnp.interp(u, TABLE.index, TABLE),
    "solve": lambda u, p: 1 - jnp.linalg.solve(jnp.array([[0.5 + 0 * p.gamma]]), u),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_pure_function_can_be_swept(name):
    model = pp.Model(
        FUNCTIONS[name],
        species={"s": ["x"]},
        params={"gamma": 1.0},
        derived=lambda p: {"pair": p.gamma * jnp.array([1, 2])},
    )
    swept = pp.sweep(model, {"gamma": [1, 1]}, u0=[0.1], t1=2, dt=1 / 32, paths=2)
    np.testing.assert_allclose(swept.time_average, np.log(0.8 + 0.2 * np.e**2) / 4, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_a_table_serves_in_both_precisions(order):
    """A simulation reads it in float32 and `equilibria` in float64, and either may come first."""
    densities = np.array([0, 1, 3.0]) * (2 + order)
    growth_rates = np.array([1, 0, -2.0])
    model = one_state(lambda u, p: jnp.interp(u, densities, growth_rates))
    calls = [lambda: final_state(model, 0.5)[0], lambda: pp.equilibria(model)[-1].u[0]]
    assert [call() for call in calls[::order]] == pytest.approx([2 + order] * 2, 1e-4)


def test_an_epidemic_may_name_its_recovery_gamma():
    model = pp.Model(
        lambda u, p: [-p.beta * u[1], p.beta * u[0] - p.gamma],
        species={"S": ["S"], "I": ["I"]},
        params={"beta": 1, "gamma": 0.1},
    ).replace(gamma=0.5)
    exact = solve_ivp(lambda t, u: u * [-u[1], u[0] - 0.5], (0, 30), [1, 0.01], rtol=1e-9, atol=0)
    np.testing.assert_allclose(final_state(model, (1, 0.01)), exact.y[:, -1], rtol=1e-3)
    assert model.replace(gamma=(0.1, 0.2), jump_rate=1).parameters["gamma2"] == 0.2


def filled(u, p):
    rates = np.zeros(1)
    rates[0] = 1 - u[0]
    return rates


def unpacking(u, p):
    (r,) = p
    return r - u


@pytest.mark.parametrize(
    ("growth", "fix"),
    [
        (lambda t, u, p: p.r - u, r"order \(u, p\)"),
        (lambda u, t, p: p.r - u, r"order \(u, p\)"),
        (lambda y, s, args: args.r - y, r"order \(u, p\)"),
        (filled, "Return a list"),
        (unpacking, r"Write p\.r"),
        (lambda u, p, t: [[1, 2][t] - u[0]], "jnp.interp"),
        (lambda u, p, t: [[1, 2][int(t)] - u[0]], "jnp.interp"),
        (lambda u, p: np.random.normal() - u, "sigma="),
        (lambda u, p: (np.random.rand() < 1e-9) - u, "sigma="),
        (lambda u, p: np.random.default_rng().normal() - u, "sigma="),
        (lambda u, p: jax.random.normal(jax.random.key(0)) - u, "sigma="),
    ],
)
def test_habits_from_other_solvers_get_the_fix(growth, fix):
    with pytest.raises(ValueError, match=fix):
        one_state(growth, r=1)


@pytest.mark.slow
def test_a_product_inside_a_branch_is_right_in_every_lane():
    """JAX 0.10.2 miscompiles this product on the CPU if it is left as a batched one."""
    matrix = np.array([[1, 0.3, 0.2], [0.1, 1, 0.4], [0.5, 0.2, 1]])

    def growth(u, p):
        return -jnp.ones(3) * jax.lax.cond(
            p.on > 0, lambda: jnp.sum((matrix @ u) ** 2), lambda: 0.0
        )

    model = pp.Model(growth, species={"s": ["x", "y", "z"]}, params={"on": 1})
    starts = np.random.default_rng(0).uniform(0.1, 1, (40_000, 3))

    def step(u0):
        return pp.simulate(model, u0, 0.01, 0.01, scheme="euler").final[0]

    expected = starts * (1 - 0.01 * ((starts @ matrix.T) ** 2).sum(axis=1, keepdims=True))
    np.testing.assert_allclose(jax.jit(jax.vmap(step))(starts), expected, rtol=1e-5)
    assert "dot_general" not in str(jax.make_jaxpr(jax.vmap(step))(starts))
    drifts = jax.jit(jax.vmap(model.drift))(starts)
    np.testing.assert_allclose(drifts, (expected - starts) * 100, rtol=1e-4)


@pytest.mark.parametrize(
    ("growth", "message"),
    [
        (lambda u, p: None, "but returned None"),
        (lambda u, p: {"x": 1}, "a dict that cannot be read as a vector"),
        (lambda u, p: [1, 2], "but returned 2"),
        (lambda u, p: [1 - u[1]], r"reads u\[1\] or beyond"),
        (lambda u, p: p.R - u, "Did you mean 'r'.*add it to params"),
        (lambda u, p, past: 1 - past.tau, "none to choose from.*add it to delays"),
    ],
)
def test_a_wrong_result_or_name_is_explained(growth, message):
    with pytest.raises(ValueError, match=message):
        one_state(growth, r=1)
