"""Adaptive algorithms, which decide what to simulate next from what they have seen so far.

Such an algorithm is written as a generator. It yields a list of `SimulationRequest`s, is sent a
list with the results of each, and in the end returns its answer:

    def mean_rate(times):
        paths = 32
        while True:
            (result,) = yield [SimulationRequest({}, times, paths)]
            if is_precise_enough(result):
                return result.mean()
            paths *= 4

It never simulates anything itself. A `Scheduler` does that, and so can put the requests of many
algorithms into the same batches. One algorithm calls another with `yield from`, and several side by
side with `yield from run_together(...)`.
"""

import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from .batches import Job, PyTree
from .reductions import Reduction
from .run import Inputs, Numbers

PATHS_PER_GROUP = 32
"""A request's paths are run in groups of this many, so a multiple of it wastes no work."""

MOST_SAVED_POINTS = 1026
"""The capacity of a job that saves points along each path: 1024, and the start and the end."""

# Points that are fewer steps apart than this hold little that is new.
_LEAST_STEPS_BETWEEN_SAVES = 8

_Answer = TypeVar("_Answer")
_Arguments = ParamSpec("_Arguments")


class TimeSettings(NamedTuple):
    """The step and the duration of a simulation, and the arithmetic that they call for.

    The first three fields are arguments of a compiled program. A change in either of the last two
    needs another program.

    Attributes:
        h: The step, in units of time.
        burn_steps: The number of steps in the burn-in.
        window_steps: The number of steps after the burn-in, over which averages are taken.
        renormalise_every: The number of steps between two renormalisations, or 0 for the run's own.
        use_float64: Whether to compute in float64, whatever JAX's setting is.
    """

    h: Any
    burn_steps: Any
    window_steps: Any
    renormalise_every: int = 0
    use_float64: bool = False

    @property
    def steps(self) -> Any:
        """The number of steps in all."""
        return self.burn_steps + self.window_steps

    @property
    def save_every(self) -> int:
        """The number of steps between saved points, such that `MOST_SAVED_POINTS` suffice."""
        inner_points = MOST_SAVED_POINTS - 2
        return max(_LEAST_STEPS_BETWEEN_SAVES, math.ceil(self.steps / inner_points))

    def inputs(self) -> Inputs:
        """Return the settings as inputs of a run, in the dtypes that its program takes."""
        return Inputs(
            h=np.float64(self.h),
            burn_steps=np.int32(self.burn_steps),
            window_steps=np.int32(self.window_steps),
            save_every=np.int32(self.save_every),
        )


class SimulationRequest(NamedTuple):
    """A request for some paths. Its result is the job's arrays, with those paths on the first axis.

    Attributes:
        changes: Changes to the scheduler's run, as `Run.with_changes` takes them.
        times: The step and the duration.
        paths: The number of paths.
        first: The number of the first path. Paths with the same number have the same noise.
        job: What to compute from each path, if it is not the scheduler's own job.
        phase: What the paths are for, in words for the progress bar. `in_phase` sets it.
        reduction: What to make of the job's arrays on the device. Its result takes their place.
    """

    changes: Mapping[str, Numbers]
    times: TimeSettings
    paths: int
    first: int = 0
    job: Job | None = None
    phase: str = ""
    reduction: Reduction | None = None

    @property
    def steps_per_path(self) -> int:
        """The time steps of one path, and those that its reduction is worth."""
        return int(self.times.steps) + (self.reduction.steps if self.reduction else 0)

    @property
    def path_steps(self) -> int:
        """The work that the request asks for."""
        return self.paths * self.steps_per_path


AdaptiveAlgorithm = Generator[list[SimulationRequest], list[PyTree], _Answer]
"""A generator that yields requests, is sent their results, and returns an answer."""


def run_together(
    algorithms: Iterable[AdaptiveAlgorithm[_Answer]],
) -> AdaptiveAlgorithm[list[_Answer]]:
    """Advance several algorithms side by side, and return their answers in order.

    Each round yields the requests of all the algorithms that have not finished, in one list.
    """
    generators = list(algorithms)
    answers: list[Any] = [None] * len(generators)
    # What to send to each unfinished algorithm, by its position. A generator is started with None.
    replies: dict[int, Any] = dict.fromkeys(range(len(generators)))
    while True:
        requests_by_position = {}
        for position, reply in replies.items():
            try:
                requests_by_position[position] = generators[position].send(reply)
            except StopIteration as end:
                answers[position] = end.value
        if not requests_by_position:
            return answers

        all_results = yield list(itertools.chain(*requests_by_position.values()))
        remaining_results = iter(all_results)
        replies = {
            position: list(itertools.islice(remaining_results, len(requests)))
            for position, requests in requests_by_position.items()
        }


def in_phase(
    phase: str,
) -> Callable[
    [Callable[_Arguments, AdaptiveAlgorithm[_Answer]]],
    Callable[_Arguments, AdaptiveAlgorithm[_Answer]],
]:
    """Decorate an adaptive algorithm with the words that the progress bar shows while it runs.

    If the algorithm calls another that is so decorated, the inner one's words are shown.

    Args:
        phase: What the algorithm does, as in "measuring invasion rates".
    """

    def decorate(
        start: Callable[_Arguments, AdaptiveAlgorithm[_Answer]],
    ) -> Callable[_Arguments, AdaptiveAlgorithm[_Answer]]:
        @functools.wraps(start)
        def labelled(
            *arguments: _Arguments.args, **keywords: _Arguments.kwargs
        ) -> AdaptiveAlgorithm[_Answer]:
            algorithm = start(*arguments, **keywords)
            results: Any = None
            while True:
                try:
                    requests = algorithm.send(results)
                except StopIteration as end:
                    return end.value
                results = yield [
                    request._replace(phase=request.phase or phase) for request in requests
                ]

        return labelled

    return decorate
