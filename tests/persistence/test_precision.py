"""Control variates, total errors and tolerances."""

import closed_forms
import numpy as np
import pytest
from helpers import FIG3, FIG4, LOGISTIC, assert_near

import jaxpp as pp
from jaxpp._execution.chunks import ChunkRunner
from jaxpp._execution.scheduler import _BatchWorker

MODEL, EXACT = closed_forms.saturating()
FIRST_CASE, *OTHER_CASES = closed_forms.CASES


@pytest.mark.parametrize(
    "case",
    [FIRST_CASE, *(pytest.param(case, marks=pytest.mark.slow) for case in OTHER_CASES)],
)
def test_the_error_covers_the_exact_rate(case):
    assert closed_forms.covered(case, 20 if case in closed_forms.CASES[:2] else 8) >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize("case", closed_forms.CASES)
def test_control_variates_cut_the_noise_and_keep_the_mean(case):
    model, _ = case()
    cut, plain = (
        pp.invasion_rate(model, "invader", 400, 1 / 8, control_variates=x) for x in (True, False)
    )
    assert cut.se < plain.se / 5 and np.isnan(cut.error) and "not in this error" in repr(cut)
    assert_near(cut.value, cut.se, float(plain.value), expected_se=plain.se)


def test_few_paths_and_no_noise_are_safe():
    few = pp.invasion_rate(MODEL, "invader", 400, 1 / 32, paths=2)
    assert abs(few.value - EXACT) < 1e-3
    quiet = pp.invasion_rate(MODEL.deterministic(), "invader", 100, 1 / 8)
    assert quiet.value == pytest.approx(2 / 3 - 0.4, abs=1e-6) and quiet.se < 1e-6


@pytest.mark.slow
def test_a_setting_that_is_given_is_kept():
    rate = pp.invasion_rate(MODEL, "invader", dt=1 / 32, paths=96, tolerance=1e-4)
    assert (rate.dt, rate.paths) == (1 / 32, 96) and abs(rate.value - EXACT) < rate.error <= 1e-4
    with pytest.warns(pp.JaxppWarning, match="Leave out dt"):
        coarse = pp.invasion_rate(MODEL, "invader", dt=0.5, tolerance=1e-5)
    assert coarse.dt == 0.5 and abs(coarse.value - EXACT) < coarse.error


def test_a_spent_budget_gives_the_error_reached(capsys):
    with pytest.warns(pp.JaxppWarning, match="budget of 1e\\+06"):
        rate = pp.invasion_rate(MODEL, "invader", tolerance=1e-6, budget=1e6, progress=True)
    assert abs(rate.value - EXACT) < rate.error and "step" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("pace", [1e-6, 1e6])
def test_other_units_of_time_and_density_need_no_help(pace):
    model = pp.Model(
        lambda u, p: [p.pace * (1 - u[0] / p.K), p.pace * (u[0] / (0.5 * p.K + u[0]) - 0.4)],
        species=closed_forms.PAIR,
        params={"pace": pace, "K": pace**2},
        sigma=MODEL.sigma * pace**0.5,
    )
    rate = pp.invasion_rate(model, "invader", tolerance=1e-3 * pace)
    assert abs(rate.value / pace - EXACT) < rate.error / pace <= 1e-3


def test_a_threshold_to_a_tolerance():
    edge = pp.threshold(MODEL, "invader", "sigma2", (0.1, 1), tolerance=1e-3)
    assert abs(edge.value - np.sqrt(2 * (EXACT + 0.02))) < edge.error <= 1e-3


@pytest.mark.slow
def test_a_diagram_spends_its_effort_near_its_boundary():
    edge = np.sqrt(2 * (EXACT + 0.02))
    grid = {"sigma2": [0.1, edge - 5e-5, edge + 5e-5, 1], "u0_x": [1, 2]}
    result = pp.phase_diagram(MODEL, grid, tolerance=5e-6).sel(species="invader")
    assert result.sign.values.tolist() == [[1, 1], [1, 1], [-1, -1], [-1, -1]]
    work = (result.t1_used / result.dt_used * result.paths_used).values
    assert work[1:3].min() > work[[0, 3]].max()


@pytest.mark.slow
def test_plain_signs_are_read_off_the_pilots_and_their_errors_cover():
    sigma = np.array([0.02, 0.05, 0.1, 0.9, 1.0, 1.1, 1.2])
    grid = {"sigma2": sigma, "u0_x": [0.1, 3]}
    result = pp.phase_diagram(MODEL, grid).sel(species="invader")
    exact = (EXACT + 0.02 - sigma**2 / 2)[:, None]
    assert (result.paths_used <= 32).all() and result.residents_settled.all()
    assert (result.sign == np.sign(exact)).all()
    assert (abs(result.invasion_rate - exact) <= result.invasion_rate_error).all()
    assert (pp.phase_diagram(MODEL, grid, paths=64).paths_used == 64).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "params", "has_formula"),
    [
        ("dx = x(r − x) dt + s x dB + c x dÑ", {"c": -0.4, "jump_rate": 0.5}, True),
        ("dx = x(r − x) dt + s x dB − c x dN", {"c": pp.Uniform(0, 0.6), "jump_rate": 1}, True),
        ("dx = (2r x/(1 + x) − x) dt + s x (2 + x)/(1 + x) dB", {}, True),
        ("dx = x(r + sin(t)^2 − x) dt + s x dB", {}, False),
    ],
)
def test_a_rate_in_an_empty_habitat_agrees_with_paths(equation, params, has_formula):
    model = pp.Model.from_equations(equation, {"r": 1, "s": 0.3, **params})
    grid = {"r": [0.2, 1], "s": [0.1, 1]}
    result = pp.phase_diagram(model, grid)
    on_paths = pp.phase_diagram(model, grid, paths=256)
    assert ((result.paths_used == 0) == has_formula).all()
    assert (result.sign == on_paths.sign).all()
    allowed = 2 * (result.invasion_rate_error + on_paths.invasion_rate_error)
    assert (abs(result.invasion_rate - on_paths.invasion_rate) <= allowed).all()


@pytest.mark.slow
def test_a_diagrams_pilots_show_a_bar_and_are_not_run_again(tmp_path, capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    grid = {"sigma2": [0.1, 1], "u0_x": [1, 2]}
    call = {"t1": 100, "dt": 0.125, "paths": 32, "out": tmp_path / "diagram.nc"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ChunkRunner, "compute", interrupt)
        pp.phase_diagram(MODEL, grid, progress=True, **call)
    assert "pilot runs: 100%" in capsys.readouterr().err

    monkeypatch.setattr(_BatchWorker, "run", lambda *_: pytest.fail("A pilot was run again."))
    result = pp.phase_diagram(MODEL, grid, **call)
    assert result.sign.sel(species="invader").values.tolist() == [[1, 1], [-1, -1]]


@pytest.mark.slow
def test_time_averages_on_request_whatever_the_tiles():
    model, grid = LOGISTIC.replace(gamma1=-0.4, jump_rate=0.5), {"sigma1": [0.5, 0.5]}
    run = {"u0": 1, "t1": 200, "dt": 0.125, "burn_in": 20}
    cut, plain = (pp.sweep(model, grid, control_variates=x, **run) for x in (True, None))
    assert (cut.time_average_se < plain.time_average_se / 3).all()
    assert_near(cut.time_average, cut.time_average_se, 0.819587)
    again = pp.rerun(cut, model, memory=1e6)
    np.testing.assert_allclose(again.time_average, cut.time_average, rtol=1e-5)


@pytest.mark.slow
def test_the_predator_of_wu_and_yuan_is_known_a_thousand_times_sooner():
    for model in (FIG4, FIG3.replace(sigma1=0.8)):
        cut, plain = (
            pp.invasion_rate(model, "predator", 2000, 0.25, control_variates=x)
            for x in (True, False)
        )
        assert (plain.se / cut.se) ** 2 > 1000


def test_two_steps_with_the_same_bias_do_not_hide_it():
    """The bias is 1.3e-5 at dt = 1/4, and 1.9e-5 at 1/8."""
    rate = pp.invasion_rate(MODEL, "invader", tolerance=1.5e-5)
    assert abs(rate.value - EXACT) < rate.error <= 1.5e-5


@pytest.mark.slow
def test_a_rate_with_failed_paths_is_said_to_be_nan():
    # Euler's step takes the resident from 50 to below 0 at once.
    model = pp.Model.from_equations("dx = x(1 − x) dt; dy = y(x − 0.5) dt")
    with pytest.warns(pp.JaxppWarning) as caught:
        rate = pp.invasion_rate(
            model, "y", 64.0, 0.25, paths=2, u0=(50, 1), scheme="euler", control_variates=False
        )
    assert np.isnan(rate.value)
    assert any("the invasion rate is NaN" in str(warning.message) for warning in caught)
