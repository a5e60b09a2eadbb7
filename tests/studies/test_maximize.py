"""The best harvest, against its closed form."""

import pytest
from helpers import LOTKA_VOLTERRA, unwarned

import jaxpp as pp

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
