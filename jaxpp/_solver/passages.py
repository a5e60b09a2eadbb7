"""Record when each species first passes under its extinction threshold."""

from collections.abc import Sequence
from operator import mul
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._tracing.wide import Wide
from .arithmetic import State
from .outcome import Status
from .recorders import Beginning, Recorder, Update
from .schemes import Densities
from .step import Interval, Path, Taken

RECOVERY = 1000.0
"""A species that climbs back to this multiple of a default threshold has only dipped.

That is a thousandth of its own scale. One that is dying out seldom gains so much again.
"""

# -zeta(1/2) / sqrt(2 pi): a path seen only at the steps crosses a barrier moved this many
# standard deviations of a step towards it as often as the whole path crosses the barrier itself
# (the continuity correction of Broadie, Glasserman and Kou).
_OVERSHOOT = 0.5825971579390107
# The correction holds for short steps. Noise that reaches 0 has no bound on its variance per head.
_LARGEST_STEP_VARIANCE = 1.0
# Each species that is placed at its threshold alone adds a copy of the noise to the program.
_MOST_PLACED_ALONE = 4
_NEVER = 2**31 - 1


class _Record(NamedTuple):
    steps: list[Array]  # for each species, those until its passage, or _NEVER
    is_sound: Array  # whether the path has not failed so far


def _if_under(totals: Sequence[Array], level: float, steps: Array) -> list[Array]:
    """For each species, `steps` if its total is under the level, and else _NEVER."""
    # A plain choice between `steps` and _NEVER compiles to a masked store, slow on some CPUs.
    return [steps | jnp.where(total < level, 0, _NEVER) for total in totals]


class Passages(Recorder):
    """For each species, the fewest steps after which it was under its extinction threshold.

    A passage stands if the path fails later, and what a path does after it has failed is ignored.
    Under a threshold that the user gave, a passage is final. Under a default one it is struck out
    if the species recovers.
    """

    def _weights(self, limits: Sequence[Array], units: Sequence[Array]) -> list[Array]:
        """For each column, the factor from multiples of 2**unit to multiples of its limit."""
        by_column = map(Wide.of, self.stepper.columns.spread(lax.stop_gradient(limits)))
        return [
            Wide(1 / limit.mantissa, unit - limit.exponent, False).at()
            for limit, unit in zip(by_column, units, strict=True)
        ]

    def _totals(self, mantissas: Sequence[Array], weights: Sequence[Array]) -> list[Array]:
        return self.stepper.columns.totals(list(map(mul, mantissas, weights)))

    def _exact_totals(self, state: State) -> list[Array]:
        """Each species' total in multiples of its threshold, with no continuity correction."""
        weights = self._weights(self.stepper.limits, [x.exponent for x in state])
        return self._totals([x.mantissa for x in state], weights)

    def _at_thresholds(self, span: Interval, places: Sequence[int]) -> Densities:
        """The span's first state, with the columns at these places scaled to their thresholds."""
        totals = self.stepper.columns.spread(self._exact_totals(span.state))
        u = list(span.arithmetic.first)
        for i in places:
            u[i] = span.arithmetic.times(u[i], 1 / jnp.where(totals[i] > 0, totals[i], 1))
        return u

    def _stage_shares(self, state: State) -> list[Any]:
        """Each column's fraction of its species' total."""
        structure, columns = self.stepper.structure, self.stepper.columns
        if len(structure.species) == len(structure.states):
            return [1] * len(state)
        totals = columns.sums(state)
        sizes = columns.spread([jnp.where(x.mantissa > 0, x.mantissa, 1) for x in totals])
        units = columns.spread([x.exponent for x in totals])
        return [x.at(unit) / size for x, unit, size in zip(state, units, sizes, strict=True)]

    def _shifted_limits(self, span: Interval) -> list[Array]:
        """The thresholds that paths seen only after each substep cross as often as whole ones."""
        stepper, columns = self.stepper, self.stepper.columns
        h = self.time_grid.h / (1 + sum(map(len, span.first.cuts)))
        shares = self._stage_shares(span.state)
        noise_reads_states = stepper.moves or not stepper.rates.has_proportional_noise
        reaches_zero = bool(stepper.crossings) or any(stepper.structure.noise_reaches_zero)
        shifted = []
        for group, limit in zip(columns.groups, stepper.limits, strict=True):
            u: Densities = span.arithmetic.first
            if noise_reads_states:  # a crossing depends on the noise at the threshold
                alone = len(columns.groups) <= _MOST_PLACED_ALONE
                u = self._at_thresholds(span, group if alone else range(len(u)))
            substep = stepper.substep(span.arithmetic, u, span.first.start, h, span.p)
            stages = {i: shares[i] if len(group) > 1 or columns.in_arrays else 1 for i in group}
            variance = sum(term.variance(substep, stages) for term in stepper.terms)
            variance = columns.sum_within_species(jnp.asarray(variance)) * h
            if noise_reads_states:
                variance = jnp.fmin(variance, _LARGEST_STEP_VARIANCE)
            shift = _OVERSHOOT * jnp.sqrt(jnp.maximum(variance, 0))
            # Noise that reaches 0 is more nearly constant in the density than in its logarithm.
            shifted.append(limit * (1 + shift if reaches_zero else jnp.exp(shift)))
        return shifted

    def start(self, beginning: Beginning) -> _Record:
        steps = _if_under(self._exact_totals(beginning.start), 1, jnp.int32(0))
        return _Record(steps, jnp.asarray(True))

    def open(self, record: _Record, path: Path) -> list[Array]:
        """The running value holds the passages within the span, of which there are none yet."""
        return [steps | _NEVER for steps in record.steps]

    def updater(self, span: Interval) -> Update:
        weights = self._weights(self._shifted_limits(span), span.arithmetic.units)

        def update(running: Sequence[Array], taken: Taken) -> list[Array]:
            steps = taken.row.at.step + 1
            if (
                self.plan.compilation.quick
            ):  # such a run may begin with a block of empty steps before t = 0
                steps = jnp.where(steps > 0, steps, _NEVER)
            totals = self._totals(span.arithmetic.floats(taken.after_noise), weights)
            return list(map(jnp.minimum, running, _if_under(totals, 1, steps)))

        return update

    def close(
        self, record: _Record, running: Sequence[Array], span: Interval, end: Path
    ) -> _Record:
        is_sound = end.status == Status.OK
        totals = self._exact_totals(end.u)
        # The last drift of a span may take a total below 0, where no later step will see it.
        last_step = jnp.clip(
            span.first.step + self.plan.method.renormalise_every, 0, self.time_grid.steps
        )
        within = map(jnp.minimum, running, _if_under(totals, 0, last_step))

        steps = []
        species = zip(
            record.steps, within, totals, self.stepper.thresholds_are_default, strict=True
        )
        for earlier, now, total, is_default in species:
            first = jnp.where(record.is_sound, jnp.minimum(earlier, now), earlier)
            has_recovered = is_default & is_sound & (total > RECOVERY)
            steps.append(jnp.where(has_recovered, _NEVER, first))
        return _Record(steps, is_sound)

    def result(self, record: _Record, end: State) -> dict[str, Any]:
        steps = self.time_grid.steps
        at_the_end = self.stacked(_if_under(self._exact_totals(end), 1, steps))
        first = self.stacked(record.steps)
        first = jnp.where(record.is_sound, jnp.minimum(first, at_the_end), first)
        time = first * lax.stop_gradient(self.time_grid.h)
        return {"extinction_time": jnp.where(first <= steps, time, jnp.inf)}
