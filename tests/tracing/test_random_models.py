"""Random rate functions in random units, against NumPy and SciPy in float64.

JAXPP_RANDOM_MODELS=100 runs a hundred times as many.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import unwarned
from scipy.integrate import solve_ivp

import jaxpp as pp
from jaxpp._model.model import structure_of, values_of
from jaxpp._tracing import host_rates, rate_checks

SIZE = int(os.environ.get("JAXPP_RANDOM_MODELS", 1))
KNOTS = np.array([0, 0.5, 2, 6.0])
HEIGHTS = np.array([0, 0.4, 0.9, 1.0])

# Functional responses that are 0 at u = 0, each in two forms. The first is as a user would type it,
# with a density u, its unit K and an exponent n. The second takes x = u / K, and keeps its digits.
RESPONSES = [
    (lambda u, K, n: u / (K + u), lambda x, n: x / (1 + x)),
    (lambda u, K, n: 1 - K / (K + u), lambda x, n: x / (1 + x)),
    (lambda u, K, n: u**n / (K**n + u**n), lambda x, n: x**n / (1 + x**n)),
    (lambda u, K, n: u**4 / (K**4 + u**4), lambda x, n: x**4 / (1 + x**4)),
    (lambda u, K, n: u * K / (K * K + u * u), lambda x, n: x / (1 + x * x)),
    (lambda u, K, n: 1 - jnp.exp(-u / K), lambda x, n: -np.expm1(-x)),
    (lambda u, K, n: 1 - (1 + u / K) ** -n, lambda x, n: -np.expm1(-n * np.log1p(x))),
    (lambda u, K, n: 1 - 2 ** (-u / K), lambda x, n: -np.expm1(-np.log(2) * x)),
    (lambda u, K, n: u / K * jnp.exp(-u / K), lambda x, n: x * np.exp(-x)),
    (lambda u, K, n: jnp.log(1 + u / K) / 3, lambda x, n: np.log1p(x) / 3),
    (lambda u, K, n: jnp.tanh(u / K), lambda x, n: np.tanh(x)),
    (lambda u, K, n: jnp.arctan(n * u / K), lambda x, n: np.arctan(n * x)),
    (lambda u, K, n: 2 * jax.nn.sigmoid(u / K) - 1, lambda x, n: np.tanh(x / 2)),
    (lambda u, K, n: jnp.minimum(u, K) / K, lambda x, n: np.minimum(x, 1)),
    (lambda u, K, n: jnp.clip(u / K - 0.3, 0, 1), lambda x, n: np.clip(x - 0.3, 0, 1)),
    (lambda u, K, n: jnp.interp(u / K, KNOTS, HEIGHTS), lambda x, n: np.interp(x, KNOTS, HEIGHTS)),
    (lambda u, K, n: u / jnp.sqrt(K**2 + u**2), lambda x, n: x / np.hypot(1, x)),
    (lambda u, K, n: jnp.sqrt(1 + u / K) - 1, lambda x, n: x / (np.sqrt(1 + x) + 1)),
]


def as_typed(response, u, K, n):
    typed, _ = RESPONSES[response]
    return typed(u, K, n)


def accurately(response, u, K, n):
    _, accurate = RESPONSES[response]
    return accurate(u / K, n)


class RandomModel:
    """Two stages that feed each other, and are crowded, helped and eaten.

    Each stage has five functional responses. `kinds` of them are drawn from `RESPONSES`, and the
    others are Holling's type II.
    """

    def __init__(self, seed, kinds=5):
        random = np.random.default_rng(seed)
        self.responses = random.integers(len(RESPONSES), size=(2, 5))
        self.responses[:, random.permutation(5)[kinds:]] = 0
        self.strengths = random.uniform(0.2, 1, (2, 3))
        self.exponent = random.uniform(1.2, 3)
        self.mating = random.choice([0, random.uniform(0.2, 0.8)])
        self.units = [10 ** random.uniform(-15, 15, 2) for _ in range(2)]
        self.model = pp.Model(
            lambda u, p: self.growth_and_inflow(u, p.K, p.n, as_typed)[0],
            lambda u, p: self.growth_and_inflow(u, p.K, p.n, as_typed)[1],
            species={"s": ["x", "y"]},
            params={"K": [1, 1], "n": self.exponent},
        )

    def growth_and_inflow(self, u, K, n, respond):
        growth = []
        inflow = []
        for i, j in ((0, 1), (1, 0)):
            predation, help_, inner, outer, interference = self.responses[i]
            predation_strength, help_strength, fecundity = self.strengths[i]

            eaten = respond(predation, u[i], K[i], n) * K[i] / u[i]
            helped = respond(help_, u[j], K[j], n)
            crowding = u[i] / K[i]
            growth.append(
                0.2 - crowding - predation_strength * eaten + 0.3 * help_strength * helped
            )

            nested = respond(outer, respond(inner, u[j], K[j], n), 0.7, n)
            pairs = (u[i] / K[i]) ** self.mating * (u[j] / K[j]) ** (1 - self.mating)
            births = 0.2 * pairs / (1 + respond(interference, u[i], K[i], n))
            inflow.append(K[i] * (fecundity * nested + births))
        return growth, inflow

    def true_rates(self, x):
        """Growth and inflow in float64, at densities x that are in units of K."""
        return np.array(self.growth_and_inflow(x, [1, 1], self.exponent, accurately))

    def true_log_final(self, x0, t1):
        def per_capita_rate(t, log_x):
            growth, inflow = self.true_rates(np.exp(log_x))
            return growth + inflow / np.exp(log_x)

        return solve_ivp(per_capita_rate, (0, t1), np.log(x0), rtol=1e-9, atol=1e-9).y[:, -1]

    def in_units(self, K):
        return self.model.replace(K1=K[0], K2=K[1])


@pytest.mark.parametrize("seed", range(6 * SIZE))
def test_rates_and_their_limits(seed):
    case = RandomModel(seed)
    mantissas = np.random.default_rng(seed).uniform(0.5, 2, (2, 12))
    exponents = np.array([10, 3, 1, 0, -1, -3, -8, -14, -22, -40, -140, -400])
    true_growth, true_inflow = case.true_rates(np.ldexp(mantissas, exponents))
    for K in case.units:
        model = case.in_units(K)
        rates = structure_of(model).rates
        values = values_of(model)
        rate_checks.check_solver_rates(rates, 0.3 * K, 10.0, values)

        derived = host_rates.derived_values(rates, values)
        u = mantissas * K[:, None]
        growth, inflow, _ = host_rates.solver_rates(rates, u, 0.0, values, derived, exponents)
        np.testing.assert_allclose(growth, true_growth, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(
            inflow / K[:, None], np.ldexp(true_inflow, -exponents), rtol=1e-4
        )


# The model of seed 7 has an arctangent, which XLA can miscompile.
@pytest.mark.parametrize("seed", range(7, 7 + SIZE))
def test_paths_of_common_and_of_rare_species(seed):
    case = RandomModel(seed, kinds=1)
    for start, t1 in (([0.05, 2], 8), ([1e-60, 3e-60], 16)):
        expected = case.true_log_final(start, t1)
        for K in case.units:
            with unwarned():
                solution = pp.simulate(case.in_units(K), K * start, t1, 1 / 256)
            np.testing.assert_allclose(solution.log_final[0] - np.log(K), expected, atol=1e-3)
