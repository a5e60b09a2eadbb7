"""What is assumed of the file system, of other readers, and of JAX's settings."""

import os
import stat

import h5py
import jax
import xarray

import jaxpp as pp
from jaxpp._execution.threads import map_in_threads


def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    synced, path = [], tmp_path / "result.nc"

    def record(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.exists()))

    monkeypatch.setattr(os, "fsync", record)
    pp.save(xarray.Dataset({"rate": 0.5}), path)
    assert synced == [(False, False), (True, True)]


def test_whole_attributes_are_written_in_32_bits_where_they_fit(tmp_path):
    result = xarray.Dataset({"rate": 0.5}, attrs={"paths": 256, "large": 2**40})
    pp.save(result, tmp_path / "result.nc")
    with h5py.File(tmp_path / "result.nc") as file:
        sizes = [file.attrs[name].itemsize for name in ("jaxpp_format", "paths", "large")]
    assert sizes == [4, 4, 8] and pp.load(tmp_path / "result.nc").large == 2**40
    assert type(result.attrs["paths"]) is int


def test_worker_threads_have_the_settings_of_the_caller():
    names = ("jax_enable_x64", "jax_default_matmul_precision", "jax_numpy_rank_promotion")

    def read(_):
        return [getattr(jax.config, name) for name in names]

    with (
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("warn"),
    ):
        assert list(map_in_threads(read, range(2), 2)) == [[True, "highest", "warn"]] * 2
