"""Long-run averages and their slopes at one set of parameters, refined to a relative tolerance."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._estimators.cases import Case, CaseJob
from .._estimators.error_budget import ErrorBudget, sampling_budget
from .._estimators.goal import Goal
from .._estimators.refinement import MOST_PATHS, Setting, next_setting
from .._estimators.step_choice import rescaled
from .._execution.adaptive import AdaptiveAlgorithm, TimeSettings
from .._persistence.long_run_community import (
    ANSWERED,
    FAILED,
    UNSETTLED,
    LongRunCommunity,
    find_long_run_community,
)
from .._random.keys import BLOCK
from .average_errors import (
    average_errors,
    parameter_rounding,
    plain_rounding,
    unseen_event_sizes,
    yardsticks,
)
from .average_estimator import AverageEstimator
from .outcomes import sample_outcomes
from .samples import Sample, Sampler, Stencil

# A longer window has no more saved points, so the generator's control gains only from more paths.
_MOST_PATHS_WITH_GENERATOR = 4096
_LONG_WINDOW = 32 * 1024  # steps, from which the saved points lie far apart
_RETRIES = 2  # at a quarter of the step each time, if paths fail

# Near a threshold a resident's mean density is proportional to the parameter's distance from it.
# A stencil that moves the log of no such mean by more than this covers a third of that distance.
_MOST_DISPLACEMENT = 0.4
_MOST_NARROWING = 16  # in one round; beyond a threshold, the displacement no longer tells how far
_NARROWEST = 2.0**-32  # of the usual step
# A stencil is halved if its own error is this part of the total, so many times at most.
_TRUNCATION_SHARE = 0.3
_MOST_HALVINGS = 6


class Differences(NamedTuple):
    """How to take the slopes."""

    # For each parameter, the function from a fraction of its usual step to a stencil.
    stencils: Sequence[Callable[[float], Stencil]]
    step_is_given: bool  # it is then narrowed only as far as a threshold demands


class Averages(NamedTuple):
    """The averages and their slopes, in arrays of the shape (1 + parameters, outputs)."""

    outcomes: np.ndarray  # (outputs,)
    value: np.ndarray
    se: np.ndarray
    error: np.ndarray
    target: np.ndarray  # the error that was asked for
    times: TimeSettings
    paths: int
    failed: int
    steps: np.ndarray  # of the differences, (parameters,)
    no_events: np.ndarray  # for each output: it changes only in events that no path has met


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


def _first_clock(gauge: AverageEstimator) -> TimeSettings:
    """Start on the clock of the pilot that settled, or a quarter of it if the generator serves.

    That control takes away most of the start's bias, and gains from saved points that lie closer.
    """
    times = gauge.settled.times
    step_choice = gauge.step_choice
    if (
        not gauge.is_helped
        or "t1" not in step_choice.goal.free
        or times.window_steps < _LONG_WINDOW
    ):
        return times
    least_burn = math.ceil(step_choice.first_times.burn_steps * step_choice.first_times.h / times.h)
    burn = max(times.burn_steps // 4, least_burn)
    return times._replace(
        burn_steps=BLOCK * math.ceil(burn / BLOCK), window_steps=times.window_steps // 4
    )


def _control_is_biased(sample: Sample) -> np.ndarray:
    """For each output, whether its control variate is seen to have a mean, which it must not."""
    with np.errstate(all="ignore"):
        control = (sample.best[:, :, 0] - sample.plain).sum(axis=1)
        noise = sampling_budget(control).sampling_error(z=5)
        # The plain mean has the larger bias of the step, for which a tenth of its size leaves room.
        size = abs(sample.plain.sum(axis=1)).mean(axis=0)
        return ~(abs(control.mean(axis=0)) <= noise + 0.1 * size) & np.isfinite(size)


class _Refinement:
    """Lowers the largest part of the worst error, until all are met or nothing more can help."""

    def __init__(self, gauge: AverageEstimator, rtol: float, differences: Differences) -> None:
        self.gauge = gauge
        self.goal = gauge.step_choice.goal
        self.rtol = rtol
        self.differences = differences
        self.setting = Setting(_first_clock(gauge), self.goal.paths)
        self.needs_double = not gauge.step_choice.is_noisy  # no noise hides the rounding
        self.retries = _RETRIES if "dt" in self.goal.free else 0
        self.halvings = 0
        self._use_steps(np.ones(len(differences.stencils)))

    def _use_steps(self, fractions: np.ndarray) -> None:
        """Start a new sample, with these fractions of the differences' usual steps."""
        self.fractions = fractions
        pairs = zip(self.differences.stencils, fractions, strict=True)
        self.sampler = Sampler(self.gauge, [stencil(fraction) for stencil, fraction in pairs])

    def _work(self, setting: Setting) -> int:
        return setting.work * len(self.sampler.shifts)

    def _choose_precision(self) -> None:
        """Turn to float64 where float32 would use up a good part of the tolerance."""
        times = self.gauge.step_choice.with_numerics(self.setting.times)
        single = times._replace(use_float64=False)
        if not self.gauge.is_helped and plain_rounding(single) > self.rtol / 4:
            self.needs_double = True
        if parameter_rounding(self.sampler.stencils, single).max() > self.rtol / 4:
            self.needs_double = True
        if self.needs_double and jnp.result_type(float) != "f8":
            times = times._replace(use_float64=True)
        self.setting = self.setting._replace(times=times)

    def _narrow_stencils(self, sample: Sample) -> bool:
        """Narrow each stencil that may reach across a threshold, and say whether there was one."""
        displacement = sample.displacement.mean(axis=0)
        is_wide = displacement > _MOST_DISPLACEMENT
        if not is_wide.any():
            return False
        narrowing = 2 ** np.ceil(np.log2(displacement[is_wide] / _MOST_DISPLACEMENT))
        fractions = self.fractions.copy()
        fractions[is_wide] /= np.minimum(narrowing, _MOST_NARROWING)
        self._use_steps(fractions)
        return True

    def _shorten_step(self) -> bool:
        """After paths have failed, take a shorter time step if that is allowed."""
        finer = self.setting._replace(times=rescaled(self.setting.times, 4))
        if not self.retries or not self.goal.affords(self._work(finer)):
            return False
        self.retries -= 1
        self.setting = finer
        return True

    def _drop_biased_controls(self, sample: Sample, answered: np.ndarray) -> bool:
        """Turn to plain means where the generator's control fails, and say whether it does."""
        gauge = self.gauge
        is_biased = gauge.helps & answered & _control_is_biased(sample)
        if not is_biased.any():
            return False
        gauge.helps = gauge.helps & ~is_biased
        self.setting = self.setting._replace(times=gauge.settled.times)
        self._use_steps(self.fractions)
        return True

    def _estimate(
        self, sample: Sample, outcomes: np.ndarray
    ) -> AdaptiveAlgorithm[tuple[Averages, ErrorBudget]]:
        """Return the sample's estimates with their total errors, and the parts of those."""
        times, paths = self.setting
        stencils = self.sampler.stencils
        answered = np.isin(outcomes, ANSWERED)
        event_sizes = np.where(answered, unseen_event_sizes(self.gauge, sample), 0)
        value, errors = yield from average_errors(self.sampler, sample, times, event_sizes)

        value = np.where(answered, value, np.nan)
        with np.errstate(all="ignore"):
            typical = np.fmax(sample.sizes.mean(axis=(0, 1)), abs(value[0]))
            target = self.rtol * yardsticks(value, typical, stencils)
            # An event that has not been seen is sought until its chance is known to be under rtol.
            target[0] = np.maximum(target[0], self.rtol * event_sizes)
            target[1:, event_sizes > 0] = np.inf
            averages = Averages(
                outcomes=outcomes,
                value=value,
                se=np.where(answered, errors.small_sample_se(), np.nan),
                error=np.where(answered, errors.total(), np.nan),
                target=target,
                times=times,
                paths=paths,
                failed=0,
                steps=np.array([stencil.step for stencil in stencils]),
                no_events=event_sizes > 0,
            )
        return averages, errors

    def _improve(self, averages: Averages, errors: ErrorBudget) -> bool:
        """Change whatever lowers the worst error the most. False if all are met, or none helps."""
        is_unmet = averages.error > averages.target
        if not is_unmet.any():
            return False
        with np.errstate(all="ignore"):
            excess = np.where(is_unmet, averages.error / averages.target, 0)
        worst = tuple(map(int, np.unravel_index(np.argmax(excess), excess.shape)))
        target = float(averages.target[worst])
        has_generator = self.gauge.helps[worst[1]]

        # A difference magnifies the rounding of its averages.
        if errors.rounding[worst] > target / 4 and not (self.needs_double or has_generator):
            self.needs_double = True
            return True

        is_curved = is_unmet & (errors.truncation > _TRUNCATION_SHARE * averages.error)
        may_halve = self.halvings < _MOST_HALVINGS and not self.differences.step_is_given
        if is_curved[worst] and may_halve:
            self.halvings += 1
            self._use_steps(self.fractions / np.where(is_curved[1:].any(axis=1), 2, 1))
            return True

        most_paths = _MOST_PATHS_WITH_GENERATOR if has_generator else MOST_PATHS
        setting = next_setting(self.goal, self.setting, errors.entry(worst), target, most_paths)
        self.setting = setting or self.setting
        return setting is not None

    def _unanswered(self, outcomes: np.ndarray | str, sample: Sample | None = None) -> Averages:
        outcomes = np.full(len(self.gauge.helps), outcomes, object)
        paths = 0 if sample is None else len(sample.failed)
        failed = 0 if sample is None else int(sample.failed.sum())
        return unanswered(outcomes, len(self.fractions), self.setting.times, paths, failed)

    def run(self, community: LongRunCommunity) -> AdaptiveAlgorithm[Averages]:
        """Refine the averages of a community that has settled."""
        if "paths" not in self.goal.free and not self.goal.may_start(self.setting.work):
            # The user's number of paths was within reach until the pilots lengthened the run.
            return self._unanswered(UNSETTLED)
        while True:
            self._choose_precision()
            sample = yield from self.sampler.at(*self.setting)
            if self._narrow_stencils(sample):
                if self.fractions.min() < _NARROWEST:
                    return self._unanswered(FAILED, sample)
                continue
            if sample.failed.any() and self._shorten_step():
                continue

            outcomes = yield from sample_outcomes(self.gauge, sample, community)
            answered = np.isin(outcomes, ANSWERED)
            if not answered.any():
                return self._unanswered(outcomes, sample)
            if self._drop_biased_controls(sample, answered):
                continue

            averages, errors = yield from self._estimate(sample, outcomes)
            if not self._improve(averages, errors):
                return averages
            # The runs that find the step's bias about double the work.
            if not self.goal.affords(2 * self._work(self.setting)):
                return averages


def long_run_averages(
    goal: Goal, whole: Case, job: CaseJob, rtol: float, has_start: bool, differences: Differences
) -> AdaptiveAlgorithm[Averages]:
    """Find the averages of the job's expression, or of the states, and their slopes."""
    community = yield from find_long_run_community(goal, whole, job, has_start)
    outcomes = community.outcomes(job.expression)
    if not np.isin(outcomes, ANSWERED).any():
        return unanswered(outcomes, len(differences.stencils), community.settled.times)
    gauge = AverageEstimator(community.step_choice, community.settled, job.expression)
    yield from gauge.prepare()
    return (yield from _Refinement(gauge, rtol, differences).run(community))
