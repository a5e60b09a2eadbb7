"""Run a job at one set of parameters and keep every path's results, as `simulate` does.

Each size of batch needs a compiled program of its own, which takes seconds. So most calls use one
usual size, and let the paths that they do not need run idle. Another size is chosen only where the
time saved repays its compilation.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from threading import Event

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._solver.xla.loop_shapes import blocks_drawn_on_a_gpu
from .._text import format_bytes
from . import machine
from .batches import BatchRunner, Job, PyTree, run_batch
from .layout import FRACTION_OF_FREE_MEMORY, bytes_per_lane, even_size, work_per_path
from .placement import is_long_and_narrow, on_cpu_if
from .remote import AnyExecutor, RemoteObject, ask_a_worker, most_pending_tasks
from .replay import replayable
from .run import Run
from .threads import Concurrency, map_in_threads
from .xla_options import QUICK_WORK, needs_barriers

# The number of paths in the usual batch.
_USUAL_PATHS = 128
_USUAL_PATHS_ON_AN_ACCELERATOR = 1024

# Each batch costs the host and XLA's runtime a millisecond or two, which is much of a short run's
# time. So very many short paths get a wider batch. From this many paths on, a few calls repay its
# compilation. In a run of more steps than this, the cost of a batch no longer matters.
_WIDE_BATCH_PATHS = 512
_VERY_MANY_PATHS = 2**15
_SHORT_RUN = 2**11

# Up to this many paths are so few that they may as well run one by one.
_FEW_PATHS = 16

# Paths with noise of their own need more of a core's cache than the lanes of a sweep, which share
# theirs. So the largest batch on a CPU has fewer paths than a sweep's has lanes, by this factor.
_CACHE_PER_PATH = 8
_MOST_PATHS_ON_AN_ACCELERATOR = 2**24

# Under a user's trace a batch has a multiple of this many paths, which fills 256-bit vectors.
_TRACED_PATHS_MULTIPLE = 8

# Over this many steps, the idle paths of a usual batch take as long as a compilation.
_LONG_RUN = 2**18

# A batch can save this many densities in a few hundredths of a second, which nobody notices. At
# the given multiple of that, saving has become a large part of the work.
_CHEAP_SAVED_NUMBERS = 2**20
_COSTLY_SAVING_FACTOR = 4

# A call of more batches than this would pay for spare saved points too often. It gets only a few.
_MOST_BATCHES_WITH_SPARE_SAVES = 8
_LEAST_SAVE_CAPACITY = 8


def _next_power_of_two(count: int) -> int:
    """Return the least power of two that is at least `count`."""
    return 1 << (count - 1).bit_length()


def _most_paths(device: jax.Device) -> int:
    """Return the number of paths in the largest batch."""
    if machine.is_accelerator(device):
        return _MOST_PATHS_ON_AN_ACCELERATOR
    return machine.preferred_lanes(device) // _CACHE_PER_PATH


def _suits_a_quick_program(run: Run, paths: int) -> bool:
    lanes = max(paths, _USUAL_PATHS // 2)  # Idle lanes take their time too.
    return lanes * int(run.time_grid.steps) <= QUICK_WORK or not needs_barriers(run)


def _cheap_saves(run: Run, batch_paths: int) -> int:
    """Return the number of points that such a batch can save at next to no cost."""
    return _CHEAP_SAVED_NUMBERS // (batch_paths * _next_power_of_two(len(run.structure.states)))


def _paths_per_cpu_batch(run: Run, paths: int, idling_is_costly: bool) -> int:
    cores = machine.cores()
    is_long = work_per_path(run) >= _LONG_RUN
    if paths <= _FEW_PATHS and (idling_is_costly or is_long):
        return 1
    if is_long and paths < _USUAL_PATHS * cores:  # Each core gets a part of the paths.
        return max(_FEW_PATHS, _next_power_of_two(math.ceil(paths / cores)))
    if _suits_a_quick_program(run, paths) or paths <= _USUAL_PATHS * cores:
        if idling_is_costly:
            return _USUAL_PATHS // 2
        has_many_short_paths = paths >= _VERY_MANY_PATHS and work_per_path(run) <= _SHORT_RUN
        return _WIDE_BATCH_PATHS if has_many_short_paths else _USUAL_PATHS

    # This is large work on a program with barriers. XLA's runtime calls each operation of such a
    # program by itself, which pays only on many paths. But each core should still get a few
    # batches.
    largest = _most_paths(machine.default_device())
    return largest if paths > 2 * largest * cores else largest // 4


def _paths_per_accelerator_batch(run: Run, paths: int, idling_is_costly: bool) -> int:
    device = machine.default_device()
    least = _FEW_PATHS if idling_is_costly else _USUAL_PATHS_ON_AN_ACCELERATOR
    batch_paths = min(max(least, _next_power_of_two(paths)), _most_paths(device))

    def working_memory(count: int) -> int:
        return count * bytes_per_lane(run, width=1, blocks=blocks_drawn_on_a_gpu(count))

    # The rest of the memory is left for the results, which `require_memory` has checked.
    allowed_memory = FRACTION_OF_FREE_MEMORY * machine.free_memory(device)
    while batch_paths > least and working_memory(batch_paths) > allowed_memory:
        batch_paths //= 2
    return batch_paths


def _on_a_suitable_device(run: Run, paths: int) -> AbstractContextManager[object]:
    return on_cpu_if(is_long_and_narrow(paths, int(run.time_grid.steps)))


def paths_per_batch(run: Run, paths: int) -> int:
    """Choose the size of the batches in which this many paths are simulated."""
    cheap_saves = _cheap_saves(run, _USUAL_PATHS)
    saves_much = run.plan.outputs.save_capacity > _COSTLY_SAVING_FACTOR * cheap_saves
    idling_is_costly = saves_much or not run.structure.rates.is_cheap

    with _on_a_suitable_device(run, paths):
        if machine.is_accelerator(machine.default_device()):
            return _paths_per_accelerator_batch(run, paths, idling_is_costly)
        return _paths_per_cpu_batch(run, paths, idling_is_costly)


def with_save_capacity(run: Run, paths: int, saves: int) -> Run:
    """Return the run with capacity for this many saved points, and for more where that is cheap.

    The capacity is fixed at compilation. With some to spare, a longer run can use the same program.
    """
    run = run.with_outputs(save_capacity=saves)
    if not run.plan.checked:  # Under a user's trace, the program is the user's own.
        return run
    batch_paths = paths_per_batch(run, paths)
    cheap_saves = _cheap_saves(run, batch_paths)
    if saves > _COSTLY_SAVING_FACTOR * cheap_saves:
        return run
    has_few_batches = paths <= _MOST_BATCHES_WITH_SPARE_SAVES * batch_paths
    least = cheap_saves if has_few_batches else _LEAST_SAVE_CAPACITY
    return run.with_outputs(save_capacity=max(_next_power_of_two(saves), least))


def require_memory(needed: float, what: str, fix: str) -> None:
    """Raise a ValueError unless `needed` bytes are free. Its message names `what` and the `fix`."""
    device = machine.default_device()
    free = machine.free_memory(device)
    if machine.is_accelerator(device):  # The results are gathered on the host first.
        free = min(free, machine.free_host_memory())
    if needed > free:
        raise ValueError(
            f"{what} would take {format_bytes(needed)}, but {format_bytes(free)} is free. {fix}"
        )


@partial(jax.jit, static_argnums=(0, 1, 2))
def _all_batches_in_one_program(job: Job, paths: int, batch_paths: int, run: Run) -> PyTree:
    if paths <= batch_paths:
        return job(run, jnp.arange(paths, dtype=jnp.int32))
    first_paths = jnp.arange(0, paths, batch_paths, dtype=jnp.int32)
    by_batch = lax.map(lambda first: run_batch(job, batch_paths, run, {}, first), first_paths)
    # The axes (batches, paths of a batch) become one, without the paths that only fill up.
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:paths], by_batch)


def _batch_function(job: Job, run: Run, paths: int, batch_paths: int) -> Callable[[int], PyTree]:
    """Return a function that runs a batch, given its first path, on this process's device."""
    quick = _suits_a_quick_program(run, paths)
    runner = BatchRunner(job, batch_paths, run, quick=quick, wanted_paths=paths)
    return partial(runner, machine.default_device(), {})


def _gather_batches(
    job: Job, run: Run, paths: int, trim: Callable[[PyTree], PyTree], executor: AnyExecutor | None
) -> PyTree:
    """Do the work of `map_paths` for a checked run, and return NumPy arrays."""
    stop = Event()  # `map_in_threads` sets it on a failure or Ctrl-C, to end waiting for workers.
    concurrency: Concurrency
    if executor is None:
        batch_paths = paths_per_batch(run, paths)
        run_batch_from = _batch_function(job, run, paths, batch_paths)
        concurrency = 1 if machine.is_accelerator(machine.default_device()) else machine.cores()
    else:
        batch_paths = ask_a_worker(executor, paths_per_batch, run, paths)
        workers = RemoteObject(executor, _batch_function, job, run, paths, batch_paths)
        run_batch_from = partial(workers.call, "__call__", stop=stop)
        concurrency = partial(most_pending_tasks, executor)

    first_paths = range(0, paths, batch_paths)
    run_batch_from = replayable(run_batch_from, context=(run, batch_paths, paths))
    batches = map_in_threads(run_batch_from, first_paths, concurrency, stop)

    def allocate(array: np.ndarray) -> np.ndarray:
        return np.empty((paths, *array.shape[1:]), array.dtype)

    # Each batch is copied to its place at once, so that the results are not held twice.
    results = None
    for first, batch in zip(first_paths, map(trim, batches), strict=True):
        if results is None:
            results = jax.tree.map(allocate, batch)
        for target, source in zip(jax.tree.leaves(results), jax.tree.leaves(batch), strict=True):
            target[first : first + batch_paths] = source[: paths - first]
    return results


def map_paths(
    job: Job,
    run: Run,
    paths: int,
    trim: Callable[[PyTree], PyTree] = lambda results: results,
    executor: AnyExecutor | None = None,
) -> PyTree:
    """Compute the job for the paths 0 to `paths` − 1.

    A checked run is shared out among the cores. Any other is being traced by the user, and becomes
    one pure program.

    Args:
        job: What to compute from each path.
        run: The run, after its preflight.
        paths: The number of paths.
        trim: Cuts from a batch's results what need not be kept, such as unused saved points.
        executor: The executor whose workers are to run the batches, or None for this process.

    Returns:
        The job's results as JAX arrays, with all the paths on their first axis.
    """
    if not run.plan.checked:
        most_paths = _most_paths(machine.default_device())
        batch_paths = even_size(paths, most_paths, _TRACED_PATHS_MULTIPLE)
        return trim(_all_batches_in_one_program(job, paths, batch_paths, run.with_packed_values()))

    with _on_a_suitable_device(run, paths):
        results = _gather_batches(job, run, paths, trim, executor)
    return jax.device_put(results)
