"""What an accelerator would run, on the CPU; and the limits of a control group."""

import dataclasses
import os
from functools import partial

import jax
import numpy as np
import pytest
import xarray
from helpers import FIG4, one_state
from jax.extend.core import jaxprs_in_params

import jaxpp as pp
from jaxpp._estimators.cases import CaseJob
from jaxpp._estimators.starts import whole_community
from jaxpp._execution import batches, control_groups, layout, machine
from jaxpp._execution.adaptive import TimeSettings
from jaxpp._execution.preflight import preflight
from jaxpp._execution.run import Run, build_run
from jaxpp._execution.scheduler import Scheduler
from jaxpp._solver.xla.loop_shapes import Unrolled

MODEL = one_state(lambda u, p: p.r * (1 - u / p.K), r=1, K=1).replace(sigma1=1e-3)


@pytest.mark.parametrize(
    ("model", "grid", "options"),
    [
        (MODEL, {"K": [0.5, 2]}, {"u0": [1], "burn_in": 50}),
        pytest.param(
            FIG4,
            {"sigma1": [0, 1]},
            {"u0": (1, 0, 1), "invasion": "predator"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_accelerators_program_gives_the_same_numbers(model, grid, options, monkeypatch):
    run = {"t1": 75, "dt": 0.125, "paths": 100, "control_variates": False, **options}
    plain, calls, once = pp.sweep(model, grid, **run), [], batches.BatchRunner.once
    monkeypatch.setattr(machine, "is_accelerator", lambda device: True)
    if model is FIG4:  # A CPU's compiler takes minutes over eight copies of this model's step.
        monkeypatch.setattr(Unrolled, "_SUBSTEPS_IN_A_PASS", 1)
        monkeypatch.setattr(Unrolled, "_BLOCKS_IN_A_PASS", 1)
    # The usual batch has lanes to spare here too, but not so many as a CPU would take minutes over.
    monkeypatch.setattr(layout, "_FOR_AN_ACCELERATOR", layout.BatchShape(3, 112))
    monkeypatch.setattr(batches.BatchRunner, "once", lambda *x: calls.append(x[0]._job) or once(*x))
    xarray.testing.assert_allclose(pp.sweep(model, grid, **run), plain, rtol=1e-3, atol=1e-9)
    assert [type(job).__name__ for job in calls if type(job).__name__ != "_OnOwnPaths"] == [
        "Reduced"
    ]


@pytest.mark.slow
def test_requests_on_different_time_grids_make_one_call(monkeypatch):
    """Regimes go on switching past a group's end, which must not reach its sums."""
    model = MODEL.replace(sigma1=0.3, regimes=pp.Regimes([{}, {"r": 2}], [[0, 1], [2, 0]]))
    run = preflight(build_run(model, u0=[1], t1=10, dt=0.125))
    case = whole_community(run)
    time_settings = (
        TimeSettings(0.125, 64, 512),
        TimeSettings(0.25, 32, 1024),
        TimeSettings(0.0625, 0, 700),
    )
    requests = [case.request(times, 40, first=k) for k, times in enumerate(time_settings)]

    def algorithm():
        return (yield requests)

    plain = Scheduler(CaseJob(True), run, 2).solve(algorithm())
    calls, once = [], batches.BatchRunner.once
    monkeypatch.setattr(machine, "is_accelerator", lambda device: True)
    monkeypatch.setattr(batches.BatchRunner, "once", lambda *x: calls.append(x) or once(*x))
    together = Scheduler(CaseJob(True), run, 2).solve(algorithm())
    assert len(calls) == 1
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-3), together, plain)


def catastrophes(rate=16.0):
    """The catastrophes are as frequent as a step of 0.125 allows, so some steps have 8 or more."""
    catastrophe = pp.Jump(lambda u, p: [-p.J * u[0]], rate=rate, compensated=True)
    return MODEL.replace(jumps=catastrophe, marks={"J": pp.Uniform(0, 0.1)})


@pytest.mark.slow
@pytest.mark.parametrize("rate", [16.0, lambda u, p: 16 * u[0]], ids=["constant", "varying"])
def test_an_accelerators_general_jumps_give_the_same_paths(rate):
    run = preflight(build_run(catastrophes(rate), u0=[1], t1=8, dt=0.125))
    finals = []
    for for_accelerator in (False, True):
        shaped = run.with_compilation(for_accelerator=for_accelerator)
        finals.append(jax.jit(Run.outcomes)(shaped, np.arange(64)).final)
    np.testing.assert_allclose(*finals, rtol=1e-4, equal_nan=False)


def choices_in_loops(jaxpr, times=1):
    """Count how often a program waits for the host. A loop of open length counts as one pass."""
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("while", "cond"):
            total += times
        for inner in jaxprs_in_params(equation.params):
            total += choices_in_loops(inner, times * equation.params.get("length", 1))
    return total


@pytest.mark.parametrize("checked", [True, False])
def test_an_accelerators_general_jumps_do_not_wait_for_the_host(checked):
    """A run is not `checked` under a user's jit, and in finite differences."""
    run = preflight(build_run(catastrophes(), u0=[1], t1=4, dt=0.125))
    run = run.replace(plan=dataclasses.replace(run.plan, checked=checked))
    solver = run.with_compilation(for_accelerator=True).solver()
    one_block = jax.make_jaxpr(lambda i: solver.advance(solver.init(run.seed, i), blocks=1))
    assert choices_in_loops(one_block(np.arange(4)).jaxpr) <= 32 / 4


def test_a_batch_that_does_not_fit_is_halved(monkeypatch):
    run = {"u0": [1], "t1": 75, "dt": 0.125, "paths": 100, "burn_in": 50}
    plain, compiled = pp.sweep(MODEL, {"K": [0.5, 2]}, **run), batches.BatchRunner._program

    def short_of_memory(self, *arguments):
        if self._paths > 30:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return compiled(self, *arguments)

    monkeypatch.setattr(batches.BatchRunner, "_program", short_of_memory)
    np.testing.assert_allclose(
        pp.sweep(MODEL, {"K": [0.5, 2]}, **run).time_average, plain.time_average
    )


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "3000",
                "job/memory.current": "1500",
                "job/memory.stat": "anon 1000\ninactive_file 500",
                "job/step/memory.max": "max",
            },
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "3000",
                "memory/job/memory.usage_in_bytes": "1000",
            },
        ),
    ],
)
def test_a_control_group_limits_memory(own, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(control_groups, "_ROOT", tmp_path)
    monkeypatch.setattr(control_groups, "_MEMBERSHIPS", tmp_path / "own")
    assert machine.free_memory(jax.devices("cpu")[0]) == 2000


def test_only_the_cores_that_the_process_may_use_are_counted():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert machine.cores.__wrapped__() == 1
    finally:
        os.sched_setaffinity(0, allowed)
