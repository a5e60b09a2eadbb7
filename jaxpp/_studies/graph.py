"""`invasion_graph`: the communities that can stand, and whether all the species coexist."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from .._checks import positive_number, warn
from .._estimators.first_run import build_goal
from .._estimators.goal import Goal
from .._estimators.groups import describe_joined
from .._estimators.starts import default_start, whole_community
from .._execution.grid import Grid
from .._execution.run import Run
from .._model.model import Model
from .._persistence import evidence
from .._persistence.assembly import MOST_SPECIES, Assembly, Hold, typical_starts
from .._persistence.coexistence import Community, edges
from .._persistence.estimate import Estimate
from .._persistence.grid_points import rows_for
from .._text import Summary, table

Names = tuple[str, ...]


@dataclass(frozen=True, repr=False)
class InvasionGraph(Summary):
    """Communities are tuples of species.

    Attributes:
        species: all of the model's.
        communities: those that can stand, from () up.
        rates: for each community, each absent species' `Estimate`. Its value is ±inf if that
            species cannot be held rare.
        edges: (from, to) for each invasion that may lead from one community to another.
        coexist: True, False, or None if that is undecided.
        evidence: the reason, in a sentence.
        unsure: (community, species) for each rate whose sign is not known.
        ends: the communities that last, and that nothing is known to invade.
        left_out: what was not examined; empty if nothing.
        groups: any species that were taken as one, since they can only be rare together.
        transient: the communities that stand for a time, until noise pushes them over an edge.
    """

    species: Names
    communities: tuple[Names, ...]
    rates: Mapping[Names, Mapping[str, Estimate]]
    edges: tuple[tuple[Names, Names], ...]
    coexist: bool | None
    evidence: str
    unsure: tuple[tuple[Names, str], ...]
    ends: tuple[Names, ...]
    left_out: str
    groups: tuple[Names, ...] = ()
    transient: tuple[Names, ...] = ()

    def _summary(self) -> str:
        rows = [("community", *self.species)]
        for community in self.communities:
            rates = self.rates[community]
            cells = (
                evidence.rate_in_words(rates[name]) if name in rates else "resident"
                for name in self.species
            )
            rows.append((_in_braces(community), *cells))

        notes = [
            "Each ± is a 95% error.",
            self.evidence,
            self.left_out,
            describe_joined(self.groups),
        ]
        if self.transient:
            notes.append(f"Noise ends {', '.join(map(_in_braces, self.transient))} in time.")
        heading = f"InvasionGraph(coexist={self.coexist})"
        return f"{heading}\n{table(rows)}\n  {' '.join(filter(None, notes))}"


def _in_braces(community: Names) -> str:
    return "{" + ", ".join(community) + "}"


def _coexistence(assembly: Assembly) -> tuple[bool | None, str]:
    """Whether all the species coexist, or None if that is undecided; and the reason."""
    everyone = assembly.everyone
    traps = sorted(assembly.traps(everyone), key=lambda trap: not trap.attracts)
    if traps and traps[0].is_cycle:
        cycle = evidence.cycle_in_words(assembly, traps[0])
        if traps[0].attracts:
            return False, f"{cycle[0].upper()}{cycle[1:]} attracts."
        return None, f"The rates do not tell whether {cycle} attracts or repels."

    if traps:
        residents = traps[0].species
        absent = sorted(everyone - residents)
        if not traps[0].attracts:
            highest = assembly.bounds_within(everyone)[residents][1]
            unsure = next(species for species in absent if highest[species] >= 0)
            return None, f"Undecided: {evidence.why_unsure(assembly, residents, unsure, everyone)}"
        for species in absent:
            # Its invasion rate in the table may then be positive, and needs explaining.
            if species in assembly.tied_by_ratio(residents, everyone) | assembly.emptied(everyone):
                reason = evidence.why_it_cannot_invade(assembly, residents, species, everyone)
                return False, f"{evidence.listed(assembly, [species])} can be lost: {reason}"
        return False, f"No species can invade {evidence.habitat(assembly, residents)}."

    if assembly.unsure:
        community = evidence.named(assembly, min(assembly.unsure, key=sorted))
        return None, f"It is not known whether {community} can stand."
    if unbounded := frozenset[int]().union(*assembly.unbounded.values()):
        growing = evidence.listed(assembly, unbounded)
        return None, f"{growing} can grow without bound, so invasion rates prove no coexistence."
    if not assembly.exhaustive:
        return None, "Nothing that was examined rules coexistence out."
    return True, "Every community that lacks a species can be invaded, and no cycle attracts."


def _left_out(assembly: Assembly) -> str:
    if assembly.exhaustive:
        return ""
    return (
        f"With over {MOST_SPECIES} species only the empty community, and those that paths from u0 "
        f"reach, are examined: {len(assembly.readings)} of {2 ** len(assembly.everyone):,} sets of "
        "species."
    )


def as_graph(assembly: Assembly) -> InvasionGraph:
    """The public form of an assembly that has been built."""
    groups = assembly.goal.groups
    communities: list[Community] = sorted(assembly.readings, key=lambda x: (len(x), sorted(x)))
    names = {community: groups.members(community) for community in communities}

    rates: dict[Names, dict[str, Estimate]] = {}
    unsure = []
    for community in communities:
        low, high = assembly.bounds[community]
        rates[names[community]] = {}
        for name in groups.members(assembly.readings[community]):
            place = groups.place(name)
            rates[names[community]][name] = evidence.invasion_estimate(assembly, community, place)
            if low[place] <= 0 <= high[place]:
                unsure.append((names[community], name))

    invasions = []
    for j, k in np.argwhere(edges(assembly.bounds, communities)):
        before, after = communities[j], communities[k]
        # A community loses members only when something invades it.
        if not after < before or np.any(assembly.bounds[before][1] > 0):
            invasions.append((names[before], names[after]))

    transient = [x for x in communities if assembly.holds.get(x) is Hold.FOR_A_TIME]
    lasting_rates = assembly.bounds_within(assembly.everyone)
    ends = [x for x in communities if x not in transient and not np.any(lasting_rates[x][0] > 0)]
    coexist, reason = _coexistence(assembly)
    return InvasionGraph(
        species=groups.species,
        communities=tuple(names.values()),
        rates=rates,
        edges=tuple(invasions),
        coexist=coexist,
        evidence=reason,
        unsure=tuple(unsure),
        ends=tuple(names[x] for x in ends),
        left_out=_left_out(assembly),
        groups=groups.joined,
        transient=tuple(names[x] for x in transient),
    )


def assembly_for(run: Run, goal: Goal, grid: Grid | None = None) -> Assembly:
    """Its communities start from u0, with a typical density for each species that u0 lacks."""
    whole, count = whole_community(run), len(goal.groups)
    run = run.with_changes(typical_starts(run, goal.groups, whole))
    goal = goal.with_scheduler(
        run.with_compilation(shares_waiting_times=True),
        *(rows_for(grid) if grid else (8 if count > 3 else 2, False)),
    )
    return Assembly(goal, whole)


def warn_if_short(goal: Goal) -> None:
    if goal.spending.ran_out:
        warn(f"The budget of {goal.budget:.2g} path-steps ran out too soon. Raise budget.")


def invasion_graph(
    model: Model,
    u0: Any = None,
    *,
    t1: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    z: float = 3.0,
    burn_in: float | None = None,
    seed: Any = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    tolerance: float | None = None,
    control_variates: bool = True,
    budget: float | None = None,
    progress: bool | None = None,
) -> InvasionGraph:
    """The communities that can stand, every absent species' rate against each, and who coexists.

    It is exhaustive for up to 8 species.

    Args:
        model: a `Model`.
        u0: (states,), from which each community starts. Ones by default, or the model's own scales
            if those are far from 1.
        z: a sign counts if the rate is this many standard errors, and its biases, away from 0.
        tolerance: the error to which every rate is found. Without it, each is refined only until
            its sign is known, or its error is 1e-4 of the model's fastest rate.
        t1, dt, paths, burn_in, seed, key, scheme, sampler, control_variates, budget, progress: as
            in `invasion_rate`.

    Returns:
        An `InvasionGraph`; `plot.invasion_graph` draws it.

    >>> import jaxpp as pp
    >>> graph = pp.invasion_graph(pp.preset("wu-yuan/fig4").model)
    >>> graph.communities, graph.coexist
    (((), ('prey',), ('prey', 'predator')), True)
    """
    run, goal = build_goal(
        model, Grid({}), u0=default_start(model, u0, True), t1=t1, dt=dt, paths=paths,
        burn_in=burn_in, seed=seed, key=key, scheme=scheme, sampler=sampler, tolerance=tolerance,
        control_variates=control_variates, budget=budget, progress=progress,
        z=positive_number("z", z),
    )  # fmt: skip
    goal = dataclasses.replace(goal, only_signs=tolerance is None)
    assembly = assembly_for(run, goal)
    assembly.goal.solve(assembly.build())
    warn_if_short(goal)
    return as_graph(assembly)
