"""Sort paths by the attractor at which their residents lie, and give the invader's rate at each.

Residents may have several stable states, and paths from one start may end in different ones. The
invader then has no one rate. We cluster the paths by their residents' mean log densities, by
splitting them again and again at a gap that no path crosses.
"""

import math

import numpy as np

from .._estimators.cases import PathSummary
from .._estimators.end_states import classify_ends
from .._estimators.groups import Groups
from .._estimators.stationarity import PilotReport
from .._execution.moments import mean_and_se
from .estimate import Attractor

# A few paths may be just now crossing from one attractor to another, and would hide the gap. So we
# look for it among this fraction of the paths, which move least.
_CALM_FRACTION = 0.97
# A gap in log density counts if it is this many times as wide as paths usually move between the
# window's halves, and if it is also wider than this least gap, which is about 5% in density.
_GAP_OVER_MOVEMENT = 4
_LEAST_GAP = 0.05
# Fewer paths or segments than these cannot show clusters.
_FEWEST_PATHS = 4
_FEWEST_SEGMENTS = 4
# Two attractors have different rates if those are apart by this many standard errors, and by this
# fraction of the rate besides. Without noise the standard errors are 0, and rounding would do.
_SURE_DIFFERENCE = 4
_NEGLIGIBLE_DIFFERENCE = 1e-3


def _dividing_level(early: np.ndarray, late: np.ndarray) -> float | None:
    """Return a log density that parts the paths into two clusters, or None if there is none.

    Args:
        early: One resident's mean log density on each path, in the window's first half.
        late: The same in the second half.
    """
    movement = abs(late - early)
    quantile = np.sort(movement)[math.ceil(_CALM_FRACTION * (len(movement) - 1))]
    is_calm = movement <= quantile
    if is_calm.sum() < 2:
        return None

    # Each calm path covers a range of levels. We put the ranges in order, and find the widest gap.
    order = np.argsort(early[is_calm] + late[is_calm])
    bottoms = np.minimum(early, late)[is_calm][order]
    tops = np.maximum(early, late)[is_calm][order]
    highest_so_far = np.maximum.accumulate(tops)
    lowest_from_here = np.flip(np.minimum.accumulate(np.flip(bottoms)))
    gaps = lowest_from_here[1:] - highest_so_far[:-1]
    widest = int(np.argmax(gaps))

    movements_by_side = np.split(tops - bottoms, [widest + 1])
    usual_movement = max(np.sqrt(np.mean(side**2)) for side in movements_by_side)
    if gaps[widest] > max(_GAP_OVER_MOVEMENT * usual_movement, _LEAST_GAP):
        return float(highest_so_far[widest] + gaps[widest] / 2)
    return None


def _clusters(log_densities: np.ndarray) -> list[np.ndarray]:
    """From (paths, segments, residents), return the paths of each cluster, largest first."""
    half = log_densities.shape[1] // 2
    early = log_densities[:, :half].mean(axis=1)
    late = log_densities[:, half:].mean(axis=1)

    def split(paths: np.ndarray) -> list[np.ndarray]:
        for resident in range(log_densities.shape[2]):
            level = _dividing_level(early[paths, resident], late[paths, resident])
            if level is not None:
                is_above = late[paths, resident] > level
                return split(paths[is_above]) + split(paths[~is_above])
        return [paths]

    return sorted(split(np.arange(len(log_densities))), key=len, reverse=True)


def _rates_differ(first: Attractor, second: Attractor) -> bool:
    noise = _SURE_DIFFERENCE * math.hypot(first.se, second.se)
    return abs(second.value - first.value) - noise > _NEGLIGIBLE_DIFFERENCE * abs(first.value)


def rates_by_attractor(
    groups: Groups, pilots: PilotReport, summary: PathSummary, rates: np.ndarray
) -> tuple[Attractor, ...]:
    """Return the rate at each attractor, the commonest first; or nothing if the rates are alike.

    Args:
        groups: The model's species.
        pilots: What the pilot runs found out about the residents.
        summary: The segment means of the paths.
        rates: The invader's rate on each path.
    """
    case = pilots.case
    path_count, segment_count = summary.segment_means.time.shape
    if not case.is_resident.any() or path_count < _FEWEST_PATHS or segment_count < _FEWEST_SEGMENTS:
        return ()

    ends = classify_ends(case, summary)
    if pilots.mixes_slowly:
        # Paths may then lie apart throughout a run, although they share one long-run law. Only the
        # loss of a resident, or its growth without bound, sets them apart for good.
        by_fate = [np.flatnonzero(ends.fates == fate) for fate in np.unique(ends.fates)]
        clusters = list(reversed(sorted(by_fate, key=len)))
    else:
        log_densities = np.clip(ends.log_densities, case.floor, case.ceiling)
        clusters = _clusters(log_densities[..., case.is_resident])

    if len(clusters) == 1:
        return ()

    attractors: list[Attractor] = []
    for paths in clusters:
        usual_end = np.median(ends.log_densities[paths, -1], axis=0)
        is_present = case.is_resident & (usual_end > case.floor)
        chance = len(paths) / path_count
        value, se = map(float, mean_and_se(rates[paths]))
        if len(paths) == 1:
            # One path has no spread of its own, so we borrow that of the largest cluster.
            se = attractors[0].se * math.sqrt(len(clusters[0]))
        attractors.append(
            Attractor(
                residents=groups.members(np.flatnonzero(groups.any(is_present))),
                chance=chance,
                chance_se=math.sqrt(chance * (1 - chance) / (path_count - 1)),
                value=value,
                se=se,
            )
        )

    commonest, *others = attractors
    if any(_rates_differ(commonest, other) for other in others):
        return tuple(attractors)
    return ()
