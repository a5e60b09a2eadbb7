"""The fates that a species can have."""

from typing import NamedTuple

PERSISTS = "persists"
DIES_OUT = "dies out"
CYCLES_TO_EXTINCTION = "cycles to extinction"
DEPENDS_ON_CHANCE = "depends on chance"
UNBOUNDED = "grows without bound"
UNDECIDED = "undecided"


class Fate(NamedTuple):
    """The judgement on one species.

    Attributes:
        outcome: one of the fates above.
        evidence: the reason, in sentences for the user.
        recovers: it persists because it returns from any low, so that no dip counts as a loss.
        is_doomed: it dies out because noise must in the end push it over an edge, which may take
            far longer than any run.
        needs_longer_run: a longer run of the paths from the start could change the outcome.
    """

    outcome: str
    evidence: str
    recovers: bool = False
    is_doomed: bool = False
    needs_longer_run: bool = False
