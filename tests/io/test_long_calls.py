"""Every long call takes the same options, with the same meanings, and resumes."""

import dataclasses
import inspect
import json
import pickle
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import long_calls
import numpy as np
import pandas
import pytest
import xarray
from helpers import LOGISTIC, ROOT
from long_calls import CALLS, MODEL, WINDOW, interrupt, watching_batches

import jaxpp as pp
from jaxpp._io import journal

SAMPLES = ROOT / "tests/data/format-1-calls"
DEFAULTS = {
    "seed": None,
    "budget": None,
    "progress": None,
    "executor": None,
    "out": None,
    "overwrite": False,
}
# These run one ensemble of paths in memory. The manual names them, and their long counterparts.
ONE_ENSEMBLE = {
    "simulate",
    "suggest_dt",
    "stationary_histogram",
    "stationary_covariance",
    "check_kappa",
}

invasion_rate = CALLS["invasion_rate"]
long_run = CALLS["long_run"]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "result.nc"


def files_beside(out):
    return [path.name for path in out.parent.iterdir()]


def journal_files(out):
    return sorted(out.parent.glob(f"{out.name}.parts/journal-*.zip"))


def assert_same(result, expected):
    """Compare two results, down to the class of each part and the last digit of each number."""
    if isinstance(expected, np.generic):
        expected = expected.item()
    if isinstance(result, np.generic):
        result = result.item()
    assert type(result) is type(expected)

    if isinstance(expected, xarray.Dataset):
        xarray.testing.assert_equal(result, expected)
    elif isinstance(expected, dict):
        assert list(result) == list(expected)
        assert_same(list(result.values()), list(expected.values()))
        if type(expected) is not dict:
            assert_same(vars(result), vars(expected))
    elif isinstance(expected, list | tuple):
        for part, expected_part in zip(result, expected, strict=True):
            assert_same(part, expected_part)
    elif dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same(getattr(result, field.name), getattr(expected, field.name))
    else:
        np.testing.assert_array_equal(result, expected, strict=True)


def test_every_call_that_simulates_takes_the_same_options():
    long = set()
    for name, function in inspect.getmembers(pp, inspect.isfunction):
        parameters = inspect.signature(function).parameters
        if "seed" in parameters and name in pp.__all__ and name not in ONE_ENSEMBLE:
            long.add(name)
            assert {option: parameters[option].default for option in DEFAULTS} == DEFAULTS, name
            assert all(parameters[o].kind == inspect.Parameter.KEYWORD_ONLY for o in DEFAULTS), name

    # `bound_sensitivity` hands its options on to `sensitivity`.
    assert long == {*CALLS, "bound_sensitivity"}
    manual = (ROOT / "docs/scaling.md").read_text(encoding="utf-8")
    assert [name for name in long | ONE_ENSEMBLE if f"`{name}`" not in manual] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_call_resumes_and_is_stored_and_runs_again(name, out, capsys):
    call = CALLS[name]
    with watching_batches() as batches:
        unbroken = call(seed=3)
    first_part = len(batches) // 2
    assert first_part > 0

    interrupt(call, first_part, seed=3, out=out)
    with watching_batches() as resumed_batches:
        assert_same(call(seed=3, out=out), unbroken)
    assert len(resumed_batches) == len(batches) - first_part
    assert files_beside(out) == [out.name]

    with watching_batches(limit=0):
        assert_same(call(seed=3, out=out), unbroken)
        with pytest.raises(FileExistsError, match="seed"):
            call(seed=4, out=out)
    assert_same(pp.load(out), unbroken)
    assert_same(pickle.loads(pickle.dumps(unbroken)), unbroken)

    capsys.readouterr()
    with ThreadPoolExecutor(2, "worker") as pool, watching_batches() as threads:
        assert_same(pp.rerun(out, executor=pool, progress=True), unbroken)
    assert {thread.partition("_")[0] for thread in threads} == {"worker"}
    assert "%|" in capsys.readouterr().err


@pytest.mark.slow
def test_a_killed_call_resumes_and_a_second_process_is_refused(out):
    with watching_batches() as batches:
        unbroken = long_run()

    process = subprocess.Popen([sys.executable, long_calls.__file__, str(out)])
    try:
        deadline = time.monotonic() + 300
        while not journal_files(out):
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
        for overwrite in (False, True):
            with pytest.raises(FileExistsError, match="Another process is writing"):
                long_run(out=out, overwrite=overwrite)
    finally:
        process.kill()
        process.wait()

    with watching_batches() as resumed_batches:
        assert_same(long_run(out=out), unbroken)
    assert 0 < len(resumed_batches) < len(batches)
    assert files_beside(out) == [out.name]


def test_unfinished_work_is_kept_from_another_question(out):
    interrupt(invasion_rate, 2, out=out)
    # A slow machine writes the journal in more files than a quick one.
    before = {file: file.read_bytes() for file in journal_files(out)}
    assert before
    with pytest.raises(FileExistsError, match=r"h \(0.4 there, 0.5 here\)"):
        pp.invasion_rate(MODEL.replace(h=0.5), "x", out=out)
    with pytest.raises(FileExistsError, match=r"kind \(invasion_rate there, verdict here\)\. It"):
        pp.verdict(MODEL, out=out)
    with pytest.raises(ValueError, match="executor must be"):
        invasion_rate(out=out, executor="cluster")
    assert {file: file.read_bytes() for file in journal_files(out)} == before


def test_a_journal_is_not_trusted_without_its_manifest(out):
    """The other model asks for the same simulations, and differs only in its equation."""
    other = pp.Model.from_equations("dx = x(2 − h − x) dt + σ x dB", {"h": 0.4, "sigma": 0.4})
    interrupt(invasion_rate, 1, out=out, **WINDOW)
    (file,) = journal_files(out)
    (file.parent / "manifest.json").write_text("{")
    interrupt(pp.invasion_rate, 0, model=other, species="x", out=out, **WINDOW)
    assert journal_files(out) == []


def test_overwrite_replaces_a_result_only_once_the_new_one_is_ready(out):
    first = invasion_rate(out=out)
    with pytest.raises(ValueError, match="tolerance"):
        invasion_rate(tolerance=-1, out=out, overwrite=True)
    interrupt(invasion_rate, 1, seed=2, out=out, overwrite=True)
    interrupt(invasion_rate, 2, seed=1, out=out, overwrite=True)
    assert_same(pp.load(out), first)

    with watching_batches() as batches:
        unbroken = invasion_rate(seed=1)
    with watching_batches() as resumed_batches:
        invasion_rate(seed=1, out=out, overwrite=True)
    assert len(resumed_batches) == len(batches) - 2
    assert_same(pp.load(out), unbroken)
    assert_same(invasion_rate(seed=1, out=out), unbroken)
    assert files_beside(out) == [out.name]
    with pytest.raises(ValueError, match="overwrite applies to the file out"):
        invasion_rate(overwrite=True)


@pytest.mark.slow
def test_a_refused_question_leaves_nothing_in_the_way(out):
    with pytest.raises(ValueError, match="Widen bracket"):
        pp.threshold(MODEL, "x", "h", (0.1, 0.2), out=out)
    assert files_beside(out) == []


@pytest.mark.slow
def test_one_question_may_be_written_in_several_ways(out):
    first = invasion_rate(u0=(0.5,), out=out)
    with watching_batches(limit=0):
        for u0 in ([0.5], np.array([0.5]), {"x": 0.5}, pandas.Series({"x": 0.5}), 0.5):
            assert_same(invasion_rate(u0=u0, seed=0, scheme="split", out=str(out)), first)


@pytest.mark.slow
def test_a_key_is_stored_and_can_give_way_to_a_seed(out):
    with_key = invasion_rate(key=jax.random.key(5), control_variates=False, out=out, **WINDOW)
    assert_same(pp.rerun(out), with_key)
    assert_same(pp.rerun(out, seed=5), with_key)
    assert pp.rerun(out, seed=6).value != with_key.value


@pytest.mark.slow
def test_a_stored_result_gives_its_warnings_again(out):
    with pytest.warns(pp.JaxppWarning, match="above the tolerance") as first:
        invasion_rate(tolerance=1e-12, budget=1e6, out=out)
    with pytest.warns(pp.JaxppWarning) as second, watching_batches(limit=0):
        invasion_rate(tolerance=1e-12, budget=1e6, out=out)
    assert [str(warning.message) for warning in second] == [str(w.message) for w in first]


def test_a_record_cannot_choose_where_a_rerun_writes(out):
    invasion_rate(out=out)
    stored = xarray.load_dataset(out)
    settings = json.loads(stored.attrs["settings"])
    settings["arguments"]["out"] = str(out.with_name("other.nc"))
    with pytest.raises(ValueError, match="'out', which jaxpp never stores"):
        pp.rerun(stored.assign_attrs(settings=json.dumps(settings)))


def test_a_result_can_be_saved_afterwards(out):
    attractor = pp.Attractor(("x",), chance=0.25, chance_se=0.01, value=-np.inf, se=np.nan)
    rate = dataclasses.replace(invasion_rate(), attractors=(attractor,))
    pp.save(rate, out)
    assert_same(pp.load(out), rate)
    with pytest.raises(ValueError, match="no settings to repeat"):
        pp.rerun(out)

    stored = xarray.load_dataset(out)
    edited = stored.attrs["object"].replace("Attractor", "Model")
    pp.save(stored.assign_attrs(object=edited), out, overwrite=True)
    with pytest.raises(ValueError, match="cannot read"):
        pp.load(out)


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: pp.sweep(MODEL, {"h": [0.2, 0.3]}, **options),
        lambda **options: pp.sensitivity(MODEL, "h", **options),
        lambda **options: pp.phase_diagram(MODEL, {"h": [0, 1], "sigma": [0, 1]}, **options),
        lambda **options: pp.invasion_rate(MODEL, "x", **options),
        lambda **options: pp.threshold(MODEL, "x", "h", (0.5, 1.2), **options),
    ],
)
def test_fixed_settings_beyond_the_budget_are_refused_at_once(call, out):
    work = WINDOW["paths"] * WINDOW["t1"] / WINDOW["dt"]
    with watching_batches(limit=0), pytest.raises(ValueError, match="beyond the budget"):
        call(budget=work - 1, out=out, **WINDOW)
    assert files_beside(out) == []
    interrupt(call, 0, budget=8 * work, **WINDOW)  # It gets as far as simulating.


def test_what_cannot_work_under_a_trace_is_refused(out):
    def traced(**options):
        return jax.jit(lambda model: pp.invasion_rate(model, "x", **WINDOW, **options).value)

    with pytest.raises(ValueError, match="out cannot be used under jit"):
        traced(out=out)(MODEL)
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="executor cannot be used"):
        traced(executor=pool)(MODEL)
    with pytest.raises(ValueError, match="beyond the budget"):
        traced(budget=10)(MODEL)
    with pytest.raises(pp.JaxppWarning, match="No progress can be shown"):
        traced(progress=True)(MODEL)
    assert files_beside(out) == []


def test_a_full_journal_costs_only_the_resuming(out, monkeypatch, capsys):
    monkeypatch.setattr(journal, "_MOST_BYTES", 0)
    assert_same(invasion_rate(out=out), invasion_rate())
    assert capsys.readouterr().err.count("keeps no more simulations") == 1


@pytest.mark.slow
def test_the_results_of_the_short_calls_can_be_pickled_too():
    preset = pp.preset("wu-yuan/fig3")
    results = [
        pp.simulate(LOGISTIC, [1], 4, 0.25, paths=4, save_every=4),
        pp.suggest_dt(LOGISTIC, [1], 4),
        pp.table(invasion_rate()),
        preset,
        pp.persistence_bounds(preset.model),
        pp.wu_yuan_theorems(preset.model),
    ]
    for result in results:
        copy = pickle.loads(pickle.dumps(result))
        assert (type(copy), repr(copy)) == (type(result), repr(result))


def test_the_stored_samples_open():
    """In this model, x grows at 1 − h − σ²/2 while it is rare, which is also its mean."""
    growth = 1 - 0.4 - 0.4**2 / 2
    assert pp.load(SAMPLES / "invasion_rate.nc").value == pytest.approx(growth, abs=1e-4)
    assert pp.load(SAMPLES / "invasion_graph.nc").communities == ((), ("x",))

    verdicts = pp.load(SAMPLES / "verdict.nc")
    assert verdicts["x"].outcome == "persists"
    assert verdicts.graph.rates[()]["x"].value == pytest.approx(growth, abs=1e-4)

    (root,) = pp.load(SAMPLES / "threshold.nc").roots
    assert root.value == pytest.approx(0.92, abs=1e-3)
    assert root.slopes["sigma"] == pytest.approx(-0.4, abs=1e-2)

    best = pp.load(SAMPLES / "maximize.nc")
    assert abs(best.point["h"] - 0.46) <= best.point_error["h"]
    assert best.searched["value"].max() == pytest.approx(0.46**2, rel=0.05)


def test_the_stored_samples_are_read_back_and_resumed(tmp_path):
    folder = shutil.copytree(SAMPLES, tmp_path / "samples")
    for name in ("invasion_rate", "verdict", "invasion_graph", "threshold", "maximize"):
        with watching_batches(limit=0):
            assert_same(CALLS[name](out=folder / f"{name}.nc"), pp.load(SAMPLES / f"{name}.nc"))

    resumed = invasion_rate(out=folder / "unfinished.nc")
    assert float(resumed.value) == pytest.approx(float(invasion_rate().value), rel=1e-5)
    assert not (folder / "unfinished.nc.parts").exists()
