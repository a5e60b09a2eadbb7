"""The memory that a Linux control group leaves this process, as under Slurm or Docker.

A process that passes its group's limit is killed, however much memory the machine has free. Both
versions of the interface are read. See https://docs.kernel.org/admin-guide/cgroup-v2.html.
"""

import math
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")

# This file lists the process's groups, in lines of the form "number:controllers:group".
_MEMBERSHIPS = Path("/proc/self/cgroup")

# The names of the files in a group's folder, under version 2 and under version 1.
_USAGE_FILES = ("memory.current", "memory.usage_in_bytes")
_LIMIT_FILES = ("memory.max", "memory.limit_in_bytes")


def _read_words(path: Path) -> list[str]:
    """Return the words in a file. A file that is missing or unreadable has none."""
    try:
        return path.read_text().split()
    except OSError:
        return []


def _read_numbers(folder: Path, names: tuple[str, ...]) -> list[int]:
    """Return the numbers in these files. The word "max", which means no limit, is skipped."""
    words = [word for name in names for word in _read_words(folder / name)]
    return [int(word) for word in words if word.isdigit()]


def _group_folders() -> Iterator[Path]:
    """Yield the folders of the process's group and of all groups above it. Each may set a limit."""
    for line in _read_words(_MEMBERSHIPS):
        _, _, rest = line.partition(":")
        controllers, _, group = rest.partition(":")
        if not controllers:  # Version 2 has one tree of groups for all controllers.
            root = _ROOT
        elif "memory" in controllers.split(","):
            root = _ROOT / "memory"
        else:
            continue
        innermost = Path(group.lstrip("/"))
        for relative_path in (innermost, *innermost.parents):
            yield root / relative_path


def _bytes_in_use(folder: Path) -> int:
    """Return a group's usage, less the cached files that the kernel would drop to make space."""
    words = _read_words(folder / "memory.stat")  # Names alternate with their values.
    statistics = dict(zip(words[::2], words[1::2], strict=False))
    cached = int(statistics.get("total_inactive_file", statistics.get("inactive_file", 0)))
    return max(sum(_read_numbers(folder, _USAGE_FILES)) - cached, 0)


def memory_left() -> float:
    """Return the bytes left under the tightest limit, or infinity if no group sets one."""
    left = math.inf
    for folder in _group_folders():
        in_use = _bytes_in_use(folder)
        for limit in _read_numbers(folder, _LIMIT_FILES):
            left = min(left, max(limit - in_use, 0))
    return left
