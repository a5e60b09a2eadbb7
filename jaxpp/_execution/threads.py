"""Map a function over items in threads, each of which has the caller's JAX settings.

Threads suffice to use every core, because a compiled program releases Python's global lock.
"""

import contextvars
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from threading import Event
from typing import Any, TypeVar

import jax

Concurrency = int | Callable[[], int]
"""A number of threads, or a function that says how many items may be under way at the moment.

The function serves threads that only wait for a cluster, which may grow during the work.
"""

# Results are handed out in order, so a slow item holds up those behind it. A few queued items keep
# the other threads busy meanwhile, and take little memory.
_QUEUED_ITEMS_PER_THREAD = 4

# A pool starts its threads only as they are needed, so this is merely a ceiling.
_MOST_WAITING_THREADS = 4096

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def _setting_managers() -> dict[str, Callable[[Any], AbstractContextManager[Any]]]:
    """Return JAX's context managers that change a setting for one thread, by the setting's name.

    JAX has no list of them. But each, such as `jax.enable_x64`, has its setting's name in `name`.
    """
    managers: dict[str, Any] = {}
    for member in list(vars(jax).values()):
        name = getattr(member, "name", None) if callable(member) else None
        if isinstance(name, str) and name.startswith("jax_"):
            managers[name] = member
    managers["jax_disable_jit"] = jax.disable_jit  # This one is a plain function.
    return managers


def jax_settings() -> dict[str, Any]:
    """Return JAX's settings as this thread has them."""
    values = jax.config.values
    return {name: values[name] for name in _setting_managers() if name in values}


@contextmanager
def using_jax_settings(settings: Mapping[str, Any]) -> Iterator[None]:
    """Give this thread the `jax_settings` of another thread or process, within the block."""
    present = jax_settings()
    managers = _setting_managers()
    with ExitStack() as stack:
        for name, value in settings.items():
            # A worker with another version of JAX may lack a setting.
            if name in present and value != present[name]:
                stack.enter_context(managers[name](value))
        yield


def map_in_threads(
    work: Callable[[_Item], _Result],
    items: Iterable[_Item],
    concurrency: Concurrency,
    stop: Event | None = None,
) -> Generator[_Result, None, None]:
    """Yield `work(item)` for each item in order, with only a few items under way at a time.

    Args:
        work: The function to call in the threads.
        items: Its arguments.
        concurrency: How many items to work on at once.
        stop: This event is set if an item fails or the caller stops early, as on Ctrl-C. A long
            item can watch it, and give up.
    """
    settings = jax_settings()

    def work_with_settings(item: _Item) -> _Result:
        with using_jax_settings(settings):
            return work(item)

    def most_pending() -> int:
        if callable(concurrency):
            return concurrency()
        return _QUEUED_ITEMS_PER_THREAD * concurrency

    pool = ThreadPoolExecutor(_MOST_WAITING_THREADS if callable(concurrency) else concurrency)
    pending: deque[Future[_Result]] = deque()
    try:
        for item in items:
            # The context tells the thread, among other things, whose progress it is part of.
            context = contextvars.copy_context()
            pending.append(pool.submit(context.run, work_with_settings, item))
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
