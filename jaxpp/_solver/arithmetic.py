"""The densities during a span, and the model's rates at them, in one of two arithmetics.

`FixedExponents` fixes each density's exponent for the span and steps plain mantissas.
`FreeExponents` carries an
exponent with every value: slower, but a density may then leave 0, or reach it, at any step.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import cycle
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from .._terms.forcing import Values
from .._terms.term import Density
from .._tracing import wide
from .._tracing.interpreter import (
    evaluate,
    input_dependencies,
    precomputing_rule,
    variables,
    without_dead_code,
)
from .._tracing.rates import Rates
from .._tracing.wide import MAX_EXPONENT, Wide

State = Sequence[Wide]
VANISHING = -(2**24)  # the exponent at which a rate is taken to its limit at 0
_NEAR = 30  # binary digits by which `FixedExponents` lets the past differ from the present


def _inputs(
    rates: Rates, u: State, t: ArrayLike | None, p: Values, skipped: frozenset[str]
) -> list[Any]:
    """List the inputs of the rates' program, with None for each parameter that is `skipped`."""
    given = [None if name in skipped else p.get(name, np.zeros(())) for name in rates.slots]
    rest = [[None] * 3 if name in skipped else p[name] for name in rates.derived]
    # Where no past is given, it is as the present.
    rest += [x if skipped else p.get(name, x) for name, x in zip(rates.past, cycle(u))]
    return [*(x for number in u for x in number), t, *given, *(x for w in rest for x in w)]


def _vanishing(x: Wide) -> Wide:
    return wide.where(x.zero, Wide(1.0, np.int32(VANISHING), False), x)


@lru_cache(1024)
def _part(program: ClosedJaxpr, first: int, stop: int) -> ClosedJaxpr:
    return without_dead_code(program, slice(first, stop), effects=first == 0)


def _moving_inputs(rates: Rates, varying: frozenset[str]) -> frozenset[int]:
    """The places of the program's inputs that change within a span."""
    fixed = dict.fromkeys(rates.slots, 0) | dict.fromkeys(rates.derived, (0, 0, 0))
    inputs = _inputs(rates, [Wide(None, 0, 0)] * rates.columns, None, fixed, varying)
    return frozenset(i for i, x in enumerate(inputs) if x is None)


@lru_cache(256)
def _in_own_units(program: ClosedJaxpr, n: int) -> ClosedJaxpr:
    """Rewrite the program so that each of the n inflows has the exponent of its state."""

    def function(*inputs: Array) -> list[Any]:
        outputs = evaluate(program, inputs)
        for k, exponent in zip(range(n, 4 * n, 3), inputs[1::3], strict=False):
            outputs[k : k + 2] = Wide(*outputs[k : k + 3]).at(exponent), exponent
        return outputs

    return jax.make_jaxpr(function)(*program.in_avals)


def can_fix_exponents(rates: Rates, varying: frozenset[str]) -> bool:
    """Whether the inflows' exponents follow from the states', and no state can reach 0."""
    program, n, moving = rates.program(varying), rates.columns, _moving_inputs(rates, varying)
    found, exponents = (
        input_dependencies(program),
        variables(program.jaxpr.outvars[n + 1 : 4 * n : 3]),
    )
    moves = any(found[atom] & moving for atom in exponents)
    return not (moves or any(rates.losses_reach_zero) or any(rates.noise_reaches_zero))


class FreeExponents:
    """Its numbers are `Wide`. `first` holds the state in its numbers."""

    guarded = True
    barriers = False  # see `once`

    def __init__(
        self, rates: Rates, varying: frozenset[str], state: State, p: Values, careful: bool = False
    ) -> None:
        self.rates, self.program, self.careful = rates, self._program(rates, varying), careful
        self.operations = len(rates.program(varying).eqns)
        self.first: list[Density] = list(state)
        self.columns: dict[
            Rates, FreeExponents
        ] = {}  # the same arithmetic for each further function
        self.units: list[Any] = [np.int32(0)] * len(state)
        self.rule = precomputing_rule(self.program, _inputs(rates, self._known(), None, p, varying))

    def _program(self, rates: Rates, varying: frozenset[str]) -> ClosedJaxpr:
        return rates.program(varying)

    def _known(self) -> State:
        return [Wide(None, None, None)] * len(self.first)

    def wide(self, u: Sequence[Density]) -> list[Wide]:
        return list(u)

    def once(self, x: Any) -> Any:
        """The same values. On a CPU, XLA would otherwise work them out again for each reader."""
        return lax.optimization_barrier(x) if self.barriers else x

    def floats(self, u: Sequence[Density]) -> list[Array]:
        """Return the densities as floats, in multiples of 2**`units`."""
        return [x.density() for x in u]

    def is_zero(self, i: int, x: Density) -> Array:
        return x.zero

    def plus(self, x: Density, y: Density) -> Density:
        return wide.add(x, y)

    def times(self, x: Density, factor: ArrayLike) -> Density:
        return x.scaled(factor)

    def grown(self, x: Density, log: ArrayLike, usable: ArrayLike = True) -> Density:
        """x · exp(log); NaN unless `usable`."""
        result = wide.multiply(x, wide.exp(jnp.asarray(log)))
        return result._replace(mantissa=jnp.where(usable, result.mantissa, jnp.nan))

    def ratio(self, x: Density, y: Density) -> Array:
        """x / y as a finite float; 0 where y is 0."""
        return wide.ratio(x, y)

    def tidy(self, x: Density, floor: ArrayLike = False) -> Density:
        """Normalise x, so that it can be a state. With `floor`, a negative value becomes 0."""
        mantissa, exponent = self.once(x[:2])
        gone = ((exponent < -MAX_EXPONENT) & jnp.isfinite(mantissa)) | (floor & (mantissa < 0))
        found = Wide.of(jnp.where(gone, 0, mantissa), jnp.where(gone, 0, exponent))
        mantissa, exponent = self.once(found[:2])
        return Wide(mantissa, exponent, mantissa == 0)

    def _outputs(self, first: int, stop: int, u: State, t: ArrayLike, p: Values) -> list[Any]:
        """Evaluate the outputs from `first` up to `stop` of the rates' program.

        For n columns they are n growth rates, three parts of each of n inflows, and n noise
        functions. If it is `careful`, a 0 / 0 is replaced by its limit as the absent states vanish.
        """

        def at(u: State, p: Values) -> list[Any]:
            inputs = _inputs(self.rates, u, t, p, frozenset())
            return evaluate(_part(self.program, first, stop), inputs, self.rule)

        direct, n = at(u, p), len(u)
        if not self.careful:
            return direct
        past = {name: _vanishing(p[name]) for name in self.rates.past if name in p}
        limit = at(list(map(_vanishing, u)), {**p, **past})
        if stop > n > first:
            for k in range(n, 4 * n, 3):
                gone = limit[k + 1] < VANISHING // 64
                rare = Wide.of(jnp.where(gone, 0, limit[k]), jnp.where(gone, 0, limit[k + 1]))
                direct[k : k + 3] = wide.where(jnp.isnan(direct[k]), rare, Wide(*direct[k : k + 3]))
        count = min(n, stop - first)
        return [
            *(jnp.where(jnp.isnan(x), y, x) for x, y in zip(direct[:count], limit, strict=False)),
            *direct[count:],
        ]

    def wide_drift(self, u: State, t: ArrayLike, p: Values) -> tuple[list[Array], list[Wide]]:
        n = len(u)
        outputs = [jnp.asarray(x) for x in self._outputs(0, 4 * n, u, t, p)]
        return outputs[:n], [Wide(*outputs[k : k + 3]) for k in range(n, 4 * n, 3)]

    def drift(
        self, u: Sequence[Density], t: ArrayLike, p: Values
    ) -> tuple[list[Array], list[Density]]:
        """Return the growth rates, and the inflows in its numbers (None where there is none)."""
        growth, inflow = self.wide_drift(self.wide(u), t, p)
        pairs = zip(inflow, self.rates.has_inflow, strict=False)
        return growth, [self._own(f) if fed else None for f, fed in pairs]

    def _own(self, x: Wide) -> Density:
        return x

    def column(
        self, t: ArrayLike, rates: Rates, u: Sequence[Density], p: Values
    ) -> tuple[list, list]:
        """What one of a term's further functions gives: floats, and densities in its numbers."""
        other = self.columns[rates]
        return other.drift([*u, *other.first[len(u) :]], t, p)

    def noise(
        self, u: Sequence[Density], t: ArrayLike, p: Values, i: int, rare: bool = False
    ) -> tuple[Array, Array]:
        """noise_i, and u_i times its derivative in u_i; if `rare`, as u_i goes to 0."""
        state, place = self.wide(u), 4 * len(u) + i
        x = Wide.of(1.0, np.int32(VANISHING)) if rare else state[i]

        def own(mantissa: Array) -> Array:
            moved = [*state[:i], x._replace(mantissa=mantissa), *state[i + 1 :]]
            return jnp.asarray(self._outputs(place, place + 1, moved, t, p)[0], float)

        if not self.rates.in_arrays:
            return jax.jvp(own, (x.mantissa,), (x.mantissa,))
        return own(x.mantissa), jnp.diagonal(jax.jacfwd(own)(x.mantissa)) * x.mantissa


class FixedExponents(FreeExponents):
    """Its numbers are mantissas. All that follows from the exponents is worked out once."""

    def __init__(
        self, rates: Rates, varying: frozenset[str], state: State, p: Values, guarded: bool
    ) -> None:
        """It need not be `guarded` against inf · 0 where the host repeats failed paths."""
        self.state, self.guarded = state, guarded
        super().__init__(rates, varying, state, p)
        self.first, self.units = [x.mantissa for x in state], [x.exponent for x in state]

    def _program(self, rates: Rates, varying: frozenset[str]) -> ClosedJaxpr:
        return _in_own_units(rates.program(varying), rates.columns)

    def _known(self) -> State:
        return [x._replace(mantissa=None) for x in self.state]

    def _outputs(self, first: int, stop: int, u: State, t: ArrayLike, p: Values) -> list[Any]:
        """The past takes the exponents of the present. If it is too far off, the path fails."""
        past = {}
        for name, x in zip(self.rates.past, cycle(self.state)):
            if name in p:
                near = x.zero | (abs(p[name].exponent - x.exponent) <= _NEAR)
                own = jnp.where(near & (p[name].zero == x.zero), p[name].at(x.exponent), jnp.nan)
                past[name] = x._replace(mantissa=self.once(own))
        found = super()._outputs(first, stop, u, t, {**p, **past})
        for x in past.values():  # a comparison in a rate would drop the NaN
            found[0] = jnp.where(jnp.isnan(x.mantissa), jnp.nan, found[0])
        return found

    def wide(self, u: Sequence[Density]) -> list[Wide]:
        return [x._replace(mantissa=w) for x, w in zip(self.state, u, strict=True)]

    def floats(self, u: Sequence[Density]) -> list[Array]:
        return list(u)

    def is_zero(self, i: int, x: Density) -> Array:
        return self.state[i].zero

    def plus(self, x: Density, y: Density) -> Density:
        return x + y

    def times(self, x: Density, factor: ArrayLike) -> Density:
        return x * factor

    def grown(self, x: Density, log: ArrayLike, usable: ArrayLike = True) -> Density:
        return x * (jnp.exp(log) if usable is True else jnp.where(usable, jnp.exp(log), jnp.nan))

    def ratio(self, x: Density, y: Density) -> Array:
        return jnp.where(y == 0, 0, x / jnp.where(y == 0, 1, y))

    def tidy(self, x: Density, floor: ArrayLike = False) -> Density:
        return x

    def _own(self, x: Wide) -> Density:
        return x.mantissa

    def column(
        self, t: ArrayLike, rates: Rates, u: Sequence[Density], p: Values
    ) -> tuple[list, list]:
        """An entry that dwarfs its state has been cut to a float's range, and fails the path."""
        floats, entries = super().column(t, rates, u, p)
        return floats, [
            None if x is None else jnp.where(abs(x) < 2.0**80, x, jnp.nan) for x in entries
        ]


def padded(state: State, rates: Rates) -> State:
    """Append a 1 for each output that one of a term's functions has beyond the states."""
    one = Wide(jnp.ones(()), np.int32(0), np.False_)
    return [*state, *[one] * (rates.columns - len(state))]


def seeded(numbers: FreeExponents, p: Values, h: Array) -> list[Wide]:
    """Make the state of `numbers` fit for `FixedExponents`.

    A stage that an inflow will swamp takes that inflow's exponent. It also gets a seed, too small
    to show in a float, so that it does not count as 0.
    """
    seed = 2.0 ** -(jnp.finfo(jnp.result_type(float)).nmant + 8)

    def once(state: list[Wide], _: None) -> tuple[list[Wide], None]:
        inflows, new = numbers.wide_drift(state, jnp.zeros(()), p)[1], []
        for x, f, fed in zip(state, inflows, numbers.rates.has_inflow, strict=False):
            unit = f.exponent + wide.exponent_of(h)
            swamped = ~f.zero & (x.zero | (x.exponent < unit - 30))
            new.append(wide.where(swamped, Wide(x.at(unit) + seed, unit, False), x) if fed else x)
        return new, None

    stages = sum(numbers.rates.has_inflow)
    return lax.scan(once, numbers.first, length=stages)[0] if stages else numbers.first
