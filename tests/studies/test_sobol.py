"""Sobol' indices of the smallest problem that there is."""

import pytest
from helpers import assert_near

import jaxpp as pp


@pytest.mark.slow
def test_one_range_explains_all_the_variance_of_one_state():
    model = pp.Model.from_equations("dx = x(r − x) dt + σ x dB", {"r": 1, "sigma": 0.2})
    found = pp.global_sensitivity(model, {"r": (1, 2)}, samples=256)
    assert_near(found.total_order, found.total_order_se, 1)
    assert found.total_order_error.item() < 0.05
    assert found.variance.item() == pytest.approx(1 / 12, rel=0.02)
