"""Find the communities that can stand, and measure every invasion rate against each.

This is community assembly, from the empty community up. Whether a set of species stands depends on
the invasion rates against its subsets, so we take the sets in order of size. Those of one size are
independent, and are simulated side by side.

With many species there are too many sets. We then examine only those that paths from u0 reach.
"""

import itertools
from collections import Counter

import numpy as np

from .._execution.adaptive import AdaptiveAlgorithm, run_together
from .adaptive_rate import measure_rate
from .assembly import Assembly
from .coexistence import ANY_RATE, NOBODY, Community, Interval, RateBounds
from .community_model import CommunityModel, members_of
from .durability import find_durability, seems_to_hold
from .joint_invasion import joint_growth_rate
from .measured_rate import SURE_SIGN, MeasuredRate

# Three limits on the cost with many species. Paths run until this fraction of them has arrived at a
# community that holds, but for at most this multiple of the first run. Then only this many of the
# commonest communities are examined.
_ARRIVED_FRACTION = 0.9
_LONGEST_SEARCH = 16
_MOST_COMMUNITIES = 16


def _unbounded_members(assembly: Assembly, community: Community) -> AdaptiveAlgorithm[Community]:
    """Find the species that grow without bound in a community.

    The rate functions name the suspects, and paths are run only if there is one.
    """
    hypotheses = assembly.model.hypotheses
    logs = hypotheses.typical_logs(community)
    suspects = [species for species in community if not hypotheses.is_limited(logs, species)]
    if not suspects:
        return NOBODY
    ensemble = yield from assembly.follow(community)
    return frozenset(
        species for species in suspects if ensemble.slope_above_ceiling(species).sign > 0
    )


def _range_of_rate(
    model: CommunityModel, rate: MeasuredRate, residents: Community, species: int
) -> Interval:
    """Return the range that holds a species' invasion rate against these residents."""
    structure = model.run.structure
    # Impulses, and jumps at a constant rate, can stock a species without showing in the drift.
    # There we believe paths that rise without limit. Jumps whose rates vary do show in the drift.
    may_be_stocked = structure.declared("events") or any(
        not (process.is_proportional or process.is_in_mean_rates)
        for process in structure.jump_processes
    )
    if not np.isinf(rate.value) or (may_be_stocked and rate.value > 0):
        return rate.interval(model.goal.z or SURE_SIGN)

    # The species cannot be held rare, so its paths tell nothing. The rate functions give the sign.
    logs = np.where(model.groups.mask(residents), rate.pilots.case.scale, -np.inf)
    sign = model.hypotheses.sign_at_zero(
        logs[None], species, noise_empties_it=species in model.emptied_by_noise
    )
    return Interval(sign * np.inf, sign * np.inf) if sign else ANY_RATE


def _measure_invaders(
    assembly: Assembly, community: Community, *, can_collapse: bool
) -> AdaptiveAlgorithm[None]:
    """Record a community as standing, with the invasion rate of each species that it lacks.

    If it `can_collapse` into a trap, only the paths that keep every resident count.
    """
    model = assembly.model
    unbounded = yield from _unbounded_members(assembly, community)
    absent = sorted(model.everyone - community)
    rates: dict[int, MeasuredRate | None] = dict.fromkeys(absent)
    low = np.zeros(len(model.everyone))
    high = np.zeros(len(model.everyone))

    # Against residents with no bound a rate may be infinite, and then needs no simulation.
    to_measure = []
    for species in absent:
        infinite_rate = None
        if unbounded:
            logs = assembly.ensembles[community].final_logs()
            infinite_rate = model.hypotheses.rate_against_unbounded(logs, unbounded, species)
        if infinite_rate is None:
            to_measure.append(species)
        else:
            low[species] = high[species] = infinite_rate

    cases = [model.case(community, invaders=frozenset([species])) for species in to_measure]
    measured = yield from run_together(
        measure_rate(model.goal, case, drop_lost_residents=False, intact_paths_only=can_collapse)
        for case in cases
    )
    for species, rate in zip(to_measure, measured, strict=True):
        rates[species] = rate
        low[species], high[species] = _range_of_rate(model, rate, community, species)

    assembly.rates[community] = rates
    assembly.bounds[community] = RateBounds(low, high)
    assembly.unbounded[community] = unbounded


def _measure_joint_rates(assembly: Assembly, scope: Community) -> AdaptiveAlgorithm[None]:
    """On the boundary of `scope`, measure the joint growth of species tied by their ratio."""
    model = assembly.model
    boundary = [community for community in assembly.bounds if community < scope]
    for residents in boundary:
        tied = assembly.tied_by_ratio(residents, scope)
        if tied and (residents, tied) not in assembly.joint_bounds:
            case = model.case_with_totals(residents, invaders=tied)
            assembly.joint_bounds[residents, tied] = yield from joint_growth_rate(model.goal, case)


def _examine(assembly: Assembly, community: Community) -> AdaptiveAlgorithm[None]:
    """Record the community if it stands. All its subsets must have been examined."""
    if not assembly.model.is_possible(community):
        return
    yield from _measure_joint_rates(assembly, community)
    traps = assembly.traps(community)
    if traps:
        durability = yield from find_durability(assembly, community, traps)
        if durability is None:
            return
        assembly.durability[community] = durability
    yield from _measure_invaders(assembly, community, can_collapse=bool(traps))


def _communities_reached(assembly: Assembly) -> AdaptiveAlgorithm[list[Community]]:
    """Return the empty community, and the commonest of those that paths from u0 reach and hold."""
    model = assembly.model
    ensemble = yield from assembly.follow(model.everyone)
    while True:
        counts = Counter(map(members_of, ensemble.is_present))
        # Ties are broken by the species, so that the choice does not depend on the paths' order.
        commonest = sorted(counts, key=lambda community: (-counts[community], sorted(community)))
        reached = [NOBODY]
        for community in commonest[:_MOST_COMMUNITIES]:
            if community and seems_to_hold(model, ensemble, community):
                reached.append(community)

        arrived = sum(counts[community] for community in reached)
        most_have_arrived = arrived > _ARRIVED_FRACTION * ensemble.paths
        longer = ensemble.next_horizon_multiple(_LONGEST_SEARCH)
        if longer is None or (ensemble.spans_slow_times and most_have_arrived):
            return reached
        ensemble = yield from assembly.follow(model.everyone, longer)


def fill_assembly(assembly: Assembly) -> AdaptiveAlgorithm[None]:
    """Fill an empty assembly with the communities that stand, and the rates against them."""
    model = assembly.model
    if model.is_exhaustive:
        for size in range(len(model.everyone) + 1):
            subsets = itertools.combinations(sorted(model.everyone), size)
            yield from run_together(_examine(assembly, frozenset(subset)) for subset in subsets)
        return

    reached = yield from _communities_reached(assembly)
    yield from run_together(
        _measure_invaders(assembly, community, can_collapse=community != NOBODY)
        for community in reached
        if model.is_possible(community)
    )
    yield from _measure_joint_rates(assembly, model.everyone)
