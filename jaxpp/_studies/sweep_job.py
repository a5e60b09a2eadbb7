"""What a sweep measures on each path.

A *job* is a function from a run and some path numbers to named arrays, each with one row for each
path. It is compiled once and mapped over the points of a grid, and the rows are then reduced to
means and standard errors. The names of the arrays are kept in the files of unfinished sweeps, so
they must not change.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import Array

from .._execution.run import Run
from .._execution.shortening import may_shorten, step_errors
from .._persistence.grid_averages import outcomes_with_controls
from .._persistence.invasion import Invasion
from .._persistence.rate_jobs import (
    map_invasions,
    nan_if_failed,
    plain_invasion_rates,
    rates_and_changes,
)
from .risks import is_undecided
from .step_halving import halving_pair


def _plain_time_averages(run: Run, indices: Array) -> Array:
    """Return each path's time averages without control variates, (paths, states)."""
    outcome = run.with_outputs(highest_moment=1, first_passages=False).outcomes(indices)
    assert outcome.time_average is not None
    return nan_if_failed(outcome.status, outcome.time_average)


def _step_bias(measure: Callable[[Run, Array], Array], run: Run, indices: Array) -> Array:
    """Return each path's estimate of the bias that the time step gives to `measure`."""
    coarse, fine, bias_factor = halving_pair(run)
    return bias_factor * (measure(coarse, indices) - measure(fine, indices))


@dataclass(frozen=True)
class SweepJob:
    """The job of `sweep`, and of a `phase_diagram` with a fixed t1 and dt.

    Attributes:
        averages: Whether to measure the time averages and the extinctions.
        second_moment: Whether to average u² too.
        invasions: The invasion rates to measure, each with its invader and its residents.
        step_bias: Whether to estimate the bias of the averages and the rates, by halving the step.
    """

    averages: bool = True
    second_moment: bool = False
    invasions: tuple[Invasion, ...] = ()
    step_bias: bool = False

    def __call__(self, run: Run, indices: Array) -> dict[str, Array]:
        """Simulate the paths with these numbers, and return the outputs by name.

        Averages and rates are NaN on a path that has failed, which keeps it out of their means.
        The output `failed` is 1 on a path where any other output is NaN, and 0 elsewhere.
        """
        outputs: dict[str, Array] = {}
        if self.averages:
            outputs |= self._averages(run, indices)
            if self.step_bias:
                outputs["time_average_bias"] = _step_bias(_plain_time_averages, run, indices)
        if self.invasions:
            outputs |= map_invasions(self.invasions, run, partial(self._rates, indices=indices))

        paths = len(indices)
        has_nan = [jnp.isnan(output).reshape(paths, -1).any(axis=1) for output in outputs.values()]
        outputs["failed"] = jnp.stack(has_nan).any(axis=0).astype(float)
        return outputs

    def _averages(self, run: Run, indices: Array) -> dict[str, Array]:
        """Return the time averages, (paths, states), and the extinctions, (paths, species)."""
        run = run.with_outputs(
            highest_moment=2 if self.second_moment else 1,
            step_errors=may_shorten(run),
        )
        outcome = outcomes_with_controls(run, indices)
        assert outcome.time_average is not None
        assert outcome.extinction_time is not None

        outputs = {"time_average": nan_if_failed(outcome.status, outcome.time_average)}
        if outcome.second_moment is not None:
            outputs["second_moment"] = nan_if_failed(outcome.status, outcome.second_moment)

        crossed = jnp.isfinite(outcome.extinction_time).astype(float)
        if run.plan.method.revision == 1:
            # A stored result of that revision took the fraction over the sound paths alone.
            outputs["extinct_fraction"] = nan_if_failed(outcome.status, crossed)
        else:
            # A path that failed before it had crossed the threshold is counted apart.
            undecided = is_undecided(outcome.status, outcome.extinction_time)
            outputs["crossed"] = crossed
            outputs["undecided"] = undecided.astype(float)

        if run.plan.outputs.step_errors:
            # From these the caller decides whether to run the point again with a shorter step.
            outputs["step_error"] = step_errors(outcome)
        return outputs

    def _rates(self, run: Run, indices: Array) -> dict[str, Array]:
        """Return the invasion rate, (paths,), from a run in which one invader is kept rare."""
        had_pilots = run.inputs.window_steps is not None
        if had_pilots:
            # The change of the rate between the two halves of the window shows whether the
            # residents had reached their stationary law.
            rate, change = rates_and_changes(run, indices)
            outputs = {"invasion_rate": rate, "change": change}
        else:
            outputs = {"invasion_rate": plain_invasion_rates(run, indices)}
        if self.step_bias:
            outputs["invasion_rate_bias"] = _step_bias(plain_invasion_rates, run, indices)
        return outputs
