"""The steps of differences follow the model's own scales, and never reach across a threshold."""

import json

import numpy as np
import pytest
from helpers import LOGISTIC, ROOT, assert_near, gbm
from scipy import stats

import jaxpp as pp
from jaxpp._execution.grid import Grid, with_parameters_enabled
from jaxpp._execution.run import build_run
from jaxpp._slopes.difference_steps import parameter_sizes

typed = pp.Model.from_equations
slow = pytest.mark.slow

STOCK = typed("dx = x(r − h − x) dt + s x dB", {"r": 1.0, "h": 0.0, "s": 0.5})


def assert_slope(model, name, exact, **options):
    result = pp.sensitivity(model, name, **options)
    error = result.gradient_error.item()
    assert abs(result.gradient.item() - exact) <= error <= 0.03 * abs(exact)
    assert result.flag.item() == "ok"
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "name", "exact"),
    [
        ({"r": 1e-6, "h": 0, "s": 5e-4}, "h", -1),
        ({"r": 1e-6, "h": 1e-7, "s": 5e-4}, "s", -5e-4),
        ({"r": 1e6, "h": 0, "s": 500}, "h", -1),
        ({"h": 1e-12}, "h", -1),
    ],
)
def test_slopes_in_any_units_of_time(values, name, exact):
    assert_slope(STOCK.replace(**values), name, exact)


@slow
def test_the_slope_in_a_parameter_at_zero_in_large_units_of_density():
    model = typed("dx = x(1 − x/1e6 − c x) dt + 0.2 x dB", {"c": 0})
    assert_slope(model, "c", -9.8e11)


@pytest.mark.parametrize(
    "options", [{}, {"step": 0.1}, pytest.param({"control_variates": False}, marks=slow)]
)
def test_a_stencil_stays_on_its_side_of_extinction(options):
    result = assert_slope(STOCK.replace(h=0.999, s=0.01), "h", -1, **options)
    assert 2 * result.step_used.item() < 0.001 - 0.01**2 / 2


@slow
def test_a_stencil_in_a_rate_of_catastrophes_stays_on_its_side():
    model = typed("dx = x(1 − x) dt − 0.5 x dN", {"jump_rate": 1.2})
    assert_slope(model, "jump_rate", np.log(0.5))


@slow
def test_a_stencil_stays_on_its_side_of_a_collapse():
    """The upper equilibrium is 1/2 + √(1/4 − d), and it vanishes at d = 1/4."""
    model = typed("x' = x(x(1 − x) − d)", {"d": 0.248})
    with pytest.warns(pp.JaxppWarning, match="from u0 alone"):
        assert_slope(model, "d", -0.5 / np.sqrt(0.002), u0=[0.6])


@slow
def test_the_slope_in_an_inflow_that_is_zero():
    """With no inflow y is absent, and a small one gives it the mean m / 2."""
    model = typed("dx = x(1 − x) dt + 0.2 x dB; y' = m − 2 y", {"m": 0})
    result = pp.sensitivity(model, "m")
    assert np.all(abs(result.gradient - [0, 0.5]) <= result.gradient_error)
    assert result.within_rtol.all()


def model_in_units(pace, size):
    """Rates are `pace` times as fast, and densities `size` times as large."""
    return typed(
        "dx = (m + x(r − h − x(t − T)/K − c x^2)) dt + s x dB + g x dN",
        {"r": pace, "K": size / pace, "jump_rate": pace, **dict.fromkeys("mhTcsg", 0.0)},
        impulses=pp.Impulse(1 / pace, harvest=0.1),
    )


def test_every_size_changes_with_the_units():
    pace = 1e-5
    size = 1e7
    units = {
        "h": pace,
        "m": pace * size,
        "c": pace / size**2,
        "s": pace**0.5,
        "g": 1,
        "T": 1 / pace,
        "impulse1_stock1": size,
        "impulse1_harvest1": 1,
    }

    def sizes(pace, size):
        model = with_parameters_enabled(model_in_units(pace, size), units)
        run = build_run(model, u0=[size], t1=100 / pace, dt=0.125 / pace)
        return parameter_sizes(run, Grid({}), list(units))[0]

    np.testing.assert_allclose(sizes(pace, size) / sizes(1, 1), list(units.values()), rtol=0.05)


def test_the_sizes_of_marks_and_of_demographic_noise_change_with_the_units():
    def sizes(unit):
        marked = typed(
            "dx = (m − x) dt + J dN", {"m": unit, "J": pp.Uniform(0, 2 * unit), "jump_rate": 1}
        )
        small = LOGISTIC.replace(a=1 / unit, demographic=[0.0])
        return [
            parameter_sizes(build_run(model, u0=[unit], t1=100, dt=0.125), Grid({}), [name]).item()
            for model, name in ((marked, "J_low"), (small, "demographic1"))
        ]

    np.testing.assert_allclose(sizes(1e-6), 1e-6 * np.array(sizes(1)), rtol=0.05)


@slow
def test_a_finite_window_in_slow_units_and_over_a_grid():
    """With r = 0, ln x(t) is normal, and the chance that x(t) > 1 is Φ(−σ √t / 2)."""
    sigmas = np.array([5e-4, 1e-3])
    result = pp.sensitivity(
        gbm(0.0, 5e-4),
        ["sigma1", "r"],
        grid={"sigma1": sigmas},
        of=lambda s: s.final[0] > 1,
        t1=1e6,
        dt=1.25e5,
        paths=2**16,
    )
    density = stats.norm.pdf(500 * sigmas)
    exact = np.stack([-500 * density, 1000 / sigmas * density], axis=1)[..., None]
    assert_near(result.gradient, result.gradient_se, exact)
    assert np.all(result.gradient_se < 0.2 * abs(exact))


@slow
def test_a_stored_sensitivity_keeps_the_steps_that_it_was_begun_with(tmp_path):
    """A record with no `step_sizes` took 0.05 × 0.5 as its step in a small σ."""
    model = LOGISTIC.replace(sigma1=0.1, r=0.01, a=0.01)
    call = {"of": lambda s: s.final[0] > 1.5, "t1": 16, "dt": 0.5, "paths": 4096}
    new = pp.sensitivity(model, "sigma1", **call)
    assert pp.rerun(new, model, of=call["of"]).equals(new)

    settings = json.loads(new.attrs["settings"])
    del settings["options"]["step_sizes"]
    old = pp.rerun(new.assign_attrs(settings=json.dumps(settings)), model, of=call["of"])
    assert "step_sizes" not in old.attrs["settings"]
    # Every path's difference is a whole number of twelfths, over the step.
    twelfths = old.gradient.item() * 4096 * 0.025 * 12
    assert twelfths == pytest.approx(round(twelfths), abs=0.01) and round(twelfths) != 0
    assert old.gradient.item() != new.gradient.item()

    pp.save(old, tmp_path / "old.nc")
    assert pp.sensitivity(model, "sigma1", out=tmp_path / "old.nc", **call).equals(old)


def test_a_stored_long_run_slope_keeps_its_rule():
    stored = pp.load(ROOT / "tests/data/format-1/long-run/slopes.nc")
    assert "step_sizes" not in pp.rerun(stored).attrs["settings"]
