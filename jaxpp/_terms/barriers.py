"""Levels other than 0 at which a noise ends, such as a frequency's 1 in √(p (1 − p)) dW.

Beyond such a *barrier* the noise would be the root of a negative number. Near it, the distance to
it is locally Feller's diffusion, dx = c √x dW, just as a density is near 0 under demographic noise.
So it is stepped in the same way. A path can then end exactly at the barrier, and stays there until
its drift takes it back.

The first half of this file finds barriers in the traced noise function (a jaxpr). Each is the zero
of a *factor*, such as 1 − p, in a product under a root; that whole product is the *radicand*. The
second half measures the distance to a barrier during a step.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from .._tracing import host
from .._tracing.interpreter import SUMS, evaluate, without_dead_code
from .._tracing.rates import Rates
from .term import Density, Substep

# Beyond so many standard deviations of a step, a barrier is out of reach and changes nothing.
_REACH = 8
# Newton's method is exact at once for a linear factor, and close in these few steps for others.
_NEWTON_STEPS = 4
# A state within so many roundings of a barrier is at it.
_ROUNDINGS = 4
# A state that has passed a barrier by less than this fraction of itself is put back on it: the
# error of a step can do that much. One that is further out has left the model, and its path fails.
_MOST_OVERSHOOT = 2e-5
_MOST_EXPLICIT_OVERSHOOT = 1e-3  # in a scheme that adds the drift and the noise at once
# A factor such as p − p² also vanishes at p = 0, which is no barrier. A zero that lies under this
# fraction of the present density is taken to be that one.
_SAME_AS_ZERO = 1e-2

# A factor is evaluated at this many random inputs, to see whether it changes its sign.
_SAMPLES = 512
# The operations whose result is 0 wherever one of their operands is.
_KEEP_ZEROS = frozenset(("mul", "neg", "copy", "convert_element_type"))


class Barrier(NamedTuple):
    """One level at which a Brownian motion's noise ends."""

    program: ClosedJaxpr
    """Maps the inputs of `rates` to two outputs: the factor and the radicand."""
    rates: Rates
    silenced: tuple[int, ...]
    """The indices of the states whose noise has this factor, and so is 0 at the barrier."""
    read: tuple[int, ...]
    """The indices of the states on which the factor depends, with any silenced ones first."""


@dataclass
class _Candidate:
    """A factor that changes its sign, while the barriers are being collected."""

    program: ClosedJaxpr
    inputs: frozenset[int]
    silenced: set[int] = field(default_factory=set)


def _is_root(operation: JaxprEqn) -> bool:
    if operation.primitive.name == "pow":
        exponent = operation.invars[1]
        return isinstance(exponent, Literal) and 0 < exponent.val < 1
    return operation.primitive.name == "sqrt"


def _factors_under_roots(
    value: Var | Literal, producers: Mapping[Var, JaxprEqn], radicand: Var | Literal | None = None
) -> Iterator[tuple[Var, Var | Literal]]:
    """Walk down from a value through products and roots, and yield each sum found under a root.

    Args:
        value: A variable of the traced program.
        producers: The operation that computes each variable.
        radicand: The argument of the innermost root that the walk has entered, if any.

    Yields:
        Pairs of a factor and its radicand.
    """
    if isinstance(value, Literal) or value not in producers:
        return
    operation = producers[value]
    name = operation.primitive.name
    if name in SUMS and radicand is not None:
        yield value, radicand
    elif _is_root(operation):
        argument = operation.invars[0]
        yield from _factors_under_roots(argument, producers, radicand=argument)
    elif name == "div":
        numerator = operation.invars[0]
        yield from _factors_under_roots(numerator, producers, radicand)
    elif name in _KEEP_ZEROS:
        for operand in operation.invars:
            yield from _factors_under_roots(operand, producers, radicand)


def _sample_factor(program: ClosedJaxpr, state_count: int) -> np.ndarray:
    """Evaluate a factor at parameters of order 1, and at densities of all sizes and ratios."""
    random = np.random.default_rng(0)
    inputs = random.uniform(0.3, 0.9, (len(program.in_avals), _SAMPLES))
    inputs[:state_count] *= np.geomspace(1e-20, 1e20, _SAMPLES)
    inputs[:state_count] *= 10 ** random.uniform(-2, 2, (state_count, _SAMPLES))
    factor, _ = host.run(program, inputs)
    return factor


@lru_cache(256)
def barriers_of(rates: Rates, outputs: tuple[tuple[int, int], ...]) -> tuple[Barrier, ...]:
    """Find the barriers of one Brownian motion.

    Args:
        rates: The traced function that holds its noise.
        outputs: For each state that it moves, that state's index and the index of that state's
            noise among the function's outputs.

    Returns:
        The barriers. None are sought in a function whose float64 program cannot run in float32 too,
        as with a root finder. Rates that have one are never left in arrays.
    """
    if rates.in_arrays or not rates.function.runs_in_any_precision:
        return ()
    state_count = len(rates.states)
    # `delayed` is the function with all its inputs, including the past states if there are any.
    whole = rates.delayed.float64_program
    producers = {result: eqn for eqn in whole.jaxpr.eqns for result in eqn.outvars}

    # One factor may be written out in several states' noise. The copies have equal samples, so
    # they make one candidate, which keeps the last copy's program and silences all those states.
    candidates: dict[bytes, _Candidate] = {}
    for state, output in outputs:
        for factor, radicand in _factors_under_roots(whole.jaxpr.outvars[output], producers):
            jaxpr = whole.jaxpr.replace(outvars=[factor, radicand])
            program = without_dead_code(ClosedJaxpr(jaxpr, whole.consts))
            samples = _sample_factor(program, state_count)
            if np.any(samples > 0) and np.any(samples < 0):
                earlier = candidates.get(samples.tobytes())
                silenced = {state, *earlier.silenced} if earlier else {state}
                inputs = rates.delayed.dependencies[factor]
                candidates[samples.tobytes()] = _Candidate(program, inputs, silenced)

    barriers = []
    for candidate in candidates.values():
        read = candidate.inputs & set(range(state_count))
        # Unless the noise moves a state that the factor reads, it cannot take the factor to 0.
        if read & candidate.silenced:
            order = (*sorted(read & candidate.silenced), *sorted(read - candidate.silenced))
            barriers.append(
                Barrier(candidate.program, rates, tuple(sorted(candidate.silenced)), order)
            )
    return tuple(barriers)


def _factor_and_radicand(barrier: Barrier, step: Substep, u: Sequence[Array]) -> list[Array]:
    """Evaluate the barrier's program during this step, at densities in plain floats."""
    rates = barrier.rates
    # The program takes the states, t, the parameters, the derived parameters and the past states.
    # In a model with auxiliary variables, such as a climate, it may have further inputs for those
    # after the states. It ignores them, so any value will do.
    padding = [jnp.ones(())] * (len(rates.states) - len(u))
    parameters = [jnp.asarray(step.p.get(name, 0.0), float) for name in rates.parameter_names]
    derived = [step.p[name].density() for name in rates.derived]
    past = [step.p[name].density() if name in step.p else 0.0 for name in rates.past]
    return evaluate(barrier.program, [*u, *padding, step.t, *parameters, *derived, *past])


def _as_floats(step: Substep, u: Sequence[Density]) -> list[Array]:
    """Turn the solver's densities, each a mantissa and a binary exponent, into plain floats."""
    return [density.density() for density in step.arithmetic.wide(u)]


def _distance(
    barrier: Barrier, step: Substep, u: Sequence[Array], direction: Mapping[int, Array | float]
) -> Array:
    """Find, by Newton's method, the d for which u_i (1 + d direction_i) lies on the barrier.

    `direction` holds the relative change of each state that moves, by its index. The result is not
    finite if that direction does not lead to the barrier.
    """

    def factor_at(distance: Array) -> Array:
        moved = list(u)
        for i, change in direction.items():
            moved[i] = u[i] + u[i] * (distance * change)
        factor, _ = _factor_and_radicand(barrier, step, moved)
        return factor

    distance = jnp.zeros(())
    for _ in range(_NEWTON_STEPS):
        value, slope = jax.jvp(factor_at, (distance,), (jnp.ones(()),))
        distance -= value / slope
    return jax.lax.stop_gradient(distance)


class _Contact(NamedTuple):
    is_reached: Array
    """Whether the state is at the barrier, or just beyond it."""
    corrections: Array
    """For each of `Barrier.read`, the relative change that puts the state on the barrier.

    Only the first state for which a tiny change is enough gets one. All others have 0.
    """


def _contact(barrier: Barrier, step: Substep, u: Sequence[Density]) -> _Contact:
    """Find whether the state has reached the barrier, by moving each state that it reads alone."""
    floats = _as_floats(step, u)
    changes = jnp.stack([_distance(barrier, step, floats, {i: 1.0}) for i in barrier.read])
    _, radicand = _factor_and_radicand(barrier, step, floats)
    overshoot = _MOST_OVERSHOOT if step.scheme == "split" else _MOST_EXPLICIT_OVERSHOOT
    rounding = _ROUNDINGS * jnp.finfo(changes.dtype).eps
    is_tiny = abs(changes) <= jnp.where(radicand < 0, overshoot, rounding)
    is_first = jnp.arange(len(changes)) == is_tiny.argmax()
    return _Contact(is_tiny.any(), jnp.where(is_tiny & is_first, changes, 0))


def is_reached(barrier: Barrier, step: Substep, u: Sequence[Density]) -> Array:
    """Whether the state is at the barrier, or just beyond it. Its noise is then 0."""
    return _contact(barrier, step, u).is_reached


def placed_on(barrier: Barrier, step: Substep, u: Sequence[Density]) -> list[Density]:
    """Return the state, put exactly on the barrier if it has reached it."""
    arithmetic = step.arithmetic
    placed = list(u)
    for i, correction in zip(barrier.read, _contact(barrier, step, u).corrections, strict=True):
        corrected = arithmetic.plus(u[i], arithmetic.times(u[i], correction))
        placed[i] = arithmetic.tidy(corrected)  # A state's mantissa must be in normal form.
    return placed


def loading(
    barrier: Barrier, step: Substep, u: Sequence[Density], relative_noise: Mapping[int, Array]
) -> Array:
    """The noise over the distance to the barrier; 0 if this step cannot reach the barrier.

    This is to the barrier what noise / density is to 0, with the same sign: a Brownian increment
    of −1 / loading would take the state there.

    Args:
        barrier, step, u: The barrier, the step, and the state on which the noise acts.
        relative_noise: The noise over the density, for each state that the Brownian motion moves.
    """
    distance = _distance(barrier, step, _as_floats(step, u), relative_noise)
    is_near = (abs(distance) < _REACH * jnp.sqrt(step.h)) & (distance != 0)
    # A zero of the factor at which a density itself has all but vanished is no barrier.
    for i in set(barrier.read) & set(barrier.silenced):
        is_near &= 1 + distance * relative_noise[i] > _SAME_AS_ZERO
    return jnp.where(is_near, -1 / jnp.where(is_near, distance, 1), 0)
