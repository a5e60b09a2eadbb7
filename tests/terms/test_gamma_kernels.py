"""Gamma kernels whose shape is no whole number, against their Laplace transform."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxpp as pp
from jaxpp._io.run_record import describe_model, restore_model
from jaxpp._terms.gamma_chain import _BRANCH_RATES, _branch_weights


@pytest.mark.parametrize("fraction", [0, 0.01, 0.3, 0.5, 0.9, 0.999])
def test_the_branches_have_the_transform_of_a_fractional_wait(fraction):
    z = np.array([-0.99, -0.9, -0.5, 0, 0.5, 3, 20, 1j, -0.5 + 0.2j])[:, None]
    weights = np.asarray(_branch_weights(jnp.asarray(fraction, float)), float)
    mixture = np.sum(weights * _BRANCH_RATES / (_BRANCH_RATES + z), axis=1) + 1 - weights.sum()
    assert weights.min() > -1e-7
    assert mixture == pytest.approx((1 + z[:, 0]) ** -fraction, rel=2e-4)


@pytest.mark.slow
def test_a_species_that_falls_at_nearly_the_rate_of_its_kernel():
    model = pp.Model.from_equations(
        "k(s) = s^0.5 e^(−s)/Γ(1.5); x′ = 0.01 ∫₀^∞ k(s) x(t − s) ds − 3x − x²"
    )
    exact = brentq(lambda rate: 0.01 * (1 + rate) ** -1.5 - 3 - rate, -0.999, 0)
    assert exact == pytest.approx(-0.97104, abs=1e-5)
    rate = pp.invasion_rate(model, "x")
    assert abs(rate.value - exact) <= rate.error < 0.005


SHAPED = "x' = ∫_0^∞ (s^(n − 1) e^(−s)/Γ(n)) x(t − s) ds − c x"


def test_the_shape_can_change_and_the_history_is_read():
    # x = e^(−t/4) solves the equation at all times if c = (3/4)^−n + 1/4.
    model = pp.Model.from_equations(
        SHAPED, params={"n": 1.5, "c": 1.0}, history=lambda t: [jnp.exp(-t / 4)]
    )
    for n in (1, 1.5, 2, 2.999, 6.25):
        path = pp.simulate(model.replace(n=n, c=0.75**-n + 0.25), [1], 4, 1 / 128)
        assert path.final.item() == pytest.approx(np.exp(-1), rel=5e-4)


def test_a_shape_that_the_chain_cannot_hold_is_refused():
    model = pp.Model.from_equations(SHAPED, params={"n": 1.5, "c": 1.0})
    for n in (0.5, 70):
        with pytest.raises(ValueError, match="shape of a gamma kernel.* from 1 to 65"):
            model.replace(n=n)
    with pytest.raises(ValueError, match="parameter for a regime"):
        model.replace(regimes=pp.Regimes([{}, {"n": 2.5}], [[0, 1], [1, 0]]))


def test_a_result_that_was_made_with_a_window_keeps_it():
    """The record was written when every such kernel was cut off at a long lag."""
    stored = json.loads((Path(__file__).parent / "stored" / "cut-kernel.json").read_text())
    as_window = [["_delay_0", 0, ["_delay_0_end", "_delay_0_start"]]]
    assert stored["kernels"]["listed"] == as_window
    assert describe_model(restore_model(stored, None))["kernels"]["listed"] == as_window

    anew = describe_model(pp.Model.from_equations(SHAPED, params={"n": 1.5, "c": 1.0}))
    assert anew["kernels"]["listed"] == [["_delay_0", 64, ["_delay_0_rate", "_delay_0_shape"]]]
