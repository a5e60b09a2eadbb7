"""One step of one path, as docs/methods.md gives it: drift, noise, drift, and then any event.

A term that acts at an exact time cuts a step into substeps, each of which is taken in this way.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from .._terms.forcing import Values
from .._terms.term import Instant, Kick, Memory, Substep
from .._tracing.wide import MAX_EXPONENT
from . import rare_invader
from .arithmetic import FreeExponents, State
from .compensation import compensated, drift_changes, kick_changes
from .outcome import CAUSES, Status
from .schemes import Densities, Drift, combined
from .setup import Setup
from .time_grid import Schedule


class Row(NamedTuple):
    """All that one substep is given. Stacked, these are the rows of a span or of a block."""

    at: Schedule
    draws: Sequence[Any]  # each term's own


class Path(NamedTuple):
    """What one substep hands on to the next."""

    u: Densities  # in the span's arithmetic within it, and as a `State` between spans
    status: Array
    memories: list[Memory]  # each term's own
    residuals: list[Array]  # each column's, if rounding is compensated; see compensation.py


class Interval(NamedTuple):
    """What the steps between two renormalisations share."""

    arithmetic: FreeExponents  # their arithmetic
    state: State  # at their start, as the rates see it
    offsets: Sequence[
        Array | int
    ]  # by which the exponents of an invader have been lowered for that
    first: Schedule  # the row of their first substep
    p: Values  # the parameters during that substep


Parameters = Callable[[Densities, Array | float], Values]
"""The parameters during a drift, from the state and the time since that drift began."""


class Taken(NamedTuple):
    """A substep as it was taken, for the recorders."""

    row: Row
    before: Densities
    nodes: Sequence[Densities]  # the states whose mean stands for the substep in a time average
    substep: Substep  # as the terms saw it when their noise acted
    after_noise: Densities
    end: Densities
    early: Parameters  # before the noise
    late: Parameters  # after it
    drifts: Sequence[Drift]  # one or two; none in an explicit scheme


def flagged(status: Array, flags: Sequence[Array], code: int) -> Array:
    """The status, set to `code` if any of the flags is. A path keeps its first failure."""
    happened = reduce(jnp.logical_or, (x.any() if x.ndim else x for x in flags))
    return jnp.where((status == 0) & happened, jnp.int32(code), status)


class Stepper(Setup):
    """Takes the steps of one path. `step` is the scheme, and the other methods are its parts."""

    def lead(self, at: Schedule) -> Array:
        """The length of the drift after a substep's noise.

        Where two half steps of drift are merged, the drift runs half a step ahead of the noise,
        and falls back in line at t1. A growth rate wants the same lead at both ends of its window.
        """
        ahead = self.merged and (
            self.plan.outputs.growth_rate or at.step + 1 < self.time_grid.steps
        )
        return jnp.where(ahead, at.length, at.length / 2)

    def kicks(self, substep: Substep, draws: Sequence[Any]) -> list[Kick]:
        """What all the terms together do to each column."""
        each = [term.kick(substep, x) for term, x in zip(self.terms, draws, strict=True)]
        return list(map(combined, zip(*filter(None, each), strict=True)))

    def step(
        self, span: Interval, path: Path, row: Row, p: Values, lead: Array
    ) -> tuple[Path, Taken]:
        """Take one substep under the parameters p, and end it with a drift of the length `lead`.

        The split scheme averages the very states at which it reads the rates. The balances that
        hold between time averages then hold for its own too, which removes most of their bias.
        """
        numbers, splits, t, h = span.arithmetic, self.scheme.splits, row.at.start, row.at.length
        path = self._remembering(span, path, row, p)
        early = partial(self._parameters, span, row, p, path.memories, False)
        before = path.u
        drifts: list[Drift] = []

        # The first half step of drift, unless the last substep has taken it already.
        if splits and not self.merged:
            drifts.append(self.drift(numbers, path.u, t, h / 2, early))
            path = self._after_drift(numbers, path, drifts[-1])

        # The noise. An explicit scheme takes all of its drift here too.
        since = h / 2 if splits else 0.0
        substep = self.substep(numbers, path.u, t + since, h, early(path.u, since))
        path = self._kicked(substep, path, t, self.kicks(substep, row.draws))
        path = self._moved(substep, path, row)
        after_noise = path.u
        late = partial(self._parameters, span, row, p, path.memories, True)

        # The second half step of drift, with the next substep's first if they are merged.
        if splits:
            drifts.append(self.drift(numbers, path.u, t + h / 2, lead, late))
            path = self._after_drift(numbers, path, drifts[-1])
            nodes = [u for drift in drifts for u in (drift.start, drift.guess)]
        else:
            nodes = [before, after_noise]

        path = self._after_events(span, before, path, row, p)
        return path, Taken(row, before, nodes, substep, after_noise, path.u, early, late, drifts)

    def _after_drift(self, numbers: FreeExponents, path: Path, drift: Drift) -> Path:
        if not self.compensates:
            return path._replace(u=drift.end)
        changes = drift_changes(numbers, drift)
        u, residuals = compensated(numbers, path.u, drift.end, changes, path.residuals)
        return path._replace(u=u, residuals=residuals)

    def _kicked(self, substep: Substep, path: Path, t: Array, kicks: Sequence[Kick]) -> Path:
        """Take the scheme's own step, which begins at the time t."""
        numbers = cast(FreeExponents, substep.arithmetic)
        after = self.scheme.step(numbers, path.u, t, substep.h, substep.p, kicks)
        if not self.compensates:
            return path._replace(u=after)
        changes = kick_changes(kicks, substep.h)
        u, residuals = compensated(numbers, path.u, after, changes, path.residuals)
        return path._replace(u=u, residuals=residuals)

    def _moment(
        self, span: Interval, row: Row, p: Values, late: bool, u: Densities, since: Array | float
    ) -> Instant:
        """The moment that lies `since` after the substep's start, or after its noise if `late`."""
        at, h, state = row.at, self.time_grid.h, span.arithmetic.wide(u)
        place = at.place + (late * at.length / 2 + since) / h
        return Instant(state, span.offsets, at.step, place, late, h, self.rates, self.column, p)

    def _remembering(self, span: Interval, path: Path, row: Row, p: Values) -> Path:
        """Let the terms note the state at which a substep begins."""
        if not self.varies_within:
            return path
        now = self._moment(span, row, p, False, path.u, 0.0)
        pairs = zip(self.terms, path.memories, strict=True)
        return path._replace(memories=[term.update_memory(now, memory) for term, memory in pairs])

    def _parameters(
        self,
        span: Interval,
        row: Row,
        p: Values,
        memories: list[Memory],
        late: bool,
        u: Densities,
        since: Array | float,
    ) -> Values:
        """The parameters at one moment of a substep, once the terms have varied them."""
        if not self.varies_within:
            return p
        return self.varied(self._moment(span, row, p, late, u, since), row.draws, memories)

    def _moved(self, substep: Substep, path: Path, row: Row) -> Path:
        """Apply the noise that is no mere factor, and flag the path if a density is below 0."""
        u, status, memories, crossed = path.u, path.status, [], list[Array]()
        for term, drawn, memory in zip(self.terms, row.draws, path.memories, strict=True):
            u, memory, own = term.move(substep, u, drawn, memory)
            memories.append(memory)
            crossed += own
        for cause, flag in enumerate(crossed, 1):
            status = flagged(status, [flag], Status.NEGATIVE + CAUSES * cause)
        if self.may_go_negative:
            status = flagged(status, substep.below_zero(u), Status.NEGATIVE)
        return path._replace(u=u, status=status, memories=memories)

    def _after_events(
        self, span: Interval, before: Densities, path: Path, row: Row, p: Values
    ) -> Path:
        """Flag a substep that has gone out of range, and let the terms act at its end."""
        if not self.moving:  # in the fixed arithmetic no term has an event
            return path
        end, status = path.u, path.status
        if (
            not any(self.rates.losses_reach_zero + self.structure.noise_reaches_zero)
            and not self.functions
        ):
            # No density can reach 0, so one that falls out of sight in a step has underflowed.
            fell = [
                ~x.zero & (x.exponent > -1000) & (y.zero | (y.exponent < x.exponent - 126))
                for x, y in zip(before, end, strict=True)
            ]
            status = flagged(status, fell, Status.NUMERICAL)
        for term, fired in zip(self.terms, row.at.cuts, strict=True):
            end = term.apply_events(end, p, fired)
        return path._replace(u=list(map(span.arithmetic.tidy, end)), status=status)

    def open_span(self, path: Path, first: Row) -> tuple[Interval, Path]:
        """Fix the arithmetic for some steps, and hand the densities over to it."""
        state: State = path.u
        offsets: Sequence[Array | int] = [0] * len(state)
        if self.is_invader:
            offsets = rare_invader.offsets(state, self.is_invader)
            state = rare_invader.shifted(state, offsets, -1)
        p = self.in_regime(first.draws)
        numbers = self.arithmetic(state, p)
        return Interval(numbers, state, offsets, first.at, p), path._replace(u=numbers.first)

    def close_span(self, span: Interval, path: Path) -> Path:
        """Renormalise the densities, and flag those that have left their range."""
        end = [x.normalised() for x in span.arithmetic.wide(path.u)]
        negative = [x.mantissa < 0 for i, x in enumerate(end) if i not in self.structure.counters]
        status = flagged(path.status, negative, Status.NEGATIVE)
        if self.is_invader:
            # A boom can do the same over many steps, so the host repeats such a path step by step.
            is_sure = (
                self.plan.method.renormalise_every == 1
                or any(map(len, span.first.cuts))
                or not self.repeated
            )
            code = Status.INVALID if is_sure else Status.NUMERICAL
            status = flagged(status, [rare_invader.was_lifted(end, self.is_invader)], code)
        broken = [~jnp.isfinite(x.mantissa) | (x.exponent > MAX_EXPONENT) for x in end]
        if not self.moving:
            for old, new, absorbed in zip(
                span.state, end, self.structure.noise_reaches_zero, strict=False
            ):
                # A mantissa that has reached 0 has underflowed, unless noise can take it there.
                broken += [new.zero & ~old.zero] * (not absorbed)
                # One that has left 0, as by a jump, had no exponent to suit it.
                broken += [old.zero & ~new.zero] * bool(self.functions)
        status = flagged(status, broken, Status.NUMERICAL)
        state = rare_invader.shifted(end, span.offsets) if self.is_invader else end
        return path._replace(u=state, status=status)

    def half_drift(self, state: State, t: Array) -> tuple[FreeExponents, Drift]:
        """Half a step of drift by itself, and its arithmetic."""
        numbers = self.arithmetic(state, self.p)
        return numbers, self.drift(
            numbers, numbers.first, t, self.time_grid.h / 2, lambda *_: self.p
        )
