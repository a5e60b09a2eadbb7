"""Sweeps on executors, among them a real Dask cluster that listens on loopback only."""

import concurrent.futures
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest
from helpers import LOGISTIC, one_state

import jaxpp as pp
from jaxpp._cli.main import main
from jaxpp._execution.threads import map_in_threads

CALL = """
import jaxpp as pp, numpy as np
model = pp.Model(lambda u, p: p.r - u, species={"s": ["x"]}, params={"r": 1}, sigma=[0.3])
def sweep(**options):
    run = {"u0": [1], "t1": 2000, "dt": 0.125, "paths": 2048, "memory": 4e6}
    return pp.sweep(model, {"r": np.linspace(0.5, 1, 16)}, **run, **options)
"""
SMALL = {"u0": [1], "t1": 8, "dt": 0.125, "paths": 64}


def sweep(**options):
    names = {}
    exec(CALL, names)
    return names["sweep"](**options)


@pytest.fixture(scope="module")
def local():
    return sweep()


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    quiet = {"dashboard_address": None, "worker_dashboard_address": None}
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", **quiet}
    loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, scheduler_kwargs=loopback) as cluster, Client(cluster) as client:
        yield client


def wait_for_chunks(out, count=2):
    deadline = time.monotonic() + 240
    while len(list(out.parent.glob(f"{out.name}.parts/chunk-*"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_threads_give_the_local_numbers_and_a_fork_is_refused(capsys):
    model, grid = one_state(lambda u, p: p.r - u, r=1).replace(sigma1=0.3), {"r": [0.5, 1]}
    with ThreadPoolExecutor(2) as pool:
        found = pp.sweep(model, grid, **SMALL, executor=pool, progress=True)
    assert found.equals(pp.sweep(model, grid, **SMALL)) and "100%" in capsys.readouterr().err
    forked = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forked, pytest.raises(ValueError, match="spawn"):
        pp.sweep(model, grid, **SMALL, executor=forked)


def test_a_worker_never_runs_another_model():
    level = [1.0]
    model = one_state(lambda u, p: p.r - u / level[0], r=1)
    level[0] = 2.0
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="Build the model again"):
        pp.sweep(model, {"r": [1]}, **SMALL, executor=pool)


@pytest.mark.slow
def test_a_worker_is_killed_and_another_added(client, local, tmp_path):
    out, (pid,) = tmp_path / "grid.nc", client.run(os.getpid).values()

    def disturb():
        wait_for_chunks(out)
        os.kill(pid, signal.SIGKILL)
        client.cluster.scale(2)

    thread = threading.Thread(target=disturb)
    thread.start()
    assert sweep(out=out, executor=client).equals(local)
    thread.join()
    client.wait_for_workers(2, timeout=120)
    assert pid not in client.run(os.getpid).values()


@pytest.mark.slow
def test_a_killed_caller_resumes_without_its_cluster(client, local, tmp_path):
    out, address = tmp_path / "grid.nc", client.scheduler.address
    call = f"from distributed import Client\nsweep(out={str(out)!r}, executor=Client({address!r}))"
    with subprocess.Popen([sys.executable, "-c", CALL + call]) as caller:
        try:
            wait_for_chunks(out)
        finally:
            caller.kill()
    assert not out.exists() and sweep(out=out).equals(local)


@pytest.mark.slow
def test_an_error_in_a_task_reaches_the_caller(client):
    caller = os.getpid()

    def growth(u, p):
        if os.getpid() != caller:
            raise KeyError("no such table on this worker")
        return p.r - u

    with pytest.raises(KeyError, match="no such table"):
        pp.sweep(one_state(growth, r=1), {"r": [1]}, **SMALL, executor=client)


@pytest.mark.slow
def test_the_command_takes_a_scheduler(client, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(
        'kind = "phase_diagram"\n[model]\npreset = "wu-yuan/fig3"\n'
        "[grid]\nsigma1 = [0.5, 0.9]\nd2 = [0.02, 0.1]\n[options]\nrate_tolerance = 1e-4\n"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(study), "--out", str(tmp_path), "--scheduler", client.scheduler.address])
    signs = pp.load(tmp_path / "study.nc").sign.sel(species="predator")
    assert signs.values.tolist() == [[1, -1], [-1, -1]]


@pytest.mark.slow
def test_spawned_processes_take_lambdas_and_float64():
    model = one_state(lambda u, p: p.r - u, r=1).replace(sigma1=0.3)
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with jax.enable_x64(True), pool:
        here, there = (
            pp.sensitivity(model, "r", of=lambda s: s.final**2, **SMALL, executor=x)
            for x in (None, pool)
        )
    np.testing.assert_array_equal(here.gradient, there.gradient)


class Failing(concurrent.futures.Executor):
    def __init__(self, error):
        self.error = error

    def submit(self, *arguments):
        future = concurrent.futures.Future()
        future.set_exception(self.error)
        return future


def test_a_finished_file_needs_no_worker_and_dying_workers_are_explained(tmp_path):
    from distributed import KilledWorker

    run = {"u0": [1], "t1": 1, "dt": 0.25, "paths": 8, "out": tmp_path / "a.nc"}
    call, dying = (
        partial(pp.sweep, LOGISTIC, {"r": [1, 2]}, **run),
        Failing(KilledWorker("", None, 3)),
    )
    with pytest.raises(OSError, match="Workers of executor died"):
        call(executor=dying)
    assert call().equals(call(executor=dying))


def test_more_tasks_are_sent_once_a_cluster_has_grown():
    limits, together = iter([1, 1, 1, 1]), threading.Barrier(8, timeout=60)

    def work(k):
        return k if k < 2 else together.wait() * 0 + k  # the last eight must all run at once

    assert list(map_in_threads(work, range(10), lambda: next(limits, 8))) == list(range(10))
