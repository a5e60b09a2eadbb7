"""What the machine offers: cores, devices and memory, and threads to keep them busy."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Event
from typing import Any, TypeVar

import jax
import joblib
import psutil

from . import control_groups
from .address_space import address_space_left

_LEAST_ON_A_GPU = 2**32  # bytes, for one that does not say how many it has
_MOST_THREADS = 4096
_In = TypeVar("_In")
_Out = TypeVar("_Out")


@cache
def cores() -> int:
    """The cores that this process may use, within its affinity and a container's quota."""
    return joblib.cpu_count()


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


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
    on_host = int(
        min(psutil.virtual_memory().available, control_groups.memory_left(), address_space_left())
    )
    return min(on_host, _LEAST_ON_A_GPU) if is_accelerator(device) else on_host


def preferred_lanes(device: Any) -> int:
    """Paths advanced together: few enough for a core's cache, or enough to fill an accelerator."""
    return 8192 if device.platform == "cpu" else 2**20


def threads_for(used: list[Any]) -> int:
    """A thread for each core; on accelerators two for each, so that one can wait on the host."""
    return max(cores(), len(used)) if used[0].platform == "cpu" else 2 * len(used)


def device_summary() -> str:
    """The devices that a sweep would use, such as "cpu (2 cores)".

    >>> import jaxpp as pp
    >>> isinstance(pp.device_summary(), str)
    True
    """
    used = devices()
    name = used[0].device_kind if len(used) == 1 else f"{len(used)} x {used[0].device_kind}"
    return f"{name} ({cores()} cores)" if used[0].platform == "cpu" else name


def _switches() -> dict[str, Any]:
    """By the setting's name, each context manager of JAX that sets it for one thread."""
    named = {getattr(x, "name", None): x for x in list(vars(jax).values()) if callable(x)}
    named["jax_disable_jit"] = jax.disable_jit
    return {name: x for name, x in named.items() if isinstance(name, str) and name[:4] == "jax_"}


def jax_settings() -> dict[str, Any]:
    """Return JAX's settings as this thread has them."""
    values = jax.config.values
    return {name: values[name] for name in _switches() if name in values}


@contextmanager
def under(settings: Mapping[str, Any]) -> Iterator[None]:
    present, switches = jax_settings(), _switches()
    with ExitStack() as stack:
        for name in (
            name for name in settings if settings[name] != present.get(name, settings[name])
        ):
            stack.enter_context(switches[name](settings[name]))
        yield


def in_threads(
    work: Callable[[_In], _Out],
    items: Iterable[_In],
    threads: int | Callable[[], int],
    stop: Event | None = None,
) -> Generator[_Out, None, None]:
    """The results in order, with only a few items under way at a time.

    If the caller stops early, `stop` is set so that long items can give up. `threads` may be a
    function, which is asked again and again how many items may be under way.
    """
    settings = jax_settings()

    def task(item: _In) -> _Out:
        with under(settings):  # a thread does not inherit them
            return work(item)

    def most_pending() -> int:
        return threads() if callable(threads) else 4 * threads

    pool = ThreadPoolExecutor(_MOST_THREADS if callable(threads) else threads)
    pending: deque[Future[_Out]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(task, item))
            while len(pending) >= most_pending():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BaseException:
        if stop is not None:
            stop.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
