"""The long-run fates that a species can have."""

from typing import Final, Literal, NamedTuple

# Users compare these strings, and result files store them, so they cannot be reworded.
FateOutcome = Literal[
    "persists",
    "dies out",
    "cycles to extinction",
    "depends on chance",
    "grows without bound",
    "undecided",
]

PERSISTS: Final = "persists"
DIES_OUT: Final = "dies out"
CYCLES_TO_EXTINCTION: Final = "cycles to extinction"
DEPENDS_ON_CHANCE: Final = "depends on chance"
UNBOUNDED: Final = "grows without bound"
UNDECIDED: Final = "undecided"


class Fate(NamedTuple):
    """The judgement on one species.

    Attributes:
        outcome: What becomes of it in the long run.
        evidence: The reason, for the user. It is printed after the species' name and a colon, so
            it starts in lower case.
        recovers: It persists because it returns from any low density. A deep dip on one path is
            then no sign of its loss.
        is_doomed: It dies out because noise must in the end push it too low to recover. That may
            take far longer than any run.
        needs_longer_run: A longer run of the paths from the start could change the outcome.
    """

    outcome: FateOutcome
    evidence: str
    recovers: bool = False
    is_doomed: bool = False
    needs_longer_run: bool = False


def undecided(reason: str, *, needs_longer_run: bool = False) -> Fate:
    """Return the fate of a species about which we cannot tell, for this reason."""
    return Fate(UNDECIDED, reason, needs_longer_run=needs_longer_run)
