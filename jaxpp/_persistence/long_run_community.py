"""Before a long-run average is taken: who is there in the long run, and is that one answer?

The judge decides that. It needs a compiled program of its own, so it is spared where it could only
agree: where pilots from starts far apart reach one law, and the rates hide no surprise beyond the
densities that those pilots have tried.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._estimators.cases import Case, CaseJob
from .._estimators.goal import Goal
from .._estimators.influence import downstream
from .._estimators.starts import LOWEST_START_ABOVE_FLOOR, with_conserved_totals
from .._estimators.stationarity import PilotReport, run_pilots
from .._estimators.step_choice import StepChoice
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm
from .._model.expression import Expression
from .assembly import Assembly, members_of, started, typical_starts
from .fates import DEPENDS_ON_CHANCE, DIES_OUT, PERSISTS, UNDECIDED, Fate
from .judge import Judgement, judge

SETTLED = "settled"
SETTLED_FROM_U0 = "settled from u0"
DEPENDS_ON_START = "depends on the start"
UNSETTLED = "unsettled"
FAILED = "failed"
ANSWERED = (SETTLED, SETTLED_FROM_U0, DIES_OUT)
"""The outcomes that come with a number."""

# The stretch after which the judge is asked, rather than longer pilots.
_PATIENCE = 16
# The judge's settings are those of a verdict by default, with fewer paths from the start.
_SURE = 3.0
_SMALLEST_RATE = 1e-4
_PATHS_OF_A_RATE = 2 * PATHS_PER_GROUP
_PATHS_FROM_THE_START = 4 * PATHS_PER_GROUP


@dataclasses.dataclass
class LongRunCommunity:
    """Who is there in the long run.

    Attributes:
        whole: the case that was asked about, with every species in it.
        settled: what the pilots found. Its case keeps only the states that have an average.
        clocks: those of that case.
        of_states: the outcome of each state's average.
        judgement: None until the judge has been asked.
    """

    whole: Case
    settled: PilotReport
    step_choice: StepChoice
    of_states: np.ndarray
    judgement: Judgement | None = None

    def outcome_of(self, states: Sequence[int]) -> str:
        """The outcome of a quantity that reads these states: the first without a number, if any."""
        for outcome in self.of_states[list(states)]:
            if outcome not in ANSWERED:
                return str(outcome)
        return (
            SETTLED_FROM_U0
            if SETTLED_FROM_U0 in self.of_states or self.settled.far_starts_differ
            else SETTLED
        )

    def outcomes(self, expression: Expression | None) -> np.ndarray:
        """The outcome of each of the expression's outputs, or else of each state."""
        if expression is None:
            return self.of_states.copy()
        outcomes = np.empty(len(expression.labels), object)
        for output in range(len(outcomes)):
            inputs = expression.function.reads(slice(output, output + 1))
            states = sorted(k for k in inputs if k < len(self.of_states))
            # A quantity that reads no state still needs paths, and so a case that has settled.
            outcomes[output] = self.outcome_of(states or range(len(self.of_states)))
        return outcomes

    def dips_recover(self) -> AdaptiveAlgorithm[bool]:
        """Whether paths that seem to have lost a resident are only in a deep dip.

        They are if the judge finds that every resident recovers whenever it is rare.
        """
        case = self.settled.case
        # The dips of those that were known to recover have not been counted as strays.
        if np.any(case.persistent):
            return False
        goal = self.step_choice.goal
        if self.judgement is None:
            self.judgement = yield from _ask_the_judge(goal, self.whole)
        residents = members_of(goal.groups.any(case.is_resident))
        return all(self.judgement.fates[species].recovers for species in residents)


def _ask_the_judge(goal: Goal, whole: Case) -> AdaptiveAlgorithm[Judgement]:
    run = goal.run.with_changes(whole.changes)
    signs = dataclasses.replace(
        goal,
        z=_SURE,
        only_signs=True,
        tolerance=_SMALLEST_RATE * goal.fastest_rate,
        tolerance_is_default=True,
        paths=_PATHS_OF_A_RATE,
    )
    changes = {**whole.changes, **typical_starts(run, goal.groups, whole)}
    assembly = Assembly(signs, whole._replace(changes=changes))
    return (yield from judge(assembly, started(run, goal.groups), _PATHS_FROM_THE_START))


def _unclear_states(settled: PilotReport) -> np.ndarray:
    """The states that matter, and are neither settled on every path nor lost on every path."""
    unclear = ~(settled.has_stationary_log | settled.always_lost)
    if not settled.is_stationary:
        unclear |= settled.still_changing
    return unclear & np.logical_not(settled.case.ignored)


def _pilots_suffice(goal: Goal, whole: Case, settled: PilotReport) -> bool:
    """Whether the pilots have settled, and no hypothesis of the judge's is in doubt."""
    if not settled.is_stationary or settled.far_starts_differ or _unclear_states(settled).any():
        return False
    assembly = Assembly(goal, whole)
    model = dataclasses.replace(assembly.hypotheses, case=settled.case)
    if assembly.fragile or model.ratio_dependence([]).any():
        return False

    residents = members_of(goal.groups.any(settled.case.is_resident & ~settled.always_lost))
    together = model.typical(residents)
    for species in residents:
        lowest_start = model.floor(species) + LOWEST_START_ABOVE_FLOOR
        if model.does_worse_when_rarer(together, species, lowest_start):
            return False
        if not model.is_limited(together, species):
            return False
    return True


def _outcomes_from_fates(goal: Goal, fates: Sequence[Fate]) -> np.ndarray:
    """Each state's outcome. One that persists has no average if one that it depends on has none."""
    groups = goal.groups
    outcomes = np.empty(len(goal.run.structure.states), object)
    for species, fate in enumerate(fates):
        renamed = {PERSISTS: SETTLED, UNDECIDED: UNSETTLED}
        outcomes[groups.mask([species])] = renamed.get(fate.outcome, fate.outcome)

    persists = outcomes == SETTLED
    left_to_chance = outcomes == DEPENDS_ON_CHANCE
    outcomes[persists & downstream(goal.run.structure, ~np.isin(outcomes, ANSWERED))] = UNSETTLED
    outcomes[persists & downstream(goal.run.structure, left_to_chance)] = DEPENDS_ON_CHANCE
    return outcomes


def _as_judged(
    goal: Goal, whole: Case, job: CaseJob, first: LongRunCommunity
) -> AdaptiveAlgorithm[LongRunCommunity]:
    """Ask the judge who persists, and settle those. `first` is what pilots of everyone found."""
    judgement = yield from _ask_the_judge(goal, whole)
    outcomes = _outcomes_from_fates(goal, judgement.fates)
    recovers = goal.groups.mask(i for i, fate in enumerate(judgement.fates) if fate.recovers)

    # If the first pilots rested in a state that cannot last, their other ends say nothing.
    settled = first.settled
    rested_in_vain = settled.is_stationary and np.any(
        settled.has_stationary_log & (outcomes == DIES_OUT)
    )
    elsewhere = judgement.has_several_ends or (settled.far_starts_differ and not rested_in_vain)

    # Each round gives up on the states that do not settle, and on all that depend on them.
    step_choice = first.step_choice
    while np.isin(outcomes, ANSWERED).any():
        case = whole._replace(
            is_resident=outcomes == SETTLED,
            ignored=~np.isin(outcomes, ANSWERED),
            persistent=recovers & (outcomes == SETTLED),
        )
        step_choice = StepChoice(goal, case, job)
        settled = yield from run_pilots(step_choice, case)
        unclear = _unclear_states(settled)
        if math.isnan(settled.lowest_rate):
            outcomes[np.isin(outcomes, ANSWERED)] = FAILED
        elif settled.is_stationary and not unclear.any():
            break
        else:
            blamed = downstream(goal.run.structure, unclear) if unclear.any() else True
            outcomes[np.isin(outcomes, ANSWERED) & blamed] = UNSETTLED

    settled = settled._replace(far_starts_differ=bool(elsewhere or settled.far_starts_differ))
    return LongRunCommunity(whole, settled, step_choice, outcomes, judgement)


def find_long_run_community(
    goal: Goal, whole: Case, job: CaseJob, has_start: bool
) -> AdaptiveAlgorithm[LongRunCommunity]:
    """Settle the whole community. `has_start` says whether the user has chosen u0."""
    step_choice = StepChoice(goal, whole, job)
    settled = yield from run_pilots(step_choice, whole, give_up_at=_PATIENCE)
    community = LongRunCommunity(
        whole, settled, step_choice, np.full(len(whole.is_resident), SETTLED, object)
    )
    if math.isnan(settled.lowest_rate):
        community.of_states[:] = FAILED
        return community
    if not _pilots_suffice(goal, whole, settled):
        community = yield from _as_judged(goal, whole, job, community)

    settled = community.settled
    outcomes = community.of_states
    case = with_conserved_totals(
        goal.run, settled.case._replace(is_resident=settled.case.is_resident & ~settled.always_lost)
    )
    community.settled = settled._replace(case=case)

    is_answered = np.isin(outcomes, ANSWERED)
    outcomes[is_answered & ~case.is_resident] = DIES_OUT
    if not has_start and (settled.far_starts_differ or case.totals[1].any()):
        outcomes[is_answered] = DEPENDS_ON_START
    elif settled.far_starts_differ:
        outcomes[outcomes == SETTLED] = SETTLED_FROM_U0
    return community
