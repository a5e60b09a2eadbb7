"""Hand work to an executor: a Dask `Client`, or any `concurrent.futures.Executor`.

A task carries all that it needs and returns only numbers, so workers share no disk.
"""

import pickle
import time
from collections.abc import Callable
from concurrent.futures import Executor
from functools import lru_cache
from threading import Event, Lock
from typing import Any

import cloudpickle
import jax

from . import machine

_BUILDING = Lock()


@lru_cache(8)
def _built(recipe: bytes, settings: bytes) -> Any:
    """Kept, with its compiled programs, for the worker's later tasks."""
    kind, arguments = pickle.loads(recipe)
    return kind(*arguments)


def _task(recipe: bytes, settings: bytes, method: str, arguments: tuple[Any, ...]) -> Any:
    with machine.under(pickle.loads(settings)):
        with _BUILDING:
            worker = _built(recipe, settings)
        return getattr(worker, method)(*arguments)


def check_executor(executor: Any) -> Any:
    if executor is None:
        return None
    if not isinstance(executor, Executor) and not hasattr(executor, "scheduler_info"):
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


def in_flight(executor: Any) -> int:
    """The most tasks that are submitted and not yet done. A cluster may still be growing."""
    if isinstance(executor, Executor):
        return 2 * getattr(executor, "_max_workers", 16)
    return max(32, 2 * sum(executor.nthreads().values()))


class Remote:
    """Calls methods of `kind(*arguments)`, of which each worker builds one copy."""

    def __init__(self, executor: Any, kind: Callable[..., Any], *arguments: Any) -> None:
        try:
            recipe = cloudpickle.dumps((kind, arguments))
        except (TypeError, pickle.PicklingError) as error:
            raise ValueError(
                f"The model cannot be sent to executor's workers: {error}. Keep open files, locks "
                "and the like out of its functions."
            ) from error
        settings = machine.jax_settings()
        settings.pop("jax_default_device", None)
        self.executor, self.parcel = executor, (recipe, pickle.dumps(settings))

    def __call__(self, stop: Event, method: str, *arguments: Any) -> Any:
        options = {} if isinstance(self.executor, Executor) else {"pure": False}
        future = self.executor.submit(_task, *self.parcel, method, arguments, **options)
        while not future.done():
            if stop.is_set():
                future.cancel()
                raise InterruptedError
            time.sleep(0.01)
        try:
            return future.result()
        except Exception as error:
            if type(error).__name__ != "KilledWorker":  # Dask need not be installed
                raise
            raise OSError(
                "Workers of executor died again and again on one task, most likely for want of "
                "memory. Lower memory=, or give them more. With out=, the call then resumes."
            ) from error
