"""Point JAX's persistent cache at a private folder while jaxpp compiles.

JAX names each entry by the whole program, constants included, and by the compiler's version, its
options and the processor. jaxpp adds no key of its own, and only says where the entries lie.
See https://docs.jax.dev/en/latest/persistent_compilation_cache.html.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 256 * 2**20
"""The size of the cache, beyond which JAX removes the entries that were used least recently."""

_WORDS_FOR_OFF = ("0", "off", "false", "no")
_JAX_UNLIMITED_SIZE = -1  # JAX's default for jax_compilation_cache_max_size
_JAX_LEAST_SECONDS = 1.0  # and for jax_persistent_cache_min_compile_time_secs


def _is_private(folder: Path) -> bool:
    """Whether only this user can write to it. Whoever can write an entry can run code as us."""
    if os.name == "nt":  # Windows has neither user numbers nor these permission bits.
        return True
    status = folder.stat()
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not others_can_write


def _private_folder() -> Path | None:
    """Make the cache's folder. Return None if it is switched off, unusable or open to others."""
    chosen = os.environ.get("JAXPP_CACHE", "")
    if chosen.lower() in _WORDS_FOR_OFF:
        return None
    try:
        parent = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxpp")
        folder = parent / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # The second means that the user has no home folder.
        return None
    is_usable = _is_private(folder) and os.access(folder, os.W_OK)
    return folder if is_usable else None


def _settings_to_change() -> dict[str, str | float]:
    """The settings of JAX that switch the cache on, except any that the user has chosen."""
    present = jax.config.values
    if present["jax_compilation_cache_dir"] or not present["jax_enable_compilation_cache"]:
        return {}
    folder = _private_folder()
    if folder is None:
        return {}

    settings: dict[str, str | float] = {"jax_compilation_cache_dir": str(folder)}
    if present["jax_compilation_cache_max_size"] == _JAX_UNLIMITED_SIZE:
        settings["jax_compilation_cache_max_size"] = MOST_BYTES
    # A study needs several programs, and on a fast machine each compiles in under a second.
    if present["jax_persistent_cache_min_compile_time_secs"] == _JAX_LEAST_SECONDS:
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
    return settings


def _apply(settings: dict[str, str | float]) -> None:
    """Change settings of JAX's cache, for the whole process."""
    for name, value in settings.items():
        jax.config.update(name, value)
    if settings:
        # JAX opens its folder once, and would otherwise take no notice of the change.
        compilation_cache.reset_cache()


@contextmanager
def persistent_cache() -> Iterator[None]:
    """Keep on disk what is compiled within this block. Only one thread may be in it at a time.

    JAX's settings are put back afterwards. So the user's own programs stay out of jaxpp's folder,
    and a folder that the user chooses later on takes effect.
    """
    ours = _settings_to_change()
    before = {name: jax.config.values[name] for name in ours}
    try:
        _apply(ours)
        yield
    finally:
        _apply(before)
