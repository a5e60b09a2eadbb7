"""What a sweep measures on each path."""

from dataclasses import dataclass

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
from .._solver.schemes import weak_order
from .risks import is_undecided


def halving_pair(run: Run) -> tuple[Run, Run, float]:
    """Runs at dt and dt / 2 on shared noise, and what turns their difference into a bias.

    Both grids can misplace a step in time alike, so the finer one reads at random times.
    """
    fine = run.finer(2).with_method(
        random_time_offsets=run.structure.rates.time_switch_parameters is not None
    )
    return (
        run.with_method(noise_refinement=2),
        fine,
        1 / (1 - 2 ** -weak_order(run.structure, run.plan.method.scheme)),
    )


def time_average(run: Run, indices: Array) -> Array:
    outcome = run.with_outputs(highest_moment=1, first_passages=False).outcomes(indices)
    assert outcome.time_average is not None
    return nan_if_failed(outcome.status, outcome.time_average)


@dataclass(frozen=True)
class SweepJob:
    """A job whose averages and rates are NaN on failed paths. `failed` is 1 where any is."""

    averages: bool = True
    second_moment: bool = False
    invasions: tuple[Invasion, ...] = ()
    step_bias: bool = False

    def _rates(self, rare: Run, indices: Array) -> dict[str, Array]:
        if rare.inputs.window_steps is not None:
            rates = dict(
                zip(("invasion_rate", "change"), rates_and_changes(rare, indices), strict=True)
            )
        else:
            rates = {"invasion_rate": plain_invasion_rates(rare, indices)}
        if self.step_bias:
            coarse, fine, factor = halving_pair(rare)
            change = plain_invasion_rates(coarse, indices) - plain_invasion_rates(fine, indices)
            rates["invasion_rate_bias"] = factor * change
        return rates

    def _averages(self, run: Run, indices: Array) -> dict[str, Array]:
        run = run.with_outputs(highest_moment=1 + self.second_moment, step_errors=may_shorten(run))
        outcome = outcomes_with_controls(run, indices)
        assert outcome.time_average is not None and outcome.extinction_time is not None
        outputs = {"time_average": nan_if_failed(outcome.status, outcome.time_average)}
        if outcome.second_moment is not None:
            outputs["second_moment"] = nan_if_failed(outcome.status, outcome.second_moment)

        crossed = jnp.isfinite(outcome.extinction_time).astype(float)
        if run.plan.method.revision == 1:
            outputs["extinct_fraction"] = nan_if_failed(outcome.status, crossed)
        else:
            undecided = is_undecided(outcome.status, outcome.extinction_time)
            outputs |= {"crossed": crossed, "undecided": undecided.astype(float)}
        if run.plan.outputs.step_errors:
            outputs["step_error"] = step_errors(outcome)
        return outputs

    def __call__(self, run: Run, indices: Array) -> dict[str, Array]:
        """Return each output for the paths with these numbers, which are on the first axis."""
        outputs = self._averages(run, indices) if self.averages else {}
        if self.averages and self.step_bias:
            coarse, fine, factor = halving_pair(run)
            change = time_average(coarse, indices) - time_average(fine, indices)
            outputs["time_average_bias"] = factor * change
        if self.invasions:
            outputs |= map_invasions(self.invasions, run, lambda rare: self._rates(rare, indices))
        failed = [jnp.isnan(x).reshape(len(x), -1).any(axis=1) for x in outputs.values()]
        return outputs | {"failed": jnp.stack(failed).any(axis=0).astype(float)}
