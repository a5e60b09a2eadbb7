"""Thresholds over a grid, against closed forms."""

import numpy as np
import pytest
from helpers import FIG3

import jaxpp as pp
from jaxpp._execution.grid import Grid
from jaxpp._studies.critical_curve import published_ranges

# The invasion rate is r − σ²/2 − c (h − 1)², so that c = 0 has its root at σ = √(2 r).
STOCK = pp.Model.from_equations(
    "dx = x(r − c (h − 1)^2 − x) dt + σ x dB", {"r": 1, "c": 0, "h": 0, "sigma": 0.1}
)


@pytest.mark.slow
def test_the_critical_curve_and_the_points_that_have_no_root(tmp_path):
    r = np.array([-0.1, 0.1, 0.3, 0.5, 0.9, 2.0])
    call = {"grid": {"r": r}, "out": tmp_path / "curve.nc"}
    curve = pp.threshold(STOCK, "x", "sigma", (0, 1.5), **call)
    assert curve.outcome.values.tolist() == ["never invades", *["found"] * 4, "always invades"]
    assert curve.value[[0, -1]].isnull().all()

    with_root = curve.isel(r=slice(1, -1))
    assert (abs(with_root.value - np.sqrt(2 * with_root.r)) <= with_root.value_error).all()
    assert (with_root.value_error <= 1.5e-3).all() and with_root.invades_below.all()

    assert pp.load(tmp_path / "curve.nc").equals(curve)
    assert pp.threshold(STOCK, "x", "sigma", (0, 1.5), **call).equals(curve)
    assert pp.rerun(tmp_path / "curve.nc", STOCK).equals(curve)
    assert pp.plot.threshold(curve).get_ylabel() == "σ"


@pytest.mark.slow
def test_a_list_of_points_with_two_roots_and_with_slopes():
    # The roots are h = 1 ± √((r − σ²/2) / c), and the lower has the slope −1 / (2 c (1 − h)) in r.
    model = STOCK.replace(c=1.0)
    points = [{"r": 0.255}, {"r": 0.645}, {"r": -0.2}]
    with pytest.warns(pp.JaxppWarning, match="At 2 points .* more than once"):
        curve = pp.threshold(model, "x", "h", (0, 2), grid=points, wrt="r")
    assert curve.outcome.values.tolist() == ["several roots", "several roots", "never invades"]

    with_root = curve.isel(point=[0, 1], parameter=0)
    assert (abs(with_root.value - [0.5, 0.2]) <= with_root.value_error).all()
    assert (abs(with_root.gradient - [-1, -0.625]) <= with_root.gradient_error).all()
    assert (with_root.gradient_error < 0.02).all() and not with_root.invades_below.any()


def test_a_papers_conditions_stand_beside_the_curve():
    gamma = np.array([-0.3, 0.2, 0.6])
    curve = published_ranges(FIG3, Grid({"gamma1": gamma}), "sigma1", (0.5, 1.5), kappa=None)
    exact = np.sqrt(2 * (0.6 - gamma + np.log1p(gamma)))

    prey_persists = curve.sel(claim="Theorem 5.2: prey persists")
    np.testing.assert_allclose(prey_persists.published_high, exact, atol=1e-3)
    np.testing.assert_array_equal(prey_persists.published_low, 0.5)
    all_die = curve.sel(claim="Theorem 4.1: all die")
    np.testing.assert_allclose(all_die.published_low, np.sqrt(1.2), atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"sigma": [0.1]}}, "grid cannot vary 'sigma'"),
        ({"grid": {"r": [1]}, "confidence": 0.9}, "Leave out confidence"),
        ({"kappa": 0.4}, "Give grid"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        pp.threshold(STOCK, "x", "sigma", (0, 1), **arguments)
