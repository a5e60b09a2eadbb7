"""Before a long-run average is taken: who is there in the long run, and is that one answer?"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._running.trials import ROW, Procedure
from .assembly import Assembly, started, typical_starts
from .cases import Case, Follow
from .clocks import Clocks
from .fates import CHANCE, CYCLES, DIES, PERSISTS, UNBOUNDED, fates, has_several_ends
from .goal import Goal
from .settling import Settled, settle
from .starts import with_totals

SETTLED, FROM_U0, START = "settled", "settled from u0", "depends on the start"
UNSETTLED, FAILED = "unsettled", "failed"
_PATIENCE = 16  # the stretch after which invasion rates are asked, rather than longer pilots


class Presence(NamedTuple):
    outcome: str
    settled: Settled  # its case keeps only those who last
    clocks: Clocks


def _by_invasion_rates(goal: Goal, whole: Case) -> Procedure[tuple[str, np.ndarray, bool]]:
    """From a verdict: the outcome, the states that persist, and whether there are other ends."""
    groups, run = goal.groups, goal.run.changed(whole.changes)
    present, typical = started(run, groups), typical_starts(run, groups, whole)
    signs = dataclasses.replace(
        goal, z=3.0, only_signs=True, tolerance=1e-4 * goal.pace, follows_pace=True, paths=2 * ROW
    )
    assembly = Assembly(signs, whole._replace(changes={**whole.changes, **typical}))
    found = [x.outcome for x in (yield from fates(assembly, present, 4 * ROW))]
    outcome = SETTLED if set(found) <= {PERSISTS, DIES} else UNSETTLED
    outcome = next((x for x in (UNBOUNDED, CYCLES, CHANCE) if x in found), outcome)
    kept = groups.mask(k for k, x in enumerate(found) if x == PERSISTS)
    return outcome, kept, has_several_ends(assembly, present)


def _is_clear(settled: Settled) -> bool:
    """Whether the pilots have settled, with each state either there or lost on every path."""
    return bool(settled.reached and np.all(settled.lasting | settled.gone))


def presence(goal: Goal, whole: Case, job: Follow, has_start: bool) -> Procedure[Presence]:
    """Settle the whole community. `has_start` says whether the user has chosen u0.

    Pilots alone answer most models. A species that fades slowly, or that noise must end at last,
    would keep them waiting, and so the invasion rates then say who is there.
    """
    clocks = Clocks(goal, whole, job)
    settled = yield from settle(clocks, whole, most=_PATIENCE)
    if math.isnan(settled.low):
        return Presence(FAILED, settled, clocks)
    elsewhere = settled.elsewhere
    if not _is_clear(settled) or Assembly(goal, whole).fragile:
        outcome, kept, several = yield from _by_invasion_rates(goal, whole)
        if outcome != SETTLED:
            return Presence(outcome, settled, clocks)
        # If the pilots rested in a state that cannot last, their other ends say nothing.
        elsewhere = elsewhere and not (settled.reached and np.any(settled.lasting & ~kept))
        case = whole._replace(kept=kept)
        clocks = Clocks(goal, case, job)
        settled = yield from settle(clocks, case)
        elsewhere = elsewhere or several or settled.elsewhere
        if not _is_clear(settled) or math.isnan(settled.low):
            return Presence(UNSETTLED, settled, clocks)
    case = with_totals(goal.run, settled.case._replace(kept=settled.case.kept & ~settled.gone))
    settled = settled._replace(case=case)
    if not has_start and (elsewhere or case.totals[1].any()):
        return Presence(START, settled, clocks)
    return Presence(FROM_U0 if elsewhere else SETTLED, settled, clocks)
