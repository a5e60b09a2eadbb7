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
        is_heavy = sample.tails().are_heavy
        differs = is_measured & _differs_between_paths(sample)
    outcomes[is_measured & (is_infinite | is_heavy)] = HEAVY

    # Paths that mix slowly differ throughout a run, although they share one law.
    if differs.any() and not estimator.report.mixes_slowly:
        step_choice = estimator.step_choice
        if estimator.expression is None:
            differs = is_measured & downstream(step_choice.run.structure, differs)
        outcomes[differs] = DEPENDS_ON_CHANCE if step_choice.is_noisy else DEPENDS_ON_START
    return outcomes
