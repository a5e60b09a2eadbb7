"""The mean of the past over a finite window of lags s, with any weight w(s):

    ∫ w(s) x(t − s) ds / ∫ w(s) ds,    over start <= s <= end.

The input x is kept in a ring buffer, with one entry for each step, and is taken to run in a
straight line between two entries. The past between two entries is a *cell*. The integral is the
midpoint rule on each cell's overlap with the window. It is summed anew whenever the rates are read,
so its cost grows with the number of steps in the window.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing import wide
from .._tracing.rates import Rates
from .._tracing.wide import Wide
from .forcing import Values
from .past_buffers import initial_times, slot_of, with_entry
from .term import Instant, PathStart


class WindowMemory(NamedTuple):
    """The input at the start of each of the last steps, as mantissa · 2^exponent; (capacity,)."""

    mantissas: Array
    exponents: Array


@dataclass(frozen=True)
class WindowMean:
    """A window of lags. It is one of the methods in kernels.py."""

    end: str
    """The name of the parameter that is the longest lag."""
    start_lag: str
    """The name of the parameter that is the shortest lag."""
    weight: Rates | None = None
    """The weight w, traced as the first state's inflow, with the lag in the place of the time."""

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return (self.end, self.start_lag)

    def history_times(self, path: PathStart) -> Array:
        """The times at which `start` needs the input."""
        return initial_times(path)

    def start(self, history: Wide, present: Wide, p: Values) -> WindowMemory:
        return WindowMemory(history.mantissa, history.exponent)

    def updated(
        self, memory: WindowMemory, present: Wide, instant: Instant, p: Values
    ) -> WindowMemory:
        """The memory at the start of a substep, at which the input is `present`."""
        return WindowMemory(
            mantissas=with_entry(memory.mantissas, instant, present.mantissa),
            exponents=with_entry(memory.exponents, instant, present.exponent),
        )

    def _weight_at(self, lags: Array, p: Values) -> Array:
        function = self.weight
        assert function is not None
        parameters = {name: p[name] for name in function.parameter_names if name in p}
        unread_states = jnp.ones(len(function.states))

        def at_lag(lag: Array) -> Array:
            _, inflows, _ = function.evaluate(unread_states, parameters, lag)
            return inflows[0]

        return jax.vmap(at_lag)(lags)

    def mean(self, memory: WindowMemory, present: Wide, instant: Instant, p: Values) -> Wide:
        """The window's mean of the input, at this instant."""
        start = p[self.start_lag]
        end = p[self.end]
        capacity = len(memory.mantissas)
        slots = np.arange(capacity, dtype=np.int32)
        h = instant.h

        # Cell k runs back from the entry in slot k to the entry before it. One more cell, the last,
        # runs back from this instant to the start of the present step. These are their ends' lags.
        lags = (slot_of(instant.step - slots, capacity) + instant.place) * h
        recent_ends = jnp.append(lags, 0)
        old_ends = jnp.append(lags + h, instant.place * h)

        # Each cell's weight, from its overlap with the window.
        low = jnp.clip(recent_ends, start, end)
        high = jnp.clip(old_ends, start, end)
        middles = (low + high) / 2
        weights = high - low
        if self.weight:
            # Outside the window w may be undefined, so the cells there read it at the centre.
            weights *= self._weight_at(jnp.where(weights > 0, middles, (start + end) / 2), p)
        total = weights.sum()
        weights = weights / jnp.where(total == 0, 1, total)

        # Linear interpolation shares each cell's weight between its two ends.
        lengths = jnp.where(old_ends > recent_ends, old_ends - recent_ends, 1)
        towards_old = (middles - recent_ends) / lengths
        on_recent_end = weights * (1 - towards_old)
        on_old_end = weights * towards_old

        # The entry in slot k is the recent end of cell k and the old end of cell k + 1. The newest
        # entry is also the old end of the last cell, whose recent end is the present.
        is_newest = slots == slot_of(instant.step, capacity)
        on_slots = (
            on_recent_end[:-1]
            + jnp.roll(on_old_end[:-1], -1)
            + jnp.where(is_newest, on_old_end[-1], 0)
        )
        # A window of no length stands for the present.
        on_present = on_recent_end[-1] + jnp.where(total == 0, 1, 0)

        is_zero = (memory.mantissas == 0) | (on_slots == 0)
        weighted = Wide(memory.mantissas * on_slots, memory.exponents, is_zero)
        return wide.add(wide.sum_over(weighted, 0), present.scaled(on_present)).normalised()
