"""Compute one chunk's moments, on the devices of the process that is asked."""

import itertools
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import machine
from .batches import BatchRunner, Job, OutOfMemoryError
from .layout import Layout, choose_layout, is_small
from .moments import Moments, MomentTable, merge
from .run import Inputs, Run


@dataclass(frozen=True)
class Reduced:
    """A job's outputs summed on the device, about their own mean so that no digits are lost."""

    job: Job

    def __call__(self, run: Run, indices: Array) -> dict[str, Array]:
        def reduce(x: Array) -> Array:
            counted = (indices < run.inputs.paths).reshape(-1, *[1] * (x.ndim - 1))
            centre = x.mean(axis=0, where=counted)
            low, high = (
                x.min(0, where=counted, initial=jnp.inf),
                x.max(0, where=counted, initial=-jnp.inf),
            )
            unit = jnp.where(high > low, high - low, 1)
            gaps = jnp.where(counted, (x - centre) / unit, 0)
            return jnp.stack([centre, unit, gaps.sum(axis=0), (gaps**2).sum(axis=0), low, high])

        return {name: reduce(x) for name, x in self.job(run, indices).items()}


def _from_sums(sums: np.ndarray, count: int) -> Moments:
    centre, unit, first, second, low, high = np.moveaxis(sums.astype(float), 1, 0)
    squares = unit**2 * np.maximum(second - first**2 / count, 0)
    return Moments(np.full_like(centre, count), count * centre + unit * first, squares, low, high)


class ChunkRunner:
    """Runs a chunk's tiles, and reduces each to moments at once.

    On an accelerator `sums` does that on the device. `tiles` gives every path to the host.
    """

    def __init__(self, job: Job, run: Run, layout: Layout) -> None:
        self.layout, self.devices = layout, machine.devices()
        small = is_small(run, layout.points, layout.paths, getattr(job, "width", 1))
        general = small and layout.points > 1
        self.tiles = BatchRunner(job, layout.tile_paths, run, small, general, stop=layout.paths)
        counted = run.with_changes(Inputs(paths=np.int32(layout.paths)).changes())
        self.sums = BatchRunner(Reduced(job), layout.tile_paths, counted)
        self.stop, self._fits = threading.Event(), True
        self._turns, self._local = itertools.count(), threading.local()

    def _tile(self, changes: Mapping[str, np.ndarray], first: int, points: int) -> MomentTable:
        device, count = self._local.device, min(self.layout.tile_paths, self.layout.paths - first)
        rows = np.s_[:points] if changes else np.newaxis
        if machine.is_accelerator(device) and self._fits:
            try:
                sums = self.sums.once(device, changes, first)
                # Failed paths need the host, which repeats them or leaves them out.
                if all(np.isfinite(x).all() for x in sums.values()):
                    return {name: _from_sums(x[rows], count) for name, x in sums.items()}
            except OutOfMemoryError:
                self._fits = False
        outputs = self.tiles(device, changes, first)
        return {name: Moments.of(x[rows][:, :count]) for name, x in outputs.items()}

    def compute(self, index: int, changes: Mapping[str, np.ndarray]) -> MomentTable:
        """Return the moments of one chunk. `changes` holds the parameters of its points."""
        if not hasattr(self._local, "device"):  # each thread keeps to one device
            self._local.device = self.devices[next(self._turns) % len(self.devices)]
        (points, paths), table = self.layout.chunk(index), None
        for first in paths[:: self.layout.tile_paths]:
            if self.stop.is_set():
                raise InterruptedError
            table = merge(table, self._tile(changes, first, len(points)))
        assert table is not None
        return table


def batch_changes(layout: Layout, points: Mapping[str, np.ndarray], index: int) -> dict[str, Any]:
    """A short tile repeats its last point, so that one compiled program serves all."""
    own = layout.chunk(index)[0]
    rows = np.minimum(own.start + np.arange(layout.tile_points), own.stop - 1)
    return {name: values[rows] for name, values in points.items()}


@dataclass(frozen=True)
class Planner:
    """Lays a batch out for the devices of the process that is asked."""

    job: Job
    run: Run
    sample: Mapping[str, np.ndarray]  # one point

    def layout(self, points: int, paths: int, width: int, memory: float | None) -> Layout:
        device = machine.devices()[0]
        layout = choose_layout(self.run, points, paths, width, device, memory)
        if not machine.is_accelerator(device):
            return layout
        changes = {name: np.repeat(x, layout.tile_points, 0) for name, x in self.sample.items()}
        needed = ChunkRunner(self.job, self.run, layout).sums.memory(device, changes)
        per_lane = needed / (layout.tile_points * layout.tile_paths)
        return choose_layout(self.run, points, paths, width, device, memory, per_lane)
