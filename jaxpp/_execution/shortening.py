"""Divide a step that is far too coarse into substeps, for a run over a finite window.

Two things show that it is. Before the run, `preflight` reads the rates at the start, the pulses in
time and the switching of regimes. During the run, each path keeps its `step_error`. The substeps
are a power of two, so that all the times of the step that was asked for are still there.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._solver.outcome import Outcome, Status
from .._solver.schemes import SCHEMES
from .._solver.step_error import LARGEST_STEP_ERROR, TOLERATED_STEP_ERROR
from .._terms.general import GeneralTerms
from .moments import Moments
from .preflight import COARSEST_STEP, StepDemands, switching_rate
from .run import MOST_STEPS, Run

REFINEMENT = 4
"""The factor by which a step is shortened when the paths show it to be too coarse.

A mere halving would often stop at a step that only just passes.
"""

# A shortened step is this fraction of the fastest time scale, or of the shortest pulse. A pulse
# with sharp edges is resolved only to first order, and so needs more steps.
_RATE_FRACTION = 1 / 4
_PULSE_FRACTION = 1 / 16
# With fewer steps than this in a pulse, one step more or less changes its effect by half.
_FEWEST_STEPS_IN_A_PULSE = 2
_SLACK = 1.01  # a step that is at a limit but for rounding passes

# Any run may take this many substeps. A small one may take more, up to so many path-steps: about
# a minute's work if the need is known beforehand, and some seconds' if paths are tried, since a
# model that truly blows up fails at every step.
_ALWAYS_AFFORDABLE = 64
_KNOWN_WORK = 4e9
_TRIED_WORK = 1e8
_FEWEST_LANES = 16  # fewer paths than this take about as long

UNRESOLVED_MESSAGE = (
    "the rates are too fast for the shortest step that jaxpp takes unasked. Give a smaller dt, or "
    "look for a rate that is infinite or in the wrong units."
)


def may_shorten(run: Run) -> bool:
    """Whether dt is an upper limit. The explicit schemes are the papers', and keep their step."""
    return SCHEMES[run.plan.method.scheme].splits and run.plan.method.revision > 1


def _affordable(run: Run, paths: int, work: float) -> float:
    steps = int(run.time_grid.steps)
    most = max(_ALWAYS_AFFORDABLE, work / (steps * max(paths, _FEWEST_LANES)))
    return max(1, min(most, MOST_STEPS / steps))


def needed_substeps(run: Run, paces: StepDemands) -> np.ndarray:
    """For each point, the substeps that are known to be needed before any path is run."""
    h = float(run.time_grid.h)
    rate = np.maximum(paces.fastest, paces.switching)
    wanted = np.where(rate * h > COARSEST_STEP * _SLACK, rate * h / _RATE_FRACTION, 1)
    if h * _FEWEST_STEPS_IN_A_PULSE > paces.pulse * _SLACK:
        wanted = np.maximum(wanted, h / (paces.pulse * _PULSE_FRACTION))
    return 2 ** np.ceil(np.log2(wanted))


def first_substeps(run: Run, paces: StepDemands, paths: int) -> np.ndarray:
    """For each point, the substeps of its first run; 0 where too many are needed."""
    needed = needed_substeps(run, paces)
    return np.where(needed <= _affordable(run, paths, _KNOWN_WORK), needed, 0).astype(int)


def misses_switches(run: Run) -> Any:
    """Whether regimes switch too often for the step. Their rates may be traced."""
    return switching_rate(run) * run.time_grid.h > COARSEST_STEP * _SLACK


def can_refine(run: Run, paths: int, substeps: int) -> bool:
    """Whether a run that has had so many substeps, on so many paths in all, may be refined."""
    # With jumps at varying rates a step may hold thousands, so path-steps do not measure the work.
    work = 0 if run.structure.forcing(GeneralTerms).varying else _TRIED_WORK
    return substeps * REFINEMENT <= _affordable(run, paths, work)


def step_errors(outcome: Outcome) -> Any:
    """Each path's step error. It is NaN if the path blew up, which the step may have caused."""
    assert outcome.step_error is not None
    xp: Any = np if isinstance(outcome.status, np.ndarray) else jnp
    errors = xp.where(outcome.status == Status.INVALID, 0, outcome.step_error)
    return xp.where(outcome.status == Status.NUMERICAL, np.nan, errors)


def is_too_coarse(errors: Moments, paths: int) -> np.ndarray:
    """For each point, from the moments of its `step_errors`, whether to try a shorter step."""
    blown_up = paths - errors.samples
    return (errors.total + LARGEST_STEP_ERROR * blown_up) / paths > TOLERATED_STEP_ERROR


def spoils_sound_paths(errors: Moments) -> np.ndarray:
    """For each point, whether the step is too coarse even for the paths that did not blow up."""
    return errors.total > TOLERATED_STEP_ERROR * errors.samples


@dataclass(frozen=True)
class WithStepErrors:
    """A job with named outputs, and with `step_error` among them."""

    job: Any

    @property
    def width(self) -> int:
        return getattr(self.job, "width", 1)

    def __call__(self, run: Run, indices: Array) -> Mapping[str, Array]:
        outputs = self.job(run, indices)
        if "step_error" in outputs:  # it has taken them from paths that it runs anyway
            return outputs
        outcome = run.with_outputs(
            highest_moment=0, first_passages=False, step_errors=True
        ).outcomes(indices)
        return {**outputs, "step_error": step_errors(outcome)}
