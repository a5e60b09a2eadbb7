"""The static choices of a run, and what it returns."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from .._model.expression import Expression


class Status(enum.IntEnum):
    """How a path ended. `Solution.status` holds these numbers. A path that reaches 0 is OK."""

    OK = 0
    NEGATIVE = 1
    """A density went below zero. It is left as it is, never clipped."""
    NUMERICAL = 2
    """A density blew up or became NaN, or a far too coarse step could not be shortened."""
    INVALID = 3
    """Traced input was bad, or the model is undefined there. The outputs are NaN."""


CAUSES = 4
"""Within a run, a status also holds this times the number, from 1, of the term that caused it."""

REVISION = 2
"""Of the rules by which a finite window is run. A stored result keeps those that made it.

Under revision 1 the step is never shortened, no rounding is compensated, the default extinction
threshold is 1e-6, and an extinct fraction is a plain mean over the sound paths.
"""


@dataclass(frozen=True)
class Plan:
    """All the choices of a run on which its compiled program depends, besides the model's form."""

    scheme: str = "split"
    sampler: str = "poisson"
    saves: int = 0  # room for saved points, the start and the end among them
    renormalise_every: int = 32  # steps between two renormalisations; divides the block
    refine: int = 1  # share the noise of a run with this many times the steps
    shared_counts: bool = False  # several points share each path's waiting times
    counts_differ: bool = False  # and count them against different rates
    checked: bool = False  # the host has refused bad input already
    # XLA keeps a nested loop's sums even if nobody reads them, so a job asks only for its own.
    powers: int = 2  # keep the averages of u, or also of u², or with 0 neither
    expression: Expression | None = None  # keep its averages in the place of those of u
    passages: bool = True  # keep first-passage times
    growth_rate: bool = False  # keep the slope of the invader's log total after the burn-in
    segments: int = 0  # keep a tally over so many parts of the run after the burn-in
    controls: bool = False  # with the terms for control variates in it
    accelerated: bool | None = None  # shaped for a GPU; None: by the platform it is lowered for
    one_kernel: bool = False  # its loops are compiled into single functions, on a CPU
    quick: bool = False  # shaped to compile soon, on a CPU
    barriers: bool = False  # compiled for a CPU with the option that keeps optimisation barriers
    history_capacity: int = 0  # steps of the past that a forcing may keep; a power of two
    careful: bool = False  # give every value its own exponent, and take 0 / 0 to its limit
    random_time_offsets: bool = False  # read the rates up to half a step early or late, at random
    step_errors: bool = False  # keep a measure of how well the step has resolved the drift
    compensated: bool = False  # carry what rounding takes from slow states on to later steps
    revision: int = REVISION


class Thresholds(NamedTuple):
    """The extinction thresholds. Each sequence has one entry for each species."""

    levels: Sequence[Any]
    are_default: Sequence[Any]  # whether it comes from the model's scales, and not from the user


class Start(NamedTuple):
    """The first densities, mantissa · 2**exponent, and how a long-run study sets them up.

    Each sequence has one entry for each state, or none where no such study runs.
    """

    mantissa: Sequence[Any]
    exponent: Sequence[Any]
    is_invader: Sequence[Array] = ()  # whether it belongs to the invader, which is held rare
    is_resident: Sequence[Array] = ()  # whether it is a resident, and so has the user's history
    scale: Sequence[Array] = ()  # for a tally: the logarithm of its typical density
    # (controls,), fitted on a pilot. With them a tally keeps only the weighted sum of its shocks.
    control_weights: Array | None = None
    # (rows, states): path i starts with its log densities moved by the row i modulo `rows`.
    offsets: Array | None = None
    # Whether the start stands for the long run. Each path is then nudged off any rest point, and
    # the forcings start from their long-run laws.
    stationary: Array | bool = False
    totals: Array | None = None  # (totals, states), the weights of sums that are to be kept


class Outcome(NamedTuple):
    """What one path gives. Fields that the plan does not ask for are None."""

    status: Array
    final: Array
    log_final: Array
    time_average: Array | None = None
    second_moment: Array | None = None
    extinction_time: Array | None = None
    growth_rate: Array | None = None
    us: Array | None = None
    log_us: Array | None = None
    shown: Any = None  # by name, parameters that change during a run, at the saved points
    segment_means: Any = None
    cause: Array | None = None  # which of the model's crossings failed the path, from 1; or 0
    step_error: Array | None = None  # see step_error.py
