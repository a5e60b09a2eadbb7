"""Simulate the jumps within a step one by one, where their rates change from jump to jump.

This is the modified next reaction method (D. F. Anderson, J. Chem. Phys. 127, 214107, 2007). Each
kind of jump has a Poisson process of rate 1, which it runs through at the speed of its own rate.
Given the rest of the step, the method is exact however many jumps there are.

The n-th waiting time of each process depends only on the path's key. So runs with another step, or
at nearby parameters, share their waiting times, and their differences have little noise.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._random.counts import largest_in_batch
from .._random.keys import fine_uniform, substream
from .term import Arithmetic, Density, select

MOST_JUMPS = 2**13
"""The most jumps in one step. A path with more fails, so that an explosion cannot hang a run."""
_MOST_DIFFERENTIABLE_JUMPS = 48  # in one step, where reverse mode needs a loop of fixed length

# A rate such as b (1 − n / K) can be this far below 0 by rounding alone, in multiples of the
# precision and of the largest rate that the path has had.
_ROUNDING_OF_A_RATE = 128

_NO_DERIVATIVE = (
    "Automatic differentiation through the rate of a jump would be wrong, as the rate decides "
    "which jumps happen. Make the number a parameter, and use jaxpp.sensitivity for it."
)


class Sum(NamedTuple):
    """A running sum and its rounding error, which is added back later (Kahan's summation)."""

    value: Array
    error: Array

    def plus(self, term: Array) -> "Sum":
        term = term + self.error
        total = self.value + term
        return Sum(total, term - (total - self.value))


class Processes(NamedTuple):
    """What a path remembers of its Poisson processes from step to step."""

    counts: list[Array]  # of each one's jumps so far
    # What is left of each one's waiting time. A rare jump uses up less than its rounding in a step.
    waits: list[Sum]
    largest_rate: Array


class System(Protocol):
    """What the jumps act on. Its state is any tree of arrays."""

    def rates(self, state: Any) -> Sequence[Array]:
        """Each process's rate."""

    def compensated(self, state: Any, expected: Sequence[Array]) -> Any:
        """The state after the compensators, over a time with so many expected jumps."""

    def jumped(self, state: Any, fires: Sequence[Array], key: Array) -> Any:
        """The state after the process that fires, if one does. The marks come from the key."""

    def has_failed(self, state: Any) -> Array:
        """Whether the state is one from which the path does not go on."""


class Result(NamedTuple):
    state: Any
    processes: Processes
    negative_rates: list[Array]  # for each process, whether its rate was below 0
    is_unfinished: Array  # the jumps were too many, or a rate was not a number


class _Progress(NamedTuple):
    result: Result
    time_left: Array


def _unit_wait(key: Array) -> Array:
    return -jnp.log(fine_uniform(key, ()))


def started(path_key: Array, stream: int, number: int) -> Processes:
    """So many processes at t = 0. The k-th draws from `stream + k`."""
    no_jumps = jnp.uint32(0)
    zero = jnp.zeros(())
    keys = [substream(path_key, no_jumps, stream + k) for k in range(number)]
    waits = [Sum(_unit_wait(key), zero) for key in keys]
    return Processes([no_jumps] * number, waits, largest_rate=zero)


@jax.custom_jvp
def _without_derivative(rate: Array) -> Array:
    return rate


def _refuse_derivative(primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
    if not isinstance(tangents[0], SymbolicZero):
        raise TypeError(_NO_DERIVATIVE)
    return primals[0], tangents[0]


_without_derivative.defjvp(_refuse_derivative, symbolic_zeros=True)


def _next_jump(system: System, path_key: Array, stream: int, progress: _Progress) -> _Progress:
    """Go on to the next jump, or to the end of the step. With no time left, nothing changes."""
    state, processes, negative_rates, is_unfinished = progress.result
    time_left = jnp.where(system.has_failed(state), 0, progress.time_left)
    is_running = time_left > 0

    rates = [_without_derivative(jnp.asarray(rate, float)) for rate in system.rates(state)]
    largest_rate = reduce(jnp.fmax, rates, processes.largest_rate)
    largest_rate = jnp.where(is_running, largest_rate, processes.largest_rate)
    rounding = _ROUNDING_OF_A_RATE * jnp.finfo(largest_rate.dtype).eps * largest_rate
    negative_rates = [
        was_negative | (is_running & (rate < -rounding))
        for was_negative, rate in zip(negative_rates, rates, strict=True)
    ]

    # Give up at once on a step that would have too many jumps. NaN fails this test too.
    is_feasible = sum(jnp.maximum(rate, 0) for rate in rates) * time_left <= MOST_JUMPS
    is_unfinished |= is_running & ~is_feasible
    is_running &= is_feasible
    rates = [jnp.where(is_running & (rate > 0), rate, 0) for rate in rates]

    # The process whose waiting time runs out first fires, if that happens within the step.
    delay = jnp.where(is_running, time_left, 0)
    winner = jnp.int32(-1)
    for k, (wait, rate) in enumerate(zip(processes.waits, rates, strict=True)):
        own_delay = jnp.maximum(wait.value, 0) / jnp.where(rate > 0, rate, 1)
        is_sooner = (rate > 0) & (own_delay < delay)
        delay = jnp.where(is_sooner, own_delay, delay)
        winner = jnp.where(is_sooner, jnp.int32(k), winner)
    fires = [winner == k for k in range(len(rates))]

    counts = [count + flag for count, flag in zip(processes.counts, fires, strict=True)]
    winners_count = sum(jnp.where(flag, n, 0) for n, flag in zip(counts, fires, strict=True))
    winners_stream = jnp.uint32(stream) + jnp.maximum(winner, 0).astype(jnp.uint32)
    key = substream(path_key, jnp.asarray(winners_count), winners_stream)
    fresh = Sum(_unit_wait(key), jnp.zeros(()))

    expected = [rate * delay for rate in rates]
    waits = [
        select(flag, fresh, wait.plus(-used))
        for flag, wait, used in zip(fires, processes.waits, expected, strict=True)
    ]
    state = system.compensated(state, expected)
    state = system.jumped(state, fires, jax.random.fold_in(key, 1))  # The wait has used 0.

    result = Result(state, Processes(counts, waits, largest_rate), negative_rates, is_unfinished)
    return _Progress(result, jnp.where(winner >= 0, time_left - delay, 0))


def _goes_on(progress: _Progress) -> Array:
    """Whether any path of the batch has time left. All of them then take another turn."""
    return largest_in_batch(progress.time_left > 0)


def _until_the_end(advance: Callable[[_Progress], _Progress], first: _Progress) -> _Progress:
    # Rates that rise within the step can bring more jumps than were expected at any one time.
    def goes_on(carry: tuple[Array, _Progress]) -> Array:
        return (carry[0] <= 2 * MOST_JUMPS) & _goes_on(carry[1])

    def turn(carry: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        return carry[0] + 1, advance(carry[1])

    return lax.while_loop(goes_on, turn, (jnp.int32(0), first))[1]


def _for_fixed_turns(advance: Callable[[_Progress], _Progress], first: _Progress) -> _Progress:
    def turn(progress: _Progress, _: None) -> tuple[_Progress, None]:
        return lax.cond(_goes_on(progress), advance, lambda same: same, progress), None

    return lax.scan(turn, first, length=_MOST_DIFFERENTIABLE_JUMPS + 1)[0]


def after_jumps(
    system: System,
    state: Any,
    processes: Processes,
    duration: Array,
    path_key: Array,
    stream: int,
    reverse_mode: bool,
) -> Result:
    """Simulate all the jumps of one step.

    Args:
        system: The rates, and what each jump does.
        state: The system's state as the step begins.
        processes: As the last step left them.
        duration: The step's length.
        path_key, stream: As in `started`.
        reverse_mode: Whether reverse-mode differentiation may reach this step.
    """

    def advance(progress: _Progress) -> _Progress:
        return _next_jump(system, path_key, stream, progress)

    no = jnp.zeros((), bool)
    first = _Progress(
        Result(state, processes, negative_rates=[no] * len(processes.counts), is_unfinished=no),
        jnp.asarray(duration, float),
    )
    last = _for_fixed_turns(advance, first) if reverse_mode else _until_the_end(advance, first)
    return last.result._replace(is_unfinished=last.result.is_unfinished | (last.time_left > 0))


def added_exactly(
    numbers: Arithmetic, density: Density, relative_error: Array, size: Density
) -> tuple[Density, Array]:
    """Add a jump to a density by Kahan's summation, and return the new relative rounding error.

    Without it, float32 would lose a birth among 2e7 individuals, and a density that moves in steps
    of 0.001 would miss 0 when its last individual dies.
    """
    size = numbers.plus(size, numbers.times(density, relative_error))
    total = numbers.tidy(numbers.plus(density, size))
    gained = numbers.plus(total, numbers.times(density, -1.0))
    error = numbers.plus(size, numbers.times(gained, -1.0))
    return total, lax.stop_gradient(numbers.ratio(error, total))
