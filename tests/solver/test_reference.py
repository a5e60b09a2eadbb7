"""Against an independent float64 solver, and against Diffrax."""

import json

import array_peers
import numba_peers
import numpy as np
import pytest
from helpers import FIG4, ROOT, assert_mean, assert_near

import jaxpp as pp

REFERENCE = json.loads((ROOT / "tests/data/reference.json").read_text())
DT = {"WuYuan": 0.125, "ZhaoSong": 0.02, "WangZhao": 0.05}


def cases(kind):
    return pytest.mark.parametrize("case", REFERENCE[kind], ids=lambda case: case["name"])


def build(case):
    return getattr(pp, case["model"])(**case["params"])


@cases("time_average")
def test_time_average(case):
    run = {"burn_in": case["burn_in"], "paths": 2048 if case["t1"] < 1000 else 1024}
    solution = pp.simulate(build(case), case["u0"], case["t1"], DT[case["model"]], **run)
    assert not solution.status.any()
    assert_mean(solution.time_average, case["value"], 0.005 * np.abs(case["value"]), case["se"])


@pytest.mark.slow
@cases("invasion_rate")
def test_invasion_rate(case):
    rate = pp.invasion_rate(build(case), case["species"], 2000, DT[case["model"]])
    assert_near(rate.value, rate.se, case["value"], expected_se=case["se"])


@pytest.fixture(scope="module")
def gradients():
    names = [case["wrt"] for case in REFERENCE["gradient"]]
    return pp.sensitivity(FIG4, names, u0=(1, 1, 1), t1=200, dt=0.125, burn_in=40, paths=4096)


@cases("gradient")
def test_gradient(case, gradients):
    assert build(case).parameters == pytest.approx(FIG4.parameters)
    row = gradients.sel(parameter=case["wrt"])
    assert_near(
        row.gradient, row.gradient_se, case["value"], 0.02 * np.abs(case["value"]), case["se"]
    )
    assert (row.flag == "ok").all()


@pytest.mark.slow
def test_agrees_with_diffrax_without_jumps():
    sigma = np.array([0.5], np.float32)
    batches = [
        array_peers.diffrax_sweep(sigma, 256, 800, i, in_logs=True, shared=True)[0]
        for i in range(16)
    ]
    ours = pp.simulate(FIG4.replace(jump_rate=0), (1, 1, 1), 100, 0.125, paths=4096).time_average
    assert_mean(batches, ours.mean(axis=0), expected_se=ours.std(axis=0) / 64)


@pytest.mark.slow
def test_the_benchmark_limit_solves_the_same_model():
    case = REFERENCE["time_average"][1]
    seeded = numba_peers.numba.njit(lambda: np.random.seed(0))
    numba_peers.numba.set_num_threads(1)
    seeded()
    sigma, h = np.array([0.5], np.float32), np.float32(0.125)
    batches = [numba_peers.split_shared(sigma, 256, 800, h)[0] for _ in range(16)]
    assert_mean(batches, case["value"], expected_se=case["se"])
