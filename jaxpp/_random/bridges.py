"""The noise within a step, given the noise of the whole step.

A path is computed from each step's total noise. To see that same path at a time within a step, we
need the part of the noise that has come by then, drawn from its conditional law:

- A Brownian motion between two known values is a Brownian bridge.
- The N jumps of a Poisson process in a step have independent, uniform times.

Each answer is a function of the step's key and of the time alone. So all times within one step see
one and the same path, whichever other times are asked for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .counts import largest_in_batch

# Stored results are run again from their seeds, so these two numbers must never change.
# A step is halved this often. Times in different pieces have exactly the joint law of a bridge.
# Two times in one piece, under 1/4096 of a step apart, have it only one at a time.
_HALVINGS = 12
# A stream's own draws use small counters of its key, so its bridges use those from this one on.
_FIRST_COUNTER = 2**31


def _brownian_bridge(key: Array, time: Array, shape: tuple[int, ...]) -> Array:
    """Return independent Brownian bridges from B(0) = 0 to B(1) = 0, at one time in [0, 1].

    This is the Lévy–Ciesielski series. Level l divides [0, 1] into 2^l pieces, and adds to each a
    triangle with a normal height. At the place x within its piece, the time gets

        2^(−l/2) min(x, 1 − x) Z.

    The last level has √(x (1 − x)) in the place of the triangle, which is the standard deviation of
    all the levels that are left out.
    """
    levels = jnp.arange(_HALVINGS + 1)
    pieces = 2**levels
    piece, x = jnp.divmod(time * pieces, 1)
    heights = jnp.where(levels < _HALVINGS, jnp.minimum(x, 1 - x), jnp.sqrt(x * (1 - x)))

    def normal_of(number: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, number), shape)

    # The pieces of level l have the numbers from 2^l on.
    normals = jax.vmap(normal_of, out_axes=-1)(pieces + piece.astype(pieces.dtype))
    return jnp.sum(heights / jnp.sqrt(pieces) * normals, axis=-1)


class PartialStep(NamedTuple):
    """The one step of a block that is taken only in part.

    Attributes:
        row: Its place among the block's draws.
        fraction: How much of it is taken, from 0 to 1.
    """

    row: Array
    fraction: Array

    def _own_key(self, stream_key: Array) -> Array:
        counter = jnp.uint32(_FIRST_COUNTER) + self.row.astype(jnp.uint32)
        return jax.random.fold_in(stream_key, counter)

    def normals(self, stream_key: Array, of_whole_steps: Array) -> Array:
        """Return a stream's standard normals, (steps, ...), with this step's for its first part.

        The whole step's normal is taken as W(1), for a Brownian motion W. That of the fraction f is
        then W(f) / √f, which is a standard normal again.
        """
        end = of_whole_steps[self.row]
        bridge = _brownian_bridge(self._own_key(stream_key), self.fraction, end.shape)
        root = jnp.sqrt(jnp.where(self.fraction > 0, self.fraction, 1))
        return of_whole_steps.at[self.row].set((self.fraction * end + bridge) / root)

    def counts(self, stream_key: Array, of_whole_steps: Array) -> Array:
        """Return a stream's counts of jumps, (steps,), without those in the rest of this step."""
        key = self._own_key(stream_key)
        count = lax.stop_gradient(of_whole_steps[self.row])

        def add_jump(j: Array, in_time: Array) -> Array:
            time = jax.random.uniform(jax.random.fold_in(key, j))
            return jnp.where((j < count) & (time < self.fraction), in_time + 1, in_time)

        # All the paths of a `vmap` share one loop, which is as long as the largest of their counts.
        most_jumps = largest_in_batch(count).astype(jnp.int32)
        in_time = lax.fori_loop(jnp.int32(0), most_jumps, add_jump, jnp.zeros_like(count))
        return of_whole_steps.at[self.row].set(in_time)
