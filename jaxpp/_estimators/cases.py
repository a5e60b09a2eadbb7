"""A case says which states of a model are residents, and which form an invader that is held rare.

Every long-run study is made of such cases. An invasion rate has an invader; a long-run average has
residents alone; a state that is neither is absent. A case reaches the solver as arrays among the
run's inputs, so that one compiled program, `CaseJob`, serves all cases of a model.
"""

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
"""The time segments into which a run's window is divided. Their means are its batch means."""

# Conserved totals that share a state are restored by turns (iterative proportional fitting).
_FITTING_ROUNDS = 64


class Case(NamedTuple):
    """Who is resident and who invades, at one set of parameters.

    Unless a shape is given, a field has one entry for each state. Its array is NumPy's on the host,
    and JAX's under a trace.

    Attributes:
        is_resident: Whether the state is present at its natural density.
        is_invader: Whether it belongs to the invader, which is held so rare that it affects nobody.
        scale: The log of a typical density.
        floor: The log density under which the state may count as lost.
        ceiling: The log density above which it has escaped, and is growing without bound.
        offsets: How far from ln u0 each path of a pilot starts, (paths, states).
        totals: The weights of conserved totals, (2, totals, states), padded with rows of zeros.
            `totals[0]` are those that the whole model's drift conserves. `totals[1]` are those
            that stay constant in this case, noise and all.
        changes: New values for the model's parameters or its start.
        ignored: Whether the answer does not depend on the state, which then need not be stationary.
        persistent: Whether the state is known to recover whenever it is rare, so that no dip counts
            as a loss.
    """

    is_resident: Numbers
    is_invader: Numbers
    scale: Numbers
    floor: Numbers
    ceiling: Numbers
    offsets: np.ndarray
    totals: np.ndarray
    changes: Mapping[str, Any]
    ignored: Numbers = False
    persistent: Numbers = False

    def inputs(self) -> Inputs:
        """Return the case as the inputs that `start_from_case` reads."""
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
        """Ask for a simulation of this case.

        Args:
            times: The step, the burn-in and the window.
            paths: How many paths to run.
            first: The number of the first path. A path's number determines its noise.
            spread: Whether to move the paths' starts by `offsets`, as a pilot does.
            exact: Whether to start at u0 itself, and in the model's first regime. Otherwise the
                paths start beside u0, and the environment starts in its stationary law.
        """
        offsets = self.offsets if spread else np.zeros_like(self.offsets)
        inputs = self.inputs()._replace(offsets=offsets, stationary=not exact)
        return SimulationRequest({**self.changes, **inputs.changes()}, times, paths, first)


def _residents_with_full_totals(u0: Array, is_resident: Array, weights: Array) -> Array:
    """Scale the residents' densities until they alone hold each conserved total that u0 has.

    In an epidemic without its infected, for example, the susceptibles are the whole population.
    `weights` has the shape (totals, states).
    """
    amounts = jnp.sum(weights * u0, axis=1)
    densities = jnp.where(is_resident, u0, 0)

    # Residents that all start at 0 could not be scaled up, so they get equal parts.
    total_is_empty = (jnp.sum(weights * densities, axis=1) == 0) & (amounts > 0)
    is_in_empty_total = ((weights > 0) & total_is_empty[:, None]).any(axis=0)
    densities = jnp.where(is_resident & is_in_empty_total, 1, densities)

    def rescale(_: Array, densities: Array) -> Array:
        return densities * restoring_factors(densities, weights, amounts)

    return lax.fori_loop(0, _FITTING_ROUNDS, rescale, densities)


def start_from_case(run: Run) -> Run:
    """Give the run the start of the case that its inputs describe.

    The solver holds each density as mantissa × 2^exponent. A resident keeps its own start, the
    invader's states start at 2^RARE_EXPONENT, and an absent state starts at 0.
    """
    inputs = run.inputs
    is_resident = jnp.asarray(inputs.is_resident)
    is_invader = jnp.asarray(inputs.is_invader)
    mantissas = list(run.start.mantissa)
    exponents = list(run.start.exponent)

    constant_totals = None
    if inputs.totals is not None and np.size(inputs.totals):
        drift_totals, constant_totals = jnp.asarray(inputs.totals, float)
        u0 = jnp.array(run.u0, float)
        mantissas = list(_residents_with_full_totals(u0, is_resident, drift_totals))
        exponents = [jnp.int32(0)] * len(mantissas)

    for i in range(len(mantissas)):
        other_mantissa = jnp.where(is_invader[i], 1.0, 0.0)
        other_exponent = jnp.where(is_invader[i], jnp.int32(RARE_EXPONENT), 0)
        mantissas[i] = jnp.where(is_resident[i], mantissas[i], other_mantissa)
        exponents[i] = jnp.where(is_resident[i], exponents[i], other_exponent)

    start = Start(
        mantissas,
        exponents,
        is_invader=tuple(is_invader),
        is_resident=tuple(is_resident),
        log_scale=tuple(jnp.asarray(inputs.scale)),
        control_weights=None if inputs.weights is None else inputs.weights[:, 0],
        log_offsets=None if inputs.offsets is None else jnp.asarray(inputs.offsets, float),
        stationary=False if inputs.stationary is None else inputs.stationary,
        conserved_totals=constant_totals,
    )
    return run.replace(start=start)


class PathSummary(NamedTuple):
    """What a simulation of a case keeps of each path. The paths are on every array's first axis.

    Attributes:
        status: 0 for a sound path, and else the code of its failure.
        rate: The invader's growth rate: the slope of the log of its total over the window.
        log_final: The log densities at the end, (paths, states).
        segment_means: The statistics of each time segment of the window, without the burn-in. Its
            `level` and `presence` are means over a segment here, and not integrals.
        points: The log densities at even times, (paths, times, states), if the job keeps them.
    """

    status: Numbers
    rate: Numbers
    log_final: Numbers
    segment_means: SegmentMeans
    points: Numbers = None

    def take(self, paths: np.ndarray | slice) -> "PathSummary":
        """Select some paths, by a mask, indices or a slice."""
        return jax.tree.map(lambda field: field[paths], self)


@dataclass(frozen=True)
class CaseJob:
    """The function that is compiled to simulate a case, which it reads from the run's inputs.

    Attributes:
        controls: Whether to sum the terms of the control variates.
        segments: The number of time segments in the window.
        averages: Whether to keep time averages.
        expression: What to average; None for the states.
        points: Whether to save the log densities at even times.
    """

    controls: bool
    segments: int = SEGMENTS
    averages: bool = False
    expression: Expression | None = None
    points: bool = False

    def __call__(self, run: Run, indices: Array) -> PathSummary:
        """Run the paths with these numbers."""
        run = start_from_case(run).with_outputs(
            highest_moment=1 if self.averages else 0,
            first_passages=False,
            growth_rate=True,
            time_segments=self.segments,
            control_variates=self.controls,
            expression=self.expression,
            save_capacity=MOST_SAVED_POINTS if self.points else 0,
        )
        outcome = run.outcomes(indices)

        # The solver's first segment is the burn-in. A very short run leaves some segments empty.
        window = jax.tree.map(lambda field: field[:, 1:], outcome.segment_means)
        durations = jnp.where(window.time > 0, window.time, 1)[..., None]
        window = window._replace(
            level=window.level / durations, presence=window.presence / durations
        )
        return PathSummary(
            status=outcome.status,
            rate=outcome.growth_rate,
            log_final=outcome.log_final,
            segment_means=window,
            points=outcome.log_us,
        )
