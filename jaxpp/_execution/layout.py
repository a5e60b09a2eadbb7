"""How points and paths are cut into tiles, and tiles gathered into chunks.

A tile is one call of the compiled program. A chunk is what a thread does at a time, and what
reaches the disk. An unfinished sweep keeps its layout, so that its sums keep their order.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._random.keys import BLOCK
from .._text import format_bytes
from . import machine
from .batches import needs_barriers
from .compiling import QUICK_WORK
from .run import Run

_CHUNK_WORK = 10**8  # path-steps
_VECTOR = 16  # floats in 512 bits
# The usual tiles, as points × paths. Calls of all sizes share their programs.
_GENERAL, _OF_A_GRID, _ACCELERATED = (8, 128), (64, 64), (64, 1024)
_FEW_POINTS = 16
# Path-steps that keep a core busy for some ten seconds. A tile that fits then repays its compiling.
_USUAL_WORK = 10**9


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
    cuts = len(run.structure.declared("events"))
    floats = (len(run.structure.states) + 2) * (
        40 + 4 * BLOCK * (1 + cuts) + 4 * run.plan.method.history_capacity
    )
    return width * floats * jnp.result_type(float).itemsize


def even_size(count: int, most: int, multiple: int = 1) -> int:
    """The size, up to about `most`, that splits `count` into the fewest even parts."""
    parts = -(-count // most)
    exact = -(-count // parts)
    return exact if count <= multiple else -(-exact // multiple) * multiple


def effort(run: Run) -> float:
    """The work of one path, in steps of a model with up to three states."""
    return int(run.time_grid.steps) * max(len(run.structure.states) / 3, 1)


def _usual_tile(run: Run, points: int, paths: int, width: int) -> tuple[int, int] | None:
    """On a CPU; None if the work is so large that a tile which fits it is the quicker way."""
    rows, columns = _GENERAL
    if points > _FEW_POINTS:
        rows, columns = _OF_A_GRID
        columns = max(columns // max(width // 2, 1) // _VECTOR, 1) * _VECTOR  # to stay in the cache
    tiles = -(-points // rows) * -(-paths // columns)
    # One point shares its noise with no other, and so costs as much as several.
    work = (rows if points > 1 else 4) * columns * effort(run) * width
    if needs_barriers(run):  # its general program is a quick one, and so slower
        fits = tiles * work <= 4 * QUICK_WORK
    else:
        fits = -(-tiles // machine.cores()) * work <= _USUAL_WORK
    return (rows if points > 1 else 1, columns) if fits and run.structure.rates.is_cheap else None


def _fitted_tile(points: int, paths: int, lanes: int, room: int) -> tuple[int, int]:
    """One of about so many lanes, and of at most `room`, that leaves few of them idle."""
    # Points share their noise, so a tile takes many of them; but a row of paths must fill vectors.
    row = min(paths, 32, lanes)
    tile_points = even_size(points, lanes // row)
    most = max(row, lanes // (tile_points if points > 1 else 4) // _VECTOR * _VECTOR)
    return tile_points, min(even_size(paths, most, _VECTOR), room // tile_points, paths)


def is_small(run: Run, points: int, paths: int, width: int = 1) -> bool:
    """Whether one quick program should serve it, whichever parameters it varies."""
    return points <= _FEW_POINTS and _usual_tile(run, points, paths, width) is not None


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
        raise ValueError(
            f"memory={budget:g} bytes is too little; give at least {format_bytes(per_lane)}."
        )
    room = int(budget // per_lane)
    # Past this much work one tile would leave nothing to resume from, or to share among workers.
    short = points * paths * int(run.time_grid.steps) * width <= 1000 * _CHUNK_WORK
    if not on_cpu and workers == 1 and points * paths <= room and short:
        rows, columns = _ACCELERATED
        if (
            points > rows
            or paths > columns
            or rows * columns > room
            or not run.structure.rates.is_cheap
        ):
            rows, columns = points, paths
        return Layout(points, paths, rows if points > 1 else 1, columns, columns)
    usual = _usual_tile(run, points, paths, width) if on_cpu else None
    if usual and room >= max(usual[0] * usual[1], 1024):
        tile_points, tile_paths = usual
    else:
        preferred = max(machine.preferred_lanes(device) // width, 256)
        lanes = min(preferred, room, max(points * paths // workers, 512))
        tile_points, tile_paths = _fitted_tile(points, paths, lanes, room)
    tiles = -(-points // tile_points) * -(-paths // tile_paths)
    work = tile_points * tile_paths * int(run.time_grid.steps) * width
    per_chunk = max(1, min(_CHUNK_WORK // work, tiles // 32))
    return Layout(points, paths, tile_points, tile_paths, per_chunk * tile_paths)
