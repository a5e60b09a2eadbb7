"""The memory that a Linux control group leaves this process, as under Slurm or Docker."""

import math
from collections.abc import Iterator
from pathlib import Path

_ROOT, _OWN = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _folders() -> Iterator[Path]:
    """Yield the folders of the process's group and all above it. Each may set a limit."""
    for line in _words(_OWN):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (_ROOT / (controllers and "memory") / x for x in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Read the numbers in these files, and skip the words that stand for no limit."""
    return [int(word) for name in names for word in _words(folder / name) if word.isdigit()]


def memory_left() -> float:
    left = math.inf
    for folder in _folders():
        words = _words(folder / "memory.stat")
        statistics = dict(zip(words[::2], words[1::2], strict=False))
        cached = int(statistics.get("total_inactive_file", statistics.get("inactive_file", 0)))
        used = sum(_numbers(folder, "memory.current", "memory.usage_in_bytes")) - cached
        for limit in _numbers(folder, "memory.max", "memory.limit_in_bytes"):
            left = min(left, max(limit - max(used, 0), 0))
    return left
