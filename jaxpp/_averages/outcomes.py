"""The outcome of each long-run average, once its paths have been run."""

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
from .average_estimator import AverageEstimator, is_heavy
from .samples import Sample

HEAVY = "infinite or heavy-tailed"


def _differs_between_paths(sample: Sample) -> np.ndarray:
    """For each output, whether each path keeps an average of its own, as at several attractors."""
    early, late = (half.sum(axis=1) for half in np.split(sample.plain, 2, axis=1))
    total = early + late
    change = 2 * (late - early)
    return paths_keep_own_means(
        total.std(axis=0), change.std(axis=0), abs(total).mean(axis=0), len(total)
    )


def sample_outcomes(
    gauge: AverageEstimator, sample: Sample, community: LongRunCommunity
) -> AdaptiveAlgorithm[np.ndarray]:
    """Give each output the community's outcome, unless the sample shows what pilots have missed."""
    outcomes = community.outcomes(gauge.expression)
    measured = np.isin(outcomes, ANSWERED) & (outcomes != DIES_OUT)
    if sample.failed.any():
        outcomes[np.isin(outcomes, ANSWERED)] = FAILED
        return outcomes
    if sample.strayed.any() and not (yield from community.dips_recover()):
        outcomes[measured] = UNSETTLED
        return outcomes

    with np.errstate(all="ignore"):
        is_infinite = ~np.isfinite(sample.plain.sum(axis=1)).all(axis=0)
        has_heavy_tail = is_heavy(sample.sizes.reshape(-1, len(outcomes)).T)
        differs = measured & _differs_between_paths(sample)
    outcomes[measured & (is_infinite | has_heavy_tail)] = HEAVY

    # Paths that mix slowly differ throughout a run, although they share one law.
    if differs.any() and not gauge.settled.mixes_slowly:
        if gauge.expression is None:
            differs = measured & downstream(gauge.step_choice.run.structure, differs)
        outcomes[differs] = DEPENDS_ON_CHANCE if gauge.step_choice.is_noisy else DEPENDS_ON_START
    return outcomes
