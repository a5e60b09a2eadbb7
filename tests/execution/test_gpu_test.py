"""`make gpu-test`, on the CPU."""

import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import jaxpp as pp

# These would take half of the whole time, since each compiles a program that no other task uses.
COSTLY_TASKS = {
    "maximize",
    "global_sensitivity",
    "grad",
    "equilibria",
    "sweep on the device",
    "sweep in Diffrax",
    "sensitivity on the device",
    "sensitivity in Diffrax",
}


@pytest.fixture
def gpu_test(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    import gpu_test

    return gpu_test


@pytest.mark.slow
def test_the_cpu_passes(gpu_test, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_ENABLE_CUDASIM", "1")
    sections = gpu_test.gpu_tasks.plan(on_accelerator=False)
    names = {task.name for section in sections for task in section.tasks} - COSTLY_TASKS
    out = tmp_path / "report.md"
    status = gpu_test.main([*names, "--out", str(out), "--seconds", "3600"])

    report = out.read_text()
    assert status == 0, report
    assert "**No GPU was tested.**" in report
    assert all(f"| {name} |" in report for name in names)
    assert "| the fused kernel | jaxpp's path without noise |" in report
    assert "| simulate in Diffrax | 1 × 8,192 × 800 |" in report


@pytest.mark.slow
def test_a_task_that_fails_or_crashes_does_not_cost_the_report(gpu_test, tmp_path):
    tasks = [
        gpu_test.Task("raises", partial(int, "no number")),
        gpu_test.Task("crashes", partial(os._exit, 1)),
        gpu_test.Task("passes", partial(list, [gpu_test.Row(["42"], passed=True)])),
    ]
    section = gpu_test.Section("Title", "Text.", ["cell"], tasks, end=1.0)
    too_late = section._replace(end=0.0)
    report = gpu_test.Report(tmp_path / "report.md")
    worker = gpu_test.Worker()
    gpu_test.run_sections([section, too_late], worker, report, seconds=3600)
    with pytest.raises(TimeoutError):
        worker.call(partial(time.sleep, 3600), seconds=0.1)

    text = (tmp_path / "report.md").read_text()
    assert "| raises | ValueError; see the report's end | FAILED |" in text
    assert "invalid literal for int()" in text
    assert "| crashes | BrokenProcessPool; see the report's end | FAILED |" in text
    assert "| passes | 42 | ok |" in text
    assert "| passes | not started | OUT OF TIME |" in text


def test_every_study_has_an_exact_answer(gpu_test):
    calls = [getattr(pp, name) for name in pp.__all__ if name.islower() and name[0] != "_"]
    studies = {call.__name__ for call in calls if "._studies." in getattr(call, "__module__", "")}
    checked = {study.__name__ for study in gpu_test.gpu_tasks.gpu_answers.STUDIES}
    assert studies - checked == {"rerun", "equilibrium"}  # Each only repeats another's work.


@pytest.mark.parametrize(
    ("value", "allowance", "holds"),
    [
        ([1.0, 2.1], 0.2, True),
        ([1.0, 2.3], 0.2, False),
        ([np.nan, 2], 0.2, False),
        ([1, 2], 5, False),
    ],
)
def test_an_answer_must_be_near_and_its_error_small(value, allowance, holds, gpu_test):
    answer = gpu_test.gpu_tasks.Answer("x", value, exact=[1.0, 2.0], allowance=allowance)
    assert answer.holds == holds
