"""Two ways to compute with densities that may lie far beyond the range of a float.

A density that dies out can fall to 1e-1000 and still come back, so each is held as
mantissa · 2**exponent, a `Wide` number. The solver renormalises these every few steps. Between two
renormalisations it uses one of two arithmetics, and the schemes are written for both at once:

- `FixedExponents` leaves each exponent as it is, and steps the mantissas as plain floats. All the
  work on exponents is done once, so a step costs hardly more than one in plain floats.
- `FreeExponents` gives every value an exponent of its own. This is slower, but a density may then
  change by any factor, leave 0 or reach 0 in any step.

A `Density` is one column in the arithmetic that is in use: a mantissa in the first, and a `Wide` in
the second. A column is one state, or an array of all the states of a large model.

Each arithmetic also evaluates the model's rates. In du = (u g + f) dt + σ u s dB, we call g the
growth rate, f the inflow and s the noise function.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from .._terms.forcing import Values
from .._terms.term import Density
from .._tracing import wide
from .._tracing.interpreter import evaluate, precomputing_rule
from .._tracing.rates import Rates
from .._tracing.wide import MAX_EXPONENT, Wide
from . import rate_program

State = Sequence[Wide]
"""The densities of one path, with one `Wide` for each column."""
Densities = Sequence[Density]
"""The same in the arithmetic that is in use, with one `Density` for each column."""

# A rate's limit at 0 is taken to be its value at a density with this exponent.
_VANISHING_EXPONENT = -(2**24)
# A value that is then below the 64th root of that density has the limit 0.
_VANISHED_EXPONENT = _VANISHING_EXPONENT // 64
# With fixed exponents, a past density may differ from the present one by this power of two. That
# leaves room in float32 for a product of a few of them.
_MOST_BITS_FROM_PRESENT = 30
# With fixed exponents, a term's output is in units of its state. From this size on it may have been
# cut off at the end of a float's range, and cannot be trusted.
_LARGEST_RELATIVE_OUTPUT = 2.0**80


def can_fix_exponents(rates: Rates, varying: frozenset[str]) -> bool:
    """Tell whether `FixedExponents` suits these rates, when the named parameters vary in time."""
    # Only free exponents can reach 0, as a state does under a fixed quota or a noise like √u dB.
    if any(rates.losses_reach_zero) or any(rates.noise_reaches_zero):
        return False
    # An inflow's exponent must also stay as it is for as long as those of the densities do.
    return not rate_program.inflow_exponents_vary(rates, varying)


def padded(state: State, rates: Rates) -> State:
    """Append a 1 to the state for each column that a term's function has beyond the model's.

    Such a function is traced as the `Rates` of a made-up model. That has a further species for each
    output that belongs to no state, such as a jump's rate. The 1 stands in for its density.
    """
    one = Wide(jnp.ones(()), np.int32(0), np.False_)
    return [*state, *[one] * (rates.columns - len(state))]


def _smallest_normal_float() -> float:
    """Return the least positive float that has all of its digits, in JAX's current precision."""
    return float(jnp.finfo(jnp.result_type(float)).tiny)


def without_subnormals(density: Density) -> Density:
    """Return the density, in either arithmetic, with 0 in the place of a subnormal mantissa.

    The checks of underflow look for a 0. A CPU rounds subnormal numbers to 0, but a GPU keeps them.
    """
    mantissa = density.mantissa if isinstance(density, Wide) else density
    # An exact 0 is left alone, so that it keeps its derivative.
    is_subnormal = (mantissa != 0) & (abs(mantissa) < _smallest_normal_float())
    mantissa = jnp.where(is_subnormal, 0, mantissa)
    if isinstance(density, Wide):
        return Wide(mantissa, density.exponent, density.zero | is_subnormal)
    return mantissa


class DensityArithmetic(ABC):
    """The operations on densities, and the model's rates, between two renormalisations.

    Attributes:
        rates: The model's traced rates.
        initial: The state at the renormalisation, in this arithmetic.
        units: For each column, the power of two in whose multiples `floats` gives it.
        guards_overflow: Whether a step must itself keep inf · 0 from spoiling an absent state.
        for_term_functions: The same kind of arithmetic for each further function of the states
            that a term has, such as the size of a jump. The solver fills this in.
    """

    initial: list[Density]
    units: list[Any]
    guards_overflow: bool

    def __init__(
        self,
        rates: Rates,
        program: ClosedJaxpr,
        known_inputs: Sequence[Any],
        once: Callable[[Any], Any] | None,
    ) -> None:
        """Precompute all of the program that depends only on the inputs that are not None."""
        self.rates = rates
        self.for_term_functions: dict[Rates, DensityArithmetic] = {}
        self._program = program
        self._rule = precomputing_rule(program, known_inputs)
        self._once = once

    @abstractmethod
    def wide(self, u: Densities) -> list[Wide]:
        """Return the densities with their exponents."""

    @abstractmethod
    def floats(self, u: Densities) -> list[Array]:
        """Return the densities as floats, in multiples of 2**`units`."""

    @abstractmethod
    def is_zero(self, i: int, x: Density) -> Array:
        """Tell whether x, the density of column i, is exactly 0."""

    @abstractmethod
    def plus(self, x: Density, y: Density) -> Density:
        """Return x + y, for two densities of one column."""

    @abstractmethod
    def times(self, x: Density, factor: ArrayLike) -> Density:
        """Return x · factor."""

    @abstractmethod
    def grown(self, x: Density, log: ArrayLike, usable: ArrayLike = True) -> Density:
        """Return x · exp(log), or NaN where the result is not `usable`.

        A scheme clears `usable` to fail a path on which a present state's growth is huge or NaN.
        """

    @abstractmethod
    def ratio(self, x: Density, y: Density) -> Array:
        """Return x / y as a float, for two densities of one column; or 0 where y is 0."""

    @abstractmethod
    def tidy(self, x: Density, floor: ArrayLike = False) -> Density:
        """Make the result of some operations fit to be a state again.

        Where `floor` is set, a negative value becomes 0. Only free exponents can reach 0.
        """

    @abstractmethod
    def _inflow_density(self, inflow: Wide) -> Density:
        """Return an inflow, as the rates' program gives it, in this arithmetic."""

    def once(self, values: Any) -> Any:
        """Return the same values, and ask the compiler not to compute them twice."""
        return self._once(values) if self._once else values

    def _evaluate(self, outputs: range, state: State, t: ArrayLike, p: Values) -> list[Any]:
        """Evaluate some of the outputs of the rates' program."""
        inputs = rate_program.program_inputs(self.rates, state, t, p)
        return evaluate(rate_program.restricted_to(self._program, outputs), inputs, self._rule)

    def wide_drift(self, state: State, t: ArrayLike, p: Values) -> tuple[list[Array], list[Wide]]:
        """Return each column's growth rate and its inflow."""
        outputs = self._evaluate(rate_program.drift_outputs(len(state)), state, t, p)
        return rate_program.split_drift([jnp.asarray(output) for output in outputs], len(state))

    def drift(self, u: Densities, t: ArrayLike, p: Values) -> tuple[list[Array], list[Density]]:
        """Return each column's growth rate, and its inflow as a density or None if it has none."""
        growth, inflows = self.wide_drift(self.wide(u), t, p)
        # `has_inflow` has an entry for each state, even where all the states share one column.
        # Its entries are then all alike, and `zip` reads only the first.
        return growth, [
            self._inflow_density(inflow) if has_inflow else None
            for inflow, has_inflow in zip(inflows, self.rates.has_inflow, strict=False)
        ]

    def term_function(
        self, t: ArrayLike, function: Rates, u: Densities, p: Values
    ) -> tuple[list[Array], list[Density]]:
        """Evaluate a term's further function, which is traced in the same form as the drift.

        Its outputs that are plain floats come in the places of the growth rates, and those that
        are densities in the places of the inflows.
        """
        arithmetic = self.for_term_functions[function]
        padding = arithmetic.initial[len(u) :]
        return arithmetic.drift([*u, *padding], t, p)

    def _noise_function(self, state: State, t: ArrayLike, p: Values, i: int) -> Array:
        (value,) = self._evaluate(rate_program.noise_output(len(state), i), state, t, p)
        return jnp.asarray(value, float)

    def noise(
        self, u: Densities, t: ArrayLike, p: Values, i: int, rare: bool = False
    ) -> tuple[Array, Array]:
        """Return column i's noise function s_i, and u_i ∂s_i/∂u_i.

        With `rare`, return their limits as u_i goes to 0.
        """
        state = self.wide(u)
        density = Wide.of(1.0, np.int32(_VANISHING_EXPONENT)) if rare else state[i]

        def of_mantissa(mantissa: Array) -> Array:
            varied_state = list(state)
            varied_state[i] = density._replace(mantissa=mantissa)
            return self._noise_function(varied_state, t, p, i)

        if not self.rates.in_arrays:
            return jax.jvp(of_mantissa, (density.mantissa,), (density.mantissa,))
        # The column holds all the states, and each needs the slope in its own density alone.
        value = of_mantissa(density.mantissa)
        own_slopes = jnp.diagonal(jax.jacfwd(of_mantissa)(density.mantissa))
        return value, own_slopes * density.mantissa


class FixedExponents(DensityArithmetic):
    """The arithmetic in which a density is its mantissa, and the exponents do not change."""

    def __init__(
        self,
        rates: Rates,
        varying: frozenset[str],
        state: State,
        p: Values,
        guards_overflow: bool,
        once: Callable[[Any], Any] | None = None,
    ) -> None:
        """Fix the exponents at those of `state`.

        Args:
            rates: The model's traced rates.
            varying: The names of the parameters that may change before the next renormalisation.
            state: The densities at this renormalisation.
            p: The parameters.
            guards_overflow: Whether a step must keep inf · 0 from spoiling an absent state. It may
                be False outside the user's `jax.jit` or `jax.grad`, where a path that fails can
                be simulated again with more care.
            once: What the method `once` is to do, if anything.
        """
        self._state = state
        self.initial = [density.mantissa for density in state]
        self.units = [density.exponent for density in state]
        self.guards_overflow = guards_overflow

        program = rate_program.with_inflows_in_state_units(rates.program(varying), rates.columns)
        # None marks an input that changes from step to step, and so cannot be precomputed.
        exponents_alone = [density._replace(mantissa=None) for density in state]
        known_inputs = rate_program.program_inputs(rates, exponents_alone, None, p, varying)
        super().__init__(rates, program, known_inputs, once)

    def wide(self, u: Densities) -> list[Wide]:
        return [
            density._replace(mantissa=mantissa)
            for density, mantissa in zip(self._state, u, strict=True)
        ]

    def floats(self, u: Densities) -> list[Array]:
        return list(u)

    def is_zero(self, i: int, x: Density) -> Array:
        return self._state[i].zero

    def plus(self, x: Density, y: Density) -> Density:
        return x + y

    def times(self, x: Density, factor: ArrayLike) -> Density:
        return x * factor

    def grown(self, x: Density, log: ArrayLike, usable: ArrayLike = True) -> Density:
        factor = jnp.exp(log)
        if usable is not True:
            factor = jnp.where(usable, factor, jnp.nan)
        return x * factor

    def ratio(self, x: Density, y: Density) -> Array:
        return jnp.where(y == 0, 0, x / jnp.where(y == 0, 1, y))

    def tidy(self, x: Density, floor: ArrayLike = False) -> Density:
        return x

    def _inflow_density(self, inflow: Wide) -> Density:
        return inflow.mantissa

    def _in_present_units(self, past: Wide, present: Wide) -> Wide:
        """Give a past density the present one's exponent. It is NaN if the two are too unlike."""
        is_near = present.zero | (abs(past.exponent - present.exponent) <= _MOST_BITS_FROM_PRESENT)
        fits = is_near & (past.zero == present.zero)
        mantissa = jnp.where(fits, past.at(present.exponent), jnp.nan)
        return present._replace(mantissa=self.once(mantissa))

    def _evaluate(self, outputs: range, state: State, t: ArrayLike, p: Values) -> list[Any]:
        """Read any delayed densities in the present's units. If they do not fit, fail the path."""
        # `rates.past` names all the columns for the first delay, then all for the second, and so
        # on. Where p holds no past, the rates read the present in its place.
        past = {
            name: self._in_present_units(p[name], present)
            for name, present in zip(self.rates.past, cycle(self._state))
            if name in p
        }
        first, *others = super()._evaluate(outputs, state, t, {**p, **past})
        # A comparison in a rate would drop the NaN, so it is put into an output directly.
        for density in past.values():
            first = jnp.where(jnp.isnan(density.mantissa), jnp.nan, first)
        return [first, *others]

    def term_function(
        self, t: ArrayLike, function: Rates, u: Densities, p: Values
    ) -> tuple[list[Array], list[Density]]:
        """Fail the path, with a NaN, where an output is too large for its state's exponent."""

        def checked(output: Array) -> Array:
            return jnp.where(abs(output) < _LARGEST_RELATIVE_OUTPUT, output, jnp.nan)

        floats, densities = super().term_function(t, function, u, p)
        return floats, [None if density is None else checked(density) for density in densities]


class FreeExponents(DensityArithmetic):
    """The arithmetic in which every density is a `Wide`, with an exponent of its own."""

    def __init__(
        self,
        rates: Rates,
        varying: frozenset[str],
        state: State,
        p: Values,
        takes_limits: bool = False,
        once: Callable[[Any], Any] | None = None,
    ) -> None:
        """Begin at `state`.

        Args:
            rates: The model's traced rates.
            varying: The names of the parameters that may change before the next renormalisation.
            state: The densities at this renormalisation.
            p: The parameters.
            takes_limits: Whether a rate that is NaN, such as x / (x + y) at x = y = 0, is replaced
                by its limit as the absent states vanish. The rates are then evaluated twice.
            once: What the method `once` is to do, if anything.
        """
        self._takes_limits = takes_limits
        self.initial = list(state)
        self.units = [np.int32(0)] * len(state)
        self.guards_overflow = True

        unknown_state = [rate_program.UNKNOWN] * len(state)
        known_inputs = rate_program.program_inputs(rates, unknown_state, None, p, varying)
        super().__init__(rates, rates.program(varying), known_inputs, once)

    def wide(self, u: Densities) -> list[Wide]:
        return list(u)

    def floats(self, u: Densities) -> list[Array]:
        return [density.density() for density in u]

    def is_zero(self, i: int, x: Density) -> Array:
        return x.zero

    def plus(self, x: Density, y: Density) -> Density:
        return wide.add(x, y)

    def times(self, x: Density, factor: ArrayLike) -> Density:
        return x.scaled(factor)

    def grown(self, x: Density, log: ArrayLike, usable: ArrayLike = True) -> Density:
        product = wide.multiply(x, wide.exp(jnp.asarray(log)))
        return product._replace(mantissa=jnp.where(usable, product.mantissa, jnp.nan))

    def ratio(self, x: Density, y: Density) -> Array:
        return wide.ratio(x, y)

    def tidy(self, x: Density, floor: ArrayLike = False) -> Density:
        mantissa, exponent = self.once((x.mantissa, x.exponent))
        has_underflowed = (exponent < -MAX_EXPONENT) & jnp.isfinite(mantissa)
        is_gone = has_underflowed | (floor & (mantissa < 0))
        normalised = Wide.of(jnp.where(is_gone, 0, mantissa), jnp.where(is_gone, 0, exponent))
        mantissa, exponent = self.once((normalised.mantissa, normalised.exponent))
        return Wide(mantissa, exponent, mantissa == 0)

    def _inflow_density(self, inflow: Wide) -> Density:
        return inflow

    def _near_zero(self, state: State, p: Values) -> tuple[State, Values]:
        """Replace each density of 0, present or past, by one that is vanishingly small."""

        def lifted(density: Wide) -> Wide:
            vanishing = Wide(1.0, np.int32(_VANISHING_EXPONENT), False)
            return wide.where(density.zero, vanishing, density)

        past = {name: lifted(p[name]) for name in self.rates.past if name in p}
        return [lifted(density) for density in state], {**p, **past}

    def wide_drift(self, state: State, t: ArrayLike, p: Values) -> tuple[list[Array], list[Wide]]:
        growth, inflows = super().wide_drift(state, t, p)
        if not self._takes_limits:
            return growth, inflows

        near_state, near_p = self._near_zero(state, p)
        growth_limits, inflow_limits = super().wide_drift(near_state, t, near_p)
        for i, (growth_limit, limit) in enumerate(zip(growth_limits, inflow_limits, strict=True)):
            growth[i] = jnp.where(jnp.isnan(growth[i]), growth_limit, growth[i])
            vanishes = limit.exponent < _VANISHED_EXPONENT
            inflow_limit = Wide.of(
                jnp.where(vanishes, 0, limit.mantissa), jnp.where(vanishes, 0, limit.exponent)
            )
            inflows[i] = wide.where(jnp.isnan(inflows[i].mantissa), inflow_limit, inflows[i])
        return growth, inflows

    def _noise_function(self, state: State, t: ArrayLike, p: Values, i: int) -> Array:
        value = super()._noise_function(state, t, p, i)
        if not self._takes_limits:
            return value
        near_state, near_p = self._near_zero(state, p)
        return jnp.where(jnp.isnan(value), super()._noise_function(near_state, t, near_p, i), value)
