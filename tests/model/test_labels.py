"""Labelled input is read by its labels, and no parameter hides a result."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import FIG3, FIG4, ROOT, one_state

import jaxpp as pp

SERIES = pd.Series({"z": 0.3, "x": 0.1, "y": 0.2})
LABELLED = {
    "Series": SERIES,
    "row": pd.DataFrame([SERIES, 2 * SERIES]).iloc[0],
    "one-row frame": pd.DataFrame([SERIES]),
    "DataArray": xarray.DataArray(SERIES.values, {"state": list(SERIES.index)}),
}


@pytest.mark.parametrize("kind", LABELLED)
def test_a_value_per_state_is_read_by_label(kind):
    given, ordered = LABELLED[kind], [0.1, 0.2, 0.3]
    model = FIG4.replace(sigma=given, gamma=given, impulses=pp.Impulse(1, harvest=given))
    assert model.sigma.tolist() == model.gamma.tolist() == ordered
    assert model.impulse1_harvest3 == FIG4.replace(gamma=pp.LogNormal(0, given)).gamma3_sd == 0.3
    np.testing.assert_array_equal(FIG3.drift(given), FIG3.drift(ordered))
    runs = (pp.simulate(FIG3, u0, 1, 0.125, paths=8).final for u0 in (given, ordered))
    np.testing.assert_array_equal(*runs)


def test_matrices_and_thresholds_are_read_by_label():
    frame = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], list("zxy"), list("zxy"))
    assert FIG3.replace(correlation=frame).rho1_3 == 0.5
    limits = pd.Series({"predator": 1e-6, "prey": 100})
    solution = pp.simulate(FIG3, (1, 1, 1), 1, 0.125, paths=8, extinction_threshold=limits)
    assert solution.extinct[0].tolist() == [True, False]


def test_unknown_labels_are_refused_by_name():
    with pytest.raises(ValueError, match="'hares'"):
        pp.simulate(FIG3, SERIES.rename({"x": "hares"}), 1, 0.125)


@pytest.mark.parametrize(
    ("name", "study"),
    [
        ("gradient", lambda model, grid, **run: pp.sensitivity(model, grid=grid, **run)),
        ("sign", pp.phase_diagram),
        ("time_average_se", pp.sweep),
    ],
)
def test_no_axis_replaces_a_variable(name, study):
    model = one_state(lambda u, p: p[name] - u, **{name: 1})
    with pytest.raises(ValueError, match=f"'{name}' names a part of the result"):
        study(model, {name: [1, 2], "sigma1": [0, 1]}, u0=1, t1=1, dt=0.1)


@pytest.mark.slow
def test_building_a_model_imports_no_library_of_tables():
    code = """import sys, jaxpp as pp
pp.preset("wu-yuan/fig4").model.replace(sigma={"x": 0.1, "y": 0.2, "z": 0.3})
assert not {"pandas", "xarray", "pydantic", "jinja2"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
