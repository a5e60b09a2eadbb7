"""The command, from arguments to files."""

import io
import re

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import xarray
from command_line import csv_rows, jaxpp
from helpers import FIG4

import jaxpp as pp
from jaxpp._cli.tidy import tidy_csv


def assert_picture(path):
    assert matplotlib.image.imread(path)[..., :3].std() > 0.05


@pytest.mark.slow
def test_analyze():
    printed = jaxpp("analyze", "wu-yuan/fig4")
    assert re.search(
        r"<z>, published, kappa = 0.4 +2.87\d+ to 25.909 +the simulated average is outside", printed
    )
    assert re.search("verdict +predator +persists", printed)
    assert re.search(r"long run +<z> +1\.3[12]\d* ± ", printed)
    assert re.search(r"d<z>/d gamma3 +-28\.\d+ ± [\d.]+ +0 +0 +0 +0\n", printed)
    printed = jaxpp("analyze", "wu-yuan/fig3", "--set", "σ1=0.9", "--no-slopes")
    assert re.search("verdict +predator +dies out", printed) and "d<z>" not in printed
    assert re.search(r"long run +<z> +0 ± 0 +dies out", printed)
    assert "Did you mean 'wu-yuan/fig3'" in jaxpp("analyze", "wuyuan/fig3", status=2)
    assert "NAME=NUMBER" in jaxpp("analyze", "wu-yuan/fig3", "--set", "r=0,6", status=2)


def test_a_sweep_file(tmp_path):
    study, out = tmp_path / "study.toml", tmp_path / "out"
    study.write_text(
        'title = "=1+1, $x^{$"\n[model]\npreset = "wu-yuan/fig4"\n'
        "[grid]\nsigma1 = [0.2, 0.6]\ngamma1 = [0, 0.3]\n[run]\nt1 = 10\npaths = 64\ndt = 0.125\n"
    )
    assert "4 points x 64 paths x 80 steps" in jaxpp("run", study, "--out", out, "--dry-run")
    assert not out.exists()
    jaxpp("run", study, "--out", out)
    assert sorted(path.name for path in out.iterdir()) == ["study.csv", "study.nc", "study.png"]
    assert_picture(out / "study.png")
    result, table = pp.load(out / "study.nc"), csv_rows(out / "study.csv")
    xarray.testing.assert_equal(pp.rerun(result), result)
    assert len(table) == 4 * (3 + 2) and table[0]["experiment"] == "'=1+1, $x^{$"
    for row in (row for row in table if row["quantity"] == "time_average"):
        point = result.sel(
            sigma1=float(row["sigma1"]), gamma1=float(row["gamma1"]), state=row["of"]
        )
        assert (float(row["value"]), float(row["se"])) == (
            point.time_average,
            point.time_average_se,
        )

    before = (out / "study.nc").read_bytes()
    study.write_text(study.read_text() + "seed = 1\n")
    assert "--overwrite" in jaxpp("run", study, "--out", out, status=2)
    assert (out / "study.nc").read_bytes() == before
    jaxpp("run", study, "--out", out, "--overwrite")
    assert (out / "study.nc").read_bytes() != before


@pytest.mark.slow
def test_a_simulation_file_without_dt(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text('[model]\npreset = "wu-yuan/fig4"\n[run]\nt1 = 100\ntolerance = 0.001\n')
    assert "chose dt = 0.25" in jaxpp("run", study, "--out", tmp_path)
    result = pp.load(tmp_path / "study.nc")
    np.testing.assert_array_equal(pp.rerun(result).us, result.us)
    assert float(csv_rows(tmp_path / "study.csv")[0]["value"]) == pytest.approx(
        result.mean_time_average[0].item()
    )
    assert "Theorem 4.1" in jaxpp("analyze", study, "--no-slopes")


@pytest.mark.slow
def test_a_sensitivity_file(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(
        'kind = "sensitivity"\n[model]\npreset = "wu-yuan/fig4"\n'
        "[run]\nt1 = 200\ndt = 0.25\nburn_in = 40\npaths = 8000\n"
    )
    jaxpp("run", study, "--out", tmp_path)
    row = csv_rows(tmp_path / "study.csv")[0]
    assert (row["quantity"], row["parameter"], row["of"], row["flag"]) == (
        "gradient",
        "sigma1",
        "x",
        "ok",
    )
    assert float(row["value"]) == pytest.approx(
        -1.846853, abs=4 * np.hypot(float(row["se"]), 0.0128)
    )
    assert_picture(tmp_path / "study.png")


def test_mistakes_end_in_one_message(tmp_path):
    assert jaxpp("run", tmp_path / "none.toml", "--dry-run", status=2).startswith(
        "error: There is no"
    )
    assert "Did you mean 'wu-yuan'" in jaxpp("reproduce", "wuyuan", "--out", tmp_path, status=2)


@pytest.mark.slow
def test_typed_equations_from_a_pasted_file_to_a_figure(tmp_path):
    text = """```toml
[model]
equations = '''
dx = x(λ − x) dt + s x dB
'''
params = { λ = "1.0", s = 0.5 }
fluctuations.λ = { intensity = 0.5 }
[grid]
s = [0, "1"]
[run]
u0 = [1]
t1 = 200
dt = "0.125"
burn_in = 20
```"""
    (path := tmp_path / "own.toml").write_text(text, encoding="utf-8")
    jaxpp("run", path, "--out", tmp_path, "--format", "pdf")
    assert (tmp_path / "own.pdf").read_bytes().startswith(b"%PDF")
    found = pp.load(tmp_path / "own.nc")
    assert np.all(abs(found.time_average[:, 0] - [0.875, 0.375]) < 4 * found.time_average_se[:, 0])
    assert re.search(
        "verdict +x +dies out", jaxpp("analyze", tmp_path / "own.nc", "--set", "λ=0.1")
    )
    path.write_text(text.replace("s x dB", "s y dB"), encoding="utf-8")
    assert "own.toml, line 4, column 22, in equations: y is unknown" in jaxpp(
        "analyze", path, status=2
    )


def test_a_table_counts_a_path_that_crossed_before_it_failed():
    simulation = pp.simulate(FIG4, (1, 1, 1), 1, 0.125, paths=8).to_xarray().copy(deep=True)
    simulation["status"].values[0] = pp.Status.NEGATIVE
    simulation["extinction_time"].values[0] = 0.5
    table = pd.read_csv(io.BytesIO(tidy_csv(simulation, [], "study")))
    assert table.query("quantity == 'extinct_fraction'")["value"].tolist() == [1 / 8, 1 / 8]
