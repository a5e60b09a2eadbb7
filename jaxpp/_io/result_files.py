"""Save and load results, as netCDF files that carry the version of their format.

A file holds an xarray Dataset, whose attributes say how it was made. A result of another class,
such as a verdict, is stored in the attribute `object` of an empty Dataset. A file is written
whole or not at all. Every later release of jaxpp must be able to read the files of every earlier
one.
"""

import os
import sys
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._execution.address_space import address_space_left
from .._execution.placement import devices_used
from .._text import format_bytes
from .._version import __version__
from . import result_objects
from .atomic_write import (
    explaining_failure,
    remove_abandoned_drafts,
    require_writable,
    write_atomically,
)
from .run_record import Settings, as_json

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = 1
"""The version of the format of result files and checkpoints that this release writes."""

ENCODING_COPIES = 2.5
"""The memory that writing a result takes, as a multiple of the result's size.

The file's bytes are held twice, and one copy is a buffer with spare capacity.
"""


def as_path(name: str, path: object) -> Path:
    """Check that the argument with this name is a file's path, and expand any ~ in it."""
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise ValueError(f"{name} must be a file's path, such as 'grid.nc', but got {path!r}.")
    return Path(path).expanduser()


def check_format(version: int | None, path: Path) -> None:
    """Raise a ValueError unless this release can read the format that the file at `path` has."""
    if version is None:
        raise ValueError(f"{path} is not a jaxpp result: it has no format version.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this jaxpp reads up to {FORMAT}. Upgrade jaxpp."
        )


def record_attributes(settings: Settings) -> dict[str, Any]:
    """Return the attributes of any result: its study's whole record, and what kind it is of."""
    return {
        "jaxpp_format": FORMAT,
        "jaxpp_version": __version__,
        "kind": settings["kind"],
        "model": settings["model"]["class"],
        "device": devices_used(),
        "settings": as_json(settings),
    }


def result_attributes(settings: Settings) -> dict[str, Any]:
    """Return the attributes of a study over a grid, which show the main facts of its run too."""
    run = {name: settings["run"][name] for name in ("t1", "dt", "paths", "scheme")}
    return record_attributes(settings) | run


def as_dataset(result: Any) -> "Dataset":
    """Return the Dataset that a file holds for any result."""
    if result_objects.is_storable(result):
        import xarray

        # The summary serves those who open the file without jaxpp.
        attributes = {"summary": repr(result), "object": result_objects.to_json(result)}
        return xarray.Dataset(attrs=attributes)
    if not hasattr(result, "to_netcdf"):
        raise ValueError(
            "result must be an xarray Dataset, or what verdict, invasion_rate, invasion_graph, "
            "threshold or maximize has returned. For a Solution, pass .to_xarray()."
        )
    return result


def from_dataset(stored: "Dataset", path: Path) -> Any:
    """Undo `as_dataset`. `path` is where the Dataset was read, for messages."""
    if stored.data_vars or "object" not in stored.attrs:
        return stored
    try:
        return result_objects.from_json(stored.attrs["object"])
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{path} holds a result that this jaxpp cannot read ({error!r}). It is damaged, or "
            "comes from a later release. Get the original file, or upgrade jaxpp."
        ) from error


def _in_32_bits(value: object) -> object:
    """Put whole numbers into 32 bits where they fit, because some readers have no wider ones."""
    if not isinstance(value, int | np.integer | np.ndarray | list | tuple):
        return value
    array = np.asarray(value)
    if array.dtype not in (np.int64, np.uint64):
        return value
    narrow = array.astype(np.int32)
    if not np.array_equal(narrow, array):
        return value
    return narrow[()]  # This turns an array with no axes back into a number.


def _with_narrow_integers(attributes: Mapping[Any, object]) -> dict[Any, object]:
    return {name: _in_32_bits(value) for name, value in attributes.items()}


def encode(result: "Dataset", path: Path) -> bytes:
    """Return the bytes of a result's netCDF file. `path` is where they will go, for messages.

    The file is made in memory because HDF5 does not survive a full disk, and a plain write does.
    """
    # Nor does HDF5 report a refused allocation as such, so we look first.
    needed = ENCODING_COPIES * result.nbytes
    available = address_space_left()
    if needed > available:
        raise MemoryError(
            f"Writing {path} takes {format_bytes(needed)} of memory, but this process's limit "
            f"leaves {format_bytes(available)}. Raise the limit (ulimit -v), or save a part of "
            "the result."
        )

    versions = {"jaxpp_format": FORMAT, "jaxpp_version": __version__}
    result = result.assign_attrs(versions | result.attrs)
    result.attrs = _with_narrow_integers(result.attrs)
    for variable in result.variables.values():
        variable.attrs = _with_narrow_integers(variable.attrs)

    # With a Dask client about, xarray would ask its scheduler for a lock on this buffer.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        view = result.to_netcdf(engine="h5netcdf")
    # Python 3.14 complains if it collects a buffer while a view of it is still open.
    with view:
        return bytes(view)


def save(result: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result to a netCDF file, whole or not at all.

    Args:
        result: What any study has returned, or the Dataset from `Solution.to_xarray()`. Only a
            Dataset says how it was made. For `rerun` to repeat another result, such as a verdict,
            give `out=` to its call instead.
        path: Where to write the file. Its folder is made if it does not exist.
        overwrite: Whether to replace a file that is already there. The new file then keeps the old
            one's permissions.

    Raises:
        FileExistsError: If the file exists and `overwrite` is false.

    >>> import jaxpp as pp, tempfile, xarray
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pp.save(xarray.Dataset({"rate": 0.5}), f"{folder}/rate.nc")
    """
    dataset = as_dataset(result)
    target = as_path("path", path)
    with explaining_failure(target):
        if target.is_dir():
            raise FileExistsError(f"{target} is a folder. Give the path of a file.")
        if target.exists() and not overwrite:
            raise FileExistsError(f"{target} exists. Choose another path, or pass overwrite=True.")
        remove_abandoned_drafts(target)
        require_writable(target.parent)
        write_atomically(target, encode(dataset, target), overwrite=overwrite)


def read_dataset(source: Path) -> "Dataset":
    """Read the Dataset in a result file, and check its format."""
    import xarray

    if not source.is_file():
        raise FileNotFoundError(f"There is no result file at {source}.")
    try:
        result = xarray.load_dataset(source, engine="h5netcdf")
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"{source} is not a jaxpp result, or is damaged: {error}") from error
    check_format(result.attrs.get("jaxpp_format"), source)
    return result


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result file into memory.

    Args:
        path: A file that `save`, a study's `out=` or the `jaxpp` command has written, in this
            version of jaxpp or in any earlier one.

    Returns:
        The result as its call returned it, such as `Verdicts` or a `Threshold`. Most are xarray
        Datasets, whose `attrs` hold the settings with which they were made.

    >>> import jaxpp as pp, tempfile, xarray
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pp.save(xarray.Dataset({"rate": 0.5}), f"{folder}/rate.nc")
    ...     float(pp.load(f"{folder}/rate.nc").rate)
    0.5
    """
    source = as_path("path", path)
    return from_dataset(read_dataset(source), source)
