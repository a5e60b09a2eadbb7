"""Keep traces and compiled programs for later processes, in files with a checksum in their names.

A file appears by a rename and is checked as it is read, so a damaged one is never used.
"""

import hashlib
import os
import platform
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import platformdirs

from .files import write_atomically

MOST_BYTES = 2**28
_PATTERN = "jaxpp-*-cache"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


@cache
def _processor() -> str:
    """Nodes of a cluster share a home folder, but not always a set of instructions."""
    lines = [platform.machine()]
    try:
        text = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
        lines += [x for x in text.splitlines() if x.startswith(("model name", "flags", "Features"))]
    except OSError:
        lines += [platform.processor(), platform.node()]
    return "\n".join(lines)


def folder() -> Path | None:
    """None if it is switched off, left to the user's settings of JAX, or open to other users."""
    chosen, settings = os.environ.get("JAXPP_CACHE", ""), jax.config.values
    if chosen.lower() in ("0", "off", "false", "no") or settings["jax_compilation_cache_dir"]:
        return None
    if not settings["jax_enable_compilation_cache"]:
        return None
    try:
        path = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxpp")
        path /= "programs"
        path.mkdir(0o700, parents=True, exist_ok=True)
        found = path.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022)
    return None if shared else path


def read(name: str) -> bytes | None:
    """What was kept under this name, if it is whole."""
    with suppress(OSError):
        for path in (
            home.glob(f"jaxpp-{_digest(name.encode())}-*-cache") if (home := folder()) else ()
        ):
            if _digest(data := path.read_bytes()) == path.name.split("-")[2]:
                os.utime(path)
                return zlib.decompress(data)
            path.unlink()
    return None


def keep(name: str, content: bytes) -> None:
    """The entries that were used least recently make room for it."""
    if not (home := folder()):
        return
    data, total = zlib.compress(content, 1), 0
    with suppress(OSError):
        write_atomically(home / f"jaxpp-{_digest(name.encode())}-{_digest(data)}-cache", data)
        entries = sorted(((x.stat(), x) for x in home.glob(_PATTERN)), key=lambda x: -x[0].st_mtime)
        for found, path in entries:
            if (total := total + found.st_size) > MOST_BYTES:
                path.unlink()


def machine_of(device: Any) -> str:
    """All that a compiled program depends on, besides its text and its options."""
    versions = jax.__version__, jaxlib.__version__, device.client.platform_version
    return (
        f"{_processor()} {device.id} {device.device_kind} {versions} {os.environ.get('XLA_FLAGS')}"
    )
