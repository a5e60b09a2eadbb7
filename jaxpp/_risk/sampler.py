"""Run replicas on the cores, devices or workers at hand, and keep account of the work."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np

from .._execution import machine
from .._execution.compiling import compiled
from .._execution.history_capacity import with_history_capacity
from .._execution.placement import present_devices, record_devices
from .._execution.progress import Progress
from .._execution.remote import AnyExecutor, RemoteObject, ask_a_worker, most_pending_tasks
from .._execution.replay import replayable
from .._execution.run import MOST_STEPS, Run
from .._execution.threads import Concurrency, map_in_threads
from .._execution.xla_options import ProgramKind, can_be_tuned
from .._solver.time_grid import TimeGrid
from .crossings import Watch
from .replica import PARTICLES, Curves, Guide, Statistics, Timing, simulate_replicas

Changes = Mapping[str, Any]
"""New values of parameters or of starting densities, as `Run.with_changes` takes them."""

# A replica has too few particles to fill an accelerator, so that takes this many in one call.
_REPLICAS_ON_AN_ACCELERATOR = 64


class Marks(NamedTuple):
    """The equally spaced times at which a replica reports, and the steps between them.

    Attributes:
        spacing: The time from one mark to the next, and from 0 to the first.
        number: How many marks there are.
        steps_between: The steps from one mark to the next.
        census: The time between two counts, which is a whole number of steps; or 0 for none.
    """

    spacing: float
    number: int
    steps_between: int
    census: float = 0.0

    @property
    def h(self) -> float:
        """The length of a step."""
        return self.spacing / self.steps_between

    @property
    def steps(self) -> int:
        """The number of steps in all."""
        return self.number * self.steps_between

    @property
    def horizon(self) -> float:
        """The time of the last mark."""
        return self.spacing * self.number

    def finer(self, factor: int) -> "Marks":
        """Return the same marks with each step divided."""
        return self._replace(steps_between=self.steps_between * factor)

    def time_grid(self) -> TimeGrid:
        """Return the solver's time grid, with its length left open so that no program holds it."""
        return dataclasses.replace(TimeGrid.build(self.horizon, self.steps, 0.0), blocks=None)


class Task(NamedTuple):
    """All that decides a replica apart from its number, in a form that can be sent to a worker.

    Attributes:
        variants: The changes to the run for each variant.
        watch: What is watched.
        marks: The times and the step.
        guide: How to resample.
        careful: Whether to use the solver's slow arithmetic, which no density's range can upset.
        history_capacity: The number of past steps that a delay may keep.
    """

    variants: Sequence[Changes]
    watch: Watch
    marks: Marks
    guide: Guide
    careful: bool
    history_capacity: int


def _stacked(*leaves: Any) -> np.ndarray:
    """Stack a number of each variant. All floats get one type, so that they share a program."""
    array = np.stack(leaves)
    return array.astype(float) if array.dtype.kind == "f" else array


class _Worker:
    """Runs batches of replicas on the devices of this process, which may be an executor's."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._devices = machine.devices()
        self._programs: dict[Any, Any] = {}

    def run(self, task: Task, replicas: np.ndarray) -> tuple[Curves, Statistics]:
        """Return what `simulate_replicas` does, without the marks that are not used."""
        device = self._devices[replicas[0] // len(replicas) % len(self._devices)]
        marks = task.marks
        run = self._run.replace(time_grid=marks.time_grid())
        is_tuned = can_be_tuned(None, run)
        on_accelerator = machine.is_accelerator(device)
        has_barriers = is_tuned and not on_accelerator
        run = run.with_compilation(for_accelerator=on_accelerator, keeps_barriers=has_barriers)
        run = run.with_method(
            careful=task.careful, history_capacity=task.history_capacity, renormalise_every=1
        )

        varied = [run.with_changes(changes).with_packed_values() for changes in task.variants]
        variants = jax.tree.map(_stacked, *[(variant.model, variant.start) for variant in varied])
        timing = Timing(np.int32(marks.steps_between), np.int32(round(marks.census / marks.h)))
        arguments = (run.with_packed_values(), variants, task.watch, timing, task.guide, replicas)

        key = (device, len(varied), run.plan)
        if key not in self._programs:
            kind = ProgramKind(tuned=is_tuned, quick=is_tuned, has_barriers=has_barriers)
            on_device = jax.device_put(arguments, device)
            self._programs[key] = compiled(simulate_replicas, (), on_device, device, kind)
        curves, statistics = jax.device_get(self._programs[key](*arguments))
        return Curves(*(curve[:, : marks.number].astype(float) for curve in curves)), statistics


class Sampler:
    """Runs the replicas of one call.

    Attributes:
        run: The model, its start and the seed, after the preflight.
        progress: The call's progress.
    """

    def __init__(self, run: Run, progress: Progress, executor: AnyExecutor | None = None) -> None:
        self.run = run
        self.progress = progress
        self._stop = Event()
        devices = present_devices() if executor is None else ask_a_worker(executor, present_devices)
        record_devices([devices])
        self._batch_size = _REPLICAS_ON_AN_ACCELERATOR if devices.are_accelerators else 1

        self._run_batch: Any
        self._concurrency: Concurrency
        if executor is None:
            self._run_batch = _Worker(run).run
            self._concurrency = machine.threads_for(machine.devices())
        else:
            remote_worker = RemoteObject(executor, _Worker, run)
            self._run_batch = partial(remote_worker.call, "run", stop=self._stop)
            self._concurrency = partial(most_pending_tasks, executor)

    def sample(self, task: Task, first: int, count: int) -> tuple[Curves, Statistics]:
        """Return the curves and the statistics of `count` replicas, from the number `first` on."""
        size = self._batch_size
        batches = first + np.arange(math.ceil(count / size) * size, dtype=np.int32)
        work_of_batch = min(size, count) * len(task.variants) * PARTICLES * task.marks.steps

        run_batch = replayable(partial(self._run_batch, task), context=(self.run, task))
        outputs = []
        stream = map_in_threads(run_batch, batches.reshape(-1, size), self._concurrency, self._stop)
        with closing(stream):
            for output in stream:
                outputs.append(output)
                self.progress.advance(work_of_batch)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *outputs)


@dataclasses.dataclass
class Experiment:
    """The replicas that answer one question. Each gets a new number, so all are independent.

    Attributes:
        sampler: What runs them.
        variants: The changes to the sampler's run for each variant. The first is the point itself.
        watch: What is watched.
        guide: How to resample.
        budget: The path-steps that the question may take.
        careful: Whether to use the solver's slow arithmetic, which no density's range can upset.
        spent: The path-steps that it has taken.
        replicas: The replicas that it has run.
        shortest_step: The shortest step that is planned. The past of a delay is sized for it, so
            that runs with longer steps share one program.
    """

    sampler: Sampler
    variants: Sequence[Changes]
    watch: Watch
    guide: Guide
    budget: float
    careful: bool
    spent: float = 0.0
    replicas: int = 0
    shortest_step: float = math.inf

    @property
    def run(self) -> Run:
        """The run at the point itself."""
        return self.sampler.run.with_changes(self.variants[0])

    def work(self, marks: Marks, count: int) -> float:
        """Return the path-steps of so many replicas. They are infinite if a run is too long."""
        if marks.steps > MOST_STEPS // 2:  # Each step takes two numbers of 32 bits for its keys.
            return math.inf
        return float(count * len(self.variants) * PARTICLES * marks.steps)

    def can_afford(self, work: float) -> bool:
        """Tell whether so many more path-steps are within the budget."""
        return self.spent + work <= self.budget

    def sample(self, marks: Marks, count: int) -> tuple[Curves, Statistics]:
        """Run new replicas. Return their curves, and the first variant's statistics over all."""
        self.shortest_step = min(self.shortest_step, marks.h)
        time_grid = TimeGrid.build(self.shortest_step, 1, 0.0)
        finest = self.sampler.run.replace(time_grid=time_grid).with_method(history_capacity=0)
        for changes in self.variants:
            finest = with_history_capacity(finest.with_changes(changes), {}, PARTICLES)
        capacity = finest.plan.method.history_capacity

        task = Task(self.variants, self.watch, marks, self.guide, self.careful, capacity)
        curves, statistics = self.sampler.sample(task, self.replicas, count)
        self.replicas += count
        self.spent += self.work(marks, count)
        return curves, Statistics(*(sums[..., 0].sum(axis=0, dtype=float) for sums in statistics))
