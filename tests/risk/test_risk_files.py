"""Experiment files for a risk and for a time of extinction, with their tables and pictures."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import invgauss

import jaxpp as pp
from jaxpp._cli.experiment import read_experiment
from jaxpp._cli.main import main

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


def jaxpp(command, text, folder):
    path = folder / "decline.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(SystemExit) as caught:
        main([command, str(path), "--out", str(folder / "out")])
    assert not caught.value.code


def run_file(text, folder):
    jaxpp("run", text, folder)
    assert (folder / "out/decline.png").exists()
    return pp.load(folder / "out/decline.nc"), pd.read_csv(folder / "out/decline.csv")


@pytest.mark.slow
def test_a_risk_has_a_row_for_each_time(tmp_path, capsys):
    result, table = run_file(RISK, tmp_path)
    assert "risk by t = 40" in capsys.readouterr().out
    assert table.time.tolist() == [10, 20, 40]
    assert table.value.tolist() == pytest.approx(result.probability.values.ravel())
    assert pp.plot.extinction_risk(result).get_yscale() == "log"


@pytest.mark.slow
def test_a_time_over_a_grid(tmp_path):
    _, table = run_file(TIME, tmp_path)
    means = table[table.quantity == "mean_time"]
    # The mean time is ln 5 over the rate at which ln x falls.
    assert all(abs(means.value - [32.189, 16.094]) <= 1.5 * means.error)


@pytest.mark.slow
def test_the_report_has_the_risk_and_the_time(tmp_path, capsys):
    jaxpp("analyze", RISK, tmp_path)
    assert "median time" in capsys.readouterr().out
    assert "x under 20" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert (tmp_path / "out/extinction.pdf").exists()

    # ln x falls by ln 5 at the rate 0.05, with the variance 0.01.
    shape = np.log(5) ** 2 / 0.01
    law = invgauss(np.log(5) / 0.05 / shape, scale=shape)
    table = pd.read_csv(tmp_path / "out/extinction.csv")
    assert table.quantity.tolist() == ["risk"] * 3 + ["mean time", "median time"]
    truth = [*law.cdf([10, 20, 40]), law.mean(), law.median()]
    assert all(abs(table.value - truth) <= 1.5 * table.error)


def test_a_step_is_refused(tmp_path):
    path = tmp_path / "decline.toml"
    path.write_text(RISK.replace("u0 =", "dt = 0.1\nu0 ="), encoding="utf-8")
    with pytest.raises(ValueError, match="dt has no part in extinction_risk"):
        read_experiment(path)
