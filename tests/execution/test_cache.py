"""Compiled programs outlast their process, in a private folder, and never give a stale number."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT
from jax.experimental.compilation_cache import compilation_cache

from jaxpp._execution import compiling, persistent_cache
from jaxpp._execution.xla_options import ProgramKind

SEASONAL_MODEL = """
import sys
import jax.monitoring, jax.numpy as jnp, numpy as np
import jaxpp as pp

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
days = np.arange(365.0)
for summer in map(float, sys.argv[1:]):
    capacity = np.where((days >= 30) & (days < 330), summer, 1.0)
    growth = lambda u, p, t: [jnp.interp(t, days, capacity) - u[0]]
    model = pp.Model(growth, species={"prey": ["x"]}, sigma=[0.1])
    print(pp.simulate(model, [1], 364, 0.125, paths=64).time_average.mean())
print(events.count("/jax/compilation_cache/cache_hits"))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch, set_in_jax):
    """An empty cache, under JAX's defaults even if the developer has chosen others."""
    monkeypatch.setenv("JAXPP_CACHE", str(tmp_path))
    defaults = {"jax_compilation_cache_dir": None, "jax_persistent_cache_min_compile_time_secs": 1}
    for name, value in defaults.items():
        monkeypatch.delenv(name.upper(), raising=False)
        set_in_jax(name, value)
    return tmp_path / "compiled"


@pytest.fixture
def set_in_jax():
    """Change a setting of JAX as a user would, for one test."""
    before = {}

    def update(name, value):
        before.setdefault(name, jax.config.values[name])
        jax.config.update(name, value)

    yield update
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def doubled(factor):
    """Twice the factor, from a program that is compiled as if by a new process."""
    two = np.float32(2)
    function = jax.jit(lambda x: factor * x)
    program = compiling.compiled(function, (), (two,), jax.devices()[0], ProgramKind())
    return float(program(two))


def entries(folder):
    return sorted(folder.glob("*-cache"))


def test_an_edited_table_gives_a_new_answer_in_this_process_and_the_next(folder):
    def averages_and_hits(*summers):
        command = [sys.executable, "-c", SEASONAL_MODEL, *summers]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
        assert "Error" not in done.stderr
        *averages, hits = map(float, done.stdout.split())
        return averages, hits

    def exact(summer):
        """The mean capacity less σ² / 2, since x ends where it began."""
        return pytest.approx(1 + (summer - 1) * 300 / 364 - 0.1**2 / 2, abs=0.003)

    averages, _ = averages_and_hits("2", "3")
    assert averages == [exact(2), exact(3)]
    averages, hits = averages_and_hits("4", "2")
    assert averages == [exact(4), exact(2)]
    assert hits >= 1


def test_the_folder_is_private_and_bounded(folder, monkeypatch):
    assert doubled(3.0) == 6
    (first,) = entries(folder)
    assert folder.stat().st_mode & 0o777 == 0o700

    monkeypatch.setattr(persistent_cache, "MOST_BYTES", int(2.5 * first.stat().st_size))
    assert [doubled(factor) for factor in (4.0, 5.0, 6.0)] == [8, 10, 12]
    assert len(entries(folder)) == 2
    assert not first.exists()


def test_a_damaged_entry_is_compiled_afresh(folder):
    doubled(3.0)
    (entry,) = entries(folder)
    entry.write_bytes(entry.read_bytes()[:-9])
    with pytest.warns(UserWarning, match="Error reading persistent compilation cache"):
        assert doubled(3.0) == 6


def test_the_settings_and_the_programs_of_the_user_are_left_alone(folder):
    before = dict(jax.config.values)
    doubled(3.0)
    assert dict(jax.config.values) == before
    jax.jit(lambda x: jnp.sin(x) * 17)(1.0)
    assert len(entries(folder)) == 1


def test_a_folder_that_the_user_gives_jax_later_wins(folder, tmp_path, set_in_jax):
    doubled(3.0)
    set_in_jax("jax_compilation_cache_dir", str(tmp_path / "mine"))
    set_in_jax("jax_persistent_cache_min_compile_time_secs", 0)
    doubled(4.0)
    assert len(entries(folder)) == 1
    assert len(entries(tmp_path / "mine")) == 1


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jax_enable_compilation_cache", False),
        ("jax_persistent_cache_min_compile_time_secs", 600),
        ("jax_compilation_cache_max_size", 10),
    ],
)
@pytest.mark.filterwarnings("ignore:Cache value for key")
def test_other_settings_of_the_user_win(name, value, folder, set_in_jax):
    set_in_jax(name, value)
    assert doubled(3.0) == 6
    assert not entries(folder)


@pytest.mark.parametrize("obstacle", ["switched off", "a file", "open to others", "another owner"])
def test_an_unfit_folder_is_not_used(obstacle, folder, tmp_path, monkeypatch):
    if obstacle == "switched off":
        monkeypatch.setenv("JAXPP_CACHE", "off")
        monkeypatch.chdir(tmp_path)
    elif obstacle == "a file":
        folder.touch()
    elif obstacle == "open to others":
        folder.mkdir()
        folder.chmod(0o777)
    else:
        monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    assert doubled(3.0) == 6
    assert not list(tmp_path.rglob("*-cache"))


def test_a_task_for_the_wait_runs_once_and_cannot_fail_a_compilation():
    done = []
    compiling.while_compiling(lambda: done.append(1) or 1 / 0)
    assert (doubled(5.0), done) == (10, [1])
    assert (doubled(6.0), done) == (12, [1])


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_gives_the_same_numbers(folder):
    code = """import jaxpp as pp
model = pp.Model.from_equations("dx = x(1 - a x) dt + 0.4 x dB", {"a": 1})
print(pp.long_run(model, average="a x").value.item())
"""

    def average():
        return float(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT))

    first = average()
    stored = entries(folder)
    assert first == pytest.approx(0.92, rel=1e-5)
    assert stored
    assert average() == first
    assert entries(folder) == stored
