"""Result files: netCDF with a format version, written whole or not at all."""

import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._execution.address_space import address_space_left
from .._execution.machine import device_summary
from .._text import format_bytes
from .._version import __version__
from .atomic_write import (
    explaining_failure,
    remove_abandoned_drafts,
    require_writable,
    write_atomically,
)
from .run_record import as_json

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = 1

# Encoding holds the file's bytes twice, and one of those is a buffer with room to grow.
ENCODING_COPIES = 2.5


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise ValueError(f"{name} must be a file's path, such as 'grid.nc', but got {path!r}.")
    return Path(path).expanduser()


def check_format(version: Any, path: Path) -> None:
    if version is None:
        raise ValueError(f"{path} is not a jaxpp result: it has no format version.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this jaxpp reads up to {FORMAT}. Upgrade jaxpp."
        )


def result_attributes(settings: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a result."""
    run = settings["run"]
    return {
        "jaxpp_format": FORMAT,
        "jaxpp_version": __version__,
        "kind": settings["kind"],
        "model": settings["model"]["class"],
        **{name: run[name] for name in ("t1", "dt", "paths", "scheme")},
        "device": device_summary(),
        "settings": as_json(settings),
    }


def _narrow(value: Any) -> Any:
    """Put whole numbers in 32 bits where they fit, since some readers have no wider ones."""
    if not isinstance(value, int | np.integer | np.ndarray | list | tuple):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "iu" or array.itemsize <= 4:
        return value
    narrow = array.astype(np.int32)
    return narrow[()] if np.array_equal(narrow, array) else value


def encode(result: "Dataset", path: Path) -> bytes:
    """Return the bytes of a result's netCDF file. `path` is where they will go, for messages.

    The file is made in memory because HDF5 does not survive a full disk, and a plain write does.
    """
    # Nor does HDF5 report a refused allocation as such, so we look first.
    needed = ENCODING_COPIES * result.nbytes
    available = address_space_left()
    if needed > available:
        raise MemoryError(
            f"Writing {path} takes {format_bytes(needed)} of memory, but this process's limit leaves "
            f"{format_bytes(available)}. Raise the limit (ulimit -v), or save a part of the result."
        )

    versions = {"jaxpp_format": FORMAT, "jaxpp_version": __version__}
    result = result.assign_attrs(versions | result.attrs)
    for holder in (result, *result.variables.values()):
        holder.attrs = {name: _narrow(value) for name, value in holder.attrs.items()}  # type: ignore[attr-defined]
    # With a Dask client about, xarray would ask its scheduler for a lock on this buffer.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        view = result.to_netcdf(engine="h5netcdf")
    # Python 3.14 complains if it collects a buffer while a view of it is still open.
    with view:
        return bytes(view)


def save(result: "Dataset", path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result to a netCDF file, whole or not at all.

    Args:
        result: a Dataset from any study, or `Solution.to_xarray()`.
        path: of the file; its folder is made if need be.
        overwrite: replace a file that is there, which is otherwise refused. The new file keeps
            the old one's permissions.

    >>> import jaxpp as pp, tempfile, xarray
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pp.save(xarray.Dataset({"rate": 0.5}), f"{folder}/rate.nc")
    """
    if not hasattr(result, "to_netcdf"):
        raise ValueError("result must be an xarray Dataset. For a Solution, pass .to_xarray().")
    target = as_path("path", path)
    with explaining_failure(target):
        if target.is_dir():
            raise FileExistsError(f"{target} is a folder. Give the path of a file.")
        if target.exists() and not overwrite:
            raise FileExistsError(f"{target} exists. Choose another path, or pass overwrite=True.")
        remove_abandoned_drafts(target)
        require_writable(target.parent)
        write_atomically(target, encode(result, target), overwrite=overwrite)


def load(path: str | os.PathLike[str]) -> "Dataset":
    """Read a result file into memory.

    Args:
        path: of a file from `save`, `out=` or the command, made by this or any earlier version.

    Returns:
        The Dataset, with the record of its run in `attrs`.

    >>> import jaxpp as pp, tempfile, xarray
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pp.save(xarray.Dataset({"rate": 0.5}), f"{folder}/rate.nc")
    ...     float(pp.load(f"{folder}/rate.nc").rate)
    0.5
    """
    import xarray

    source = as_path("path", path)
    if not source.is_file():
        raise FileNotFoundError(f"There is no result file at {source}.")
    try:
        result = xarray.load_dataset(source, engine="h5netcdf")
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"{source} is not a jaxpp result, or is damaged: {error}") from error
    check_format(result.attrs.get("jaxpp_format"), source)
    return result
