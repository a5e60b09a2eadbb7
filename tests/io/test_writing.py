"""`save` and `out=` keep permissions, leave no litter, and name the path when they fail."""

import errno
import os
import signal
import stat
import subprocess
import sys

import numpy as np
import pytest
import xarray
from helpers import LOGISTIC, ROOT
from scarcity import address_space_limit, full_disk, read_only_folder

import jaxpp as pp
from jaxpp._execution import grid_moments
from jaxpp._io import atomic_write

OLD = xarray.Dataset({"rate": 0.5})
NEW = xarray.Dataset({"rate": 0.7})


@pytest.fixture(params=["with unnamed files", "without them, as on macOS or NFS"])
def either_system(request, monkeypatch):
    if request.param.startswith("without"):
        monkeypatch.setattr(atomic_write, "_open_unnamed", lambda _: None)


def sweep(out):
    return pp.sweep(LOGISTIC, {"r": [0.5, 1]}, u0=[1], t1=8, dt=0.125, paths=64, out=out)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_overwriting_keeps_the_permissions(tmp_path, either_system, mode):
    path = tmp_path / "rate.nc"
    pp.save(OLD, path)
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode

    path.chmod(mode)
    pp.save(NEW, path, overwrite=True)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert pp.load(path).rate == 0.7
    assert sorted(os.listdir(tmp_path)) == ["plain", "rate.nc"]


def test_a_file_that_appears_during_a_save_is_kept(tmp_path, either_system, monkeypatch):
    path = tmp_path / "rate.nc"
    monkeypatch.setattr(os, "fsync", lambda _: path.write_text("another's"))
    with pytest.raises(FileExistsError, match="rate.nc: another process wrote it"):
        pp.save(NEW, path)
    assert path.read_text() == "another's"
    assert os.listdir(tmp_path) == ["rate.nc"]


def test_a_full_disk_is_named_and_the_old_file_stays(tmp_path, either_system):
    path = tmp_path / "rate.nc"
    pp.save(OLD, path)
    large = xarray.Dataset({"rate": ("point", np.ones(100_000))})
    with pytest.raises(OSError, match="rate.nc: .* Make room") as caught, full_disk(100_000):
        pp.save(large, path, overwrite=True)
    assert caught.value.errno == errno.EFBIG
    assert pp.load(path).rate == 0.5
    assert os.listdir(tmp_path) == ["rate.nc"]


def test_a_sweep_is_refused_before_its_work_if_out_cannot_be_written(tmp_path, monkeypatch):
    sweep(tmp_path / "first.nc")  # All imports are then done, which need root's rights here.
    monkeypatch.setattr(
        grid_moments, "_measure_points", lambda *_, **__: pytest.fail("The work began.")
    )
    with read_only_folder() as folder:
        with pytest.raises(PermissionError, match=f"{folder / 'grid.nc'}: Permission denied"):
            sweep(folder / "grid.nc")
        with pytest.raises(PermissionError, match=f"{folder / 'rate.nc'}: Permission denied"):
            pp.save(OLD, folder / "rate.nc")
    with pytest.raises(OSError, match="grid.nc: .* Make room"), full_disk():
        sweep(tmp_path / "grid.nc")
    with pytest.raises(NotADirectoryError, match="first.nc is a file"):
        sweep(tmp_path / "first.nc" / "grid.nc")
    assert os.listdir(tmp_path) == ["first.nc"]


def test_a_result_too_large_for_the_memory_limit_is_refused_by_name(tmp_path):
    large = xarray.Dataset({"rate": ("point", np.broadcast_to(1.0, 10**9))})
    with pytest.raises(MemoryError, match="rate.nc takes 20 GB"), address_space_limit(spare=4e9):
        pp.save(large, tmp_path / "rate.nc")
    assert os.listdir(tmp_path) == []


def save_and_get_killed(path, preparation=""):
    code = f"""
import os, signal, xarray
from jaxpp._io import atomic_write as writing
from jaxpp._io.result_files import save
{preparation}
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
save(xarray.Dataset({{"rate": 0.7}}), {str(path)!r}, overwrite=True)
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == -signal.SIGKILL


@pytest.mark.slow
def test_a_killed_save_leaves_the_old_file_and_no_lasting_litter(tmp_path):
    path = tmp_path / "rate[1].nc"
    pp.save(OLD, path)
    if unnamed := atomic_write._open_unnamed(tmp_path):
        unnamed.close()
        save_and_get_killed(path)
        assert os.listdir(tmp_path) == [path.name]

    # Where every file must have a name, the next save clears up.
    save_and_get_killed(path, "writing._open_unnamed = lambda _: None")
    assert pp.load(path).rate == 0.5
    assert len(os.listdir(tmp_path)) == 2
    pp.save(NEW, path, overwrite=True)
    assert os.listdir(tmp_path) == [path.name]
