"""Sweeps against `simulate`, and their files."""

import json

import jax
import numpy as np
import pytest
import xarray
from helpers import FIG4, LOGISTIC, ROOT, assert_near, gbm, tile_traces

import jaxpp as pp

RUN = {"u0": [1], "t1": 20, "dt": 0.125, "paths": 64}
MODEL = LOGISTIC.replace(sigma1=0.5, gamma1=-0.4, jump_rate=0.5)
GRID = {"sigma1": [0.1, 0.5, 0.9], "gamma1": [-0.4, 0.2]}


@pytest.mark.slow
def test_each_point_is_a_simulation_on_the_same_noise():
    grid = {"jump_rate": [0.0, 0.005, 1.0, 4.0], "sigma1_sq": [0.25, 1.0], "u0_x": [1.0, 2.0]}
    run = {
        "t1": 20,
        "dt": 0.125,
        "burn_in": 5,
        "paths": 2048,
        "seed": 3,
        "extinction_threshold": 0.1,
    }
    result = pp.sweep(FIG4, grid, u0=(1, 1, 1), second_moment=True, **run)
    assert result.time_average.dims == (*grid, "state")
    for rate in grid["jump_rate"]:
        point = result.sel(jump_rate=rate, sigma1_sq=1.0, u0_x=2.0)
        solution = pp.simulate(FIG4.replace(jump_rate=rate, sigma1=1), (2, 1, 1), **run)
        for name in ("time_average", "second_moment"):
            samples = np.asarray(getattr(solution, name), float)
            np.testing.assert_allclose(point[name], samples.mean(axis=0), rtol=1e-5)
            np.testing.assert_allclose(
                point[f"{name}_se"], samples.std(axis=0, ddof=1) / 2048**0.5, rtol=1e-4
            )
        np.testing.assert_allclose(point.extinct_fraction, solution.extinct.mean(axis=0), atol=1e-3)


@pytest.mark.slow
def test_a_list_of_points_and_a_small_budget_give_the_same_numbers():
    whole = pp.sweep(MODEL, GRID, **RUN)
    points = [{"sigma1": s, "gamma1": g} for s in GRID["sigma1"] for g in GRID["gamma1"]][:5]
    traces = tile_traces()
    listed = pp.sweep(MODEL, points, memory=300_000, **RUN)
    assert tile_traces() == traces + 1  # although the last chunk is short
    assert listed.sigma1.dims == ("point",)
    for name in ("time_average", "time_average_se"):
        np.testing.assert_allclose(listed[name], whole[name].values.reshape(6, 1)[:5], rtol=1e-5)
    xarray.testing.assert_equal(pp.rerun(listed, MODEL, memory=300_000), listed)


@pytest.mark.slow
def test_invasion_rates_and_step_bias():
    run = {"u0": [0.1], "t1": 4, "dt": 0.25, "paths": 4096}
    result = pp.sweep(LOGISTIC, {"sigma1": [0.0, 0.5]}, invasion=True, step_bias=True, **run)
    assert_near(result.invasion_rate[:, 0], result.invasion_rate_se[:, 0], [1, 0.875], 1e-5)
    exact = np.log(1 + 0.1 * np.expm1(4)) / 4
    assert result.time_average_bias[0].item() == pytest.approx(
        result.time_average[0].item() - exact, rel=0.03
    )


def test_failed_paths_are_counted_and_left_out():
    with pytest.warns(pp.JaxppWarning) as caught:
        result = pp.sweep(
            gbm(0), {"sigma1": [0.1, 2.0]}, u0=[1], t1=1, dt=0.25, paths=2048, scheme="euler"
        )
    assert any("paths failed" in str(warning.message) for warning in caught)
    assert result.failed_paths[0] == 0
    assert_near(result.failed_paths[1] / 2048, 0.011, 1 - 0.841345**4)
    assert np.isfinite(result.time_average).all()


@pytest.mark.slow
def test_a_point_without_an_equilibrium_does_not_stop_a_sweep():
    preset = pp.preset("zhao-song/fig4")
    with pytest.warns(pp.JaxppWarning, match="At 1 of them all failed"):
        result = pp.sweep(
            preset.model, {"d2": [0.12, 5.0]}, u0=preset.u0, t1=10, dt=0.02, paths=2048
        )
    assert result.failed_paths.values.tolist() == [0, 2048]
    assert_near(
        result.time_average[0], result.time_average_se[0], [3.012287, 1.404476, 1.225228], 0.007
    )


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"sigam1": [0.1]}, {}, "Did you mean 'sigma1'"),
        ({"sigma1": []}, {}, "one or more values for sigma1"),
        ({"sigma1": 0.3}, {}, "one or more values for sigma1"),
        ({"gamma1": [0, -1]}, {}, "gamma1 must be > -1"),
        ({"r": [1, np.nan]}, {}, "r must be finite"),
        ({"u0_x": [-1]}, {}, "u0_x must be"),
        ({"sigma1": [1], "sigma1_sq": [1]}, {}, "Both sigma1 and sigma1_sq"),
        ([{"r": 1}, {"a": 1}], {}, "the same"),
        (dict.fromkeys(("r", "a", "sigma1"), np.ones(1000)), {}, "the limit is"),
        (GRID, {"memory": 10}, "give at least"),
        (GRID, {"invasion": "pray"}, "Did you mean 'prey'"),
    ],
)
def test_bad_grids_are_refused(grid, options, message):
    with pytest.raises(ValueError, match=message):
        pp.sweep(MODEL, grid, **RUN, **options)


def test_a_progress_bar_on_request(capsys):
    pp.sweep(MODEL, GRID, progress=True, **RUN)
    assert "100%" in capsys.readouterr().err
    pp.sweep(MODEL, GRID, progress=False, **RUN)
    assert not capsys.readouterr().err


def test_a_file_holds_the_result_and_runs_again(tmp_path):
    out = tmp_path / "new" / "grid.nc"
    result = pp.sweep(MODEL, GRID, out=out, key=jax.random.split(jax.random.key(1))[0], **RUN)
    assert [path.name for path in out.parent.iterdir()] == ["grid.nc"]
    xarray.testing.assert_identical(xarray.load_dataset(out), result)
    assert result.attrs["jaxpp_format"] == 1
    xarray.testing.assert_identical(pp.rerun(out, LOGISTIC), result)
    with pytest.raises(ValueError, match="Pass that model"):
        pp.rerun(out)
    other = pp.Model(
        lambda u, p: [p.r - p.a * u[0] ** 2], species=MODEL.species, params={"r": 1, "a": 1}
    )
    with pytest.raises(ValueError, match="not the one"):
        pp.rerun(out, other)


def test_files_are_never_replaced_silently(tmp_path):
    out, notes = tmp_path / "grid.nc", tmp_path / "notes.nc"
    result = pp.sweep(MODEL, GRID, out=out, **RUN)
    before = out.read_bytes()
    notes.write_text("field notes")
    xarray.testing.assert_identical(pp.sweep(MODEL, GRID, out=out, **RUN), result)
    with pytest.raises(FileExistsError, match=r"paths \(64 there, 32 here\)"):
        pp.sweep(MODEL, GRID, out=out, **RUN | {"paths": 32})
    with pytest.raises(FileExistsError, match="the grid's values"):
        pp.sweep(MODEL, GRID | {"gamma1": [0, 0.2]}, out=out, **RUN)
    with pytest.raises(FileExistsError, match="not a jaxpp result"):
        pp.sweep(MODEL, GRID, out=notes, **RUN)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        pp.save(result, out)
    assert out.read_bytes() == before and notes.read_text() == "field notes"
    pp.save(result.assign_attrs(jaxpp_format=99), out, overwrite=True)
    with pytest.raises(ValueError, match="Upgrade jaxpp"):
        pp.load(out)


def test_a_format_1_result_opens_and_runs_again():
    stored = pp.load(ROOT / "tests/data/format-1/sweep.nc")
    assert stored.time_average.dims == ("sigma1", "gamma1", "state")
    xarray.testing.assert_allclose(pp.rerun(stored), stored, rtol=1e-4)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda record, path: record["options"].update(out=path),
            "'out', which jaxpp never stores",
        ),
        (lambda record, path: record["run"].update(out=path), "'out', which jaxpp never stores"),
        (lambda record, path: record.update(kind="forecast"), "kind 'forecast'"),
    ],
)
def test_a_record_from_someone_else_writes_nothing(tmp_path, edit, message):
    result = pp.sweep(FIG4, {"sigma1": [0.2, 0.6]}, u0=(1, 1, 1), t1=1, dt=0.25, paths=32)
    record = json.loads(result.attrs["settings"])
    edit(record, str(tmp_path / "theirs.nc"))
    with pytest.raises(ValueError, match=message):
        pp.rerun(result.assign_attrs(settings=json.dumps(record)))
    assert not list(tmp_path.iterdir())


def test_a_mean_that_lacks_its_failed_paths_claims_no_precision():
    """Every mean of this process is 1, but the paths that stay positive have a higher one."""
    model = pp.Model.from_equations("dx = (1 − x) dt + s dB", {"s": 0.6})
    window = {"u0": [1], "t1": 20, "dt": 0.125, "paths": 256}
    with pytest.warns(pp.JaxppWarning, match="standard error is inf"):
        means = pp.sweep(model, {"s": [0.1, 0.6]}, **window).squeeze()
    assert means.failed_paths[0] == 0
    assert abs(means.time_average[0] - 1) < 4 * means.time_average_se[0] < 0.01
    assert means.time_average[1] > 1.02
    assert np.isinf(means.time_average_se[1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*failed:jaxpp.JaxppWarning")
def test_no_other_summary_of_the_sound_paths_claims_precision():
    model = pp.Model.from_equations("dx = (1 − x) dt + s dB", {"s": 0.6})
    window = {"u0": [1], "t1": 20, "dt": 0.125, "paths": 256}
    slopes = pp.sensitivity(model, "s", **window)
    assert np.isinf([slopes.value_se.item(), slopes.gradient_se.item()]).all()
    assert np.isinf(pp.stationary_covariance(model, **window).covariance_se).all()
    assert np.isinf(pp.stationary_histogram(model, **window, bins=4).density_se).all()
    assert "± inf" in repr(pp.simulate(model, **window))
