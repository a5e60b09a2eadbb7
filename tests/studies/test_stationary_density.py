"""Stationary densities, against closed forms."""

import numpy as np
import pytest
from helpers import unwarned
from scipy import stats

import jaxpp as pp

typed = pp.Model.from_equations
slow = pytest.mark.slow
STOCK = typed("dx = x(r − h − x) dt + σ x dB", {"r": 1, "h": 0.1, "sigma": 0.4})


def assert_density(result, exact):
    gaps, errors = abs(result.density.values - exact), result.density_error.values
    assert np.mean(gaps <= errors + 1e-3 * exact.max()) > 0.88 and gaps.max() < 0.06 * exact.max()


def binned(law, middles):
    half = (middles[1] - middles[0]) / 2
    return (law.cdf(middles + half) - law.cdf(middles - half)) / (2 * half)


@slow
def test_the_logistic_density_is_a_gamma():
    result = pp.stationary_density(STOCK)
    assert_density(result, binned(stats.gamma(2 * 0.9 / 0.16 - 1, scale=0.08), result.x.values))
    assert len(pp.plot.density(result, pp.linear_noise(STOCK, [1])).get_legend().get_texts()) == 2
    with pytest.warns(pp.JaxppWarning, match="dies out"):
        assert pp.stationary_density(STOCK.replace(h=2)).density.isnull().all()


@slow
def test_each_bins_error_covers_the_bias_of_the_step():
    """Here x³ has a gamma law, and wide bins have so little noise that the step's bias shows."""
    model = typed("dx = x(1 − x³) dt + 0.8 x dB")
    law = stats.gamma((2 / 0.64 - 1) / 3, scale=3 * 0.64 / 2)
    edges = np.linspace(0.05, 2.05, 6)
    exact = np.diff(law.cdf(edges**3)) / np.diff(edges)
    runs = [
        pp.stationary_density(model, bins=5, limits=(0.05, 2.05), seed=seed) for seed in range(60)
    ]
    misses = np.sum([abs(run.density - exact) > run.density_error for run in runs], axis=0)
    # Of sixty 95% bounds, over eight fail once in 350 tries.
    assert misses.max() <= 8


@slow
def test_a_joint_density_of_logarithms_is_gaussian_in_a_gompertz_model():
    model = typed("d ln x = −ln x dt + 0.5 dB; d ln y = (ln x − ln y) dt", signed=[])
    result = pp.stationary_density(model, ("x", "y"), log=True)
    law = stats.multivariate_normal([0, 0], [[1 / 8, 1 / 16], [1 / 16, 1 / 16]])
    # Each bin's mean, by Gauss's rule of two points each way.
    offsets = [np.array([-1, 1]) * float(result[x][1] - result[x][0]) / 12**0.5 for x in "xy"]
    places = (
        np.meshgrid(result.x + a, result.y + b, indexing="ij")
        for a in offsets[0]
        for b in offsets[1]
    )
    assert_density(result, np.mean([law.pdf(np.stack(x, axis=-1)) for x in places], axis=0))
    assert pp.plot.density(result).get_ylabel() == "ln y"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.stationary_density(STOCK, "y"), "Unknown state"),
        (lambda: pp.stationary_density(STOCK, limits=(1, 0)), "limits must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message), unwarned():
        call()


@slow
def test_pulses_without_noise_are_seen_at_every_phase():
    """Between pulses x = top exp(−t), so ln x is uniform over a range of one period."""
    model = pp.Model.from_equations("x' = −x").replace(impulses=pp.Impulse(2.0, stock=[1]))
    law = pp.stationary_density(model, log=True, bins=20, budget=2e7)
    assert (abs(law.density - 0.5) <= law.density_error).mean() >= 0.9
    assert law.density_error.max() <= 0.05 * law.density.max()


@pytest.mark.slow
def test_the_default_bins_reach_zero_where_noise_empties_a_stocked_population():
    """This is Feller's diffusion, whose law is Gamma(0.6) with the scale 0.5."""
    model = pp.Model.from_equations("dx = (0.3 - x) dt + sqrt(x) dB")
    result = pp.stationary_density(model, "x")
    width = (result.x[1] - result.x[0]).item()
    assert result.x[0].item() == pytest.approx(width / 2)
    first_bin = stats.gamma(0.6, scale=0.5).cdf(width) / width
    assert abs(result.density[0] - first_bin) < 2 * result.density_error[0]
