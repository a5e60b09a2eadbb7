"""Read one species' fate off the invasion graph.

The graph gives the *ends*: the communities that last and that nothing invades, and the cycles that
may attract. If the species fares alike at all of them, that is its fate, however far any run has
got. Otherwise the paths from the start show which ends are reached.
"""

from . import evidence
from .coexistence import Community, Trap
from .community_model import MOST_SPECIES
from .fates import DEPENDS_ON_CHANCE, DIES_OUT, PERSISTS, UNDECIDED, Fate, undecided
from .prospects import NEGLIGIBLE_FRACTION, Prospects, ends_reached


def _fate_on_a_cycle(prospects: Prospects, cycle: Trap) -> Fate:
    outcome = prospects.outcome_at(cycle)
    words = evidence.cycle_in_words(prospects.model.groups, cycle)
    if outcome == UNDECIDED:
        return undecided(f"the invasion rates do not tell whether {words} attracts or repels.")
    if outcome == DIES_OUT:
        return Fate(outcome, f"it cannot invade at any point of {words}, which attracts all paths.")
    return Fate(
        outcome,
        f"{words} attracts. The species replace one another in turn, and fall lower each time, "
        "until one of them is lost.",
    )


def _fate_among_many_species(prospects: Prospects, community: Community) -> Fate:
    """Judge a member of a community where the species are too many for the whole graph.

    Only the paths then show that it lasts, and they would miss a loss in the distant future. So we
    look in the equations for a density from which it, or a species that affects it, cannot recover.
    """
    model = prospects.model
    observation = f"paths from this start still held it at t = {prospects.ensemble.duration:g}"
    if not prospects.ensemble.step_choice.is_noisy:
        return Fate(PERSISTS, f"{observation}.")

    logs = model.hypotheses.typical_logs(community)
    stay_at_zero = frozenset(
        species
        for species in community & model.emptied_by_noise
        if model.hypotheses.sign_at_zero(logs, species, noise_empties_it=True) < 0
    )
    if prospects.species in stay_at_zero:
        return Fate(DIES_OUT, evidence.NOISE_EMPTIES_IT, is_doomed=True)

    may_not_recover = stay_at_zero | model.emptied_by_losses(community) | model.with_allee_threshold
    at_risk = may_not_recover & community & model.with_influences(frozenset([prospects.species]))
    if at_risk:
        names = evidence.species_in_words(model.groups, at_risk)
        return undecided(
            f"{observation}, but {names} may not recover from low numbers. With over "
            f"{MOST_SPECIES} species, jaxpp does not examine what would follow such a loss."
        )
    return Fate(PERSISTS, f"{observation}.")


def _fate_as_a_member(prospects: Prospects, end: Trap) -> Fate:
    """Judge a species that belongs to the community in which paths end."""
    community = end.species
    if prospects.outcome_at(end) == UNDECIDED:
        return undecided(
            f"paths from this start still held it at t = {prospects.ensemble.duration:g}. But it "
            "cannot recover from low numbers, and it is not known whether noise must in the end "
            "take it that low."
        )
    if not prospects.model.is_exhaustive:
        return _fate_among_many_species(prospects, community)

    if any(prospects.species not in trap.species for trap in prospects.assembly.traps(community)):
        return Fate(
            PERSISTS,
            "it lasts from this start. It could not recover from low numbers, but no noise in the "
            "model can take it that low.",
        )
    reason = "it recovers whenever it is rare"
    others = community - {prospects.species}
    if others:
        reason += f", and lives on with {evidence.species_in_words(prospects.model.groups, others)}"
    return Fate(PERSISTS, f"{reason}.", recovers=True)


def _is_lost_only_through_noise(prospects: Prospects) -> bool:
    """Tell whether a species that dies out could hold, but for noise that takes it too low."""
    species = prospects.species
    if not prospects.ensemble.step_choice.is_noisy:
        return False
    if species in prospects.model.emptied_by_noise:
        return True
    for community in filter(prospects.assembly.is_transient, prospects.assembly.durability):
        if species in community and community <= prospects.scope:
            return True
    # Noise may be so strong that no path holds the species for long, although it can grow alone.
    return species in prospects.model.with_allee_threshold


def _fate_at(prospects: Prospects, end: Trap) -> Fate:
    """Return the species' fate on the paths that reach this end, with the reason."""
    assembly = prospects.assembly
    species = prospects.species
    if end.is_cycle:
        return _fate_on_a_cycle(prospects, end)
    if species in end.species:
        return _fate_as_a_member(prospects, end)
    if prospects.outcome_at(end) == UNDECIDED:
        reason = evidence.why_sign_is_unsure(assembly, end.species, species, prospects.scope)
        return undecided(reason)
    reason = evidence.why_it_cannot_invade(assembly, end.species, species, prospects.scope)
    return Fate(DIES_OUT, reason, is_doomed=_is_lost_only_through_noise(prospects))


def fate_from_graph(prospects: Prospects) -> Fate:
    """Judge a species from the ends that are possible, and from those that the paths reach."""
    model = prospects.model
    ensemble = prospects.ensemble
    ends = prospects.ends
    if not ends:
        return undecided("no community was found in which paths from this start can end.")
    visits = ends_reached(model, ends, ensemble, prospects.scope)
    visited = [end for end, _ in visits]

    # If every possible end gives the same outcome, the paths only choose the one to describe.
    fares_alike = len({prospects.outcome_at(end) for end in ends}) == 1
    if fares_alike and model.is_exhaustive:
        return _fate_at(prospects, (visited or ends)[0])

    outcomes = [prospects.outcome_at(end) for end in visited]
    if len(set(outcomes) - {UNDECIDED}) > 1:
        chances = evidence.chances_in_words(model.groups, visits, ensemble.paths)
        return Fate(DEPENDS_ON_CHANCE, chances)

    arrived = sum(count for _, count in visits)
    fraction_on_their_way = (ensemble.paths - arrived) / ensemble.paths
    many_on_their_way = fraction_on_their_way > NEGLIGIBLE_FRACTION
    if UNDECIDED in outcomes:
        fate = _fate_at(prospects, visited[outcomes.index(UNDECIDED)])
        return fate._replace(needs_longer_run=many_on_their_way)
    if many_on_their_way:
        return undecided(
            f"{fraction_on_their_way:.0%} of the paths had not reached a long-run state by t = "
            f"{ensemble.duration:g}, and they can end in different ways. Raise t1.",
            needs_longer_run=True,
        )

    fate = _fate_at(prospects, visited[0])
    if fares_alike:
        return fate
    return Fate(fate.outcome, f"{fate.evidence} From other starts it can end otherwise.")
