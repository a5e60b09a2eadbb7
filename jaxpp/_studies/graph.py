"""`invasion_graph`: the communities that can stand, and whether all the species coexist."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from .._checks import number, warn
from .._model.model import Model
from .._rarity.assembly import MOST_SPECIES, Assembly, typical_starts
from .._rarity.coexistence import Community, edges
from .._rarity.estimate import Estimate
from .._rarity.fates import cycle_in_words, named, why_unsure
from .._rarity.goal import Goal, aim
from .._rarity.grids import rows_for
from .._rarity.groups import in_words
from .._rarity.starts import default_start, whole_community
from .._running.grid import Grid
from .._running.run import Run
from .._text import Summary, plus_minus, table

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
        ends: the communities that nothing is known to invade.
        left_out: what was not examined; empty if nothing.
        groups: any species that were taken as one, since they can only be rare together.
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

    def _summary(self) -> str:
        def cell(rate: Estimate | None) -> str:
            each: Any = (rate.attractors or [rate]) if rate else []
            return " or ".join(plus_minus(x.value, x.se) for x in each) or "resident"

        rows = [
            ("{" + ", ".join(x) + "}", *(cell(self.rates[x].get(name)) for name in self.species))
            for x in self.communities
        ]
        lines = table([("community", *self.species), *rows])
        notes = " ".join(filter(None, (self.evidence, self.left_out, in_words(self.groups))))
        return f"InvasionGraph(coexist={self.coexist})\n{lines}\n  {notes}"


def _judgement(assembly: Assembly) -> tuple[bool | None, str]:
    everyone = assembly.everyone
    found = sorted(assembly.traps(everyone), key=lambda trap: not trap.attracts)
    if found and found[0].attracts:
        if found[0].is_cycle:
            return (
                False,
                f"The cycle of invasions through {cycle_in_words(assembly, found[0])} attracts.",
            )
        return False, f"No species can invade {named(assembly, found[0].species)}."
    if found and found[0].is_cycle:
        cycle = cycle_in_words(assembly, found[0])
        return None, f"The rates do not tell whether the cycle through {cycle} attracts or repels."
    if found:
        community = found[0].species
        i = next(i for i in sorted(everyone - community) if assembly.bounds[community][1, i] >= 0)
        return None, f"Undecided: {why_unsure(assembly, community, i)}"
    if unsure := sorted(assembly.unsure, key=sorted):
        return None, f"It is not known whether {named(assembly, unsure[0])} can stand."
    if escapes := assembly.escapes():
        return (
            None,
            f"{named(assembly, escapes)} can grow without bound, which the theory excludes.",
        )
    if not assembly.exhaustive:
        return None, "Nothing that was examined rules coexistence out."
    return True, "Every community that lacks a species can be invaded, and no cycle attracts."


def as_graph(assembly: Assembly) -> InvasionGraph:
    groups = assembly.goal.groups
    found = sorted(assembly.readings, key=lambda x: (len(x), sorted(x)))
    names = {x: groups.members(x) for x in found}
    pairs = [(found[j], found[k]) for j, k in np.argwhere(edges(assembly.bounds, found))]
    low, high = ({x: assembly.bounds[x][side] for x in found} for side in (0, 1))
    left_out = (
        f"With over {MOST_SPECIES} species only the empty community, and those that paths from u0 "
        f"reach, are examined: {len(found)} of {2 ** len(groups):,} sets of species."
    )

    def rates(community: Community) -> dict[str, Estimate]:
        found = {}
        for name in groups.members(assembly.readings[community]):
            group = groups.names[place := groups.place(name)]
            reading = assembly.readings[community][place]
            found[name] = reading.estimate(group=group if len(group) > 1 else ())
        return found

    return InvasionGraph(
        groups.species,
        tuple(names.values()),
        {names[x]: rates(x) for x in found},
        tuple((names[a], names[b]) for a, b in pairs if not b < a or np.any(high[a] > 0)),
        *_judgement(assembly),
        tuple(
            (names[x], name)
            for x in found
            for i in assembly.readings[x]
            if low[x][i] <= 0 <= high[x][i]
            for name in groups.names[i]
        ),
        tuple(names[x] for x in found if not np.any(low[x] > 0)),
        "" if assembly.exhaustive else left_out,
        groups.joined,
    )


def assembly_for(run: Run, goal: Goal, grid: Grid | None = None) -> Assembly:
    """Its communities start from u0, with a typical density for each species that u0 lacks."""
    whole, count = whole_community(run), len(goal.groups)
    run = run.changed(typical_starts(run, goal.groups, whole))
    goal.equip(
        run.planned(shared_counts=True),
        *(rows_for(grid) if grid else (8 if count > 3 else 2, False)),
    )
    return Assembly(goal, whole)


def warn_if_short(goal: Goal) -> None:
    if goal.short:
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
    run, goal = aim(
        model, Grid({}), u0=default_start(model, u0, True), t1=t1, dt=dt, paths=paths,
        burn_in=burn_in, seed=seed, key=key, scheme=scheme, sampler=sampler, tolerance=tolerance,
        control_variates=control_variates, budget=budget, progress=progress, z=number("z", z),
    )  # fmt: skip
    goal.only_signs = tolerance is None
    assembly = assembly_for(run, goal)
    goal.solve(assembly.build())
    warn_if_short(goal)
    return as_graph(assembly)
