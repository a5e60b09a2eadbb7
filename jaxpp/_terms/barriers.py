"""Levels other than 0 at which a noise ends, such as a frequency's 1 in √(p (1 − p)) dW.

Beyond such a *barrier* the noise is the root of a negative number. Near it the noise is locally
Feller's diffusion, as a root of the density is near 0, and it is stepped in the same way. So a path
can end exactly at the barrier, and stays there until its drift takes it back.

Barriers are read off the traced function. Each is the zero of a factor under a root, such as 1 − p.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .._tracing import host
from .._tracing.interpreter import SUMS, evaluate, without_dead_code
from .._tracing.rates import Rates
from .term import Density, Substep

# Beyond so many standard deviations of a step, a barrier is out of reach and changes nothing.
_REACH = 8
# Newton's method is exact at once for a linear factor, and in these few steps for others.
_NEWTON_STEPS = 4
# A state within so many roundings of a barrier is at it.
_ROUNDINGS = 4
# A state that has passed a barrier by less than this fraction of itself is put back on it: the
# error of a step can do that much. One that is further out has left the model, and its path fails.
_MOST_OVERSHOOT = 2e-5
_MOST_EXPLICIT_OVERSHOOT = 1e-3  # in a scheme that adds the drift and the noise at once

# A factor such as p − p² also vanishes at 0. A zero this far under the density is that one.
_SAME_AS_ZERO = 1e-2

_SAMPLES = 512
_SAME_ZEROS = frozenset(("mul", "neg", "copy", "convert_element_type"))


class Barrier(NamedTuple):
    # From the rates' inputs to the factor that is 0 at the barrier, and to all under its root.
    program: ClosedJaxpr
    rates: Rates
    silenced: tuple[int, ...]  # the places of the states whose noise has this factor
    read: tuple[int, ...]  # those of the states that the factor reads, with the silenced ones first


def _is_root(operation: JaxprEqn) -> bool:
    if operation.primitive.name == "pow":
        exponent = operation.invars[1]
        return isinstance(exponent, Literal) and 0 < exponent.val < 1
    return operation.primitive.name == "sqrt"


def _sums_under_roots(
    atom: Any, producers: Mapping[Any, JaxprEqn], radicand: Any = None
) -> Iterator[tuple[Any, Any]]:
    """Yield each sum that is a factor under a root, where that root is a factor of the atom.

    With each comes all that is under its root. `radicand` is that, once a root has been entered.
    """
    operation = None if isinstance(atom, Literal) else producers.get(atom)
    if operation is None:
        return
    name = operation.primitive.name
    first = operation.invars[0] if operation.invars else None
    if name in SUMS and radicand is not None:
        yield atom, radicand
    elif _is_root(operation):
        yield from _sums_under_roots(first, producers, radicand=first)
    elif name == "div":
        yield from _sums_under_roots(first, producers, radicand)
    elif name in _SAME_ZEROS:
        for operand in operation.invars:
            yield from _sums_under_roots(operand, producers, radicand)


def _sampled(factor: ClosedJaxpr, state_count: int) -> np.ndarray:
    """The factor at ordinary parameters, and at densities of all sizes."""
    random = np.random.default_rng(0)
    inputs = random.uniform(0.3, 0.9, (len(factor.in_avals), _SAMPLES))
    inputs[:state_count] *= np.geomspace(1e-20, 1e20, _SAMPLES)
    inputs[:state_count] *= 10 ** random.uniform(-2, 2, (state_count, _SAMPLES))
    return host.run(factor, inputs)[0]


@lru_cache(256)
def barriers_of(rates: Rates, outputs: tuple[tuple[int, int], ...]) -> tuple[Barrier, ...]:
    """Find the barriers of one Brownian motion.

    Args:
        rates: The traced function that holds its noise.
        outputs: For each state that it moves, that state's place and the place of its noise among
            the function's outputs.
    """
    if rates.in_arrays or not rates.function.runs_in_any_precision:
        return ()
    program = rates.delayed.float64_program
    producers = {result: eqn for eqn in program.jaxpr.eqns for result in eqn.outvars}

    # Equal factors in several states' noise are known by their values.
    factors: dict[bytes, tuple[ClosedJaxpr, frozenset[int]]] = {}
    silenced: dict[bytes, set[int]] = {}
    for state, output in outputs:
        for atom, radicand in _sums_under_roots(program.jaxpr.outvars[output], producers):
            jaxpr = program.jaxpr.replace(outvars=[atom, radicand])
            factor = without_dead_code(ClosedJaxpr(jaxpr, program.consts))
            values = _sampled(factor, len(rates.states))
            if np.any(values > 0) and np.any(values < 0):
                factors[values.tobytes()] = factor, rates.delayed.dependencies[atom]
                silenced.setdefault(values.tobytes(), set()).add(state)

    barriers = []
    for key, (factor, inputs) in factors.items():
        read = inputs & set(range(len(rates.states)))
        if own := sorted(read & silenced[key]):
            order = (*own, *sorted(read - silenced[key]))
            barriers.append(Barrier(factor, rates, tuple(sorted(silenced[key])), order))
    return tuple(barriers)


def _evaluated(barrier: Barrier, step: Substep, u: Sequence[Array]) -> list[Array]:
    """The barrier's factor and its radicand during this step, at densities in plain floats."""
    rates = barrier.rates
    # A general term's function has further places for the signed variables, which it ignores.
    states = [*u, *[jnp.ones(())] * (len(rates.states) - len(u))]
    given = [jnp.asarray(step.p.get(name, 0.0), float) for name in rates.parameter_names]
    derived = [step.p[name].density() for name in rates.derived]
    past = [step.p[name].density() if name in step.p else 0.0 for name in rates.past]
    return evaluate(barrier.program, [*states, step.t, *given, *derived, *past])


def _floats(step: Substep, u: Sequence[Density]) -> list[Array]:
    return [density.density() for density in step.arithmetic.wide(u)]


def _distance(
    barrier: Barrier, step: Substep, u: Sequence[Array], direction: Mapping[int, Any]
) -> Array:
    """The multiple of `direction` that takes u to the barrier; not finite if none does.

    `direction` holds the relative change of each state that moves, by its place.
    """

    def factor(distance: Array) -> Array:
        moved = list(u)
        for i, change in direction.items():
            moved[i] = u[i] + u[i] * (distance * change)
        return _evaluated(barrier, step, moved)[0]

    distance = jnp.zeros(())
    for _ in range(_NEWTON_STEPS):
        value, slope = jax.jvp(factor, (distance,), (jnp.ones(()),))
        distance -= value / slope
    return jax.lax.stop_gradient(distance)


def _contact(barrier: Barrier, step: Substep, u: Sequence[Density]) -> tuple[Array, Array]:
    """Whether the state is at the barrier or just beyond it; and the way onto it.

    The way is a relative change of each state that is `read`. Only the first that is small enough
    is made, and the others are 0.
    """
    floats = _floats(step, u)
    shifts = jnp.stack([_distance(barrier, step, floats, {i: 1.0}) for i in barrier.read])
    is_outside = _evaluated(barrier, step, floats)[1] < 0
    overshoot = _MOST_OVERSHOOT if step.scheme == "split" else _MOST_EXPLICIT_OVERSHOOT
    rounding = _ROUNDINGS * jnp.finfo(shifts.dtype).eps
    is_small = abs(shifts) <= jnp.where(is_outside, overshoot, rounding)
    is_first = jnp.arange(len(shifts)) == is_small.argmax()
    return is_small.any(), jnp.where(is_small & is_first, shifts, 0)


def is_reached(barrier: Barrier, step: Substep, u: Sequence[Density]) -> Array:
    """Whether the state is at the barrier, or just beyond it. Its noise is then 0."""
    return _contact(barrier, step, u)[0]


def placed_on(barrier: Barrier, step: Substep, u: Sequence[Density]) -> list[Density]:
    """The state, put exactly on the barrier if it has reached it."""
    numbers = step.arithmetic
    placed = list(u)
    for i, shift in zip(barrier.read, _contact(barrier, step, u)[1], strict=True):
        placed[i] = numbers.tidy(numbers.plus(u[i], numbers.times(u[i], shift)))
    return placed


def load(
    barrier: Barrier, step: Substep, u: Sequence[Density], relative_noise: Mapping[int, Array]
) -> Array:
    """The noise over the distance to the barrier; 0 if this step cannot reach it.

    This is to the barrier what noise / density is to 0, with the same sign: a Brownian increment
    of −1 / load would take the state there.

    Args:
        barrier, step, u: The barrier, the step, and the state on which the noise acts.
        relative_noise: The noise over the density, for each state that the Brownian motion moves.
    """
    distance = _distance(barrier, step, _floats(step, u), relative_noise)
    is_near = (abs(distance) < _REACH * jnp.sqrt(step.h)) & (distance != 0)
    for i in set(barrier.read) & set(barrier.silenced):
        is_near &= 1 + distance * relative_noise[i] > _SAME_AS_ZERO
    return jnp.where(is_near, -1 / jnp.where(is_near, distance, 1), 0)
