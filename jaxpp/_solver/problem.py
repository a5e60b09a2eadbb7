"""What the solver is asked to solve: a model, its parameters, a start and a time grid."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from .._model.structure import ModelStructure
from .._terms.forcing import Values
from .time_grid import TimeGrid


class Thresholds(NamedTuple):
    """The extinction thresholds. Each sequence has one scalar for each species.

    Attributes:
        levels: The total density below which the species counts as extinct.
        are_default: Whether the level comes from the model's scales, and not from the user.
    """

    levels: Sequence[Any]
    are_default: Sequence[Any]


class Start(NamedTuple):
    """The first densities, and how a study of the long run sets them up.

    Each sequence has one scalar for each state. All fields but the first two are left at their
    defaults unless the long run is studied.

    Attributes:
        mantissa: The densities are mantissa · 2**exponent, so that none is too small for a float.
        exponent: The integer exponents.
        is_invader: Whether the state belongs to the invader, which is kept infinitely rare.
        is_resident: Whether the state is a resident, and so has the user's history before time 0.
        log_scale: The logarithm of the state's typical density, the unit of its segment means.
        control_weights: The weights of the control variates, fitted on a pilot run, (controls,).
            If they are given, only the weighted sum of the martingale increments is recorded.
        log_offsets: Path i starts with row i modulo `rows` added to its log densities,
            (rows, states).
        stationary: Whether the start stands for the long run. Each path is then perturbed off any
            equilibrium, and the terms start from their stationary laws.
        conserved_totals: The weights of the sums of states that the model conserves, and that the
            solver is to hold at their first values, (totals, states).
    """

    mantissa: Sequence[Any]
    exponent: Sequence[Any]
    is_invader: Sequence[Array] = ()
    is_resident: Sequence[Array] = ()
    log_scale: Sequence[Array] = ()
    control_weights: Array | None = None
    log_offsets: Array | None = None
    stationary: Array | bool = False
    conserved_totals: Array | None = None


class Problem(NamedTuple):
    """An initial value problem at one set of parameters. Any of its numbers may be traced.

    Attributes:
        structure: All of the model but its numbers.
        values: The model's parameters, by name.
        start: The densities at time 0.
        thresholds: The levels at which the species count as extinct.
        time_grid: The steps from time 0 to the end.
    """

    structure: ModelStructure
    values: Values
    start: Start
    thresholds: Thresholds
    time_grid: TimeGrid
