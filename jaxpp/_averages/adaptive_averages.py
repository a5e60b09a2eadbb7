"""Long-run averages and their slopes at one set of parameters, refined to a relative tolerance.

Pilot runs first find out which species persist, and how long they need to become stationary. Then
each round runs a sample of paths, estimates every part of the error, and changes the one setting
that lowers the worst error most. That may be the number of paths, the horizon, the time step, the
precision, or the step of a finite difference (a stencil).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._estimators.cases import Case, CaseJob
from .._estimators.error_budget import ErrorBudget, sampling_budget
from .._estimators.goal import Goal
from .._estimators.refinement import MOST_PATHS, Setting, next_setting
from .._estimators.step_choice import in_float64, rescaled, whole_blocks
from .._execution.adaptive import AdaptiveAlgorithm, TimeSettings, in_phase
from .._persistence.long_run_community import (
    ANSWERED,
    FAILED,
    UNSETTLED,
    LongRunCommunity,
    find_long_run_community,
)
from .average_errors import (
    average_errors,
    parameter_rounding,
    plain_rounding,
    reference_sizes,
    typical_sizes,
    unseen_event_sizes,
)
from .average_estimator import AverageEstimator
from .outcomes import sample_outcomes
from .samples import Sample, Sampler, Stencil

# A longer window has no more saved points, so the generator's control gains only from more paths.
_MOST_PATHS_WITH_GENERATOR = 4096
# In a window of so many steps the saved points lie far apart, and a shorter window does as well.
_LONG_WINDOW = 32 * 1024
_WINDOW_SHORTENING = 4

# A sample and the two runs that find its step's bias take at most these multiples of its own work.
# The runs have 1/2 and 1/4 of its steps, or 2 and 4 times as many if the user has given the step.
_WORK_WITH_COARSER_RUNS = 2
_WORK_WITH_FINER_RUNS = 7

# If paths fail, the time step is divided by this factor, so many times at most.
_STEP_DIVISOR = 4
_RETRIES = 2
# Rounding may take this fraction of the tolerance before we turn to float64.
_ROUNDING_FRACTION = 0.25

# A control variate is biased if its mean exceeds so many standard errors, plus this fraction of
# the average. The fraction leaves room for the plain mean's own, larger bias from the time step.
_BIASED_CONTROL_ERRORS = 5
_BIASED_CONTROL_FRACTION = 0.1

# Near a threshold a resident's mean density is proportional to the parameter's distance from it.
# A stencil that moves the log of no such mean by more than this covers a third of that distance.
_MOST_DISPLACEMENT = 0.4
# A stencil is narrowed by at most this factor in one round, since beyond a threshold the
# displacement no longer tells how far. We give up at the second number times the usual step.
_MOST_NARROWING = 16
_NARROWEST = 2.0**-32
# A stencil is halved if its own error is over this fraction of the total, so many times at most.
_TRUNCATION_FRACTION = 0.3
_MOST_HALVINGS = 6
# While the sample is too small, the step's bias must be this many times as significant as usual
# before the step is halved. A halving doubles the cost of all later runs, and among several outputs
# one often shows a bias by chance.
_DOUBT_IN_A_SMALL_SAMPLE = 2


class Differences(NamedTuple):
    """How to take the slopes.

    Attributes:
        stencils: For each parameter, the function from a fraction of its usual step to a stencil.
        step_is_given: Whether the user chose the step. It is then narrowed only as far as a nearby
            threshold demands.
    """

    stencils: Sequence[Callable[[float], Stencil]]
    step_is_given: bool


class Averages(NamedTuple):
    """The averages and their slopes at one set of parameters.

    Attributes:
        outcomes: For each output, "settled" or another outcome, (outputs,).
        value: The averages, and then a row of slopes for each parameter, (1 + parameters, outputs).
        se: Their standard errors.
        error: 95% bounds on their errors, with the biases.
        target: The errors that were asked for.
        times: The step, burn-in and window of the last run.
        paths: Its number of paths.
        failed: How many of those failed.
        steps: The step of each parameter's finite difference, (parameters,).
        no_events: For each output, whether it changes only in events that no path has met.
    """

    outcomes: np.ndarray
    value: np.ndarray
    se: np.ndarray
    error: np.ndarray
    target: np.ndarray
    times: TimeSettings
    paths: int
    failed: int
    steps: np.ndarray
    no_events: np.ndarray


def unanswered(
    outcomes: np.ndarray, slopes: int, times: TimeSettings, paths: int = 0, failed: int = 0
) -> Averages:
    """Return a result with NaN for each average, and for so many slopes of each."""
    blank = np.full((1 + slopes, len(outcomes)), np.nan)
    return Averages(
        outcomes=outcomes,
        value=blank,
        se=blank,
        error=blank,
        target=blank,
        times=times,
        paths=paths,
        failed=failed,
        steps=np.full(slopes, np.nan),
        no_events=np.zeros(len(outcomes), bool),
    )


def _first_times(estimator: AverageEstimator) -> TimeSettings:
    """Start with the times of the last pilot, or with a shorter run if the generator serves.

    The generator's control removes most of the start's bias, so it needs less burn-in too.
    """
    times = estimator.report.times
    step_choice = estimator.step_choice
    may_shorten = estimator.generator_serves_all and "t1" in step_choice.goal.free
    if not may_shorten or times.window_steps < _LONG_WINDOW:
        return times
    first = step_choice.first_times
    least_burn_steps = math.ceil(first.burn_steps * first.h / times.h)
    burn_steps = max(times.burn_steps // _WINDOW_SHORTENING, least_burn_steps)
    return times._replace(
        burn_steps=whole_blocks(burn_steps), window_steps=times.window_steps // _WINDOW_SHORTENING
    )


def _control_is_biased(sample: Sample) -> np.ndarray:
    """For each output, test whether its control variate has a mean, which it must not."""
    with np.errstate(all="ignore"):
        control = (sample.parts[:, :, 0] - sample.plain).sum(axis=1)
        noise = sampling_budget(control).sampling_error(z=_BIASED_CONTROL_ERRORS)
        size = abs(sample.plain.sum(axis=1)).mean(axis=0)
        # A control that is NaN fails this comparison, and so counts as biased.
        is_near_zero = abs(control.mean(axis=0)) <= noise + _BIASED_CONTROL_FRACTION * size
        return ~is_near_zero & np.isfinite(size)


class _Refinement:
    """Lowers the largest part of the worst error, until all are met or nothing more can help."""

    def __init__(self, estimator: AverageEstimator, rtol: float, differences: Differences) -> None:
        self.estimator = estimator
        self.goal = estimator.step_choice.goal
        self.rtol = rtol
        self.differences = differences
        self.setting = Setting(_first_times(estimator), self.goal.paths)
        # Without noise, rounding would be the largest error.
        self.needs_float64 = not estimator.step_choice.is_noisy
        self.retries_left = _RETRIES if "dt" in self.goal.free else 0
        self.halvings = 0
        self.repeated_work = 0
        self._start_sample(np.ones(len(differences.stencils)))

    def run(self, community: LongRunCommunity) -> AdaptiveAlgorithm[Averages]:
        """Refine the averages of a community that has reached its stationary law."""
        if "paths" not in self.goal.free and not self.goal.may_start(self.setting.work):
            # The user's number of paths was within reach until the pilots lengthened the run.
            return self._unanswered(UNSETTLED)

        while True:
            self._choose_precision()
            yield from self.estimator.refit_for(self.setting.times.h)
            sample = yield from self.sampler.sample(*self.setting, with_magnitudes=True)

            # Each of these repairs makes the sample obsolete, so we then draw another.
            if self._narrow_stencils(sample):
                if self.step_fractions.min() < _NARROWEST:
                    return self._unanswered(FAILED, sample)
                if not self._affords_repeat():
                    return self._unanswered(UNSETTLED, sample)
                continue
            if sample.failed.any() and self._shorten_time_step():
                continue
            outcomes = yield from sample_outcomes(self.estimator, sample, community)
            is_answered = np.isin(outcomes, ANSWERED)
            if not is_answered.any():
                return self._unanswered(outcomes, sample)
            if self._drop_biased_controls(sample, is_answered):
                if not self._affords_repeat():
                    return self._unanswered(UNSETTLED, sample)
                continue

            averages, errors = yield from self._estimate(sample, outcomes)
            if not self._improve(averages, errors):
                return averages
            factor = _WORK_WITH_COARSER_RUNS if "dt" in self.goal.free else _WORK_WITH_FINER_RUNS
            if not self.goal.affords(factor * self.sampler.work(self.setting)):
                return averages

    def _start_sample(self, step_fractions: np.ndarray) -> None:
        """Start a new sample, with these fractions of the stencils' usual steps."""
        self.step_fractions = step_fractions
        pairs = zip(self.differences.stencils, step_fractions, strict=True)
        stencils = [make_stencil(fraction) for make_stencil, fraction in pairs]
        self.sampler = Sampler(self.estimator, stencils)

    def _affords_repeat(self) -> bool:
        """Tell whether an obsolete sample may be drawn again.

        There is no answer without it, so all repeats together may overdraw as a first run may.
        """
        work = self.sampler.work(self.setting)
        self.repeated_work += work
        return self.goal.affords(work) or self.goal.may_start(self.repeated_work)

    def _choose_precision(self) -> None:
        """Turn to float64 where float32 would use up a good part of the tolerance."""
        times = self.estimator.step_choice.with_numerics(self.setting.times)
        in_default_precision = times._replace(use_float64=False)
        allowed = _ROUNDING_FRACTION * self.rtol
        uses_plain_sums = not self.estimator.generator_serves_all
        if uses_plain_sums and plain_rounding(in_default_precision) > allowed:
            self.needs_float64 = True
        if parameter_rounding(self.sampler.stencils, in_default_precision).max() > allowed:
            self.needs_float64 = True
        if self.needs_float64:
            times = in_float64(times)
        self.setting = self.setting._replace(times=times)

    def _narrow_stencils(self, sample: Sample) -> bool:
        """Narrow each stencil that may reach across a threshold, and say whether there was one."""
        # The first path runs at all shifts, while later ones may leave out the farthest.
        displacement = np.maximum(sample.displacement.mean(axis=0), sample.displacement[0])
        is_wide = displacement > _MOST_DISPLACEMENT
        if not is_wide.any():
            return False
        narrowing = 2 ** np.ceil(np.log2(displacement[is_wide] / _MOST_DISPLACEMENT))
        step_fractions = self.step_fractions.copy()
        step_fractions[is_wide] /= np.minimum(narrowing, _MOST_NARROWING)
        self._start_sample(step_fractions)
        return True

    def _shorten_time_step(self) -> bool:
        """After paths have failed, take a shorter time step, and say whether that was allowed."""
        finer = self.setting._replace(times=rescaled(self.setting.times, _STEP_DIVISOR))
        if not self.retries_left or not self.goal.affords(self.sampler.work(finer)):
            return False
        self.retries_left -= 1
        self.setting = finer
        return True

    def _drop_biased_controls(self, sample: Sample, is_answered: np.ndarray) -> bool:
        """Turn to plain means where the generator's control is biased, and say whether it is."""
        estimator = self.estimator
        is_biased = estimator.uses_generator & is_answered & _control_is_biased(sample)
        if not is_biased.any():
            return False
        estimator.uses_generator = estimator.uses_generator & ~is_biased
        # Plain means need the pilot's full burn-in and window again.
        self.setting = self.setting._replace(times=estimator.report.times)
        self._start_sample(self.step_fractions)
        return True

    def _estimate(
        self, sample: Sample, outcomes: np.ndarray
    ) -> AdaptiveAlgorithm[tuple[Averages, ErrorBudget]]:
        """Return the sample's estimates with their total errors, and the parts of those errors."""
        times = self.setting.times
        stencils = self.sampler.stencils
        is_answered = np.isin(outcomes, ANSWERED)
        event_sizes = np.where(is_answered, unseen_event_sizes(self.estimator, sample), 0)
        no_events = event_sizes > 0
        value, errors = yield from average_errors(self.sampler, sample, times, event_sizes)

        value = np.where(is_answered, value, np.nan)
        with np.errstate(all="ignore"):
            target = self.rtol * reference_sizes(value, typical_sizes(sample, value), stencils)
            # An event that no path has met is sought until its chance is known to be under rtol.
            # The slopes of that chance have no target.
            target[0] = np.maximum(target[0], self.rtol * event_sizes)
            target[1:, no_events] = np.inf
            averages = Averages(
                outcomes=outcomes,
                value=value,
                se=np.where(is_answered, errors.small_sample_se(), np.nan),
                error=np.where(is_answered, errors.total(), np.nan),
                target=target,
                times=times,
                paths=self.setting.paths,
                failed=0,
                steps=np.array([stencil.step for stencil in stencils]),
                no_events=no_events,
            )
        return averages, errors

    def _improve(self, averages: Averages, errors: ErrorBudget) -> bool:
        """Change whatever lowers the worst error most. Return False if there is no such change."""
        is_unmet = averages.error > averages.target
        if not is_unmet.any():
            return False
        with np.errstate(all="ignore"):
            excess = np.where(is_unmet, averages.error / averages.target, 0)
        estimate, output = map(int, np.unravel_index(np.argmax(excess), excess.shape))
        worst = (estimate, output)
        target = float(averages.target[worst])
        uses_generator = self.estimator.uses_generator[output]

        # A finite difference magnifies the rounding of its averages.
        float64_would_help = not (self.needs_float64 or uses_generator)
        if errors.rounding[worst] > _ROUNDING_FRACTION * target and float64_would_help:
            self.needs_float64 = True
            return True

        is_curved = is_unmet & (errors.truncation > _TRUNCATION_FRACTION * averages.error)
        may_halve = self.halvings < _MOST_HALVINGS and not self.differences.step_is_given
        if is_curved[worst] and may_halve:
            self.halvings += 1
            parameter_is_curved = is_curved[1:].any(axis=1)
            self._start_sample(self.step_fractions / np.where(parameter_is_curved, 2, 1))
            return True

        most_paths = _MOST_PATHS_WITH_GENERATOR if uses_generator else MOST_PATHS
        worst_errors = errors.entry(worst)
        if self.goal.free & {"paths", "t1"} and worst_errors.sampling_error() > target:
            # The sample has to grow anyway, and will then show a doubtful bias more clearly.
            noise_of_bias = _DOUBT_IN_A_SMALL_SAMPLE * worst_errors.step_bias_se
            worst_errors = worst_errors._replace(step_bias_se=noise_of_bias)
        setting = next_setting(self.goal, self.setting, worst_errors, target, most_paths)
        if setting is None:
            return False
        self.setting = setting
        return True

    def _unanswered(self, outcomes: np.ndarray | str, sample: Sample | None = None) -> Averages:
        """Return a result without numbers. A single outcome stands for all outputs."""
        return unanswered(
            outcomes=np.full(len(self.estimator.uses_generator), outcomes, object),
            slopes=len(self.step_fractions),
            times=self.setting.times,
            paths=0 if sample is None else len(sample.failed),
            failed=0 if sample is None else int(sample.failed.sum()),
        )


@in_phase("measuring averages")
def long_run_averages(
    goal: Goal, case: Case, job: CaseJob, rtol: float, has_start: bool, differences: Differences
) -> AdaptiveAlgorithm[Averages]:
    """Find the long-run averages of the job's expression, or of the states, and their slopes.

    Args:
        goal: The settings that may be chosen, and the budget.
        case: The model at one set of parameters, with every state present.
        job: What each simulation records.
        rtol: The relative error to reach.
        has_start: Whether the user gave a start. Averages that depend on it are then answered too.
        differences: How to take the slopes.
    """
    community = yield from find_long_run_community(goal, case, job, has_start)
    outcomes = community.outcomes(job.expression)
    if not np.isin(outcomes, ANSWERED).any():
        return unanswered(outcomes, len(differences.stencils), community.pilots.times)
    estimator = AverageEstimator(community.step_choice, community.pilots, job.expression)
    yield from estimator.fit_controls()
    return (yield from _Refinement(estimator, rtol, differences).run(community))
