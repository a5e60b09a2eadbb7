"""Each command runs with and without each of its flags, and each flag has its effect.

A command runs twice for each model, and every flag is on in one run and off in the other. The
second run finds its programs compiled.
"""

import re
from contextlib import contextmanager
from typing import NamedTuple

import matplotlib.image
import numpy as np
import pytest
import typer.main
from command_line import csv_rows, jaxpp, names_in

import jaxpp as pp
from jaxpp._cli.main import app
from jaxpp._text import plus_minus

COMMANDS = typer.main.get_command(app).commands
slow = pytest.mark.slow


class Subject(NamedTuple):
    """A model as the [model] of an experiment file, with a start and a change to make to it."""

    model: str
    u0: list[float]
    change: str


SUBJECTS = {
    "preset": Subject('preset = "wu-yuan/fig4"', [1, 1, 1], "sigma1=0.45"),
    "parameters": Subject(
        'equations = "dx = x(r - x) dt + sigma x dB"\nparams = { r = 1, sigma = 0.4 }', [1], "r=1.3"
    ),
    "no parameters": Subject('equations = "dx = x(1 - x) dt + 0.4 x dB"', [1], "u0_x=2"),
}
on_each_model = pytest.mark.parametrize("kind", SUBJECTS)


@contextmanager
def using_every_flag(command):
    """Yield a function that runs the command. Each flag must be in some run, and not in all."""
    options = [entry for entry in COMMANDS[command].params if entry.param_type_name == "option"]
    runs = []

    def run(*arguments, status=0):
        runs.append(set(map(str, arguments)))
        return jaxpp(command, *arguments, status=status)

    yield run
    for option in options:
        for flag in (*option.opts, *option.secondary_opts):
            assert {flag in arguments for arguments in runs} == {True, False}, flag


def assert_picture(path):
    if path.suffix == ".png":
        assert matplotlib.image.imread(path)[..., :3].std() > 0.05
    else:
        assert path.read_bytes().startswith({".pdf": b"%PDF", ".svg": b"<?xml"}[path.suffix])


def test_no_command_is_left_out():
    assert [name for name in COMMANDS if f"test_{name}" not in globals()] == []


def test_version():
    assert jaxpp("--version") == f"jaxpp {pp.__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("analyze wu-yuan/fig3 --overwrite", "Give --out DIR with it"),
        ("run study.toml --dry-run --overwrite", "Give --out DIR with it"),
        ("analyze wu-yuan/fig3 --set σ1=0.1 --set sigma1=0.2", "gives sigma1 two values"),
        ("analyze zhao-song/fig1 --kappa 0.4", "no kappa"),
        ("demo --out {folder} --format gif", "Unknown --format 'gif'"),
    ],
)
def test_a_flag_that_could_have_no_effect_is_refused(tmp_path, arguments, message):
    words = [word.format(folder=tmp_path) for word in arguments.split()]
    assert message in jaxpp(*words, status=2)


@slow
def test_demo(tmp_path):
    stems = ("ensemble", "sweep", "tornado")
    with using_every_flag("demo") as demo:
        assert "--out" in demo(status=2)

        printed = demo("--out", tmp_path)
        assert pp.device_summary() in printed
        assert re.search(r"gamma3 +-28\.\d", printed)
        assert pp.load(tmp_path / "sweep.nc").time_average.shape == (32, 32, 3)
        for stem in stems:
            assert_picture(tmp_path / f"{stem}.png")
        assert "--overwrite" in demo("--out", tmp_path, status=2)

        demo("--out", tmp_path, "--overwrite", "--format", "pdf")
        assert names_in(tmp_path) == ["ensemble.pdf", "sweep.nc", "sweep.pdf", "tornado.pdf"]
        for stem in stems:
            assert_picture(tmp_path / f"{stem}.pdf")


@slow
def test_reproduce(tmp_path):
    stems = [f"wang-zhao-fig{number}" for number in (1, 2, 3)]
    with using_every_flag("reproduce") as reproduce:
        assert "--out" in reproduce("wang-zhao", status=2)

        reproduce("wang-zhao", "--out", tmp_path)
        report = (tmp_path / "report.md").read_text(encoding="utf-8")
        assert "| Example 5.1: R0^S | 3.586 | 3.58616 | yes |" in report
        assert "| Example 5.3: ϱ | -1.435 | -0.346832 | no |" in report
        for stem in stems:
            assert_picture(tmp_path / f"{stem}.png")
        assert "--overwrite" in reproduce("--out", tmp_path, status=2)

        reproduce("wang-zhao", "--out", tmp_path, "--overwrite", "--format", "svg")
        assert names_in(tmp_path) == ["report.md", *(f"{stem}.svg" for stem in stems)]
        report = (tmp_path / "report.md").read_text(encoding="utf-8")
        for stem in stems:
            assert_picture(tmp_path / f"{stem}.svg")
            assert f"({stem}.svg)" in report


@slow
def test_benchmark():
    with using_every_flag("benchmark") as benchmark:
        printed = benchmark()
    assert printed.count(" ok") == 3
    assert "million path-steps/s" in printed


@pytest.fixture(scope="module")
def cluster():
    """One worker on loopback. It is a thread of this process, so it compiles nothing again."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster


@slow
@on_each_model
def test_run(tmp_path, cluster, kind):
    subject = SUBJECTS[kind]
    study = tmp_path / "study.toml"
    out = tmp_path / "out"
    study.write_text(
        f"[model]\n{subject.model}\n[grid]\nu0_x = [0.5, 1]\n"
        f"[run]\nu0 = {subject.u0}\nt1 = 10\ndt = 0.125\npaths = 64"
    )
    with using_every_flag("run") as run:
        assert "Give --out DIR" in run(study, status=2)
        printed = run(study, "--dry-run", "--format", "svg")
        assert "2 points x 64 paths x 80 steps" in printed
        assert "would write study.nc, study.csv, study.svg." in printed
        assert names_in(tmp_path) == ["study.toml"]

        run(study, "--out", out)
        assert names_in(out) == ["study.csv", "study.nc", "study.png"]
        assert_picture(out / "study.png")
        local = pp.load(out / "study.nc")
        assert "--overwrite" in run(study, "--out", out, status=2)
        assert "needs --overwrite" in run(study, "--out", out, "--dry-run")
        assert "and replace study.nc" in run(study, "--out", out, "--dry-run", "--overwrite")

        tasks_before = cluster.scheduler.n_tasks
        address = cluster.scheduler_address
        assert "--scheduler" in run(study, "--dry-run", "--scheduler", address, status=2)
        run(study, "--out", out, "--overwrite", "--format", "pdf", "--scheduler", address)
        assert cluster.scheduler.n_tasks > tasks_before
        assert names_in(out) == ["study.csv", "study.nc", "study.pdf"]
        assert_picture(out / "study.pdf")
        np.testing.assert_allclose(pp.load(out / "study.nc").time_average, local.time_average, 1e-5)


def recording(monkeypatch, name):
    """Let a study run as it is, but return a list that gains the arguments of each call."""
    study = getattr(pp, name)
    calls = []

    def recorded(model, *arguments, **keywords):
        calls.append({"model": model} | keywords)
        return study(model, *arguments, **keywords)

    monkeypatch.setattr(pp, name, recorded)
    return calls


@slow
@on_each_model
def test_analyze(tmp_path, monkeypatch, kind):
    subject = SUBJECTS[kind]
    source = "wu-yuan/fig4"
    if kind == "parameters":
        source = tmp_path / "model.toml"
        source.write_text(f"[model]\n{subject.model}\n[run]\nu0 = [1]\nt1 = 100\ndt = 0.125")
    if kind == "no parameters":
        source = tmp_path / "model.txt"
        source.write_text(subject.model.split('"')[1])
    out = tmp_path / "out"
    verdicts = recording(monkeypatch, "verdict")
    long_runs = recording(monkeypatch, "long_run")

    with using_every_flag("analyze") as analyze:
        first = analyze(source, "--slopes", "--tolerance", 0.01, "--out", out)
        assert verdicts[0]["tolerance"] == 0.01 and verdicts[0]["t1"] is None
        assert "verdicts to the tolerance 0.01" in first
        has_slopes = kind != "no parameters"
        assert ("d<x>/d sigma" in first) == has_slopes
        assert ("No slopes" in first) != has_slopes
        assert (out / "slopes.csv").exists() == has_slopes
        assert "the seed 0" in (out / "report.html").read_text(encoding="utf-8")
        first_average = float(csv_rows(out / "averages.csv")[0]["average"])
        assert "--overwrite" in analyze(source, "--out", out, status=2)

        kappa = ["--kappa", 0.7]
        if kind != "preset":
            assert "no kappa" in analyze(source, *kappa, status=2)
            kappa = []
        assert "--label picks" in analyze(source, "--label", "eq:model", status=2)
        numbers = tmp_path / "numbers.csv"
        numbers.write_text(subject.change.replace("=", ";").replace(".", ","))
        assert "no file of parameters" in analyze(source, "--params", out / "none.csv", status=2)
        change = ["--params", numbers] if kind == "parameters" else ["--set", subject.change]
        assert "NAME=NUMBER" in analyze(source, "--set", "r", status=2)
        flags = [*change, "--t1", 80, "--dt", 0.25, "--paths", 48, "--seed", 7]
        second = analyze(source, *flags, *kappa, "--no-slopes", "--out", out, "--overwrite")
        assert "dt=0.25, 48 paths, simulated averages over [20, 80]" in second
        assert "d<x>" not in second and "No slopes" not in second
        assert not list(out.glob("slopes.*"))
        page = (out / "report.html").read_text(encoding="utf-8")
        assert "48 paths to t = 80, with a step of 0.25" in page and "the seed 7" in page
        for name in ("report-tables.tex", "report-tables.md"):
            assert "persists" in (out / name).read_text(encoding="utf-8")
        assert verdicts[1]["tolerance"] is None
        assert verdicts[1]["seed"] == long_runs[-1]["seed"] == 7
        second_average = csv_rows(out / "averages.csv")[0]

        if kind == "preset":
            assert "published, kappa = 0.4" in first and "published, kappa = 0.7" in second
            assert verdicts[1]["model"].sigma1 == 0.45
            assert "Did you mean 'sigma1'" in analyze(source, "--set", "sigam1=1", status=2)
            return

    # The logistic model's long-run average and invasion rate are r - σ²/2, whatever its start.
    rate = 1.3 if kind == "parameters" else 1
    verdict = csv_rows(out / "verdicts.csv")[0]
    error = float(verdict["invasion_rate_error"])
    assert abs(float(verdict["invasion_rate"]) - (rate - 0.08)) <= error
    assert plus_minus(verdict["invasion_rate"], error) in page
    assert first_average == pytest.approx(0.92, abs=2e-3)
    assert abs(float(second_average["average"]) - (rate - 0.08)) <= 2 * float(
        second_average["error"]
    )
    assert kind == "parameters" or "from (2)" in page
