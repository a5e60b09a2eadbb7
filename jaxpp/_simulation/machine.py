"""What the machine offers: cores, devices and memory, and threads to keep them busy."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from threading import Event
from typing import Any, TypeVar

import jax
import psutil

_In = TypeVar("_In")
_Out = TypeVar("_Out")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def devices() -> list[Any]:
    """All local devices, unless the user has chosen one with jax.default_device."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def free_memory(device: Any) -> int:
    stats = device.memory_stats() if device.platform != "cpu" else None
    if stats and "bytes_limit" in stats:
        return int(stats["bytes_limit"] - stats.get("bytes_in_use", 0))
    return int(psutil.virtual_memory().available)


def preferred_lanes(device: Any) -> int:
    """Paths advanced together: few enough for a core's cache, or enough to fill an accelerator."""
    return 8192 if device.platform == "cpu" else 2**20


@cache
def compiler_options(platform: str) -> dict[str, Any]:
    """XLA uses half of a CPU's 512-bit vectors unless asked, and may not know the option."""
    if platform != "cpu":
        return {}
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda x: x).lower(0.0).compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def threads_for(used: list[Any]) -> int:
    """A thread for each core; on accelerators two for each, so that one can wait on the host."""
    return max(cores(), len(used)) if used[0].platform == "cpu" else 2 * len(used)


def device_summary() -> str:
    """The devices that a sweep would use, such as "cpu (2 cores)"."""
    used = devices()
    name = used[0].device_kind if len(used) == 1 else f"{len(used)} x {used[0].device_kind}"
    return f"{name} ({cores()} cores)" if used[0].platform == "cpu" else name


def in_threads(
    work: Callable[[_In], _Out], items: Iterable[_In], threads: int, stop: Event | None = None
) -> Generator[_Out, None, None]:
    """The results in order, with only a few items under way at a time.

    If the caller stops early, `stop` is set so that long items can give up.
    """
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def task(item: _In) -> _Out:
        with jax.enable_x64(x64):  # a thread does not inherit it
            return work(item)

    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[_Out]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(task, item))
            if len(pending) >= 4 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BaseException:
        if stop is not None:
            stop.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
