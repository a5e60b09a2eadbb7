"""Replace several files of a folder together, though a file system renames only one at a time.

The new files are first written to a hidden folder. Then all the old files move out of the way, and
only then do the new ones move in, so the folder never shows old and new files side by side. Between
those two moves the staged folder is renamed, which is the moment of commitment: an interruption
before it is undone, and one after it is completed. If the process is killed outright, the next
command does either.
"""

import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from .._io.atomic_write import explaining_failure, fill, sync_folder

_STAGING = ".jaxpp-staging"  # the hidden folder, which holds these three:
_STAGED = "staged"  # the new files, while they are written
_COMMITTED = "committed"  # the same folder, once the old files are out of the way
_DISPLACED = "displaced"  # the old files


@contextmanager
def locked(path: Path, wait: bool) -> Iterator[None]:
    """Hold a lock, which the system drops if the process dies, and remove its file afterwards.

    Raises:
        filelock.Timeout: If another process holds it, and `wait` is false.
    """
    with FileLock(path, blocking=wait, thread_local=False):
        try:
            yield
        finally:
            # Removing it while it is held is safe, as filelock tries again if it finds that it has
            # locked a removed file. Windows refuses, but there filelock removes it.
            with suppress(OSError):
                path.unlink()


def _complete_or_undo(folder: Path) -> None:
    """Complete a committed replacement, or undo any other, and remove the hidden folder."""
    staging = folder / _STAGING
    if not staging.exists():
        return
    is_committed = (staging / _COMMITTED).exists()
    files_to_keep = staging / (_COMMITTED if is_committed else _DISPLACED)
    for path in sorted(files_to_keep.glob("*")):
        # After a crash the user may have put a file of their own in the place. Theirs then stays,
        # and ours is removed with the hidden folder.
        if not os.path.lexists(folder / path.name):
            os.replace(path, folder / path.name)
    sync_folder(folder)
    # The old files must go before the mark of commitment, or a crash would bring them back.
    if (staging / _DISPLACED).exists():
        shutil.rmtree(staging / _DISPLACED)
    shutil.rmtree(staging)


@contextmanager
def exclusive_access(folder: Path) -> Iterator[None]:
    """Keep other commands from changing the folder, and first repair what a killed one left."""
    with locked(folder / f"{_STAGING}.lock", wait=True):
        _complete_or_undo(folder)
        yield


def replace_together(folder: Path, new: Mapping[str, bytes], stale: Iterable[str]) -> None:
    """Write the `new` files and remove the `stale` ones, or else change nothing.

    The caller must have `exclusive_access`. A new file takes the permissions of the one that it
    replaces.

    Args:
        folder: Where the files belong.
        new: The contents of each file to write, by its name.
        stale: The names of the files to remove. They need not exist.
    """
    staging = folder / _STAGING
    try:
        (staging / _STAGED).mkdir(parents=True)
        (staging / _DISPLACED).mkdir()
        for name, data in new.items():
            with explaining_failure(folder / name), open(staging / _STAGED / name, "xb") as file:
                fill(file, data, replaces=folder / name)
        sync_folder(staging / _STAGED)

        distinct_names = dict.fromkeys([*new, *stale])
        for name in distinct_names:
            if os.path.lexists(folder / name):
                # On Windows this fails while a spreadsheet has the file open.
                advice = "Close any program that has it open, and check its permissions."
                with explaining_failure(folder / name, advice):
                    os.replace(folder / name, staging / _DISPLACED / name)
        sync_folder(folder)

        os.replace(staging / _STAGED, staging / _COMMITTED)
        sync_folder(staging)
        _complete_or_undo(folder)
    except BaseException:
        # Unlike a `finally`, this also finishes the call above if that is itself interrupted.
        _complete_or_undo(folder)
        raise
