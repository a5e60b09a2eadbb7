"""Compile a job for a batch of paths and points, and call it on a device.

A job is a function `job(run, indices)`. It simulates the paths with the numbers `indices`, and
returns a pytree of arrays that have those paths on their first axis. It is a static argument of
`jax.jit`, so it must be hashable, and equal jobs share a compiled program.

A batch is one call of that program: a fixed number of consecutive paths, at each of several points.
A point is one set of parameter values. A path's noise depends only on the seed and on the path's
number, so the results do not depend on how the work is cut into batches.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._solver.outcome import Outcome, Status
from .._solver.schemes import SCHEMES
from .._solver.time_grid import TimeGrid
from . import machine
from .compiling import compiled
from .fused_loops import with_fused_loops
from .history_capacity import with_history_capacity
from .placement import present_devices, record_devices
from .run import Inputs, Run
from .sampled_rates import Points, is_defined
from .xla_options import ProgramKind, can_be_tuned, needs_barriers

PyTree = Any
Job = Callable[[Run, Array], PyTree]

# An accelerator's batch may hold a whole sweep, so only the groups of paths in which some have
# failed are repeated. Their batch has one shape, which needs only one more program.
_PATHS_IN_A_REPEATED_GROUP = 32
_REPEATED_GROUPS = 256


class OutOfMemoryError(MemoryError):
    """A device has run out of memory."""


def run_batch(job: Job, paths: int, run: Run, points: Mapping[str, Array], first: Array) -> PyTree:
    """Compute the job for the paths first, first + 1, ... at each of the points. This is pure.

    Returns:
        The job's arrays, with shape (points, paths, ...), or (paths, ...) if `points` is empty.
    """
    indices = first + jnp.arange(paths, dtype=jnp.int32)
    if not points:
        return job(run, indices)

    def at_point(changes: Mapping[str, Array]) -> PyTree:
        return job(run.with_changes(changes), indices)

    if all(len(values) == 1 for values in points.values()):
        # A vmap over one point would only take the time to trace the loops again.
        outputs = at_point({name: values[0] for name, values in points.items()})
        return jax.tree.map(lambda array: array[None], outputs)
    return jax.vmap(at_point)(points)


@partial(jax.jit, static_argnums=(0, 1))
def _jitted_batch(
    job: Job, paths: int, run: Run, points: Mapping[str, Array], first: Array
) -> tuple[PyTree, list[Array]]:
    """Return the batch's results, and a list of numbers that only the compiler needs."""
    compute = partial(run_batch, job, paths, run, points, first)
    if not run.plan.compilation.fuses_loops:
        return compute(), []
    never = first < 0  # This is always false, but the compiler cannot know that.
    return with_fused_loops(compute, never)


def _with_all_parameters(run: Run, points: Points) -> dict[str, np.ndarray]:
    """Return the same points, each with its own value of every commonly varied parameter."""
    count = len(next(iter(points.values())))
    columns = {name: np.full(count, run.values[name]) for name in run.commonly_varied}
    for name, values in points.items():
        variable = run.structure.variables.get(name)
        if variable is not None and variable.square_of:  # The program takes σ, and not σ².
            columns[variable.square_of] = values**0.5
        else:
            columns[name] = values
    return columns


def _numerical_failures(results: PyTree, leading_axes: int) -> np.ndarray:
    """Mark the paths that blew up or became NaN, over the results' leading axes.

    A job's integer outputs are taken to be statuses. If it has none, a NaN marks a failure.
    """
    if isinstance(results, Outcome):
        results = results._replace(cause=None)  # This is an integer, but not a status.
    arrays = jax.tree.leaves(results)
    statuses = [array for array in arrays if array.dtype.kind == "i"]

    failures = []
    for array in map(np.asarray, statuses or arrays):
        is_failed = np.isnan(array) if array.dtype.kind == "f" else array == Status.NUMERICAL
        failures.append(is_failed.any(axis=tuple(range(leading_axes, array.ndim))))
    return np.any(failures, axis=0)


@dataclass(frozen=True)
class _OnRepeatedPaths:
    """A job whose points each have a group of paths of their own, which the run's inputs name."""

    job: Job

    def __call__(self, run: Run, indices: Array) -> PyTree:
        return self.job(run, indices + run.inputs.repeated_from)


class _Program(NamedTuple):
    """A compiled batch, called as `call(run, points, first)`, and its run on the device."""

    call: Any
    run: Run


class BatchRunner:
    """Runs batches of one job and one size. It may be called from many threads at once.

    It mends two kinds of trouble by itself.

    - The usual program renormalises the densities only now and then. A rate that rises far above
      its start can carry a density out of a float's range in between, and a state that reaches 0
      can make a rate 0 / 0. Leaving such paths out would bias the means against outbreaks and
      extinctions. So they are taken from a second, *careful* program, which is slower.
    - If the device runs out of memory, each batch is run in two halves from then on.
    """

    def __init__(
        self,
        job: Job,
        paths: int,
        run: Run,
        quick: bool = False,
        general: bool = False,
        wanted_paths: float = math.inf,
        stays_on_device: bool = False,
    ) -> None:
        """Compile nothing yet.

        Args:
            job: What to compute from each path.
            paths: The number of paths in a batch, at each point.
            run: The run, after its preflight.
            quick: Prefer a program that compiles soon, even for a model that it runs more slowly.
            general: Let every commonly varied parameter differ between points. The program is
                slower, but serves all later calls, whichever parameters they vary.
            wanted_paths: Paths with this number or a higher one only fill up the last batch. They
                are not repeated if they fail.
            stays_on_device: Return JAX's arrays and not NumPy's, unless the batch had to be mended.
        """
        self._job = job
        self._paths = paths
        self._quick = quick
        self._general = general and bool(run.commonly_varied)
        self._run = run.batched_over(run.commonly_varied) if self._general else run
        self._wanted_paths = wanted_paths
        self._fetch = jax.block_until_ready if stays_on_device else jax.device_get
        self._programs: dict[tuple[jax.Device, bool, int], _Program] = {}
        self._half_runner: BatchRunner | None = None
        self._group_runner: BatchRunner | None = None

    def __call__(
        self, device: jax.Device, points: Points, first: int, time_grid: TimeGrid | None = None
    ) -> PyTree:
        """Run one batch, and return the job's results as NumPy arrays, shaped as by `run_batch`.

        Args:
            device: Where to run it.
            points: The changes to the run at each point. They have the same shapes in every call.
            first: The number of the batch's first path.
            time_grid: If given, it takes the place of the run's own.
        """
        if self._half_runner is None:
            try:
                return self._run_and_mend(device, points, first, time_grid)
            except OutOfMemoryError:
                if self._paths == 1:
                    raise
                self._half_runner = BatchRunner(
                    self._job,
                    math.ceil(self._paths / 2),
                    self._run,
                    quick=self._quick,
                    general=self._general,
                    wanted_paths=self._wanted_paths,
                )

        half_runner = self._half_runner
        first_half = half_runner(device, points, first, time_grid)
        second_half = half_runner(device, points, first + half_runner._paths, time_grid)
        path_axis = 1 if points else 0

        def join(*halves: np.ndarray) -> np.ndarray:
            # The halves of an odd number of paths have one path too many.
            return np.concatenate(halves, path_axis).take(range(self._paths), path_axis)

        return jax.tree.map(join, first_half, second_half)

    def once(
        self,
        device: jax.Device,
        points: Points,
        first: int,
        time_grid: TimeGrid | None = None,
        careful: bool = False,
    ) -> PyTree:
        """Run one batch on the usual or the `careful` program, and mend nothing."""
        run = self._run if time_grid is None else self._run.replace(time_grid=time_grid)
        capacity = with_history_capacity(run, points, self._paths).plan.method.history_capacity
        if self._general and points:
            points = _with_all_parameters(run, points)

        try:
            program = self._program(device, points, careful, capacity)
            run = program.run if time_grid is None else program.run.replace(time_grid=time_grid)
            # A program takes NumPy's arrays to its device in a fraction of `device_put`'s time.
            results, _ = program.call(run, points, np.int32(first))
            record_devices([present_devices()])
            return self._fetch(results)
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX may raise either one.
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            raise OutOfMemoryError(
                f"{device} has too little memory. Lower memory=, or free some."
            ) from error

    def _run_and_mend(
        self, device: jax.Device, points: Points, first: int, time_grid: TimeGrid | None
    ) -> PyTree:
        """Run one batch, and take the paths that failed in it from the careful program."""
        results = self.once(device, points, first, time_grid)
        method = self._run.plan.method
        # The explicit schemes reproduce published methods, whose failures are part of the result.
        if method.careful or not SCHEMES[method.scheme].splits:
            return results

        is_wanted = first + np.arange(self._paths) < self._wanted_paths
        must_repeat = _numerical_failures(results, leading_axes=2 if points else 1) & is_wanted
        if points and must_repeat.any():
            # No care helps at a point where the model itself is undefined.
            must_repeat &= is_defined(self._run, points)[:, None]
        if not must_repeat.any():
            return results

        def mend(usual: np.ndarray, careful: np.ndarray) -> np.ndarray:
            trailing_axes = tuple(range(must_repeat.ndim, usual.ndim))
            return np.where(np.expand_dims(must_repeat, trailing_axes), careful, usual)

        careful_results = None
        if machine.is_accelerator(device):
            careful_results = self._repeat_groups(device, points, first, time_grid, must_repeat)
        if careful_results is None:
            careful_results = self.once(device, points, first, time_grid, careful=True)
        return jax.tree.map(mend, results, careful_results)

    def _repeat_groups(
        self,
        device: jax.Device,
        points: Points,
        first: int,
        time_grid: TimeGrid | None,
        must_repeat: np.ndarray,
    ) -> PyTree | None:
        """Run the careful program on only those groups of paths in which some must be repeated.

        Returns:
            Results in the shape of the whole batch, which are 0 where `must_repeat` is not set. Or
            None, if the batch is small or so many groups have failed that it should be run whole.
        """
        group_paths = _PATHS_IN_A_REPEATED_GROUP
        failed_points, failed_paths = np.nonzero(np.atleast_2d(must_repeat))
        group_numbers, places_in_group = np.divmod(failed_paths, group_paths)
        # Each row of `groups` is a point and a group's number. Each failed path has one such row.
        groups, rows = np.unique(
            np.column_stack([failed_points, group_numbers]), axis=0, return_inverse=True
        )
        if len(groups) > _REPEATED_GROUPS or must_repeat.size <= _REPEATED_GROUPS * group_paths:
            return None

        # The batch is filled up with copies of its last group.
        padded_groups = groups.take(range(_REPEATED_GROUPS), axis=0, mode="clip")
        group_points, padded_numbers = padded_groups.T
        repeated_from = (padded_numbers * group_paths).astype(np.int32)
        changes = {name: values[group_points] for name, values in points.items()}
        changes |= Inputs(repeated_from=repeated_from).changes()

        if self._group_runner is None:
            job = _OnRepeatedPaths(self._job)
            self._group_runner = BatchRunner(job, group_paths, self._run, general=self._general)
        by_group = self._group_runner.once(device, changes, first, time_grid, careful=True)

        def spread(array: np.ndarray) -> np.ndarray:
            of_failed_paths = array[rows.ravel(), places_in_group]
            whole = np.zeros(must_repeat.shape + of_failed_paths.shape[1:], array.dtype)
            whole[must_repeat] = of_failed_paths
            return whole

        return jax.tree.map(spread, by_group)

    def _program_kind(self, device: jax.Device) -> ProgramKind:
        """Choose the compiler's options. Where it takes none, all sizes of work share a program."""
        if machine.is_accelerator(device) or not can_be_tuned(self._job, self._run):
            return ProgramKind()
        if self._quick or not needs_barriers(self._run):
            return ProgramKind(tuned=True, quick=True)
        # Barriers keep a loop from being one function, which costs a single path more than it
        # gains.
        return ProgramKind(tuned=True, has_barriers=self._paths > 1)

    def _program(
        self, device: jax.Device, points: Points, careful: bool, history_capacity: int
    ) -> _Program:
        """Find or compile a program. Only the shapes of `points` matter."""
        key = (device, careful, history_capacity)
        if key in self._programs:
            return self._programs[key]

        kind = self._program_kind(device)
        on_accelerator = machine.is_accelerator(device)
        jit_is_disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
        run = self._run.with_packed_values().with_method(history_capacity=history_capacity)
        run = run.with_compilation(
            for_accelerator=on_accelerator,
            quick=kind.quick,
            keeps_barriers=kind.has_barriers,
            fuses_loops=not (on_accelerator or kind.has_barriers or jit_is_disabled),
        )
        if careful:
            run = run.with_method(careful=True, renormalise_every=1)

        static = (self._job, self._paths)
        run, points, first = jax.device_put((run, points, np.int32(0)), device)
        call: Any = compiled(_jitted_batch, static, (run, points, first), device, kind)
        if jit_is_disabled:  # The user is debugging, and wants the steps to run in Python.
            call = partial(_jitted_batch, *static)
        self._programs[key] = _Program(call, run)
        return self._programs[key]
