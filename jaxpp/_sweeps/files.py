"""Result files: netCDF with a format version, written whole or not at all."""

import json
import os
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._simulation.machine import device_summary
from .._version import __version__

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = 1


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise ValueError(f"{name} must be a file's path, such as 'grid.nc', but got {path!r}.")
    return Path(path).expanduser()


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
        "settings": json.dumps(settings),
    }


def encode(result: "Dataset") -> memoryview:
    # In memory first: HDF5 does not survive a full disk, and a plain write does.
    versions = {"jaxpp_format": FORMAT, "jaxpp_version": __version__}
    return result.assign_attrs(versions | result.attrs).to_netcdf(engine="h5netcdf")


def save(result: "Dataset", path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result to netCDF, atomically. An existing file is kept unless `overwrite` is set."""
    if not hasattr(result, "to_netcdf"):
        raise ValueError("result must be an xarray Dataset. For a Solution, pass .to_xarray().")
    target = as_path("path", path)
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. Choose another path, or pass overwrite=True.")
    target.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(target, encode(result))


def load(path: str | os.PathLike[str]) -> "Dataset":
    """Read a result file into memory."""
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
