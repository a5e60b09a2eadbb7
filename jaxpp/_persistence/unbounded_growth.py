"""Tell whether a species grows without bound.

Invasion rates describe a species that is rare, and say nothing of this. So the rate functions and
the paths from the start decide. Each test returns the species' fate, or None if it does not apply.

A path has *escaped* if the species ends above its ceiling, which is a billion times its typical
density.
"""

import numpy as np

from .._estimators.influence import influence
from .coexistence import NOBODY
from .evidence import rate_in_words
from .fates import DEPENDS_ON_CHANCE, PERSISTS, UNBOUNDED, UNDECIDED, Fate, undecided
from .prospects import NEGLIGIBLE_FRACTION, Prospects

# One path could be a fluke. Two that escape after holding a level show that noise frees them all.
_FEWEST_LATE_ESCAPES = 2
# A running total is checked for anything that could stop it at this many densities up to its
# ceiling, and then at these log densities above the ceiling.
_DENSITIES_UP_TO_CEILING = 64
_ABOVE_CEILING = np.array([0.0, 50.0, 100.0])


def exponential_growth(prospects: Prospects) -> Fate | None:
    """Recognise a species whose rates read no density. It grows at its invasion rate for ever."""
    assembly = prospects.assembly
    species = prospects.species
    stages = prospects.model.groups.mask([species])
    reads_densities = influence(prospects.model.run.structure)[stages].any()
    if reads_densities or NOBODY not in assembly.bounds:
        return None
    # An infinite rate comes from an inflow, which makes nothing grow exponentially.
    if not 0 < assembly.bounds[NOBODY].low[species] < np.inf:
        return None
    rate = rate_in_words(assembly.estimate(NOBODY, species))
    return Fate(UNBOUNDED, f"nothing limits it, and at any density it grows at the rate {rate}.")


def escape(prospects: Prospects) -> Fate | None:
    """Recognise a species that has escaped on some paths, and that goes on growing there."""
    ensemble = prospects.ensemble
    species = prospects.species
    has_escaped = ensemble.has_escaped[:, species]
    if not has_escaped.any() or ensemble.slope_above_ceiling(species).sign <= 0:
        return None
    if not ensemble.spans_slow_times:
        return undecided(
            "it grows, but the run spans too few of the model's slowest changes to tell whether "
            "that goes on. Raise t1.",
            needs_longer_run=True,
        )

    observation = (
        f"by t = {ensemble.duration:g} it was over a billion times its typical density on "
        f"{has_escaped.sum()} of {ensemble.paths} paths, and was still growing."
    )
    if has_escaped.mean() > 1 - NEGLIGIBLE_FRACTION:
        return Fate(UNBOUNDED, observation)

    # The other paths may lose it, or hold it at a steady level, or escape later.
    outcomes = {prospects.outcome_at(end) for end in prospects.ends}
    is_lost = ~ensemble.is_present[:, species]
    if is_lost.any() and UNDECIDED in outcomes:
        return undecided(f"{observation} Whether it recovers from low numbers is not known.")
    if is_lost.any() and outcomes - {PERSISTS}:
        return Fate(DEPENDS_ON_CHANCE, f"{observation} On {is_lost.sum()} others it was lost.")

    is_steady = ensemble.is_steady(species)
    escaped_late = has_escaped & ensemble.was_steady(species)
    if is_steady.mean() <= NEGLIGIBLE_FRACTION or escaped_late.sum() >= _FEWEST_LATE_ESCAPES:
        return Fate(UNBOUNDED, f"{observation} The other paths will follow in time.")
    return Fate(
        DEPENDS_ON_CHANCE,
        f"{observation} On {is_steady.sum()} others it had held a steady level so far.",
        needs_longer_run=ensemble.is_rising(species),
    )


def _only_accumulates(prospects: Prospects) -> bool:
    """Tell whether no noise or impulse moves the species, and no other species responds to it."""
    model = prospects.model
    structure = model.run.structure
    profiles = structure.profiles(model.run.values)
    is_disturbed = structure.any_per_state(profile.disturbs for _, profile in profiles)
    if is_disturbed[model.groups.mask([prospects.species])].any():
        return False
    # With very many species the scope is all of them, and so tells nothing of who feeds this one.
    if not model.is_exhaustive:
        return True
    feeders = prospects.scope - {prospects.species}
    return not any(
        prospects.species in model.with_influences(frozenset([feeder])) for feeder in feeders
    )


def accumulation(prospects: Prospects) -> Fate | None:
    """Recognise a running total, such as a cumulative harvest, which is fed and never falls.

    It grows only linearly, and so no run would see it escape. We read its rates instead.
    """
    if not _only_accumulates(prospects):
        return None
    ensemble = prospects.ensemble
    species = prospects.species
    hypotheses = prospects.model.hypotheses

    # Only the species that are present at every end are sure to go on feeding it.
    always_present = prospects.scope
    for end in prospects.ends:
        always_present = always_present.intersection(*end.communities)
    logs = np.where(prospects.model.groups.mask(always_present), ensemble.final_logs(), -np.inf)

    current = np.median(ensemble.mean_logs[:, -1, species])
    ceiling = hypotheses.ceiling(species)
    log_totals = np.append(
        np.linspace(current, ceiling, _DENSITIES_UP_TO_CEILING), ceiling + _ABOVE_CEILING
    )
    rows = np.vstack([hypotheses.with_total(logs, species, total) for total in log_totals])
    rates = hypotheses.growth_per_head(rows)[..., species]
    rates = rates.reshape(-1, len(log_totals), len(logs))  # (regimes, totals, paths)

    never_falls = np.all(rates >= 0)
    grows_at_every_total = np.all(rates.max(axis=(0, 2)) > 0)
    if never_falls and grows_at_every_total:
        return Fate(UNBOUNDED, "it never falls, and goes on growing however large it is.")
    return None
