"""The best harvest, against its closed form."""

import numpy as np
import pytest
from helpers import LOTKA_VOLTERRA, unwarned

import jaxpp as pp
from jaxpp._tracing.landmarks import find_landmarks

typed = pp.Model.from_equations
slow = pytest.mark.slow
STOCK = typed("dx = x(r − h − x) dt + σ x dB", {"r": 1, "h": 0.1, "sigma": 0.4})


def assert_best(best, point, value):
    for name, x in point.items():
        assert abs(best.point[name] - x) <= best.point_error[name] < 0.01, best
    assert abs(best.value - value) <= best.error + 1e-6 and best.error < 2e-3 * value, best


@slow
@pytest.mark.parametrize("high", [1, 50])
def test_the_best_harvest_is_found_even_where_most_rates_end_the_stock(high):
    best = pp.maximize(STOCK, {"h": (0, high)}, average="h x")
    assert_best(best, {"h": 0.46}, 0.2116)
    assert best.on_bound == () and "h x: 0.21" in repr(best)
    assert pp.plot.maximum(best).get_xlabel() == "h"


@slow
def test_a_best_point_on_a_bound_is_said_to_be_there():
    best = pp.maximize(STOCK, {"h": (0, 0.8), "σ": (0.2, 0.5)}, average="h x")
    assert_best(best, {"h": 0.49, "sigma": 0.2}, 0.49**2)
    assert best.on_bound == ("sigma",)
    with pytest.warns(pp.JaxppWarning, match="no clear top"):
        assert pp.maximize(STOCK, {"h": (2, 3)}, average="h x").point_error == {"h": 1}


@slow
def test_a_peak_between_all_the_sampled_points_is_found():
    """A premium trebles the price at h = 0.8, within 1/2000 of the range."""
    best = pp.maximize(STOCK, {"h": (0, 1)}, average="h x (1 + 2 exp(−((h − 0.8)/0.0005)²))")
    h = np.linspace(0.79999, 0.80001, 200_001)
    exact = h * (0.92 - h) * (1 + 2 * np.exp(-(((h - 0.8) / 0.0005) ** 2)))
    assert_best(best, {"h": h[exact.argmax()]}, exact.max())


def test_landmarks_mark_the_edges_of_a_narrow_window():
    edges = find_landmarks(lambda h: [1.0 * (h > 0.3), 1.0 * (h < 0.30001), h + 1])
    np.testing.assert_allclose(edges, [0.3, 0.30001], atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.maximize(STOCK, {"h": (1, 0)}), "low < high"),
        (lambda: pp.maximize(STOCK, {"k": (0, 1)}), "Unknown parameter 'k'"),
        (lambda: pp.maximize(LOTKA_VOLTERRA, {"r": (0, 1)}), "one number to maximise"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message), unwarned():
        call()
