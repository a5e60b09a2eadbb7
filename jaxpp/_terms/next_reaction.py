"""Simulate the jumps within a step one by one, where their rates change from jump to jump.

This is the modified next reaction method (D. F. Anderson, J. Chem. Phys. 127, 214107, 2007), a form
of Gillespie's algorithm. Each kind of jump k has a Poisson process of rate 1, which it runs through
at the speed of its own rate λ_k. If w_k is what is left of that process's waiting time, then:

1. The kind with the least w_k / λ_k fires, after that delay, unless the step ends first.
2. Every w_k falls by λ_k times the delay, and the kind that fired draws a new waiting time.
3. The jump changes the state, and with it the rates.

Given the rest of the step, the method is exact however many jumps there are. The n-th waiting time
of each process depends only on the path's key. So runs with another step, or at nearby parameters,
share their waiting times, and their differences have little noise.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._random.counts import largest_in_batch
from .._random.keys import fine_uniform, substream
from .numerics import select

MOST_JUMPS = 2**13
"""The most jumps in one step. A path with more fails, so that an explosion cannot hang a run."""
# Reverse mode needs a loop of fixed length, and stores every turn. It has this many rounds of
# as many turns. The last turn only runs on to the end of the step, so a step can have 48 jumps.
_TURNS_IN_A_ROUND = 7
# A GPU waits for the host after each pass of an open loop, so there a pass takes several turns.
# For each turn that gives half the launches, and a quarter of the waits (JAX 0.10.2).
_TURNS_IN_A_PASS_ON_A_GPU = 4

# A rate such as b (1 − n / K) can be this far below 0 by rounding alone, in multiples of the
# precision and of the largest rate that the path has had.
_ROUNDING_OF_A_RATE = 128

_NO_JUMP = -1  # in the place of the index of the process that fires

_NO_DERIVATIVE = (
    "Automatic differentiation through the rate of a jump would be wrong, as the rate decides "
    "which jumps happen. Make the number a parameter, and use jaxpp.sensitivity for it."
)


class KahanSum(NamedTuple):
    """A running sum and its rounding error, which is added back later."""

    value: Array
    error: Array

    def plus(self, term: Array) -> "KahanSum":
        term = term + self.error
        total = self.value + term
        return KahanSum(total, term - (total - self.value))


class Processes(NamedTuple):
    """What a path remembers of its Poisson processes from step to step."""

    counts: list[Array]
    """The number of each one's jumps so far."""
    waits: list[KahanSum]
    """Each one's w. A plain sum would round away the little that a rare jump uses up in a step."""
    largest_rate: Array
    """The largest rate so far, which sets the scale of the rates' rounding errors."""


class System(Protocol):
    """What the jumps act on. Its state is any tree of arrays."""

    def rates(self, state: Any) -> Sequence[Array]:
        """Each process's rate."""

    def after_compensators(self, state: Any, expected: Sequence[Array]) -> Any:
        """The state after the compensators, over a time with so many expected jumps of each."""

    def after_event(self, state: Any, fires: Sequence[Array], key: Array) -> Any:
        """The state after the process that fires, if one does. The marks come from the key."""

    def has_failed(self, state: Any) -> Array:
        """Whether the state is one from which the path does not go on."""


class Result(NamedTuple):
    """The outcome of a step's jumps, or of those so far."""

    state: Any
    processes: Processes
    negative_rates: list[Array]
    """For each process, whether its rate has been below 0."""
    is_unfinished: Array
    """Whether the jumps were too many, or a rate was not a number."""


class _Progress(NamedTuple):
    result: Result
    time_left: Array


def _unit_wait(key: Array) -> KahanSum:
    """A fresh waiting time of a Poisson process of rate 1."""
    return KahanSum(-jnp.log(fine_uniform(key, ())), error=jnp.zeros(()))


def start_processes(path_key: Array, stream: int, count: int) -> Processes:
    """Start so many processes at t = 0. The k-th draws from `stream + k`."""
    no_jumps = jnp.uint32(0)
    waits = [_unit_wait(substream(path_key, no_jumps, stream + k)) for k in range(count)]
    return Processes([no_jumps] * count, waits, largest_rate=jnp.zeros(()))


@jax.custom_jvp
def _without_derivative(rate: Array) -> Array:
    """The rate itself, but an error if JAX tries to differentiate it."""
    return rate


def _refuse_derivative(primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Any]:
    if not isinstance(tangents[0], SymbolicZero):
        raise TypeError(_NO_DERIVATIVE)
    return primals[0], tangents[0]


_without_derivative.defjvp(_refuse_derivative, symbolic_zeros=True)


def _first_to_fire(
    waits: Sequence[KahanSum], rates: Sequence[Array], time_left: Array
) -> tuple[Array, Array]:
    """The index of the next process to fire and its delay; or `_NO_JUMP` and the time left."""
    winner = jnp.int32(_NO_JUMP)
    delay = time_left
    for k, (wait, rate) in enumerate(zip(waits, rates, strict=True)):
        its_delay = jnp.maximum(wait.value, 0) / jnp.where(rate > 0, rate, 1)
        is_sooner = (rate > 0) & (its_delay < delay)
        delay = jnp.where(is_sooner, its_delay, delay)
        winner = jnp.where(is_sooner, jnp.int32(k), winner)
    return winner, delay


def _next_jump(system: System, path_key: Array, stream: int, progress: _Progress) -> _Progress:
    """Go on to the next jump, or to the end of the step. With no time left, nothing changes."""
    state, processes, negative_rates, is_unfinished = progress.result
    time_left = jnp.where(system.has_failed(state), 0, progress.time_left)
    is_running = time_left > 0

    # Read the rates, and note any that is below 0 by more than rounding.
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

    winner, delay = _first_to_fire(processes.waits, rates, jnp.where(is_running, time_left, 0))
    fires = [winner == k for k in range(len(rates))]

    # The n-th jump of process k has a key of its own, which is made from n and k.
    counts = [count + flag for count, flag in zip(processes.counts, fires, strict=True)]
    winners_count = sum(jnp.where(flag, n, 0) for n, flag in zip(counts, fires, strict=True))
    winners_stream = jnp.uint32(stream) + jnp.maximum(winner, 0).astype(jnp.uint32)
    wait_key = substream(path_key, jnp.asarray(winners_count), winners_stream)
    # Folding in 0 would repeat the bits from which the waiting time is drawn.
    mark_key = jax.random.fold_in(wait_key, 1)

    fresh_wait = _unit_wait(wait_key)
    expected = [rate * delay for rate in rates]
    waits = [
        select(flag, fresh_wait, wait.plus(-used))
        for flag, wait, used in zip(fires, processes.waits, expected, strict=True)
    ]
    state = system.after_compensators(state, expected)
    state = system.after_event(state, fires, mark_key)

    result = Result(state, Processes(counts, waits, largest_rate), negative_rates, is_unfinished)
    return _Progress(result, time_left=jnp.where(winner == _NO_JUMP, 0, time_left - delay))


def _any_path_has_time_left(progress: _Progress) -> Array:
    """If so, all the paths of the batch take another turn, in which the finished ones idle."""
    return largest_in_batch(progress.time_left > 0)


@jax.named_scope("next_reactions")  # `make gpu-check` knows the loop by this name.
def _until_the_end(
    advance: Callable[[_Progress], _Progress], first: _Progress, turns_in_a_pass: int
) -> _Progress:
    # Rates that rise within the step can bring more jumps than were expected at any one time, so
    # the turns have a limit of their own.
    def should_go_on(carry: tuple[Array, _Progress]) -> Array:
        turns, progress = carry
        return (turns <= 2 * MOST_JUMPS) & _any_path_has_time_left(progress)

    def one_pass(carry: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        turns, progress = carry
        for _ in range(turns_in_a_pass):
            progress = advance(progress)
        return turns + turns_in_a_pass, progress

    _, last = lax.while_loop(should_go_on, one_pass, (jnp.int32(0), first))
    return last


def _for_fixed_turns(advance: Callable[[_Progress], _Progress], first: _Progress) -> _Progress:
    """Skip spare turns a round at a time, since each choice makes a GPU wait for the host."""

    def repeat_while_needed(body: Callable[[_Progress], _Progress], start: _Progress) -> _Progress:
        def once(progress: _Progress, _: None) -> tuple[_Progress, None]:
            is_needed = _any_path_has_time_left(progress)
            return lax.cond(is_needed, body, lambda same: same, progress), None

        last, _ = lax.scan(once, start, length=_TURNS_IN_A_ROUND)
        return last

    one_round = partial(repeat_while_needed, advance)
    return repeat_while_needed(one_round, first)


def simulate_step(
    system: System,
    state: Any,
    processes: Processes,
    duration: Array,
    path_key: Array,
    stream: int,
    reverse_mode: bool,
    for_accelerator: bool,
) -> Result:
    """Simulate all the jumps of one step.

    Args:
        system: The rates, and what each jump does.
        state: The system's state as the step begins.
        processes: As the last step left them.
        duration: The step's length.
        path_key, stream: As in `start_processes`.
        reverse_mode: Whether reverse-mode differentiation may reach this step.
        for_accelerator: Whether the program is for a GPU, which changes no result.
    """

    def advance(progress: _Progress) -> _Progress:
        return _next_jump(system, path_key, stream, progress)

    no = jnp.zeros((), bool)
    first = _Progress(
        Result(state, processes, negative_rates=[no] * len(processes.counts), is_unfinished=no),
        time_left=jnp.asarray(duration, float),
    )
    if reverse_mode:
        last = _for_fixed_turns(advance, first)
    else:
        last = _until_the_end(advance, first, _TURNS_IN_A_PASS_ON_A_GPU if for_accelerator else 1)
    return last.result._replace(is_unfinished=last.result.is_unfinished | (last.time_left > 0))
