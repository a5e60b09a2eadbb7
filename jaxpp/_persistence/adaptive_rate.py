"""Measure one invasion rate, and refine it until its error is small enough or its sign is sure.

1. Pilot runs find how long the residents need to reach their stationary law.
2. A first ensemble gives the rate, its sampling error, and the bias of its finite horizon.
3. Two more runs with other steps give the step's bias, by Richardson's extrapolation.
4. While the total error is too large, its largest part is lowered: by more paths, a longer run or
   a shorter step, as far as the user has left those open. Then we go back to 3.

On a grid most signs are plain. There a pilot's own paths first stand in for step 2. If the
rate then lies far from 0, with the biases of steps 2 and 3 allowed for, no more is run.

Each function here is an adaptive algorithm: a generator that yields the simulations it needs.
"""

import math

import numpy as np

from .._estimators.cases import Case
from .._estimators.error_budget import step_bias
from .._estimators.goal import Goal
from .._estimators.refinement import Setting, next_setting
from .._estimators.stationarity import run_pilots
from .._estimators.step_choice import StepChoice, rescaled
from .._execution.adaptive import AdaptiveAlgorithm, in_phase, run_together
from .._solver.outcome import Status
from .measured_rate import SURE_SIGN, MeasuredRate
from .rate_sampler import RateSampler, RoughSampler

# If paths fail and the step is ours to choose, it is divided by this, up to so many times.
_SHORTENING = 4
_MOST_SHORTENINGS = 4
# The runs that find the step's bias about double the work of a measurement.
_WORK_WITH_STEP_BIAS = 2
# The factors on the number of steps in those runs, each applied once and then twice.
_COARSER = 0.5
_FINER = 2
# A step resolves the model if it is at most this fraction of the fastest time scale.
_RESOLVING_STEP = 0.25
# A verdict needs only a rate's sign, but it also prints the rate. So the step's bias should be
# under this fraction of the rate, unless it is within so many standard errors of 0 and may be mere
# noise.
_PRINTED_BIAS = 0.05
_SIGNIFICANT_BIAS = 2
# A sign is plain if it holds with so many standard errors to spare. That is well over `SURE_SIGN`,
# so that a first, rough look adds next to nothing to the chance of a wrong sign.
_PLAIN_SIGN = 5.0


def _first_measurement(sampler: RateSampler) -> AdaptiveAlgorithm[MeasuredRate]:
    """Measure the rate with the pilots' step, or with a shorter one if paths fail on that."""
    goal = sampler.goal
    times = sampler.step_choice.with_numerics(sampler.pilots.times)
    rate = yield from sampler.measure(Setting(times, goal.paths))
    if "dt" not in goal.free:
        return rate

    for _ in range(_MOST_SHORTENINGS):
        finer = Setting(rescaled(rate.times, _SHORTENING), goal.paths)
        has_failures = np.isin(rate.status, (Status.NUMERICAL, Status.NEGATIVE)).any()
        if not has_failures or not goal.affords(_WORK_WITH_STEP_BIAS * finer.work):
            break
        rate = yield from sampler.measure(finer)
    return rate


def _extrapolated(
    sampler: RateSampler, rate: MeasuredRate, refinement: float
) -> AdaptiveAlgorithm[MeasuredRate]:
    """Add the step's bias, from runs with `refinement` and `refinement`² times the steps."""
    second, third = yield from run_together(
        sampler.measure(Setting(rescaled(rate.times, refinement**power), rate.paths))
        for power in (1, 2)
    )
    bias, gain = step_bias(rate.value, second.value, third.value, refinement, sampler.goal.order)
    bias_se = float(gain) * math.hypot(rate.se, second.se)
    return rate._replace(errors=rate.errors._replace(step_bias=float(bias), step_bias_se=bias_se))


def _with_step_bias(sampler: RateSampler, rate: MeasuredRate) -> AdaptiveAlgorithm[MeasuredRate]:
    """Return the rate with a bound on the bias of its step.

    Coarser runs cost an eighth of finer ones, but give a looser bound, and tell nothing about a
    step that is too long already. So they serve for a step that we chose ourselves. With the user's
    step they serve only if it resolves the model, and if their bound is enough to make the sign
    sure.
    """
    goal = sampler.goal
    if "dt" in goal.free:
        return (yield from _extrapolated(sampler, rate, _COARSER))

    step_resolves_model = rate.times.h * sampler.pilots.fastest_rate <= _RESOLVING_STEP
    if goal.only_signs and step_resolves_model:
        rate = yield from _extrapolated(sampler, rate, _COARSER)
        if rate.sign(goal.z or 0):
            return rate
    return (yield from _extrapolated(sampler, rate, _FINER))


def _sign_will_do(goal: Goal, rate: MeasuredRate) -> bool:
    """Tell whether only the sign is wanted and is sure, and any printed rate is roughly right."""
    if not (goal.only_signs and goal.z and rate.sign(goal.z)):
        return False
    is_printed = goal.points == 1
    if not is_printed or "dt" not in goal.free:
        return True
    errors = rate.errors
    allowed_bias = max(_PRINTED_BIAS * abs(rate.value), _SIGNIFICANT_BIAS * errors.step_bias_se)
    return bool(errors.step_bias <= allowed_bias)


def _has_plain_sign(rate: MeasuredRate) -> bool:
    """Tell whether a rate is far from 0, beyond all of its errors that have been estimated."""
    errors = rate.errors
    # The runs that find the step's bias are rough too, so their noise counts as well.
    step_bias = np.nan_to_num(errors.step_bias, posinf=math.inf) + SURE_SIGN * errors.step_bias_se
    rate = rate._replace(errors=errors._replace(step_bias=step_bias))
    return math.isfinite(rate.value) and bool(rate.sign(_PLAIN_SIGN))


def _rate_with_plain_sign(
    sampler: RoughSampler, *, with_step_bias: bool
) -> AdaptiveAlgorithm[MeasuredRate | None]:
    """Return the rate on a pilot's paths if its sign is plain, and else None."""
    rate = sampler.pilot_rate
    if with_step_bias and _has_plain_sign(rate):
        rate = yield from _with_step_bias(sampler, rate)
    return rate if _has_plain_sign(rate) else None


@in_phase("measuring invasion rates")
def refine_rate(sampler: RateSampler, tolerance: float | None) -> AdaptiveAlgorithm[MeasuredRate]:
    """Measure until the error is within the tolerance, the sign will do, or nothing more can help.

    With no tolerance it measures once, and does not estimate the step's bias.
    """
    goal = sampler.goal
    # The tolerance decides whether float32 is precise enough.
    sampler.step_choice.tolerance = tolerance
    if sampler.pilots.reusable:
        rough = yield from _rate_with_plain_sign(sampler.rough(), with_step_bias=bool(tolerance))
        if rough:
            return rough

    rate = yield from _first_measurement(sampler)
    while tolerance and math.isfinite(rate.value + rate.errors.unsettled_bias):
        rate = yield from _with_step_bias(sampler, rate)
        if rate.error <= tolerance or _sign_will_do(goal, rate):
            break

        # An error of half the rate is enough to make its sign sure.
        target = max(tolerance, abs(rate.value) / 2) if goal.only_signs else tolerance
        setting = next_setting(goal, rate.setting, rate.errors, target)
        if setting is None or not goal.affords(_WORK_WITH_STEP_BIAS * setting.work):
            break
        times = sampler.step_choice.with_numerics(setting.times)
        rate = yield from sampler.measure(Setting(times, setting.paths))
    return rate


def settled_sampler(
    goal: Goal, case: Case, *, drop_lost_residents: bool = True, intact_paths_only: bool = False
) -> AdaptiveAlgorithm[RateSampler]:
    """Run pilots until the residents have settled, and return a sampler of the invader's rate.

    Args:
        goal: The accuracy to reach, the settings that are ours to choose, and the budget.
        case: The residents, the invader and the parameters.
        drop_lost_residents: Leave out of later runs any resident that every pilot path loses.
        intact_paths_only: Count only the paths that keep every resident.
    """
    step_choice = StepChoice(goal, case)
    pilots = yield from run_pilots(
        step_choice, case, removes_lost=drop_lost_residents, intact_only=intact_paths_only
    )
    return RateSampler(step_choice, pilots, intact_paths_only=intact_paths_only)


def measure_rate(
    goal: Goal, case: Case, *, drop_lost_residents: bool = True, intact_paths_only: bool = False
) -> AdaptiveAlgorithm[MeasuredRate]:
    """Measure an invasion rate to the goal's accuracy. See `settled_sampler` for the arguments."""
    sampler = yield from settled_sampler(
        goal, case, drop_lost_residents=drop_lost_residents, intact_paths_only=intact_paths_only
    )
    tolerance = goal.tolerance_at(sampler.pilots.fastest_rate)
    return (yield from refine_rate(sampler, tolerance))
