"""Sobol' indices, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import LOTKA_VOLTERRA, assert_near, unwarned

import jaxpp as pp
from jaxpp._studies import long_run_answers

typed = pp.Model.from_equations
slow = pytest.mark.slow
STOCK = typed("dx = x(r − h − x) dt + σ x dB", {"r": 1, "h": 0.1, "sigma": 0.4})


def assert_indices(indices, first, total):
    for name, exact in (("first_order", first), ("total_order", total)):
        error = indices[f"{name}_error"].values.ravel()
        assert np.all(abs(indices[name].values.ravel() - exact) <= 1.5 * error), indices
        assert error.max() <= 0.05


@slow
def test_sobol_indices_of_a_sum_and_of_a_rate():
    """Both the average and the rate when rare are r − h − σ²/2."""
    ranges = {"r": (1, 1.5), "sigma": (0, 1)}
    shares = np.array([0.25 / 12, (1 / 5 - 1 / 9) / 4])
    for of in ("time_average", "invasion_rate"):
        indices = pp.global_sensitivity(STOCK, ranges, of=of)
        assert_indices(indices, *[shares / shares.sum()] * 2)
    assert "from 1 to 1.5" in pp.plot.global_sensitivity(indices).get_yticklabels()[0].get_text()


@slow
def test_sobol_indices_of_a_product():
    """For h r with both uniform from a to b, each has m² v alone, and v² more with the other."""
    indices = pp.global_sensitivity(STOCK, {"r": (1, 3), "h": (0, 0.5)}, average="h (x + h + σ²/2)")
    alone, both = np.array([0.25**2 / 3, 4 / 48]), 1 / 3 / 48
    assert_indices(indices, alone / (alone.sum() + both), (alone + both) / (alone.sum() + both))


@slow
def test_one_range_explains_all_the_variance_of_one_state():
    model = STOCK.replace(h=0, sigma=0.2)
    indices = pp.global_sensitivity(model, {"r": (1, 2)}, samples=256)
    assert_near(indices.total_order, indices.total_order_se, 1)
    assert indices.total_order_error.item() < 0.05
    assert indices.variance.item() == pytest.approx(1 / 12, rel=0.02)


@pytest.mark.parametrize(
    ("of", "study"), [("time_average", "long_run"), ("invasion_rate", "invasion_rate")]
)
def test_the_reference_points_keep_to_the_budget_and_the_executor(of, study, monkeypatch):
    def stop(*arguments, **options):
        raise InterruptedError(options)

    monkeypatch.setattr(long_run_answers, study, stop)
    with ThreadPoolExecutor(1) as pool, pytest.raises(InterruptedError) as stopped:
        pp.global_sensitivity(STOCK, {"r": (1, 2)}, of=of, budget=1e8, executor=pool)
    (options,) = stopped.value.args
    assert options["executor"] is pool and options["budget"] <= 1e7


@slow
def test_a_small_region_with_two_stable_states_is_found():
    """The spruce budworm has two stable states for 0.384 < r < 0.5595, where no reference is."""
    model = typed("x' = r x(1 − x/10) − x²/(1 + x²)", {"r": 1})
    with pytest.warns(pp.JaxppWarning, match="no one value"):
        indices = pp.global_sensitivity(model, {"r": (0.55, 1.5)}, samples=256)
    assert indices.total_order.isnull().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.global_sensitivity(LOTKA_VOLTERRA, {"sigma1": (-1, 1)}), "must be >= 0"),
        (lambda: pp.global_sensitivity(STOCK, {"r": (1, 2)}, species="x"), "Drop one"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message), unwarned():
        call()
