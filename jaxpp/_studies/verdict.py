"""`verdict`: who persists from a given start."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array

from .._checks import positive_number
from .._estimators.error_budget import unseen_event_se
from .._estimators.first_run import build_goal
from .._estimators.groups import describe_joined
from .._estimators.starts import default_start
from .._execution.adaptive import AdaptiveAlgorithm, run_together
from .._execution.grid import Grid
from .._execution.moments import mean_and_se
from .._execution.run import EXTINCTION_THRESHOLD, Run
from .._model.model import Model
from .._persistence.assembly import Assembly, started
from .._persistence.estimate import Estimate
from .._persistence.fates import Fate
from .._persistence.judge import judge, own_rate
from .._persistence.lifetimes import lifetimes
from .._text import Summary, plus_minus, table
from .failures import warn_of_failures
from .graph import InvasionGraph, as_graph, assembly_for, warn_if_short

_USUAL_PATHS = 400
# A shorter run could not be cut into segments.
_FEWEST_STEPS = 64
_STANDINGS = ("lost", "present", "escaped")


@dataclass(frozen=True, repr=False)
class Verdict(Summary):
    """For one species.

    Attributes:
        outcome: "persists", "dies out", "cycles to extinction", "grows without bound",
            "undecided", or "depends on chance" when paths from this start end in different ways.
        invasion_rate: against the community in which the others end without it. NaN if there are
            several, or if it cannot be held rare; see `Verdicts.graph`.
        invasion_rate_se: its sampling error.
        invasion_rate_error: a 95% bound on its error, with the biases of dt and t1 in it.
        probabilities, probabilities_se: of being "lost", "present" or "escaped" at t1. These
            describe one moment, and not the long run: a species in a deep dip counts as "lost".
        evidence: the reason, in a sentence or two.
    """

    species: str
    outcome: str
    invasion_rate: float
    invasion_rate_se: float
    probabilities: Mapping[str, float]
    probabilities_se: Mapping[str, float]
    evidence: str
    invasion_rate_error: float = np.nan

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
        fractions = ("low at t1 (± se)", "escaped at t1 (± se)")
        rows = [("species", "verdict", "invasion rate (95% error)", *fractions)]
        for name, verdict in self.items():
            rate = "none or several"
            if not np.isnan(verdict.invasion_rate):
                rate = plus_minus(verdict.invasion_rate, verdict.invasion_rate_error)
            low, escaped = (
                plus_minus(verdict.probabilities[standing], verdict.probabilities_se[standing])
                for standing in ("lost", "escaped")
            )
            rows.append((name, verdict.outcome, rate, low, escaped))

        heading = "Verdicts"
        if hasattr(self, "t1"):
            heading += f"({self.paths} paths, t1={self.t1:g}, dt={self.dt:g})"
        notes = [f"{name}: {verdict.evidence}" for name, verdict in self.items()]
        if self.groups:
            notes.append(describe_joined(self.groups))
        return "\n  ".join([f"{heading}\n{table(rows)}", *notes])


def _verdict(name: str, fate: Fate, rate: Estimate | None, standings: np.ndarray) -> Verdict:
    """Put one species' verdict together. `standings` is (paths, 3), as `_standings` gives it."""
    chances, chances_se = mean_and_se(standings)
    if len(standings):  # There are none if all paths have failed.
        chances_se = np.where(chances_se > 0, chances_se, unseen_event_se(len(standings)))
    is_known = rate is not None and np.isfinite(rate.value)
    value, se, error = (rate.value, rate.se, rate.error) if rate and is_known else [np.nan] * 3
    return Verdict(
        species=name,
        outcome=fate.outcome,
        invasion_rate=float(value),
        invasion_rate_se=float(se),
        probabilities=dict(zip(_STANDINGS, chances.tolist(), strict=True)),
        probabilities_se=dict(zip(_STANDINGS, chances_se.tolist(), strict=True)),
        evidence=fate.evidence,
        invasion_rate_error=float(error),
    )


def _standings(log_final: np.ndarray, threshold: float, ceilings: np.ndarray) -> np.ndarray:
    """Whether a species ends lost, present or escaped on each path, from its states' logs."""
    total = np.logaddexp.reduce(log_final.astype(float), axis=1)
    lost = total < np.log(threshold)
    escaped = ~lost & (total > np.logaddexp.reduce(ceilings))
    return np.stack([lost, ~lost & ~escaped, escaped], axis=1)


def _verdicts(
    run: Run, assembly: Assembly, paths: int
) -> AdaptiveAlgorithm[tuple[Verdicts, list[str]]]:
    """The verdicts, and the species whose loss is certain but may take a long time."""
    goal = assembly.goal
    groups = goal.groups
    start = started(run, groups)

    ensemble = yield from assembly.follow(start, paths=paths, first=0)
    seen = ensemble.seen
    times = ensemble.times
    # The ensemble may run past a t1 that was given, but the probabilities are those at t1.
    if "t1" not in goal.free and times != ensemble.step_choice.first_times:
        times = ensemble.step_choice.first_times
        (seen,) = yield [assembly.case(start).request(times, paths, exact=True)]
    warn_of_failures(run.structure, seen.status)
    log_final = seen.log_final[seen.status == 0]

    fates, _ = yield from judge(assembly, start, paths)
    rates = yield from run_together(own_rate(assembly, place) for place in range(len(groups)))

    verdicts = Verdicts()
    for (name, stages), threshold in zip(
        run.structure.members.items(), run.thresholds, strict=True
    ):
        states = list(stages)
        standings = _standings(log_final[:, states], threshold, assembly.whole.ceiling[states])
        place = groups.place(name)
        verdicts[name] = _verdict(name, fates[place], rates[place], standings)
    verdicts.graph = as_graph(assembly)
    verdicts.groups = groups.joined
    verdicts.t1 = times.h * times.steps
    verdicts.dt = times.h
    verdicts.paths = paths
    return verdicts, [name for name in verdicts if fates[groups.place(name)].is_doomed]


def _add_time_scales(verdicts: Verdicts, doomed: list[str], run: Run, assembly: Assembly) -> None:
    """Say of each doomed species that its loss is certain, and how long it takes."""
    floors = np.exp(assembly.whole.floor)
    levels = {name: floors[list(run.structure.members[name])].sum() for name in doomed}
    # The paths from the start have shown which step the model needs.
    finer = run.finer(max(1, round(float(run.time_grid.h) / verdicts.dt)))
    may_lengthen = "t1" in assembly.goal.free
    if may_lengthen:
        finer = finer.replace(time_grid=replace(finer.time_grid, steps=run.time_grid.steps))
    sentences = lifetimes(finer, verdicts.paths, levels, may_lengthen)
    for name, sentence in sentences.items():
        reason = f"{verdicts[name].evidence} Sooner or later it falls that low. {sentence}"
        verdicts[name] = replace(verdicts[name], evidence=reason)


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
    run, goal = build_goal(
        model, Grid({}), u0=default_start(model, u0, True), t1=t1, dt=dt, paths=paths,
        burn_in=burn_in, seed=seed, key=key, scheme=scheme, sampler=sampler,
        extinction_threshold=extinction_threshold, tolerance=tolerance,
        control_variates=control_variates, budget=budget, progress=progress,
        z=positive_number("z", z),
    )  # fmt: skip
    if goal.times.steps < _FEWEST_STEPS:
        raise ValueError(
            f"A verdict needs at least {_FEWEST_STEPS} steps, but t1 / dt is {goal.times.steps}. "
            "Raise t1."
        )
    assembly = assembly_for(run, goal)
    ensemble_size = _USUAL_PATHS if paths is None else goal.paths
    verdicts, doomed = assembly.goal.solve(_verdicts(run, assembly, ensemble_size))
    warn_if_short(goal)
    if doomed:
        _add_time_scales(verdicts, doomed, run, assembly)
    return verdicts
