"""Hand work to an executor: a Dask `Client`, or any `concurrent.futures.Executor`.

An object that holds compiled programs cannot be sent to another process. So each task carries the
recipe for that object, and each worker builds it once and keeps it. Tasks return only numbers, so
the workers need no disk in common with the caller.
"""

import asyncio
import pickle
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor
from functools import lru_cache, partial
from threading import Event, Lock
from typing import Any

import cloudpickle
import jax

from .placement import Devices, present_devices, record_devices, recording_devices
from .threads import jax_settings, using_jax_settings

AnyExecutor = Any
"""A `concurrent.futures.Executor` or a Dask `Client`. Dask need not be installed."""

# A second task lies ready for each worker, so that none waits for the next to arrive.
_TASKS_PER_WORKER = 2
# An executor that does not say how many workers it has is taken to have this many.
_ASSUMED_WORKERS = 16
# A Dask cluster that scales itself adds workers only if tasks are waiting.
_LEAST_DASK_TASKS = 32

_POLLING_SECONDS = 0.01
_MOST_OBJECTS_PER_WORKER = 8
_BUILDING = Lock()  # A worker's threads must not each build a copy of their own.


def check_executor(executor: object) -> AnyExecutor | None:
    """Return the argument `executor`, or raise a ValueError if jaxpp cannot work with it."""
    if executor is None:
        return None
    is_dask_client = hasattr(executor, "scheduler_info")
    if not (isinstance(executor, Executor) or is_dask_client):
        raise ValueError(
            "executor must be a Dask Client or a concurrent.futures.Executor, but got "
            f"{executor!r}. For a Dask cluster or address, pass distributed.Client of it."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "executor forks its processes, which hangs JAX. Make it with "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    if jax.process_count() > 1:
        raise ValueError("executor cannot be used together with jax.distributed. Keep one of them.")
    return executor


def most_pending_tasks(executor: AnyExecutor) -> int:
    """Return how many tasks may be submitted and not yet done. This rises as a cluster grows."""
    if isinstance(executor, Executor):
        return _TASKS_PER_WORKER * getattr(executor, "_max_workers", _ASSUMED_WORKERS)
    worker_threads = sum(executor.nthreads().values())
    return max(_LEAST_DASK_TASKS, _TASKS_PER_WORKER * worker_threads)


@lru_cache(_MOST_OBJECTS_PER_WORKER)
def _build_on_worker(recipe: bytes, settings: bytes) -> object:
    """Build the object of a recipe, and keep it for the worker's later tasks.

    `settings` is only a part of the cache's key: under other JAX settings the programs differ.
    """
    constructor, arguments = pickle.loads(recipe)
    return constructor(*arguments)


def _call_on_worker(
    recipe: bytes, settings: bytes, method: str, arguments: tuple[Any, ...]
) -> tuple[Any, set[Devices]]:
    """Return the method's result, and the devices on which it has run batches or would do so."""
    with using_jax_settings(pickle.loads(settings)), recording_devices() as devices:
        with _BUILDING:
            target = _build_on_worker(recipe, settings)
        result = getattr(target, method)(*arguments)
        return result, devices or {present_devices()}


class RemoteObject:
    """Stands for `constructor(*arguments)`, of which each worker builds one copy."""

    def __init__(
        self, executor: AnyExecutor, constructor: Callable[..., object], *arguments: Any
    ) -> None:
        self._executor = executor
        try:
            # Unlike pickle, cloudpickle can send a model whose rates are lambdas.
            self._recipe = cloudpickle.dumps((constructor, arguments))
        except (TypeError, pickle.PicklingError) as error:
            raise ValueError(
                f"The model cannot be sent to executor's workers: {error}. Keep open files, locks "
                "and the like out of its functions."
            ) from error

        settings = jax_settings()
        settings.pop("jax_default_device", None)  # Each worker has devices of its own.
        self._settings = pickle.dumps(settings)

    def call(self, method: str, *arguments: Any, stop: Event | None = None) -> Any:
        """Have a worker call a method of its copy, and wait for the result.

        Raises:
            InterruptedError: If `stop` is set before the result has arrived.
        """
        # By default Dask would take equal calls, even of different users, for one task.
        options = {} if isinstance(self._executor, Executor) else {"pure": False}
        future = self._executor.submit(
            _call_on_worker, self._recipe, self._settings, method, arguments, **options
        )
        while not future.done():
            if stop is not None and stop.is_set():
                future.cancel()
                raise InterruptedError
            time.sleep(_POLLING_SECONDS)

        try:
            result, devices = future.result()
        except (CancelledError, asyncio.CancelledError) as error:
            raise OSError(
                "A task was cancelled on executor, as happens when its cluster is closed, is "
                "restarted or loses its scheduler. Call again with an executor that is running. "
                "With out=, the call then resumes."
            ) from error
        except Exception as error:
            # The class is known by its name, because Dask need not be installed.
            if type(error).__name__ != "KilledWorker":
                raise
            raise OSError(
                "Workers of executor died again and again on one task, most likely because they "
                "ran out of memory. Lower memory=, or give them more. With out=, the call then "
                "resumes."
            ) from error
        record_devices(devices)
        return result


def ask_a_worker(executor: AnyExecutor, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)` as one of the workers computes it, with its own devices."""
    return RemoteObject(executor, partial, function, *arguments).call("__call__")
