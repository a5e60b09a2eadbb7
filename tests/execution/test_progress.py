"""A long call says which study it is, what it is doing, and how far it has got."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import LOGISTIC

import jaxpp as pp
from jaxpp._execution import compiling, machine, progress
from jaxpp._execution.adaptive import SimulationRequest, TimeSettings, in_phase, run_together
from jaxpp._execution.preflight import preflight
from jaxpp._execution.run import build_run
from jaxpp._execution.scheduler import Scheduler

THOUSAND_STEPS = TimeSettings(h=0.125, burn_steps=0, window_steps=1000)


def path_numbers(run, indices):
    """A job that simulates nothing, and so compiles at once."""
    return indices


def request(paths, first=0, job=None):
    return SimulationRequest({}, THOUSAND_STEPS, paths, first, job)


@in_phase("warming up")
def warm_up(paths):
    (numbers,) = yield [request(paths)]
    return numbers


@in_phase("measuring")
def measure(job=None):
    early = yield from warm_up(64)
    (late,) = yield [request(128, first=64, job=job)]
    return np.concatenate([early, late])


@pytest.fixture
def scheduler():
    run = preflight(build_run(LOGISTIC, u0=[1], t1=1, dt=0.125))
    return Scheduler(path_numbers, run, groups_per_batch=1)


@pytest.fixture
def slow_compiler(monkeypatch):
    """Every compilation lasts until it has been announced."""
    announced = threading.Event()
    report, compile_at_once = progress.Progress.report_compiling, compiling._compile

    def report_and_signal(self):
        report(self)
        announced.set()

    def compile_when_announced(*arguments):
        assert announced.wait(timeout=60)
        announced.clear()
        return compile_at_once(*arguments)

    # With no patience at all, a second thread could announce its look-up of a finished program.
    monkeypatch.setattr(machine, "cores", lambda: 1)
    monkeypatch.setattr(progress, "_PATIENCE_IN_A_SCRIPT", 0)
    monkeypatch.setattr(progress, "is_interactive", lambda: False)
    monkeypatch.setattr(progress.Progress, "report_compiling", report_and_signal)
    monkeypatch.setattr(compiling, "_compile", compile_when_announced)


def test_the_bar_shows_the_study_its_phases_and_the_budget_used(scheduler, capsys):
    numbers = scheduler.solve(measure(), budget=384_000, progress=True, study_name="census")
    np.testing.assert_array_equal(numbers, np.arange(192))

    shown = capsys.readouterr().err
    assert shown.index("census, warming up") < shown.index("census, measuring")
    last_frame = shown.split("\r")[-1]
    assert "census, measuring:  50%" in last_frame
    assert "192k of at most 384k time steps" in last_frame


def test_a_round_is_named_after_the_phase_with_the_most_work(scheduler, capsys):
    @in_phase("checking")
    def check():
        yield [request(32)]

    scheduler.solve(run_together([check(), warm_up(96), check()]), budget=1e6, progress=True)
    shown = capsys.readouterr().err
    assert "warming up" in shown
    assert "checking" not in shown


@pytest.mark.parametrize("asked", [None, False])
def test_a_short_call_is_silent_unless_a_bar_is_asked_for(asked, scheduler, capsys, monkeypatch):
    monkeypatch.setattr(progress, "is_interactive", lambda: True)
    monkeypatch.setattr(progress, "_PATIENCE_AT_A_TERMINAL", 600)
    monkeypatch.setattr(progress, "_DELAY_OF_A_BUDGET_BAR", 600)
    scheduler.solve(measure(), budget=1e6, progress=asked, study_name="census")
    assert capsys.readouterr().err == ""


def test_a_long_compilation_names_the_study_that_waits(slow_compiler, scheduler, capsys):
    def new_job(run, indices):
        return indices + 0

    scheduler.solve(measure(new_job), budget=1e6, progress=None, study_name="census")
    lines = capsys.readouterr().err.splitlines()
    assert lines[-1] == (
        "jaxpp is compiling a program for this model "
        "(census, measuring; 6.4e+04 of at most 1e+06 time steps simulated)..."
    )


def test_a_sweep_names_itself_and_a_shortened_step(capsys):
    pp.sweep(LOGISTIC, {"r": [1, 8]}, u0=[1], t1=10, dt=0.125, paths=8, progress=True)
    shown = capsys.readouterr().err
    assert "sweep: 100%" in shown
    assert "sweep, with dt shortened to 0.03125: 100%" in shown


def test_work_on_an_executor_is_counted_too(capsys):
    run = preflight(build_run(LOGISTIC, u0=[1], t1=1, dt=0.125))
    with ThreadPoolExecutor(2) as pool:
        scheduler = Scheduler(path_numbers, run, groups_per_batch=1, executor=pool)
        algorithm = measure(job=lambda run, indices: -indices)
        numbers = scheduler.solve(algorithm, budget=384_000, progress=True)
    np.testing.assert_array_equal(numbers, [*range(64), *range(-64, -192, -1)])
    assert "192k of at most 384k time steps" in capsys.readouterr().err
