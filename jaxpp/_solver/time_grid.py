"""The time grid. Times come from integer step numbers, so they never drift."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._random.keys import BLOCK

_EVERY_STEP = np.int32(1)


def count_steps(t1: float, dt: float) -> int:
    """The fewest equal steps of at most dt, forgiving the rounding in 0.07 / 0.01."""
    ratio = t1 / dt
    nearest = round(ratio)
    return max(1, nearest if abs(ratio - nearest) < min(2e-7 * ratio, 0.25) else math.ceil(ratio))


class TimeGrid(eqx.Module):
    """Equal steps from 0 to t1.

    Reverse mode needs the number of blocks fixed at compile time. Without it (None), one compiled
    program serves every horizon and step.
    """

    h: Any
    steps: Any
    burn_steps: Any
    burn_fraction: Any
    blocks: int | None = eqx.field(static=True)
    save_every: Any = _EVERY_STEP

    @staticmethod
    def build(t1: float, steps: int, burn_in: float) -> "TimeGrid":
        """Divide [0, t1] into so many steps. The burn-in may end within one of them."""
        burn = min(burn_in / t1 * steps, math.nextafter(steps, 0))
        return TimeGrid(
            np.float64(t1 / steps),
            np.int32(steps),
            np.int32(burn),
            np.float64(min(burn % 1, 1 - 1e-6)),
            -(-steps // BLOCK),
        )

    def finer(self, m: int) -> "TimeGrid":
        """The same run with m times the steps."""
        xp = np if isinstance(self.burn_fraction, np.generic) else jnp
        extra, fraction = xp.divmod(self.burn_fraction * m, 1)
        burn = self.burn_steps * m + extra.astype(np.int32)
        return TimeGrid(self.h / m, self.steps * m, burn, fraction, self.blocks and self.blocks * m)

    def with_burn_in(self, steps: Any) -> "TimeGrid":
        """A burn-in of whole blocks, and of at most `steps`."""
        return TimeGrid(self.h, self.steps, steps // BLOCK * BLOCK, 0 * self.h, self.blocks)

    def share(self, step: Any, left: Any, right: Any) -> Array:
        """The part of [burn_in, t1] that lies between step + left and step + right, in steps."""
        opens, closes = (self.burn_steps - step) + self.burn_fraction, self.steps - step
        window = (self.steps - self.burn_steps) - self.burn_fraction
        return jnp.maximum(jnp.minimum(right, closes) - jnp.maximum(left, opens), 0) / window


class Schedule(NamedTuple):
    """One row per substep of a block. A step is one substep, and one more for each cut."""

    step: Array
    start: Array
    place: Array  # of the start within the step, from 0 to 1
    length: Array  # 0 past the end of the run, where a substep changes nothing
    weight: Array  # the substep's share of the window of the averages
    cuts: list[list[Array]]  # by forcing and by series of times: whether one ends the substep


Cuts = Callable[[Array], Sequence[Sequence[tuple[Array, Array]]]]


def event_places(step: Array, period: Array, phase: Array) -> tuple[Array, Array]:
    """Whether an impulse falls in each step, and where in it. The period is in steps."""

    def fired_by(k: Array) -> Array:
        # An impulse that rounding puts just past the end of a step belongs to that end.
        slack = 4 * jnp.finfo(period.dtype).eps * k
        return jnp.where(k > 0, jnp.maximum(jnp.floor((k + slack) / period - phase) + 1, 0), 0)

    before = fired_by(step)
    return fired_by(step + 1) > before, jnp.clip((before + phase) * period - step, 0, 1)


def schedule(time_grid: TimeGrid, block: Array, lead: float, cuts: Cuts) -> Schedule:
    """Lay out the substeps of the block with this number.

    `lead` is how many steps the drift, and with it the averages, run ahead of the noise. `cuts`
    says which steps the forcings' events fall in, and where.
    """
    step = (block * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32))[:, None]
    live, grouped = step < time_grid.steps, cuts(step)
    left: Array = jnp.zeros((BLOCK, 1))
    right: Array = jnp.ones((BLOCK, 1))
    series, ends = [pair for group in grouped for pair in group], []
    if series:
        spare = np.arange(1, len(series) + 1) / (len(series) + 1)
        places = [jnp.where(hit, at, x) for (hit, at), x in zip(series, spare, strict=True)]
        edges = jnp.concatenate([*places, right], axis=1)
        order = jnp.argsort(edges, axis=1, stable=True)
        right = jnp.take_along_axis(edges, order, axis=1)
        left = jnp.concatenate([left, right[:, :-1]], axis=1)
        ends = [((order == j) & hit & live).ravel() for j, (hit, _) in enumerate(series)]
    return Schedule(
        step=jnp.broadcast_to(step, left.shape).ravel(),
        start=(jnp.where(live, step + left, time_grid.steps) * time_grid.h).ravel(),
        place=left.ravel(),
        length=jnp.where(live, (right - left) * time_grid.h, 0).ravel(),
        weight=time_grid.share(step, left + lead, right + lead).ravel(),
        cuts=[[ends.pop(0) for _ in group] for group in grouped],
    )
