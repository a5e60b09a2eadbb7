"""Demographic noise, against Feller's diffusion and the scale function."""

import re

import numpy as np
import pytest
from helpers import assert_mean, assert_near, one_state

import jaxpp as pp

FEW = one_state(lambda u, p: [p.r - p.a * u[0]], lambda u, p: [p.i], r=0.5, a=0, i=0)
FEW = FEW.replace(demographic=[1.0])


def finals(model, t1, u0=1.0):
    solution = pp.simulate(model, [u0], t1, 0.05, paths=20_000)
    assert not solution.status.any() and solution.final.min() >= 0
    return np.asarray(solution.final[:, 0], float) / u0, np.isneginf(solution.log_final[:, 0])


@pytest.mark.parametrize("unit", [1.0, 1e-20])
def test_fellers_diffusion(unit):
    x, gone = finals(FEW.replace(demographic1=unit), 4, unit)
    assert_mean(gone, 0.3145798)
    assert_mean(x, np.e**2)
    assert_mean((x - np.e**2) ** 2, 94.41819)


def test_with_other_noise_and_with_immigrants():
    assert_mean(finals(FEW.replace(sigma1=0.5), 20)[1], 0.512)
    x, _ = finals(FEW.replace(r=-1, i=0.25), 12)
    assert_mean(x, 0.25)
    assert_mean(x**2, 0.1875)


def test_the_mean_time_to_extinction_is_no_lower_bound():
    model = FEW.replace(r=1, a=1)
    found = pp.mean_extinction_time(pp.simulate(model, [1], 70, 0.05, paths=6000))
    assert_near(found.mean_time.item(), found.mean_time_se.item(), 4.4927233)
    with pytest.warns(pp.JaxppWarning, match="outlived"):
        short = pp.mean_extinction_time(pp.simulate(model, [1], 4, 0.05, paths=20_000))
    assert short.mean_time.isnull() and short.outlived > 0 and short.lower_bound < 4


@pytest.mark.slow
def test_verdicts_know_that_extinction_is_certain():
    model = FEW.replace(r=1, a=1)
    soon, late = (pp.verdict(model.replace(demographic1=x), t1=80, dt=0.05)["s"] for x in (1, 0.01))
    assert soon.outcome == late.outcome == "dies out" and "time scale is above" in late.evidence
    low, high = map(float, re.search(r"\((\S+) to (\S+) ", soon.evidence).groups())
    assert low <= 4.4927233 <= high < 1.3 * low
    assert pp.verdict(model.replace(i=0.25), t1=80, dt=0.05)["s"].outcome == "persists"
    assert pp.verdict(model.replace(a=0), t1=80, dt=0.05)["s"].outcome == "depends on chance"
    with pytest.raises(ValueError, match="demographic noise"):
        pp.invasion_rate(model, "s", 80, 0.05)
