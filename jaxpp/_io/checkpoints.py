"""An unfinished sweep on disk: the folder `<out>.parts`, with a manifest and one file per chunk."""

import io
import json
import os
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from filelock import FileLock, Timeout

from .._execution.layout import Layout
from .._execution.moments import Moments, MomentTable
from . import result_files
from .atomic_write import explaining_failure, require_writable, sync_folder, write_atomically
from .run_record import Settings, as_json, differences

if TYPE_CHECKING:
    from xarray import Dataset

_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile)
_MOST_LISTED = 4  # differences between two runs, which keeps a message to a few lines


class OtherRunError(FileExistsError):
    """`out` holds a run, finished or not, whose settings differ from those asked for."""

    differences: str = ""


def _lock(path: Path) -> FileLock:
    # The system drops these locks when their process dies, however it dies.
    return FileLock(path, thread_local=False)


def _read_chunk(path: Path) -> dict[str, np.ndarray] | None:
    """Its arrays, if it is there and passes the checksums of the zip format."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
        arrays = {name: np.load(io.BytesIO(data)) for name, data in members.items()}
        names = json.loads(str(arrays["contents"]))["outputs"]
        return arrays if {"manifest", *names} <= set(arrays) else None
    except _DAMAGE:
        return None


class Checkpoint:
    """One process's hold on `out`. Processes of one distributed job have different ranks."""

    def __init__(self, out: Path, settings: Settings, rank: int) -> None:
        self.out, self.settings = out, settings
        self.folder = out.with_name(out.name + ".parts")
        self._own = _lock(self.folder / f"writer-{rank}.lock")
        self._gate = _lock(self.folder / "gate.lock")
        self._manifest = ""

    def _refuse_other(self, stored: Any, where: Path) -> None:
        changed = differences(self.settings, stored)
        if not changed:
            return
        listed = "; ".join(dict.fromkeys(changed[:_MOST_LISTED]))
        error = OtherRunError(
            f"{where} holds a run with other settings: {listed}. "
            "It was kept. Choose another out=, or delete it."
        )
        error.differences = listed
        raise error

    def finished(self) -> "Dataset | None":
        """The result, if this very run has been finished before."""
        with explaining_failure(self.out):
            if not self.out.exists() or (self.out.is_file() and not self.out.stat().st_size):
                return None
        try:
            result = result_files.load(self.out)
        except (ValueError, FileNotFoundError) as error:
            raise FileExistsError(f"out: {error} It was kept. Choose another out=.") from error
        self._refuse_other(json.loads(result.attrs.get("settings", "{}")), self.out)
        return result

    def _stored_manifest(self) -> dict[str, Any] | None:
        """Every chunk holds a copy under a checksum, which goes before the plain file."""
        for path in sorted(self.folder.glob("chunk-*.npz")):
            if (arrays := _read_chunk(path)) is not None:
                return json.loads(str(arrays["manifest"]))
        try:
            manifest = json.loads((self.folder / "manifest.json").read_text())
            return manifest if {"format", "settings", "layout"} <= set(manifest) else None
        except (*_DAMAGE, TypeError):
            return None

    def enter(self, layout: Layout) -> Layout:
        """Take hold of the folder. Returns the layout that the sweep was begun with."""
        with explaining_failure(self.out):
            require_writable(self.out.parent)
            self.folder.mkdir(exist_ok=True)
            sync_folder(self.out.parent)
            try:
                self._own.acquire(blocking=False)
            except Timeout:
                raise self._in_use() from None
        with explaining_failure(self.out), self._gate:
            fresh: dict[str, Any] = {
                "format": result_files.FORMAT,
                "settings": self.settings,
                "layout": layout._asdict(),
            }
            manifest = self._stored_manifest() or json.loads(as_json(fresh))
            result_files.check_format(manifest["format"], self.folder)
            self._refuse_other(manifest["settings"], self.folder)
            self._manifest = json.dumps(manifest)
            write_atomically(self.folder / "manifest.json", self._manifest.encode())
        return Layout(**manifest["layout"])

    def _in_use(self) -> FileExistsError:
        return FileExistsError(
            f"Another process is writing {self.out}. Wait for it, or choose another out=."
        )

    def _has_writers(self) -> bool:
        try:
            for path in self.folder.glob("writer-*.lock"):
                with _lock(path).acquire(blocking=False):
                    pass
        except Timeout:
            return True
        return False

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:07d}.npz"

    def read(self, index: int) -> MomentTable | None:
        """None if the chunk is missing, damaged or another's."""
        arrays = _read_chunk(self._path(index))
        if arrays is None or str(arrays["manifest"]) != self._manifest:
            return None
        contents = json.loads(str(arrays["contents"]))
        if contents["index"] != index:
            return None
        return {name: Moments(*arrays[name]) for name in contents["outputs"]}

    def write(self, index: int, table: MomentTable) -> None:
        buffer = io.BytesIO()
        contents = json.dumps({"index": index, "outputs": list(table)})
        arrays: dict[str, Any] = {name: np.stack(moments) for name, moments in table.items()}
        np.savez_compressed(buffer, manifest=self._manifest, contents=contents, **arrays)
        with self._explaining():
            write_atomically(self._path(index), buffer.getvalue())

    @contextmanager
    def claim(self, index: int, wait: bool) -> Iterator[bool]:
        """Whether this process now has the chunk to itself."""
        lock = _lock(self.folder / f"claim-{index:07d}.lock")
        try:
            lock.acquire(blocking=wait)
        except Timeout:
            yield False
            return
        try:
            yield True
        finally:
            lock.release()

    def _explaining(self) -> AbstractContextManager[None]:
        advice = (
            f"The finished chunks are kept in {self.folder}; "
            "make room and repeat the call to go on."
        )
        return explaining_failure(self.out, advice)

    def finish(self, result: "Dataset") -> None:
        with self._gate, self._explaining():
            if self.finished() is None:
                write_atomically(self.out, result_files.encode(result, self.out), self.folder)

    def leave(self, done: bool) -> None:
        """Let go. The last process to leave a finished sweep removes the folder."""
        if not done or not self.folder.is_dir():
            self._own.release()
            return
        with self._gate:
            self._own.release()
            stored = self._stored_manifest()
            if stored and differences(self.settings, stored["settings"]):
                return
            if self._has_writers():
                return
            shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):  # Windows cannot remove a lock while it is held
            if os.listdir(self.folder) in ([], ["gate.lock"]):
                shutil.rmtree(self.folder)


def discard(out: Path) -> None:
    """Remove the finished or unfinished run at `out`, unless a process is at work on it."""
    store = Checkpoint(out, {}, 0)
    if store._has_writers():
        raise store._in_use()
    if store.folder.is_dir():
        shutil.rmtree(store.folder)
    out.unlink(missing_ok=True)


def stored_settings(out: Any) -> Settings | None:
    """Return the settings of the finished or unfinished run at `out`, if one can be read."""
    if out is None:
        return None
    store = Checkpoint(result_files.as_path("out", out), {}, 0)
    try:
        return json.loads(result_files.load(store.out).attrs["settings"])
    except _DAMAGE:
        return (store._stored_manifest() or {}).get("settings")
