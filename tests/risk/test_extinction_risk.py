"""`extinction_risk` against the backward equation, closed forms and exact chains."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from backward_equation import HERD, exact_risk
from risk_coverage import check
from scipy.stats import multivariate_normal, norm

import jaxpp as pp
from jaxpp._execution.placement import Devices
from jaxpp._risk import sampler

# ln x has the drift 0.02134 and the variance 0.01305, as for Yellowstone's grizzlies.
DRIFT = 0.02134
VARIANCE = 0.01305
GRIZZLIES = pp.Model.from_equations(
    "dx = r x dt + sigma x dB", {"r": DRIFT + VARIANCE / 2, "sigma": VARIANCE**0.5}
)


def first_passage(depth, t):
    """The chance that a Brownian motion with the grizzlies' drift has fallen by `depth`."""
    spread = np.sqrt(VARIANCE * t)
    reflected = np.exp(-2 * DRIFT * depth / VARIANCE) * norm.cdf((DRIFT * t - depth) / spread)
    return norm.cdf((-depth - DRIFT * t) / spread) + reflected


def assert_covers(result, truth, name="probability"):
    """An error is a 95% bound, so 1.5 of them are at least three standard errors."""
    value = result[name].values.ravel()
    error = result[f"{name}_error"].values.ravel()
    assert np.all(abs(value - truth) <= 1.5 * error), (value, error, truth)
    assert np.all(error < abs(value) / 2)


def test_the_backward_equation_has_the_known_answer():
    assert exact_risk(HERD, 800, 10, 100) == pytest.approx(2.272e-6, rel=3e-4)


def test_crossings_between_steps_count_at_each_time():
    result = pp.extinction_risk(GRIZZLIES, [99], extinction_threshold=20, by=[50, 20], rtol=0.25)
    assert result.probability.dims == ("time", "species")
    assert_covers(result, [1.85e-3, 9.47e-5])


def test_a_census_misses_the_dips_between_its_counts():
    result = pp.extinction_risk(GRIZZLIES, [99], extinction_threshold=70, by=12, census=5)
    times = np.array([5.0, 10.0])
    falls = multivariate_normal(-DRIFT * times, VARIANCE * np.minimum.outer(times, times))
    truth = 1 - falls.cdf(np.full(2, np.log(99 / 70)))
    assert truth < first_passage(np.log(99 / 70), 10) / 2
    assert_covers(result, truth)


def test_a_grid_is_stored_repeated_and_the_same_on_an_executor(tmp_path):
    options = {"extinction_threshold": 70, "by": 10, "grid": {"u0_x": [60, 99]}, "rtol": 0.2}
    result = pp.extinction_risk(GRIZZLIES, [99], out=tmp_path / "risk.nc", **options)
    assert result.probability[0].item() == 1
    assert_covers(result.isel(u0_x=1), first_passage(np.log(99 / 70), 10))
    with ThreadPoolExecutor(2) as executor:
        repeated = pp.rerun(tmp_path / "risk.nc", executor=executor)
    np.testing.assert_array_equal(repeated.probability, result.probability)


def test_an_interrupted_call_goes_on_where_it_stopped(tmp_path, monkeypatch):
    options = {"extinction_threshold": 70, "by": 10, "rtol": 0.5}
    simulate = sampler._Worker.run
    finished = []
    most_replicas = np.inf

    def until_interrupted(worker, task, replicas):
        if replicas[0] >= most_replicas:
            raise KeyboardInterrupt
        result = simulate(worker, task, replicas)
        finished.extend(replicas)
        return result

    monkeypatch.setattr(sampler._Worker, "run", until_interrupted)
    expected = pp.extinction_risk(GRIZZLIES, [99], **options)
    all_replicas = sorted(finished)

    finished.clear()
    most_replicas = 20
    with pytest.raises(KeyboardInterrupt):
        pp.extinction_risk(GRIZZLIES, [99], out=tmp_path / "risk.nc", **options)
    most_replicas = np.inf
    resumed = pp.extinction_risk(GRIZZLIES, [99], out=tmp_path / "risk.nc", **options)
    assert sorted(finished) == all_replicas
    assert resumed.probability == expected.probability


def test_a_risk_that_no_path_meets_has_a_bound_and_no_number():
    with pytest.warns(pp.JaxppWarning, match="bounded"):
        result = pp.extinction_risk(
            GRIZZLIES.replace(sigma=1e-4), [99], extinction_threshold=20, by=5
        )
    assert np.isnan(result.probability.item())
    assert 0 < result.upper_bound.item() < 1e-3


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"by": 0}, "by must be"),
        ({"by": np.nan}, "by must be"),
        ({"by": np.inf, "census": 1}, "cannot be used with census"),
        ({"census": 20}, "before the first count"),
        ({"extinction_threshold": {"y": 1}}, "species or state"),
        ({"extinction_threshold": 0}, "extinction_threshold"),
        ({"rtol": 5}, "fraction"),
        ({"budget": 1000}, "Raise budget"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        pp.extinction_risk(GRIZZLIES, [99], **{"extinction_threshold": 20, "by": 10} | changes)


@pytest.mark.slow
def test_the_grizzlies_may_never_fall_and_a_decline_must(tmp_path):
    options = {"extinction_threshold": 20, "by": [np.inf, 50], "rtol": 0.2}
    result = pp.extinction_risk(GRIZZLIES, [99], out=tmp_path / "ever.nc", **options)
    assert_covers(result, [5.35e-3, 1.85e-3])
    assert pp.load(tmp_path / "ever.nc").time.values.tolist() == [np.inf, 50]
    lines = {line.get_label(): line for line in pp.plot.extinction_risk(result).lines}
    assert lines["x under 20 ever"].get_ydata()[0] == result.probability[0].item()

    options["by"] = np.inf
    assert pp.extinction_risk(GRIZZLIES.replace(r=-0.02), [99], **options).probability == 1


@pytest.mark.slow
def test_no_risk_is_given_for_ever_if_the_survivors_do_not_settle():
    # ln x rises so slowly that the paths of this budget cannot tell it from no drift at all.
    slow_rise = GRIZZLIES.replace(r=VARIANCE / 2 + 1e-4)
    with pytest.warns(pp.JaxppWarning, match="unsettled"):
        result = pp.extinction_risk(slow_rise, [99], extinction_threshold=20, by=np.inf, budget=2e7)
    assert np.isnan(result.probability.item())
    assert result.upper_bound.item() == 1


@pytest.mark.slow
def test_the_grizzlies_small_risks():
    result = pp.extinction_risk(GRIZZLIES, [99], extinction_threshold=20, by=[5, 10], rtol=0.3)
    assert_covers(result, [2.57e-11, 5.95e-7])


@pytest.mark.slow
@pytest.mark.parametrize("level, truth", [(100, 0.04326), (1, 8.126e-11)])
def test_the_herd(level, truth):
    result = pp.extinction_risk(HERD.model(), [800], extinction_threshold=level, by=100, rtol=0.3)
    assert_covers(result, truth)


@pytest.mark.slow
def test_the_herds_slopes():
    result = pp.extinction_risk(
        HERD.model(), [800], extinction_threshold=10, by=100, wrt=["sigma", "gamma"], rtol=0.2
    )
    assert_covers(result, 2.272e-6)
    assert_covers(result, [7.210e-5, -1.740e-4], "gradient")


@pytest.mark.slow
def test_a_catastrophe_that_no_plain_path_would_meet_and_the_slope_in_its_rate():
    model = HERD._replace(sigma=0.05, gamma=-0.999, jump_rate=1e-9).model()
    result = pp.extinction_risk(model, [800], extinction_threshold=10, by=10, wrt="jump_rate")
    assert_covers(result, 1e-8)
    assert_covers(result, 10, "gradient")


@pytest.mark.slow
def test_random_models_against_the_backward_equation():
    for seed in range(2):
        truth, estimate, error = check(seed, rtol=0.25)
        assert abs(estimate - truth) <= 1.5 * error < truth


@pytest.mark.slow
def test_one_stage_is_watched_and_failed_paths_are_not_dropped():
    # The adults z are the grizzlies. The young y are many, and white noise takes them below 0.
    model = pp.Model.from_equations(
        "dy = 0 y dt + s dB1\ndz = r z dt + sigma z dB2",
        {"r": DRIFT + VARIANCE / 2, "sigma": VARIANCE**0.5, "s": 1.0},
        {"bears": ["y", "z"]},
    )
    options = {"extinction_threshold": {"z": 70}, "by": 10, "rtol": 0.2}
    result = pp.extinction_risk(model, [1000, 99], **options)
    assert result.watched.sel(species="bears").item() == "z"
    assert_covers(result, first_passage(np.log(99 / 70), 10))

    with pytest.warns(pp.JaxppWarning, match="failed"):
        result = pp.extinction_risk(model, [1, 99], **options)
    assert np.isnan(result.probability.item())
    assert result.upper_bound.item() > result.failed.item() > 0.5


@pytest.mark.slow
def test_the_best_harvest_under_a_limit_on_risk():
    risk = {"extinction_threshold": 50, "by": 100, "at_most": 0.05, "rtol": 0.1}
    best = pp.maximize(HERD.model(), {"h": (0, 0.3)}, average="h x", u0=[800], risk=risk)
    assert best.at_risk_limit
    assert abs(best.point["h"] - 0.1292) <= 1.5 * best.point_error["h"] < 0.02
    assert abs(best.value - 64.26) <= 1.5 * best.error < 4


@pytest.mark.slow
def test_a_limit_that_does_not_bind_leaves_the_best_harvest_and_gives_its_risk():
    risk = {"extinction_threshold": 50, "by": 100, "at_most": 0.5}
    best = pp.maximize(HERD.model(), {"h": (0, 0.3)}, average="h x", u0=[800], risk=risk)
    assert not best.at_risk_limit
    # The exact values are known to the digits that are written.
    assert abs(best.point["h"] - 0.1889) <= 1.5 * best.point_error["h"] + 5e-5 < 0.01
    assert abs(best.value - 71.38) <= 1.5 * best.error + 5e-3 < 0.3
    assert exact_risk(HERD._replace(r=HERD.r - 0.1889), 800, 50, 100) == pytest.approx(
        0.18, abs=5e-3
    )
    truth = exact_risk(HERD._replace(r=HERD.r - best.point["h"]), 800, 50, 100)
    assert abs(best.risk - truth) <= 1.5 * best.risk_error < 0.05


@pytest.mark.slow
def test_replicas_do_not_depend_on_how_they_are_batched(monkeypatch):
    """An accelerator runs many replicas in one call."""
    options = {"extinction_threshold": 70, "by": 10, "rtol": 0.5}
    one_by_one = pp.extinction_risk(GRIZZLIES, [99], **options)
    monkeypatch.setattr(sampler, "present_devices", lambda: Devices("an accelerator", True))
    monkeypatch.setattr(sampler, "_REPLICAS_ON_AN_ACCELERATOR", 4)
    batched = pp.extinction_risk(GRIZZLIES, [99], **options)
    assert abs(batched.probability - one_by_one.probability) < one_by_one.probability_error
    assert_covers(batched, first_passage(np.log(99 / 70), 10))
