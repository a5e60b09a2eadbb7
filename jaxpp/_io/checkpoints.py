"""Keep an unfinished study on disk, so that a second call can go on where the first one stopped.

The work of a study over a grid is cut into numbered chunks. While the result file `out` does not
exist yet, the folder `<out>.parts` holds:

- `manifest.json`, with the file format, the study's settings, and how any chunks are cut;
- `chunk-0000000.npz` and so on, each with one chunk's `Moments` (count, sum, spread and extremes)
  under the name of each output, a copy of the manifest under `manifest`, and the chunk's index and
  the list of its outputs under `contents`;
- `journal-<random>.zip`, with the results of all simulations that are not in chunks (journal.py);
- `writer-<rank>.lock`, which a process holds for as long as it works on the study;
- `gate.lock`, which a process holds briefly while it changes the manifest or finishes the study;
- `claim-0000000.lock` and so on, by which the processes of a distributed job share out the chunks.

The operating system releases a lock when its process dies, however it dies. Every file is written
whole or not at all, and a damaged chunk counts as missing. So a study survives any interruption.
"""

import io
import json
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from filelock import FileLock, Timeout

from .._execution.layout import Layout
from .._execution.moments import Moments, MomentTable
from .._execution.replay import replaying_from
from . import result_files
from .atomic_write import explaining_failure, require_writable, sync_folder, write_atomically
from .journal import READ_ERRORS, Journal
from .out_file import OutFile
from .run_record import Settings, as_json, differences

if TYPE_CHECKING:
    from xarray import Dataset

# A message lists at most this many differences between two runs, which keeps it to a few lines.
_MOST_LISTED_DIFFERENCES = 4

# The key under which the manifest stores each field of a `Layout`. The keys belong to version 1 of
# the file format, and so cannot follow the names of the fields.
_STORED_LAYOUT_KEYS = {
    "points": "points",
    "paths": "paths",
    "batch_points": "tile_points",
    "batch_paths": "tile_paths",
    "chunk_paths": "chunk_paths",
}


class OtherRunError(FileExistsError):
    """`out` holds a run, finished or not, whose settings differ from those asked for.

    Attributes:
        differences: The first few differences in words, for a caller that writes its own message.
    """

    differences: str = ""


def _folder_of(out: Path) -> Path:
    return out.with_name(out.name + ".parts")


def _lock(path: Path) -> FileLock:
    # The lock belongs to the whole process, so that one thread may release what another has taken.
    return FileLock(path, thread_local=False)


def _has_writers(folder: Path) -> bool:
    """Whether any process holds a writer's lock in the folder."""
    try:
        for path in folder.glob("writer-*.lock"):
            with _lock(path).acquire(blocking=False):
                pass
    except Timeout:
        return True
    return False


def _in_use_error(out: Path) -> FileExistsError:
    return FileExistsError(
        f"Another process is writing {out}. Wait for it, or choose another out=."
    )


def _read_chunk_file(path: Path) -> dict[str, np.ndarray] | None:
    """Return the arrays in a chunk's file, or None if it is missing or damaged."""
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                # Reading a member whole makes zipfile test its checksum.
                arrays[name.removesuffix(".npy")] = np.load(io.BytesIO(archive.read(name)))
        outputs = json.loads(str(arrays["contents"]))["outputs"]
    except READ_ERRORS:
        return None
    is_complete = {"manifest", *outputs} <= set(arrays)
    return arrays if is_complete else None


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    """Return the manifest of an unfinished study, or None if the folder holds no sound one."""
    # The copies in the chunks have checksums, so we trust them before the plain file.
    for path in sorted(folder.glob("chunk-*.npz")):
        arrays = _read_chunk_file(path)
        if arrays is not None:
            return json.loads(str(arrays["manifest"]))
    try:
        manifest = json.loads((folder / "manifest.json").read_text())
        is_complete = {"format", "settings", "layout"} <= set(manifest)
    except READ_ERRORS:
        return None
    return manifest if is_complete else None


class Checkpoint:
    """One process's access to the result file `out` and to its folder of chunks.

    A study calls `read_or_compute`. While it computes, it may `read` and `write` chunks. The
    processes of a distributed job also `claim` a chunk before they work on it.
    """

    def __init__(self, out: OutFile, settings: Settings, rank: int) -> None:
        """Touch no file yet.

        Args:
            out: The result file.
            settings: The study's record. What is on disk is used only if its record is the same.
            rank: The number of this process within a distributed job, or 0. Two processes with
                one rank are separate calls, and the second is refused.
        """
        self.out = out.path
        self.settings = settings
        self.folder = _folder_of(out.path)
        self._overwrite = out.overwrite
        self._writer_lock = _lock(self.folder / f"writer-{rank}.lock")
        self._gate_lock = _lock(self.folder / "gate.lock")
        # These are known after `_enter`.
        self._manifest_text = ""
        self._began_the_study = False

    def read_or_compute(
        self,
        compute: Callable[[], "Dataset"],
        choose_layout: Callable[[], Layout] | None = None,
    ) -> "Dataset":
        """Return the finished result on disk, or else compute what is missing and store the result.

        Args:
            compute: Makes the result. What it simulates is kept in the journal, or replayed.
            choose_layout: For a study that has chunks, cuts the work up if it is a new one.
        """
        result = None
        is_folder_spent = False
        try:
            result = self._finished()
            if result is None:
                self._enter(choose_layout() if choose_layout else None)
                # Another process may have finished, and cleared the folder, in the meantime.
                result = self._finished()
            if result is None:
                with self._journalling():
                    result = compute()
                    self.finish(result)
            is_folder_spent = True
            return result
        except ValueError:
            # The study has refused its question, and would refuse it again. A folder that is left
            # would only stand in the way of the corrected call. But earlier work is never removed.
            is_folder_spent = self._began_the_study and not any(self.folder.glob("chunk-*"))
            raise
        finally:
            self._leave(remove_folder=is_folder_spent)

    @property
    def layout(self) -> Layout:
        """The layout of the chunks. A resumed study keeps its first, even on another machine."""
        stored = json.loads(self._manifest_text)["layout"]
        return Layout(**{field: stored[key] for field, key in _STORED_LAYOUT_KEYS.items()})

    def _finished(self) -> "Dataset | None":
        """Return the result if this very study has been finished before, and else None.

        Raises:
            FileExistsError: If `out` holds anything else, which must not be overwritten.
        """
        with explaining_failure(self.out):
            if not self.out.exists():
                return None
            # `mktemp` leaves an empty file.
            if self.out.is_file() and (self._overwrite or self.out.stat().st_size == 0):
                return None
        try:
            result = result_files.read_dataset(self.out)
        except (ValueError, FileNotFoundError) as error:
            raise FileExistsError(f"out: {error} It was kept. Choose another out=.") from error
        self._require_same_settings(json.loads(result.attrs.get("settings", "{}")), self.out)
        return result

    def _enter(self, layout: Layout | None) -> None:
        """Lock the folder, and begin or resume the study. Only a new one takes `layout`."""
        with explaining_failure(self.out):
            require_writable(self.out.parent)
            self.folder.mkdir(exist_ok=True)
            sync_folder(self.out.parent)
            try:
                self._writer_lock.acquire(blocking=False)
            except Timeout:
                raise _in_use_error(self.out) from None

        with explaining_failure(self.out), self._gate_lock:
            manifest = _read_manifest(self.folder)
            if manifest and self._overwrite and differences(self.settings, manifest["settings"]):
                for path in list(self.folder.glob("chunk-*.npz")):  # The journal clears itself.
                    path.unlink()
                manifest = None
            self._began_the_study = manifest is None
            manifest = manifest or self._new_manifest(layout)
            result_files.check_format(manifest["format"], self.folder)
            self._require_same_settings(manifest["settings"], self.folder)
            self._manifest_text = json.dumps(manifest)
            write_atomically(self.folder / "manifest.json", self._manifest_text.encode())

    @contextmanager
    def _journalling(self) -> Iterator[None]:
        """Within the block, replay the simulations of earlier calls, and keep the new ones."""
        with explaining_failure(self.out):
            journal = Journal(self.folder, self._manifest_text)
        try:
            with replaying_from(journal):
                yield
        except BaseException:
            journal.write_gathered()
            raise
        finally:
            journal.close()

    def read(self, index: int) -> MomentTable | None:
        """Return a chunk's moments, or None if its file is missing, damaged or another chunk's."""
        arrays = _read_chunk_file(self._chunk_path(index))
        if arrays is None or str(arrays["manifest"]) != self._manifest_text:
            return None
        contents = json.loads(str(arrays["contents"]))
        if contents["index"] != index:
            return None
        return {name: Moments(*arrays[name]) for name in contents["outputs"]}

    def write(self, index: int, table: MomentTable) -> None:
        """Store a chunk's moments."""
        contents = json.dumps({"index": index, "outputs": list(table)})
        arrays: dict[str, Any] = {name: np.stack(moments) for name, moments in table.items()}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, manifest=self._manifest_text, contents=contents, **arrays)
        with self._explaining_how_to_resume():
            write_atomically(self._chunk_path(index), buffer.getvalue())

    @contextmanager
    def claim(self, index: int, wait: bool) -> Iterator[bool]:
        """Keep other processes from a chunk within the block, and yield whether that succeeded.

        If another process has the chunk, this waits for it if `wait` is true, and else fails.
        """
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

    def finish(self, result: "Dataset") -> None:
        """Write the result file, unless another process of the same job has done so."""
        with self._gate_lock, self._explaining_how_to_resume():
            if self._finished() is None:
                data = result_files.encode(result, self.out)
                # The unfinished copy goes in the folder of chunks, and not beside the result.
                write_atomically(self.out, data, scratch=self.folder)

    def _leave(self, remove_folder: bool) -> None:
        """Release the folder. If it is to be removed, the last process to leave does that."""
        if not remove_folder or not self.folder.is_dir():
            self._writer_lock.release()
            return

        with self._gate_lock:
            self._writer_lock.release()
            # If `_finished` gave a result at once, `_enter` never checked the folder. It may then
            # hold the chunks of a study with other settings, which must be kept.
            manifest = _read_manifest(self.folder)
            is_another_study = manifest and differences(self.settings, manifest["settings"])
            if is_another_study or _has_writers(self.folder):
                return
            shutil.rmtree(self.folder, ignore_errors=True)

        # Windows cannot remove a lock's file while it is held, so that one may have been left.
        with suppress(OSError):
            if os.listdir(self.folder) in ([], ["gate.lock"]):
                shutil.rmtree(self.folder)

    def _chunk_path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:07d}.npz"

    def _new_manifest(self, layout: Layout | None) -> dict[str, Any]:
        """Return the manifest of a study that begins now, as it would be read from its file."""
        sizes = None
        if layout is not None:
            sizes = {key: getattr(layout, field) for field, key in _STORED_LAYOUT_KEYS.items()}
        manifest = {"format": result_files.FORMAT, "settings": self.settings, "layout": sizes}
        return json.loads(as_json(manifest))

    def _require_same_settings(self, stored: Settings, place: Path) -> None:
        changes = differences(self.settings, stored)
        if not changes:
            return
        if stored.get("kind") != self.settings["kind"]:
            changes = changes[:1]  # The kind comes first, and explains all the rest.
        listed = "; ".join(dict.fromkeys(changes[:_MOST_LISTED_DIFFERENCES]))  # Without repeats.
        error = OtherRunError(
            f"{place} holds a run with other settings: {listed}. "
            "It was kept. Choose another out=, or delete it, or pass overwrite=True."
        )
        error.differences = listed
        raise error

    def _explaining_how_to_resume(self) -> AbstractContextManager[None]:
        advice = (
            f"The finished chunks are kept in {self.folder}; "
            "make room and repeat the call to go on."
        )
        return explaining_failure(self.out, advice)


def discard(out: Path) -> None:
    """Remove the finished or unfinished study at `out`, unless a process is at work on it."""
    folder = _folder_of(out)
    if _has_writers(folder):
        raise _in_use_error(out)
    if folder.is_dir():
        shutil.rmtree(folder)
    out.unlink(missing_ok=True)


def stored_settings(out: object) -> Settings | None:
    """Return the settings of the finished or unfinished study at `out`, if any can be read.

    With these, a resumed study can keep the choices that it was begun with, such as its step.

    Args:
        out: The user's argument `out`, not yet checked. It may be None. A file that is to be
            overwritten has no say in the new study.
    """
    if out is None:
        return None
    file = OutFile.of(out)
    if file.overwrite:
        return None
    try:
        return json.loads(result_files.read_dataset(file.path).attrs["settings"])
    except READ_ERRORS:
        manifest = _read_manifest(_folder_of(file.path))
        return manifest.get("settings") if manifest else None
