"""A command's output is all old or all new, and it touches no file but its own."""

import itertools
import os
import shutil
import signal
import stat
import subprocess
import sys

import pytest
import xarray
from command_line import contents_of, csv_rows, jaxpp, names_in
from helpers import ROOT
from matplotlib import rc_context
from matplotlib.figure import Figure
from scarcity import address_space_limit, full_disk, read_only_folder

import jaxpp as pp
from jaxpp._cli import report, run, staging
from jaxpp._cli.output import OutputFiles, open_output
from jaxpp._io.checkpoints import Checkpoint

SWEEP = """
[model]
preset = "wu-yuan/fig4"
[grid]
sigma1 = [0.2, 0.6]
gamma1 = [0.0, 0.3]
[run]
t1 = 10
paths = 64
dt = 0.125
"""
RESULTS = ["study.csv", "study.nc", "study.png"]
STORED = ROOT / "tests/data/format-1"
INTERRUPTED = 130  # the exit status after Ctrl-C

TABLES = OutputFiles("test", ["a.csv", "b.csv"], [], optional_tables={"c.csv": "old"})
OLD_TABLES = {"a.csv": b"old\n", "b.csv": b"old\n", "c.csv": b"old\n"}
NEW_TABLES = {"a.csv": b"new\n", "b.csv": b"new\n"}


@pytest.fixture
def study(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(SWEEP)
    return path


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def interrupt(*_, **__):
    raise KeyboardInterrupt


def publish(folder, tables):
    with open_output(folder, TABLES, overwrite=True, picture_format="png") as output:
        for name, data in tables.items():
            output.write(name, data)
        output.publish()


def draw_as_a_user(path):
    figure = Figure(figsize=(1, 1))
    figure.suptitle("study")
    figure.savefig(path)


def draw_as_the_first_release(path):
    figure = Figure(figsize=(9, 5.2))
    figure.suptitle("study")
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=110 if path.suffix == ".png" else 300)


def test_an_interruption_at_any_renaming_leaves_all_old_or_all_new(out, monkeypatch):
    replace = os.replace
    outcomes = []
    for fatal_call in range(6):
        publish(out, OLD_TABLES)

        def failing_once(source, target, calls=itertools.count(-fatal_call)):  # noqa: B008
            assert len({path.read_bytes() for path in out.glob("*.csv")}) <= 1, "old beside new"
            if next(calls) == 0:
                raise KeyboardInterrupt
            replace(source, target)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(os, "replace", failing_once)
            publish(out, NEW_TABLES)
        outcomes.append(contents_of(out))
    # Three old files move out, the staged folder is committed, and two new files move in.
    assert outcomes == 4 * [OLD_TABLES] + 2 * [NEW_TABLES]


@pytest.mark.slow
@pytest.mark.parametrize(("fatal_call", "expected"), [(2, OLD_TABLES), (5, NEW_TABLES)])
def test_the_next_command_repairs_what_a_killed_one_left(out, fatal_call, expected):
    publish(out, OLD_TABLES)
    code = f"""
import itertools, os, pathlib, signal
from jaxpp._cli import staging
calls, replace = itertools.count(), os.replace
def fatal(source, target):
    if next(calls) == {fatal_call}:
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)
os.replace = fatal
with staging.exclusive_access(folder := pathlib.Path({str(out)!r})):
    staging.replace_together(folder, {NEW_TABLES}, ["c.csv"])
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == -signal.SIGKILL
    assert contents_of(out) != expected
    with staging.exclusive_access(out):
        pass
    assert contents_of(out) == expected


def test_a_disk_that_fills_during_the_work_leaves_the_old_files(out):
    publish(out, OLD_TABLES)
    with pytest.raises(OSError, match="out/b.csv: .* Make room"), full_disk(10_000):
        publish(out, {"a.csv": b"new\n", "b.csv": bytes(20_000)})
    assert contents_of(out) == OLD_TABLES


def test_overwriting_keeps_each_files_permissions(out):
    publish(out, OLD_TABLES)
    modes = {"a.csv": 0o600, "b.csv": 0o664}
    for name, mode in modes.items():
        (out / name).chmod(mode)
    publish(out, NEW_TABLES)
    assert {path.name: stat.S_IMODE(path.stat().st_mode) for path in out.iterdir()} == modes


@pytest.mark.parametrize("command", ["demo", "reproduce", "run", "analyze"])
def test_a_folder_that_cannot_be_written_is_refused_before_the_work(command, out, monkeypatch):
    arguments = {"run": [STORED / "experiment.toml"], "analyze": ["wu-yuan/fig4"]}.get(command, [])
    for study in ("simulate", "verdict"):
        monkeypatch.setattr(pp, study, lambda *_, **__: pytest.fail("The work began."))
    monkeypatch.setattr(run, "call_study", lambda *_, **__: pytest.fail("The work began."))
    if command == "run":  # The file must be read while we still have the right to.
        experiment = run.read_experiment(arguments[0])
        monkeypatch.setattr(run, "read_experiment", lambda _: experiment)

    (out / "file").touch()
    assert "file is a file" in jaxpp(command, *arguments, "--out", out / "file", status=2)
    with full_disk():
        message = jaxpp(command, *arguments, "--out", out, status=2)
    assert f"Could not write {out}" in message and "Make room" in message
    with read_only_folder() as folder:
        message = jaxpp(command, *arguments, "--out", folder, status=2)
    assert f"Could not write {folder}: Permission denied" in message
    assert names_in(out) == ["file"]


def test_a_mistake_leaves_no_empty_folder(tmp_path):
    assert "Unknown" in jaxpp("analyze", "wu-yuan/fig9", "--out", tmp_path / "out", status=2)
    assert names_in(tmp_path) == []


def test_a_run_beyond_the_memory_limit_is_refused_before_the_work(study, out):
    study.write_text('[model]\npreset = "wu-yuan/fig4"\n[run]\nt1 = 50\ndt = 0.125\npaths = 3e5')
    with address_space_limit(spare=4e9):
        message = jaxpp("run", study, "--out", out, status=2)
    assert str(out / "study.nc") in message and "ulimit -v" in message
    assert names_in(out) == []


@pytest.mark.slow
def test_a_limit_too_low_for_jax_itself_is_refused_before_it_aborts(study, out):
    script = 'ulimit -v 1200000; exec "$0" -m jaxpp run "$1" --out "$2"'
    ended = subprocess.run(
        ["sh", "-c", script, sys.executable, study, out],
        cwd=ROOT,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # Each thread reserves memory on import.
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 2
    assert str(out) in ended.stderr and "ulimit -v" in ended.stderr


@pytest.mark.slow
def test_a_second_command_is_refused_but_another_experiment_may_share_the_folder(
    study, out, monkeypatch
):
    other = shutil.copy(study, study.with_name("other.toml"))
    draw = run.draw

    def draw_after_others_have_run(*arguments):
        monkeypatch.undo()
        message = jaxpp("run", study, "--out", out, "--overwrite", status=2)
        assert f"Another command is writing {out / 'study.nc'}" in message
        jaxpp("run", other, "--out", out, "--overwrite")
        draw(*arguments)

    monkeypatch.setattr(run, "draw", draw_after_others_have_run)
    jaxpp("run", study, "--out", out, "--overwrite")
    assert names_in(out) == ["other.csv", "other.nc", "other.png", *RESULTS]


def test_a_file_that_appears_during_the_work_is_kept(out):
    with open_output(out, TABLES, overwrite=False, picture_format="png") as output:
        output.write("a.csv", b"ours")
        output.write("b.csv", b"ours")
        (out / "b.csv").write_bytes(b"another's")
        with pytest.raises(FileExistsError, match="b.csv exists and was kept"):
            output.publish()
    assert contents_of(out) == {"b.csv": b"another's"}


@pytest.mark.slow
def test_an_interrupted_run_keeps_the_old_results_and_resumes(study, out, monkeypatch):
    jaxpp("run", study, "--out", out)
    before = contents_of(out)
    study.write_text(SWEEP + "seed = 1")
    with monkeypatch.context() as patch:
        patch.setattr(run, "draw", interrupt)
        jaxpp("run", study, "--out", out, "--overwrite", status=INTERRUPTED)
    assert {name: (out / name).read_bytes() for name in RESULTS} == before

    monkeypatch.setattr(Checkpoint, "write", lambda *_: pytest.fail("A chunk was computed again."))
    jaxpp("run", study, "--out", out, "--overwrite")
    assert names_in(out) == RESULTS
    assert (out / "study.csv").read_bytes() != before["study.csv"]


@pytest.mark.slow
@pytest.mark.parametrize("step", ["dt = 0.125", ""], ids=["dt given", "dt chosen"])
def test_a_format_1_unfinished_run_resumes_with_its_own_step(study, out, step):
    study.write_text(SWEEP.replace("dt = 0.125", step))
    shutil.copytree(STORED / "unfinished.nc.parts", out / "study.unfinished.nc.parts")
    jaxpp("run", study, "--out", out)
    assert names_in(out) == RESULTS
    xarray.testing.assert_allclose(pp.load(out / "study.nc"), pp.load(STORED / "sweep.nc"), 1e-4)


@pytest.mark.slow
def test_only_overwrite_discards_an_unfinished_run_with_other_settings(study, out):
    study.write_text(SWEEP.replace("t1 = 10", "t1 = 12"))
    parts = shutil.copytree(STORED / "unfinished.nc.parts", out / "study.unfinished.nc.parts")
    message = jaxpp("run", study, "--out", out, status=2)
    assert "t1 (10.0 there, 12.0 here)" in message and "--overwrite" in message
    assert len(list(parts.glob("chunk-*"))) == 2

    jaxpp("run", study, "--out", out, "--overwrite")
    assert names_in(out) == RESULTS
    assert pp.load(out / "study.nc").attrs["t1"] == 12


@pytest.mark.slow
def test_overwriting_removes_our_stale_picture_but_not_the_users(study, out):
    jaxpp("run", study, "--out", out, "--format", "svg")
    draw_as_the_first_release(out / "study.pdf")  # A user may have the same settings.
    printed = jaxpp("run", study, "--out", out, "--overwrite")
    assert "earlier results: study.svg" in printed
    assert names_in(out) == sorted([*RESULTS, "study.pdf"])


@pytest.mark.parametrize("suffix", ["png", "pdf", "svg"])
def test_the_first_releases_pictures_are_told_from_the_users(out, suffix):
    files = OutputFiles("run", always=["study.nc"], pictures=["study"])
    picture = out / f"study.{suffix}"
    draw_as_the_first_release(picture)
    assert files.left_by_earlier_run(out) == []
    (out / "study.nc").touch()
    assert files.left_by_earlier_run(out) == [picture.name]
    draw_as_a_user(picture)
    assert files.left_by_earlier_run(out) == []


def test_the_first_releases_tables_are_told_from_the_users(out):
    (out / "report.html").touch()
    (out / "slopes.csv").write_bytes(b"state,parameter,slope,se,error\nx,sigma,-0.4,0.0,0.0\n")
    (out / "parameters.csv").write_bytes(b"name,number\nr,1.3\n")
    assert report.FILES.left_by_earlier_run(out) == ["slopes.csv"]


@pytest.mark.slow
def test_a_new_report_replaces_the_whole_of_the_old_one_or_none_of_it(tmp_path, out, monkeypatch):
    path = tmp_path / "model.txt"
    path.write_text("dx = x(r - x) dt + sigma x dB")
    (out / "notes.txt").write_text("mine")
    command = ["analyze", path, "--out", out, "--set", "r=1"]
    jaxpp(*command, "--set", "sigma=0.4")
    draw_as_a_user(out / "averages.pdf")
    before = contents_of(out)
    assert {"slopes.csv", "slopes.pdf", "densities.csv", "densities.pdf"} <= set(before)

    with monkeypatch.context() as patch:
        patch.setattr(report, "render", interrupt)
        jaxpp(*command, "--set", "sigma=2", "--overwrite", status=INTERRUPTED)
    assert contents_of(out) == before

    jaxpp(*command, "--set", "sigma=2", "--overwrite")
    assert csv_rows(out / "verdicts.csv")[0]["verdict"] == "dies out"
    ours = ["averages.csv", "parameters.csv", "paths.pdf", "report.html", "verdicts.csv"]
    ours += ["report-tables.md", "report-tables.tex"]
    assert names_in(out) == sorted([*ours, "averages.pdf", "notes.txt"])
