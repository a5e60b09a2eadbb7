"""One step of each scheme, for one path, in either arithmetic."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add, mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.structure import ModelStructure
from .._terms.forcing import Values
from .._terms.term import Density, Kick
from .arithmetic import FreeExponents

Densities = Sequence[Density]
"""A state in the arithmetic of its span: one `Density` for each column."""
_STEEPEST = 80.0  # the most that a log density may rise in a step
# From this many operations both stages share one copy of the rates, in a loop. XLA's time to
# compile two in a row grows far faster than their length.
_LONG_PROGRAM = 800


class Drift(NamedTuple):
    """A step of drift. Each sequence has an entry for each column."""

    h: Array
    start: Densities
    guess: Densities  # the predicted state
    end: Densities
    # The rates at the start, and at the predicted state. A column with no inflow has None.
    growth: Sequence[Array]
    inflow: Densities
    growth_end: Sequence[Array]
    inflow_end: Densities


def drift_step(
    numbers: FreeExponents,
    u: Densities,
    t: Array,
    h: Array,
    p: Callable[[Densities, Array | float], Values],
    looped: bool = False,
) -> Drift:
    """A positive step of order 2 for du = (u g + f) dt.

    `p` gives the parameters, from a state and the time since t. If `looped`, its two stages are
    the passes of a loop.
    """
    plus, times = numbers.plus, numbers.times

    def advance(i: int, z: Array, first: Density, last: Density, final: Array | bool) -> Density:
        """Column i grown by exp(z), with the inflows at the first and the last state."""
        usable: Any = True
        if numbers.guarded:  # a growth rate that is not finite leaves an absent state absent
            ordinary, absent = z < _STEEPEST, numbers.is_zero(i, u[i])
            if numbers.rates.losses_reach_zero[i]:
                ordinary &= ~absent | (z > -_STEEPEST)
            z, usable = jnp.where(ordinary, z, 0), ordinary | absent
        if first is None:
            return numbers.tidy(numbers.grown(u[i], z, usable))
        # The root is tanh(z/2) / (z/2) to O(z⁴), which would make constant g and f exact.
        share = h / 2 if final is False else h / 2 * jnp.where(final, lax.rsqrt(1 + z * z / 6), 1)
        carried = numbers.grown(plus(u[i], times(first, share)), z, usable)
        return numbers.tidy(plus(carried, times(last, share)))

    def stage(carry: Any, final: Any) -> tuple[Any, Any]:
        end = numbers.drift(carry[0], t + final * h, p(carry[0], final * h))
        g, f = jax.tree.map(partial(jnp.where, final), carry[1], end)
        v = [
            advance(i, (g[i] + end[0][i]) * (h / 2), f[i], end[1][i], final) for i in range(len(u))
        ]
        return (v, (g, f)), (v, end)

    if looped or numbers.operations > _LONG_PROGRAM:
        inflows = [x if fed else None for x, fed in zip(u, numbers.rates.has_inflow, strict=False)]
        first: Any = list(u), ([jnp.zeros_like(x) for x in numbers.floats(u)], inflows)
        (last, (g, f)), (states, rates) = lax.scan(stage, first, np.array([False, True]))
        guess = jax.tree.map(lambda x: x[0], states)
        g_end, f_end = jax.tree.map(lambda x: x[1], rates)
        return Drift(h, u, guess, last, growth=g, inflow=f, growth_end=g_end, inflow_end=f_end)
    g, f = numbers.drift(u, t, p(u, 0.0))
    guess = [advance(i, g[i] * h, f[i], f[i], False) for i in range(len(u))]
    g_end, f_end = numbers.drift(guess, t + h, p(guess, h))
    logs = [a * h if a is b else (a + b) * (h / 2) for a, b in zip(g, g_end, strict=True)]
    last = [advance(i, z, f[i], f_end[i], True) for i, z in enumerate(logs)]
    return Drift(h, u, guess, last, growth=g, inflow=f, growth_end=g_end, inflow_end=f_end)


def combined(kicks: Sequence[Kick]) -> Kick:
    """Merge the kicks that all the forcings give one state."""

    def fold(operation: Any, parts: Sequence[Any]) -> Any:
        present = [part for part in parts if part is not None]
        return reduce(operation, present) if present else None

    return Kick(*map(fold, (add, add, mul, add, jnp.logical_or), zip(*kicks, strict=True)))


def _multiplied(
    numbers: FreeExponents, i: int, x: Density, log: Array | None, factor: Array | None
) -> Density:
    if factor is not None:
        x = numbers.times(x, jnp.where(numbers.is_zero(i, x) & ~jnp.isfinite(factor), 1, factor))
    return x if log is None else numbers.grown(x, log)


def _noise_step(
    numbers: FreeExponents, u: Densities, t: Array, h: Array, p: Values, kicks: Sequence[Kick]
) -> Densities:
    """Multiply each density by the factor of its kick, which is exact for proportional noise."""
    result = []
    for i, (x, kick) in enumerate(zip(u, kicks, strict=True)):
        log = kick.log
        if kick.loss is not None:
            log = -kick.loss * h if log is None else log - kick.loss * h
        result.append(numbers.tidy(_multiplied(numbers, i, x, log, kick.factor)))
    return result


def _explicit_step(
    numbers: FreeExponents, u: Densities, t: Array, h: Array, p: Values, kicks: Sequence[Kick]
) -> Densities:
    """Take a step of Euler's or Milstein's scheme. They differ only in the kicks' `change`."""
    (g, f), result = numbers.drift(u, t, p), []
    for i, (x, kick) in enumerate(zip(u, kicks, strict=True)):
        assert kick.change is not None  # Brownian noise always gives one
        change = (g[i] if kick.loss is None else g[i] - kick.loss) * h + kick.change
        change = jnp.where(numbers.is_zero(i, x) & ~(abs(change) < 1e30), 0, change)
        gain = numbers.times(x, change)
        gain = gain if f[i] is None else numbers.plus(gain, numbers.times(f[i], h))
        new = _multiplied(numbers, i, numbers.plus(x, gain), kick.log, kick.factor)
        floor = numbers.rates.losses_reach_zero[i] or (kick.absorbs is not None and kick.absorbs)
        result.append(numbers.tidy(new, floor))
    return result


class Scheme(NamedTuple):
    """A scheme, and its orders for proportional noise. The forcings fit their kicks to it."""

    step: Callable[..., Densities]
    splits: bool  # `step` is the noise alone, to be put between two half steps of drift
    strong_order: float
    weak_order: float


SCHEMES = {
    "split": Scheme(_noise_step, True, strong_order=1.0, weak_order=2.0),
    "euler": Scheme(_explicit_step, False, strong_order=0.5, weak_order=1.0),
    "milstein": Scheme(_explicit_step, False, strong_order=1.0, weak_order=1.0),
}


def weak_order(structure: ModelStructure, scheme: str) -> float:
    """The power of the step with which the bias of a mean falls.

    Noise that depends on the state, a step in a rate and reaching 0 all count as first order, on
    the safe side.
    """
    rates = structure.rates
    if (
        rates.switches_with_state
        or any(rates.losses_reach_zero)
        or not rates.has_proportional_noise
    ):
        return 1.0
    return min(
        SCHEMES[scheme].weak_order, *(forcing.traits.weak_order for forcing in structure.active)
    )
