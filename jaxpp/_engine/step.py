"""One step of one path, as docs/methods.md gives it: drift, noise, drift, and then any event.

A forcing that acts at an exact time cuts a step into stretches, each of which is taken in this way.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._forcings.forcing import Kick, Moment, Shock, Stretch, Values
from .._rates.wide import REACH
from . import rarity
from .arithmetic import Moving, State
from .clock import Schedule
from .plan import Status
from .schemes import Numbers, combined
from .setup import Setup


class Row(NamedTuple):
    """All that one stretch is given. Stacked, these are the rows of a span or of a block."""

    at: Schedule
    draws: Sequence[Any]  # each forcing's own
    shocks: Sequence[Shock]  # only where their weights as control variates are known


class Path(NamedTuple):
    """What one stretch hands on to the next."""

    u: Numbers  # the densities: in the span's arithmetic within it, and as a `State` between spans
    status: Array
    memories: list[Any]  # each forcing's own


class Span(NamedTuple):
    """What the steps between two renormalisations share."""

    numbers: Moving  # their arithmetic
    state: State  # at their start, as the rates see it
    offsets: Sequence[Any]  # by which the exponents of an invader have been lowered for that
    first: Schedule  # the row of their first stretch
    p: Values  # the parameters during that stretch


Parameters = Callable[[bool, Numbers, Any], Values]
"""Those at one moment, from whether the noise is past, the state, and the time since then."""


class Taken(NamedTuple):
    """A stretch as it was taken, for the recorders."""

    row: Row
    before: Numbers
    nodes: Sequence[Numbers]  # the states whose mean stands for the stretch in a time average
    after_noise: Numbers
    end: Numbers
    parameters: Parameters


def flagged(status: Array, flags: Sequence[Array], code: Status) -> Array:
    """The status, set to `code` if any of the flags is. A path keeps its first failure."""
    happened = reduce(jnp.logical_or, (x.any() if x.ndim else x for x in flags))
    return jnp.where((status == 0) & happened, jnp.int32(code), status)


class Stepper(Setup):
    def lead(self, at: Schedule) -> Array:
        """The length of the drift after a stretch's noise.

        Where two half steps of drift are merged, the drift runs half a step ahead of the noise,
        and falls back in line at t1. A growth rate wants the same lead at both ends of its window.
        """
        ahead = self.merged and (self.plan.growth_rate or at.step + 1 < self.clock.steps)
        return jnp.where(ahead, at.length, at.length / 2)

    def kicks(self, stretch: Stretch, draws: Sequence[Any]) -> list[Kick]:
        """What all the forcings together do to each column."""
        each = [forcing.kick(stretch, x) for forcing, x in zip(self.forcings, draws, strict=True)]
        return list(map(combined, zip(*filter(None, each), strict=True)))

    def step(self, span: Span, path: Path, row: Row, p: Values, lead: Array) -> tuple[Path, Taken]:
        """Take one stretch under the parameters p, and end it with a drift of the length `lead`.

        The split scheme averages the very states at which it reads the rates. The balances that
        hold between time averages then hold for its own too, which removes most of their bias.
        """
        numbers, splits, t, h = span.numbers, self.scheme.splits, row.at.start, row.at.length
        path, parameters = self._parameters(span, path, row, p)
        u, nodes = path.u, list[Numbers]()

        # The first half step of drift, unless the last stretch has taken it already.
        if splits and not self.merged:
            guess, middle = self.drift(numbers, u, t, h / 2, partial(parameters, False))
            nodes, u = [u, guess], middle

        # The noise. An explicit scheme takes all of its drift here too.
        since = h / 2 * splits
        stretch = self.stretch(numbers, u, t + since, h, parameters(False, u, since))
        after = self.scheme.step(numbers, u, t, h, stretch.p, self.kicks(stretch, row.draws))
        for forcing, drawn in zip(self.forcings, row.draws, strict=True):
            after = forcing.move(stretch, after, drawn)

        # The second half step of drift, with the next stretch's first if they are merged.
        if splits:
            guess, end = self.drift(numbers, after, t + h / 2, lead, partial(parameters, True))
            nodes += [after, guess]
        else:
            nodes, end = [u, after], after

        ended = self._after_events(span, path, row, p, after, end)
        return ended, Taken(row, path.u, nodes, after, ended.u, parameters)

    def _parameters(self, span: Span, path: Path, row: Row, p: Values) -> tuple[Path, Parameters]:
        """Let the forcings note the state, and say how they vary p within the stretch."""
        if not self.varies_within:
            return path, lambda *_: p
        at, h = row.at, self.clock.h

        def moment(late: bool, u: Numbers, since: Any) -> Moment:
            place = at.place + (late * at.length / 2 + since) / h
            return Moment(span.numbers.wide(u), span.offsets, at.step, place, late, h, self.rates)

        now = moment(False, path.u, 0.0)
        memories = [x.note(now, m) for x, m in zip(self.forcings, path.memories, strict=True)]

        def parameters(late: bool, u: Numbers, since: Any) -> Values:
            return self.varied(p, moment(late, u, since), row.draws, memories)

        return path._replace(memories=memories), parameters

    def _after_events(
        self, span: Span, path: Path, row: Row, p: Values, after_noise: Numbers, end: Numbers
    ) -> Path:
        """Flag a stretch that has gone wrong, and let the forcings act at its end."""
        status, memories = path.status, list(path.memories)
        if self.may_go_negative:
            negative = [x.mantissa < 0 for x in span.numbers.wide(after_noise)]
            status = flagged(status, negative, Status.NEGATIVE)
        if not self.moving:  # in the fixed arithmetic no forcing has an event
            return Path(end, status, memories)
        if not any(self.rates.drained + self.form.absorbed):
            # No density can reach 0, so one that falls out of sight in a step has underflowed.
            fell = [
                ~x.zero & (x.exponent > -1000) & (y.zero | (y.exponent < x.exponent - 126))
                for x, y in zip(path.u, end, strict=True)
            ]
            status = flagged(status, fell, Status.NUMERICAL)
        for k, forcing in enumerate(self.forcings):
            end, memories[k] = forcing.settle(end, p, row.at.cuts[k], memories[k])
        return Path(list(map(span.numbers.tidy, end)), status, memories)

    def open_span(self, path: Path, first: Row) -> tuple[Span, Path]:
        """Fix the arithmetic for some steps, and hand the densities over to it."""
        state: State = path.u
        offsets: Sequence[Any] = [0] * len(state)
        if self.held:
            offsets = rarity.offsets(state, self.held)
            state = rarity.shifted(state, offsets, -1)
        p = self.modulated(first.draws, path.memories)
        numbers = self.numbers(state, p)
        return Span(numbers, state, offsets, first.at, p), path._replace(u=numbers.first)

    def close_span(self, span: Span, path: Path) -> Path:
        """Renormalise the densities, and flag those that have left their range."""
        end = [x.normalised() for x in span.numbers.wide(path.u)]
        status = flagged(path.status, [x.mantissa < 0 for x in end], Status.NEGATIVE)
        if self.held:
            status = flagged(status, [rarity.was_lifted(end, self.held)], Status.INVALID)
        broken = [~jnp.isfinite(x.mantissa) | (x.exponent > REACH) for x in end]
        if not self.moving:  # a mantissa that has reached 0 has underflowed
            broken += [new.zero & ~old.zero for old, new in zip(span.state, end, strict=True)]
        status = flagged(status, broken, Status.NUMERICAL)
        return Path(rarity.shifted(end, span.offsets) if self.held else end, status, path.memories)

    def half_drift(self, state: State, t: Array) -> tuple[Moving, Numbers, State]:
        """Half a step of drift by itself: its arithmetic, its predicted state, and its last."""
        numbers = self.numbers(state, self.p)
        guess, u = self.drift(numbers, numbers.first, t, self.clock.h / 2, lambda *_: self.p)
        return numbers, guess, numbers.wide(u)
