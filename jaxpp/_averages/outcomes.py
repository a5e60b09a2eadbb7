"""Decide from the paths of an estimate whether each long-run average exists.

The pilots give each average a first outcome, such as "settled" or "dies out". The estimate's own
paths are more numerous, and may show what the pilots missed: a failure, a loss, a tail too heavy
for a mean, or several attractors.
"""

import numpy as np

from .._estimators.diagnostics import paths_keep_own_means
from .._estimators.influence import downstream
from .._execution.adaptive import AdaptiveAlgorithm
from .._persistence.fates import DEPENDS_ON_CHANCE, DIES_OUT
from .._persistence.long_run_community import (
    ANSWERED,
    DEPENDS_ON_START,
    FAILED,
    UNSETTLED,
    LongRunCommunity,
)
from .average_estimator import AverageEstimator
from .samples import Sample

HEAVY = "infinite or heavy-tailed"

# A tail is judged on these fractions of the samples, and on no fewer than so many.
_WIDE_TAIL = 0.005
_FAR_TAIL = 0.001
_FEWEST_IN_A_TAIL = 8
# It is heavy if its index is under both of these. The wide tail is less noisy but says less about
# the limit, so it must show the heaviness more clearly.
_WIDE_TAIL_INDEX = 1.5
_FAR_TAIL_INDEX = 2


def has_heavy_tail(magnitudes: np.ndarray) -> np.ndarray:
    """Test whether a quantity's tail is too heavy for its mean to have an error bar.

    If P(X > x) falls like x^−α, the variance is infinite for α ≤ 2, and so is the mean for α ≤ 1.
    Hill's estimator of 1 / α is the mean of ln(X / X_k) over the k largest samples (Hill 1975, "A
    simple general approach to inference about the tail of a distribution").

    Args:
        magnitudes: Samples of the absolute value of each output, (outputs, samples).
    """
    descending = np.sort(magnitudes, axis=1)[:, ::-1]
    logs = np.log(np.maximum(descending, np.finfo(float).tiny))
    wide_count = max(_FEWEST_IN_A_TAIL, int(_WIDE_TAIL * magnitudes.shape[1]))
    far_count = max(_FEWEST_IN_A_TAIL, int(_FAR_TAIL * magnitudes.shape[1]))

    def inverse_index(count: int) -> np.ndarray:
        return logs[:, :count].mean(axis=1) - logs[:, count]

    # A quantity that is nearly always 0, as the indicator of a rare event is, shows no such tail.
    has_tail = descending[:, wide_count] > 0
    wide_is_heavy = inverse_index(wide_count) > 1 / _WIDE_TAIL_INDEX
    far_is_heavy = inverse_index(far_count) > 1 / _FAR_TAIL_INDEX
    return has_tail & wide_is_heavy & far_is_heavy


def _differs_between_paths(sample: Sample) -> np.ndarray:
    """For each output, test whether each path keeps its own average, as at several attractors."""
    first_half, second_half = np.split(sample.plain, 2, axis=1)
    early = first_half.sum(axis=1)
    late = second_half.sum(axis=1)
    averages = early + late
    # Each half's own average is twice its part of the whole.
    change = 2 * (late - early)
    return paths_keep_own_means(
        averages.std(axis=0), change.std(axis=0), abs(averages).mean(axis=0), len(averages)
    )


def sample_outcomes(
    estimator: AverageEstimator, sample: Sample, community: LongRunCommunity
) -> AdaptiveAlgorithm[np.ndarray]:
    """Give each output the community's outcome, unless the sample shows that to be wrong."""
    outcomes = community.outcomes(estimator.expression)
    is_answered = np.isin(outcomes, ANSWERED)
    is_measured = is_answered & (outcomes != DIES_OUT)
    if sample.failed.any():
        outcomes[is_answered] = FAILED
        return outcomes
    if sample.strayed.any():
        dips_recover = yield from community.dips_recover()
        if not dips_recover:
            outcomes[is_measured] = UNSETTLED
            return outcomes

    with np.errstate(all="ignore"):
        is_infinite = ~np.isfinite(sample.plain.sum(axis=1)).all(axis=0)
        is_heavy = has_heavy_tail(sample.magnitudes.reshape(-1, len(outcomes)).T)
        differs = is_measured & _differs_between_paths(sample)
    outcomes[is_measured & (is_infinite | is_heavy)] = HEAVY

    # Paths that mix slowly differ throughout a run, although they share one law.
    if differs.any() and not estimator.report.mixes_slowly:
        step_choice = estimator.step_choice
        if estimator.expression is None:
            differs = is_measured & downstream(step_choice.run.structure, differs)
        outcomes[differs] = DEPENDS_ON_CHANCE if step_choice.is_noisy else DEPENDS_ON_START
    return outcomes
