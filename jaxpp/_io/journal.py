"""Keep the results of an unfinished study's simulations on disk, so that it can replay them.

The journal is a set of zip files, `journal-<random>.zip`, in the study's folder of unfinished work.
Each member is one result under its key, in the encoding of `array_trees.py`. The comment of each
zip file is a digest of the study's manifest and of jaxpp's own code. A file with any other comment
is removed unread.

Every file is written whole or not at all, and the zip format has a checksum for each member. A
result that is missing or damaged is computed again, so the journal can only ever save time.
"""

import hashlib
import io
import shutil
import sys
import threading
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from .._text import format_bytes
from .._version import __version__
from . import array_trees
from .atomic_write import write_atomically

READ_ERRORS = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)
"""What reading a missing, truncated or corrupted file can raise."""

# A write waits for the disk, so results are gathered for this long, or up to this size. A kill
# loses what has been gathered.
_SECONDS_BETWEEN_WRITES = 1.0
_MOST_GATHERED_BYTES = 2**25

# The journal takes no more than this, and no more than this fraction of the disk's free space.
_MOST_BYTES = 2**32
_MOST_OF_FREE_SPACE = 1 / 2

_Result = TypeVar("_Result")


@cache
def _code_digest() -> str:
    """Identify jaxpp's code. A clone can change what a job computes, and yet keep its version."""
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class Journal:
    """One process's access to the journal in a folder. Any thread may use it."""

    def __init__(self, folder: Path, manifest: str) -> None:
        """Find the results that earlier calls have left.

        Args:
            folder: The study's folder, which a lock held by this process keeps from being removed.
                Other processes of the same distributed job may write to it too.
            manifest: The text that says which study this is. It holds the arguments, the precision
                and the model, with a fingerprint of any functions of the user's.
        """
        self._folder = folder
        self._stamp = hashlib.sha256(f"{_code_digest()} {manifest}".encode()).hexdigest().encode()
        self._file_of_key: dict[str, Path] = {}
        self._size = 0  # in bytes, with what has been gathered
        for path in folder.glob("journal-*.zip"):
            self._take_in(path)
        free_space = shutil.disk_usage(folder).free
        self._capacity = min(_MOST_BYTES, _MOST_OF_FREE_SPACE * (self._size + free_space))

        self._lock = threading.Lock()
        self._is_adding = True
        self._gathered: dict[str, bytes] = {}
        self._size_at_last_write = self._size
        self._time_of_last_write = time.monotonic()

        # Results are read in about the order in which they were written, so one open file will do.
        self._open_file: zipfile.ZipFile | None = None

    def recall_or_compute(self, key: str, compute: Callable[[], _Result]) -> _Result:
        """Return the result that an earlier call left under `key`, or else compute and store it."""
        if key in self._file_of_key:
            with suppress(*READ_ERRORS):
                return array_trees.from_bytes(self._read(key))
        result = compute()
        self._gather(key, result)
        return result

    def write_gathered(self) -> None:
        """Write to a new file all the results that are so far only in memory."""
        with self._lock:
            results = self._gathered
            self._gathered = {}
            self._size_at_last_write = self._size
            self._time_of_last_write = time.monotonic()
        if not results:
            return

        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.comment = self._stamp
            for key, data in results.items():
                archive.writestr(key, data)
        path = self._folder / f"journal-{uuid.uuid4().hex}.zip"
        try:
            write_atomically(path, buffer.getvalue())
        except OSError as error:  # A quota may be reached long before the disk is full.
            self._stop_adding(f"a write has failed ({error.strerror})")

    def close(self) -> None:
        """Close the file that was read last."""
        if self._open_file is not None:
            self._open_file.close()
            self._open_file = None

    def _take_in(self, path: Path) -> None:
        """List the results in a file, or remove it if it is unreadable or another study's."""
        keys = []
        with suppress(*READ_ERRORS), zipfile.ZipFile(path) as archive:
            if archive.comment == self._stamp:
                keys = archive.namelist()
        if keys:
            self._file_of_key |= dict.fromkeys(keys, path)
            self._size += path.stat().st_size
        else:
            path.unlink(missing_ok=True)

    def _read(self, key: str) -> bytes:
        path = self._file_of_key[key]
        with self._lock:
            if self._open_file is None or self._open_file.filename != str(path):
                self.close()
                self._open_file = zipfile.ZipFile(path)
            return self._open_file.read(key)  # Reading it whole makes zipfile test its checksum.

    def _gather(self, key: str, result: Any) -> None:
        """Keep a result if there is space for it, and write what has gathered if it is time."""
        data = array_trees.to_bytes(result)
        with self._lock:
            if self._size + len(data) > self._capacity:
                self._stop_adding(f"it has reached its limit of {format_bytes(self._capacity)}")
            if self._is_adding:
                self._gathered[key] = data
                self._size += len(data)
            is_due = (
                time.monotonic() - self._time_of_last_write >= _SECONDS_BETWEEN_WRITES
                or self._size - self._size_at_last_write >= _MOST_GATHERED_BYTES
            )
        if is_due:
            self.write_gathered()

    def _stop_adding(self, reason: str) -> None:
        """Let the study go on without the journal, and print a notice once.

        The notice is not a Python warning, because the study's result is as sound as before.
        """
        if self._is_adding:
            self._is_adding = False
            print(
                f"jaxpp keeps no more simulations in {self._folder}, because {reason}. The call "
                "goes on, but after an interruption it would repeat its work from here.",
                file=sys.stderr,
                flush=True,
            )
