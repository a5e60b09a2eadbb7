"""`invasion_graph`: the communities that can stand, and whether all the species coexist."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._checks import positive_number
from .._estimators.first_run import build_goal
from .._estimators.goal import Goal
from .._estimators.groups import describe_joined
from .._estimators.starts import default_start, whole_community
from .._execution.grid import Grid
from .._execution.placement import devices_used, records_devices
from .._execution.run import Run
from .._io.result_objects import storable
from .._io.stored_calls import stores_its_result
from .._model.model import Model
from .._persistence import evidence
from .._persistence.assembly import Assembly
from .._persistence.assembly_search import fill_assembly
from .._persistence.coexistence import NOBODY, Community, Trap, invasion_edges
from .._persistence.community_model import MOST_SPECIES, CommunityModel, typical_starts
from .._persistence.estimate import Estimate
from .._persistence.grid_points import BatchShape, batch_shape_for
from .._text import Summary, table
from .shortfalls import warn_if_budget_ran_out

Names = tuple[str, ...]

# With more species than this, enough rates are measured side by side to fill larger batches.
_FEW_SPECIES = 3
_SMALL_BATCH = BatchShape(groups=2, shares_noise=False)
_LARGE_BATCH = BatchShape(groups=8, shares_noise=False)


@storable
@dataclass(frozen=True, repr=False)
class InvasionGraph(Summary):
    """Which communities can stand, and who can invade each. A community is a tuple of species.

    Attributes:
        species: All the model's species.
        communities: The sets of species that can live together if the others are left out, from the
            empty community `()` up.
        rates: `rates[community][species]` is the `Estimate` of an absent species' invasion rate.
            Its value is ±inf if that species cannot be held rare.
        edges: A pair (from, to) for each invasion that may lead from one community to another.
        coexist: Whether all the species coexist: True, False, or None if that is undecided.
        evidence: The reason for that answer, in a sentence.
        unsure: A pair (community, species) for each rate whose sign is not known.
        ends: The communities that last, and that no species is known to invade.
        left_out: A sentence on what was not examined; empty if everything was.
        groups: Any species that were taken as one, since they can only be rare together.
        transient: The communities that stand only until noise takes a species too low to recover.
        device: The devices that computed it, as `device_summary` names them.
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
    device: str = field(default_factory=devices_used, compare=False)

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
            "Each entry is an invasion rate, ± its 95% error.",
            self.evidence,
            self.left_out,
            describe_joined(self.groups),
        ]
        if self.transient:
            names = ", ".join(map(_in_braces, self.transient))
            notes.append(f"Noise will sooner or later put an end to {names}.")
        heading = f"InvasionGraph(coexist={self.coexist})"
        return f"{heading}\n{table(rows)}\n  {' '.join(filter(None, notes))}"


def _in_braces(community: Names) -> str:
    return "{" + ", ".join(community) + "}"


def _coexistence_despite(assembly: Assembly, trap: Trap) -> tuple[bool | None, str]:
    """Return False if this trap attracts, or None if that is not known; and the reason."""
    model = assembly.model
    groups = model.groups
    if trap.is_cycle:
        cycle = evidence.cycle_in_words(groups, trap)
        if trap.attracts:
            return False, f"The species cannot coexist, because {cycle} attracts."
        return None, f"The invasion rates do not tell whether {cycle} attracts or repels."

    everyone = model.everyone
    residents = trap.species
    absent = sorted(everyone - residents)
    if not trap.attracts:
        highest_rates = assembly.decisive_bounds(everyone)[residents].high
        unsure = next(species for species in absent if highest_rates[species] >= 0)
        reason = evidence.why_sign_is_unsure(assembly, residents, unsure, everyone)
        return None, f"Undecided: {reason}"

    # These species may have a positive invasion rate in the table, so their loss needs explaining.
    surprising = assembly.tied_by_ratio(residents, everyone) | model.emptied_by_losses(everyone)
    for species in absent:
        if species in surprising:
            reason = evidence.why_it_cannot_invade(assembly, residents, species, everyone)
            return False, f"{groups.label(species)} can be lost: {reason}"
    return False, f"No species can invade {evidence.residents_in_words(groups, residents)}."


def _coexistence(assembly: Assembly) -> tuple[bool | None, str]:
    """Return whether all the species coexist, or None if that is undecided; and the reason."""
    model = assembly.model
    traps = assembly.traps(model.everyone)
    if traps:
        # One trap that is known to attract settles the matter, whatever the others do.
        attracting = [trap for trap in traps if trap.attracts]
        return _coexistence_despite(assembly, (attracting or traps)[0])

    if assembly.unsure:
        community = evidence.in_braces(model.groups, min(assembly.unsure, key=sorted))
        return None, f"It is not known whether the species of {community} can live together."
    unbounded = NOBODY.union(*assembly.unbounded.values())
    if unbounded:
        names = evidence.species_in_words(model.groups, unbounded)
        return None, f"{names} can grow without bound, so invasion rates cannot prove coexistence."
    if not model.is_exhaustive:
        return None, "Nothing that was examined rules coexistence out."
    return True, "Every community that lacks a species can be invaded, and no cycle attracts."


def _left_out(assembly: Assembly) -> str:
    if assembly.model.is_exhaustive:
        return ""
    all_sets = 2 ** len(assembly.model.everyone)
    return (
        f"With over {MOST_SPECIES} species, only the empty community and those that paths from u0 "
        f"reach are examined: {len(assembly.rates)} of {all_sets:,} sets of species."
    )


def _edges(assembly: Assembly, communities: list[Community]) -> list[tuple[Community, Community]]:
    """Return each pair of communities such that an invasion may lead from one to the other."""
    edges = []
    for row, column in np.argwhere(invasion_edges(assembly.bounds, communities)):
        source = communities[row]
        target = communities[column]
        # A community gives way to a part of itself only if some passing invader upsets it.
        may_be_invaded = np.any(assembly.bounds[source].high > 0)
        if may_be_invaded or not target < source:
            edges.append((source, target))
    return edges


def as_graph(assembly: Assembly) -> InvasionGraph:
    """Return a filled assembly as the user gets it, with names in the place of indices."""
    groups = assembly.model.groups
    names_in = groups.members
    communities = sorted(assembly.rates, key=lambda community: (len(community), sorted(community)))

    rates: dict[Names, dict[str, Estimate]] = {}
    unsure = []
    for community in communities:
        residents = names_in(community)
        rates[residents] = {}
        for name in names_in(assembly.rates[community]):
            species = groups.place(name)
            rates[residents][name] = assembly.estimate(community, species)
            if assembly.bounds[community].of(species).sign == 0:
                unsure.append((residents, name))

    transient = list(filter(assembly.is_transient, communities))
    lasting = assembly.decisive_bounds(assembly.model.everyone)
    ends = [
        community
        for community in communities
        if community in lasting and not np.any(lasting[community].low > 0)
    ]
    edges = _edges(assembly, communities)
    coexist, reason = _coexistence(assembly)
    return InvasionGraph(
        species=groups.species,
        communities=tuple(map(names_in, communities)),
        rates=rates,
        edges=tuple((names_in(source), names_in(target)) for source, target in edges),
        coexist=coexist,
        evidence=reason,
        unsure=tuple(unsure),
        ends=tuple(map(names_in, ends)),
        left_out=_left_out(assembly),
        groups=groups.joined,
        transient=tuple(map(names_in, transient)),
    )


def community_model_for(run: Run, goal: Goal, grid: Grid | None = None) -> CommunityModel:
    """Prepare to simulate the communities of a model, at its own parameters or over a grid.

    Each community starts from u0, with a typical density for any species that u0 lacks.
    """
    whole = whole_community(run)
    run = run.with_changes(typical_starts(run, goal.groups, whole))
    if grid is not None:
        batch = batch_shape_for(grid)
    elif len(goal.groups) > _FEW_SPECIES:
        batch = _LARGE_BATCH
    else:
        batch = _SMALL_BATCH
    goal = goal.with_scheduler(run, *batch)
    return CommunityModel(goal, whole)


@records_devices
@stores_its_result
def invasion_graph(
    model: Model,
    u0: ArrayLike | Sequence[float] | None = None,
    *,
    t1: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    z: float = 3.0,
    burn_in: float | None = None,
    seed: int | Array | None = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    tolerance: float | None = None,
    control_variates: bool = True,
    budget: float | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> InvasionGraph:
    """Find which sets of species can live together, who can invade each, and whether all coexist.

    The species coexist if every community that lacks one of them can be invaded, and if no cycle of
    invasions attracts. With up to 8 species, every set of them is examined.

    Args:
        model: A `Model`.
        u0: The densities from which each community starts, one for each state. The default is 1, or
            the model's own scales if those are far from 1.
        t1: The length of each path, in the model's unit of time. It is chosen if you leave it out.
        dt: The time step, in the same unit. Likewise.
        paths: The number of paths for each rate. Likewise.
        z: A rate's sign counts as sure if the rate is further from 0 than this many standard
            errors, plus its biases.
        burn_in: The time at the start of each path that does not count, as in `invasion_rate`.
        seed: An integer that fixes the random numbers, as in `simulate`.
        key: A JAX random key, in the place of `seed`.
        scheme: The numerical scheme, as in `simulate`.
        sampler: The way in which jumps are drawn, as in `simulate`.
        tolerance: The error to which every rate is found, per unit of time. By default a rate is
            refined only until its sign is sure, or its error is 1e-4 of the model's fastest rate.
        control_variates: False for plain means, as in `invasion_rate`.
        budget: The most work to spend on refining, in path-steps; 4e9 by default.
        progress: Whether to show a progress bar, as in `invasion_rate`.
        executor: Workers on which to run the paths, as in `sweep`.
        out, overwrite: A file in which to keep the result, and whether to replace what it holds, as
            in `sweep`. The same call resumes after an interruption.

    Returns:
        An `InvasionGraph`, which `plot.invasion_graph` draws.

    >>> import jaxpp as pp
    >>> graph = pp.invasion_graph(pp.preset("wu-yuan/fig4").model)
    >>> graph.communities, graph.coexist
    (((), ('prey',), ('prey', 'predator')), True)
    """
    run, goal = build_goal(
        model,
        Grid({}),
        u0=default_start(model, u0, natural=True),
        t1=t1,
        dt=dt,
        paths=paths,
        burn_in=burn_in,
        seed=seed,
        key=key,
        scheme=scheme,
        sampler=sampler,
        tolerance=tolerance,
        control_variates=control_variates,
        budget=budget,
        progress=progress,
        executor=executor,
        z=positive_number("z", z),
    )
    goal = replace(goal, only_signs=tolerance is None)
    assembly = Assembly(community_model_for(run, goal))
    assembly.model.goal.solve(fill_assembly(assembly), "invasion_graph")
    warn_if_budget_ran_out(goal)
    return as_graph(assembly)
