"""Write a file whole or not at all, keep its permissions, and leave nothing else behind.

The data first go to a *draft* on the same file system, which is flushed to the disk and then takes
the file's name in one atomic step. On Linux the draft has no name until it is complete, so that
even a killed process leaves nothing. Elsewhere a later write removes such an abandoned draft.
"""

import errno
import glob
import os
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import psutil

# Most file systems allow 255 bytes in a name, and a character takes up to four.
_MOST_CHARACTERS_OF_NAME = 48

# Small files may be stored within the folder's own entry, so a probe must fill a whole block.
_PROBE_BYTES = 4096

# Linux lists each open file here, which is how a file that has no name can be given one.
_OPEN_FILES = Path("/proc/self/fd")

_LACK_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def explaining_failure(path: Path, advice: str | None = None) -> Iterator[None]:
    """Reword the system's errors so that they name `path` and say what to do.

    The error keeps its class and its `errno`.
    """
    try:
        yield
    except OSError as error:
        if error.strerror is None:  # This one is ours, and is explained already.
            raise
        if advice is None:
            is_full = error.errno in _LACK_OF_SPACE
            advice = "Make room on the disk" if is_full else "Check the folder and its permissions"
            advice += ", or choose another place."
        explained = type(error)(f"Could not write {path}: {error.strerror}. {advice}")
        explained.errno = error.errno
        raise explained from error


def require_writable(folder: Path) -> None:
    """Make the folder if need be, and raise an OSError unless a file can be written in it.

    Only trying can tell: permissions say nothing of a read-only mount, a quota or a full disk.
    """
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(errno.ENOTDIR, f"{folder} is a file, and not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(bytes(_PROBE_BYTES))
        probe.flush()


def sync_folder(folder: Path) -> None:
    """Make the folder's list of names survive a power cut, on the systems that can."""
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


def _copy_permissions(source: Path, descriptor: int) -> None:
    """Give an open file the owner, group and mode of `source`, if that exists."""
    if os.name != "posix" or not source.is_file():
        return
    old = source.stat()
    mode = stat.S_IMODE(old.st_mode)
    try:
        os.fchown(descriptor, -1, old.st_gid)
    except OSError:
        # The file stays in our own group, which must not gain the rights of the old one.
        rights_of_others = mode & stat.S_IRWXO
        same_rights_for_the_group = rights_of_others << 3
        mode &= ~stat.S_IRWXG | same_rights_for_the_group
    with suppress(OSError):  # Only root may give a file away.
        os.fchown(descriptor, old.st_uid, -1)
    if mode != stat.S_IMODE(os.fstat(descriptor).st_mode):  # Some mounts refuse any chmod.
        os.fchmod(descriptor, mode)


def fill(file: BinaryIO, data: bytes, replaces: Path) -> None:
    """Write `data` through to the disk, with the permissions of the file that it `replaces`."""
    # The permissions come first, so that private data is never readable by others.
    _copy_permissions(replaces, file.fileno())
    file.write(data)
    file.flush()
    os.fsync(file.fileno())


def _open_unnamed(folder: Path) -> BinaryIO | None:
    """Open a file that vanishes if the process is killed; None where the system has no such."""
    if not hasattr(os, "O_TMPFILE") or not _OPEN_FILES.is_dir():
        return None
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    except OSError:  # NFS, for one, lacks the feature.
        return None


def _give_name(file: BinaryIO, path: Path) -> None:
    """Name a file from `_open_unnamed`. This raises FileExistsError if the name is taken."""
    open_files = os.open(_OPEN_FILES, os.O_RDONLY)
    try:
        # Before 3.13, Python follows the link to the open file only if it is given a folder.
        os.link(str(file.fileno()), path, src_dir_fd=open_files, follow_symlinks=True)
    finally:
        os.close(open_files)


def _draft_prefix(path: Path) -> str:
    """Return how the names of a file's drafts begin. The writer's process number follows it."""
    return f".{path.name[:_MOST_CHARACTERS_OF_NAME]}.jaxpp-"


def remove_abandoned_drafts(path: Path) -> None:
    """Remove the unfinished copies of `path` whose writers were killed."""
    prefix = _draft_prefix(path)
    for draft in path.parent.glob(glob.escape(prefix) + "*.tmp"):
        writer = draft.name.removeprefix(prefix).partition("-")[0]
        if writer.isdecimal() and not psutil.pid_exists(int(writer)):
            with suppress(OSError):  # It may be another user's.
                draft.unlink()


def write_atomically(
    path: Path, data: bytes, scratch: Path | None = None, *, overwrite: bool = True
) -> None:
    """Write a file so that readers see either all of the old one or all of the new one.

    Args:
        path: The file to write. If it exists, the new file gets its permissions.
        data: The contents.
        scratch: A folder on the same file system for the unfinished copy; by default the file's.
        overwrite: If false, raise FileExistsError rather than replace a file.
    """
    folder = scratch or path.parent
    draft = folder / f"{_draft_prefix(path)}{os.getpid()}-{uuid.uuid4().hex[:8]}.tmp"
    unnamed = _open_unnamed(folder)
    try:
        is_in_place = False
        with unnamed or open(draft, "xb") as file:
            fill(file, data, replaces=path)
            if unnamed:
                try:
                    _give_name(file, path)
                    is_in_place = True
                except FileExistsError:
                    # A link cannot replace a file, so that takes a draft and a renaming.
                    _give_name(file, draft)
        if not is_in_place:
            if not overwrite and path.exists():
                raise FileExistsError(errno.EEXIST, "another process wrote it meanwhile")
            os.replace(draft, path)
    finally:
        if draft.exists():
            draft.unlink()
    sync_folder(path.parent)
