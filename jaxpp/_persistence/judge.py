"""Decide each species' long-run fate. Verdicts, phase diagrams and long-run averages all ask here.

The evidence is of two kinds: the invasion graph, and paths from the user's start. Each species is
judged among those that can affect it, in four steps.

1. Does it grow without bound? (`unbounded_growth`)
2. If not, how does it fare where the invasion graph lets paths end? (`graph_fates`)
3. If it persists there, do the paths from the start agree? (`objections`)
4. Could noise push a level that it holds into endless growth? (`runaway`, `runaway_fates`)

While a longer run could change some fate, the paths are run for longer, as far as the budget
allows.
"""

from typing import NamedTuple

import numpy as np

from .._execution.adaptive import AdaptiveAlgorithm
from .._model.negative_densities import negative_terms
from .._solver.outcome import Status
from . import unbounded_growth
from .assembly import Assembly
from .assembly_search import fill_assembly
from .coexistence import Community
from .community_model import CommunityModel, members_of
from .ensemble import Ensemble
from .estimate import Estimate
from .evidence import species_in_words
from .fates import DIES_OUT, PERSISTS, Fate, undecided
from .graph_fates import fate_from_graph
from .objections import objection_to_persistence
from .prospects import NEGLIGIBLE_FRACTION, Prospects, ends_reached
from .runaway import find_runaways
from .runaway_fates import fate_despite, may_run_away

_NEVER_PRESENT = Fate(DIES_OUT, "it is absent from u0, and nothing brings it in.")


class Judgement(NamedTuple):
    """The fates of all the species.

    Attributes:
        fates: One for each species, by its index.
        has_several_ends: Whether other starts with the same species can end otherwise.
    """

    fates: list[Fate]
    has_several_ends: bool


def _fate(prospects: Prospects) -> Fate:
    """Judge one species, from the invasion graph and from one run of the paths."""
    ensemble = prospects.ensemble
    species = prospects.species
    if species in prospects.model.can_pass_zero:
        return undecided(
            "its noise does not vanish when it is rare, and it has no inflow. So it can go below "
            "0, where persistence has no meaning. To ask whether it persists, make the noise "
            "proportional to its density."
        )
    if np.isnan(ensemble.mean_logs[..., species]).any():
        return undecided("it goes below 0, where persistence has no meaning.")

    growth = unbounded_growth.exponential_growth(prospects) or unbounded_growth.escape(prospects)
    if growth:
        return growth

    fate = fate_from_graph(prospects)

    # Slow growth without bound would pass for persistence, and would also carry a species away from
    # the low densities at which it is doomed.
    may_grow_on = fate.outcome == PERSISTS or fate.is_doomed
    if may_grow_on and not prospects.is_limited and ensemble.is_rising(species):
        return unbounded_growth.accumulation(prospects) or undecided(
            f"it was still growing at t = {ensemble.duration:g}, and nothing in the equations "
            "seems to limit it. Raise t1.",
            needs_longer_run=True,
        )
    if fate.outcome == PERSISTS:
        return objection_to_persistence(prospects) or fate
    return fate


def _why_paths_failed(model: CommunityModel, ensemble: Ensemble, present: Community) -> str:
    """Say why too many paths failed for a verdict, and what to do about it."""
    structure = model.run.structure
    terms = negative_terms(structure)
    if terms and np.any(ensemble.summary.status == Status.NEGATIVE):
        return f"some paths went below 0, where persistence has no meaning. {terms}"

    # Jumps whose rates follow the densities are simulated one by one, and a step holds only so
    # many.
    if structure.has_varying_jump_rates:
        logs = model.hypotheses.typical_logs(present)
        unlimited = [
            species for species in present if not model.hypotheses.is_limited(logs, species)
        ]
        if unlimited:
            return (
                f"nothing in the equations limits {species_in_words(model.groups, unlimited)}, and "
                "some paths failed, most likely because its births and deaths became too many to "
                "simulate one by one. No dt is short enough for that. Give the model a density "
                "dependence, or use simulate with a short t1 to see the chance of an early loss."
            )
    return "some paths failed. Take a smaller dt."


def _scope_of(model: CommunityModel, species: int, present: Community) -> Community:
    """Return the species among which this one is judged: those present that can affect it.

    With too many species, the graph lacks the parts of a community, so all are judged together.
    """
    if not model.is_exhaustive:
        return present
    return present & model.with_influences(frozenset([species]))


def _with_runaways(
    assembly: Assembly, ensemble: Ensemble, present: Community, fates: list[Fate]
) -> AdaptiveAlgorithm[list[Fate]]:
    """Revise the fates, if noise may push some species to where it grows without bound."""
    model = assembly.model
    prospects = {
        species: Prospects(assembly, ensemble, species, _scope_of(model, species, present))
        for species in present
    }
    candidates = frozenset(
        species for species in present if may_run_away(prospects[species], fates[species])
    )
    runaways = yield from find_runaways(model, ensemble, candidates)

    revised = list(fates)
    for runaway in runaways:
        for species in present:
            fate = fates[species] if species in runaway.species else revised[species]
            revised[species] = fate_despite(runaway, prospects[species], fate)
    return revised


def judge(assembly: Assembly, start: Community, paths: int) -> AdaptiveAlgorithm[Judgement]:
    """Find each species' fate. This is a generator that yields the simulations it needs.

    Args:
        assembly: An empty one, which is filled. Its model's u0 has a density for every species.
        start: The species that are present in the user's u0.
        paths: How many paths to run from there.
    """
    model = assembly.model
    ensemble = yield from assembly.follow(start, paths=paths, first_path=0)
    yield from fill_assembly(assembly)
    present = start | members_of(ensemble.was_ever_present)

    fates = [_NEVER_PRESENT] * len(model.everyone)
    still_open = present
    horizon_multiple: float | None = 1
    while still_open and horizon_multiple:
        ensemble = yield from assembly.follow(start, horizon_multiple)
        if ensemble.failed_fraction > NEGLIGIBLE_FRACTION:
            failure = undecided(_why_paths_failed(model, ensemble, present))
            for species in still_open:
                fates[species] = failure
            break

        for species in still_open:
            scope = _scope_of(model, species, present)
            fates[species] = _fate(Prospects(assembly, ensemble, species, scope))
        still_open = frozenset(species for species in still_open if fates[species].needs_longer_run)
        horizon_multiple = ensemble.next_horizon_multiple()

    if ensemble.failed_fraction <= NEGLIGIBLE_FRACTION:
        fates = yield from _with_runaways(assembly, ensemble, present, fates)
    return Judgement(fates, has_several_ends=len(assembly.ends(present)) > 1)


def rate_against_the_rest(assembly: Assembly, species: int) -> AdaptiveAlgorithm[Estimate | None]:
    """Return a species' invasion rate against the community in which the others end without it.

    It is None if they can end in several communities from this start, or on a cycle.
    """
    model = assembly.model
    others = _scope_of(model, species, model.everyone) - {species}
    ends = assembly.ends(others)
    if len(ends) > 1:
        ensemble = yield from assembly.follow(others)
        longer = None if ensemble.spans_slow_times else ensemble.next_horizon_multiple()
        if longer:
            ensemble = yield from assembly.follow(others, longer)
        ends = [end for end, _ in ends_reached(model, ends, ensemble, others)]
    if len(ends) != 1 or ends[0].is_cycle:
        return None
    return assembly.estimate(ends[0].species, species)
