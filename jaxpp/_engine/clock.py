"""The time grid. Times come from integer step numbers, so they never drift."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

BLOCK = 32
"""Steps of noise drawn at a time. Part of the key of every draw: changing it changes all paths."""


def count_steps(t1: float, dt: float) -> int:
    """The fewest equal steps of at most dt, forgiving the rounding in 0.07 / 0.01."""
    ratio = t1 / dt
    nearest = round(ratio)
    return max(1, nearest if abs(ratio - nearest) < min(2e-7 * ratio, 0.25) else math.ceil(ratio))


class Clock(eqx.Module):
    """Equal steps from 0 to t1.

    Reverse mode needs the number of blocks fixed at compile time. Without it (None), one compiled
    program serves every horizon and step.
    """

    h: Any
    steps: Any
    burn_steps: Any
    burn_fraction: Any
    blocks: int | None = eqx.field(static=True)
    save_every: Any = 1

    @staticmethod
    def build(t1: float, steps: int, burn_in: float) -> "Clock":
        burn = min(burn_in / t1 * steps, math.nextafter(steps, 0))
        return Clock(
            np.float64(t1 / steps),
            np.int32(steps),
            np.int32(burn),
            np.float64(min(burn % 1, 1 - 1e-6)),
            -(-steps // BLOCK),
        )

    def finer(self, m: int) -> "Clock":
        """The same run with m times the steps."""
        extra, fraction = jnp.divmod(self.burn_fraction * m, 1)
        burn = self.burn_steps * m + extra.astype(jnp.int32)
        return Clock(self.h / m, self.steps * m, burn, fraction, self.blocks and self.blocks * m)

    def with_burn_in(self, steps: Any) -> "Clock":
        """A burn-in of whole blocks, and of at most `steps`."""
        return Clock(self.h, self.steps, steps // BLOCK * BLOCK, 0 * self.h, self.blocks)

    def share(self, step: Any, left: Any, right: Any) -> Array:
        """The part of [burn_in, t1] that lies between step + left and step + right, in steps."""
        opens, closes = (self.burn_steps - step) + self.burn_fraction, self.steps - step
        window = (self.steps - self.burn_steps) - self.burn_fraction
        return jnp.maximum(jnp.minimum(right, closes) - jnp.maximum(left, opens), 0) / window


class Schedule(NamedTuple):
    """One row per stretch of a block. A step is one stretch, or several if it holds impulses."""

    step: Array
    start: Array
    length: Array  # 0 past the end of the run, where a stretch changes nothing
    weight: Array  # the stretch's share of the window of the averages
    fires: tuple[Array, ...]  # for each impulse, whether it falls at the stretch's end


def _impulse_places(step: Array, period: Array, phase: Array) -> tuple[Array, Array]:
    """Whether an impulse falls in each step, and where in it. The period is in steps."""

    def fired_by(k: Array) -> Array:
        # An impulse that rounding puts just past the end of a step belongs to that end.
        slack = 4 * jnp.finfo(period.dtype).eps * k
        return jnp.where(k > 0, jnp.maximum(jnp.floor((k + slack) / period - phase) + 1, 0), 0)

    before = fired_by(step)
    return fired_by(step + 1) > before, jnp.clip((before + phase) * period - step, 0, 1)


def schedule(
    clock: Clock, block: Array, lead: float, impulses: int, p: Mapping[str, Array]
) -> Schedule:
    """`lead` is how many steps the drift, and with it the averages, run ahead of the noise."""
    step = (block * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32))[:, None]
    live = step < clock.steps
    left: Array = jnp.zeros((BLOCK, 1))
    right: Array = jnp.ones((BLOCK, 1))
    fires: tuple[Array, ...] = ()
    if impulses:
        hits, places = [], []
        for j in range(1, impulses + 1):
            period = p[f"impulse{j}_period"] / clock.h
            hit, place = _impulse_places(step, period, p[f"impulse{j}_phase"])
            hits.append(hit & live)
            places.append(jnp.where(hit, place, j / (impulses + 1)))
        cuts = jnp.concatenate([*places, right], axis=1)
        order = jnp.argsort(cuts, axis=1, stable=True)
        right = jnp.take_along_axis(cuts, order, axis=1)
        left = jnp.concatenate([left, right[:, :-1]], axis=1)
        fires = tuple(((order == j) & hit).ravel() for j, hit in enumerate(hits))
    return Schedule(
        step=jnp.broadcast_to(step, left.shape).ravel(),
        start=(jnp.where(live, step + left, clock.steps) * clock.h).ravel(),
        length=jnp.where(live, (right - left) * clock.h, 0).ravel(),
        weight=clock.share(step, left + lead, right + lead).ravel(),
        fires=fires,
    )
