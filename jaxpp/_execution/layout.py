"""Cut the work of a sweep, which is points × paths, into batches and chunks.

A point is one set of parameter values, and a lane is one path at one point. A *batch* is the lanes
of one call of the compiled program. A *chunk* is a few batches with the same points, which a thread
computes together and which are stored on disk together.

Three aims pull against each other. A batch should fit into a core's cache, or else fill an
accelerator. Few of its lanes should be idle. And each new shape of batch needs a new compilation,
so small and medium calls all use one of a few usual shapes, even if many lanes are then idle.

A *quick* program is compiled with few optimisations. A model *needs barriers* if its steps compute
with exponents, as under a delay, and then runs fastest with XLA's optimisation barriers, which a
quick program lacks. `xla_options.py` describes both.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._random.keys import BLOCK
from .._solver.xla.loop_shapes import MOST_BLOCKS_DRAWN_TOGETHER
from .._text import format_bytes
from . import machine
from .run import Run
from .xla_options import QUICK_WORK, needs_barriers


class BatchShape(NamedTuple):
    """The number of points in a batch, and the number of paths at each."""

    points: int
    paths: int

    @property
    def lanes(self) -> int:
        return self.points * self.paths


# The usual shapes.
_FOR_FEW_POINTS = BatchShape(points=8, paths=128)
_FOR_MANY_POINTS = BatchShape(points=64, paths=64)
_FOR_AN_ACCELERATOR = BatchShape(points=64, paths=1024)
_FEW_POINTS = 16

# A usual shape is used only if memory holds at least this many lanes.
_LEAST_LANES_FOR_A_USUAL_SHAPE = 1024

# This many path-steps keep a core busy for some ten seconds. Beyond that, a shape that fits the
# work repays its compilation. The limit is lower for a model that needs barriers, because the usual
# shape then has a quick program, which runs such a model more slowly.
_USUAL_WORK_PER_CORE = 10**9
_USUAL_WORK_WITH_BARRIERS = 4 * QUICK_WORK

# The points of a batch share each path's noise, which is a large part of a step's cost. A single
# point shares it with no other, and so costs about as much as this many.
_COST_OF_A_SINGLE_POINT = 4

# For the choice of a usual shape, work is measured in steps of a model with this many states.
_STATES_OF_A_SMALL_MODEL = 3

# The paths lie along a processor's vectors, and this many floats fill one of 512 bits.
_VECTOR_LENGTH = 16

# Below these sizes, the fixed cost of calling each operation would outweigh its arithmetic.
_LEAST_PATHS_IN_A_FITTED_BATCH = 32
_LEAST_PREFERRED_LANES = 256
_LEAST_LANES_PER_WORKER = 512

# A chunk has up to this many path-steps, about a second's work, which an interruption would lose.
# It is smaller if there would otherwise be too few chunks to share out evenly.
_CHUNK_WORK = 10**8
_WANTED_CHUNKS = 32

# With more path-steps than this, a single batch would leave nothing to resume from.
_MOST_WORK_IN_A_SINGLE_BATCH = 1000 * _CHUNK_WORK

# Unless the user sets a limit, a sweep takes at most this fraction of the free memory.
FRACTION_OF_FREE_MEMORY = 1 / 2
_BATCHES_ON_AN_ACCELERATOR = 2  # One for each of its threads.

# Generous allowances, in floats, for what a lane holds for each state. The extra states stand for
# what it holds besides, such as the counts of its jumps.
_FLOATS_OF_STATE_AND_SUMS = 40
_FLOATS_PER_SUBSTEP_OF_NOISE = 4
_FLOATS_PER_STEP_OF_HISTORY = 4
_EXTRA_STATES = 2


class Layout(NamedTuple):
    """How the work of a sweep is cut up.

    An unfinished sweep stores its layout and keeps it, so that its sums keep their order.

    Attributes:
        points: The number of points in the whole sweep.
        paths: The number of paths at each point.
        batch_points: The number of points in a batch, and in a chunk.
        batch_paths: The number of paths in a batch.
        chunk_paths: The number of paths in a chunk, which is a multiple of `batch_paths`.
    """

    points: int
    paths: int
    batch_points: int
    batch_paths: int
    chunk_paths: int

    @property
    def chunks_per_point(self) -> int:
        """The number of chunks among which each point's paths are divided."""
        return math.ceil(self.paths / self.chunk_paths)

    @property
    def chunks(self) -> int:
        """The number of chunks in all."""
        return math.ceil(self.points / self.batch_points) * self.chunks_per_point

    def chunk(self, index: int) -> tuple[range, range]:
        """Return the points and the paths of a chunk.

        The chunks go through all the paths of the first points before they turn to the next.
        """
        row, column = divmod(index, self.chunks_per_point)
        first_point = row * self.batch_points
        first_path = column * self.chunk_paths
        points = range(first_point, min(first_point + self.batch_points, self.points))
        paths = range(first_path, min(first_path + self.chunk_paths, self.paths))
        return points, paths


def bytes_per_lane(run: Run, width: int, blocks: int = 1) -> int:
    """Estimate one lane's memory generously.

    Args:
        run: The run.
        width: The number of copies of the state that the job carries for each path.
        blocks: The number of blocks of steps whose noise the lane holds at one time.
    """
    # Each series of impulses can cut a step into one more substep.
    substeps_per_block = BLOCK * (1 + len(run.structure.declared("events")))
    floats_per_state = (
        _FLOATS_OF_STATE_AND_SUMS
        + _FLOATS_PER_SUBSTEP_OF_NOISE * substeps_per_block * blocks
        + _FLOATS_PER_STEP_OF_HISTORY * run.plan.method.history_capacity
    )
    floats = (len(run.structure.states) + _EXTRA_STATES) * floats_per_state
    return width * floats * jnp.result_type(float).itemsize


def even_size(count: int, most: int, multiple: int = 1) -> int:
    """Return the size of the fewest equal parts that cover `count` and have at most `most` each.

    The size is then rounded up to a `multiple`, unless `count` itself is no larger than that. It
    can therefore exceed `most`, unless that is such a multiple too.
    """
    parts = math.ceil(count / most)
    size = math.ceil(count / parts)
    if count <= multiple:
        return size
    return math.ceil(size / multiple) * multiple


def work_per_path(run: Run) -> float:
    """Return the work of one path, in steps of a small model."""
    relative_size = len(run.structure.states) / _STATES_OF_A_SMALL_MODEL
    return int(run.time_grid.steps) * max(relative_size, 1)


def _count_batches(points: int, paths: int, shape: BatchShape) -> int:
    return math.ceil(points / shape.points) * math.ceil(paths / shape.paths)


def _usual_cpu_shape(run: Run, points: int, paths: int, width: int) -> BatchShape | None:
    """Return the usual shape for this sweep, or None if one that fits it would be quicker."""
    if not run.structure.rates.is_cheap:  # Idle lanes would cost too much.
        return None

    if points == 1:
        shape = _FOR_FEW_POINTS._replace(points=1)
    elif points <= _FEW_POINTS:
        shape = _FOR_FEW_POINTS
    else:
        # A job with many copies of the state takes fewer paths, so as to stay within the cache.
        affordable_paths = _FOR_MANY_POINTS.paths // max(width // 2, 1)
        vectors = max(affordable_paths // _VECTOR_LENGTH, 1)
        shape = _FOR_MANY_POINTS._replace(paths=vectors * _VECTOR_LENGTH)

    batches = _count_batches(points, paths, shape)
    cost_in_points = shape.points if points > 1 else _COST_OF_A_SINGLE_POINT
    batch_work = cost_in_points * shape.paths * work_per_path(run) * width
    if needs_barriers(run):
        is_affordable = batches * batch_work <= _USUAL_WORK_WITH_BARRIERS
    else:
        batches_per_core = math.ceil(batches / machine.cores())
        is_affordable = batches_per_core * batch_work <= _USUAL_WORK_PER_CORE
    return shape if is_affordable else None


def _fitted_shape(points: int, paths: int, lanes: int, most_lanes: int) -> BatchShape:
    """Return a shape of about `lanes` lanes, and of at most `most_lanes`, with few of them idle."""
    # Points share their noise, so a batch takes as many as it can while its paths fill vectors.
    least_paths = min(paths, _LEAST_PATHS_IN_A_FITTED_BATCH, lanes)
    batch_points = even_size(points, lanes // least_paths)

    cost_in_points = batch_points if points > 1 else _COST_OF_A_SINGLE_POINT
    whole_vectors = lanes // cost_in_points // _VECTOR_LENGTH
    most_paths = max(least_paths, whole_vectors * _VECTOR_LENGTH)
    batch_paths = even_size(paths, most_paths, _VECTOR_LENGTH)
    return BatchShape(batch_points, min(batch_paths, most_lanes // batch_points, paths))


def _single_batch_shape(run: Run, points: int, paths: int, most_lanes: int) -> BatchShape:
    """Return the shape of a batch that takes a whole sweep to an accelerator in one call."""
    usual = _FOR_AN_ACCELERATOR
    holds_the_sweep = points <= usual.points and paths <= usual.paths
    if holds_the_sweep and usual.lanes <= most_lanes and run.structure.rates.is_cheap:
        return usual if points > 1 else usual._replace(points=1)
    return BatchShape(points, paths)


def _blocks_held_on_an_accelerator(run: Run, points: int) -> int:
    """Return each lane's part of the blocks of noise that an accelerator draws at once."""
    # The points of a batch share each path's noise, unless they count jumps at different rates.
    sharing_points = 1 if run.plan.compilation.jump_rates_differ else points
    return math.ceil(MOST_BLOCKS_DRAWN_TOGETHER / sharing_points)


def _lanes_that_fit(device: jax.Device, memory: float | None, lane_bytes: float) -> int:
    """Return the most lanes in a batch, if all the batches that run at once must fit in memory."""
    if memory is None:
        memory = FRACTION_OF_FREE_MEMORY * machine.free_memory(device)
    on_accelerator = machine.is_accelerator(device)
    simultaneous_batches = _BATCHES_ON_AN_ACCELERATOR if on_accelerator else machine.cores()
    least_memory = lane_bytes * simultaneous_batches
    if memory < least_memory:
        raise ValueError(
            f"memory={memory:g} bytes is too little; give at least {format_bytes(least_memory)}."
        )
    return int(memory // least_memory)


def is_small(run: Run, points: int, paths: int, width: int = 1) -> bool:
    """Whether a sweep is so small that a quick program which varies all parameters serves best."""
    return points <= _FEW_POINTS and _usual_cpu_shape(run, points, paths, width) is not None


def choose_layout(
    run: Run,
    points: int,
    paths: int,
    width: int,
    device: jax.Device,
    memory: float | None,
) -> Layout:
    """Choose the batches and the chunks of a sweep.

    Args:
        run: The run, after its preflight.
        points: The number of points.
        paths: The number of paths at each point.
        width: The number of copies of the state that the job carries for each path. A job that
            takes derivatives has more than one.
        device: One of the devices that will do the work.
        memory: The bytes that the sweep may take on a device, or None for a part of what is free.
    """
    on_accelerator = machine.is_accelerator(device)
    workers = len(machine.devices()) if on_accelerator else machine.cores()
    blocks = _blocks_held_on_an_accelerator(run, points) if on_accelerator else 1
    most_lanes = _lanes_that_fit(device, memory, bytes_per_lane(run, width, blocks))
    all_lanes = points * paths
    lane_steps = int(run.time_grid.steps) * width  # Unlike `work_per_path`, it ignores model size.

    fits_one_batch = (
        all_lanes <= most_lanes and all_lanes * lane_steps <= _MOST_WORK_IN_A_SINGLE_BATCH
    )
    if on_accelerator and workers == 1 and fits_one_batch:
        single = _single_batch_shape(run, points, paths, most_lanes)
        return Layout(points, paths, single.points, single.paths, chunk_paths=single.paths)

    shape = None if on_accelerator else _usual_cpu_shape(run, points, paths, width)
    if shape is None or most_lanes < max(shape.lanes, _LEAST_LANES_FOR_A_USUAL_SHAPE):
        preferred_lanes = max(machine.preferred_lanes(device) // width, _LEAST_PREFERRED_LANES)
        lanes_per_worker = max(all_lanes // workers, _LEAST_LANES_PER_WORKER)
        lanes = min(preferred_lanes, lanes_per_worker, most_lanes)
        shape = _fitted_shape(points, paths, lanes, most_lanes)

    allowed_by_work = _CHUNK_WORK // (shape.lanes * lane_steps)
    allowed_by_sharing = _count_batches(points, paths, shape) // _WANTED_CHUNKS
    batches_per_chunk = max(1, min(allowed_by_work, allowed_by_sharing))
    chunk_paths = batches_per_chunk * shape.paths
    return Layout(points, paths, shape.points, shape.paths, chunk_paths)
