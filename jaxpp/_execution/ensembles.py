"""Run a job at one point and keep every path, in tiles of a size that most calls share."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._text import format_bytes
from . import machine
from .batches import BatchRunner, Job, needs_barriers, run_batch
from .compiling import QUICK_WORK
from .layout import effort, even_size
from .run import Run

_WIDTH, _ACCELERATED_WIDTH = 128, 1024  # paths in the usual tile
_FEW = 16  # paths, which can do without it
_LONG = 2**18  # steps, over which its idle paths take as long as another program's compilation
_SPARE_NUMBERS = 2**20  # densities that a tile can save in a few hundredths of a second


def _rounded_up(count: int) -> int:
    """The next power of two."""
    return 1 << (count - 1).bit_length()


def _resources() -> tuple[Any, int, int]:
    """The device, the most paths in a tile, and the threads."""
    device = machine.default_device()
    if machine.is_accelerator(device):
        return device, 2**24, 1
    return device, machine.preferred_lanes(device) // 8, machine.cores()


def _is_quick(run: Run, paths: int) -> bool:
    return max(paths, _WIDTH // 2) * int(run.time_grid.steps) <= QUICK_WORK or not needs_barriers(
        run
    )


def _spare_saves(run: Run, width: int) -> int:
    """The saved points for which a tile of this width may have room at next to no cost."""
    return _SPARE_NUMBERS // (width * _rounded_up(len(run.structure.states)))


def paths_per_batch(run: Run, paths: int) -> int:
    """The paths in a tile: the usual number, unless another repays a program of its own."""
    device, most, threads = _resources()
    saves_many = run.plan.outputs.save_capacity > 4 * _spare_saves(run, _WIDTH)
    idling_costs = saves_many or not run.structure.rates.is_cheap
    if machine.is_accelerator(device):
        return min(most, max(_FEW if idling_costs else _ACCELERATED_WIDTH, _rounded_up(paths)))
    is_long = effort(run) >= _LONG
    if paths <= _FEW and (idling_costs or is_long):
        return 1
    if is_long and paths < _WIDTH * threads:
        return max(_FEW, _rounded_up(-(-paths // threads)))
    if _is_quick(run, paths) or paths <= _WIDTH * threads:
        return _WIDTH // 2 if idling_costs else _WIDTH
    # The runtime calls each operation of such a program by itself, which pays only on long rows.
    return most if paths > 2 * most * threads else most // 4


def with_save_capacity(run: Run, paths: int, saves: int) -> Run:
    """The run with room for so many saved points, and for more while that is cheap.

    A longer run can then use the same program.
    """
    run = run.with_outputs(save_capacity=saves)
    if not run.plan.checked:
        return run
    width = paths_per_batch(run, paths)
    spare = _spare_saves(run, width)
    if saves > 4 * spare:
        return run
    return run.with_outputs(
        save_capacity=max(_rounded_up(saves), spare if paths <= 8 * width else 8)
    )


@partial(jax.jit, static_argnums=(0, 1, 2))
def _all_tiles(job: Job, paths: int, width: int, run: Run) -> Any:
    if paths <= width:
        return job(run, jnp.arange(paths, dtype=jnp.int32))
    firsts = jnp.arange(0, paths, width, dtype=jnp.int32)
    tiles = lax.map(lambda first: run_batch(job, width, run, {}, first), firsts)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:paths], tiles)


def require_memory(needed: float, what: str, fix: str) -> None:
    free = machine.free_memory(machine.default_device())
    if needed > free:
        raise ValueError(
            f"{what} would take {format_bytes(needed)}, but {format_bytes(free)} is free. {fix}"
        )


def map_paths(job: Job, run: Run, paths: int, trim: Callable[[Any], Any] = lambda x: x) -> Any:
    """Every path's results: on all cores if the run is concrete, else as one pure program."""
    device, lanes, threads = _resources()
    if not run.plan.checked:
        return trim(_all_tiles(job, paths, even_size(paths, lanes, 8), run.packed()))
    width = paths_per_batch(run, paths)
    tiles = BatchRunner(job, width, run, _is_quick(run, paths), stop=paths)
    firsts, whole = range(0, paths, width), None
    parts = machine.in_threads(partial(tiles, device, {}), firsts, threads)
    for first, part in zip(firsts, map(trim, parts), strict=True):
        if whole is None:
            whole = jax.tree.map(lambda x: np.empty((paths, *x.shape[1:]), x.dtype), part)
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[first : first + width] = source[: paths - first]
    return jax.device_put(whole)
