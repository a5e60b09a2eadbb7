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
KNOTS, HEIGHTS = np.array([0, 0.5, 2, 6.0]), np.array([0, 0.4, 0.9, 1.0])

# Each is 0 at 0. First as a user would type it, of a density, its unit and an exponent; then of
# their ratio, in a form that keeps its digits.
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


class Random:
    """Two stages that feed each other, and are crowded, helped and eaten."""

    def __init__(self, seed, kinds=5):
        random = np.random.default_rng(seed)
        self.picks = random.integers(len(RESPONSES), size=(2, 5))
        self.picks[:, random.permutation(5)[kinds:]] = 0  # the others are Holling's
        self.c, self.n = random.uniform(0.2, 1, (2, 3)), random.uniform(1.2, 3)
        self.mating = random.choice([0, random.uniform(0.2, 0.8)])
        self.units = [10 ** random.uniform(-15, 15, 2) for _ in range(2)]
        self.model = pp.Model(
            lambda u, p: self.rates(u, p.K, p.n, lambda k, *xs: RESPONSES[k][0](*xs))[0],
            lambda u, p: self.rates(u, p.K, p.n, lambda k, *xs: RESPONSES[k][0](*xs))[1],
            species={"s": ["x", "y"]},
            params={"K": [1, 1], "n": self.n},
        )

    def rates(self, u, K, n, response):
        growth, inflow = [], []
        for (i, j), picks, c in zip(((0, 1), (1, 0)), self.picks, self.c, strict=True):
            eaten = response(picks[0], u[i], K[i], n) * K[i] / u[i]
            helped = response(picks[1], u[j], K[j], n)
            growth.append(0.2 - u[i] / K[i] - c[0] * eaten + 0.3 * c[1] * helped)
            nested = response(picks[3], response(picks[2], u[j], K[j], n), 0.7, n)
            pairs = (u[i] / K[i]) ** self.mating * (u[j] / K[j]) ** (1 - self.mating)
            inflow.append(
                K[i] * (c[2] * nested + 0.2 * pairs / (1 + response(picks[4], u[i], K[i], n)))
            )
        return growth, inflow

    def truth(self, x):
        """Growth and inflow in units of K."""
        return np.array(self.rates(x, [1, 1], self.n, lambda k, u, K, n: RESPONSES[k][1](u / K, n)))

    def solved(self, x0, t1):
        def per_head(t, log):
            growth, inflow = self.truth(np.exp(log))
            return growth + inflow / np.exp(log)

        return solve_ivp(per_head, (0, t1), np.log(x0), rtol=1e-9, atol=1e-9).y[:, -1]

    def in_units(self, K):
        return self.model.replace(K1=K[0], K2=K[1])


@pytest.mark.parametrize("seed", range(6 * SIZE))
def test_rates_and_their_limits(seed):
    case = Random(seed)
    shape = np.random.default_rng(seed).uniform(0.5, 2, (2, 12))
    shift = np.array([10, 3, 1, 0, -1, -3, -8, -14, -22, -40, -140, -400])
    growth, inflow = case.truth(np.ldexp(shape, shift))
    for K in case.units:
        model, none = case.in_units(K), np.zeros((0, 1))
        rates, values = structure_of(model).rates, values_of(model)
        rate_checks.check_solver_rates(rates, 0.3 * K, 10.0, values)
        found = host_rates.solver_rates(rates, shape * K[:, None], 0.0, values, none, shift)
        np.testing.assert_allclose(found[0], growth, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(found[1] / K[:, None], np.ldexp(inflow, -shift), rtol=1e-4)


@pytest.mark.parametrize("seed", range(7, 7 + SIZE))  # 7 has an arctan, which XLA can miscompile
def test_paths_of_common_and_of_rare_species(seed):
    case = Random(seed, kinds=1)
    for start, t1 in (([0.05, 2], 8), ([1e-60, 3e-60], 16)):
        expected = case.solved(start, t1)
        for K in case.units:
            with unwarned():
                solution = pp.simulate(case.in_units(K), K * start, t1, 1 / 256)
            np.testing.assert_allclose(solution.log_final[0] - np.log(K), expected, atol=1e-3)
