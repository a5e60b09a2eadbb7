"""Test by simulation whether a community stands although its boundary can trap paths.

A *trap* is a place where paths may end with fewer species: a smaller community that nothing is
known to invade, or a cycle of smaller communities. `trap.species` are those present in it.

Coexistence theory is silent on such a community. A population with an Allee effect, for example,
cannot invade an empty habitat, and yet it holds once it is common. So we run paths from the start,
and ask two things: do they keep the community, and must noise in the end push it into the trap?

A single path *keeps* a community if none of its species falls deeply late in the run. The community
*holds* in a run if enough paths keep it. It *stands* if it holds in a run so long that a species
which was only fading would have been lost.
"""

import dataclasses

import numpy as np

from .._estimators.diagnostics import trend
from .._estimators.pilot import FIRST_PILOT_PATH
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm
from .assembly import Assembly, Durability
from .coexistence import NOBODY, Community, Trap
from .community_model import CommunityModel
from .ensemble import Ensemble
from .noise_reach import Reach, noise_reach

# Of the paths that still have all its species, this fraction must show no sign of losing one. The
# rest may be the paths that noise is just now pushing into the trap.
_HOLDING_FRACTION = 0.8
# One path could be a fluke, so it takes two to show that a community holds, or that noise ends it.
_FEWEST_PATHS = 2
# A species that fades slowly passes for one that holds. So a run must be long enough for its log
# density to fall by this much, which takes it well under the level at which it counts as lost.
_LOG_FALL_TO_FADE = 20.0
# No one rate says how fast paths approach a cycle. We assume this fraction of the fastest rate.
_FADING_RATE_ON_A_CYCLE = 0.01


def _holding_paths(model: CommunityModel, ensemble: Ensemble, community: Community) -> np.ndarray:
    """For each path, tell whether it keeps the community, and has no other species that matters."""
    # An outsider matters if it can affect the members. Where the species are too many for every set
    # of them to be examined, all outsiders count.
    that_matter = model.with_influences(community) if model.is_exhaustive else model.everyone
    has_outsiders = ensemble.is_present[:, sorted(that_matter - community)].any(axis=1)
    return ensemble.keeps(sorted(community)) & ~has_outsiders


def seems_to_hold(model: CommunityModel, ensemble: Ensemble, community: Community) -> bool:
    """Tell whether some paths keep this community, with no downward trend in any of its species."""
    members = sorted(community)
    is_holding = _holding_paths(model, ensemble, community)
    has_all_members = ensemble.is_present[:, members].all(axis=1)
    if is_holding.sum() < max(_FEWEST_PATHS, _HOLDING_FRACTION * has_all_members.sum()):
        return False
    # This is -1 for a significant fall, +1 for a significant rise, and otherwise 0.
    directions = trend(ensemble.log_means[is_holding][..., members])
    return not np.any(directions < 0)


def _can_steer_into_trap(
    assembly: Assembly, community: Community, pushed: Community, traps: list[Trap]
) -> bool:
    """Tell whether noise can steer the community into one of the traps.

    While noise keeps some species low, the rest go where they would go without them. We try that
    with all the `pushed` species together, and with each one alone. One such choice is enough,
    if every place at which the rest can then end is a trap.
    """
    if not pushed:
        return False
    trapped = set[Community]().union(*(trap.communities for trap in traps))
    one_by_one = [frozenset([species]) for species in pushed]
    for kept_low in (pushed, *one_by_one):
        ends = assembly.ends(community - kept_low)
        if ends and all(trapped.issuperset(end.communities) for end in ends):
            return True
    return False


def _durability(
    assembly: Assembly, ensemble: Ensemble, community: Community, traps: list[Trap]
) -> Durability:
    """Tell whether noise must in the end push a community that holds into one of its traps."""
    attracting = [trap for trap in traps if trap.attracts]
    # For each trap, the species that have to fall for paths to enter it. On a cycle, any may.
    falls = [community if trap.is_cycle else community - trap.species for trap in attracting]

    is_holding = _holding_paths(assembly.model, ensemble, community)
    usual_logs = np.median(ensemble.final_logs(is_holding), axis=0, keepdims=True)
    species_that_must_fall = NOBODY.union(*falls)
    # For each of them: can noise push it from its usual density down to where it counts as lost?
    reach = {
        species: noise_reach(assembly.model.hypotheses, usual_logs, species)
        for species in species_that_must_fall
    }
    can_be_pushed = frozenset(species for species in reach if reach[species] is Reach.YES)
    out_of_reach = frozenset(species for species in reach if reach[species] is Reach.NO)

    # The equations may show that noise can do it.
    for falling in falls:
        if _can_steer_into_trap(assembly, community, falling & can_be_pushed, attracting):
            return Durability.TRANSIENT

    # Or else the paths may, by losing a species that they had held for a while.
    for species in reach.keys() - out_of_reach:
        is_lost_late = ensemble.was_steady(species) & ~ensemble.is_present[:, species]
        if is_lost_late.sum() >= _FEWEST_PATHS:
            return Durability.TRANSIENT

    if all(falling & out_of_reach for falling in falls):
        return Durability.PERMANENT
    return Durability.UNKNOWN


def _slowest_fading_rate(assembly: Assembly, community: Community, traps: list[Trap]) -> float:
    """Return the least rate at which species fade near a trap. It is ≤ 0 if one may not attract."""
    # For each smaller community, `high` has the upper bound on each species' rate of invading it.
    bounds = assembly.decisive_bounds(community)
    rates = [
        -bounds[trap.species].high[sorted(community - trap.species)].max()
        for trap in traps
        if not trap.is_cycle
    ]
    return min(rates, default=_FADING_RATE_ON_A_CYCLE * assembly.model.goal.fastest_rate)


def _holds_from_other_starts(
    model: CommunityModel, ensemble: Ensemble, community: Community
) -> AdaptiveAlgorithm[bool]:
    """Tell whether a community that is lost from u0 could stand for ever from another start.

    We ask this only of one without noise. With noise it would at best be transient, as a rule.
    """
    if ensemble.step_choice.is_noisy:
        return False
    request = ensemble.case.request(ensemble.times, PATHS_PER_GROUP, FIRST_PILOT_PATH, spread=True)
    summary = yield from ensemble.step_choice.simulate(request)
    from_afar = dataclasses.replace(ensemble, summary=summary)
    if from_afar.paths < _FEWEST_PATHS:
        return False
    members = sorted(community)
    is_holding = from_afar.keeps(members)
    if not is_holding.any():
        return False
    return not np.any(trend(from_afar.log_means[is_holding][..., members]) < 0)


def find_durability(
    assembly: Assembly, community: Community, traps: list[Trap]
) -> AdaptiveAlgorithm[Durability | None]:
    """Run a community for ever longer, until it is clear whether it stands, and for how long.

    Args:
        assembly: Has the rates against all smaller communities. If the rates leave open whether a
            cycle among the traps attracts, the community is added to its `unsure`, and stays there
            unless it is seen to stand. So is one that is lost from u0, but holds from elsewhere.
        community: The species to test.
        traps: Those on the community's boundary.

    Returns:
        How long it stands; or None if it was not seen to stand. One exception is a community that
        still holds in the longest run that can be afforded, when that run is too short to rule out
        fading. It gets UNKNOWN, or None if noise must end it anyway.
    """
    model = assembly.model
    ensemble = yield from assembly.follow(community)
    if any(trap.is_cycle and not trap.attracts for trap in traps):
        assembly.unsure.add(community)

    fading_rate = _slowest_fading_rate(assembly, community, traps)
    while fading_rate > 0 and seems_to_hold(model, ensemble, community):
        durability = _durability(assembly, ensemble, community, traps)
        # No invasion rate can be measured against residents that noise keeps taking to exactly 0.
        # The caller would go on to measure such rates, unless it is given None.
        if durability is Durability.TRANSIENT and community & model.emptied_by_noise:
            return None

        longer = ensemble.next_horizon_multiple()  # None if a longer run would cost too much.
        # The run must also span the model's slow times: its seasons, and its waits for rare events.
        had_time_to_fade = (
            ensemble.spans_slow_times and fading_rate * ensemble.duration >= _LOG_FALL_TO_FADE
        )
        # Where the durability is unknown, a longer run may yet show the losses that decide it.
        if had_time_to_fade and (durability is not Durability.UNKNOWN or longer is None):
            assembly.unsure.discard(community)
            return durability
        if longer is None:
            # It may only be fading slowly. If noise would end it anyway, it does not last.
            return None if durability is Durability.TRANSIENT else Durability.UNKNOWN
        ensemble = yield from assembly.follow(community, longer)

    if fading_rate > 0 and (yield from _holds_from_other_starts(model, ensemble, community)):
        assembly.unsure.add(community)
    return None
