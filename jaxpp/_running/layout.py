"""How points and paths are cut into tiles, and tiles gathered into chunks.

A tile is one call of the compiled program. A chunk is what a thread does at a time, and what
reaches the disk. An unfinished sweep keeps its layout, so that its sums keep their order.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._random.keys import BLOCK
from .._text import size
from . import machine
from .compiling import QUICK_WORK
from .run import Run
from .tiles import even_size

_CHUNK_WORK = 10**8  # path-steps
_VECTOR = 16  # floats in 512 bits


class Layout(NamedTuple):
    points: int
    paths: int
    tile_points: int
    tile_paths: int
    chunk_paths: int

    @property
    def chunks_per_row(self) -> int:
        return -(-self.paths // self.chunk_paths)

    @property
    def chunks(self) -> int:
        return -(-self.points // self.tile_points) * self.chunks_per_row

    def chunk(self, index: int) -> tuple[range, range]:
        """Its points and its paths."""
        row, column = divmod(index, self.chunks_per_row)
        point, path = row * self.tile_points, column * self.chunk_paths
        return (
            range(point, min(point + self.tile_points, self.points)),
            range(path, min(path + self.chunk_paths, self.paths)),
        )


def bytes_per_lane(run: Run, width: int) -> int:
    """A generous count of one path's working arrays, its block of noise among them."""
    cuts = len(run.form.declared("events"))
    floats = (len(run.form.states) + 2) * (40 + 4 * BLOCK * (1 + cuts) + 4 * run.plan.room)
    return width * floats * jnp.result_type(float).itemsize


def is_small(run: Run, points: int, paths: int, width: int = 1) -> bool:
    """Whether compiling takes longer than running, so that one shape of tile should serve."""
    lanes = (-(-points // 8) * 8 if points > 1 else 2) * -(-paths // 128) * 128
    return (
        points <= 16
        and run.form.rates.is_cheap
        and lanes * int(run.clock.steps) * width <= 4 * QUICK_WORK
    )


def choose_layout(
    run: Run,
    points: int,
    paths: int,
    width: int,
    device: Any,
    memory: float | None,
    measured: float = 0,
) -> Layout:
    """`width` is the number of copies of the state that the job carries for each path.

    `measured` is the bytes of a lane in the compiled program, if that is known.
    """
    on_cpu = not machine.is_accelerator(device)
    workers = machine.cores() if on_cpu else len(machine.devices())
    budget = machine.free_memory(device) / 2 if memory is None else memory
    per_lane = (measured or bytes_per_lane(run, width)) * (workers if on_cpu else 2)
    if budget < per_lane:
        raise ValueError(f"memory={budget:g} bytes is too little; give at least {size(per_lane)}.")
    room = int(budget // per_lane)
    # Past this much work one tile would leave nothing to resume from, or to share among workers.
    short = points * paths * int(run.clock.steps) * width <= 1000 * _CHUNK_WORK
    if not on_cpu and workers == 1 and points * paths <= room and short:
        return Layout(points, paths, points, paths, paths)
    if on_cpu and room >= 1024 and is_small(run, points, paths, width):
        return Layout(points, paths, 8 if points > 1 else 1, 128, 128)
    preferred = max(machine.preferred_lanes(device) // width, 256)
    lanes = min(preferred, room, max(points * paths // workers, 512))
    # Points share their noise, so a tile takes many of them; but a row of paths must fill vectors.
    row = min(paths, 32, lanes)
    tile_points = even_size(points, lanes // row)
    most = max(row, lanes // (tile_points if points > 1 else 4) // _VECTOR * _VECTOR)
    tile_paths = min(even_size(paths, most, _VECTOR), room // tile_points, paths)
    tiles = -(-points // tile_points) * -(-paths // tile_paths)
    work = tile_points * tile_paths * int(run.clock.steps) * width
    per_chunk = max(1, min(_CHUNK_WORK // work, tiles // 32))
    return Layout(points, paths, tile_points, tile_paths, per_chunk * tile_paths)
