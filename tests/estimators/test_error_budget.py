"""The one error budget: its parts, and the totals that rates, averages and thresholds report."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG3, LOGISTIC, unwarned
from scipy import optimize, stats

import jaxpp as pp
from jaxpp._estimators import error_budget
from jaxpp._execution.moments import Moments
from jaxpp._execution.scheduler import Scheduler
from jaxpp._studies import averaging

typed = pp.Model.from_equations
slow = pytest.mark.slow

STOCK = typed("dx = x(1 − h − x) dt + s x dB", {"h": 0.0, "s": 0.5})
STAGES = typed(
    "y' = b z − 0.9 y; z' = 0.8 y − d z − z^2", {"b": 7 / 6, "d": 0.4}, species={"s": ["y", "z"]}
)


@pytest.mark.parametrize("freedom", [1, 1.5, 2, 7, 63, 1e6])
def test_the_sampling_error_takes_students_quantile(freedom):
    budget = error_budget.ErrorBudget(se=2.0, freedom=freedom, step_bias=0.0)
    assert budget.total() == pytest.approx(2 * stats.t.ppf(0.975, freedom), rel=1e-5)


def test_a_total_never_leaves_out_the_steps_bias():
    assert np.isnan(error_budget.ErrorBudget(se=1.0).total())


@pytest.mark.parametrize("unit", [1e-25, 1, 1e25])
def test_the_host_a_trace_and_a_batch_give_three_paths_the_same_error(unit):
    samples = unit * np.array([1.0, 2.5, 3.0])
    exact = stats.sem(samples) * stats.t.ppf(0.975, 2) / stats.norm.ppf(0.975)
    on_host = error_budget.sampling_budget(samples).reported_se()
    traced = jax.jit(lambda x: error_budget.sampling_budget(x, jnp).reported_se(xp=jnp))(samples)
    in_batch = error_budget.merged_budget(Moments.of(samples[None])).reported_se()
    assert [on_host, float(traced), in_batch[0]] == pytest.approx([exact] * 3, rel=1e-4, abs=0)


def test_the_error_of_a_mean_of_rare_events_covers_it():
    counts = np.random.default_rng(0).poisson(3 / 256, (256, 4000)).astype(float)
    counts = counts[:, counts.any(axis=0)]
    errors = error_budget.sampling_budget(counts).sampling_error()
    assert np.mean(abs(counts.mean(axis=0) - 3 / 256) <= errors) > 0.95


def test_a_verdicts_rate_holds_the_bias_of_its_step():
    exact = np.linalg.eigvals([[-0.9, 7 / 6], [0.8, -0.4]]).max()
    rate = pp.verdict(STAGES).graph.rates[()]["s"]
    assert abs(rate.value - exact) <= rate.error < 0.01 * exact
    assert f"± {rate.error:.5f}" in repr(rate)


def rate_under_switching(a, switching_rate):
    """The Lyapunov exponent of x′ = −x + a y, y′ = −y, in turns with its mirror image.

    In w = ln(x / y), the two regimes move at a e^(−w) and −a e^w. The stationary fluxes cancel,
    which gives both the flux exp(−2 q cosh(w) / a); ln x + ln y grows at −2 plus the speed.
    """
    w = np.linspace(-12, 12, 20001)
    flux = np.exp(-2 * switching_rate * np.cosh(w) / a)
    return -1 + flux.sum() / (flux * 2 * np.cosh(w) / a).sum()


@slow
@pytest.mark.parametrize("a", [4.0, 4.3])
def test_a_verdict_refines_a_step_that_distorts_its_rate(a):
    """At a = 4.3 the first step's bias is as large as the rate."""
    regimes = pp.Regimes([{}, {"a": 0, "c": a}], [[0, 0.7], [0.7, 0]])
    text = "x' = −x + a y; y' = −y + c x"
    model = typed(text, {"a": a, "c": 0}, regimes=regimes, species={"s": ["x", "y"]})
    exact = rate_under_switching(a, 0.7)
    rate = pp.invasion_graph(model).rates[()]["s"]
    assert abs(rate.value - exact) <= rate.error < 0.25 * abs(exact)


@slow
def test_a_thresholds_interval_and_slopes_hold_their_biases():
    edge = pp.threshold(STAGES, "s", "d", (0.4, 2), wrt="b")
    low, high = edge.interval
    assert low < 0.8 * (7 / 6) / 0.9 < high and high - low == pytest.approx(2 * edge.error)
    assert abs(edge.slopes["b"] - 0.8 / 0.9) <= edge.slopes_error["b"] < 0.01
    assert "95% error with biases" in repr(edge)
    fixed = pp.threshold(STAGES, "s", "d", (0.4, 2), t1=80, dt=0.125, paths=64)
    assert np.isnan(fixed.error) and "not in this error" in repr(fixed)


def test_an_event_that_no_path_meets_gets_an_upper_bound():
    with pytest.warns(pp.JaxppWarning, match="upper bound"):
        result = pp.long_run(STOCK, average="(x < 0.05)")
    exact = stats.gamma.cdf(0.05, 7, scale=1 / 8)
    assert abs(result.value - exact) <= result.value_error <= 1e-3
    assert result.outcome == "settled" and not result.within_rtol


@slow
def test_a_rare_event_is_not_taken_for_a_heavy_tail():
    level = optimize.brentq(lambda x: stats.gamma.cdf(x, 7, scale=1 / 8) - 3e-4, 0, 1)
    result = pp.long_run(STOCK, average=lambda u, p: 1.0 * (u[0] < level), rtol=0.2)
    assert abs(result.value - 3e-4) <= result.value_error < 1e-4


def test_an_average_that_nothing_can_change_is_exact():
    result = pp.long_run(STOCK, average="h x")
    assert result.value == 0 and result.value_error == 0 and result.within_rtol


@pytest.mark.parametrize("capacity", [1, pytest.param(1e9, marks=slow)])
def test_a_narrow_density_is_resolved(capacity):
    result = pp.stationary_density(LOGISTIC.replace(sigma1=1e-4, a=1 / capacity))
    exact = stats.norm.pdf(result.x, capacity, capacity * 1e-4 / np.sqrt(2))
    assert np.all(abs(result.density - exact) <= 2 * result.density_error + 0.01 * exact.max())
    assert result.density.max() == pytest.approx(5642 / capacity, rel=0.05)


@slow
def test_a_state_at_rest_fills_one_bin_and_an_empty_bin_has_a_bound():
    at_rest = pp.stationary_density(LOGISTIC.replace(a=0.5), log=True)
    assert (at_rest.density > 0).sum() == 1
    assert at_rest.density.idxmax() == pytest.approx(np.log(2), abs=1e-3)
    wide = pp.stationary_density(LOGISTIC.replace(sigma1=0.2), limits=(0, 5))
    assert wide.density[-1] == 0 and (wide.density_error > 0).all() and wide.outside_se > 0


@pytest.mark.parametrize("settings", [{"paths": 10**8}, {"t1": 1e7, "paths": 4096}])
def test_settings_far_beyond_the_budget_are_refused(settings):
    with pytest.raises(ValueError, match=r"first run alone.*raise budget"):
        pp.long_run(STOCK, **settings)
    with pytest.raises(ValueError, match="first run alone"):
        pp.invasion_rate(STAGES, "s", **settings)


@slow
def test_pilots_that_never_settle_keep_to_the_budget(monkeypatch):
    # The prey's growth rate when rare is 1e-4, so it mixes far too slowly for this budget.
    model = pp.Model.from_equations(
        "dx = x(0.0451 − x − y) dt + 0.3 x dB1; dy = y(x − 0.00005 − y) dt + 0.001 y dB2"
    )
    requested = []
    serve = Scheduler._serve

    def counting(scheduler, requests, progress):
        requested.extend(request.path_steps for request in requests)
        return serve(scheduler, requests, progress)

    monkeypatch.setattr(Scheduler, "_serve", counting)
    with unwarned():
        verdicts = pp.verdict(model, budget=1e7)
    assert verdicts["y"].outcome == "undecided"
    assert 5e6 < sum(requested) <= 1e7


@slow
def test_a_point_near_a_threshold_does_not_cost_the_grid():
    with unwarned():
        grid = pp.long_run(FIG3, {"sigma1": [0.5, 0.8]}, budget=1e8).sel(sigma1=0.5)
    alone = pp.long_run(FIG3.replace(sigma1=0.5))
    errors = grid.time_average_error + alone.time_average_error
    assert (abs(grid.time_average - alone.time_average) <= errors).all()
    assert grid.within_rtol.all()


def test_an_error_at_one_point_does_not_cost_the_grid(monkeypatch):
    working = averaging.long_run_averages

    def singular_at_one_point(goal, case, *arguments):
        if case.changes["h"] == 0.2:
            raise np.linalg.LinAlgError("Singular matrix")
        return working(goal, case, *arguments)

    monkeypatch.setattr(averaging, "long_run_averages", singular_at_one_point)
    with pytest.warns(pp.JaxppWarning) as warnings:
        result = pp.long_run(STOCK, {"h": [0.1, 0.2]}, average="h x")
    assert "At h=0.2: Singular matrix" in str(warnings[0].message)
    assert result.outcome.values.tolist() == ["settled", "failed"]
    assert abs(result.value[0] - 0.1 * 0.775) <= result.value_error[0]
    with pytest.raises(np.linalg.LinAlgError):
        pp.long_run(STOCK, {"h": [0.2]}, average="h x")


@slow
def test_a_grid_may_span_many_orders_of_magnitude():
    crowding = np.array([1e-15, 1, 1e9])
    result = pp.long_run(LOGISTIC.replace(sigma1=0.4), {"a": crowding}).sel(state="x")
    assert np.all(abs(result.time_average - 0.92 / crowding) <= result.time_average_error)


@slow
def test_averages_of_text_and_of_a_lambda_run_in_a_process_pool():
    model = STOCK.replace(h=0.3)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for average in ("h x", lambda u, p: p.h * u[0]):
            result = pp.long_run(model, average=average, executor=pool)
            assert abs(result.value - 0.3 * 0.575) <= result.value_error < 1e-3


@pytest.mark.slow
def test_the_slope_of_an_unmet_event_gets_an_upper_bound():
    with pytest.warns(pp.JaxppWarning, match="upper bound"):
        result = pp.sensitivity(STOCK, "h", average="(x < 0.05)")
    exact = (
        stats.gamma.cdf(0.05, 7 - 8e-4, scale=1 / 8) - stats.gamma.cdf(0.05, 7, scale=1 / 8)
    ) / 1e-4
    assert abs(result.gradient - exact) <= result.gradient_error and not result.within_rtol
