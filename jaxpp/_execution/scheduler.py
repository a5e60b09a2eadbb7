"""Serve the simulation requests of an adaptive algorithm, with few compiled programs.

An adaptive algorithm is a generator that yields a list of requests, is sent their results, and in
the end returns an answer. `Scheduler.solve` drives it. In each round the scheduler

1. cuts every request into *groups* of `PATHS_PER_GROUP` paths;
2. packs groups that one program can run together into *batches* of a fixed number of groups;
3. runs the batches in threads, on this process's devices or on an executor's workers;
4. applies a request's reduction, if it has one, to each of its groups where that group has run;
5. joins the groups of each request again.

If the study has a journal, a batch that an earlier call has finished is read from it (replay.py).

All batches for one kind of device have one shape, so the size of a request never calls for another
program. Another job, precision or renormalisation interval does. A round of few, long paths runs on
the CPU even if there is an accelerator, by the rule of placement.py.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Generator, Hashable, Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from operator import itemgetter
from threading import Event
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import jax
import numpy as np
from jax import Array

from . import machine
from .adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm, SimulationRequest, TimeSettings
from .batches import BatchRunner, Job, PyTree
from .placement import is_long_and_narrow, on_cpu_if
from .progress import Progress
from .reductions import Reducer, Reduction
from .remote import AnyExecutor, RemoteObject, ask_a_worker, most_pending_tasks
from .replay import replayable
from .run import Inputs, Numbers, Run
from .sampled_rates import Points
from .threads import Concurrency, map_in_threads

# An accelerator has lanes to spare, and pays for each call instead. Its batches take this many
# times the groups of a CPU's.
_ACCELERATOR_BATCH_FACTOR = 16
_ACCELERATOR_BATCH_FACTOR_FOR_A_LARGE_GRID = 64

_MOST_CACHED_JOBS = 8

_Answer = TypeVar("_Answer")


class _Group(NamedTuple):
    """`PATHS_PER_GROUP` consecutive paths of one request."""

    position: int  # The request's position in its round.
    request: SimulationRequest
    first_path: int

    @property
    def paths(self) -> int:
        """How many of its paths the request wants. Any others only fill the group up."""
        return min(PATHS_PER_GROUP, self.request.first + self.request.paths - self.first_path)


class _Wanted(NamedTuple):
    """What to send back of one group: the results of its first `paths`, or their reduction."""

    paths: int
    reduction: Reduction | None


class _Batch(NamedTuple):
    """The arguments of one call of a compiled program, in a form that can be sent to a worker.

    Attributes:
        number: Its position in its round. Consecutive batches go to different devices.
        points: Each group's changes to the run, with the groups on the first axis.
        first_path: If the groups share their noise, the number of their common first path.
            Otherwise it is 0, and each group has its own first path in `points`.
        times: The time settings of the first group. The others have the same, unless the batch
            mixes time grids. Then each group has its own step and duration in `points`.
        wanted: An entry for each group, but none for the copies that fill the batch up.
    """

    number: int
    points: Points
    first_path: int
    times: TimeSettings
    wanted: list[_Wanted]


@dataclass(frozen=True)
class _OnOwnPaths:
    """A job for one group, which reads its path numbers from the run's inputs.

    If `has_own_time_grid` is set, it reads its step and its duration from them too.
    """

    job: Job
    has_own_time_grid: bool

    def __call__(self, run: Run, indices: Array) -> PyTree:
        if self.has_own_time_grid:
            run = run.replace(time_grid=run.inputs.time_grid())
        return self.job(run, indices + run.inputs.first_path)


def _shapes(changes: Mapping[str, Numbers]) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """Return the names and the shapes of some changes, on which a compiled program depends."""
    return tuple((name, np.shape(value)) for name, value in changes.items())


# A job may hold a user's lambda, which an executor's own pickler may refuse. Both directions are
# cached, so that a worker meets the same job each time and keeps its compiled programs.
_pickle_job = lru_cache(_MOST_CACHED_JOBS)(cloudpickle.dumps)
_unpickle_job = lru_cache(_MOST_CACHED_JOBS)(cloudpickle.loads)


class _BatchWorker:
    """Runs a scheduler's batches on the devices of this process, which may be an executor's."""

    def __init__(self, job: Job, run: Run, shares_noise: bool, mixes_time_grids: bool) -> None:
        self._job = job
        self._run = run
        self._shares_noise = shares_noise
        self._mixes_time_grids = mixes_time_grids
        self._devices = machine.devices()
        self._runners: dict[Hashable, BatchRunner] = {}
        self._reducers: dict[Hashable, Reducer] = {}

    def run(self, batch: _Batch, job: Job | None) -> list[PyTree]:
        """Return what is wanted of each group, from `job` or else from the scheduler's own."""
        job = job or self._job
        runner = self._runner(batch, job)
        device = self._devices[batch.number % len(self._devices)]
        time_grid = batch.times.inputs().time_grid()
        with jax.enable_x64(True) if batch.times.use_float64 else nullcontext():
            results = runner(device, batch.points, batch.first_path, time_grid)
            # NumPy slices arrays far sooner than JAX does, and it reads those of a CPU in place.
            has_reductions = any(wanted.reduction for wanted in batch.wanted)
            if not (has_reductions and machine.is_accelerator(device)):
                results = jax.device_get(results)

            by_group = []
            for row, (paths, reduction) in enumerate(batch.wanted):
                group = jax.tree.map(itemgetter((row, slice(paths))), results)
                by_group.append(
                    reduction(group, self._reducer(job, device)) if reduction else group
                )
            return jax.device_get(by_group)

    def run_pickled_job(self, batch: _Batch, pickled_job: bytes) -> list[PyTree]:
        return self.run(batch, _unpickle_job(pickled_job))

    def _reducer(self, job: Job, device: jax.Device) -> Reducer:
        return self._reducers.setdefault((job, device), Reducer(job, self._run, device))

    def _runner(self, batch: _Batch, job: Job) -> BatchRunner:
        interval = batch.times.renormalise_every or self._run.plan.method.renormalise_every
        key = (job, interval, batch.times.use_float64, _shapes(batch.points))
        if key not in self._runners:
            runner = BatchRunner(
                job if self._shares_noise else _OnOwnPaths(job, self._mixes_time_grids),
                PATHS_PER_GROUP,
                self._run.with_method(renormalise_every=interval),
                # Batches are too narrow to gain from a program with barriers (xla_options.py).
                quick=True,
                # A general program lets all the commonly varied parameters differ between groups.
                general=not self._shares_noise,
                stays_on_device=True,
            )
            self._runners.setdefault(key, runner)  # Another thread may have been quicker.
        return self._runners[key]


def _join_groups(by_first_path: Mapping[int, PyTree]) -> PyTree:
    """Join one request's groups in the order of their paths."""
    in_order = [by_first_path[first] for first in sorted(by_first_path)]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *in_order)


def _main_phase(requests: list[SimulationRequest]) -> str:
    """Return the phase that has the most work among these requests."""
    work: Counter[str] = Counter()
    for request in requests:
        work[request.phase] += request.path_steps
    return max(work, key=work.__getitem__, default="")


def _has_accelerator() -> bool:
    """Whether this process, which may be an executor's worker, computes on an accelerator."""
    return machine.is_accelerator(machine.default_device())


class _Server:
    """Packs requests into batches that suit one kind of device, and has those batches run."""

    def __init__(
        self,
        job: Job,
        run: Run,
        groups_per_batch: int,
        shares_noise: bool,
        executor: AnyExecutor | None,
        is_large_grid: bool,
        on_accelerator: bool,
    ) -> None:
        """Choose the shape of the batches. All arguments but the last are those of `Scheduler`."""
        self._run = run
        self._shares_noise = shares_noise and not on_accelerator
        if on_accelerator and is_large_grid:
            self._groups_per_batch = _ACCELERATOR_BATCH_FACTOR_FOR_A_LARGE_GRID * groups_per_batch
        elif on_accelerator:
            self._groups_per_batch = _ACCELERATOR_BATCH_FACTOR * groups_per_batch
        elif shares_noise:
            self._groups_per_batch = groups_per_batch
        else:
            # A loop that is compiled into one function is no faster with more groups, and a batch
            # of one group never needs to be filled up with idle ones.
            self._groups_per_batch = 1

        # On an accelerator one batch takes groups with different steps and durations, so that a
        # round needs only one call. But with a delay, groups that end at different times would have
        # their whole past copied in every block of steps.
        self._mixes_time_grids = on_accelerator and not run.structure.declared("lags")
        self._stop = Event()  # `map_in_threads` sets it on a failure or Ctrl-C, to end waiting.

        worker_arguments = (job, run, self._shares_noise, self._mixes_time_grids)
        self._worker: _BatchWorker | RemoteObject
        self._concurrency: Concurrency
        if executor is None:
            self._worker = _BatchWorker(*worker_arguments)
            self._concurrency = machine.threads_for(machine.devices())
        else:
            self._worker = RemoteObject(executor, _BatchWorker, *worker_arguments)
            self._concurrency = partial(most_pending_tasks, executor)

    def run(self, batches: list[list[_Group]]) -> Generator[PyTree, None, None]:
        """Yield each batch's results, by group."""
        run_batch = replayable(self._run_batch, context=self._run)
        return map_in_threads(run_batch, enumerate(batches), self._concurrency, self._stop)

    def _batch_key(self, group: _Group) -> Hashable:
        """Return what groups must have in common if they are to share a batch."""
        request = group.request
        times: Hashable = request.times
        if self._mixes_time_grids:
            times = (request.times.renormalise_every, request.times.use_float64)
        first_path = group.first_path if self._shares_noise else None
        return (request.job, times, _shapes(request.changes), first_path)

    def pack(self, requests: list[SimulationRequest]) -> list[list[_Group]]:
        """Cut the requests into groups, and return the groups of each batch."""
        # The longest come first. So they share batches, and no core is left alone with one of them
        # at the end of the round.
        longest_first = sorted(range(len(requests)), key=lambda k: -requests[k].times.steps)
        compatible: dict[Hashable, list[_Group]] = defaultdict(list)
        for position in longest_first:
            request = requests[position]
            for first_path in range(request.first, request.first + request.paths, PATHS_PER_GROUP):
                group = _Group(position, request, first_path)
                compatible[self._batch_key(group)].append(group)

        batches = []
        for groups in compatible.values():
            for start in range(0, len(groups), self._groups_per_batch):
                batches.append(groups[start : start + self._groups_per_batch])
        return batches

    def _changes_of(self, group: _Group) -> dict[str, Numbers]:
        """Return all that the program has to be told about one group."""
        changes = dict(group.request.changes)
        if self._mixes_time_grids:
            changes |= group.request.times.inputs().changes()
        if not self._shares_noise:
            changes |= Inputs(first_path=np.int32(group.first_path)).changes()
        return changes

    def _run_batch(self, numbered_groups: tuple[int, list[_Group]]) -> list[PyTree]:
        number, groups = numbered_groups
        first_group = groups[0]

        # A batch with too few groups is filled up with copies of its last.
        missing = self._groups_per_batch - len(groups)
        rows = [self._changes_of(group) for group in groups]
        rows += [rows[-1]] * missing
        points = {name: np.array([row[name] for row in rows]) for name in rows[0]}

        batch = _Batch(
            number=number,
            points=points,
            first_path=first_group.first_path if self._shares_noise else 0,
            times=first_group.request.times,
            wanted=[_Wanted(group.paths, group.request.reduction) for group in groups],
        )
        job = first_group.request.job
        if isinstance(self._worker, RemoteObject):
            return self._worker.call("run_pickled_job", batch, _pickle_job(job), stop=self._stop)
        return self._worker.run(batch, job)


class Scheduler:
    """Runs the requests of adaptive algorithms on one run, and keeps account of the work.

    Attributes:
        spent: The path-steps that have been simulated so far.
        spent_on_point: In a study over a grid, the path-steps of the point whose algorithm is now
            being advanced. That study sets it, and `Goal.affords` reads it to let each point spend
            its own part of the budget. Otherwise it is infinite, so that no such part is left.
    """

    def __init__(
        self,
        job: Job,
        run: Run,
        groups_per_batch: int,
        shares_noise: bool = False,
        executor: AnyExecutor | None = None,
        is_large_grid: bool = False,
    ) -> None:
        """Compile nothing yet, and ask nothing of the executor.

        Args:
            job: What to compute from each path, unless a request has a job of its own.
            run: The run that the requests change, as checked and completed by `preflight`.
            groups_per_batch: The number of groups in a batch on a CPU, if they share their noise.
                An accelerator's batches take a multiple of it.
            shares_noise: Whether on a CPU the groups of a batch have the same path numbers, so that
                their noise is drawn once. That pays if there are many points. Otherwise each group
                has paths of its own and may change any parameter, so that batches are fuller.
            executor: The executor whose workers are to run the batches, or None for this process.
            is_large_grid: Whether the requests come from so many points that they would fill still
                larger batches on an accelerator.
        """
        self.spent = 0
        self.spent_on_point = math.inf

        self._job = job
        self._run = run
        self._groups_per_batch = groups_per_batch
        self._shares_noise = shares_noise
        self._executor = executor
        self._is_large_grid = is_large_grid
        self._servers: dict[bool, _Server] = {}  # by whether they serve an accelerator

    def solve(
        self,
        algorithm: AdaptiveAlgorithm[_Answer],
        budget: float = 0,
        progress: bool | None = False,
        study_name: str = "",
    ) -> _Answer:
        """Serve the algorithm's requests until it ends, and return its answer.

        Args:
            algorithm: A generator that has not been started.
            budget: The path-steps at which the progress bar is full. Keeping within them is the
                algorithm's task, for which it reads `spent`.
            progress: The user's `progress=`.
            study_name: The name of the user's call, which the bar shows beside the present phase.
        """
        results: Any = None  # A generator is started by sending it None.
        with Progress(study_name, budget, is_budget=True, show_bar=progress) as counter:
            counter.advance(self.spent)  # An earlier algorithm may have used part of the budget.
            while True:
                try:
                    requests = algorithm.send(results)
                except StopIteration as end:
                    return end.value
                counter.begin_phase(_main_phase(requests))
                results = self._serve(requests, counter)

    def _serve(self, requests: list[SimulationRequest], progress: Progress) -> list[PyTree]:
        """Run one round. Return each request's results, with its paths on the first axis."""
        paths = sum(request.paths for request in requests)
        steps = max((int(request.times.steps) for request in requests), default=0)
        with on_cpu_if(self._executor is None and is_long_and_narrow(paths, steps)):
            return self._serve_on_default_device(requests, progress)

    @cached_property
    def _workers_have_accelerators(self) -> bool:
        return ask_a_worker(self._executor, _has_accelerator)

    def _server(self) -> _Server:
        """Return the server for the executor's devices, or else for the present default device."""
        if self._executor is None:
            on_accelerator = _has_accelerator()
        else:
            on_accelerator = self._workers_have_accelerators
        if on_accelerator not in self._servers:
            self._servers[on_accelerator] = _Server(
                job=self._job,
                run=self._run,
                groups_per_batch=self._groups_per_batch,
                shares_noise=self._shares_noise,
                executor=self._executor,
                is_large_grid=self._is_large_grid,
                on_accelerator=on_accelerator,
            )
        return self._servers[on_accelerator]

    def _serve_on_default_device(
        self, requests: list[SimulationRequest], progress: Progress
    ) -> list[PyTree]:
        server = self._server()
        batches = server.pack(requests)
        outputs = server.run(batches)

        # For each request, the results of its groups by their first paths.
        group_results: list[dict[int, PyTree]] = [{} for _ in requests]
        with closing(outputs):
            for groups, output in zip(batches, outputs, strict=True):
                for group, result in zip(groups, output, strict=True):
                    group_results[group.position][group.first_path] = result
                work = PATHS_PER_GROUP * sum(group.request.steps_per_path for group in groups)
                self.spent += work
                progress.advance(work)

        return list(map(_join_groups, group_results))
