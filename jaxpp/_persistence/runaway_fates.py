"""Revise the fates in a community that holds for now, but that noise may push into endless growth.

`runaway` finds the species that would grow so. The level at which they hold is then not their long
run, and it may not be that of the species which they affect either.
"""

from .evidence import species_in_words
from .fates import DEPENDS_ON_CHANCE, DIES_OUT, PERSISTS, UNBOUNDED, Fate, undecided
from .prospects import NEGLIGIBLE_FRACTION, Prospects
from .runaway import Runaway


def may_run_away(prospects: Prospects, fate: Fate) -> bool:
    """Tell whether a species' fate rests on paths that hold it at a level."""
    ensemble = prospects.ensemble
    species = prospects.species
    if fate.is_doomed:
        return bool(ensemble.is_steady(species).mean() > NEGLIGIBLE_FRACTION)
    if fate.outcome == DEPENDS_ON_CHANCE:
        # Chance may decide only between that level and growth, if the species cannot be lost.
        is_never_lost = all(prospects.outcome_at(end) == PERSISTS for end in prospects.ends)
        return is_never_lost and bool(ensemble.has_escaped[:, species].any())
    return fate.outcome == PERSISTS


def _own_fate(prospects: Prospects, fate: Fate, runaway: Runaway) -> Fate:
    """Judge one of the species that would run away."""
    ensemble = prospects.ensemble
    escaped = ensemble.has_escaped[:, prospects.species].sum()
    so_far = f"By t = {ensemble.duration:g}, {escaped} of {ensemble.paths} paths had got there."
    partners = runaway.species - {prospects.species}
    with_whom = ""
    if partners:
        with_whom = f" together with {species_in_words(prospects.model.groups, partners)}"

    if not runaway.is_certain:
        if fate.outcome == DEPENDS_ON_CHANCE:
            return fate
        return undecided(
            f"it holds a level for now, but from a far higher one it may grow without bound"
            f"{with_whom}. It is not known whether noise must in the end set that off. Give the "
            "model a limit at high densities, or use simulate to study a finite time."
        )
    if fate.is_doomed:
        return Fate(
            DEPENDS_ON_CHANCE,
            "it holds a level for now. But noise must in the end take it either too low to "
            f"recover, or so high that it grows without bound{with_whom}.",
        )
    return Fate(
        UNBOUNDED,
        f"it can hold a level for a time, but from a higher one it grows without bound{with_whom}, "
        f"and noise must in the end take it that high. {so_far}",
    )


def _fate_beside(prospects: Prospects, fate: Fate, runaway: Runaway) -> Fate:
    """Judge a species that is affected by those that would run away.

    Its fate stands only if it is the same on the paths along which they do.
    """
    if fate.outcome not in (PERSISTS, DIES_OUT):
        return fate
    paths = runaway.from_above
    if paths is not None:
        has_run_away = paths.has_escaped[:, sorted(runaway.species)].all(axis=1)
        is_present = paths.is_present[has_run_away, prospects.species]
        stays_in_range = paths.is_steady(prospects.species)[has_run_away]
        is_alike = stays_in_range.all() if fate.outcome == PERSISTS else not is_present.any()
        if is_alike:
            return fate
    names = species_in_words(prospects.model.groups, runaway.species)
    return undecided(
        f"for now it {fate.outcome}. But noise may in the end set off endless growth in "
        f"{names}, and it is not known what follows. Give the model a limit at high densities."
    )


def fate_despite(runaway: Runaway, prospects: Prospects, fate: Fate) -> Fate:
    """Return a species' fate, given that these species may run away."""
    if prospects.species in runaway.species:
        return _own_fate(prospects, fate, runaway)
    if runaway.species & prospects.model.with_influences(frozenset([prospects.species])):
        return _fate_beside(prospects, fate, runaway)
    return fate
