"""Make the system itself refuse to write or to allocate, in ways that bind root as well."""

import os
import resource
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psutil

NOBODY = 65534


@contextmanager
def read_only_folder():
    """Yield a folder of the mode 0555. Root ignores modes, so it acts as another user meanwhile."""
    is_root = os.geteuid() == 0
    # Only its owner may enter pytest's own temporary folder.
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o555)
        if is_root:
            os.seteuid(NOBODY)
        try:
            yield Path(folder)
        finally:
            if is_root:
                os.seteuid(0)


@contextmanager
def _limited(kind, limit):
    soft, hard = resource.getrlimit(kind)
    resource.setrlimit(kind, (int(limit), hard))
    try:
        yield
    finally:
        resource.setrlimit(kind, (soft, hard))


def full_disk(bytes_per_file=0):
    """Let a write fail part of the way, once its file has this size."""
    return _limited(resource.RLIMIT_FSIZE, bytes_per_file)


def address_space_limit(spare):
    """Do as `ulimit -v`, with this many bytes beyond what the process has mapped."""
    return _limited(resource.RLIMIT_AS, psutil.Process().memory_info().vms + spare)
