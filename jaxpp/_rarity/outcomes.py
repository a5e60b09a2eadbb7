"""The outcome of each long-run average, once its paths have been run."""

import numpy as np

from .diagnostics import remembers
from .fates import CHANCE, DIES
from .gauge import Gauge, is_heavy
from .presence import FAILED, FROM_U0, SETTLED, START
from .samples import Sample

HEAVY = "infinite or heavy-tailed"
ANSWERED = (SETTLED, FROM_U0, DIES)
"""The outcomes that come with a number."""


def sample_outcomes(gauge: Gauge, sample: Sample, outcome: str) -> np.ndarray:
    """Give each output the pilots' outcome, unless the sample shows what they have missed."""
    outcomes = np.full(sample.plain.shape[-1], outcome, object)
    if sample.failed.any() or sample.strayed.any():
        return np.full_like(outcomes, FAILED if sample.failed.any() else CHANCE)
    with np.errstate(all="ignore"):
        early, late = (x.sum(axis=1) for x in np.split(sample.plain, 2, axis=1))
        whole = early + late
        spreads = whole.std(axis=0), 2 * (late - early).std(axis=0)
        several = remembers(*spreads, abs(whole).mean(axis=0), len(whole))
        sizes = sample.sizes.reshape(-1, len(outcomes)).T
        outcomes[is_heavy(sizes) | ~np.isfinite(whole).all(axis=0)] = HEAVY
    if several.any() and not gauge.settled.slow:
        outcomes[:] = CHANCE if gauge.clocks.is_noisy else START
    if not gauge.expression:
        outcomes[~gauge.kept] = DIES
    return outcomes
