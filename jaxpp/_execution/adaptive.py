"""Run procedures that decide what to simulate next from what they have seen.

A procedure is a generator. It yields a list of trials, receives each one's per-path results, and
at last returns its answer. `together` merges many, so that their trials fill the same tiles.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import itemgetter
from threading import Event
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import jax
import numpy as np
from jax import Array

from . import machine, remote
from .batches import BatchRunner, Job, needs_barriers
from .compiling import QUICK_WORK
from .grid_run import progress_bar
from .run import Inputs, Run

PATHS_PER_GROUP = 32
"""The paths in one row of a tile."""
MOST_SAVED_POINTS = 1026
_CLOSEST_SAVES = 8  # steps; points that are closer hold little that is new
_BAR = "{percentage:3.0f}%|{bar}| {n_fmt} of at most {total_fmt} steps [{elapsed}]"
_T = TypeVar("_T")


class TimeSettings(NamedTuple):
    """A clock: its step, and the steps of the burn-in and of the window that follows.

    The last two fields choose the program that runs on it.
    """

    h: Any
    burn_steps: Any
    window_steps: Any
    renormalise_every: int = 0  # steps between two renormalisations; 0 for the run's own
    use_float64: bool = False  # in float64, whatever JAX's setting

    @property
    def steps(self) -> Any:
        return self.burn_steps + self.window_steps

    @property
    def save_every(self) -> int:
        """For a job that keeps up to SAVES points of each path."""
        return max(_CLOSEST_SAVES, -(-self.steps // (MOST_SAVED_POINTS - 2)))

    def inputs(self) -> Inputs:
        burn, window, every = map(np.int32, (self.burn_steps, self.window_steps, self.save_every))
        return Inputs(h=np.float64(self.h), burn_steps=burn, window_steps=window, save_every=every)


class SimulationRequest(NamedTuple):
    changes: Mapping[str, Any]  # to the run
    times: TimeSettings
    paths: int
    first: int = 0
    job: Job | None = None  # in the place of the bench's own


AdaptiveAlgorithm = Generator[list[SimulationRequest], list[Any], _T]


def run_together(algorithms: Iterable[AdaptiveAlgorithm[_T]]) -> AdaptiveAlgorithm[list[_T]]:
    active = dict(enumerate(algorithms))
    answers: list[Any] = [None] * len(active)
    replies: dict[int, Any] = dict.fromkeys(active)
    while True:
        asked = {}
        for k, reply in replies.items():
            try:
                asked[k] = active[k].send(reply)
            except StopIteration as end:
                answers[k] = end.value
        if not asked:
            return answers
        results = iter((yield [request for requests in asked.values() for request in requests]))
        replies = {
            k: list(itertools.islice(results, len(requests))) for k, requests in asked.items()
        }


@dataclass(frozen=True)
class _OwnPaths:
    """The job on a row's own paths."""

    job: Job
    own_clock: bool  # and on the clock that the row's inputs hold

    def __call__(self, run: Run, indices: Array) -> Any:
        if self.own_clock:
            run = run.replace(time_grid=run.inputs.time_grid())
        return self.job(run, indices + run.inputs.first)


class _Tiles:
    """Runs tiles of trials, on the devices of the process that is asked."""

    def __init__(self, job: Job, run: Run, general: bool, mixes_clocks: bool) -> None:
        """If `general`, each row has paths of its own, and any parameters."""
        self.mixes_clocks = mixes_clocks
        self.job, self.run, self.general, self.devices = job, run, general, machine.devices()
        self.runners: dict[Any, BatchRunner] = {}

    def tile(
        self, turn: int, quick: bool, points: Any, first: int, times: TimeSettings, job: Job | None
    ) -> Any:
        job = _OwnPaths(job or self.job, self.mixes_clocks) if self.general else job or self.job
        device = self.devices[turn % len(self.devices)]
        span = times.renormalise_every or self.run.plan.method.renormalise_every
        if (key := (job, quick, span, times.use_float64, _shapes(points))) not in self.runners:
            run = self.run.with_method(renormalise_every=span)
            self.runners.setdefault(
                key, BatchRunner(job, PATHS_PER_GROUP, run, quick, self.general)
            )
        with jax.enable_x64(True) if times.use_float64 else nullcontext():
            return self.runners[key](device, points, first, times.inputs().time_grid())

    def tile_of_packed_job(self, *arguments: Any) -> Any:
        *others, packed_job = arguments
        return self.tile(*others, job=_unpacked(packed_job))  # type: ignore[misc]


# A job may hold a user's lambda, which an executor's own pickler may refuse. Both directions are
# cached, so that a worker meets the same job each time and keeps its compiled programs.
_packed = lru_cache(8)(cloudpickle.dumps)
_unpacked = lru_cache(8)(cloudpickle.loads)


def _shapes(changes: Mapping[str, Any]) -> tuple[tuple[str, tuple[int, ...]], ...]:
    return tuple((name, np.shape(x)) for name, x in changes.items())


def _joined(rows: Mapping[int, Any], paths: int) -> Any:
    """Join one trial's rows in the order of their paths, and drop those that only fill the last."""
    in_order = [rows[first] for first in sorted(rows)]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:paths], *in_order)


class Scheduler:
    """One compiled program for all trials of a job. `spent` counts their path-steps.

    If `shared`, the rows of a tile have the same paths and draw their noise once, which pays on a
    CPU where there are many points. Otherwise any rows on one clock can share a tile, and the work
    starts on a quick program. An accelerator has lanes to spare, and pays for each trip instead. So
    there each row has its own paths and its own clock, and one tile takes all kinds.
    """

    def __init__(
        self,
        job: Job,
        run: Run,
        rows: int,
        shared: bool = False,
        executor: Any = None,
    ) -> None:
        self.devices = machine.devices()
        self.spent = 0
        self.spent_on_point = math.inf  # by the point of a grid whose procedure is running, if any
        accelerated = machine.is_accelerator(self.devices[0])
        if accelerated:
            rows, shared = 16 * rows, False
        elif not (shared or needs_barriers(run)):
            rows = 1  # a loop in one kernel gains nothing by more, and no row is then left idle
        self.rows, self.shared = rows, shared
        # Rows that end at different times would have their whole past copied in every block.
        self.mixes_clocks = accelerated and not run.structure.declared("lags")
        parts, self.stop = (job, run, not shared, self.mixes_clocks), Event()
        self.quick = not shared
        self.tile = _Tiles(*parts).tile
        self.threads: int | Callable[[], int] = machine.threads_for(self.devices)
        if executor is not None:
            self.workers = remote.Remote(executor, _Tiles, *parts)
            self.tile = self._remote_tile  # type: ignore[assignment]
            self.threads = partial(remote.in_flight, executor)
        self.bar: Any = None

    def _remote_tile(self, *arguments: Any) -> Any:
        """Have a worker run `_Tiles.tile`, whose last argument is a job."""
        *others, job = arguments
        return self.workers(self.stop, "tile_of_packed_job", *others, _packed(job))

    def _tile(self, task: tuple[int, list[tuple[SimulationRequest, int]]]) -> Any:
        turn, rows = task
        padded = [rows[min(k, len(rows) - 1)] for k in range(self.rows)]
        request, first = rows[0]
        own = [
            {**x.changes, **(x.times.inputs().changes() if self.mixes_clocks else {})}
            for x, _ in padded
        ]
        points = {name: np.array([x[name] for x in own]) for name in own[0]}
        if not self.shared:
            points |= Inputs(first=np.array([first for _, first in padded], "i4")).changes()
            first = 0
        return self.tile(turn, self.quick, points, first, request.times, request.job)

    def _tiles(self, requests: list[SimulationRequest]) -> list[list[tuple[int, int]]]:
        """The rows of each tile, as the place of a trial and the number of its first path there."""
        groups: dict[Any, list[tuple[int, int]]] = defaultdict(list)
        # The longest come first, so that no core is left alone with one, and they share tiles.
        for k, request in sorted(enumerate(requests), key=lambda pair: -pair[1].times.steps):
            times = request.times
            time_grid = (times.renormalise_every, times.use_float64) if self.mixes_clocks else times
            for first in range(request.first, request.first + request.paths, PATHS_PER_GROUP):
                kind = request.job, time_grid, _shapes(request.changes), first * self.shared
                groups[kind].append((k, first))
        return [x[i : i + self.rows] for x in groups.values() for i in range(0, len(x), self.rows)]

    def _results(self, requests: list[SimulationRequest]) -> list[Any]:
        """For each trial, the job's results with its paths on the first axis."""
        tiles = self._tiles(requests)
        # A second program pays only once the first has run for as long as compiling takes.
        asked = sum(x.paths * int(x.times.steps) for x in requests)
        self.quick &= self.spent + asked <= 10 * QUICK_WORK
        tasks = enumerate([(requests[k], first) for k, first in rows] for rows in tiles)

        # For each trial, its rows' results by their first path. Trials with different jobs have
        # results of different structures, so each row keeps its own.
        row_results: list[dict[int, Any]] = [{} for _ in requests]
        with closing(machine.in_threads(self._tile, tasks, self.threads, self.stop)) as outputs:
            for rows, output in zip(tiles, outputs, strict=True):
                for place, (k, first) in enumerate(rows):
                    row_results[k][first] = jax.tree.map(itemgetter(place), output)
                work = PATHS_PER_GROUP * sum(int(requests[k].times.steps) for k, _ in rows)
                self.spent += work
                self.bar.update(work)
        return [
            _joined(rows, request.paths)
            for request, rows in zip(requests, row_results, strict=True)
        ]

    def solve(
        self, algorithm: AdaptiveAlgorithm[_T], budget: float = 0, progress: bool | None = False
    ) -> _T:
        """The procedure's answer, under a bar that fills as the budget is spent.

        Unless it is asked for, the bar shows only once the wait is long.
        """
        reply: Any = None
        with progress_bar(
            budget, progress, delay=0 if progress else 15, bar_format=_BAR
        ) as self.bar:
            try:
                while True:
                    reply = self._results(algorithm.send(reply))
            except StopIteration as end:
                return end.value
