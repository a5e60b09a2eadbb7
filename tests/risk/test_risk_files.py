"""Experiment files for a risk and for a time of extinction, with their tables and pictures."""

import subprocess
import sys

import pandas as pd
import pytest

import jaxpp as pp
from jaxpp._cli.experiment import read_experiment

DECLINE = """
[model]
equations = "dx = r x dt + sigma x dB"
params = { r = -0.045, sigma = 0.1 }

[run]
u0 = [100]
extinction_threshold = 20
"""
RISK = f'kind = "extinction_risk"\n{DECLINE}\n[options]\nby = [10, 20, 40]\nrtol = 0.3\n'
TIME = f'kind = "extinction_time"\n{DECLINE}\n[options]\nrtol = 0.3\n[grid]\nr = [-0.045, -0.095]\n'


def run_file(text, folder):
    path = folder / "decline.toml"
    path.write_text(text, encoding="utf-8")
    command = [sys.executable, "-m", "jaxpp", "run", path, "--out", folder / "out"]
    subprocess.run(command, check=True)
    assert (folder / "out/decline.png").exists()
    return pp.load(folder / "out/decline.nc"), pd.read_csv(folder / "out/decline.csv")


@pytest.mark.slow
def test_a_risk_has_a_row_for_each_time(tmp_path):
    result, table = run_file(RISK, tmp_path)
    assert table.time.tolist() == [10, 20, 40]
    assert table.value.tolist() == pytest.approx(result.probability.values.ravel())
    assert pp.plot.extinction_risk(result).get_yscale() == "log"


@pytest.mark.slow
def test_a_time_over_a_grid(tmp_path):
    _, table = run_file(TIME, tmp_path)
    means = table[table.quantity == "mean_time"]
    # The mean time is ln 5 over the rate at which ln x falls.
    assert all(abs(means.value - [32.189, 16.094]) <= 1.5 * means.error)


def test_a_step_is_refused(tmp_path):
    path = tmp_path / "decline.toml"
    path.write_text(RISK.replace("u0 =", "dt = 0.1\nu0 ="), encoding="utf-8")
    with pytest.raises(ValueError, match="dt has no part in extinction_risk"):
        read_experiment(path)
