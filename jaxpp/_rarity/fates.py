"""Each species' fate from the start: the graph says where paths can end, the ensemble which do."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._engine.plan import Status
from .._model.crossings import negative_terms
from .._running.trials import Procedure
from .._text import plus_minus
from .assembly import Assembly, Ensemble
from .coexistence import Community, Trap
from .diagnostics import trend
from .precision import Reading

PERSISTS, DIES, UNBOUNDED = "persists", "dies out", "grows without bound"
UNDECIDED, CHANCE, CYCLES = "undecided", "depends on chance", "cycles to extinction"
DOOMED = "its noise can take it to 0, from where nothing brings it back: extinction is certain."
ADDITIVE = "its noise is additive and nothing feeds it, so it has no invasion rate, and can pass 0."


class Fate(NamedTuple):
    outcome: str
    evidence: str


def named(assembly: Assembly, community: Iterable[int]) -> str:
    return "{" + ", ".join(map(assembly.goal.groups.label, sorted(community))) + "}"


def rate_in_words(reading: Reading) -> str:
    pairs = [x[3:] for x in reading.attractors] or [(reading.value, reading.se)]
    return " or ".join(itertools.starmap(plus_minus, pairs))


def why_unsure(assembly: Assembly, community: Community, i: int) -> str:
    """Which rate has no sure sign, and what could help."""
    reading = assembly.readings[community][i]
    rate = f"the rate of {named(assembly, [i])[1:-1]} against {named(assembly, community)}"
    if reading.attractors:
        return f"{rate} is {rate_in_words(reading)}, by the attractor that they reach."
    if np.isnan(reading.value):
        return f"{rate} is unknown, as paths failed. Take a smaller dt."
    if not reading.settled.reached:
        return f"{rate} is unknown, as those residents have not settled. Raise t1 or budget."
    biased = np.nan_to_num(reading.step) > max(3 * reading.step_se, reading.horizon)
    fix = "A smaller dt" if biased else "A larger t1"
    return f"{rate} is {rate_in_words(reading)}, too near 0. {fix} may tell, unless it is 0."


def cycle_in_words(assembly: Assembly, trap: Trap) -> str:
    return ", ".join(named(assembly, x) for x in trap.communities)


def _ends(assembly: Assembly, scope: Community) -> list[Trap]:
    """Where paths that start with these species can end."""
    found = assembly.traps(scope)
    return [*found, Trap((scope,), True)] if scope in assembly.readings else found


def has_several_ends(assembly: Assembly, started: np.ndarray) -> bool:
    """Whether other starts, with the same species present, can end otherwise."""
    return len(_ends(assembly, frozenset(np.flatnonzero(started).tolist()))) > 1


def reached(assembly: Assembly, ends: Sequence[Trap], ensemble: Ensemble) -> np.ndarray:
    """For each path the place of its end, or -1 if it is still on its way."""
    places = np.full(len(ensemble.heights), -1)
    if len(ends) == 1 and assembly.exhaustive:
        return places + 1
    if not ensemble.spans_slow_times:  # a species that is low now may be back in its season
        return places
    lost = ensemble.heights[:, -1] < assembly.floor
    for k in sorted(range(len(ends)), key=lambda k: (-len(ends[k].species), not ends[k].is_cycle)):
        members = ends[k].species
        fits = lost[:, sorted(assembly.everyone - members)].all(axis=1)
        others = [end for end in ends if end is not ends[k] and end.species <= members]
        if others and not ends[k].is_cycle:
            fits &= assembly.holding(ensemble, members)
        elif ends[k].is_cycle:
            fits &= (ensemble.levels < assembly.floor)[..., sorted(members)].any(axis=(1, 2))
        places[fits] = k
    return places


def _at(assembly: Assembly, end: Trap, i: int) -> str:
    """The outcome for the species i on the paths that reach this end."""
    if end.is_cycle:
        return UNDECIDED if not end.attracts else CYCLES if i in end.species else DIES
    if i in end.species:
        return PERSISTS
    return DIES if assembly.bounds[end.species][1, i] < 0 else UNDECIDED


def _reason(assembly: Assembly, end: Trap, i: int) -> str:
    """Say in words why the species i has its outcome at this end."""
    if end.is_cycle:
        cycle = f"the cycle of invasions through {cycle_in_words(assembly, end)}"
        if not end.attracts:
            return f"the rates do not tell whether {cycle} attracts or repels."
        if i not in end.species:
            return f"it cannot invade anywhere on {cycle}, which attracts."
        return f"{cycle} attracts: they take turns at ever deeper lows, until a loss ends it."
    community = named(assembly, end.species)
    if _at(assembly, end, i) == UNDECIDED:
        return why_unsure(assembly, end.species, i)
    if i not in end.species:
        rate = rate_in_words(assembly.readings[end.species][i])
        return f"it cannot invade {community}, where its rate is {rate}."
    if assembly.exhaustive and not assembly.traps(end.species):
        return f"it is in {community}, whose species all recover whenever they are rare."
    return f"it is in {community}, which holds from this start, but may not after a deep fall."


def _from_ends(assembly: Assembly, ends: Sequence[Trap], places: np.ndarray, i: int) -> Fate:
    """Judge the species i from the possible ends, and from the `places` that paths reach."""
    possible = [_at(assembly, end, i) for end in ends]
    counts = np.bincount(places[places >= 0], minlength=len(ends))
    order = [k for k in np.argsort(-counts, kind="stable") if counts[k]]
    seen = {possible[k] for k in order}
    if len(set(possible)) == 1 and assembly.exhaustive:
        return Fate(possible[0], _reason(assembly, ends[(order or [0])[0]], i))
    if len(seen - {UNDECIDED}) > 1:
        shares = counts / len(places)
        errors = np.sqrt(shares * (1 - shares) / (len(places) - 1))
        parts = (
            f"{'a cycle' if ends[k].is_cycle else named(assembly, ends[k].species)} with chance "
            f"{plus_minus(shares[k], errors[k])}"
            for k in order
        )
        rates = [
            f" Its rate against {named(assembly, x)} is {rate_in_words(assembly.readings[x][i])}."
            for x in (ends[k].species for k in order if not ends[k].is_cycle)
            if i not in x
        ]
        return Fate(CHANCE, f"paths end in {', or in '.join(parts)}.{''.join(rates)}")
    if UNDECIDED in seen:
        return Fate(
            UNDECIDED,
            _reason(assembly, ends[next(k for k in order if possible[k] == UNDECIDED)], i),
        )
    if np.mean(places < 0) > 0.01:
        return Fate(
            UNDECIDED, f"{np.mean(places < 0):.0%} of paths have yet to reach an end. Raise t1."
        )
    note = " Other starts can end otherwise." if len(set(possible)) > 1 else ""
    return Fate(possible[order[0]], _reason(assembly, ends[order[0]], i) + note)


def _fate(
    assembly: Assembly, ends: Sequence[Trap], ensemble: Ensemble, i: int
) -> tuple[Fate, bool]:
    """Judge the species i, and say whether a longer run could change that."""
    ceiling, levels = assembly.ceiling[i], ensemble.levels[..., i : i + 1]
    escaped = (levels[:, -1, 0] > ceiling) & (levels[:, -1, 0] > levels[:, -8, 0])
    rest = levels[~escaped]
    # Far below the model's own scale, growth is only a recovery.
    rising = len(rest) > 0 and trend(rest)[0] > 0 and rest[:, -1].mean() > ceiling - 24
    rising = rising and not assembly.limits_itself(ensemble, i)
    if not ensemble.spans_slow_times and (rising or escaped.any()):
        return Fate(UNDECIDED, "it grows, but the run spans too few slow changes. Raise t1."), True
    if escaped.mean() > 0.99 or (escaped.mean() > 0.5 and rising):
        return Fate(
            UNBOUNDED,
            f"{escaped.mean():.0%} of paths are a billionfold above its scale, and still grow.",
        ), False
    if escaped.any():
        share = f"{escaped.mean():.1%} of paths are a billionfold above its scale, and still grow"
        return Fate(CHANCE, f"{share}; the others are not."), rising
    places = reached(assembly, ends, ensemble)
    fate = _from_ends(assembly, ends, places, i)
    if i in assembly.unfed_additive:
        return Fate(UNDECIDED, ADDITIVE), False
    if rising and assembly.is_doomed(i):
        return Fate(UNDECIDED, "it still grows, and is lost unless that goes on. Raise t1."), True
    if assembly.is_doomed(i):
        return Fate(DIES, DOOMED), False
    if rising and fate.outcome == PERSISTS:
        return Fate(
            UNDECIDED, "it is not lost, but still grows, perhaps without bound. Raise t1."
        ), True
    return fate, fate.outcome == UNDECIDED and bool(np.mean(places < 0) > 0.01)


def _why_paths_failed(assembly: Assembly, ensemble: Ensemble) -> str:
    terms = negative_terms(assembly.goal.run.form)
    if terms and np.any(ensemble.seen.status == Status.NEGATIVE):
        return f"some paths went below 0, where persistence has no meaning. {terms}"
    return "some paths failed. Take a smaller dt."


def fates(assembly: Assembly, started: np.ndarray, paths: int) -> Procedure[list[Fate]]:
    """Find the fate of each species, from so many paths.

    `started` says whether each is present in u0. The assembly's own start has them all.
    """
    everyone, start = assembly.everyone, frozenset(np.flatnonzero(started).tolist())
    ensemble = yield from assembly.follow(start, 1, paths, 0)
    yield from assembly.build()
    # A species that is stocked or fed is there, although it starts at 0.
    fed = (ensemble.heights > assembly.floor - 5000).any(axis=(0, 1))
    scope = start | frozenset(np.flatnonzero(fed).tolist())
    ends = _ends(assembly, scope)
    stretch: float | None = 1
    while stretch:
        ensemble = yield from assembly.follow(start, stretch)
        if np.mean(ensemble.seen.status != 0) > 0.01:
            return [Fate(UNDECIDED, _why_paths_failed(assembly, ensemble))] * len(everyone)
        found = {i: _fate(assembly, ends, ensemble, i) for i in scope}
        stretch = ensemble.longer() if any(is_open for _, is_open in found.values()) else None
    absent = Fate(DIES, "it is absent from u0, and nothing brings it in.")
    return [found[i][0] if i in found else absent for i in sorted(everyone)]


def own_rate(assembly: Assembly, i: int) -> Procedure[Reading | None]:
    """The rate of the species i against the community in which the others end; None if several."""
    others = assembly.everyone - {i}
    ends = _ends(assembly, others)
    if len(ends) > 1:
        ensemble = yield from assembly.follow(others)
        if not ensemble.spans_slow_times and (stretch := ensemble.longer()):
            ensemble = yield from assembly.follow(others, stretch)
        places = reached(assembly, ends, ensemble)
        ends = [ends[k] for k in np.unique(places[places >= 0])]
    return (
        assembly.readings[ends[0].species][i] if len(ends) == 1 and not ends[0].is_cycle else None
    )
