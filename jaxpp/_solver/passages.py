"""Record the first time at which each species' total density falls below its extinction threshold.

A path is seen only once in each step, so it can dip below the threshold and come back unseen. To
make up for that, the threshold that is tested is raised by the factor

    exp(β σ √h),    β = −ζ(1/2) / √(2π) = 0.5826,

where σ² is the variance of the species' log total per unit time. The path as seen at the steps then
crosses the raised threshold about as often as the whole path crosses the true one. This is the
continuity correction of Broadie, Glasserman and Kou (1997), "A continuity correction for discrete
barrier options".

The correction holds for the densities at the end of a step, when noise and drift have acted for the
same time. But a jump can take a path under the threshold, and the drift bring it back by then. So
the densities just after the noise are tested too, against the threshold itself.

A passage stands if the path fails later, but whatever a path does after it has failed is ignored.
Below a threshold that the user gave, a passage is final. Below a default one it is struck out if
the species recovers.

If a threshold was given for one stage, then that stage alone makes up its species' "total" here.

Times are counted in steps, and totals are in multiples of their species' threshold.
"""

from collections.abc import Callable, Sequence
from operator import mul
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._tracing.wide import Wide
from .arithmetic import Densities, State
from .intervals import Interval
from .outcome import Status
from .recorders import Beginning, Observation, StepRecorder, Update
from .state import Path
from .step import StepReport

NEVER = 2**31 - 1
"""Stands for a step that never comes. It is the largest int32."""

RECOVERY = 1000.0
"""A species that climbs back to this multiple of a default threshold has only dipped.

That level is a thousandth of the species' own scale. One that is dying out seldom regains so much.
"""

_BETA = 0.5825971579390107
# The correction holds for short steps, but noise that reaches 0 has an unbounded variance per head.
_LARGEST_STEP_VARIANCE = 1.0
# To find a species' noise at its threshold, it is put there while the others stay as they are. That
# adds a copy of the noise to the program for each species. With more, all are put there at once.
_MOST_SPECIES_PLACED_ALONE = 4


class _Record(NamedTuple):
    steps: list[Array]  # for each species, the number of steps until its passage, or NEVER
    is_sound: Array  # whether the path has not failed so far


def _step_if_below(totals: Sequence[Array], level: float, step: Array) -> list[Array]:
    """For each species, return `step` if its total is below the level, and else NEVER."""
    # NEVER has every bit that a step can have, so this is where(total < level, step, NEVER). XLA
    # compiles that choice to a masked store, which is slow on a CPU without AVX-512 (JAX 0.10.2).
    # A sweep of geometric Brownian motion then takes 1.35 times as long.
    return [step | jnp.where(total < level, 0, NEVER) for total in totals]


class FirstPassages(StepRecorder):
    """The partial record holds each species' first passage within one interval."""

    def _if_counted(self, columns: Sequence[Array]) -> list[Array]:
        """Put 0 in the place of each stage that does not count towards its species' total."""
        structure = self.setup.structure
        watched = self.setup.plan.outputs.watched_stages
        if not watched:
            return list(columns)
        is_counted = []
        for _, stages in structure.species:
            counted = set(stages).intersection(watched) or stages
            is_counted += [stage in counted for stage in stages]
        masks = self.setup.columns.of(is_counted, bool)
        return [jnp.where(mask, column, 0) for mask, column in zip(masks, columns, strict=True)]

    def _scale_factors(self, thresholds: Sequence[Array], units: Sequence[Array]) -> list[Array]:
        """For each column, return 2**unit divided by its species' threshold."""
        by_column = self.setup.columns.spread(lax.stop_gradient(thresholds))
        factors = []
        for threshold, unit in zip(map(Wide.of, by_column), units, strict=True):
            factors.append(Wide(1 / threshold.mantissa, unit - threshold.exponent, False).at())
        return factors

    def _totals(self, mantissas: Sequence[Array], factors: Sequence[Array]) -> list[Array]:
        """Return each species' total, from its columns' mantissas and `_scale_factors`."""
        return self.setup.columns.totals(self._if_counted(list(map(mul, mantissas, factors))))

    def _uncorrected_totals(self, state: State) -> list[Array]:
        """Return each species' total in multiples of its true threshold."""
        exponents = [density.exponent for density in state]
        factors = self._scale_factors(self.setup.thresholds, exponents)
        return self._totals([density.mantissa for density in state], factors)

    def _placed_at_thresholds(self, interval: Interval, places: Sequence[int]) -> Densities:
        """Return the interval's first densities, with these columns scaled to their thresholds."""
        totals = self.setup.columns.spread(self._uncorrected_totals(interval.state))
        u = list(interval.arithmetic.initial)
        for i in places:
            u[i] = interval.arithmetic.times(u[i], 1 / jnp.where(totals[i] > 0, totals[i], 1))
        return u

    def _stage_fractions(self, state: State) -> list[Array | int]:
        """Return each column's fraction of its species' total."""
        structure = self.setup.structure
        columns = self.setup.columns
        if len(structure.species) == len(structure.states):
            return [1] * len(state)
        if self.setup.plan.outputs.watched_stages:
            counted = self._if_counted([density.mantissa for density in state])
            state = [Wide(m, x.exponent, m == 0) for m, x in zip(counted, state, strict=True)]
        totals = columns.sums(state)
        mantissas = columns.spread([jnp.where(x.mantissa > 0, x.mantissa, 1) for x in totals])
        exponents = columns.spread([total.exponent for total in totals])
        return [
            density.at(exponent) / mantissa
            for density, mantissa, exponent in zip(state, mantissas, exponents, strict=True)
        ]

    def _step_variances(self, interval: Interval) -> list[Array]:
        """Return σ² h for each species: the variance that one substep gives its log total."""
        setup = self.setup
        columns = setup.columns
        h = setup.time_grid.h / (1 + interval.first_time.cuts_per_step)
        fractions = self._stage_fractions(interval.state)
        noise_reads_states = setup.has_moves or not setup.rates.has_proportional_noise

        variances = []
        for places in columns.groups:  # These are the places of one species' columns.
            u: Densities = interval.arithmetic.initial
            if noise_reads_states:  # The noise that matters for a passage is that at the threshold.
                is_alone = len(columns.groups) <= _MOST_SPECIES_PLACED_ALONE
                u = self._placed_at_thresholds(interval, places if is_alone else range(len(u)))
            substep = setup.substep(
                interval.arithmetic, u, interval.first_time.start, h, interval.p
            )
            has_stages = len(places) > 1 or columns.in_arrays
            stages = {i: fractions[i] if has_stages else 1 for i in places}
            per_unit_time = sum(term.variance(substep, stages) for term in setup.terms)
            variance = columns.sum_within_species(jnp.asarray(per_unit_time)) * h
            if noise_reads_states:
                variance = jnp.fmin(variance, _LARGEST_STEP_VARIANCE)
            variances.append(variance)
        return variances

    def _continuity_corrections(self, interval: Interval) -> list[Array]:
        """Return the factor by which each species' threshold is raised, for one interval."""
        setup = self.setup
        noise_reaches_zero = bool(setup.crossings) or any(setup.structure.noise_reaches_zero)
        corrections = []
        for variance in self._step_variances(interval):
            shift = _BETA * jnp.sqrt(jnp.maximum(variance, 0))
            # Noise that reaches 0 is more nearly constant in the density than in its logarithm.
            corrections.append(1 + shift if noise_reaches_zero else jnp.exp(shift))
        return corrections

    def start(self, beginning: Beginning) -> _Record:
        totals = self._uncorrected_totals(beginning.start)
        return _Record(_step_if_below(totals, 1, jnp.int32(0)), is_sound=jnp.asarray(True))

    def open(self, record: _Record) -> list[Array]:
        return [jnp.full_like(steps, NEVER) for steps in record.steps]

    def _totals_at_end(
        self, report: StepReport, totals_of: Callable[[Densities], list[Array]]
    ) -> list[Array]:
        """Return the totals at the time when a substep ends, before any event.

        A merged drift runs on past that time, which is then half way through it.
        """
        drift = report.drifts[-1]
        fraction = jnp.where(drift.h > report.time.length / 2, 0.5, 1)
        pairs = zip(totals_of(drift.start), totals_of(drift.predicted), strict=True)
        return [first + fraction * (last - first) for first, last in pairs]

    def updater(self, interval: Interval) -> Update:
        setup = self.setup
        arithmetic = interval.arithmetic
        corrections = self._continuity_corrections(interval)
        raised_thresholds = list(map(mul, setup.thresholds, corrections))
        factors = self._scale_factors(raised_thresholds, arithmetic.units)

        def totals_of(u: Densities) -> list[Array]:
            """Each species' total, in multiples of its raised threshold."""
            return self._totals(arithmetic.floats(u), factors)

        def update(passages: Sequence[Array], report: StepReport) -> list[Array]:
            steps_taken = report.time.step + 1
            totals = totals_of(report.after_noise)
            # An explicit step ends with its noise, and revision 1 looked no further.
            if report.drifts and setup.plan.method.revision > 1:
                uncorrected = map(mul, totals, corrections)
                totals = list(map(jnp.fmin, uncorrected, self._totals_at_end(report, totals_of)))
            return list(map(jnp.minimum, passages, _step_if_below(totals, 1, steps_taken)))

        return update

    def close(
        self, record: _Record, passages: Sequence[Array], interval: Interval, end: Path
    ) -> _Record:
        setup = self.setup
        is_sound = end.status == Status.OK
        totals = self._uncorrected_totals(end.u)

        # The interval's last drift may take a total below 0. The path then fails, and no later step
        # would record the passage.
        last_step = interval.first_time.step + setup.plan.method.renormalise_every
        last_step = jnp.clip(last_step, 0, setup.time_grid.steps)
        passages = list(map(jnp.minimum, passages, _step_if_below(totals, 0, last_step)))

        steps = []
        for earlier, latest, total, is_default in zip(
            record.steps, passages, totals, setup.thresholds_are_default, strict=True
        ):
            first = jnp.where(record.is_sound, jnp.minimum(earlier, latest), earlier)
            has_recovered = is_default & is_sound & (total > RECOVERY)
            steps.append(jnp.where(has_recovered, NEVER, first))
        return _Record(steps, is_sound)

    def result(self, record: _Record, now: Observation) -> dict[str, Any]:
        """Return the times of the passages, or inf. A species that is below now has passed too."""
        stacked = self.setup.columns.stacked
        recorded = stacked(record.steps)
        at_present = stacked(_step_if_below(self._uncorrected_totals(now.state), 1, now.step))
        steps = jnp.where(record.is_sound, jnp.minimum(recorded, at_present), recorded)
        times = steps * lax.stop_gradient(self.setup.time_grid.h)
        return {"extinction_time": jnp.where(steps <= now.step, times, jnp.inf)}
