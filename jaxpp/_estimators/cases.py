"""A case says which states are resident and which are held rare. One job serves all cases."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._execution.adaptive import MOST_SAVED_POINTS, SimulationRequest, TimeSettings
from .._execution.run import Inputs, Numbers, Run
from .._model.expression import Expression
from .._solver.conserved_totals import restoring_factors
from .._solver.problem import Start
from .._solver.rare_invader import RARE_EXPONENT
from .._solver.segment_means import SegmentMeans

SEGMENTS = 16
"""The parts into which a run's window is divided."""


class Case(NamedTuple):
    """Who is resident and who invades, at one set of parameters.

    The first five fields have one entry for each state. Densities are given as logarithms.
    """

    is_resident: Numbers  # whether it is a resident
    is_invader: Numbers  # whether it belongs to the invader
    scale: Numbers  # a typical density
    floor: Numbers  # the density under which it may be lost
    ceiling: Numbers  # the density above which it has escaped
    offsets: np.ndarray  # (paths, states): how far from u0 a pilot's paths start
    # (2, totals, states), with rows of zeros to fill: the weights of the totals that the whole
    # model's drift conserves, and of those that stay constant in this case.
    totals: np.ndarray
    changes: Mapping[str, Any]  # to the model's parameters or its start
    # For each state: the answer does not depend on it, so that it need not settle.
    ignored: Numbers = False
    # For each state: it is known to recover whenever it is rare, so that no dip counts as a loss.
    persistent: Numbers = False

    def inputs(self) -> Inputs:
        """What `staged` reads from a run."""
        return Inputs(
            is_resident=self.is_resident,
            is_invader=self.is_invader,
            scale=self.scale,
            totals=self.totals,
        )

    def request(
        self,
        times: TimeSettings,
        paths: int,
        first: int = 0,
        spread: bool = False,
        exact: bool = False,
    ) -> SimulationRequest:
        """Ask for a run of this case, from the path with the number `first`.

        The paths start at `offsets` if they are `spread`, and else beside u0. If the start is
        `exact`, they start at u0 itself and in the model's first regime.
        """
        inputs = self.inputs()._replace(offsets=self.offsets * spread, stationary=not exact)
        return SimulationRequest({**self.changes, **inputs.changes()}, times, paths, first)


def _with_whole_totals(u0: Array, kept: Array, weights: Array) -> Array:
    """The residents' densities, after they have taken over the others' part of each total."""
    amounts, u = jnp.sum(weights * u0, axis=1), jnp.where(kept, u0, 0)
    # Residents that all start at 0 could not be scaled up, so they get equal parts.
    empty = (jnp.sum(weights * u, axis=1) == 0) & (amounts > 0)
    u = jnp.where(kept & ((weights > 0) & empty[:, None]).any(axis=0), 1, u)
    return lax.fori_loop(0, 64, lambda _, u: u * restoring_factors(u, weights, amounts), u)


def start_from_case(run: Run) -> Run:
    """The run from the start of the case that its inputs describe."""
    inputs, (mantissa, exponent) = run.inputs, map(list, run.start[:2])
    kept, held, scale = (
        jnp.asarray(x) for x in (inputs.is_resident, inputs.is_invader, inputs.scale)
    )
    constant = None
    if inputs.totals is not None and np.size(inputs.totals):
        whole, constant = jnp.asarray(inputs.totals, float)
        mantissa = list(_with_whole_totals(jnp.array(run.u0, float), kept, whole))
        exponent = [jnp.int32(0)] * len(mantissa)
    for i in range(len(mantissa)):
        mantissa[i] = jnp.where(kept[i], mantissa[i], 1.0 * held[i])
        exponent[i] = jnp.where(kept[i], exponent[i], jnp.int32(RARE_EXPONENT) * held[i])
    start = Start(
        mantissa,
        exponent,
        is_invader=tuple(held),
        is_resident=tuple(kept),
        log_scale=tuple(scale),
        control_weights=None if inputs.weights is None else inputs.weights[:, 0],
        log_offsets=None if inputs.offsets is None else jnp.asarray(inputs.offsets, float),
        stationary=False if inputs.stationary is None else inputs.stationary,
        conserved_totals=constant,
    )
    return run.replace(start=start)


class PathSummary(NamedTuple):
    """What was seen of each path. In the tally, `level` and `presence` are means over a segment."""

    status: Numbers
    rate: Numbers  # the slope of the invader's log total over the window
    log_final: Numbers
    segment_means: SegmentMeans  # of the window alone, with the paths on its first axis
    points: Numbers = None  # (paths, SAVES, states): the log densities at even times, if kept

    def take(self, paths: Numbers) -> "PathSummary":
        return jax.tree.map(lambda x: x[paths], self)


@dataclass(frozen=True)
class CaseJob:
    """The job that runs a case, which it reads from the run's inputs."""

    controls: bool
    segments: int = SEGMENTS
    averages: bool = False  # of the states, or of the expression if there is one
    expression: Expression | None = None
    points: bool = False

    def __call__(self, run: Run, indices: Array) -> PathSummary:
        """Run the paths with these numbers, and leave the burn-in out of their tally."""
        run = start_from_case(run).with_outputs(
            highest_moment=int(self.averages),
            first_passages=False,
            growth_rate=True,
            time_segments=self.segments,
            control_variates=self.controls,
            expression=self.expression,
            save_capacity=MOST_SAVED_POINTS * self.points,
        )
        outcome = run.outcomes(indices)
        segment_means = jax.tree.map(lambda x: x[:, 1:], outcome.segment_means)
        time = jnp.where(segment_means.time > 0, segment_means.time, 1)[..., None]
        segment_means = segment_means._replace(
            level=segment_means.level / time, presence=segment_means.presence / time
        )
        return PathSummary(
            outcome.status, outcome.growth_rate, outcome.log_final, segment_means, outcome.log_us
        )
