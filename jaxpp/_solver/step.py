"""One step of one path: drift, noise, drift, and then any timed event.

With D(h) for the drift over a time h, and N for the noise of the step, the split scheme is

    u(t + h) = D(h/2) N D(h/2) u(t).

If nothing happens between two steps, their neighbouring halves are merged into one D(h), which
halves the work. A step is then N followed by D(h), and the densities are half a step ahead of the
time. The solver takes the run's first D(h/2) beforehand, and `last_drift_length` says how the run
ends. The Euler–Maruyama and Milstein schemes have no D: their N takes the drift too. schemes.py has
the formulas of D and N.

An event at an exact time, such as a yearly harvest, cuts a step into substeps. Each is taken in
this way. Without such events, a substep is a whole step.

The model's terms are its noises, jumps, delays and events. Noise acts in two ways: a *kick*
multiplies each density by a random factor, and a *move* is any other change.

The densities are a list of *columns*. Each is held as a mantissa and a binary exponent. The
exponents are either *fixed* over an interval of several steps, at whose end the densities are
renormalised, or *free* to change at every operation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._terms.forcing import Values
from .._terms.term import Instant, Memory, Substep
from .arithmetic import Densities, State, without_subnormals
from .compensation import compensated, drift_changes, kick_changes
from .intervals import Interval
from .outcome import CAUSES, Status, with_failure
from .schemes import Drift, ParametersDuring, combine_kicks
from .setup import Setup
from .state import Path
from .time_grid import Schedule

# A density that falls by more than this power of two in one step has lost its digits, since that is
# the whole range of float32 below 1.
_LARGEST_FALL_IN_BITS = 126
# A density under this power of two is as good as gone, and may fall at any speed.
_NEGLIGIBLE_EXPONENT = -1000


class StepInput(NamedTuple):
    """What a substep is given. For a whole block, each array has the substeps on its first axis.

    Attributes:
        time: When the substep begins, how long it lasts, and which events end it.
        draws: Each term's random numbers for it.
    """

    time: Schedule
    draws: Sequence[Any]


class StepReport(NamedTuple):
    """A substep as it was taken, for the recorders to read.

    Attributes:
        time: The substep's times.
        draws: Each term's random numbers.
        start: The densities before the substep.
        after_noise: The densities just after its noise.
        end: The densities after the substep.
        nodes: The densities whose mean stands for the substep in a time average.
        drifts: Its steps of drift: two, or one if they are merged, or none in an explicit scheme.
        substep: What the terms were told when their noise acted.
        parameters_before_noise: Gives the parameters at any moment before the noise.
        parameters_after_noise: Gives the parameters at any moment after it.
    """

    time: Schedule
    draws: Sequence[Any]
    start: Densities
    after_noise: Densities
    end: Densities
    nodes: Sequence[Densities]
    drifts: Sequence[Drift]
    substep: Substep
    parameters_before_noise: ParametersDuring
    parameters_after_noise: ParametersDuring


def last_drift_length(setup: Setup, time: Schedule) -> Array:
    """Return the length of the drift after a substep's noise: h if it is merged, and else h/2."""
    if not setup.merges_drifts:
        return time.length / 2
    if setup.plan.outputs.growth_rate:
        # A growth rate compares two times, so the densities must be as far ahead at both.
        return time.length
    is_last_step = time.step + 1 >= setup.time_grid.steps
    return jnp.where(is_last_step, time.length / 2, time.length)


@dataclass(frozen=True)
class Step:
    """One substep of one path. `take` is the scheme, and the other methods are its parts.

    Attributes:
        setup: What all paths share.
        interval: What the substeps between two renormalisations share, such as their arithmetic.
        time: The substep's times.
        draws: Each term's random numbers for the substep.
        p: The parameters, before any term has varied them. If the environment switches between
            regimes, they are those of the present regime.
        last_drift: The length of the drift after the noise.
    """

    setup: Setup
    interval: Interval
    time: Schedule
    draws: Sequence[Any]
    p: Values
    last_drift: Array

    def take(self, path: Path) -> tuple[Path, StepReport]:
        """Return the path after the substep, and a report of how it got there."""
        setup = self.setup
        t = self.time.start
        h = self.time.length
        start = path.u
        drifts = []

        path = self._update_memories(path)
        parameters_before_noise = self._parameters(path.memories, is_after_noise=False)

        # The first half step of drift, unless the last step has taken it already.
        if setup.scheme.splits and not setup.merges_drifts:
            path, drift = self._drift(path, t, h / 2, parameters_before_noise)
            drifts.append(drift)

        # The noise. It acts in the middle of a split step, and at the start of an explicit one.
        elapsed = h / 2 if setup.scheme.splits else 0.0
        p = parameters_before_noise(path.u, elapsed)
        substep = setup.substep(self.interval.arithmetic, path.u, t + elapsed, h, p)
        path = self._kick(path, substep)
        path = self._move(path, substep)
        after_noise = path.u
        parameters_after_noise = self._parameters(path.memories, is_after_noise=True)

        # The second half step of drift, together with the next step's first if they are merged.
        if setup.scheme.splits:
            path, drift = self._drift(path, t + h / 2, self.last_drift, parameters_after_noise)
            drifts.append(drift)

        # The checks of underflow look for a 0. A CPU rounds subnormal numbers to 0 by itself, but a
        # GPU keeps them, with ever fewer digits.
        if setup.plan.compilation.for_accelerator:
            path = path._replace(u=[without_subnormals(density) for density in path.u])

        if setup.has_free_exponents:
            path = self._check_underflow(start, path)
            # A timed event can change a density by any factor, so it needs free exponents.
            path = self._apply_events(path)

        # Where `path.u` runs ahead of the time, the path may keep these densities to be observed.
        if path.after_noise is not None:
            path = path._replace(after_noise=list(after_noise))
        return path, StepReport(
            time=self.time,
            draws=self.draws,
            start=start,
            after_noise=after_noise,
            end=path.u,
            nodes=_average_nodes(drifts) if drifts else [start, after_noise],
            drifts=drifts,
            substep=substep,
            parameters_before_noise=parameters_before_noise,
            parameters_after_noise=parameters_after_noise,
        )

    def _drift(
        self, path: Path, t: Array, h: Array, parameters: ParametersDuring
    ) -> tuple[Path, Drift]:
        """Take the drift from t to t + h."""
        arithmetic = self.interval.arithmetic
        drift = self.setup.drift(arithmetic, path.u, t, h, parameters)
        return self._moved_to(path, drift.end, lambda: drift_changes(arithmetic, drift)), drift

    def _kick(self, path: Path, substep: Substep) -> Path:
        """Take the scheme's own step, with the kicks of all the terms."""
        kicks_by_term = [
            term.kick(substep, draws)
            for term, draws in zip(self.setup.terms, self.draws, strict=True)
        ]
        # A term gives one kick for each column, or none at all.
        kicks_by_column = zip(*filter(None, kicks_by_term), strict=True)
        kicks = [combine_kicks(of_column) for of_column in kicks_by_column]
        end = self.setup.scheme.step(
            self.interval.arithmetic, path.u, self.time.start, substep.h, substep.p, kicks
        )
        return self._moved_to(path, end, lambda: kick_changes(kicks, substep.h))

    def _moved_to(
        self, path: Path, end: Densities, relative_changes: Callable[[], list[Array]]
    ) -> Path:
        """Put the path at `end`, less any rounding error if the run compensates for that."""
        if not self.setup.compensates:
            return path._replace(u=end)
        u, residuals = compensated(
            self.interval.arithmetic, path.u, end, relative_changes(), path.residuals
        )
        return path._replace(u=u, residuals=residuals)

    def _move(self, path: Path, substep: Substep) -> Path:
        """Apply the terms' moves in turn, and fail the path if a density is then below 0."""
        setup = self.setup
        u = path.u
        memories = []
        crossings: list[Array] = []
        for term, draws, memory in zip(setup.terms, self.draws, path.memories, strict=True):
            u, new_memory, term_crossings = term.move(substep, u, draws, memory)
            memories.append(new_memory)
            crossings += term_crossings

        # There is one flag for each way in which a term can take a density below 0. Its number is
        # the failure's cause, which is packed into one integer with the status.
        status = path.status
        for cause, has_crossed in enumerate(crossings, start=1):
            status = with_failure(status, [has_crossed], Status.NEGATIVE + CAUSES * cause)
        # The split scheme's drift and kicks keep a density positive, unless a loss is delayed.
        if setup.has_moves or setup.rates.has_delayed_loss or not setup.scheme.splits:
            status = with_failure(status, substep.below_zero(u), Status.NEGATIVE)
        return path._replace(u=u, status=status, memories=memories)

    def _check_underflow(self, start: State, path: Path) -> Path:
        """Fail the path if a density has all but vanished in this substep, although none can."""
        setup = self.setup
        can_reach_zero = (
            any(setup.rates.losses_reach_zero)
            or any(setup.structure.noise_reaches_zero)
            or setup.term_functions  # such as the size of a jump, which may remove everything
        )
        if can_reach_zero:
            return path
        has_underflowed = []
        for before, after in zip(start, path.u, strict=True):
            mattered = ~before.zero & (before.exponent > _NEGLIGIBLE_EXPONENT)
            has_vanished = after.zero | (after.exponent < before.exponent - _LARGEST_FALL_IN_BITS)
            has_underflowed.append(mattered & has_vanished)
        return path._replace(status=with_failure(path.status, has_underflowed, Status.NUMERICAL))

    def _apply_events(self, path: Path) -> Path:
        """Let each term apply those of its events that end this substep."""
        u = path.u
        for term, is_due in zip(self.setup.terms, self.time.events, strict=True):
            u = term.apply_events(u, self.p, is_due)
        return path._replace(u=[self.interval.arithmetic.tidy(density) for density in u])

    def _update_memories(self, path: Path) -> Path:
        """Let the terms note the densities at which the substep begins, as a delay must."""
        if not self.setup.parameters_vary_in_step:
            return path
        now = self._instant(path.u, 0.0, is_after_noise=False)
        memories = [
            term.update_memory(now, memory)
            for term, memory in zip(self.setup.terms, path.memories, strict=True)
        ]
        return path._replace(memories=memories)

    def _parameters(self, memories: list[Memory], is_after_noise: bool) -> ParametersDuring:
        """Return the function that gives the parameters in one half of the substep.

        Fluctuations vary the parameters, and a delay adds the past densities to them. Any
        parameters that are derived from the varied ones are then worked out again.
        """

        def parameters(u: Densities, elapsed: Array | float) -> Values:
            if not self.setup.parameters_vary_in_step:
                return self.p
            now = self._instant(u, elapsed, is_after_noise)
            p = self.p
            for term, draws, memory in zip(self.setup.terms, self.draws, memories, strict=True):
                p = term.vary_parameters(p, now, draws, memory)
            return self.setup.parameters.renewed(p)

        return parameters

    def _instant(self, u: Densities, elapsed: Array | float, is_after_noise: bool) -> Instant:
        """Describe to the terms the moment `elapsed` after the substep's start, or its middle."""
        if is_after_noise:
            elapsed = self.time.length / 2 + elapsed
        fraction_of_step = self.time.position + elapsed / self.setup.time_grid.h
        return Instant(
            state=self.interval.arithmetic.wide(u),
            shifts=self.interval.offsets,
            step=self.time.step,
            place=fraction_of_step,
            late=is_after_noise,
            h=self.setup.time_grid.h,
            rates=self.setup.rates,
            column=self.setup.evaluate_term_function,
            p=self.p,
        )


def _average_nodes(drifts: Sequence[Drift]) -> list[Densities]:
    """Return the densities that a time average takes from the split scheme's steps of drift.

    They are the very densities at which the scheme read the rates: each drift's start, and the
    predictor's estimate of its end. The balances that hold between the true time averages then hold
    for the computed ones too, which removes most of their bias.
    """
    return [u for drift in drifts for u in (drift.start, drift.predicted)]
