"""Result files: netCDF with a format version, written whole or not at all."""

import errno
import os
import sys
import uuid
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._version import __version__
from .machine import device_summary
from .record import as_json

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = 1


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise ValueError(f"{name} must be a file's path, such as 'grid.nc', but got {path!r}.")
    return Path(path).expanduser()


def sync_folder(folder: Path) -> None:
    """Make its list of names survive a power cut, on the systems that can."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows, or a folder that may be written but not read
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise
    finally:
        os.close(descriptor)


def write_atomically(path: Path, data: bytes | memoryview, scratch: Path | None = None) -> None:
    """`scratch` is a folder on the same file system for the unfinished copy."""
    temporary = (scratch or path.parent) / f".{uuid.uuid4().hex}.tmp"
    try:
        with open(temporary, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    sync_folder(path.parent)


def check_format(version: Any, path: Path) -> None:
    if version is None:
        raise ValueError(f"{path} is not a jaxpp result: it has no format version.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this jaxpp reads up to {FORMAT}. Upgrade jaxpp."
        )


def stamp(settings: dict[str, Any]) -> dict[str, Any]:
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
    """Whole numbers in 32 bits where they fit, since some readers have no wider ones."""
    if not isinstance(value, int | np.integer | np.ndarray | list | tuple):
        return value
    array = np.asarray(value)
    fits = array.dtype.kind in "iu" and array.itemsize > 4 and np.all(array.astype("i4") == array)
    return array.astype("i4")[()] if fits else value


def encode(result: "Dataset") -> memoryview:
    # In memory first: HDF5 does not survive a full disk, and a plain write does.
    versions = {"jaxpp_format": FORMAT, "jaxpp_version": __version__}
    result = result.assign_attrs(versions | result.attrs)
    for holder in (result, *result.variables.values()):
        holder.attrs = {name: _narrow(value) for name, value in holder.attrs.items()}  # type: ignore[attr-defined]
    # With a Dask client about, xarray would ask its scheduler for a lock on this buffer.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        return result.to_netcdf(engine="h5netcdf")


def save(result: "Dataset", path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result to a netCDF file, whole or not at all.

    Args:
        result: a Dataset from any study, or `Solution.to_xarray()`.
        path: of the file; its folder is made if need be.
        overwrite: replace a file that is there, which is otherwise refused.

    >>> import jaxpp as pp, tempfile, xarray
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pp.save(xarray.Dataset({"rate": 0.5}), f"{folder}/rate.nc")
    """
    if not hasattr(result, "to_netcdf"):
        raise ValueError("result must be an xarray Dataset. For a Solution, pass .to_xarray().")
    target = as_path("path", path)
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. Choose another path, or pass overwrite=True.")
    target.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(target, encode(result))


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
