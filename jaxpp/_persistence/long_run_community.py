"""Find which states have a long-run average, before any average is taken.

A time average means nothing for a species that is slowly dying out, or that ends differently on
different paths. So each state first gets an *outcome*, which says whether it has an average.

The *judge* (judge.py) finds each species' fate from invasion rates and from paths that start at u0.
It could always decide the outcomes, but it needs a compiled program of its own. So we first make
trial runs, the *pilots*, from starts far apart. Suppose that they reach one stationary law, and the
rate functions show no Allee threshold or unbounded growth beyond the densities that they have
tried. Then the judge could only agree, and is not asked.

Masks and outcomes have one entry for each state. A species may consist of several states, and
`goal.groups` converts between the two.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Final

import numpy as np

from .._estimators.cases import Case, CaseJob
from .._estimators.goal import Goal
from .._estimators.influence import downstream, upstream
from .._estimators.starts import LOWEST_START_ABOVE_FLOOR, with_conserved_totals
from .._estimators.stationarity import PilotReport, run_pilots
from .._estimators.step_choice import StepChoice
from .._execution.adaptive import PATHS_PER_GROUP, AdaptiveAlgorithm
from .._model.expression import Expression
from .assembly import Assembly
from .community_model import CommunityModel, members_of, species_at_start, typical_starts
from .fates import DEPENDS_ON_CHANCE, DIES_OUT, PERSISTS, UNDECIDED, Fate
from .judge import Judgement, judge
from .measured_rate import SURE_SIGN
from .runaway import suspects

# An outcome is one of these strings, or a fate other than "persists" and "undecided".
SETTLED: Final = "settled"
SETTLED_FROM_U0: Final = "settled from u0"  # but other starts can end otherwise
DEPENDS_ON_START: Final = "depends on the start"  # the start matters, and no u0 was given
UNSETTLED: Final = "unsettled"
FAILED: Final = "failed"
ANSWERED = (SETTLED, SETTLED_FROM_U0, DIES_OUT)
"""The outcomes that come with a number."""

# If pilots have not settled at this multiple of the first one's length, we ask the judge instead.
_LONGEST_FIRST_PILOT = 16
# The judge has the default settings of a verdict, but runs fewer paths from u0. It gives up on
# the sign of a rate that is under this fraction of the model's fastest rate.
_SMALLEST_RATE = 1e-4
_PATHS_OF_A_RATE = 2 * PATHS_PER_GROUP
_PATHS_FROM_THE_START = 4 * PATHS_PER_GROUP


@dataclasses.dataclass
class LongRunCommunity:
    """Who is there in the long run.

    Attributes:
        whole: The case that was asked about, with every species in it.
        pilots: What the pilot runs found. Its case has only the states that have an average.
        step_choice: Chooses the step and the length of that case's runs.
        state_outcomes: The outcome of each state's average, as an array of strings.
        judgement: The species' fates; None until the judge has been asked.
    """

    whole: Case
    pilots: PilotReport
    step_choice: StepChoice
    state_outcomes: np.ndarray
    judgement: Judgement | None = None

    def outcome_of(self, states: Sequence[int]) -> str:
        """Return the outcome of a quantity that reads these states.

        If one of them has no average, the quantity has none, for the same reason.
        """
        for outcome in self.state_outcomes[list(states)]:
            if outcome not in ANSWERED:
                return str(outcome)
        # If the start matters to any state, every quantity is marked, whichever states it reads.
        if SETTLED_FROM_U0 in self.state_outcomes or self.pilots.far_starts_differ:
            return SETTLED_FROM_U0
        return SETTLED

    def outcomes(self, expression: Expression | None) -> np.ndarray:
        """Return the outcome of each of the expression's outputs, or else of each state."""
        if expression is None:
            return self.state_outcomes.copy()
        all_states = range(len(self.state_outcomes))
        outcomes = np.empty(len(expression.labels), object)
        for output in range(len(outcomes)):
            # The function's first inputs are the states.
            inputs = expression.function.reads(slice(output, output + 1))
            states = [state for state in all_states if state in inputs]
            # A quantity that reads no state is still averaged over paths, which have to settle.
            outcomes[output] = self.outcome_of(states or all_states)
        return outcomes

    def dips_recover(self) -> AdaptiveAlgorithm[bool]:
        """Tell whether paths that seem to have lost a resident are only in a deep dip.

        They are if the judge finds that every resident recovers whenever it is rare.
        """
        case = self.pilots.case
        # `case.persistent` marks the residents that the judge has found to recover, and their dips
        # never count as losses. If it marks any, the judge has been asked already, and the
        # resident that seems lost is one that it did not find to recover.
        if np.any(case.persistent):
            return False
        goal = self.step_choice.goal
        if self.judgement is None:
            self.judgement = yield from _ask_the_judge(goal, self.whole)
        residents = members_of(goal.groups.any(case.is_resident))
        return all(self.judgement.fates[species].recovers for species in residents)


def _ask_the_judge(goal: Goal, whole: Case) -> AdaptiveAlgorithm[Judgement]:
    """Find each species' fate, measuring invasion rates only well enough to know their signs."""
    goal_for_signs = dataclasses.replace(
        goal,
        z=SURE_SIGN,  # in standard errors
        only_signs=True,
        tolerance=_SMALLEST_RATE * goal.fastest_rate,
        tolerance_is_default=True,  # so it shrinks where the community's rates are slower
        paths=_PATHS_OF_A_RATE,
    )
    run = goal.run.with_changes(whole.changes)
    # A species that u0 lacks is started at a typical density. The others keep their starts.
    changes = {**whole.changes, **typical_starts(run, goal.groups, whole)}
    assembly = Assembly(CommunityModel(goal_for_signs, whole._replace(changes=changes)))
    return (yield from judge(assembly, species_at_start(run, goal.groups), _PATHS_FROM_THE_START))


def _has_number(outcomes: np.ndarray) -> np.ndarray:
    return np.isin(outcomes, ANSWERED)


def _unclear_states(pilots: PilotReport) -> np.ndarray:
    """Return a mask of the states that matter, and are neither settled nor lost on every path."""
    # A state has settled if its log density has a stationary law.
    is_unclear = ~(pilots.has_stationary_log | pilots.always_lost)
    if not pilots.is_stationary:
        is_unclear |= pilots.still_changing
    return is_unclear & np.logical_not(pilots.case.ignored)


def _pilots_suffice(goal: Goal, whole: Case, pilots: PilotReport) -> bool:
    """Tell whether the pilots have settled, and nothing can happen that they could have missed."""
    if not pilots.is_stationary or pilots.far_starts_differ or _unclear_states(pilots).any():
        return False

    # Noise could take a species to exactly 0. Or rare species could decline together, if one's
    # growth depends on its ratio to another while all are rare, that is, with no residents.
    # `hypotheses` checks such things on the rate functions, with no simulation.
    model = CommunityModel(goal, whole)
    hypotheses = dataclasses.replace(model.hypotheses, case=pilots.case)
    if model.emptied_by_noise or hypotheses.ratio_dependence(residents=[]).any():
        return False

    # A species could have an Allee threshold under the pilots' lowest start, or no upper bound.
    residents = members_of(goal.groups.any(pilots.case.is_resident & ~pilots.always_lost))
    logs = hypotheses.typical_logs(residents)
    for species in residents:
        lowest_start = hypotheses.floor(species) + LOWEST_START_ABOVE_FLOOR  # a log density
        if hypotheses.does_worse_when_rarer(logs, species, lowest_start):
            return False
        if not hypotheses.is_limited(logs, species):
            return False
    return not any(suspects(hypotheses, logs, residents))


def _outcomes_from_fates(goal: Goal, fates: Sequence[Fate]) -> np.ndarray:
    """Return each state's outcome, from the fate of its species and of those that affect it."""
    structure = goal.run.structure
    outcome_by_fate: dict[str, str] = {PERSISTS: SETTLED, UNDECIDED: UNSETTLED}
    outcomes = np.empty(len(structure.states), object)
    for species, fate in enumerate(fates):
        outcomes[goal.groups.mask([species])] = outcome_by_fate.get(fate.outcome, fate.outcome)

    # A state that persists still has no average if it depends on one that has none.
    persists = outcomes == SETTLED
    is_left_to_chance = outcomes == DEPENDS_ON_CHANCE
    outcomes[persists & downstream(structure, ~_has_number(outcomes))] = UNSETTLED
    outcomes[persists & downstream(structure, is_left_to_chance)] = DEPENDS_ON_CHANCE
    return outcomes


def _community_by_judgement(
    goal: Goal, job: CaseJob, first_attempt: LongRunCommunity
) -> AdaptiveAlgorithm[LongRunCommunity]:
    """Where pilots alone have not sufficed, ask the judge who persists, and run only those."""
    whole = first_attempt.whole
    judgement = yield from _ask_the_judge(goal, whole)
    outcomes = _outcomes_from_fates(goal, judgement.fates)
    recovers = goal.groups.mask(
        species for species, fate in enumerate(judgement.fates) if fate.recovers
    )

    # The first pilots may have rested in a state that noise must in the end leave. That their far
    # starts ended elsewhere then says nothing of the long run.
    pilots = first_attempt.pilots
    rested_in_transient = pilots.is_stationary and np.any(
        pilots.has_stationary_log & (outcomes == DIES_OUT)
    )
    start_matters = judgement.has_several_ends or (
        pilots.far_starts_differ and not rested_in_transient
    )

    # Each round gives up on the states that do not settle, and on all that depend on them.
    step_choice = first_attempt.step_choice
    while _has_number(outcomes).any():
        case = whole._replace(
            is_resident=outcomes == SETTLED,
            ignored=~_has_number(outcomes),
            persistent=recovers & (outcomes == SETTLED),
        )
        step_choice = StepChoice(goal, case, job)
        pilots = yield from run_pilots(step_choice, case)
        is_unclear = _unclear_states(pilots)
        if _have_failed(pilots):
            outcomes[_has_number(outcomes)] = FAILED
        elif is_unclear.any():
            outcomes[_has_number(outcomes) & downstream(goal.run.structure, is_unclear)] = UNSETTLED
        elif not pilots.is_stationary:
            outcomes[_has_number(outcomes)] = UNSETTLED
        else:
            break

    pilots = pilots._replace(far_starts_differ=bool(start_matters or pilots.far_starts_differ))
    return LongRunCommunity(whole, pilots, step_choice, outcomes, judgement)


def _have_failed(pilots: PilotReport) -> bool:
    """Tell whether the pilots' paths failed, which their report marks by NaN invasion rates."""
    return math.isnan(pilots.lowest_rate)


def _cannot_last(goal: Goal, whole: Case) -> np.ndarray:
    """Mark the states that, if they die out from one start, do so from any.

    Theirs is a species that no other affects, and that has no Allee threshold.
    """
    model = CommunityModel(goal, whole)
    is_marked = np.zeros_like(whole.is_resident)
    for species in model.everyone - model.with_allee_threshold:
        is_stage = goal.groups.mask([species])
        if np.array_equal(upstream(goal.run.structure, is_stage), is_stage):
            is_marked |= is_stage
    is_in_a_total = with_conserved_totals(goal.run, whole).totals.any(axis=(0, 1))
    return is_marked & ~is_in_a_total


def find_long_run_community(
    goal: Goal, whole: Case, job: CaseJob, has_start: bool
) -> AdaptiveAlgorithm[LongRunCommunity]:
    """Find which states have a long-run average. This generator yields the simulations it needs.

    Args:
        goal: The study's settings and budget.
        whole: The case in which every species is resident.
        job: Runs the pilots. It is the study's own, so that no other program need be compiled.
        has_start: Whether the user has given u0. If not, averages that depend on it are withheld.
    """
    step_choice = StepChoice(goal, whole, job)
    pilots = yield from run_pilots(step_choice, whole, give_up_at=_LONGEST_FIRST_PILOT)
    outcomes = np.full(len(whole.is_resident), FAILED if _have_failed(pilots) else SETTLED, object)
    community = LongRunCommunity(whole, pilots, step_choice, outcomes)
    if _have_failed(pilots):
        return community
    if not _pilots_suffice(goal, whole, pilots):
        community = yield from _community_by_judgement(goal, job, community)

    # The states that every path has lost are left out of the runs to come, and have the average 0.
    pilots = community.pilots
    survivors = pilots.case.is_resident & ~pilots.always_lost
    case = with_conserved_totals(goal.run, pilots.case._replace(is_resident=survivors))
    community.pilots = pilots._replace(case=case)
    outcomes = community.state_outcomes
    has_number = _has_number(outcomes)
    outcomes[has_number & ~survivors] = DIES_OUT

    # A total that stays constant, such as the size of a closed population, is set by the start.
    # Both arrays hold weights, (totals, states), and are all 0 if there is no such total.
    _conserved_by_drift, constant_totals = case.totals
    if not has_start and (pilots.far_starts_differ or constant_totals.any()):
        is_always_lost = (outcomes == DIES_OUT) & _cannot_last(goal, whole)
        outcomes[has_number & ~is_always_lost] = DEPENDS_ON_START
    elif pilots.far_starts_differ:
        outcomes[outcomes == SETTLED] = SETTLED_FROM_U0
    return community
