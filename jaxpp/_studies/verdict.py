"""`verdict`: what becomes of each species in the long run, from a given start."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._checks import positive_number
from .._estimators.error_budget import unseen_event_se
from .._estimators.first_run import build_goal
from .._estimators.groups import describe_joined
from .._estimators.starts import default_start
from .._execution.adaptive import AdaptiveAlgorithm, TimeSettings, run_together
from .._execution.grid import Grid
from .._execution.moments import mean_and_se
from .._execution.placement import devices_used, records_devices
from .._execution.run import EXTINCTION_THRESHOLD, Run
from .._io.result_objects import storable
from .._io.stored_calls import stores_its_result
from .._model.model import Model
from .._persistence.assembly import Assembly
from .._persistence.coexistence import Community
from .._persistence.community_model import species_at_start
from .._persistence.estimate import Estimate
from .._persistence.fates import Fate, FateOutcome
from .._persistence.judge import judge, rate_against_the_rest
from .._text import Summary, plus_minus, table
from .failures import warn_of_failures
from .graph import InvasionGraph, as_graph, community_model_for
from .shortfalls import warn_if_budget_ran_out
from .time_to_loss import describe_time_to_loss

# With so many paths, a probability has a standard error of at most 0.025.
_DEFAULT_PATHS = 400
# A shorter run could not be cut into time segments.
_FEWEST_STEPS = 64


@storable
@dataclass(frozen=True, repr=False)
class Verdict(Summary):
    """The long-run fate of one species.

    Attributes:
        species: Its name.
        outcome: "persists", "dies out", "cycles to extinction", "grows without bound", "depends on
            chance" if paths from this start end in different ways, or "undecided".
        evidence: The reason, in a sentence or two. If the outcome is undecided, it says what may
            help.
        invasion_rate: Its growth rate when rare, per unit of time, against the community in which
            the others end without it. It is NaN if they can end in several, or if it cannot be held
            rare. The `graph` of the verdicts has every rate.
        invasion_rate_se: The standard error of that rate.
        invasion_rate_error: A 95% bound on that rate's error, with the biases of `dt` and `t1`.
        probabilities: The chances that at `t1` it is "lost" (under the extinction threshold),
            "escaped" (a billion times above its typical density), or else "present". They describe
            one moment, and not the long run: a species in a deep dip counts as "lost".
        probabilities_se: The standard errors of those chances.
        device: The devices that computed it, as `device_summary` names them.
    """

    species: str
    outcome: FateOutcome
    invasion_rate: float
    invasion_rate_se: float
    probabilities: Mapping[str, float]
    probabilities_se: Mapping[str, float]
    evidence: str
    invasion_rate_error: float = np.nan
    device: str = field(default_factory=devices_used, compare=False)

    def _probability_in_words(self, name: str) -> str:
        return plus_minus(self.probabilities[name], self.probabilities_se[name])

    def _summary(self) -> str:
        return Verdicts({self.species: self})._summary()


@storable
class Verdicts(Summary, dict[str, Verdict]):
    """A dict from each species' name to its `Verdict`.

    Attributes:
        graph: The `InvasionGraph` behind the verdicts.
        groups: Any species that were taken as one, since they can only be rare together.
        t1: The time at which the `probabilities` were taken.
        dt: The time step of the paths that gave them.
        paths: The number of those paths.
        device: The devices that computed them, as `device_summary` names them.
    """

    graph: InvasionGraph
    groups: tuple[tuple[str, ...], ...] = ()
    t1: float
    dt: float
    paths: int
    device: str

    def _summary(self) -> str:
        fractions = ("low at t1 (± se)", "escaped at t1 (± se)")
        rows = [("species", "verdict", "invasion rate (95% error)", *fractions)]
        for name, verdict in self.items():
            rate = "none or several"
            if not np.isnan(verdict.invasion_rate):
                rate = plus_minus(verdict.invasion_rate, verdict.invasion_rate_error)
            low = verdict._probability_in_words("lost")
            escaped = verdict._probability_in_words("escaped")
            rows.append((name, verdict.outcome, rate, low, escaped))

        heading = "Verdicts"
        if hasattr(self, "t1"):  # it is not set when one `Verdict` prints itself
            heading += f"({self.paths} paths, t1={self.t1:g}, dt={self.dt:g})"
        notes = [f"{name}: {verdict.evidence}" for name, verdict in self.items()]
        if self.groups:
            notes.append(describe_joined(self.groups))
        return "\n  ".join([f"{heading}\n{table(rows)}", *notes])


def _probabilities(
    final_logs: np.ndarray, threshold: float, log_ceilings: np.ndarray
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the chances that a species ends lost, present or escaped, and their standard errors.

    Args:
        final_logs: The log density of each of its stages at the end, (paths, stages).
        threshold: The total density under which it counts as lost.
        log_ceilings: For each stage, the log density above which it counts as escaped.
    """
    log_total = np.logaddexp.reduce(final_logs.astype(float), axis=1)
    is_lost = log_total < np.log(threshold)
    has_escaped = ~is_lost & (log_total > np.logaddexp.reduce(log_ceilings))
    events = {"lost": is_lost, "present": ~is_lost & ~has_escaped, "escaped": has_escaped}

    chances, errors = mean_and_se(np.column_stack(list(events.values())))
    paths = len(final_logs)
    if paths:  # there are none if all have failed
        # An event that no path has met, or that every path has, still has some uncertainty.
        errors = np.where(errors > 0, errors, unseen_event_se(paths))
    return (
        dict(zip(events, chances.tolist(), strict=True)),
        dict(zip(events, errors.tolist(), strict=True)),
    )


def _verdict(
    name: str,
    fate: Fate,
    rate: Estimate | None,
    chances: dict[str, float],
    chances_se: dict[str, float],
) -> Verdict:
    without_rate = Verdict(
        species=name,
        outcome=fate.outcome,
        invasion_rate=np.nan,
        invasion_rate_se=np.nan,
        probabilities=chances,
        probabilities_se=chances_se,
        evidence=fate.evidence,
    )
    if rate is None or not np.isfinite(rate.value):
        return without_rate
    return replace(
        without_rate,
        invasion_rate=float(rate.value),
        invasion_rate_se=float(rate.se),
        invasion_rate_error=float(rate.error),
    )


def _states_at_t1(
    assembly: Assembly, start: Community, paths: int
) -> AdaptiveAlgorithm[tuple[np.ndarray, TimeSettings]]:
    """Return the last log densities of the paths from u0 that do not fail, and their times."""
    model = assembly.model
    ensemble = yield from assembly.follow(start, paths=paths, first_path=0)
    summary = ensemble.summary
    times = ensemble.times
    # The ensemble may have run past a t1 that the user gave, but the probabilities are those at t1.
    if "t1" not in model.goal.free and times != ensemble.step_choice.first_times:
        times = ensemble.step_choice.first_times
        (summary,) = yield [model.case(start).request(times, paths, exact=True)]
    warn_of_failures(model.run.structure, summary.status)
    return summary.log_final[summary.status == 0], times


def _reach_verdicts(
    run: Run, assembly: Assembly, paths: int
) -> AdaptiveAlgorithm[tuple[Verdicts, list[str]]]:
    """Return the verdicts, and the species whose loss is certain but may take a long time."""
    model = assembly.model
    groups = model.groups
    start = species_at_start(run, groups)
    final_logs, times = yield from _states_at_t1(assembly, start, paths)
    judgement = yield from judge(assembly, start, paths)
    rates = yield from run_together(
        rate_against_the_rest(assembly, species) for species in sorted(model.everyone)
    )

    verdicts = Verdicts()
    doomed = []
    structure = run.structure
    for name, watched, threshold in zip(
        structure.members, run.watched, run.thresholds, strict=True
    ):
        species = groups.place(name)
        fate = judgement.fates[species]
        stages = list(structure.members[name])
        if watched != name:
            stages = [structure.states.index(watched)]
        chances, chances_se = _probabilities(
            final_logs[:, stages], threshold, model.whole.ceiling[stages]
        )
        verdicts[name] = _verdict(name, fate, rates[species], chances, chances_se)
        if fate.is_doomed:
            doomed.append(name)

    verdicts.graph = as_graph(assembly)
    verdicts.groups = groups.joined
    verdicts.t1 = times.h * times.steps
    verdicts.dt = times.h
    verdicts.paths = paths
    verdicts.device = devices_used()
    return verdicts, doomed


def _add_times_to_loss(
    verdicts: Verdicts, doomed: list[str], run: Run, floors: np.ndarray, options: Mapping[str, Any]
) -> None:
    """Add to each doomed species' evidence that its loss is certain, and how long that takes.

    Args:
        verdicts: The verdicts, which are changed.
        doomed: The names of those species.
        run: The model from its start.
        floors: The log density under which each state counts as lost.
        options: The user's arguments that `extinction_time` takes too, such as the seed.
    """
    for name in doomed:
        level = np.exp(floors[list(run.structure.members[name])]).sum()
        sentence = describe_time_to_loss(run.model, name, level, u0=run.u0, **options)
        reason = f"{verdicts[name].evidence} Sooner or later it will fall that low. {sentence}"
        verdicts[name] = replace(verdicts[name], evidence=reason)


@records_devices
@stores_its_result
def verdict(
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
    extinction_threshold: float | Mapping[str, float] | None = EXTINCTION_THRESHOLD,
    tolerance: float | None = None,
    control_variates: bool = True,
    budget: float | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Verdicts:
    """Tell which species persist in the long run, which die out, and why.

    The answer rests on the invasion graph, and on paths that start at `u0`. It is a statistical
    judgement, and not a proof. Where the evidence does not suffice, the outcome is "undecided".

    Args:
        model: A `Model`.
        u0: The starting densities, one for each state. The default is 1, or the model's own scales
            if those are far from 1.
        t1: The length of each path, in the model's unit of time. It is chosen if you leave it out.
            Paths run past it if they must, but the `probabilities` are those at `t1`.
        dt: The time step, in the same unit. It is chosen if you leave it out.
        paths: The number of paths from `u0`; 400 by default. If you give it, each invasion rate has
            as many.
        z: A rate's sign counts as sure if the rate is further from 0 than this many standard
            errors, plus its biases.
        burn_in: The time at the start of each path that does not count, as in `invasion_rate`.
        seed: An integer that fixes the random numbers, as in `simulate`.
        key: A JAX random key, in the place of `seed`.
        scheme: The numerical scheme, as in `simulate`.
        sampler: The way in which jumps are drawn, as in `simulate`.
        extinction_threshold: The total density under which a species counts as "lost" in the
            `probabilities`, as in `simulate`. No outcome depends on it.
        tolerance: The error, per unit of time, at which to give up on the sign of an invasion rate
            near 0. The default is 1e-4 of the model's fastest rate.
        control_variates: False for plain means, as in `invasion_rate`.
        budget: The most work to spend on refining, in path-steps; 4e9 by default.
        progress: Whether to show a progress bar, as in `invasion_rate`.
        executor: Workers on which to run the paths, as in `sweep`.
        out, overwrite: A file in which to keep the result, and whether to replace what it holds, as
            in `sweep`. The same call resumes after an interruption.

    Returns:
        A dict from each species' name to its `Verdict`, which has the `outcome` and the `evidence`.
        The dict's `graph` is the `InvasionGraph` behind them.

    >>> import jaxpp as pp
    >>> pp.verdict(pp.preset("wu-yuan/fig4").model)["predator"].outcome
    'persists'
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
        extinction_threshold=extinction_threshold,
        tolerance=tolerance,
        control_variates=control_variates,
        budget=budget,
        progress=progress,
        executor=executor,
        z=positive_number("z", z),
    )
    if goal.times.steps < _FEWEST_STEPS:
        raise ValueError(
            f"A verdict needs at least {_FEWEST_STEPS} steps, but t1 / dt is {goal.times.steps}. "
            "Raise t1."
        )
    communities = community_model_for(run, goal)
    paths_from_start = _DEFAULT_PATHS if paths is None else goal.paths
    algorithm = _reach_verdicts(run, Assembly(communities), paths_from_start)
    verdicts, doomed = communities.goal.solve(algorithm, "verdict")
    warn_if_budget_ran_out(goal)
    options = {
        "seed": seed,
        "key": key,
        "budget": budget,
        "progress": progress,
        "executor": executor,
    }
    _add_times_to_loss(verdicts, doomed, run, communities.whole.floor, options)
    return verdicts
