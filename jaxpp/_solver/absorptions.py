"""Note whether noise has taken a path to a boundary, so that its derivatives can be made NaN.

Noise such as √x dB can take a state to exactly 0, and √(x(1 − x)) dB to its ceiling too. Whether it
does so in a given step is a random event. Automatic differentiation holds all events fixed, and so
misses that a parameter makes this one more or less likely. The derivative of a mean is then off,
though it is right for a population so large that no path comes near its boundary.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._terms import barriers
from .intervals import Interval
from .recorders import Beginning, StepRecorder, Update
from .step import StepReport


@jax.custom_jvp
def _one(has_derivative: Array, watched: Array) -> Array:
    """Return 1. Its derivative in `watched` is 0 if it `has_derivative`, and otherwise NaN."""
    # Under `vmap` the value must have an entry for each path, as its derivative has.
    return jnp.where(has_derivative, 1.0, 1.0)


@_one.defjvp
def _tangent_of_one(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    has_derivative, _ = primals
    _, watched_tangent = tangents
    return _one(*primals), jnp.where(has_derivative, 0.0, jnp.nan) * watched_tangent


class Absorptions(StepRecorder):
    """Records whether noise has taken any of a path's states to 0 or to a barrier."""

    def start(self, beginning: Beginning) -> Array:
        return jnp.zeros((), bool)

    def updater(self, interval: Interval) -> Update:
        wide = interval.arithmetic.wide

        def update(was_absorbed: Array, step: StepReport) -> Array:
            before_noise = step.substep.u
            for before, after in zip(wide(before_noise), wide(step.after_noise), strict=True):
                was_absorbed |= jnp.any(~before.zero & after.zero)
            for barrier in self.setup.structure.barriers:
                was_free = ~barriers.is_reached(barrier, step.substep, before_noise)
                is_there = barriers.is_reached(barrier, step.substep, step.after_noise)
                was_absorbed |= was_free & is_there
            return was_absorbed

        return update

    def factor(self, was_absorbed: Array) -> Array:
        """Return 1. On an absorbed path, its derivatives in the parameters and starts are NaN."""
        setup = self.setup
        starts = [density.mantissa for density in setup.initial_state]
        inputs = jax.tree.leaves([setup.parameters.values, starts])
        # The sum has no meaning. It only makes the factor depend on every one of the inputs.
        return _one(~was_absorbed, sum(map(jnp.sum, inputs), jnp.zeros(())))
