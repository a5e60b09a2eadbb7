"""Equilibria and their slopes, on models that are closed or that have none."""

import jax
import numpy as np
import pytest
from pytest import approx

import jaxpp as pp

typed = pp.Model.from_equations
CLOSED_EPIDEMIC = typed("S' = g I - b S I; I' = b S I - g I", {"b": 0.5, "g": 1.0})


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_an_equilibrium_that_does_not_exist_has_no_slope(derivative):
    """The upper root of x (1 - x) = q is 1/2 + √(1/4 - q)."""
    model = pp.Model(lambda u, p: 1 - u - p.q / u, species={"stock": ["x"]}, params={"q": 0.1})
    slope = derivative(lambda q: pp.equilibrium(model.replace(q=q), [0.9])[0])
    assert slope(0.16) == approx(-1 / 0.6, rel=1e-4)
    assert np.isnan(slope(0.3))


@pytest.mark.slow
def test_a_closed_population_keeps_its_total_and_has_slopes():
    def equilibrium(b, total):
        return pp.equilibrium(CLOSED_EPIDEMIC.replace(b=b), (total - 1, 1))

    assert equilibrium(0.5, 10.0) == approx(np.array([2, 8]), rel=1e-5)
    in_b, in_total = jax.jacfwd(equilibrium, argnums=(0, 1))(0.5, 10.0)
    assert in_b == approx(np.array([-4, 4]), rel=1e-4)
    assert in_total == approx(np.array([0, 1]), abs=1e-4)


@pytest.mark.slow
def test_an_equilibrium_has_second_derivatives():
    model = typed("x' = x(1 - a x^2)", {"a": 4.0})
    curvature = jax.hessian(lambda a: pp.equilibrium(model.replace(a=a), [1.0])[0])(4.0)
    assert curvature == approx(0.75 * 4.0**-2.5, rel=1e-3)
