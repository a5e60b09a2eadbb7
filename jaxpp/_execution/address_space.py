"""The limit on a process's address space, which `ulimit -v` and some cluster queues set."""

import math

import psutil


def address_space_left() -> float:
    """Return the bytes that this process may still map; infinity if it has no limit.

    The limit counts reserved addresses as well as used memory. So it can be reached while the
    machine has plenty of memory free.
    """
    if not hasattr(psutil, "RLIMIT_AS"):  # Only Linux and FreeBSD enforce it.
        return math.inf
    process = psutil.Process()
    limit, _ = process.rlimit(psutil.RLIMIT_AS)
    if limit == psutil.RLIM_INFINITY:
        return math.inf
    return max(limit - process.memory_info().vms, 0)
