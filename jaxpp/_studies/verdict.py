"""`verdict`: who persists from a given start."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array

from .._checks import number
from .._model.model import Model
from .._rarity.assembly import Assembly, started
from .._rarity.fates import DOOMED, fates, own_rate
from .._rarity.goal import aim
from .._rarity.groups import in_words
from .._rarity.starts import default_start
from .._running.grid import Grid
from .._running.moments import mean_and_se
from .._running.run import EXTINCTION_THRESHOLD, Run
from .._running.trials import Procedure, together
from .._text import Summary, plus_minus, table
from .extinction import time_scales
from .graph import InvasionGraph, as_graph, assembly_for, warn_if_short
from .simulate import warn_of_failures


@dataclass(frozen=True, repr=False)
class Verdict(Summary):
    """For one species.

    Attributes:
        outcome: "persists", "dies out", "cycles to extinction", "grows without bound",
            "undecided", or "depends on chance" when paths from this start end in different ways.
        invasion_rate, invasion_rate_se: against the community in which the others end without it.
            NaN if there are several, or if it cannot be held rare; see `Verdicts.graph`.
        probabilities, probabilities_se: of being "lost", "present" or "escaped" at t1.
        evidence: the reason, in a sentence.
    """

    species: str
    outcome: str
    invasion_rate: float
    invasion_rate_se: float
    probabilities: Mapping[str, float]
    probabilities_se: Mapping[str, float]
    evidence: str

    def _summary(self) -> str:
        return Verdicts({self.species: self})._summary()


class Verdicts(Summary, dict[str, Verdict]):
    """A dict of `Verdict` by species, with the `graph` and the ensemble's `t1`, `dt`, `paths`.

    `groups` lists any species that were taken as one, since they can only be rare together.
    """

    graph: InvasionGraph
    groups: tuple[tuple[str, ...], ...] = ()
    t1: float
    dt: float
    paths: int

    def _summary(self) -> str:
        rows: list[tuple[str, ...]] = [("species", "verdict", "invasion rate", "lost", "escaped")]
        for name, v in self.items():
            shares = (
                plus_minus(v.probabilities[k], v.probabilities_se[k]) for k in ("lost", "escaped")
            )
            rate = (
                "none or several"
                if np.isnan(v.invasion_rate)
                else plus_minus(v.invasion_rate, v.invasion_rate_se)
            )
            rows.append((name, v.outcome, rate, *shares))
        reasons = "".join(f"\n  {name}: {v.evidence}" for name, v in self.items())
        reasons += f"\n  {in_words(self.groups)}" if self.groups else ""
        used = (
            f"({self.paths} paths, t1={self.t1:g}, dt={self.dt:g})" if hasattr(self, "t1") else ""
        )
        return f"Verdicts{used}\n{table(rows)}{reasons}"


def _shares(run: Run, assembly: Assembly, log_final: np.ndarray) -> list[list[dict[str, float]]]:
    """For each species, the chances of being lost, present and escaped; and their errors."""
    found = []
    for members, limit in zip(map(list, run.form.members.values()), run.limits, strict=True):
        total = np.logaddexp.reduce(log_final[:, members].astype(float), axis=1)
        lost = total < np.log(limit)
        escaped = ~lost & (total > np.logaddexp.reduce(assembly.whole.ceiling[members]))
        pair = mean_and_se(np.stack([lost, ~lost & ~escaped, escaped], 1))
        kinds = ("lost", "present", "escaped")
        found.append([dict(zip(kinds, x.tolist(), strict=True)) for x in pair])
    return found


def _verdicts(run: Run, assembly: Assembly, paths: int) -> Procedure[Verdicts]:
    goal, groups = assembly.goal, assembly.goal.groups
    present = started(run, groups)
    start = frozenset(np.flatnonzero(present).tolist())
    ensemble = yield from assembly.follow(start, 1, paths, 0)
    seen, times = ensemble.seen, ensemble.times
    if "t1" not in goal.free and times != ensemble.clocks.first:  # the shares are those at t1
        times = ensemble.clocks.first
        (seen,) = yield [assembly.case(start).trial(times, paths, exact=True)]
    warn_of_failures(run.form, seen.status)
    decided = yield from fates(assembly, present, paths)
    readings = yield from together(own_rate(assembly, i) for i in range(len(groups)))
    found, shares = Verdicts(), _shares(run, assembly, seen.log_final[seen.status == 0])
    for name, (chances, errors) in zip(groups.species, shares, strict=True):
        fate, reading = decided[groups.place(name)], readings[groups.place(name)]
        known = reading.estimate() if reading and np.isfinite(reading.value) else None
        rate, se = (float(known.value), float(known.se)) if known else (np.nan, np.nan)
        found[name] = Verdict(name, fate.outcome, rate, se, chances, errors, fate.evidence)
    found.graph, found.groups = as_graph(assembly), groups.joined
    found.t1, found.dt, found.paths = times.h * times.steps, times.h, paths
    return found


def verdict(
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
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
    tolerance: float | None = None,
    control_variates: bool = True,
    budget: float | None = None,
    progress: bool | None = None,
) -> Verdicts:
    """Each species' long-run fate, from the invasion graph and from an ensemble that starts at u0.

    Args:
        model, u0, z: as in `invasion_graph`.
        paths: of the ensemble, 400 by default; and, if given, of each invasion rate.
        extinction_threshold: the total under which a species counts as "lost" at t1, as in
            `simulate`. No outcome depends on it.
        tolerance: the error at which to give up on a rate's sign; by default 1e-4 of the model's
            fastest rate.
        t1, dt, burn_in, seed, key, scheme, sampler, control_variates, budget, progress: as in
            `invasion_rate`.

    Returns:
        A dict of `Verdict` by species. Its `graph` is the `InvasionGraph` behind them.

    >>> import jaxpp as pp
    >>> pp.verdict(pp.preset("wu-yuan/fig4").model)["predator"].outcome
    'persists'
    """
    run, goal = aim(
        model, Grid({}), u0=default_start(model, u0, True), t1=t1, dt=dt, paths=paths,
        burn_in=burn_in, seed=seed, key=key, scheme=scheme, sampler=sampler,
        extinction_threshold=extinction_threshold, tolerance=tolerance,
        control_variates=control_variates, budget=budget, progress=progress, z=number("z", z),
    )  # fmt: skip
    if goal.times.steps < 64:
        raise ValueError(
            f"A verdict needs at least 64 steps, but t1 / dt is {goal.times.steps}. Raise t1."
        )
    assembly = assembly_for(run, goal)
    found = goal.solve(_verdicts(run, assembly, 400 if paths is None else goal.paths))
    warn_if_short(goal)
    if doomed := [name for name, x in found.items() if x.evidence == DOOMED]:
        scales = time_scales(run, found.paths, doomed, longer=t1 is None)
        found.update({x: replace(found[x], evidence=f"{DOOMED} {scales[x]}") for x in doomed})
    return found
