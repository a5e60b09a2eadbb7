"""Compute the moments of one chunk of a sweep, on the devices of this process.

A chunk is a few batches of paths at the same points. Each batch is reduced to its moments as soon
as it has run, so that memory does not grow with the number of paths. An executor's workers build
the same objects as the caller would, and so each uses its own devices.
"""

import itertools
import threading
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import machine
from .batches import BatchRunner, Job, OutOfMemoryError
from .layout import Layout, is_small
from .moments import Moments, MomentTable, merge_tables
from .run import Inputs, Run
from .sampled_rates import Points

# If an accelerator's sums are spoiled at up to this many points, only those points are run again.
# One fixed number needs only one more program.
_REPEATED_POINTS = 16


class _ScaledSums(NamedTuple):
    """Sums over a batch's paths, of the deviations d = (value − centre) / unit.

    The centre is the mean as float32 gives it, and the unit is the range of the values. So the sums
    lose no digits to cancellation, and the squares cannot overflow.
    """

    centre: Array
    unit: Array
    deviations: Array
    squared_deviations: Array
    lowest: Array
    highest: Array


@dataclass(frozen=True)
class Reduced:
    """A job whose outputs are summed over the paths on the device.

    Copying every path from an accelerator to the host would take longer than simulating it. Each
    output becomes one array, with the fields of `_ScaledSums` on its first axis.
    """

    job: Job

    def __call__(self, run: Run, indices: Array) -> dict[str, Array]:
        is_counted = indices < run.inputs.counted_paths

        def reduce(values: Array) -> Array:
            mask = jnp.expand_dims(is_counted, range(1, values.ndim))
            centre = values.mean(axis=0, where=mask)
            lowest = values.min(axis=0, where=mask, initial=jnp.inf)
            highest = values.max(axis=0, where=mask, initial=-jnp.inf)
            unit = jnp.where(highest > lowest, highest - lowest, 1)
            deviations = jnp.where(mask, (values - centre) / unit, 0)
            sums = _ScaledSums(
                centre=centre,
                unit=unit,
                deviations=deviations.sum(axis=0),
                squared_deviations=(deviations**2).sum(axis=0),
                lowest=lowest,
                highest=highest,
            )
            return jnp.stack(sums)

        return {name: reduce(values) for name, values in self.job(run, indices).items()}


def _moments_from_sums(stacked: np.ndarray, count: int) -> Moments:
    """Convert an output of `Reduced`, (points, fields, ...), over `count` paths."""
    sums = _ScaledSums(*np.moveaxis(stacked.astype(float), 1, 0))
    # The centre is not quite the mean. This moves the squares from the one to the other.
    about_the_mean = np.maximum(sums.squared_deviations - sums.deviations**2 / count, 0)
    return Moments(
        samples=np.full_like(sums.centre, count),
        total=np.asarray(count * sums.centre + sums.unit * sums.deviations),
        squared_deviations=np.asarray(sums.unit**2 * about_the_mean),
        lowest=np.asarray(sums.lowest),
        highest=np.asarray(sums.highest),
    )


def _points_that_are_not_finite(sums: dict[str, np.ndarray]) -> np.ndarray:
    """Return the positions, on the arrays' first axis, at which any number is NaN or infinite."""
    is_finite = [np.isfinite(array).reshape(len(array), -1).all(axis=1) for array in sums.values()]
    return np.flatnonzero(~np.all(is_finite, axis=0))


def _reducing_runner(job: Job, run: Run, layout: Layout) -> BatchRunner:
    run = run.with_changes(Inputs(counted_paths=np.int32(layout.paths)).changes())
    return BatchRunner(Reduced(job), layout.batch_paths, run)


def points_of_chunk(layout: Layout, points: Points, index: int) -> dict[str, np.ndarray]:
    """Select a chunk's points from those of the whole sweep.

    If they are too few to fill a batch, the last is repeated, so that one program serves all
    chunks.
    """
    chunk_points, _ = layout.chunk(index)
    positions = chunk_points.start + np.arange(layout.batch_points)
    positions = np.minimum(positions, chunk_points.stop - 1)
    return {name: values[positions] for name, values in points.items()}


class ChunkRunner:
    """Computes the chunks of one sweep. It may be called from many threads at once.

    Attributes:
        stop: Setting this event makes every chunk under way give up after its present batch.
    """

    def __init__(self, job: Job, run: Run, layout: Layout) -> None:
        """`job` must return a dict of arrays, in which a failed path has NaN."""
        self.stop = threading.Event()
        self._layout = layout

        quick = is_small(run, layout.points, layout.paths, getattr(job, "width", 1))
        make_runner = partial(
            BatchRunner,
            job,
            layout.batch_paths,
            run,
            quick=quick,
            general=quick and layout.points > 1,
            wanted_paths=layout.paths,
        )
        self._path_runner = make_runner()
        self._runner_of_few_points = make_runner()  # A runner serves one number of points.
        self._reducing_runner = _reducing_runner(job, run, layout)
        self._can_reduce_on_device = True

        self._devices = itertools.cycle(machine.devices())
        self._thread_state = threading.local()

    def compute(self, index: int, points: Points) -> MomentTable:
        """Return the moments of the chunk with this index, whose `points_of_chunk` are given."""
        device = self._device_of_this_thread()
        chunk_points, chunk_paths = self._layout.chunk(index)
        table = None
        for first in range(chunk_paths.start, chunk_paths.stop, self._layout.batch_paths):
            if self.stop.is_set():
                raise InterruptedError
            batch_table = self._batch_moments(device, points, len(chunk_points), first)
            table = merge_tables(table, batch_table)
        assert table is not None
        return table

    def _device_of_this_thread(self) -> jax.Device:
        """Threads take the devices in turn, and each keeps the one that it got."""
        if not hasattr(self._thread_state, "device"):
            self._thread_state.device = next(self._devices)
        return self._thread_state.device

    def _batch_moments(
        self, device: jax.Device, points: Points, point_count: int, first: int
    ) -> MomentTable:
        """Run the batch that begins at the path `first`, and leave out what only fills it up."""
        path_count = min(self._layout.batch_paths, self._layout.paths - first)

        def by_point(array: np.ndarray) -> np.ndarray:
            # If nothing varies, the results have no axis for the points yet.
            return array[:point_count] if points else array[None]

        def from_every_path() -> MomentTable:
            outputs = self._path_runner(device, points, first)
            return {name: Moments.of(by_point(outputs[name])[:, :path_count]) for name in outputs}

        padded_sums = self._sums_from_device(device, points, first)
        if padded_sums is None:
            return from_every_path()
        sums = {name: by_point(array) for name, array in padded_sums.items()}

        # A failed path spoils its point's sums. The host repeats such paths, or leaves them out.
        spoiled = _points_that_are_not_finite(sums)
        can_repeat_a_part = len(spoiled) <= _REPEATED_POINTS < self._layout.batch_points
        if len(spoiled) and not can_repeat_a_part:
            return from_every_path()

        with np.errstate(invalid="ignore"):  # The spoiled points are replaced below.
            table = {name: _moments_from_sums(sums[name], path_count) for name in sums}
        if len(spoiled):
            # The batch is filled up with copies of its last point.
            positions = spoiled.take(range(_REPEATED_POINTS), mode="clip")
            few_points = {name: values[positions] for name, values in points.items()}
            outputs = self._runner_of_few_points(device, few_points, first)
            for name, moments in table.items():
                repeated = Moments.of(outputs[name][: len(spoiled), :path_count])
                for target, source in zip(moments, repeated, strict=True):
                    target[spoiled] = source
        return table

    def _sums_from_device(
        self, device: jax.Device, points: Points, first: int
    ) -> dict[str, np.ndarray] | None:
        """Reduce a batch on an accelerator. Return None if the host has to see every path."""
        if not (machine.is_accelerator(device) and self._can_reduce_on_device):
            return None
        try:
            return self._reducing_runner.once(device, points, first)
        except OutOfMemoryError:  # Only the other runner can halve its batches.
            self._can_reduce_on_device = False
            return None
