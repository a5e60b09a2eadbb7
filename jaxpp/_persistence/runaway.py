"""Find species that hold a level for now, but would grow for ever from a higher one.

A prey whose predator saturates is an example, and so are mutualists that help each other more than
they crowd themselves. This is an Allee effect upside down. If noise can take such a species high
enough at all, then in the end it will, although no run may be long enough to show it.

1. The rate functions name the *suspects*: single species, pairs or larger groups that might still
   grow at their ceiling, which is a billion times their typical density.
2. Paths are started with a suspect up there, to see whether it goes on growing. If the rates there
   are too fast for the step, the rate functions have to decide alone.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._estimators.pilot import FIRST_PILOT_PATH
from .._estimators.starts import offsets_to, step_can_follow
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm
from .coexistence import Community
from .community_model import CommunityModel, members_of
from .ensemble import Ensemble
from .hypotheses import Hypotheses
from .noise_reach import Reach, noise_reach_upwards

# A suspect starts this far above its ceiling in log density, so that noise seldom takes it under.
_ABOVE_CEILING = 10.0
# Two species may grow together only at some ratios. These are the logs of those that are tried.
_LOG_RATIOS = np.linspace(-_ABOVE_CEILING, _ABOVE_CEILING, 81)
# In the search for a larger group, log densities are lowered in steps of this size.
_LOG_STEP = 0.25
# While the sign of a suspect's growth is unsure, its runs grow to at most this multiple.
_LONGEST_RUN = 16
# A growth rate under this fraction of the model's fastest rate counts as none.
_NEGLIGIBLE_GROWTH = 1e-4
# A growth rate that falls by less than this fraction of itself is not harmed.
_NEGLIGIBLE_HARM = 1e-6


class Suspect(NamedTuple):
    """Some species, and the log densities, (1, states), at which they might grow on."""

    species: Community
    crowded: np.ndarray


class Runaway(NamedTuple):
    """Species that may grow without bound once they are high enough.

    Attributes:
        species: Those species.
        is_certain: Whether they were shown to grow there, and noise to be able to take them there.
        from_above: The paths that were started up there, if they showed that growth.
    """

    species: Community
    is_certain: bool
    from_above: Ensemble | None = None


def _lowered_until_it_grows(
    hypotheses: Hypotheses, row: np.ndarray, species: int, lowest: float
) -> float:
    """Return the highest log total, from that in the row down, at which a species grows.

    The others stay as they are in the row, (1, states). If it never grows, the result is `lowest`.
    """
    present = hypotheses.groups.totals(row)[0, species]
    log_totals = np.append(np.arange(present, lowest, -_LOG_STEP), lowest)
    rates = hypotheses.growth_per_head(hypotheses.along_totals(row, species, log_totals))
    grows = (rates[..., species] > 0).any(axis=0)
    return float(log_totals[grows.argmax()] if grows.any() else lowest)


def _growing_together(hypotheses: Hypotheses, logs: np.ndarray, group: Community) -> Suspect | None:
    """Search for densities, of any ratios, at which several of a group grow together.

    All begin above their ceilings. In turn, each one that does not grow is lowered until it does,
    but no further than its usual level in `logs`. If the species only help each other, this ends at
    the highest densities at which all grow, by Tarski's theorem on monotone maps. A consumer that
    brings the others down loses its food with them, and drops out.
    """
    usual = hypotheses.groups.totals(logs)[0]
    row = logs
    levels = {species: hypotheses.ceiling(species) + _ABOVE_CEILING for species in sorted(group)}
    for species, level in levels.items():
        row = hypotheses.with_total(row, species, level)

    while True:
        has_moved = False
        for species, level in levels.items():
            lowest = max(usual[species], hypotheses.floor(species))
            levels[species] = _lowered_until_it_grows(hypotheses, row, species, lowest)
            row = hypotheses.with_total(row, species, levels[species])
            has_moved |= levels[species] < level - _LOG_STEP / 2
        crowded = [species for species in levels if levels[species] > hypotheses.ceiling(species)]
        if not crowded:
            return None
        if not has_moved:
            grows = hypotheses.may_all_grow(row, crowded).item()
            return Suspect(frozenset(crowded), row) if grows else None


def suspects(hypotheses: Hypotheses, logs: np.ndarray, candidates: Community) -> Iterator[Suspect]:
    """Yield each species that might grow at its ceiling, and others that might do so together.

    Args:
        hypotheses: The model at one set of parameters.
        logs: The log densities at which the community holds, (1, states).
        candidates: The species to test.
    """

    def raised(rows: np.ndarray, species: int, shifts: float | np.ndarray = 0.0) -> np.ndarray:
        log_totals = hypotheses.ceiling(species) + _ABOVE_CEILING + shifts
        return hypotheses.with_total(rows, species, log_totals)

    limited = []
    for species in sorted(candidates):
        crowded = raised(logs, species)
        if hypotheses.may_all_grow(crowded, [species]).item():
            yield Suspect(frozenset([species]), crowded)
        else:
            limited.append(species)

    # A species' group holds all those that it affects and that affect it, by any route.
    groups = {species: {species} for species in limited}
    in_a_growing_pair = set()
    for first, second in itertools.combinations(limited, 2):
        if hypotheses.affect_each_other(first, second):
            groups[first].add(second)
            groups[second].add(first)
            rows = np.repeat(raised(logs, first), len(_LOG_RATIOS), axis=0)
            rows = raised(rows, second, _LOG_RATIOS)
            growing = rows[hypotheses.may_all_grow(rows, [first, second])]
            if len(growing):
                in_a_growing_pair |= {first, second}
                yield Suspect(frozenset([first, second]), growing[[len(growing) // 2]])

    for group in dict.fromkeys(map(frozenset, groups.values())):
        if len(group) > 1 and not group & in_a_growing_pair:
            suspect = _growing_together(hypotheses, logs, group)
            if suspect:
                yield suspect


def _one_harms_another(hypotheses: Hypotheses, suspect: Suspect) -> bool:
    """Tell whether more of some member of a suspect would lower the growth of another."""
    totals = hypotheses.groups.totals(suspect.crowded)[0]
    rates = hypotheses.growth_per_head(suspect.crowded)
    for species in suspect.species:
        more = hypotheses.with_total(suspect.crowded, species, totals[species] + _LOG_STEP)
        others = sorted(suspect.species - {species})
        change = (hypotheses.growth_per_head(more) - rates)[..., others]
        if np.any(change < -_NEGLIGIBLE_HARM * abs(rates[..., others])):
            return True
    return False


def _runaway_by_equations(hypotheses: Hypotheses, suspect: Suspect) -> Runaway | None:
    """Decide from the rate functions alone. It is certain only if the growth there is explosive.

    A growth rate per head is explosive if it is so far above the model's other rates that it counts
    as infinite. The result is None if a member of the suspect grows in no regime.
    """
    members = sorted(suspect.species)
    crowded = suspect.crowded
    rates = hypotheses.growth_when_crowded(crowded, members)  # (regimes, 1, species)

    # A consumer may boom on so much food, and then check its growth.
    booms = np.asarray(hypotheses.is_explosive(rates).any(axis=(0, 1)))
    responders = members_of(booms) - suspect.species
    for species in responders:
        crowded = hypotheses.with_total(crowded, species, hypotheses.ceiling(species))
    if responders:
        rates = hypotheses.growth_when_crowded(crowded, members)

    rates = rates[..., members]
    if not (rates > 0).any(axis=(0, 1)).all():
        return None
    # A member that harms another may catch up with it, although both grow for the moment.
    may_be_checked = responders or _one_harms_another(hypotheses, suspect)
    is_certain = hypotheses.is_explosive(rates).all() and not may_be_checked
    return Runaway(suspect.species, bool(is_certain))


def _paths_from_above(
    model: CommunityModel, ensemble: Ensemble, suspect: Suspect, horizon_multiple: float
) -> AdaptiveAlgorithm[Ensemble]:
    """Run the ensemble's community again, from the densities at which the suspect is crowded."""
    # A species that has been lost gets another chance, and starts at its floor.
    offsets = offsets_to(model.run, np.maximum(suspect.crowded, ensemble.case.floor))
    case = ensemble.case._replace(offsets=np.repeat(offsets, PATHS_PER_GROUP, axis=0))
    step_choice = ensemble.step_choice
    times = step_choice.pilot_times(horizon_multiple)
    request = case.request(times, PATHS_PER_GROUP, FIRST_PILOT_PATH, spread=True)
    summary = yield from step_choice.simulate(request)
    return Ensemble(case, summary, step_choice, times, horizon_multiple, FIRST_PILOT_PATH)


def _is_being_overtaken(model: CommunityModel, from_above: Ensemble, suspect: Suspect) -> bool:
    """Tell whether a species that affects the suspect gains on it, and so may yet check it."""
    others = sorted(model.with_influences(suspect.species) - suspect.species)
    # `mean_logs` is (paths, time segments, species), so these are read at the end of the run.
    rises = np.median(from_above.mean_logs[:, -1] - from_above.mean_logs[:, -2], axis=0)
    ends = np.median(from_above.mean_logs[:, -1] - from_above.ceiling, axis=0)
    members = sorted(suspect.species)
    is_faster = rises[others] > rises[members].max()
    is_lower = ends[others] < ends[members].max()
    return bool(np.any(is_faster & is_lower & from_above.is_present[:, others].all(axis=0)))


def _runaway_by_paths(
    model: CommunityModel, ensemble: Ensemble, suspect: Suspect
) -> AdaptiveAlgorithm[Runaway | None]:
    """Start paths with the suspect crowded, and run them until its growth has a sure sign."""
    negligible = _NEGLIGIBLE_GROWTH * model.goal.fastest_rate
    horizon_multiple: float | None = ensemble.horizon_multiple
    while horizon_multiple:
        from_above = yield from _paths_from_above(model, ensemble, suspect, horizon_multiple)
        if from_above.failed_fraction > 1 / 2:
            return _runaway_by_equations(model.hypotheses, suspect)

        slopes = [from_above.slope_above_ceiling(species) for species in suspect.species]
        stays_above = from_above.has_escaped[:, sorted(suspect.species)].all(axis=1)
        if not stays_above.any() or any(slope.highest < negligible for slope in slopes):
            return None
        grows = all(slope.sign > 0 for slope in slopes)
        if grows and not _is_being_overtaken(model, from_above, suspect):
            return Runaway(suspect.species, is_certain=True, from_above=from_above)
        horizon_multiple = from_above.next_horizon_multiple(_LONGEST_RUN)
    return Runaway(suspect.species, is_certain=False)


def find_runaways(
    model: CommunityModel, ensemble: Ensemble, candidates: Community
) -> AdaptiveAlgorithm[list[Runaway]]:
    """Find those of the candidates that noise may push to where they grow without bound.

    Args:
        model: The species, and what the equations say of them.
        ensemble: The paths from u0, of which some hold the candidates at a level.
        candidates: The species to test.
    """
    is_holding = np.logical_not(ensemble.has_escaped[:, sorted(candidates)].any(axis=1))
    if not (candidates and ensemble.step_choice.is_noisy and is_holding.any()):
        return []
    hypotheses = model.hypotheses
    logs = np.median(ensemble.final_logs(is_holding), axis=0, keepdims=True)

    runaways = []
    for suspect in suspects(hypotheses, logs, candidates):
        reach = {noise_reach_upwards(hypotheses, logs, species) for species in suspect.species}
        # Several species are dropped only if noise can raise none of them.
        if reach == {Reach.NO}:
            continue
        densities = np.exp(suspect.crowded).T
        if step_can_follow(model.run, densities, np.exp(logs[0]), ensemble.times.h).item():
            runaway = yield from _runaway_by_paths(model, ensemble, suspect)
        else:
            runaway = _runaway_by_equations(hypotheses, suspect)
        if runaway:
            is_certain = runaway.is_certain and reach == {Reach.YES}
            runaways.append(runaway._replace(is_certain=is_certain))
    return runaways
