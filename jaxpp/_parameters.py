"""The typed description of each number that a model has, or that a study can vary."""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Range(NamedTuple):
    words: str
    low: float = -np.inf
    high: float = np.inf  # never reached
    reaches_low: bool = True

    def holds(self, value: Any) -> Any:
        return (value >= self.low if self.reaches_low else value > self.low) & (value < self.high)


ANY = Range("finite")
NONNEGATIVE = Range(">= 0", 0)
POSITIVE = Range("> 0", 0, reaches_low=False)


class DerivativeKind(enum.Enum):
    """How a parameter may be differentiated, and so how wide its finite differences are."""

    PATHWISE = enum.auto()
    NOISE = enum.auto()
    """Pathwise too. A pure number that is often 0, so that its differences have a least width."""
    RATE = enum.auto()
    """Of random events. Like the next two it decides which happen, and no tangent can see that."""
    WEIGHT = enum.auto()
    TIMING = enum.auto()


@dataclass(frozen=True)
class Parameter:
    name: str
    owner: str  # "model" for the user's own, "start" for u0, or a forcing's name
    range: Range = ANY
    slope: DerivativeKind = DerivativeKind.PATHWISE
    group: str = ""  # a name for all of its kind in `wrt`
    rank: int = 9  # parameters are listed by rank, and then by name
    switchable: bool = False  # a regime may set it
    variance: str = ""  # the name under which its square can be given
    copy_of: str = ""  # it takes the place of that parameter for part of a run
    square_of: str = ""
    column: str = ""  # where all states are in one array, its kind is an array under this name
    most_events: float = 0.0  # if it is the rate of events that are counted: their limit in a step
    state: int | None = None  # it is this state's start
    sets_jump_rate: bool = False  # a jump's rate depends on it, directly or through the states

    @property
    def moves_events(self) -> bool:
        return self.sets_jump_rate or self.slope not in (
            DerivativeKind.PATHWISE,
            DerivativeKind.NOISE,
        )


class Rule(NamedTuple):
    """A condition on parameters: an error for concrete values, a flag for traced ones."""

    name: str
    holds: Any
    wanted: str
