"""Keep compiled programs for later processes, in entries that JAX's compilation cache writes.

JAX is pointed at a scratch folder for one compilation. Only entries that match their checksum go
in there, and new ones come out by a rename, so that it never reads a damaged or unfinished one.
"""

import hashlib
import os
import platform
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from .files import write_atomically

MOST_BYTES = 2**28
_PATTERN = "jaxpp-*-cache"
_MIN_SECONDS = "jax_persistent_cache_min_compile_time_secs"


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


@contextmanager
def _pointed_at(scratch: Path) -> Iterator[None]:
    before: dict[str, Any] = dict(jax.config.values)
    changes: dict[str, Any] = {
        "jax_compilation_cache_dir": str(scratch),
        "jax_persistent_cache_enable_xla_caches": "none",  # their path would enter the key
        _MIN_SECONDS: 0.0 if before[_MIN_SECONDS] == 1 else before[_MIN_SECONDS],
    }
    try:
        for name, value in changes.items():
            jax.config.update(name, value)
        reset_cache()
        yield
    finally:
        for name in changes:
            jax.config.update(name, before[name])
        reset_cache()


def _entries(home: Path, program: str) -> Iterator[tuple[str, bytes]]:
    """The name and the content of each one that is whole."""
    for path in home.glob(f"jaxpp-{program}-*-cache"):
        *_, checksum, name = path.name.split("-", 3)
        if _digest(data := path.read_bytes()) == checksum:
            os.utime(path)
            yield name, data
        else:
            path.unlink()


def _publish(home: Path, program: str, entries: Iterable[tuple[str, bytes]]) -> None:
    for name, data in entries:
        if not (target := home / f"jaxpp-{program}-{_digest(data)}-{name}").exists():
            write_atomically(target, data)
    total = 0
    for found, path in sorted(
        ((x.stat(), x) for x in home.glob(_PATTERN)), key=lambda x: -x[0].st_mtime
    ):
        if (total := total + found.st_size) > MOST_BYTES:
            path.unlink()


def trace(name: str, make: Callable[[], bytes]) -> bytes:
    """What was kept under this name, or else what `make` gives."""
    home, program = folder(), _digest(name.encode())
    with suppress(OSError):
        for _, data in _entries(home, program) if home else ():
            return data
    data = make()
    with suppress(OSError):
        if home:
            _publish(home, program, [("trace-cache", data)])
    return data


@contextmanager
def remembered(describe: Callable[[], str]) -> Iterator[None]:
    """For compiling the program with that text. One thread at a time may be inside."""
    with ExitStack() as stack:
        scratch = None
        with suppress(OSError):
            if home := folder():
                made = tempfile.TemporaryDirectory(prefix="jaxpp-", ignore_cleanup_errors=True)
                scratch = Path(stack.enter_context(made))
                program = _digest((_processor() + describe()).encode())
                stack.enter_context(_pointed_at(scratch))
                for name, data in _entries(home, program):
                    (scratch / name).write_bytes(data)
        yield
        with suppress(OSError):
            if home and scratch:
                _publish(home, program, ((x.name, x.read_bytes()) for x in scratch.glob("*-cache")))
