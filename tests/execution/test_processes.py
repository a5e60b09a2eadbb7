"""Nothing is lost: real processes are killed, starved of disk, doubled and distributed."""

import ipaddress
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time

import jax
import psutil
import pytest
import sweep_process
import xarray
from helpers import FIG4, ROOT

import jaxpp as pp


@pytest.fixture(scope="module", autouse=True)
def on_the_cpu():
    """The other processes keep to the CPU, and a GPU would round their sums differently."""
    with jax.default_device("cpu"):
        yield


@pytest.fixture(scope="module")
def unbroken(on_the_cpu):
    return sweep_process.sweep()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "grid.nc"


@pytest.fixture
def start(out):
    started = []

    def start(*arguments, **variables):
        env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        command = [sys.executable, sweep_process.__file__, str(out), *map(str, arguments)]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        # A shell starts background jobs with SIGINT ignored, which a child would inherit.
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        started.append(
            subprocess.Popen(command, env=env | {"JAX_PLATFORMS": "cpu"} | variables, **options)
        )
        signal.signal(signal.SIGINT, previous)
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def chunks(out):
    return sorted(out.parent.glob("grid.nc.parts/chunk-*.npz"))


def wait_for_chunks(out, process, count=3):
    deadline = time.monotonic() + 180
    while len(chunks(out)) < count:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def assert_resumes(out, unbroken, monkeypatch, redone=0):
    assert not out.exists()
    kept, written, write = len(chunks(out)), [], pp._io.checkpoints.Checkpoint.write

    def record(store, index, table):
        written.append(index)
        write(store, index, table)

    monkeypatch.setattr(pp._io.checkpoints.Checkpoint, "write", record)
    xarray.testing.assert_equal(sweep_process.sweep(out), unbroken)
    assert len(written) == max(written) + 1 - kept + redone
    assert [path.name for path in out.parent.iterdir()] == ["grid.nc"]


@pytest.mark.slow
def test_kill_second_writer_other_settings_and_damage(start, out, unbroken, monkeypatch):
    process = start()
    wait_for_chunks(out, process, 6)
    process.send_signal(signal.SIGSTOP)
    with pytest.raises(FileExistsError, match="Another process is writing"):
        sweep_process.sweep(out)
    process.kill()
    process.wait()
    before = [path.read_bytes() for path in chunks(out)]
    with pytest.raises(FileExistsError, match="seed"):
        sweep_process.sweep(out, seed=1)
    assert [path.read_bytes() for path in chunks(out)] == before

    cut, flipped, copied, *_ = chunks(out)
    cut.write_bytes(before[0][:100])
    middle = len(before[1]) // 4
    flipped.write_bytes(
        before[1][:middle] + bytes([before[1][middle] ^ 1]) + before[1][middle + 1 :]
    )
    copied.write_bytes(before[3])
    (cut.parent / "manifest.json").write_text("{")
    assert_resumes(out, unbroken, monkeypatch, redone=3)


def test_ctrl_c(start, out, unbroken, monkeypatch):
    process = start()
    wait_for_chunks(out, process)
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    assert_resumes(out, unbroken, monkeypatch)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_full_disk(start, out, unbroken, monkeypatch):
    process = start()
    wait_for_chunks(out, process)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (200, 200))  # writes now fail part-way
    assert "make room and repeat the call" in process.communicate(timeout=60)[1]
    assert_resumes(out, unbroken, monkeypatch)


@pytest.mark.slow
def test_four_devices(start, out, unbroken):
    process = start(XLA_FLAGS="--xla_force_host_platform_device_count=4")
    printed, errors = process.communicate(timeout=300)
    assert printed.split()[1:] == ["4"], errors
    xarray.testing.assert_equal(pp.load(out), unbroken)


def start_pair(start, **variables):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [start(rank, port, **variables) for rank in (0, 1)]


@pytest.mark.slow
def test_two_processes_on_loopback(start, out, unbroken):
    pair = start_pair(start)
    wait_for_chunks(out, pair[0])
    sockets = [c for process in pair for c in psutil.Process(process.pid).net_connections()]
    hosts = [end.ip.removeprefix("::ffff:") for c in sockets for end in (c.laddr, c.raddr) if end]
    assert hosts and all(ipaddress.ip_address(host).is_loopback for host in hosts)
    for process in pair:
        printed, errors = process.communicate(timeout=300)
        assert printed.split()[-2:] == [str(float(unbroken.time_average.sum())), "1"], errors
    xarray.testing.assert_equal(pp.load(out), unbroken)
    assert [path.name for path in out.parent.iterdir()] == ["grid.nc"]


@pytest.mark.slow
def test_a_lost_worker(start, out, unbroken):
    leader, worker = start_pair(start, PEER_MAY_BE_LOST="1")
    wait_for_chunks(out, leader, 8)
    worker.kill()
    errors = leader.communicate(timeout=300)[1]
    assert out.exists(), errors
    xarray.testing.assert_equal(sweep_process.sweep(out), unbroken)


def test_a_format_1_unfinished_sweep_resumes(tmp_path):
    stored = ROOT / "tests/data/format-1"
    shutil.copytree(stored / "unfinished.nc.parts", tmp_path / "unfinished.nc.parts")
    grid = {"sigma1": [0.2, 0.6], "gamma1": [0.0, 0.3]}
    result = pp.sweep(
        FIG4, grid, u0=(1, 1, 1), t1=10, dt=0.125, paths=64, out=tmp_path / "unfinished.nc"
    )
    xarray.testing.assert_allclose(result, pp.load(stored / "sweep.nc"), rtol=1e-4)
