"""Record the densities at the start, after every `save_every` steps, and at the end.

The record has one slot for each saved point. Every substep writes to the slot of the next point
that is due, so that the last write to a slot is the right one, and no step needs a branch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._terms.forcing import Values
from .._terms.numerics import select
from .._tracing.wide import Wide
from .arithmetic import State
from .intervals import Interval
from .recorders import Beginning, Observation, StepRecorder, Update
from .setup import Setup
from .step import StepReport


class Points(NamedTuple):
    """One saved point; or all of them, with the slots on the first axis of every array.

    Attributes:
        mantissas: Each column's mantissa.
        exponents: Each column's exponent.
        fluctuating: The parameters that fluctuate and are saved with the path, by name.
    """

    mantissas: list[Array]
    exponents: list[Array]
    fluctuating: dict[str, Array]

    @staticmethod
    def of(state: State, fluctuating: dict[str, Array]) -> "Points":
        """Return one point, from its densities and its fluctuating parameters."""
        return Points(
            mantissas=[density.mantissa for density in state],
            exponents=[density.exponent for density in state],
            fluctuating=fluctuating,
        )

    def in_every_slot(self, capacity: int) -> "Points":
        """Return so many copies of one point."""
        return jax.tree.map(lambda value: lax.broadcast(value, (capacity,)), self)

    def densities(self) -> State:
        return list(map(Wide.of, self.mantissas, self.exponents))


def fluctuating_parameters(setup: Setup, p: Values) -> dict[str, Array]:
    """Pick from p the parameters that are saved with a path."""
    return {name: p[name] for name in setup.structure.declared("shown")}


def write_slot(slots: Any, values: Any, slot: Array) -> Any:
    """Put each array of the pytree `values` into one slot of the same array of `slots`."""
    return jax.tree.map(partial(lax.dynamic_update_index_in_dim, index=slot, axis=0), slots, values)


class _Record(NamedTuple):
    # The fluctuating parameters at time 0 are known only in the run's first substep. They are kept
    # apart, because XLA would copy all the slots in each substep that wrote to two of them.
    points: Points
    first_parameters: dict[str, Array]


class SavedPoints(StepRecorder):
    """Keeps the saved points of a path."""

    def _point(self, state: State, p: Values) -> Points:
        return Points.of(state, fluctuating_parameters(self.setup, p))

    def start(self, beginning: Beginning) -> _Record:
        """Fill every slot with the start."""
        point = self._point(beginning.start, self.setup.parameters.first)
        points = point.in_every_slot(self.setup.plan.outputs.save_capacity)
        return _Record(points, first_parameters=point.fluctuating)

    def updater(self, interval: Interval) -> Update:
        time_grid = self.setup.time_grid

        def update(record: _Record, report: StepReport) -> _Record:
            time = report.time
            slot = jnp.minimum(time.step, time_grid.steps - 1) // time_grid.save_every + 1

            is_first_substep = (time.step == 0) & (time.position == 0)
            p = report.parameters_before_noise(report.start, 0.0)
            at_start = fluctuating_parameters(self.setup, p)
            first_parameters = select(is_first_substep, at_start, record.first_parameters)

            # A merged substep ends half a step too late. Its densities are therefore saved from
            # just after the noise, and `result` gives them the missing half step of drift.
            u = report.after_noise if self.setup.merges_drifts else report.end
            p = report.parameters_after_noise(report.end, time.length / 2)
            point = self._point(interval.arithmetic.wide(u), p)

            # The last block may run on past t1. The densities then stand still, but a parameter
            # that is returning from a given start reads the step's number, and would go on.
            as_saved = {name: values[slot] for name, values in record.points.fluctuating.items()}
            fluctuating = select(time.step < time_grid.steps, point.fluctuating, as_saved)
            points = write_slot(record.points, point._replace(fluctuating=fluctuating), slot)
            return _Record(points, first_parameters)

        return update

    def _after_half_drift(self, points: State) -> State:
        """Take each saved point but the start on from its step's noise to its step's end."""
        setup = self.setup

        def finish_step(state: State, t: Array) -> State:
            arithmetic, drift = setup.half_drift(state, t)
            return arithmetic.wide(drift.end)

        steps = jnp.arange(setup.plan.outputs.save_capacity) * setup.time_grid.save_every
        times = (steps - 0.5) * setup.time_grid.h
        if setup.rates.in_arrays:
            # The rates of n states may need n² numbers, too many to hold for all points at once.
            finished = lax.map(lambda point: finish_step(*point), (points, times))
        else:
            finished = jax.vmap(finish_step)(points, times)
        return jax.tree.map(
            lambda slots, start: slots.at[0].set(start), finished, setup.initial_state
        )

    def result(self, record: _Record, now: Observation) -> dict[str, Any]:
        """Return the densities and their logarithms, each (slots, states), and the parameters."""
        setup = self.setup
        points = record.points.densities()
        if setup.merges_drifts:
            points = self._after_half_drift(points)
        last_slot = (setup.time_grid.steps - 1) // setup.time_grid.save_every + 1

        def as_array(convert: Callable[[Wide], Array]) -> Array:
            saved = setup.columns.stacked([convert(column) for column in points])
            final = setup.columns.stacked([convert(column) for column in now.state])
            return saved.at[last_slot].set(final)

        return {
            "us": as_array(Wide.density),
            "log_us": as_array(Wide.log),
            "shown": write_slot(record.points.fluctuating, record.first_parameters, jnp.int32(0)),
        }
