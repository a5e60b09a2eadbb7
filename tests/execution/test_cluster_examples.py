"""The Slurm examples run as shipped, with stand-ins for Slurm's commands, on loopback.

Each process replaces the large sweep by a report of the addresses on which it listens.
"""

import json
import os
import socket
import subprocess
import sys

import jax
import pytest
from helpers import ROOT

LISTENING = """
import psutil

def listening():
    sockets = psutil.Process().net_connections("tcp")
    return sorted({x.laddr.ip.removeprefix("::ffff:") for x in sockets if x.status == "LISTEN"})
"""

JAX_TASK = """
import json, os, pathlib, runpy, socket, ssl, sys, types
import jax

def coordinator_speaks_tls():
    host, port = os.environ["JAX_COORDINATOR_ADDRESS"].split(":")
    certificate = os.environ["JAX_MTLS_CERT_FILE"]
    context = ssl.create_default_context(cafile=certificate)
    context.load_cert_chain(certificate, os.environ["JAX_MTLS_KEY_FILE"])
    context.check_hostname = False
    context.set_alpn_protocols(["h2"])
    try:
        with context.wrap_socket(socket.create_connection((host, int(port)), timeout=60)):
            return True
    except (ssl.SSLError, ConnectionError):
        return False

def sweep(*arguments, **options):
    keys = pathlib.Path(os.environ["JAX_MTLS_KEY_FILE"]).parent
    report = {
        "processes": jax.process_count(),
        "listening": listening(),
        "tls": coordinator_speaks_tls(),
        "mode": keys.stat().st_mode & 0o777,
    }
    pathlib.Path(f"report-{jax.process_index()}.json").write_text(json.dumps(report))

preset = lambda name: types.SimpleNamespace(model=None)
sys.modules["jaxpp"] = types.SimpleNamespace(sweep=sweep, preset=preset)
sys.argv = sys.argv[1:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""

DASK_CALLER = """
import json, pathlib, runpy, sys, types

def sweep(*arguments, executor, **options):
    executor.wait_for_workers(1, timeout=200)
    workers = executor.run(listening)
    report = {
        "addresses": [executor.scheduler.address, *workers],
        "listening": sorted({*listening(), *(ip for ips in workers.values() for ip in ips)}),
        "encrypted": executor.security.require_encryption,
    }
    pathlib.Path("report.json").write_text(json.dumps(report))

preset = lambda name: types.SimpleNamespace(model=None)
sys.modules["jaxpp"] = types.SimpleNamespace(sweep=sweep, preset=preset)
sys.argv = sys.argv[1:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def run_with_commands(command, folder, scripts, **variables):
    for name, text in scripts.items():
        (folder / name).write_text(f"#!/bin/bash\n{text}\n")
        (folder / name).chmod(0o755)
    variables |= {"PATH": f"{folder}:{os.environ['PATH']}", "HOME": str(folder)}
    subprocess.run(command, cwd=folder, env=os.environ | variables, check=True, timeout=400)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def test_the_jax_example_binds_one_address_and_uses_tls_where_jax_has_it(tmp_path):
    (tmp_path / "task.py").write_text(LISTENING + JAX_TASK)
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    task = f'{sys.executable} task.py "${{@:3}}"'
    srun = f"""
        export SLURM_STEP_NODELIST=127.0.0.1 SLURM_NTASKS=2 SLURM_LOCALID=0
        SLURM_PROCID=1 {task} &
        SLURM_PROCID=0 {task} && wait $!
    """
    run_with_commands(
        ["bash", "experiments/cluster_sweep.sbatch"],
        tmp_path,
        {"srun": srun},
        SLURM_JOB_ID="7",
        SLURMD_NODENAME="127.0.0.1",
        COORDINATOR_PORT=str(free_port()),
    )

    first, second = (json.loads((tmp_path / f"report-{k}.json").read_text()) for k in (0, 1))
    assert first["processes"] == 2
    assert first["listening"] == ["127.0.0.1"]
    assert second["listening"] == []
    assert first["tls"] == hasattr(jax.config, "jax_mtls_cert_file")
    assert first["mode"] == 0o700
    assert not list(tmp_path.rglob("key.pem"))


@pytest.mark.slow
def test_the_dask_example_binds_one_interface_and_uses_tls(tmp_path):
    (tmp_path / "caller.py").write_text(LISTENING + DASK_CALLER)
    # A job's number is that of its process group, which is all that scancel then ends.
    slurm = {
        "sbatch": 'cp "$1" job.sh; set -m; bash job.sh >job.log 2>&1 & echo "Submitted job $!"',
        "scancel": 'kill -- "-$1"',
    }
    example = ROOT / "experiments/dask_sweep.py"
    run_with_commands([sys.executable, "caller.py", example, "grid.nc", "lo"], tmp_path, slurm)

    report = json.loads((tmp_path / "report.json").read_text())
    assert len(report["addresses"]) == 2
    assert all(address.startswith("tls://127.0.0.1:") for address in report["addresses"])
    assert report["listening"] == ["127.0.0.1"]
    assert report["encrypted"]
