"""The description of each number that a model has, or that a study can vary.

A model keeps a table of these. Sweeps, sensitivities and checks read the table, and so need no code
for any one kind of noise or jump.
"""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Range(NamedTuple):
    """The values that a parameter may take.

    Attributes:
        words: The range in words, which complete the sentence "sigma1 must be ...".
        low: The lower limit.
        high: The upper limit, which is itself never allowed.
        reaches_low: Whether the lower limit itself is allowed.
    """

    words: str
    low: float = -np.inf
    high: float = np.inf
    reaches_low: bool = True

    def holds(self, value: Any) -> Any:
        """Test a number, or each entry of a NumPy or JAX array."""
        is_high_enough = value >= self.low if self.reaches_low else value > self.low
        return is_high_enough & (value < self.high)


ANY = Range("finite")
NONNEGATIVE = Range(">= 0", low=0)
POSITIVE = Range("> 0", low=0, reaches_low=False)


class DerivativeKind(enum.Enum):
    """How a result can be differentiated in a parameter, and how wide a finite difference must be.

    With the random numbers held fixed, a path changes smoothly with a parameter of the first two
    kinds, so automatic differentiation works. The other three decide which events happen or when.
    Automatic differentiation cannot see that, and they need finite differences.
    """

    PATHWISE = enum.auto()
    """An ordinary parameter, such as a growth rate."""
    NOISE = enum.auto()
    """The strength of a noise. It is often 0, so its finite difference has a least width."""
    RATE = enum.auto()
    """The rate at which random events happen."""
    WEIGHT = enum.auto()
    """The relative probability of one of several sizes of jump."""
    TIMING = enum.auto()
    """The period or the phase of scheduled events, such as harvests."""


@dataclass(frozen=True)
class Parameter:
    """One number of a model.

    Attributes:
        name: The name by which a user sets it, such as "sigma1".
        owner: "model" for the user's own parameters, "start" for a starting density, and otherwise
            the name of the noise or other forcing that brings it.
        range: The values that it may take.
        slope: How a result can be differentiated in it.
        group: A name that stands for it and its like in `wrt=`, such as "sigma".
        rank: Parameters are listed by rank, and then by name. The default comes last.
        switchable: Whether a regime may give it another value.
        variance: The name under which its square can be given instead, such as "sigma1_sq".
        copy_of: The parameter whose place it takes for part of a run, as in one regime.
        square_of: If it is such a variance, the parameter whose square it is.
        column: If each state has such a parameter, the name of the one array that holds them all
            when the solver keeps all the states in one array.
        most_events: If it is the rate of events that are counted in each step, the largest mean
            count that a step may have. Otherwise it is 0.
        state: If it is a starting density, the position of its state.
        sets_jump_rate: Whether a jump's rate depends on it, directly or through the states.
    """

    name: str
    owner: str
    range: Range = ANY
    slope: DerivativeKind = DerivativeKind.PATHWISE
    group: str = ""
    rank: int = 9
    switchable: bool = False
    variance: str = ""
    copy_of: str = ""
    square_of: str = ""
    column: str = ""
    most_events: float = 0.0
    state: int | None = None
    sets_jump_rate: bool = False

    @property
    def moves_events(self) -> bool:
        """Whether a change in it changes which events happen, or when."""
        is_smooth = self.slope in (DerivativeKind.PATHWISE, DerivativeKind.NOISE)
        return self.sets_jump_rate or not is_smooth


class Rule(NamedTuple):
    """A condition that the parameters must meet.

    If it fails, the user gets the error "{name} must be {wanted}". Under `jax.jit` the values are
    not known in time to raise an error, so the result is flagged instead.

    Attributes:
        name: What the condition is about, which is usually a parameter.
        holds: Whether it is met, as a boolean or as a NumPy or JAX array of them.
        wanted: The condition in words.
    """

    name: str
    holds: Any
    wanted: str
