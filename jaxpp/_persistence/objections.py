"""Hold a finding that a species persists against the paths from the start.

Coexistence theory has hypotheses, and our checks of them can miss a flaw. So the simulation has the
last word, and can turn "persists" into "undecided". It never proves the opposite.
"""

from .evidence import species_in_words
from .fates import Fate, undecided
from .prospects import NEGLIGIBLE_FRACTION, Prospects

# The fraction of paths that must be losing a species to overrule its invasion rates. It is above
# that of the paths which merely happen to be in one long dip at the end of a run.
_CONTRADICTING_FRACTION = 0.02
# Paths whose swings widen need ever shorter steps. So we wait for them to settle only up to this
# multiple of the first run.
_LONGEST_WAIT = 16


def _time_that_residents_need(prospects: Prospects) -> float:
    """Return the longest time that any residents took to settle, before this species invaded."""
    longest = 0.0
    for residents, rates in prospects.assembly.rates.items():
        rate = rates.get(prospects.species)
        if rate is not None and residents <= prospects.scope:
            times = rate.pilots.times
            longest = max(longest, times.h * times.steps)
    return longest


def _paths_are_losing_it(prospects: Prospects) -> Fate | None:
    ensemble = prospects.ensemble
    fading = ensemble.fading_fraction(prospects.species)
    if not fading > _CONTRADICTING_FRACTION:
        return None
    # Until the others have settled, a species may fall although it is going to return. If no run
    # can be that long, its fall tells nothing.
    can_run_longer = ensemble.next_horizon_multiple() is not None
    if not can_run_longer and ensemble.duration < _time_that_residents_need(prospects):
        return None
    return undecided(
        f"the invasion rates say that it persists, but {fading:.0%} of the paths from this start "
        f"were losing it at t = {ensemble.duration:g}. Raise t1 to see whether it returns.",
        needs_longer_run=True,
    )


def _boundary_is_unbounded(prospects: Prospects) -> Fate | None:
    """Object if a species has no bound once another is absent, and the paths have not settled.

    An example is the classical Lotka–Volterra model with noise, whose cycles grow for ever.
    """
    ensemble = prospects.ensemble
    groups = prospects.model.groups
    for community, growing in prospects.assembly.unbounded.items():
        if community < prospects.scope and growing and not ensemble.has_settled(prospects.species):
            return undecided(
                f"without {species_in_words(groups, prospects.scope - community)}, "
                f"{species_in_words(groups, growing)} grows without bound, so invasion rates do "
                f"not prove persistence. The paths had not settled by t = {ensemble.duration:g}, "
                "and the model may have no long-run distribution.",
                needs_longer_run=ensemble.next_horizon_multiple(_LONGEST_WAIT) is not None,
            )
    return None


def _paths_may_not_return(prospects: Prospects) -> Fate | None:
    """Object if some paths are far above the species' range, and nothing must bring them back."""
    ensemble = prospects.ensemble
    escaped = ensemble.has_escaped[:, prospects.species].mean()
    if escaped <= NEGLIGIBLE_FRACTION or prospects.is_limited:
        return None
    if ensemble.has_settled(prospects.species):
        return None
    return undecided(
        f"at t = {ensemble.duration:g} it was over a billion times its typical density on "
        f"{escaped:.0%} of the paths, and it is not known whether it comes down again. Raise t1.",
        needs_longer_run=True,
    )


def objection_to_persistence(prospects: Prospects) -> Fate | None:
    """Return an undecided fate if the species cannot be said to persist after all; else None."""
    return (
        _paths_are_losing_it(prospects)
        or _boundary_is_unbounded(prospects)
        or _paths_may_not_return(prospects)
    )
